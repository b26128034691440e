"""The two-component model as an operating model. Each component is one of the loop's stocks."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish import backend
from jaxfish.assessments.two_component.dynamics import ByComponent, ComponentState, ComponentYear
from jaxfish.assessments.two_component.model import TwoComponent
from jaxfish.assessments.two_component.projection_model import ProcessErrors, ProjectionModel
from jaxfish.inference.banded import Vector
from jaxfish.inference.density import Density
from jaxfish.inference.model import Values
from jaxfish.inference.problem import Problem
from jaxfish.management import random_draws
from jaxfish.management.observation import Seen
from jaxfish.management.population import Outcome, Points, PopulationWithPoints
from jaxfish.management.traced import Boolean, Real
from jaxfish.population import roots
from jaxfish.population.arrays import NumpyOrJax

LEAST_SIZE = 1.5  # the least binomial sample size for the variance of the catch split


class Components(PopulationWithPoints):
    """The projected stock of the two-component model.

    Its biomass is the effective spawning biomass on 1 November, and its catch is the directed catch.
    """

    projection_model: ProjectionModel
    state: ComponentState
    splits: (
        Boolean  # whether the fleet shares out the sum of the components' catches, as in appendix D
    )
    max_f: Real

    @property
    def biomass(self) -> ByComponent:
        """Each component's effective spawning biomass at the start of the year."""
        projection_model = self.projection_model
        return projection_model.model.november(
            projection_model.p, self.state, projection_model.row
        ).effective_spawners

    @property
    def reference_yield(self) -> ByComponent:
        """Each component's MSY, used because the catch split leaves no component an F of its own."""
        return self.msy

    def catch_at(self, f: ByComponent, process_errors: ProcessErrors | None = None) -> ByComponent:
        """Return each component's catch at this F, which is capped at `max_f`."""
        f = jnp.broadcast_to(jnp.minimum(f, self.max_f), self.fmsy.shape)
        return self.projection_model.model.landed(
            self.projection_model.year(self.state, f, process_errors)
        )

    def _shared_out(self, catch: ByComponent, key: Array | None) -> ByComponent:
        """Divide the total catch between the components as the fleet would, if `splits` is set."""
        projection_model, total = self.projection_model, catch.sum()
        if projection_model.split is None:
            return catch
        west = projection_model.model.november(
            projection_model.p, self.state, projection_model.row
        ).biomass[0]
        share = projection_model.split.share(west / jnp.where(total > 0, total, 1.0)).clip(
            1e-6, 1 - 1e-6
        )
        if key is not None:
            size = jnp.maximum(projection_model.split.size, LEAST_SIZE) - 1
            share = jax.random.beta(key, size * share, size * (1 - share))
        return jnp.where(self.splits, total * jnp.stack([share, 1 - share]), catch)

    def _needed(self, catch: ByComponent, process_errors: ProcessErrors | None) -> ByComponent:
        """Return the F that takes each component's catch.

        The west is solved first, since its fishing can change what moves south within the year.
        """
        taken = backend.current().hoist(lambda f: self.catch_at(f, process_errors), 0 * catch)

        def component(f: ByComponent, selector: Array) -> tuple[ByComponent, None]:
            def caught(x: Array) -> Array:
                return (selector * taken(f + selector * x)).sum()

            return f + selector * roots.invert(caught, (selector * catch).sum(), self.max_f), None

        return lax.scan(component, 0 * catch, jnp.eye(len(catch)))[0]

    def outcome(
        self, state: ComponentState, now: ComponentYear, after: ComponentState, row: Values
    ) -> Outcome:
        """Return the outcome of a year, whose November survey is the one at the year's end."""
        model, p = self.projection_model.model, self.projection_model.p
        before, surveyed = (model.november(p, x, row) for x in (state, after))
        abundance = [
            p["november_bias"] * surveyed.biomass,
            p["recruit_bias"] * now.surveyed_recruits,
        ]
        recruits = after.numbers[..., 0].sum()  # The last year of the data has none yet.
        detail = {
            "sds": model.survey_sds(p, row),
            "recruits": jnp.where(recruits > 0, recruits, jnp.nan),
        }
        return Outcome(
            before.effective_spawners, now.f, model.landed(now), self.bmsy, self.fmsy,
            jnp.stack(abundance), detail,
        )  # fmt: skip

    def process_errors(self, key: Array | None) -> ProcessErrors | None:
        """Draw a year's process errors, or return None if there is no key."""
        return (
            key if key is None else ProcessErrors.drawn(key, self.projection_model.model.news_sds)
        )

    def f_for(self, catch: ByComponent, key: Array | None) -> ByComponent:
        """Return the F that takes this catch. No component makes up for another's shortfall."""
        nature, fleet = (None, None) if key is None else random_draws.split(key, 2)
        return self._needed(self._shared_out(catch, fleet), self.process_errors(nature))

    def fished_at(self, f: ByComponent, key: Array | None) -> tuple[Self, Outcome]:
        """Return the next year's stock, and the outcome of a year at this F in each component."""
        errors = self.process_errors(None if key is None else random_draws.split(key, 1)[0])
        now = self.projection_model.year(self.state, jnp.minimum(f, self.max_f), errors)
        after = self.projection_model.recruiting(now.after, errors)
        outcome = self.outcome(self.state, now, after, self.projection_model.row)
        return dataclasses.replace(self, state=after), outcome

    def fished(self, catch: ByComponent, key: Array | None) -> tuple[Self, Outcome]:
        """Return the next year's stock, and the outcome of a year with this catch."""
        return self.fished_at(self.f_for(catch, key), key)


class FittedComponents(eqx.Module):
    """The two-component model at one parameter draw, with the relationships fitted to that draw."""

    problem: Problem
    splits: Boolean
    max_f: Real
    years: int = eqx.field(static=True)
    theta: Float[NumpyOrJax, " fixed"] | None = None
    latent: Vector | None = None

    def __call__(self, key: Array) -> tuple[Components, Outcome]:
        """Return the stock after the data, and its history.

        The last November's recruits, which no survey has seen, are drawn.
        """
        density = Density(self.problem)
        model = density.model
        assert isinstance(model, TwoComponent)
        assert self.theta is not None
        p = density.values(self.theta, density.latent.border)
        states, rows = (
            jax.vmap(density.unravel)(density.states(p, density.latent.chain)),
            density.years(p),
        )
        trajectory = jax.vmap(model.series, (None, 0, 0))(p, states, rows)
        inputs = {name: rows[name] for name in (*self.problem.columns, *self.problem.yearly, "t")}
        inputs |= {"year": self.problem.columns["year"], "t": jnp.arange(len(density.real))}
        projection = model.projection_model(p, trajectory, inputs)[0]
        fished, unfished = (
            projection.steady(x * projection.target(model.afterwards.spr)) for x in (1.0, 0.0)
        )
        points = Points(fished.f, fished.spawners, fished.catch, unfished.spawners)
        stock = Components(
            points,
            projection,
            jax.tree.map(lambda x: x[self.years], states),
            self.splits,
            self.max_f,
        )

        def year(state: ComponentState, row: Values) -> Outcome:
            now = model.run_year(p, state, row)
            return stock.outcome(state, now, now.after, row)

        past = jax.vmap(year)(*jax.tree.map(lambda x: x[: self.years], (states, rows)))
        return dataclasses.replace(
            stock, state=projection.recruiting(stock.state, stock.process_errors(key))
        ), past


class ComponentSurveys(eqx.Module):
    """An observation model with the real surveys in the history, then lognormal ones. Catch is exact."""

    given: Float[NumpyOrJax, "year survey component"]

    def history(self, past: Outcome) -> Seen:
        """Return the historical catches and the real survey values."""
        return {"catch": past.catch, "index": jnp.asarray(self.given)}

    def __call__(self, year: Outcome, key: Array) -> Seen:
        """Draw a year's surveys. Their medians are the model's predictions, as in the fit."""
        errors = year.detail["sds"] * jax.random.normal(key, year.abundance.shape)
        return {"catch": year.catch, "index": year.abundance * jnp.exp(errors)}
