"""Catch equations, which divide a year's deaths between fishing and natural mortality.

A fleet's `intensity` is its fully selected F under Baranov's equation, and its harvest rate under
Pope's. Intensity times selectivity, summed over fleets, is the F or harvest rate at age, called
`fishing_rate` here so that one name covers both. Of the fish that begin the year, a fleet catches the
fraction intensity x selectivity x `exposure`.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.population import roots
from jaxfish.population.arrays import NumberOrArray
from jaxfish.population.limits import soft_cap

AtAge = Float[Array, "... age"]
ByFleet = Float[Array, " fleet"]
FleetAge = Float[Array, "fleet age"]
# A sum over this many fleets or fewer is written out, which makes a fit with two a tenth faster. With
# more they are an array axis, so that the program stops growing.
FEW_FLEETS = 3


def total_fishing_rate(intensity: ByFleet, selectivity: FleetAge) -> AtAge:
    """Return the F or harvest rate at each age, summed over the fleets."""
    if len(intensity) > FEW_FLEETS:
        return (intensity[:, None] * selectivity).sum(0)
    first, *others = (intensity[i] * selectivity[i] for i in range(len(intensity)))
    return sum(others, first)


class CatchEquation(eqx.Module):
    """The base class of catch equations. In its methods, `m` is natural mortality at age.

    Attributes:
        highest: The largest F or harvest rate at any age that `limited` leaves unchanged.
        room: The most by which a limited rate can exceed `highest`.
    """

    highest: ClassVar[float]
    room: ClassVar[float]

    @abc.abstractmethod
    def survival(self, fishing_rate: AtAge, m: AtAge, time: Array | float = 1.0) -> AtAge:
        """Return the fraction of each age that is still alive after this fraction of the year."""

    @abc.abstractmethod
    def average(self, fishing_rate: AtAge, m: AtAge) -> AtAge:
        """Return the fraction of each age that is alive, averaged over the year."""

    @abc.abstractmethod
    def exposure(self, fishing_rate: AtAge, m: AtAge) -> AtAge:
        """Return the fraction of each age that is caught, per unit of F or harvest rate."""

    @abc.abstractmethod
    def mortality(self, fishing_rate: AtAge) -> AtAge:
        """Return the instantaneous rate F that leaves as many survivors as `fishing_rate` does."""

    @abc.abstractmethod
    def fishing_rate(self, mortality: NumberOrArray) -> AtAge:
        """Convert an instantaneous F to this equation's own rate. This is the inverse of `mortality`."""

    @abc.abstractmethod
    def needed(self, catch: ByFleet, stock: FleetAge, selectivity: FleetAge, m: AtAge) -> ByFleet:
        """Return the intensity at which each fleet takes its catch.

        `stock` holds the fish at age in the unit of each fleet's catch, numbers or weight. Where the
        stock cannot supply the catches, the intensities are so high that `limited` cuts them back.
        """

    def caught(self, numbers: AtAge, fishing_rate: AtAge, m: AtAge) -> AtAge:
        """Return the catch in numbers at age, from the numbers at the start of the year."""
        return fishing_rate * self.exposure(fishing_rate, m) * numbers

    def feasible(self, intensity: ByFleet, selectivity: FleetAge) -> ByFleet:
        """Return estimated intensities, reduced only if they could leave fewer than no survivors."""
        return intensity

    def excess(self, intensity: ByFleet, selectivity: FleetAge) -> Float[Array, ""]:
        """Return how far the largest rate at any age exceeds `highest`, or zero if it does not."""
        return jnp.maximum(total_fishing_rate(intensity, selectivity).max() - self.highest, 0.0)

    def limited(self, intensity: ByFleet, selectivity: FleetAge) -> ByFleet:
        """Return the intensities, all reduced by one factor if the rate at any age exceeds `highest`."""
        peak = self.highest + self.excess(intensity, selectivity)
        return intensity * (soft_cap(peak, self.highest, self.room) / peak)


class Baranov(CatchEquation):
    """Baranov's equation, C = F / Z (1 - exp(-Z)) N. Fishing goes on all year, and intensity is F."""

    highest, room = 5.0, 0.5

    def survival(self, fishing_rate: AtAge, m: AtAge, time: Array | float = 1.0) -> AtAge:
        """Return exp(-Z t), where Z = F + M."""
        return jnp.exp(self.log_survival(fishing_rate, m, time))

    def log_survival(self, fishing_rate: AtAge, m: AtAge, time: Array | float = 1.0) -> AtAge:
        """Return -Z t, for a model whose state is the log of the numbers."""
        return (fishing_rate + m) * -time

    def average(self, fishing_rate: AtAge, m: AtAge) -> AtAge:
        """Return (1 - exp(-Z)) / Z, where Z = F + M."""
        return (1 - self.survival(fishing_rate, m)) * (1 / (fishing_rate + m))

    def exposure(self, fishing_rate: AtAge, m: AtAge) -> AtAge:
        """Return the catch per fish and unit of F, which is the average fraction alive."""
        return self.average(fishing_rate, m)

    def mortality(self, fishing_rate: AtAge) -> AtAge:
        """Return the rate unchanged, since it is already an instantaneous F."""
        return fishing_rate

    def fishing_rate(self, mortality: NumberOrArray) -> AtAge:
        """Return the instantaneous F unchanged, since this equation works in F."""
        return jnp.asarray(mortality)

    def needed(self, catch: ByFleet, stock: FleetAge, selectivity: FleetAge, m: AtAge) -> ByFleet:
        """Return the F at which each fleet takes its catch, by Newton's method.

        The unknown is the log of each fleet's average exploitable stock, which is finite even if a
        catch is 0.
        """

        def log_exploitable(fishing_rate: AtAge) -> ByFleet:
            return jnp.log((stock * selectivity * self.exposure(fishing_rate, m)).sum(-1))

        def mismatch(guess: ByFleet) -> ByFleet:
            intensity = self.limited(catch * jnp.exp(-guess), selectivity)
            return guess - log_exploitable(total_fishing_rate(intensity, selectivity))

        return catch * jnp.exp(-roots.root(mismatch, log_exploitable(jnp.zeros_like(m))))


class Pope(CatchEquation):
    """Pope's approximation, C = U exp(-M / 2) N. The catch is taken at mid-year, at the harvest rate U."""

    highest, room = 0.975, 0.025

    def survival(self, fishing_rate: AtAge, m: AtAge, time: Array | float = 1.0) -> AtAge:
        """Return the fraction alive at `time`. Exactly at mid-year, the catch has not yet been taken."""
        return jnp.exp(m * -time) * (1 - fishing_rate * (jnp.asarray(time) > 0.5))

    def average(self, fishing_rate: AtAge, m: AtAge) -> AtAge:
        """Return the fraction alive, averaged over the half-years before and after the catch."""
        half = self.exposure(fishing_rate, m)
        return (1 - half) / m * (1 + half * (1 - fishing_rate))

    def exposure(self, fishing_rate: AtAge, m: AtAge) -> AtAge:
        """Return the fraction that is alive at mid-year, exp(-M / 2)."""
        return jnp.exp(-m / 2)

    def mortality(self, fishing_rate: AtAge) -> AtAge:
        """Return the instantaneous rate F = -ln(1 - U)."""
        return -jnp.log1p(-fishing_rate)

    def fishing_rate(self, mortality: NumberOrArray) -> AtAge:
        """Return the harvest rate U = 1 - exp(-F)."""
        return -jnp.expm1(-mortality)

    def feasible(self, intensity: ByFleet, selectivity: FleetAge) -> ByFleet:
        """Return the harvest rates, reduced so that their sum stays below 1 at every age."""
        return self.limited(intensity, selectivity)

    def needed(self, catch: ByFleet, stock: FleetAge, selectivity: FleetAge, m: AtAge) -> ByFleet:
        """Return each fleet's harvest rate, which is its catch over its exploitable stock at mid-year."""
        return catch / (stock * selectivity * self.exposure(jnp.zeros_like(m), m)).sum(-1)


EQUATIONS: dict[str, CatchEquation] = {"baranov": Baranov(), "pope": Pope()}
