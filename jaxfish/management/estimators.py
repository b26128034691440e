"""The interface of a closed loop's estimators, and two simple ones. Full assessments are in `fitted`."""

from typing import ClassVar, NamedTuple, Protocol, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfish import lognormal
from jaxfish.management import random_draws
from jaxfish.management.observation import Seen
from jaxfish.management.population import Population
from jaxfish.management.traced import Boolean, Real


class Evidence(NamedTuple):
    """The inputs of an estimator."""

    data: Seen  # with a row for each year from the first; NaN from row `steps` on
    steps: Array
    truth: Population  # at the start of row `steps`, or of the projection if that is later
    abundance: Float[Array, "year series *stock"]  # the true abundance, by row like the data
    memory: PyTree  # from the last estimate; at first, from the estimator's method `blank`


class Estimate(NamedTuple):
    """What an estimator returns.

    Attributes:
        population: The estimated stock at the start of the year after the data.
        converged: Whether the estimate is usable. If not, the procedure falls back and a failure is
            counted.
        abundance: The estimated abundance that each index follows, by year. The default is the truth.
        memory: Arrays to be handed to the next estimate.
        capped: Whether the fit depends on a floor or cap.
    """

    population: Population
    converged: Boolean = True
    abundance: Float[Array, "year series *stock"] | None = None
    memory: PyTree = None
    capped: Boolean = False


class Estimator(Protocol):
    """The part of a closed loop that estimates the stock from the data so far.

    It may also have a method `blank`, which makes its first memory from the true population, and a method
    `drawn`, which fixes its values for one replicate.
    """

    def __call__(self, evidence: Evidence, key: Array, /) -> Estimate:
        """Return the estimate that follows from this evidence."""


class DifferentiableEstimator(Estimator, Protocol):
    """An estimator whose fit can give derivatives with respect to the data."""

    def differentiable(self) -> Estimator:
        """Return a copy whose estimates can be differentiated."""


def is_differentiable(estimator: object) -> TypeGuard[DifferentiableEstimator]:
    """Return whether an estimator has a form whose fit can be differentiated."""
    return hasattr(estimator, "differentiable")


class Perfect(eqx.Module):
    """An estimator that knows the true stock."""

    is_a_fit: ClassVar[bool] = False

    def __call__(self, evidence: Evidence, key: Array) -> Estimate:
        """Return the true stock, with the true reference points."""
        return Estimate(evidence.truth)


class Shortcut(eqx.Module):
    """An estimator that applies an autocorrelated lognormal error to the true stock.

    The reference points are the true ones.
    """

    is_a_fit: ClassVar[bool] = False

    cv: Real
    autocorrelation: Real
    bias: Real
    key: Array | None = None  # It is set by `drawn`.

    def drawn(self, key: Array) -> "Shortcut":
        """Fix a replicate's key, so that a year's error does not depend on which years are assessed."""
        return Shortcut(self.cv, self.autocorrelation, self.bias, key)

    def blank(self, truth: Population) -> tuple[Array, Array]:
        """Return the initial memory: the next time step to draw, and the error in the step before it."""
        assert self.key is not None
        return jnp.zeros((), int), jax.random.normal(self.key, jnp.shape(truth.biomass))

    def __call__(self, evidence: Evidence, key: Array) -> Estimate:
        """Return the true stock and its past abundance, both multiplied by this year's error."""

        def year(t: Array, error: Array) -> Array:
            assert self.key is not None
            normal = jax.random.normal(random_draws.in_year(self.key, t), error.shape)
            return random_draws.following(error, normal, self.autocorrelation)

        reached, error = evidence.memory
        error = lax.fori_loop(reached, evidence.steps + 1, year, error)
        factor = self.bias * lognormal.multiplier(error, lognormal.log_sd(self.cv))
        abundance, memory = factor * evidence.abundance, (evidence.steps + 1, error)
        return Estimate(evidence.truth.scaled(factor), True, abundance, memory)
