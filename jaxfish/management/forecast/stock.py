"""What a forecast needs of a fitted operating model, and of the population that it gives."""

import dataclasses
from typing import ClassVar, Protocol, Self, TypeGuard

from jaxtyping import Array, Float

from jaxfish.inference.banded import Vector
from jaxfish.inference.problem import Problem
from jaxfish.management.population import ByStock, Outcome, Points
from jaxfish.population.arrays import NumpyOrJax


class ForecastPopulation(Protocol):
    """A population with stored reference points, which can be fished at a given F."""

    @property
    def biomass(self) -> ByStock:
        """The biomass at the start of the time step, in the same measure as `bmsy`."""

    @property
    def points(self) -> Points:
        """The reference points that the stock is judged by, which may be proxies for those at MSY."""

    @property
    def fmsy(self) -> ByStock:
        """The F among `points`."""

    @property
    def bmsy(self) -> ByStock:
        """The biomass among `points`."""

    def msy_points(self) -> tuple[Points, Array]:
        """Return the reference points at maximum yield, and whether yield has a maximum."""

    def catch_at(self, f: ByStock) -> ByStock:
        """Return this time step's catch at the fishing mortality or harvest rate `f`."""

    def f_for(self, catch: ByStock, key: Array | None) -> ByStock:
        """Return the F that takes this catch, under the process error that `key` gives."""

    def fished_at(self, f: ByStock, key: Array | None) -> tuple[Self, Outcome]:
        """Return the population after a time step at this F, and the outcome of that step."""


class RecruitedPopulation(ForecastPopulation, Protocol):
    """A population whose future recruitment deviations are chosen by the forecast."""

    @property
    def sigma_r(self) -> Float[Array, ""]:
        """The model's own SD of the deviations of log recruitment."""

    @property
    def reference_deviation(self) -> Float[Array, ""]:
        """The deviation that the reference points assume."""

    def recruitment_deviations(self, past: Outcome) -> Float[Array, " year"]:
        """Return the estimated deviations, with NaN in the years that have none."""

    def with_recruitment(
        self, deviation: Float[Array, ""], past_ssb: Float[Array, " year"]
    ) -> tuple[Self, Float[Array, ""]]:
        """Return the population with this year's recruits, and the deviation that they have."""


class FleetPopulation(ForecastPopulation, Protocol):
    """A population whose catch can be shared among its fleets."""

    def with_fleet_shares(self, shares: Float[NumpyOrJax, " fleet"], catch: ByStock) -> Self:
        """Return the population with a fishing pattern that is closer to giving these shares."""


def has_recruitment(stock: ForecastPopulation) -> TypeGuard[RecruitedPopulation]:
    """Return whether a forecast can choose this population's recruitment deviations."""
    return hasattr(stock, "with_recruitment")


def has_fleets(stock: ForecastPopulation) -> TypeGuard[FleetPopulation]:
    """Return whether a forecast can share this population's catch among fleets."""
    return hasattr(stock, "with_fleet_shares")


class FittedOperatingModel(Protocol):
    """An operating model that is a fitted assessment. It is a dataclass, whose fields a draw replaces."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]

    @property
    def problem(self) -> Problem:
        """The assessment's estimation problem."""

    @property
    def theta(self) -> Float[Array, " fixed"]:
        """The fixed effects, on the unconstrained scale."""

    @property
    def latent(self) -> Vector:
        """The random effects and states."""

    def __call__(self, key: Array | None) -> tuple[ForecastPopulation, Outcome]:
        """Return the stock after the data, and its history. Without a key, nothing is drawn."""
