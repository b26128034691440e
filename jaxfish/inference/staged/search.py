"""The search. A factor is dear and a pass with an old one is cheap, so it is kept while it serves.

The search ends only where the whole Hessian has just been factorised exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfish.inference import parameters
from jaxfish.inference.optimise import DISTANCE, TOLERANCE, Point, choose
from jaxfish.inference.staged.riccati import Backward, Direction, Factor
from jaxfish.inference.staged.stages import Course, Parts, Stages

MOST_FACTORS, MOST_STALLS = 100, 5
REACH = 2.0  # the longest move in any element
PROGRESS = 0.2  # an old factor must shrink the decrement by this much at each step
NEAR, FAR = 3.0, 10.0  # decrements: within one a factor is kept, and past the other it stays rough
FIRST_DAMPING = 3.0  # it goes up and down by tens
STRIDE = 0.1  # outward
_TRIALS, _PAIRS = 12, 3


class Search(NamedTuple):
    """Where the search is."""

    course: Course
    direction: Direction
    step: Parts  # the direction's, corrected for what the steps since its factor have shown
    pairs: tuple[
        tuple[Parts, Parts, Parts], ...
    ]  # each a move, and the change in slope and in step
    fresh: Array  # whether the whole Hessian was factorised here
    years: Array  # to factorise at the next point
    damping: Array
    rough: Array
    stepping: Array  # whether to move there, or to look at the same point again
    stalls: Array  # short steps in a row that gained next to nothing, as at a kink
    turns: Array
    factors: Array
    going: Array


def point_of(stages: Stages, course: Course, direction: Direction) -> Point:
    """In the terms of the other optimiser."""
    x, gradient = map(stages.together, (course.at, direction.gradient))
    return Point(x, course.value, gradient, stages.density.latent)


def _inner(a: Parts, b: Parts) -> Array:
    return (a.first * b.first).sum() + (a.yearly * b.yearly).sum()


def _plus(a: Parts, times: Array | float, b: Parts) -> Parts:
    return Parts(a.first + times * b.first, a.yearly + times * b.yearly)


def _corrected(found: Direction, pairs: tuple[tuple[Parts, Parts, Parts], ...]) -> Parts:
    """The step of limited-memory BFGS, with the old factor as its first guess. The newest pair is first."""
    slope, step, noted = found.slope, found.step, []
    for move, by_slope, by_step in pairs:
        bend = _inner(move, by_slope)
        weight = jnp.where(bend > 0, 1 / bend, 0.0)
        share = weight * _inner(move, slope)
        slope, step = _plus(slope, -share, by_slope), _plus(step, -share, by_step)
        noted.append((move, by_slope, weight, share))
    for move, by_slope, weight, share in reversed(noted):
        step = _plus(step, -share - weight * _inner(by_slope, step), move)
    return step


def _along(stages: Stages, search: Search) -> tuple[Course, Array]:
    """The next course, and the share of the step that led to it: 0 if none was lower."""
    old, found = search.course, search.direction
    longest = jnp.maximum(*(jnp.abs(x).max() for x in search.step))

    def trial(state: tuple[Course, Array, Array, Array]) -> tuple[Course, Array, Array, Array]:
        _, length, count, _ = state
        length *= jnp.where(count > 0, 0.35, 1.0)
        course = stages.run(old, Parts(*(length * x for x in search.step)), found.factor.gains)
        slack = 1e-11 * (1 + jnp.abs(course.value)) - 1e-4 * length * found.decrement
        lower = jnp.isfinite(course.value) & (course.value <= old.value + slack)
        return course, length, count + 1, lower

    def going(state: tuple[Course, Array, Array, Array]) -> Array:
        return search.stepping & ~state[3] & (state[2] < jnp.where(search.fresh, _TRIALS, 2))

    begun = old, jnp.minimum(REACH / longest, 1.0), jnp.zeros((), int), jnp.array(False)
    course, length, _, lower = lax.while_loop(going, trial, begun)
    return choose(lower, course, old), jnp.where(lower, length, 0.0)


def _begin(stages: Stages, gains: Array, usual: Array) -> Course:
    """The start or, while it is far above the `usual` objective and that helps, one further outward."""
    rates = stages.density.model._outward
    outward = {name: x.free * rates.get(name, 0.0) for name, x in stages.unknowns.items()}
    step = stages.apart(STRIDE * parameters.join(outward))

    def further(state: tuple[Course, Array, Array]) -> tuple[Course, Array, Array]:
        best, count, _ = state
        course = stages.run(stages.start, Parts(*(count**1.5 * x for x in step)), 0 * gains)
        lower = (course.value < best.value - 0.3 * jnp.abs(best.value)) | ~jnp.isfinite(best.value)
        best = choose(lower & jnp.isfinite(course.value), course, best)
        wanted = (lower | (count < _TRIALS / 2 + 1)) & ~(best.value < usual)
        return best, count + 1, wanted & (count < _TRIALS)

    begun = stages.start, jnp.zeros(()), jnp.array(True)
    return lax.while_loop(lambda state: state[2], further, begun)[0]


def _turn(stages: Stages, search: Search) -> Search:
    (course, length), before, steps = _along(stages, search), search.direction, stages.steps
    short, damping = search.stepping & (length < 1), search.damping
    stuck = short & (length < 0.01) & search.fresh
    damping = jnp.where(stuck, jnp.maximum(10 * damping, FIRST_DAMPING), damping)
    damping = jnp.where(length == 1, damping / 10 * (damping > 1), damping)
    whole = short | (search.damping > 0) | search.rough | (search.years >= steps)
    exact, years = whole & (damping == 0) & ~search.rough, jnp.where(whole, steps, search.years)
    found = Backward(stages, course, before.factor, damping, search.rough).direction(years)

    changes = (_plus(getattr(found, x), -1.0, getattr(before, x)) for x in ("slope", "step"))
    pairs = ((search.step, *changes), *search.pairs)[:_PAIRS]
    pairs = jax.tree.map(lambda x: jnp.where(years > 0, 0.0, x), pairs)

    box, decrement = parameters.box(stages.unknowns), found.decrement
    steepest = jnp.abs(box.slope(point_of(stages, course, found))).max()
    level, rate = (steepest < TOLERANCE) & (decrement < DISTANCE), decrement / before.decrement
    serves = jnp.where(years > 0, ~whole | found.definite & (decrement < NEAR), rate < PROGRESS)
    # If the next step should arrive, the factor that has to be made there is made at once.
    arriving = (years == 0) & (steepest**2 * rate < TOLERANCE**2 / 10)
    far = decrement > jnp.where(short, FAR / 10, FAR)

    idle = short & (search.course.value - course.value < 1e-5) & ~before.broken
    stalls = jnp.where(idle, search.stalls + 1, 0)
    factors, turns = search.factors + whole, search.turns + 1
    able = (factors < MOST_FACTORS) & (turns < stages.density.problem.plan.budget)
    able &= (stalls < MOST_STALLS) & jnp.isfinite(course.value) & (damping < 1e8)
    return Search(
        course=course,
        direction=found._replace(definite=found.definite & exact),
        step=_corrected(found, pairs),
        pairs=pairs,
        fresh=whole,
        years=jnp.where(level | arriving | found.broken | ~serves, steps, 0),
        damping=jnp.where(level, 0.0, damping),
        rough=~level & jnp.where(search.rough, far, found.broken),
        stepping=~level & (search.rough | ~found.broken),
        stalls=stalls,
        turns=turns,
        factors=factors,
        going=able & ~(level & exact),
    )


def minimise(stages: Stages, old: Factor, years: Array, usual: Array) -> Search:
    """Search from the problem's start, where the `old` factor serves for all but the last `years`.

    A start whose objective is above the `usual` one is taken to be far from the minimum.
    """
    still = jax.tree.map(jnp.zeros_like, stages.start.at)
    no, zero, course = jnp.array(False), jnp.zeros((), int), _begin(stages, old.gains, usual)
    begun = Search(
        course=course,
        direction=Direction(old, still, still, still, jnp.zeros(()), no, no),
        step=still,
        pairs=((still,) * 3,) * _PAIRS,
        fresh=no,
        years=years,
        damping=jnp.zeros(()),
        rough=course.value > usual,
        stepping=no,
        stalls=zero,
        turns=zero,
        factors=zero,
        going=~no,
    )
    return lax.while_loop(lambda search: search.going, lambda x: _turn(stages, x), begun)
