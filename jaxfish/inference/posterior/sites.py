"""A problem as a plain NumPyro model, with the density that `fit` uses and no equation of its own."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, PyTree
from numpyro.distributions import Distribution, constraints
from numpyro.infer import init_to_value

from jaxfish import backend
from jaxfish.errors import InputError
from jaxfish.inference import parameters, uncertainty
from jaxfish.inference.banded import Vector
from jaxfish.inference.density import Density, nll
from jaxfish.inference.fit import Fit
from jaxfish.inference.model import Values
from jaxfish.inference.posterior import prior
from jaxfish.inference.problem import FreeParameter
from jaxfish.inference.simulate import sample_tree, simulate_trajectory

Numbers = TypeVar("Numbers", np.ndarray, Array)


class _Site(Distribution):
    """A distribution of one event, defined by a function for its log density and one for its draws."""

    def __init__(
        self,
        shape: tuple[int, ...],
        support: constraints.Constraint,
        density: Callable,
        draw: Callable,
    ) -> None:
        self._support, self._density, self._draw = support, density, draw
        super().__init__(event_shape=shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(self._support, self.event_dim)

    def log_prob(self, value: Array) -> Array:
        return self._density(value)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return jax.vmap(self._draw)(keys).reshape(self.shape(sample_shape))


class _Points(_Site):
    """A `_Site` with a separate log density for each element along the first axis."""

    def __init__(
        self,
        shape: tuple[int, ...],
        support: constraints.Constraint,
        density: Callable,
        draw: Callable,
    ) -> None:
        super().__init__(shape[1:], support, density, draw)
        self._batch_shape = shape[:1]


def _support(lower: np.ndarray, upper: np.ndarray) -> constraints.Constraint:
    if np.isfinite(upper).all() and np.isfinite(lower).all():
        return constraints.interval(lower, upper)
    if np.isfinite(lower).all():
        return constraints.greater_than(lower)
    return constraints.less_than(upper) if np.isfinite(upper).all() else constraints.real


class NumPyroModel:
    """A study's model, to give to NumPyro as it is, or to call inside a larger model.

    Each estimated parameter is a site in its natural units; of an array, only the free elements are.
    Random states are the site `states`, and each observed column is a site over its observations.
    """

    def __init__(self, mode: Fit, flat: Mapping[str, np.ndarray]) -> None:
        self._problem, self._mode, self._flat = mode.problem, mode, flat
        self._steps = int(mode.problem.steps)

    @property
    def years(self) -> np.ndarray:
        """The year of each row of a series. The last is the year after the data."""
        return int(self._problem.columns["year"][0]) + np.arange(self._steps + 1)

    def _random_rows(self) -> slice:
        return slice(1 - int(self._mode.outputs["random_first"]), self._steps + 1)

    @property
    def init_strategy(self) -> Callable:
        """A strategy that starts NumPyro's NUTS at the mode. Sites that you add start as usual."""
        outputs, values = self._mode.outputs, {}
        for name, unknown in self._problem.free_parameters.items():
            lower, upper = np.asarray(unknown.bounds)
            room = 1e-3 * np.where(np.isfinite(upper - lower), upper - lower, 1.0)
            value = outputs["values"]["estimates"][name]
            near = np.isclose(value, lower, 1e-9, 0) * 1.0 - np.isclose(value, upper, 1e-9, 0)
            values[name] = _free_part(unknown, value + near * room)
        return init_to_value(
            values=values | {"states": outputs["latent"]["chain"][self._random_rows()]}
        )

    def __call__(self, *, observe: bool = True, **given: ArrayLike) -> dict[str, Array]:
        """Declare the sites, and return every parameter and reported quantity by name.

        A parameter that is `given` has no site and no prior here. Unless `observe`, the observations
        are drawn, as `numpyro.infer.Predictive` needs.
        """
        problem, density = self._problem, Density(self._problem)
        if unrecognised := given.keys() - problem.free_parameters.keys():
            raise InputError(
                f"{', '.join(sorted(unrecognised))} cannot be given: the estimated parameters are "
                f"{', '.join(self._order(density))}."
            )
        p, counted = dict(problem.values), jnp.zeros(())
        for name in self._order(density):
            unknown = problem.free_parameters[name]
            if name in given:
                p[name] = _filled(unknown, jnp.asarray(given[name], float), p[name])
            else:
                p[name], prior_nll = self._parameter(density, name, self._derived(density, p))
                counted += prior_nll
        p = self._derived(density, p)
        theta, border = (
            parameters.unconstrain(x, p) for x in (problem.fixed_effects, problem.random_effects)
        )
        chain = self._states(density, p)
        years = *density.pairs(density.states(p, chain)), density.years(p)
        rest = [
            density.on_scale(n, d, p[n], where)
            for n, d, where in density.prior_distributions(p)
            if n not in given
        ]
        numpyro.factor("other_priors", counted - sum(rest) - density.dated_priors(p, chain))
        if density.model._walled:
            numpyro.factor("penalty", -density.penalty(p, chain))
        self._observations(density, p, years, observe)
        reported = uncertainty.reported(density, theta, Vector(chain, border))
        quantities = reported["estimates"] | {
            n: x[: self._steps + 1] for n, x in reported["series"].items()
        }
        for name, value in quantities.items():
            if name[0] != "_" and name not in problem.values:
                numpyro.deterministic(name, value)
        return {name: value for name, value in quantities.items() if name[0] != "_"}

    def _derived(self, density: Density, p: Values) -> Values:
        return p | density.model.derive(
            {name: jnp.asarray(p[name]) for name in self._problem.values}
        )

    def _order(self, density: Density) -> list[str]:
        """Return the estimated parameters, each after those that its distribution depends on."""
        waiting = [name for name, x in self._problem.free_parameters.items() if np.any(x.free)]
        p = density.values(density.theta, density.latent.border)

        def inputs(name: str) -> set[str]:
            def arguments(values: Values) -> list:
                sources = prior.sources(density, self._derived(density, values))
                return jax.tree.leaves([d for quantity, d, *_ in sources if quantity == name])

            return backend.current().names_used(
                arguments, {x: p[x] for x in self._problem.values}
            ) - {name}

        needs, ordered = {name: inputs(name) for name in waiting}, list[str]()
        while waiting:
            ordered.append(min(waiting, key=lambda name: len(needs[name].intersection(waiting))))
            waiting.remove(ordered[-1])
        return ordered

    def _parameter(self, density: Density, name: str, p: Values) -> tuple[Array, Array]:
        """Declare a parameter's site. Return its value, and the part of `Density.priors` counted there."""
        unknown, flat, scale = (
            self._problem.free_parameters[name],
            self._flat[name],
            density.scale(name),
        )
        sources = [x[1:3] for x in prior.sources(density, p) if x[0] == name]

        def prior_nll(value: Array) -> Array:
            parts = [
                density.on_scale(name, d, value, x.any() if d.event_dim else x) for d, x in sources
            ]
            return sum(parts, jnp.zeros(()))

        def log_prob(part: Array) -> Array:
            stretch = scale.log_abs_det_jacobian(scale.inv(part), part).sum()
            inside = ((part >= lower) & (part <= upper)).all()
            return jnp.where(
                inside, -prior_nll(_filled(unknown, part, p[name])) - stretch, -jnp.inf
            )

        def draw(key: Array) -> Array:
            low, high = scale.inv(jnp.asarray(unknown.bounds))
            value = jnp.where(
                flat, scale(jax.random.uniform(key, flat.shape, float, low, high)), 0.0
            )
            for i, (d, wanted) in enumerate(sources):
                new = prior.draw_within_bounds(jax.random.fold_in(key, i), d, unknown, wanted)
                value = jnp.where(wanted, new, value)
            return _free_part(unknown, value)

        lower, upper = (_free_part(unknown, x) for x in np.asarray(unknown.bounds))
        part = numpyro.sample(name, _Site(lower.shape, _support(lower, upper), log_prob, draw))
        value = _filled(unknown, part, p[name])
        return value, prior_nll(value)

    def _states(self, density: Density, p: Values) -> Array:
        chain, rows = density.latent.chain, self._random_rows()
        if not density.random_states:
            return chain
        site = _Site(
            chain[rows].shape,
            constraints.real,
            lambda part: -density.process(p, chain.at[rows].set(part)),
            lambda key: simulate_trajectory(density, p, *jax.random.split(key))[0][rows],
        )
        return chain.at[rows].set(numpyro.sample("states", site))

    def _observations(self, density: Density, p: Values, years: PyTree, observe: bool) -> None:
        def each(function: Callable[..., Array], name: str, *columns: np.ndarray | Array) -> Array:
            def year(start: Array, end: Array, row: PyTree, *extra: np.ndarray | Array) -> Array:
                states = density.start(p, start, row), density.unravel(end)
                return function(density.model.observe(p, *states, row)[name], row[name], *extra)

            return jax.vmap(year)(*years, *columns)

        for name, (mask, safe) in density.rows["_observed"].items():
            column = self._problem.columns[name]
            seen = np.isfinite(column).all(tuple(range(mask.ndim, column.ndim)))

            def log_prob(
                value: Array, name: str = name, seen: np.ndarray = seen, safe: Array = safe
            ) -> Array:
                values = safe.at[seen].set(value)
                if name not in density.profiled:
                    return -each(lambda d, _, x: nll(d, x), name, values)[seen]
                statistics = each(
                    lambda d, _, *extra: d.sufficient_statistics(*extra), name, values, seen
                )
                return -density.profiled[name].nlls(statistics)[seen]

            def draw(key: Array, name: str = name, seen: np.ndarray = seen) -> Array:
                keys = jax.random.split(key, len(seen))
                return each(lambda d, like, extra: sample_tree(extra, d, like), name, keys)[seen]

            site = _Points(column[seen].shape, constraints.real, log_prob, draw)
            with numpyro.plate(f"{name}_point", seen.sum()):
                numpyro.sample(name, site, obs=column[seen] if observe or name[0] == "_" else None)


def _free_part(unknown: FreeParameter, value: Numbers) -> Numbers:
    return value if np.all(unknown.free) else value[np.asarray(unknown.free)]


def _filled(unknown: FreeParameter, part: Array, held: ArrayLike) -> Array:
    if np.all(unknown.free):
        return jnp.broadcast_to(part, np.shape(held))
    return jnp.asarray(held).at[np.asarray(unknown.free)].set(part)
