"""What the rest of the package knows of the two-component model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from jaxfish.assessments.known_inputs import (
    CATCH,
    SAMPLE_SIZES,
    KnownInputs,
    Series,
)
from jaxfish.assessments.late_series import Peel, Renaming
from jaxfish.assessments.spec import ModelSpec, Simulator
from jaxfish.assessments.two_component import reading
from jaxfish.assessments.two_component.inputs import TwoComponentInputs, checked_inputs
from jaxfish.assessments.two_component.settings import TwoComponentSettings
from jaxfish.data.checks import Faults
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table

if TYPE_CHECKING:
    from jaxfish.assessment_problem import AssessmentProblem
    from jaxfish.assessments.projection import Projection

_DESCRIPTIONS = {
    "MSY": "Long-term directed catch at the proxy for FMSY",
    "FMSY": "The proxy: the F that leaves the target share of spawning per recruit",
    "SSBMSY": "Long-term spawning biomass at that F",
    "component_FMSY": "Each component's own proxy",
    "component_SSBMSY": "Its long-term effective spawning biomass",
    "K": "The first component's spawning biomass that replaces itself, without fishing or movement",
    "recruit_alpha": "Height of its stock-recruit curve; for Ricker's, the first slope",
    "recruit_beta": "Its hinge, half-saturation or density dependence",
    "recruit_sigma": "Yearly variation in log recruitment about that curve",
    "poor_years": "Share of years with poor recruitment in the second component",
    "south_median": "Its median recruitment in each kind of year",
    "south_sigma": "The SD of the log there",
    "split_most": "Largest share of the catch that is taken from the first component",
    "split_rate": "How fast that share rises with its biomass over the TAC",
    "split_size": "Size of a binomial sample that scatters as that share does",
    "movement_slope": "Rise in the logit of movement, per unit of biomass",
    "movement_intercept": "That logit at no biomass",
    "movement_sd": "Its yearly variation",
    "older_movement": "Movement of ages 2 and over, as a share of that of age 1",
    "acoustic_bias": "What the acoustic surveys see, as a share of what is there",
    "november_bias": "That of the November survey",
    "recruit_bias": "That of the recruit survey",
    "recruit_coverage": "The recruit survey's coverage, against November's",
    "south_coverage": "Its coverage of the second component, against the first",
    "extra_variance": "Of a survey's log, beyond its CV and the shared one",
    "length_at_1": "Mean length at age 1",
    "growth_to_3": "Growth from then to age 3",
    "k": "Growth rate, per year",
    "length_sd": "SD of length at this age",
    "timing_rho": "Autocorrelation of how late the cohorts are spawned",
    "survey_l50": "Length of half selection by the survey's trawl",
    "survey_scale": "Scale of that logistic",
    "catch_l50": "Length of half selection in the catch, by months and first year",
    "l50_past_dome": "That length, less the centre of the dome",
    "catch_scale": "Scale of that logistic",
    "dome_height": "Selection of small fish, at its peak",
    "dome_spread": "Twice the variance of that dome",
    "log_first_recruits": "Log numbers of age 0, in the November before the data",
    "first_age_1": "Numbers of age 1 then",
    "juvenile_m": "Natural mortality of age 0, per year",
    "adult_m": "That of the older ages",
    "m_rho": "Autocorrelation of its deviations",
    "m_density": "How fast its excess falls with biomass",
}


class TwoComponentSpec(ModelSpec[TwoComponentSettings, TwoComponentInputs]):
    """The specification of the two-component model."""

    name = "two_component"
    settings = TwoComponentSettings
    descriptions = _DESCRIPTIONS
    measures = (
        "The stock is that of the November at each year's end, and F is the directed "
        "fishery's. The reference points are proxies: see the notes."
    )
    is_refitted = False
    usual_forecasts = 200

    def read(
        self, settings: TwoComponentSettings, tables: Mapping[str, Table], faults: Faults
    ) -> list[StockData]:
        """Return each stock's data from a study's tables."""
        return reading.read(tables, settings.stock, settings.components, faults)

    def inputs(
        self, settings: TwoComponentSettings, data: Sequence[StockData], source: str, faults: Faults
    ) -> Sequence[TwoComponentInputs]:
        """Return each stock's inputs, checked against the settings."""
        return checked_inputs(settings, data, source, faults)

    def build(
        self, stock: TwoComponentInputs, settings: TwoComponentSettings, block: int | None = None
    ) -> "AssessmentProblem":
        """Return a stock's estimation problem."""
        from jaxfish.assessments.two_component import build

        return build.assessment_problem(stock, settings, block or 1)

    def simulator(self) -> Simulator[TwoComponentInputs]:
        """Return what turns simulated observations into a study."""
        from jaxfish.assessments.two_component import simulated

        return simulated

    def projection(self) -> "Projection":
        """Return the model's future."""
        from jaxfish.assessments.two_component.projection import TwoComponentProjection

        return TwoComponentProjection()

    def remove_late_series(self, peel: Peel[TwoComponentSettings, TwoComponentInputs]) -> Renaming:
        """Remove what begins after the peel. The surveys themselves have no settings of their own."""
        settings, end = peel.settings, peel.last - peel.back
        settings["m_pulses"] = [x for x in settings.get("m_pulses", []) if x["years"][0] <= end]
        settings["selectivity_changes"] = {
            name: [x for x in years if x <= end]
            for name, years in settings.get("selectivity_changes", {}).items()
        }
        return {}

    def known_inputs(
        self, inputs: TwoComponentInputs, settings: TwoComponentSettings
    ) -> KnownInputs:
        """Yield the data that a fit takes as known."""
        stock = inputs.stock
        yield CATCH, Series.of("", stock.years, stock.catch, stock.catch_before)
        yield "the CVs of the surveys", Series.of("", stock.years, stock.log_sds)
        yield "the dates of the recruit survey", Series.of("", stock.years, stock.months)
        yield "the numbers of fish tested", Series.of("", stock.years, inputs.tests[:, 0])
        for name, grouped, counting in (
            ("the survey", inputs.survey, settings.survey_lengths),
            ("the catch", inputs.catch, settings.catch_lengths),
        ):
            yield SAMPLE_SIZES, Series.of(name, stock.years, grouped.sizes * counting.weight)
