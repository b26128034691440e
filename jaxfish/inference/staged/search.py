"""The search. A factor is dear and a pass with an old one is cheap, so it is kept while it serves.

The search ends only where the whole Hessian has just been factorised without damping.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfish.inference import parameters
from jaxfish.inference.optimise import DISTANCE, TOLERANCE, Point, choose
from jaxfish.inference.staged.riccati import Backward, Direction, Factor
from jaxfish.inference.staged.stages import Course, Stages

MOST_FACTORS, MOST_STALLS = 100, 5
REACH = 2.0  # the longest move in any element
PROGRESS = 0.2  # an old factor must shrink the decrement by this much at each step
NEAR = 3.0  # a decrement, below which a new factor is kept for the next step
FIRST_DAMPING, LEAST_DAMPING = 1.0, 0.05
STRIDE = 0.1
_TRIALS = 12


class Search(NamedTuple):
    """Where the search is."""

    course: Course
    direction: Direction
    fresh: Array  # whether the whole Hessian was factorised there
    years: Array  # to factorise at the next point
    damping: Array
    stepping: Array  # whether to move there, or to look at the same point again
    stalls: Array  # short steps in a row that gained next to nothing, as at a kink
    turns: Array
    factors: Array
    going: Array


def point_of(stages: Stages, search: Search) -> Point:
    """In the terms of the other optimiser."""
    (at, _, value), gradient = search.course, search.direction.gradient
    return Point(stages.together(at), value, stages.together(gradient), stages.density.latent)


def _along(stages: Stages, search: Search) -> tuple[Course, Array]:
    """The next course, and the share of the step that led to it: 0 if none was lower."""
    old, found = search.course, search.direction
    longest = jnp.maximum(*(jnp.abs(x).max() for x in found.step))
    gains = found.factor.gains

    def trial(state: tuple[Course, Array, Array, Array]) -> tuple[Course, Array, Array, Array]:
        _, length, count, _ = state
        length *= jnp.where(count > 0, 0.35, 1.0)
        course = stages.run(old, jax.tree.map(lambda x: length * x, found.step), gains)
        slack = 1e-11 * (1 + jnp.abs(course.value)) - 1e-4 * length * found.decrement
        return course, length, count + 1, course.value <= old.value + slack

    def going(state: tuple[Course, Array, Array, Array]) -> Array:
        return search.stepping & ~state[3] & (state[2] < _TRIALS)

    begun = old, jnp.minimum(REACH / longest, 1.0), jnp.zeros((), int), jnp.array(False)
    course, length, _, lower = lax.while_loop(going, trial, begun)
    return choose(lower, course, old), jnp.where(lower, length, 0.0)


def _begin(stages: Stages, gains: Array, usual: Array) -> Course:
    """The start or, while it is far above the `usual` objective and that helps, one further `_outward`."""
    density = stages.density
    rates = density.model._outward
    outward = {n: u.free * rates.get(n, 0.0) for n, u in stages.unknowns.items()}
    step = stages.apart(STRIDE * parameters.join(outward))

    def further(state: tuple[Course, Array, Array]) -> tuple[Course, Array, Array]:
        best, count, _ = state
        course = stages.run(stages.start, jax.tree.map(lambda x: (count**1.5) * x, step), 0 * gains)
        lower = (
            (count == 0)
            | (course.value < best.value - 0.3 * jnp.abs(best.value))
            | ~jnp.isfinite(best.value)
        )
        wanted = (lower | (count < 7)) & ~(jnp.minimum(best.value, course.value) < usual)
        return choose(lower, course, best), count + 1, wanted & (count < _TRIALS)

    begun = stages.start, jnp.zeros(()), jnp.array(True)
    return lax.while_loop(lambda state: state[2], further, begun)[0]


def minimise(stages: Stages, old: Factor, years: Array, usual: Array) -> Search:
    """Search from the problem's start, where the `old` factor serves for all but the last `years`."""
    box, steps = parameters.box(stages.unknowns), stages.steps

    def turn(search: Search) -> Search:
        course, length = _along(stages, search)
        short, damping = search.stepping & (length < 1), search.damping
        stuck = short & (length < 0.01) & search.fresh
        damping = jnp.where(stuck, jnp.maximum(5 * damping, FIRST_DAMPING), damping)
        damping = jnp.where(length == 1, damping / 4 * (damping > LEAST_DAMPING), damping)
        whole = short | (search.damping > 0) | (search.years >= steps)
        depth = jnp.where(whole, steps, search.years)
        found = Backward(stages, course, search.direction.factor, damping).direction(depth)

        point = point_of(stages, search._replace(course=course, direction=found))
        level = (jnp.abs(box.slope(point)).max() < TOLERANCE) & (found.decrement < DISTANCE)
        serves = jnp.where(
            depth > 0,
            ~whole | found.definite & (found.decrement < NEAR),
            found.decrement < PROGRESS * search.direction.decrement,
        )
        renew = level | found.broken | ~serves
        factors, turns = search.factors + whole, search.turns + 1
        able = (factors < MOST_FACTORS) & (turns < stages.density.problem.plan.budget)
        idle = short & (search.course.value - course.value < 1e-5) & ~search.direction.broken
        stalls = jnp.where(idle, search.stalls + 1, 0)
        able &= (stalls < MOST_STALLS) & jnp.isfinite(course.value) & (damping < 1e8)
        return Search(
            course,
            found._replace(definite=found.definite & (damping == 0)),
            whole,
            jnp.where(renew, steps, 0),
            jnp.where(level, 0.0, damping),
            ~level & (whole | ~found.broken),
            stalls,
            turns,
            factors,
            able & ~(level & whole & (damping == 0)),
        )

    still = jax.tree.map(jnp.zeros_like, stages.start.at)
    no, yes, zero = jnp.array(False), jnp.array(True), jnp.zeros((), int)
    found = Direction(old, still, still, jnp.zeros(()), no, no)
    begun = Search(
        _begin(stages, old.gains, usual), found, no, years, jnp.zeros(()), no, zero, zero, zero, yes
    )
    return lax.while_loop(lambda search: search.going, turn, begun)
