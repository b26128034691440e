"""Standard errors of everything that a model reports, by the generalised delta method.

For a quantity g(theta, u) the variance is d' V d + g_u' H^-1 g_u: V is the covariance of the fixed
effects, d the derivative of g along the path of modes, and the second term the random effects' own
uncertainty. A yearly quantity touches two states at most, so it needs only neighbouring blocks of
H^-1, and the work stays linear in the years.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from numpyro.distributions import constraints

from jaxfish import backend
from jaxfish.inference import banded, dense, derivatives
from jaxfish.inference.banded import Factor, Vector
from jaxfish.inference.density import Density, by_row, following
from jaxfish.inference.model import Values
from jaxfish.inference.optimise import Minimum
from jaxfish.lognormal import Z95

_KINDS = "estimates", "series", "fitted"


def given_rows(density: Density, p: Values) -> Values:
    """Return the rows of data with NaN as padding, so that a series that needs inputs is NaN there too."""
    yearly = {name: by_row(density.real, p[name], jnp.nan) for name in density.problem.yearly}
    return density.problem.columns | yearly | {"t": jnp.arange(len(density.real))}


def floors(density: Density, p: Values, states: Array) -> Values:
    """Return the model's floors in every row, without computing the rest of what is reported."""

    def year(state: Array, row: Values) -> Values:
        return dict(density.model.floors(p, density.start(p, state, row), row))

    return jax.vmap(year)(states, density.years(p))


def _yearly(density: Density, p: Values, start: Array, end: Array, row: Values) -> PyTree:
    """Return one year's series and fitted values and, separately, its floors and observation SDs."""
    model, state = density.model, density.start(p, start, row)
    expected = model.observe(p, state, density.unravel(end), row)
    fitted = {name: jnp.broadcast_to(d.mean, row[name].shape) for name, d in expected.items()}
    spreads = {n: jnp.broadcast_to(jnp.sqrt(d.variance), row[n].shape) for n, d in expected.items()}
    checks = {"floors": dict(model.floors(p, state, row)), "spreads": lax.stop_gradient(spreads)}
    return {"series": model.series(p, state, row), "fitted": fitted}, checks


def _spanning(density: Density, p: Values, states: Array) -> PyTree:
    """Return the estimates and series of the model's `summarise`, which depend on several years."""
    rows = given_rows(density, p)
    trajectory = jax.vmap(density.start, (None, 0, 0))(p, states, rows)
    summary = dict(density.model.summarise(p, trajectory, rows))
    series = summary.pop("series") if isinstance(summary.get("series"), dict) else {}
    return {"estimates": summary, "series": series}


def _joined(*parts: PyTree) -> PyTree:
    return {
        kind: {n: x for part in parts for n, x in part.get(kind, {}).items()} for kind in _KINDS
    }


def select_uncertain(density: Density, values: PyTree) -> PyTree:
    """Select the values that get standard errors: not unreported ones, nor observations that are vectors."""
    free_parameters, seen = density.problem.free_parameters, density.rows["_observed"]
    return {
        kind: {
            name: x
            for name, x in values[kind].items()
            if (name[0] != "_" or name in free_parameters)
            and (kind != "fitted" or seen[name][0].ndim == seen[name][1].ndim)
        }
        for kind in _KINDS
    }


def reported(density: Density, theta: Array, latent: Vector) -> PyTree:
    """Return the values of all `estimates` (parameters among them), `series` and `fitted` observations.

    The result also holds the observations' standard deviations (`spreads`), and which `floors` are
    active.
    """
    p = density.values(theta, latent.border)
    states = density.states(p, latent.chain)
    yearly, checks = jax.vmap(lambda *year: _yearly(density, p, *year))(
        states, following(states), given_rows(density, p)
    )
    values = _joined(yearly, {"estimates": p}, _spanning(density, p, states))
    for name, (numerator, denominator) in density.model._ratios.items():
        values["series"][name] = values["series"][numerator] / values["estimates"][denominator]
    statistics = density.observation_terms(p, states) if density.profiled else {}
    for name, d in density.profiled.items():
        values["series"][f"_{name}_sd"] = by_row(density.real, d.scales(statistics[name]), jnp.nan)
    return jax.tree.map(lambda x: jnp.asarray(x, float), values) | checks


def _times(covariance: Array, slopes: Array) -> Array:
    """Return covariance @ slopes. A sum over a middle axis is not vectorised, so long rows use a loop."""
    if slopes.shape[1] < 32:
        return (covariance[:, :, None] * slopes).sum(1)

    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return total + pair[0][:, None] * pair[1], None

    return lax.scan(add, jnp.zeros_like(slopes), (covariance, slopes))[0]


def _along(
    function: Callable[..., PyTree], at: tuple, directions: tuple, covariance: Array
) -> PyTree:
    """Return the delta-method variance of a function's results, for `directions` with this covariance."""
    slopes = jax.vmap(lambda *by: jax.jvp(function, at, by)[1])(*directions)

    def variance(slope: Array) -> Array:
        flat = slope.reshape(len(slope), -1)
        return (flat * _times(covariance, flat)).sum(0).reshape(slope.shape[1:])

    return jax.tree.map(variance, slopes)


def _from_chain(density: Density, theta: Array, latent: Vector, factor: Factor) -> PyTree:
    """Return the variance that the states contribute, given the fixed effects and shared random effects."""
    p = density.values(theta, latent.border)
    states, size = density.states(p, latent.chain), latent.chain.shape[1]
    chain_only = factor._replace(spread=factor.spread[..., :0], corner_inverse=jnp.zeros((0, 0)))
    self_covariance, across, _, _ = banded.selected_inverse(chain_only)

    def year(start: Array, end: Array, row: Values, *blocks: Array) -> PyTree:
        def variance(a: Array, b: Array) -> Array:
            a, b = (x[..., None] if size == 1 else x for x in (a, b))
            pairs = zip((a, 2 * b, b), blocks, (a, a, b), strict=True)
            return sum(((x * dense.apply(m, y)).sum(-1) for x, m, y in pairs), jnp.zeros(()))

        by_start = derivatives.jacobian(lambda x: _yearly(density, p, x, end, row)[0], start)
        by_end = derivatives.jacobian(lambda x: _yearly(density, p, start, x, row)[0], end)
        return jax.tree.map(variance, by_start, by_end)

    def spanning(chain: Array) -> PyTree:
        summaries = _joined(_spanning(density, p, density.states(p, chain)))
        bottoms = {x: summaries["estimates"][x] for _, x in density.model._ratios.values()}
        return select_uncertain(density, summaries) | {"bottoms": bottoms}

    rows = given_rows(density, p)
    yearly = jax.vmap(year)(
        states, following(states), rows, self_covariance, across, following(self_covariance)
    )
    flat, unravel = ravel_pytree(spanning(latent.chain))
    slopes = moves = jnp.zeros((0, *latent.chain.shape))
    if flat.size:
        slopes = jax.jacrev(lambda x: ravel_pytree(spanning(x))[0])(latent.chain)
        moves = jax.vmap(lambda x: banded.solve(chain_only, Vector(x, jnp.zeros(0))).chain)(slopes)
    spanned, moves = unravel((slopes * moves).sum((1, 2))), jax.vmap(jax.vmap(unravel))(moves.T)
    variances = _joined(yearly, {"estimates": dict.fromkeys(p, 0.0)}, spanned)

    def series(chain: Array) -> Values:
        def one(state: Array, row: Values) -> Values:
            return density.model.series(p, density.start(p, state, row), row)

        return jax.vmap(one)(density.states(p, chain), rows)

    for name, (top, bottom) in density.model._ratios.items():
        value, covariance = jax.jvp(series, (latent.chain,), (moves["bottoms"][bottom].T,))
        under = unravel(flat)["bottoms"][bottom]
        ratio, self_covariance = value[top] / under, spanned["bottoms"][bottom]
        variance = (
            variances["series"][top] - 2 * ratio * covariance[top] + ratio**2 * self_covariance
        )
        variances["series"][name] = variance / under**2
    return select_uncertain(density, variances)


def with_errors(density: Density, minimum: Minimum) -> tuple[PyTree, PyTree]:
    """Return the values of `reported` at the minimum, and their standard errors."""
    at = theta, latent = minimum.point.x, minimum.point.carried

    def both(theta: Array, latent: Vector = latent) -> tuple[PyTree, PyTree]:
        values = reported(density, theta, latent)
        return select_uncertain(density, values), values

    if not density.has_latent:  # along the columns of a root of V, variances are sums of squares
        once = backend.current().hoist(
            both, theta
        )  # a model's methods each run the same year again
        along = (
            backend.current().one_direction_at_a_time
            if density.model._has_large_arrays
            else backend.current().along
        )
        _, blocks, values = along(once, theta, minimum.root, lambda x: (x * x).sum(-1))
        return values, jax.tree.map(lambda x: jnp.sqrt(x.sum(0)), blocks)

    def uncertain(theta: Array, latent: Vector) -> PyTree:
        return both(theta, latent)[0]

    parts = [_along(uncertain, at, (jnp.eye(theta.size), minimum.dmode_dtheta), minimum.inverse)]
    factor = banded.factorise(derivatives.expand(density, theta, latent)[2])
    if size := latent.border.size:  # the chain's mean moves with the border
        moves = Vector(-jnp.moveaxis(factor.spread, 2, 0), jnp.eye(size))
        directions = jnp.zeros((size, theta.size)), moves
        parts.append(_along(uncertain, at, directions, factor.corner_inverse))
    if latent.chain.size:
        parts.append(_from_chain(density, theta, latent, factor))
    return both(theta)[1], jax.tree.map(lambda *variances: jnp.sqrt(sum(variances)), *parts)


def unconstrained(density: Density, name: str, value: Array, error: Array) -> tuple[Array, Array]:
    """Return a value and its standard error on the quantity's unconstrained scale."""
    return jax.jvp(density.scale(name).inv, (value,), (error,))


def parameter_limits(density: Density, p: Values, errors: Values) -> Values:
    """Return each parameter's 95% interval, along a new first axis.

    The interval is symmetric on the unconstrained scale.
    """
    limits = {}
    for name, unknown in density.problem.free_parameters.items():
        centre, error = unconstrained(density, name, p[name], errors[name])
        ends = density.scale(name)(jnp.stack([centre - Z95 * error, centre + Z95 * error]))
        if unknown.attainable and type(unknown.constraint) is type(constraints.real):
            ends = jnp.clip(ends, *jnp.asarray(unknown.bounds))
        limits[name] = jnp.where(unknown.free, ends, p[name])
    return limits


def limits(value: np.ndarray, error: np.ndarray, signed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return a derived quantity's 95% interval. It is lognormal unless the quantity can be or is negative."""
    if signed or (value < 0).any():
        return value - Z95 * error, value + Z95 * error
    with np.errstate(over="ignore", invalid="ignore"):
        factor = np.exp(Z95 * error / np.where(value > 0, value, np.inf))
        return value / factor, value * factor


def share_limits(value: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the 95% interval of a proportion, which is symmetric on the logit scale."""
    with np.errstate(all="ignore"):
        odds = limits(value / (1 - value), error / (1 - value) ** 2, False)
        lower, upper = (np.where(value < 1, 1 / (1 + 1 / x), value) for x in odds)
    return lower, upper
