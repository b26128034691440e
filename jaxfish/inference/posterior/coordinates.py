"""The coordinates that the sampler moves in: unbounded, and as near standard normal as can be had."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro.distributions import LogNormal

from jaxfish.inference import parameters
from jaxfish.inference.banded import Vector
from jaxfish.inference.dense import apply
from jaxfish.inference.density import Density
from jaxfish.inference.posterior import guide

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
    spread: Float[Any, " effect"]  # the border's posterior SD
    effects: Effects = dataclasses.field(metadata={"static": True})


def _bounded(density: Density, x: Array, softness: Array) -> tuple[Array, Array]:
    """Far from its bounds an element stays as it is. A logit would bend the posterior's ridges."""
    unknowns = density.problem.fixed_effects
    (lower, upper), free = parameters.box(unknowns), parameters.free(unknowns)
    lower, upper = (
        jnp.where(free, jnp.clip(x, -_FAR, _FAR), far) for x, far in ((lower, -_FAR), (upper, _FAR))
    )
    below, above = jax.nn.softplus(jnp.stack([lower - x, x - upper]) / softness)
    return x + softness * (below - above), -(below + above).sum()


def _border_moments(density: Density, theta: Array, border: Array) -> tuple[Array, Array]:
    """Each shared effect's prior mean and precision; the precision is 0 if it is not normal."""
    p, unknowns = density.values(theta, border), density.problem.random_effects
    means = {name: jnp.zeros(jnp.shape(x.free)) for name, x in unknowns.items()}
    precisions = dict(means)
    for name, d, where in density.laws(p):
        if name in unknowns and hasattr(d, "loc") and hasattr(d, "scale"):
            logged = type(d) is LogNormal
            if type(unknowns[name].constraint) is type(d.support) or logged:
                means[name] = jnp.where(where, d.loc, means[name])
                precisions[name] = jnp.where(where, d.scale**-2.0, precisions[name])
    return parameters.join(means), parameters.join(precisions)


def _border(density: Density, chart: Chart, theta: Array, z: Array) -> tuple[Array, Array]:
    """As `guide` does for states, with the data's message found from the reference point."""
    reference = chart.latent.border
    if chart.effects == "centred" or not z.size:
        return reference + chart.spread * z, jnp.zeros(())
    usual, firm = _border_moments(density, chart.theta, reference)
    told = jnp.maximum(chart.spread**-2 - firm, 0.0)
    if chart.effects == "non_centred":
        told = jnp.where(firm > 0, 0.0, told)
    mean, precision = _border_moments(density, theta, reference)
    pull = precision * (mean - reference) - firm * (usual - reference)
    sd = jax.lax.rsqrt(precision + told)
    free = parameters.free(density.problem.random_effects)
    return reference + sd * (sd * pull + z), jnp.where(free, jnp.log(sd), 0.0).sum()


def locate(density: Density, chart: Chart, y: Float[Array, " n"]) -> tuple[Array, Vector, Array]:
    """The fixed and random effects at a position, and the log Jacobian, less a constant."""
    reference = chart.latent.chain
    x, z, shared = jnp.split(
        chart.centre + apply(chart.root, y), [chart.theta.size, chart.theta.size + reference.size]
    )
    theta, by_bounds = _bounded(density, x, chart.softness)
    border, by_border = _border(density, chart, theta, shared)
    z, by_chain = z.reshape(reference.shape), jnp.zeros(())
    if chart.effects == "centred" or not z.size:
        chain = reference + 0.1 * z
    else:
        reference = reference + ((theta - chart.theta)[:, None, None] * chart.drift).sum(0)
        p = density.values(theta, border)
        chain, by_chain = guide.states(density, p, reference, z, chart.effects == "guided")
    return theta, Vector(chain, border), by_bounds + by_border + by_chain
