"""The programs that a GPU gets, run on the CPU. They must give the CPU's own numbers for a key."""

import contextlib

import jax
import numpy as np
import pytest

import jaxepi
from jaxepi.analysis import summary
from jaxepi.numerics.streaming_statistics import Moments

KEY = jax.random.key(3)
pytestmark = pytest.mark.slow


@contextlib.contextmanager
def as_on_a_gpu():
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        yield patch
    jax.clear_caches()


def sis(**tables):
    flows = {"S -> I": "beta * S * I / 100", "I -> S": "I"}
    tables = {"initial": {"S": 90, "I": 10}, "parameters": {"beta": 2.0}} | tables
    return jaxepi.Model(flows=flows, infected=["I"], **tables)


SWITCHING = {"switching": {"rates": [[0, 1], [2, 0]]}, "parameters": {"beta": [1.0, 3.0]}}


@pytest.mark.long
def test_paths_are_the_same():
    pulses = [{"at": 0.33, "every": 0.4, "move": {"I -> S": "0.5 * I"}}]
    cases = [
        (sis(noise={"I": 0.3}, events=pulses, **SWITCHING), {"dt": 0.02}),
        (sis(counts="binomial", groups={"age": ["a", "b"]}), {"dt": 0.1}),
        (sis(counts="exact"), {}),
        (sis(), {"tolerance": 1e-6}),
        (sis(noise={"I": 0.3}, space={"size": [1], "cells": [4], "diffusion": 0.1}), {"dt": 0.2}),
    ]

    def paths():
        return [jaxepi.simulate(m, [0, 0.5, 1.4], key=KEY, paths=5, **own)["I"] for m, own in cases]

    expected = paths()
    with as_on_a_gpu():
        for own, usual in zip(paths(), expected, strict=True):
            np.testing.assert_allclose(own, usual, rtol=1e-11)


@pytest.mark.long
def test_derivatives_through_many_chunks_are_the_same():
    def mean(beta):
        model = sis(noise={"I": 0.3}, **SWITCHING).replace(beta=beta)
        return jaxepi.simulate(model, [0, 3], key=KEY, paths=4, dt=0.005)["I"][:, -1].mean()

    beta = np.array([1.0, 3.0])
    expected = jax.jacfwd(mean)(beta)
    with as_on_a_gpu():
        np.testing.assert_allclose(jax.grad(mean)(beta), expected, rtol=1e-9)
        np.testing.assert_allclose(jax.jacfwd(mean)(beta), expected, rtol=1e-9)


@pytest.mark.parametrize("room", [2**25, 2**16])
@pytest.mark.long
def test_a_summary_is_the_same_and_its_paths_stay_on_the_device(room, monkeypatch):
    monkeypatch.setattr(summary, "_BATCH_BYTES", room)

    def numbers():
        model = sis(counts="binomial", initial={"S": 98, "I": 2})
        own = jaxepi.summarize(model, [0, 1, 2], key=KEY, paths=3000, dt=0.25)
        return own.mean, own.stderr, own.quantiles, own.extinct, own.extinction_time

    expected, kinds, add = numbers(), [], Moments.add
    with as_on_a_gpu() as patch:
        patch.setattr(Moments, "add", lambda *a, **k: kinds.append(type(a[1])) or add(*a, **k))
        jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, 1e-9), numbers(), expected)
    assert kinds
    assert np.ndarray not in kinds
