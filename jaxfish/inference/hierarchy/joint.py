"""Newton steps for a member whose states are maximised jointly with its parameters, not integrated out."""

from collections.abc import Callable
from functools import partial
from itertools import accumulate

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfish.backend.fusion import kept
from jaxfish.inference import banded, derivatives, parameters
from jaxfish.inference.density import Density, following
from jaxfish.inference.hierarchy.members import Local, latent_of
from jaxfish.inference.model import Values
from jaxfish.inference.optimise import Point
from jaxfish.inference.riccati.stages import row_of, with_row

STIFF = 1e-3  # a transition with a smaller SD is followed exactly
States = Float[Array, " year"]


def _side_by_side(columns: list[Array]) -> Float[Array, "row n"]:
    """Concatenate columns, without the test of each element's place that XLA would make."""
    blocks = [kept(x).reshape(len(x), -1) for x in columns]
    places = [0, *accumulate(x.shape[1] for x in blocks)]
    whole = jnp.zeros((len(blocks[0]), places.pop()))
    for block, place in zip(blocks, places, strict=True):
        whole = lax.dynamic_update_slice(whole, block, (0, place))
    return whole


def _hessian(gradient: Callable[[Values], Values], parts: Values) -> Float[Array, "n n"]:
    """Return the Hessian in theta from its gradient function.

    Data series are independent, so one direction serves all the elements of a vector parameter.
    """

    def along(name: str) -> Values:
        at = parts[name]
        return jax.jvp(lambda x: gradient(parts | {name: x}), (at,), (jnp.ones_like(at),))[1]

    by_name = {name: along(name) for name in parts}

    def block(row: str, column: str) -> Array:
        if not parts[column].ndim:
            return by_name[column][row].reshape(-1, 1)
        across = by_name[row][column]
        return jnp.eye(len(across)) * across if parts[row].ndim else across[None]

    return _side_by_side([_side_by_side([block(row, x) for x in parts]).T for row in parts])


class Joint:
    """A member's penalised likelihood, in which one Newton step moves both its states and its parameters.

    The distributions of the first state and of every transition need a `loc` and a `scale`. A parameter
    that is a vector has an element for each data series, which bears on that series alone.
    """

    def __init__(self, density: Density) -> None:
        self.density, self.model = density, density.model

    def _values(self, theta: Array) -> Values:
        return self.density.values(theta, self.density.latent.border)

    def _transition_moments(self, theta: Array, states: States) -> tuple[States, States]:
        """Return each state's location and scale, given the state before it."""
        p = self._values(theta)

        def year(state: Array, row: PyTree) -> tuple[Array, Array]:
            transition = self.model.step(p, state, row)
            return transition.loc, transition.scale

        first = self.model.initial(p)
        means, scales = jax.vmap(year)(states, self.density.rows)
        loc, scale = jnp.asarray(first.loc), jnp.asarray(first.scale)
        return following(means, -1, loc), following(scales, -1, scale)

    def moved(self, local: Local, change: Array, length: Array) -> Point:
        """Return the point after `change` in theta and a share `length` of the states' own Newton step.

        A straight step would leave the narrow, curved valley of a transition with a tiny SD. So there the
        process deviation moves in a straight line, and the state follows from it. A state that is NaN
        follows from its transition too. Before the first move, the deviations of such states are zero.
        """
        density, (theta, value, gradient, states) = self.density, local.point
        shift = local.shift(change, length)
        (means, scales), (by, _) = jax.jvp(
            self._transition_moments, (theta, states), (change, shift)
        )
        line, p = states + shift, self._values(theta + change)
        deviations = jnp.where(jnp.isfinite(value), line - means - by, 0.0)
        tied = jnp.isnan(line) | (scales < STIFF)

        def year(t: Array, done: States) -> States:
            def followed() -> Array:
                row = jax.tree.map(partial(row_of, t=t), density.rows)
                return self.model.step(p, row_of(done, t), row).loc + row_of(deviations, t + 1)

            state = lax.cond(row_of(tied, t + 1), followed, lambda: row_of(done, t + 1))
            return with_row(done, state, t + 1)

        first = jnp.where(tied[0], self.model.initial(p).loc + deviations[0], line[0])
        initial = with_row(jnp.where(density.random, line, 0.0), first, jnp.zeros((), int))
        states = lax.fori_loop(0, density.problem.steps, year, initial)
        value = density(theta + change, latent_of(density, states))
        return Point(theta + change, value, gradient, states)

    def _values_of(self, parts: Values) -> Values:
        return self.density.named(parts, self.density.latent.border)

    def _years(self, parts: Values, starts: States, ends: States) -> PyTree:
        """Return each year's gradients: in the parts of theta, in its start state and in its end state."""

        def year(row: PyTree, *both: Array) -> PyTree:
            term = lambda parts, *both: self.density.term(self._values_of(parts), *both, row)  # noqa: E731
            return jax.grad(term, (0, 1, 2))(parts, *both)

        return derivatives.each_year(self.density, year, starts, ends)

    def _once(self, parts: Values, state: Array) -> Array:
        p = self._values_of(parts)
        return self.density.priors(p) + self.density.first_term(p, state)

    def expand_at(self, point: Point) -> Local:
        """Return the gradient and Hessian in theta at a point, with the states eliminated.

        Theta is differentiated one name at a time, which skips whatever does not depend on that name.
        """
        density, states = self.density, point.carried
        parts = parameters.split(density.problem.fixed_effects, point.x)
        ends, ones, once = following(states), jnp.ones_like(states), jax.grad(self._once, (0, 1))
        (_, *slopes), (by_start, start, below) = jax.jvp(
            lambda x: self._years(parts, x, ends), (states,), (ones,)
        )
        by_end, _, end = jax.jvp(lambda x: self._years(parts, states, x), (ends,), (ones,))[1]
        (_, slope), (by_first, first) = jax.jvp(partial(once, parts), (states[0],), (ones[0],))

        def gradient(parts: Values) -> Values:
            summed = derivatives.sum_years(self._years(parts, states, ends)[0])
            return jax.tree.map(lambda x, y: kept(x + y), summed, once(parts, states[0])[0])

        # With the states' slope as one more column, the elimination also gives their own step.
        columns = [(by_first[x], by_start[x], by_end[x]) for x in parts] + [(slope, *slopes)]
        edge = _side_by_side([derivatives.assemble(*x) for x in columns])[:, None]
        diagonal = jnp.where(density.random, derivatives.assemble(first, start, end), 1.0)
        blocks = diagonal[:, None, None], below[:, None, None], edge, jnp.zeros(edge.shape[2:] * 2)
        _, _, pivots, spread, fill = banded.eliminate_chain(banded.Matrix(*blocks))
        hessian = _hessian(gradient, parts) + fill[:-1, :-1]
        return Local(
            point._replace(gradient=parameters.join(gradient(parts)) + fill[-1, :-1]),
            (hessian + hessian.T) / 2,
            -spread[:, 0, :-1].T,
            -spread[:, 0, -1],
            -fill[-1, -1],
            (pivots > 0).all(),
        )
