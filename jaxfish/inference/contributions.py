"""The components of a fit's objective: the negative log-likelihood of each data source, and the priors."""

from collections.abc import Sequence

from jaxtyping import Array

from jaxfish.backend.compiler import Outputs
from jaxfish.backend.programs import Program
from jaxfish.inference.banded import Vector
from jaxfish.inference.density import Density
from jaxfish.inference.fit import Fit
from jaxfish.inference.model import Values
from jaxfish.inference.problem import Problem


def _parts(case: tuple[Problem, Array, Vector]) -> dict[str, Values]:
    problem, theta, latent = case
    density, priors = Density(problem), dict[str, Array]()
    p = density.values(theta, latent.border)
    for name, d, where in density.prior_distributions(p):
        priors[name] = priors.get(name, 0.0) + density.on_scale(name, d, p[name], where)
    if any(x.t is not None for x in problem.prior_terms):
        priors["series"] = density.dated_priors(p, latent.chain)
    return {"data": density.nlls(p, density.states(p, latent.chain)), "priors": priors}


_PROGRAM = Program(_parts, "the objective's parts")


def at_modes(fits: Sequence[Fit], workers: int | None = None) -> list[Outputs]:
    """Return each fit's negative log densities: of its `data` by column and cell, and of its `priors`."""
    cases = [(x.problem, x.outputs["theta"], Vector(**x.outputs["latent"])) for x in fits]
    return _PROGRAM.map(cases, workers=workers)


def contributions(fit: Fit) -> tuple[dict[str, float], dict[str, float]]:
    """Return the objective's components by observed column, and by the quantity that a prior is on.

    Any random effects are at their mode. What these components leave of the objective is the part that
    comes from the random states, and any penalty.
    """
    (components,) = at_modes([fit])
    data, priors = (
        {k: float(x.sum()) for k, x in components.get(kind, {}).items()}
        for kind in ("data", "priors")
    )
    return data, priors
