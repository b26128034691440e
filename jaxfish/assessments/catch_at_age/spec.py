"""What the rest of the package knows of the statistical catch-at-age model."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

from jaxfish.assessments.catch_at_age import arrays, from_asap, from_stock_synthesis, late_series
from jaxfish.assessments.catch_at_age.inputs import CatchAtAgeInputs, checked_inputs
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.assessments.descriptions import (
    OF_AGE_MODELS,
    RATIO_PANELS,
    SPAWNING,
)
from jaxfish.assessments.known_inputs import (
    CATCH,
    SAMPLE_SIZES,
    KnownInputs,
    Series,
    biology,
    index_errors,
)
from jaxfish.assessments.late_series import Peel, Renaming
from jaxfish.assessments.spec import ModelSpec, Simulator, TruePopulation
from jaxfish.data.checks import Faults
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table

if TYPE_CHECKING:
    from jaxfish.assessment_problem import AssessmentProblem
    from jaxfish.assessments.projection import Projection

_FORMATS = {"asap": from_asap.translate, "stock_synthesis": from_stock_synthesis.translate}


class CatchAtAgeSpec(ModelSpec[CatchAtAgeSettings, CatchAtAgeInputs]):
    """The specification of the statistical catch-at-age model."""

    name = "catch_at_age"
    settings = CatchAtAgeSettings
    formats = _FORMATS
    descriptions = OF_AGE_MODELS
    measures = f"{SPAWNING} F is the rate of fishing mortality. {RATIO_PANELS}"
    has_fleets = True
    has_recruitment_deviations = True
    has_stock_at_age = True

    def read(
        self, settings: CatchAtAgeSettings, tables: Mapping[str, Table], faults: Faults
    ) -> list[StockData]:
        """Return each stock's data from a study's tables."""
        return arrays.read(settings, tables, faults)

    def inputs(
        self, settings: CatchAtAgeSettings, data: Sequence[StockData], source: str, faults: Faults
    ) -> Sequence[CatchAtAgeInputs]:
        """Return each stock's inputs, checked against the settings."""
        return checked_inputs(settings, data, source, faults)

    def build(
        self, stock: CatchAtAgeInputs, settings: CatchAtAgeSettings, block: int | None = None
    ) -> "AssessmentProblem":
        """Return a stock's estimation problem."""
        from jaxfish.assessments.catch_at_age import build

        return build.assessment_problem(stock, settings, block or build.YEAR_BLOCK)

    def simulator(self) -> Simulator[CatchAtAgeInputs]:
        """Return what turns simulated observations into a study."""
        from jaxfish.assessments.catch_at_age import simulated

        return simulated

    def projection(self) -> "Projection":
        """Return the model's future."""
        from jaxfish.assessments.catch_at_age.projection import CatchAtAgeProjection

        return CatchAtAgeProjection()

    def true_population(
        self, stock: CatchAtAgeInputs, settings: CatchAtAgeSettings
    ) -> TruePopulation | None:
        """Return the population of the study's table `operating_model`, if it has one."""
        if settings.operating_model is None:
            return None
        from jaxfish.assessments.catch_at_age import operating

        problem = operating.case(stock, settings)
        return TruePopulation(problem, partial(operating.draws, problem, stock, settings))

    def refused_in_loop(self, settings: CatchAtAgeSettings) -> Iterator[tuple[str, str]]:
        """Yield the refusal of Francis weighting, which would need several fits in each year."""
        if settings.francis:
            cause = (
                "the loop does not reweight. Set assessment.francis = false, and fix "
                "sample_weight at the values that a fit gave."
            )
            yield "francis", cause

    def remove_late_series(self, peel: Peel[CatchAtAgeSettings, CatchAtAgeInputs]) -> Renaming:
        """Take the series that had not yet begun out of a retrospective peel."""
        return late_series.remove(peel)

    def known_inputs(self, inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings) -> KnownInputs:
        """Yield the data that a fit takes as known."""
        stock = inputs.stock
        for i, fleet in enumerate(stock.fleets):
            name = fleet if len(stock.fleets) > 1 else ""
            yield CATCH, Series.of(name, stock.years, stock.catch[:, i])
            if not settings.exact_catch:
                yield "the CVs of the catch", Series.of(name, stock.years, inputs.catch_sd[:, i])
        yield from index_errors(stock.indices)
        for name, sample in inputs.samples.items():
            taken = sample.size > 0
            yield SAMPLE_SIZES, Series.of(name, stock.years[taken], sample.size[taken])
        yield from biology(stock.years, {name: x.values for name, x in stock.schedules.items()})
