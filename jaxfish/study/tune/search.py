"""Stochastic gradient ascent from several starts, and the choice among their ends by the exact rule.

Parameters are shares of their ranges here. A risk limit is an augmented Lagrangian in the search, and is
then made good along the way in which risk falls.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

from jaxfish.study.tune.judge import Judge
from jaxfish.study.tune.quest import Points, Space

CHOOSING, SEARCHING = 10**6, 10**7  # the first of their replicates; those that score come before
RATES, SOFTNESS = (0.1, 0.004), (0.05, 0.002)  # at the first step and the last
AVERAGED = 0.25  # the last share of the steps, whose mean is a start's end
PENALTY, PRICING, MEMORY = 0.05, 0.003, 0.3  # more of the last two makes the search swing
MARGIN = 2 * 2**0.5  # standard errors: the unseen replicates err as much as those that choose
RETREATS = np.array([-0.04, -0.015, 0, 0.015, 0.04, 0.1, 0.25, 0.6])


class Ascent(NamedTuple):
    """The search, by step and start."""

    shares: Float[np.ndarray, "step start parameter"]
    utility: Float[np.ndarray, "step start"]
    risk: Float[np.ndarray, "step start"]  # that of the stock which has most
    safer: Float[np.ndarray, "start parameter"]  # the direction in which it falls
    lost: float  # the share of the gradients that were not numbers

    @property
    def ends(self) -> Points:
        """Averaging takes out most of the last steps' noise."""
        return self.shares[-int(AVERAGED * len(self.shares)) :].mean(0)


def starts(space: Space, count: int, rng: np.random.Generator) -> Points:
    """The rule's own values, and a Latin hypercube in which a name's elements begin alike."""
    strata = np.array([rng.permutation(count) for _ in space.names]).T + rng.random(
        (count, len(space.names))
    )
    found = np.repeat(0.05 + 0.9 * strata / count, len(space.elements) // len(space.names), 1)
    if space.given is not None:
        found[0] = space.shares(space.given)
    return found


@functools.cache
def _adam() -> tuple[Any, Any]:
    # A short memory, because the slopes on a plateau are far smaller than those on its edge.
    adam = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-10)
    return jax.jit(adam.init), jax.jit(adam.update)


def ascend(judge: Judge, shares: Points, advance: Callable[[int], None]) -> Ascent:
    """Each step has replicates of its own, which all the starts share."""
    settings, space = judge.quest.settings, judge.space
    (begin, update), limit, lost = _adam(), settings.risk, 0.0
    state, path, stocks = begin(shares), [], len(judge.operating.stocks)
    prices, risks = np.zeros((2, len(shares), stocks))
    riskier, scale = np.zeros((len(shares), stocks, shares.shape[1])), 0.0
    schedule = zip(
        np.geomspace(*RATES, settings.steps), np.geomspace(*SOFTNESS, settings.steps), strict=True
    )
    for step, (rate, softness) in enumerate(schedule):
        first = SEARCHING + step * settings.batch
        found = judge.slopes(space.natural(shares), range(first, first + settings.batch), softness)
        lost += (~np.isfinite(found["slopes"])).any((-1, -2)).mean() / settings.steps
        utility, risk, slopes = (
            judge.weighted(np.nan_to_num(found[x], posinf=0, neginf=0)).mean(0)
            for x in ("utility", "risk", "slopes")
        )
        slopes *= space.upper - space.lower
        scale = scale or np.abs(utility).max()
        gradient = slopes[:, 0] / (scale or 1.0)
        if limit:
            risks += (risk - risks) * (1 - MEMORY * bool(step))
            riskier += (slopes[:, 1:] - riskier) / 20
            excess = np.minimum(risks / limit - 1, 3.0)
            prices = np.maximum(prices + PRICING * excess, 0.0)
            weights = np.maximum(prices + PENALTY * excess, 0.0) / np.maximum(risks, limit)
            gradient -= (weights[..., None] * slopes[:, 1:]).sum(1)
        path.append((shares, utility, risk.max(1)))
        move, state = update(gradient, state)
        shares = np.clip(shares + rate * np.asarray(move), 0, 1)
        advance(1)
    safer = -((prices + 1e-6)[..., None] * riskier).sum(1)
    safer[((shares <= 0) & (safer < 0)) | ((shares >= 1) & (safer > 0))] = 0
    safer /= np.abs(safer).max(1, keepdims=True) + 1e-300
    return Ascent._make([*map(np.array, zip(*path, strict=True)), safer, lost])


class Choice(NamedTuple):
    """The best point, and the utility of each start's best in each replicate."""

    shares: Points
    safe: bool
    rivals: Float[np.ndarray, "replicate rival"]  # the chosen one's first; only those that are safe


def choose(judge: Judge, ascent: Ascent) -> Choice:
    """On replicates that the search has not met. If nothing is safe, the least risky is taken."""
    limit, count = judge.quest.settings.risk, judge.quest.experiment.design.replicates

    def tried(shares: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Utility by replicate, whether each point is safe, and a merit that puts safety first."""
        points = judge.space.natural(np.clip(shares, 0, 1))
        found = judge.scores(points, range(CHOOSING, CHOOSING + count), names=["utility", "risk"])
        utility, risk = (judge.weighted(found[x]) for x in ("utility", "risk"))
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
