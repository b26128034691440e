"""The series, fitted relationships and reference points that the two-component model reports.

The relationships are those of de Moor's (2020) appendices B to E.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfish.assessments.two_component import relationships
from jaxfish.assessments.two_component.dynamics import ComponentState
from jaxfish.assessments.two_component.likelihood import ObservationModel
from jaxfish.assessments.two_component.projection_model import ProjectionModel
from jaxfish.assessments.two_component.relationships import Curve, Movement, Split, TwoStep
from jaxfish.inference.density import by_row, following
from jaxfish.inference.model import Values
from jaxfish.inference.tangents import without_standard_error
from jaxfish.population.arrays import NumberOrArray, NumpyOrJax

POINTS = 40  # the number of points along each curve


class PostFitSettings(NamedTuple):
    """The settings that affect what is calculated after the fit, but not the fit itself."""

    curve: NumberOrArray
    sigma_r: NumberOrArray  # NaN means that the fitted value is used.
    half_saturation: NumpyOrJax | None
    sloped: NumberOrArray
    recent_years: NumberOrArray
    spr: NumberOrArray


class TwoComponent(ObservationModel):
    """The two-component model, with the quantities that it reports.

    The stock that is reported for a year is that of the November at its end.
    """

    afterwards: PostFitSettings

    signed = ("movement_slope", "movement_intercept", "cohort_timing")
    _shares = ("movement", "infection", "split_most", "catch_selectivity", "survey_selectivity")

    def series(self, p: Values, state: ComponentState, year: Values) -> Values:
        """Return one year's values of the reported series, in total and by component.

        The last year's recruitment is NaN, since no survey has seen it yet.
        """
        now, nan_if_padding = self.run_year(p, state, year), 0 * year["year"]
        stock, catch = self.november(p, now.after, year), self.landed(now)
        recruits = now.after.numbers[..., 0].sum(1) + jnp.where(year["recruiting"], 0.0, jnp.nan)
        by_component = {
            "biomass": stock.biomass,
            "ssb": stock.spawners,
            "recruitment": recruits,
            "catch": catch,
        }
        series = {name: x.sum() for name, x in by_component.items()}
        series["f"] = (now.f * stock.biomass).sum() / series["biomass"]
        by_component |= {"effective_ssb": stock.effective_spawners, "f": now.f}
        series |= {f"component_{name}": x for name, x in by_component.items()} | {
            "cohort_timing": now.after.timing[0],
            "component_m": now.m[:, :2],
            "_harvest": now.quarters.harvest,
            "_asked": self._asked(p, state, year).max(),
            "_tac": jnp.where(year["tac"] > 0, year["tac"], catch.sum()),
            "_numbers": now.after.numbers,
        }
        if len(catch) > 1:
            infection = jnp.where(
                year["guessed"], without_standard_error(year["infection"]), year["infection"]
            )
            series |= {"movement": year["movement"], "infection": infection}
        return {name: x + nan_if_padding for name, x in series.items()}

    def projection_model(
        self, p: Values, series_by_year: Values, years: Values
    ) -> tuple[ProjectionModel, Curve]:
        """Fit the relationships that drive a projection to the stock's trajectory.

        Args:
            p: The parameters.
            course: The trajectory, which is the result of `series` for every row.
            years: The rows of data.

        Returns:
            The projection model, and all three stock-recruit curves that were fitted to the west.
        """
        real, t, options = jnp.isfinite(years["year"]), years["t"], self.afterwards
        count = real.sum()
        inner, recent = (t > 0) & (t < count - 1), real & (t >= count - options.recent_years)
        row = {name: by_row(t == count - 1, x).sum(0) for name, x in years.items()}
        row |= {
            name: by_row(recent, years[name]).sum(0) / recent.sum()
            for name in ("infection", "dome_centre")
        }
        idle = "movement", "recruiting", "log_recruits", "stated_m", "catch_before_survey"
        row |= {name: 0 * x for name, x in row.items() if name in idle or name.endswith("_news")}
        bycatch = by_row(recent, series_by_year["_harvest"][..., :2]).sum(0) / recent.sum()

        recruits, spawners = (
            series_by_year["component_recruitment"],
            series_by_year["component_effective_ssb"],
        )
        used = inner & (years["left_out"] == 0)
        curves = relationships.curves(spawners[:, 0], recruits[:, 0], used, options.half_saturation)
        west = jax.tree.map(lambda x: jnp.asarray(x)[options.curve], curves)
        west = west._replace(
            sigma=jnp.where(jnp.isnan(options.sigma_r), west.sigma, options.sigma_r)
        )
        projection = ProjectionModel(
            self, p, row, bycatch, jnp.where(inner, recruits[:, 0], 0.0).sum() / inner.sum(), west
        )
        if len(self.retention) == 1:
            return projection, curves
        before, catch = (
            following(series_by_year["component_biomass"], -1)[:, 0],
            series_by_year["component_catch"],
        )
        return dataclasses.replace(
            projection,
            south=TwoStep.fitted(recruits[:, 1], inner),
            split=Split.fitted(
                before / series_by_year["_tac"],
                catch[:, 0] / series_by_year["catch"],
                real & (years["splits"] == 1),
            ),
            movement=Movement.fitted(before, years["movement"], real & (t > 0), options.sloped),
        ), curves

    def _per_recruit(
        self, projection_model: ProjectionModel, states: ComponentState, years: Values
    ) -> Array:
        """Return the west's unfished SSB per recruit, from recent mean weight and maturity (appendix B)."""
        p, schedules, count = projection_model.p, self.schedules, jnp.isfinite(years["year"]).sum()
        recent = (years["t"] < count) & (years["t"] >= count - self.afterwards.recent_years)
        key = jax.vmap(schedules.survey_key, (None, 0))(p, following(states.timing))
        weight, maturity = (
            by_row(recent, key.by_age(x)[:, 0]).sum(0) / recent.sum()
            for x in (schedules.weight, years["maturity"])
        )
        m = jnp.where(np.arange(schedules.ages) == 0, p["juvenile_m"], p["adult_m"])
        return projection_model.life(jnp.exp(-m), weight * maturity).spawners_per_recruit(0 * m)

    def summarise(self, p: Values, states: ComponentState, years: Values) -> dict[str, Any]:
        """Return the fitted relationships, the reference points and the stock's status by them."""
        trajectory = jax.vmap(self.series, (None, 0, 0))(p, states, years)
        projection, curves = self.projection_model(p, trajectory, years)
        west, f = projection.west, projection.target(self.afterwards.spr)
        # If the target F is 0, the bycatch alone takes the stock below the SPR target.
        reached = jnp.where((f > 1e-6).all(), 1.0, jnp.nan)
        steady = jax.tree.map(lambda x: reached * x, projection.steady(f))
        summary: dict[str, Any] = {
            "MSY": steady.catch.sum(),
            "FMSY": (steady.f * steady.biomass).sum() / steady.biomass.sum(),
            "SSBMSY": steady.spawners.sum(),
            "component_FMSY": steady.f,
            "component_SSBMSY": steady.spawners,
            "K": west.capacity(self._per_recruit(projection, states, years)),
            "recruit_alpha": west.alpha,
            "recruit_beta": west.beta,
            "recruit_sigma": west.sigma,
        }
        summary["series"] = {
            "b_bmsy": trajectory["ssb"] / summary["SSBMSY"],
            "f_fmsy": trajectory["f"] / summary["FMSY"],
            "component_b_bmsy": trajectory["component_effective_ssb"] / steady.spawners,
        }
        if projection.south and projection.split and projection.movement:
            summary |= {
                "poor_years": without_standard_error(
                    projection.south.share + 0 * projection.south.means[0]
                ),
                "south_median": jnp.exp(projection.south.means),
            }
            summary |= {"south_sigma": projection.south.sds}
            summary |= {f"split_{k}": x for k, x in projection.split._asdict().items()}
            summary |= {f"movement_{k}": x for k, x in projection.movement._asdict().items()}
        return summary | self._curves(projection, lax.stop_gradient((curves, trajectory)))

    def _curves(self, projection_model: ProjectionModel, fitted: tuple[Curve, Values]) -> Values:
        (curves, trajectory), p = fitted, projection_model.p
        most = 1.05 * jnp.nanmax(trajectory["component_effective_ssb"][:, 0])
        spawners, blocks = (
            most * np.linspace(0, 1, POINTS + 1)[1:] ** 2,
            np.eye(len(p["catch_l50"])),
        )
        each = (jax.tree.map(lambda x, i=i: x[i], curves) for i in range(len(relationships.CURVES)))
        two_component_curves = {}
        if projection_model.split and projection_model.movement:
            first, along = trajectory["component_biomass"][:, 0], jnp.linspace(0, 1.05, POINTS)
            ratio = jnp.where(
                trajectory["catch"][1:] > 0, first[:-1] / trajectory["_tac"][1:], jnp.nan
            )
            biomass, ratios = along * jnp.nanmax(first), along * jnp.nanmax(ratio)
            two_component_curves = {
                "_curve_biomass": biomass,
                "_curve_movement": projection_model.movement.share(biomass),
            }
            two_component_curves |= {
                "_curve_ratio": ratios,
                "_curve_split": projection_model.split.share(ratios),
            }
        return two_component_curves | {
            "_curve_spawners": spawners,
            **{
                f"_curve_{name}": x.recruits(spawners)
                for name, x in zip(relationships.CURVES, each, strict=True)
            },
            "catch_selectivity": self.schedules.catch_selectivity(p, blocks, self.dome_prior[0]),
            "survey_selectivity": self.schedules.survey_selectivity(p),
            "growth": self.schedules.length(p, np.arange(4 * self.schedules.ages + 1) / 4, 0.0),
        }
