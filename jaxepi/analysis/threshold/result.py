"""`Threshold`: the growth rate λ of a rare infection, and what follows from it."""

import math
from collections.abc import Callable, Mapping
from itertools import product
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast
from weakref import WeakKeyDictionary

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxepi import export
from jaxepi.analysis.disease_free.linearise import Linearised, linearise
from jaxepi.analysis.outbreak.branching import Outbreak
from jaxepi.analysis.threshold.eigenvectors import Eigenvectors, labelled
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray
from jaxepi.errors import InputError
from jaxepi.model.declaration import Declaration
from jaxepi.model.parts.space import Space

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The verdict is undecided while λ is within this many standard errors of 0.
INTERVAL = 2.0


class GrowthEstimate(NamedTuple):
    """What a method returns from compiled code."""

    value: Array
    error: Array
    failure: Array
    details: dict[str, Array]

    def failed(self, failure: Array) -> "GrowthEstimate":
        """With this `Failure`. Unless that is none, the numbers and their derivatives are NaN."""
        spoilt = jnp.where(failure == 0, 1, jnp.nan).astype(self.value.dtype)
        return GrowthEstimate(self.value * spoilt, self.error * spoilt, failure, self.details)


class Finding(NamedTuple):
    """What a method hands to `threshold`."""

    estimate: GrowthEstimate
    gradient: Partial
    converged: AnyArray
    # Why it did not converge.
    doubt: str | None = None

    @staticmethod
    def without_answer(failure: Array) -> "Finding":
        nothing = jnp.asarray(jnp.nan)
        return Finding(
            GrowthEstimate(nothing, nothing, failure, {}), Partial(dict), np.array(False)
        )


class Gradient(NamedTuple):
    """A gradient by parameter that was estimated from samples."""

    mean: dict[str, Array]
    stderr: dict[str, Array]

    @staticmethod
    def of_batches(slopes: Mapping[str, AnyArray]) -> "Gradient":
        """From independent estimates along the first axis, whose spread gives the error."""
        errors = {n: s.std(axis=0) / math.sqrt(max(len(s) - 1, 1)) for n, s in slopes.items()}
        means = {name: slope.mean(axis=0) for name, slope in slopes.items()}
        return jax.tree.map(jnp.asarray, Gradient(means, errors))


class Sensitivity(NamedTuple):
    """How one parameter θ moves λ. For a map or a table: its mean, and raising all of it."""

    value: float
    gradient: float
    stderr: float
    elasticity: float


class HotSpot(NamedTuple):
    """Where an outbreak takes hold in space."""

    # The position of its peak, by axis.
    peak: dict[str, float]
    # The share of the domain on which it is above half of that peak.
    extent: float
    flat: bool


class ShareGrowth(NamedTuple):
    """The growth rate of the share infected: λ less the exponent of the population itself."""

    value: float
    stderr: float
    # "grows", "falls" or "undecided".
    verdict: str


Done = TypeVar("Done")
# Results of deferred work, kept for as long as the work itself is.
_DONE: WeakKeyDictionary[Partial, object] = WeakKeyDictionary()


def _zeros_like(slope: Array) -> Array:
    """NaN stays NaN. A known value is worked out in NumPy, which compiles nothing."""
    return jax.device_put(0 * np.asarray(slope)) if is_concrete(slope) else 0 * slope


def _doubling_time(rate: float) -> float:
    return math.log(2) / abs(rate) if rate else math.inf


class Threshold(eqx.Module, export.Tabulated):
    """The threshold λ of a model. If λ < 0 the infection dies out, and if λ > 0 it invades.

    `r0`, `initial_growth` and `gradient` are computed when first asked for.

    Attributes:
        value: λ. Under a JAX transformation it is NaN where the model has none.
        stderr: The standard error, with the error of the grid or step included. If exact it
            is 0, or for seasons the tiny error of integrating over one period.
        method: "exact", "quadrature" or "monte-carlo".
        converged: Whether the tolerance was met and `stderr` can be trusted.
        details: Further numbers of the method, such as the step that it chose.
        assumptions: In words, what holds in the end of a schedule, and so what λ and R0 are for.
    """

    value: Float[Array, ""]
    stderr: Float[Array, ""]
    method: str = eqx.field(static=True)
    converged: Bool[Array, ""]
    details: dict[str, Array]
    assumptions: tuple[str, ...] = eqx.field(static=True)
    _r0: Array | Partial
    _r0_with_noise: Array | Partial
    _initial_growth: Array | Partial | None
    _gradient: Mapping[str, Array] | Gradient | Partial
    _eigenvectors: Partial | None
    _parameters: dict[str, Array] | None
    _declaration: Declaration | None = eqx.field(static=True)
    _outbreak: Partial | None

    def __init__(
        self,
        *,
        value: Array,
        stderr: Array,
        method: str,
        converged: AnyArray,
        r0: Array | Partial,
        gradient: Mapping[str, Array] | Gradient | Partial,
        details: Mapping[str, Array] | None = None,
        parameters: Mapping[str, Array] | None = None,
        declaration: Declaration | None = None,
        initial_growth: Array | Partial | None = None,
        assumptions: tuple[str, ...] = (),
        outbreak: Partial | None = None,
        eigenvectors: Partial | None = None,
        r0_with_noise: Partial | None = None,
    ) -> None:
        self._r0_with_noise = r0_with_noise or r0
        self.assumptions, self._outbreak, self._eigenvectors = assumptions, outbreak, eigenvectors
        self.value, self.stderr, self.method, self.converged = (
            value,
            stderr,
            method,
            cast(Array, converged),
        )
        self._r0, self._gradient, self.details = r0, gradient, dict(details or {})
        weights = declaration.weights if declaration else ()
        numbers = {name: own for name, own in (parameters or {}).items() if name not in weights}
        self._parameters = None if parameters is None else numbers
        self._declaration, self._initial_growth = declaration, initial_growth

    def _force(self, work: Done | Partial) -> Done:
        if not isinstance(work, Partial):
            return work
        if work in _DONE:
            return cast(Done, _DONE[work])
        run: Callable[..., Done] = Partial.__call__
        for _ in range(np.ndim(self.value)):  # This result came out of `vmap`.
            run = jax.vmap(run)
        result = run(work)
        if is_concrete(result):
            _DONE[work] = result
        return result

    @property
    def r0(self) -> Float[Array, " regimes"]:
        """The next-generation number of the noise-free model, held in each regime.

        Dividing the `new_infections` by it makes that model's λ zero, with seasons too.
        """
        return self._force(self._r0)

    @property
    def r0_with_noise(self) -> Float[Array, " regimes"]:
        """The R0 with which the noise-free model would have this λ. It is above 1 just if λ > 0.

        If the infected leave their one compartment at the rate c, it is 1 + λ / c, and at least 0.

        Example:
            >>> growth = jaxepi.threshold(jaxepi.load("siqs-3.1").model)
            >>> print(f"{growth.r0[0]:.3f} {growth.r0_with_noise[0]:.3f}")
            0.889 0.194
        """
        return self._force(self._r0_with_noise)

    @property
    def initial_growth(self) -> Float[Array, ""]:
        """The growth rate of a rare infection at the initial state and time.

        Under switching it is the mean over the regime that a path starts in.

        Example:
            >>> campaign = jaxepi.Model(
            ...     initial={"S": 990, "I": 10, "V": 0},
            ...     infected=["I"],
            ...     flows={"S -> I": "0.6 * S * I / 1000", "I ->": "0.2 * I", "S -> V": "S / 5000"},
            ... )
            >>> growth = jaxepi.threshold(campaign)
            >>> round(float(growth.value), 3), round(float(growth.initial_growth), 3)
            (-0.2, 0.4)
        """
        if self._initial_growth is None:
            raise InputError("this threshold was made without a model, so it has no initial state.")
        return self._force(self._initial_growth)

    @property
    def outbreak_first(self) -> bool | np.ndarray:
        """Whether a rare infection grows at first, although it does not invade in the long run."""
        others = np.asarray(self.verdict) != "invades"
        value, growth = np.asarray(self.value), np.asarray(self.initial_growth)
        margin = INTERVAL * np.asarray(self.stderr) + np.asarray(self.details.get("rounding", 0))
        first = others & (growth > np.maximum(value, 0) + margin)
        return first if first.ndim else bool(first)

    @property
    def outbreak(self) -> Outbreak:
        """`outbreak_probability` as its `value`, with `stderr`, `is_exact` and `converged`."""
        if self._outbreak is None:
            raise InputError("an outbreak probability needs whole people. Give the model [counts].")
        return self._force(self._outbreak)

    @property
    def outbreak_probability(self) -> Float[Array, ""]:
        """Under `[counts]`, the chance that the initial infected start a major outbreak.

        That is a line of infection which never ends while the susceptible last. At constant rates
        it is exact and can be traced. Otherwise it is simulated; see `outbreak.stderr`.

        Example:
            >>> growth = jaxepi.threshold(jaxepi.load("small-outbreak").model)
            >>> round(float(growth.outbreak_probability), 4)  # 1 − (1 / R0)³
            0.7037
        """
        return self.outbreak.value

    @property
    def initial_doubling_time(self) -> float:
        """As `doubling_time`, for `initial_growth`."""
        return _doubling_time(float(self.initial_growth))

    def _linearised(self) -> Linearised:
        if self._declaration is None:
            raise InputError("this threshold was made without a model, so it has no flows.")
        return linearise(self._declaration)

    @property
    def infected(self) -> tuple[str, ...]:
        """The compartments that count as infected: those listed, and any others that transmit."""
        return self._linearised().carriers

    @property
    def dead_ends(self) -> tuple[str, ...]:
        """Those of `infected` that lead to no new infection. Their decay may still set λ."""
        return self._linearised().dead_ends

    @property
    def new_infections(self) -> tuple[str, ...]:
        """The flows that `r0` takes, wholly or in part, for new infections."""
        slopes = (slope for own in self._linearised().parts for slope in own.slopes)
        return tuple(dict.fromkeys(slope.flow.name for slope in slopes if slope.is_new))

    def _as_declared(self, arrays: dict[str, Array]) -> dict[str, Array]:
        return self._declaration.with_modules(dict(arrays)) if self._declaration else dict(arrays)

    @property
    def gradient(self) -> dict[str, Array]:
        """∂λ/∂parameter, in the shape of each parameter. That of a network is a module."""
        slopes = self._force(self._gradient)
        return self._as_declared(dict(slopes.mean if isinstance(slopes, Gradient) else slopes))

    @property
    def gradient_stderr(self) -> dict[str, Array]:
        """The sampling error of `gradient`; 0 if nothing was sampled."""
        slopes = self._force(self._gradient)
        if isinstance(slopes, Gradient):
            return self._as_declared(slopes.stderr)
        return self._as_declared(jax.tree.map(_zeros_like, dict(slopes)))

    @property
    def verdict(self) -> str | np.ndarray:
        """ "dies out", "invades", or "undecided" if λ is within two standard errors of 0."""
        if not is_concrete((self.value, self.stderr)):
            raise InputError("the verdict is text, so read it outside jit, vmap and grad.")
        value, margin = np.asarray(self.value), INTERVAL * np.asarray(self.stderr)
        margin = margin + np.asarray(self.details.get("rounding", 0))
        words = np.select([value < -margin, value > margin], ["dies out", "invades"], "undecided")
        return words if words.ndim else str(words)

    @property
    def doubling_time(self) -> float:
        """ln 2 / |λ|: the time in which a rare infection doubles, or halves if λ < 0."""
        return _doubling_time(float(self.value))

    def _entries(self, name: str, value: np.ndarray, by_group: bool) -> list[str] | None:
        """The names of the entries of a parameter; None if it is to be taken as a whole."""
        declaration = self._declaration
        if declaration is not None and declaration.timeline.table(name):
            return None
        if declaration is not None and declaration.groups and name in declaration.groups.by_name:
            labels = (axis.labels for axis in declaration.layout(name, value).axes)
            return [f"{name}[{', '.join(own)}]" for own in product(*labels)] if by_group else None
        is_by_regime = value.ndim == 1 and len(value) > 1
        return [f"{name}[{k}]" for k in range(len(value))] if is_by_regime else None

    def elasticities(self, *, relative: bool = True, by_group: bool = False) -> dict[str, float]:
        """(θ/|λ|) ∂λ/∂θ for each parameter θ, largest first: the % change in λ for +1 % in θ.

        A parameter that differs by regime has one entry for each, such as "beta[1]". A table, a
        map or an array by group has one in all, for raising every value.

        Args:
            relative: If false, the entries are θ ∂λ/∂θ, which stay finite at λ = 0.
            by_group: Give each group an entry, such as "C[0-19, 65+]".

        Returns:
            One number for each name.

        Example:
            >>> shares = jaxepi.threshold(jaxepi.load("sirs-fig3").model).elasticities()
            >>> round(shares["beta"], 3)
            1.212
        """
        if self._parameters is None or np.ndim(self.value) or not is_concrete(self.value):
            raise InputError("elasticities need the threshold of one model, outside jit and vmap.")
        changes = {}
        for name, slope in self.gradient.items():
            if name not in self._parameters:  # The weights of a network have no elasticity.
                continue
            change = np.asarray(slope) * np.asarray(self._parameters[name])
            if names := self._entries(name, change, by_group):
                changes |= zip(names, change.ravel(), strict=True)
            else:
                changes[name] = change.sum()
        size = np.abs(np.asarray(self.value)) if relative else 1.0
        with np.errstate(all="ignore"):
            ranked = sorted(changes.items(), key=lambda item: -np.nan_to_num(abs(item[1])))
            return {name: float(change / size) + 0.0 for name, change in ranked}

    def sensitivities(self, *, by_group: bool = False) -> dict[str, Sensitivity]:
        """The `value`, `gradient`, `stderr` and `elasticity` of each entry of `elasticities`."""
        shares, entries = self.elasticities(by_group=by_group), {}
        for name, parameter in (self._parameters or {}).items():
            columns = parameter, self.gradient[name], self.gradient_stderr[name]
            value, slope, error = map(np.asarray, columns)
            if names := self._entries(name, value, by_group):
                rows = np.stack([value, slope, error], axis=-1).reshape(-1, 3)
                entries |= zip(names, rows, strict=True)
            else:
                entries[name] = value.mean(), slope.sum(), error.sum()
        return {n: Sensitivity(*map(float, (*entries[n], share))) for n, share in shares.items()}

    def eigenvectors(self, *, initial: bool = False) -> Eigenvectors:
        """With groups, those that a small outbreak falls on, and those that drive it.

        They are the eigenvectors of the noise-free Jacobian of the compartments that lead to new
        infections, with the rates averaged over regimes and seasons.

        Args:
            initial: Take the initial state and time, as `initial_growth` does, not the long run.

        Returns:
            The `right` and `left` vector by compartment, in the shape of its `axes`; and by axis
            and label, the shares `falls_on` and `driven_by`.

        Example:
            >>> model = jaxepi.Model(
            ...     groups={"age": ["young", "old"]}, initial={"I": 1}, infected=["I"],
            ...     parameters={"C": {"by": ["age", "age"], "values": [[3, 3], [1, 1]]}},
            ...     flows={"-> I": "C @ I", "I ->": "I"},
            ... )
            >>> shares = jaxepi.threshold(model).eigenvectors().falls_on["age"]
            >>> round(shares["young"], 6)
            0.75
        """
        declaration, work = self._declaration, self._eigenvectors
        if not (declaration and declaration.groups and work):
            raise InputError("eigenvectors need the threshold of a model with [groups].")
        if np.ndim(self.value) or not is_concrete(self.value):
            raise InputError("eigenvectors need the threshold of one model, outside jit and vmap.")
        return labelled(declaration, work(bool(initial)))

    def _spatial(self) -> tuple[Declaration, Space]:
        if self._declaration is None or self._declaration.space is None or np.ndim(self.value):
            raise InputError("this needs the threshold of one model with [space].")
        return self._declaration, self._declaration.space

    def eigenfunction(self) -> dict[str, Float[np.ndarray, "*cells"]]:
        """In space, the shape of an outbreak by infected compartment, with a largest value of 1."""
        names = linearise(self._spatial()[0]).carriers
        return dict(zip(names, np.asarray(self.details["eigenfunction"]), strict=True))

    def hot_spot(self) -> HotSpot:
        """In space, the `peak` of the summed eigenfunction, its `extent`, and if it is `flat`."""
        centres, summed = self._spatial()[1].centres(), np.sum([*self.eigenfunction().values()], 0)
        cell = np.unravel_index(summed.argmax(), summed.shape)
        peak = {axis: float(at[k]) for (axis, at), k in zip(centres.items(), cell, strict=True)}
        extent = float(np.mean(summed >= 0.5 * summed.max()))
        return HotSpot(peak, extent, bool(np.ptp(summed) < 1e-6))

    def share_growth(self) -> ShareGrowth:
        """In space, the growth rate of the share infected: its `value`, `stderr` and `verdict`."""
        self._spatial()
        lead = float(self.value) - float(self.details["population_exponent"])
        error = float(self.stderr) + float(self.details["population_stderr"])
        clear = abs(lead) > INTERVAL * error + 1e-9
        return ShareGrowth(
            lead, error, ("grows" if lead > 0 else "falls") if clear else "undecided"
        )

    def plot(self) -> "Figure":
        """The elasticities as a bar chart."""
        return export.plot_elasticities(self)

    def __repr__(self) -> str:
        if np.ndim(self.value) or not is_concrete((self.value, self.stderr)):
            return f"Threshold(shape {np.shape(self.value)}, {self.method})"
        error = f" ± {float(self.stderr):.2g}" if self.stderr else ""
        doubt = "" if self.converged else ", not converged"
        falls = self.verdict == "dies out" and self._initial_growth is not None
        verdict = f"{self.verdict}{' after an outbreak' if falls and self.outbreak_first else ''}"
        verdict += " in the end" if self.assumptions else ""
        return f"Threshold(λ = {float(self.value):.6g}{error}, {verdict}, {self.method}{doubt})"
