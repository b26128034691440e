"""posterior.nc: groups of labelled draws, to bytes and back, and as ArviZ takes them."""

import io
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from jaxfish.errors import InputError
from jaxfish.study import framed

if TYPE_CHECKING:
    import xarray as xr

FORMAT, NAME = 1, "posterior.nc"
_LARGE = 10**6  # numbers
Groups: TypeAlias = "dict[str, xr.Dataset]"


def encode(groups: Groups) -> memoryview:
    """The file's content."""
    import xarray as xr

    # The predictions of samples are most of a large file, and take few distinct values.
    packed: Any = {
        f"/{group}": {
            name: {"zlib": True, "complevel": 1} for name, x in own.items() if x.size > _LARGE
        }
        for group, own in groups.items()
        if group.endswith("predictive")
    }
    return xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf", encoding=packed)


def read(path: Path) -> Groups:
    """The groups in a file."""
    import xarray as xr

    with framed.reading(path):
        with xr.open_datatree(io.BytesIO(path.read_bytes()), engine="h5netcdf") as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        version = groups["posterior"].attrs["format"]
    if version != FORMAT:
        raise InputError(f"{path}: its format is {version}, and this release reads {FORMAT}.")
    return groups


def inference_data(groups: Groups) -> Any:
    """ArviZ's view of the same arrays."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # it announces its next version every day
        import arviz
    return arviz.InferenceData(**{name: x.copy() for name, x in groups.items()})
