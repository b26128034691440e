"""Pella-Tomlinson surplus production, for any shape n > 0. Schaefer is n = 2; Fox is n = 1.

At n = 1 the formulas are 0 / 0, so near there each gives way to its Taylor series. Values and
derivatives then pass smoothly through Fox's limit.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float


def _near_zero(
    z: Array, within: float, series: Sequence[float], elsewhere: Callable[[Array], Array]
) -> Array:
    """Evaluate a power series where |z| < `within`, and the closed form `elsewhere` at other z."""
    near = jnp.abs(z) < within
    total = jnp.full_like(z, series[-1])
    for term in reversed(series[:-1]):
        total = term + z * total
    return jnp.where(near, total, elsewhere(jnp.where(near, 1.0, z)))


@jax.custom_jvp
def _box_cox(log_p: Float[Array, "*shape"], power: Float[Array, ""]) -> Float[Array, "*shape"]:
    """Return (P^power - 1) / power, accurate to 13 digits, given log P."""
    z = power * log_p
    series = log_p * (1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24))))
    return jnp.where(jnp.abs(z) < 1e-3, series, (jnp.exp(z) - 1) * (1 / power))


@functools.partial(_box_cox.defjvp, symbolic_zeros=True)
def _box_cox_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (log_p, power), (by_log_p, by_power) = primals, tangents
    value, changes = _box_cox(log_p, power), []
    if not isinstance(by_log_p, SymbolicZero):
        changes.append(by_log_p * jnp.exp(power * log_p))
    if not isinstance(by_power, SymbolicZero):
        series = [(k + 1) / math.factorial(k + 2) for k in range(8)]
        factor = _near_zero(power * log_p, 0.1, series, lambda z: ((z - 1) * jnp.exp(z) + 1) / z**2)
        changes.append(by_power * log_p**2 * factor)
    return value, functools.reduce(jnp.add, changes)


def growth_rate(
    log_depletion: Float[Array, "*shape"], r: Float[Array, ""], n: Float[Array, ""]
) -> Float[Array, "*shape"]:
    """Return surplus production per unit of biomass at depletion P, r (1 - P^(n - 1)) / (n - 1)."""
    return -r * _box_cox(log_depletion, jnp.asarray(n - 1.0))


def depletion_at_msy(n: Float[Array, ""]) -> Float[Array, ""]:
    """Return BMSY / K = n^(-1 / (n - 1))."""
    series = [(-1) ** k / (k + 1) for k in range(6)]
    return jnp.exp(-_near_zero(n - 1.0, 3e-3, series, lambda z: jnp.log1p(z) / z))
