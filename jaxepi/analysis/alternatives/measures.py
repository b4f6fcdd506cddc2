"""What a comparison measures: the outputs, or the usual ones, and the curves behind them."""

from jaxepi.expr.graph import Expr, symbol, total
from jaxepi.model.model import Model
from jaxepi.model.parts.groups import By
from jaxepi.model.parts.outputs import Output


def _infected(model: Model) -> Expr:
    """Their sum, by the axes that all of them have, so that nobody is counted twice."""
    declaration = model.declaration
    axes = {name: declaration.axes_of(name) for name in model.infected}
    shared = [axis for axis in declaration.axes if all(axis in own for own in axes.values())]
    return total(
        declaration.summed(symbol(name), (axis for axis in own if axis not in shared))
        for name, own in axes.items()
    )


def measures(model: Model) -> tuple[Output, ...]:
    """The curves, and then the outputs of one number. A curve may be a compartment's own."""
    declared = model.declaration.timeline.outputs
    taken = {*model.compartments, *(output.name for output in declared)}

    def added(name: str, kind: str, of: Expr | str, by: By | None = None) -> Output:
        while name in taken and of is not symbol(name):
            name += "_"
        taken.add(name)
        return Output(name, kind, of, by)

    numbers = [output for output in declared if not output.is_series]
    curves = [output for output in declared if output.is_series]
    infected, axes_of = _infected(model), model.declaration.axes_of
    if not numbers and model.infected:
        caught = [
            flow
            for flow in model.flows
            if flow.target in model.infected and flow.source not in (None, *model.infected)
        ]
        for flow in caught:
            name = "infections" if len(caught) == 1 else f"infections {flow.name}"
            numbers.append(added(name, "total", flow.name))
            for axis in axes_of(flow) if model.groups else ():
                numbers.append(added(f"{name}_by_{axis.name}", "total", flow.name, (axis.name,)))
        numbers.append(added("peak_infected", "peak", infected))
        numbers.append(added("peak_time", "peak_time", infected))
    elif not numbers:
        numbers = [added(f"final_{name}", "final", symbol(name)) for name in model.compartments]
    if not curves and model.infected:
        curves.append(added(str(total(map(symbol, model.infected))), "series", infected))
    for output in numbers:
        kind = "running" if output.kind == "total" else "series"
        if not any((curve.kind, curve.of) == (kind, output.of) for curve in curves):
            name = f"{output.name} so far" if kind == "running" else str(output.of)
            curves.append(added(name, kind, output.of))
    return (*curves, *numbers)
