"""The priors that join a panel's members. On the unconstrained scale they are linear and normal.

A linked value is a sum of shared effects and a deviation of its own. Given the effects the members
are independent, so the Hessian is block diagonal, with the effects as its border.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float
from numpyro.distributions import Normal

from jaxfish.inference import dense
from jaxfish.inference.density import surprise

ByLink = Float[Any, "member link"]
Effects = Float[Any, " effect"]
Thetas = Float[Any, "member fixed"]


def _normal(value: Array, mean: Array, precision: Array) -> Array:
    """A precision of 0 is a flat prior."""
    sd = lax.rsqrt(jnp.where(precision > 0, precision, 1.0))
    return jnp.where(precision > 0, surprise(Normal(mean, sd), value), 0.0).sum()


class Links(NamedTuple):
    """A level is a set of deviations with one SD. A link that is in no level is padding."""

    rows: Float[Any, "member link fixed"]  # a linked value is rows @ theta + offset
    offsets: ByLink
    design: Float[Any, "member link effect"]  # 1 for each effect in its mean
    own_levels: Float[Any, "member link level"]  # 1 for the level of its own deviation
    levels: Float[Any, "effect level"]
    means: Effects
    firmness: Effects  # the prior precision of an effect that is in no level
    log_sds: Float[Any, " level"]

    @property
    def weights(self) -> ByLink:
        """The precision of each value about its mean."""
        return dense.apply(self.own_levels, jnp.exp(-2 * self.log_sds))

    @property
    def precisions(self) -> Effects:
        """Of the effects' priors."""
        return self.firmness + dense.apply(self.levels, jnp.exp(-2 * self.log_sds))

    def values(self, thetas: Thetas) -> ByLink:
        """What is linked."""
        return dense.apply(self.rows, thetas) + self.offsets

    def centres(self, effects: Effects) -> ByLink:
        """The linked values' means."""
        return dense.apply(self.design, effects)

    def gathered(self, pulls: ByLink) -> Effects:
        """The transpose of `centres`."""
        return (self.design * pulls[..., None]).sum((0, 1))

    def surprise(self, thetas: Thetas, effects: Effects) -> Float[Array, ""]:
        """The negative log density of the linked values and the effects."""
        own = _normal(self.values(thetas), self.centres(effects), self.weights)
        return own + _normal(effects, self.means, self.precisions)

    def border(self, blocks: Float[Array, "member link link"]) -> dense.Inverse:
        """The effects' covariance, if each member tells its centres with this precision."""
        told = (blocks[..., None] * self.design[:, None]).sum(2)
        hessian = (self.design[..., None] * told[:, :, None]).sum((0, 1))
        idle = self.design.sum((0, 1)) == 0
        hessian += jnp.eye(len(idle)) * (self.precisions + idle)
        return dense.sweep(hessian, jnp.diagonal(hessian), gently=True)
