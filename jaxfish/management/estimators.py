"""From the evidence so far to an estimate of the stock. The real assessment is in `fitted`."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish import lognormal
from jaxfish.management import chance
from jaxfish.management.observation import Seen
from jaxfish.management.population import Population


class Evidence(NamedTuple):
    """What an estimator is given."""

    data: Seen  # with a row for each year from the first; NaN from row `steps` on
    steps: Array
    truth: Any  # a Population, at the start of row `steps`, or of the projection if that is later
    abundance: Float[Array, "year series *stock"]  # the true one, like the data
    memory: Any  # that of the last estimate, or what the estimator's method `blank` gives


class Estimate(NamedTuple):
    """What an estimator returns.

    Attributes:
        population: At the start of the year after the data.
        converged: If it is false, the procedure falls back and a failure is counted.
        abundance: What each index should have followed, by year; by default the truth.
        memory: Arrays to be handed to the next estimate.
        capped: Whether the fit leans on a floor or cap.
    """

    population: Population
    converged: Any = True
    abundance: Any = None
    memory: Any = None
    capped: Any = False


class Perfect(eqx.Module):
    """The truth."""

    is_a_fit: ClassVar[bool] = False

    def __call__(self, evidence: Evidence, key: Array) -> Estimate:
        """With the true reference points."""
        return Estimate(evidence.truth)


class Shortcut(eqx.Module):
    """The true stock times an autocorrelated lognormal error, with the true reference points."""

    is_a_fit: ClassVar[bool] = False

    cv: Any
    autocorrelation: Any
    bias: Any
    key: Any = None

    def drawn(self, key: Array) -> "Shortcut":
        """A year's error is the same whichever other years are assessed."""
        return Shortcut(self.cv, self.autocorrelation, self.bias, key)

    def blank(self, truth: Any) -> tuple[Array, Array]:
        """The next row, and the error in the one before."""
        return jnp.zeros((), int), jax.random.normal(self.key, jnp.shape(truth.biomass))

    def __call__(self, evidence: Evidence, key: Array) -> Estimate:
        """Past abundance is scaled alike."""

        def year(t: Array, error: Array) -> Array:
            normal = jax.random.normal(chance.in_year(self.key, t), error.shape)
            return chance.following(error, normal, self.autocorrelation)

        reached, error = evidence.memory
        error = lax.fori_loop(reached, evidence.steps + 1, year, error)
        factor = self.bias * lognormal.multiplier(error, lognormal.log_sd(self.cv))
        abundance, memory = factor * evidence.abundance, (evidence.steps + 1, error)
        return Estimate(evidence.truth.scaled(factor), True, abundance, memory)
