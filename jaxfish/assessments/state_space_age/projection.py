"""The future of the state-space age model, for forecasts and closed loops."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxfish.assessments.projection import Assessed, Assumption, Draws, FittedPast, Projection
from jaxfish.assessments.state_space_age import at_age
from jaxfish.assessments.state_space_age.projected_stock import (
    StateSpaceProjectionInputs,
    in_numbers,
)
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.assessments.state_space_age.state import CATCH
from jaxfish.data import schedules
from jaxfish.data.checks import spans
from jaxfish.data.observations import Observations
from jaxfish.data.stock_data import StockData
from jaxfish.errors import InputError
from jaxfish.inference.fit import Answer
from jaxfish.management.advice.settings import AdviceSettings
from jaxfish.management.advice.short_term import ShortTermForecast
from jaxfish.management.advice.timeline import Timeline
from jaxfish.management.assumed_biology import SimulatedHistory, assumed_biology
from jaxfish.population.stock_at_age import StockAtAge
from jaxfish.settings.common import Keys


class StateSpaceProjection(Projection[StateSpaceSettings]):
    """The projection of numbers at age with error in survival, under the recent pattern of F at age."""

    inputs = StateSpaceProjectionInputs
    yearly_columns = (CATCH,)
    has_linear_draws = True

    def usual_future_recruitment(self, settings: StateSpaceSettings) -> str:
        """Return the default way of drawing recruits, which respects any years that the study chose."""
        if settings.recruitment_years:
            return "long_term"
        return super().usual_future_recruitment(settings)

    def assumed_schedules(
        self, settings: StateSpaceSettings, past: FittedPast
    ) -> Iterator[Assumption]:
        """Yield the years from which a forecast takes its selectivity and biology."""
        fished = spans(past.fished_years[-settings.reference_years :])
        yield Assumption("Selectivity", f"It is the mean F at age of {fished}.")
        biology = f"They are the means of {fished}."
        if any(key.endswith("Model") for key in settings.sam):
            biology += " Those that are random processes instead go on from their estimates."
        yield Assumption("Weights, maturity and M", biology)

    def stock_at_age(self, assessed: Assessed, fit: Answer) -> StockAtAge:
        """Return the estimates and the biology by year and age."""
        return at_age.stock_at_age(assessed.stocks[0], fit)

    def recorded_catch(
        self, assessed: Assessed, data: StockData, fit: Answer
    ) -> dict[str, dict[int, float]]:
        """Return the catch in numbers times its weights, with any landings and discards."""
        return at_age.recorded_catch(assessed.stocks[0])

    def short_term_forecast(
        self,
        assessed: Assessed,
        draws: Draws,
        settings: AdviceSettings,
        timeline: Timeline,
        seed: int,
    ) -> ShortTermForecast:
        """Return the replicates of SAM's forecast at the start of the year of the advice."""
        from jaxfish.assessments.state_space_age.sam_forecast.short_term import SamShortTerm

        return SamShortTerm(assessed.stocks[0], draws, settings, timeline, seed)

    def from_history(self, history: SimulatedHistory, data: StockData) -> tuple[StockData, Keys]:
        """Put the catch in numbers at age, and add the assumed biology. The index is one of biomass."""
        observed, stock = history.data, history.stock
        if stock is None or "catch_ages" not in observed:
            raise InputError(
                "assessment: state_space_age needs its own model as the operating model, or a population "
                "whose catch is aged."
            )
        biology, _ = assumed_biology(stock, history.errors, history.drew, history.rng)
        numbers = in_numbers(observed["catch"], observed["catch_ages"], biology["weight"])
        years = history.first_year + np.arange(len(numbers))[:, None]
        catch = Observations.of("catch", "", years, numbers, bins={"age": stock.ages.astype(int)})
        assumed = tuple(
            schedules.at_age(name, stock.ages, values) for name, values in biology.items()
        )
        data = dataclasses.replace(
            data, observations=(catch, *data.series("index")), biology=assumed
        )
        return data, {"series": {history.series[0]: {"follows": "exploitable"}}}
