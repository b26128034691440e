"""What the two-component model reports: its course, appendices B to E, and reference points."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfish.assessments.two_component import relationships
from jaxfish.assessments.two_component.dynamics import Stock
from jaxfish.assessments.two_component.likelihood import Observed
from jaxfish.assessments.two_component.outlook import Outlook
from jaxfish.assessments.two_component.relationships import Curve, Movement, Split, TwoStep
from jaxfish.inference.density import by_row, following
from jaxfish.inference.model import Values
from jaxfish.inference.tangents import unsure

POINTS = 40  # along a curve


class Afterwards(NamedTuple):
    """The settings that have no bearing on the fit."""

    curve: Any
    sigma_r: Any  # NaN to take the fitted one
    half_saturation: Any
    sloped: Any
    recent_years: Any
    spr: Any


class TwoComponent(Observed):
    """The whole model. A year's stock is that of the November at its end."""

    afterwards: Afterwards

    signed = ("movement_slope", "movement_intercept", "cohort_timing")
    _shares = ("movement", "infection", "split_most", "catch_selectivity", "survey_selectivity")

    def series(self, p: Values, state: Stock, year: Values) -> Values:
        """The last year has no recruitment, since no survey has seen it yet."""
        now, unknown = self.during(p, state, year), 0 * year["year"]
        stock, catch = self.november(p, now.after, year), self.landed(now)
        recruits = now.after.numbers[..., 0].sum(1) + jnp.where(year["recruiting"], 0.0, jnp.nan)
        own = {
            "biomass": stock.biomass,
            "ssb": stock.spawners,
            "recruitment": recruits,
            "catch": catch,
        }
        found = {name: x.sum() for name, x in own.items()}
        found["f"] = (now.f * stock.biomass).sum() / found["biomass"]
        own |= {"effective_ssb": stock.effective_spawners, "f": now.f}
        found |= {f"component_{name}": x for name, x in own.items()} | {
            "cohort_timing": now.after.timing[0],
            "component_m": now.m[:, :2],
            "_harvest": now.quarters.harvest,
            "_asked": self._asked(p, state, year).max(),
            "_tac": jnp.where(year["tac"] > 0, year["tac"], catch.sum()),
            "_numbers": now.after.numbers,
        }
        if len(catch) > 1:
            infection = jnp.where(year["guessed"], unsure(year["infection"]), year["infection"])
            found |= {"movement": year["movement"], "infection": infection}
        return {name: x + unknown for name, x in found.items()}

    def outlook(self, p: Values, course: Values, years: Values) -> tuple[Outlook, Curve]:
        """From the `series` of every row. With it come all three curves."""
        real, t, own = jnp.isfinite(years["year"]), years["t"], self.afterwards
        count = real.sum()
        inner, recent = (t > 0) & (t < count - 1), real & (t >= count - own.recent_years)
        row = {name: by_row(t == count - 1, x).sum(0) for name, x in years.items()}
        row |= {
            name: by_row(recent, years[name]).sum(0) / recent.sum()
            for name in ("infection", "dome_centre")
        }
        idle = "movement", "recruiting", "log_recruits", "stated_m", "catch_before_survey"
        row |= {name: 0 * x for name, x in row.items() if name in idle or name.endswith("_news")}
        bycatch = by_row(recent, course["_harvest"][..., :2]).sum(0) / recent.sum()

        recruits, spawners = course["component_recruitment"], course["component_effective_ssb"]
        used = inner & (years["left_out"] == 0)
        curves = relationships.curves(spawners[:, 0], recruits[:, 0], used, own.half_saturation)
        west = jax.tree.map(lambda x: jnp.asarray(x)[own.curve], curves)
        west = west._replace(sigma=jnp.where(jnp.isnan(own.sigma_r), west.sigma, own.sigma_r))
        found = Outlook(
            self, p, row, bycatch, jnp.where(inner, recruits[:, 0], 0.0).sum() / inner.sum(), west
        )
        if len(self.retention) == 1:
            return found, curves
        before, catch = following(course["component_biomass"], -1)[:, 0], course["component_catch"]
        return dataclasses.replace(
            found,
            south=TwoStep.fitted(recruits[:, 1], inner),
            split=Split.fitted(
                before / course["_tac"],
                catch[:, 0] / course["catch"],
                real & (years["splits"] == 1),
            ),
            movement=Movement.fitted(before, years["movement"], real & (t > 0), own.sloped),
        ), curves

    def _per_recruit(self, outlook: Outlook, states: Stock, years: Values) -> Array:
        """Appendix B's, from the west's recent mean weight and mean maturity at age."""
        p, schedules, count = outlook.p, self.schedules, jnp.isfinite(years["year"]).sum()
        recent = (years["t"] < count) & (years["t"] >= count - self.afterwards.recent_years)
        key = jax.vmap(schedules.survey_key, (None, 0))(p, following(states.timing))
        weight, maturity = (
            by_row(recent, key.by_age(x)[:, 0]).sum(0) / recent.sum()
            for x in (schedules.weight, years["maturity"])
        )
        m = jnp.where(np.arange(schedules.ages) == 0, p["juvenile_m"], p["adult_m"])
        return outlook.life(jnp.exp(-m), weight * maturity).spawners_per_recruit(0 * m)

    def summarise(self, p: Values, states: Stock, years: Values) -> dict[str, Any]:
        """The relationships, the reference points, and the stock against them."""
        course = jax.vmap(self.series, (None, 0, 0))(p, states, years)
        outlook, curves = self.outlook(p, course, years)
        west, f = outlook.west, outlook.target(self.afterwards.spr)
        reached = jnp.where((f > 1e-6).all(), 1.0, jnp.nan)  # or the bycatch alone is too much
        steady = jax.tree.map(lambda x: reached * x, outlook.steady(f))
        found: dict[str, Any] = {
            "MSY": steady.catch.sum(),
            "FMSY": (steady.f * steady.biomass).sum() / steady.biomass.sum(),
            "SSBMSY": steady.spawners.sum(),
            "component_FMSY": steady.f,
            "component_SSBMSY": steady.spawners,
            "K": west.capacity(self._per_recruit(outlook, states, years)),
            "recruit_alpha": west.alpha,
            "recruit_beta": west.beta,
            "recruit_sigma": west.sigma,
        }
        found["series"] = {
            "b_bmsy": course["ssb"] / found["SSBMSY"],
            "f_fmsy": course["f"] / found["FMSY"],
            "component_b_bmsy": course["component_effective_ssb"] / steady.spawners,
        }
        if outlook.south and outlook.split and outlook.movement:
            found |= {
                "poor_years": unsure(outlook.south.share + 0 * outlook.south.means[0]),
                "south_median": jnp.exp(outlook.south.means),
            }
            found |= {"south_sigma": outlook.south.sds}
            found |= {f"split_{k}": x for k, x in outlook.split._asdict().items()}
            found |= {f"movement_{k}": x for k, x in outlook.movement._asdict().items()}
        return found | self._curves(outlook, lax.stop_gradient((curves, course)))

    def _curves(self, outlook: Outlook, fitted: tuple[Curve, Values]) -> Values:
        (curves, course), p = fitted, outlook.p
        most = 1.05 * jnp.nanmax(course["component_effective_ssb"][:, 0])
        spawners, blocks = (
            most * np.linspace(0, 1, POINTS + 1)[1:] ** 2,
            np.eye(len(p["catch_l50"])),
        )
        each = (jax.tree.map(lambda x, i=i: x[i], curves) for i in range(len(relationships.CURVES)))
        found = {}
        if outlook.split and outlook.movement:
            first, along = course["component_biomass"][:, 0], jnp.linspace(0, 1.05, POINTS)
            ratio = jnp.where(course["catch"][1:] > 0, first[:-1] / course["_tac"][1:], jnp.nan)
            biomass, ratios = along * jnp.nanmax(first), along * jnp.nanmax(ratio)
            found = {"_curve_biomass": biomass, "_curve_movement": outlook.movement.share(biomass)}
            found |= {"_curve_ratio": ratios, "_curve_split": outlook.split.share(ratios)}
        return found | {
            "_curve_spawners": spawners,
            **{
                f"_curve_{name}": x.recruits(spawners)
                for name, x in zip(relationships.CURVES, each, strict=True)
            },
            "catch_selectivity": self.schedules.catch_selectivity(p, blocks, self.dome_prior[0]),
            "survey_selectivity": self.schedules.survey_selectivity(p),
            "growth": self.schedules.length(p, np.arange(4 * self.schedules.ages + 1) / 4, 0.0),
        }
