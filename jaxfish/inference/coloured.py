"""A year's second derivatives, where the state is a vector.

Each part of a year's term, such as one kind of observation, ties few elements together. So a few
directions give its whole Hessian, however long the state.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval
from jaxtyping import Array, Float, PyTree

from jaxfish.inference import sparsity

Blocks = tuple[Array, Array, Array]
"""In the start, across from the end to the start, and in the end."""

Ends = tuple[PyTree, PyTree]


def _picked(x: Array, places: np.ndarray) -> Array | float:
    """Elements of the flattened array, or zero where a place is negative."""
    if (places < 0).all():
        return 0.0
    found = x.ravel().at[places.clip(0)].get(mode="promise_in_bounds")
    return found if (places >= 0).all() else jnp.where(places >= 0, found, 0.0)


class Parts:
    """The parts of a year's term, as functions of some `other` arrays and of the states at both its ends."""

    def __init__(
        self, parts: Callable[[PyTree, Ends], list[Array]], other: PyTree, ends: Ends
    ) -> None:
        closed, arrays = jax.make_jaxpr(parts)(other, ends), jax.tree.leaves(ends)
        edges = np.cumsum([0, *(x.size for x in arrays)])
        self.size, self.spans = edges[-1] // 2, [slice(*x) for x in itertools.pairwise(edges)]
        self.parts = []
        for i in range(len(closed.out_avals)):
            function = _only(closed, i)
            pattern, colours = sparsity.colouring(partial(function, other), arrays)
            pattern[: self.size, self.size :] = False  # the transpose of the block across
            if pattern.any():
                self.parts.append((function, pattern, colours))

    def compressed(
        self, other: PyTree, ends: Ends
    ) -> list[dict[int, Float[Array, "colour element"]]]:
        """For each part, and each array of the ends that it bends in, its Hessian times its directions."""
        arrays, found = jax.tree.leaves(ends), []
        for function, pattern, colours in self.parts:
            directions = (colours == np.arange(colours.max() + 1)[:, None]) * 1.0
            rows, columns = (
                [i for i, x in enumerate(self.spans) if on[x].any()]
                for on in (pattern.sum(1), pattern.sum(0))
            )
            seeds = [directions[:, self.spans[i]].reshape(-1, *arrays[i].shape) for i in columns]
            bent = jax.vmap(partial(_bent, partial(function, other), arrays, rows, columns))(seeds)
            found.append({i: x.reshape(len(x), -1) for i, x in zip(rows, bent, strict=True)})
        return found

    def pieces(self, other: PyTree, ends: Ends) -> dict[tuple[int, int], Array]:
        """The blocks of the Hessian for each two arrays of the ends, unless they are zero."""
        found: dict[tuple[int, int], Array] = {}
        for (_, pattern, colours), products in zip(
            self.parts, self.compressed(other, ends), strict=True
        ):
            for (i, product), (j, columns) in itertools.product(
                products.items(), enumerate(self.spans)
            ):
                if (filled := pattern[self.spans[i], columns]).any():
                    places = colours[columns] * len(filled) + np.arange(len(filled))[:, None]
                    piece: Any = _picked(product, np.where(filled, places, -1))
                    found[i, j] = found[i, j] + piece if (i, j) in found else piece
        return found

    def blocks(self, pieces: dict[tuple[int, int], Array], years: int) -> Blocks:
        """From every year's `pieces`."""
        sizes, half = [x.stop - x.start for x in self.spans], len(self.spans) // 2

        def block(top: int, left: int) -> Array:
            cells = [[(top + i, left + j) for j in range(half)] for i in range(half)]
            zeros = [[jnp.zeros((years, sizes[i], sizes[j])) for i, j in row] for row in cells]
            return jnp.block([[*map(pieces.get, *row)] for row in zip(cells, zeros, strict=True)])

        return block(0, 0), block(half, 0), block(half, half)

    def weights(self, blocks: Blocks) -> list[dict[int, Array]]:
        """Weights on a year's blocks, as weights on what `compressed` gives."""
        size, found = self.size, []
        for _, pattern, colours in self.parts:
            places = np.full((3, colours.max() + 1, 2 * size), -1)
            i, j = np.nonzero(pattern)
            places[i // size + j // size, colours[j], i] = i % size * size + j % size
            own = {k: places[..., x] for k, x in enumerate(self.spans) if pattern[x].any()}
            found.append({k: sum(map(_picked, blocks, x)) for k, x in own.items()})
        return found  # type: ignore[return-value]


def _bent(
    function: Callable[[list[Array]], Array],
    at: list[Array],
    rows: list[int],
    columns: list[int],
    by: list[Array],
) -> list[Array]:
    """The change in the gradient in some arrays, with a move in some."""

    def replaced(arrays: list[Array], places: list[int], new: list[Array]) -> list[Array]:
        changes = dict(zip(places, new, strict=True))
        return [changes.get(i, x) for i, x in enumerate(arrays)]

    def slopes(moved: list[Array]) -> list[Array]:
        arrays = replaced(at, columns, moved)
        return jax.grad(lambda x: function(replaced(arrays, rows, x)))([arrays[i] for i in rows])

    return jax.jvp(slopes, ([at[i] for i in columns],), (by,))[1]


def _only(closed: core.ClosedJaxpr, result: int) -> Callable[..., Array]:
    """One of a program's results, without the work that it does not need."""
    wanted = [i == result for i in range(len(closed.out_avals))]
    jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, wanted, instantiate=True)

    def function(*arguments: Any) -> Array:
        return jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(arguments))[0]

    return function
