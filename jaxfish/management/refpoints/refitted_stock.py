"""A fitted model's own population with EqSim's recruitment, for a loop that refits the assessment.

A fitted model's own recruitment may not depend on SSB at all. Its reference points could then not be set
beside EqSim's, so each replicate takes the curve and the errors of the same replicate there.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.management.population import ByStock, OperatingModel, Outcome, Population
from jaxfish.management.refpoints.eqsim_stock import Replicate


class _SameBiomassAndPoints(Population):
    """A population that wraps another."""

    stock: Any

    @property
    def biomass(self) -> ByStock:
        return self.stock.biomass

    @property
    def fmsy(self) -> ByStock:
        return self.stock.fmsy

    @property
    def bmsy(self) -> ByStock:
        return self.stock.bmsy


class _WithAdviceError(_SameBiomassAndPoints):
    """The true stock as EqSim's advice sees it, with one factor on its SSB and another on F."""

    ssb_error: Array
    f_error: Array

    @property
    def biomass(self) -> ByStock:
        return self.stock.biomass * self.ssb_error

    def catch_at(self, f: ByStock) -> ByStock:
        return self.stock.catch_at(f * self.f_error)

    def fished(self, catch: ByStock, key: Array | None) -> tuple[Population, Outcome]:
        after, outcome = self.stock.fished(catch, key)
        return dataclasses.replace(self, stock=after), outcome


class _Recruited(_SameBiomassAndPoints):
    """The true stock, which is a `RecruitedPopulation`. `earlier_ssb` ends with last year's."""

    draws: Replicate
    earlier_ssb: Float[Array, " year"]
    year: Array

    def with_drawn_recruits(self) -> "_Recruited":
        """Return the stock with this year's recruits from the replicate's curve and errors."""
        recruitment = self.draws.recruitment
        usual, _ = self.stock.with_recruitment(jnp.zeros(()), self.earlier_ssb)
        parents = self.earlier_ssb[0] if recruitment.age else usual.biomass
        own_recruits = usual.fished_at(usual.fmsy, None)[1].detail["recruits"]
        deviation = jnp.log(recruitment.recruits(parents, self.year) / own_recruits)
        stock, _ = self.stock.with_recruitment(deviation, self.earlier_ssb)
        return dataclasses.replace(self, stock=stock)

    def as_perceived(self) -> Population:
        """Return the stock with this year's advice error."""
        errors = self.draws.ssb_error[self.year], self.draws.f_error[self.year]
        return _WithAdviceError(self.stock, *map(jnp.asarray, errors))

    def catch_at(self, f: ByStock) -> ByStock:
        return self.stock.catch_at(f)

    def fished(self, catch: ByStock, key: Array | None) -> tuple[Population, Outcome]:
        after, outcome = self.stock.fished(catch, key)
        earlier = jnp.append(self.earlier_ssb[1:], outcome.biomass)
        return _Recruited(after, self.draws, earlier, self.year + 1).with_drawn_recruits(), outcome


class WithEqSimRecruitment(eqx.Module):
    """A fitted operating model whose future recruits follow one of EqSim's replicates."""

    fitted: OperatingModel
    draws: Replicate

    def __call__(self, key: Array) -> tuple[Population, Outcome]:
        """Return the stock after the data, and its history."""
        stock, past = self.fitted(key)
        earlier = past.biomass[-max(self.draws.recruitment.age, 1) :]
        return _Recruited(
            stock, self.draws, earlier, jnp.zeros((), int)
        ).with_drawn_recruits(), past
