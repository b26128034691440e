"""The time series and the reference points that the state-space age model reports."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfish.assessments.state_space_age.observation import StateSpaceEquations, log_shares
from jaxfish.assessments.state_space_age.options import TOTALS
from jaxfish.assessments.state_space_age.parameters import SIGNED
from jaxfish.assessments.state_space_age.state import BIOMASS, CATCH, AgeState
from jaxfish.assessments.state_space_age.stock import life_of, on_natural_scale, weighted_by_f
from jaxfish.inference.model import Values
from jaxfish.population import reference_points
from jaxfish.population.ages import Recruitment, Scalar
from jaxfish.population.arrays import NumberOrArray, NumpyOrJax
from jaxfish.population.equilibrium import Fishery
from jaxfish.population.recruitment import RANDOM_WALK, BevertonHolt


class StateSpaceAge(StateSpaceEquations):
    """The state-space age model, with the quantities that it reports.

    Attributes:
        by_spr: Whether status is also given by the first SPR target.
        constant: What SAM's objective has beyond these equations, if anything.
    """

    reference_years: NumberOrArray
    recruitment_years: NumberOrArray
    spr: Float[NumpyOrJax, " target"]
    by_spr: bool = eqx.field(static=True)
    constant: NumberOrArray | None = eqx.field(default=None, kw_only=True)

    signed = SIGNED
    _shares = ("component_share",)

    @property
    def _constant(self) -> NumberOrArray | None:
        return self.constant

    def series(self, p: Values, state: AgeState, year: Values) -> Values:
        """Return one year's values of the reported series.

        Biomass and numbers are at the start of the year, and SSB is at the time of spawning.
        """
        stock = self.stock(state, year)
        series = {
            "ssb": stock.ssb,
            "recruitment": stock.numbers[0],
            "f": self.reported_f(stock.f),
            "biomass": (stock.numbers * stock.biology["weight"]).sum(),
            "catch": stock.catch.sum(),
            "_numbers": stock.numbers,
            "_f_at_age": stock.f,
        }
        if "landed_fraction" in year:
            series |= {"landings": stock.landings.sum(), "discards": stock.discards.sum()}
            series["landed_f"] = self.reported_f(stock.landed_f)
        if len(self.fleets) > 1:
            f = jnp.stack(stock.f_by_fleet)
            series |= {"fleet_f": self.reported_f(f), "fleet_catch": stock.catch.sum(1)}
            series["_fleet_f_at_age"] = f
        if state.log_components is not None:
            series["component_share"] = jnp.exp(log_shares(state.log_components))
        series |= {f"_{x.name}_at_age": stock.biology[x.name] for x in self.processes}
        # The state after the last year has no row of data, and is not reported.
        return {name: x + 0 * year["year"] for name, x in series.items()}

    def has_catch(self, years: Values) -> Bool[Array, " year"]:
        """Return whether each year has a catch, at age or as a total. The columns may be NumPy's."""
        is_finite = years["year"].__array_namespace__().isfinite
        fished = is_finite(years[CATCH]).reshape(len(years["year"]), -1).any(1)
        for i in (i for i, kind in enumerate(self.biomass_kinds) if kind in TOTALS):
            fished = fished | is_finite(years[BIOMASS][:, i])
        return fished & is_finite(years["year"])

    def _latest(self, years: Values, count: NumberOrArray) -> Bool[Array, " year"]:
        """Return a mask of the last `count` years that have a catch."""
        fished = self.has_catch(years)
        return fished & (fished.sum() - jnp.cumsum(fished) < count)

    def _reference_mean(self, values: Array, years: Values) -> Array:
        chosen = self._latest(years, self.reference_years)
        return (
            jnp.where(chosen.reshape(-1, *[1] * (values.ndim - 1)), values, 0.0).sum(0)
            / chosen.sum()
        )

    def pattern(self, states: AgeState, years: Values) -> Float[Array, " state"]:
        """Return the mean F of the reference years by F state, scaled so that the highest total F is 1."""
        f = self._reference_mean(jnp.exp(states.log_f), years)
        return f / jnp.stack(self.by_fleet(f)).sum(0).max()

    def usual_biology(self, states: AgeState, years: Values) -> Values:
        """Return the mean biology of the reference years, with any random process at its estimates."""
        estimated = {name: on_natural_scale(name, x) for name, x in (states.biology or {}).items()}
        return self.reference_biology | {
            k: self._reference_mean(x, years) for k, x in estimated.items()
        }

    def usual_recruits(self, p: Values, states: AgeState, years: Values) -> tuple[Scalar, Scalar]:
        """Return the long-term mean and SD of log recruitment, if it follows no stock-recruit curve.

        A random walk has none, so those of its last `recruitment_years` years with a catch stand in.
        """
        if self.recruitment == RANDOM_WALK or self.curve is not None:
            chosen, logs = self._latest(years, self.recruitment_years), states.log_n[:, 0]
            mean = jnp.where(chosen, logs, 0.0).sum() / chosen.sum()
            return mean, jnp.sqrt(
                jnp.where(chosen, (logs - mean) ** 2, 0.0).sum() / (chosen.sum() - 1)
            )
        rho, level = p.get("recruitment_rho", 0.0), jnp.log(p["recruitment_level"]).reshape(-1)[-1]
        mean = level + jnp.log(self.recruitment_lift(p)) / (1 - rho)
        return mean, p["_n_sd"][0] / jnp.sqrt(1 - rho**2)

    def fishery_of(self, biology: Values, pattern: Array, recruitment: Recruitment) -> Fishery:
        """Return the one fishery that the fleets make, if they keep the `pattern` of F by state."""
        f_by_fleet = self.by_fleet(pattern)
        return Fishery(
            life_of(biology, f_by_fleet, self.plus_group),
            recruitment,
            sum(f_by_fleet[1:], f_by_fleet[0]),
            weighted_by_f(f_by_fleet, biology["catch_weight"]),
            self.unfished_per_recruit(biology) if self.processes else None,
        )

    def fishery(self, p: Values, states: AgeState, years: Values) -> Fishery:
        """Return the equilibrium model from which the reference points are calculated.

        Without a stock-recruit curve, recruitment is held at its long-term median.
        """
        if self.curve is None:
            level = {
                "R0": jnp.exp(self.usual_recruits(p, states, years)[0]),
                "steepness": jnp.ones(()),
            }
            unfished = self.unfished_per_recruit(self.reference_biology)
            recruitment = Recruitment.of(BevertonHolt(), level, unfished)
        else:
            recruitment = self.stock_recruit(p)
        return self.fishery_of(
            self.usual_biology(states, years), self.pattern(states, years), recruitment
        )

    def summarise(self, p: Values, states: AgeState, years: Values) -> Values:
        """Return the reference points and each fleet's selectivity, with F measured as in the series."""
        fishery = self.fishery(p, states, years)
        ssb = jax.vmap(lambda state, year: self.stock(state, year).ssb)(states, years)
        points = reference_points.of(fishery, self.spr, self.reported_f, jnp.nanmax(ssb))[0]
        targets = {"_F_target": points["F_SPR"][0], "_SSB_target": points["SSB_SPR"][0]}
        selectivity = fishery.pattern[None]
        if len(self.fleets) > 1:
            f = jnp.stack(self.by_fleet(self.pattern(states, years)))
            selectivity = jnp.vstack([selectivity, f / f.max(1, keepdims=True)])
        return points | targets | {"selectivity": selectivity}

    @property
    def _ratios(self) -> Mapping[str, tuple[str, str]]:
        by_spr = {"b_bspr": ("ssb", "_SSB_target"), "f_fspr": ("f", "_F_target")}
        return {"b_bmsy": ("ssb", "SSBMSY"), "f_fmsy": ("f", "FMSY")} | (
            by_spr if self.by_spr else {}
        )
