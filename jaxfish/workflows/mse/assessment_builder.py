"""Build the assessment of one simulated stock, from each replicate's history."""

from typing import NamedTuple

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.catalogue import spec_of
from jaxfish.backend.compiler import Outputs
from jaxfish.data.tables import table
from jaxfish.data.tables.table import Rows
from jaxfish.errors import InputError
from jaxfish.management.assumed_biology import SimulatedHistory
from jaxfish.management.fitted.assessment import Assessment
from jaxfish.management.settings import ObservationSettings, PopulationSettings
from jaxfish.settings import keys
from jaxfish.settings.common import Keys
from jaxfish.study.study import Study, open_study
from jaxfish.workflows.fit.assess import cases

_STREAM = 2**31 + 3


def _table(name: str, content: Rows) -> table.Table:
    return table.from_rows(f"The simulated {name}", content[0], [*enumerate(content[1], 2)])


def open_assessment(given: Keys) -> Study:
    """Check the keys and simulated tables of an assessment in the loop, as `fit` would."""
    try:
        return open_study(None, given)
    except InputError as error:
        raise InputError(str(error).replace("Settings, ", "assessment.")) from None


class AssessmentBuilder(NamedTuple):
    """A builder that turns any replicate's simulated history into an assessment problem.

    Attributes:
        keys: The study's keys for the assessment.
        rows: The number of years to pad to, which covers the history and the projection.
        stock: The life history, or None if the operating model is of another kind.
        errors: The observation settings, which include the errors in the assumed biology.
        max_f: The highest F at any age.
        loop_options: The options of the refits.
    """

    keys: Keys
    first_year: int
    series: list[str]
    rows: int
    stock: PopulationSettings | None
    errors: ObservationSettings
    max_f: float
    loop_options: dict[str, bool]

    def study_keys(self, history: Outputs, seed: int, replicate: int) -> Keys:
        """Return the keys and tables that `fit` would take to assess this history."""
        data, model = history["data"], self.keys["model"]
        years = self.first_year + np.arange(len(data["catch"]))
        if not isinstance(model, str):
            columns = {"year": years, "catch": data["catch"], "log_index": np.log(data["index"])}
            ages = {"catch_ages": data["catch_ages"]} if "catch_ages" in model.observed else {}
            return {**self.keys, "data": columns | ages}
        seen = zip(*np.nonzero(data["index"] > 0), strict=True)
        index = [[int(years[t]), self.series[i], float(data["index"][t, i])] for t, i in seen]
        inputs: Keys = {
            "catch": (
                ["year", "catch"],
                [*zip(years.tolist(), data["catch"].tolist(), strict=True)],
            ),
            "index": (["year", "series", "value"], index),
        }
        rng = np.random.default_rng([seed, replicate, _STREAM])
        settings = self.keys, self.first_year, self.series, self.stock, self.errors
        simulated = SimulatedHistory(data, history.get("drew", {}), *settings, rng)
        inputs |= spec_of(model).projection().inputs_from_history(simulated)
        inputs = {k: _table(k, x) if isinstance(x, tuple) else x for k, x in inputs.items()}
        series = inputs.get("series") and keys.merged(inputs["series"], self.keys.get("series", {}))
        return {**inputs, **self.keys} | ({"series": series} if series else {})

    def case(self, history: Outputs, seed: int, replicate: int) -> AssessmentProblem:
        """Return the assessment problem for this history, padded for the years to come."""
        study = open_assessment(self.study_keys(history, seed, replicate))
        study.spec.projection().check_for_loop(study.settings, is_simulated=True)
        case = next(cases(study, block=self.rows))
        if (case.years[0], len(case.years)) != (self.first_year, len(history["data"]["catch"])):
            raise InputError("assessment: it must cover the same years as the operating model.")
        return case

    def estimator(self, history: Outputs, seed: int, replicate: int) -> Assessment:
        """Return the estimator that refits the assessment of this history."""
        case = self.case(history, seed, replicate)
        inputs = spec_of(self.keys["model"]).projection().inputs.of(case, self.series, self.max_f)
        return Assessment.of(case, inputs, **self.loop_options)
