"""The scores of a harvest rule's parameters in one replicate, and their derivatives through the loop."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish.backend import packing
from jaxfish.backend.compiler import unwrap_user_functions
from jaxfish.backend.fusion import inlined
from jaxfish.errors import InputError
from jaxfish.management.loop import Trial, play
from jaxfish.management.metrics import utility
from jaxfish.management.rules import Now
from jaxfish.management.traced import Real, Whole
from jaxfish.population.arrays import NumpyOrJax

Scores = dict[str, Array]
LEAST_WIDTH = 0.03  # of the step at the limit, in log biomass
_TRACE = 1e-30  # added to catch, so that a power below 1 has a finite derivative at 0


class TunedRule(eqx.Module):
    """A rule with new parameter values, which replace a dataclass's fields or are passed as keywords."""

    rule: Callable[..., Array]
    values: dict[str, Array]

    def __call__(self, now: Now) -> Array:
        """Return the rule's TAC at the new values."""
        if dataclasses.is_dataclass(self.rule) and not isinstance(self.rule, type):
            return dataclasses.replace(self.rule, **self.values)(now)
        return self.rule(now, **self.values)


class Goal(eqx.Module):
    """The objective of tuning.

    Attributes:
        utility: A power of the joint catch, or a function of the trajectories.
        limit: The biomass below which a year is unsafe. It is a share of BMSY for the measure
            `p_below_limit`, and Blim for ICES's measures.
        risk_years: The years in which risk is counted, from 1, or None for all.
    """

    utility: Real | Callable[[dict[str, Array]], Real | None]
    limit: Real
    names: tuple[str, ...] = eqx.field(static=True)
    layout: packing.Layout = eqx.field(static=True)  # of a point
    risk_measure: str = eqx.field(static=True, default="p_below_limit")
    risk_years: tuple[int, int] | None = eqx.field(static=True, default=None)

    def risks(self, is_below: Float[Array, "year stock"]) -> Float[Array, " risk"]:
        """Return a replicate's part in each risk that is to be held, which is the mean over replicates.

        There is one for each stock, except that Prob3 is held by holding the risk of every year.
        """
        first, last = self.risk_years or (1, len(is_below))
        is_below = is_below[first - 1 : last]
        if self.risk_measure == "prob3":
            return is_below.ravel()
        return is_below.max(0) if self.risk_measure == "prob2" else is_below.mean(0)


class Candidates(eqx.Module):
    """A trial of one procedure, and the parameter vectors to try. Those past `count` are padding."""

    trial: Trial
    goal: Goal
    points: Float[NumpyOrJax, "point parameter"]
    count: Whole


def _scores(trial: Trial, goal: Goal, point: Float[Array, " parameter"]) -> Scores:
    """Run the trial with the rule's parameters at `point`, and return its utility, catch and risk."""
    values = dict(zip(goal.names, packing.unpack(point, goal.layout), strict=True))
    (procedure,), soft, years = trial.procedures, trial.softness, trial.world.years
    assert procedure.rule is not None
    procedure = dataclasses.replace(procedure, rule=TunedRule(procedure.rule, values))
    trajectory = {
        name: x[0] for name, x in play(dataclasses.replace(trial, procedures=(procedure,))).items()
    }
    unit = trajectory["bmsy"] if goal.risk_measure == "p_below_limit" else 1.0
    status = (trajectory["biomass"] / unit).reshape(years, -1)
    catch = trajectory.get("season_catch", trajectory["catch"]).reshape(-1, status.shape[1])
    value = (
        goal.utility(trajectory)
        if callable(goal.utility)
        else utility(catch + _TRACE, goal.utility)
    )
    if value is None or jnp.ndim(value):
        raise InputError("tune.utility: it should return one number.")
    result = {"utility": jnp.asarray(value, float), "catch": catch.sum() / years}
    result["risk"] = goal.risks(jnp.where(jnp.isnan(status), jnp.nan, status < goal.limit))
    result |= {
        name: trajectory[name].sum().astype(float) for name in ("fitted", "failed", "fallback")
    }
    if soft is None:
        shown = "tac", "estimated_biomass", "biomass"
        return result | {name: trajectory[name].reshape(years, -1).sum(1) for name in shown}
    below = jax.nn.sigmoid(-jnp.log(status / goal.limit + _TRACE) / (LEAST_WIDTH + soft))
    return result | {"smooth": jnp.append(result["utility"], goal.risks(below))}


def _each(given: Candidates, function: Callable[[Trial, Goal, Array], Scores]) -> Scores:
    trial, goal = unwrap_user_functions((given.trial, given.goal))
    one = inlined(lambda point: function(trial, goal, point))
    shapes = jax.eval_shape(one, given.points[0])
    blank = {name: jnp.zeros((len(given.points), *x.shape)) for name, x in shapes.items()}

    def fill(i: Array, done: Scores) -> Scores:
        result = one(given.points[i])
        return {
            name: lax.dynamic_update_index_in_dim(x, result[name], i, 0) for name, x in done.items()
        }

    return lax.fori_loop(0, given.count, fill, blank)


def scores(given: Candidates) -> Scores:
    """Return the scores at each candidate point.

    If the trial has a softness, `smooth` holds the utility and then each smoothed risk.
    """
    return _each(given, _scores)


def slopes(given: Candidates) -> Scores:
    """Return the scores at each candidate point, with the Jacobian of `smooth` under `slopes`.

    Forward mode is used because it works through any loop, and a rule has few parameters.
    """

    def with_slopes(trial: Trial, goal: Goal, point: Array) -> Scores:
        def smooth(point: Array) -> tuple[Array, Scores]:
            result = _scores(trial, goal, point)
            return result["smooth"], result

        derivatives, result = jax.jacfwd(smooth, has_aux=True)(point)
        return result | {"slopes": derivatives}

    return _each(given, with_slopes)
