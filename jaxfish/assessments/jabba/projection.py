"""The future of JABBA's model, for forecasts and closed loops."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.jabba.model import Jabba
from jaxfish.assessments.jabba.settings import JabbaSettings
from jaxfish.assessments.projection import Assumption, FittedPast, Projection
from jaxfish.inference.density import Density
from jaxfish.inference.model import Values
from jaxfish.management.fitted.projection_inputs import BiomassPopulation, ProjectionInputs
from jaxfish.management.observation import Seen
from jaxfish.management.population import Outcome, Population


class MisreportedPopulation(BiomassPopulation):
    """A stock from which each catch is really taken, and then reported with the model's error."""

    def moved(self, row: Values, key: Array | None) -> tuple[Self, Outcome]:
        """Advance a year in which the true catch is that of `row`."""
        assert isinstance(self.model, Jabba)
        reported = row["catch"] * jnp.exp(-self.model.log_catch_ratio(self.state, row))
        return super().moved(row | {"catch": reported}, key)


class JabbaProjectionInputs(ProjectionInputs):
    """The inputs of the future years of JABBA's model, whose column `catch` holds the reported catch."""

    linked: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "log_index": ("known_sd",),
        "log_auxiliary": ("auxiliary_known_sd",),
    }

    @staticmethod
    def series_of(case: AssessmentProblem) -> list[tuple[str, str, int]]:
        """List the indices. The loop needs one, so a catch-only model gets one that is never observed."""
        return ProjectionInputs.series_of(case) or [("index", "log_index", 0)]

    def measures(
        self, model: Jabba, p: Values, state: Values, row: Values
    ) -> tuple[Array, Array, Array, Values]:
        """Return a year's biomass, harvest rate and true catch, and the catch that was reported."""
        series = model.series(p, state, row)
        return series["biomass"], series["f"], series["catch"], {"reported": row["catch"]}

    def recorded(self, year: Outcome, drawn: Values) -> Seen:
        """Return the reported catch."""
        return {"catch": year.detail["reported"]}

    def population(
        self, density: Density, p: Values, states: Array, past: Outcome, key: Array | None
    ) -> Population:
        """Return the stock at the end of the data."""
        stock = super().population(density, p, states, past, key)
        parts = {x.name: getattr(stock, x.name) for x in dataclasses.fields(stock)}
        return MisreportedPopulation(**parts | {"model": parts["model"]._for_sampling()})


class JabbaProjection(Projection[JabbaSettings]):
    """The projection of JABBA's model."""

    inputs = JabbaProjectionInputs
    fixed_if_simulated = ("series",)

    def assumed_schedules(self, settings: JabbaSettings, past: FittedPast) -> Iterator[Assumption]:
        """Yield what is assumed of productivity, and of the error in future catches."""
        yield from super().assumed_schedules(settings, past)
        if settings.jabba.add_catch_cv:
            yield Assumption(
                "Future catches", "They are true removals, with no error in reporting."
            )
