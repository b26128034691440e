"""Projection of the continuous-time production model, with F held constant within each year."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from jaxfish.assessments.continuous_production.model import ContinuousProduction, Trajectory
from jaxfish.inference.density import Density
from jaxfish.inference.model import Values
from jaxfish.inference.problem import Problem
from jaxfish.management.fitted.projection_inputs import (
    LEAST_F,
    ModelPopulation,
    ProjectionInputs,
    unfished_unless,
)
from jaxfish.management.observation import Seen
from jaxfish.management.population import Outcome, Points
from jaxfish.population import roots


class ContinuousProjectionInputs(ProjectionInputs):
    """The projection inputs of the continuous-time production model.

    A year without fishing has no log catch, and is treated as a year without a record of catch.
    """

    linked: ClassVar[Mapping[str, tuple[str, ...]]] = {"log_index": ("step", "sd_factor")}

    def for_forecast(self, problem: Problem) -> Self:
        """Return a copy that starts in the last year of the data, if that has no catch yet."""
        return self.earlier() if np.isnan(problem.columns["log_catch"][self.start - 1]) else self

    def measures(
        self, model: ContinuousProduction, p: Values, state: Trajectory, row: Values
    ) -> tuple[Array, Array, Array, Values]:
        """Return the biomass at the start of the year, the mean F during it, and the catch."""
        series = model.series(p, state, row)
        return series["biomass"], jnp.exp(state.log_f).mean(), series["catch"], {}

    def population(
        self, density: Density, p: Values, states: Array, past: Outcome, key: Array | None
    ) -> "ContinuousPopulation":
        """Return the stock after the data. Only the first point of that year's path is used."""
        points = Points(p["FMSY"], p["BMSY"], p["MSY"], p["K"])
        model = density.model
        assert isinstance(model, ContinuousProduction)
        return ContinuousPopulation(points, self.at(density), model, p, self.last(density, states))

    def recorded(self, year: Outcome, drawn: Values) -> Seen:
        """Return the recorded catch. Where the record is missing, the model's own catch stands in."""
        missing = jnp.isnan(drawn["log_catch"]) | (year.catch == 0)
        return {
            "catch": jnp.where(
                missing, year.catch, jnp.exp(jnp.where(missing, 0.0, drawn["log_catch"]))
            )
        }

    def inputs(self, data: Seen) -> Values:
        """Return the column of log catch, which is NaN in a year without catch."""
        return {"log_catch": jnp.log(jnp.where(data["catch"] > 0, data["catch"], jnp.nan))}


class ContinuousPopulation(ModelPopulation):
    """A projected stock that is a single biomass, which grows while it is fished."""

    model: ContinuousProduction

    @property
    def biomass(self) -> Array:
        """The biomass at the start of the year."""
        return self.p["K"] * jnp.exp(self.state.log_depletion[0])

    def _trajectory(self, f: Array, errors: Float[Array, " step"]) -> tuple[Trajectory, Array]:
        """Return the year's path at this F with these process errors, and the log depletion after it."""
        log_f = jnp.log(jnp.clip(f, LEAST_F, self.projection_inputs.max_f))

        def advance(now: Array, error: Array) -> tuple[Array, Array]:
            distribution: Distribution = self.model.euler_transition(
                self.p, Trajectory(now, log_f)
            ).log_depletion
            return distribution.loc + distribution.scale * error, now

        after, path = lax.scan(advance, self.state.log_depletion[0], errors)
        return Trajectory(path, jnp.full_like(path, log_f)), after

    def _catch(self, f: Array, errors: Array) -> Array:
        return jnp.exp(self.model.log_catch(self.p, self._trajectory(f, errors)[0]))

    def catch_at(self, f: Array) -> Array:
        """Return the year's catch at this F, without process error."""
        return jnp.where(f > 0, self._catch(f, jnp.zeros(self.model.steps)), 0.0)

    def _errors(self, key: Array | None) -> Float[Array, " step"]:
        steps = self.model.steps
        return jnp.zeros(steps) if key is None else jax.random.normal(key, (steps,))

    def f_for(self, catch: Array, key: Array | None) -> Array:
        """Return the F that takes this catch under the year's process error, or else `max_f`."""
        errors, most = self._errors(key), jnp.asarray(self.projection_inputs.max_f, float)
        possible = (catch > 0) & (catch < self._catch(most, errors))
        sought = jnp.where(possible, catch, self._catch(most / 2, errors))
        (f,) = roots.crossings(
            lambda f: sought - self._catch(f[0], errors)[None], 0 * most[None], most[None]
        )
        return jnp.where(possible, f, most * (catch > 0))

    def fished_at(self, f: Array, key: Array | None) -> tuple[Self, Outcome]:
        """Return the next year's stock, and the outcome of a year at this constant F."""
        errors = self._errors(key)
        path, after = self._trajectory(f, errors)
        fishing = dataclasses.replace(self, state=path)
        stock, year = fishing.advance_to(
            self.projection_inputs.row, path._replace(log_depletion=after + 0 * errors)
        )
        return stock, unfished_unless(f > 0, year)

    def fished(self, catch: Array, key: Array | None) -> tuple[Self, Outcome]:
        """Return the next year's stock, and the outcome of a year with this catch."""
        return self.fished_at(self.f_for(catch, key), key)
