"""Random states from standard normal innovations, so that the sampler meets no funnel.

Each state is drawn from its transition times a Gaussian message from all later data. With no such
data this is non-centring, and with precise data it is centring; in a linear Gaussian model the
innovations are exactly independent of the parameters. The messages come from a backward information
filter, linearised about a reference trajectory. They need not be right: any messages give a smooth,
invertible map with a known Jacobian, and so leave the posterior exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree
from numpyro.distributions import Distribution, LogNormal, constraints

from jaxfish import backend
from jaxfish.inference.dense import SMALL, apply, inverse_and_root, product
from jaxfish.inference.density import Density, by_row, leaves
from jaxfish.inference.derivatives import jacobian
from jaxfish.inference.model import Values
from jaxfish.inference.robust import ContaminatedNormal
from jaxfish.inference.sequential import given

Trajectory = Float[Array, "year state"]
Residual = tuple[Array, Array]  # a residual (the mean less the value), and its precision


def moments(d: Distribution) -> tuple[Array, Array]:
    """Return the mean and variance or, where a heavy tail may leave none, the location and squared scale."""
    if d.support is constraints.real and hasattr(d, "loc") and hasattr(d, "scale"):
        return d.loc, d.scale**2
    return d.mean, d.variance


def _departure(density: Density, distribution_tree: PyTree, flat: Array) -> Residual:
    """Return the residual of a flat state from its distribution, and that residual's precision."""
    state = density.unravel(flat)
    pairs = [
        [jnp.broadcast_to(x, jnp.shape(part)).ravel() for x in moments(d)]
        for d, part in zip(leaves(given(distribution_tree, state)), leaves(state), strict=True)
    ]
    mean, variance = map(jnp.concatenate, zip(*pairs, strict=True))
    return mean - flat, 1 / variance


def _step(density: Density, p: Values, state: Array, row: PyTree) -> PyTree:
    return density.model.step(p, density.start(p, state, row), row)


def _observation_residuals(
    density: Density, p: Values, start: Array, end: Array, row: PyTree
) -> list[Residual]:
    """Return the residuals and precisions of a year's observations, and of its lognormal priors."""
    states = density.start(p, start, row), density.unravel(end)
    residuals = []
    for name, d in density.model.observe(p, *states, row).items():
        seen, value = row["_observed"][name]
        if type(d) is LogNormal:
            d, value = d.base_dist, jnp.log(value)
        if isinstance(
            d, ContaminatedNormal
        ):  # An outlier then pulls no harder than it does in the fit.
            d = d.nearest_normal(value)
        mean, variance = moments(given(d, value))
        residuals.append((mean - value, jnp.expand_dims(seen, range(-d.event_dim, 0)), variance))
    for prior, value, counted in density.series_priors(p, *states, row):
        if type(d := prior.distribution(p)) is LogNormal:
            residuals.append((jnp.log(jnp.where(counted, value, 1.0)) - d.loc, counted, d.scale**2))
    return [
        (jnp.where(seen, residual, 0.0), 1 / jnp.where(seen & (variance > 0), variance, jnp.inf))
        for residual, seen, variance in residuals
    ]


class _Year(NamedTuple):
    """The Gauss-Newton expansion of a year's terms, in the states' departures from the reference.

    `by_start` and `by_end` are the gradients, and `start`, `below` and `end` the Hessian's blocks.
    """

    by_start: Float[Array, " state"]
    by_end: Float[Array, " state"]
    start: Float[Array, "state state"]
    below: Float[Array, "state state"]
    end: Float[Array, "state state"]
    miss: Float[Array, " state"]  # the transition's residual; its precision and Jacobians follow
    precision: Float[Array, " state"]
    from_start: Float[Array, "state state"]
    from_end: Float[Array, "state state"]


def _terms(value: Array, weight: Array, *slopes: Array) -> tuple[Array, ...]:
    """Return the two gradients and three Gauss-Newton Hessian blocks of one array of weighted residuals.

    `slopes` are the residuals' derivatives in the start state and in the end state.
    """
    size, axes = slopes[0].size // value.size, tuple(range(value.ndim))
    a, b = (x.reshape(*value.shape, size) for x in slopes)
    weighted = [x * weight[..., None] for x in (a, b)]

    def crossed(x: Array, y: Array) -> Array:
        if size > SMALL:
            return x.reshape(-1, size).T @ y.reshape(-1, size)
        return (x[..., None] * y[..., None, :]).sum(axes)

    pairs = (weighted[0], a), (weighted[1], a), (weighted[1], b)
    return *((x * value[..., None]).sum(axes) for x in weighted), *(crossed(*x) for x in pairs)


def _linearised(density: Density, p: Values, informed: bool, *year: PyTree) -> _Year:
    start, end, row = year

    def residuals(start: Array, end: Array) -> list[Residual]:
        observed = _observation_residuals(density, p, start, end, row) if informed else []
        return [_departure(density, _step(density, p, start, row), end), *observed]

    parts = residuals(start, end)
    by_start = jacobian(lambda x: [value for value, _ in residuals(x, end)], start)
    by_end = jacobian(lambda x: [value for value, _ in residuals(start, x)], end)
    each = [_terms(*x, a, b) for x, a, b in zip(parts, by_start, by_end, strict=True)]
    slopes = (x[0].reshape(start.size, start.size) for x in (by_start, by_end))
    return _Year._make([*(sum(x[1:], x[0]) for x in zip(*each, strict=True)), *parts[0], *slopes])


def _log_determinant(roots: Array) -> Array:
    return jnp.log(jnp.abs((roots * np.eye(roots.shape[-1])).sum(-1))).sum(-1)


def _first(
    density: Density, p: Values, reference: Array, message: tuple[Array, Array], innovation: Array
) -> tuple[Array, Array]:
    """Return the first state for its innovation, and its part of the log Jacobian."""
    initial = density.model.initial(p)
    residual, precision = _departure(density, initial, reference)
    slope = jax.jacfwd(lambda x: _departure(density, initial, x)[0])(reference)
    gradient, _, curvature, _, _ = _terms(residual, precision, slope, slope)
    root = inverse_and_root(message[0] + curvature)[1]
    move = apply(root, innovation - apply(root.T, message[1] + gradient))
    return reference + move, _log_determinant(root)


def states(
    density: Density,
    p: Values,
    reference: Trajectory,
    innovations: Trajectory,
    informed: bool = True,
) -> tuple[Trajectory, Float[Array, ""]]:
    """Map standard normal innovations to states, and return those with the log Jacobian of the map.

    Unless `informed`, the data send no messages, which gives the non-centred parameterisation.
    """
    rows, size = density.years(p), reference.shape[1]
    starts, ends = density.pairs(density.states(p, reference))
    years = jax.vmap(lambda *year: _linearised(density, p, informed, *year))(starts, ends, rows)

    def backward(later: tuple[Array, Array], now: tuple[Array, _Year]) -> tuple[tuple, tuple]:
        real, year = now
        pull, (inverse, root) = year.by_end + later[1], inverse_and_root(year.end + later[0])
        gain = product(inverse, year.below)
        message = year.start - product(year.below.T, gain), year.by_start - apply(gain.T, pull)
        return jax.tree.map(lambda x: jnp.where(real, x, 0.0), message), (pull, inverse, root)

    no_message = jnp.zeros((size, size)), jnp.zeros(size)
    message, (pull, inverse, roots) = lax.scan(
        backward, no_message, (density.real, years), reverse=True
    )
    first, log_jacobian = reference[0], by_row(density.real, _log_determinant(roots)).sum()
    if density.random_first:
        first, log = _first(density, p, first, message, innovations[0])
        log_jacobian += log

    starts, ends = starts.reshape(reference.shape), ends.reshape(reference.shape)
    offset = apply(roots, jnp.roll(innovations, -1, 0)) - apply(inverse, pull)

    def forward(state: Array, now: PyTree) -> tuple[Array, Array]:
        # The linear conditional, with the transition's true residual in place of its tangent.
        real, row, year, inverse, offset, usual, end = now
        start = jnp.where(real, state, lax.stop_gradient(first))
        transition, moved = _step(density, p, start.squeeze(), row), start - usual
        residual = _departure(density, transition, end)[0]
        beyond = year.precision * (residual - year.miss - apply(year.from_start, moved))
        move = offset - apply(inverse, apply(year.below, moved) + apply(year.from_end.T, beyond))
        return end + move, state

    return backend.current().scan_recurrence(
        forward, first, (density.real, rows, years, inverse, offset, starts, ends)
    ), log_jacobian
