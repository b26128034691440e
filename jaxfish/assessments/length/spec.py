"""What the rest of the package knows of the length model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from jaxfish.assessments.descriptions import OF_AGE_MODELS, RATIO_PANELS
from jaxfish.assessments.known_inputs import CATCH, SAMPLE_SIZES, KnownInputs, Series, index_errors
from jaxfish.assessments.late_series import Peel, Renaming
from jaxfish.assessments.length import arrays, late_series
from jaxfish.assessments.length.inputs import LengthInputs, checked_inputs
from jaxfish.assessments.length.seasonal.settings import SeasonalSettings
from jaxfish.assessments.length.settings import LengthSettings
from jaxfish.assessments.spec import ModelSpec, Simulator
from jaxfish.data.checks import Faults
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table

if TYPE_CHECKING:
    from jaxfish.assessment_problem import AssessmentProblem
    from jaxfish.assessments.projection import Projection

_DESCRIPTIONS = OF_AGE_MODELS | {
    "SSB0": "Spawning biomass that R0 gives; it may be a fished level",
    "SSB_F0": "Spawning biomass without fishing",
    "R0": "Yearly recruitment at SSB0",
    "R_F0": "Yearly recruitment without fishing",
    "RMSY": "Yearly recruitment at MSY",
    "kappa": "Compensation ratio, 4 steepness / (1 - steepness)",
    "l50": "Length of half selection",
    "l95": "Length of 95% selection",
    "width": "Distance between those two lengths",
    "recruit_length": "Mean length at which recruits enter",
    "recruit_sd": "SD of that length",
    "season_deviation": "This season's log recruitment, less the usual",
    "m": "Natural mortality, per year",
    "linf": "Length that growth tends to",
    "k": "Growth rate, per year",
    "growth_cv": "CV of the length after a season's growth",
    "growth_sd": "Further SD of that length",
}


class LengthSpec(ModelSpec[LengthSettings, LengthInputs]):
    """The specification of the length model."""

    name = "length"
    settings = LengthSettings
    descriptions = _DESCRIPTIONS
    measures = (
        "Spawning biomass (SSB) is the mean over the year's seasons, and total biomass is at its "
        "start. Recruits count in the year that they were spawned. F is the rate of fishing "
        f"mortality. {RATIO_PANELS}"
    )
    by_season = True
    fishery = SeasonalSettings
    has_recruitment_deviations = True
    usual_forecasts = 200

    def read(
        self, settings: LengthSettings, tables: Mapping[str, Table], faults: Faults
    ) -> list[StockData]:
        """Return each stock's data from a study's tables."""
        return arrays.read(tables, settings.stock, faults)

    def inputs(
        self, settings: LengthSettings, data: Sequence[StockData], source: str, faults: Faults
    ) -> Sequence[LengthInputs]:
        """Return each stock's inputs, checked against the settings."""
        return checked_inputs(settings, data, source, faults)

    def build(
        self, stock: LengthInputs, settings: LengthSettings, block: int | None = None
    ) -> "AssessmentProblem":
        """Return a stock's estimation problem."""
        from jaxfish.assessments.length import build

        return build.assessment_problem(stock, settings, block or build.YEAR_BLOCK)

    def simulator(self) -> Simulator[LengthInputs]:
        """Return what turns simulated observations into a study."""
        from jaxfish.assessments.length import simulated

        return simulated

    def projection(self) -> "Projection":
        """Return the model's future."""
        from jaxfish.assessments.length.projection import LengthProjection

        return LengthProjection()

    def remove_late_series(self, peel: Peel[LengthSettings, LengthInputs]) -> Renaming:
        """Take the series that had not yet begun out of a retrospective peel."""
        return late_series.remove(peel)

    def known_inputs(self, inputs: LengthInputs, settings: LengthSettings) -> KnownInputs:
        """Yield the data that a fit takes as known."""
        stock = inputs.stock
        yield CATCH, Series.of("", stock.years, stock.catch)
        for x in stock.indices:
            yield "the seasons", Series.of(x.name, x.year, stock.steps(x) % inputs.seasons)
        if settings.use_cv:
            yield from index_errors(stock.indices)
        for name, sample in inputs.samples.items():
            yield (
                SAMPLE_SIZES,
                Series.of(name, sample.years, sample.steps % inputs.seasons, sample.sizes),
            )
