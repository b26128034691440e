"""Projection of the state-space age model. Future F at age keeps the pattern of the reference years."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.state_space_age.age_errors import correlation_column
from jaxfish.assessments.state_space_age.model import StateSpaceAge
from jaxfish.assessments.state_space_age.observation import MISSING_CELLS
from jaxfish.assessments.state_space_age.options import OF_FISHING
from jaxfish.assessments.state_space_age.state import BIOMASS, CATCH, SURVEYS, TAGS, AgeState
from jaxfish.inference import uncertainty
from jaxfish.inference.density import Density
from jaxfish.inference.execution import choose
from jaxfish.inference.model import Values
from jaxfish.inference.problem import Problem
from jaxfish.inference.simulate import sample_tree
from jaxfish.management.fitted.projection_inputs import (
    LEAST_F,
    ModelPopulation,
    ProjectionInputs,
    unfished_unless,
)
from jaxfish.management.observation import Seen
from jaxfish.management.population import Outcome, Points
from jaxfish.population import ogives, reference_points
from jaxfish.population.arrays import NumberOrArray, NumpyOrJax
from jaxfish.population.equilibrium import Fishery
from jaxfish.population.recruitment import RANDOM_WALK

_STOCK_BIOLOGY = "m", "maturity", "weight", "f_before_spawning", "m_before_spawning"
_KEYS_OF_PAST_YEARS = "catch_scale_key", f"{CATCH}_multiplier_key", f"{SURVEYS}_multiplier_key"


def in_numbers(catch: ogives.Values, shares: ogives.Values, weight: ogives.Values) -> ogives.Values:
    """Return the catch in numbers at age, from its total weight and a sample's proportions at age."""
    return shares * (catch / (shares * weight).sum(-1))[..., None]


class StateSpaceProjectionInputs(ProjectionInputs):
    """The projection inputs of the state-space age model.

    A harvest rule sees a survey by age as one index: the weight of the fish that it counted.
    """

    weights: NumpyOrJax  # by survey and age
    surveyed: NumberOrArray  # whether the first year's recruits are known from the fit

    linked: ClassVar[Mapping[str, tuple[str, ...]]] = {
        x: (f"{x}_weight",) for x in (CATCH, SURVEYS, BIOMASS)
    }

    @staticmethod
    def series_of(case: AssessmentProblem) -> list[tuple[str, str, int]]:
        """List the name, column and position of each survey by age, and then of each index of the stock."""
        model = case.starts[0].model
        assert isinstance(model, StateSpaceAge)
        every = [
            (name, x, i) for x in (SURVEYS, BIOMASS) for i, name in enumerate(case.labels[x][0])
        ]
        return [x for x in every if x[1] == SURVEYS or model.biomass_kinds[x[2]] not in OF_FISHING]

    @staticmethod
    def cells(values: NumpyOrJax, column: str, place: int) -> NumpyOrJax:
        """Return one survey's values. A survey by age keeps its last axis of ages."""
        return values[..., place, :] if column == SURVEYS else values[..., place]

    @classmethod
    def of(
        cls, case: AssessmentProblem, names: list[str] | None, max_f: float, **more: Any
    ) -> Self:
        """Build the inputs, with the biology of the reference years and catches that are reported in full."""
        columns, model = case.starts[0].columns, case.starts[0].model
        assert isinstance(model, StateSpaceAge)
        catches = columns[CATCH].reshape(len(columns[CATCH]), -1, len(model.f_ages))
        counted = np.isfinite(columns.get(SURVEYS, catches)).any(0)
        weights = counted * model.reference_biology["weight"]
        inputs = super().of(
            case,
            names,
            max_f,
            weights=np.where(weights.any(1)[:, None], weights, counted),
            surveyed=False,
            **more,
        )
        for name, last in inputs.row.items():
            if name in (*model.observed, *_KEYS_OF_PAST_YEARS, MISSING_CELLS) or name.endswith(
                "_gap"
            ):
                inputs.row[name] = np.full_like(last, -(name in _KEYS_OF_PAST_YEARS))  # type: ignore[assignment]
            inputs.row[name] = model.reference_biology.get(
                name.removeprefix("next_"), inputs.row[name]
            )
        for name in (correlation_column(x.row) for x in model.errors if x.has_given_correlations):
            inputs.row[name] = columns[name][columns[name][:, 0, 0] > 0][-1]
        return inputs

    def for_forecast(self, problem: Problem) -> Self:
        """Return a copy that starts in the last year of the data, if it has a survey but no catch.

        That year has the stock's biology from the files, so that its SSB is the fit's.
        """
        last = {name: column[self.start - 1] for name, column in problem.columns.items()}
        assert isinstance(problem.model, StateSpaceAge)
        if problem.model.has_catch(problem.columns)[self.start - 1]:
            return self
        projection_inputs = self.earlier()
        row = projection_inputs.row | {name: last[name] for name in _STOCK_BIOLOGY}
        return dataclasses.replace(projection_inputs, row=row, surveyed=True)

    def later(self, model: StateSpaceAge) -> Self:
        """Return the inputs of the next year, which has the biology of the reference years."""
        projection_inputs = super().later(model)
        usual = {
            x: jnp.where(self.surveyed, model.reference_biology[x], self.row[x])
            for x in _STOCK_BIOLOGY
        }
        return dataclasses.replace(projection_inputs, row=projection_inputs.row | usual)

    def indices(self, columns: Mapping[str, Array]) -> Float[Array, " series"]:
        """Return the value of each index from a year's observations, or from their means."""
        totals = []
        for column, place in self.series:
            logs = self.cells(columns[column], column, place)
            weights = jnp.where(
                jnp.isnan(logs), 0.0, self.weights[place] if column == SURVEYS else 1.0
            )
            total = (weights * jnp.exp(jnp.where(weights > 0, logs, 0.0))).sum()
            totals.append(jnp.where(total > 0, total, jnp.nan))
        return jnp.stack(totals)

    def measures(
        self, model: StateSpaceAge, p: Values, state: AgeState, row: Values
    ) -> tuple[Array, Array, Array, Values]:
        """Return a year's spawning biomass, Fbar and catch in weight, and details by age."""
        stock = model.stock(state, row)
        catch_weight = stock.biology["catch_weight"]
        by_age = stock.catch.reshape(catch_weight.shape)
        detail = {
            "by_age": by_age,
            "caught": by_age / jnp.where(catch_weight > 0, catch_weight, 1.0),
            "catch_weight": catch_weight,
            "recruits": stock.numbers[0],
            "biomass_of_all_ages": (stock.numbers * stock.biology["weight"]).sum(),
        } | reference_points.schedules(stock.life, stock.f, model.recruit_age)
        if model.recruitment_breaks:
            last_level = jnp.log(p["recruitment_level"][-1])
            detail["period_effect"] = model.log_recruitment_level(p, row["year"]) - last_level
        return stock.ssb, model.reported_f(stock.f), stock.catch.sum(), detail

    def population(
        self, density: Density, p: Values, states: Array, past: Outcome, key: Array | None
    ) -> "StateSpacePopulation":
        """Return the stock after the data, with reference points at its SPR target if status uses that."""
        model = density.model
        assert isinstance(model, StateSpaceAge)
        trajectory, years = jax.vmap(density.unravel)(states), uncertainty.given_rows(density, p)
        years["year"] = jnp.where(density.real, years["year"], jnp.nan)
        fishery = model.fishery(p, trajectory, years)
        spr = model.spr[0] if model.by_spr else None
        points, target = reference_points.at_target(fishery, model.reported_f, spr)
        fields = (
            fishery,
            model.pattern(trajectory, years),
            target,
            model.usual_recruits(p, trajectory, years),
        )
        stock = StateSpacePopulation(
            points, self.at(density), model, p, self.last(density, states), *fields
        )
        return dataclasses.replace(
            stock,
            state=choose(
                jnp.asarray(self.surveyed), stock.state, stock.recruited(stock.state, key)
            ),
        )

    def recorded(self, year: Outcome, drawn: Values) -> Seen:
        """Return the recorded log catch at age and the total catch in weight.

        In the total, the true catch stands in for a missing age. A year without fishing has no record
        by age. Each fleet's own catch is recorded, so their sum is not. Nor are there new tags, whose
        recaptures would otherwise be known in their year of release.
        """
        by_age, logs = year.detail["by_age"], drawn[CATCH]
        missing = jnp.isnan(logs) | (year.catch == 0)
        fleets = slice(len(by_age) if by_age.ndim > 1 else None)
        weight = jnp.exp(jnp.where(missing, 0.0, logs))[fleets] * year.detail["catch_weight"]
        total = jnp.where(missing[fleets], by_age, weight).sum() * (year.catch > 0)
        if by_age.ndim > 1:
            missing |= (np.arange(len(logs)) >= len(by_age))[:, None]
        unrecorded = {TAGS: jnp.full_like(drawn[TAGS], jnp.nan)} if TAGS in drawn else {}
        return {"catch": total, CATCH: jnp.where(missing, jnp.nan, logs)} | unrecorded

    def inputs(self, data: Seen) -> Values:
        """Make the log catch at age from a total and an age sample, unless the data already have it."""
        if CATCH in data:
            return {}
        numbers = in_numbers(data["catch"], data["catch_ages"], self.row["catch_weight"])
        return {CATCH: jnp.log(jnp.where(numbers > 0, numbers, jnp.nan))}


class StateSpacePopulation(ModelPopulation):
    """The projected stock of the state-space age model.

    Fishing is a multiple of `pattern`, which is scaled so that the most fished age has an F of 1.
    """

    model: StateSpaceAge
    fishery: Fishery
    pattern: Float[Array, " state"]
    target: Array  # the multiple at FMSY
    recruits: tuple[Array, Array]  # the mean and SD of their log

    def recruited(self, state: AgeState, key: Array | None) -> AgeState:
        """Return the state with recruits drawn about their past mean, if recruitment is a random walk.

        A projected random walk would wander without limit. Other kinds of recruitment are left as they
        are.
        """
        if self.model.recruitment != RANDOM_WALK:
            return state
        mean, sd = self.recruits
        drawn = mean if key is None else mean + sd * jax.random.normal(jax.random.fold_in(key, 1))
        return state._replace(log_n=jnp.append(drawn, state.log_n[1:]))

    def _under(self, multiple: Array) -> AgeState:
        return self.state._replace(
            log_f=jnp.log(jnp.clip(multiple, LEAST_F, self.projection_inputs.max_f) * self.pattern)
        )

    @property
    def biomass(self) -> Array:
        """The spawning biomass, if the year is fished at FMSY."""
        return self.model.stock(self._under(self.target), self.projection_inputs.row).ssb

    def catch_at(self, f: Array) -> Array:
        """Return the catch in weight at this Fbar."""
        state = self._under(self.target * f / self.fmsy)
        return (f > 0) * self.model.stock(state, self.projection_inputs.row).catch.sum()

    def _multiple_for(self, catch: Array) -> Array:
        stock = self.model.stock(self.state, self.projection_inputs.row)
        this_year = self.model.fishery_of(stock.biology, self.pattern, self.fishery.stock_recruit)
        return this_year.needed(catch, stock.numbers)

    def _advanced(self, multiple: Array, key: Array | None) -> tuple[Self, Outcome]:
        """Return the next year's stock, with the model's error in survival, and this year's outcome."""
        row, state = self.projection_inputs.row, self._under(multiple)
        process = self.model.step(self.p, state, row)
        after = self.recruited(
            process.mean if key is None else sample_tree(key, process, state), key
        )
        stock, year = dataclasses.replace(self, state=state).advance_to(row, after)
        return stock, unfished_unless(multiple > 0, year)

    def fished(self, catch: Array, key: Array | None) -> tuple[Self, Outcome]:
        """Fish for this catch, with no age fished harder than `max_f`."""
        return self._advanced(self._multiple_for(catch), key)

    def f_for(self, catch: Array, key: Array | None) -> Array:
        """Return the Fbar that takes this catch."""
        return self._multiple_for(catch) * self.fmsy / self.target

    def fished_at(self, f: Array, key: Array | None) -> tuple[Self, Outcome]:
        """Fish at this Fbar, with no age fished harder than `max_f`."""
        return self._advanced(self.target * f / self.fmsy, key)

    def msy_points(self) -> tuple[Points, Array]:
        """Return the reference points at maximum yield, and whether yield has a maximum."""
        return reference_points.at_msy(self.fishery, self.model.reported_f)

    @property
    def sigma_r(self) -> Array:
        """The SD of log recruitment about its long-term mean, or about the stock-recruit curve."""
        return self.recruits[1] if self.model.curve is None else self.p["_n_sd"][0]

    def _log_median_recruits(self, parents: Array) -> Array:
        if self.model.curve is None:
            return self.recruits[0] + 0 * parents
        return jnp.log(self.model.stock_recruit(self.p).recruits(parents))

    @property
    def reference_deviation(self) -> Array:
        """The deviation of log recruitment that the reference points assume, which gives its median."""
        return jnp.zeros(())

    def recruitment_deviations(self, past: Outcome) -> Float[Array, " year"]:
        """Return log recruitment less its median in each year, or NaN where the parents are unknown."""
        lag = 0 if self.model.curve is None else self.model.recruit_age
        parents = jnp.pad(past.biomass, (lag, 0), constant_values=jnp.nan)[: len(past.biomass)]
        median = self._log_median_recruits(parents) + past.detail.get("period_effect", 0.0)
        return jnp.log(past.detail["recruits"]) - median

    def with_recruitment(self, deviation: Array, past_ssb: Array) -> tuple[Self, Array]:
        """Return the stock whose recruits have this deviation, and the deviation that they were given.

        The recruits of a year that has already been surveyed keep their estimate.
        """
        log_n, projection_inputs = self.state.log_n, self.projection_inputs
        older = self.state._replace(log_n=log_n.at[0].set(-jnp.inf))
        lag = self.model.recruit_age
        parents = past_ssb[-lag] if lag else self.model.stock(older, projection_inputs.row).ssb
        median = self._log_median_recruits(parents)
        is_estimated = projection_inputs.surveyed & (
            projection_inputs.row["t"] == projection_inputs.start
        )
        deviation = jnp.where(is_estimated, log_n[0] - median, deviation)
        state = self.state._replace(log_n=log_n.at[0].set(median + deviation))
        return dataclasses.replace(self, state=state), deviation
