"""Many small arrays as one vector, because each array passed to or from XLA has a fixed cost."""

import math
from collections.abc import Iterator, Mapping, Sequence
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
    return tuple([(x.shape, x.dtype.kind) for x in arrays])


def pack(leaves: Sequence[Any]) -> Packed:
    """Join numbers and arrays."""
    arrays = [np.asarray(x) for x in leaves]
    try:
        return Packed(np.concatenate(arrays, axis=None, dtype=float), layout_of(arrays))
    except TypeError:
        stray = next(x for x in arrays if x.dtype.kind not in _DTYPES)
        raise InputError(
            f"A model's fields must be numbers or arrays, not {stray.tolist()!r}. "
            "Declare the others with equinox.field(static=True)."
        ) from None


class Place(NamedTuple):
    """Where an array is in a vector."""

    span: slice
    shape: tuple[int, ...]
    kind: str

    def read(self, vector: Any) -> Any:
        """The array, from a NumPy or JAX vector."""
        array = vector[self.span].reshape(self.shape)
        return array if self.kind == "f" else array.astype(_DTYPES[self.kind])


def _places(layout: Layout) -> Iterator[Place]:
    at = 0
    for shape, kind in layout:
        yield Place(slice(at, at := at + math.prod(shape)), shape, kind)


def unpack(vector: Any, layout: Layout) -> list[Any]:
    """The arrays in a NumPy or JAX vector."""
    return [place.read(vector) for place in _places(layout)]


def directory(paths: Sequence[Sequence[str]], layout: Layout) -> dict[str, Any]:
    """Each array's place, in dicts nested by its path."""
    nested: dict[str, Any] = {}
    for path, place in zip(paths, _places(layout), strict=True):
        branch = nested
        for key in path[:-1]:
            branch = branch.setdefault(key, {})
        branch[path[-1]] = place
    return nested


class Named(Mapping[str, Any]):
    """A vector seen as nested dicts of arrays, each taken out only when it is asked for."""

    def __init__(self, vector: Float[np.ndarray, " n"], directory: dict[str, Any]) -> None:
        self._vector, self._directory = vector, directory

    def __getitem__(self, name: str) -> Any:
        entry = self._directory[name]
        return entry.read(self._vector) if type(entry) is Place else Named(self._vector, entry)

    def __iter__(self) -> Iterator[str]:
        return iter(self._directory)

    def __len__(self) -> int:
        return len(self._directory)
