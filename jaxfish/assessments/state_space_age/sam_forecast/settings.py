"""The table `forecast` of a study that follows SAM's forecast, which docs/sam-forecast.md describes."""

from collections.abc import Iterator
from typing import Annotated, ClassVar

from pydantic import Field

from jaxfish.assessments.peer_forecast import FittedStock, PeerForecast, Projections
from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs
from jaxfish.assessments.state_space_age.sam_forecast import checks
from jaxfish.assessments.state_space_age.sam_forecast.scenario import (
    FLEET_TARGETS,
    TARGETS,
    ScenarioArguments,
)
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.settings.common import Count
from jaxfish.settings.fields import Flag, Text

_MOST_NUMBERS = 20_000_000  # This limit is on replicates times years, summed over the scenarios.


class SamForecast(ScenarioArguments, PeerForecast[StateSpaceSettings, StateSpaceInputs]):
    """The arguments of SAM's `forecast`, with any number of named scenarios.

    The table's own arguments hold for every scenario that does not state them. Its own targets, if it has
    any, make one more scenario, which `label` names.
    """

    function: ClassVar[str] = "SAM's forecast"

    nosim: Annotated[Count, Field(ge=1, le=100_000)] = 1000
    deterministic: Flag = False
    label: Text | None = None
    advice_year: Count | None = None
    scenarios: Annotated[dict[Text, ScenarioArguments], Field(max_length=200)] = Field(
        default_factory=dict
    )

    def each_scenario(self) -> dict[str, ScenarioArguments]:
        """Return every scenario by its name, with the arguments that it takes from the table."""
        own = {name: getattr(self, name) for name in ScenarioArguments.model_fields}
        scenarios = {}
        if self.length or not self.scenarios:
            scenarios[self.label or "Forecast"] = ScenarioArguments.model_construct(**own)
        for name, scenario in self.scenarios.items():
            excluded = {*TARGETS, *FLEET_TARGETS}
            if scenario.selectivity or scenario.selectivity_years:
                excluded |= {"selectivity", "selectivity_years"}
            shared = {x: own[x] for x in own.keys() - excluded if getattr(scenario, x) is None}
            scenarios[name] = scenario.model_copy(update=shared)
        return scenarios

    def years_in_common(self, last_year: int) -> range:
        """Return the years that every scenario covers together with the next, given the model's last."""
        scenarios = self.each_scenario().values()
        firsts = [x.base_year or last_year for x in scenarios]
        return range(
            max(firsts), min(a + x.length - 1 for a, x in zip(firsts, scenarios, strict=True))
        )

    def faults(
        self, settings: StateSpaceSettings, inputs: StateSpaceInputs
    ) -> Iterator[tuple[str, str]]:
        """Yield each argument that does not suit this study, with the cause."""
        if settings.method == "nuts":
            yield (
                "method",
                'SAM\'s forecast starts from the mode and its covariance. Set method = "mle".',
            )
        if self.length and (name := self.label or "Forecast") in self.scenarios:
            yield "label", f"there is a scenario called {name} already. Choose another name."
        if self.label and self.scenarios and not self.length:
            yield "label", "the scenarios have names of their own, so this would have no effect."
        faults: dict[tuple[str, str], None] = {}
        for name, scenario in self.each_scenario().items():
            stated = self.scenarios.get(name)
            for argument, cause in checks.faults(scenario, inputs):
                is_own = stated is not None and (
                    argument in stated.changed() or argument not in self.changed()
                )
                faults[f"scenarios.{name}.{argument}" if is_own else argument, cause] = None
        yield from faults or self._faults_together(int(inputs.years[-1]))

    def _faults_together(self, last_year: int) -> Iterator[tuple[str, str]]:
        years = self.years_in_common(last_year)
        if not years:
            yield (
                "scenarios",
                "they must have two years in common. Lengthen the one that ends first.",
            )
        elif self.advice_year not in (None, *years):
            yield (
                "advice_year",
                f"every scenario must cover it and the next year. It can be {years[0]} to {years[-1]}.",
            )
        total = sum(x.length for x in self.each_scenario().values())
        if not self.deterministic and self.nosim * total > _MOST_NUMBERS:
            yield (
                "nosim",
                f"the scenarios have {total} years in all, so it can be {_MOST_NUMBERS // total} at most.",
            )

    def project(
        self, fit: FittedStock[StateSpaceSettings, StateSpaceInputs], seed: int
    ) -> Projections:
        """Return the scenarios, which all meet the same random numbers."""
        from jaxfish.assessments.state_space_age.sam_forecast import run

        return run.project(self, fit, seed)
