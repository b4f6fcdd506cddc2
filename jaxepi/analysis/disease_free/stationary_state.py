"""The disease-free process in numbers: its stationary means, and its noise-free equilibrium."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.analysis.disease_free.failure import Failure
from jaxepi.analysis.disease_free.linearise import Linearised
from jaxepi.analysis.disease_free.packing import jacobians, over_period, packing_for
from jaxepi.backend.types import AnyArray, Numeric
from jaxepi.errors import InputError
from jaxepi.expr.algebra import at_zero, degree, derivative, vanishes
from jaxepi.expr.graph import COMPARISONS, ZERO, Expr, apply, fold, rebuild, total, uses
from jaxepi.expr.symbols import TIME, Kind
from jaxepi.model.declaration import Declaration
from jaxepi.model.flow import net_flow
from jaxepi.model.model import Model
from jaxepi.model.parts.hidden import belief_name
from jaxepi.model.periodicity import frequencies, longest_period
from jaxepi.model.regime_law import Law
from jaxepi.model.scope import Scope
from jaxepi.numerics.eigenvalues import leading_projection, spectrum
from jaxepi.numerics.krylov import rough_spectrum
from jaxepi.numerics.linear_balance import Settled, settle

# The times at which a period is sampled, for a first guess at a state or a rate.
_PHASES = 512
_RELAXATION_STEPS = 400
# More for each compartment, if they may run empty one after another, as under a priority order.
_STEPS_TO_EMPTY = 200
# With groups: the disease-free values that may act on each other, if their drift is affine and if
# it is not; and the entries of the matrices of all such systems together.
MOST_COUPLED, _MOST_ENTRIES = {True: 1024, False: 96}, 2**24

Result = TypeVar("Result")


def held_scope(model: Model, period: Numeric | None = None) -> Scope:
    """Regimes along the last axis, each known to the filter; a `period` along the one before."""
    scope, count = model.scope().undriven(), model.regimes
    if model.declaration.hidden:
        scope.update(
            zip(map(belief_name, range(count)), np.eye(count, dtype=model.dtype), strict=True)
        )
    times = _PHASES // 8 if math.prod(map(len, model.groups.values())) > 64 else _PHASES
    phases = ((np.arange(times) + 0.5) / times).astype(model.dtype)
    scope[TIME] = 0.0 if period is None else period * phases[:, None]
    return scope


def mean_scope(model: Model, part: Linearised, period: Numeric | None) -> Scope:
    """The scope in which `tabulate` averages over a period, if `part` has one."""
    if not model.declaration.varies_with(Kind.TIME, *part.expressions):
        return held_scope(model)
    speeds = frequencies(part.expressions, model.compartments) or ()
    return held_scope(model, longest_period(model, speeds, period))


def tabulate(scope: Scope, exprs: Sequence[Expr]) -> Float[Array, "regimes expressions"]:
    """Each expression in each regime, averaged over the scope's period."""
    count = scope.declaration.regimes
    values = [np.zeros(count, scope.dtype) if expr is ZERO else scope(expr) for expr in exprs]
    values = [value.mean(axis=0) if value.ndim == 2 else value for value in values]
    columns = [lax.broadcast_in_dim(v, (count, 1), range(v.ndim)) for v in values]
    return lax.concatenate(columns, 1) if columns else jnp.zeros((count, 0), scope.dtype)


def typical(scope: Scope, exprs: Sequence[Expr]) -> Float[Array, "regimes expressions"]:
    """`tabulate`, with the mean over any groups."""
    declaration, count = scope.declaration, math.prod(scope.declaration.shape)
    if declaration.groups is None:
        return tabulate(scope, exprs)
    means = [declaration.summed(expr, declaration.axes) / count for expr in exprs]
    return over_period(scope, means, lambda scope: tabulate(scope, means))


def per_compartment(scope: Scope, part: Linearised, exprs: Sequence[Expr]) -> Array:
    """`tabulate` for one formula for each of `live`, so that each regime has a state."""
    return part.packing.tabulate(scope, exprs) if part.grouped else tabulate(scope, exprs)


def by_name(part: Linearised, state: Array) -> dict[str, Array]:
    """A state of `live`, as values for a scope."""
    return part.packing.unpack(state) if part.grouped else dict(zip(part.live, state, strict=True))


def with_parameters(declaration: Declaration, holders: Mapping[str, str]) -> Declaration:
    """With parameters that each have the groups of a compartment, given by its name."""
    if (groups := declaration.groups) is None:
        return declaration
    by = {holder: groups.by_name[name] for name, holder in holders.items()}
    return dataclasses.replace(declaration, groups=groups.with_by(by))


def check_size(part: Linearised) -> None:
    """Refuse a disease-free state in which too many groups act on each other."""
    if part.grouped is None:
        return
    size, systems = part.packing.size, part.packing.systems
    most = min(MOST_COUPLED[part.affine], math.isqrt(_MOST_ENTRIES // systems))
    if size > most and any(drift is not ZERO for own in part.parts for drift in own.drift):
        how = "" if part.affine else ", as those flows are not linear"
        raise InputError(
            f"[groups]: without the disease, flows and [moves] tie {size:,} values of "
            f"{', '.join(part.live)} to each other; the limit is {most:,}{how}. Merge some groups, "
            "or leave out slow changes such as births and ageing and start from their balance."
        )


def first_failure(*checks: tuple[AnyArray | np.bool_, Array | Failure]) -> Array:
    """The code of the first (failed, code) that failed."""
    failure = jnp.int32(Failure.NONE)
    for failed, code in reversed(checks):
        failure = jnp.where(failed, jnp.int32(code), failure)
    return failure


class Coefficients(NamedTuple):
    """An affine drift in each regime, as the arguments of `settle`. Groups make several systems."""

    rates: Float[Array, "*regimes live live"]
    losses: Float[Array, "*regimes live"]
    births: Float[Array, "*regimes live"]
    start: Float[Array, "*regimes live"]
    noise: Float[Array, "*regimes live"]


def _by_group(scope: Scope, part: Linearised, names: Sequence[str]) -> Coefficients:
    assert part.grouped is not None
    drifts = [part.net(part.flows, name, travels=True) for name in names]
    open_flows = [f for f in part.flows if f.source not in names or f.target not in names]
    packing = part.packing if names == part.live else packing_for(part.grouped, names, drifts)
    empty = jnp.zeros((packing.systems, packing.size), scope.dtype)

    def at(exprs: Sequence[Expr]) -> Callable[[Array], Array]:
        return lambda state: packing.tabulate(scope.at(packing.unpack(state)), exprs)

    between = 1 - jnp.eye(packing.size, dtype=scope.dtype)
    return Coefficients(
        jacobians(at(drifts), empty).mT * between,
        -jacobians(at([part.net(open_flows, name) for name in names]), empty).sum(axis=-2),
        at(drifts)(empty),
        packing.tabulate(scope, [part.start[part.live.index(name)] for name in names]),
        packing.tabulate(scope, [part.variance[name] for name in names]),
    )


def _each(function: Callable[[Coefficients], Result], drift: Coefficients) -> Result:
    """`function` of a drift, or of each of its systems; large ones in turn, to save memory."""
    if drift.start.ndim == 1:
        return function(drift)
    if drift.start.shape[-1] <= 16:
        return jax.vmap(function)(drift)
    return lax.map(jax.checkpoint(function), drift)


def _settled(drift: Coefficients) -> Settled:
    return settle(*drift)


def coefficients(scope: Scope, part: Linearised, names: Sequence[str]) -> Coefficients:
    """The drift of `names`, linearised where they are empty."""
    if part.grouped:
        return _by_group(scope, part, names)

    def slope(expr: Expr, name: str) -> Expr:
        return at_zero(derivative(expr, name), names)

    leaving = total(f.rate for f in part.flows if f.source in names and f.target not in names)
    entering = total(f.rate for f in part.flows if f.target in names and f.source not in names)
    drifts = {name: net_flow(part.flows, name) for name in names}
    exprs = [ZERO if a == b else slope(drifts[b], a) for a in names for b in names]
    exprs += [slope(leaving, name) - slope(entering, name) for name in names]
    exprs += [at_zero(drift, names) for drift in drifts.values()]
    exprs += [part.start[part.live.index(name)] for name in names]
    exprs += [part.variance[name] for name in names]
    size = len(names)
    table = tabulate(scope, exprs).reshape(-1, size + 4, size)
    return Coefficients(table[:, :size], *(table[:, size + k] for k in range(4)))


class Means(NamedTuple):
    # E[X; regime k] along a path: the entries of all regimes add up to the time average.
    joint: Float[Array, "regimes live"]
    # Whether noise empties a closed population, although its mean is conserved.
    drained: Bool[Array, ""]
    failure: Array


def stationary_means(model: Model, part: Linearised, law: Law) -> Means:
    """Solves π_k a_k + B_k u_k + Σ_l Q_lk u_l = 0, from the initial state if that is singular."""
    count, size = model.regimes, len(part.live)
    if not size:
        return Means(jnp.zeros((count, 0), model.dtype), jnp.asarray(False), jnp.int32(0))
    drift = coefficients(model.scope(), part, part.live)
    within = np.eye(count, dtype=model.dtype)[:, None, :, None] * drift.rates[:, :, None, :]
    between = law.rates[:, None, :, None] * np.eye(size, dtype=model.dtype)[None, :, None, :]
    limit = settle(
        (within + between).reshape(count * size, -1),
        drift.losses.ravel(),
        (law.stationary[:, None] * drift.births).ravel(),
        (law.first[:, None] * drift.start).ravel(),
        drift.noise.ravel(),
    )
    failure = first_failure(
        (jnp.any(drift.rates < 0), Failure.UNSETTLED), (~limit.bounded, Failure.UNBOUNDED)
    )
    return Means(limit.lasting.reshape(count, size), jnp.any(limit.lasting < limit.mean), failure)


def has_faded(model: Model, part: Linearised, law: Law) -> Bool[Array, ""]:
    """Whether the compartments that only the infection fills do run empty without it."""
    scope = held_scope(model).at(dict.fromkeys(part.live, 1.0))
    drift = coefficients(scope, part, part.fading)
    limit = _each(_settled, Coefficients(*(_weighted(law.stationary, leaf) for leaf in drift)))
    return jnp.all(limit.bounded & (limit.classes == 0))


def _weighted(weights: Array, values: Array) -> Array:
    return (weights.reshape(-1, *[1] * (values.ndim - 1)) * values).sum(axis=0)


def averaged_field(
    scope: Scope, names: Sequence[str], drift: Sequence[Expr], weights: Array
) -> Callable[[Array], Array]:
    """The drift as a function of the state, with the regimes mixed by `weights`."""
    return lambda x: _weighted(weights, tabulate(scope.at(dict(zip(names, x, strict=True))), drift))


def free_field(scope: Scope, part: Linearised, weights: Array) -> Callable[[Array], Array]:
    """`averaged_field` of the disease-free process."""
    if part.grouped:
        return part.packing.mixed(scope, part.drift, weights)
    return averaged_field(scope, part.live, part.drift, weights)


def equilibrium(
    scope: Scope, part: Linearised, weights: Array, ramps: Numeric = 0.0
) -> tuple[Array, Array]:
    """Where the noise-free process comes to rest with the regimes mixed, and a `Failure`."""
    if not part.live:
        return jnp.zeros(0, scope.dtype), jnp.int32(0)
    check_size(part)
    if part.grouped and all(drift is ZERO for drift in part.drift):
        return _weighted(weights, per_compartment(scope, part, part.start)), jnp.int32(0)
    if part.affine:
        drift = Coefficients(*(_weighted(weights, c) for c in coefficients(scope, part, part.live)))
        unsettled, bounded = jnp.any(drift.rates < 0), jnp.asarray(True)
        if part.scale_free:
            state, growth = _each(_proportions, drift)
            if part.grouped:
                fastest = jnp.abs(drift.losses).max() + drift.rates.max()
                unsettled |= grow_apart(growth, state.sum(axis=-1) > 0, fastest)
        else:
            state, _, _, bounded = _each(_settled, drift)
        return state, first_failure(
            (unsettled, Failure.UNSETTLED), (~bounded.all(), Failure.UNBOUNDED)
        )
    start = _weighted(weights, per_compartment(scope, part, part.start))
    state, rests = relax(free_field(scope, part, weights), start, ramps, twice=True)
    return state, first_failure((~rests, Failure.UNSETTLED))


def _tested(test: Expr, part: Linearised) -> tuple[Expr, bool] | None:
    """The people that a test such as S > 0 or A @ S <= 0 counts, and whether it asks for any."""
    if test.op not in COMPARISONS or ZERO not in test.args:
        return None
    is_turned = test.args[0] is ZERO
    people, wanted = test.args[is_turned], ("lt", "ge") if is_turned else ("gt", "le")
    is_sum = not uses(people, "sub", "neg") and degree(people, part.live) == 1
    if is_sum and vanishes(people, part.live) and test.op in (*wanted, "ne", "eq"):
        return people, test.op in (wanted[0], "ne")
    return None


def rationed_equilibrium(scope: Scope, part: Linearised, weights: Array) -> tuple[Array, Array]:
    """As `equilibrium`, also where a fixed number a day keeps a compartment empty.

    The drift has no zero there. So a test such as S > 0 becomes a steep ramp, which passes on as
    many people as arrive. The other compartments are then right to about √eps.
    """
    everyone = total(part.start)
    if part.grouped:
        everyone = part.grouped.summed(everyone, part.grouped.axes) / math.prod(part.grouped.shape)
    width = float(jnp.finfo(scope.dtype).eps) ** 0.5 * apply("max", everyone, 1e-20)
    gated: set[str] = set()

    def is_gate(test: Expr) -> bool:
        return bool(_tested(test, part)) or (test.op == "mul" and all(map(is_gate, test.args)))

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if tested := _tested(node, part):
            people, is_for_any = tested
            gated.update(people.names.intersection(part.live))
            share = apply("min", people / width, 1)
            return share if is_for_any else 1 - share
        if node.op == "where" and is_gate(node.args[0]):
            return args[2] + args[0] * (args[1] - args[2])
        return rebuild(node, args)

    flows = tuple(flow._replace(rate=fold(flow.rate, visit)) for flow in part.flows)
    if not gated:
        return equilibrium(scope, part, weights)
    widths = [width if name in gated else ZERO for name in part.live]
    ramps = _weighted(weights, per_compartment(scope, part, widths))
    state, failure = equilibrium(scope, dataclasses.replace(part, flows=flows), weights, ramps)
    return jnp.where(state < ramps, 0, state), failure


def grow_apart(growth: Array, inhabited: Array, size: Numeric) -> Bool[Array, ""]:
    """Whether systems grow at different rates, so that their proportions do not last."""
    behind = growth.max(where=inhabited, initial=-jnp.inf) - growth
    return jnp.any(inhabited & (behind > jnp.finfo(growth.dtype).eps ** 0.6 * size))


def _proportions(drift: Coefficients) -> tuple[Array, Array]:
    """The shares that a population without steady births tends to, at about its initial size; and
    the rate at which it grows."""
    matrix = drift.rates - jnp.diag(drift.rates.sum(axis=1) + drift.losses)
    # Few enough doublings that rounding does not tell two equal rates apart.
    projection = leading_projection(matrix, jnp.finfo(matrix.dtype).nmant * 3 // 4)
    state = (drift.start[:, None] * projection).sum(axis=0)
    state *= drift.start.sum() / jnp.where(drift.start.sum() > 0, state.sum(), 1)
    # Where births equal deaths, `settle` is more accurate. Its derivative must keep them equal.
    growth = (matrix * projection.T).sum()
    level = settle(*drift._replace(losses=drift.losses + (growth - lax.stop_gradient(growth))))
    return jnp.where(level.bounded & (level.mean.sum() > 0), level.mean, state), growth


def _outer_spectrum(matrix: Array) -> Array:
    """All eigenvalues; or for more states than a threshold takes, a few rough ones."""
    if len(matrix) <= MOST_COUPLED[False]:
        return spectrum(matrix)
    return rough_spectrum(lambda vector: (matrix * vector).sum(axis=1), matrix[0])


def relax(
    field: Callable[[Array], Array], start: Array, ramps: Numeric = 0.0, *, twice: bool = False
) -> tuple[Array, Bool[Array, ""]]:
    """Follow dx/dt = field(x) to rest, by implicit steps that lengthen as the motion slows.

    The steps keep whatever the flows conserve. Also returns whether the end is a stable rest.
    A compartment below its entry of `ramps` holds next to nobody, so its speed limits no step.
    A `start` with rows holds a system in each.

    The steps are too rough where the end depends on the way, as when a stock runs out. If it is
    followed `twice`, in steps of two lengths, the end counts as a rest only if both reach it.
    """
    eps, identity = jnp.finfo(start.dtype).eps, jnp.eye(start.shape[-1], dtype=start.dtype)
    slopes = functools.partial(jacobians, field)

    def size(matrix: Array) -> Array:
        return lax.stop_gradient(jnp.abs(matrix).sum(axis=-2).max()) + eps**2

    def move(state: Array, step: Numeric) -> tuple[Array, Array]:
        matrix = slopes(state)
        ramped = ((state < ramps) & (ramps > 0))[..., None, :]
        step = jnp.minimum(step, eps**-0.6 / size(jnp.where(ramped, 0, matrix)))
        return jnp.linalg.solve(identity / step - matrix, field(state)[..., None])[..., 0], step

    def attempt(
        most: Array, carry: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], None]:
        state, step = carry
        change, step = move(state, step)
        reach = jnp.max(jnp.abs(change) / (state + 1e-3 * state.sum(-1, keepdims=True) + eps**2))
        # A long implicit step would turn growth round, and run back to an unstable state.
        forward = jnp.all(step * jnp.linalg.diagonal(slopes(state)) * (state > 0) < 0.9)
        good = (reach < most) & forward & jnp.all(state + change >= -(eps**0.5) * state.sum())
        state = jnp.where(good, jnp.maximum(state + change, 0), state)
        return (state, step * jnp.where(good, jnp.where(reach < 0.4 * most, 2, 1), 0.4)), None

    def search(most: Array) -> Array:
        begin = lax.stop_gradient(start)
        first = 0.2 * most / size(slopes(begin))
        more = _STEPS_TO_EMPTY * start.shape[-1] if jnp.ndim(ramps) else 0
        step = functools.partial(attempt, most)
        return lax.scan(step, (begin, first), length=_RELAXATION_STEPS + more)[0][0]

    ends = lax.stop_gradient(lax.map(search, jnp.asarray([0.5, 0.7][: 1 + twice], start.dtype)))
    near_rest = ends[0]
    # Newton steps from the answer give it its derivatives; a conserved total keeps the start's.
    polish = functools.partial(move, step=jnp.inf)
    state = lax.scan(
        lambda x, _: (x + polish(x)[0], None),
        near_rest + (start - lax.stop_gradient(start)),
        length=4,
    )[0]
    matrix = slopes(near_rest)
    apart = jnp.abs(state - ends).reshape(len(ends), -1).sum(axis=1).max()
    still = apart <= eps**0.33 * (near_rest.sum() + eps * start.sum())
    values = (_outer_spectrum if start.ndim == 1 else jax.vmap(_outer_spectrum))(matrix)
    small = eps**0.5 * size(matrix)
    # Implicit steps spiral into the centre of a neutral cycle, which the flow never reaches.
    circles = (jnp.abs(values.imag) > 10 * small) & (values.real > -1e-5 * jnp.abs(values.imag))
    return state, still & (values.real.max() <= small) & ~circles.any()
