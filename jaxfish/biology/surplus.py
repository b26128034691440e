"""Pella-Tomlinson surplus production, for any shape m > 0. Schaefer is m = 2; Fox is m = 1."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def _power(m: Float[Array, ""]) -> Float[Array, ""]:
    """m - 1, kept off zero, where the formulas are 0 / 0. They then give Fox's limit to nine digits."""
    return m - 1 + jnp.where(jnp.abs(m - 1) < 5e-10, 1e-9, 0.0)


@jax.custom_jvp
def _expm1(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """exp(x) - 1 to 13 digits. XLA's own also takes a tanh, which costs a fit 4% of its time."""
    return jnp.where(
        jnp.abs(x) < 1e-3, x * (1 + x * (1 / 2 + x * (1 / 6 + x / 24))), jnp.exp(x) - 1
    )


_expm1.defjvps(lambda change, _, x: change * jnp.exp(x))


def growth_rate(
    log_depletion: Float[Array, "*shape"], r: Float[Array, ""], m: Float[Array, ""]
) -> Float[Array, "*shape"]:
    """Surplus production per unit of biomass at depletion P: r (1 - P^(m - 1)) / (m - 1)."""
    return -r / _power(m) * _expm1(_power(m) * log_depletion)


def depletion_at_msy(m: Float[Array, ""]) -> Float[Array, ""]:
    """BMSY / K = m^(-1 / (m - 1))."""
    return jnp.exp(-jnp.log1p(_power(m)) / _power(m))
