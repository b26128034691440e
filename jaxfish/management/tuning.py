"""What a rule's parameters are worth in one replicate, and the derivatives of that through the loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish.batch import packing
from jaxfish.batch.compiler import opened
from jaxfish.errors import InputError
from jaxfish.management.loop import Trial, play
from jaxfish.management.metrics import utility
from jaxfish.management.rules import Now

Scores = dict[str, Array]
LEAST_WIDTH = 0.03  # of the step at the limit, in log biomass
_TRACE = 1e-30  # of catch, at which a power below 1 still has a slope


class Tuned(eqx.Module):
    """A rule at other values: those of its fields if it is a dataclass, or else of its keywords."""

    rule: Any
    values: dict[str, Array]

    def __call__(self, now: Now) -> Array:
        """The TAC."""
        if dataclasses.is_dataclass(type(self.rule)):
            return dataclasses.replace(self.rule, **self.values)(now)
        return self.rule(now, **self.values)


class Goal(eqx.Module):
    """`utility` is a power of the joint catch, or a function of the course."""

    utility: Any
    limit: Any  # as a share of BMSY
    names: tuple[str, ...] = eqx.field(static=True)
    layout: packing.Layout = eqx.field(static=True)  # of a point


class Candidates(eqx.Module):
    """A trial of one procedure, and the points to try its rule at. Those past `count` are padding."""

    trial: Trial
    goal: Goal
    points: Float[Any, "point parameter"]
    count: Any


def _scores(trial: Trial, goal: Goal, point: Float[Array, " parameter"]) -> Scores:
    values = dict(zip(goal.names, packing.unpack(point, goal.layout), strict=True))
    (procedure,), soft, years = trial.procedures, trial.softness, trial.world.years
    procedure = dataclasses.replace(procedure, rule=Tuned(procedure.rule, values))
    course = {
        name: x[0] for name, x in play(dataclasses.replace(trial, procedures=(procedure,))).items()
    }
    status = (course["biomass"] / course["bmsy"]).reshape(years, -1)
    catch = course.get("season_catch", course["catch"]).reshape(-1, status.shape[1])
    worth = (
        goal.utility(course) if callable(goal.utility) else utility(catch + _TRACE, goal.utility)
    )
    if worth is None or jnp.ndim(worth):
        raise InputError("tune.utility: it should return one number.")
    found = {"utility": jnp.asarray(worth, float), "catch": catch.sum() / years}
    found["risk"] = jnp.where(jnp.isnan(status), jnp.nan, status < goal.limit).mean(0)
    found |= {name: course[name].sum().astype(float) for name in ("fitted", "failed", "fallback")}
    if soft is None:
        shown = "tac", "estimated_biomass", "biomass"
        return found | {name: course[name].reshape(years, -1).sum(1) for name in shown}
    below = jax.nn.sigmoid(-jnp.log(status / goal.limit + _TRACE) / (LEAST_WIDTH + soft))
    return found | {"smooth": jnp.append(found["utility"], below.mean(0))}


def _each(given: Candidates, function: Callable[[Trial, Goal, Array], Scores]) -> Scores:
    trial, goal = opened((given.trial, given.goal))
    one = jax.jit(lambda point: function(trial, goal, point), inline=True)
    shapes = one.eval_shape(given.points[0])
    blank = {name: jnp.zeros((len(given.points), *x.shape)) for name, x in shapes.items()}

    def fill(i: Array, done: Scores) -> Scores:
        found = one(given.points[i])
        return {
            name: lax.dynamic_update_index_in_dim(x, found[name], i, 0) for name, x in done.items()
        }

    return lax.fori_loop(0, given.count, fill, blank)


def scores(given: Candidates) -> Scores:
    """By point. With a softness, `smooth` is the utility and then each stock's risk, for a search."""
    return _each(given, _scores)


def slopes(given: Candidates) -> Scores:
    """The same, with the `slopes` of `smooth`. Forward mode suits any loop, and a rule's few numbers."""

    def with_slopes(trial: Trial, goal: Goal, point: Array) -> Scores:
        def smooth(point: Array) -> tuple[Array, Scores]:
            found = _scores(trial, goal, point)
            return found["smooth"], found

        derivatives, found = jax.jacfwd(smooth, has_aux=True)(point)
        return found | {"slopes": derivatives}

    return _each(given, with_slopes)
