"""What the rest of the package knows of the continuous-time production model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from jaxfish.assessments.continuous_production.inputs import checked_inputs
from jaxfish.assessments.continuous_production.settings import ContinuousSettings
from jaxfish.assessments.descriptions import MSY_LEVELS, OF_PRODUCTION
from jaxfish.assessments.known_inputs import CATCH, KnownInputs, Series, index_errors
from jaxfish.assessments.late_series import Peel, Renaming
from jaxfish.assessments.production import inputs, late_series
from jaxfish.assessments.production.inputs import ProductionInputs
from jaxfish.assessments.spec import ModelSpec, Simulator
from jaxfish.data.checks import Faults
from jaxfish.data.indices import sd_factors
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table

if TYPE_CHECKING:
    from jaxfish.assessment_problem import AssessmentProblem
    from jaxfish.assessments.projection import Projection
    from jaxfish.assessments.status_rules import StatusRules

_DESCRIPTIONS = OF_PRODUCTION | {
    "MSY_deterministic": "MSY without process error",
    "BMSY_deterministic": "BMSY without process error",
    "FMSY_deterministic": "FMSY without process error",
    "f_sd": "Yearly variation in log F",
    "catch_sd": "Error in the log catch",
    "index_sd": "Error in the log index",
    "alpha": "index_sd over process_sd",
    "beta": "catch_sd over f_sd",
}


class ContinuousSpec(ModelSpec[ContinuousSettings, ProductionInputs]):
    """The specification of the continuous-time production model."""

    name = "continuous_production"
    settings = ContinuousSettings
    descriptions = _DESCRIPTIONS
    measures = (
        "Biomass (B) and the rate of fishing mortality (F) are at the start of each year. "
        f"{MSY_LEVELS}"
    )
    has_production_curve = True
    logs_catch = True

    def read(
        self, settings: ContinuousSettings, tables: Mapping[str, Table], faults: Faults
    ) -> list[StockData]:
        """Return each stock's data from a study's tables."""
        return inputs.read(tables, settings.stock, faults, gaps=True)

    def inputs(
        self, settings: ContinuousSettings, data: Sequence[StockData], source: str, faults: Faults
    ) -> Sequence[ProductionInputs]:
        """Return each stock's inputs, checked against the settings."""
        return checked_inputs(settings, data, source, faults)

    def build(
        self, stock: ProductionInputs, settings: ContinuousSettings, block: int | None = None
    ) -> "AssessmentProblem":
        """Return a stock's estimation problem."""
        from jaxfish.assessments.continuous_production import build

        return build.assessment_problem(stock, settings, block or build.YEAR_BLOCK)

    def simulator(self) -> Simulator[ProductionInputs]:
        """Return what turns simulated observations into a study."""
        from jaxfish.assessments.continuous_production import simulated

        return simulated

    def projection(self) -> "Projection":
        """Return the model's future."""
        from jaxfish.assessments.continuous_production.projection import ContinuousProjection

        return ContinuousProjection()

    def status_rules(self, settings: ContinuousSettings) -> "StatusRules | None":
        """Return the rules of the check of status, unless the study switches it off."""
        from jaxfish.assessments.production.alternatives import STATUS_RULES

        return STATUS_RULES if settings.check_status else None

    def remove_late_series(self, peel: Peel[ContinuousSettings, ProductionInputs]) -> Renaming:
        """Take the series that had not yet begun out of a retrospective peel."""
        return late_series.remove(peel, peel.full_settings.timing)

    def known_inputs(self, stock: ProductionInputs, settings: ContinuousSettings) -> KnownInputs:
        """Yield the data that a fit takes as known."""
        yield CATCH, Series.of("", stock.years, stock.catch)
        if settings.use_cv:
            yield from index_errors(stock.indices)
        for x in stock.indices:
            yield "the SD factors", Series.of(x.name, x.time, sd_factors(x))
