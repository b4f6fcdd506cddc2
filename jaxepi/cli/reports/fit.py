"""A fit as text and as JSON."""

from typing import TYPE_CHECKING

from jaxepi.cli.display import short, table, with_error

if TYPE_CHECKING:
    import numpy as np

    from jaxepi.inference.fitting.predictive import Forecast
    from jaxepi.inference.fitting.result import Fit
    from jaxepi.inference.fitting.smoothing import Smoothed
    from jaxepi.inference.observations.series import Observed
    from jaxepi.inference.sampling.posterior import Posterior
    from jaxepi.inference.search.intervals import Estimate

_FORECAST_ROWS, _FORECAST_GROUPS = 5, 20


def written(dates: "np.ndarray") -> list[str | float]:
    return (dates.astype(str) if dates.dtype.kind == "M" else dates).tolist()


def _entry(estimate: "Estimate | None") -> dict | None:
    if estimate is None:
        return None
    entry = {key: getattr(estimate, key) for key in ("value", "lower", "upper", "stderr")}
    drawn = {key: getattr(estimate, key) for key in ("mean", "sd", "rhat", "ess")}
    entry |= {key: numbers for key, numbers in drawn.items() if numbers is not None}
    dates = {key: getattr(estimate, key) for key in ("date", "lower_date", "upper_date")}
    if estimate.date:
        entry.update({key: day and str(day) for key, day in dates.items()})
    return entry | ({"by": list(estimate.by)} if estimate.by else {})


def _rows(fitted: "Fit", name: str) -> dict[str, list]:
    """The `times` of a table's rows, and their `dates`; nothing for another parameter."""
    rows, calendar = fitted.model.declaration.timeline.table(name), fitted.model.calendar
    if rows is None:
        return {}
    times = list(rows.knots.times)
    return {"times": times} | ({"dates": written(calendar.dates(times))} if calendar else {})


def estimates_json(fitted: "Fit") -> dict[str, object]:
    groups = {axis: list(labels) for axis, labels in fitted.model.groups.items()}
    return {
        **({"groups": groups} if groups else {}),
        "estimates": {n: (_entry(e) or {}) | _rows(fitted, n) for n, e in fitted.estimates.items()},
        "loglik": fitted.loglik,
        "stderr": fitted.stderr,
        "converged": fitted.converged,
        **({"posterior": _chains(fitted.posterior)} if fitted.posterior else {}),
        **({"training": fitted.training._asdict()} if fitted.training else {}),
    }


def by_json(observed: "Observed") -> dict[str, object]:
    by = {series.column: list(series.by) for series in observed.series if series.by}
    return {"by": by} if by else {}


def as_json(fitted: "Fit", forecast: "Forecast", observed: "Observed") -> dict[str, object]:
    filtering, ahead = fitted.filtering, forecast.ahead
    return estimates_json(fitted) | {
        "r0": _entry(fitted.r0),
        "r0_during": {name: _entry(r0) for name, r0 in fitted.r0_during.items()},
        "lambda": _entry(fitted.threshold),
        "method": "particle filter" if filtering.particles else "exact",
        "particles": filtering.particles,
        "dt": filtering.dt,
        "times": written(forecast.dates[~ahead]),
        "ess": filtering.ess if filtering.particles else None,
        "regime": filtering.regime,
        "forecast": {
            "times": written(forecast.dates[ahead]),
            **by_json(observed),
            "quantiles": {
                name: {f"{p:g}": row[ahead] for p, row in zip(forecast.levels, rows, strict=True)}
                for name, rows in forecast.quantiles.items()
            },
        },
    }


def smoothed_json(smoothed: "Smoothed | None") -> dict[str, object]:
    if smoothed is None:
        return {}

    def by_level(quantiles: "np.ndarray") -> dict[str, "np.ndarray"]:
        return {f"{p:g}": row for p, row in zip(smoothed.levels, quantiles, strict=True)}

    return {
        "smoothed": {
            "times": written(smoothed.dates),
            "parameters": {name: by_level(own) for name, own in smoothed.parameters.items()},
            "rt": None if smoothed.rt is None else by_level(smoothed.rt),
        }
    }


def _spread_out(rows: "np.ndarray", most: int) -> "np.ndarray":
    import numpy as np

    return rows[np.unique(np.linspace(0, len(rows) - 1, most).round().astype(int))]


def _labels(dates: "np.ndarray") -> list[str]:
    return [time if isinstance(time, str) else f"{time:g}" for time in written(dates)]


def smoothed_text(smoothed: "Smoothed | None") -> str:
    import numpy as np

    if smoothed is None:
        return ""
    courses = smoothed.parameters | ({} if smoothed.rt is None else {"Rt": smoothed.rt})
    courses = {name: own for name, own in courses.items() if own.ndim == 2}
    shown = _spread_out(np.arange(len(smoothed.times)), _FORECAST_ROWS + 1)
    rows = [[label] for label in _labels(smoothed.dates[shown])]
    for own in courses.values():
        for row, (lower, _, median, _, upper) in zip(rows, own[:, shown].T, strict=True):
            row += [short(median, 3), f"{short(lower, 3)} to {short(upper, 3)}"]
    header = ["given all data", *(cell for name in courses for cell in (name, "95 % interval"))]
    return table(header, rows) if courses else ""


def estimates_text(fitted: "Fit", *, with_thresholds: bool = True) -> str:
    import numpy as np

    derived, rows, named = [], [], {}
    if with_thresholds:
        during = [(f"R0 during {name}", r0) for name, r0 in fitted.r0_during.items()]
        derived = [("R0", fitted.r0), *during, ("λ", fitted.threshold)]
    for name, estimate in fitted.estimates.items():
        groups = {f"{name}[{label}]": own for label, own in estimate.by_label().items()}
        named |= groups or {name: estimate}
    derived = [(f"{name} of the model" if name in named else name, own) for name, own in derived]
    for name, estimate in [*named.items(), *derived]:
        if estimate is None:
            continue
        numbers = np.column_stack([estimate.value, estimate.lower, estimate.upper])
        moments = _rows(fitted, name)
        marks = moments.get("dates") or [f"t = {time:g}" for time in moments.get("times", ())]
        for k, (value, lower, upper) in enumerate(numbers):
            label = (
                f"{name} at {marks[k]}" if marks else f"{name}[{k}]" if len(numbers) > 1 else name
            )
            interval = f"{lower:.4g} to {upper:.4g}" if lower != upper else ""
            rows.append([label, value, "not reached" if marks and np.isnan(lower) else interval])
        if estimate.date:
            ends = f"{estimate.lower_date or 'any date'} to {estimate.upper_date or 'any date'}"
            rows[-1][0] = f"{name} as a time"
            rows.insert(-1, [name, str(estimate.date), ends])
    return (
        table(["", "median" if fitted.posterior else "estimate", "95 % interval"], rows)
        if rows
        else ""
    )


def _chains(posterior: "Posterior") -> dict[str, object]:
    chains, draws = posterior.diverging.shape
    return {
        "method": posterior.method,
        "chains": chains,
        "draws": draws,
        "divergences": int(posterior.diverging.sum()),
        "acceptance": float(posterior.acceptance.mean()),
        "particles": posterior.particles,
    }


def chains_text(fitted: "Fit") -> str:
    import numpy as np

    if not fitted.posterior:
        return ""
    chains, estimates = _chains(fitted.posterior), fitted.estimates.values()
    rhat = np.concatenate([np.array(e.rhat, float).ravel() for e in estimates])
    ess = np.concatenate([np.array(e.ess, float).ravel() for e in estimates])
    method = {"nuts": "NUTS", "pmmh": "particle marginal Metropolis–Hastings"}
    return (
        f"{chains['chains']} chains of {chains['draws']} draws by "
        f"{method.get(fitted.posterior.method, 'Metropolis–Hastings')}, which have "
        f"{'' if fitted.converged else 'NOT '}converged: R-hat is at most "
        f"{np.fmax.reduce(rhat):.3f}, and the effective sample size at least "
        f"{np.fmin.reduce(ess):.0f}."
    )


def likelihood_text(fitted: "Fit", labels: tuple[str, ...]) -> str:
    filtering = fitted.filtering
    is_stepless = fitted.model.declaration.counts == "exact"
    step = "every event" if is_stepless else f"dt = {float(filtering.dt):.3g}"
    if not filtering.particles:
        return f"Log-likelihood {fitted.loglik:.4f} (exact, {step})"
    return (
        f"Log-likelihood {with_error(fitted.loglik, fitted.stderr)} "
        f"({filtering.particles} particles, {step})\nThe fewest particles carry weight, "
        f"{float(filtering.ess.min()):.0f} in effect, at {labels[int(filtering.ess.argmin())]}."
    )


def forecast_text(forecast: "Forecast", observed: "Observed", most: int = _FORECAST_ROWS) -> str:
    import numpy as np

    ahead = np.flatnonzero(forecast.ahead)
    if not ahead.size:
        return ""
    shown, places = _spread_out(ahead, most), list(map(forecast.levels.index, (0.025, 0.5, 0.975)))
    times = _labels(forecast.dates[shown])

    def cells(quantiles: "np.ndarray") -> list[str]:
        lower, median, upper = quantiles
        interval = f"{short(lower, 3)} to {short(upper, 3)}"
        return ["", ""] if np.isnan(median) else [short(median, 3), interval]

    header, rows, tables = ["forecast"], [[time] for time in times], []
    for series in observed.series:
        quantiles = forecast.quantiles[series.column][places][:, shown].reshape(3, len(shown), -1)
        if not series.axes:
            header += [series.column, "95 % interval"]
            rows = [row + cells(quantiles[:, k, 0]) for k, row in enumerate(rows)]
            continue
        ends = sorted({0, len(shown) - 1})
        lines = [
            [name, *(cell for k in ends for cell in cells(quantiles[:, k, place]))]
            for place, name in enumerate(series.columns[:_FORECAST_GROUPS])
        ]
        text = table(["forecast", *(h for k in ends for h in (times[k], "95 % interval"))], lines)
        more = series.size - len(lines)
        tables.append(text + f"\n  and {more} more, which --json gives" * bool(more))
    return "\n\n".join([table(header, rows)] * (len(header) > 1) + tables)
