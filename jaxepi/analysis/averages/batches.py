"""The one loop that draws batches of paths until an estimate is good enough."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxepi.progress import report

Settings = TypeVar("Settings")
Batch = TypeVar("Batch")
Result = TypeVar("Result")


class Judgement(NamedTuple, Generic[Result, Settings]):
    """What the batches so far give, and how to go on."""

    result: Result
    # Other settings, such as a shorter step, discard those batches.
    settings: Settings
    # How many batches there should be. No more than there are ends the loop.
    batches: int


def refine(
    settings: Settings,
    draw: Callable[[Settings, int], Batch],
    judge: Callable[[Settings, Batch, int], Judgement[Result, Settings]],
) -> Judgement[Result, Settings]:
    """Draw numbered batches and `judge` them, joined along the paths, until it asks for no more."""
    batches, wanted = [], 1
    while True:
        while len(batches) < wanted:
            batches.append(jax.device_get(draw(settings, len(batches))))
            report("averaging over paths", len(batches), wanted)
        judged = judge(
            settings, jax.tree.map(lambda *parts: np.concatenate(parts), *batches), wanted
        )
        if judged.settings is not settings:
            settings, batches = judged.settings, []
        elif judged.batches <= wanted:
            return judged
        wanted = judged.batches
