"""The observation model of a seasonal fishery. Catches are known exactly."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfish.inference.compositions import Multinomial
from jaxfish.management.observation import Seen
from jaxfish.management.population import Outcome
from jaxfish.population.arrays import NumpyOrJax


class Schedule(eqx.Module):
    """An observation model with the seasons of each survey and sample. Without `sizes` it has no lengths."""

    surveyed: Bool[NumpyOrJax, "season series"]
    sizes: Float[NumpyOrJax, "season gear"] | None
    index: Float[NumpyOrJax, "step series stock"] | None = None  # of the history
    bins: int = eqx.field(static=True, default=0)

    def history(self, past: Outcome) -> Seen:
        """Return the historical data. Length samples are left out, as an assessment has them already."""
        seen = {"catch": past.catch, "index": self.index}
        if self.sizes is not None:
            steps, stocks = past.catch.shape
            seen["lengths"] = jnp.full((steps, self.sizes.shape[1], self.bins, stocks), jnp.nan)
        return seen  # type: ignore[return-value]

    def __call__(self, season: Outcome, key: Array) -> Seen:
        """Record a season's data. The indices' errors are autocorrelated, so the population carries them."""
        row = season.detail["t"] % len(self.surveyed)
        index = jnp.where(jnp.asarray(self.surveyed)[row][:, None], season.detail["index"], jnp.nan)
        seen = {"catch": season.catch, "index": index}
        if self.sizes is not None:
            sizes, amounts = jnp.asarray(self.sizes)[row][:, None], season.detail["lengths"].mT
            shares = Multinomial(amounts, sizes + 0 * season.catch).sample(key).mT
            seen["lengths"] = jnp.where(sizes[..., None] > 0, shares, jnp.nan)
        return seen
