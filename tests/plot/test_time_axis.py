import numpy as np
import pytest

import jaxepi
from jaxepi.plot.style import panels, styled
from jaxepi.plot.time_axis import mark_timeline, time_axis

HALVE = {"scale": {"g": 0.5}}


@styled
def drawn(times, active=None, **tables):
    model = jaxepi.Model(initial={"I": 1}, flows={"I ->": "g * I"}, parameters={"g": 1}, **tables)
    figure, (axes,) = panels()
    axes.plot(times, 100 + np.asarray(times))
    time_axis(axes, model)
    keys = mark_timeline(axes, model, times, active)
    if keys:
        figure.legend(handles=keys)
    figure.draw_without_rendering()
    return axes, [key.get_label() for key in keys]


def spans(bars):
    return [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in bars.get_paths()]


@pytest.mark.parametrize(
    ("unit", "until", "time", "label"),
    [
        ("day", 150, 7, "Mar\n2020"),
        ("week", 22, 38 / 7, "Apr"),
        ("year", 4, 313 / 365.25, "2021"),
        ("day", 4, 1, "24 Feb"),
        ("hour", 20, 12, "12:00"),
    ],
)
def test_ticks_stand_at_the_times_of_their_dates(unit, until, time, label):
    axes, _ = drawn([0, until], calendar={"start": "2020-02-23", "unit": unit})
    ticks = {text.get_text(): text.get_position()[0] for text in axes.get_xticklabels()}
    assert ticks[label] == pytest.approx(time)


def test_windows_switches_and_events_are_drawn_where_they_hold():
    axes, names = drawn(
        np.arange(5, 26, 5),
        {"brake": [0, 0.5, 1, 1, 0]},
        interventions={
            "term": {"from": 3, "to": 7, "every": 10, **HALVE},
            "$for_good^$": {"from": 20, **HALVE},
            "too late": {"from": 30, **HALVE},
            "brake": {"start_when": "I > 2", **HALVE},
        },
        events=[{"at": 1, "every": 8, "move": {"-> I": 1}}, {"rate": 1, "move": {"-> I": 1}}],
    )
    term, for_good, brake = axes.collections
    assert spans(term) == [(5, 7), (13, 17), (23, 25)]
    assert spans(for_good) == [(20, 25)]
    assert spans(brake) == [(10, 15), (15, 25)]
    assert brake.get_facecolor()[0, 3] == pytest.approx(brake.get_facecolor()[1, 3] / 2)
    assert list(axes.lines[-1].get_xdata()) == [9, 17, 25]
    assert names == ["term", "$for_good^$", "brake (darker: on more paths)", "-> I"]
    assert axes.get_ylim()[0] > 100
    assert axes.get_xlabel() == "time"
