"""The time series, reference points and curves that the catch-at-age model reports."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.assessments.catch_at_age.dynamics import CatchAtAgeEquations, FishedYear, State
from jaxfish.inference.model import Values
from jaxfish.population import reference_points
from jaxfish.population.ages import Scalar
from jaxfish.population.arrays import NumpyOrJax
from jaxfish.population.equilibrium import Fishery
from jaxfish.population.fishing import AtAge, Pope, total_fishing_rate


class CatchAtAge(CatchAtAgeEquations):
    """The catch-at-age model, with the quantities that it reports."""

    f_ages: (
        Float[NumpyOrJax, " age"] | None
    )  # each age's weight in Fbar; None reports the largest F
    spr: Float[NumpyOrJax, " target"]
    taken: Float[NumpyOrJax, "curve age"]  # 1 at the ages where each selectivity curve is in use
    by_spr: bool = eqx.field(static=True)  # whether status is also given by the first SPR target

    def reported_f(self, fishing_rate: AtAge) -> Scalar:
        """Return F as the series and the reference points measure it: Fbar, or else the largest F at age."""
        mortality = self.fishing.mortality(fishing_rate)
        return mortality.max() if self.f_ages is None else (mortality * self.f_ages).sum()

    def series(self, p: Values, state: State, year: Values) -> Values:
        """Return one year's values of the reported series.

        Biomass and numbers are at the start of the year, and SSB is at the time of spawning.
        """
        now = self.run_year(p, state, year)
        return {
            "ssb": now.spawners,
            "recruitment": now.numbers[0],
            "f": self.reported_f(now.fishing_rate),
            "biomass": (now.numbers * year["weight"]).sum(),
            "recruitment_deviation": self.deviation(p, year),
            "_numbers": now.numbers,
            "_f_at_age": self.fishing.mortality(now.fishing_rate),
            "_catch": now.intensity * self.fleets.total(self.catch_per_unit_f(now), year),
            "_available": self.surveys.total(self.surveyed(p, now, year), year) + 0 * year["year"],
        }

    def weighted_fishing_rate(self, now: FishedYear, year: Values) -> AtAge:
        """Return the sum over fleets of their F or harvest rate at age times their catch weight at age."""
        weight = year.get("yield_weight", year["catch_weight"])
        return total_fishing_rate(now.intensity, now.selectivity * weight)

    def reference_fishery(self, p: Values, fishing_rate: AtAge, by_weight: AtAge) -> Fishery:
        """Return the fishery behind the reference points, from sums over the reference years."""
        life, recruitment = self.life(p, self.reference_biology), self.stock_recruit(p)
        return Fishery.of_fleets(life, recruitment, fishing_rate, by_weight)

    def _yearly_totals(
        self, p: Values, state: State, year: Values
    ) -> tuple[Scalar, Scalar, AtAge, AtAge]:
        """Return a year's SSB, its reported F, its fishing at age and its `weighted_fishing_rate`.

        The last two are zero outside the reference years.
        """
        now, counted = self.run_year(p, state, year), year["reference"] > 0
        by_weight = self.weighted_fishing_rate(now, year)
        f_at_age, by_weight = (jnp.where(counted, x, 0.0) for x in (now.fishing_rate, by_weight))
        return now.spawners, self.reported_f(now.fishing_rate), f_at_age, by_weight

    def summarise(self, p: Values, states: State, years: Values) -> dict[str, Array | Values]:
        """Return the reference points, with F measured as in the series, and the stock's status by them."""
        ssb, fishing, *pattern = jax.vmap(self._yearly_totals, (None, 0, 0))(p, states, years)
        fishery = self.reference_fishery(p, *(x.sum(0) for x in pattern))
        estimates, points = reference_points.of(fishery, self.spr, self.reported_f, jnp.nanmax(ssb))

        after = years["t"] == jnp.isfinite(years["year"]).sum()
        last = jnp.where(after[:, None], states, 0.0).sum(0)
        next_numbers = self.numbers_after_recruitment(
            p, last, fishery.life, points.msy * fishery.pattern, 1.0
        )
        series = {"b_bmsy": ssb / estimates["SSBMSY"], "f_fmsy": fishing / estimates["FMSY"]}
        if self.by_spr:
            series["b_bspr"] = ssb / estimates["SSB_SPR"][0]
            series["f_fspr"] = fishing / estimates["F_SPR"][0]
        estimates["selectivity"] = p["selectivity"] * self.taken
        estimates["catch_at_FMSY"] = fishery.catch(points.msy, next_numbers)
        if isinstance(self.fishing, Pope):
            estimates["UMSY"] = points.msy
        return {**estimates, "series": series}
