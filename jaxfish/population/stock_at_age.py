"""`StockAtAge`, which holds a fitted stock by year and age as FLR's FLStock does."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

YearAge = Float[np.ndarray, "year age"]
BIOLOGY = "m", "maturity", "weight", "catch_weight", "f_before_spawning", "m_before_spawning"
"""The schedules that every `StockAtAge` has."""


@dataclasses.dataclass(frozen=True)
class StockAtAge:
    """The estimates and the biology of an age model, with all its fleets taken together.

    Attributes:
        years: The model's years. Those after `last_catch_year` have a survey but no catch.
        ages: Its ages, of which the first is the age of recruitment.
        numbers: The numbers at the start of each year.
        f: The instantaneous fishing mortality.
        biology: Each schedule in `BIOLOGY` and, if the stock's discards are known, `landed_fraction` and
            `landing_weight`. A schedule that is a random process is at its estimates.
        f_ages: The first and last age of Fbar, or None if the model reports the highest F at age.
        has_plus_group: Whether the last age holds all the older fish too.
        last_catch_year: The last year that has a catch.
        assumed_recruitment_years: The years whose recruitment the model takes from its own curve.
    """

    years: Int[np.ndarray, " year"]
    ages: Int[np.ndarray, " age"]
    numbers: YearAge
    f: YearAge
    biology: Mapping[str, YearAge]
    f_ages: tuple[int, int] | None
    has_plus_group: bool
    last_catch_year: int
    assumed_recruitment_years: tuple[int, ...] = ()

    def reported_f(self, f: Float[np.ndarray, "... age"]) -> Float[np.ndarray, "..."]:
        """Return F as the model reports it, which is Fbar or else the highest F at age."""
        if self.f_ages is None:
            return f.max(-1)
        return f[..., (self.ages >= self.f_ages[0]) & (self.ages <= self.f_ages[1])].mean(-1)

    def ssb(self) -> Float[np.ndarray, " year"]:
        """Return the spawning biomass of each year, at the time of spawning. This imports JAX."""
        from jaxfish.population.ages import with_separate_spawning_shares

        def in_year(row: int) -> float:
            biology = {name: x[row] for name, x in self.biology.items()}
            life = with_separate_spawning_shares(biology, biology["f_before_spawning"], True)
            return float(life.spawners(self.numbers[row], np.nan_to_num(self.f[row])))

        return np.array([*map(in_year, range(len(self.years)))])


def mean_over_fleets(
    values: Float[np.ndarray, "year ... age"], weights: Float[np.ndarray, "year fleet age"]
) -> YearAge:
    """Return a schedule's weighted mean over the fleets, or its plain mean where every weight is 0.

    A schedule without an axis of fleets is returned as it is.
    """
    if values.ndim == 2:
        return values
    weights = np.where(weights.sum(1, keepdims=True) > 0, weights, 1.0)
    return (values * weights).sum(1) / weights.sum(1)
