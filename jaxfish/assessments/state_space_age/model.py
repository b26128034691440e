"""What the state-space age model reports: its course, and its reference points."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfish.assessments import reference_points
from jaxfish.assessments.state_space_age.dynamics import CATCH, Dynamics, Stock
from jaxfish.biology.equilibrium import Fishery
from jaxfish.biology.fishing import AtAge
from jaxfish.biology.population import Scalar
from jaxfish.inference.model import Values


class StateSpaceAge(Dynamics):
    """The whole model."""

    f_ages: Float[Any, " age"]  # weights of the mean that is reported as F
    reference_years: Any
    recruitment_years: Any
    spr: Float[Any, " target"]
    by_spr: bool = eqx.field(static=True)  # whether to set the stock against the first of them too

    def reported_f(self, f: AtAge) -> Scalar:
        """Fbar."""
        return (f * self.f_ages).sum()

    def catch(self, state: Stock, year: Values) -> AtAge:
        """In weight, with any that was not reported."""
        return (
            jnp.exp(self.log_catch(state, year))
            * self.by_age(jnp.ones_like(state.log_f))
            * year["catch_weight"]
        )

    def series(self, p: Values, state: Stock, year: Values) -> Values:
        """Biomass and numbers are at the start of the year, and SSB at the time of spawning."""
        numbers, f = (x + 0 * year["year"] for x in (jnp.exp(state.log_n), self.f(state)))
        return {
            "ssb": self.ssb(state, year),
            "recruitment": numbers[0],
            "f": self.reported_f(f),
            "biomass": (numbers * year["weight"]).sum(),
            "catch": self.catch(state, year).sum(),
            "_numbers": numbers,
            "_f_at_age": f,
        }

    def pattern(self, states: Stock, years: Values) -> Float[Array, " state"]:
        """The mean F of the reference years, with 1 at its highest."""
        f = jnp.where(
            _latest(years, self.reference_years)[:, None], jnp.exp(states.log_f), 0.0
        ).sum(0)
        return f / f.max()

    def usual_recruits(self, states: Stock, years: Values) -> tuple[Scalar, Scalar]:
        """The mean and SD of log recruitment."""
        chosen, logs = _latest(years, self.recruitment_years), states.log_n[:, 0]
        mean = jnp.where(chosen, logs, 0.0).sum() / chosen.sum()
        return mean, jnp.sqrt(jnp.where(chosen, (logs - mean) ** 2, 0.0).sum() / (chosen.sum() - 1))

    def fishery(self, p: Values, states: Stock, years: Values) -> Fishery:
        """A random walk has no equilibrium, so its geometric mean is taken to go on."""
        if self.recruitment == "random_walk":
            p = {"R0": jnp.exp(self.usual_recruits(states, years)[0]), "steepness": jnp.ones(())}
        pattern = self.by_age(self.pattern(states, years))
        return Fishery(self.life(self.usual), self.renewal(p), pattern, self.usual["catch_weight"])

    def summarise(self, p: Values, states: Stock, years: Values) -> dict[str, Any]:
        """Reference points, with F measured as in the series."""
        fishery, ssb = self.fishery(p, states, years), jax.vmap(self.ssb)(states, years)
        found = reference_points.of(fishery, self.spr, self.reported_f, jnp.nanmax(ssb))[0]
        targets = {"_F_target": found["F_SPR"][0], "_SSB_target": found["SSB_SPR"][0]}
        return found | targets | {"selectivity": fishery.pattern[None]}

    @property
    def _ratios(self) -> Mapping[str, tuple[str, str]]:
        by_spr = {"b_bspr": ("ssb", "_SSB_target"), "f_fspr": ("f", "_F_target")}
        return {"b_bmsy": ("ssb", "SSBMSY"), "f_fmsy": ("f", "FMSY")} | (
            by_spr if self.by_spr else {}
        )


def _latest(years: Values, count: Any) -> Bool[Array, " year"]:
    """So many of the last years that have a catch."""
    fished = jnp.isfinite(years[CATCH]).any(1) & jnp.isfinite(years["year"])
    return fished & (fished.sum() - jnp.cumsum(fished) < count)
