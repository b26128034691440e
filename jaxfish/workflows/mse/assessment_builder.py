"""Build the assessment of one simulated stock, from each replicate's history."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments import fixed_values
from jaxfish.assessments.catalogue import spec_of
from jaxfish.assessments.projection import Assessed
from jaxfish.assessments.simulated import catch_and_indices
from jaxfish.backend.compiler import Outputs
from jaxfish.data.checks import Faults, spans
from jaxfish.data.stock_data import StockData
from jaxfish.errors import InputError
from jaxfish.management.assumed_biology import SimulatedHistory
from jaxfish.management.fitted.assessment import Assessment
from jaxfish.management.settings import ObservationSettings, PopulationSettings
from jaxfish.settings import keys
from jaxfish.settings.common import Keys, validate
from jaxfish.study.study import open_study

_STREAM = 2**31 + 3
_SOURCE = "Settings"  # Messages about keys that come from no file begin with this.


def _check_values(data: Sequence[StockData], faults: Faults) -> None:
    """Note each simulated catch or index that no table could hold. Only numbers at age may be missing."""
    for stock in data:
        for series in *stock.series("catch"), *stock.series("index"):
            is_wrong = np.isinf(series.value) | (series.value < 0)
            if "age" not in series.bins:
                is_wrong |= np.isnan(series.value)
            if is_wrong.any():
                cause = f"it is missing, negative or infinite in {spans(series.year[is_wrong])}."
                faults.add(stock.table(series.kind).source + stock.of, cause)


def _as_assessment_error(error: InputError) -> InputError:
    return InputError(str(error).replace(f"{_SOURCE}, ", "assessment."))


def check_assessment(given: Keys, data: Sequence[StockData]) -> Assessed:
    """Check the keys and the simulated data of a built-in model in the loop, as `fit` would."""
    spec, faults = spec_of(given["model"]), Faults()
    stated = {name: x for name, x in keys.merged({}, given).items() if name != "model"}
    try:
        settings = validate(spec.settings, stated, _SOURCE)
        _check_values(data, faults)
        faults.check()
        stocks = spec.inputs(settings, data, _SOURCE, faults)
        wrong = fixed_values.setting_faults(settings, settings.default_bounds)
        faults.extend(f"{_SOURCE}, {setting}: {cause}" for setting, cause in wrong)
        faults.check()
    except InputError as error:
        raise _as_assessment_error(error) from None
    return Assessed(settings, stocks)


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

    def keys_and_data(self, history: Outputs, seed: int, replicate: int) -> tuple[Keys, StockData]:
        """Return the settings and the data with which a built-in model assesses this history."""
        observed, rng = history["data"], np.random.default_rng([seed, replicate, _STREAM])
        settings = self.keys, self.first_year, self.series, self.stock, self.errors
        simulated = SimulatedHistory(observed, history.get("drew", {}), *settings, rng)
        data = catch_and_indices(
            "stock", self.first_year, observed["catch"], observed["index"], self.series
        )
        data, assumed = spec_of(self.keys["model"]).projection().from_history(simulated, data)
        given = assumed | self.keys
        for table in assumed.keys() & {"series", "fixed"}:
            given[table] = keys.merged(assumed[table], self.keys.get(table, {}))
        return given, data

    def _with_own_model(self, observed: Outputs) -> Assessed:
        """Return the checked settings and columns with which a user's model assesses these data."""
        years = self.first_year + np.arange(len(observed["catch"]))
        columns = {
            "year": years,
            "catch": observed["catch"],
            "log_index": np.log(observed["index"]),
        }
        if "catch_ages" in self.keys["model"].observed:
            columns["catch_ages"] = observed["catch_ages"]
        try:
            study = open_study(None, {**self.keys, "data": columns})
        except InputError as error:
            raise _as_assessment_error(error) from None
        return Assessed(study.settings, [study.columns])

    def case(self, history: Outputs, seed: int, replicate: int) -> AssessmentProblem:
        """Return the assessment problem for this history, padded for the years to come."""
        spec = spec_of(self.keys["model"])
        if isinstance(self.keys["model"], str):
            given, data = self.keys_and_data(history, seed, replicate)
            settings, (stock,) = check_assessment(given, [data])
        else:
            settings, (stock,) = self._with_own_model(history["data"])
        spec.projection().check_for_loop(settings, is_simulated=True)
        case = spec.build(stock, settings, self.rows)
        if (case.years[0], len(case.years)) != (self.first_year, len(history["data"]["catch"])):
            raise InputError("assessment: it must cover the same years as the operating model.")
        return case

    def estimator(self, history: Outputs, seed: int, replicate: int) -> Assessment:
        """Return the estimator that refits the assessment of this history."""
        case = self.case(history, seed, replicate)
        inputs = spec_of(self.keys["model"]).projection().inputs.of(case, self.series, self.max_f)
        return Assessment.of(case, inputs, **self.loop_options)
