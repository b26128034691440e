"""The time series and the reference points that the state-space age model reports."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfish.assessments.state_space_age.dynamics import CATCH, AgeState, StateSpaceEquations
from jaxfish.inference.model import Values
from jaxfish.population import reference_points
from jaxfish.population.ages import Scalar
from jaxfish.population.arrays import NumberOrArray, NumpyOrJax
from jaxfish.population.equilibrium import Fishery
from jaxfish.population.fishing import AtAge
from jaxfish.population.recruitment import BevertonHolt


class StateSpaceAge(StateSpaceEquations):
    """The state-space age model, with the quantities that it reports."""

    f_ages: Float[NumpyOrJax, " age"]  # the weight of each age in Fbar
    reference_years: NumberOrArray
    recruitment_years: NumberOrArray
    spr: Float[NumpyOrJax, " target"]
    by_spr: bool = eqx.field(static=True)  # whether status is also given by the first SPR target

    def reported_f(self, f: AtAge) -> Scalar:
        """Return Fbar, the mean F over the chosen ages."""
        return (f * self.f_ages).sum()

    def catch(self, state: AgeState, year: Values) -> AtAge:
        """Return the predicted catch at age in weight, including any that was not reported."""
        return (
            jnp.exp(self.log_catch(state, year))
            * self.by_age(jnp.ones_like(state.log_f))
            * year["catch_weight"]
        )

    def series(self, p: Values, state: AgeState, year: Values) -> Values:
        """Return one year's values of the reported series.

        Biomass and numbers are at the start of the year, and SSB is at the time of spawning.
        """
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

    def pattern(self, states: AgeState, years: Values) -> Float[Array, " state"]:
        """Return the mean F of the reference years by F state, scaled to a maximum of 1."""
        f = jnp.where(
            _latest(years, self.reference_years)[:, None], jnp.exp(states.log_f), 0.0
        ).sum(0)
        return f / f.max()

    def usual_recruits(self, states: AgeState, years: Values) -> tuple[Scalar, Scalar]:
        """Return the mean and SD of log recruitment over the last `recruitment_years` years with a catch."""
        chosen, logs = _latest(years, self.recruitment_years), states.log_n[:, 0]
        mean = jnp.where(chosen, logs, 0.0).sum() / chosen.sum()
        return mean, jnp.sqrt(jnp.where(chosen, (logs - mean) ** 2, 0.0).sum() / (chosen.sum() - 1))

    def fishery(self, p: Values, states: AgeState, years: Values) -> Fishery:
        """Return the equilibrium model from which the reference points are calculated.

        A random walk has no equilibrium, so recruitment is then held at its geometric mean.
        """
        if self.curve is None:
            p = {"R0": jnp.exp(self.usual_recruits(states, years)[0]), "steepness": jnp.ones(())}
        recruitment = self.stock_recruit(p, self.curve or BevertonHolt())
        pattern = self.by_age(self.pattern(states, years))
        return Fishery(
            self.life(self.reference_biology),
            recruitment,
            pattern,
            self.reference_biology["catch_weight"],
        )

    def summarise(self, p: Values, states: AgeState, years: Values) -> Values:
        """Return the reference points and the selectivity, with F measured as in the series."""
        fishery, ssb = self.fishery(p, states, years), jax.vmap(self.ssb)(states, years)
        points = reference_points.of(fishery, self.spr, self.reported_f, jnp.nanmax(ssb))[0]
        targets = {"_F_target": points["F_SPR"][0], "_SSB_target": points["SSB_SPR"][0]}
        return points | targets | {"selectivity": fishery.pattern[None]}

    @property
    def _ratios(self) -> Mapping[str, tuple[str, str]]:
        by_spr = {"b_bspr": ("ssb", "_SSB_target"), "f_fspr": ("f", "_F_target")}
        return {"b_bmsy": ("ssb", "SSBMSY"), "f_fmsy": ("f", "FMSY")} | (
            by_spr if self.by_spr else {}
        )


def _latest(years: Values, count: NumberOrArray) -> Bool[Array, " year"]:
    """Return a mask of the last `count` years that have a catch."""
    fished = jnp.isfinite(years[CATCH]).any(1) & jnp.isfinite(years["year"])
    return fished & (fished.sum() - jnp.cumsum(fished) < count)
