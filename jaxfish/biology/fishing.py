"""Catch equations: how fishing and natural mortality share out a year's deaths.

A fleet's `intensity` times its selectivity, summed over fleets, is the `pressure` on each age. The
fleet catches intensity x selectivity x `exposure` of the fish that begin the year.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.biology import roots
from jaxfish.biology.limits import soft_cap

AtAge = Float[Array, "... age"]
ByFleet = Float[Array, " fleet"]
FleetAge = Float[Array, "fleet age"]


def pressure_of(intensity: ByFleet, selectivity: FleetAge) -> AtAge:
    """The fleets' joint pressure on each age."""
    return sum(
        (intensity[i] * selectivity[i] for i in range(1, len(intensity))),
        intensity[0] * selectivity[0],
    )


class CatchEquation(eqx.Module):
    """Pressure is taken as it is up to `highest`, and never exceeds that by more than `room`."""

    highest: ClassVar[float]
    room: ClassVar[float]

    @abc.abstractmethod
    def survival(self, pressure: AtAge, m: AtAge, time: Array | float = 1.0) -> AtAge:
        """The share still alive after this part of the year."""

    @abc.abstractmethod
    def average(self, pressure: AtAge, m: AtAge) -> AtAge:
        """The share alive, averaged over the year."""

    @abc.abstractmethod
    def exposure(self, pressure: AtAge, m: AtAge) -> AtAge:
        """The share caught, per unit of pressure."""

    @abc.abstractmethod
    def mortality(self, pressure: AtAge) -> AtAge:
        """The instantaneous rate F that leaves as many alive."""

    @abc.abstractmethod
    def pressure(self, mortality: AtAge) -> AtAge:
        """The inverse of `mortality`."""

    @abc.abstractmethod
    def needed(self, catch: ByFleet, stock: FleetAge, selectivity: FleetAge, m: AtAge) -> ByFleet:
        """The intensities that take these catches from `stock`, the fish in each catch's units.

        Where the stock cannot supply them, they are ones that `limited` cuts back.
        """

    def excess(self, intensity: ByFleet, selectivity: FleetAge) -> Float[Array, ""]:
        """How far the pressure on any age is past `highest`; zero if it is not."""
        return jnp.maximum(pressure_of(intensity, selectivity).max() - self.highest, 0.0)

    def limited(self, intensity: ByFleet, selectivity: FleetAge) -> ByFleet:
        """The intensities, all cut by one factor if there is an excess."""
        peak = self.highest + self.excess(intensity, selectivity)
        return intensity * (soft_cap(peak, self.highest, self.room) / peak)


class Baranov(CatchEquation):
    """Fishing goes on all year, and intensity is the instantaneous rate F: C = F / Z (1 - e^-Z) N."""

    highest, room = 5.0, 0.5

    def survival(self, pressure: AtAge, m: AtAge, time: Array | float = 1.0) -> AtAge:
        """exp(-Z t)."""
        return jnp.exp((pressure + m) * -time)

    def average(self, pressure: AtAge, m: AtAge) -> AtAge:
        """(1 - exp(-Z)) / Z."""
        return (1 - self.survival(pressure, m)) * (1 / (pressure + m))

    def exposure(self, pressure: AtAge, m: AtAge) -> AtAge:
        """The average itself."""
        return self.average(pressure, m)

    def mortality(self, pressure: AtAge) -> AtAge:
        """The pressure itself."""
        return pressure

    def pressure(self, mortality: AtAge) -> AtAge:
        """The rate itself."""
        return mortality

    def needed(self, catch: ByFleet, stock: FleetAge, selectivity: FleetAge, m: AtAge) -> ByFleet:
        """Solved for each fleet's average exploitable stock, which is finite even if a catch is 0."""

        def log_exploitable(pressure: AtAge) -> ByFleet:
            return jnp.log((stock * selectivity * self.exposure(pressure, m)).sum(-1))

        def mismatch(guess: ByFleet) -> ByFleet:
            intensity = self.limited(catch * jnp.exp(-guess), selectivity)
            return guess - log_exploitable(pressure_of(intensity, selectivity))

        return catch * jnp.exp(-roots.root(mismatch, log_exploitable(jnp.zeros_like(m))))


class Pope(CatchEquation):
    """The catch is taken at mid-year, and intensity is the harvest rate U: C = U exp(-M / 2) N."""

    highest, room = 0.975, 0.025

    def survival(self, pressure: AtAge, m: AtAge, time: Array | float = 1.0) -> AtAge:
        """Exactly at mid-year, the catch has not yet been taken."""
        return jnp.exp(m * -time) * (1 - pressure * (jnp.asarray(time) > 0.5))

    def average(self, pressure: AtAge, m: AtAge) -> AtAge:
        """The two halves of the year."""
        half = self.exposure(pressure, m)
        return (1 - half) / m * (1 + half * (1 - pressure))

    def exposure(self, pressure: AtAge, m: AtAge) -> AtAge:
        """The share alive at mid-year."""
        return jnp.exp(-m / 2)

    def mortality(self, pressure: AtAge) -> AtAge:
        """-ln(1 - U)."""
        return -jnp.log1p(-pressure)

    def pressure(self, mortality: AtAge) -> AtAge:
        """1 - exp(-F)."""
        return -jnp.expm1(-mortality)

    def needed(self, catch: ByFleet, stock: FleetAge, selectivity: FleetAge, m: AtAge) -> ByFleet:
        """The catch over the exploitable stock at mid-year."""
        return catch / (stock * selectivity * self.exposure(jnp.zeros_like(m), m)).sum(-1)


EQUATIONS: dict[str, CatchEquation] = {"baranov": Baranov(), "pope": Pope()}
