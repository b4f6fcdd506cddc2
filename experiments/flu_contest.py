"""Weekly influenza admissions, forecast from the data as they stood, against the FluSight hub.

VINTAGES has the columns `as_of`, `date`, `location` and `value`; TRUTH the last three; and SCORES
`reference_date`, `location`, `horizon`, `wis_ensemble` and `wis_baseline`. They come from the CDC's
FluSight forecast hub, and jaxepi does not ship them.
"""

import argparse
import functools
import sys
import time
import warnings

import numpy as np
import pandas as pd

import jaxepi
from experiments.reporting import Report, markdown, run
from jaxepi.io.files import write_text

# By FIPS code, as the hub gives them.
PEOPLE = {"06": 38_886_551, "12": 22_183_852, "36": 19_657_190, "48": 29_914_599}
WEEK = np.timedelta64(7, "D")


def _read(file: str, location: str) -> pd.DataFrame:
    table = pd.read_csv(file, dtype={"location": str})
    return table[table.location == location]


def _columns(rows: pd.DataFrame) -> dict[str, np.ndarray]:
    return {"date": rows.date.to_numpy("datetime64[D]"), "value": rows.value.to_numpy(float)}


def one_state(files: argparse.Namespace, location: str, report: Report) -> pd.DataFrame:
    """A row for each of the hub's tasks, with its scores and ours."""
    scenario, hub = jaxepi.load("flu-admissions"), _read(files.scores, location)
    vintages = dict(iter(_read(files.vintages, location).groupby("as_of")))
    # The hub's reference date is a week after the last row.
    lasts = np.unique(hub.reference_date.to_numpy("datetime64[D]"))[: report.size(None, 2)] - WEEK
    began = time.monotonic()
    test = jaxepi.backtest(
        scenario.model.replace(N=PEOPLE[location]),
        _columns(_read(files.truth, location)),
        observe=scenario.observe,
        ahead=4,
        start=str(lasts[0]),
        end=str(lasts[-1]),
        vintage=lambda last: _columns(vintages[str(last + WEEK)]),
        key=report.key(),
        dt=scenario.run["dt"],
        **scenario.fit,
    )
    report.save(f"backtest-{location}", test.plot())
    ours = pd.DataFrame(
        (str(own.as_of + WEEK), own.horizon - 1, own.wis, own.covers(50), own.covers(95))
        for own in test.scored
    ).set_axis(["reference_date", "horizon", "wis", "in_50", "in_95"], axis=1)
    return hub.merge(ours).assign(seconds=(time.monotonic() - began) / len(lasts))


def _row(name: str, tasks: pd.DataFrame) -> list[str]:
    means = tasks.mean(numeric_only=True)
    ratios = (f"{means[own] / means.wis_baseline:.3f}" for own in ("wis", "wis_ensemble"))
    shares = (f"{100 * means[own]:.0f} %" for own in ("in_50", "in_95"))
    return [name, str(len(tasks)), f"{means.wis:.1f}", *ratios, *shares, f"{means.seconds:.1f}"]


def contest(files: argparse.Namespace, report: Report) -> None:
    warnings.simplefilter("once", jaxepi.AccuracyWarning)
    tasks = pd.concat(one_state(files, location, report) for location in PEOPLE)
    rows = [
        _row(f"{by} {key}", own) for by in ("location", "horizon") for key, own in tasks.groupby(by)
    ]
    header = ["", "tasks", "WIS", "÷ baseline", "ensemble's", "in 50 %", "in 95 %", "s a forecast"]
    text = markdown(header, [*rows, _row("all", tasks)])
    write_text(report.folder / "table.md", text + "\n")
    print(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("vintages", "truth", "scores"):
        parser.add_argument(name, metavar=name.upper())
    known, sys.argv[1:] = parser.parse_known_args()
    run("flu_contest", functools.partial(contest, known))
