"""The derivative of anything that follows from a fit, in each of its data and each number of its priors."""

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


def covariance(fit: Fit) -> Float[np.ndarray, "n n"]:
    """Of the fixed effects, with zeros for those that are held or on a bound."""
    lower, upper = fit.outputs["box"]
    moving, found = (lower < upper) & ~fit.outputs["bounded"], np.zeros_like(fit.outputs["hessian"])
    found[np.ix_(moving, moving)] = np.linalg.inv(fit.outputs["hessian"][np.ix_(moving, moving)])
    return found


def _numbers(prior: Frozen) -> PyTree:
    """A lognormal's density reads those of the normal inside it, and not its own."""
    inner = {k: _numbers(x) for k, x in prior.arrays.items() if isinstance(x, Frozen)}
    return inner | {k: 1.0 * x for k, x in prior.arrays.items() if isinstance(x, jax.Array)}


def _with(prior: Frozen, numbers: PyTree) -> Frozen:
    own = {k: _with(prior.arrays[k], x) if isinstance(x, dict) else x for k, x in numbers.items()}
    return dataclasses.replace(prior, arrays=prior.arrays | own)


def slopes(
    measure: Callable[[Problem, Array, Vector], Array],
    problem: Problem,
    columns: Collection[str],
    mode: tuple[Array, Vector],
    inverse: Float[Array, "n n"],
) -> dict[str, PyTree]:
    """The `values` of a vector of measures, and their derivatives in the `data` and in the `priors`.

    The optimum moves by the implicit function theorem, so one pass backwards serves each measure.
    """
    stated = {str(i): x.prior for i, x in enumerate(problem.beliefs) if isinstance(x.prior, Frozen)}
    priors = {i: _numbers(prior) for i, prior in stated.items()}

    def moved(data: PyTree, priors: PyTree) -> tuple[Array, Array]:
        beliefs = [*problem.beliefs]
        for i, numbers in priors.items():
            beliefs[int(i)] = dataclasses.replace(beliefs[int(i)], prior=_with(stated[i], numbers))
        own = dataclasses.replace(problem, columns=problem.columns | data, beliefs=(*beliefs,))
        density = Density(own, backwards=True)
        theta = mode[0] - dense.apply(inverse, change(laplace.following_data(density, *mode)[0]))
        values = measure(own, theta, laplace.following_mode(density, theta, mode[1]))
        return values, values

    given = {name: problem.columns[name] for name in columns}
    (data, priors), values = jax.jacrev(moved, (0, 1), has_aux=True)(given, priors)
    return {"values": values, "data": data, "priors": priors}
