"""Many small arrays as one vector, because each array passed to or from XLA has a fixed cost."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish.errors import InputError

Layout = tuple[tuple[tuple[int, ...], str], ...]
"""Each array's shape and kind. Integers and flags travel as float64, exactly."""

_DTYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}


class Packed(NamedTuple):
    """A vector and how to take it apart."""

    vector: Float[np.ndarray, " n"]
    layout: Layout


def layout_of(arrays: Sequence[Any]) -> Layout:
    """The layout of NumPy or JAX arrays."""
    return tuple((x.shape, x.dtype.kind) for x in arrays)


def pack(leaves: Sequence[Any]) -> Packed:
    """Join numbers and arrays."""
    arrays = [np.asarray(x) for x in leaves]
    for array in arrays:
        if array.dtype.kind not in _DTYPES:
            raise InputError(
                f"A model's fields must be numbers or arrays, not {array.tolist()!r}. "
                "Declare the others with equinox.field(static=True)."
            )
    return Packed(np.concatenate(arrays, axis=None, dtype=float), layout_of(arrays))


def unpack(vector: Any, layout: Layout) -> list[Any]:
    """The arrays in a NumPy or JAX vector."""
    arrays, at = [], 0
    for shape, kind in layout:
        size = math.prod(shape)
        array = vector[at : at + size].reshape(shape)
        arrays.append(array if kind == "f" else array.astype(_DTYPES[kind]))
        at += size
    return arrays
