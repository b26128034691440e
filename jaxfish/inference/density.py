"""The joint negative log density of a problem's data, states and parameters.

It is a sum of three parts: one term for each year, in the states at both ends of that year; the
first state's density; and the priors. So the Hessian in the states is block tridiagonal by
construction. Padding rows are evaluated at the first year's values, where the model is known to be
finite, and then masked. Observations whose scale is `Profiled` are the exception: their density
comes from all the years at once.

Throughout the package, `theta` is the unconstrained vector of fixed effects, and `latent` holds the random
effects. Those are the `chain` of yearly states and the `border` of effects that all years share.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree
from numpyro.distributions import Distribution, LogNormal, Normal, biject_to, constraints
from numpyro.distributions.transforms import Transform

from jaxfish import backend
from jaxfish.backend.fusion import inlined
from jaxfish.backend.interface import YearHessian
from jaxfish.errors import InputError
from jaxfish.inference import parameters
from jaxfish.inference.banded import Vector
from jaxfish.inference.execution import choose
from jaxfish.inference.model import State, Values, is_distribution
from jaxfish.inference.optimise import along_first
from jaxfish.inference.problem import PriorTerm, Problem
from jaxfish.inference.profiled import Profiled
from jaxfish.inference.sequential import Sequential, given

Result = TypeVar("Result")
HALF_LOG_2PI = math.log(2 * math.pi) / 2


def leaves(tree: PyTree) -> list[Array | Distribution]:
    """Return the arrays and distributions in a tree, with each distribution as one leaf."""
    return jax.tree.leaves(tree, is_leaf=is_distribution)


def following(rows: Float[Array, "year ..."], by: int = 1, edge: Array | None = None) -> Array:
    """Return each row's next row or, with `by=-1`, its previous one.

    The row that has no such neighbour gets `edge`, which by default is the first row.
    """
    edge = rows[:1] if edge is None else edge[None]

    def shift(edge: Array, rows: Array) -> tuple[Array, Array]:
        parts = [edge, rows[:-1]] if by < 0 else [rows[1:], edge]
        return rows[-1:] if by < 0 else rows[:1], jnp.concatenate(parts)

    if rows.ndim > 1:
        return shift(edge, rows)[1]
    # XLA would fuse a concatenation with its neighbours, and not vectorise them. A loop parts them.
    return lax.scan(shift, edge, rows.reshape(2, -1), reverse=by > 0)[1].ravel()


def by_row(
    mask: Bool[Array, " year"], rows: np.ndarray | Array, otherwise: Array | float = 0.0
) -> Array:
    """Return the rows where `mask` is true, and `otherwise` elsewhere: `jnp.where` along the first axis."""
    return jnp.where(along_first(mask, rows), rows, otherwise)


def nll(d: Distribution, value: Array) -> Array:
    """Return the negative log density of `value` under the distribution `d`."""
    if isinstance(d, Sequential):
        return nll(d.given(value), value)
    if type(d) is LogNormal:
        return nll(d.base_dist, jnp.log(value)) + jnp.log(value)
    if type(d) is Normal:  # one shared reciprocal: each derivative of a quotient adds a division
        z = (value - d.loc) * lax.reciprocal(jnp.asarray(d.scale, float))
        return z * z / 2 + (jnp.log(d.scale) + HALF_LOG_2PI)
    return -d.log_prob(value)


def _state_nlls(distributions: PyTree, state: State) -> list[Array]:
    """Return the negative log density of each array in a state."""
    pairs = zip(leaves(given(distributions, state)), leaves(state), strict=True)
    return [nll(d, x).sum() for d, x in pairs]


def _total(parts: Iterable[Array]) -> Array:
    return sum(parts, jnp.zeros(()))


def _is_random(state: PyTree, method: str) -> bool:
    kinds = {is_distribution(leaf) for leaf in leaves(state)}
    if len(kinds) > 1:
        raise InputError(f"The model's `{method}` must return only distributions or only arrays.")
    return True in kinds


def traced_once(function: Callable[..., Result]) -> Callable[..., Result]:
    """Trace a function of a density and arrays once, however often it is called or differentiated."""

    @functools.wraps(function)
    def replay(density: "Density", *arguments: PyTree) -> Result:
        if function not in density.traced:
            density.traced[function] = inlined(functools.partial(function, density))
        return density.traced[function](*arguments)

    return replay


class Density:
    """The joint negative log density of a traced problem, as a function of fixed and random effects.

    Inside this class a state is a flat vector, or a scalar if it has one element.

    Attributes:
        backwards: Whether the objective's gradient can be differentiated in reverse mode, which makes it
            a little slower.
        theta: The initial values of the fixed effects, on the unconstrained scale.
        latent: The initial values of the random effects.
        rows: The data by year, with the first year's values in the rows of padding.
        real: Which rows are years of data, and not padding.
        random: Which rows hold a random state, if the states are random.
        wide: Whether the state is long enough to use the sparsity of its Hessian.
        used: The names of the parameters and derived quantities that a year's term depends on.
    """

    def __init__(self, problem: Problem, backwards: bool = False) -> None:
        self.problem, self.model, self.backwards = problem, problem.model, backwards
        self.traced: dict[Callable, Callable] = {}
        self.year_hessian: YearHessian | None = None  # `derivatives` prepares this on first use
        t = jnp.arange(len(problem.columns["year"]))
        self.real = t < problem.steps
        self.rows: dict[str, PyTree] = {
            name: by_row(self.real, x, x[0]) for name, x in problem.columns.items()
        }
        self.rows["t"] = jnp.where(self.real, t, 0)

        self.theta = parameters.unconstrain(problem.fixed_effects, problem.values)
        border = parameters.unconstrain(problem.random_effects, problem.values)
        p = self.values(self.theta, border)
        first_row = {name: x[0] for name, x in self.years(p).items()}
        guess = jax.tree.map(lambda x: jnp.asarray(x, float), self.model.guess(p, first_row))
        self._like, self._unravel = guess, ravel_pytree(guess)[1]
        self.random_states = _is_random(self.model.step(p, guess, first_row), "step")
        self.random_first = _is_random(self.model.initial(p), "initial")
        if self.random_first and not self.random_states:
            raise InputError(
                "The model's `initial` is a distribution but its `step` is not. "
                "Declare the first state as a parameter with random=True."
            )
        self.random = (t <= problem.steps) & ((t > 0) | self.random_first)
        chain = jnp.zeros((len(t), 0))
        if self.random_states:
            chain = jax.vmap(lambda row: self.ravel(self.model.guess(p, row)))(self.years(p))
        self.latent = Vector(chain.reshape(len(t), chain.size // len(t)), border)
        self.has_latent = bool(chain.size + border.size)
        self.wide = (
            self.latent.chain.shape[1] > 2
        )  # for fewer states, colouring only slows compilation

        observed, distributions = {}, self.model.observe(p, guess, guess, first_row)
        self.profiled = {name: d for name, d in distributions.items() if isinstance(d, Profiled)}
        assert not (self.profiled and self.random_states)
        for name, d in distributions.items():
            missing = jnp.isnan(self.rows[name])
            seen = ~missing.any(tuple(range(missing.ndim - d.event_dim, missing.ndim)))
            safe = jnp.where(missing, d.support.feasible_like(first_row[name]), self.rows[name])
            observed[name] = seen, safe
        self.rows["_observed"] = observed
        state, row = self.ravel(guess), jax.tree.map(lambda x: x[0], self.rows)
        self.used = backend.current().names_used(lambda p: self.term(p, state, state, row), p)

    def optimise_calls(
        self, function: Callable[[PyTree], PyTree], like: PyTree
    ) -> Callable[..., PyTree]:
        """Optimise a function of this density that will be called many times, and not differentiated."""
        if self.model._has_large_arrays:
            return backend.current().streamline(function, like)
        return backend.current().hoist(function, like)

    @staticmethod
    def ravel(state: State) -> Array:
        """Flatten a state to a vector, or to a scalar if it has one element."""
        return ravel_pytree(state)[0].astype(float).squeeze()

    def unravel(self, flat: Array) -> State:
        """Restore a flat state to the structure that the model uses."""
        return self._unravel(flat.reshape(-1))

    def _regular(self, state: State) -> State:
        """Give a state the structure, shapes and type of `unravel`, without flattening it if possible."""
        if len({jax.tree.structure(x) for x in (state, self._like)}) > 1:
            return self.unravel(self.ravel(state))
        return jax.tree.map(lambda x, y: jnp.asarray(x, float).reshape(y.shape), state, self._like)

    @traced_once
    def values(self, theta: Array, border: Array) -> Values:
        """Return all parameters and derived quantities, in natural units."""
        return self.named(parameters.split(self.problem.fixed_effects, theta), border)

    def named(self, parts: Values, border: Array) -> Values:
        """Return all parameters and derived quantities in natural units, from theta split by name."""
        problem = self.problem
        p = problem.values | parameters.constrain_parts(
            problem.fixed_effects, parts, problem.values
        )
        p |= parameters.constrain(problem.random_effects, border, problem.values)
        return p | self.model.derive(p)

    def years(self, p: Values) -> dict[str, PyTree]:
        """Return the rows of data, together with each year's values of the yearly parameters."""
        names, count = (*self.problem.yearly, *self.model._yearly_derived), len(self.real)
        return self.rows | {n: by_row(self.real, p[n][:count], p[n][0]) for n in names}

    def states(self, p: Values, chain: Array) -> Float[Array, "year ..."]:
        """Return the population's trajectory: the random states themselves, or the model run forward."""
        if self.random_states:
            return chain[:, 0] if chain.shape[1] == 1 else chain
        return self._run(p, lambda state, *_: self.ravel(state))

    def _run(self, p: Values, wanted: Callable[[State, State, State, Values], PyTree]) -> PyTree:
        """Run a deterministic model forward, and stack `wanted(state, start, end, row)` over the rows.

        `start` equals `state`, except in a row of padding, where it is the first year's state.
        """

        def advance(state: State, year: tuple[Array, Values]) -> tuple[State, PyTree]:
            real, row = year
            start = choose(real, state, lax.stop_gradient(first))
            end = self._regular(self.model.step(p, start, row))
            return end, wanted(state, start, end, row)

        first = self._regular(self.model.initial(p))
        return backend.current().scan_recurrence(advance, first, (self.real, self.years(p)))

    def start(self, p: Values, state: Array, row: Values) -> State:
        """Return the state at the start of a row's year. A first state that is not random follows from p."""
        return self._begun(p, self.unravel(state), row)

    def _begun(self, p: Values, state: State, row: Values) -> State:
        if self.random_states and not self.random_first:
            return choose(row["t"] == 0, self._regular(self.model.initial(p)), state)
        return state

    def pairs(self, states: Array) -> tuple[Array, Array]:
        """Return the states at the start and at the end of each row's year."""
        first, second = lax.stop_gradient((states[0], states[1]))  # These fill the padding.
        return by_row(self.real, states, first), by_row(self.real, following(states), second)

    @traced_once
    def term(self, p: Values, state: Array, after: Array, row: PyTree) -> Array:
        """Return one year's negative log density, given the flat states at its start and end."""
        return _total(self.parts(p, self.unravel(state), self.unravel(after), row))

    def parts(self, p: Values, state: State, after: State, row: PyTree) -> list[Array]:
        """Return the summands of `term`: each observed column, any penalty, each state array, and priors."""
        # Whoever differentiates one year in p passes a row without its yearly parameters.
        row = {name: p[name][row["t"]] for name in self.problem.yearly if name not in row} | row
        return self._parts(p, self._begun(p, state, row), after, row)[0]

    def _parts(self, p: Values, start: State, end: State, row: PyTree) -> tuple[list, Values]:
        """Return the summands of a year's term, and the sufficient statistics of profiled observations."""
        by_column = self._observation_terms(p, start, end, row)
        parts = [x.sum() for name, x in by_column.items() if name not in self.profiled]
        if self.model._walled:
            parts.append(self.model._penalty(p, start, row))
        if self.random_states:
            parts += _state_nlls(self.model.step(p, start, row), end)
        if series_priors := [
            self.prior_nll_of(x, p, *rest) for x, *rest in self.series_priors(p, start, end, row)
        ]:
            parts.append(_total(series_priors))
        return parts, {name: by_column[name] for name in self.profiled}

    def _observation_terms(self, p: Values, start: State, end: State, row: PyTree) -> Values:
        """Return each observation's negative log-likelihood in one year, by column.

        A column whose scale is profiled gives its sufficient statistics instead.
        """
        by_column = {}
        for name, d in self.model.observe(p, start, end, row).items():
            seen, value = row["_observed"][name]
            profiled = name in self.profiled
            by_column[name] = (
                d.sufficient_statistics(value, seen)
                if profiled
                else jnp.where(seen, nll(d, value), 0.0)
            )
        return by_column

    def observation_terms(self, p: Values, states: Array) -> Values:
        """Return each observation's negative log-likelihood, by column and row.

        A column whose scale is profiled gives its sufficient statistics instead. Padding gives zeros.
        """

        def year(start: Array, end: Array, row: PyTree) -> Values:
            return self._observation_terms(p, self.start(p, start, row), self.unravel(end), row)

        by_column = jax.vmap(year)(*self.pairs(states), self.years(p))
        return {name: by_row(self.real, x) for name, x in by_column.items()}

    def nlls(self, p: Values, states: Array) -> Values:
        """Return each observation's negative log-likelihood by column and row, profiled ones included."""
        by_column = self.observation_terms(p, states)
        return by_column | {name: d.nlls(by_column[name]) for name, d in self.profiled.items()}

    def series_priors(
        self, p: Values, start: State, end: State, row: PyTree
    ) -> Iterator[tuple[PriorTerm, Array, Array]]:
        """Yield each prior on a series, the series' value in this row, and whether it is the prior's row."""
        inputs = *self.problem.columns, *self.problem.yearly
        for prior in (x for x in self.problem.prior_terms if x.t is not None):
            # The state after the last year has no row, so it is the last row's end, with no inputs.
            last = jnp.asarray(prior.t == self.problem.steps)
            known = {name: jnp.where(last, jnp.nan, row[name]) for name in inputs}
            value = self.model.series(p, choose(last, end, start), known | {"t": row["t"] + last})
            yield prior, value[prior.quantity], row["t"] + last == prior.t

    def _over_years(self, function: Callable[..., Array], p: Values, chain: Array) -> Array:
        def year(start: Array, end: Array, row: PyTree) -> Array:
            return function(self.start(p, start, row), self.unravel(end), row)

        terms = jax.vmap(year)(*self.pairs(self.states(p, chain)), self.years(p))
        return by_row(self.real, terms).sum()

    def dated_priors(self, p: Values, chain: Array) -> Array:
        """Return the negative log density of the priors on series."""

        def year(*row: PyTree) -> Array:
            return _total(
                self.prior_nll_of(x, p, *rest) for x, *rest in self.series_priors(p, *row)
            )

        return self._over_years(year, p, chain)

    def penalty(self, p: Values, chain: Array) -> Array:
        """Return the model's penalty on impossible values, summed over the years."""
        return self._over_years(lambda start, _, row: self.model._penalty(p, start, row), p, chain)

    def process(self, p: Values, chain: Array) -> Array:
        """Return the negative log density of the random states, the first one included."""

        def year(start: State, end: State, row: PyTree) -> Array:
            return _total(_state_nlls(self.model.step(p, start, row), end))

        return self._over_years(year, p, chain) + self.first_term(p, self.states(p, chain)[0])

    def first_term(self, p: Values, state: Array) -> Array:
        """Return the first state's negative log density, which is zero if that state is not random."""
        if not self.random_first:
            return jnp.zeros(())
        return _total(_state_nlls(self.model.initial(p), self.unravel(state)))

    def scale(self, quantity: str) -> Transform:
        """Return the transform to natural units from the scale of a quantity's prior and interval."""
        if quantity in self.problem.free_parameters:
            return biject_to(self.problem.free_parameters[quantity].constraint)
        signed = quantity in self.model.signed
        return biject_to(constraints.real if signed else constraints.positive)

    def on_scale(self, name: str, d: Distribution, value: Array, counted: ArrayLike) -> Array:
        """Return the negative log density of a quantity on its unconstrained scale, with the Jacobian.

        It is summed over the elements that are both `counted` and free.
        """
        scale = self.scale(name)
        if name in self.problem.free_parameters and not d.event_dim:
            counted = jnp.logical_and(counted, self.problem.free_parameters[name].free)
        value = jnp.where(counted, value, scale(jnp.zeros(())))
        jacobian = scale.log_abs_det_jacobian(scale.inv(value), value)
        total = nll(d, value) - jacobian.sum(tuple(range(-d.event_dim, 0)))
        if name not in self.problem.fixed_effects:  # whose bounds keep them inside the support
            total = jnp.where(d.support(value), total, jnp.inf)
        return jnp.where(counted, total, 0.0).sum()

    def prior_nll_of(
        self, prior_term: PriorTerm, p: Values, value: Array, counted: ArrayLike = True
    ) -> Array:
        """Return one prior's negative log density at `value`, over the `counted` elements."""
        counted = jnp.logical_and(prior_term.where, counted)
        return self.on_scale(prior_term.quantity, prior_term.distribution(p), value, counted)

    def prior_distributions(self, p: Values) -> list[tuple[str, Distribution, ArrayLike]]:
        """Return the name, distribution and mask of elements for each prior that is not on a series.

        The model's hierarchical distributions come last.
        """
        undated = [x for x in self.problem.prior_terms if x.t is None]
        stated = [(x.quantity, x.distribution(p), x.where) for x in undated]
        return stated + [(name, d, True) for name, d in self.model.hierarchy(p).items()]

    def border_prior(self, theta: np.ndarray | Array, border: Array) -> tuple[Array, Array]:
        """Return the prior mean and precision of each random effect that all years share.

        The precision is 0 unless the prior is about normal on the unconstrained scale.
        """
        p, free_parameters = self.values(theta, border), self.problem.random_effects
        means = {name: jnp.zeros(jnp.shape(x.free)) for name, x in free_parameters.items()}
        precisions = dict(means)
        for name, d, where in self.prior_distributions(p):
            located = name in free_parameters and hasattr(d, "loc") and hasattr(d, "scale")
            if located and type(free_parameters[name].constraint) is type(d.support):
                means[name] = jnp.where(where, d.loc, means[name])
                precisions[name] = jnp.where(where, d.scale**-2.0, precisions[name])
        return parameters.join(means), parameters.join(precisions)

    @traced_once
    def priors(self, p: Values) -> Array:
        """Return the negative log prior of the parameters and derived quantities, with any constant."""
        total = _total(
            self.on_scale(name, d, p[name], where) for name, d, where in self.prior_distributions(p)
        )
        return total if self.model._constant is None else total + self.model._constant

    def __call__(self, theta: Array, latent: Vector) -> Float[Array, ""]:
        """Return the joint negative log density, with all constants."""
        p = self.values(theta, latent.border)
        if not self.random_states:

            def year(_: State, *row: PyTree) -> tuple[Array, Values]:
                parts, statistics = self._parts(p, *row)
                return _total(parts), statistics

            terms, statistics = jax.tree.map(
                functools.partial(by_row, self.real), self._run(p, year)
            )
            profiled_nlls = (self.profiled[name].nlls(x).sum() for name, x in statistics.items())
            return sum(profiled_nlls, terms.sum() + self.priors(p))
        starts, ends = self.pairs(self.states(p, latent.chain))
        terms = jax.vmap(self.term, (None, 0, 0, 0))(p, starts, ends, self.years(p))
        return by_row(self.real, terms).sum() + self.first_term(p, starts[0]) + self.priors(p)
