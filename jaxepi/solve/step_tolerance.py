"""A request for steps that are chosen by their error: its checks, and its longest step."""

import jax.numpy as jnp
import numpy as np

from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray, Numeric
from jaxepi.errors import InputError
from jaxepi.expr.graph import Expr
from jaxepi.expr.symbols import Kind
from jaxepi.model.features import Feature, features
from jaxepi.model.model import Model
from jaxepi.model.read_entry import as_number
from jaxepi.solve.readout import Readout
from jaxepi.solve.schemes.adaptive import AdaptiveScheme, abrupt_part, locates_roughly
from jaxepi.solve.step_size import RESOLUTION, step_now

LOOSEST, TIGHTEST = 1e-2, {"float32": 1e-6, "float64": 1e-13}
# What a fit without noise asks for.
USUAL = 1e-7


def checked_scheme(
    model: Model, tolerance: float, readout: Readout, dtype: np.dtype
) -> AdaptiveScheme:
    if not is_concrete(tolerance):
        raise InputError("tolerance must be a plain number. It cannot be traced.")
    tolerance, tightest = as_number(tolerance, "tolerance"), TIGHTEST[dtype.name]
    if not tightest <= tolerance <= LOOSEST:
        raise InputError(
            f"tolerance is a relative error from {tightest:g} to {LOOSEST:g} in {dtype}, "
            f"not {tolerance:g}."
        )
    if part := abrupt_part(model, readout.integrands):
        raise InputError(f"a tolerance cannot be kept with {part}. Give a step dt in its place.")
    return AdaptiveScheme(tolerance)


def may_hide_a_pulse(model: Model, integrands: tuple[Expr, ...]) -> bool:
    """Whether a formula changes with the time, so that one long step could pass over a change."""
    return Feature.TIME in features(model) or model.declaration.varies_with(Kind.TIME, *integrands)


def longest_step(model: Model, times: AnyArray, tolerance: float, readout: Readout) -> Numeric:
    span, is_rough = times[-1] - times[0], bool(readout.peaks) or locates_roughly(model)
    if not (is_rough or may_hide_a_pulse(model, readout.integrands)):
        return (np if is_concrete(span) else jnp).where(span > 0, span, 1)
    # Peaks and switches are placed by a parabola, whose error goes with the cube of the step.
    step, reach = step_now(model, times[0], span), tolerance ** (1 / 3) if is_rough else 1
    return (np.asarray(step) if is_concrete(step) else step) * (reach / RESOLUTION)
