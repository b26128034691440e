"""Store a fit's free parameters and states as arrays, so that a forecast need not fit again."""

import io
from pathlib import Path

import numpy as np

from jaxfish.errors import InputError
from jaxfish.results import result_base

NAME, FORMAT = "unknowns.npz", 1
Arrays = dict[str, np.ndarray]


def encode(arrays: Arrays) -> bytes:
    """Return the content of unknowns.npz for these arrays."""
    buffer = io.BytesIO()
    np.savez(buffer, format=FORMAT, **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def read(folder: Path) -> Arrays | None:
    """Return the arrays stored in an output folder, or None if it has none."""
    if not (path := folder / NAME).is_file():
        return None
    with result_base.reading(path), path.open("rb") as file:
        arrays = dict(np.load(file, allow_pickle=False))
        version = int(arrays.pop("format"))
    if version != FORMAT:
        raise InputError(f"{path}: its format is {version}, and this release reads {FORMAT}.")
    return arrays
