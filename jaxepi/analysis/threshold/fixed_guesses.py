"""What a fixed guess at a hidden regime does to the threshold."""

import dataclasses
import math
from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import Array

from jaxepi import export
from jaxepi.analysis.threshold.choose_method import SUPPORTED, finite_threshold
from jaxepi.analysis.threshold.result import Threshold
from jaxepi.backend.tracers import is_concrete
from jaxepi.errors import InputError
from jaxepi.model.features import require
from jaxepi.model.model import Model
from jaxepi.model.regime_views import assume, filtered, signal_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Label = Literal["overcautious", "incautious", "about right", "no threshold"]


@dataclasses.dataclass(frozen=True)
class Guess:
    """One regime, taken to hold for ever.

    Attributes:
        regime: Its number.
        threshold: λ under the guess; None if it has none, and `reason` then says why.
        label: "overcautious" if λ is above the true one, "incautious" if below, and "about right"
            if the two cannot be told apart.
        flips: Whether the guess says "invades" where the truth is "dies out", or the reverse.
    """

    regime: int
    threshold: Threshold | None
    label: Label
    flips: bool
    reason: str = ""


@dataclasses.dataclass(frozen=True)
class Guesses(export.Tabulated):
    """The threshold of the true model, of the filtered model, and under each fixed guess."""

    truth: Threshold
    filtered: Threshold
    guesses: tuple[Guess, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """A sentence for each way of seeing the regime that reverses the verdict."""
        flipped = [str(guess.regime) for guess in self.guesses if guess.flips]
        culprits = [f"assuming regime {' or '.join(flipped)}"] if flipped else []
        culprits += ["the filtered model"] if _opposed(self.filtered, self.truth) else []
        right = str(self.truth.verdict)
        wrong = "invades" if right == "dies out" else "dies out"
        return tuple(
            f"{culprit} flips the verdict: it says that the disease {wrong}, but it {right}."
            for culprit in culprits
        )

    def rows(self) -> list[tuple[str, Threshold | None, str]]:
        """A name, the threshold and a label, for the truth, the filter and each guess."""
        return [
            ("true regime", self.truth, ""),
            ("filtered", self.filtered, _label(self.filtered, self.truth)),
            *((f"assuming regime {g.regime}", g.threshold, g.label) for g in self.guesses),
        ]

    def plot(self) -> "Figure":
        """Each λ beside the true one and zero."""
        return export.plot_guesses(self)

    def __repr__(self) -> str:
        lines = [
            f"{name:<19} {'' if growth is None else f'λ = {float(growth.value):<10.6g}'} {label}"
            for name, growth, label in self.rows()
        ]
        return "\n".join([*map(str.rstrip, lines), *(f"warning: {w}" for w in self.warnings)])


def _label(growth: Threshold, truth: Threshold) -> Label:
    gap = float(growth.value) - float(truth.value)
    rounding = 100 * float(np.finfo(truth.value.dtype).eps) * (1 + abs(float(truth.value)))
    if math.isnan(gap):
        return "no threshold"
    if abs(gap) <= 3 * math.hypot(float(growth.stderr), float(truth.stderr)) + rounding:
        return "about right"
    return "overcautious" if gap > 0 else "incautious"


def _opposed(growth: Threshold, truth: Threshold) -> bool:
    return {str(growth.verdict), str(truth.verdict)} == {"dies out", "invades"}


def compare_guesses(
    model: Model, *, key: Array | None = None, tolerance: float | None = None
) -> Guesses:
    """λ for the truth, for the filtered model, and with each regime in turn assumed to hold.

    The filtered λ is computed, not copied: it differs from the true one if the regime also moves
    the disease-free state, or there are several infected compartments. Under a JAX
    transformation, call `threshold` on `assume(model, k)`.

    Args:
        model: A model with a `[hidden]` signal.
        key: The random key, for any threshold that needs simulation.
        tolerance: The standard error to reach in each, as in `threshold`.

    Returns:
        The `Guesses`: a `Threshold` for the truth and the filter, and a `Guess` for each regime.

    Example:
        >>> compared = jaxepi.compare_guesses(jaxepi.load("hidden-6.2").model)
        >>> {guess.label: guess.flips for guess in compared.guesses}
        {'incautious': True, 'overcautious': False}
    """
    require(model, SUPPORTED, "compare_guesses")
    if not is_concrete(model):
        raise InputError(
            "compare_guesses cannot be traced. Use finite_threshold(assume(model, regime))."
        )
    signal_of(model)
    truth, guesses = finite_threshold(model, key=key, tolerance=tolerance), []
    for regime in range(model.regimes):
        try:
            growth = finite_threshold(assume(model, regime), key=key, tolerance=tolerance)
        except InputError as error:
            guesses.append(Guess(regime, None, "no threshold", False, str(error)))
        else:
            guesses.append(Guess(regime, growth, _label(growth, truth), _opposed(growth, truth)))
    return Guesses(
        truth, finite_threshold(filtered(model), key=key, tolerance=tolerance), tuple(guesses)
    )
