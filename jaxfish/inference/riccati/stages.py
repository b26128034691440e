"""A problem arranged as a sequence of years, and the forward pass that takes a step through them."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfish import backend
from jaxfish.inference import dense, parameters
from jaxfish.inference.density import Density, by_row
from jaxfish.inference.model import Values


class Parts(NamedTuple):
    """A vector like theta, split by when its elements act.

    Attributes:
        first: The parameters that all years use, then those that only the initial state and the priors
            use, and then the yearly parameters of year 0.
        yearly: The yearly parameters by year. Row 0 is not used.
    """

    first: Float[Array, " n"]
    yearly: Float[Array, "year own"]


class Trajectory(NamedTuple):
    """A trajectory: values of the parameters, with the states and the objective that follow from them."""

    at: Parts
    states: Float[Array, "year state"]
    value: Float[Array, ""]


def row_of(rows: Array, t: Array) -> Array:
    """Return row `t`, without the test for a negative index."""
    return lax.dynamic_index_in_dim(rows, t, keepdims=False, allow_negative_indices=False)


def with_row(rows: Array, row: Array, t: Array) -> Array:
    """Return the rows with row `t` replaced."""
    return lax.dynamic_update_index_in_dim(rows, row, t, 0, allow_negative_indices=False)


def _departure(new: Array, old: Array) -> Array:
    """Return about old * log(new / old). A plain difference would take a change of scale for one of shape."""
    u = jnp.where(old > 0, (new - old) / (new + old), 0.0)  # the logarithm is not vectorised
    return 2 * old * u * (1 + u**2 * (1 / 3 + u**2 * (1 / 5 + u**2 * (1 / 7 + u**2 / 9))))


class Stages:
    """A density without random effects, arranged by year. Its model must say that it is `_supports_riccati`.

    What a year depends on is called z: its state, the `shared` parameters, and its own yearly parameters.
    """

    def __init__(self, density: Density) -> None:
        self.density, problem = density, density.problem
        self.steps, self.free_parameters = jnp.asarray(problem.steps), problem.fixed_effects
        self.own = {n: u for n, u in sorted(self.free_parameters.items()) if n in problem.yearly}
        row = jax.tree.map(lambda x: x[0], density.years(problem.values))
        p = density.values(density.theta, density.latent.border)
        state = density.ravel(density.model.initial(p))

        def derived(name: str, raw: Values) -> Array:
            return (raw | density.model.derive(raw))[name]

        once = self.free_parameters.keys() - self.own.keys()
        sources = {
            name: backend.current().names_used(partial(derived, name), problem.values) & once
            for name in sorted(backend.current().names_used(lambda p: self.year(p, state, row), p))
        }
        shared = set[str]().union(*sources.values())
        self.order = sorted(once, key=lambda name: (name not in shared, name))
        # Each value that the years see, with the blocks that it depends on.
        self.varying = {x: sorted(map(self.order.index, by)) for x, by in sources.items() if by}
        self.carried = len(shared)  # blocks
        self.shared = sum(jnp.size(self.free_parameters[name].free) for name in shared)
        self.lower, self.upper = map(self.apart, parameters.box(self.free_parameters))
        self.start = Trajectory(
            self.apart(jnp.clip(density.theta, *parameters.box(self.free_parameters))),
            jnp.zeros((len(density.real), state.size)),
            jnp.full((), jnp.inf, float),
        )
        self._objective = backend.current().hoist(self._sum, self.start[:2])

    def apart(self, theta: Array) -> Parts:
        """Split theta into `Parts`, by when its elements act."""
        named, rows = parameters.split(self.free_parameters, theta), len(self.density.real)
        yearly = jnp.concatenate([named[x].reshape(rows, -1) for x in self.own], 1)
        return Parts(jnp.concatenate([*(named[x].ravel() for x in self.order), yearly[0]]), yearly)

    def blocks(self, first: Array) -> list[Array]:
        """Split `first` into each parameter that is not yearly, in `order`, and then year 0's yearly ones."""
        return jnp.split(
            first, np.cumsum([jnp.size(self.free_parameters[x].free) for x in self.order])
        )

    def _named(self, blocks: list[Array], yearly: Array) -> Values:
        yearly = by_row(jnp.arange(len(yearly)) > 0, yearly, blocks[-1])
        widths = [jnp.size(x.free) // len(yearly) for x in self.own.values()]
        parts = [*blocks[:-1], *jnp.split(yearly, np.cumsum(widths)[:-1], 1)]
        pairs = zip([*self.order, *self.own], parts, strict=True)
        return {name: x.reshape(jnp.shape(self.free_parameters[name].free)) for name, x in pairs}

    def together(self, parts: Parts) -> Array:
        """Join `Parts` into a vector like theta. This is the inverse of `apart`."""
        return parameters.join(self._named(self.blocks(parts.first), parts.yearly))

    def values(self, blocks: list[Array], yearly: Array) -> Values:
        """Return all parameters and derived quantities, in natural units."""
        given = self.density.problem.values
        p = given | parameters.constrain_parts(
            self.free_parameters, self._named(blocks, yearly), given
        )
        return p | self.density.model.derive(p)

    def row(self, t: Array, own: Array) -> dict[str, PyTree]:
        """Return the inputs of year `t`, given the unconstrained values `own` of its yearly parameters."""
        problem = self.density.problem
        held = {name: problem.values[name] for name in problem.yearly}
        row = jax.tree.map(lambda x: row_of(x, t), self.density.rows | held)
        this_year = {
            name: dataclasses.replace(u, free=row_of(jnp.asarray(u.free), t))
            for name, u in self.own.items()
        }
        return row | parameters.constrain(this_year, own, row)

    def _step(self, p: Values, state: Array, row: PyTree) -> Array:
        return self.density.ravel(self.density.model.step(p, self.density.unravel(state), row))

    def year(self, p: Values, state: Array, row: PyTree) -> tuple[Array, Array]:
        """Return a year's negative log density, and the state after it."""
        after = self._step(p, state, row)
        return self.density.term(p, state, after, row), after

    def _sum(self, path: tuple[Parts, Array]) -> Array:
        density, p = self.density, self.values(self.blocks(path[0].first), path[0].yearly)
        years = *density.pairs(path[1]), density.years(p)
        terms = jax.vmap(density.term, (None, 0, 0, 0))(p, *years)
        return by_row(density.real, terms).sum() + density.priors(p)

    def run(self, old: Trajectory, step: Parts, gains: Float[Array, "year own z"]) -> Trajectory:
        """Take a step from the trajectory `old`, with feedback: each year responds by its `gains` to z.

        The response is to the change in z that the earlier years really led to. This keeps the search
        stable where a small change early has a large effect later, as in a stock that was fished almost
        out.
        """
        first = jnp.clip(old.at.first + step.first, self.lower.first, self.upper.first)
        p = self.values(self.blocks(first), old.at.yearly)
        moved, size = (first - old.at.first)[: self.shared], old.at.yearly.shape[1]

        def year(now: tuple[Array, Array]) -> tuple[Array, Array]:
            t, state = now
            by_state, by_shared, by_own = jnp.split(
                row_of(gains, t), [len(state), len(state) + len(moved)], 1
            )
            change = row_of(step.yearly, t) + dense.apply(by_shared, moved)
            change += dense.apply(by_state, _departure(state, row_of(old.states, t)))
            for k in reversed(range(1, size)):
                change += by_own[:, k] * change[k]
            limits = (row_of(x.yearly, t) for x in (self.lower, self.upper))
            this_year = jnp.clip(row_of(old.at.yearly, t) + change, *limits)
            this_year = jnp.where(t > 0, this_year, first[-size:])
            return this_year, self._step(p, state, self.row(t, this_year))

        state = self.density.ravel(self.density.model.initial(p))
        advance = backend.current().hoist_and_share(year, (self.steps, state))

        def turn(t: Array, done: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            this_year, state = advance((t, done[0]))
            return state, with_row(done[1], state, t + 1), with_row(done[2], this_year, t)

        initial = state, self.start.states.at[0].set(state), old.at.yearly
        _, states, yearly = lax.fori_loop(0, self.steps, turn, initial)
        return Trajectory(
            Parts(first, yearly), states, self._objective((Parts(first, yearly), states))
        )
