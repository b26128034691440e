"""The priors that join a panel's members. On the unconstrained scale they are linear and normal.

A linked value is a sum of shared effects and a deviation of its own. Given the effects the members
are independent, so the Hessian is block diagonal, with the effects as its border.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpyro.distributions import Normal

from jaxfish.inference import dense
from jaxfish.inference.density import nll

ByLink = Float[np.ndarray | Array, "member link"]
Effects = Float[np.ndarray | Array, " effect"]
Thetas = Float[np.ndarray | Array, "member fixed"]


def _normal(
    value: np.ndarray | Array, mean: np.ndarray | Array, precision: np.ndarray | Array
) -> Array:
    """Return the summed negative log density of normal values. A precision of 0 is a flat prior."""
    sd = lax.rsqrt(jnp.where(precision > 0, precision, 1.0))
    return jnp.where(precision > 0, nll(Normal(mean, sd), jnp.asarray(value)), 0.0).sum()


class Links(NamedTuple):
    """The hierarchical priors of a panel, as arrays.

    A link is one value of a member that has such a prior. A level is a set of deviations with one SD. A
    link that is in no level is padding.
    """

    rows: Float[np.ndarray | Array, "member link fixed"]  # a linked value is rows @ theta + offset
    offsets: ByLink
    design: Float[np.ndarray | Array, "member link effect"]  # 1 for each effect in its mean
    own_levels: Float[
        np.ndarray | Array, "member link level"
    ]  # 1 for the level of its own deviation
    levels: Float[np.ndarray | Array, "effect level"]
    means: Effects
    firmness: Effects  # the prior precision of an effect that is in no level
    log_sds: Float[np.ndarray | Array, " level"]

    @property
    def weights(self) -> Float[Array, "member link"]:
        """The prior precision of each linked value about its mean."""
        return dense.apply(self.own_levels, jnp.exp(-2 * self.log_sds))

    @property
    def precisions(self) -> Effects:
        """The prior precision of each shared effect."""
        return self.firmness + dense.apply(self.levels, jnp.exp(-2 * self.log_sds))

    def values(self, thetas: Thetas) -> ByLink:
        """Return the linked values for the members' parameters."""
        return dense.apply(self.rows, thetas) + self.offsets

    def centres(self, effects: Effects) -> ByLink:
        """Return the prior means of the linked values, given the shared effects."""
        return dense.apply(self.design, effects)

    def sum_by_effect(self, pulls: ByLink) -> Effects:
        """Sum values by link into the effects that they depend on. This is the transpose of `centres`."""
        return (self.design * pulls[..., None]).sum((0, 1))

    def nll(self, thetas: Thetas, effects: Effects) -> Float[Array, ""]:
        """Return the negative log prior density of the linked values and the effects."""
        linked = _normal(self.values(thetas), self.centres(effects), self.weights)
        return linked + _normal(effects, self.means, self.precisions)

    def border(self, blocks: Float[Array, "member link link"]) -> dense.Inverse:
        """Return the effects' covariance, if each member informs its prior means with precision `blocks`."""
        weighted = (blocks[..., None] * self.design[:, None]).sum(2)
        hessian = (self.design[..., None] * weighted[:, :, None]).sum((0, 1))
        idle = self.design.sum((0, 1)) == 0
        hessian += jnp.eye(len(idle)) * (self.precisions + idle)
        return dense.sweep(hessian, jnp.diagonal(hessian), gently=True)
