"""Search by stochastic gradient ascent from several starts, and choose among their ends.

Parameters are shares of their ranges here. The search uses the smoothed rule, and treats a risk limit by
an augmented Lagrangian. The choice uses the exact rule, and meets the limit by a line search in the
direction in which risk falls.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

from jaxfish.workflows.tune.rule_evaluator import RuleEvaluator
from jaxfish.workflows.tune.tuning_problem import Points, SearchSpace

# The first replicate numbers for the choice and for the search. Those for scoring start at 0.
CHOOSING, SEARCHING = 10**6, 10**7
RATES, SOFTNESS = (0.1, 0.004), (0.05, 0.002)  # at the first step and the last
AVERAGED = 0.25  # A start's end point is its mean over this last share of the steps.
# Larger values of the last two make the search oscillate.
PENALTY, PRICING, MEMORY = 0.05, 0.003, 0.3
# The safety margin in standard errors. The unseen replicates have as much sampling error as those that
# make the choice, hence the square root of 2.
MARGIN = 2 * 2**0.5
RETREATS = np.array([-0.04, -0.015, 0, 0.015, 0.04, 0.1, 0.25, 0.6])


class Ascent(NamedTuple):
    """The path of the search from every start.

    Attributes:
        shares: The parameters, as shares of their ranges.
        risk: The highest risk among the stocks.
        safer: The direction in which risk falls, at the end of the search.
        lost: The share of the gradients that were not finite.
    """

    shares: Float[np.ndarray, "step start parameter"]
    utility: Float[np.ndarray, "step start"]
    risk: Float[np.ndarray, "step start"]
    safer: Float[np.ndarray, "start parameter"]
    lost: float

    @property
    def ends(self) -> Points:
        """Each start's end point: its mean over the last steps, which removes most of their noise."""
        return self.shares[-int(AVERAGED * len(self.shares)) :].mean(0)


def starts(space: SearchSpace, count: int, rng: np.random.Generator) -> Points:
    """Return `count` starting points from a Latin hypercube, as shares of the ranges.

    All elements of a parameter start equal. The rule's own values, if it has any, replace the first
    point.
    """
    strata = np.array([rng.permutation(count) for _ in space.names]).T + rng.random(
        (count, len(space.names))
    )
    points = np.repeat(0.05 + 0.9 * strata / count, len(space.elements) // len(space.names), 1)
    if space.given is not None:
        points[0] = space.shares(space.given)
    return points


@functools.cache
def _adam() -> tuple[optax.TransformInitFn, optax.TransformUpdateFn]:
    # Adam's memory is short, because gradients on a plateau are far smaller than at its edge.
    adam = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-10)
    return jax.jit(adam.init), jax.jit(adam.update)


def ascend(rule_evaluator: RuleEvaluator, shares: Points, advance: Callable[[int], None]) -> Ascent:
    """Run Adam from each start in `shares`, calling `advance` after each step.

    Each step uses new replicates, which all the starts share. The learning rate and the smoothing of the
    rule both decline geometrically.
    """
    settings, space = rule_evaluator.tuning_problem.settings, rule_evaluator.space
    (begin, update), limit, lost = _adam(), settings.risk, 0.0
    state, path, stocks = begin(shares), [], len(rule_evaluator.stocks_at_risk)
    multipliers, risks = np.zeros((2, len(shares), stocks))
    risk_gradient, scale = np.zeros((len(shares), stocks, shares.shape[1])), 0.0
    schedule = zip(
        np.geomspace(*RATES, settings.steps), np.geomspace(*SOFTNESS, settings.steps), strict=True
    )
    for step, (rate, softness) in enumerate(schedule):
        first = SEARCHING + step * settings.batch
        scores = rule_evaluator.slopes(
            space.natural(shares), range(first, first + settings.batch), softness
        )
        lost += (~np.isfinite(scores["slopes"])).any((-1, -2)).mean() / settings.steps
        utility, risk, slopes = (
            rule_evaluator.weighted(np.nan_to_num(scores[x], posinf=0, neginf=0)).mean(0)
            for x in ("utility", "risk", "slopes")
        )
        slopes *= space.upper - space.lower
        scale = scale or np.abs(utility).max()
        gradient = slopes[:, 0] / (scale or 1.0)
        if limit:
            risks += (risk - risks) * (1 - MEMORY * bool(step))
            risk_gradient += (slopes[:, 1:] - risk_gradient) / 20
            excess = np.minimum(risks / limit - 1, 3.0)
            multipliers = np.maximum(multipliers + PRICING * excess, 0.0)
            weights = np.maximum(multipliers + PENALTY * excess, 0.0) / np.maximum(risks, limit)
            gradient -= (weights[..., None] * slopes[:, 1:]).sum(1)
        path.append((shares, utility, risk.max(1)))
        move, state = update(gradient, state)
        shares = np.clip(shares + rate * np.asarray(move), 0, 1)
        advance(1)
    safer = -((multipliers + 1e-6)[..., None] * risk_gradient).sum(1)
    safer[((shares <= 0) & (safer < 0)) | ((shares >= 1) & (safer > 0))] = 0
    safer /= np.abs(safer).max(1, keepdims=True) + 1e-300
    return Ascent._make([*map(np.array, zip(*path, strict=True)), safer, lost])


class Choice(NamedTuple):
    """The point chosen from the ends of the search.

    Attributes:
        shares: The point, as shares of the ranges.
        safe: Whether it meets the risk limit with a margin for sampling error.
        rivals: The utility in each replicate of each start's best safe point, the best start's first.
    """

    shares: Points
    safe: bool
    rivals: Float[np.ndarray, "replicate rival"]


def choose(rule_evaluator: RuleEvaluator, ascent: Ascent) -> Choice:
    """Choose the safe point of highest utility, on replicates that the search has not used.

    If no point is safe, the least risky is chosen.
    """
    limit, count = (
        rule_evaluator.tuning_problem.settings.risk,
        rule_evaluator.tuning_problem.experiment.design.replicates,
    )

    def tried(shares: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the utility by replicate, whether each point is safe, and a merit with safety first."""
        points = rule_evaluator.space.natural(np.clip(shares, 0, 1))
        scores = rule_evaluator.scores(
            points, range(CHOOSING, CHOOSING + count), names=["utility", "risk"]
        )
        utility, risk = (rule_evaluator.weighted(scores[x]) for x in ("utility", "risk"))
        highest = (risk.mean(0) + MARGIN * risk.std(0, ddof=1) / count**0.5).max(1)
        safe = highest <= (limit or np.inf)
        merit = np.where(safe, utility.mean(0), -np.inf) if safe.any() else -highest
        return utility, safe, np.nan_to_num(merit, nan=-np.inf)

    retreats = RETREATS if limit else np.zeros(1)
    shares = ascent.ends[:, None] + retreats[:, None] * ascent.safer[:, None]
    utility, safe, merit = tried(shares.reshape(-1, shares.shape[2]))
    each = merit.reshape(len(shares), -1).argmax(1) + len(retreats) * np.arange(len(shares))
    each = each[np.argsort(-merit[each], kind="stable")]
    start, place = divmod(each[0], len(retreats))
    best = shares[start, place]
    if place and safe.any():
        finer = np.linspace(best, shares[start, place - 1], len(RETREATS), endpoint=False)
        best = finer[tried(finer)[2].argmax()]
    return Choice(np.clip(best, 0, 1), bool(safe.any()), utility[:, each[safe[each]]])
