"""The time series, reference points and curves that the length model reports."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfish.assessments.length.dynamics import LengthEquations, SeasonalYear
from jaxfish.inference.model import Values
from jaxfish.population.ages import Scalar
from jaxfish.population.equilibrium import Fishery
from jaxfish.population.lengths import LengthState

POINTS = 24  # the number of points along each curve


class LengthModel(LengthEquations):
    """The length model, with the quantities that it reports."""

    def measures(self, p: Values, now: SeasonalYear) -> Values:
        """Return a year's SSB and F, and the SSB and the catch of each of its seasons.

        The year's SSB is the mean over the starts of its seasons, and its F is their sum.
        """
        spawners = (now.numbers * self.fecundity).sum(1)
        catch = now.f * (self.exposed(p, now) * self.weight).sum(1)
        return {"ssb": spawners.mean(), "f": now.f.sum(), "_ssb": spawners, "_catch": catch}

    def series(self, p: Values, state: LengthState, year: Values) -> Values:
        """Return one year's values of the reported series. Recruits count in the year of their spawning."""
        now, nan_if_padding = self.run_year(p, state, year)[1], 0 * year["year"]
        return {name: x + nan_if_padding for name, x in self.measures(p, now).items()} | {
            "recruitment": now.spawned.sum(),
            "biomass": (state.numbers * self.weight).sum(),
            "recruitment_deviation": year["deviation"],
            "_f": now.f,
            "_harvest": now.harvest,
            "_numbers": state.numbers,
        }

    def points(self, fishery: Fishery) -> Values:
        """Return the annual reference points, with the same F in every season and mean recruitment.

        Those at MSY are NaN if no attainable F maximises the yield.
        """
        best = fishery.target()
        best *= jnp.where(
            best * fishery.pattern.max() < 0.999 * fishery.life.fishing.highest, 1, jnp.nan
        )
        steady = jax.vmap(fishery.steady)(jnp.stack([best, jnp.zeros(())]))
        return {
            "MSY": self.seasons * steady.catch[0],
            "FMSY": self.seasons * best,
            "SSBMSY": steady.spawners[0],
            "RMSY": self.seasons * steady.recruits[0],
            "SSB0": fishery.stock_recruit.r0 * fishery.stock_recruit.unfished_per_recruit,
            "SSB_F0": steady.spawners[1],
            "R_F0": self.seasons * steady.recruits[1],
        }

    def at_f(self, p: Values, f: Scalar) -> Values:
        """Return the inputs of a year with this F, spread evenly over its seasons, and mean recruitment."""
        return {"f": jnp.full(self.seasons, f / self.seasons), "deviation": p["sigma_r"] ** 2 / 2}

    def summarise(self, p: Values, states: LengthState, years: Values) -> dict[str, Array | Values]:
        """Return the reference points, the stock's status by them, and the equilibrium curves."""
        fishery, after = self.fishery(p), years["t"] == jnp.isfinite(years["year"]).sum()
        summary = self.points(fishery)
        trajectory = jax.vmap(self.series, (None, 0, 0))(p, states, years)
        last = jax.tree.map(lambda x: jnp.where(after[:, None], x, 0.0).sum(0), states)
        coming = self.run_year(p, last, self.at_f(p, summary["FMSY"]))[1]
        summary |= {
            "catch_at_FMSY": self.measures(p, coming)["_catch"].sum(),
            "kappa": 4 * p["steepness"] / (1 - p["steepness"]),
            "l95": p["l50"] + p["width"],
        }
        series = {
            "b_bmsy": trajectory["ssb"] / summary["SSBMSY"],
            "f_fmsy": trajectory["f"] / summary["FMSY"],
            "depletion": trajectory["ssb"] / summary["SSB_F0"],
        }
        reach = jnp.fmax(2.5 * summary["FMSY"], 0.5) / self.seasons
        most = jnp.fmax(jnp.nanmax(trajectory["ssb"]), summary["SSBMSY"])
        curves = self._curves(*lax.stop_gradient((fishery, reach, most)))
        return {**summary, "series": series, **curves}

    def _curves(self, fishery: Fishery, reach: Scalar, most_spawners: Scalar) -> Values:
        along = jnp.linspace(0, 1, POINTS)
        steady, spawners = lax.map(fishery.steady, along * reach), 1.05 * most_spawners * along**2
        return {
            "_curve_f": self.seasons * along * reach,
            "_curve_yield": self.seasons * steady.catch,
            "_curve_ssb": steady.spawners,
            "_curve_spawners": spawners,
            "_curve_recruits": self.seasons * fishery.stock_recruit.recruits(spawners),
        }
