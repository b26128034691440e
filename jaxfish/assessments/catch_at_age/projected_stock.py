"""Projection of the catch-at-age model. Its fleets keep the ratio of their F in the reference years."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.catch_at_age.free_parameters import centring
from jaxfish.assessments.catch_at_age.model import CatchAtAge
from jaxfish.inference.density import Density, by_row
from jaxfish.inference.model import State, Values
from jaxfish.inference.problem import Problem
from jaxfish.management.fitted.projection_inputs import ModelPopulation, ProjectionInputs
from jaxfish.management.observation import Seen
from jaxfish.management.population import Outcome, Points
from jaxfish.population import reference_points, roots
from jaxfish.population.arrays import NumberOrArray, NumpyOrJax
from jaxfish.population.equilibrium import Fishery
from jaxfish.population.fishing import AtAge, ByFleet, Pope, total_fishing_rate

_AVERAGED = "m", "weight", "fecundity", "catch_weight", "catch_units", "index_units"


def _fishery(
    model: CatchAtAge, p: Values, row: Values, intensity: ByFleet
) -> tuple[ByFleet, Fishery]:
    """Return the fleets' intensities, scaled so that the most fished age has 1, and the resulting fishery."""
    selectivity = model.fleets.selectivity(p, row)
    fishing_rate = total_fishing_rate(intensity, selectivity)
    by_weight = total_fishing_rate(intensity, selectivity * row["catch_weight"])
    fishery = Fishery.of_fleets(model.life(p, row), model.stock_recruit(p), fishing_rate, by_weight)
    return intensity / fishing_rate.max(), fishery


def _multiple_at(model: CatchAtAge, pattern: AtAge, f: Array) -> Array:
    """Return the multiple of a pattern, whose highest value is 1, that the model reports as this F."""
    if not isinstance(model.fishing, Pope):
        return f / model.reported_f(pattern)
    if model.f_ages is None:
        return model.fishing.fishing_rate(f)
    # Under Pope's equation, the mean F over ages is not in proportion to the harvest rate.
    return roots.invert(lambda x: model.reported_f(x * pattern), f, model.fishing.highest)


class CatchAtAgeProjectionInputs(ProjectionInputs):
    """The projection inputs of the catch-at-age model.

    Future biology is the mean of the reference years, and future selectivity is the last year's.
    """

    reference_years: NumberOrArray
    varies: NumpyOrJax  # 1 in each row with a recruitment deviation, and in the future's
    gap: NumberOrArray  # the number of final years in which a fit estimates no deviation
    f_per_catch: (
        NumpyOrJax  # each fleet's F per unit of catch, for the initial value of a new year's F
    )

    linked: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "log_index": ("timing", "index_sd"),
        "log_catch": ("catch_sd",),
        "catch_ages": ("catch_sample_size", "catch_reading"),
        "index_ages": ("index_sample_size", "index_reading"),
    }

    @classmethod
    def of(
        cls, case: AssessmentProblem, names: list[str] | None, max_f: float, **more: Any
    ) -> Self:
        """Build the projection inputs. Deviations stop as many years before a refit's end as in `case`."""
        problem, start = case.starts[0], len(case.years)
        columns, spread = problem.columns, problem.values["_spread"][:start]
        count, varied = int(np.nansum(columns["reference"])), np.flatnonzero(spread)
        varies = np.append(spread, np.ones(len(columns["year"]) - start))
        varies[varied[-1] + 1 if varied.size else 0 :] = varied.size > 0
        ratio = None
        if "log_catch" in columns:
            ratios = problem.values["f_fleet"][:start] / np.exp(columns["log_catch"][:start])
            ratio = np.array([x[np.isfinite(x)][-count:].mean() for x in ratios.T])
        gap = start - 1 - varied[-1] if varied.size else 0
        more |= {"reference_years": count, "varies": varies, "gap": gap, "f_per_catch": ratio}
        inputs = super().of(case, names, max_f, **more)
        for name in (x for x in _AVERAGED if x in columns):
            inputs.row[name] = columns[name][start - count : start].mean(0)
        if "yield_weight" in columns:  # Future catches are weighed as the reference points' are.
            weight = columns["yield_weight"][start - count : start].mean(0)
            inputs.row["catch_weight"] = inputs.row["yield_weight"] = weight
        return inputs

    def measures(
        self, model: CatchAtAge, p: Values, state: State, row: Values
    ) -> tuple[Array, Array, Array, Values]:
        """Return spawning biomass, F as the model reports it, the catch of all fleets, and details."""
        now = model.run_year(p, state, row)
        exposed = model.catch_per_unit_f(now)
        weights = now.intensity * (exposed * row["catch_weight"]).sum(-1)
        by_fleet = now.intensity * model.fleets.total(exposed, row)
        # A deviation is restated as if its year had the usual SD, so that all years can be compared.
        correction = (
            model.corrects_bias * p.get("sigma_r", 0.0) ** 2 * (1 - row["_spread"] ** 2) / 2
        )
        deviation = jnp.where(row["_spread"] > 0, model.deviation(p, row) + correction, jnp.nan)
        detail = {
            "intensity": now.intensity,
            "caught": now.intensity[:, None] * exposed,
            "fleet_catch": by_fleet,
            "fleet_weight": weights,
            "fishing_rate": now.fishing_rate,
            "weighted_fishing_rate": model.weighted_fishing_rate(now, row),
            "recruits": now.numbers[0],
            "biomass_of_all_ages": (now.numbers * row["weight"]).sum(),
            "deviation": deviation,
        } | reference_points.schedules(now.life, now.fishing_rate, model.ages[0])
        return now.spawners, model.reported_f(now.fishing_rate), weights.sum(), detail

    def population(
        self, density: Density, p: Values, states: Array, past: Outcome, key: Array | None
    ) -> "CatchAtAgePopulation":
        """Return the stock after the data, with reference points at its SPR target if status uses that."""
        model = density.model
        assert isinstance(model, CatchAtAge)
        fished = density.real & (past.catch > 0)
        recent = fished & (fished.sum() - jnp.cumsum(fished) < self.reference_years)
        intensity, *rates = (
            by_row(recent, past.detail[name]).sum(0)
            for name in ("intensity", "fishing_rate", "weighted_fishing_rate")
        )
        reference = model.reference_fishery(p, *rates)
        spr = model.spr[0] if model.by_spr else None
        points, _ = reference_points.at_target(reference, model.reported_f, spr)
        intensity, fishery = _fishery(model, p, self.row, intensity)
        target = _multiple_at(model, fishery.pattern, points.fmsy)

        rows = density.years(p)
        deviations = by_row(density.real & (rows["_spread"] > 0), model.deviation(p, rows), jnp.nan)
        sd = p.get("sigma_r", jnp.nan_to_num(jnp.nanstd(deviations, ddof=1)))
        state = self.last(density, states)
        fishing = fishery, reference, intensity, target
        stock = CatchAtAgePopulation(points, self.at(density), model, p, state, *fishing, sd)
        return stock.recruiting(key)

    def recorded(self, year: Outcome, drawn: Values) -> Seen:
        """Return the recorded catch of each fleet in its own units, the total in weight, and any ages."""
        true = seen = year.detail["fleet_catch"]
        if "log_catch" in drawn:
            seen = jnp.where(
                (true > 0) & ~jnp.isnan(drawn["log_catch"]), jnp.exp(drawn["log_catch"]), 0.0
            )
        total = year.catch * seen.sum() / jnp.where(true.sum() > 0, true.sum(), 1.0)
        record = {"catch": total, "fleet_catch": seen}
        if "catch_ages" in drawn:
            record["catch_ages"] = jnp.where(year.catch > 0, drawn["catch_ages"], jnp.nan)
        return record

    def inputs(self, data: Seen) -> Values:
        """Return the catch columns. A fleet that caught nothing has no observation of its log catch."""
        catch = data.get("fleet_catch", data["catch"])
        return {"catch": catch, "log_catch": jnp.log(jnp.where(catch > 0, catch, jnp.nan))}

    def free_yearly_parameters(self, problem: Problem) -> Problem:
        """Free the yearly parameters of the simulated years.

        Recruitment deviations are estimated in all but the last `gap` years, as in the original
        assessment. If the model estimates F, a fleet gets one in each year in which it caught
        something.
        """
        t, values = jnp.arange(len(self.varies)), problem.values
        spread = jnp.where(t < problem.steps - self.gap, self.varies, 0.0)
        free = spread > 0
        if "_centring" in values:
            weights, free = centring(free)
            problem = self.with_yearly_values(problem, "_centring", weights)
        problem = self.with_yearly_values(problem, "_spread", spread)
        problem = self.with_yearly_values(
            problem, "deviation", jnp.where(free, values["deviation"], 0.0), free
        )
        if "f_fleet" not in problem.free_parameters:
            return problem
        catch = jnp.nan_to_num(jnp.exp(problem.columns["log_catch"]))
        f = by_row(t < self.start, values["f_fleet"], jnp.minimum(self.f_per_catch * catch, 0.7))
        free = by_row(
            t < self.start, jnp.asarray(problem.free_parameters["f_fleet"].free), catch > 0
        )
        return self.with_yearly_values(problem, "f_fleet", f, free)


class CatchAtAgePopulation(ModelPopulation):
    """The projected stock of the catch-at-age model.

    Fishing is a multiple of `intensity`, which is scaled so that the most fished age has a rate of 1.
    """

    model: CatchAtAge
    fishery: Fishery  # of the years to come
    reference: Fishery  # of the reference years, from which the reference points follow
    intensity: ByFleet
    target: Array  # the multiple at FMSY
    sigma_r: Array

    def recruiting(self, key: Array | None) -> Self:
        """Return the stock with this year's recruitment deviation drawn, or at its mean without a key."""
        drawn = {"deviation": jnp.zeros(()), "_spread": jnp.zeros(())}
        if key is not None:
            drawn = {"deviation": self.sigma_r * jax.random.normal(key), "_spread": jnp.ones(())}
        projection_inputs = dataclasses.replace(
            self.projection_inputs, row=self.projection_inputs.row | drawn
        )
        return dataclasses.replace(self, projection_inputs=projection_inputs)

    def _row(self, multiple: Array) -> Values:
        most = self.model.fishing.fishing_rate(self.projection_inputs.max_f)
        return self.projection_inputs.row | {
            "f_fleet": jnp.minimum(multiple, most) * self.intensity
        }

    @property
    def biomass(self) -> Array:
        """The spawning biomass, if the year is fished at FMSY."""
        return self.model.run_year(self.p, self.state, self._row(self.target)).spawners

    def catch_at(self, f: Array) -> Array:
        """Return the catch at this F, as the model reports F."""
        return self._catch(_multiple_at(self.model, self.fishery.pattern, f))

    def _catch(self, multiple: Array) -> Array:
        row = self._row(multiple)
        return self.projection_inputs.measures(self.model, self.p, self.state, row)[2]

    def with_fleet_shares(self, shares: ByFleet, catch: Array) -> Self:
        """Return the stock with the fishing pattern in which the fleets take these shares of this catch.

        The reference points do not change.
        """
        model, row, fishing = self.model, self.projection_inputs.row, self.model.fishing
        stock = (
            model.run_year(self.p, self.state, self._row(self.target)).numbers * row["catch_weight"]
        )
        wanted, selectivity = (
            shares * jnp.maximum(catch, 1e-9 * stock.sum()),
            model.fleets.selectivity(self.p, row),
        )
        intensity, fishery = _fishery(
            model, self.p, row, fishing.needed(wanted, stock, selectivity, self.fishery.life.m)
        )
        target = _multiple_at(model, fishery.pattern, self.fmsy)
        return dataclasses.replace(self, intensity=intensity, fishery=fishery, target=target)

    def _multiple_for(self, catch: Array) -> Array:
        """Return the multiple of `intensity` that takes this catch, or else the highest allowed."""
        model = self.model
        most = model.fishing.fishing_rate(self.projection_inputs.max_f)
        if model.ages[0] > 0 or model.spawning_time is None:
            numbers = model.run_year(self.p, self.state, self._row(self.target)).numbers
            return jnp.minimum(self.fishery.needed(catch, numbers), most)
        # Fishing before spawning changes the number of recruits of age 0 that the same year can catch.
        return roots.invert(self._catch, catch, most)

    def _advanced(self, multiple: Array, key: Array | None) -> tuple[Self, Outcome]:
        after, year = self.moved(self._row(multiple), None)
        return after.recruiting(key), year

    def fished(self, catch: Array, key: Array | None) -> tuple[Self, Outcome]:
        """Fish for this catch, with no age fished harder than `max_f`."""
        return self._advanced(self._multiple_for(catch), key)

    def f_for(self, catch: Array, key: Array | None) -> Array:
        """Return the F that takes this catch, as the model reports F."""
        return self.model.reported_f(self._multiple_for(catch) * self.fishery.pattern)

    def fished_at(self, f: Array, key: Array | None) -> tuple[Self, Outcome]:
        """Fish at this F, with no age fished harder than `max_f`."""
        return self._advanced(_multiple_at(self.model, self.fishery.pattern, f), key)

    def msy_points(self) -> tuple[Points, Array]:
        """Return the reference points at maximum yield, and whether yield has a maximum."""
        return reference_points.at_msy(self.reference, self.model.reported_f)

    @property
    def reference_deviation(self) -> Array:
        """The deviation of log recruitment that the reference points assume, which gives its mean."""
        return self.model.corrects_bias * self.p.get("sigma_r", jnp.zeros(())) ** 2 / 2

    def recruitment_deviations(self, past: Outcome) -> Float[Array, " year"]:
        """Return the estimated recruitment deviations, with NaN in the years that have none."""
        return past.detail["deviation"]

    def with_recruitment(self, deviation: Array, past_ssb: Array) -> tuple[Self, Array]:
        """Return the stock with this recruitment deviation in this year, and that deviation."""
        row = self.projection_inputs.row | {"deviation": deviation, "_spread": jnp.ones(())}
        projection_inputs = dataclasses.replace(self.projection_inputs, row=row)
        return dataclasses.replace(self, projection_inputs=projection_inputs), deviation
