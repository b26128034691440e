"""The state of the state-space age model, and the names of its columns of observations."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxfish.population.ages import Scalar
from jaxfish.population.fishing import AtAge

CATCH, SURVEYS, BIOMASS = "log_catch_at_age", "log_index_at_age", "log_index"
COMPONENTS, TAGS = "log_component_index", "recaptures"
OBSERVED_BIOLOGY = {
    "weight": "log_weight",
    "catch_weight": "log_catch_weight",
    "maturity": "observed_maturity",
    "m": "log_m",
}
"""The column of observations of each quantity of biology that can be a random process."""


class AgeState(NamedTuple):
    """The state in one year. A part is None unless the study needs it.

    Attributes:
        log_n: The log numbers at age at the start of the year.
        log_f: The log F during the year, fleet after fleet. Ages that share an F share a state.
        log_prerecruits: The log sizes of the year classes that are spawned but not yet recruited, newest
            first. They are a device that lets `step` depend on last year alone. Each year adds a part of the
            recruitment variance, so that the total is SAM's.
        missing_dummy: SAM integrates over missing observations. That changes its Laplace approximation
            where their variance is linked to their mean. One normal random effect, whose SD is the
            product of theirs, makes the same change.
        missing_errors: The errors of last year's missing observations, for the fleets whose errors cannot be
            integrated out in closed form. In a year in which its cell is not missing, each is a standard
            normal on which nothing depends.
        biology: The log of each quantity that is a random process, or the logit of maturity.
        log_components: The log size of each spawning component but the first, relative to the first.
    """

    log_n: AtAge
    log_f: Float[Array, " state"]
    log_prerecruits: Float[Array, " younger"] | None = None
    missing_dummy: Scalar | None = None
    missing_errors: Float[Array, " cell"] | None = None
    biology: dict[str, AtAge] | None = None
    log_components: Float[Array, " other"] | None = None
