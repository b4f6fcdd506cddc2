"""A posterior's draws for xarray, for ArviZ and in files."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.errors import InputError
from jaxepi.inference.sampling.posterior import Posterior
from jaxepi.io.files import PathLike, write_csv, write_netcdf_image

if TYPE_CHECKING:
    import xarray as xr
    from arviz import InferenceData

_AXES = ("chain", "draw")


def posterior_tree(posterior: Posterior) -> "xr.DataTree":
    import xarray as xr

    labels = dict(zip(_AXES, map(np.arange, posterior.diverging.shape), strict=True))
    # A slash would be read as a group, and a parameter may have the name of an axis.
    draws = {
        name.replace("/", "∕") + "_" * (name in _AXES): values
        for name, values in posterior.draws.items()
    }
    moves = {"diverging": posterior.diverging, "acceptance_rate": posterior.acceptance}
    about = {"inference_library": "jaxepi", "method": posterior.method}
    return xr.DataTree.from_dict(
        {
            group: xr.Dataset({name: (_AXES, own) for name, own in arrays.items()}, labels, about)
            for group, arrays in (("posterior", draws), ("sample_stats", moves))
        }
    )


def posterior_for_arviz(posterior: Posterior) -> "InferenceData":
    try:
        import arviz
    except ModuleNotFoundError:
        raise InputError("to_arviz needs ArviZ: pip install 'jaxepi[bayes]'.") from None
    tree = posterior_tree(posterior)
    # From version 1, ArviZ's own object is the tree.
    is_old = arviz.__version__.startswith("0.")
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    return arviz.InferenceData(**groups) if is_old else tree  # pyright: ignore


def check_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".nc", ".csv"):
        raise InputError(f"{path}: the name of a file of draws must end in .nc or .csv.")


def save_posterior(posterior: Posterior, path: PathLike) -> None:
    check_name(path)
    if Path(path).suffix.lower() == ".nc":
        return write_netcdf_image(path, posterior_tree(posterior))
    columns = [*np.indices(posterior.diverging.shape), *posterior.draws.values()]
    rows = zip(*(column.ravel().tolist() for column in columns), strict=True)
    write_csv(path, [*_AXES, *posterior.draws], rows)
