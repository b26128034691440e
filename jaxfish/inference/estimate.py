"""A whole fit as one pure function: optimisation, standard errors and convergence checks.

Failure is a value here. Nothing raises or calls the host, so the function can be compiled, batched,
and placed inside a larger program, where XLA drops whatever outputs are not used.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree
from numpyro.distributions import constraints

from jaxfish.inference import banded, dense, derivatives, laplace, parameters, uncertainty
from jaxfish.inference.density import Density
from jaxfish.inference.model import Values
from jaxfish.inference.optimise import Box, Minimum, Point, minimise
from jaxfish.inference.problem import PriorTerm, Problem

LARGEST_GRADIENT = 1e-3
LONGEST_REMAINDER = 1e-2  # of the Newton step still to go, in standard errors
LARGEST_INFLATION = 1e6  # of a variance by the other parameters; past it the Hessian is singular
LARGEST_LOG_SE = 10.0  # on a log or logit scale, where an interval then spans 17 powers of ten
SAME_OBJECTIVE = 1e-3  # two starts this close are equals, and the first is kept


def estimate(problem: Problem) -> dict[str, PyTree]:
    """Fit one problem from its initial values.

    Returns:
        A dict with the `objective`; the convergence checks; `values` and their standard `errors` (see
            `uncertainty.reported`); the parameters' 95% `limits`; each observation's standard deviation
            (`spreads`); the years of each active floor (`floors`); `prior_shares`, by the prior's number;
            and whether states were `integrated` out. A sampler also needs `latent`, `box`, `border` and
            `random_first`.
    """
    density = Density(problem)
    box = parameters.box(problem.fixed_effects)
    minimum = minimise(
        *laplace.objective(density), density.theta, density.latent, box, problem.plan
    )
    return fit_outputs(density, minimum, summarise_hessian(minimum, box))


def fit_outputs(
    density: Density, minimum: Minimum, hessian_summary: "HessianSummary"
) -> dict[str, PyTree]:
    """Return the outputs of `estimate` for a search that stopped at `minimum`."""
    point, border_covariance = minimum.point, jnp.zeros((0, 0))
    values, errors = uncertainty.with_errors(density, minimum)
    if point.carried.border.size:
        hessian = derivatives.expand(density, point.x, point.carried)[2]
        border_covariance = banded.factorise(hessian).corner_inverse
    return outputs_from(density, minimum, hessian_summary, values, errors, border_covariance)


def outputs_from(
    density: Density,
    minimum: Minimum,
    hessian_summary: "HessianSummary",
    values: PyTree,
    errors: PyTree,
    border_covariance: Array,
) -> dict[str, PyTree]:
    """Return the outputs of `estimate`, given the reported values and their uncertainty.

    `border_covariance` is that of the shared random effects, given the fixed effects.
    """
    problem, point, values = density.problem, minimum.point, dict(values)
    border_precision = jnp.zeros(0)
    if point.carried.border.size:
        border_precision = density.border_prior(point.x, point.carried.border)[1]
    floors, spreads = active_floors(density, values.pop("floors")), values.pop("spreads")
    return check_convergence(problem, minimum.point, hessian_summary, floors) | {
        "hessian": minimum.hessian,
        "evaluations": minimum.evaluations,
        "objective": minimum.point.value,
        "integrated": density.random_states and problem.integrate,
        "random_first": density.random_first,
        "border": {"covariance": border_covariance, "precision": border_precision},
        "values": values,
        "errors": errors,
        "limits": uncertainty.parameter_limits(density, values["estimates"], errors["estimates"]),
        "spreads": spreads,
        "floors": floors,
        "prior_shares": {
            str(i): _prior_share(density, prior, values, errors)
            for i, prior in enumerate(problem.prior_terms)
        },
    }


class HessianSummary(NamedTuple):
    """The summaries of the Hessian that the convergence checks need."""

    definite: Array
    variance: Array  # the diagonal of its inverse
    inflation: Array  # variance inflation: the variance times the Hessian's diagonal
    decrement: Array  # the squared length of Newton's step, in standard errors


def summarise_hessian(minimum: Minimum, box: Box) -> HessianSummary:
    """Summarise the dense Hessian at a minimum for the convergence checks."""
    slope, variance = box.slope(minimum.point), jnp.diagonal(minimum.inverse)
    decrement = (slope * dense.apply(minimum.inverse, slope)).sum()
    return HessianSummary(
        minimum.definite, variance, variance * jnp.diagonal(minimum.hessian), decrement
    )


def active_floors(density: Density, floors: Values) -> Values:
    """Return whether each floor is active, for any of its elements, in each year of data."""
    return {name: x.reshape(len(x), -1).any(1) & density.real for name, x in floors.items()}


def check_convergence(
    problem: Problem, point: Point, hessian_summary: HessianSummary, floors: Values
) -> Values:
    """Check convergence at the point where the search stopped, whatever its reason for stopping.

    Returns:
        A dict with the point, its gradient, its bounds and these flags. `level`: the gradient and the
            remaining Newton step are small. `regular`: the Hessian is positive definite and not nearly
            singular. `bounded`, by element: it is on a bound. `blocked`, by element: that bound is not
            attainable. `vague`, by element: its standard error on a log or logit scale is huge.
            `floored`: a floor is active. `minimal`: all checks pass but perhaps the floors'. `converged`:
            all pass.
    """
    free_parameters, variance = problem.fixed_effects, hessian_summary.variance
    free, box = parameters.free(free_parameters), parameters.box(free_parameters)
    regular = hessian_summary.definite & (hessian_summary.inflation < LARGEST_INFLATION).all()
    level = jnp.isfinite(point.value) & (jnp.abs(box.slope(point)).max() < LARGEST_GRADIENT)
    level &= ~regular | (hessian_summary.decrement < LONGEST_REMAINDER**2)

    real = type(constraints.real)
    logged = {
        n: jnp.full_like(u.free, type(u.constraint) is not real) for n, u in free_parameters.items()
    }
    vague = parameters.join(logged) & (variance > LARGEST_LOG_SE**2)
    bounded = free & ~box.movable(point)
    strict = parameters.join(
        {n: jnp.full_like(u.free, not u.attainable) for n, u in free_parameters.items()}
    )
    floored = jnp.array([x.any() for x in floors.values()], bool).any()
    minimal = level & regular & ~((bounded & strict) | vague).any()
    return {
        "converged": minimal & ~floored,
        "minimal": minimal,
        "level": level,
        "regular": regular,
        "bounded": bounded,
        "blocked": bounded & strict,
        "vague": vague,
        "floored": floored,
        "theta": point.x,
        "latent": point.carried._asdict(),
        "box": jnp.stack(box),
        "gradient": jnp.where(jnp.isfinite(point.value), point.gradient, jnp.nan),
    }


def _prior_share(density: Density, prior_term: PriorTerm, values: PyTree, errors: PyTree) -> Array:
    """Return the share of a quantity's precision that its own prior supplies: 1 if the data add nothing."""
    name, p = prior_term.quantity, values["estimates"]
    if prior_term.t is None and name not in errors["estimates"]:  # it is not reported
        return jnp.zeros(())
    if prior_term.t is None:
        value, error = values["estimates"][name], errors["estimates"][name]
    else:
        value, error = values["series"][name][prior_term.t], errors["series"][name][prior_term.t]
    centre, error = uncertainty.unconstrained(density, name, value, error)
    slope = jax.grad(lambda z: density.prior_nll_of(prior_term, p, density.scale(name)(z)))
    return jax.jvp(slope, (centre,), (jnp.ones_like(centre),))[1] * error**2
