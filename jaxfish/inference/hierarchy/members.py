"""One member's part of a search: a move to other parameters, and its objective's shape there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.inference import dense, laplace
from jaxfish.inference.banded import Vector
from jaxfish.inference.density import Density
from jaxfish.inference.optimise import Point

_PRECISION = 1e-13


class Local(NamedTuple):
    """The objective about a point, as a function of theta with the states at their best."""

    point: Point  # it carries the states
    hessian: Float[Array, "n n"]
    drift: Float[Array, "n year"]  # of the best states, with theta
    pending: Float[Array, " year"]  # Newton's step in the states alone
    decrement: Float[Array, ""]  # that step's squared length in standard errors
    definite: Array  # in the states

    def shift(self, change: Array, length: Array) -> Float[Array, " year"]:
        """Of the states, with this change in theta and this share of their own step."""
        return dense.combined(change, self.drift) + length * self.pending


def latent_of(density: Density, states: Float[Array, " year"]) -> Vector:
    """A member's state is one number, and it has no other random effects."""
    return density.latent._replace(chain=states[:, None][:, : density.latent.chain.shape[1]])


class Marginal:
    """Any random states are integrated out."""

    def __init__(self, density: Density) -> None:
        self.density = density
        self.evaluate, self.curvature = laplace.objective(density)

    def moved(self, local: Local, change: Array, length: Array) -> Point:
        """States that are NaN begin at the model's guess."""
        start = latent_of(self.density, local.point.carried + local.shift(change, length))
        start = jax.tree.map(lambda x, y: jnp.where(jnp.isnan(x), y, x), start, self.density.latent)
        point = self.evaluate(local.point.x + change, start, jnp.array(_PRECISION))
        return point._replace(carried=point.carried.chain.sum(1))

    def examined(self, point: Point) -> Local:
        """With the exact Hessian."""
        states = point.carried
        point, hessian, drift = self.curvature(
            point._replace(carried=latent_of(self.density, states))
        )
        nothing = jnp.zeros_like(states), jnp.zeros(()), jnp.array(True)
        return Local(point._replace(carried=states), hessian, drift.chain.sum(2), *nothing)
