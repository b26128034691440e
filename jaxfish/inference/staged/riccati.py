"""The backward pass: the gradient, the Hessian's factor, and Newton's step."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfish.inference import dense
from jaxfish.inference.hoisting import tightened
from jaxfish.inference.model import Values
from jaxfish.inference.optimise import Box, Point
from jaxfish.inference.staged import structure
from jaxfish.inference.staged.structure import Jacobian, Row, Terms, Whole, by_rows, shifted
from jaxfish.inference.staged.stages import Course, Parts, Stages, row_of, with_row
from jaxfish.inference.tangents import kept

_LANES = 4  # z is padded to a multiple of this


class Factor(NamedTuple):
    """The Hessian, factorised. A parameter that is held still, or is on a bound, has zeros."""

    gains: Float[Array, "year own z"]  # how a parameter's best value moves with z
    reciprocals: Float[Array, "year own"]  # of the pivots
    inverse: Float[Array, "n n"]  # of the Hessian in `first`, with the later years at their best
    diagonal: Float[Array, " n"]  # of that Hessian


class Direction(NamedTuple):
    """What a backward pass finds."""

    factor: Factor
    gradient: Parts
    slope: Parts  # in each parameter, with those of later years at their best
    step: Parts
    decrement: Float[Array, ""]  # the step's squared length in standard errors
    broken: Bool[Array, ""]  # a yearly pivot was not positive, so the earlier years' are old
    definite: Bool[Array, ""]  # all pivots are new and positive


class _Ahead(NamedTuple):
    """The later years' objective as a quadratic in z, with their own parameters at their best."""

    slope: Float[Array, " z"]
    gap: Float[Array, " z"]  # what the slope gains if those parameters stay where they are
    curvature: Float[Array, "z z"] | None  # None where an old factor serves


class _Row(NamedTuple):
    gradient: Array
    slope: Array
    gains: Array
    reciprocals: Array


class _Pass(NamedTuple):
    left: Array  # years
    ahead: _Ahead
    pulls: Values  # the slope in the values that `Stages.varying` names
    decrement: Array
    broken: Array


def _joined(blocks: Sequence[Array]) -> Array:
    """Blocks of rows as one array. XLA would not vectorise what it fuses with a concatenation."""
    ends = np.cumsum([len(x) for x in blocks])
    whole = jnp.zeros((-(-ends[-1] // _LANES) * _LANES, *blocks[0].shape[1:]))
    for block, end in zip(blocks, ends, strict=True):
        whole = lax.dynamic_update_slice_in_dim(whole, block, int(end) - len(block), 0)
    return whole


def _parted(whole: Array, like: Sequence[Any]) -> list[Array]:
    """The inverse of `_joined`."""
    return jnp.split(whole, np.cumsum([len(x) for x in like]))[:-1]


def _stacked(parts: Sequence[Jacobian], blocks: Sequence[Array], size: int, width: int) -> Terms:
    """The Jacobian of some blocks laid end to end, in terms that all have this size."""
    total, start = dict[Row | int, Array](), 0
    for part, block in zip(parts, blocks, strict=True):
        for key, x in (by_rows(part.matrix) if isinstance(part, Whole) else part).items():
            key, x = key if isinstance(key, Row) else key - start, shifted(x, start, size)
            total[key] = total[key] + x if key in total else x
        start += len(block)
    return total


def _pulled_back(curvature: Array, jacobian: Terms, width: int) -> tuple[Array, Terms]:
    """J' P J, as a matrix from J's diagonals, and outer products for the rest."""
    rows = {key: x for key, x in jacobian.items() if isinstance(key, Row)}
    diagonals = {key: x for key, x in jacobian.items() if isinstance(key, int)}
    scales = {key: shifted(x, key, width) for key, x in diagonals.items()}
    half = sum(x[:, None] * shifted(curvature, key, width, 0) for key, x in scales.items())
    matrix = sum(shifted(kept(half), key, width) * x for key, x in scales.items())
    terms: Terms = {}
    for row, column in rows.items():
        pushed = (curvature * column[:, None]).sum(0)
        partner = sum(shifted(x * pushed, key, width) for key, x in diagonals.items())
        terms[Row(partner)] = row.vector
        terms[row] = partner + sum((x * pushed).sum() * key.vector for key, x in rows.items())
    return matrix, terms


def _before(
    stage: Callable[[list[Array], PyTree], tuple[Array, list[Array]]],
    z: list[Array],
    other: PyTree,
    ahead: _Ahead,
) -> tuple[_Ahead, PyTree]:
    """Carry the quadratic back through a stage, which gives a cost and the next z, in blocks.

    Also gives the slope in `other`.
    """
    after, pull = jax.vjp(lambda z: stage(z, other)[1], z)
    gap, adjoint = _joined(*pull(_parted(ahead.gap, after))), _parted(ahead.slope, after)

    def slopes(z: list[Array]) -> tuple[tuple[list[Array], list[Array]], PyTree]:
        (_, after), pull = jax.vjp(stage, z, other)
        slope, by_other = pull((jnp.ones(()), adjoint))
        return (slope, after), by_other

    if ahead.curvature is None:
        (slope, _), by_other = slopes(z)
        return _Ahead(_joined(slope), gap, None), by_other
    (slope, _), linear, by_other = jax.linearize(slopes, z, has_aux=True)
    width, found = len(gap), structure.jacobians(linear, z, len(gap))
    own, moving = found[: len(z)], found[len(z) :]
    # What is handed on unchanged is part of the main diagonal.
    places = dict(zip(map(id, z), np.cumsum([0, *map(len, z)]).tolist(), strict=False))
    moving = [
        {places[id(x)]: jnp.ones(len(x))} if id(x) in places else part
        for x, part in zip(stage(z, other)[1], moving, strict=True)
    ]
    matrix, terms = _pulled_back(ahead.curvature, _stacked(moving, after, len(ahead.gap), width), width)
    sparse = [{} if isinstance(x, Whole) else x for x in own]
    for key, x in _stacked(sparse, z, width, width).items():
        terms[key] = terms[key] + x if key in terms else x
    curvature = matrix + structure.whole(terms, width)
    for part, block in zip(own, z, strict=True):
        if isinstance(part, Whole):
            at = places[id(block)]
            rows = curvature[at : at + len(block)] + part.matrix
            curvature = lax.dynamic_update_slice_in_dim(curvature, rows, at, 0)
    return _Ahead(_joined(slope), gap, curvature), by_other


def blank(stages: Stages) -> Factor:
    """A factor that moves nothing."""
    (first, yearly), states, _ = stages.start
    z = jax.eval_shape(_joined, [states[0], first[: stages.shared], yearly[0]])
    return Factor(
        jnp.zeros(yearly.shape + z.shape), 0 * yearly, jnp.zeros(first.shape * 2), 0 * first
    )


class Backward:
    """A backward pass about one course, with `damping` added to the Hessian's diagonal."""

    def __init__(self, stages: Stages, course: Course, old: Factor, damping: Array) -> None:
        self.stages, self.course, self.old, self.damping = stages, course, old, damping
        first, yearly = course.at
        self.blocks = stages.blocks(first)
        self.p, self.shared = stages.values(self.blocks, yearly), self.blocks[: stages.carried]

        def varying(shared: list[Array]) -> Values:
            p = stages.values([*shared, *self.blocks[len(shared) :]], yearly)
            return {name: p[name] for name in stages.varying}

        self.base = varying(self.shared)
        self.jacobian = jax.jacfwd(varying)(self.shared)
        prior = jax.grad(lambda x: stages.density.priors(stages.values(self.blocks, x)))
        self.prior = jax.jvp(prior, (yearly,), (jnp.ones_like(yearly),))

    def _linear(self, base: Values, shared: list[Array]) -> Values:
        """The years see derived values as linear in the parameters; `_start` adds their bend."""
        found = dict(base)
        for name, places in self.stages.varying.items():
            for i in places:
                slopes, change = self.jacobian[name][i], shared[i] - self.shared[i]
                if len(change) > structure.FEW:
                    found[name] += (slopes * change).sum(-1)
                for k in range(len(change) * (len(change) <= structure.FEW)):
                    found[name] += slopes[..., k] * change[k]
        return found

    def _year(self, done: _Pass) -> tuple[_Pass, _Row]:
        stages, t = self.stages, done.left - 1

        def stage(z: list[Array], base: Values) -> tuple[Array, list[Array]]:
            state, *shared, own = z
            p = self.p | self._linear(base, shared)
            cost, after = stages.year(p, state, stages.row(t, own))
            return cost, [after, *shared]

        state, own = row_of(self.course.states, t), row_of(self.course.at.yearly, t)
        ahead, pull = _before(stage, [state, *self.shared, own], self.base, done.ahead)
        decrement, broken, rows = done.decrement, done.broken, []
        for k in range(len(own)):
            place, (slope, gap, curvature) = len(state) + stages.shared + k, ahead
            prior_slope, prior_bend = (row_of(x, t)[k] for x in self.prior)
            steep = slope[place] + prior_slope
            if curvature is None:
                gain, reciprocal = (row_of(x, t)[k] for x in self.old[:2])
            else:
                pivot = curvature[place, place] + prior_bend + self.damping
                box = Box(*(row_of(x.yearly, t)[k] for x in (stages.lower, stages.upper)))
                movable = (t > 0) & box.movable(Point(own[k], steep, steep, None))
                broken |= movable & ~(pivot > 0)
                column = jnp.where(np.arange(len(slope)) != place, curvature[place], 0.0)
                # From the first bad pivot on, each is raised until its gains are modest.
                strongest = jnp.abs(column[: len(state)] * state).max()
                raised = jnp.maximum(
                    jnp.maximum(jnp.abs(pivot), strongest), prior_bend + self.damping + 1e-3
                )
                reciprocal = jnp.where(movable, 1 / jnp.where(broken, raised, pivot), 0.0)
                gain = -reciprocal * column
                # This makes it the quadratic in the states' logarithms, where a change of scale is straight.
                per_state = jnp.pad(
                    jnp.where(state > 0, 1 / state, 0.0), (0, len(slope) - len(state))
                )
                curvature += column[:, None] * gain
                curvature -= jnp.where(
                    np.eye(len(slope), dtype=bool), gain * steep * per_state, 0.0
                )
            rows.append(_Row(steep + gap[place], steep, gain, reciprocal))
            ahead = _Ahead(slope + gain * steep, gap - gain * steep, curvature)
            decrement += reciprocal * steep**2
        pulls = jax.tree.map(jnp.add, done.pulls, pull)
        found = jax.tree.map(lambda *x: jnp.stack(x), *rows)
        return _Pass(t, ahead, pulls, decrement, broken), found

    def _years(
        self, going: Callable[[_Pass], Array], done: _Pass, rows: _Row
    ) -> tuple[_Pass, _Row]:
        year = tightened(self._year, done)

        def turn(both: tuple[_Pass, _Row]) -> tuple[_Pass, _Row]:
            done, row = year(both[0])
            return done, jax.tree.map(partial(with_row, t=done.left), both[1], row)

        return lax.while_loop(lambda both: going(both[0]), turn, (done, rows))

    def _start(self, ahead: _Ahead, pulls: Values) -> _Ahead:
        stages = self.stages

        def stage(z: list[Array], _: Any) -> tuple[Array, list[Array]]:
            p, shared = stages.values(z, self.course.at.yearly), z[: stages.carried]
            straight = self._linear(self.base, shared)
            bend = sum(((p[x] - straight[x]) * pulls[x]).sum() for x in straight)
            state = stages.density.ravel(stages.density.model.initial(p))
            return stages.density.priors(p) + bend, [state, *shared, z[-1]]

        return _before(stage, self.blocks, (), ahead)[0]

    def _corner(self, ahead: _Ahead, pulls: Values, slope: Array) -> tuple[Array, Array, Array]:
        stages, first = self.stages, self.course.at.first
        hessian: Any = tightened(lambda x: self._start(*x).curvature, (ahead, pulls))(
            (ahead, pulls)
        )
        hessian, eye = hessian[: len(first), : len(first)], jnp.eye(len(first))
        box = Box(stages.lower.first, stages.upper.first)
        movable = box.movable(Point(first, slope, slope, None))
        both = movable & movable[:, None]
        reduced = jnp.where(both, (hessian + hessian.T) / 2 + self.damping * eye, eye)
        inverse, pivots, _ = dense.sweep(reduced, jnp.diagonal(reduced), gently=True)
        inverse = jnp.where(both, inverse, 0.0)
        # An element on a bound may slope inwards while the others push it out. Then it is held too.
        pushed = ~box.movable(Point(first, slope, dense.apply(inverse, slope), None)) & movable
        held = pushed & (jnp.cumsum(pushed) == 1)
        column = dense.apply(inverse, held * 1.0)
        inverse -= column[:, None] * jnp.where(held.any(), column / (column * held).sum(), 0.0)
        return inverse, jnp.diagonal(reduced), (pivots > 0).all()

    def direction(self, years: Array) -> Direction:
        """The last `years` are factorised afresh, and the old factor serves for those before."""
        old, steps, zero = self.old, self.stages.steps, jnp.zeros(self.old.gains.shape[-1])
        ahead = _Ahead(zero, zero, jnp.zeros(zero.shape * 2))
        pulls = jax.tree.map(jnp.zeros_like, self.base)
        done, rows = self._years(
            lambda x: x.left > jnp.maximum(steps - years, 0),
            _Pass(steps, ahead, pulls, jnp.zeros(()), jnp.array(False)),
            _Row(0 * old.reciprocals, 0 * old.reciprocals, old.gains, old.reciprocals),
        )
        whole, full = done.left == 0, done.ahead
        done, rows = self._years(
            lambda x: x.left > 0, done._replace(ahead=full._replace(curvature=None)), rows
        )
        slope, gap = (x[: len(old.diagonal)] for x in self._start(done.ahead, done.pulls)[:2])
        inverse, diagonal, definite = lax.cond(
            whole,
            lambda: self._corner(full, done.pulls, slope),
            lambda: (old.inverse, old.diagonal, jnp.array(False)),
        )
        step = -dense.apply(inverse, slope)
        return Direction(
            Factor(rows.gains, rows.reciprocals, inverse, diagonal),
            Parts(slope + gap, rows.gradient),
            Parts(slope, rows.slope),
            Parts(step, -rows.reciprocals * rows.slope),
            done.decrement - (step * slope).sum(),
            done.broken,
            definite & ~done.broken,
        )
