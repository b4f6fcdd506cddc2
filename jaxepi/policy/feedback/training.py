"""Training the weights of a rule by stochastic gradients through the simulator.

Every step has fresh paths, so the rule cannot learn one sample's luck. A budget has a price, which
rises while it is exceeded; the cost plus those prices is a mean, so its gradient has no bias.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxepi.backend.quick_compile import tuned_jit
from jaxepi.backend.threads import in_threads
from jaxepi.backend.types import AnyArray, Key
from jaxepi.errors import InputError
from jaxepi.policy.feedback.rule import Rule, Scales
from jaxepi.policy.feedback.trial import Trial
from jaxepi.progress import report

STEPS, _ROUNDS, _RATE = 150, 3, 0.1
# A round has settled if its last third gained less than this share of the cost.
_GAIN = 3e-3
# The batches of a step. Their number is fixed, so that the cores do not change the result.
_BATCHES = 2
# Of the price of a budget, the parts that follow its present excess and its past ones.
_PROPORTIONAL, _INTEGRAL = 2.0, 0.15
# A budget is aimed at from this share below.
_SLACK = 2e-3
# Until the last third, time steps are so many times as long.
_COARSER = 3
# A gradient is blind to a jump in the cost, so each is a ramp: this wide at last, and at first.
_BLURS = (0.02, 0.1)


class Trained(NamedTuple):
    weights: np.ndarray
    settled: bool
    interrupted: bool = False


def _priced(
    weights: Array, trial: Trial, scales: Scales, prices: Array, key: Key, rule: Rule
) -> tuple[Array, Array]:
    trial = trial.having(rule.arrays(weights, scales))
    cost, excess = trial.problem.judge(trial.run(key))
    return prices @ jnp.append(cost, excess), excess


def _slope(
    weights: Array, trial: Trial, scales: Scales, prices: Array, key: Key, number: Array, rule: Rule
) -> tuple[Array, Array]:
    key = jax.random.fold_in(key, number)
    return jax.grad(_priced, has_aux=True)(weights, trial, scales, prices, key, rule)


_tuned_slope = tuned_jit(_slope, static_argnums=(6,))


@dataclasses.dataclass
class _Trainer:
    rule: Rule
    trial: Trial
    scales: Scales
    key: Key
    weights: np.ndarray
    unit: float
    multipliers: Float[np.ndarray, " budgets"]
    excess: Float[np.ndarray, " budgets"]
    batches: int = 0

    def slope(self, trial: Trial) -> np.ndarray | None:
        """Of the cost with the budgets at their prices, which it then moves; None on failure."""
        dtype, count = self.weights.dtype, _BATCHES if trial.problem.paths > 1 else 1
        prices = np.maximum(self.multipliers + _PROPORTIONAL * self.excess, 0)
        given = self.weights, trial, self.scales, np.append(1 / self.unit, prices).astype(dtype)

        def batch(number: int) -> tuple[AnyArray, AnyArray]:
            return jax.device_get(_tuned_slope(*given, self.key, np.uint32(number), self.rule))

        numbers = range(self.batches, self.batches + count)
        # The very first batch compiles, so the threads need not.
        each = [*(in_threads if self.batches else map)(batch, numbers)]
        slope, excess = (np.mean(own, axis=0) for own in zip(*each, strict=True))
        self.batches += count
        if not (np.isfinite(slope).all() and np.isfinite(excess).all()):
            return None
        self.excess = excess + _SLACK
        self.multipliers = np.maximum(self.multipliers + _INTEGRAL * self.excess, 0)
        return slope

    def merit(self) -> tuple[float, bool]:
        """The priced cost on the fixed sample, and whether that keeps the budgets, nearly."""
        cost, excess = self.trial.having(self.rule.arrays(self.weights, self.scales)).measure()
        return cost / self.unit + float(self.multipliers @ excess), bool(np.all(excess < 0.03))

    def round(self, optimizer: optax.GradientTransformation, steps: int) -> bool:
        """Whether the cost has settled."""
        problem, failures = self.trial.problem, 0
        paths = problem.paths if problem.horizon.draws else math.ceil(problem.paths / _BATCHES)
        problem = dataclasses.replace(problem, paths=paths)
        longer = problem.but(dt=_COARSER * problem.horizon.dt)
        fine, coarse = (
            self.trial._replace(problem=own.blurred(blur) or own)
            for own, blur in zip((problem, longer), _BLURS, strict=True)
        )
        state, last_third, earlier = optimizer.init(self.weights), 2 * steps // 3, self.weights
        update = jax.jit(functools.partial(_updated, optimizer))
        for step in range(steps):
            report("training", step, steps)
            earlier = self.weights if step == last_third else earlier
            if (slope := self.slope(fine if step >= last_third else coarse)) is not None:
                weights, state = update(self.weights, slope, state)
                self.weights = np.asarray(weights)
            elif (failures := failures + 1) > max(steps // 10, 2):
                raise InputError(
                    "feedback: the gradient of the cost is often not finite. Look for a division "
                    "by 0 or a root of 0 in the cost, or narrow the bounds."
                )
        merit, keeps = self.merit()
        before = dataclasses.replace(self, weights=earlier).merit()[0]
        return keeps and before - merit < _GAIN


def _updated(
    optimizer: optax.GradientTransformation, weights: Array, slope: Array, state: optax.OptState
) -> tuple[Array, optax.OptState]:
    updates, state = optimizer.update(slope, state, weights)
    return weights + jnp.asarray(updates, weights.dtype), state


def train(
    rule: Rule,
    trial: Trial,
    first: tuple[np.ndarray, Scales],
    key: Key,
    optimizer: optax.GradientTransformation | None,
    steps: int | None,
) -> Trained:
    """Without `steps`, there are more rounds until the cost has settled."""
    weights, scales = jax.tree.map(lambda own: own.astype(trial.problem.horizon.model.dtype), first)
    cost, excess = trial.having(rule.arrays(weights, scales)).measure()
    trainer = _Trainer(rule, trial, scales, key, weights, abs(cost) or 1.0, 0 * excess, 0 * excess)
    try:
        for done in range(1 if steps else _ROUNDS):
            length = steps or STEPS * (1 + done)
            rate = optax.warmup_cosine_decay_schedule(0, _RATE / (1 + done), 5, length + 6, 1e-3)
            if trainer.round(optimizer or optax.adam(rate, b1=0.8, b2=0.95, eps=1e-12), length):
                return Trained(trainer.weights, True)
    except KeyboardInterrupt:
        return Trained(trainer.weights, False, True)
    return Trained(trainer.weights, False)
