"""The sparse Hessian of one year's term where the state is a vector, by graph colouring.

Each part of a year's term, such as one kind of observation, ties few elements together. So a few
directions give its whole Hessian, however long the state.
"""

import itertools
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval
from jaxtyping import Array, Float, PyTree

from jaxfish.backend.interface import Blocks, Ends
from jaxfish.backend.tuned import sparsity


def _picked(x: Array, places: np.ndarray) -> Array | float:
    """Return the elements of the flattened array at `places`, or zero where a place is negative."""
    if (places < 0).all():
        return 0.0
    elements = x.ravel().at[places.clip(0)].get(mode="promise_in_bounds")
    return elements if (places >= 0).all() else jnp.where(places >= 0, elements, 0.0)


class SparseYearHessian:
    """The summands of a year's term, each with the sparsity pattern and colouring of its Hessian.

    Each is a function of some `other` arrays and of the states at both `ends` of the year.
    """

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
        """Return each part's Hessian times its colours' directions.

        A part's products are keyed by the index of each state array in which it has second derivatives.
        """
        arrays, products = jax.tree.leaves(ends), []
        for function, pattern, colours in self.parts:
            directions = (colours == np.arange(colours.max() + 1)[:, None]) * 1.0
            rows, columns = (
                [i for i, x in enumerate(self.spans) if on[x].any()]
                for on in (pattern.sum(1), pattern.sum(0))
            )
            seeds = [directions[:, self.spans[i]].reshape(-1, *arrays[i].shape) for i in columns]
            by_array = jax.vmap(
                partial(_hessian_product, partial(function, other), arrays, rows, columns)
            )(seeds)
            products.append({i: x.reshape(len(x), -1) for i, x in zip(rows, by_array, strict=True)})
        return products

    def pieces(self, other: PyTree, ends: Ends) -> dict[tuple[int, int], Array]:
        """Return the Hessian's block for each pair of state arrays, leaving out those that are zero."""
        by_pair: dict[tuple[int, int], Array] = {}
        for (_, pattern, colours), products in zip(
            self.parts, self.compressed(other, ends), strict=True
        ):
            for (i, product), (j, columns) in itertools.product(
                products.items(), enumerate(self.spans)
            ):
                if (filled := pattern[self.spans[i], columns]).any():
                    places = colours[columns] * len(filled) + np.arange(len(filled))[:, None]
                    piece = jnp.asarray(_picked(product, np.where(filled, places, -1)))
                    by_pair[i, j] = by_pair[i, j] + piece if (i, j) in by_pair else piece
        return by_pair

    def blocks(self, pieces: dict[tuple[int, int], Array], years: int) -> Blocks:
        """Assemble the three Hessian blocks of every year from the stacked results of `pieces`."""
        sizes, half = [x.stop - x.start for x in self.spans], len(self.spans) // 2

        def block(top: int, left: int) -> Array:
            cells = [[(top + i, left + j) for j in range(half)] for i in range(half)]
            zeros = [[jnp.zeros((years, sizes[i], sizes[j])) for i, j in row] for row in cells]
            return jnp.block([[*map(pieces.get, *row)] for row in zip(cells, zeros, strict=True)])

        return block(0, 0), block(half, 0), block(half, half)

    def weights(self, blocks: Blocks) -> list[dict[int, Array]]:
        """Convert weights on a year's Hessian blocks to weights on the results of `compressed`."""
        size, by_part = self.size, []
        for _, pattern, colours in self.parts:
            places = np.full((3, colours.max() + 1, 2 * size), -1)
            i, j = np.nonzero(pattern)
            places[i // size + j // size, colours[j], i] = i % size * size + j % size
            by_array = {k: places[..., x] for k, x in enumerate(self.spans) if pattern[x].any()}
            by_part.append({k: sum(map(_picked, blocks, x)) for k, x in by_array.items()})
        return by_part  # type: ignore[return-value]


def _hessian_product(
    function: Callable[[list[Array]], Array],
    at: list[Array],
    rows: list[int],
    columns: list[int],
    by: list[Array],
) -> list[Array]:
    """Return a Hessian-vector product: the change in the gradient in arrays `rows` as `columns` move `by`."""

    def replaced(arrays: list[Array], places: list[int], new: list[Array]) -> list[Array]:
        changes = dict(zip(places, new, strict=True))
        return [changes.get(i, x) for i, x in enumerate(arrays)]

    def slopes(moved: list[Array]) -> list[Array]:
        arrays = replaced(at, columns, moved)
        return jax.grad(lambda x: function(replaced(arrays, rows, x)))([arrays[i] for i in rows])

    return jax.jvp(slopes, ([at[i] for i in columns],), (by,))[1]


def _only(closed: core.ClosedJaxpr, result: int) -> Callable[..., Array]:
    """Return a function that computes one of a jaxpr's results, without the work that it does not need."""
    wanted = [i == result for i in range(len(closed.out_avals))]
    jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, wanted, instantiate=True)

    def function(*arguments: PyTree) -> Array:
        return jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(arguments))[0]

    return function
