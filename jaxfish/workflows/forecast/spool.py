"""Arrays by replicate that are set aside chunk by chunk, so that memory does not grow with them."""

import tempfile
from collections.abc import Hashable

import numpy as np

from jaxfish.errors import InputError

_MOST_IN_MEMORY = 16 * 2**20  # bytes, beyond which a temporary file is used


class Spool:
    """A store of named arrays of floats, each of which grows along its first axis."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_MOST_IN_MEMORY)  # noqa: SIM115
        self._parts: dict[Hashable, list[tuple[int, tuple[int, ...]]]] = {}

    def append(self, name: Hashable, rows: np.ndarray) -> None:
        """Add these rows to the array of this name."""
        try:
            self._parts.setdefault(name, []).append((self._file.seek(0, 2), rows.shape))
            self._file.write(np.asarray(rows, float).tobytes())
        except OSError as error:
            raise InputError(
                f"The replicates cannot be kept in a temporary file ({error.strerror}). Ask for fewer "
                "replicates or years, or set TMPDIR to a folder with more room."
            ) from None

    def read(self, name: Hashable, part: int | None = None) -> np.ndarray:
        """Return the whole array of this name, or only the rows of one call to `append`."""
        parts = self._parts[name] if part is None else [self._parts[name][part]]
        arrays = []
        for position, shape in parts:
            self._file.seek(position)
            arrays.append(np.frombuffer(self._file.read(8 * int(np.prod(shape)))).reshape(shape))
        return np.concatenate(arrays)

    def close(self) -> None:
        """Release the memory or the temporary file."""
        self._file.close()
