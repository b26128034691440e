"""A management procedure: when to assess, what to do between, and what to do if something fails."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfish.errors import InputError
from jaxfish.inference.execution import choose
from jaxfish.management.interim import Advice, InterimStep
from jaxfish.management.population import ByStock, Population
from jaxfish.management.rules import NoEstimate, Now, Rule, Series
from jaxfish.management.traced import Boolean, Real, Whole


class ProcedureState(NamedTuple):
    """The state that a procedure carries from one time step to the next."""

    wait: Array  # steps until the next assessment
    advised: Array  # whether there is an assessment to base the TAC on
    advice: Advice
    stock: Population | None  # the estimated stock, projected to this year
    since: Whole = 0  # steps since the last good assessment


class AssessmentResult(NamedTuple):
    """The latest attempt at an estimate, as a rule needs it. It is used only when one was due."""

    converged: Boolean
    stock: Population | None  # at the start of this year
    abundance: Series


def _within(tac: ByStock, least: Real, most: Real) -> ByStock:
    """Clip the TAC, with a derivative that is finite even if a limit is infinite."""
    return jnp.where(tac < least, least, jnp.where(tac > most, most, tac))


class Procedure(eqx.Module):
    """The part of a management procedure that turns estimates into TACs.

    Attributes:
        rule: The harvest rule. It is None for an omniscient manager until its plan is known.
        between: The interim step, which sets the TAC between assessments.
        interval: The time between assessments, in steps of the loop, which are seasons if there are
            any.
        limits: The lowest and highest TAC.
        place: The position of the index series to use.
    """

    rule: Rule | None
    between: InterimStep
    interval: Whole
    holds: Boolean  # whether a failed fit holds the TAC until the next is due
    change: tuple[Real, Real]  # the least and the most, as multiples of the last TAC
    limits: tuple[Real, Real]
    place: int = eqx.field(static=True)

    def _tac(self, now: Now) -> ByStock:
        assert self.rule is not None
        tac = self.rule(dataclasses.replace(now, stock=NoEstimate()) if now.stock is None else now)
        if tac is None or jnp.shape(tac) not in ((), now.tac.shape):
            raise InputError("A rule must return one number, the TAC, or one for each stock.")
        return jnp.broadcast_to(jnp.asarray(tac, float), now.tac.shape)

    def _advice(self, now: Now, abundance: Series) -> Advice:
        tac = self._tac(now)
        if now.stock is None:
            return Advice(tac, tac, tac, tac)
        coming = now.stock.fished(tac, None)[1].abundance[self.place]
        return Advice.of(tac, now.index, abundance, coming)

    def decide(
        self, carried_state: ProcedureState, now: Now, fresh: AssessmentResult
    ) -> tuple[ProcedureState, ByStock, Array]:
        """Return the procedure's new state, the TAC, and whether the TAC is a fallback.

        The procedure falls back on the last TAC when the rule gives a negative or non-finite number.
        """
        assert self.rule is not None
        due = carried_state.wait <= 0
        new, failed = due & fresh.converged, due & ~fresh.converged
        stock = choose(new, fresh.stock, carried_state.stock)
        now = dataclasses.replace(now, stock=stock)
        advice = lax.cond(
            new, lambda: self._advice(now, fresh.abundance), lambda: carried_state.advice
        )
        advised = new | (carried_state.advised & ~(failed & self.holds))
        since, later = (
            jnp.where(new, 0, carried_state.since + 1),
            self.between(now, advice, self.rule),
        )
        if now.seasons > 1:  # an estimate serves all the seasons of its year
            later = jnp.where(since < now.seasons, self._tac(now), later)
        wanted = jnp.where(new, advice.tac, later)
        wanted = jnp.where(advised, wanted, now.tac)

        unusable = ~(jnp.isfinite(wanted) & (wanted >= 0))
        tac = jnp.where(unusable, now.tac, wanted)
        # A fishery that was closed could never reopen under a limit on change.
        tac = jnp.where(now.tac > 0, _within(tac, *(x * now.tac for x in self.change)), tac)
        tac = _within(tac, *self.limits)
        wait = jnp.where(
            failed & jnp.logical_not(self.holds),
            jnp.minimum(now.seasons, self.interval),
            self.interval,
        )
        return (
            ProcedureState(
                jnp.where(due, wait, carried_state.wait) - 1, advised, advice, stock, since
            ),
            tac,
            unusable,
        )
