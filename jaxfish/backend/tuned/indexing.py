"""Recording of JAX's gathers and scatters, which read and write windows of an array.

A constant index only rearranges nodes. An index that is computed becomes a choice among all the places
that it could mean.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxfish.backend.tape.graph import ONE, ZERO, Graph, Nodes
from jaxfish.backend.tape.operations import Operation

_DROPPING = lax.GatherScatterMode.FILL_OR_DROP


class Windows(NamedTuple):
    """Windows of an array, by their places in the flattened array.

    The first two arrays have the axes of the batch of windows, and then axes of length one.
    """

    start: Nodes  # the part of each window's place that its indices give
    is_inside: Nodes  # whether the indices needed no clipping
    offsets: np.ndarray  # the rest of each element's place, by batch and window axes
    possible_starts: Callable[[], list[int]]


def _windows(
    graph: Graph,
    shape: tuple[int, ...],
    indices: Nodes,
    sizes: Sequence[int],
    numbers: lax.GatherDimensionNumbers,
) -> Windows:
    """Locate the windows of these sizes that `indices` choose, with JAX's conventions for a gather."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    batch, dropped = (
        indices.shape[:-1],
        numbers.collapsed_slice_dims + numbers.operand_batching_dims,
    )
    window_axes = [axis for axis in range(len(shape)) if axis not in dropped]
    full_shape = (*batch, *(sizes[axis] for axis in window_axes))
    positions = np.indices(full_shape, sparse=True)
    pairs = zip(
        (*numbers.operand_batching_dims, *window_axes),
        (*numbers.start_indices_batching_dims, *range(len(batch), len(full_shape))),
        strict=True,
    )
    offsets = sum((strides[axis] * positions[i] for axis, i in pairs), np.zeros(full_shape, int))

    indices = indices.reshape(*batch, *(1,) * len(window_axes), indices.shape[-1])
    start, is_inside = np.full(indices.shape[:-1], ZERO), np.full(indices.shape[:-1], ONE)
    lasts = {axis: shape[axis] - sizes[axis] for axis in numbers.start_index_map}
    for i, (axis, last) in enumerate(lasts.items()):
        clipped = graph.apply(Operation.MAXIMUM, indices[..., i], ZERO)
        clipped = graph.apply(Operation.MINIMUM, clipped, graph.constant(last))
        start = graph.add(start, graph.scale(strides[axis], clipped))
        is_inside = graph.multiply(
            is_inside, graph.apply(Operation.EQUAL, clipped, indices[..., i])
        )

    def possible_starts() -> list[int]:
        steps = ([strides[axis] * i for i in range(last + 1)] for axis, last in lasts.items())
        return [sum(parts) for parts in itertools.product(*steps)]

    return Windows(start, is_inside, offsets, possible_starts)


def gather(
    graph: Graph,
    array: Nodes,
    indices: Nodes,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Sequence[int],
    mode: lax.GatherScatterMode | None = None,
    fill_value: float | None = None,
    **_: object,
) -> Nodes:
    """Record `lax.gather`."""
    windows = _windows(graph, array.shape, indices, slice_sizes, dimension_numbers)
    flat = array.ravel()
    if graph.is_constant(windows.start).all():
        taken = flat[graph.values[windows.start].astype(int) + windows.offsets]
    else:
        taken = flat[windows.offsets]
        for start in windows.possible_starts()[1:]:
            is_here = graph.apply(Operation.EQUAL, windows.start, graph.constant(start))
            taken = graph.select(is_here, flat[start + windows.offsets], taken)
    if mode == _DROPPING and fill_value is not None:
        taken = graph.select(windows.is_inside, taken, graph.constant(fill_value))
    window_axes = range(indices.ndim - 1, windows.offsets.ndim)
    return np.moveaxis(np.asarray(taken), window_axes, dimension_numbers.offset_dims)


def scatter(
    combine: Callable[[Graph, Nodes, Nodes], Nodes],
    graph: Graph,
    array: Nodes,
    indices: Nodes,
    updates: Nodes,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode | None = None,
    **_: object,
) -> Nodes:
    """Record `lax.scatter` or one of its relatives, which `combine` an element with its update."""
    numbers = lax.GatherDimensionNumbers(*map(tuple, dimension_numbers))
    window_axes = range(indices.ndim - 1, updates.ndim)
    updates = np.moveaxis(updates, numbers.offset_dims, window_axes)
    lengths = iter(updates.shape[indices.ndim - 1 :])
    dropped = numbers.collapsed_slice_dims + numbers.operand_batching_dims
    sizes = [1 if axis in dropped else next(lengths) for axis in range(array.ndim)]
    windows = _windows(graph, array.shape, indices, sizes, numbers)
    places = graph.add(windows.start, graph.constant(windows.offsets))
    if mode == _DROPPING:
        places = graph.select(windows.is_inside, places, graph.constant(-1.0))
    flat, places, updates = array.flatten(), places.ravel(), updates.ravel()

    if not graph.is_constant(places).all():
        everywhere = graph.constant(np.arange(flat.size))
        for place, update in zip(places, updates, strict=True):
            is_here = graph.apply(Operation.EQUAL, everywhere, place)
            flat = graph.select(is_here, combine(graph, flat, update), flat)
        return flat.reshape(array.shape)
    targets = graph.values[places].astype(int)
    waiting = np.flatnonzero(targets >= 0)
    while waiting.size:  # Updates of the same element take turns.
        now = waiting[np.unique(targets[waiting], return_index=True)[1]]
        flat[targets[now]] = combine(graph, flat[targets[now]], updates[now])
        waiting = np.setdiff1d(waiting, now)
    return flat.reshape(array.shape)


def replace(_: Graph, __: Nodes, update: Nodes) -> Nodes:
    """Combine an element with its update as a plain scatter does, by taking the update."""
    return update


def dynamic_slice(graph: Graph, array: Nodes, *starts: Nodes, slice_sizes: Sequence[int]) -> Nodes:
    """Record `lax.dynamic_slice`, one axis at a time."""
    axes = tuple(range(array.ndim))
    for axis, (start, size) in enumerate(zip(starts, slice_sizes, strict=True)):
        if size < array.shape[axis]:
            numbers = lax.GatherDimensionNumbers(axes, (), (axis,))
            sizes = (*array.shape[:axis], size, *array.shape[axis + 1 :])
            array = gather(graph, array, start[None], dimension_numbers=numbers, slice_sizes=sizes)
    return array


def dynamic_update_slice(graph: Graph, array: Nodes, update: Nodes, *starts: Nodes) -> Nodes:
    """Record `lax.dynamic_update_slice`."""
    axes = tuple(range(array.ndim))
    numbers = lax.ScatterDimensionNumbers(axes, (), axes)
    return scatter(replace, graph, array, np.array(starts, int), update, dimension_numbers=numbers)
