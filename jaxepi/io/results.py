"""Results as labelled tables, and as CSV or NetCDF files that say how they were made."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.analysis.alternatives.result import Comparison
from jaxepi.analysis.run_totals import Labels, active_groups, series_names
from jaxepi.analysis.summary import Summary
from jaxepi.backend.multi_host import to_numpy
from jaxepi.errors import InputError
from jaxepi.io.files import PathLike, shortest, write_netcdf_image
from jaxepi.io.labelled import Labelled, date_attributes, dates_of, read_table, write_table
from jaxepi.io.scenario import Scenario
from jaxepi.model.model import Model
from jaxepi.solve.run import Run
from jaxepi.version import __version__

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

FORMAT = 1
MAX_CSV_CELLS = 10**8
SUFFIXES = (".csv", ".nc")


def _key_attributes(result: Run | Summary | Comparison) -> dict[str, str]:
    """The key's words, and its seed if it has one. As text, since NetCDF's integers are signed."""
    key = result.key
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = np.asarray(jax.random.key_data(key) if typed else key).tolist()
    attributes = {"key": " ".join(map(str, words))}
    seed = words[0] << 32 | words[-1]
    # Without x64, `jax.random.key` drops the high half of a seed.
    fits = seed < (2**63 if result.times.dtype == np.float64 else 2**32)
    if fits and np.asarray(jax.random.key_data(jax.random.key(seed))).tolist() == words:
        attributes["seed"] = str(seed)
    return attributes


def provenance(result: Run | Summary | Comparison) -> dict[str, object]:
    """What it takes to make `result` again."""
    try:
        scenario = Scenario(result.model).to_toml()
    except InputError:  # Python code in a flow: its equations are the best record there is.
        scenario = repr(result.model)
    return {
        "format": FORMAT,
        "jaxepi_version": __version__,
        **_key_attributes(result),
        "dtype": result.times.dtype.name,
        "paths": result.paths,
        "dt": shortest(np.asarray(result.dt, result.times.dtype)).item(),
        "scenario": scenario,
    }


def free_name(name: str, taken: Iterable[str]) -> str:
    """`name`, or a variant of it if a compartment is called that."""
    while name in taken:
        name += "_"
    return name


class GroupAxes:
    """The axes of a model's groups in a result whose variables have the names that are `taken`."""

    def __init__(self, model: Model, taken: Collection[str]) -> None:
        self._names: dict[str, str] = {}
        for axis in model.groups:
            others = (*(name for name in model.groups if name != axis), *self._names.values())
            self._names[axis] = free_name(axis, (*taken, *others))
        self.labels = {self._names[axis]: np.array(own) for axis, own in model.groups.items()}

    def __call__(self, groups: Labels) -> tuple[str, ...]:
        return tuple(self._names[axis] for axis in groups)


def _labelled_run(run: Run) -> Labelled:
    model, space, names = run.model, run.model.declaration.space, series_names(run)
    numbers = [own for own in model.declaration.timeline.outputs if not own.is_series]
    groups = GroupAxes(model, (*names, *run.outputs))
    taken = (*names, *run.outputs, *groups.labels)
    path, time, snapshot = (free_name(name, taken) for name in ("path", "time", "snapshot"))
    coords = {path: np.arange(run.paths), time: np.asarray(run.times)} | groups.labels
    axes = (path, time)
    if space is not None:
        coords |= space.centres()
        if len(run.snapshots) < len(run.times):
            coords[snapshot] = np.asarray(run.snapshots)
        axes = (path, snapshot if snapshot in coords else time, *space.centres())
    series = {name: ((*axes, *groups(run.groups(name))), run[name]) for name in names}
    series |= {o.name: ((path, *groups(run.groups(o.name))), run[o.name]) for o in numbers}
    extra = {f"log_{name}": (series[name][0], run.log(name)) for name in model.infected}
    summed = (name for name in names if space or run.groups(name))
    extra |= {f"total_{name}": ((path, time), run.total(name)) for name in summed}
    summed = (own.name for own in numbers if own.by and own.has_total)
    extra |= {f"total_{name}": ((path,), run.total(name)) for name in summed}
    if model.regimes > 1:
        extra["regime"] = ((path, time), run.regime)
    if model.declaration.tracks_belief:
        extra["signal"] = ((path, time), run.signal)
        extra |= {f"belief_{k}": ((path, time), run.belief[..., k]) for k in range(model.regimes)}
    for name, own in active_groups(model).items():
        extra[f"active_{name}"] = ((path, time, *groups(own)), run.active(name).astype(np.int32))
    series |= {free_name(name, taken): entry for name, entry in extra.items()}
    variables = {name: (dims, to_numpy(values)) for name, (dims, values) in series.items()}
    dated = {free_name("date", taken): time, free_name("snapshot_date", taken): snapshot}
    dated = {name: axis for name, axis in dated.items() if axis in coords}
    return Labelled(variables, coords, provenance(run) | date_attributes(model.calendar, dated))


def _statistics(summary: Summary, name: str) -> dict[str, np.ndarray]:
    pairs = zip(summary.levels, summary.quantiles[name], strict=True)
    moments = {f"{name}_mean": summary.mean[name], f"{name}_stderr": summary.stderr[name]}
    return moments | {f"{name}_q{100 * level:g}": values for level, values in pairs}


def _labelled_summary(summary: Summary) -> Labelled:
    model, totals = summary.model, summary.totals
    columns: dict[str, tuple[Labels, np.ndarray]] = {}

    def add(column: str, values: np.ndarray, own: Labels | None = None) -> None:
        columns[free_name(column, columns)] = (own or {}, np.asarray(values))

    for name in summary.mean:
        for column, values in _statistics(summary, name).items():
            add(column, values, summary.groups(name))
    for name in filter(summary.groups, totals.mean):
        for column, values in _statistics(totals, name).items():
            add(f"total_{column}", values)
    if model.infected:
        add("extinct", summary.extinct)
        add("extinct_stderr", summary.extinct_stderr)
    for name, own in active_groups(model).items():
        add(f"active_{name}", summary.active[name], {} if summary is totals else own)
    groups = GroupAxes(model, columns)
    labels = {} if summary is totals else groups.labels
    time = free_name("time", labels)
    attributes = provenance(summary) | {"extinct_below": summary.below}
    if summary.quantile_paths < summary.paths:
        attributes["quantile_paths"] = summary.quantile_paths
    return Labelled(
        {
            name: ((time,) * (values.ndim - len(own)) + groups(own), values)
            for name, (own, values) in columns.items()
        },
        {time: summary.times} | labels,
        attributes | date_attributes(model.calendar, {free_name("date", labels): time}),
    )


def run_dataset(run: Run) -> "xr.Dataset":
    return _labelled_run(run).dataset()


def summary_dataset(summary: Summary) -> "xr.Dataset":
    return _labelled_summary(summary).dataset()


def frame(labelled: Labelled) -> "pd.DataFrame":
    import pandas as pd

    table = pd.DataFrame(labelled.columns())
    table.attrs.update(labelled.attributes.items())
    return table


def run_table(run: Run) -> "pd.DataFrame":
    return frame(_labelled_run(run).tabular())


def summary_table(summary: Summary) -> "pd.DataFrame":
    labelled = _labelled_summary(summary)
    if len(labelled.labels) > 1:
        return frame(labelled.tabular())
    return labelled.dataset().to_dataframe().reset_index()


def csv_cells(result: Run | Summary) -> int:
    """How many cells its CSV file has."""
    return _labelled(result).tabular().cells


def _labelled(result: Run | Summary) -> Labelled:
    return _labelled_summary(result) if isinstance(result, Summary) else _labelled_run(result)


def check_suffix(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: the name must end in .csv, or in .nc for NetCDF.")
    return suffix


def save(result: Run | Summary, path: PathLike) -> None:
    check_suffix(path)
    write_result(path, _labelled(result))


def write_result(path: PathLike, labelled: Labelled) -> None:
    if check_suffix(path) == ".nc":
        write_netcdf(path, labelled)
        return
    table = labelled.tabular()
    if table.cells > MAX_CSV_CELLS:
        raise InputError(
            f"{path}: {table.cells:,} cells; a CSV's limit is {MAX_CSV_CELLS:,}. Use .nc."
        )
    write_table(path, table)


def write_netcdf(path: PathLike, labelled: Labelled) -> None:
    dataset = labelled.dataset()
    # As the CF conventions have them, in a form that holds any century.
    for name, (axis, dates) in dates_of(labelled.labels, labelled.attributes).items():
        start = str(labelled.attributes["calendar_start"])
        minutes = (dates - np.datetime64(start)) // np.timedelta64(1, "m")
        meaning = {"units": f"minutes since {start}", "calendar": "proleptic_gregorian"}
        dataset = dataset.assign_coords({name: (axis, minutes, meaning)})
    # A slash in a name would be read as a NetCDF group.
    names = {name: str(name).replace("/", "∕") for name in dataset.data_vars}
    write_netcdf_image(path, dataset.rename_vars(names))


def read_result(path: PathLike) -> "xr.Dataset":
    """Open a file that `Run.save` or `Summary.save` wrote, or the NetCDF file of a comparison.

    Args:
        path: The file, ending in `.csv` or `.nc`.

    Returns:
        What `to_xarray()` gave: a run's series have the axes (path, time), and a summary's (time,).
        An output of one number has no axis of time, and a calendar adds the coordinate `date`.
        Each axis of the groups is a coordinate with their labels.
        The attributes hold the `scenario`, `key`, `dt`, `paths`, `dtype` and `jaxepi_version`,
        and the `seed` if one gives that key.

    Example:
        >>> decay = jaxepi.Model(initial={"I": 100}, flows={"I ->": "0.5 * I"})
        >>> jaxepi.simulate(decay, [0, 1, 2], dt=0.01).save("decay.csv")
        >>> jaxepi.read_result("decay.csv")["I"].values.round(1)
        array([[100. ,  60.7,  36.8]])
    """
    import xarray as xr

    try:
        if check_suffix(path) == ".nc":
            dataset = xr.load_dataset(Path(path), engine="h5netcdf", decode_times=False)
            labels = {str(axis): dataset[axis].values for axis in dataset.dims}
            dataset = dataset.assign_coords(dates_of(labels, dataset.attrs))
            dataset = dataset.rename_vars({n: str(n).replace("∕", "/") for n in dataset.data_vars})
        else:
            dataset = read_table(path).dataset()
        version = int(dataset.attrs["format"])
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the directory.") from None
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"{path}: this is not a result file as jaxepi wrote it ({error})."
        ) from None
    if version > FORMAT:
        raise InputError(f"{path}: format {version} needs a newer jaxepi; this one reads {FORMAT}.")
    return dataset
