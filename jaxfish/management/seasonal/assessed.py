"""The length assessment in the loop: each stock's is refitted at the start of a year."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.inference.density import Density
from jaxfish.inference.model import Values
from jaxfish.management.estimators import Estimate, Evidence
from jaxfish.management.fitted.assessment import Assessment
from jaxfish.management.fitted.bridge import Bridge
from jaxfish.management.observation import Seen
from jaxfish.management.population import Outcome, Population
from jaxfish.management.seasonal.population import Manner, Member, Seasonal

Slots = tuple[
    tuple[int, int], ...
]  # for each of a column's, the loop's series or gear and the season


class LengthBridge(Bridge):
    """`indexed` is as `Member` has it."""

    indexed: tuple[tuple[int, int], ...] = eqx.field(static=True)
    index_slots: Slots = eqx.field(static=True)
    sample_slots: Slots = eqx.field(static=True)

    linked: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "log_index": ("index_sd",),
        "lengths": ("sample_size",),
    }

    def by_year(self, model: Any, data: Seen) -> Seen:
        """One stock's data by season, in the model's columns."""
        years = {name: x.reshape(-1, model.seasons, *x.shape[1:]) for name, x in data.items()}
        index = jnp.stack([years["index"][:, season, i] for i, season in self.index_slots], 1)
        found, caught = [], years["catch"][..., None] > 0
        for (i, season), slot in zip(self.sample_slots, model.sampled, strict=True):
            shares = years["lengths"][:, season, i, : len(model.sizes)]
            found.append(shares if slot.gear else jnp.where(caught[:, season], shares, jnp.nan))
        return {
            "catch": years["catch"],
            "log_index": jnp.log(index),
            "lengths": jnp.stack(found, 1),
        }

    def inputs(self, data: Seen) -> Values:
        """A season without catch has no observation of it."""
        catch = data["catch"]
        return {"catch": catch, "log_catch": jnp.log(jnp.where(catch > 0, catch, jnp.nan))}

    def past(self, density: Density, p: Values, states: Array) -> Outcome:
        """Nothing reads it: in a seasonal loop no TAC follows the residuals of an index."""
        return Outcome(*[jnp.full(len(states), jnp.nan)] * 6)

    def population(
        self, density: Density, p: Values, states: Array, past: Outcome, key: Array | None
    ) -> Seasonal:
        """With mean recruitment to come."""
        model: Any = density.model
        members, stocks = (Member(model, p, self.indexed, ()),), (self.last(density, states),)
        return Seasonal.begun(
            members, Manner(self.max_f), stocks, density.problem.steps * model.seasons
        )


class EachStock(eqx.Module):
    """A year's assessment fails if any stock's does."""

    assessments: tuple[Assessment, ...]

    from_data: ClassVar[bool] = True

    def followed(self) -> Self:
        """As `Assessment.followed`."""
        return dataclasses.replace(self, assessments=tuple(x.followed() for x in self.assessments))

    def blank(self, truth: Population) -> tuple[Any, ...]:
        """No fits yet."""
        return tuple(x.blank(truth) for x in self.assessments)

    def __call__(self, evidence: Evidence, key: Array) -> Estimate:
        """From the whole years so far."""
        found: list[Any] = []
        for i, (own, memory) in enumerate(zip(self.assessments, evidence.memory, strict=True)):
            model: Any = own.problem.model
            bridge: Any = own.bridge
            data = bridge.by_year(model, {name: x[..., i] for name, x in evidence.data.items()})
            found.append(
                own(
                    Evidence(data, evidence.steps // model.seasons, None, data["catch"], memory),
                    key,
                )
            )
        parts = [x.population for x in found]
        points, state = jax.tree.map(
            lambda *x: jnp.concatenate(x, -1), *((x.points, x.state[1:-1]) for x in parts)
        )
        stocks = sum((x.state.stocks for x in parts), ())
        state = parts[0].state._make((stocks, *state, parts[0].state.t))
        whole = Seasonal(points, sum((x.members for x in parts), ()), parts[0].manner, state)
        converged = jnp.stack([x.converged for x in found]).all()
        capped = jnp.stack([x.capped for x in found]).any()
        return Estimate(
            whole, converged, evidence.abundance * jnp.nan, tuple(x.memory for x in found), capped
        )
