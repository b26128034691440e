"""A bounded quasi-Newton optimiser that runs inside a compiled program, or in NumPy (see `execution`).

BFGS descends; the exact Hessian then checks where it stopped and, if that is not yet a minimum,
restarts it with true curvature. Each is traced once, so the program holds one copy of the gradient
and one of the Hessian. Nothing here judges convergence: `estimate` does that from the numbers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfish.inference.execution import execution_for

# The search stops well inside what counts as converged. The second test catches a parameter whose
# scale is so large that its gradient is small everywhere.
TOLERANCE = 3e-4  # largest gradient
DISTANCE = 1e-7  # squared length of the remaining step, in standard errors
ROUGH = 1e-4  # a precision; the Newton step that follows an evaluation about squares it


class OptimiserOptions(NamedTuple):
    """The optimiser's options. A round is a BFGS descent and then the Hessian; counts are of evaluations."""

    budget: int | Array = 400  # in all
    first_descent: int | Array = 10**6  # a stiff problem gains from an early Hessian
    descent: int | Array = 10**6  # no descent takes more than a quarter of the budget either
    rounds: int | Array = 6
    variance: float | np.ndarray | Array = (
        0.01  # the diagonal of the inverse Hessian with which BFGS begins
    )


class Point(NamedTuple):
    """The objective and its gradient at `x`. `carried` is a warm start for the next evaluation."""

    x: Float[Array, " n"]
    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    carried: PyTree


class Box(NamedTuple):
    """The bounds of the search. Equal bounds hold an element fixed."""

    lower: Float[Array, " n"]
    upper: Float[Array, " n"]

    def movable(self, point: Point) -> Bool[Array, " n"]:
        """Return which elements can move downhill without leaving the bounds."""
        low, high = point.x <= self.lower, point.x >= self.upper
        return ~((low & (point.gradient >= 0)) | (high & (point.gradient <= 0)))

    def slope(self, point: Point) -> Float[Array, " n"]:
        """Return the projected gradient, which is zero for the elements that a bound holds."""
        return execution_for(point.x).xp.where(self.movable(point), point.gradient, 0.0)

    def step(self, point: Point, inverse: Float[Array, "n n"]) -> Float[Array, " n"]:
        """Return the quasi-Newton step for the inverse Hessian `inverse`."""
        run = execution_for(point.x)
        return -run.apply(inverse, run.kept(self.slope(point)))

    def unfinished(
        self, point: Point, step: Float[Array, " n"], slack: float = 1.0
    ) -> Bool[Array, ""]:
        """Return whether the gradient or the remaining step exceeds its tolerance, loosened by `slack`."""
        slope = self.slope(point)
        distance = -(slope * step).sum()
        return (abs(slope).max() > slack * TOLERANCE) | (distance > slack**4 * DISTANCE)


class Minimum(NamedTuple):
    """The point where the search stopped, with the Hessian there."""

    point: Point
    hessian: Float[Array, "n n"]
    inverse: Float[Array, "n n"]  # over the movable elements, zero elsewhere
    root: Float[Array, "n n"]  # root @ root.T is the inverse
    definite: Bool[Array, ""]
    dmode_dtheta: PyTree  # derivative of `point.carried` in each element of x
    evaluations: Int[Array, ""]


Evaluate = Callable[[Array, PyTree, Array], Point]
Curvature = Callable[[Point], tuple[Point, Array, PyTree]]


class _Descent(NamedTuple):
    point: Point
    inverse: Array
    step: Array
    dmode_dtheta: PyTree  # as in `Minimum`, but learnt on the way
    reach: Array  # the longest move allowed in any element
    rough: Array  # whether the point was evaluated too roughly to stop at
    evaluations: Array


def along_first(vector: Array, like: np.ndarray | Array) -> Array:
    """Reshape a vector so that it broadcasts along the first axis of `like`."""
    return vector.reshape(-1, *(1,) * (like.ndim - 1))


def _bfgs_update(inverse: Array, move: Array, change: Array, wanted: Array) -> Array:
    """Return the BFGS update of the inverse Hessian for a `move` and its `change` in gradient, if `wanted`.

    All choices are made on vectors, so that the matrix is passed over once.
    """
    run, curvature = execution_for(move), (move * change).sum()
    pushed = run.apply(inverse, run.kept(change))
    partner = ((1 + (change * pushed).sum() / curvature) / 2 * move - pushed) / curvature
    # Where the objective curves downwards the steps are too short, and there is nothing to learn.
    learns = wanted & (curvature > 0)
    move, partner = (run.kept(run.xp.where(learns, x, 0.0)) for x in (move, partner))
    scale = run.kept(run.choose(wanted & ~learns, 2.0, 1.0))
    return scale * inverse + (move[:, None] * partner + partner[:, None] * move)


def _secant_update(dmode_dtheta: Array, miss: Array, move: Array, change: Array) -> Array:
    """Correct `dmode_dtheta` so that it would have predicted this move, which it missed by `miss`."""
    run, curvature = execution_for(move), (move * change).sum()
    weights = run.xp.where(curvature > 0, change / curvature, 0.0)
    return dmode_dtheta + along_first(weights, dmode_dtheta) * miss


def _descend(
    evaluate: Evaluate, box: Box, start: _Descent, budget: Array, roughness: Array
) -> _Descent:
    """Run BFGS, with backtracking in the same loop so that each iteration is one evaluation."""
    run = execution_for(start.point.x)
    xp, choose = run.xp, run.choose

    def moving(state: _Descent) -> Array:
        able = (state.reach > 1e-12) & (state.evaluations < budget)
        return (state.evaluations == 0) | (able & box.unfinished(state.point, state.step))

    def iteration(state: _Descent) -> _Descent:
        point, inverse, step, dmode_dtheta, reach, rough, evaluations = state
        refine = ~moving(state)  # then this turn only evaluates the same point exactly
        movable = box.movable(point)
        direction = xp.where(movable & ~refine, step, 0.0)
        length = abs(direction).max()
        x = xp.clip(point.x + direction * choose(length > reach, reach / length, 1.0), *box)
        move = x - point.x
        expected = (point.gradient * move).sum()
        # Far from the minimum a rough value will do, and it is cheaper.
        gain = choose(evaluations > 0, xp.minimum(abs(expected), 1.0), 1.0)
        precision = xp.maximum(roughness * gain, 1e-13)
        guess = jax.tree.map(
            lambda u, d: u + run.weighted_sum(move, d), point.carried, dmode_dtheta
        )
        trial = evaluate(x, guess, precision)

        rise = trial.value - point.value
        finite = xp.isfinite(trial.value) & xp.isfinite(trial.gradient).all()
        rounding = 1e-11 * (1 + abs(trial.value))
        accept = refine | (finite & (rise <= 1e-4 * xp.minimum(expected, 0.0) + rounding))

        change = xp.where(movable, trial.gradient - point.gradient, 0.0)
        learnt = jax.tree.map(
            lambda d, u, v: _secant_update(d, u - v, move, change),
            dmode_dtheta,
            trial.carried,
            guess,
        )
        # Back off to the lowest point of a parabola; reach further where the slope held up.
        share = choose(finite & (expected < 0), expected / (2 * (expected - rise)), 0.0)
        shorter = xp.minimum(length, reach) * xp.clip(share, 0.1, 0.5)
        straight = (length > reach) & (rise < 0.9 * expected)
        longer = choose(straight, 2 * reach, xp.maximum(reach, xp.minimum(10 * reach, 1.0)))
        informative = accept & ~refine & (evaluations > 0)
        point, inverse = (
            choose(accept, trial, point),
            _bfgs_update(inverse, move, change, informative),
        )
        return _Descent(
            point,
            inverse,
            box.step(point, inverse),
            choose(informative, learnt, dmode_dtheta),
            choose(accept, longer, shorter),
            choose(accept, precision > ROUGH, rough),
            evaluations + ~refine,
        )

    return run.while_loop(lambda state: moving(state) | state.rough, iteration, start)


def minimise(
    evaluate: Evaluate,
    curvature: Curvature,
    x: Float[Array, " n"],
    carried: PyTree,
    box: Box,
    plan: OptimiserOptions,
    guess: Float[Array, "n n"] | None = None,
) -> Minimum:
    """Minimise an objective within bounds.

    Args:
        evaluate: `evaluate(x, carried, precision)` returns the `Point` at `x`.
        curvature: `curvature(point)` returns that point at full precision, the Hessian there, and the
            derivative of `carried` in each element of `x`.
        x: The initial values.
        carried: The warm start for the first evaluation, such as the random effects.
        box: The bounds.
        plan: The limits on evaluations and rounds.
        guess: An initial inverse Hessian, if one is known.
    """
    run = execution_for(x)
    xp, eye, budget = run.xp, run.xp.eye(x.size), plan.budget

    def examine(point: Point, evaluations: Array) -> Minimum:
        point, hessian, dmode_dtheta = curvature(point)
        movable = box.movable(point)
        both = movable & movable[:, None]
        reduced = xp.where(both, hessian, eye)
        inverse, pivots, root = run.invert(reduced)
        inverse, root = xp.where(both, inverse, 0.0), xp.where(both, root, 0.0)
        return Minimum(point, hessian, inverse, root, (pivots > 0).all(), dmode_dtheta, evaluations)

    def round_(state: tuple[Minimum, Array, Array]) -> tuple[Minimum, Array, Array]:
        before, rounds, _ = state
        # The first round evaluates roughly. If it does not converge, later rounds are more precise;
        # if it ends where the objective is not finite, they begin afresh.
        roughness = xp.where(rounds == 0, 1.0, 1e-4)
        point, _, inverse, _, _, dmode_dtheta, _ = run.choose(
            xp.isfinite(before.point.value), before, first
        )
        point = first.point._replace(x=point.x, carried=point.carried)
        start = _Descent(
            point,
            inverse,
            box.step(point, inverse),
            dmode_dtheta,
            xp.ones(()),
            xp.array(False),
            zero,
        )
        # A long descent has usually lost its way, and does better after a look at the Hessian.
        longest = xp.where(rounds == 0, plan.first_descent, plan.descent)
        limit = xp.minimum(budget - before.evaluations, xp.minimum(longest, budget // 4 + 1))
        stop = _descend(evaluate, box, start, limit, roughness)
        after = examine(stop.point, before.evaluations + stop.evaluations)
        gained = (rounds == 0) | (stop.point.x != point.x).any() & xp.isfinite(stop.point.value)
        # The slack keeps the change of precision from starting a round that would gain nothing.
        unfinished = box.unfinished(after.point, box.step(after.point, after.inverse), 2)
        unfinished |= ~xp.isfinite(after.point.value)
        able = (after.evaluations < budget) & (rounds + 1 < plan.rounds)
        return after, rounds + 1, gained & unfinished & able

    point = Point(xp.clip(x, *box), xp.full((), xp.inf, float), xp.zeros_like(x), carried)
    dmode_dtheta = jax.tree.map(lambda leaf: xp.zeros((x.size, *leaf.shape)), carried)
    zero = xp.zeros((), int)
    guess = eye * plan.variance if guess is None else guess
    first = Minimum(point, eye, guess, eye, xp.array(False), dmode_dtheta, zero)
    return run.while_loop(lambda state: state[2], round_, (first, zero, xp.array(True)))[0]
