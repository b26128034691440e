"""One member's part of a panel's search: a move to other parameters, and the derivatives there."""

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
    """The quadratic expansion of a member's objective in theta, with the states at their optimum."""

    point: Point  # it carries the states
    hessian: Float[Array, "n n"]
    dmode_dtheta: Float[Array, "n year"]  # the derivative of the optimal states in theta
    pending: Float[Array, " year"]  # Newton's step in the states alone
    decrement: Float[Array, ""]  # that step's squared length in standard errors
    definite: Array  # whether the Hessian in the states is positive definite

    def shift(self, change: Array, length: Array) -> Float[Array, " year"]:
        """Return the change in the states for a `change` in theta and a share `length` of their own step."""
        return dense.weighted_sum(change, self.dmode_dtheta) + length * self.pending


def latent_of(density: Density, states: Float[Array, " year"]) -> Vector:
    """Return a member's states as random effects. Its state is one number, and it has no other effects."""
    return density.latent._replace(chain=states[:, None][:, : density.latent.chain.shape[1]])


class Marginal:
    """A member's marginal likelihood, with any random states integrated out by the Laplace approximation."""

    def __init__(self, density: Density) -> None:
        self.density = density
        self.evaluate, self.curvature = laplace.objective(density)

    def moved(self, local: Local, change: Array, length: Array) -> Point:
        """Return the point after `change` in theta. States that are NaN start at the model's guess."""
        start = latent_of(self.density, local.point.carried + local.shift(change, length))
        start = jax.tree.map(lambda x, y: jnp.where(jnp.isnan(x), y, x), start, self.density.latent)
        point = self.evaluate(local.point.x + change, start, jnp.array(_PRECISION))
        return point._replace(carried=point.carried.chain.sum(1))

    def expand_at(self, point: Point) -> Local:
        """Return the quadratic expansion about a point, with the exact Hessian."""
        states = point.carried
        point, hessian, dmode_dtheta = self.curvature(
            point._replace(carried=latent_of(self.density, states))
        )
        nothing = jnp.zeros_like(states), jnp.zeros(()), jnp.array(True)
        return Local(point._replace(carried=states), hessian, dmode_dtheta.chain.sum(2), *nothing)
