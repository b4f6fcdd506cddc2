"""Limits on what a policy may spend: reading them, and refusing those that cannot be kept."""

from collections.abc import Mapping

import numpy as np

from jaxepi.backend.tracers import is_concrete
from jaxepi.errors import InputError
from jaxepi.model.model import Model
from jaxepi.model.parts.calendar import without_dates
from jaxepi.model.read_entry import as_number, as_table, located
from jaxepi.optim.constrained import Standings


def place_of(text: str) -> str:
    return f'budget, "{text}"'


def read_budget(model: Model, budget: object) -> dict[str, float]:
    if not isinstance(budget, Mapping | None):
        raise InputError('budget names what is limited, as in budget = { "p * S" = 500 }.')
    with located("budget"):  # The time of a peak may be limited by a date.
        limits = without_dates(budget, model.calendar)
    return {
        text: as_number(limit, place_of(text)) for text, limit in as_table(limits, "budget").items()
    }


def units_of(budget: Mapping[str, float]) -> list[float]:
    """The amounts of which an excess is a share."""
    return [abs(limit) or 1 for limit in budget.values()]


def check_budget(
    standings: Standings, budget: Mapping[str, float], what: str, *, searched: bool
) -> None:
    """The budget's limits are the last constraints. `what` is searched for, such as "schedule"."""
    if not is_concrete(standings) or standings.interrupted:
        return
    excess = np.asarray(standings.excess)
    for k, (text, unit) in enumerate(zip(budget, units_of(budget), strict=True), -len(budget)):
        if not searched and not np.isfinite(excess[:, k]).all():
            raise InputError(f'budget: "{text}" is not finite. Look for a division by 0.')
        allowed = 0.001 if standings.settled.all() else 0.05
        if searched and (over := excess[int(standings.best), k]) > allowed:
            raise InputError(
                f'budget: no {what} within the bounds was found that keeps "{text}" to '
                f"{budget[text]:g}; the nearest spends {budget[text] + over * unit:.5g}. "
                "Raise the budget, or widen the bounds."
            )
