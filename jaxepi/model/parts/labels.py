"""The labels of groups: how they are written, and how those of data are matched to them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

from jaxepi.errors import InputError
from jaxepi.expr.across import Dimension
from jaxepi.expr.parser import as_read
from jaxepi.model.read_entry import is_number


def as_label(value: object) -> str:
    """A label as text. A whole number is written without a decimal point."""
    if is_number(value) and math.isfinite(value):
        return repr(float(value)).removesuffix(".0")
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"a label must be text or a number, not {value!r:.40}.")
    return value.strip()


def gist(label: str) -> str:
    """What is left of a label without case, accents and spacing: `00 to 04` is `0–4`."""
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label)).casefold()
    text = re.sub("[‐‑‒–—−]", "-", text.replace("’", "'"))
    text = re.sub(r"(?<=\d)(?:[\s_]*to[\s_]*|[\s_]+)(?=\d)", "-", text)
    text = re.sub(r"(?<![\d.,])0+(?=\d)|(?<=\d)[.,]0+$", "", text)
    return re.sub(r"[\s_]+|(?<=[^\W\d])-(?=[^\W\d])", "", text)


def matches(given: Iterable[str], labels: Sequence[str]) -> dict[str, int]:
    """For each of `given` that spells one of `labels`, the place of that one."""
    exact, loose = {as_read(label): k for k, label in enumerate(labels)}, dict[str, int]()
    for place, label in enumerate(labels):
        loose[gist(label)] = -1 if gist(label) in loose else place
    places = {text: exact.get(as_read(text), loose.get(gist(text), -1)) for text in set(given)}
    return {text: place for text, place in places.items() if place >= 0}


def shown(labels: Sequence[str]) -> str:
    listed = ", ".join(f"'{label}'" for label in labels[:8])
    return listed + f" and {len(labels) - 8} more" * (len(labels) > 8)


def label_order(given: Sequence[object], axis: Dimension, *, partial: bool = False) -> list[int]:
    """For each group of `axis`, its place in `given`; −1 where a `partial` list lacks it."""
    labels, order = list(map(as_label, given)), [-1] * axis.size
    places = matches(labels, axis.labels)
    for position, label in enumerate(labels):
        if label in places:
            if order[places[label]] >= 0:
                raise InputError(f"the label '{label}' stands twice.")
            order[places[label]] = position
    missing = [label for label, place in zip(axis.labels, order, strict=True) if place < 0]
    unknown = [label for label in labels if label not in places]
    if unknown or (missing and not partial):
        faults = [f"Not in [groups]: {shown(unknown)}."] * bool(unknown)
        faults += [f"Without a value: {shown(missing)}."] * bool(missing)
        if any(re.fullmatch(r"\d{4}-\d\d-\d\d|\d\d?-\w{3}|\D{3}-\d\d", text) for text in unknown):
            faults.append("A spreadsheet may have turned a label such as 5-9 into a date.")
        raise InputError(
            f"the values are for {shown(labels)}, but [groups] {axis.name} has "
            f"{shown(axis.labels)}. {' '.join(faults)}"
        )
    return order


def labelled(name: str, labels: Sequence[str]) -> str:
    """The name of one group's entry, as in `cases[65+]` or `beta[65+, north]`."""
    return f"{name}[{', '.join(labels)}]" if labels else name


def heading_of(headings: Sequence[str], name: str, labels: Sequence[str]) -> dict[str, str]:
    """By label, its heading in a wide table: `cases_65+`, `65+ cases` or `cases[65+]`, or `65+`."""
    word = re.escape(name)
    around = re.compile(
        rf"(?:{word}[\s_.:-]*[\[(]?(.+?)[\])]?|(.+?)[\s_.:-]*{word})", re.IGNORECASE
    )
    named = {h: m[1] or m[2] for h in headings if name and (m := around.fullmatch(h))}
    best = dict[str, str]()
    for cores in (named, {heading: heading for heading in headings}):
        places, found = matches(cores.values(), labels), dict[str, str]()
        for heading, core in cores.items():
            if core in places and found.setdefault(labels[places[core]], heading) != heading:
                other = found[labels[places[core]]]
                raise InputError(f"the columns '{other}' and '{heading}' are for the same group.")
        best = max(best, found, key=len)
    return best
