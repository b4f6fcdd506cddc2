"""The `[hidden]` table: the signal dy = g(regime) dt + scale dW that reveals the regime."""

import dataclasses
from collections.abc import Callable

from jaxepi.errors import InputError
from jaxepi.expr.graph import Expr
from jaxepi.model.parts.hidden_diffusion import DIFFUSION_KEYS
from jaxepi.model.read_entry import as_entry

KEYS = ("signal", "scale", "track", *DIFFUSION_KEYS)


def belief_name(regime: int) -> str:
    """How expressions name the filter's probability of a regime."""
    return f"belief[{regime}]"


@dataclasses.dataclass(frozen=True)
class Hidden:
    signal: Expr
    scale: Expr
    # Whether runs carry the signal and the belief even if no flow depends on them.
    track: bool = False
    # Only in a filtered model: the formulas that were written out, to average them over regimes.
    averaged: frozenset[str] | None = None

    def to_table(self) -> dict[str, object]:
        return {"signal": as_entry(self.signal), "scale": as_entry(self.scale), "track": self.track}

    def expressions(self) -> dict[str, Expr]:
        """The table's expressions by their place."""
        return {"[hidden] signal": self.signal, "[hidden] scale": self.scale}

    def mapped(self, change: Callable[[Expr], Expr]) -> "Hidden":
        return dataclasses.replace(self, signal=change(self.signal), scale=change(self.scale))


def read_hidden(table: dict[str, object], signal: Expr, scale: Expr, regimes: int) -> Hidden:
    if regimes == 1:
        raise InputError(
            "[hidden] needs regimes to hide. Add [switching] with its rates, or give [hidden] the "
            "drift, volatility and levels of a diffusion."
        )
    if not isinstance(track := table.get("track", False), bool):
        raise InputError(f"[hidden] track must be true or false, not {track!r:.60}.")
    return Hidden(signal, scale, track)
