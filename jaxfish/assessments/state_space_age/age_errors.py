"""The errors of one fleet's log numbers at age, where they are more than a chain of correlated normals."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.inference.error_vectors import LogisticNormalErrors, NormalErrors, Row
from jaxfish.inference.model import Values
from jaxfish.inference.multivariate import chain_correlation, unstructured_correlation
from jaxfish.population.fishing import AtAge, FleetAge


def correlation_column(row: int) -> str:
    """Return the name of the column that holds the given correlation matrices of one fleet."""
    return f"given_correlation_{row}"


class FleetErrors(NamedTuple):
    """The form of one fleet's errors.

    Attributes:
        row: The fleet's position among all the fleets.
        first: The position of its first age.
        stop: The position after its last age.
        structure: The correlation between its ages, as SAM's `obsCorStruct` names it.
        first_factor: Where its part of `correlation_factor` begins, if that is unstructured.
        total: Its element of `total_sd` if it is logistic-normal, and otherwise -1.
        heavy_share: The share of Student's t.
        has_given_correlations: Whether some years have a correlation matrix of their own.
        members: The catch fleets that it is the sum of, if it is a sum.
        latent_ages: The positions of the ages whose missing errors are part of the state.
    """

    row: int
    first: int
    stop: int
    structure: str = "ID"
    first_factor: int = 0
    total: int = -1
    heavy_share: float = 0.0
    has_given_correlations: bool = False
    members: tuple[int, ...] = ()
    latent_ages: tuple[int, ...] = ()

    @property
    def is_logistic_normal(self) -> bool:
        """Whether the proportions at age and their sum have separate errors."""
        return self.total >= 0

    @property
    def is_plain(self) -> bool:
        """Whether the errors are normal, and either independent or a Markov chain along the ages."""
        is_special = self.heavy_share or self.has_given_correlations or self.members
        return not (is_special or self.is_logistic_normal or self.structure == "US")

    def correlation(self, p: Values) -> Array | None:
        """Return the estimated correlation matrix, or None if the errors are independent."""
        size = self.stop - self.first - self.is_logistic_normal
        if self.structure == "ID" or size == 1:
            return None
        if self.structure == "US":
            return unstructured_correlation(p["correlation_factor"][self.first_factor :], size)
        return chain_correlation(p["_age_correlation"][self.row, self.first :][:size])

    def in_year(
        self, p: Values, year: Values, log_means: AtAge, sds: AtAge, correlation: Array | None
    ) -> Row:
        """Return a year's errors, given the predictions and SDs at every age, and their correlation."""
        ages = slice(self.first, self.stop)
        if self.is_logistic_normal:
            ratios = NormalErrors(sds[ages][:-1], correlation, self.heavy_share)
            return Row(
                ages, LogisticNormalErrors(ratios, p["total_sd"][self.total], log_means[ages])
            )
        if self.has_given_correlations:
            given = year[correlation_column(self.row)]
            usual = np.eye(len(given)) if correlation is None else correlation
            correlation = jnp.where(given[0, 0] > 0, given, usual)
        return Row(ages, NormalErrors(sds[ages], correlation, self.heavy_share))


def of_sum(
    p: Values, total: FleetErrors, members: Sequence[FleetErrors], shares: FleetAge, sds: FleetAge
) -> tuple[AtAge, Array | None]:
    """Return the SDs and any correlation of the log of a sum of fleets, by the delta method.

    Args:
        p: The parameters.
        total: The form of the sum's errors.
        members: That of each fleet in the sum.
        shares: Each of those fleets' share of the catch at each age.
        sds: The SDs of their log catches, which are 0 outside a fleet's ages.
    """
    loadings, ages = shares * sds, slice(total.first, total.stop)
    is_inside = (np.arange(sds.shape[1]) >= total.first) & (np.arange(sds.shape[1]) < total.stop)
    sum_sds = jnp.sqrt(jnp.where(is_inside, (loadings**2).sum(0), 1.0))
    correlations = [x.correlation(p) for x in members]
    if all(x is None for x in correlations):
        return sum_sds, None
    correlation = jnp.zeros((sds.shape[1],) * 2)
    for member, own, loading in zip(members, correlations, loadings / sum_sds, strict=True):
        own = jnp.eye(member.stop - member.first) if own is None else own
        correlation += (
            loading[:, None] * loading * jnp.pad(own, (member.first, len(loading) - member.stop))
        )
    return sum_sds, correlation[ages, ages]
