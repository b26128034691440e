"""The omniscient manager, who chooses the best effort knowing a replicate's future recruitment.

Effort in each area is a spline in time, optimised with gradients through the operating model. A
population without areas is treated as one area for each stock, whose effort is its F.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfish.backend.compiler import unwrap_user_functions
from jaxfish.inference.dense import apply
from jaxfish.inference.estimate import LARGEST_GRADIENT
from jaxfish.management import random_draws
from jaxfish.management.loop import World
from jaxfish.management.population import ByStock, Outcome, Population
from jaxfish.management.rules import Now
from jaxfish.management.traced import Real, Whole
from jaxfish.population.arrays import NumpyOrJax
from jaxfish.population.limits import soft_cap

MOST_STEPS, _TOLERANCE = 3000, 2e-5
_LEAST, _MOST = 0.01, {"authors": 5.0, "printed": 120.0}  # multiples of the best constant effort
_ROUNDED = 0.3  # in logs
_RARE, _BLUR = 0.05, 0.02  # the share of years allowed below the limit, and that limit's width
Knots = Float[Array, "area knot"]


def _cubic(excess: Array) -> Array:
    return (jnp.maximum(excess, 0.0) ** 3).sum()


class Manager(eqx.Module):
    """The omniscient manager's spline and objective. docs/mixed-fisheries.md gives the two objectives."""

    basis: Float[NumpyOrJax, "year knot"]
    fitting: Float[NumpyOrJax, "knot year"]  # its pseudo-inverse
    ridge: Real
    max_change: Real
    limit: Real
    objective: str = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        horizon: int,
        spacing: int,
        ridge: float,
        max_change: float,
        limit: float,
        objective: str,
    ) -> "Manager":
        """Build a manager with knots in the first year, every `spacing` years after it, and the last."""
        from scipy.interpolate import CubicSpline

        knots = np.unique([*range(0, horizon, spacing), max(horizon - 1, 1)])
        basis = CubicSpline(knots, np.eye(len(knots)))(np.arange(horizon))
        return cls(basis, np.linalg.pinv(basis), ridge, max_change, limit, objective)

    def loss(self, knots: Knots, efforts: Array, last: Array, years: Outcome) -> Array:
        """Return the objective to minimise: minus the log of mean catch, plus penalties.

        Args:
            knots: The spline's coefficients, by area and knot.
            efforts: Effort by area and year.
            last: Effort by area in the year before the projection.
            years: The outcome of each year, whose `detail` is the total biomass.
        """
        totals = jnp.append(last.sum(), efforts.sum(0))
        changes = jnp.abs(jnp.diff(totals)) / jnp.where(totals[:-1] > 0, totals[:-1], jnp.inf)
        ridge = self.ridge * (knots**2).sum()
        if self.objective == "printed":
            below = jax.nn.sigmoid((self.limit - years.biomass / years.bmsy) / _BLUR).mean(0)
            penalty = _cubic(changes[1:] - self.max_change) + _cubic(
                changes[0] - self.max_change / 2
            )
            return -jnp.log(years.catch.mean(0)).sum() + penalty + _cubic(below - _RARE) + ridge
        excess = 2 * (changes - self.max_change)
        penalty = (
            _cubic(excess)
            + _cubic(excess[0])
            + _cubic(4 * (self.limit - years.detail / years.bmsy))
        )
        return -jnp.log(years.catch.sum() / len(changes)) + penalty + ridge


class PlannedCatch(eqx.Module):
    """A rule whose TACs are the catches of a plan."""

    catches: Float[NumpyOrJax, "year *stock"]
    first_year: Whole

    def __call__(self, now: Now) -> ByStock:
        """Return this year's planned catch. Taken in turn, these catches reproduce the planned effort."""
        return jnp.asarray(self.catches)[now.year - self.first_year]


class _Search(NamedTuple):
    knots: Knots
    memory: PyTree
    steps: Array
    steepest: Array


def plan(case: tuple[World, Manager]) -> dict[str, Array]:
    """Optimise one replicate's effort by L-BFGS.

    Returns:
        The `catch` and `effort` in each year of the horizon, the number of `steps`, the largest
        absolute gradient (`steepest`), and whether the search `converged`.
    """
    import optax

    world, manager = unwrap_user_functions(case)
    streams = random_draws.Streams.of(world.seed, world.replicate)
    stock, past = jax.tree.map(jnp.asarray, world.operating_model(streams.history))
    by_area = hasattr(stock, "exerted")
    both = (stock.best_effort, stock.effort) if by_area else (past.fmsy[-1], past.f[-1])
    best, last = map(jnp.atleast_1d, both)
    most = jnp.log(
        jnp.minimum(getattr(stock, "most_effort", jnp.inf) / best, _MOST[manager.objective])
    )
    rows = len(past.catch) + jnp.arange(len(manager.basis))

    def year(now: Population, given: tuple[Array, Array]) -> tuple[Population, Outcome]:
        effort, key = given[0], random_draws.in_year(streams.nature, given[1])
        if hasattr(now, "exerted"):
            after, outcome = now.exerted(effort, key)
        else:
            after, outcome = now.fished(now.catch_at(effort.reshape(past.f.shape[1:])), key)
        detail = outcome.detail if isinstance(outcome.detail, dict) else {}
        return after, outcome._replace(detail=detail.get("total_biomass", outcome.biomass))

    def trajectory(knots: Knots) -> tuple[Array, Outcome]:
        # The limits are rounded, or the optimum could lie on a kink.
        logs = soft_cap(apply(manager.basis, knots), most[:, None] - _ROUNDED, _ROUNDED)
        logs = -soft_cap(-logs, -np.log(_LEAST) - _ROUNDED, _ROUNDED)
        efforts = best[:, None] * jnp.exp(logs)
        return efforts, lax.scan(year, stock, (efforts.T, rows))[1]

    def total_loss(knots: Knots) -> Array:
        efforts, years = trajectory(knots)
        return manager.loss(knots, efforts, last, years)

    @jax.custom_vjp
    def loss(knots: Knots) -> Array:
        return total_loss(knots)

    # The search would otherwise hold a copy of the model for each place that asks for a gradient.
    value_and_gradient = jax.jit(jax.value_and_grad(total_loss))
    loss.defvjp(value_and_gradient, lambda gradient, by: (by * gradient,))
    optimiser = optax.lbfgs(memory_size=20)

    def step(search: _Search) -> _Search:
        knots, memory = search[:2]
        value, gradient = optax.value_and_grad_from_state(loss)(knots, state=memory)
        change, memory = optimiser.update(
            gradient, memory, knots, value=value, grad=gradient, value_fn=loss
        )
        steepest = jnp.abs(optax.tree.get(memory, "grad")).max()
        return _Search(knots + change, memory, search.steps + 1, steepest)

    # The search starts on the quickest allowed path from the last effort to the best constant one.
    gap, reach = jnp.log(jnp.maximum(last / best, _LEAST))[:, None], rows - len(past.catch) + 1
    ramp = jnp.sign(gap) * jnp.maximum(jnp.abs(gap) - reach * jnp.log1p(manager.max_change), 0.0)
    knots = apply(manager.fitting, ramp)
    end = lax.while_loop(
        lambda x: (x.steepest > _TOLERANCE) & (x.steps < MOST_STEPS),
        step,
        _Search(knots, optimiser.init(knots), jnp.zeros((), int), jnp.ones(())),
    )
    efforts, years = trajectory(end.knots)
    result = {
        "catch": years.catch,
        "effort": efforts.T,
        "steps": end.steps,
        "steepest": end.steepest,
    }
    return result | {"converged": end.steepest < LARGEST_GRADIENT}
