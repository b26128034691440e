"""The annual Pella-Tomlinson model. Its state is log depletion, log(B / K), at the start of a year."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Distribution, Normal
from numpyro.distributions.constraints import positive

from jaxfish.assessments.prior_distributions import lognormal
from jaxfish.assessments.production.limited import BoundedNormal, log_share
from jaxfish.assessments.production.settings import BOUNDS, capacity_bounds
from jaxfish.inference.model import Columns, Model, Parameter, Values
from jaxfish.population.limits import smooth_positive
from jaxfish.population.surplus import depletion_at_msy, growth_rate

# This is the least biomass, as a share of K. The floor counts as active below ten times this, where
# it adds 1%.
FLOOR = 1e-4
CALM = 1e-4  # the SD that stands for no process error
State = Float[Array, ""]


def depletion_after_catch(p: Values, state: Array, catch: Array) -> Array:
    """Return (B + surplus production - catch) / K, which is negative if the catch is too large."""
    grown = jnp.exp(state) * (1 + growth_rate(state, p["r"], p["shape"]))
    return grown - catch * (1 / p["K"])


class Production(Model):
    """The annual surplus production model, with known catches and any number of abundance indices.

    Its data are `catch` by year, and three columns by year and series: `log_index`, its `timing` within
    the year and its `known_sd`. If there is a column `calm`, the years that have a 1 in it end without
    process error, and the first year begins without any. The fixed values `process_limit` and
    `_total_catch` are optional too.
    """

    process_error: bool = eqx.field(static=True, default=True)
    observed = ("log_index",)

    def parameters(self, data: Columns) -> dict[str, Parameter]:
        """Return the parameters, with their initial values, bounds and default priors.

        Those of K are multiples of the largest catch, so the fit does not depend on the catch's unit.
        """
        largest = np.max(data["catch"])
        levels, absent = _levels(data)
        q = _catchability(levels, 10 * largest)
        declared = {
            "r": Parameter(0.3, positive, lognormal(0.3, 1.0), bounds=BOUNDS["r"]),
            "K": Parameter(
                10 * largest,
                positive,
                lognormal(10 * largest, 1.5),
                bounds=capacity_bounds(largest),
            ),
            "shape": Parameter(
                2.0, positive, lognormal(2.0, 0.75), fixed=True, bounds=BOUNDS["shape"]
            ),
            "initial_depletion": Parameter(
                0.9, positive, lognormal(0.9, 0.4), bounds=BOUNDS["initial_depletion"]
            ),
            "q": Parameter(q, positive, fixed=absent),
            "extra_sd": Parameter(
                np.full(q.shape, 0.2),
                positive,
                lognormal(0.15, 1.0, q.shape),
                fixed=absent,
                bounds=BOUNDS["extra_sd"],
            ),
        }
        if self.process_error:
            declared["process_sd"] = Parameter(
                0.1, positive, lognormal(0.1, 0.6), bounds=BOUNDS["process_sd"]
            )
        return declared

    def starts(self, data: Columns) -> Sequence[Mapping[str, ArrayLike]]:
        """Return other initial values, from a large, unproductive stock to a small, productive one.

        Each has r, MSY as a multiple of the largest catch, and process_sd. There are more without
        process error, because the likelihood then has many narrow optima and each start costs little.
        """
        spread = [
            (0.05, 1.25, 0.05),
            (0.15, 1.25, 0.2),
            (0.4, 1.25, 0.03),
            (0.9, 1.25, 0.2),
            (1.6, 1.25, 0.05),
        ]
        if not self.process_error:
            rates = 0.02, 0.06, 0.15, 0.3, 0.55, 0.9, 1.3, 1.8
            spread = [(r, msy, 0.0) for r in rates for msy in (0.5, 0.9, 2.0)]
        starts, largest, levels = [], np.max(data["catch"]), _levels(data)[0]
        for r, msy, process_sd in spread:
            size = 4 * msy * largest / r
            q = _catchability(levels, size)
            starts.append({"r": r, "K": size, "q": q, "process_sd": process_sd})
        return starts

    def derive(self, p: Values) -> Values:
        """Return the deterministic reference points, and any quantities that the optional values need.

        F is the harvest rate, which is catch over biomass.
        """
        bmsy, fmsy = p["K"] * depletion_at_msy(p["shape"]), p["r"] / p["shape"]
        derived = {"MSY": fmsy * bmsy, "BMSY": bmsy, "FMSY": fmsy}
        if "_total_catch" in p:
            derived["late_biomass"] = p["K"] * p["initial_depletion"] / p["_total_catch"]
        if "process_limit" in p:
            derived["_log_share"] = log_share(p["process_sd"], p["process_limit"])
        return derived

    def initial(self, p: Values) -> Distribution | State:
        """Return the first year's log depletion, which has process error like any other year's."""
        return self._disturb(p, jnp.log(p["initial_depletion"]), p.get("_calm"))

    def step(self, p: Values, state: State, year: Values) -> Distribution | State:
        """Return next year's log depletion: B' = (B + surplus production - catch) x a lognormal error."""
        left = smooth_positive(depletion_after_catch(p, state, year["catch"]), FLOOR)
        return self._disturb(p, jnp.log(left), year.get("calm"))

    def observe(
        self, p: Values, state: State, following: State, year: Values
    ) -> dict[str, Distribution]:
        """Return the distribution of the log indices: I = q B, with log B interpolated to the survey."""
        log_biomass = jnp.log(p["K"]) + state + year["timing"] * (following - state)
        sd = jnp.sqrt(year["known_sd"] ** 2 + p["extra_sd"] ** 2)
        return {"log_index": Normal(jnp.log(p["q"]) + log_biomass, sd)}

    def series(self, p: Values, state: State, year: Values) -> Values:
        """Return a year's biomass at its start and its harvest rate, also relative to reference points."""
        biomass = p["K"] * jnp.exp(state)
        f = year["catch"] / biomass
        return {
            "biomass": biomass,
            "depletion": jnp.exp(state),
            "b_bmsy": biomass / p["BMSY"],
            "f": f,
            "f_fmsy": f / p["FMSY"],
        }

    def floors(self, p: Values, state: State, year: Values) -> Values:
        """Return whether the floor on biomass is active, because the catch would leave almost nothing."""
        return {"biomass": depletion_after_catch(p, state, year["catch"]) < 10 * FLOOR}

    def _disturb(self, p: Values, expected: State, calm: Array | None) -> Distribution | State:
        if not self.process_error:
            return expected
        sd = p["process_sd"] if calm is None else jnp.where(calm > 0, CALM, p["process_sd"])
        if "process_limit" not in p:
            return Normal(expected, sd)
        share = p["_log_share"] if calm is None else (1 - calm) * p["_log_share"]
        return BoundedNormal(expected, sd, p["process_limit"], share)


def _catchability(levels: np.ndarray, size: float) -> np.ndarray:
    """Return the initial q for which each index's mean level corresponds to 60% of K, which is `size`."""
    return levels / (0.6 * size)


def _levels(data: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Return each index's geometric mean, and a mask of the series that are only padding."""
    logs = data["log_index"].reshape(-1, data["log_index"].shape[-1])
    counts = np.isfinite(logs).sum(0)
    return np.exp(np.nansum(logs, 0) / np.maximum(counts, 1)), counts == 0
