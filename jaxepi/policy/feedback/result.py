"""`FeedbackPolicy`: a trained rule, beside the simpler policies that it is to beat."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from jaxepi import export
from jaxepi.errors import InputError
from jaxepi.model.model import Model
from jaxepi.model.read_entry import as_table
from jaxepi.policy.feedback.rule import Readings, Rule

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Rival:
    """The best policy of a simpler kind.

    Attributes:
        controls: The value of each control; for a schedule in each interval, and for a simple
            rule while it does not act.
        cost: Its cost on fresh paths; `stderr` is the standard error.
        loss: How much more it costs than the feedback; `loss_stderr` is the standard error.
        spent: The mean of each expression that has a budget.
    """

    controls: dict[str, ArrayLike]
    cost: float
    stderr: float
    loss: float
    loss_stderr: float
    spent: dict[str, float]


@dataclasses.dataclass(frozen=True)
class SimpleRule(Rival):
    """Act once `watches` is above `start`, and until it is below `stop`.

    Attributes:
        acting: The value of each control meanwhile.
        model: The model with that rule as an intervention.
    """

    watches: str
    start: float
    stop: float
    acting: dict[str, float]
    model: Model = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True, eq=False)
class FeedbackPolicy(export.Tabulated):
    """Controls that respond to the epidemic, and what they cost on fresh random numbers.

    Attributes:
        model: The model under this policy. Each control is a formula that calls a network.
        cost: The expected total, or its CVaR, or the long-run mean; `stderr` is its error.
        baseline: The same for doing nothing, which leaves the parameters as they were declared.
        spent: The same mean for each expression that has a budget.
        constant: The best constant controls, with their `cost` and their `loss` against this one.
        schedule: The same for the best schedule; None in the long run.
        simple: The same for the best rule with two levels. It is None if no people are watched,
            or an intervention changes a control.
        converged: Whether the cost had stopped falling, within the budgets.
        interrupted: Whether Ctrl-C cut the training short.
    """

    model: Model
    cost: float
    stderr: float
    baseline: float
    baseline_stderr: float
    spent: dict[str, float]
    spent_stderr: dict[str, float]
    constant: Rival
    schedule: Rival | None
    simple: SimpleRule | None
    converged: bool
    interrupted: bool
    _rule: Rule
    # What the rule met on a sample of paths.
    _readings: Readings

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of what the controls respond to."""
        return tuple(own.name for own in self._rule.inputs)

    def controls_at(self, inputs: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        """The value of each control, for these values of all the `inputs`.

        Args:
            inputs: By name, numbers or arrays that broadcast together. A regime is its number.

        Returns:
            By control, an array of their common shape.
        """
        given = as_table(inputs, "inputs", self.inputs, self.inputs)
        try:
            columns = np.broadcast_arrays(*(np.asarray(given[n], float) for n in self.inputs))
        except (TypeError, ValueError):
            raise InputError("inputs: give numbers, or arrays that broadcast together.") from None
        values = self._rule.values(self.model, np.stack([*map(np.ravel, columns)], axis=1))
        pairs = zip(self._rule.controls, values.T, strict=True)
        return {name: own.reshape(columns[0].shape) for (name, *_), own in pairs}

    def plot(self) -> "Figure":
        """Each control as a curve or a map, where the epidemic goes; and the costs."""
        return export.plot_feedback(self)

    def __repr__(self) -> str:
        names = ", ".join(name for name, *_ in self._rule.controls)
        return (
            f"FeedbackPolicy({names} from {', '.join(self.inputs)}, cost {self.cost:.6g} ± "
            f"{self.stderr:.2g} against the best constant's {self.constant.cost:.6g}"
            f"{'' if self.converged else ', not converged'})"
        )
