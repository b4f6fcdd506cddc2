"""A caller's own choice of devices is followed, and changes no number."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def placed():
    job = [sys.executable, Path(__file__).with_name("placement_job.py")]
    return json.loads(subprocess.run(job, stdout=subprocess.PIPE, check=True, timeout=400).stdout)


@pytest.mark.parametrize("way", ["model moved", "key moved", "default device"])
@pytest.mark.long
def test_work_stays_on_the_device_that_the_caller_chose(placed, way):
    assert placed[way]["devices"] == [1]
    np.testing.assert_allclose(placed[way]["value"], placed["plain"]["value"][1], rtol=1e-12)


@pytest.mark.parametrize(
    "way", ["vmap", "vmap in jit", "vmap of many", "result sharded", "shard_map"]
)
@pytest.mark.long
def test_keys_that_the_caller_shards_give_their_own_paths(placed, way):
    np.testing.assert_allclose(placed[way]["value"], placed["plain"]["value"], rtol=1e-12)


@pytest.mark.parametrize("analysis", ["likelihood", "sweep"])
@pytest.mark.long
def test_an_analysis_takes_a_model_on_one_device(placed, analysis):
    moved = placed[f"{analysis}, model moved"]["value"]
    np.testing.assert_allclose(moved, placed[analysis]["value"], rtol=1e-11)


@pytest.mark.long
def test_gradients_count_every_device_once(placed):
    # I(1) is exp(birth) times a factor without it, so it is its own slope, up to the step's error.
    paths = np.array(placed["plain"]["value"])
    one, both = placed["slope, model moved"]["value"], placed["slope, shard_map"]["value"]
    assert one == pytest.approx(paths[1].sum(), rel=0.02)
    assert both == pytest.approx(one * paths.sum() / paths[1].sum(), rel=1e-10)
