from pathlib import Path

import pytest
from PIL import Image

import jaxepi
from tests.spatial_models import sis


def test_threshold_shows_the_bound_and_where_an_outbreak_takes_hold(command):
    result = command("threshold", "spatial-hotspot", "--json")
    assert result["verdict"] == "dies out"
    assert result["bound"] == pytest.approx(0.8, abs=1e-3)
    assert result["eigenfunction"]["I"][0] == 1
    text = command("threshold", "spatial-hotspot")
    assert "says nothing" in text
    assert "share infected falls" in text


@pytest.mark.parametrize("cells", [(8,), pytest.param((4, 3), marks=pytest.mark.slow)])
@pytest.mark.long
@pytest.mark.slow
def test_run_draws_the_maps(command, cells):
    jaxepi.Scenario(sis(cells), run={"until": 1, "dt": 0.1, "points": 4, "paths": 1}).save("m.toml")
    files = command("run", "m.toml", "--out", "maps", "--json")["files"]
    assert {"space.png", "eigenfunction.png"} <= {Path(file).name for file in files}
    assert all(Path(file).stat().st_size for file in files)
    if len(cells) == 2:
        with Image.open("maps/space.gif") as animation:
            assert animation.n_frames == 4
