"""What `threshold` and `long_run` share: checks on their arguments, and their messages."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.analysis.disease_free.failure import Failure
from jaxepi.backend.random_streams import check_key
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray, Numeric
from jaxepi.errors import InputError, suggest
from jaxepi.expr.evaluation import REGIME
from jaxepi.expr.graph import Expr
from jaxepi.expr.symbols import TIME, Kind, split_index
from jaxepi.model.features import is_known_zero
from jaxepi.model.model import Model
from jaxepi.model.parts.calendar import Calendar, without_dates
from jaxepi.model.periodicity import frequencies
from jaxepi.model.read_entry import as_count, as_number
from jaxepi.model.scope import Scope

# Where a given period is tried: at so many phases, each after these numbers of periods.
_PHASES = 1024
_TURNS = np.concatenate([np.arange(1, 64), 2 ** np.arange(6, 17) + 1.0])

FAILURES = {
    Failure.IMPORTS: (
        "infection arrives even when no one is infected, through {imports}. So there is no "
        "disease-free state and no threshold. Check the list `infected`; then set that import to "
        "0, or use long_run."
    ),
    Failure.FIXED_REMOVAL: (
        "a fixed number a day is taken from the infected, through {removals}. That clears a rare "
        "infection at once, while a larger one may outgrow it, so no growth rate tells whether it "
        "dies out. Simulate it, or write the flow as a rate with a cap: min(cap, rate * I)."
    ),
    Failure.NEGATIVE: "a flow is negative or NaN at t = 0. Check its parameters.",
    Failure.SEVERAL_FATES: (
        "[switching]: from its start the chain can end in several sets of regimes that it never "
        "leaves, and the long run differs between them. Choose a `start` inside one of them."
    ),
    Failure.UNBOUNDED: (
        "without the disease, the population grows without bound, so it has no stationary law to "
        "average over. Check that every compartment with births has deaths."
    ),
    Failure.UNSETTLED: (
        "without the disease, the model does not come to rest in a way that this method can use. "
        'Use the method "monte-carlo".'
    ),
    Failure.NOT_FINITE: (
        "the growth rate of a rare infection is not finite. Check for a flow whose slope at "
        "I = 0 is infinite, or one that turns negative or NaN without the disease; or for "
        "an event that removes all of a rare infection, as a fixed number of people does."
    ),
    Failure.NO_STEADY_FIELD: (
        "the disease-free compartments do not settle to a steady state, or a growth rate is not "
        "finite there, so there is no threshold. Check that births are balanced by deaths."
    ),
}


class Request(NamedTuple):
    """The settings of a simulated average. Those that are None are chosen from the model."""

    key: Array | None
    tolerance: float | None
    paths: int | None
    until: Numeric | None
    dt: Numeric | None
    period: Numeric | None


def checked_request(request: Request, calendar: Calendar | None = None) -> Request:
    """With a `calendar`, `until` may be a date."""
    request = request._replace(until=without_dates(request.until, calendar))
    for name in ("tolerance", "until", "dt", "period"):
        value = getattr(request, name)
        if value is not None and is_concrete(value):
            value = value.item() if getattr(value, "shape", None) == () else value
            request = request._replace(**{name: as_number(value, name, positive=True)})
    if request.key is not None:
        check_key(request.key)
    return request._replace(
        key=np.zeros(2, np.uint32) if request.key is None else request.key,
        paths=None if request.paths is None else as_count(request.paths, "paths"),
    )


def rates_of(model: Model) -> list[Expr]:
    """The written-out rates of the flows, and those at which `[moves]` empty each group."""
    declaration = model.declaration
    leaving = (declaration.expand(move.leaving) for move in declaration.moves)
    return [*(flow.rate for flow in model.flows), *leaving]


def check_method(method: object, known: Sequence[str]) -> None:
    if method is not None and method not in known:
        raise InputError(f"there is no method '{method}'. {suggest(str(method), known)}")


def repeats(model: Model, expr: Expr, period: Numeric | None) -> AnyArray:
    """Whether `expr` has a given `period`: tried at many phases, states and numbers of periods."""
    declaration = model.declaration
    if period is None or not declaration.varies_with(Kind.TIME, expr):
        return np.array(True)
    used = {split_index(name)[0] for name in declaration.expand(expr).names}
    values = {name: value for name, value in model.arrays.items() if name in used}
    if is_concrete((values, period)):
        xp, dtype, period = np, np.dtype(float), float(period)
    else:
        xp, dtype, (values, period) = jnp, model.dtype, lax.stop_gradient((values, period))
    count = max(_PHASES // math.ceil(math.prod(map(len, model.groups.values())) / 16), 16)
    generator, shape, points = np.random.default_rng(0), (count, 1), {}
    for name in sorted(declaration.names_of(Kind.COMPARTMENT | Kind.DRIVEN)):
        largest = 6 if name in declaration.compartments else 0
        points[name] = (10 ** generator.uniform(-3, largest, shape)).astype(dtype)
    phases = (np.arange(count)[:, None] + generator.random(shape)) / count

    def after(turns: np.ndarray) -> AnyArray:
        """By any groups, then by turn, phase and regime."""
        known = points | {TIME: period * (phases + turns[:, None, None]).astype(dtype)}
        known[REGIME], lengths = np.arange(model.regimes), (len(turns), count, model.regimes)
        paths = {name: xp.broadcast_to(value, lengths).ravel() for name, value in known.items()}
        value = Scope(declaration, values, paths[REGIME], dtype, xp).at(paths)(expr)
        return (value + 0 * paths[TIME]).reshape(-1, *lengths)

    # A period that is right to a millionth passes, though its phase slips as time goes on.
    turns = _TURNS[
        _TURNS * float(jnp.finfo(dtype).eps) < 2e-4
    ]  # Later, rounding would blur the phase.
    first, slip = after(np.zeros(1)), 1e-6 * (turns + 1)
    slack = xp.abs(after(slip) - first) + xp.abs(after(-slip) - first) + 1e-6 * xp.abs(first)
    return ~xp.any(xp.abs(after(turns) - first) > slack)


def check_pulled(model: Model, exprs: Sequence[Expr], what: str) -> None:
    """Refuse a walk in written-out `exprs` that nothing pulls back."""
    for walk in model.declaration.walks:
        is_used = any(walk.symbol in expr.names for expr in exprs)
        if is_used and is_known_zero(model, walk.pull) and not is_known_zero(model, walk.level):
            raise InputError(
                f"{walk.place} is a parameter that walks with no pull, so it wanders off without "
                f"bound and {what} does not exist. Add a pull, as in pull = 0.05."
            )


def check_repeats(model: Model, exprs: Sequence[Expr], period: Numeric | None, what: str) -> None:
    """Refuse a dependence on time that leaves no long run, or does not have the given period.

    Where that depends on traced values, `all_repeat` tells.
    """

    def is_wrong(expr: Expr) -> bool:
        if period is None:
            return frequencies([expr], model.compartments) is None
        return is_concrete(passed := repeats(model, expr, period)) and not passed

    if not any(map(is_wrong, exprs)):
        return
    timed = [flow for flow in model.flows if is_wrong(flow.rate)]
    place = f'the flow "{timed[0].name}"' if timed else "an expression"
    cure = "Write the schedule as a parameter and set that to a number"
    if period is None:
        raise InputError(
            f"{place} depends on t, and not only through sin, cos or a remainder (%) of a multiple "
            f"of t, so {what} may not exist. {cure}; or if it repeats, give the period."
        )
    raise InputError(
        f"{place} does not repeat with the period {float(period):.9g}, so {what} over that period "
        f"would be wrong. {cure}; or if it repeats, give its period to seven digits or more."
    )


def all_repeat(model: Model, exprs: Sequence[Expr], period: Numeric | None) -> AnyArray:
    return functools.reduce(
        operator.and_, (repeats(model, e, period) for e in exprs), np.array(True)
    )
