"""The future of the catch-at-age model, for forecasts and closed loops."""

from collections.abc import Iterator

import numpy as np

from jaxfish.assessments.catch_at_age.projection import CatchAtAgeProjectionInputs
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.assessments.projection import Assumption, FittedPast, Projection
from jaxfish.data.checks import spans
from jaxfish.data.tables.table import Rows
from jaxfish.management.assumed_biology import SimulatedHistory, assumed_biology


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

    def inputs_from_history(self, history: SimulatedHistory) -> dict[str, Rows | object]:
        """Return any age samples and, if the stock is a life history, its biology as it is assumed."""
        inputs: dict[str, Rows | object] = {}
        if "catch_ages" in history.data:
            inputs["compositions"] = _compositions(history)
        if (stock := history.stock) is None:
            return inputs
        biology, assumed = assumed_biology(stock, history.errors, history.drew, history.rng)
        setting_for = {"m": "m", "weight": "growth", "maturity": "maturity"}
        if biology := {k: x for k, x in biology.items() if setting_for[k] not in history.keys}:
            columns = [x.tolist() for x in (stock.ages.astype(int), *biology.values())]
            inputs["biology"] = ["age", *biology], [*zip(*columns, strict=True)]
        inputs["ages"] = [1, stock.oldest]
        if history.keys.get("recruitment", stock.recruitment) == stock.recruitment:
            inputs |= {"recruitment": stock.recruitment, "steepness": assumed["steepness"]}
        if history.keys.get("deviations", "penalised") == "penalised":
            inputs["sigma_r"] = assumed["sigma_r"]
        inputs["series"] = {history.series[0]: {"selectivity": "fleet", "units": "weight"}}
        return inputs


def _compositions(history: SimulatedHistory) -> Rows:
    sizes, proportions = history.data["aged"].tolist(), history.data["catch_ages"]
    rows = [
        [history.first_year + t, size, *np.round(size * shares, 9).tolist()]
        for t, (size, shares) in enumerate(zip(sizes, proportions, strict=True))
        if np.isfinite(shares).all()
    ]
    return ["year", "sample_size", *(f"age{x + 1}" for x in range(proportions.shape[1]))], rows
