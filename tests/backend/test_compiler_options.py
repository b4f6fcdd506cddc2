"""XLA's undocumented options and hints may go with any release. Nothing may need them."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi
from jaxepi.backend import quick_compile
from jaxepi.cli.common import xla_flags


@pytest.mark.parametrize(("jit", "options"), [("quick_jit", "_QUICK"), ("tuned_jit", "_TUNED")])
def test_only_the_options_that_the_compiler_knows_are_passed(monkeypatch, jit, options):
    known = {"xla_backend_optimization_level": 1}
    monkeypatch.setattr(quick_compile, options, known | {"xla_cpu_long_gone": True})
    assert getattr(quick_compile, jit)(lambda x: 2 * x)(jnp.array(1.5)) == 3
    assert quick_compile._is_known("xla_backend_optimization_level", 1)
    assert not quick_compile._is_known("xla_cpu_long_gone", True)


@pytest.mark.slow
def test_paths_and_gradients_need_no_hints(monkeypatch):
    model = jaxepi.Model(
        initial={"I": 1}, flows={"-> I": "r * I"}, parameters={"r": 0.3}, noise={"I": 0.5}
    )

    def outcome():
        def mean(model):
            return jaxepi.simulate(model, [0, 1], key=jax.random.key(0), paths=4).mean("I")[-1]

        lowered = jax.jit(jax.value_and_grad(mean)).lower(model)
        return "inlineable" in lowered.as_text(), jax.tree.leaves(lowered.compile()(model))

    hinted, expected = outcome()
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)  # Its import fails.
    jax.clear_caches()
    try:
        still_hinted, plain = outcome()
    finally:
        jax.clear_caches()
    assert hinted and not still_hinted
    # The draws are made in float32, whose rounding depends on how the operations are fused.
    np.testing.assert_allclose(plain, expected, rtol=1e-6)


@pytest.mark.slow
def test_this_jax_starts_with_the_flags_of_the_command_line():
    start = [sys.executable, "-c", "import jax; jax.devices()"]
    subprocess.run(start, env=os.environ | {"XLA_FLAGS": xla_flags()}, check=True)


def test_a_jax_that_was_never_tried_gets_only_the_users_flags(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--own")
    monkeypatch.setattr(jax, "__version_info__", (0, 10, 2))
    assert "xla_cpu" in xla_flags()
    monkeypatch.setattr(jax, "__version_info__", (99, 0, 0))
    assert xla_flags() == "--own"
