"""SAM's forecast as the short-term forecast behind an advice sheet."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxfish.assessments.projection import Draws
from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs
from jaxfish.assessments.state_space_age.sam_forecast import advice_years, schedules, targets
from jaxfish.assessments.state_space_age.sam_forecast.last_years import LastYears
from jaxfish.assessments.state_space_age.sam_forecast.replicates import Replicates as Stock
from jaxfish.assessments.state_space_age.sam_forecast.run import Forecaster
from jaxfish.assessments.state_space_age.sam_forecast.scenario import Target
from jaxfish.data.checks import spans
from jaxfish.errors import InputError
from jaxfish.inference.plausible import NormalApproximation
from jaxfish.inference.verdict import listed
from jaxfish.management.advice.points import HIGHEST_F
from jaxfish.management.advice.settings import AdviceSettings
from jaxfish.management.advice.short_term import Assumed, Replicates, ShortTermForecast
from jaxfish.management.advice.timeline import Timeline

USUAL_REPLICATES = 5000
_IN_SAM = {"f": "fval", "catch": "catchval", "landings": "landval"}
_SUMMARIES: dict[str, tuple[str, Callable[[np.ndarray], float]]] = {
    "geometric_mean": ("the geometric mean", lambda x: np.exp(np.log(x).mean())),
    "mean": ("the arithmetic mean", np.mean),
    "median": ("the median", np.median),
}


class SamShortTerm(ShortTermForecast):
    """The replicates of SAM's forecast at the start of the year of the advice.

    Args:
        inputs: The stock's inputs.
        draws: The fit at its mode.
        settings: The table `advice`.
        timeline: The years of the forecast. Each intermediate target is an F, a catch or landings.
        seed: The seed of the replicates.
    """

    highest_f = HIGHEST_F

    def __init__(
        self,
        inputs: StateSpaceInputs,
        draws: Draws,
        settings: AdviceSettings,
        timeline: Timeline,
        seed: int,
    ) -> None:
        self._inputs, self._settings, self._year = inputs, settings, timeline.year
        self._has_converged = isinstance(draws, NormalApproximation)
        self._scenario = advice_years.scenario_of(inputs, settings)
        chosen = advice_years.averaged_years(inputs, settings)
        self.averaged_years = {name.removesuffix("_years"): x for name, x in chosen.items()}
        self.is_stochastic = not settings.deterministic
        count = settings.replicates or USUAL_REPLICATES if self.is_stochastic else 1
        forecaster = Forecaster(
            LastYears.of(draws), inputs, count, seed if self.is_stochastic else None
        )
        pool, recruitment = self._recruits(forecaster.recruitment_pool(self._scenario))
        self._forecaster = dataclasses.replace(forecaster, pool=pool)
        years = range(int(inputs.years[-1]), timeline.year + 2)
        self._biology = dict(zip(years, forecaster.biology(self._scenario, years), strict=True))
        self.medians = {}
        self._stock = self._through_intermediate_years(years[0], timeline)
        # The median of the draws jumps between two neighbouring estimates, and their own median does not.
        drawn = years if settings.replace_last_recruitment else years[1:]
        self.medians["recruitment"] |= dict.fromkeys(drawn, float(np.median(pool)))
        self.assumed = {"recruitment": recruitment, **self._assumed(count)}

    def _recruits(self, estimates: np.ndarray) -> tuple[np.ndarray, Assumed]:
        """Return the values from which recruitment is drawn, with their basis."""
        usual = "resample" if self.is_stochastic else "geometric_mean"
        method, keys = (
            self._settings.future_recruitment or usual,
            ("future_recruitment", "recruitment_years"),
        )
        source = f"the estimates for {spans(self.averaged_years['recruitment'])}"
        if isinstance(method, float):
            return np.array([method]), Assumed("It is the number that the study gives.", keys)
        if method == "resample":
            return estimates, Assumed(
                f"Each replicate draws one of {source}. This is their median.", keys
            )
        words, summarise = _SUMMARIES[method]
        return np.array([summarise(estimates)]), Assumed(f"It is {words} of {source}.", keys)

    def _assumed(self, count: int) -> dict[str, Assumed]:
        years, base = (
            {name: spans(x) for name, x in self.averaged_years.items()},
            self._inputs.years[-1],
        )
        method = f"It is SAM's forecast from the estimates for {base}, without any error."
        if self.is_stochastic:
            method = (
                f"It is SAM's forecast from {base}. Each value is the median of {count:,} replicates, which "
                "have the fit's uncertainty and its process error."
            )
        biology = f"After the files end, they are the means of {years['biology']}."
        if names := schedules.random(self._inputs, self._scenario):
            biology += f" But the fitted random process gives {listed(names)}."
        selectivity = f"After {base} it is that of the mean F at age in {years['selectivity']}."
        return {
            "selectivity": Assumed(selectivity, ("selectivity_years",)),
            "biology": Assumed(biology, ("biology_years",)),
            "method": Assumed(method, ("deterministic", "replicates")),
        }

    def _fished(self, stock: Stock, year: int, kind: str, value: float) -> targets.Outcome:
        measure = targets.Year(self._biology[year], None, lambda stock, _: stock)
        return targets.meet(stock, Target(_IN_SAM[kind], value), measure)

    def _next(self, stock: Stock, year: int) -> Stock:
        return self._forecaster.advance(self._scenario, year + 1, stock, self._biology[year + 1])

    def _reported(self, stock: Stock, year: int) -> Mapping[str, np.ndarray]:
        return self._forecaster.reported(self._scenario, stock, self._biology[year])

    def _keep(self, year: int, values: Mapping[str, np.ndarray], *names: str) -> None:
        for name in filter(values.__contains__, names):
            self.medians.setdefault(name, {})[year] = float(np.median(values[name]))

    def _through_intermediate_years(self, base: int, timeline: Timeline) -> Stock:
        stock = self._forecaster.start(base)
        if self._settings.replace_last_recruitment:
            log_n = stock.log_n.copy()
            log_n[:, 0] = self._forecaster.errors(self._scenario, base).log_recruits
            stock = dataclasses.replace(stock, log_n=log_n)
        for year in range(base, timeline.year):
            kind, value = timeline.intermediate.get(year, ("f", self._forecaster.fit.mean_f(0)))
            stock, missed, cause = self._fished(stock, year, kind, value)
            if missed and self._has_converged:
                raise InputError(
                    f"advice.intermediate: the {kind} of {value:,.7g} in {year} cannot be taken, since "
                    f"{cause}. Check it and its unit."
                )
            reported, self.numbers = self._reported(stock, year), np.exp(np.median(stock.log_n, 0))
            self._keep(year, reported, "f", "catch", "landings", "biomass", "recruitment")
            stock = self._next(stock, year)
        return stock

    def _outcome(self, f: float, f_after: float) -> Replicates:
        year = self._year
        stock = self._fished(self._stock, year, "f", f).replicates
        now = self._reported(stock, year)
        after = self._fished(self._next(stock, year), year + 1, "f", f_after).replicates
        kept = now.keys() & {"f", "catch", "landings", "landed_f", "biomass"}
        return {x: now[x] for x in kept} | {
            "next_biomass": self._reported(after, year + 1)["biomass"]
        }

    def replicates(self, pairs: Sequence[tuple[float, float]]) -> list[Replicates]:
        """Return the outcomes under each pair of a median F for the year of the advice and for the next."""
        return [self._outcome(*pair) for pair in pairs]
