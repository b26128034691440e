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


def differentiable(problem: Problem, fit: Refit) -> Refit:
    """Return the fit unchanged in value, but with the derivatives of its optimum in the problem's data.

    A parameter on a bound stays there, and a fit that is not a minimum has derivatives of zero.
    """
    problem = dataclasses.replace(problem, values=fit.estimates(problem))
    density, constant = Density(problem), Density(lax.stop_gradient(problem))
    theta, latent = constant.theta, constant.latent
    if constant.random_states:
        chain = by_row(constant.random, fit.states.reshape(latent.chain.shape), latent.chain)
        latent = Vector(chain, latent.border)

    point = Point(theta, jnp.zeros(()), jnp.zeros_like(theta), latent)
    _, hessian, dmode_dtheta = laplace.objective(constant)[1](point)
    slope, latent = laplace.following_data(density, theta, latent)
    box = parameters.box(constant.problem.fixed_effects)
    movable = (box.lower + 1e-9 < theta) & (theta < box.upper - 1e-9) & fit.minimal
    both = movable & movable[:, None]
    reduced = jnp.where(both, hessian, jnp.eye(len(theta)))
    inverse = jnp.where(both, dense.sweep(reduced, jnp.diagonal(reduced)).inverse, 0.0)
    move = -dense.apply(inverse, jnp.where(movable, change(slope), 0.0))

    def moved(x: Array, by_theta: Array) -> Array:
        return jnp.where(fit.minimal, x + jnp.tensordot(move, by_theta, 1), lax.stop_gradient(x))

    latent = jax.tree.map(moved, latent, dmode_dtheta)
    p = density.values(theta + move, latent.border)
    values = {name: x + change(p[name]) for name, x in fit.values.items()}
    return fit._replace(values=values, states=fit.states + change(density.states(p, latent.chain)))
