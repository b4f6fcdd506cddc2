"""From the tables that a user writes to a declaration and its parameter arrays."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import jax
import numpy as np
from jaxtyping import Array

from jaxepi.errors import InputError, suggest
from jaxepi.expr.graph import ZERO, Expr, symbol, unchanged
from jaxepi.expr.parser import normalise
from jaxepi.expr.symbols import TIME
from jaxepi.model.declaration import Declaration
from jaxepi.model.flow import read_flows
from jaxepi.model.parts.counts import read_counts
from jaxepi.model.parts.groups import read_groups, read_moves
from jaxepi.model.parts.hidden import KEYS, read_hidden
from jaxepi.model.parts.hidden_diffusion import chain_on_levels, declares_diffusion
from jaxepi.model.parts.priors import read_priors
from jaxepi.model.parts.space import AXES, Space
from jaxepi.model.read_entry import (
    as_count,
    as_expression,
    as_named,
    as_table,
    located,
)
from jaxepi.model.reading import catalogue
from jaxepi.model.reading.hidden_checks import check_diffusion
from jaxepi.model.reading.read_groups import (
    read_compartment_axes,
    with_values_as_formulas,
)
from jaxepi.model.reading.read_networks import read_networks
from jaxepi.model.reading.read_noise import read_noise
from jaxepi.model.reading.read_timeline import read_dates_and_tables, read_timeline
from jaxepi.model.reading.read_values import read_table_values, read_value
from jaxepi.model.scope import Scope

MAX_COMPARTMENTS = 500
MAX_REGIMES = 256


def _rate_rows(switching: dict[str, object]) -> list[list[object]]:
    rates = switching.get("rates", [[0]])
    rates = rates.tolist() if isinstance(rates, np.ndarray) else rates
    try:
        rows = [list(row) if not isinstance(row, str) else [] for row in cast(Iterable, rates)]
    except TypeError:
        rows = []
    if not rows or any(len(row) != len(rows) for row in rows):
        raise InputError(
            "[switching] rates must be a square matrix with a row for each regime, "
            "such as [[0, 0.5], [1.5, 0]]."
        )
    if len(rows) > MAX_REGIMES:
        raise InputError(f"[switching] has {len(rows)} regimes; the limit is {MAX_REGIMES}.")
    return rows


def _read_infected(infected: object, compartments: Sequence[str]) -> tuple[str, ...]:
    listed = [infected] if isinstance(infected, str) else infected
    if not isinstance(listed, list | tuple) or not all(isinstance(n, str) for n in listed):
        raise InputError('infected must be a list of compartments, such as ["E", "I"].')
    names = [normalise(name) for name in listed]
    for name in names:
        if name not in compartments:
            raise InputError(
                f"infected: '{name}' is not a compartment. {suggest(name, compartments)}"
            )
    return tuple(name for name in compartments if name in names)


def _add_levels(
    table: dict[str, object],
    switching: dict[str, object],
    given: dict[str, object],
    names: Sequence[str],
) -> dict[str, object]:
    """The `[switching]` table of a hidden diffusion, whose own parameters go into `given`."""
    if switching:
        raise InputError(
            "[hidden] drift, volatility, levels and start declare a diffusion, which takes the "
            "place of [switching]. Remove one or the other."
        )
    switching, added = chain_on_levels(table, MAX_REGIMES)
    if taken := added.keys() & {*given, *names}:
        raise InputError(f"[hidden]: the diffusion needs the name '{min(taken)}'. Rename yours.")
    given |= added
    return switching


def read(tables: Mapping[str, object]) -> tuple[Declaration, dict[str, Array], list[Expr]]:
    """The declaration, its parameters, and the diagonal of the rate matrix as it was given."""
    reserved = [TIME, "pi", "π", *(AXES if tables["space"] is not None else ())]
    reserved += ["belief"] if tables["hidden"] is not None else []
    groups = read_groups(tables["groups"], len(as_table(tables["initial"], "[initial]")))
    if groups and tables["space"] is not None:
        raise InputError(
            "a model cannot have both [groups] and [space]. Make the places an axis of [groups], "
            "with [moves] between them."
        )
    networks, weights, tables = read_networks(tables, reserved)
    reserved += (learned := [network.name for network in networks])
    timeline, rows_of_tables, tables = read_dates_and_tables(tables, reserved, groups, learned)
    tables = with_values_as_formulas(tables, groups)
    reserved += list(rows_of_tables)
    initial = as_named(tables["initial"], "[initial]", reserved)
    if not 0 < len(initial) <= MAX_COMPARTMENTS:
        raise InputError(
            f"[initial] must name 1 to {MAX_COMPARTMENTS} compartments, each with its value."
        )
    compartments, (groups, initial) = tuple(initial), read_compartment_axes(initial, groups)
    given = as_named(tables["parameters"], "[parameters]", [*reserved, *compartments])
    required = [] if tables["switching"] is None else ["rates"]
    switching = as_table(tables["switching"], "[switching]", ("rates", "start"), required)
    signal = None
    if tables["hidden"] is not None:
        signal = as_table(tables["hidden"], "[hidden]", KEYS, ["signal"])
        if declares_diffusion(signal):
            switching = _add_levels(signal, switching, given, compartments)
    rows = _rate_rows(switching)
    regimes = len(rows)
    start = switching.get("start")
    if start is not None and (start := as_count(start, "[switching] start", 0)) >= regimes:
        raise InputError(f"[switching] start is {start}; regimes are numbered 0 to {regimes - 1}.")

    flows, infected = (
        {flow[:2]: flow for flow in read_flows(tables["flows"], regimes)},
        tables["infected"],
    )
    if tables["model"] is not None:
        entry, ready = catalogue.look_up(
            tables["model"], tables["incidence"], [*given, *rows_of_tables]
        )
        flows = {flow[:2]: flow for flow in read_flows(ready, regimes)} | flows
        infected = list(entry.infected) if infected is None else infected
        given |= entry.defaults
    elif tables["incidence"] is not None:
        raise InputError('incidence applies to a model of the catalogue. Add model = "sir", say.')
    elif tables["flows"] is None:
        raise InputError('[flows] is missing. Declare them, or name a model, as in model = "sir".')

    def entry_of(value: object, place: str, own_name: str) -> Expr:
        """Arrays and traced values become parameters, which alone are leaves of a model."""
        leaves = jax.tree.leaves(value)
        is_field = tables["space"] is not None and len(leaves) > regimes
        is_field |= isinstance(value, Mapping)
        if is_field or any(isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves):
            if own_name in given:
                raise InputError(f"{place}: the name '{own_name}' is needed for this array.")
            given[own_name] = value
            return symbol(own_name)
        with located(place):
            return as_expression(value, regimes)

    space = None
    if tables["space"] is not None:
        space = Space.from_table(tables["space"], compartments, entry_of)
    noise = read_noise(tables["noise"], compartments, [*given, *rows_of_tables], groups, entry_of)
    groups = noise.groups
    values = [entry_of(value, f"[initial] {n}", f"initial_{n}") for n, value in initial.items()]
    rates, diagonal = [], []
    for i, row in enumerate(rows):
        place = f"[switching] rates, row {i}"
        own = ZERO if isinstance(row[i], jax.Array) else entry_of(row[i], place, f"rate_{i}_{i}")
        diagonal.append(own)
        row[i] = 0
        rates.append(tuple(entry_of(rate, place, f"rate_{i}_{j}") for j, rate in enumerate(row)))
    hidden = None
    if signal is not None:
        hidden = read_hidden(
            signal,
            entry_of(signal["signal"], "[hidden] signal", "signal") if regimes > 1 else ZERO,
            entry_of(signal.get("scale", 1), "[hidden] scale", "signal_scale"),
            regimes,
        )

    timeline = read_timeline(tables, timeline, regimes, [*reserved, *compartments, *given], groups)
    for move in (move for event in timeline.events for move in event.moves):
        # What events move is counted along a flow, which they add if there is none.
        if {move.source, move.target} <= {None, *compartments}:
            flows.setdefault(move[:2], move._replace(rate=ZERO))

    parameters = dict[str, Array | Expr]()
    for name, value in rows_of_tables.items():
        with located(f"[tables] {name}"):
            parameters[name] = read_table_values(value, timeline.table(name), groups)
    by = {table.name: table.by or None for table in timeline.tables}
    for name, value in given.items():
        with located(f"[parameters] {name}"):
            parameters[name], by[name] = read_value(
                value, regimes, space.cells if space else (), groups
            )
    if tables["moves"] is not None and not groups:
        raise InputError("[moves] are between groups, but the model has no [groups].")
    if groups:
        moves = read_moves(tables["moves"], groups, compartments, regimes)
        groups = dataclasses.replace(groups.with_by(by), moves=moves)
    changes = timeline.interventions or noise.on_parameters
    formulas = {name: value for name, value in parameters.items() if isinstance(value, Expr)}
    arrays = {name: value for name, value in parameters.items() if not isinstance(value, Expr)}
    declaration = Declaration(
        compartments=compartments,
        infected=_read_infected(() if infected is None else infected, compartments),
        flows=tuple(flows.values()),
        initial=tuple(map(unchanged, values) if changes else values),
        noise=noise.levels,
        definitions=tuple(formulas.items()),
        rates=tuple(rates),
        start=start,
        hidden=hidden,
        space=space,
        timeline=timeline,
        groups=groups,
        sources=noise.sources,
        parameter_noise=noise.on_parameters,
        counts=read_counts(tables["counts"]),
        priors=read_priors(tables["priors"], arrays, formulas, timeline.calendar),
        networks=networks,
    )
    arrays |= weights
    if signal is not None and declares_diffusion(signal):
        check_diffusion(Scope(declaration, arrays, np.arange(regimes), np.float64, np))
    return declaration, arrays, diagonal
