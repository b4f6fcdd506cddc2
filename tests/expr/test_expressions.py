import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from jaxepi import InputError
from jaxepi.expr import algebra
from jaxepi.expr.evaluation import evaluate
from jaxepi.expr.from_function import from_function
from jaxepi.expr.graph import apply, constant, fold, symbol
from jaxepi.expr.parser import MAX_DEPTH, MAX_LENGTH, parse

POINT = {"S": 1.3, "I": 0.7, "a": 2.1}


def value(expr, **changes):
    return float(evaluate(expr, {k: np.float64(v) for k, v in (POINT | changes).items()}, np))


def trees(binary=("add", "sub", "mul", "div", "pow", "min", "lt"), unary=("neg", "sin", "exp")):
    leaves = st.sampled_from([*map(symbol, POINT), constant(2), constant(-0.5), constant(1)])
    return st.recursive(
        leaves,
        lambda inner: (
            st.builds(apply, st.sampled_from(binary), inner, inner)
            | st.builds(apply, st.sampled_from(unary), inner)
        ),
        max_leaves=8,
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512),
        ("-a**2", -4.41),
        ("2 ** -1", 0.5),
        ("8 / 4 / 2 - 1 - 1", -1),
        ("1 < a < 3", 1),
        ("1 < a < 2", 0),
        ("where(S > I, 1e1, .5)", 10),
        ("max(S, I, a) + min(S, 1_000)", 3.4),
        ("cos(pi) × S²", -1.69),
        ("0 * S / (S - S)", 0),
    ],
)
def test_expressions_have_their_mathematical_value(text, expected):
    assert value(parse(text)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beta S", "operator is missing"),
        ("(a + 1", "closing bracket"),
        ("a +", "the text ends"),
        ("expp(a)", "Did you mean 'exp'"),
        ("where(a, 1)", "takes 3"),
        ("a.real", "not expected"),
        ("__import__('os')", "not a function"),
        ("1e999", "too large"),
        ("(" * (MAX_DEPTH + 1) + "a", "nested deeper"),
        ("a+" * MAX_LENGTH, "limit"),
    ],
)
def test_malformed_expressions_say_why(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


@given(st.text("aS1.e+-*/^(),<= λ[]", max_size=25) | st.text(max_size=10))
def test_any_text_reads_back_or_is_refused_cleanly(text):
    try:
        expr = parse(text)
    except InputError:
        return
    assume("inf" not in repr(expr))
    assert parse(repr(expr)) is expr


@given(trees())
def test_printing_keeps_the_expression(expr):
    assert parse(repr(expr)) is expr


def test_a_long_sum_does_not_exhaust_the_stack():
    assert value(parse("+".join(["a"] * 4000))) == pytest.approx(8400)


@given(trees(binary=("add", "sub", "mul", "div"), unary=("neg", "sin", "cos", "tanh")))
def test_symbolic_derivatives_match_complex_steps(expr):
    def plain(node, args):
        if node.op in ("symbol", "constant"):
            return (POINT | {"S": POINT["S"] + 1e-30j}).get(node.value, node.value) + 0j
        names = {"sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative"}
        return getattr(np, names.get(node.op, node.op))(*args)

    with np.errstate(all="ignore"):
        expected = fold(expr, plain).imag / 1e-30
    assume(math.isfinite(expected) and math.isfinite(value(expr)))
    assert value(algebra.derivative(expr, "S")) == pytest.approx(expected, rel=1e-8, abs=1e-8)


@given(trees())
def test_a_factor_times_its_divisor_is_the_expression(expr):
    part = algebra.factor(expr * symbol("I") + symbol("S") * symbol("I"), "I")
    assume(math.isfinite(value(expr)))
    assert value(part) == pytest.approx(value(expr) + POINT["S"])


@given(trees())
def test_what_is_called_affine_has_no_curvature(expr):
    assume(algebra.degree(expr, ["S"]) <= 1 and math.isfinite(value(expr)))
    low, middle, high = (value(expr, S=s) for s in (0.0, 50.0, 100.0))
    assert low + high == pytest.approx(2 * middle, abs=1e-9)


@pytest.mark.parametrize("text", ["a * S / (1 + 0.001 * S)", "min(S, 30)", "where(S > 1e9, 0, S)"])
def test_nearly_affine_is_not_affine(text):
    assert algebra.degree(parse(text), ["S"]) > 1


@pytest.mark.parametrize(
    ("text", "zero"),
    [
        ("min(I, a)", True),
        ("max(I - a, 0)", True),
        ("where(I > a, S, 0)", True),
        ("S * (1 - exp(-a * I))", True),
        ("I**a", True),
        ("I + a", False),
        ("where(I < a, S, 0)", False),
    ],
)
def test_vanishing_is_recognised(text, zero):
    assert algebra.vanishes(parse(text), ["I"]) == zero


@pytest.mark.parametrize(("text", "slope"), [("1 - exp(-I)", 1), ("log(1 + a * I)", 2.1)])
def test_incidence_stays_linear_for_a_tiny_infection(text, slope):
    assert value(algebra.without_cancellation(parse(text)), I=1e-40) * 1e40 == pytest.approx(slope)


@pytest.mark.parametrize("text", ["S * I / (S + I)", "sqrt(S)", "S**a"])
def test_gradients_are_finite_at_an_empty_state(text):
    slopes = jax.grad(lambda point: evaluate(parse(text), point))({"S": 0.0, "I": 0.0, "a": 0.5})
    assert np.isfinite(jax.tree.leaves(slopes)).all()


def test_functions_become_expressions_where_they_can():
    assert from_function(lambda S, lambda_: lambda_ * jnp.exp(-S) ** 2) is parse("lambda*exp(-S)^2")
    table = from_function(lambda S: jnp.interp(S, jnp.arange(3.0), jnp.array([0.0, 4.0, 5.0])))
    assert value(table) == pytest.approx(4.3)
    assert value(algebra.derivative(table, "S")) == pytest.approx(1)
    assert algebra.vanishes(table, ["S"])
    with pytest.raises(InputError, match=r"jnp\.where"):
        from_function(lambda S: S if S > 1 else 0)


@pytest.mark.parametrize(
    "text",
    [
        "a % b",
        "-a % b * 2",
        "a % -b",
        "a * b % 2 + floor(-a / b)",
        "not a > b or b > 1 and a < 0",
        "not (a > b or b > 1) and not not a",
        "(a and b) > 0",
    ],
)
def test_remainders_and_logic_are_pythons(text):
    for a, b in [(7.5, 2.0), (0.0, 3.0), (-1.0, 0.5)]:
        expected = float(eval(text, {"a": a, "b": b, "floor": np.floor}))
        expected = expected if "and b" not in text else float(bool(a and b))
        for expr in (parse(text), parse(repr(parse(text)))):
            assert evaluate(expr, {"a": a, "b": b}, np) == expected


def test_a_users_own_name_wins_over_a_function_or_keyword():
    names = {"mod": 2.0, "floor": 3.0, "and": 5.0, "or": 7.0, "not": 11.0}
    assert evaluate(parse("not - mod * floor + and * or + mod(or, and)"), names, np) == 42
