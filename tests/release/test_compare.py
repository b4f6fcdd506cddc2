"""The comparison with the release fails for each kind of break, and passes what is only added."""

import dataclasses

import pytest

import jaxepi
from tests.release import describe
from tests.release.compare import api_losses, call_losses, flag_losses, losses
from tests.release.describe import HERE, parameters


@pytest.mark.parametrize(
    ("new", "complaint"),
    [
        (lambda a, b=1, *, c=2: 0, ""),
        (lambda a=0, b=1, c=2, d=3, **more: 0, ""),
        (lambda a, b=1, *, d=3, c=2: 0, ""),
        (lambda a, b=1: 0, "c is gone"),
        (lambda x, b=1, *, c=2: 0, "a is gone"),
        (lambda a, d=3, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "is keyword_only"),
        (lambda a, /, b=1, *, c=2: 0, "is positional_only"),
        (lambda a, b=5, *, c=2: 0, "default of b"),
        (lambda a, b=1, *, c: 0, "default of c"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and required"),
    ],
)
def test_signatures(new, complaint):
    text = "\n".join(call_losses(parameters(lambda a, b=1, *, c=2: 0), parameters(new), "f"))
    assert complaint in text
    assert bool(text) == bool(complaint)


def test_a_new_option_may_not_take_a_name_that_was_free():
    old, new = parameters(lambda **values: 0), parameters(lambda check=True, **values: 0)
    assert any(call_losses(old, new, "replace"))


def test_a_changed_package_is_noticed(monkeypatch):
    before = describe.api()
    monkeypatch.setattr(jaxepi, "filtered", lambda model, how: None)
    monkeypatch.setattr(jaxepi, "InputError", type("InputError", (Exception,), {}))
    monkeypatch.delattr(jaxepi.Scenario, "save")
    monkeypatch.delattr("jaxepi.io.cases.SIZE_LIMIT")
    assert set(api_losses(before, describe.api())) >= {
        "jaxepi.filtered: how is new and required",
        "jaxepi.InputError/bases/ValueError is gone",
        "jaxepi.Scenario.save is gone",
        "jaxepi.io.cases.SIZE_LIMIT is gone",
    }


@pytest.mark.parametrize(
    ("change", "breaks"),
    [
        ({"choices": {"held": True, "averaged": True, "other": True}}, False),
        ({"choices": None}, False),
        ({"choices": {"held": True}}, True),
        ({"default": "'averaged'"}, True),
        ({"nargs": "+"}, True),
        ({"required": True}, True),
        ({"type": "int"}, True),
    ],
)
def test_changed_flags(change, breaks):
    name, old = "jaxepi filter --method", describe.flags()
    assert any(flag_losses(old, old | {name: old[name] | change})) == breaks


def test_lost_and_added_flags():
    old = describe.flags()
    needed, optional = old["jaxepi sweep --vary"], old["jaxepi sweep --mean"]
    assert not any(flag_losses(old, old | {"jaxepi run --new": optional, "jaxepi new <1>": needed}))
    assert any(flag_losses(old, old | {"jaxepi run --new": needed}))
    assert any(flag_losses(old, {name: old[name] for name in old if name != "jaxepi run --dt"}))


def test_nested_keys():
    old = describe._keys({"a": {"b": 1}, "rows": [{"c": 2}]})
    assert not any(losses(old, describe._keys({"a": {"b": 3, "d": 4}, "rows": [{"c": 5}]})))
    lost = losses(old, describe._keys({"a": None, "rows": [{"d": 2}]}))
    assert list(lost) == ["a/b is gone", "rows/[]/c is gone"]


def test_a_scenario_that_is_read_differently_is_noticed(monkeypatch):
    path = HERE / "scenarios" / "sir.toml"
    before, loaded = describe.scenario(path), jaxepi.load(path)
    changed = dataclasses.replace(loaded, model=loaded.model.replace(beta=0.300001), run={})
    monkeypatch.setattr(jaxepi, "load", lambda _: changed)
    lost = {line.split()[0] for line in losses(before, describe.scenario(path))}
    assert lost == {"parameters", "run/until", "run/paths"}


@pytest.mark.parametrize(
    "damage",
    [
        lambda saved: saved.drop_vars("regime"),
        lambda saved: saved.isel(time=slice(2)),
        lambda saved: saved.assign(I=saved["I"].roll(path=1)),
        lambda saved: saved.assign_attrs(seed="6"),
    ],
)
def test_a_result_that_is_read_in_part_is_noticed(monkeypatch, damage):
    path = HERE / "results" / "run.csv"
    before, saved = describe.result(path), jaxepi.read_result(path)
    monkeypatch.setattr(jaxepi, "read_result", lambda _: damage(saved))
    assert any(losses(before, describe.result(path)))
