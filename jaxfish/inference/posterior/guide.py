"""Random states from standard normal innovations, so that the sampler meets no funnel.

Each state is drawn from its transition times a Gaussian message from all later data. With no such
data this is non-centring, and with precise data it is centring; in a linear Gaussian model the
innovations are exactly independent of the parameters. The messages come from a backward information
filter, linearised about a reference course. They need not be right: any messages give a smooth,
invertible map with a known Jacobian, and so leave the posterior exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree
from numpyro.distributions import Distribution, LogNormal, constraints

from jaxfish.inference.dense import apply, invert, product
from jaxfish.inference.density import Density, by_row, leaves
from jaxfish.inference.derivatives import jacobian
from jaxfish.inference.hoisting import scanned
from jaxfish.inference.model import Values

Course = Float[Array, "year state"]
Misfit = tuple[Array, Array]  # a mean less its value, and the precision


def moments(d: Distribution) -> tuple[Array, Array]:
    """The mean and variance or, where a heavy tail may leave none, the location and squared scale."""
    if d.support is constraints.real and hasattr(d, "loc") and hasattr(d, "scale"):
        return d.loc, d.scale**2
    return d.mean, d.variance


def _flat_moments(distributions: PyTree, like: PyTree) -> tuple[Array, Array]:
    pairs = [
        [jnp.broadcast_to(x, jnp.shape(part)).ravel() for x in moments(d)]
        for d, part in zip(leaves(distributions), leaves(like), strict=True)
    ]
    mean, variance = map(jnp.concatenate, zip(*pairs, strict=True))
    return mean, variance


def _transition(density: Density, p: Values, state: Array, row: PyTree) -> tuple[Array, Array]:
    start = density.start(p, state, row)
    return _flat_moments(density.model.step(p, start, row), start)


def _misfits(density: Density, p: Values, start: Array, end: Array, row: PyTree) -> list[Misfit]:
    """Those of the observations, among which a prior on this year counts."""
    states = density.start(p, start, row), density.unravel(end)
    found = []
    for name, d in density.model.observe(p, *states, row).items():
        seen, value = row["_observed"][name]
        if type(d) is LogNormal:
            d, value = d.base_dist, jnp.log(value)
        mean, variance = moments(d)
        found.append((mean - value, jnp.expand_dims(seen, range(-d.event_dim, 0)), variance))
    for belief, value, counted in density.dated(p, *states, row):
        if type(d := belief.distribution(p)) is LogNormal:
            found.append((jnp.log(jnp.where(counted, value, 1.0)) - d.loc, counted, d.scale**2))
    return [
        (jnp.where(seen, misfit, 0.0), 1 / jnp.where(seen & (variance > 0), variance, jnp.inf))
        for misfit, seen, variance in found
    ]


class _Year(NamedTuple):
    """A year's terms to second order, by Gauss and Newton, in the departures from the reference."""

    by_start: Float[Array, " state"]
    by_end: Float[Array, " state"]
    start: Float[Array, "state state"]
    below: Float[Array, "state state"]
    end: Float[Array, "state state"]
    mean: Float[Array, " state"]  # of the transition
    slope: Float[Array, "state state"]
    precision: Float[Array, " state"]


def _linearised(density: Density, p: Values, informed: bool, *year: PyTree) -> _Year:
    start, end, row = year

    def misfits(start: Array, end: Array) -> list[Misfit]:
        mean, variance = _transition(density, p, start, row)
        observed = _misfits(density, p, start, end, row) if informed else []
        return [(mean - end, 1 / variance), *observed]

    def terms(value: Array, weight: Array, a: Array, b: Array) -> tuple[Array, ...]:
        a, b = (x.reshape(*value.shape, start.size) for x in (a, b))
        axes, weighted = tuple(range(value.ndim)), [x * weight[..., None] for x in (a, b)]
        slopes = [(x * value[..., None]).sum(axes) for x in weighted]
        pairs = (weighted[0], a), (weighted[1], a), (weighted[1], b)
        return *slopes, *((x[..., None] * y[..., None, :]).sum(axes) for x, y in pairs)

    parts = misfits(start, end)
    by_start = jacobian(lambda x: [value for value, _ in misfits(x, end)], start)
    by_end = jacobian(lambda x: [value for value, _ in misfits(start, x)], end)
    each = [terms(*x, a, b) for x, a, b in zip(parts, by_start, by_end, strict=True)]
    (miss, precision), slope = parts[0], by_start[0].reshape(start.size, start.size)
    return _Year._make(
        [*(sum(x[1:], x[0]) for x in zip(*each, strict=True)), miss + end, slope, precision]
    )


def _root(covariance: Array) -> tuple[Array, Array]:
    """Cholesky's factor and its log determinant, in operations that can be part of one kernel."""
    columns, log = [], jnp.zeros(())
    for k in range(len(covariance)):
        columns.append(covariance[:, k] * lax.rsqrt(covariance[k, k]))
        log += jnp.log(covariance[k, k]) / 2
        covariance -= columns[-1][:, None] * columns[-1]
    return jnp.stack(columns, 1), log


def states(
    density: Density, p: Values, reference: Course, innovations: Course, informed: bool = True
) -> tuple[Course, Float[Array, ""]]:
    """The states, and the log of the map's Jacobian. Unless `informed`, the data send no messages."""
    rows, size = density.years(p), reference.shape[1]
    starts, ends = density.pairs(density.states(p, reference))
    years = jax.vmap(lambda *year: _linearised(density, p, informed, *year))(starts, ends, rows)

    def backward(later: tuple[Array, Array], now: tuple[Array, _Year]) -> tuple[tuple, tuple]:
        real, year = now
        precision, pull = year.end + later[0], year.by_end + later[1]
        inverse = invert(precision, precision)[0]
        gain = product(inverse, year.below)
        message = year.start - product(year.below.T, gain), year.by_start - apply(gain.T, pull)
        return jax.tree.map(lambda x: jnp.where(real, x, 0.0), message), (pull, inverse)

    silence = jnp.zeros((size, size)), jnp.zeros(size)
    message, (pull, inverse) = lax.scan(backward, silence, (density.real, years), reverse=True)
    roots, logs = jax.vmap(_root)(inverse)
    first, log_jacobian = reference[0], by_row(density.real, logs).sum()
    if density.random_first:
        mean, variance = _flat_moments(density.model.initial(p), density.unravel(first))
        precision = message[0] + jnp.eye(size) / variance
        root, log = _root(invert(precision, precision)[0])
        slope = message[1] + (first - mean) / variance
        first += apply(root, innovations[0] - apply(root.T, slope))
        log_jacobian += log

    # The linear conditional, with the transition's true mean in place of its tangent.
    starts, ends = starts.reshape(reference.shape), ends.reshape(reference.shape)
    by_mean = inverse * years.precision[:, None]
    by_state = -product(inverse, years.below) - product(by_mean, years.slope)
    offset = ends - apply(inverse, pull) - apply(by_mean, years.mean) - apply(by_state, starts)
    offset += apply(roots, jnp.roll(innovations, -1, 0))

    def forward(state: Array, year: PyTree) -> tuple[Array, Array]:
        real, row, offset, by_mean, by_state = year
        start = jnp.where(real, state, lax.stop_gradient(first))
        mean = _transition(density, p, start.squeeze(), row)[0]
        return offset + apply(by_mean, mean) + apply(by_state, start), state

    return scanned(forward, first, (density.real, rows, offset, by_mean, by_state)), log_jacobian
