"""Projection of the continuous-time production model, with F set once in each year."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.continuous_production.model import ContinuousProduction, model_of
from jaxfish.assessments.continuous_production.paths import Trajectory
from jaxfish.inference.density import Density
from jaxfish.inference.model import Equations, Values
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

_CPUE = "log_effort", 0  # This stands among the indices for the catch per effort.


class ContinuousProjectionInputs(ProjectionInputs):
    """The projection inputs of the continuous-time production model.

    A year without fishing has no log catch, and is treated as a year without a record of catch.

    Attributes:
        by_period: The observed columns that hold a total for each period, and not one for the year.
    """

    by_period: tuple[str, ...] = eqx.field(static=True, default=())

    linked: ClassVar[Mapping[str, tuple[str, ...]]] = {"log_index": ("step", "sd_factor")}

    @staticmethod
    def series_of(case: AssessmentProblem) -> list[tuple[str, str, int]]:
        """List each index. A stock that has only effort has the year's catch per effort as its index."""
        return ProjectionInputs.series_of(case) or [("cpue", *_CPUE)]

    @classmethod
    def latest(cls, case: AssessmentProblem) -> dict[str, Any]:
        """Return the inputs of the year after the data, with the periods that are to be recorded."""
        row, problem = super().latest(case), case.starts[0]
        for totals in model_of(problem).totals.values():
            row |= totals.future_row(problem.columns)
        return row

    @classmethod
    def of(
        cls, case: AssessmentProblem, names: list[str] | None, max_f: float, **more: object
    ) -> Self:
        """Build a case's inputs. `names` are the operating model's indices, if that is another model."""
        by_period = tuple(f"log_{name}" for name in model_of(case.starts[0]).totals)
        return super().of(case, names, max_f, by_period=by_period, **more)

    def for_forecast(self, problem: Problem) -> Self:
        """Return a copy that starts in the last year of the data, if no catch covers any of it."""
        columns, last = problem.columns, self.start - 1
        is_caught = np.isfinite(columns["log_catch"])
        if "catch_to" in columns:
            reaches_last = columns["catch_to"][last - 1] > model_of(problem).steps
            if (is_caught[last - 1] & reaches_last).any():
                return self
        return self if is_caught[last].any() else self.earlier()

    def outcome(
        self, model: Equations, p: Values, state: Trajectory, after: Trajectory, row: Values
    ) -> Outcome:
        """Return the outcome of one year, with the expected log total of each period among its details."""
        year = super().outcome(model, p, state, after, row)
        if not self.by_period:
            return year
        expected = model.observe(p, state, after, row)
        year = year._replace(detail={name: expected[name].mean for name in self.by_period})
        if _CPUE not in self.series:
            return year
        return year._replace(abundance=(year.catch * p["effort_q"] / year.f)[None])

    def measures(
        self, model: ContinuousProduction, p: Values, state: Trajectory, row: Values
    ) -> tuple[Array, Array, Array, Values]:
        """Return the biomass at the start of the year, the mean F during it, and the catch."""
        series, f = model.series(p, state, row), jnp.exp(model.log_fishing(p, state))
        return series["biomass"], f.mean(), series["catch"], {}

    def population(
        self, density: Density, p: Values, states: Array, past: Outcome, key: Array | None
    ) -> "ContinuousPopulation":
        """Return the stock after the data. Of that year's B and F, only the first B is used."""
        points = Points(p["FMSY"], p["BMSY"], p["MSY"], p["K"])
        model, state = model_of(density.problem), self.last(density, states)
        return ContinuousPopulation(points, self.at(density), model, p, state).with_current_points()

    def recorded(self, year: Outcome, drawn: Values) -> Seen:
        """Return the recorded catch. Where the record is missing, the model's own catch stands in.

        Records of periods give the year's total the error that they have together.
        """
        seen = {x: jnp.where(year.catch > 0, drawn[x], jnp.nan) for x in self.by_period}
        errors = {name: _joint_error(logs, year.detail[name]) for name, logs in seen.items()}
        if "log_catch" in errors:
            catch = year.catch * jnp.nan_to_num(errors["log_catch"], nan=1.0)
        else:
            missing = jnp.isnan(drawn["log_catch"]) | (year.catch == 0)
            logs = jnp.where(missing, 0.0, drawn["log_catch"])
            catch = jnp.where(missing, year.catch, jnp.exp(logs))
        if _CPUE in self.series:
            seen["index"] = year.abundance * catch / year.catch / errors["log_effort"]
        return seen | {"catch": catch}

    def inputs(self, data: Seen) -> Values:
        """Return the column of log catch, which is NaN in a year without catch."""
        if "log_catch" in self.by_period:
            return {"log_catch": data["log_catch"]}
        return {"log_catch": jnp.log(jnp.where(data["catch"] > 0, data["catch"], jnp.nan))}


def _joint_error(logs: Float[Array, " slot"], expected: Float[Array, " slot"]) -> Array:
    """Return the sum of the recorded totals over that of their expected values, or NaN if there are none."""
    is_seen = ~jnp.isnan(logs)
    recorded, true = (
        jnp.where(is_seen, jnp.exp(jnp.where(is_seen, x, 0.0)), 0.0).sum() for x in (logs, expected)
    )
    return jnp.where(is_seen.any(), recorded / jnp.where(is_seen.any(), true, 1.0), jnp.nan)


class ContinuousPopulation(ModelPopulation):
    """A projected stock that is a single biomass, which grows while it is fished.

    An F is the mean over the year, and any season shares it among the steps.
    """

    model: ContinuousProduction

    @property
    def biomass(self) -> Array:
        """The biomass at the start of the year."""
        return self.p["K"] * jnp.exp(self.state.log_depletion[0])

    def with_current_points(self) -> Self:
        """Return the stock with the reference points of its productivity at the start of this year."""
        if not self.model.productivity:
            return self
        now = self.model.current_points(self.p, self.state, self.projection_inputs.row["t"])
        points = Points(now["FMSY"][0], now["BMSY"][0], now["MSY"][0], self.p["K"])
        return dataclasses.replace(self, points=points)

    def _trajectory(self, f: Array, errors: Float[Array, " step"]) -> tuple[Trajectory, Array]:
        """Return the year's path at this F with these process errors, and the log depletion after it."""
        model, p, state = self.model, self.p, self.state
        walk = log_f = jnp.log(jnp.clip(f, LEAST_F, self.projection_inputs.max_f))
        if model.season is not None:
            season = model.season.log_factor(p, state.season)
            walk = log_f - jnp.log(jnp.exp(season).mean())
            log_f = walk + season
        rates = {"log_f": log_f, "r": model.growth(p, state, self.projection_inputs.row["t"])}

        def advance(now: Array, step: tuple[Array, Values]) -> tuple[Array, Array]:
            error, varying = step
            distribution = model.biomass_transition(p, now, **rates | varying)
            return distribution.loc + distribution.scale * error, now

        by_step = {name: x for name, x in rates.items() if jnp.ndim(x)}
        after, path = lax.scan(advance, state.log_depletion[0], (errors, by_step))
        return state._replace(log_depletion=path, log_f=jnp.full_like(path, walk)), after

    def _catch(self, f: Array, errors: Array) -> Array:
        return jnp.exp(self.model.log_catch(self.p, self._trajectory(f, errors)[0]))

    def catch_at(self, f: Array) -> Array:
        """Return the year's catch at this F, without process error in the biomass."""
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

    def _following(self, path: Trajectory, key: Array | None) -> Trajectory:
        """Return a path with next year's random season and productivity. Its B and F are still to be set."""
        if path.season is None and path.productivity is None:
            return path
        distribution = self.model.step(self.p, path, self.projection_inputs.row)
        drawn = (
            distribution.mean if key is None else distribution.sample(jax.random.fold_in(key, 1))
        )
        return path._replace(season=drawn.season, productivity=drawn.productivity)

    def fished_at(self, f: Array, key: Array | None) -> tuple[Self, Outcome]:
        """Return the next year's stock, and the outcome of a year at this F."""
        errors = self._errors(key)
        path, after = self._trajectory(f, errors)
        following = self._following(path, key)._replace(log_depletion=after + 0 * errors)
        fishing = dataclasses.replace(self, state=path)
        stock, year = fishing.advance_to(self.projection_inputs.row, following)
        return stock.with_current_points(), unfished_unless(f > 0, year)

    def fished(self, catch: Array, key: Array | None) -> tuple[Self, Outcome]:
        """Return the next year's stock, and the outcome of a year with this catch."""
        return self.fished_at(self.f_for(catch, key), key)
