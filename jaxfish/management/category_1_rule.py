"""ICES's category 1 advice rule, as a harvest rule of the closed loop."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from jaxfish.management.population import ByStock, Population
from jaxfish.management.rules import HockeyStick, Now
from jaxfish.management.traced import Real
from jaxfish.population import roots


class Category1(eqx.Module):
    """The rule F = f x min(1, SSB / btrigger), with its provisions for Blim and for changes of the TAC.

    Attributes:
        below_blim: With "rebuild", the TAC is cut until next year's SSB is Blim, to zero if need be. With
            "zero", there is no catch while this year's SSB is below Blim. "formula" does neither.
        max_decrease: The largest fall of the TAC in a year, as a share, or None for no limit.
        max_increase: Its largest rise, likewise.
        limits_below_trigger: Whether those two limits also hold while SSB is below the trigger.
    """

    f: Real
    btrigger: Real
    blim: Real | None
    max_decrease: Real | None
    max_increase: Real | None
    below_blim: str = eqx.field(static=True)
    limits_below_trigger: bool = eqx.field(static=True)

    def _within_limits(self, tac: ByStock, last: ByStock, ssb: ByStock) -> ByStock:
        limited = tac
        if self.max_decrease is not None:
            limited = jnp.maximum(limited, last * (1 - self.max_decrease))
        if self.max_increase is not None:
            limited = jnp.minimum(limited, last * (1 + self.max_increase))
        # A fishery that was closed could never reopen under a limit on change.
        applies = (last > 0) & (self.limits_below_trigger | (ssb >= self.btrigger))
        return jnp.where(applies, limited, tac)

    def _rebuilding(self, tac: ByStock, stock: Population, blim: Real) -> ByStock:
        """Return the highest TAC, up to this one, that leaves next year's SSB at Blim or above."""

        def shortfall(share: ByStock) -> ByStock:
            return 1 - stock.fished(share * tac, None)[0].biomass / blim

        whole = jnp.ones_like(tac)
        return tac * lax.cond(
            shortfall(whole) > 0, lambda: roots.invert(shortfall, 0 * whole, 1.0), lambda: whole
        )

    def __call__(self, now: Now) -> ByStock:
        """Return the TAC. The provision for Blim goes over any limit on its change."""
        tac = HockeyStick(self.f, 1.0, 0.0, self.btrigger, 0.0, "absolute")(now)
        assert isinstance(now.stock, Population)
        tac = self._within_limits(tac, now.tac, now.stock.biomass)
        if self.blim is None or self.below_blim == "formula":
            return tac
        if self.below_blim == "zero":
            return jnp.where(now.stock.biomass < self.blim, 0.0, tac)
        return self._rebuilding(tac, now.stock, self.blim)
