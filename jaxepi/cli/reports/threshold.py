"""The threshold in words and as JSON, for `jaxepi threshold` and `jaxepi run`."""

import math
from typing import TYPE_CHECKING, Unpack

from jaxepi.cli.common import meanwhile
from jaxepi.cli.display import table, with_error
from jaxepi.cli.flags import EstimateOptions
from jaxepi.cli.reports import eigenvectors, outbreak, spatial

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxepi.analysis.threshold.result import Threshold
    from jaxepi.model.draws import GivenDraws
    from jaxepi.model.model import Model

_VERDICTS = {"dies out": ("halves", "falls"), "invades": ("doubles", "grows")}
# A slope this steep at 0 is a jump of λ, which only rounding has kept finite.
_ENDLESS = 1e18
_NO_R0 = "R0 needs a disease-free state that can be solved for. λ does not, and gives the verdict."
# A doubling time is given if the growth at the start is within this share of λ.
_SAME_GROWTH = 0.05
_UNDECIDED = (
    "The outcome is undecided: λ cannot be told apart from 0. At λ = 0 a rare infection has no "
    "steady rate, and usually fades more slowly than any exponential."
)
_INFINITE = (
    "The disease invades, and λ is infinite: through {flows}, each of ever fewer cases infects "
    "ever more people, as under a power of I below 1."
)
_ONLY_WHEN_COMMON = (
    "No flow infects in proportion to a rare infection, as under a power of I above 1. So λ says "
    "nothing of a large outbreak, which may last. Simulate it."
)
_OUTBREAK = (
    "But an outbreak comes first: at the start, a rare infection doubles every {time:.3g} {units}. "
    "The verdict describes only the long run."
)
_DRAINED = (
    "Noise on a population without births drives it to zero, and λ is the rate after that. "
    "R0 describes the first outbreak."
)
_STOPPED = (
    "White noise runs a flow backwards, and stops at an empty compartment. That can raise λ above "
    "what R0 and the initial rate suggest. Gamma noise has no such effect."
)


def _how(growth: "Threshold") -> str:
    how, details = growth.method + ("" if growth.converged else ", not converged"), growth.details
    if {"paths", "until", "dt"} <= details.keys():
        paths = int(details["paths"])
        how += f": {paths:,} path{'s' * (paths > 1)} to t = {float(details['until']):.4g}"
        how += f", step {float(details['dt']):.3g}"
    elif "period" in details:
        how += f": Floquet exponent over a period of {float(details['period']):.6g}"
    return how


def _verdict(growth: "Threshold", units: str) -> str:
    value, verdict = float(growth.value), str(growth.verdict)
    if verdict not in _VERDICTS:
        return _UNDECIDED
    if math.isinf(value):
        return _INFINITE.format(flows=", ".join(f'"{name}"' for name in growth.new_infections))
    (doubles, grows), gap = _VERDICTS[verdict], abs(float(growth.initial_growth) - value)
    if growth.assumptions or not gap <= _SAME_GROWTH * abs(value):
        return f"The disease {verdict}: in the long run, a rare infection {grows} at the rate |λ|."
    time = f"{growth.doubling_time:.3g} {units}"
    return f"The disease {verdict}: a rare infection {doubles} every {time}."


def _infects_only_when_common(model: "Model", growth: "Threshold") -> bool:
    from jaxepi.expr.graph import uses
    from jaxepi.expr.growth_order import order_at_zero

    infected = growth.infected
    rates = (f.rate for f in model.flows if f.target in infected and f.source not in infected)
    powers = (uses(own, "pow") or 1 < order_at_zero(own, infected) < math.inf for own in rates)
    return not any(growth.r0.tolist()) and any(powers)


def _remarks(model: "Model", growth: "Threshold") -> list[str]:
    """What the verdict rests on, and what it does not say."""
    added = [name for name in growth.infected if name not in model.infected]
    flows = ", ".join(f'"{name}"' for name in growth.new_infections) or "none"
    lines = [
        f"At the initial state, a rare infection has the growth rate {growth.initial_growth:.6g}.",
        f"Infected: {', '.join(growth.infected)}"
        + (f" ({', '.join(added)} found from the flows)" if added else "")
        + f". New infections: {flows}.",
    ]
    if growth.dead_ends and growth.verdict != "invades":
        lines.append(
            f"No infection comes from {', '.join(growth.dead_ends)}, but λ may be just the rate at "
            "which that empties. Leave it out of `infected` to see how fast transmission falls."
        )
    if _infects_only_when_common(model, growth):
        lines.append(_ONLY_WHEN_COMMON)
    if growth.details.get("stopped"):
        lines.append(_STOPPED)
    return [_DRAINED, *lines] if growth.details.get("drained") else lines


def _what_moves(growth: "Threshold", rows: int | None) -> list[str]:
    def shown(value: float, slope: float, error: float) -> str:
        if value == 0 and abs(slope) > _ENDLESS * (1 + abs(float(growth.value))):
            return f"{'+' if slope > 0 else '-'}∞: any amount acts in full in the long run"
        return "undefined" if math.isnan(slope) else with_error(slope + 0.0, error)

    listed = [
        (name, value, shown(value, slope, error), f"{share:+.3g}" if math.isfinite(share) else "")
        for name, (value, slope, error, share) in list(growth.sensitivities().items())[:rows]
        if slope != 0 and not 0 < abs(share) < 1e-10  # That small, it is rounding.
    ]
    title = "What moves λ most (elasticity: the change in % of |λ| for +1 % in the parameter):"
    header = ["parameter", "value", "∂λ/∂parameter", "elasticity"]
    return ["", title, table(header, listed)] if listed else []


def _as_arrays(model: "Model", slopes: dict) -> dict[str, object]:
    """With the arrays of each network by their names."""
    from jaxepi.expr.network import split_module

    networks = (own.name for own in model.declaration.networks)
    return {**slopes, **{name: split_module(name, slopes[name])[1] for name in networks}}


def over_draws(
    model: "Model", draws: "GivenDraws", key: "Array", **options: Unpack[EstimateOptions]
) -> tuple[dict[str, object], str]:
    """What a posterior leaves open of λ and R0, as a JSON object and as text."""
    from jaxepi.analysis.uncertain_threshold import threshold_draws

    each = threshold_draws(model, draws, key=key, **options)
    ends, count = each.quantiles, len(each.values)
    result: dict[str, object] = {
        name: dict(zip(("value", "lower", "upper"), own, strict=True)) for name, own in ends.items()
    }
    result |= {"probability": each.probability, "probability_stderr": each.probability_stderr}
    growth, *r0 = (
        "{:.4g} ({:.4g} to {:.4g})".format(*own) for own in (ends["lambda"], *ends["r0"].T)
    )
    text = (
        f"The disease invades in {100 * each.probability:.0f} % of the posterior's {count} draws.\n"
        f"Medians and 95 % intervals: λ = {growth}, R0 = {', '.join(r0)}"
    )
    return result | {"draws": count, "converged": each.converged}, text


def report(
    model: "Model", key: "Array", *, rows: int | None = 5, **options: Unpack[EstimateOptions]
) -> tuple["Threshold", dict[str, object], str]:
    """The threshold, its JSON object, and its text with the `rows` parameters that matter most."""
    from jaxepi.analysis.threshold.choose_method import threshold

    growth = threshold(model, key=key, **options)
    numbers_ready = meanwhile(lambda: (growth.r0, growth.r0_with_noise, growth.initial_growth))
    slopes = growth.gradient
    r0 = numbers_ready.result()[0].tolist()
    result = {
        "lambda": float(growth.value),
        "stderr": float(growth.stderr),
        "method": growth.method,
        "converged": bool(growth.converged),
        "verdict": growth.verdict,
        "r0": r0,
        "r0_with_noise": growth.r0_with_noise.tolist(),
        "initial_growth": float(growth.initial_growth),
        "outbreak_first": growth.outbreak_first,
        "assumptions": growth.assumptions,
        "infected": growth.infected,
        "new_infections": growth.new_infections,
        "gradient": _as_arrays(model, slopes),
        "gradient_stderr": _as_arrays(model, growth.gradient_stderr),
        "elasticities": growth.elasticities(),
        "details": {name: value for name, value in growth.details.items() if value.ndim == 0},
    }
    units = f"{model.calendar.unit}s" if model.calendar else "units of time"
    numbers, corrected = (
        ", ".join("undefined" if math.isnan(number) else f"{number:.6g}" for number in own)
        for own in (r0, growth.r0_with_noise.tolist())
    )
    lines = [
        f"λ = {with_error(growth.value, growth.stderr)}  ({_how(growth)})",
        f"R0 = {numbers}  (without noise{', in each regime alone' if len(r0) > 1 else ''})",
        *[f"R̂ = {corrected}  (the R0 that has this λ without noise)"] * (corrected != numbers),
        *[_NO_R0] * all(map(math.isnan, r0)),
        _verdict(growth, units),
    ]
    if growth.assumptions:
        lines.append(f"This is for what holds in the end: {'; '.join(growth.assumptions)}.")
    if growth.outbreak_first:
        lines.append(_OUTBREAK.format(time=growth.initial_doubling_time, units=units))
    chance, in_words = outbreak.describe(model, growth)
    result |= chance
    lines += [*in_words, *_remarks(model, growth)]
    extra, shape = (eigenvectors if model.groups else spatial).describe(model, growth)
    lines += [shape] if shape else []
    return (
        growth,
        result | extra,
        "\n".join([*lines, *_what_moves(growth, 0 if math.isinf(growth.value) else rows)]),
    )
