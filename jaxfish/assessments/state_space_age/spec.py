"""What the rest of the package knows of the state-space age model."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxfish.assessments.descriptions import (
    OF_AGE_MODELS,
    RATIO_PANELS,
    SPAWNING,
)
from jaxfish.assessments.known_inputs import (
    CATCH,
    KnownInputs,
    Series,
    biology,
)
from jaxfish.assessments.late_series import Peel, Renaming
from jaxfish.assessments.spec import ModelSpec, Simulator
from jaxfish.assessments.state_space_age import from_lowestoft, from_sam, late_series
from jaxfish.assessments.state_space_age.biology import LANDINGS
from jaxfish.assessments.state_space_age.checks import checked_inputs
from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs
from jaxfish.assessments.state_space_age.parameters import PARAMETERS
from jaxfish.assessments.state_space_age.reading import read
from jaxfish.assessments.state_space_age.sam_forecast.settings import SamForecast
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.data.checks import Faults
from jaxfish.data.inventory import Entry
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table

if TYPE_CHECKING:
    from jaxfish.assessment_problem import AssessmentProblem
    from jaxfish.assessments.projection import Projection
    from jaxfish.management.advice.settings import AdviceSettings
    from jaxfish.management.advice.timeline import Timeline

_FORMATS = {"lowestoft": from_lowestoft.translate, "sam_config": from_sam.translate}
_SAG_FIELDS = {"ModelType": "A", "ModelName": "SAM"}
_DESCRIPTIONS = OF_AGE_MODELS | {name: x.description for name, x in PARAMETERS.items()}


class StateSpaceSpec(ModelSpec[StateSpaceSettings, StateSpaceInputs]):
    """The specification of the state-space age model."""

    name = "state_space_age"
    settings = StateSpaceSettings
    peer_forecast = SamForecast
    formats = _FORMATS
    descriptions = _DESCRIPTIONS
    measures = f"{SPAWNING} F is the rate of fishing mortality, as a mean over ages. {RATIO_PANELS}"
    has_recruitment_deviations = True
    has_stock_at_age = True
    sheet_interval = 2.0  # SAM's tables have these intervals.
    sag_fields = _SAG_FIELDS
    logs_catch = True

    def read(
        self, settings: StateSpaceSettings, tables: Mapping[str, Table], faults: Faults
    ) -> list[StockData]:
        """Return each stock's data from a study's tables."""
        return read(settings, tables, faults)

    def inputs(
        self, settings: StateSpaceSettings, data: Sequence[StockData], source: str, faults: Faults
    ) -> Sequence[StateSpaceInputs]:
        """Return each stock's inputs, checked against the settings."""
        return checked_inputs(settings, data, source, faults)

    def build(
        self, stock: StateSpaceInputs, settings: StateSpaceSettings, block: int | None = None
    ) -> "AssessmentProblem":
        """Return a stock's estimation problem."""
        from jaxfish.assessments.state_space_age import build

        return build.assessment_problem(stock, settings, block or build.YEAR_BLOCK)

    def simulator(self) -> Simulator[StateSpaceInputs]:
        """Return what turns simulated observations into a study."""
        from jaxfish.assessments.state_space_age import simulated

        return simulated

    def projection(self) -> "Projection":
        """Return the model's future."""
        from jaxfish.assessments.state_space_age.projection import StateSpaceProjection

        return StateSpaceProjection()

    def advice_timeline(
        self, stock: StateSpaceInputs, settings: StateSpaceSettings, advice: "AdviceSettings"
    ) -> "Timeline | None":
        """Return the checked years of SAM's forecast, which starts from the mode and not from a posterior."""
        from jaxfish.assessments.state_space_age.sam_forecast.advice_years import checked_timeline

        return checked_timeline(stock, advice) if settings.method == "mle" else None

    def refused_files(self, paths: Iterable[Path]) -> Iterator[str]:
        """Yield a refusal for each file that holds data in a form which the model cannot read."""
        return from_lowestoft.unsupported_files(paths)

    def key_entry(self, source: str, path: Sequence[str]) -> Entry | None:
        """Return the inventory's entry for a key of the table `sam`."""
        if path[0] != "sam" or len(path) == 1:
            return None
        return from_sam.key_entry(source, path[1], ".".join(path))

    def with_overrides_marked(
        self, entries: Sequence[Entry], settings: StateSpaceSettings | None
    ) -> Sequence[Entry]:
        """Return the inventory with each of SAM's keys that is overridden marked as unused."""
        return from_sam.with_overrides_marked(entries, settings.overruled_keys if settings else {})

    def defaults_in_use(self, settings: StateSpaceSettings) -> Sequence[Entry]:
        """Return an entry for SAM's default configuration, if the study has none of its own."""
        return () if settings.sam else (from_sam.DEFAULT_CONFIGURATION,)

    def remove_late_series(self, peel: Peel[StateSpaceSettings, StateSpaceInputs]) -> Renaming:
        """Take the series that had not yet begun out of a retrospective peel."""
        return late_series.remove(peel)

    def known_inputs(self, inputs: StateSpaceInputs, settings: StateSpaceSettings) -> KnownInputs:
        """Yield the data that a fit takes as known."""
        catch = inputs.catch
        yield CATCH, Series.of("", catch.years, np.where(catch.values > 0, catch.values, np.nan))
        fitted = {name: x for name, x in inputs.biology.items() if name not in LANDINGS}
        yield from biology(inputs.years, fitted)
        for fleet, weights in zip(
            inputs.fleets, inputs.known_errors.weights.swapaxes(0, 1), strict=True
        ):
            if np.isfinite(weights).any():
                yield (
                    "the weights of the observations",
                    Series.of(fleet.name, inputs.years, weights),
                )
