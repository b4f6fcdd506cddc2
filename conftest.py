"""What the tests and the examples in docstrings share: float64, seeds and compiled programs."""

import gc
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import settings

import jaxepi
from jaxepi.cli.common import xla_flags

os.environ["XLA_FLAGS"] = xla_flags()
gc.set_threshold(100_000)
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config: pytest.Config) -> None:
    # Workers and later runs share compiled programs; the user's own cache is left alone.
    jax.config.update("jax_compilation_cache_dir", str(config.rootpath / ".jax_cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A worker may read an entry that another is still writing, and then compiles for itself.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    for item in items:
        if isinstance(item, pytest.DoctestItem) or item.get_closest_marker("long"):
            item.add_marker(pytest.mark.slow)


def pytest_runtest_teardown() -> None:
    # Each compiled program maps memory, and a process that passes Linux's 65,530 maps crashes.
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _example_surroundings(request: pytest.FixtureRequest) -> None:
    """An example runs in a scratch folder, with the usual imports made."""
    if isinstance(request.node, pytest.DoctestItem):
        names = request.getfixturevalue("doctest_namespace")
        names.update(jax=jax, jnp=jnp, np=np, jaxepi=jaxepi)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
