"""Pella-Tomlinson surplus production, for any shape m > 0. Schaefer is m = 2; Fox is m = 1."""

import jax.numpy as jnp
from jaxtyping import Array, Float

_NEAR_FOX = 1e-4  # closer than this to m = 1, a series replaces the ratio 0 / 0


def growth_rate(
    log_depletion: Float[Array, "*shape"], r: Float[Array, ""], m: Float[Array, ""]
) -> Float[Array, "*shape"]:
    """Surplus production per unit of biomass at depletion P: r (1 - P^(m - 1)) / (m - 1)."""
    near = jnp.abs(m - 1) < _NEAR_FOX
    z = (m - 1) * log_depletion
    series = log_depletion * (1 + z * (1 / 2 + z * (1 / 6)))
    return -r * jnp.where(near, series, (jnp.exp(z) - 1) * (1 / jnp.where(near, 1.0, m - 1)))


def depletion_at_msy(m: Float[Array, ""]) -> Float[Array, ""]:
    """BMSY / K = m^(-1 / (m - 1))."""
    a = m - 1
    near = jnp.abs(a) < _NEAR_FOX
    series = 1 - a / 2 + a**2 / 3 - a**3 / 4
    return jnp.exp(-jnp.where(near, series, jnp.log1p(a) / jnp.where(near, 1.0, a)))
