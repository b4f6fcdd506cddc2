import jax
import numpy as np
import pytest

import jaxepi
from jaxepi.analysis.threshold.belief_as_regime import with_certainty
from jaxepi.cli.reports.guesses import report

KEY = jax.random.key(0)
FIRST, SECOND = (jaxepi.load(f"hidden-6.{k}").model for k in (1, 2))


@pytest.mark.parametrize(
    ("model", "truth", "guesses", "flips"),
    [
        (FIRST, -1.745030, [-2.075, -0.095183], [False, False]),
        (SECOND, 14.852198, [-2.5, 16.587418], [True, False]),
    ],
    ids=["6.1", "6.2"],
)
@pytest.mark.slow
def test_the_examples_have_their_reference_values(model, truth, guesses, flips):
    found = jaxepi.compare_guesses(model, key=KEY)
    assert float(found.truth.value) == pytest.approx(truth, abs=2e-6)
    assert float(found.filtered.value) == pytest.approx(truth, abs=2e-6)
    np.testing.assert_allclose([g.threshold.value for g in found.guesses], guesses, atol=2e-6)
    assert [guess.label for guess in found.guesses] == ["incautious", "overcautious"]
    assert [guess.flips for guess in found.guesses] == flips
    assert len(found.warnings) == sum(flips)
    assert found.plot().axes[0].get_xlabel()


def test_the_report_warns_where_a_guess_flips_the_verdict():
    result, text = report(SECOND, KEY)
    assert [guess["verdict"] for guess in result["guesses"]] == ["dies out", "invades"]
    assert "Warning: assuming regime 0 flips the verdict" in text


@pytest.mark.slow
def test_the_filtered_threshold_differs_where_the_regime_moves_the_disease_free_state():
    model = jaxepi.Model(
        model="sis",
        initial={"S": 1, "I": 0.1},
        parameters={"A": [1, 5], "mu": 1, "beta": [1, 3], "gamma": 5.5},
        switching={"rates": [[0, 1], [1, 0]]},
        hidden={"signal": [0, 2]},
    )
    # E[β S] = E β · E A + Δβ ΔA Var(e) / (μ + q1 + q2), for the belief e as for the regime itself.
    x = np.linspace(0, 1, 2001)
    variance = np.trapezoid((x - 0.5) ** 2 * jaxepi.belief_density(model, x), x)
    found = jaxepi.compare_guesses(model, key=KEY)
    assert float(found.truth.value) == pytest.approx(6 + 8 * 0.25 / 3 - 6.5)
    assert abs(found.filtered.value - (6 + 8 * variance / 3 - 6.5)) < 3.5 * found.filtered.stderr
    assert "the filtered model flips the verdict" in found.warnings[-1]


@pytest.mark.slow
def test_simulating_the_filter_confirms_the_threshold_of_example_6_1():
    found = jaxepi.threshold(jaxepi.filtered(FIRST), method="monte-carlo", tolerance=3e-3)
    assert abs(found.value + 1.745030) < 3.5 * found.stderr


@pytest.mark.parametrize(
    ("values", "kept"),
    [
        ({"b2": "2 + belief[1]"}, True),
        ({"b2": "2 + belief[1]**2"}, False),
        ({"sigma_I": "belief[1]"}, False),
        ({"b2": "2 + belief[1] * alpha"}, False),
        ({"b2": "2 + belief[1]", "sigma_S": [1, 0.5]}, False),
        ({"a1": "1 + belief[1]"}, False),
    ],
)
def test_certainty_stands_in_for_the_belief_only_where_that_keeps_lambda(values, kept):
    model = FIRST.replace(**values)
    assert (with_certainty(model) is not model) == kept


@pytest.mark.long
def test_the_gradient_of_the_filtered_threshold_in_a_rate_is_that_of_its_formula():
    slope = jax.grad(lambda q1: jaxepi.threshold(jaxepi.filtered(FIRST).replace(q1=q1)).value)(5.0)
    assert float(slope) == pytest.approx(25 / 30**2 * (2.075 - 0.095183), rel=1e-5)
