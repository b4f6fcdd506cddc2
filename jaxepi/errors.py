"""The exception and the warning that jaxepi raises, and the spelling hints in their messages."""

import difflib
import inspect
from collections.abc import Iterable


class InputError(ValueError):
    """A model, file or argument cannot be used. The message names the cause and the cure."""


class AccuracyWarning(UserWarning):
    """A result was computed, but may be less accurate than its stated error suggests."""


def users_level() -> int:
    """The `stacklevel` of the nearest caller outside jaxepi, and the wrappers of Equinox."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxepi", "equinox"):
        frame, level = frame.f_back, level + 1
    return level


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them when none is near."""
    known = list(known)
    folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    if nearest:
        return f"Did you mean '{folded[nearest[0]]}'?"
    if not known:
        return "There are none."
    more = ", ..." if len(known) > 20 else ""
    return f"Choose from: {', '.join(known[:20])}{more}."
