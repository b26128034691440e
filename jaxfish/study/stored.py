"""A fit's unknowns as plain arrays, from which a forecast can go on without fitting again."""

import io
from pathlib import Path

import numpy as np

from jaxfish.errors import InputError
from jaxfish.study import framed

NAME, FORMAT = "unknowns.npz", 1
Arrays = dict[str, np.ndarray]


def encode(arrays: Arrays) -> bytes:
    """The file's content."""
    buffer = io.BytesIO()
    np.savez(buffer, format=FORMAT, **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def read(folder: Path) -> Arrays | None:
    """Those of an output folder, if it has any."""
    if not (path := folder / NAME).is_file():
        return None
    with framed.reading(path), path.open("rb") as file:
        arrays = dict(np.load(file, allow_pickle=False))
        version = int(arrays.pop("format"))
    if version != FORMAT:
        raise InputError(f"{path}: its format is {version}, and this release reads {FORMAT}.")
    return arrays
