"""The backward Riccati recursion, which gives the gradient, the Hessian's factor and the Newton step."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfish import backend
from jaxfish.backend.jacobians import FEW
from jaxfish.inference import dense
from jaxfish.inference.model import Values
from jaxfish.inference.optimise import Box, Point
from jaxfish.inference.riccati.quadratic import CostToGo, add_log_curvature, before, joined
from jaxfish.inference.riccati.stages import Parts, Stages, Trajectory, row_of, with_row

_LEAST_PIVOT = 1e-3


class Factor(NamedTuple):
    """The factorised Hessian. A parameter that is fixed, or is on a bound, has zeros."""

    gains: Float[Array, "year own z"]  # how a parameter's best value moves with z
    reciprocals: Float[Array, "year own"]  # of the pivots
    inverse: Float[Array, "n n"]  # of the Hessian in `first`, with the later years at their best
    diagonal: Float[Array, " n"]  # of that Hessian


class Direction(NamedTuple):
    """The result of a backward pass: the Hessian's factor, the gradient and the Newton step."""

    factor: Factor
    gradient: Parts
    slope: Parts  # in each parameter, with those of later years at their best
    step: Parts
    decrement: Float[Array, ""]  # the step's squared length in standard errors
    # Whether a yearly pivot was not positive, so that it and the earlier ones were raised.
    broken: Bool[Array, ""]
    definite: Bool[Array, ""]  # all pivots are new and positive


class _Row(NamedTuple):
    gradient: Array
    slope: Array
    gains: Array
    reciprocals: Array


class _Pass(NamedTuple):
    left: Array  # the number of years still to do
    ahead: CostToGo
    pulls: Values  # the slope in the values that `Stages.varying` names
    decrement: Array
    broken: Array


def blank(stages: Stages) -> Factor:
    """Return a factor of zeros, which gives a step of zero."""
    (first, yearly), states, _ = stages.start
    z = jax.eval_shape(joined, [states[0], first[: stages.shared], yearly[0]])
    return Factor(
        jnp.zeros(yearly.shape + z.shape), 0 * yearly, jnp.zeros(first.shape * 2), 0 * first
    )


class Backward:
    """A backward pass about one trajectory, with `damping` added to the Hessian's diagonal.

    See `quadratic.before` for `rough`.
    """

    def __init__(
        self, stages: Stages, path: Trajectory, old: Factor, damping: Array, rough: Array
    ) -> None:
        self.stages, self.path, self.old, self.damping = stages, path, old, damping
        self.rough, (first, yearly) = rough, path.at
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
        """Return the values that the years use, linearised in the shared parameters.

        `_start` adds the curvature that this leaves out.
        """
        linear = dict(base)
        for name, places in self.stages.varying.items():
            for i in places:
                slopes, change = self.jacobian[name][i], shared[i] - self.shared[i]
                if len(change) > FEW:
                    linear[name] += (slopes * change).sum(-1)
                for k in range(len(change) * (len(change) <= FEW)):
                    linear[name] += slopes[..., k] * change[k]
        return linear

    def _year(self, done: _Pass) -> tuple[_Pass, _Row]:
        """Carry the quadratic back through one year, and eliminate that year's parameters."""
        stages, t = self.stages, done.left - 1

        def stage(z: list[Array], base: Values) -> tuple[Array, list[Array]]:
            state, *shared, yearly = z
            p = self.p | self._linear(base, shared)
            cost, after = stages.year(p, state, stages.row(t, yearly))
            return cost, [after, *shared]

        state, yearly = row_of(self.path.states, t), row_of(self.path.at.yearly, t)
        ahead, pull = before(
            stage, [state, *self.shared, yearly], self.base, done.ahead, self.rough, True
        )
        decrement, broken, rows = done.decrement, done.broken, []
        for k in range(len(yearly)):
            place, (slope, gap, curvature) = len(state) + stages.shared + k, ahead
            prior_slope, prior_curvature = (row_of(x, t)[k] for x in self.prior)
            steep = slope[place] + prior_slope
            if curvature is None:
                gain, reciprocal = (row_of(x, t)[k] for x in self.old[:2])
            else:
                pivot = curvature[place, place] + prior_curvature + self.damping
                box = Box(*(row_of(x.yearly, t)[k] for x in (stages.lower, stages.upper)))
                movable = (t > 0) & box.movable(Point(yearly[k], steep, steep, None))
                broken |= movable & ~(pivot > 0)
                column = jnp.where(np.arange(len(slope)) != place, curvature[place], 0.0)
                # From the first bad pivot on, each is raised until its gains are modest.
                strongest = jnp.abs(column[: len(state)] * state).max()
                least = jnp.maximum(strongest, prior_curvature + self.damping + _LEAST_PIVOT)
                pivot = jnp.where(broken, jnp.maximum(jnp.abs(pivot), least), pivot)
                reciprocal = jnp.where(movable, 1 / pivot, 0.0)
                gain = -reciprocal * column
                # In the state's logarithm a change of scale is a straight line.
                curvature = add_log_curvature(
                    curvature + column[:, None] * gain, -gain * steep, state
                )
            rows.append(_Row(steep + gap[place], steep, gain, reciprocal))
            ahead = CostToGo(slope + gain * steep, gap - gain * steep, curvature)
            decrement += reciprocal * steep**2
        pulls = jax.tree.map(jnp.add, done.pulls, pull)
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *rows)
        return _Pass(t, ahead, pulls, decrement, broken), stacked

    def _years(
        self, going: Callable[[_Pass], Array], done: _Pass, rows: _Row
    ) -> tuple[_Pass, _Row]:
        year = backend.current().hoist_and_share(self._year, done)

        def turn(both: tuple[_Pass, _Row]) -> tuple[_Pass, _Row]:
            done, row = year(both[0])
            return done, jax.tree.map(partial(with_row, t=done.left), both[1], row)

        return lax.while_loop(lambda both: going(both[0]), turn, (done, rows))

    def _start(self, ahead: CostToGo, pulls: Values) -> CostToGo:
        """Carry the quadratic back through the initial state and the priors, to the parameters in `first`."""
        stages = self.stages

        def stage(z: list[Array], _: tuple[()]) -> tuple[Array, list[Array]]:
            p, shared = stages.values(z, self.path.at.yearly), z[: stages.carried]
            straight = self._linear(self.base, shared)
            nonlinear = sum(((p[x] - straight[x]) * pulls[x]).sum() for x in straight)
            state = stages.density.ravel(stages.density.model.initial(p))
            return stages.density.priors(p) + nonlinear, [state, *shared, z[-1]]

        return before(stage, self.blocks, (), ahead, self.rough, False)[0]

    def _corner(self, ahead: CostToGo, pulls: Values, slope: Array) -> tuple[Array, Array, Array]:
        """Return the inverse and the diagonal of the Hessian in `first`, and whether it is definite."""
        stages, first = self.stages, self.path.at.first
        curvature = backend.current().hoist_and_share(
            lambda x: self._start(*x).curvature, (ahead, pulls)
        )
        hessian = curvature((ahead, pulls))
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
        """Run the pass, factorising the last `years` afresh and reusing the old factor before them."""
        old, steps, zero = self.old, self.stages.steps, jnp.zeros(self.old.gains.shape[-1])
        ahead = CostToGo(zero, zero, jnp.zeros(zero.shape * 2))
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
