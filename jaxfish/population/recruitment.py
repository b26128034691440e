"""Stock-recruit curves, with recruits and spawners as shares of their unfished levels."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Share = Float[Array, "*shape"]
ROUNDING = 0.01  # of the hockey stick's corner, as a share of unfished spawners


class StockRecruit(eqx.Module):
    """A stock-recruit curve through (0, 0) and (1, 1).

    It has one parameter, `shape`, which results report under the name in `named`.
    """

    shape: Float[Array, ""]
    named: ClassVar[str] = "steepness"

    @abc.abstractmethod
    def recruits(self, depletion: Share) -> Share:
        """Return relative recruitment, R / R0, at the depletion S / S0."""

    @abc.abstractmethod
    def equilibrium(self, spr: Share) -> Share:
        """Return the equilibrium S / S0 at this spawning potential ratio, or at most 0 if there is none."""


class BevertonHolt(StockRecruit):
    """The Beverton-Holt curve, R = 4 h x / (1 - h + (5 h - 1) x).

    Here x is the depletion, and the steepness h is R at x = 0.2.
    """

    def recruits(self, depletion: Share) -> Share:
        """Return relative recruitment, R / R0, at the depletion S / S0."""
        h = self.shape
        return 4 * h * depletion / (1 - h + (5 * h - 1) * depletion)

    def equilibrium(self, spr: Share) -> Share:
        """Return the equilibrium depletion, the root of x = spr R(x)."""
        h = self.shape
        return (4 * h * spr - (1 - h)) / (5 * h - 1)


class Ricker(StockRecruit):
    """The Ricker curve, R = x (5 h)^(1.25 (1 - x)), at depletion x. The steepness h may exceed 1."""

    def recruits(self, depletion: Share) -> Share:
        """Return relative recruitment, R / R0, at the depletion S / S0."""
        return depletion * jnp.exp(self._compensation() * (1 - depletion))

    def equilibrium(self, spr: Share) -> Share:
        """Return the equilibrium depletion, the root of x = spr R(x)."""
        return 1 + jnp.log(spr) / self._compensation()

    def _compensation(self) -> Float[Array, ""]:
        return 1.25 * jnp.log(5 * self.shape)


class HockeyStick(StockRecruit):
    """The hockey stick, R = min(x / hinge, 1), with its corner rounded as by Mesnil and Rochet (2010)."""

    named = "hinge"

    def recruits(self, depletion: Share) -> Share:
        """Return relative recruitment, R / R0, at the depletion S / S0."""
        return self._stick(depletion) / self._stick(1.0)

    def equilibrium(self, spr: Share) -> Share:
        """Return the equilibrium depletion, the root of x = spr R(x), which squaring makes linear."""
        reach = jnp.hypot(self.shape, ROUNDING)
        tilt = self._stick(1.0) / spr - 1
        persists = reach * tilt < self.shape
        return persists * 2 * (self.shape - reach * tilt) / (1 - (persists * tilt) ** 2)

    def _stick(self, x: ArrayLike) -> Share:
        return x + jnp.hypot(self.shape, ROUNDING) - jnp.hypot(x - self.shape, ROUNDING)


CURVES: dict[str, type[StockRecruit]] = {
    "beverton_holt": BevertonHolt,
    "ricker": Ricker,
    "hockey_stick": HockeyStick,
}
