"""The future of the catch-at-age model, for forecasts and closed loops."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxfish.assessments.catch_at_age.at_age import catch_in_weight, stock_at_age
from jaxfish.assessments.catch_at_age.projected_stock import CatchAtAgeProjectionInputs
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.assessments.late_series import PARAMETER_TABLES
from jaxfish.assessments.projection import Assessed, Assumption, FittedPast, Projection
from jaxfish.data.checks import spans
from jaxfish.data.observations import Observations
from jaxfish.data.schedules import at_age
from jaxfish.data.stock_data import StockData
from jaxfish.inference.fit import Answer
from jaxfish.management.assumed_biology import SimulatedHistory, assumed_biology
from jaxfish.management.settings import PopulationSettings
from jaxfish.population.stock_at_age import StockAtAge
from jaxfish.settings.common import Keys


class CatchAtAgeProjection(Projection[CatchAtAgeSettings]):
    """The projection of numbers at age under fleets that keep their ratio of F."""

    inputs = CatchAtAgeProjectionInputs

    def assumed_schedules(
        self, settings: CatchAtAgeSettings, past: FittedPast
    ) -> Iterator[Assumption]:
        """Yield the years from which a forecast takes its selectivity and biology."""
        last, fished = past.years[-1], spans(past.fished_years[-settings.reference_years :])
        if past.forecast.shares is None:
            basis = f"It is that of {last}. Any fleets keep their ratio of F in {fished}."
            yield Assumption("Selectivity", basis)
        else:
            ssb_point, f_point = past.point_names
            caution = (
                f"shares changes the fishery's selectivity, but {f_point} and {ssb_point} remain those "
                f"of the fleets' ratio of F in {fished}. The same F can then take another catch, and "
                "leave another SSB per recruit."
            )
            basis = f"It is that of {last}, with the catch shared as shares says."
            yield Assumption("Selectivity", basis, caution)
        averaged = spans(past.years[-settings.reference_years :])
        yield Assumption("Weights, maturity and M", f"They are the means of {averaged}.")

    def stock_at_age(self, assessed: Assessed, fit: Answer) -> StockAtAge:
        """Return the estimates and the biology by year and age."""
        assert isinstance(assessed.settings, CatchAtAgeSettings)
        return stock_at_age(assessed.stocks[0], assessed.settings, fit)

    def recorded_catch(
        self, assessed: Assessed, data: StockData, fit: Answer
    ) -> dict[str, dict[int, float]]:
        """Return the catch of all the fleets in weight."""
        (inputs,) = assessed.stocks
        weights = catch_in_weight(inputs, fit)
        return {"catch": dict(zip(inputs.stock.years.tolist(), weights, strict=True))}

    def from_history(self, history: SimulatedHistory, data: StockData) -> tuple[StockData, Keys]:
        """Add any age samples and, if the stock is a life history, its biology as it is assumed."""
        if "catch_ages" in history.data:
            data = dataclasses.replace(data, observations=(*data.observations, _samples(history)))
        if (stock := history.stock) is None:
            return data, {}
        biology, assumed = assumed_biology(stock, history.errors, history.drew, history.rng)
        setting_for = {"m": "m", "weight": "growth", "maturity": "maturity"}
        unstated = {k: x for k, x in biology.items() if setting_for[k] not in history.keys}
        schedules = tuple(at_age(name, stock.ages, values) for name, values in unstated.items())
        keys: Keys = {"ages": [1, stock.oldest]}
        if history.keys.get("recruitment", stock.recruitment) == stock.recruitment:
            keys |= _told_recruitment(stock, assumed["steepness"], history.keys)
        if history.keys.get("deviations", "penalised") == "penalised":
            keys["sigma_r"] = assumed["sigma_r"]
        keys["series"] = {history.series[0]: {"selectivity": "fleet", "units": "weight"}}
        return dataclasses.replace(data, biology=schedules), keys


def _told_recruitment(stock: PopulationSettings, steepness: float, keys: Keys) -> dict[str, object]:
    """Return the settings that give an assessment the true stock-recruit curve, with this steepness.

    Any other parameter is fixed at its true value, unless the assessment's `keys` name it.
    """
    named = {name for table in PARAMETER_TABLES for name in keys.get(table, ())}
    fixed = {name: x for name, x in stock.recruitment_values.items() if name not in named}
    told: dict[str, object] = {"recruitment": stock.recruitment}
    if stock.steepness is not None:
        if not isinstance(stock.recruitment, str):
            steepness = float(
                np.clip(steepness, *stock.recruitment.parameters()["steepness"].bounds)
            )
        told["steepness"] = steepness
    if "hinge" in fixed:
        told["hinge"] = fixed.pop("hinge")
    return told | ({"fixed": fixed} if fixed else {})


def _samples(history: SimulatedHistory) -> Observations:
    """Return the fleet's age samples, for the years in which its catch was aged."""
    shares = history.data["catch_ages"]
    (rows,) = np.nonzero(np.isfinite(shares).all(1))
    sizes = history.data["aged"][rows, None]
    return Observations.of(
        "age_composition",
        "",
        history.first_year + rows[:, None],
        np.round(sizes * shares[rows], 9),
        sample_size=sizes,
        bins={"age": np.arange(1, shares.shape[1] + 1)},
    )
