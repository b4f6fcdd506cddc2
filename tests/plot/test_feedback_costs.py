from types import SimpleNamespace

from matplotlib.figure import Figure

from jaxepi.plot.feedback import _costs


def test_the_panel_has_one_row_for_each_rival():
    rival = SimpleNamespace(loss=10.0, loss_stderr=1.0)
    axes = Figure().add_subplot()
    _costs(axes, SimpleNamespace(cost=73_430.0, simple=rival, schedule=None, constant=rival))
    assert axes.get_ylim() == (1.5, -0.5)
    assert "73,400" in axes.get_xlabel()
