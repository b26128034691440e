"""JABBA's equations. They are the annual production model's, with error in the catch and soft bounds.

The state holds log(B / K) at the start of a year. It also holds that year's error in the catch and the
memory of a lagged auxiliary series, if the model has those.
"""

import dataclasses
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions import Distribution, Normal

from jaxfish.assessments.jabba.auxiliary import Auxiliary
from jaxfish.assessments.jabba.catch_error import RandomError
from jaxfish.assessments.jabba.priors import depletion_from_quantile
from jaxfish.assessments.production.model import Production, depletion_after_catch
from jaxfish.inference.model import Equations, Values
from jaxfish.population.limits import smooth_positive, soft_floor, softplus_cap

FLOOR = 0.001  # JABBA's least expected biomass, as a share of K
CALM_SD = 0.01  # the process error of the years before the indices, if proc.dev.all is false
SHARED_BY_SETS = "q", "extra_sd", "auxiliary_q", "auxiliary_sd"
SOFTLY_BOUNDED = "K", "process_sd", "extra_sd"
_BOUND_PRECISION = 1000.0
_BOUND_CORNER, _LIMIT_CORNER = 0.01, 0.03  # relative widths of the rounded corners
_LEAST_CATCH = 1e-12  # This share of K stands for no catch, where the harvest rate is logged.
_ANNUAL = Production()


def _beyond(log_value: Array, log_bounds: Array, corner: float = 0.0) -> Array:
    """Return the penalty of a soft bound, which is a normal's in the distance beyond it.

    With a `corner`, the penalty sets in smoothly over about that distance.
    """
    excesses = log_bounds[0] - log_value, log_value - log_bounds[1]
    below, above = (smooth_positive(x, corner) if corner else jnp.maximum(x, 0.0) for x in excesses)
    distance = below + above
    return _BOUND_PRECISION / 2 * (distance**2).sum()


class Jabba(Equations):
    """JABBA's state-space Pella-Tomlinson model.

    Its data are the reported `catch` by year, and `log_index` with its `known_sd` by year and series. The
    columns `catch_sd`, `calm`, `log_auxiliary` and `auxiliary_known_sd` are there if an option needs them.
    Among the fixed values, `depletion_limit` reduces production at low biomass, `_NAME_bounds` has the
    logs of a quantity's soft bounds, and `_NAME_sets` says which element of a parameter each series takes.

    Attributes:
        catch_error: How the true catch differs from the reported one, or None if they are equal.
        auxiliary: What any auxiliary series measure.
        is_noisier_when_low: Whether the process error grows as the stock falls, as with `proc.dyn`.
        is_rounded: Whether `P_bound` and `Plim` set in smoothly. At a sharp corner the Laplace approximation
            jumps, and a search for the mode stalls. The posterior and the future have JABBA's sharp ones.
    """

    catch_error: RandomError | None = eqx.field(static=True)
    auxiliary: Auxiliary | None = eqx.field(static=True)
    is_noisier_when_low: bool = eqx.field(static=True)
    is_rounded: bool = eqx.field(static=True, default=True)

    observed = "log_index", "log_auxiliary"
    signed = ("process_deviation",)
    _reports_medians = True

    def _for_sampling(self) -> Self:
        return dataclasses.replace(self, is_rounded=False)

    def derive(self, p: Values) -> Values:
        """Return the reference points, and each series' own value of the parameters that sets share."""
        derived = _ANNUAL.derive(p)
        if "initial_quantile" in p:
            derived["initial_depletion"] = depletion_from_quantile(
                p["initial_quantile"], p["_beta"]
            )
        for name in (x for x in SHARED_BY_SETS if x in p):
            sets = p.get(f"_{name}_sets")
            derived[f"_{name}"] = p[name] if sets is None else (sets * p[name]).sum(-1)
        return derived

    def log_catch_ratio(self, state: Values, year: Values) -> Array:
        """Return the log of the true catch over the reported one."""
        if self.catch_error is None:
            return jnp.zeros(())
        return year["catch_sd"] * self.catch_error.standardised(state["catch_error"])

    def true_catch(self, state: Values, year: Values) -> Array:
        """Return the catch that was really taken."""
        return year["catch"] * jnp.exp(self.log_catch_ratio(state, year))

    def _left(self, p: Values, state: Values, year: Values) -> Array:
        """Return the depletion that production and the catch leave. Below `Plim`, production falls."""
        if "depletion_limit" in p:
            ratio = jnp.exp(state["depletion"]) / p["depletion_limit"]
            rounded = softplus_cap(ratio, 1.0, _LIMIT_CORNER)
            p = p | {"r": p["r"] * (rounded if self.is_rounded else jnp.minimum(ratio, 1.0))}
        return depletion_after_catch(p, state["depletion"], self.true_catch(state, year))

    def _expected(self, p: Values, state: Values, year: Values) -> Array:
        return jnp.log(soft_floor(self._left(p, state, year), FLOOR))

    def _driver(self, p: Values, state: Values, year: Values) -> Array:
        assert self.auxiliary is not None
        log_reported = jnp.log(year["catch"] / p["K"] + _LEAST_CATCH)
        log_share = log_reported + self.log_catch_ratio(state, year)
        return self.auxiliary.driver(state["depletion"], log_share - state["depletion"])

    def _with_catch_error(self, state: dict[str, Distribution]) -> dict[str, Distribution]:
        if self.catch_error is None:
            return state
        return state | {"catch_error": self.catch_error.distribution()}

    def initial(self, p: Values) -> dict[str, Distribution]:
        """Return the distribution of the first state, whose depletion has process error about psi."""
        sd = (
            jnp.where(p["_calm"] > 0, CALM_SD, p["process_sd"]) if "_calm" in p else p["process_sd"]
        )
        state = {"depletion": Normal(jnp.log(p["initial_depletion"]), sd)}
        if self.auxiliary and self.auxiliary.lag:
            state["memory"] = self.auxiliary.first_memory()
        return self._with_catch_error(state)

    def step(self, p: Values, state: Values, year: Values) -> dict[str, Distribution]:
        """Return the distribution of next year's state. Its process error has no bias correction."""
        sd = (
            jnp.where(year["calm"] > 0, CALM_SD, p["process_sd"])
            if "calm" in year
            else p["process_sd"]
        )
        if self.is_noisier_when_low:  # JABBA multiplies the precision by b / (1 + b / 100).
            sd = sd * jnp.sqrt(jnp.exp(-state["depletion"]) * (p["BMSY"] / p["K"]) + 0.01)
        after = {"depletion": Normal(self._expected(p, state, year), sd)}
        if self.auxiliary and self.auxiliary.lag:
            driver = self._driver(p, state, year)
            after["memory"] = self.auxiliary.next_memory(state["memory"], driver, year["t"])
        return self._with_catch_error(after)

    def observe(
        self, p: Values, state: Values, following: Values, year: Values
    ) -> dict[str, Distribution]:
        """Return the distributions of the log indices, with I = q B, and of any auxiliary series."""
        sd = jnp.sqrt(year["known_sd"] ** 2 + p.get("_extra_sd", 0.0) ** 2)
        expected = {"log_index": Normal(jnp.log(p["_q"] * p["K"]) + state["depletion"], sd)}
        if self.auxiliary:
            driver = self._driver(p, state, year)
            log_quantity = self.auxiliary.log_quantity(p, state.get("memory"), driver, year["t"])
            sd = jnp.sqrt(year["auxiliary_known_sd"] ** 2 + p.get("_auxiliary_sd", 0.0) ** 2)
            expected["log_auxiliary"] = Normal(jnp.log(p["_auxiliary_q"]) + log_quantity, sd)
        return expected

    def series(self, p: Values, state: Values, year: Values) -> Values:
        """Return the year's biomass, its true catch and its harvest rate, with their ratios."""
        catch = {"catch": self.true_catch(state, year)}
        return _ANNUAL.series(p, state["depletion"], catch) | catch

    def summarise(self, p: Values, states: Values, years: Values) -> Mapping[str, Values]:
        """Return the process deviations: each year's log biomass, less the log of its median."""
        is_padding = jnp.isnan(years["year"])
        known = {name: jnp.nan_to_num(years[name]) for name in years.keys() & {"catch", "catch_sd"}}
        expected = jax.vmap(self._expected, (None, 0, 0))(p, states, known)
        deviations = states["depletion"] - jnp.append(
            jnp.log(p["initial_depletion"]), expected[:-1]
        )
        return {"series": {"process_deviation": jnp.where(is_padding, jnp.nan, deviations)}}

    def _penalty(self, p: Values, state: Values, year: Values) -> Array:
        """Return the penalties of JABBA's soft bounds. Those on parameters are counted in the first year."""
        names = [x for x in SOFTLY_BOUNDED if f"_{x}_bounds" in p]
        of_parameters = sum(_beyond(jnp.log(p[x]), p[f"_{x}_bounds"]) for x in names)
        corner = _BOUND_CORNER if self.is_rounded else 0.0
        of_stock = _beyond(state["depletion"], p["_depletion_bounds"], corner)
        return of_stock + jnp.where(year["t"] == 0, of_parameters, 0.0)

    def floors(self, p: Values, state: Values, year: Values) -> Values:
        """Return whether the floor on biomass is active, because the catch would leave almost nothing."""
        return {"biomass": self._left(p, state, year) < FLOOR}
