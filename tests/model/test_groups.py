"""Declaring groups: what formulas and values mean, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxepi

GROUPS = {"age": ["young", "old"], "patch": ["north", "south"]}
C, T = np.array([[3.0, 1], [0.5, 2]]), np.array([[0.0, 7], [5, 1]])
X = np.array([[1.0, 2], [4, 8]])


def by(axes, values, **more):
    return {"by": axes, "values": values, **more}


def model(**tables):
    parameters = {
        "C": by(["age", "age"], C),
        "T": by(["patch", "patch"], T),
        "x": by(["age", "patch"], X),
        "a": by("age", [10, 20]),
        "p": by("patch", [1, -1]),
    }
    declared = {"groups": GROUPS, "initial": {"S": 1, "I": 1}, "flows": {}} | tables
    return jaxepi.Model(**declared | {"parameters": parameters | tables.get("parameters", {})})


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("C @ x", C @ X),
        ("T @ x", X @ T.T),
        ("x @ C", C.T @ X),
        ("C @ (T @ x)", C @ X @ T.T),
        ("(C + 2 * a * C) @ x", C @ X * [[21], [41]]),
        ("a + p", [[11, 9], [21, 19]]),
        ("sum(x, age)", [[5, 10], [5, 10]]),
        ("x / sum(x)", X / 15),
        ("x['old']", [[4, 8], [4, 8]]),
        ("x[patch='south']", [[2, 2], [8, 8]]),
        ("C['young', 'old']", np.ones((2, 2))),
    ],
)
def test_axes_of_equal_length_are_told_apart_by_name(formula, expected):
    start = model(initial={"S": formula}).initial_state()[0]
    np.testing.assert_allclose(np.reshape(start, (2, 2)), expected)


@settings(max_examples=10)
@given(st.permutations(["a", "b", "c"]), st.permutations(["a", "b", "c"]))
def test_a_labelled_matrix_is_matched_by_name_in_any_order(rows, columns):
    frame = pd.DataFrame(np.arange(9.0).reshape(3, 3), index=list("abc"), columns=list("abc"))
    declared = jaxepi.Model(
        groups={"g": list("abc")},
        parameters={"M": by(["g", "g"], frame.loc[rows, columns])},
        initial={"S": 1},
        flows={},
    )
    np.testing.assert_array_equal(declared.parameters["M"], frame)


def test_the_tables_of_a_model_declare_the_same_model():
    first = model(
        initial={"S": "x", "W": {"by": ["patch"], "value": 0}},
        flows={"S -> W": "S * (C @ S) / S['old']"},
        moves={"patch": {"rates": "T", "of": ["S"]}},
        noise={"S": {"sigma": 0.1, "by": "patch"}},
    )
    assert jaxepi.Model(**first.to_tables()).declaration == first.declaration


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"groups": GROUPS | {"risk": ["a", "a"]}}, "'a' stands twice"),
        ({"groups": GROUPS | {"risk": 5000}}, "limit is 4,096"),
        ({"groups": GROUPS | {"u": 4000, "v": 4000}}, "limit is 4,194,304"),
        ({"parameters": {"b": by("age", [1, 2, 3])}}, "3 value.*age has 2"),
        ({"parameters": {"b": by("age", {"young": 1, "odl": 2})}}, "'odl'.*'old'"),
        ({"parameters": {"b": by("ages", [1, 2])}}, "no axis 'ages'"),
        ({"flows": {"S -> I": "C * S"}}, "Apply the matrix with @"),
        ({"flows": {"S -> I": "S * (a @ I)"}}, "@ needs a matrix"),
        ({"flows": {"S -> I": "S * I['middle']"}}, "no group 'middle'"),
        ({"moves": {"patch": {"rates": "C"}}}, "must be a matrix"),
        ({"moves": {"patch": {"rates": "T * sum(I)"}}}, "cannot depend on the compartments"),
        ({"events": [{"at": "a", "move": {"S -> I": 1}}]}, "one number for all groups"),
        ({"space": {"size": [1], "cells": [3]}}, r"\[space\]"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(tables, message):
    with pytest.raises(jaxepi.InputError, match=message):
        model(**tables)
