"""TOML as people type it: reading it, and changing values in it while the rest stays as it is."""

import contextlib
import re
import tomllib
from collections.abc import Mapping, MutableMapping, MutableSequence

import jax
import numpy as np

from jaxepi.errors import InputError
from jaxepi.expr.parser import normalise
from jaxepi.io.files import shortest

# A key without quotes at the start of a line or in an inline table; strings and comments are
# matched only to be passed over.
_BARE_KEY = re.compile(
    r"""(?P<skip>"{3}[\s\S]*?"{3}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)"""
    r"""|(?P<lead>(?:^|[{,])[ \t]*+)(?P<key>[^\s=#"'\[\]{},][^\n=#"'\[\]{},]{0,200}+)=""",
    re.MULTILINE,
)


def _quoted(match: re.Match[str]) -> str:
    key = (match["key"] or "").strip()
    if match["skip"] or re.fullmatch(r"[A-Za-z0-9_. -]+", key):
        return match[0]
    return f'{match["lead"]}"{key}" ='


def _spellings(text: str) -> list[str]:
    """`text` with quotes round its keys, and then also without a word processor's characters."""
    plain = text.translate(str.maketrans({"“": '"', "”": '"', "\u00a0": " ", "−": "-"}))
    return [_BARE_KEY.sub(_quoted, spelling) for spelling in (text, plain)]


def parse(text: str) -> tuple[dict[str, object], str]:
    """The tables, and the text as strict TOML. Keys such as β and S -> I need no quotes."""
    try:
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(text), text
        quoted, plain = _spellings(text)
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(quoted), quoted
        return tomllib.loads(plain), plain
    except RecursionError:
        raise InputError("lists or tables are nested too deeply.") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        cure = 'Give each key once, put expressions in quotes ("beta * S"), and write 0.5, not 0,5.'
        if re.search(r"= *\d{1,4}([-/.])\d\d?\1\d{1,4}\b", line):
            cure = f"Write a date as year-month-day, such as 2020-03-09. {cure}"
        raise InputError(
            f"this is not valid TOML: {error}."
            + (f" The line is: {line[:80]}\n" if line else " ")
            + cure
        ) from None


def plain_tables(tables: Mapping[str, object]) -> dict[str, object]:
    """With arrays as lists, float32 in its shortest digits, and without the keys that are None."""
    return {key: _plain(value) for key, value in tables.items() if value is not None}


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return plain_tables(value)
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return shortest(np.asarray(value)).tolist()
    return value


def dumps(tables: Mapping[str, object]) -> str:
    import tomlkit

    if isinstance(outputs := tables.get("outputs"), Mapping):
        # Tables of their own would follow the plain entries, and so change the order.
        inline = tomlkit.inline_table()
        inline.update(outputs)
        tables = {**tables, "outputs": dict(inline.value.items())}
    return tomlkit.dumps(tables)


def edited(text: str, old: Mapping[str, object], new: Mapping[str, object]) -> str:
    """`text`, which means `old`, with only the values changed in which `new` differs.

    `old` may spell out what the text only implies, so the caller checks what the result means.
    """
    import tomlkit

    document = tomlkit.parse(text)
    _edit(document, old, new)
    changed = document.as_string()
    # Inside brackets, tomlkit drops the space that follows a date.
    for spaced in re.finditer(r"(\d{4}-\d\d-\d\d)[ \t]+([,}\]])", text):
        changed = changed.replace(spaced[1] + spaced[2], spaced[0], 1)
    return changed


def _edit(written: object, old: object, new: object) -> bool:
    """Change a table or list of a document in place. False if it has to be replaced whole."""
    if isinstance(written, MutableMapping) and isinstance(old, dict) and isinstance(new, dict):
        keys = {normalise(key): key for key in written}
        for name in old | new:
            key = keys.get(normalise(name), name)
            if name not in new:
                written.pop(key, None)
            elif (before := old.get(name, {})) != new[name]:
                if _edit(written.get(key), before, new[name]):
                    continue
                written[key] = new[name]
        return True
    if isinstance(written, MutableSequence) and isinstance(old, list) and isinstance(new, list):
        if not len(written) == len(old) == len(new):
            return False
        for index, (before, after) in enumerate(zip(old, new, strict=True)):
            if before != after and not _edit(written[index], before, after):
                written[index] = after
        return True
    return False


def comments(text: str) -> str:
    """The comments of `text`, each on a line."""
    skipped = (match["skip"] or "" for match in _BARE_KEY.finditer(text))
    return "".join(f"{part}\n" for part in skipped if part.startswith("#"))
