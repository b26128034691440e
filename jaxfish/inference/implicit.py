"""The derivative of a fit in its data, by the implicit function theorem and not through its search."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfish.inference import dense, laplace, parameters
from jaxfish.inference.banded import Vector
from jaxfish.inference.density import Density, by_row
from jaxfish.inference.optimise import Point
from jaxfish.inference.problem import Problem
from jaxfish.inference.refit import Refit
from jaxfish.inference.tangents import change


def followed(problem: Problem, fit: Refit) -> Refit:
    """The same numbers, which now move with the problem's data as its optimum does.

    A parameter on a bound stays there, and a fit that is no minimum does not move at all.
    """
    problem = dataclasses.replace(problem, values=fit.estimates(problem))
    density, still = Density(problem), Density(lax.stop_gradient(problem))
    theta, latent = still.theta, still.latent
    if still.random_states:
        chain = by_row(still.random, fit.states.reshape(latent.chain.shape), latent.chain)
        latent = Vector(chain, latent.border)

    point = Point(theta, jnp.zeros(()), jnp.zeros_like(theta), latent)
    _, hessian, drift = laplace.objective(still)[1](point)
    slope, latent = laplace.following_data(density, theta, latent)
    box = parameters.box(still.problem.fixed_effects)
    movable = (box.lower + 1e-9 < theta) & (theta < box.upper - 1e-9) & fit.minimal
    both = movable & movable[:, None]
    reduced = jnp.where(both, hessian, jnp.eye(len(theta)))
    inverse = jnp.where(both, dense.sweep(reduced, jnp.diagonal(reduced)).inverse, 0.0)
    move = -dense.apply(inverse, jnp.where(movable, change(slope), 0.0))

    def moved(x: Array, by_theta: Array) -> Array:
        return jnp.where(fit.minimal, x + jnp.tensordot(move, by_theta, 1), lax.stop_gradient(x))

    latent = jax.tree.map(moved, latent, drift)
    p = density.values(theta + move, latent.border)
    values = {name: x + change(p[name]) for name, x in fit.values.items()}
    return fit._replace(values=values, states=fit.states + change(density.states(p, latent.chain)))
