"""What a schedule costs and spends, as a problem for the search."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.backend.types import AnyArray, Numeric
from jaxepi.model.draws import draw_count
from jaxepi.model.features import declares_randomness
from jaxepi.numerics.score_mean import score_mean
from jaxepi.policy.controls import Controls
from jaxepi.policy.differences import by_differences
from jaxepi.policy.interval_integrals import Horizon, Totals
from jaxepi.policy.ramps import with_ramps
from jaxepi.policy.risk import smooth_cvar
from jaxepi.policy.scheduled.timing import in_order

# A final figure comes from this many times the paths of the search.
SAMPLES = 8


class ScheduleCost(eqx.Module):
    """The horizon's first charge is the cost, and the others have `limits`."""

    horizon: Horizon
    controls: Controls
    key: Array
    limits: Float[Array, " budgets"]
    units: Float[Array, " budgets"]
    level: Array | None
    paths: int = eqx.field(static=True)
    held: tuple[str, ...] = eqx.field(static=True, default=())
    """The controls that keep one value in all intervals."""
    by_differences: bool = eqx.field(static=True, default=False)
    """Whether single paths have no right derivative, so that slopes come from differences."""

    @property
    def places(self) -> np.ndarray:
        """For each interval and each value of the controls, its place in a point."""
        controls, intervals = self.controls, self.horizon.intervals
        sizes = [int(np.prod(shape)) for shape in controls.shapes]
        held = np.repeat([name in self.held for name in controls.names], sizes)
        places = np.arange(intervals * controls.size).reshape(intervals, -1)
        return np.unique(np.where(held, places[0], places), return_inverse=True)[1].reshape(
            places.shape
        )

    @property
    def size(self) -> int:
        return int(self.places.max()) + 1

    def constant(self, shares: Float[np.ndarray, "count values"]) -> np.ndarray:
        """The points at which the controls have these shares of their ranges throughout."""
        points = np.empty((len(shares), self.size), shares.dtype)
        points[:, self.places] = shares[:, None]
        return points

    @property
    def period(self) -> int:
        """In a `sample`, paths that lie so far apart share their draw of the parameters."""
        count = draw_count(self.horizon.draws) if self.horizon.draws else 0
        return self.paths if count and self.paths % count else count

    @property
    def simulates(self) -> bool:
        return True

    @property
    def cheap(self) -> bool:
        return False

    def blurred(self, blur: Numeric) -> "ScheduleCost | None":
        horizon = self.horizon
        parts = tuple(part for charge in horizon.charges for part in (charge.running, charge.once))
        if (ramps := with_ramps(horizon.model, self.controls, parts, blur, horizon.dt)) is None:
            return None
        model, parts = ramps
        blurred = zip(horizon.charges, parts[::2], parts[1::2], strict=True)
        charges = tuple(own._replace(running=running, once=once) for own, running, once in blurred)
        return self.but(model=model, charges=charges)

    def but(self, **changes: object) -> "ScheduleCost":
        """With other values in its `horizon`."""
        return dataclasses.replace(self, horizon=dataclasses.replace(self.horizon, **changes))

    def values(self, point: AnyArray) -> dict[str, Array]:
        return _values(self, point)

    def measure(self, point: AnyArray, key: Array | None) -> tuple[Array, Array]:
        key = self.key if key is None else key

        def at(point: AnyArray) -> tuple[Array, Array]:
            return self.judge(self.horizon.run(self.values(point), key, self.paths))

        return by_differences(at, point) if self.by_differences else at(point)

    @jax.jit
    def judge(self, totals: Totals) -> tuple[Array, Array]:
        costs, score = totals.integrals[:, 0], totals.score
        cost = (
            score_mean(costs, score)
            if self.level is None
            else smooth_cvar(costs, score, self.level)
        )
        spent = jax.vmap(score_mean, (1, None))(totals.integrals[:, 1:], score)
        return cost, (spent - self.limits) / self.units

    def sample(self, values: dict[str, Array], key: Array) -> Float[Array, "paths charges"]:
        """The integrals on many fresh paths, in pieces that reuse the search's program."""
        is_noisy = self.paths > 1 and declares_randomness(self.horizon.model)
        keys = jax.random.split(key, SAMPLES) if is_noisy else [key]
        return jnp.concatenate([self.horizon.run(values, k, self.paths).integrals for k in keys])


@jax.jit
def _values(problem: ScheduleCost, point: Array) -> dict[str, Array]:
    return in_order(problem.horizon.model, problem.controls.values(point[problem.places]))
