"""Run each scenario of SAM's forecast, year by year."""

import dataclasses
import enum
import functools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from jaxfish.assessments.peer_forecast import FittedStock, Projections, Scenario
from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs
from jaxfish.assessments.state_space_age.sam_forecast import (
    future_fields,
    schedules,
    targets,
    words,
)
from jaxfish.assessments.state_space_age.sam_forecast.last_years import LastYears
from jaxfish.assessments.state_space_age.sam_forecast.replicates import Biology, Errors, Replicates
from jaxfish.assessments.state_space_age.sam_forecast.scenario import (
    PROCESS_SWITCHES,
    ScenarioArguments,
)
from jaxfish.assessments.state_space_age.sam_forecast.settings import SamForecast
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.assessments.state_space_age.stock import on_natural_scale
from jaxfish.inference.posterior.reparameterise import power

_STREAM = 2**31 + 7
_DIFFERENCES = {"discards": ("catch", "landings"), "discarded_f": ("f", "landed_f")}


class _Purpose(enum.IntEnum):
    """What a stream of random numbers is for. The streams of the biology follow the last."""

    START = 0
    RECRUITS = 1
    SURVIVAL = 2
    F = 3
    BIOLOGY = 4


@dataclasses.dataclass(frozen=True)
class Forecaster:
    """Projects a fit under any scenario. A year's random numbers depend only on the seed and that year.

    Attributes:
        fit: The fit.
        inputs: Its stock's inputs.
        count: The number of replicates.
        seed: The seed, or None for a deterministic forecast.
        pool: The values from which recruits are drawn, or None if they are the estimates of `rec.years`.
    """

    fit: LastYears
    inputs: StateSpaceInputs
    count: int
    seed: int | None
    pool: np.ndarray | None = None

    def _generator(self, purpose: int, year: int) -> np.random.Generator:
        return np.random.default_rng([self.seed or 0, _STREAM, purpose, year])

    def _normals(self, purpose: int, year: int, *shape: int) -> np.ndarray:
        if self.seed is None:
            return np.zeros((self.count, *shape))
        return self._generator(purpose, year).standard_normal((self.count, *shape))

    def start(self, year: int) -> Replicates:
        """Draw the base year's log N and log F from their normal approximation."""
        fit, back = self.fit, int(self.inputs.years[-1]) - year
        estimate = np.append(fit.log_n[-1 - back], fit.log_f[-1 - back])
        root = power(fit.covariance_of_n_and_f(back), 0.5)
        drawn = estimate + self._normals(_Purpose.START, year, len(estimate)) @ root
        is_open = np.ones((self.count, len(fit.model.fleets)), bool)
        log_n, log_f = np.split(drawn, [len(self.inputs.ages)], axis=1)
        return Replicates(fit, log_n, log_f, is_open)

    def recruitment_pool(self, scenario: ScenarioArguments) -> np.ndarray:
        """Return the estimates of recruitment from which a scenario's recruits are drawn."""
        if self.pool is not None:
            return self.pool
        usual = schedules.USUAL_RECRUITMENT_YEARS
        years = schedules.chosen_years(self.inputs, scenario.recruitment_years, usual)
        return np.exp(self.fit.log_n[years, 0])

    def errors(self, scenario: ScenarioArguments, year: int) -> Errors:
        """Return the random part of the step into a year."""
        pool, sds = self.recruitment_pool(scenario), self.fit.p["_n_sd"][1:]
        recruits = np.full(self.count, pool.mean())
        if self.seed is not None:
            uniforms = self._generator(_Purpose.RECRUITS, year).random(self.count)
            recruits = pool[(len(pool) * uniforms).astype(int)]
        root = self.fit.f_step.root * words.has_noise_in_f(scenario)
        return Errors(
            np.log(recruits),
            sds * self._normals(_Purpose.SURVIVAL, year, len(sds)),
            self._normals(_Purpose.F, year, len(root)) @ root.T,
        )

    def biology(self, scenario: ScenarioArguments, years: range) -> Iterator[Biology]:
        """Yield each year's biology for every replicate."""
        back, drawn = int(self.inputs.years[-1]) - years[0], {}
        for name in schedules.random(self.inputs, scenario):
            purpose = _Purpose.BIOLOGY + [*PROCESS_SWITCHES].index(name)
            shape = self.inputs.biology[name].shape[1:]
            normals = np.stack([self._normals(purpose, year, *shape) for year in years])
            field = future_fields.draw(self.fit, name, back, normals)
            drawn[name] = np.asarray(on_natural_scale(name, jnp.asarray(field)))
        for t, year in enumerate(years):
            given = schedules.in_year(self.inputs, scenario, year)
            for_all = {
                name: np.broadcast_to(x, (self.count, *x.shape)) for name, x in given.items()
            }
            yield for_all | {name: x[t] for name, x in drawn.items()}

    def _log_selectivity(self, scenario: ScenarioArguments) -> np.ndarray | None:
        """Return the pattern of log F by state that replaces the replicates' own, if there is one."""
        if scenario.selectivity:
            (states,) = self.fit.model.fleets
            return np.log([scenario.selectivity[states.index(x)] for x in range(max(states) + 1)])
        if scenario.selectivity_years is None:
            return None
        years = schedules.chosen_years(self.inputs, scenario.selectivity_years)
        return np.log(np.exp(self.fit.log_f[years]).mean(0))

    def advance(
        self, scenario: ScenarioArguments, year: int, stock: Replicates, biology: Biology
    ) -> Replicates:
        """Return the replicates of `year`, given those of the year before."""
        if (pattern := self._log_selectivity(scenario)) is not None:
            stock = stock.with_selectivity(pattern)
        return stock.next_year(biology, self.errors(scenario, year))

    def reported(
        self, scenario: ScenarioArguments, stock: Replicates, biology: Biology
    ) -> dict[str, np.ndarray]:
        """Return each replicate's values of the reported quantities in one year."""
        quantities = stock.quantities(biology)
        catches, fs = quantities["fleet_catch"], stock.mean_over_ages(quantities["fleet_f"])
        reported = {
            "biomass": quantities["ssb"],
            "f": fs.sum(1),
            "catch": catches.sum(1),
            "recruitment": np.exp(stock.log_n[:, int(bool(scenario.lags_recruits))]),
            "total_biomass": quantities["total_biomass"],
        }
        if "landings" in quantities:
            reported["landings"] = quantities["landings"]
            reported["landed_f"] = stock.mean_over_ages(quantities["landed_f"])
        for i, fleet in enumerate(self.inputs.catch_fleets if catches.shape[1] > 1 else ()):
            reported |= {f"catch[{fleet.name}]": catches[:, i], f"f[{fleet.name}]": fs[:, i]}
        return reported

    def project(self, scenario: ScenarioArguments) -> Scenario:
        """Return one scenario's replicates in every year, from the base year on."""
        first = scenario.base_year or int(self.inputs.years[-1])
        years, stock = range(first, first + scenario.length), self.start(first)
        rows, misses = [], []
        for year, target, biology in zip(
            years, scenario.targets(), self.biology(scenario, years), strict=True
        ):
            if year > first:  # As in SAM, the fish survive last year under this year's M.
                stock = self.advance(scenario, year, stock, biology)
            advance = functools.partial(self.advance, scenario, year + 1)
            stock, missed, cause = targets.meet(
                stock, target, targets.Year(biology, scenario.weights_of_f, advance)
            )
            rows.append(self.reported(scenario, stock, biology))
            misses.append((missed, cause))
        values = {name: np.stack([row[name] for row in rows], 1) for name in rows[0]}
        remark, is_met = words.remark(scenario.targets(), years, misses, values["biomass"])
        return Scenario(
            np.array(years), values, _DIFFERENCES if "landings" in values else {}, remark, is_met
        )


def project(
    arguments: SamForecast, fitted: FittedStock[StateSpaceSettings, StateSpaceInputs], seed: int
) -> Projections:
    """Return every scenario of the forecast, with what it assumes."""
    inputs, fit = fitted.inputs, LastYears.of(fitted.draws)
    is_deterministic = arguments.deterministic
    forecaster = Forecaster(fit, inputs, arguments.nosim, seed)
    if is_deterministic:
        forecaster = dataclasses.replace(forecaster, count=1, seed=None)
    stated = arguments.each_scenario()
    scenarios = {name: forecaster.project(x) for name, x in stated.items()}
    year = arguments.advice_year or arguments.years_in_common(int(inputs.years[-1]))[-1]
    assumed = {}
    for name, scenario in stated.items():
        pool, outcome = forecaster.recruitment_pool(scenario), scenarios[name]
        assumed[name] = [
            *words.assumptions(scenario, inputs, pool, outcome, year, is_deterministic)
        ]
    return Projections(
        scenarios,
        year,
        np.nan,
        words.method(arguments),
        [*words.merged(assumed)],
        [*words.problems(stated, scenarios, inputs, fit, year)],
        is_deterministic,
        is_spawning=True,
    )
