"""The reparameterisation in which the sampler moves: unbounded, and as near standard normal as possible."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Literal, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish.inference import parameters
from jaxfish.inference.banded import Vector
from jaxfish.inference.dense import apply
from jaxfish.inference.density import Density
from jaxfish.inference.posterior import guide
from jaxfish.inference.problem import FreeParameter, Problem

Effects = Literal["guided", "centred", "non_centred"]
_FAR = 1e100  # for a bound that is not there


class Coordinates(Protocol):
    """The reparameterisation of a single problem or of a panel, in which `centre + root @ y` is a point."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    @property
    def centre(self) -> Float[np.ndarray | Array, " n"]:
        """The point at the position zero."""

    @property
    def root(self) -> Float[np.ndarray | Array, "n n"]:
        """A root of the covariance that the positions whiten."""

    @property
    def moving(self) -> Bool[np.ndarray | Array, " position"]:
        """A mask of the coordinates that are sampled."""

    def locator(self, problem: Problem, /) -> Callable[[Array], tuple[dict[str, Array], Array]]:
        """Return a function that gives the effects at a position, and its negative log density."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Reparameterisation:
    """A reparameterisation, in which the sampler's position y stands for the point `centre + root @ y`.

    That point holds the fixed effects, and then the innovations of the states and of the shared random
    effects. `effects_at` turns it into the effects themselves.
    """

    centre: Float[np.ndarray | Array, " n"]
    root: Float[np.ndarray | Array, "n n"]  # with a row and column of zeros for whatever is fixed
    softness: Float[np.ndarray | Array, " fixed"]  # the distance over which a bound is rounded
    theta: Float[np.ndarray | Array, " fixed"]  # the reference point
    latent: Vector
    dmode_dtheta: Float[
        np.ndarray | Array, "fixed year state"
    ]  # the reference trajectory's derivative in theta
    basis: Float[np.ndarray | Array, "effect effect"]  # a root of the border's covariance there
    effects: Effects = dataclasses.field(metadata={"static": True})

    @property
    def moving(self) -> Bool[np.ndarray | Array, " n"]:
        """A mask of the coordinates that are sampled."""
        return (self.root != 0).any(0)

    def locator(self, problem: Problem) -> Callable[[Array], tuple[dict[str, Array], Array]]:
        """Return a function that gives the fixed and random effects at a position, and the potential.

        The potential is the negative log density of the position, with the Jacobian.
        """
        density = Density(problem)

        def located(y: Array) -> tuple[dict[str, Array], Array]:
            theta, latent, log_jacobian = locate(density, self, y)
            return {"theta": theta, **latent._asdict()}, density(theta, latent) - log_jacobian

        return located


def within_bounds(
    free_parameters: dict[str, FreeParameter], x: Array, softness: np.ndarray | Array
) -> tuple[Array, Array]:
    """Map `x` smoothly into the fixed effects' bounds, and return the result with the log Jacobian.

    Far from its bounds an element stays as it is, because a logit would bend the posterior's ridges.
    """
    (lower, upper), free = parameters.box(free_parameters), parameters.free(free_parameters)
    lower, upper = (
        jnp.where(free, jnp.clip(x, -_FAR, _FAR), far) for x, far in ((lower, -_FAR), (upper, _FAR))
    )
    below, above = jax.nn.softplus(jnp.stack([lower - x, x - upper]) / softness)
    return x + softness * (below - above), -(below + above).sum()


def _border(
    density: Density, reparam: Reparameterisation, theta: Array, z: Array
) -> tuple[Array, Array]:
    """Return the shared random effects for standard normal innovations `z`, and the log Jacobian.

    This does for them what `guide` does for states, with the data's Gaussian message as it is at the
    reference point. Along `basis` the prior and that message are both diagonal, so the directions are
    independent.
    """
    reference, basis = reparam.latent.border, reparam.basis
    if reparam.effects == "centred" or not z.size:
        return reference + apply(basis, z), jnp.zeros(())
    reference_mean, reference_precision = density.border_prior(reparam.theta, reference)
    mean, precision = density.border_prior(theta, reference)
    from_data = jnp.maximum(
        1 - apply(basis.T**2, reference_precision), 0.0
    )  # the data's share of the precision
    if reparam.effects == "non_centred":
        from_data = jnp.where(from_data == 1, from_data, 0.0)
    pull = apply(
        basis.T, precision * (mean - reference) - reference_precision * (reference_mean - reference)
    )
    sd = jax.lax.rsqrt(apply(basis.T**2, precision) + from_data)
    return reference + apply(basis, sd * (sd * pull + z)), jnp.log(sd).sum()


def locate(
    density: Density, reparam: Reparameterisation, y: Float[Array, " n"]
) -> tuple[Array, Vector, Array]:
    """Return the fixed and random effects at the position `y`, and the log Jacobian less a constant."""
    return effects_at(density, reparam, reparam.centre + apply(reparam.root, y))


def effects_at(
    density: Density, reparam: Reparameterisation, x: Float[Array, " n"]
) -> tuple[Array, Vector, Array]:
    """Return the fixed and random effects at `x = centre + root @ y`, and the log Jacobian, as `locate`."""
    reference = reparam.latent.chain
    x, z, shared = jnp.split(x, [reparam.theta.size, reparam.theta.size + reference.size])
    theta, by_bounds = within_bounds(density.problem.fixed_effects, x, reparam.softness)
    border, by_border = _border(density, reparam, theta, shared)
    z, by_chain = z.reshape(reference.shape), jnp.zeros(())
    if reparam.effects == "centred" or not z.size:
        chain = reference + 0.1 * z
    else:
        reference = reference + ((theta - reparam.theta)[:, None, None] * reparam.dmode_dtheta).sum(
            0
        )
        p = density.values(theta, border)
        chain, by_chain = guide.states(density, p, reference, z, reparam.effects == "guided")
    return theta, Vector(chain, border), by_bounds + by_border + by_chain
