"""A member whose states are at their joint mode with its parameters: one Newton step moves both."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxfish.inference import banded, derivatives
from jaxfish.inference.density import Density, by_row, following
from jaxfish.inference.hierarchy.members import Local, latent_of
from jaxfish.inference.model import Values
from jaxfish.inference.optimise import Point
from jaxfish.inference.staged.stages import row_of, with_row
from jaxfish.inference.tangents import kept

STIFF = 1e-3  # a transition with a smaller SD is followed exactly
States = Float[Array, " year"]


def _times(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    """A matrix product that can be part of one kernel."""
    return (a[:, :, None] * b).sum(1)


class Joint:
    """The first state and every transition need a `loc` and a `scale`."""

    def __init__(self, density: Density) -> None:
        self.density, self.model = density, density.model

    def _values(self, theta: Array) -> Values:
        return self.density.values(theta, self.density.latent.border)

    def _laws(self, theta: Array, states: States) -> tuple[States, States]:
        """Each state's location and scale, given the one before."""
        p = self._values(theta)

        def year(state: Array, row: PyTree) -> tuple[Array, Array]:
            law = self.model.step(p, state, row)
            return law.loc, law.scale

        first = self.model.initial(p)
        means, scales = jax.vmap(year)(states, self.density.rows)
        loc, scale = jnp.asarray(first.loc), jnp.asarray(first.scale)
        return following(means, -1, loc), following(scales, -1, scale)

    def moved(self, local: Local, change: Array, length: Array) -> Point:
        """A straight step would leave a stiff transition's narrow, curved valley.

        So there the deviation moves in a straight line, and the state follows. Before the first move
        there are no deviations, there or where a state is NaN.
        """
        density, (theta, value, gradient, states) = self.density, local.point
        shift = local.shift(change, length)
        (means, scales), (by, _) = jax.jvp(self._laws, (theta, states), (change, shift))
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
        begun = with_row(jnp.where(density.random, line, 0.0), first, jnp.zeros((), int))
        states = lax.fori_loop(0, density.problem.steps, year, begun)
        value = density(theta + change, latent_of(density, states))
        return Point(theta + change, value, gradient, states)

    def _years(self, p: Values, some: Values, starts: States, ends: States) -> PyTree:
        """Each year's slopes: in these values, in its first state and in its last."""

        def year(row: PyTree, *both: Array) -> PyTree:
            term = lambda some, *both: self.density.term(p | some, *both, row)  # noqa: E731
            return jax.grad(term, (0, 1, 2))(some, *both)

        return derivatives.each_year(self.density, year, starts, ends)

    def examined(self, point: Point) -> Local:
        """The years are differentiated in the values that they read, one name at a time.

        That skips what a name does not reach, and the chain rule then gives the derivatives in theta.
        """
        density, theta, states = self.density, point.x, point.carried
        p, ends, ones = self._values(theta), following(states), jnp.ones_like(states)
        own, years = derivatives.varying(density, p), partial(self._years, p)
        (by_own, *slopes), (own_start, start, below) = jax.jvp(
            lambda x: years(own, x, ends), (states,), (ones,)
        )
        own_end, _, end = jax.jvp(lambda x: years(own, states, x), (ends,), (ones,))[1]

        def flat(values: Values) -> Array:
            return ravel_pytree(values)[0]

        def total(name: str, value: Array) -> Array:
            return flat(derivatives.sum_years(years(own | {name: value}, states, ends)[0]))

        def columns(parts: list[Array]) -> Array:
            return kept(jnp.concatenate([x.reshape(len(x), -1) for x in parts], 1))

        pull = flat(derivatives.sum_years(by_own))
        bend = columns([derivatives.jacobian(partial(total, x), own[x]) for x in own])

        def once(both: Array) -> tuple[Array, Array]:
            p = self._values(both[:-1])
            read = flat(derivatives.varying(density, p))
            return density.priors(p) + density.first_term(p, both[-1]) + (pull * read).sum(), read

        def sloped(both: Array) -> tuple[tuple[Array, Array], Array]:
            slope, read = jax.grad(once, has_aux=True)(both)
            return (slope, read), slope

        (first, chain_rule), slope = jax.jacfwd(sloped, has_aux=True)(jnp.append(theta, states[0]))
        first, chain_rule = kept(first), kept(chain_rule[:, :-1])
        before, after = (columns([x[name] for name in own]) for x in (own_start, own_end))
        edge = _times(kept(derivatives.assemble(jnp.zeros(len(pull)), before, after)), chain_rule)
        edge = by_row(jnp.arange(len(edge)) > 0, edge, edge + first[-1, :-1])
        by_states = derivatives.assemble(slope[-1], *slopes)
        diagonal = jnp.where(density.random, derivatives.assemble(first[-1, -1], start, end), 1.0)

        # With the states' slope as one more column, the elimination also gives their own step.
        edge = columns([edge, by_states])[:, None]
        blocks = diagonal[:, None, None], below[:, None, None], edge, jnp.zeros(edge.shape[2:] * 2)
        _, _, pivots, spread, fill = banded.eliminated(banded.Matrix(*blocks))
        hessian = first[:-1, :-1] + _times(chain_rule.T, _times(bend, chain_rule)) + fill[:-1, :-1]
        return Local(
            point._replace(gradient=slope[:-1] + fill[-1, :-1]),
            (hessian + hessian.T) / 2,
            -spread[:, 0, :-1].T,
            -spread[:, 0, -1],
            -fill[-1, -1],
            (pivots > 0).all(),
        )
