"""The closed loop of a management strategy evaluation: one replicate under several procedures.

In each step the estimator and the procedure set a TAC from the data so far. The implementation model
turns the TAC into an intended catch, the population supplies as much of it as it can, and the
observation model adds a row to the data. A step is a year, or a season if the year has several. The
whole loop is a pure function.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxfish import backend
from jaxfish.backend.compiler import UserFunction, unwrap_user_functions
from jaxfish.backend.fusion import inlined, kept
from jaxfish.inference.density import by_row
from jaxfish.inference.execution import choose
from jaxfish.management import random_draws
from jaxfish.management.category_3.length_sampling import CATCH_LENGTHS, LengthSampling
from jaxfish.management.estimators import Estimate, Estimator, Evidence
from jaxfish.management.interim import Advice
from jaxfish.management.observation import (
    ImplementationModel,
    ObservationModel,
    ObservationPrior,
    Seen,
)
from jaxfish.management.population import OperatingModel, Outcome, Population
from jaxfish.management.procedure import AssessmentResult, Procedure, ProcedureState
from jaxfish.management.rules import Now, latest
from jaxfish.management.traced import Real, Whole
from jaxfish.population.arrays import NumpyOrJax

_SUMMED = "catch", "tac"


def user_part(part: object) -> Any:
    """Wrap a user's function or object so that it can stand for any part of a `World` or a `Trial`.

    The loop unwraps it before use, so it has whichever interface its place requires.
    """
    return UserFunction(part)


class World(eqx.Module):
    """One replicate of one scenario."""

    operating_model: OperatingModel
    observation: ObservationModel | ObservationPrior
    implementation: ImplementationModel
    seed: Whole
    replicate: Int[NumpyOrJax, "*replicate"] | int  # Only `play_each` takes several.
    first_year: Whole  # of the projection
    years: int = eqx.field(static=True)
    seasons: int = eqx.field(static=True, default=1)
    lengths: LengthSampling | None = None


class Trial(eqx.Module):
    """One replicate with the procedures that share an estimator, and so share their first estimate.

    `lag` is the delay of the data, in time steps. `softness` is set only where the trial is to be
    differentiated; see `Now`. The first `unrecorded` years are a burn-in, which is left out of the results.
    """

    world: World
    estimator: Estimator | None
    procedures: tuple[Procedure, ...]
    lag: int = eqx.field(static=True)
    softness: Real | None = None
    unrecorded: int = eqx.field(static=True, default=0)


class InitialConditions(NamedTuple):
    """The state of a replicate at the start of its projection."""

    streams: random_draws.Streams
    population: Population
    past: Outcome
    observation: ObservationModel
    data: Seen


def initial_conditions(world: World) -> InitialConditions:
    """Simulate a replicate's history and its data.

    An observation model that has a method `history` supplies the historical data itself.
    """
    streams = random_draws.Streams.of(world.seed, world.replicate)
    population, past = world.operating_model(streams.history)
    observation = random_draws.for_replicate(world.observation, streams.observation)

    def observed(model: ObservationModel) -> Seen:
        key_of = partial(random_draws.in_year, streams.observation)
        return jax.vmap(model)(past, jax.vmap(key_of)(jnp.arange(len(past.catch))))

    data = observation.history(past) if hasattr(observation, "history") else observed(observation)
    if world.lengths is not None:
        data = data | observed(world.lengths)
    return InitialConditions(
        streams, jax.tree.map(jnp.asarray, population), past, observation, data
    )


class _State(NamedTuple):
    truths: tuple[Population, ...]  # from `lag` steps ago up to now
    data: Seen
    abundance: Array
    tacs: Array  # by row; in the history, the recorded catches
    estimate: Estimate | None
    first: Estimate | None
    carried_state: ProcedureState


def _zeros(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def _with_row(rows: Array, row: Array, t: Array) -> Array:
    """Return the rows with row `t` replaced. `rows.at[t].set` would compile to a loop of its own."""
    row = jnp.broadcast_to(row, rows.shape[1:]).astype(rows.dtype)
    return lax.dynamic_update_index_in_dim(rows, row, t, 0)


def _ending(rows: Array, steps: Array) -> Array:
    """Return the first `steps` rows, moved to the end of the array and preceded by NaN."""
    return lax.dynamic_slice_in_dim(jnp.concatenate([rows * jnp.nan, rows]), steps, len(rows))


class _Loop:
    """The steps of one trial, with the constants and initial state that they share during tracing."""

    def __init__(self, trial: Trial) -> None:
        self.trial, self.world = trial, trial.world
        self.streams, population, past, self.observation, data = initial_conditions(trial.world)
        self.start, self.steps = len(past.catch), trial.world.years * trial.world.seasons
        self.last_catch = latest(data["catch"][: self.start - trial.lag])
        self.implementation = random_draws.for_replicate(
            trial.world.implementation, self.streams.implementation
        )
        self.estimator = random_draws.for_replicate(trial.estimator, self.streams.estimator)
        self.estimate = inlined(self._estimate)  # so that it is traced once

        def extended(rows: Array) -> Array:
            later = jnp.full((self.steps, *rows.shape[1:]), jnp.nan)
            return jnp.concatenate([rows, later])

        data, abundance = jax.tree.map(extended, (data, past.abundance))
        estimate, tac = None, jnp.zeros_like(past.catch[0])
        if self.estimator is not None:
            blank = getattr(self.estimator, "blank", lambda _: None)(population)
            evidence = Evidence(data, jnp.zeros((), int), population, abundance, blank)
            estimate = _zeros(jax.eval_shape(self.estimate, evidence))._replace(memory=blank)
        stock = None if estimate is None else estimate.population
        zero = jnp.zeros((), int)
        procedure_state = ProcedureState(zero, jnp.array(False), Advice(*[tac] * 4), stock, zero)
        truths = (population,) * (trial.lag + 1)
        self.begun = _State(
            truths, data, abundance, data["catch"], estimate, estimate, procedure_state
        )

    def _estimate(self, evidence: Evidence) -> Estimate:
        known = jnp.arange(len(evidence.abundance)) < evidence.steps
        data, abundance = jax.tree.map(
            lambda x: by_row(known, x, jnp.nan), (evidence.data, evidence.abundance)
        )
        assert self.estimator is not None
        estimate = self.estimator(
            evidence._replace(data=data, abundance=abundance),
            random_draws.in_year(self.streams.estimator, evidence.steps),
        )
        estimate = (
            estimate._replace(abundance=abundance) if estimate.abundance is None else estimate
        )
        return jax.tree.map(jnp.asarray, estimate)

    def _caught_up(self, stock: Population, tacs: Array, t: Array) -> Population:
        """Project an estimate through the steps of the lag, under their TACs.

        Historical steps are skipped unless the estimator works from data, because the true stock, from
        which the others start, is not available before the projection.
        """
        earliest = 0 if getattr(self.estimator, "from_data", False) else self.start
        for back in range(self.trial.lag, 0, -1):
            stock = choose(t - back >= earliest, stock.fished(tacs[t - back], None)[0], stock)
        return stock

    def _decide(
        self, procedure: Procedure, state: _State, t: Array
    ) -> tuple[ProcedureState, Array, Array]:
        """Return the procedure's new state, its TAC for step `t`, and whether that is a fallback."""
        steps, place = t - self.trial.lag, procedure.place
        catch, index = (
            _ending(x, steps) for x in (state.data["catch"], state.data["index"][:, place])
        )
        rows = jnp.arange(len(catch)) + steps - len(catch)
        before, at_first = rows < self.start, rows < self.start - self.trial.lag
        seasons = self.world.seasons
        earlier = kept(state.tacs[t - seasons])  # or XLA would copy them all, to read it later
        tac = jnp.where((t == self.start) & (seasons == 1), self.last_catch, earlier)
        year = self.world.first_year + (t - self.start) // seasons
        now = Now(
            year,
            tac,
            catch,
            index,
            before,
            None,
            t % seasons,
            seasons,
            self.trial.softness,
            at_first,
        )
        if self.world.lengths is not None:
            samples = self.world.lengths.known(_ending(state.data[CATCH_LENGTHS], steps))
            now = dataclasses.replace(now, lengths=samples)
        fresh = AssessmentResult(jnp.array(True), None, index)
        if (estimate := state.estimate) is not None:
            assert estimate.abundance is not None
            stock = self._caught_up(estimate.population, state.tacs, t)
            fresh = AssessmentResult(
                estimate.converged, stock, _ending(estimate.abundance[:, place], steps)
            )
        return procedure.decide(state.carried_state, now, fresh)

    def _assess(self, state: _State, number: Array, t: Array) -> _State:
        """Update the estimate if one is due. The first procedure makes the first estimate for all."""
        if (last := state.estimate) is None:
            return state
        opens = t == self.start
        evidence = Evidence(
            state.data, t - self.trial.lag, state.truths[0], state.abundance, last.memory
        )

        def assess() -> tuple[Estimate, Estimate]:
            updated = self.estimate(evidence)
            return updated, choose(opens, updated, state.first)

        due = (state.carried_state.wait <= 0) & ~(opens & (number > 0))
        estimate, first = lax.cond(due, assess, lambda: (last, state.first))
        return state._replace(estimate=estimate, first=first)

    def _fish(self, truth: Population, tac: Array, t: Array) -> tuple[Population, Outcome, Seen]:
        sought = self.implementation(tac, random_draws.in_year(self.streams.implementation, t))
        after, outcome = truth.fished(sought, random_draws.in_year(self.streams.nature, t))
        key = random_draws.in_year(self.streams.observation, t)
        seen = self.observation(outcome, key)
        if self.world.lengths is not None:
            seen = seen | self.world.lengths(outcome, key)
        return after, outcome._replace(detail=None), seen

    def step(self, number: Array, state: _State, t: Array) -> tuple[_State, dict[str, Array]]:
        """Simulate time step `t` under procedure `number`. Return the new state and the step's record."""
        due, state = state.carried_state.wait <= 0, self._assess(state, number, t)
        branches = [partial(self._decide, x, state, t) for x in self.trial.procedures]
        carried, tac, unusable = lax.switch(number, branches)
        after, outcome, seen = self._fish(state.truths[-1], tac, t)

        record = {
            name: getattr(outcome, name) for name in ("biomass", "f", "catch", "bmsy", "fmsy")
        }
        record |= {"tac": tac, "fallback": unusable, "estimated_biomass": jnp.nan * tac}
        record |= dict.fromkeys(("fitted", "failed", "capped"), jnp.array(False))
        if (estimate := state.estimate) is not None:
            assert carried.stock is not None
            record["estimated_biomass"] = jnp.where(carried.advised, carried.stock.biomass, jnp.nan)
            record["fitted"] = due & getattr(self.estimator, "is_a_fit", True)
            record |= {"failed": due & ~estimate.converged, "capped": due & estimate.capped}
            carried = carried._replace(stock=carried.stock.fished(tac, None)[0])
        data, abundance, tacs = jax.tree.map(
            lambda rows, row: _with_row(rows, row, t),
            (state.data, state.abundance, state.tacs),
            (seen, outcome.abundance, tac),
        )
        truths = *state.truths[1:], after
        return _State(truths, data, abundance, tacs, estimate, state.first, carried), record

    def trajectory(self, first: Estimate | None, number: Array) -> tuple[_State, dict[str, Array]]:
        """Simulate the whole projection under one procedure. Return the final state and yearly records."""
        state, step = self.begun._replace(estimate=first, first=first), partial(self.step, number)
        rows, scan = self.start + jnp.arange(self.steps), backend.current().scan_drawing_ahead
        if burn_in := self.trial.unrecorded * self.world.seasons:
            state, _ = scan(lambda *given: (step(*given)[0], None), state, rows[:burn_in])
            rows = rows[burn_in:]
        end, record = scan(step, state, rows)
        return end, by_year(record, self.world.seasons, ("biomass", "f", "catch"))


def by_year(
    record: dict[str, Array], seasons: int, seasonal: Sequence[str] = ()
) -> dict[str, Array]:
    """Aggregate seasonal records to years.

    Catches and TACs are summed, a flag is set if it is in any season, and the rest are averaged. The
    records named in `seasonal` are also kept by season, as `season_<name>`.
    """
    if seasons == 1:
        return record
    annual = {}
    for name, x in record.items():
        x = x.reshape(-1, seasons, *x.shape[1:])
        annual[name] = x.any(1) if x.dtype == bool else x.sum(1) if name in _SUMMED else x.mean(1)
        annual |= {f"season_{name}": x} if name in seasonal else {}
    return annual


def play(trial: Trial) -> dict[str, Array]:
    """Run a trial and return its trajectories, by procedure and year."""
    return backend.current().call_without_dead_code(lambda: replay(trial)[0])


def play_each(trial: Trial) -> dict[str, Array]:
    """Run a trial for each replicate number in the array `trial.world.replicate`."""

    def one(number: Array) -> dict[str, Array]:
        return play(
            dataclasses.replace(trial, world=dataclasses.replace(trial.world, replicate=number))
        )

    return lax.map(one, trial.world.replicate)


def replay(trial: Trial) -> tuple[dict[str, Array], Seen]:
    """Return the trajectories of `play`, and the data that each procedure had gathered by the end."""
    loop = _Loop(unwrap_user_functions(trial))

    def procedure(first: Estimate | None, number: Array) -> tuple[Estimate | None, PyTree]:
        end, record = loop.trajectory(first, number)
        return end.first, (record, end.data)

    return lax.scan(procedure, loop.begun.first, jnp.arange(len(trial.procedures)))[1]
