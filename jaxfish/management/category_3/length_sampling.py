"""Samples of the lengths in the catch, for the closed loop's procedures that read them."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr

from jaxfish.management.category_3.loop_settings import GrowthCurve, LengthSampleSettings
from jaxfish.management.observation import Seen, sampled_shares
from jaxfish.management.population import Outcome
from jaxfish.management.traced import Real
from jaxfish.population.arrays import NumpyOrJax
from jaxfish.population.growth import von_bertalanffy

CATCH_LENGTHS = "catch_lengths"
"""The name of the samples among the loop's data."""
_STREAM = (
    1_000_003  # No observation model splits its key this many ways, so its draws stay as they are.
)
_TIMES_OF_YEAR = (np.arange(12) + 0.5) / 12


def numbers_caught(year: Outcome) -> Float[Array, " age"]:
    """Return the numbers at age that an outcome has as its detail `caught`, summed over any fleets."""
    caught = year.detail["caught"]
    return caught.reshape(-1, caught.shape[-1]).sum(0)


class CatchLengths(NamedTuple):
    """The lengths in the catch so far, as a rule is given them.

    Attributes:
        classes: The lower bound of each length class.
        shares: The share of each year's sample in each class. A year without a sample is NaN.
        linf: The true asymptotic length.
        k: The true von Bertalanffy k.
    """

    classes: Float[Array, " length"]
    shares: Float[Array, "year length"]
    linf: Real
    k: Real


def length_at_age_key(
    ages: Float[np.ndarray, " age"],
    growth: GrowthCurve,
    cv: float,
    classes: Float[np.ndarray, " length"],
) -> Float[np.ndarray, "age length"]:
    """Return the share of each age's catch in each length class, whose ends take in the tails.

    Fish are caught evenly through the year, with normal lengths about the growth curve.
    """
    times = ages[:, None] + _TIMES_OF_YEAR
    mean = np.maximum(von_bertalanffy(times, growth.linf, growth.k, growth.t0), 1e-3 * growth.linf)
    shorter = ndtr((classes[1:] / mean[..., None] - 1) / cv).mean(1)
    return np.diff(shorter, prepend=0.0, append=1.0)


class LengthSampling(eqx.Module):
    """A yearly multinomial sample of the catch's lengths, with random numbers of its own."""

    classes: Float[NumpyOrJax, " length"]
    at_age: Float[NumpyOrJax, "age length"]
    linf: Real
    k: Real
    fish: int | None = eqx.field(static=True)  # None stands for the exact shares.

    @classmethod
    def of(
        cls, settings: LengthSampleSettings, growth: GrowthCurve, ages: Float[np.ndarray, " age"]
    ) -> "LengthSampling":
        """Return the sampling of a stock with this growth and these ages."""
        classes = settings.classes(growth.linf)
        key = length_at_age_key(ages, growth, settings.cv, classes)
        return cls(
            classes, key, growth.linf, growth.k, None if settings.fish == "all" else settings.fish
        )

    def __call__(self, year: Outcome, key: Array) -> Seen:
        """Return one year's sample, given the key of that year's other observations."""
        numbers = numbers_caught(year) @ self.at_age * (year.catch > 0)
        if self.fish is None:
            return {CATCH_LENGTHS: numbers / numbers.sum()}
        own_key = jax.random.fold_in(key, _STREAM)
        return {CATCH_LENGTHS: sampled_shares(numbers, self.fish, self.fish, own_key)}

    def known(self, shares: Float[Array, "year length"]) -> CatchLengths:
        """Return the samples so far with what a rule needs to read them."""
        return CatchLengths(jnp.asarray(self.classes), shares, self.linf, self.k)
