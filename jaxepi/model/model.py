"""`Model`: a declaration together with the values of its parameters."""

import copy
import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi import export
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import DType, Namespace, Numeric
from jaxepi.errors import InputError, suggest
from jaxepi.expr.graph import ZERO, Expr
from jaxepi.expr.parser import normalise
from jaxepi.model import printing
from jaxepi.model.declaration import Declaration
from jaxepi.model.flow import Flow, names_flow
from jaxepi.model.parts.calendar import Calendar
from jaxepi.model.parts.priors import in_force
from jaxepi.model.read_entry import Quantity, as_entry, as_expression, located
from jaxepi.model.reading.group_checks import check_groups
from jaxepi.model.reading.hidden_checks import check_replaced
from jaxepi.model.reading.noise_checks import check_noise
from jaxepi.model.reading.read_model import read
from jaxepi.model.reading.read_networks import read_network
from jaxepi.model.reading.read_values import read_table_values, read_value
from jaxepi.model.reading.reciprocity import warn_of_transposed_contacts
from jaxepi.model.reading.time_checks import check_timeline
from jaxepi.model.reading.validation import check_diagonal, check_values
from jaxepi.model.scope import Scope
from jaxepi.numerics.markov_limit import closed_classes, limit_matrix

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model(eqx.Module):
    """Compartments, the flows between them, their noise, and the regimes that switch.

    The arguments are the tables of a scenario file. Wherever an expression is accepted, so is a
    Python function whose arguments are named after compartments, parameters or `t`. The leaves of
    the module are the arrays of its parameters and nothing else.

    Args:
        initial: The initial value of each compartment, in order.
        flows: People per unit of time, keyed "S -> I", "-> S" (births) or "I ->" (deaths).
        parameters: A number, a list with one for each regime, or a formula. Or an Equinox module,
            which formulas call with its arguments as one vector, and which gives one number.
        infected: The compartments that carry infection forward.
        noise: By compartment, σ in dX = ... + σ X dW (Itô), or `sigma` and a `source` that several
            follow. By parameter, the level of `white` or `gamma` noise, or a `walk` and `pull`.
        switching: `rates`, from row to column, and optionally the regime to `start` in.
        hidden: The `signal` through which the regime is observed.
        space: The grid, diffusion and noise modes of a spatial model.
        model: A name from the catalogue, which supplies `flows` and `infected`.
        incidence: The incidence of that model: a name from the catalogue, or an expression.
        calendar: The date at t = 0 as `start`, and the `unit` of time. A date may then stand for
            any time.
        tables: Names that vary with time, each from `times` and `values`, or from a `file`.
        interventions: Parameters that are `set` or `scale`d, in a window `from` one time `to`
            another, or from `start_when` until `stop_when` a condition holds.
        events: People who `move` in an instant, or factors that `scale` compartments, `at`
            given times or at a `rate`.
        outputs: What a run reports besides its compartments: a series, or an `incidence`, `total`,
            `peak`, `peak_time` or `final` value.
        alternatives: Other versions of the model for `compare`, `without` an intervention or with
            parameters `set` otherwise.
        groups: By axis, the labels of its groups. The model then holds for each, and a parameter
            may be `{"by": "age", "values": [...]}`, or a matrix `by` one axis twice.
        moves: By axis, the `rates` at which people change their group, from row to column.
        counts: Whole people who move by chance. Its `method` is "binomial" or "exact".
        priors: By parameter, what `fit` assumes before the data, such as "lognormal(0, 1)".

    Example:
        >>> sir = jaxepi.Model(
        ...     initial={"S": 990, "I": 10, "R": 0},
        ...     flows={"S -> I": "beta * S * I / 1000", "I -> R": "gamma * I"},
        ...     parameters={"beta": 0.3, "gamma": 0.1},
        ...     infected=["I"],
        ... )
        >>> print(sir)
        dS = (-(beta * S * I / 1000)) dt
        dI = (beta * S * I / 1000 - gamma * I) dt
        dR = (gamma * I) dt
        infected: I
        initial: S = 990, I = 10, R = 0
        parameters: beta = 0.3, gamma = 0.1
    """

    declaration: Declaration = eqx.field(static=True)
    # The parameters that are numbers, the rows of each table, and each array of each network.
    arrays: dict[str, Array]

    def __init__(
        self,
        *,
        initial: Mapping[str, Quantity],
        flows: Mapping[str, Quantity] | None = None,
        parameters: Mapping[str, Quantity] | None = None,
        infected: str | Sequence[str] | None = None,
        noise: Mapping[str, Quantity | Mapping[str, Quantity]] | None = None,
        switching: Mapping[str, Quantity] | None = None,
        hidden: Mapping[str, Quantity] | None = None,
        space: Mapping[str, Quantity | Mapping[str, Quantity]] | None = None,
        model: str | None = None,
        incidence: str | None = None,
        calendar: Mapping[str, object] | None = None,
        tables: Mapping[str, Mapping[str, object]] | None = None,
        interventions: Mapping[str, Mapping[str, object]] | None = None,
        events: Sequence[Mapping[str, object]] | None = None,
        outputs: Mapping[str, Quantity | Mapping[str, Quantity]] | None = None,
        alternatives: Mapping[str, Mapping[str, object]] | None = None,
        groups: Mapping[str, object] | None = None,
        moves: Mapping[str, object] | None = None,
        counts: Mapping[str, str] | str | None = None,
        priors: Mapping[str, str] | None = None,
    ) -> None:
        self.declaration, self.arrays, diagonal = read(
            {
                "initial": initial,
                "flows": flows,
                "parameters": parameters,
                "infected": infected,
                "noise": noise,
                "switching": switching,
                "hidden": hidden,
                "space": space,
                "model": model,
                "incidence": incidence,
                "calendar": calendar,
                "tables": tables,
                "interventions": interventions,
                "events": events,
                "outputs": outputs,
                "alternatives": alternatives,
                "groups": groups,
                "moves": moves,
                "counts": counts,
                "priors": priors,
            }
        )
        check_timeline(self.declaration, self.arrays)
        self.declaration.check(self.arrays)
        check_groups(self.declaration, self.arrays)
        check_noise(self.declaration, self.arrays)
        if is_concrete(self.arrays):
            check_values(self.declaration, self.arrays)
            check_diagonal(self.declaration, self.arrays, diagonal)
            warn_of_transposed_contacts(self.declaration, self.arrays, self.arrays)

    @property
    def parameters(self) -> dict[str, Array]:
        """By name, each parameter that is not a formula. A network is its Equinox module."""
        return self.declaration.with_modules(self.arrays)

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.declaration.compartments

    @property
    def infected(self) -> tuple[str, ...]:
        return self.declaration.infected

    @property
    def flows(self) -> tuple[Flow, ...]:
        """The flows, in terms of compartments, `t` and numeric parameters."""
        return self.declaration.expanded.flows

    @property
    def regimes(self) -> int:
        """The number of regimes; 1 without switching."""
        return self.declaration.regimes

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of cells along each axis; () without space."""
        return self.declaration.space.cells if self.declaration.space else ()

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """By axis, the labels of its groups; empty without `[groups]`."""
        return {axis.name: axis.labels for axis in self.declaration.axes if axis.labels}

    @property
    def dtype(self) -> np.dtype:
        """The precision that the model is computed in: that of its parameters."""
        return jnp.result_type(float, *self.arrays.values())

    @property
    def calendar(self) -> Calendar | None:
        """What turns dates into the model's times and back; None without `[calendar]`."""
        return self.declaration.timeline.calendar

    def replace(self, /, **values: Quantity) -> "Model":
        """The same model with other parameter values, which may be traced.

        Args:
            **values: By name, what `parameters` accepts. A single number holds in every regime.
                A parameter that is by group stays so: give a list, an array or a table by label.
                Write `lambda_` for a parameter called `lambda`.

        Returns:
            A new model. It shares this one's compiled code while formulas and shapes are the same.

        Example:
            >>> model = jaxepi.Model(initial={"I": 1}, flows={"I ->": "g * I"}, parameters={"g": 1})
            >>> float(model.replace(g=0.5).parameters["g"])
            0.5
        """
        known = [*self.parameters, *dict(self.declaration.definitions)]
        networks = {network.name: network for network in self.declaration.networks}
        parameters, formulas, timeline = dict(self.arrays), {}, self.declaration.timeline
        groups, by = self.declaration.groups, {}
        for key, value in values.items():
            name = normalise(key)
            name = name if name in known else name.removesuffix("_")
            if name in self.compartments:
                raise InputError(
                    f"'{name}' is a compartment, and only parameters can be replaced. To vary its "
                    f'initial value, declare {name} = "{name}0" with a parameter {name}0.'
                )
            if name not in known:
                raise InputError(f"there is no parameter '{key}'. {suggest(name, known)}")
            with located(f"parameter {name}"):
                if name in networks:
                    for old in networks[name].shapes:
                        del parameters[old]
                    networks[name], weights = read_network(name, value)
                    parameters |= {n: own.astype(self.dtype) for n, own in weights.items()}
                    continue
                if table := timeline.table(name):
                    entry = read_table_values(value, table, groups)
                else:
                    value, own = self.declaration.plain(value), groups and groups.by_name.get(name)
                    entry, by[name] = read_value(value, self.regimes, self.grid, groups, own)
            if isinstance(entry, Expr):
                formulas[name] = entry
                parameters.pop(name, None)
            else:
                formulas[name] = None
                parameters[name] = entry.astype(self.dtype) if entry.dtype != self.dtype else entry
        declaration = self.declaration.with_definitions(formulas)
        if tuple(networks.values()) != declaration.networks:
            declaration = dataclasses.replace(declaration, networks=tuple(networks.values()))
        if groups and groups.with_by(by) != groups:
            declaration = dataclasses.replace(declaration, groups=groups.with_by(by))
        if declaration is not self.declaration:
            declaration.check(parameters)
            check_timeline(declaration, parameters)
            check_groups(declaration, parameters)
            check_noise(declaration, parameters)
        model = self.rebuilt(declaration, parameters)
        if declaration.hidden:
            check_replaced(declaration.hidden, list(formulas), model.scope())
        if is_concrete(parameters):
            check_values(declaration, parameters)
            if matrices := [name for name, own in by.items() if own and len(own) > len({*own})]:
                warn_of_transposed_contacts(declaration, parameters, matrices)
        return model

    def rebuilt(self, declaration: Declaration, parameters: Mapping[str, Array]) -> "Model":
        """A model from parts that an algorithm derived, without any checks."""
        model = copy.copy(self)
        object.__setattr__(model, "declaration", declaration)
        object.__setattr__(model, "arrays", dict(parameters))
        return model

    def astype(self, dtype: DType) -> "Model":
        """The same model in another precision."""
        return jax.tree.map(lambda value: value.astype(dtype), self)

    def expression(self, value: object) -> Expr:
        """Read and check an expression of this model, or the name of one of its flows."""
        if names_flow(value):
            return self.flows[self.declaration.flow_index(value)].rate
        expr = as_expression(self.declaration.plain(value), self.regimes)
        self.declaration.check_names(expr, self.arrays)
        return self.declaration.expand(expr)

    def scope(self, regime: Numeric | None = None, xp: Namespace = jnp) -> Scope:
        """Evaluates expressions in `regime`; by default in all of them, along the last axis."""
        regime = np.arange(self.regimes) if regime is None else regime
        return Scope(self.declaration, self.arrays, regime, self.dtype, xp)

    def initial_state(self, regime: int = 0) -> Float[Array, "compartments *axes"]:
        """The value of each compartment at the first time, if the chain starts in `regime`.

        One that lacks an axis of the groups is repeated along it.
        """
        values, one_path = (
            map(self.scope(regime), self.declaration.initial),
            (*self.declaration.shape, 1),
        )
        return jnp.stack([jnp.broadcast_to(value, one_path) for value in values])[..., 0]

    def generator(self, xp: Namespace = jnp) -> Float[Array, "regimes regimes"]:
        """The generator Q of the regimes. A rate is evaluated in the regime that it leaves.

        Args:
            xp: `jax.numpy`, or `numpy` to compile nothing.

        Returns:
            The rates from row to column, of shape (regimes, regimes). Each row sums to 0.

        Example:
            >>> rates = [[0, 1], [3, 0]]
            >>> model = jaxepi.Model(initial={"I": 1}, flows={}, switching={"rates": rates})
            >>> model.generator().tolist()
            [[-1.0, 1.0], [3.0, -3.0]]
        """
        numbers = np.zeros((self.regimes, self.regimes), self.dtype)
        places: dict[Expr, np.ndarray] = {}
        for regime, row in enumerate(self.declaration.rates):
            for column, rate in enumerate(row):
                if rate.op == "constant":
                    numbers[regime, column] = rate.number
                else:
                    places.setdefault(rate, np.zeros(numbers.shape, bool))[regime, column] = True
        full, scope = xp.asarray(numbers), self.scope(xp=xp)
        for rate, mask in places.items():
            full = xp.where(mask, scope(rate).reshape(-1, 1), full)
        return full - xp.diag(full.sum(axis=1))

    def stationary(self) -> Float[Array, " regimes"]:
        """The long-run probability of each regime, from `start` if one is declared.

        Returns:
            Probabilities of shape (regimes,).

        Example:
            >>> rates = [[0, 1], [3, 0]]
            >>> model = jaxepi.Model(initial={"I": 1}, flows={}, switching={"rates": rates})
            >>> model.stationary().round(6).tolist()
            [0.75, 0.25]
        """
        start = self.declaration.start
        if self.regimes == 1:
            return jnp.ones(1, self.dtype)
        self.check_start()
        limit = limit_matrix(self.generator())
        return limit.mean(axis=0) if start is None else limit[start]

    def check_start(self) -> None:
        """Refuse a chain with no `start` and no single stationary law to draw one from."""
        if self.regimes > 1 and self.declaration.start is None and is_concrete(self):
            classes = closed_classes(np.asarray(self.generator(np)))
            if len(classes) > 1:
                raise InputError(
                    f"[switching]: the chain never passes between regimes {classes[0]} and "
                    f"{classes[1]}, so it has no single stationary law. Give `start`."
                )

    def to_tables(self) -> dict[str, object]:
        """The arguments that declare this model again: `Model(**model.to_tables())`.

        Returns:
            The tables by name, in plain numbers, text and lists wherever that is possible.

        Example:
            >>> jaxepi.Model(initial={"I": 1}, flows={"I ->": "2 * I"}).to_tables()["flows"]
            {'I ->': '2 * I'}
        """
        declared, names = self.declaration, self.compartments
        numbers = {
            name: np.asarray(value).tolist() if is_concrete(value) else value
            for name, value in self.arrays.items()
        }
        timed = declared.timeline.to_tables(numbers)
        numbers = {name: value for name, value in numbers.items() if not declared.is_whole(name)}
        modules = {network.name: network.module(self.arrays) for network in declared.networks}
        if calendar := self.calendar:
            dated = (name for name in calendar.dated if isinstance(numbers.get(name), float))
            numbers |= {name: calendar.as_entry(cast(float, numbers[name])) for name in dated}
        moved = {move.name for event in declared.timeline.events for move in event.moves}
        flows = (flow for flow in declared.flows if flow.rate is not ZERO or flow.name not in moved)
        noisy = zip(names, declared.noise, strict=True)
        initial = dict(zip(names, map(as_entry, declared.initial), strict=True))
        levels: dict[str, object] = {
            name: as_entry(level) for name, level in noisy if level is not ZERO
        }
        if groups := declared.groups:
            for name, by in groups.by:
                if name in numbers:
                    numbers[name] = {"by": list(by), "values": numbers[name]}
                elif name in initial and by != groups.names:
                    initial[name] = {"by": list(by), "value": initial[name]}
            for name, by in groups.noise_by:
                levels[name] = {"sigma": levels.get(name, 0.0), "by": list(by)}
        for name, source in declared.sources:
            own = levels.get(name, 0.0)
            levels[name] = (own if isinstance(own, dict) else {"sigma": own}) | {"source": source}
        for noise in declared.parameter_noise:
            by = groups and groups.by_name.get(noise.symbol)
            levels[noise.name] = noise.to_entry() | ({"by": list(by)} if by else {})
        tables: dict[str, object] = {
            "infected": list(self.infected),
            **(groups.to_tables() if groups else {}),
            "initial": initial,
            "parameters": numbers | {n: as_entry(e) for n, e in declared.definitions} | modules,
            "flows": {flow.name: as_entry(flow.rate) for flow in flows},
            "noise": levels,
        }
        if self.regimes > 1:
            start = {} if declared.start is None else {"start": declared.start}
            rates = [list(map(as_entry, row)) for row in declared.rates]
            tables["switching"] = {"rates": rates, **start}
        if declared.counts:
            tables["counts"] = {"method": declared.counts}
        if priors := in_force(declared.priors, self.arrays):
            tables["priors"] = {key: prior.text for key, prior in priors.items()}
        if declared.hidden:
            tables["hidden"] = declared.hidden.to_table()
        if declared.space:
            tables["space"] = declared.space.to_table(names)
        return tables | timed

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a scenario file, which `jaxepi.load` and every command read.

        Example:
            >>> jaxepi.Model(initial={"I": 1}, flows={"I ->": "2 * I"}).save("decay.toml")
            >>> jaxepi.load("decay.toml").model.compartments
            ('I',)
        """
        export.save_model(self, path)

    def diagram(self) -> "Figure":
        """The compartments as boxes, and the flows as arrows with their formulas."""
        return export.plot_diagram(self)

    def _repr_html_(self) -> str | None:
        return export.model_html(self)

    def __repr__(self) -> str:
        return printing.equations(self.declaration, self.arrays)


def check_is_model(model: object) -> None:
    if not isinstance(model, Model):
        hint = " Pass its .model." if hasattr(model, "model") else ""
        raise InputError(f"expected a jaxepi.Model, not a {type(model).__name__}.{hint}")
