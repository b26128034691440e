"""What the rest of the package knows of the continuous-time production model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from jaxfish.assessments.continuous_production import inputs, late_series, management_times
from jaxfish.assessments.continuous_production.options import Options
from jaxfish.assessments.continuous_production.settings import ContinuousSettings
from jaxfish.assessments.continuous_production.stock import ContinuousInputs
from jaxfish.assessments.descriptions import MSY_LEVELS, OF_PRODUCTION
from jaxfish.assessments.known_inputs import CATCH, KnownInputs, Series, index_errors
from jaxfish.assessments.late_series import Peel, Renaming
from jaxfish.assessments.spec import ModelSpec, Simulator
from jaxfish.data import periods
from jaxfish.data.checks import Faults
from jaxfish.data.indices import sd_factors
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table
from jaxfish.management.manage_settings import ManageSettings, ScenarioTimes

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
    "effort_q": "F per unit of effort",
    "effort_sd": "Error in the log effort",
    "later_f_sd": "Yearly variation in log F, from sdfsplityear on",
    "f_reversion": "Rate at which F returns to its long-term level",
    "f_level": "Long-term level of F",
    "season_factor": "This coefficient of the seasonal spline, as a multiple of the first",
    "season_rho": "Correlation of a season's deviation with last year's",
    "season_sd": "Variation in a season's log F about the spline",
    "cycle_sd": "Noise in the seasonal cycle that has this frequency",
    "cycle_decay": "Rate at which the seasonal cycle fades",
    "MSY_deterministic_before": "MSY without process error, in the regime that ends at this time",
    "covariate_effect": "Change in log productivity for each unit of the covariate",
    "productivity_sd": "Yearly variation in log productivity",
    "productivity_reversion": "Rate at which productivity returns to its long-term level",
    "ordinary_share": "Share of the observations with robust errors that are not outliers",
    "outlier_factor": "SD of an outlier, as a multiple of the ordinary SD",
    "BMSY_over_K": "BMSY without process error, as a share of K",
    "log_shape": "Log of the shape",
}


class ContinuousSpec(ModelSpec[ContinuousSettings, ContinuousInputs]):
    """The specification of the continuous-time production model."""

    name = "continuous_production"
    settings = ContinuousSettings
    peer_table = "spict"
    descriptions = _DESCRIPTIONS
    measures = (
        "Biomass (B) and the rate of fishing mortality (F) are at the start of each year. "
        f"{MSY_LEVELS}"
    )
    has_production_curve = True
    logs_catch = True
    has_scenarios = True

    def read(
        self, settings: ContinuousSettings, tables: Mapping[str, Table], faults: Faults
    ) -> list[StockData]:
        """Return each stock's data from a study's tables."""
        return inputs.read(tables, settings.stock, faults)

    def inputs(
        self, settings: ContinuousSettings, data: Sequence[StockData], source: str, faults: Faults
    ) -> Sequence[ContinuousInputs]:
        """Return each stock's inputs, checked against the settings."""
        return inputs.checked_inputs(settings, data, source, faults)

    def build(
        self, stock: ContinuousInputs, settings: ContinuousSettings, block: int | None = None
    ) -> "AssessmentProblem":
        """Return a stock's estimation problem."""
        from jaxfish.assessments.continuous_production import build

        return build.assessment_problem(stock, settings, block or build.YEAR_BLOCK)

    def simulator(self) -> Simulator[ContinuousInputs]:
        """Return what turns simulated observations into a study."""
        from jaxfish.assessments.continuous_production import simulated

        return simulated

    def projection(self) -> "Projection":
        """Return the model's future."""
        from jaxfish.assessments.continuous_production.projection import ContinuousProjection

        return ContinuousProjection()

    def scenario_times(
        self, stock: ContinuousInputs, settings: ContinuousSettings, manage: ManageSettings
    ) -> list[ScenarioTimes]:
        """Return the times of SPiCT's management scenarios, or refuse those that do not suit the stock."""
        return management_times.checked_times(Options(stock, settings), manage)

    def status_rules(self, settings: ContinuousSettings) -> "StatusRules | None":
        """Return the rules of the check of status, unless the study switches it off."""
        from jaxfish.assessments.continuous_production.status import STATUS_RULES

        return STATUS_RULES if settings.check_status else None

    def remove_late_series(self, peel: Peel[ContinuousSettings, ContinuousInputs]) -> Renaming:
        """Take the series that had not yet begun out of a retrospective peel."""
        return late_series.remove(peel)

    def known_inputs(self, stock: ContinuousInputs, settings: ContinuousSettings) -> KnownInputs:
        """Yield the data that a fit takes as known."""
        yield CATCH, Series.of("", stock.years, stock.catch)
        for x in stock.totals:
            if not periods.are_calendar_years(x):
                details = x.time, x.details[periods.SPAN], sd_factors(x)
                yield f"the periods of the {x.kind}", Series.of("", x.time, *details)
        if settings.use_cv:
            yield from index_errors(stock.indices)
        for x in stock.indices:
            yield "the SD factors", Series.of(x.name, x.time, sd_factors(x))
