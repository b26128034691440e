"""What the rest of the package knows of the annual production model."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from jaxfish.assessments.descriptions import (
    MSY_LEVELS,
    OF_PRODUCTION,
)
from jaxfish.assessments.known_inputs import (
    CATCH,
    KnownInputs,
    Series,
    index_errors,
)
from jaxfish.assessments.late_series import Peel, Renaming
from jaxfish.assessments.production import late_series, units
from jaxfish.assessments.production.inputs import ProductionInputs
from jaxfish.assessments.production.settings import ProductionSettings
from jaxfish.assessments.spec import ModelSpec, Simulator
from jaxfish.data.checks import Faults
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table

if TYPE_CHECKING:
    from jaxfish.assessment_problem import AssessmentProblem
    from jaxfish.assessments.hierarchy import Hierarchy
    from jaxfish.assessments.projection import Projection
    from jaxfish.assessments.status_rules import StatusRules


class ProductionSpec(ModelSpec[ProductionSettings, ProductionInputs]):
    """The specification of the annual production model."""

    name = "production"
    settings = ProductionSettings
    descriptions = OF_PRODUCTION
    measures = (
        "Biomass (B) is at the start of each year; fishing pressure (F) is the year's catch as a "
        f"share of it. {MSY_LEVELS}"
    )
    has_production_curve = True
    usual_self_tests = 100

    def read(
        self, settings: ProductionSettings, tables: Mapping[str, Table], faults: Faults
    ) -> list[StockData]:
        """Return each stock's data from a study's tables."""
        return units.read(settings, tables, faults)

    def inputs(
        self, settings: ProductionSettings, data: Sequence[StockData], source: str, faults: Faults
    ) -> Sequence[ProductionInputs]:
        """Return each stock's inputs, checked against the settings."""
        return units.units(settings, data, source, faults)

    def build(
        self, stock: ProductionInputs, settings: ProductionSettings, block: int | None = None
    ) -> "AssessmentProblem":
        """Return a stock's estimation problem."""
        from jaxfish.assessments.production import build

        return build.assessment_problem(stock, settings, block or build.YEAR_BLOCK)

    def simulator(self) -> Simulator[ProductionInputs]:
        """Return what turns simulated observations into a study."""
        from jaxfish.assessments.production import simulated

        return simulated

    def projection(self) -> "Projection":
        """Return the model's future."""
        from jaxfish.assessments.production.projection import ProductionProjection

        return ProductionProjection()

    def panel(
        self, stocks: Sequence[ProductionInputs], settings: ProductionSettings
    ) -> "list[AssessmentProblem]":
        """Return the stocks' problems in a common layout."""
        from jaxfish.assessments.production import build

        return build.panel(stocks, settings)

    def hierarchy(
        self,
        panel: "Sequence[AssessmentProblem]",
        stocks: Sequence[ProductionInputs],
        settings: ProductionSettings,
    ) -> "Hierarchy":
        """Return the links between the stocks of a panel."""
        from jaxfish.assessments.production import sharing

        return sharing.hierarchy(panel, stocks, settings.hierarchy)

    def status_rules(self, settings: ProductionSettings) -> "StatusRules | None":
        """Return the rules of the check of status, unless the study switches it off."""
        from jaxfish.assessments.production.alternatives import STATUS_RULES

        return STATUS_RULES if settings.check_status else None

    def refused_in_loop(self, settings: ProductionSettings) -> Iterator[tuple[str, str]]:
        """Yield each level of a hierarchy whose SD would have to be estimated."""
        for name, sharing in settings.hierarchy.items():
            if not sharing.fixed:
                yield f"hierarchy.{name}.sd", "in the loop, give each level a number."

    def remove_late_series(self, peel: Peel[ProductionSettings, ProductionInputs]) -> Renaming:
        """Take the series that had not yet begun out of a retrospective peel."""
        return late_series.remove(peel, {})

    def known_inputs(self, stock: ProductionInputs, settings: ProductionSettings) -> KnownInputs:
        """Yield the data that a fit takes as known."""
        yield CATCH, Series.of("", stock.years, stock.catch)
        if settings.of(stock.name).uses_cv:
            yield from index_errors(stock.indices)
