"""The observation model of a mixed fishery. Its indices have errors, and its catches are exact."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish import lognormal
from jaxfish.management.observation import Seen
from jaxfish.management.population import Outcome
from jaxfish.population.arrays import NumpyOrJax


class Surveys(eqx.Module):
    """Lognormal indices with a mean of 1. `log_sds` is NaN where there is no sample."""

    log_sds: Float[NumpyOrJax, "year series stock"]

    def __call__(self, year: Outcome, key: Array) -> Seen:
        """Draw a year's data. `true_index`, `index_sd` and `spare` let a pooled index have its own error."""
        sd = jnp.asarray(self.log_sds)[year.detail["t"]]
        normal, spare = jax.random.normal(key, (2, *sd.shape))
        seen = {"catch": year.catch, "index": year.abundance * lognormal.multiplier(normal, sd)}
        return seen | {"true_index": year.abundance + 0 * sd, "index_sd": sd, "spare": spare}
