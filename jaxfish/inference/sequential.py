"""Normal errors whose means depend on the elements before them: a path within a year, or a chain of ages."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree
from numpyro.distributions import Distribution, Normal, constraints

from jaxfish.inference.model import is_distribution


class Sequential(Distribution):
    """A joint distribution that is stated as a sequence of conditional normals.

    `given(value)` returns a Normal for each array in `value`. An element's Normal may not depend on that
    element itself. `depth` is the length of the longest chain of elements that depend on one another.
    """

    support = constraints.real

    def __init__(self, given: Callable[[PyTree], PyTree], like: PyTree, depth: int) -> None:
        self.given, self.like, self.depth = given, like, depth
        super().__init__(validate_args=False)

    def settled(self, errors: PyTree) -> PyTree:
        """Return the value that has these standardised errors. Each pass settles one more element."""

        def again(value: PyTree, _: None) -> tuple[PyTree, None]:
            conditionals = self.given(value)
            return jax.tree.map(_shifted, conditionals, errors, is_leaf=is_distribution), None

        return lax.scan(again, jax.tree.map(jnp.asarray, self.like), length=self.depth)[0]

    @property
    def mean(self) -> PyTree:
        """The value at which every error is zero."""
        return self.settled(jax.tree.map(jnp.zeros_like, self.like))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> PyTree:
        """Return one draw. `sample_shape` is ignored."""
        flat, unravel = ravel_pytree(self.like)
        return self.settled(unravel(jax.random.normal(key, flat.shape)))


def _shifted(conditional: Normal, error: Array) -> Array:
    return conditional.loc + error * (
        jnp.where(conditional.flat, 0, conditional.scale)
        if type(conditional) is Flat
        else conditional.scale
    )


class Correlated(Sequential):
    """Normal observations whose errors along the last axis are a Markov chain.

    `link` is each element's correlation with the one before it. Cells that are not `seen` are stepped
    over, in runs of fewer than `reach`.
    """

    def __init__(self, loc: Array, scale: Array, link: Array, seen: Array, reach: int) -> None:
        self.loc, self.scale = loc, scale

        def given(value: Array) -> Normal:
            error = jnp.where(seen, (value - loc) * (1 / scale), 0.0)
            carried, expected, explained = link, 0 * error, 0 * link
            for back in range(1, reach + 1):
                there = _before(seen, back)
                expected += carried * _before(error, back)
                explained += carried**2 * there
                carried = carried * ~there * _before(link, back)
            return Normal(loc + scale * expected, scale * jnp.sqrt(1 - explained))

        super().__init__(given, loc, loc.shape[-1])

    @property
    def mean(self) -> Array:
        """The marginal mean of each cell."""
        return self.loc

    @property
    def variance(self) -> Array:
        """The marginal variance of each cell."""
        return self.scale**2


def _before(x: Array, back: int) -> Array:
    return jnp.concatenate([jnp.zeros_like(x[..., :back]), x[..., :-back]], -1)


class Flat(Normal):
    """A Normal, except that the `flat` elements have an improper density of 1, and are drawn at `loc`."""

    pytree_data_fields = ("flat",)

    def __init__(self, loc: ArrayLike, scale: ArrayLike, flat: ArrayLike = True) -> None:
        self.flat = flat
        super().__init__(loc, scale, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        """Return each element's log density, which is zero for the flat ones."""
        return jnp.where(self.flat, 0.0, super().log_prob(value))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw each element from its normal, and put the flat ones at `loc`."""
        return _shifted(self, jax.random.normal(key, self.shape(sample_shape)))


def given(distribution_tree: PyTree, value: PyTree) -> PyTree:
    """Return each element's distribution given those before it. Only a `Sequential` is changed by this."""
    return (
        distribution_tree.given(value)
        if isinstance(distribution_tree, Sequential)
        else distribution_tree
    )
