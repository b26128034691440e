"""The coordinates that the sampler moves in: unbounded, and as near standard normal as can be had."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.inference import parameters
from jaxfish.inference.banded import Vector
from jaxfish.inference.dense import apply
from jaxfish.inference.density import Density
from jaxfish.inference.posterior import guide
from jaxfish.inference.problem import Problem

Effects = Literal["guided", "centred", "non_centred"]
_FAR = 1e100  # for a bound that is not there


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chart:
    """A position y stands for `centre + root @ y`: the fixed effects, the chain, and the border."""

    centre: Float[Any, " n"]
    root: Float[Any, "n n"]  # with a row and column of zeros for whatever is held still
    softness: Float[Any, " fixed"]  # the distance over which a bound is rounded
    theta: Float[Any, " fixed"]  # the reference point
    latent: Vector
    drift: Float[Any, "fixed year state"]  # of the reference course, with theta
    basis: Float[Any, "effect effect"]  # a root of the border's covariance there
    effects: Effects = dataclasses.field(metadata={"static": True})

    @property
    def moving(self) -> Any:
        """The coordinates that are sampled."""
        return (self.root != 0).any(0)

    def locator(self, problem: Problem) -> Callable[[Array], tuple[dict[str, Array], Array]]:
        """From a position to the unknowns, and the negative log density there."""
        density = Density(problem)

        def located(y: Array) -> tuple[dict[str, Array], Array]:
            theta, latent, log_jacobian = locate(density, self, y)
            return {"theta": theta, **latent._asdict()}, density(theta, latent) - log_jacobian

        return located


def within_bounds(density: Density, x: Array, softness: Array) -> tuple[Array, Array]:
    """Far from its bounds an element stays as it is. A logit would bend the posterior's ridges."""
    unknowns = density.problem.fixed_effects
    (lower, upper), free = parameters.box(unknowns), parameters.free(unknowns)
    lower, upper = (
        jnp.where(free, jnp.clip(x, -_FAR, _FAR), far) for x, far in ((lower, -_FAR), (upper, _FAR))
    )
    below, above = jax.nn.softplus(jnp.stack([lower - x, x - upper]) / softness)
    return x + softness * (below - above), -(below + above).sum()


def _border(density: Density, chart: Chart, theta: Array, z: Array) -> tuple[Array, Array]:
    """As `guide` does for states, with the data's message as it is at the reference point.

    Along `basis` the prior and that message are both diagonal, so each direction is on its own.
    """
    reference, basis = chart.latent.border, chart.basis
    if chart.effects == "centred" or not z.size:
        return reference + apply(basis, z), jnp.zeros(())
    usual, firm = density.border_prior(chart.theta, reference)
    mean, precision = density.border_prior(theta, reference)
    told = jnp.maximum(1 - apply(basis.T**2, firm), 0.0)  # the data's share of the precision
    if chart.effects == "non_centred":
        told = jnp.where(told == 1, told, 0.0)
    pull = apply(basis.T, precision * (mean - reference) - firm * (usual - reference))
    sd = jax.lax.rsqrt(apply(basis.T**2, precision) + told)
    return reference + apply(basis, sd * (sd * pull + z)), jnp.log(sd).sum()


def locate(density: Density, chart: Chart, y: Float[Array, " n"]) -> tuple[Array, Vector, Array]:
    """The fixed and random effects at a position, and the log Jacobian, less a constant."""
    return placed(density, chart, chart.centre + apply(chart.root, y))


def placed(density: Density, chart: Chart, x: Float[Array, " n"]) -> tuple[Array, Vector, Array]:
    """The same, from the point that a position stands for."""
    reference = chart.latent.chain
    x, z, shared = jnp.split(x, [chart.theta.size, chart.theta.size + reference.size])
    theta, by_bounds = within_bounds(density, x, chart.softness)
    border, by_border = _border(density, chart, theta, shared)
    z, by_chain = z.reshape(reference.shape), jnp.zeros(())
    if chart.effects == "centred" or not z.size:
        chain = reference + 0.1 * z
    else:
        reference = reference + ((theta - chart.theta)[:, None, None] * chart.drift).sum(0)
        p = density.values(theta, border)
        chain, by_chain = guide.states(density, p, reference, z, chart.effects == "guided")
    return theta, Vector(chain, border), by_bounds + by_border + by_chain
