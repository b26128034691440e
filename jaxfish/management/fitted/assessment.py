"""The estimator that refits a full assessment model to the simulated data."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.inference import implicit
from jaxfish.inference.density import Density, by_row
from jaxfish.inference.model import Values
from jaxfish.inference.problem import Problem
from jaxfish.inference.refit import Refit, refit, unfitted
from jaxfish.management.estimators import Estimate, Evidence
from jaxfish.management.fitted.projection_inputs import ProjectionInputs
from jaxfish.management.population import Population
from jaxfish.management.traced import Boolean


class Assessment(eqx.Module):
    """An estimator that refits an assessment, whose arrays cover the history and the years to come.

    Attributes:
        starts: The sets of initial values to try.
        accept_caps: Whether a fit that depends on a floor or cap counts as converged.
        warm_start: Whether a refit starts from the last converged fit.
        implicit: Whether the estimates have derivatives with respect to the data.
    """

    problem: Problem
    starts: tuple[Values, ...]
    projection_inputs: ProjectionInputs
    accept_caps: Boolean
    warm_start: Boolean
    implicit: bool = eqx.field(static=True, default=False)

    from_data: ClassVar[bool] = True

    @classmethod
    def of(
        cls, case: AssessmentProblem, projection_inputs: ProjectionInputs, **options: bool
    ) -> "Assessment":
        """Build the estimator, with each of the case's sets of initial values."""
        starts = tuple(
            {
                name: np.where(x.free, start.values[name], np.nan)
                for name, x in start.free_parameters.items()
            }
            for start in case.starts
        )
        return cls(case.starts[0], starts, projection_inputs, **options)  # type: ignore[arg-type]

    def differentiable(self) -> "Assessment":
        """Return a copy whose estimates can be differentiated, by the implicit function theorem."""
        return dataclasses.replace(self, implicit=True)

    def blank(self, truth: Population) -> Refit:
        """Return the initial memory, which holds no fit."""
        return unfitted(self.problem)

    def _fit(self, problem: Problem, last: Refit) -> Refit:
        given = problem, self.starts, last, jnp.asarray(self.accept_caps)
        if not self.implicit:
            return refit(*given)
        return implicit.differentiable(problem, refit(*lax.stop_gradient(given)))

    def __call__(self, evidence: Evidence, key: Array) -> Estimate:
        """Refit the model to the data so far. A failed fit is not kept as the next one's start."""
        problem = self.projection_inputs.with_simulated_data(
            self.problem, evidence.data, evidence.steps
        )
        last = evidence.memory._replace(steps=evidence.memory.steps * self.warm_start)
        fit = self._fit(problem, last)
        problem = dataclasses.replace(problem, values=fit.estimates(problem))
        density, p = Density(problem), problem.values | problem.model.derive(problem.values)
        past = self.projection_inputs.past(density, p, fit.states)
        stock = self.projection_inputs.population(density, p, fit.states, past, None)
        converged = fit.minimal & (self.accept_caps | ~fit.floored)
        abundance = by_row(density.real, past.abundance, jnp.nan)[: len(evidence.abundance)]
        memory = fit.if_else(converged, evidence.memory)
        return Estimate(stock, converged, abundance, memory, fit.floored)
