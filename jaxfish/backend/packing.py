"""Packing of many small arrays into one vector, because each array passed to or from XLA has a fixed cost."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree
from numpy.typing import DTypeLike

from jaxfish.errors import InputError
from jaxfish.files import JsonObject

Vector = TypeVar("Vector", np.ndarray, Array)
Layout = tuple[tuple[tuple[int, ...], str], ...]
"""Each array's shape and kind. Integers and flags travel as float64, exactly."""

_DTYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}


def layout_of(arrays: Sequence[np.ndarray | Array]) -> Layout:
    """Return the shape and kind of each of these NumPy or JAX arrays."""
    return tuple((x.shape, x.dtype.kind) for x in arrays)


def examples(layout: Layout) -> list[jax.ShapeDtypeStruct]:
    """Return the shape and type of each array in a layout, as a function that is traced sees them."""
    return [jax.ShapeDtypeStruct(shape, _DTYPES[kind]) for shape, kind in layout]


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """Return zeros that are aligned to 64 bytes.

    XLA copies any other large array on another thread, and then runs the program there.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def pack(cases: Sequence[Sequence[ArrayLike]]) -> tuple[Float[np.ndarray, "case n"], Layout]:
    """Pack each case into a row, and return the rows and their layout.

    A case is a list of numbers and arrays, of the same shapes in every case.
    """
    return joined([np.array(leaves) for leaves in zip(*cases, strict=True)])


def joined(columns: Sequence[np.ndarray]) -> tuple[Float[np.ndarray, "case n"], Layout]:
    """Pack arrays whose first axis is the cases into a row for each case. Also return the layout."""
    for column in columns:
        if column.dtype.kind not in _DTYPES:
            raise InputError(
                f"A model's fields must be numbers or arrays, not {column.tolist()[0]!r}. "
                "Declare the others with equinox.field(static=True)."
            )
    count = len(columns[0])
    rows = np.concatenate([x.reshape(count, x.size // count) for x in columns], 1, dtype=float)
    return rows, tuple((x.shape[1:], x.dtype.kind) for x in columns)


class Place(NamedTuple):
    """The position, shape and kind of an array within a packed vector."""

    span: slice
    shape: tuple[int, ...]
    kind: str

    def read(self, vector: Vector) -> Vector:
        """Extract the array from a NumPy or JAX vector."""
        array = vector[self.span].reshape(self.shape)
        return array if self.kind == "f" else array.astype(_DTYPES[self.kind])


Directory: TypeAlias = "dict[str, Place | Directory]"


def _places(layout: Layout) -> Iterator[Place]:
    at = 0
    for shape, kind in layout:
        yield Place(slice(at, at := at + math.prod(shape)), shape, kind)


def unpack(vector: Vector, layout: Layout) -> list[Vector]:
    """Return the arrays that are packed in a NumPy or JAX vector."""
    return [place.read(vector) for place in _places(layout)]


def directory(paths: Sequence[Sequence[str]], layout: Layout) -> Directory:
    """Return each array's `Place`, in dicts nested by its path."""
    nested: PyTree[Place] = {}
    for path, place in zip(paths, _places(layout), strict=True):
        branch = nested
        for key in path[:-1]:
            branch = branch.setdefault(key, {})
        branch[path[-1]] = place
    return nested


class PackedArrays(Mapping[str, "np.ndarray | PackedArrays"]):
    """A vector seen as nested dicts of arrays, each taken out only when it is asked for."""

    def __init__(self, vector: Float[np.ndarray, " n"], directory: Directory) -> None:
        self._vector, self._directory = vector, directory

    def __getitem__(self, name: str) -> "np.ndarray | PackedArrays":
        entry = self._directory[name]
        if isinstance(entry, Place):
            return entry.read(self._vector)
        return PackedArrays(self._vector, entry)

    def __iter__(self) -> Iterator[str]:
        return iter(self._directory)

    def __len__(self) -> int:
        return len(self._directory)


def description(outputs: PyTree[jax.ShapeDtypeStruct]) -> JsonObject:
    """Return the paths and the layout of nested dicts of arrays, in a form that JSON can hold."""
    named = jax.tree.leaves_with_path(outputs)
    paths = [[entry.key for entry in path] for path, _ in named]
    return {"paths": paths, "layout": layout_of([x for _, x in named])}


def described(vector: Float[np.ndarray, " n"], notes: JsonObject) -> PackedArrays:
    """Return a vector as the nested dicts whose `description` is in these notes."""
    layout = tuple((tuple(shape), kind) for shape, kind in notes["layout"])
    return PackedArrays(vector, directory(notes["paths"], layout))
