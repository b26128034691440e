"""Write and read posterior.nc, which holds groups of labelled draws, and convert them for ArviZ."""

import io
import types
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxfish.errors import InputError
from jaxfish.results import result_base

if TYPE_CHECKING:
    import arviz
    import xarray as xr

FORMAT, NAME = 1, "posterior.nc"
_LARGE = 10**6  # A predictive variable with more numbers than this is compressed.
Groups: TypeAlias = "dict[str, xr.Dataset]"


def encode(groups: Groups) -> memoryview:
    """Return the content of posterior.nc for these groups."""
    import xarray as xr

    # The predictions of samples are most of a large file, and take few distinct values.
    packed: dict[Hashable, dict[Hashable, dict[str, int]]] = {
        f"/{group}": {
            name: {"zlib": True, "complevel": 1} for name, x in dataset.items() if x.size > _LARGE
        }
        for group, dataset in groups.items()
        if group.endswith("predictive")
    }
    return xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf", encoding=packed)


def read(path: Path) -> Groups:
    """Return the groups of draws in a posterior.nc, after checking its format version."""
    import xarray as xr

    with result_base.reading(path):
        with xr.open_datatree(io.BytesIO(path.read_bytes()), engine="h5netcdf") as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        version = groups["posterior"].attrs["format"]
    if version != FORMAT:
        raise InputError(f"{path}: its format is {version}, and this release reads {FORMAT}.")
    return groups


def _import_arviz() -> types.ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # version 0 announces version 1 every day
        import arviz
    return arviz


def inference_data(groups: Groups) -> "arviz.InferenceData | xr.DataTree":
    """Return the groups as the installed ArviZ takes them.

    That is an `InferenceData` for ArviZ 0, and an xarray `DataTree` from ArviZ 1 on.
    """
    import xarray as xr

    arviz, copies = _import_arviz(), {name: group.copy() for name, group in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**copies)
    return xr.DataTree.from_dict(copies)


def pareto_loo(log_likelihood: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Estimate leave-one-out cross-validation by Pareto smoothing, with either version of ArviZ.

    Args:
        log_likelihood: The log density by chain, draw and observation.

    Returns:
        The expected log predictive density, its standard error, and each observation's Pareto k.
    """
    import xarray as xr

    group = xr.Dataset({"all": (("chain", "draw", "observation"), log_likelihood)})
    draws = inference_data({"log_likelihood": group})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller judges the values of k
        loo = _import_arviz().loo(draws, pointwise=True, reff=1.0)
    elpd = loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd
    return float(elpd), float(loo.se), np.asarray(loo.pareto_k)
