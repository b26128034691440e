"""The length assessment in the loop: each stock's is refitted at the start of a year."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.assessments.length.model import LengthModel
from jaxfish.assessments.length.seasonal.population import (
    Seasonal,
    SeasonalOptions,
    SeasonalStock,
    State,
)
from jaxfish.inference.density import Density
from jaxfish.inference.model import Values
from jaxfish.inference.refit import Refit
from jaxfish.management.estimators import Estimate, Evidence
from jaxfish.management.fitted.assessment import Assessment
from jaxfish.management.fitted.projection_inputs import ProjectionInputs
from jaxfish.management.observation import Seen
from jaxfish.management.population import Outcome, Population

Slots = tuple[
    tuple[int, int], ...
]  # for each slot of a column, the loop's series or gear, and the season


class LengthProjectionInputs(ProjectionInputs):
    """The projection inputs of the length model. `indexed` has the same meaning as in `SeasonalStock`."""

    indexed: tuple[tuple[int, int], ...] = eqx.field(static=True)
    index_slots: Slots = eqx.field(static=True)
    sample_slots: Slots = eqx.field(static=True)

    linked: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "log_index": ("index_sd",),
        "lengths": ("sample_size",),
    }

    def by_year(self, model: LengthModel, data: Seen) -> Seen:
        """Convert one stock's data by season into the model's columns, which are by year."""
        years = {name: x.reshape(-1, model.seasons, *x.shape[1:]) for name, x in data.items()}
        index = jnp.stack([years["index"][:, season, i] for i, season in self.index_slots], 1)
        compositions, caught = [], years["catch"][..., None] > 0
        for (i, season), slot in zip(self.sample_slots, model.sampled, strict=True):
            shares = years["lengths"][:, season, i, : len(model.sizes)]
            compositions.append(
                shares if slot.gear else jnp.where(caught[:, season], shares, jnp.nan)
            )
        return {
            "catch": years["catch"],
            "log_index": jnp.log(index),
            "lengths": jnp.stack(compositions, 1),
        }

    def inputs(self, data: Seen) -> Values:
        """Return the catch columns. A season without catch has no observation of its log catch."""
        catch = data["catch"]
        return {"catch": catch, "log_catch": jnp.log(jnp.where(catch > 0, catch, jnp.nan))}

    def past(self, density: Density, p: Values, states: Array) -> Outcome:
        """Return a placeholder of NaN, since in a seasonal loop no TAC uses the residuals of an index."""
        return Outcome(*[jnp.full(len(states), jnp.nan)] * 6)

    def population(
        self, density: Density, p: Values, states: Array, past: Outcome, key: Array | None
    ) -> Seasonal:
        """Return the stock at the end of the data, with mean recruitment to come."""
        model = density.model
        assert isinstance(model, LengthModel)
        members, stocks = (
            (SeasonalStock(model, p, self.indexed, ()),),
            (self.last(density, states),),
        )
        return Seasonal.begun(
            members, SeasonalOptions(self.max_f), stocks, density.problem.steps * model.seasons
        )


class EachStock(eqx.Module):
    """An estimator that assesses each stock separately. It fails in a year if any stock's fit does."""

    assessments: tuple[Assessment, ...]

    from_data: ClassVar[bool] = True

    def differentiable(self) -> Self:
        """Return a copy whose estimates can be differentiated, as `Assessment.differentiable` does."""
        return dataclasses.replace(
            self, assessments=tuple(x.differentiable() for x in self.assessments)
        )

    def blank(self, truth: Population) -> tuple[Refit, ...]:
        """Return each assessment's initial memory, which holds no fit."""
        return tuple(x.blank(truth) for x in self.assessments)

    def __call__(self, evidence: Evidence, key: Array) -> Estimate:
        """Refit each stock to the whole years of data so far, and join the estimated stocks."""
        estimates: list[Estimate] = []
        for i, (assessment, memory) in enumerate(
            zip(self.assessments, evidence.memory, strict=True)
        ):
            model, projection_inputs = assessment.problem.model, assessment.projection_inputs
            assert isinstance(model, LengthModel)
            assert isinstance(projection_inputs, LengthProjectionInputs)
            data = projection_inputs.by_year(
                model, {name: x[..., i] for name, x in evidence.data.items()}
            )
            estimates.append(
                assessment(
                    Evidence(
                        data, evidence.steps // model.seasons, evidence.truth, data["catch"], memory
                    ),
                    key,
                )
            )
        parts = [x.population for x in estimates if isinstance(x.population, Seasonal)]
        points, state = jax.tree.map(
            lambda *x: jnp.concatenate(x, -1), *((x.points, x.state[1:-1]) for x in parts)
        )
        stocks = sum((x.state.stocks for x in parts), ())
        state = State._make((stocks, *state, parts[0].state.t))
        whole = Seasonal(points, sum((x.members for x in parts), ()), parts[0].options, state)
        converged = jnp.stack([x.converged for x in estimates]).all()
        capped = jnp.stack([x.capped for x in estimates]).any()
        return Estimate(
            whole,
            converged,
            evidence.abundance * jnp.nan,
            tuple(x.memory for x in estimates),
            capped,
        )
