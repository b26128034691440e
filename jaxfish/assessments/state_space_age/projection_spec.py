"""The future of the state-space age model, for forecasts and closed loops."""

from collections.abc import Iterator

import numpy as np

from jaxfish.assessments.projection import Assumption, FittedPast, Projection
from jaxfish.assessments.state_space_age.dynamics import CATCH
from jaxfish.assessments.state_space_age.projection import StateSpaceProjectionInputs, in_numbers
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.data.checks import spans
from jaxfish.data.tables.table import Rows
from jaxfish.errors import InputError
from jaxfish.management.assumed_biology import SimulatedHistory, assumed_biology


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
        yield Assumption("Weights, maturity and M", f"They are the means of {fished}.")

    def inputs_from_history(self, history: SimulatedHistory) -> dict[str, Rows | object]:
        """Return the catch in numbers at age and the assumed biology. The index is one of biomass."""
        data, stock = history.data, history.stock
        if stock is None or "catch_ages" not in data:
            raise InputError(
                "assessment: state_space_age needs its own model as the operating model, or a population "
                "whose catch is aged."
            )
        biology, _ = assumed_biology(stock, history.errors, history.drew, history.rng)
        ages = stock.ages.astype(int)
        numbers = in_numbers(data["catch"], data["catch_ages"], biology["weight"])
        rows = [[history.first_year + t, ages[a], x] for (t, a), x in np.ndenumerate(numbers)]
        return {
            "catch": (["year", "age", "value"], rows),
            "biology": (["age", *biology], [*zip(ages, *biology.values(), strict=True)]),
            "series": {history.series[0]: {"follows": "exploitable"}},
        }
