"""Which drivers a model has, and the order in which they act."""

from jaxepi.backend.types import DType
from jaxepi.expr.graph import Expr, symbol
from jaxepi.model.features import JITTER, features
from jaxepi.model.model import Model
from jaxepi.solve.drivers.belief import Filter
from jaxepi.solve.drivers.brownian import Brownian, Increments, SplitBrownian
from jaxepi.solve.drivers.brownian_fields import source_count
from jaxepi.solve.drivers.driver import Driver
from jaxepi.solve.drivers.events import DatedEvents, RandomEvents
from jaxepi.solve.drivers.parameter_noise import NoisyParameters
from jaxepi.solve.drivers.peaks import Peaks
from jaxepi.solve.drivers.regimes import Chain
from jaxepi.solve.drivers.scales import Compensation
from jaxepi.solve.drivers.step_control import StepControl
from jaxepi.solve.drivers.time_jumps import TimeJumps
from jaxepi.solve.drivers.triggers import Triggers
from jaxepi.solve.equations.stepped_flows import stepped
from jaxepi.solve.schemes.adaptive import AdaptiveScheme
from jaxepi.solve.schemes.scheme import Scheme


def assemble(
    model: Model,
    scheme: Scheme,
    dtype: DType,
    *,
    counted: tuple[int, ...],
    integrands: tuple[Expr, ...],
    peaks: tuple[Expr, ...],
    fixed_times: bool,
    coupled: bool,
    for_counts: tuple[Driver, ...],
) -> tuple[Driver, ...]:
    """The arguments are those of `Stepper`, and the drivers that `[counts]` needs."""
    declaration, used = model.declaration, features(model)
    form, timeline = stepped(declaration, integrands), declaration.expanded.timeline
    dated = tuple(event for event in timeline.events if event.times)
    random = tuple(event for event in timeline.events if event.rate)
    drivers: list[Driver] = []
    if form.edges:
        drivers.append(TimeJumps(form.edges, mark=1))
    if dated:
        drivers.append(DatedEvents(dated, form.event_counts, counted))
    if timeline.triggered:
        is_noisy = bool(used & JITTER)
        drivers.append(Triggers(timeline.triggered, form.timed, is_noisy, mark=2))
    if peaks:  # It sees the state after a dated event, and before a random one.
        drivers.append(Peaks(peaks, form.timed))
    if random:
        drivers.append(RandomEvents(random, counted, mark=2 + len(timeline.triggered)))
    if for_counts:  # After all that cuts a step or moves people.
        drivers += for_counts
        fixed_times = True  # Whole people do not follow a jump's time smoothly.
    is_cut = any(driver.cuts for driver in drivers)
    if count := scheme.own_increments(declaration):
        drivers.append(Increments(count, is_cut))
    elif count := source_count(declaration):
        # An event must meet the noise up to its instant, and none beyond.
        split = coupled or timeline.events
        drivers.append(SplitBrownian(count, is_cut, coupled) if split else Brownian(count, is_cut))
    if compensated := tuple(event for event in random if event.compensated):
        drivers.append(Compensation(compensated))
    if noises := declaration.expanded.parameter_noise:
        shapes = tuple(
            declaration.shape_of(symbol(own.symbol)) if declaration.groups else () for own in noises
        )
        drivers.append(NoisyParameters(noises, shapes, is_cut, coupled))
    if isinstance(scheme, AdaptiveScheme):
        drivers.append(StepControl())
    if declaration.tracks_belief:
        drivers.append(Filter(model))
    if model.regimes > 1:  # Last, so that the others see the regime that a step was in.
        drivers.append(Chain(model, dtype, fixed_times or bool(random)))
    return tuple(drivers)
