"""Scenario files: a model, with defaults for running it, in TOML."""

import contextlib
import copy
import dataclasses
import datetime
import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import InputError
from jaxepi.expr.parser import normalise
from jaxepi.io import examples, toml_text
from jaxepi.io.files import PathLike, write_text
from jaxepi.io.text import decode, read_bytes
from jaxepi.model.draws import read_draws
from jaxepi.model.features import is_random
from jaxepi.model.model import Model
from jaxepi.model.parts import timeline
from jaxepi.model.parts.calendar import DAYS, Calendar, Date, is_date, without_dates
from jaxepi.model.parts.network_tables import table_of
from jaxepi.model.read_entry import as_count, as_number, as_table, located

if TYPE_CHECKING:
    from jaxepi.inference.fitting.result import Fit

FORMAT = 1
MAX_BYTES = 10 * 2**20
MAX_POINTS = 10**6
_MOST_DATES = 1500

# Keyword arguments as a file gave them. The function that takes them checks them.
Arguments = dict[str, Any]
Keys = tuple[str | int, ...]

_MODEL_KEYS = (
    *("model", "incidence", "infected", "initial", "parameters"),
    *("flows", "noise", "switching", "hidden", "space", "groups", "moves"),
    *timeline.KEYS,
    *("counts", "priors"),
)
_TASK_KEYS = ("run", "policy", "observe", "fit")
_TOP_KEYS = ("format", "title", *_MODEL_KEYS, *_TASK_KEYS, "draws")


class Ensemble(TypedDict):
    """Arguments of `simulate` and `summarize`."""

    times: Float[np.ndarray, " times"]
    key: Array
    paths: int
    dt: float | None


@dataclasses.dataclass(frozen=True)
class Scenario:
    """A model and the tables that say what to do with it.

    Attributes:
        model: The declared model.
        title: One line about it.
        run: The `[run]` table: `until`, `dt`, `paths`, `points` and `seed`, where given.
        policy: The `[policy]` table, whose keys are arguments of `optimize`.
        observe: The `[observe]` table, or a list of them.
        fit: The `[fit]` table, whose keys are arguments of `fit`.
        draws: The `[draws]` table of a fitted posterior, for the `draws` of other functions.
        source: The text that it was read from, whose comments and layout `save` keeps.
        path: The file that it was read from. The files that it names are in that folder.

    Example:
        >>> decay = jaxepi.Model(initial={"I": 100}, flows={"I ->": "0.5 * I"})
        >>> jaxepi.Scenario(decay, title="Recovery", run={"until": 10}).save("decay.toml")
        >>> jaxepi.load("decay.toml").run
        {'until': 10.0}
    """

    model: Model
    title: str = ""
    run: dict[str, float] = dataclasses.field(default_factory=dict)
    policy: Arguments = dataclasses.field(default_factory=dict)
    observe: Arguments | list[Arguments] = dataclasses.field(default_factory=dict)
    fit: Arguments = dataclasses.field(default_factory=dict)
    draws: Arguments = dataclasses.field(default_factory=dict, repr=False, kw_only=True)
    source: str = dataclasses.field(default="", repr=False, compare=False, kw_only=True)
    path: Path | None = dataclasses.field(default=None, repr=False, compare=False, kw_only=True)

    def seed(self, seed: int | None = None) -> int:
        """The seed that a command uses: `seed`, or else that of `[run]`, or else 0."""
        seed = int(self.run.get("seed", 0)) if seed is None else seed
        if not 0 <= seed < 2**63:
            raise InputError(f"seed must be from 0 to 2**63 - 1, not {seed}.")
        return seed

    def ensemble(
        self,
        *,
        until: float | Date | str | None = None,
        dt: float | None = None,
        paths: int | None = None,
        points: int | None = None,
        seed: int | None = None,
    ) -> Ensemble:
        """The ensemble that `jaxepi simulate` runs. An argument left out is taken from `[run]`.

        Args:
            until: The last time or date; 50 by default.
            dt: The longest step; by default it is chosen from the rates.
            paths: 1000 by default; 8 in space, and 1 if nothing is random.
            points: The number of saved times; 201 by default, but no more than one a step.
                With a calendar the default is one a day, or a week in a run of over four years.
                An incidence output without one makes it one a unit, in a run of 50 to 1500.
            seed: The random seed; 0 by default.

        Returns:
            `times` of shape (points,), `key`, `paths` and `dt`, for `simulate` or `summarize`.

        Example:
            >>> scenario = jaxepi.load("sisv-4.2")
            >>> jaxepi.simulate(scenario.model, **scenario.ensemble(until=1, paths=4, points=3))
            Run(4 paths, 3 times, of S, I, V)
        """
        given = {"until": until, "dt": dt, "paths": paths, "points": points}
        chosen = self.run | {name: value for name, value in given.items() if value is not None}
        until = _last_time(chosen.get("until", 50), self.model.calendar, "until")
        dt = as_number(chosen["dt"], "dt", positive=True) if "dt" in chosen else None
        # Saving more often than the step that was asked for would shorten it.
        intervals = 200 if dt is None else math.ceil(min(200, until / dt - 1e-9))
        points = as_count(chosen.get("points", max(intervals, 1) + 1), "points", 2)
        if points > MAX_POINTS:
            raise InputError(f"points is {points:,}; the limit is {MAX_POINTS:,}.")
        usual_paths = 1 if not is_random(self.model) else 8 if self.model.grid else 1000
        times = np.linspace(0, until, points)
        # An incidence is easiest to read over whole units of time.
        counts = any(own.kind == "incidence" for own in self.model.declaration.timeline.outputs)
        is_whole = counts and 50 <= until <= 1500 and (dt or 0) <= 1
        if (self.model.calendar or is_whole) and "points" not in chosen:
            calendar = self.model.calendar
            spacing = _dated_spacing(calendar, until, dt or 0) if calendar else 1.0
            if spacing < until:
                times = np.append(spacing * np.arange(math.ceil(until / spacing - 1e-9)), until)
        return {
            "times": times,
            "key": jax.random.key(self.seed(seed)),
            "paths": as_count(chosen.get("paths", usual_paths), "paths"),
            "dt": dt,
        }

    def fitted(self, fit: "Fit") -> "Scenario":
        """The scenario with the estimates of `fit`, as `jaxepi fit --out` writes it.

        The estimates hold for one time of the initial state, so an assumed one is written too.
        A posterior adds its `[draws]`.
        """
        observe = self.observe
        first, *others = observe if isinstance(observe, list) else [observe]
        is_placed = any(entry.keys() & {"start", "lead"} for entry in (first, *others))
        if not self.model.calendar and not is_placed:
            first = first | {"start": fit.start}
            observe = [first, *others] if isinstance(observe, list) else first
        # Seven digits are far more than a draw says.
        short = np.vectorize(lambda value: float(f"{value:.7g}"))
        draws = {name: short(own).tolist() for name, own in (fit.draws or {}).items()}
        return dataclasses.replace(self, model=fit.model, observe=observe, draws=draws)

    def _tables(self) -> dict[str, object]:
        tables = {"format": FORMAT, "title": self.title} | self.model.to_tables()
        # The arrays themselves know their precision, and so how many digits they need.
        arrays, dated = self.model.arrays, datetime.date
        written = as_table(tables["parameters"], "parameters").items()
        tables["parameters"] = {
            n: v
            if isinstance(v, dated) or n not in arrays
            else v | {"values": arrays[n]}
            if isinstance(v, dict)
            else arrays[n]
            for n, v in written
        }
        for network in self.model.declaration.networks:
            with located(f"[parameters] {network.name}"):
                tables["parameters"][network.name] = table_of(network.module(arrays))
        rows = as_table(tables.get("tables"), "tables").items()
        tables["tables"] = {n: as_table(entry, n) | {"values": arrays[n]} for n, entry in rows}
        tables |= {key: getattr(self, key) for key in (*_TASK_KEYS, "draws")}
        return toml_text.plain_tables({k: v for k, v in tables.items() if v or k == "flows"})

    def to_toml(self) -> str:
        """The text of a file that loads as this scenario, with everything spelt out."""
        try:
            return toml_text.dumps(self._tables())
        except TypeError as error:
            raise InputError(
                f"this model holds Python code or objects, which a file cannot ({error})"
            ) from None

    def save(self, path: PathLike) -> None:
        """Write a scenario file. One that was loaded keeps its comments and its layout.

        It holds the values that came from files. Only when it is saved over its own file does an
        entry whose values are unchanged still name its file.
        """
        text, source = self.to_toml(), self.source.replace("\r\n", "\n")
        if source:
            in_place = self.path is not None and Path(path).resolve() == self.path.resolve()
            text = self._in_layout_of(source, in_place) or toml_text.comments(source) + text
        write_text(path, text, "\r\n" if "\r\n" in self.source else "\n")

    def _in_layout_of(self, source: str, in_place: bool) -> str | None:
        """`source` with this scenario's values, if changing values is enough to declare it."""
        wanted = self._tables()
        # Whatever there was to warn of was said when the file was loaded.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            old = self._reread(source)._tables()
            text = toml_text.edited(_spelt_out(source, old, wanted, in_place), old, wanted)
            again = self._reread(text)
            if again._tables() == wanted and again.model.compartments == self.model.compartments:
                return text
        return None

    def _reread(self, text: str) -> "Scenario":
        scenario = from_toml(text, self.path)
        return dataclasses.replace(scenario, model=scenario.model.astype(self.model.dtype))


def save_model(model: Model, path: PathLike) -> None:
    Scenario(model).save(path)


def load(source: PathLike) -> Scenario:
    """Read a scenario file, or a bundled example by its name.

    Args:
        source: The path of a TOML file, or a name that `jaxepi examples` lists.

    Returns:
        The model, with the tables that say what to do with it.

    Example:
        >>> jaxepi.load("sisv-4.2").model.compartments
        ('S', 'I', 'V')
    """
    path = Path(source)
    if not path.is_file() and (str(source) in examples.names() or examples.could_name(source)):
        text, path = examples.text(str(source)), None
    else:
        data = read_bytes(path, limit=MAX_BYTES)
        text = decode(data, name=str(path)).text
        if b"\r\n" in data.replace(b"\0", b""):  # The zeros are those of UTF-16.
            text = text.replace("\n", "\r\n")
    with located(str(source)):
        return from_toml(text, path)


def _filed(entry: object, keys: Keys = ()) -> Iterator[tuple[Keys, dict]]:
    """The entries of a model's tables that name a file, each with the keys that lead to it."""
    if isinstance(entry, dict):
        # Elsewhere, `file` may be the name of a parameter or a label.
        may_be = "by" in entry or (len(keys) == 2 and keys[0] in ("tables", "groups"))
        if len(keys) > 1 and may_be and isinstance(entry.get("file"), str):
            yield keys, entry
            return
    inner = entry.items() if isinstance(entry, dict) else ()
    for key, value in enumerate(entry) if isinstance(entry, list) else inner:
        if keys or key in _MODEL_KEYS:
            yield from _filed(value, (*keys, key))


def _spelt_out(source: str, old: dict, wanted: dict, in_place: bool) -> str:
    """`source`, which means `old`, with values in place of the files that cannot stay."""

    def at(tables: object, keys: Keys) -> object:
        if keys[0] == "initial" and isinstance(tables, dict):  # Its array is a parameter.
            keys = ("parameters", f"initial_{keys[1]}")
        for key in keys:
            if isinstance(tables, dict):
                tables = tables.get(key, tables.get(normalise(str(key))))
            elif isinstance(tables, list) and isinstance(key, int):
                tables = tables[key] if key < len(tables) else None
        return tables

    written = toml_text.parse(source)[0]
    changed: dict = copy.deepcopy(written)
    for keys, _ in _filed(written):
        if not in_place or at(old, keys) != at(wanted, keys):
            holder = changed
            for key in keys[:-1]:
                holder = holder[key]
            holder[keys[-1]] = at(old, keys)
    return toml_text.edited(source, written, changed)


def from_toml(text: str, path: Path | None = None) -> Scenario:
    tables, source = toml_text.parse(text)
    if as_count(tables.get("format", FORMAT), "format") > FORMAT:
        raise InputError(
            f"format {tables['format']} needs a newer jaxepi; this one reads {FORMAT}."
        )
    as_table(tables, "top level", _TOP_KEYS)
    for name, table in tables.items():
        for key in ("infected", "model", "incidence"):
            if isinstance(table, dict) and key not in tables and _is_words(table.get(key), key):
                raise InputError(f"[{name}] {key}: move this line above the first [table].")
    if "initial" not in tables:
        raise InputError("[initial] is missing. It names the compartments and their values.")
    for _, entry in _filed(tables):
        entry["file"] = Path(path.parent if path else "", os.path.expanduser(entry["file"]))
    observe = tables.get("observe", {})
    declared: Arguments = {key: tables[key] for key in _MODEL_KEYS if key in tables}
    model, draws = Model(**declared), as_table(tables.get("draws"), "[draws]")
    draws: Arguments = {normalise(name): own for name, own in draws.items()}
    read_draws(model, draws)
    return Scenario(
        model=model,
        title=str(tables.get("title", "")),
        run=_run_defaults(tables.get("run"), model.calendar),
        policy=as_table(tables.get("policy"), "[policy]"),
        observe=observe if isinstance(observe, list) else as_table(observe, "[observe]"),
        fit=as_table(tables.get("fit"), "[fit]"),
        draws=draws,
        source=source,
        path=path and path.absolute(),
    )


def _is_words(value: object, key: str) -> bool:
    """Whether `value` is what the top-level `key` takes, and not a number or a formula."""
    if key == "infected":
        return isinstance(value, list) and all(isinstance(entry, str) for entry in value)
    return key == "model" and isinstance(value, str)


def _last_time(value: object, calendar: Calendar | None, name: str) -> float:
    if not is_date(value):
        return as_number(value, name, positive=True)
    with located(name):
        time = as_number(without_dates(value, calendar), name)
    if calendar and time <= 0:
        raise InputError(
            f"{name} is {value}, but must be after [calendar] start, {calendar.start}."
        )
    return time


def _dated_spacing(calendar: Calendar, until: float, dt: float) -> float:
    """The shortest round stretch that gives few enough dates, and does not cut the step short."""
    unit = DAYS[calendar.unit]
    shortest = unit if calendar.unit == "hour" or (calendar.unit == "week" and until >= 20) else 1
    least = max(until / _MOST_DATES, dt) * (1 - 1e-9)
    spacings = (days / unit for days in (shortest, 1, 7, 28, 364) if days >= shortest)
    return next((spacing for spacing in spacings if spacing >= least), math.inf)


def _run_defaults(table: object, calendar: Calendar | None) -> dict[str, float]:
    least = {"paths": 1, "points": 2, "seed": 0}

    def read(key: str, value: object) -> float:
        if key == "until":
            return _last_time(value, calendar, "[run] until")
        if key in least:
            return as_count(value, f"[run] {key}", least[key])
        return as_number(value, f"[run] {key}", positive=True)

    entries = as_table(table, "[run]", ("until", "dt", *least))
    return {key: read(key, value) for key, value in entries.items()}
