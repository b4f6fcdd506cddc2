"""Series read from a file, with where each value came from and how it was read."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxepi import export
from jaxepi.io.cases.cells.headings import DatedBy
from jaxepi.numerics.regular_spacing import regular_step


@dataclass(frozen=True, eq=False)
class Cases(export.Tabulated):
    """One or more series on common, strictly ascending times.

    Attributes:
        path: The file.
        times: `datetime64[D]`, or floats where the file has plain numbers. A week or a month
            stands at its last day.
        values: Each series under the name it was asked for, with NaN where a value is missing.
        labels: Each time as shown to people: `2020-03-31`, `2020-W14`, `2020-03` or `12.5`.
        source_rows: The row of the file that each time came from, counted from 1. Where rows are
            counted it is the first, or 0 if there is none. It is 0 where each group has its own.
        time_column: The heading of the times.
        unit: `week` or `month` if the file counts in those, whether by calendar or by plain
            numbers under such a heading; `day` for plain day numbers; otherwise None.
        period: The length of a reporting period, where the file says it: 7 days for calendar
            weeks, 1 for plain week numbers.
        lumped: For each series, which values cover more than one period. Differencing a
            cumulative count gives such a value at the start and after each gap.
        notes: What was skipped or assumed, as sentences.
        dated_by: Whether a date is the `start` or the `end` of its period; None if the file does
            not say.
        count_rows: Whether the one series is the number of rows at each time.
    """

    path: str
    times: np.ndarray
    values: dict[str, NDArray[np.float64]]
    labels: tuple[str, ...]
    source_rows: NDArray[np.int64]
    time_column: str
    unit: str | None
    period: float | None
    lumped: dict[str, NDArray[np.bool_]]
    notes: tuple[str, ...]
    dated_by: DatedBy | None = None
    count_rows: bool = False

    @property
    def dated(self) -> bool:
        """Whether the times are dates rather than numbers."""
        return self.times.dtype.kind == "M"

    @property
    def step(self) -> float | None:
        """The regular distance between times, in days if dated, or None if they are uneven."""
        return self.period or (None if self.unit == "month" else regular_step(self.times))

    @property
    def absent(self) -> int:
        """How many regular times between the first and the last have no row."""
        if self.step is None:
            return 0
        span = float((self.times[-1] - self.times[0]).astype(np.float64))
        return max(0, round(span / self.step) + 1 - len(self.times))

    def place(self, index: int) -> str:
        """The file, row and time of one observation, to begin a message with."""
        row = f", row {line}" if (line := self.source_rows[index]) else ""
        return f"{self.path}{row} ({self.labels[index]})"

    def totals(self) -> dict[str, dict[str, float]]:
        """For each series its `total`, and how many values are `missing` and `negative`."""
        return {
            name: {
                "total": _plain(np.nansum(values)),
                "missing": int(np.isnan(values).sum()),
                "negative": int((values < 0).sum()),
            }
            for name, values in self.values.items()
        }

    def summary(self) -> dict[str, object]:
        """How the file was read, ready for JSON. The top-level totals are the first series'.

        Returns:
            What `jaxepi data --json` prints: the rows, their span and step, totals and notes.

        Example:
            >>> from pathlib import Path
            >>> _ = Path("cases.csv").write_text("day,cases\\n1,4\\n2,NA\\n3,9")
            >>> summary = jaxepi.read_cases("cases.csv").summary()
            >>> summary["rows"], summary["total"], summary["missing"]
            (3, 13, 1)
        """
        columns = self.totals()
        first, last = (str(time) if self.dated else _plain(time) for time in self.times[[0, -1]])
        name = next(iter(columns))
        return {
            "file": self.path,
            "column": name,
            "time_column": self.time_column,
            "rows": len(self.times),
            "first": first,
            "last": last,
            "first_label": self.labels[0],
            "last_label": self.labels[-1],
            **columns[name],
            "step": None if self.step is None else _plain(self.step),
            "absent": self.absent,
            "columns": columns,
            "notes": list(self.notes),
        }


def _plain(number: float) -> int | float:
    return int(number) if float(number).is_integer() else float(number)
