"""What the catch-at-age model reports: its course, its reference points, and curves to draw."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxfish.assessments import reference_points
from jaxfish.assessments.catch_at_age.dynamics import Dynamics, State, Year
from jaxfish.biology.equilibrium import Fishery
from jaxfish.biology.fishing import AtAge, Pope, pressure_of
from jaxfish.biology.population import Scalar
from jaxfish.inference.model import Values


class CatchAtAge(Dynamics):
    """The whole model."""

    f_ages: Float[Any, " age"] | None  # weights of the mean reported as F; else it is the largest
    spr: Float[Any, " target"]
    taken: Float[Any, "curve age"]  # 1 at the ages where each selectivity curve is in use
    by_spr: bool = eqx.field(static=True)  # whether to set the stock against the first of them too

    def reported_f(self, pressure: AtAge) -> Scalar:
        """F as the series and the reference points measure it."""
        mortality = self.fishing.mortality(pressure)
        return mortality.max() if self.f_ages is None else (mortality * self.f_ages).sum()

    def series(self, p: Values, state: State, year: Values) -> Values:
        """Biomass and numbers are at the start of the year, and SSB at the time of spawning."""
        now = self.during(p, state, year)
        return {
            "ssb": now.spawners,
            "recruitment": now.numbers[0],
            "f": self.reported_f(now.pressure),
            "biomass": (now.numbers * year["weight"]).sum(),
            "recruitment_deviation": self.deviation(p, year),
            "_numbers": now.numbers,
            "_f_at_age": self.fishing.mortality(now.pressure),
            "_catch": now.intensity * self.fleets.total(self.exposed(now), year),
            "_available": self.surveys.total(self.surveyed(p, now, year), year) + 0 * year["year"],
        }

    def weighted_pressure(self, now: Year, year: Values) -> AtAge:
        """Return the sum over fleets of their pressure on each age times the weight of a fish caught."""
        weight = year.get("yield_weight", year["catch_weight"])
        return pressure_of(now.intensity, now.selectivity * weight)

    def reference_fishery(self, p: Values, pressure: AtAge, by_weight: AtAge) -> Fishery:
        """Return the fishery behind the reference points, from sums over the reference years."""
        weight = by_weight / jnp.where(pressure > 0, pressure, 1.0)
        return Fishery(self.life(p, self.usual), self.renewal(p), pressure / pressure.max(), weight)

    def _course(self, p: Values, state: State, year: Values) -> tuple[Scalar, Scalar, AtAge, AtAge]:
        """A year's SSB and F and, if it is a reference year, its pressure, plain and times weight."""
        now, counted = self.during(p, state, year), year["reference"] > 0
        by_weight = self.weighted_pressure(now, year)
        pressure, by_weight = (jnp.where(counted, x, 0.0) for x in (now.pressure, by_weight))
        return now.spawners, self.reported_f(now.pressure), pressure, by_weight

    def summarise(self, p: Values, states: State, years: Values) -> dict[str, Any]:
        """Reference points, with F measured as in the series, and the stock against them."""
        ssb, fishing, *pattern = jax.vmap(self._course, (None, 0, 0))(p, states, years)
        fishery = self.reference_fishery(p, *(x.sum(0) for x in pattern))
        known, points = reference_points.of(fishery, self.spr, self.reported_f, jnp.nanmax(ssb))

        after = years["t"] == jnp.isfinite(years["year"]).sum()
        last = jnp.where(after[:, None], states, 0.0).sum(0)
        coming = self.recruited(p, last, fishery.life, points.msy * fishery.pattern, 1.0)
        found: dict[str, Any] = dict(known)
        found |= {
            "selectivity": p["selectivity"] * self.taken,
            "catch_at_FMSY": fishery.catch(points.msy, coming),
            "series": {"b_bmsy": ssb / found["SSBMSY"], "f_fmsy": fishing / found["FMSY"]},
        }
        if self.by_spr:
            found["series"] |= {
                "b_bspr": ssb / found["SSB_SPR"][0],
                "f_fspr": fishing / found["F_SPR"][0],
            }
        if isinstance(self.fishing, Pope):
            found["UMSY"] = points.msy
        return found
