"""A feedback rule: what it reads, and the small network that turns that into each control."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import logit

from jaxepi.backend.types import AnyArray
from jaxepi.errors import InputError
from jaxepi.expr.algebra import is_nonnegative
from jaxepi.expr.graph import Expr, apply, symbol
from jaxepi.expr.parser import normalise
from jaxepi.expr.symbols import TIME, Kind
from jaxepi.model.model import Model
from jaxepi.model.parts.hidden import belief_name
from jaxepi.model.read_entry import as_list, located
from jaxepi.model.reading.read_networks import read_network
from jaxepi.model.regime_views import signal_of, unused_name
from jaxepi.policy.controls import Controls

MAX_FEATURES, REGIME = 32, "regime"
# People are read on a scale that is logarithmic above this share of their usual number.
_KNEE = 0.2
# A control starts no nearer to a bound than this share of its range, so that it can leave it.
_MARGIN = 0.03

# By name, arrays that replace those of a model.
Arrays = dict[str, AnyArray]
# What each input was, at some times of some paths.
Readings = Float[np.ndarray, "points inputs"]


class Input(NamedTuple):
    name: str
    value: Expr
    # The parameter that it is measured in, if it is people.
    unit: str | None = None
    regimes: int = 0

    def features(self, value: Expr) -> list[Expr]:
        if self.regimes:
            return [apply("eq", value, regime) for regime in range(1, self.regimes)]
        return [apply("log1p", value / symbol(self.unit)) if self.unit else value]


def _inputs(model: Model, given: object, controls: Controls, place: int) -> list[Input]:
    name, declaration = normalise(str(given)), model.declaration
    is_own = name in (*model.compartments, *model.parameters, *dict(declaration.definitions))
    if name == REGIME and not is_own:
        if model.regimes == 1:
            raise InputError("the model has one regime. Add [switching], or drop this.")
        return [Input(name, apply("regime", *range(model.regimes)), regimes=model.regimes)]
    if name == "belief" and not is_own:
        signal_of(model)
        return [Input(own, symbol(own)) for own in map(belief_name, range(1, model.regimes))]
    value = model.expression(given)
    if used := value.names.intersection(controls.names):
        raise InputError(f"it uses the control '{min(used)}', which cannot respond to itself.")
    if not (declaration.varies_with(Kind.CHANGING, value) or model.scope().varies_by_regime(value)):
        raise InputError('it never changes. List compartments, "t", "regime" or "belief".')
    written = symbol(name) if is_own else value
    written = model.declaration.summed(written, declaration.axes_of(value))
    is_people = declaration.varies_with(Kind.COMPARTMENT, value) and is_nonnegative(value)
    return [Input(name, written, unused_name(f"unit_{place}", model) if is_people else None)]


def read_inputs(model: Model, feedback: object, controls: Controls) -> tuple[Input, ...]:
    listed = [feedback] if isinstance(feedback, str) else as_list(feedback)
    if not listed or not all(isinstance(own, str) for own in listed):
        raise InputError(
            f'feedback lists what is watched, such as ["I", "t"], not {feedback!r:.60}.'
        )
    inputs: list[Input] = []
    for place, given in enumerate(dict.fromkeys(listed), 1):
        with located(f'feedback, "{given}"'):
            inputs += _inputs(model, given, controls, place)
    if (count := sum(len(own.features(own.value)) for own in inputs)) > MAX_FEATURES:
        raise InputError(
            f"feedback: that is {count} numbers to watch; the limit is {MAX_FEATURES}."
        )
    return tuple(inputs)


class Scales(NamedTuple):
    """The mean and the spread of each feature, in which the weights are of order one."""

    mean: Float[AnyArray, " features"]
    spread: Float[AnyArray, " features"]


@dataclasses.dataclass(frozen=True)
class Rule:
    """Its `weights` have the shape (controls, features + 2, width + 1).

    The rows are those of the features, of the hidden biases, and of the output, whose bias is last.
    """

    inputs: tuple[Input, ...]
    # Each with the name of its network, and its bounds.
    controls: tuple[tuple[str, str, float, float], ...]
    width: int

    @staticmethod
    def of(model: Model, inputs: tuple[Input, ...], controls: Controls, width: int) -> "Rule":
        networks = (unused_name(f"{name}_rule", model) for name in controls.names)
        ends = controls.lower.tolist(), controls.upper.tolist()
        return Rule(inputs, tuple(zip(controls.names, networks, *ends, strict=True)), width)

    @property
    def uses_time(self) -> bool:
        return any(TIME in own.value.names for own in self.inputs)

    def _features(self, values: Sequence[Expr]) -> list[Expr]:
        pairs = zip(self.inputs, values, strict=True)
        return [feature for own, value in pairs for feature in own.features(value)]

    def formulas(self, values: Sequence[Expr] | None = None) -> dict[str, Expr]:
        features = self._features(values or [own.value for own in self.inputs])
        return {
            name: lower + (upper - lower) * apply("read", *features, value=network)
            for name, network, lower, upper in self.controls
        }

    def attached(self, model: Model) -> Model:
        """The model whose controls follow the rule, which has yet to get its weights."""
        size = len(self._features([own.value for own in self.inputs]))
        form = {"network": "mlp", "inputs": size, "width": self.width}
        form |= {"activation": "soft_sign", "final_activation": "sigmoid"}
        networks, arrays = list(model.declaration.networks), dict(model.arrays)
        for _, name, *_ in self.controls:
            network, weights = read_network(name, form)
            networks.append(network)
            arrays |= weights
        arrays |= {own.unit: jnp.asarray(1.0) for own in self.inputs if own.unit}
        declaration = dataclasses.replace(model.declaration, networks=tuple(networks))
        with located("feedback: a control that responds can stand only in flows and costs"):
            return model.rebuilt(declaration, arrays).astype(model.dtype).replace(**self.formulas())

    def arrays(self, weights: AnyArray, scales: Scales) -> Arrays:
        """Those of the networks, whose first layers take over the scaling."""
        arrays = {}
        for (_, network, *_), own in zip(self.controls, weights, strict=True):
            first = own[:-2, :-1].T / scales.spread
            layers = (first, own[-2, :-1] - first @ scales.mean), (own[-1:, :-1], own[-1, -1:])
            for k, (weight, bias) in enumerate(layers):
                arrays |= {
                    f"{network}.layers.{k}.weight": weight,
                    f"{network}.layers.{k}.bias": bias,
                }
        return arrays

    def constant(self, shares: Float[np.ndarray, " controls"]) -> Arrays:
        """The arrays with which each control stays at this share of its range."""
        size = len(self._features([own.value for own in self.inputs]))
        weights = np.zeros((len(self.controls), size + 2, self.width + 1))
        weights[:, -1, -1] = logit(np.clip(shares, 1e-12, 1 - 1e-12))
        return self.arrays(weights, Scales(np.zeros(size), np.ones(size)))

    def units(self, readings: Readings) -> Arrays:
        usual = zip(self.inputs, readings.mean(axis=0), strict=True)
        return {own.unit: np.asarray(_KNEE * mean or 1.0) for own, mean in usual if own.unit}

    def _evaluated(self, model: Model, exprs: Sequence[Expr], readings: Readings) -> np.ndarray:
        given = {own.name: column for own, column in zip(self._places, readings.T, strict=True)}
        scope = model.scope(0, np).at(given)
        return np.stack([np.broadcast_to(scope(expr), len(readings)) for expr in exprs], axis=1)

    @property
    def _places(self) -> list[Expr]:
        return [symbol(f"#input{k}") for k in range(len(self.inputs))]

    def values(self, model: Model, readings: Readings) -> Float[np.ndarray, "points controls"]:
        return self._evaluated(model, list(self.formulas(self._places).values()), readings)

    def imitating(
        self, model: Model, readings: Readings, shares: Float[np.ndarray, "points controls"]
    ) -> tuple[np.ndarray, Scales]:
        """First weights: hidden units that turn where the readings are, and least squares."""
        features = self._evaluated(model, self._features(self._places), readings)
        mean, spread = features.mean(axis=0), features.std(axis=0)
        scales = Scales(mean, np.maximum(spread, 0.05 * np.abs(mean)) + (spread + abs(mean) == 0))
        features, random = (features - mean) / scales.spread, np.random.default_rng(0)
        weights = np.zeros((len(self.controls), len(mean) + 2, self.width + 1))
        slopes = random.normal(size=(len(mean), self.width)) / len(mean) ** 0.5
        biases = -np.sum(features[random.integers(len(features), size=self.width)].T * slopes, 0)
        hidden = features @ slopes + biases
        hidden, wanted = hidden / (1 + abs(hidden)), logit(np.clip(shares, _MARGIN, 1 - _MARGIN))
        centred = hidden - hidden.mean(axis=0)
        ridge = centred.T @ centred + 0.01 * len(hidden) * np.eye(self.width)
        output = np.linalg.solve(ridge, centred.T @ wanted)
        weights[:, :-2, :-1], weights[:, -2, :-1], weights[:, -1, :-1] = slopes, biases, output.T
        weights[:, -1, -1] = (wanted - hidden @ output).mean(axis=0)
        return weights, scales


def with_arrays(model: Model, arrays: Mapping[str, AnyArray]) -> Model:
    def placed(array: AnyArray) -> Array:
        is_known = isinstance(array, np.ndarray | np.generic)
        return jax.device_put(array.astype(model.dtype)) if is_known else array

    return model.rebuilt(model.declaration, model.arrays | jax.tree.map(placed, dict(arrays)))
