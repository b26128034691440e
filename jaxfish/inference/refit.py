"""Refit a problem inside a larger compiled program, such as a closed-loop simulation.

A refit starts from the previous fit and is checked for convergence, but has no standard errors.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfish.inference import laplace, optimise, parameters, uncertainty
from jaxfish.inference.banded import Vector
from jaxfish.inference.density import Density, by_row
from jaxfish.inference.estimate import (
    SAME_OBJECTIVE,
    HessianSummary,
    active_floors,
    check_convergence,
    summarise_hessian,
)
from jaxfish.inference.execution import choose
from jaxfish.inference.model import Values
from jaxfish.inference.optimise import Point
from jaxfish.inference.problem import Problem
from jaxfish.inference.riccati import recursion, search
from jaxfish.inference.riccati.stages import Parts, Stages

RECENT = 4  # years before the first with anything new, whose part of the factor changes most
SHOCK = 50.0  # in the objective, beyond what as many years of the old data would add


class Refit(NamedTuple):
    """The result of a refit, with all that the next one needs as a warm start."""

    steps: Array  # years of data; 0 if there has been no fit
    values: Values  # of the parameters that are estimated, and NaN for the other elements
    states: Float[Array, "year ..."]
    curvature: PyTree  # the inverse Hessian, or its factor
    objective: Array
    minimal: (
        Array  # whether it passed the checks of `estimate.check_convergence`, but for the floors
    )
    floored: Array
    work: Array  # the number of evaluations, and the number of Hessians

    def estimates(self, problem: Problem) -> Values:
        """Return all the parameters of the problem that was fitted, the fixed ones included."""
        return _filled(problem, self.values)

    def if_else(self, condition: Array, other: "Refit") -> "Refit":
        """Return this fit if `condition` holds and otherwise `other`, always with this one's `work`."""
        return choose(condition, self, other)._replace(work=self.work)


def _filled(problem: Problem, start: Values) -> Values:
    return problem.values | {
        name: jnp.where(x.free & ~jnp.isnan(start[name]), start[name], problem.values[name])
        for name, x in problem.free_parameters.items()
    }


def _uses_riccati(density: Density) -> bool:
    problem = density.problem
    yearly = not problem.fixed_effects.keys().isdisjoint(problem.yearly)
    return yearly and not density.has_latent and density.model._supports_riccati(problem.values)


def unfitted(problem: Problem) -> Refit:
    """Return a `Refit` of zeros, which stands for the previous fit before there has been one."""

    def shapes(problem: Problem) -> Refit:
        density, zero, no = Density(problem), jnp.zeros((), int), jnp.array(False)
        p = density.values(density.theta, density.latent.border)
        curvature: Array | recursion.Factor = jnp.eye(density.theta.size)
        if _uses_riccati(density):
            curvature = recursion.blank(Stages(density))
        values, states = (
            {x: p[x] for x in problem.free_parameters},
            density.states(p, density.latent.chain),
        )
        return Refit(zero, values, states, curvature, jnp.zeros(()), no, no, jnp.zeros(2, int))

    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(shapes, problem))


def _by_years(density: Density, last: Refit) -> tuple[Point, HessianSummary, Array, PyTree, Array]:
    """Minimise by the Riccati recursion over years. The results are those of `_all_at_once`."""
    stages = Stages(density)
    new = jnp.arange(len(density.real)) >= last.steps
    for name, unknown in stages.own.items():
        new |= (unknown.free & jnp.isnan(last.values[name])).reshape(len(new), -1).any(1)
    years = density.problem.steps - jnp.argmax(new) + RECENT
    usual = last.objective * density.problem.steps / jnp.maximum(last.steps, 1) + SHOCK
    usual = jnp.where(last.steps > 0, usual, -jnp.inf)
    end = search.minimise(stages, last.curvature, years, usual)
    factor = end.direction.factor
    first = jnp.diagonal(factor.inverse)
    hessian_summary = HessianSummary(
        end.direction.definite,
        stages.together(Parts(first, factor.reciprocals)),
        first * factor.diagonal,
        end.direction.decrement,
    )
    work = jnp.stack([end.turns, end.factors])
    return (
        search.point_of(stages, end.path, end.direction),
        hessian_summary,
        end.path.states,
        factor,
        work,
    )


def _all_at_once(
    density: Density, last: Refit
) -> tuple[Point, HessianSummary, Array, PyTree, Array]:
    """Minimise by BFGS over all the fixed effects.

    Returns:
        The point reached, the summaries of its Hessian, the states, and a `Refit`'s `curvature` and
            `work`.
    """
    problem, latent = density.problem, density.latent
    box, warm = parameters.box(problem.fixed_effects), last.steps > 0
    if density.random_states:  # the new years' states start at the previous fit's last state
        chain = last.states.reshape(latent.chain.shape)
        chain = by_row(jnp.arange(len(chain)) <= last.steps, chain, chain[last.steps])
        latent = Vector(
            jnp.where(warm, by_row(density.random, chain, latent.chain), latent.chain),
            latent.border,
        )
    known = jnp.where(warm, last.curvature, 0.0)
    guess = known + jnp.diag(jnp.where(jnp.diagonal(known) > 0, 0.0, problem.plan.variance))
    minimum = optimise.minimise(
        *laplace.objective(density), density.theta, latent, box, problem.plan, guess
    )
    point = minimum.point
    states = density.states(density.values(point.x, point.carried.border), point.carried.chain)
    work = jnp.stack([minimum.evaluations, 1])
    return point, summarise_hessian(minimum, box), states, minimum.inverse, work


def _attempt(problem: Problem, last: Refit) -> Refit:
    density = Density(problem)
    method = _by_years if _uses_riccati(density) else _all_at_once
    point, hessian_summary, states, curvature, work = method(density, last)
    p = density.values(point.x, point.carried.border)
    floors = active_floors(density, uncertainty.floors(density, p, states))
    checks = check_convergence(problem, point, hessian_summary, floors)
    return Refit(
        jnp.asarray(problem.steps),
        {name: jnp.where(x.free, p[name], jnp.nan) for name, x in problem.free_parameters.items()},
        states,
        curvature,
        jnp.where(jnp.isfinite(point.value), point.value, jnp.inf),
        checks["minimal"],
        checks["floored"],
        work,
    )


def refit(problem: Problem, starts: Sequence[Values], last: Refit, floors_allowed: Array) -> Refit:
    """Refit from the `last` fit. If there is none or that fails, return the best fit from all the `starts`.

    A start gives the estimated parameters, with NaN for the problem's own value. An active floor is a
    failure unless `floors_allowed`.
    """
    all_starts = jax.tree.map(lambda *x: jnp.stack(x), last.values, *starts)

    def rank(fit: Refit) -> Array:
        return fit.minimal * (2 - (fit.floored & ~floors_allowed))

    def attempt(state: tuple[Array, Refit]) -> tuple[Array, Refit]:
        number, best = state
        values = _filled(problem, {name: x[number] for name, x in all_starts.items()})
        fit = _attempt(
            dataclasses.replace(problem, values=values),
            last._replace(steps=jnp.where(number == 0, last.steps, 0)),
        )
        lower = fit.objective < best.objective - SAME_OBJECTIVE
        better = (best.steps == 0) | (rank(fit) > rank(best)) | (rank(fit) == rank(best)) & lower
        best = choose(better, fit, best)._replace(work=best.work + fit.work)
        return jnp.where((number == 0) & (rank(fit) == 2), len(starts), number) + 1, best

    initial = jnp.where(last.steps > 0, 0, 1), jax.tree.map(jnp.zeros_like, last)
    return lax.while_loop(lambda state: state[0] <= len(starts), attempt, initial)[1]
