"""The derivatives of any result of a fit in each observation and in each parameter of its priors."""

import dataclasses
from collections.abc import Callable, Collection

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfish.inference import dense, laplace
from jaxfish.inference.banded import Vector
from jaxfish.inference.density import Density
from jaxfish.inference.fit import Fit
from jaxfish.inference.frozen import Frozen
from jaxfish.inference.problem import Problem
from jaxfish.inference.tangents import change

Measure = Callable[[Problem, Array, Vector], Array]
"""Gives a vector of results from a problem, theta and the random effects."""


def covariance(fit: Fit) -> Float[np.ndarray, "n n"]:
    """Return the covariance of the fixed effects, with zeros for those that are fixed or on a bound."""
    lower, upper = fit.outputs["box"]
    moving, matrix = (
        (lower < upper) & ~fit.outputs["bounded"],
        np.zeros_like(fit.outputs["hessian"]),
    )
    matrix[np.ix_(moving, moving)] = np.linalg.inv(fit.outputs["hessian"][np.ix_(moving, moving)])
    return matrix


def _numbers(prior: Frozen) -> PyTree:
    """Return a prior's parameters, with those of any distribution inside it.

    A lognormal's density reads the parameters of the normal inside it, and not its own.
    """
    inner = {k: _numbers(x) for k, x in prior.arrays.items() if isinstance(x, Frozen)}
    return inner | {k: 1.0 * x for k, x in prior.arrays.items() if isinstance(x, jax.Array)}


def _with(prior: Frozen, numbers: PyTree) -> Frozen:
    """Return the prior with its parameters replaced by `numbers`, which has the form of `_numbers`."""
    replaced = {
        k: _with(prior.arrays[k], x) if isinstance(x, dict) else x for k, x in numbers.items()
    }
    return dataclasses.replace(prior, arrays=prior.arrays | replaced)


def inputs_of(problem: Problem, columns: Collection[str]) -> tuple[PyTree, PyTree]:
    """Return some columns of a traced problem's data, and its priors' parameters by the prior's number."""
    priors = {str(i): x.prior for i, x in enumerate(problem.prior_terms)}
    numbers = {i: _numbers(prior) for i, prior in priors.items() if isinstance(prior, Frozen)}
    return {name: problem.columns[name] for name in columns}, numbers


def with_inputs(problem: Problem, data: PyTree, priors: PyTree) -> Problem:
    """Return the problem with other values for what `inputs_of` gives."""
    terms = (
        dataclasses.replace(x, prior=_with(x.prior, priors[str(i)]))
        if isinstance(x.prior, Frozen)
        else x
        for i, x in enumerate(problem.prior_terms)
    )
    return dataclasses.replace(problem, columns=problem.columns | data, prior_terms=tuple(terms))


def slopes(
    measure: Measure,
    problem: Problem,
    columns: Collection[str],
    mode: tuple[Array, Vector],
    inverse: Float[Array, "n n"],
) -> dict[str, PyTree]:
    """Return the `values` of a vector of measures, and their derivatives in the `data` and the `priors`.

    The optimum moves by the implicit function theorem, so one reverse pass serves each measure.

    Args:
        measure: Gives the vector from the problem, theta and the random effects.
        problem: The problem that was fitted.
        columns: The columns of data to differentiate in.
        mode: Theta and the random effects at the optimum.
        inverse: The inverse Hessian in theta, as from `covariance`.
    """

    def moved(data: PyTree, priors: PyTree) -> tuple[Array, Array]:
        perturbed = with_inputs(problem, data, priors)
        density = Density(perturbed, backwards=True)
        theta = mode[0] - dense.apply(inverse, change(laplace.following_data(density, *mode)[0]))
        values = measure(perturbed, theta, laplace.following_mode(density, theta, mode[1]))
        return values, values

    (data, priors), values = jax.jacrev(moved, (0, 1), has_aux=True)(*inputs_of(problem, columns))
    return {"values": values, "data": data, "priors": priors}
