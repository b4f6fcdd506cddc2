"""A total is never added to its parts, and parts are not taken for a total."""

import numpy as np
import pytest

from jaxepi.errors import InputError


def parts(*shares, days=20, size=300, seed=0):
    wave = size * np.exp(-(np.linspace(-1.5, 1.5, days) ** 2))
    return np.random.default_rng(seed).poisson(np.outer(shares, wave))


def long(**series):
    rows = (f"{t},{name},{n}" for name, values in series.items() for t, n in enumerate(values))
    return "\n".join(["day,place,n", *rows])


def wide(**series):
    days = np.datetime64("2022-03-01") + np.arange(len(next(iter(series.values()))))
    rows = (",".join(map(str, [name, *values])) for name, values in series.items())
    return "\n".join([",".join(map(str, ["place", *days])), *rows])


A, B, C, D = parts(1, 0.6, 0.3, 0.2)
WITH_TOTALS = {
    "exact": {"a": A, "Suomi": A + B + C, "b": B, "c": C},
    "three days": {"Suomi": [4, 9, 7], "a": [3, 5, 1], "b": [1, 4, 6]},
    "some of unknown place": {"Suomi": (A + B + C) * 103 // 100, "a": A, "b": B, "c": C},
    "one of unknown place": {"Suomi": [12, 15, 19, 14], "a": [6, 9, 10, 5], "b": [5, 5, 8, 8]},
    "one bad day": {"Suomi": A + B + 500 * (np.arange(20) == 4), "a": A, "b": B},
    "one part dominates": {"Suomi": 20 * A + D, "a": 20 * A, "d": D},
    "two levels": {"Suomi": A + B + C + D, "x": A + B, "y": C + D, "a": A, "b": B, "c": C, "d": D},
    "of some rows": {"Suomi": B + C, "a": A, "b": B, "c": C, "d": D},
}


@pytest.mark.parametrize("layout", [long, wide])
@pytest.mark.parametrize("series", WITH_TOTALS.values(), ids=WITH_TOTALS)
def test_a_total_is_known_by_its_numbers(read, layout, series):
    with pytest.raises(InputError, match=r"'Suomi' .*twice. Give --where place=Suomi"):
        read(layout(**series), combine="sum")
    total = read(layout(**series), combine="sum", where={"place": "Suomi"})
    assert total.summary()["total"] == sum(series["Suomi"])


def test_a_total_is_found_in_one_of_several_columns_of_labels(read):
    cells = {("f", "1"): A, ("f", "2"): B, ("m", "1"): C, ("m", "2"): D}
    cells |= {("f", ""): A + B, ("m", ""): C + D}
    rows = (f"{t},{sex},{age},{n}" for (sex, age), ns in cells.items() for t, n in enumerate(ns))
    with pytest.raises(InputError, match=r"an empty 'band' .*--where band="):
        read("\n".join(["day,sex,band,n", *rows]), "n", combine="sum")


@pytest.mark.parametrize("shares", [(1, 1), (1, 1, 0.01), (1, 1, 1), (5, 1, 1), (1,) * 12])
@pytest.mark.parametrize("size", [1, 10, 100_000])
def test_parts_alone_are_added(read, shares, size):
    for seed in range(5):
        values = parts(*shares, size=size, seed=seed)
        cases = read(long(**{f"p{i}": v for i, v in enumerate(values)}), combine="sum")
        assert cases.values["n"].tolist() == values.sum(axis=0).tolist()
        assert not any("twice" in note for note in cases.notes)


@pytest.mark.parametrize(
    "series",
    [{"a": [5, 9, 2, 8], "b": [3, 1, 6, 1], "c": [2, 2, 7, 1]}, {"a": A, "b": A}],
    ids=["a match on one day", "twins"],
)
def test_a_coincidence_is_no_total(read, series):
    assert not any("twice" in note for note in read(long(**series), combine="sum").notes)


def test_a_large_part_that_hovers_around_the_rest_is_added(read):
    text = long(a=[6, 9, 14, 17, 22], b=[4, 5, 9, 10, 12], c=[2, 3, 6, 6, 10])
    assert read(text, combine="sum").summary()["total"] == 135


def test_a_doubtful_total_or_one_that_was_asked_for_gets_a_note(read):
    loose = read(long(big=(A + B) * 115 // 100, a=A, b=B), combine="sum")
    asked = read(long(big=A + B, a=A, b=B), combine="sum", where={"place": ["big", "a", "b"]})
    assert asked.values["n"].tolist() == (2 * (A + B)).tolist()
    for cases in (loose, asked):
        assert any("'big'" in note and "twice" in note for note in cases.notes)
