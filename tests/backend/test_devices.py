import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow


def launch(*jobs):
    script = Path(__file__).with_name("devices_job.py")
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    processes = [
        subprocess.Popen(
            [sys.executable, script, *map(str, job)], stdout=subprocess.PIPE, text=True, env=direct
        )
        for job in jobs
    ]
    try:
        return [json.loads(p.communicate(timeout=240)[0].splitlines()[-1]) for p in processes]
    finally:
        for process in processes:
            process.kill()
            process.communicate()


@pytest.fixture(scope="module")
def alone():
    return launch([1])[0]


def assert_same(found, expected):
    for name in ("paths", "gradient", "mean", "quantiles", "sweep", "filter"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-11)


@pytest.mark.parametrize("devices", [2, 4])
@pytest.mark.long
def test_a_seed_gives_the_same_results_on_several_devices(alone, devices):
    (found,) = launch([devices])
    assert found["devices"] == devices
    assert_same(found, alone)


@pytest.mark.long
def test_two_processes_share_an_ensemble_over_loopback(alone):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for found in launch([1, 2, 0, port], [1, 2, 1, port]):
        assert found["devices"] == 2
        assert_same(found, alone)
