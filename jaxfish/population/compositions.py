"""The likelihoods that a model can give its age or length samples, each with its one parameter.

A new one is a class and an entry in `LIKELIHOODS`. The densities themselves are in
`inference/compositions.py`, which is imported late so that a study can be checked without JAX.
"""

import abc
import dataclasses
from typing import TYPE_CHECKING, ClassVar

from jaxfish.population.arrays import Array
from jaxfish.population.curves import CurveParameter

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


@dataclasses.dataclass(frozen=True)
class CompositionLikelihood(abc.ABC):
    """The distribution of the proportions in a sample.

    Attributes:
        name: The name of the parameter that weights the samples. Each fleet has a value of it.
        parameter: Its initial value, bounds and default prior.
    """

    name: ClassVar[str]
    parameter: ClassVar[CurveParameter]

    @abc.abstractmethod
    def distribution(self, amounts: Array, size: Array, weight: Array) -> "Distribution":
        """Return the distribution of each fleet's proportions.

        Args:
            amounts: The expected numbers by fleet and bin, on any scale.
            size: Each fleet's stated sample size.
            weight: Each fleet's value of the parameter.
        """


class MultinomialLikelihood(CompositionLikelihood):
    """The multinomial, whose sample sizes are multiplied by a fixed weight."""

    name = "sample_weight"
    parameter = CurveParameter(
        1.0, (0.0, float("inf")), fixed=True, description="Factor on the sizes of the age samples"
    )

    def distribution(self, amounts: Array, size: Array, weight: Array) -> "Distribution":
        """Return the multinomial with `weight` times the stated sample size."""
        from jaxfish.inference.compositions import Multinomial

        return Multinomial(amounts, size * weight)


class DirichletMultinomialLikelihood(CompositionLikelihood):
    """The Dirichlet-multinomial, in the linear form that estimates the samples' overdispersion."""

    name = "theta"
    # Without a prior, samples with no overdispersion give no finite estimate of theta.
    parameter = CurveParameter(
        1.0,
        (1e-4, 1e3),
        prior={"median": 1.0, "log_sd": 1.8},
        description="Dirichlet-multinomial weight: large is multinomial",
    )

    def distribution(self, amounts: Array, size: Array, weight: Array) -> "Distribution":
        """Return the Dirichlet-multinomial whose concentration is `weight` times the sample size."""
        from jaxfish.inference.compositions import DirichletMultinomial

        return DirichletMultinomial(amounts, size, weight)


LIKELIHOODS: dict[str, CompositionLikelihood] = {
    "multinomial": MultinomialLikelihood(),
    "dirichlet_multinomial": DirichletMultinomialLikelihood(),
}
