"""Refit a panel inside a larger compiled program, such as a closed-loop simulation.

A refit starts from the previous fit and is checked for convergence, but has no standard errors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfish.inference import uncertainty
from jaxfish.inference.density import Density, by_row
from jaxfish.inference.estimate import HessianSummary, active_floors, check_convergence
from jaxfish.inference.hierarchy import search
from jaxfish.inference.hierarchy.links import Thetas
from jaxfish.inference.hierarchy.members import latent_of
from jaxfish.inference.hierarchy.panel import Panel
from jaxfish.inference.model import Values
from jaxfish.inference.optimise import Point
from jaxfish.inference.problem import Problem
from jaxfish.inference.riccati.stages import with_row


class Refit(NamedTuple):
    """The result of a panel's refit, by member. States after the end of the data are NaN."""

    thetas: Thetas
    states: Float[Array, "member year"]
    values: Values  # the parameters, and what is derived from them
    minimal: Bool[Array, " member"]
    floored: Bool[Array, " member"]


def _check_member(problem: Problem, point: Point, hessian_summary: HessianSummary) -> Refit:
    density = Density(problem)
    latent = latent_of(density, point.carried)
    p = density.values(point.x, latent.border)
    states = density.states(p, latent.chain)
    floors = active_floors(density, uncertainty.floors(density, p, states))
    checks = check_convergence(problem, point._replace(carried=latent), hessian_summary, floors)
    states = jnp.where(jnp.arange(len(states)) <= problem.steps, states, jnp.nan)
    return Refit(point.x, states, p, checks["minimal"], checks["floored"])


def refit(panel: Panel, starts: Float[Array, "start member fixed"], floors_allowed: Array) -> Refit:
    """Refit from the panel's own initial values. A member that fails tries each of the `starts` in turn.

    An active floor is a failure unless `floors_allowed`.
    """
    real = jnp.arange(len(panel.thetas)) < panel.size

    def attempt(thetas: Thetas, states: Array) -> Refit:
        end = search.minimise(panel._replace(thetas=thetas, states=states))
        every = panel.members, *search.final_points(panel.links, end)

        def each(i: Array, done: Refit) -> Refit:
            new = _check_member(*search.member(every, i))
            return jax.tree.map(lambda rows, row: with_row(rows, row, i), done, new)

        return lax.fori_loop(0, panel.size, each, blank)

    def passed(fit: Refit) -> Array:
        return ~real | fit.minimal & (floors_allowed | ~fit.floored)

    def again(state: tuple[Array, Refit]) -> tuple[Array, Refit]:
        number, last = state
        kept = passed(last) | (number < 0)
        thetas = by_row(kept, last.thetas, starts[jnp.maximum(number, 0)])
        return number + 1, attempt(thetas, by_row(kept, last.states, jnp.nan))

    def shapes(problem: Problem) -> PyTree:
        density = Density(problem)
        return density.values(density.theta, density.latent.border)

    values = jax.eval_shape(shapes, search.member(panel.members, jnp.zeros((), int)))
    values = {name: jnp.ones((len(real), *x.shape)) for name, x in values.items()}
    blank = Refit(panel.thetas, jnp.asarray(panel.states), values, ~real, jnp.zeros_like(real))
    return lax.while_loop(
        lambda state: ~passed(state[1]).all() & (state[0] < len(starts)),
        again,
        (-jnp.ones((), int), blank),
    )[1]
