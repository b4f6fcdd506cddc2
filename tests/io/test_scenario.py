import dataclasses
import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxepi
from jaxepi import InputError
from jaxepi.io import examples, scenario

PLAIN = """\
infected = ["I"]

[initial]
S = 9
I = 1

[parameters]
beta = [0.3, 0.5]
lambda = 2  # not the threshold

[flows]
"S -> I" = "beta * S * I"
"I ->" = "lambda * I**2"

[switching]
rates = [[0, 1], [2, 0]]
"""


def loaded(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "model.toml"
    path.write_bytes(text.encode(encoding))
    return jaxepi.load(path)


@pytest.mark.parametrize(
    ("old", "new", "encoding"),
    [
        ("\n", "\r\n", "utf-8-sig"),
        ("\n", "\r\n", "utf-16"),
        ("\n", "\r\n", "utf-16-le"),
        ("not the", "pas le «seuil» défini,", "cp1252"),
        (" -> ", "->", "utf-8"),
        ("->", "→", "utf-8"),
        ("**", "^", "utf-8"),
        ('"S -> I" =', "S -> I =", "utf-8"),
        ('"beta * S * I"', "“beta * S * I”", "utf-8"),
    ],
)
def test_files_as_people_save_them_give_the_same_model(tmp_path, old, new, encoding):
    expected = scenario.from_toml(PLAIN).to_toml()
    assert loaded(tmp_path, PLAIN.replace(old, new), encoding).to_toml() == expected


def test_greek_names_need_no_quotes(tmp_path):
    model = loaded(tmp_path, PLAIN.replace("beta", "β₁").replace("lambda", "µ")).model
    assert model.replace(β1=1, μ=3).parameters == {"β1": 1, "μ": 3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("[parameters]", "[paramters]"), "Did you mean 'parameters'"),
        (PLAIN + "[run]\nuntill = 3", "Did you mean 'until'"),
        (PLAIN + "[run]\npaths = 0.5", "paths must be a whole number"),
        (PLAIN.replace('"beta * S * I"', "beta * S * I"), "line 12.*in quotes"),
        (PLAIN.replace('infected = ["I"]', "") + 'infected = ["I"]', "above the first"),
        ("format = 2\n" + PLAIN, "newer jaxepi"),
        ("", r"\[initial\] is missing"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("#" * (scenario.MAX_BYTES + 1), "limit"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, text, message):
    with pytest.raises(InputError, match=f"(?s)model.toml.*{message}"):
        loaded(tmp_path, text)


NOTES = """\
# Notes on “my” model.
title = "The “town”"
model = "sir"
initial = { S = 9, I = 1, R = 0 }
observe = { column = "cases", count = "S -> I" }   # weekly

[parameters]
"β" = [0.45,  # winter
       0.25]
gamma   = 0.123456789012  # a week or so

[switching]
rates = [[0, 1], [2, 0]]
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_saving_changes_only_the_values_that_changed(tmp_path, newline, dtype):
    first = loaded(tmp_path, NOTES.replace('"β"', "β").replace("\n", newline))
    changed = dataclasses.replace(
        first,
        model=first.model.replace(β=[0.45, 0.35]).astype(dtype),
        observe=first.observe | {"start": datetime.date(2020, 3, 1)},
    )
    changed.save(tmp_path / "model.toml")
    expected = NOTES.replace("0.25", "0.35").replace('I" }', 'I", start = 2020-03-01 }')
    written = (tmp_path / "model.toml").read_bytes().decode()
    assert written.replace(" }", "}") == expected.replace(" }", "}").replace("\n", newline)


def test_a_date_keeps_the_space_after_it(tmp_path):
    text = "observe = { start = 2022-12-31 }\n" + PLAIN
    loaded(tmp_path, text).save(tmp_path / "copy.toml")
    assert (tmp_path / "copy.toml").read_text() == text


def test_another_model_is_saved_whole_below_the_comments(tmp_path):
    other = scenario.from_toml(PLAIN).model
    dataclasses.replace(loaded(tmp_path, NOTES), model=other).save(tmp_path / "model.toml")
    assert jaxepi.load(tmp_path / "model.toml").model.declaration == other.declaration
    assert "# a week or so\n" in (tmp_path / "model.toml").read_text(encoding="utf-8")


@given(st.floats(2.0**-100, 2.0**100, width=32))
def test_a_float32_is_written_in_the_fewest_digits_that_give_it_back(value):
    model = scenario.from_toml(PLAIN).model.replace(lambda_=value).astype("float32")
    written = float(scenario.from_toml(jaxepi.Scenario(model).to_toml()).model.parameters["lambda"])
    assert np.float32(written) == value
    digits = len(f"{written:.8e}".split("e")[0].replace(".", "").rstrip("0"))
    assert digits == 1 or np.float32(f"{value:.{digits - 2}e}") != value


@pytest.mark.parametrize("name", examples.names())
def test_every_example_is_saved_as_it_was_read(tmp_path, name):
    jaxepi.load(name).save(tmp_path / "copy.toml")
    assert (tmp_path / "copy.toml").read_text(encoding="utf-8") == examples.text(name)


def test_a_misspelt_example_gets_a_suggestion():
    with pytest.raises(InputError, match=r"sisv-4\.2"):
        jaxepi.load("sisv4.2")


@pytest.mark.parametrize("name", examples.names())
def test_every_example_is_written_back_whole(name):
    first = jaxepi.load(name)
    second = scenario.from_toml(first.to_toml())
    assert second.model.declaration == first.model.declaration
    assert second.to_toml() == first.to_toml()


values = st.recursive(
    st.sampled_from(["1", "-1", "nan", "true", '"S"', '"beta"', '"a b"', "2020-01-01", "1e308"]),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | inner.map(lambda item: f"{{S = {item}}}")
    ),
    max_leaves=5,
)


@given(st.sampled_from([line for line in PLAIN.splitlines() if " = " in line]), values)
def test_any_value_anywhere_loads_or_is_refused_cleanly(line, value):
    try:
        model = scenario.from_toml(PLAIN.replace(line, f"{line.split(' = ')[0]} = {value}")).model
    except InputError:
        return
    assert model.compartments == ("S", "I")
