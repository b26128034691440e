"""The bounded process error of Johnson and Cox (2021)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpyro.distributions import Normal

_EDGE = 0.99  # Past this share of the limit, z is extrapolated linearly, so that it stays finite.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(96)


def _kept(z: Array, sd: Array, limit: Array) -> Array:
    return 1 - jnp.tanh(z * sd / limit) ** 2


def log_share(sd: Array, limit: Array) -> Array:
    """Return the log of the ratio of a `BoundedNormal`'s normalising constant to a normal's with this SD."""
    return jnp.log((_kept(jnp.asarray(_NODES), sd, limit) * _WEIGHTS).sum() / _WEIGHTS.sum())


class BoundedNormal(Normal):
    """A distribution that is close to normal, but whose deviations from `loc` are bounded.

    A deviation is limit tanh(z scale / limit), and its density is proportional to exp(-z^2 / 2).
    """

    pytree_data_fields = ("limit", "log_share")

    def __init__(self, loc: Array, scale: Array, limit: Array, log_share: Array) -> None:
        self.limit, self.log_share = limit, log_share
        super().__init__(loc, scale, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        """Return the log density, including its normalising constant."""
        u = (value - self.loc) * (1 / self.limit)
        inside = jnp.where(jnp.abs(u) < _EDGE, u, jnp.sign(u) * _EDGE)
        angle = jnp.log((1 + inside) / (1 - inside)) / 2 + (u - inside) * (1 / (1 - _EDGE**2))
        z = angle * (self.limit / self.scale)
        return -z * z / 2 - (jnp.log(self.scale) + self.log_share + math.log(2 * math.pi) / 2)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw by rejection sampling, with standard normal proposals for z."""

        def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
            z, tries = state
            normal, coin = jax.random.split(jax.random.fold_in(key, tries))
            new = jax.random.normal(normal, z.shape)
            taken = jax.random.uniform(coin, z.shape) < _kept(new, self.scale, self.limit)
            return jnp.where(jnp.isnan(z) & taken, new, z), tries + 1

        begun = jnp.full(self.shape(sample_shape), jnp.nan), jnp.zeros((), int)
        z = lax.while_loop(lambda x: jnp.isnan(x[0]).any() & (x[1] < 1000), again, begun)[0]
        return self.loc + self.limit * jnp.tanh(z * self.scale / self.limit)
