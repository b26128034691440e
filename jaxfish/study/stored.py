"""A fit's unknowns as plain arrays, from which a forecast can go on without fitting again."""

import io
import zipfile
from pathlib import Path

import numpy as np

from jaxfish.errors import InputError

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
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        version = int(arrays.pop("format"))
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: not as jaxfish writes it ({error!r:.100}).") from None
    if version != FORMAT:
        raise InputError(f"{path}: its format is {version}, and this release reads {FORMAT}.")
    return arrays
