"""Project the stock beyond the data, with the same dynamics driven by the fitted relationships."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfish import backend
from jaxfish.assessments.two_component.dynamics import (
    ByComponent,
    ComponentState,
    ComponentYear,
    recruited,
)
from jaxfish.assessments.two_component.likelihood import ObservationModel
from jaxfish.assessments.two_component.relationships import Curve, Movement, Split, TwoStep
from jaxfish.assessments.two_component.schedules import QUARTERS
from jaxfish.inference.model import Values
from jaxfish.population import roots
from jaxfish.population.ages import AgeDynamics, Scalar
from jaxfish.population.fishing import Baranov

LONG_TERM = 80  # the years of projection that stand for equilibrium
HIGHEST_F = 8.0


class ProcessErrors(NamedTuple):
    """One year's random draws.

    All are standard normal except `step`, which is uniform and picks the south's recruitment regime.
    """

    west: Scalar
    south: Scalar
    step: Scalar
    movement: Scalar
    news: Values

    @classmethod
    def drawn(cls, key: Array, names: Any) -> Self:
        """Draw one year's values, with an innovation for each of these names."""
        normal = jax.random.normal(key, (4 + len(names),))
        news = dict(zip(sorted(names), normal[4:], strict=True))
        return cls(normal[0], normal[1], jax.scipy.special.ndtr(normal[2]), normal[3], news)


class LongTermState(NamedTuple):
    """Each component's long-term state under constant fishing."""

    f: ByComponent
    catch: ByComponent
    biomass: ByComponent
    spawners: ByComponent  # effective SSB


class ProjectionModel(eqx.Module):
    """The projection model: the fitted dynamics, with the relationships that drive them.

    `row` holds the inputs of a typical year. A single stock has only the relationship `west`.
    """

    model: ObservationModel
    p: Values
    row: Values
    bycatch: Float[Array, "quarter component 2"]  # mean recent harvest rates
    usual_recruits: Scalar
    west: Curve
    south: TwoStep | None = None
    split: Split | None = None
    movement: Movement | None = None

    def inputs(
        self, state: ComponentState, f: ByComponent, process_errors: ProcessErrors | None
    ) -> Values:
        """Return a projected year's row of inputs, with the directed F spread evenly over its quarters."""
        directed = jnp.broadcast_to(-jnp.expm1(-f / QUARTERS)[:, None], (QUARTERS, len(f), 1))
        row = self.row | {"harvest": jnp.concatenate([self.bycatch, directed], -1)}
        if process_errors is not None:
            row |= {
                name: sd * process_errors.news[name] for name, sd in self.model.news_sds.items()
            }
        if self.movement is not None:
            west = self.model.november(self.p, state, row).biomass[0]
            row["movement"] = self.movement.share(
                west, 0.0 if process_errors is None else process_errors.movement
            )
        return row

    def recruiting(
        self, state: ComponentState, process_errors: ProcessErrors | None
    ) -> ComponentState:
        """Return the state with its spawners' recruits, which are the mean without `process_errors`."""
        spawners = self.model.november(self.p, state, self.row).effective_spawners[0]
        sigma = self.west.sigma
        recruits = [
            self.west.recruits(spawners)
            * jnp.exp(sigma * (sigma / 2 if process_errors is None else process_errors.west))
        ]
        if self.south is not None:
            recruits.append(
                self.south.mean
                if process_errors is None
                else self.south.drawn(process_errors.step, process_errors.south)
            )
        return recruited(state, jnp.stack(recruits))

    def year(
        self, state: ComponentState, f: ByComponent, process_errors: ProcessErrors | None = None
    ) -> ComponentYear:
        """Project one year, to the next November but before its recruitment."""
        return self.model.run_year(self.p, state, self.inputs(state, f, process_errors))

    def _usual(self, numbers: Array) -> ComponentState:
        return ComponentState(numbers, jnp.zeros(self.model.schedules.ages), jnp.zeros(2))

    def life(self, survival: Array, fecundity: Array) -> AgeDynamics:
        """Return the per-recruit model of one component without movement. Age 0 does not spawn."""
        ages = np.arange(len(survival))
        survival = jnp.where(ages == ages[-1], self.model.plus_group * survival + 1e-300, survival)
        return AgeDynamics(Baranov(), -jnp.log(survival), fecundity * (ages > 0))

    def target(self, spr: Any) -> ByComponent:
        """Return each component's directed F that, with the bycatch, gives this spawning potential ratio.

        Where the fishery selects too few spawners to reach it, the result is `HIGHEST_F`.
        """
        schedules, count = self.model.schedules, self.bycatch.shape[1]
        apart = dataclasses.replace(
            self, model=dataclasses.replace(self.model, crowded=False), movement=None
        )
        state = self._usual(jnp.full((count, 2, schedules.ages), 0.5))
        key = schedules.survey_key(self.p, state.timing)
        fecundity = key.by_age(schedules.weight * self.row["maturity"])

        def spawning(survival: Array) -> ByComponent:
            return jax.vmap(lambda *x: self.life(*x).spawners_per_recruit(0 * x[0]))(
                survival, fecundity
            )

        def excess(f: ByComponent) -> ByComponent:
            now = apart.year(state, f)
            return spawning(now.survivors) / spawning(jnp.exp(-now.m)) - spr

        none = jnp.zeros(count)
        target_f = roots.crossings(backend.current().hoist(excess, none), none, none + HIGHEST_F)
        return jnp.where(target_f < 0.999 * HIGHEST_F, target_f, HIGHEST_F)

    def steady(self, f: ByComponent) -> LongTermState:
        """Return the state after `LONG_TERM` years of this F and mean recruitment, from too large a stock."""

        def year(numbers: Array) -> tuple[Array, LongTermState]:
            state = self._usual(numbers)
            now, stock = self.year(state, f), self.model.november(self.p, state, self.row)
            after = self.recruiting(self._usual(now.after.numbers), None)
            return after.numbers, LongTermState(
                f, self.model.landed(now), stock.biomass, stock.effective_spawners
            )

        shape = len(f), 2, self.model.schedules.ages
        first = jnp.full(shape, lax.stop_gradient(self.usual_recruits))
        step = backend.current().hoist(year, first)
        trajectories = lax.scan(lambda numbers, _: step(numbers), first, length=LONG_TERM)[1]
        return jax.tree.map(lambda x: x[-1], trajectories)
