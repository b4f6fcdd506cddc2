"""A program that runs from tables gives what it gives when it is compiled."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxepi
from jaxepi.backend import cpu_kernels, instruction_table, long_programs

STEPS = [
    lambda a, b: a * b,
    lambda a, b: a - 0.25 * b,
    lambda a, b: jnp.where(a > b, a, jnp.tanh(b)),
    lambda a, b: cpu_kernels.fence(a + b),
    lambda a, b: (jnp.floor(9 * jnp.sin(a)).astype(jnp.int32) >> 1).astype(b.dtype) + b,
    lambda a, b: a.astype(jnp.float32).astype(b.dtype) / (1 + b**2),
    # These do not fit a table, and so cut the program.
    lambda a, b: a.sum() + b,
    lambda a, b: jax.lax.cond(a.min() > 0, jnp.cos, jnp.sin, b),
]


@pytest.fixture(autouse=True, scope="module")
def tables():
    """The tables that were run, of which even the shortest stretch gets one."""
    made, run = [], instruction_table.Table.run
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(long_programs, "_SHORTEST", 1)
        patch.setattr(instruction_table, "_COMMON", 3)
        patch.setattr(instruction_table.Table, "run", lambda t, *a: made.append(t) or run(t, *a))
        yield made


def tabulated(function, *arguments):
    program = jax.make_jaxpr(function)(*arguments)
    run = functools.partial(long_programs.from_tables, program, cpu_kernels._routine)
    return jax.jit(run)(*jax.tree.leaves(arguments))


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.lists(st.tuples(*[st.integers(0, 99)] * 3), min_size=10, max_size=30))
def test_any_mixture_of_operations(choices):
    def function(*given):
        values = list(given)
        for step, *read in choices:
            values.append(STEPS[step % len(STEPS)](*(values[k % len(values)] for k in read)))
        return values[::3]

    random = np.random.default_rng(0)
    arguments = [random.uniform(-1, 1, shape) for shape in [(2, 8), (), (2, 8), (1, 8)]]
    plain = jax.jit(function)(*arguments)
    for own, expected in zip(tabulated(function, *arguments), plain, strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-6, atol=1e-12, strict=True)


def test_a_repeated_formula_is_compiled_once_and_its_registers_serve_again(tables):
    def logistic(x):
        for _ in range(200):
            x = x * (2.5 - x)
        return x

    np.testing.assert_allclose(tabulated(logistic, np.linspace(0.5, 2, 4))[0], 1.5)
    assert (len(tables[-1].rows), len(tables[-1].branches)) == (200, 1)
    assert set(tables[-1].registers.values()) == {0}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.float64, jnp.float32])
def test_a_noisy_switching_model_and_its_gradient(dtype, tables, monkeypatch):
    model = jaxepi.load("sisv-4.2").model

    def mean(model):
        options = {"key": jax.random.key(0), "paths": 16, "dt": 0.1, "dtype": dtype}
        return jaxepi.simulate(model, [0, 0.5, 1], **options)["I"].mean()

    function = jax.value_and_grad(mean) if dtype == jnp.float64 else mean
    expected, before = jax.jit(function)(model), len(tables)
    monkeypatch.setattr(cpu_kernels, "_TABULATED", 200)
    monkeypatch.setattr(long_programs, "_SHORTEST", 100)
    jax.clear_caches()
    own = jax.jit(function)(model)
    jax.clear_caches()
    assert len(tables) > before
    for pair in zip(*map(jax.tree.leaves, (own, expected)), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e4 * jnp.finfo(dtype).eps)
