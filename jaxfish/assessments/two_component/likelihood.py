"""The five kinds of observation, and the priors of the yearly parameters."""

from itertools import groupby
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpyro.distributions import Beta, Distribution, Normal

from jaxfish.assessments.two_component.dynamics import Dynamics, Stock
from jaxfish.inference.compositions import Binomial
from jaxfish.inference.model import Values
from jaxfish.inference.profiled import RootNormal
from jaxfish.inference.robust import RobustNormal

CLEAR = 1e-10  # of 0 and 1, for a prevalence


class Weighing(NamedTuple):
    """The arguments of `RootNormal`."""

    weight: Any
    pool: Any
    counted: Any
    yearly: Any
    limits: Any


class _Movement(Beta):
    """Its mode is sought on the logit scale. Without `stretched`, it is that of the share itself."""

    pytree_data_fields = ("stretched",)

    def __init__(self, shapes: Any, stretched: Any) -> None:
        self.stretched = stretched
        super().__init__(*shapes, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        a, b = self.concentration1, self.concentration0
        constant = lax.lgamma(a + b) - lax.lgamma(a) - lax.lgamma(b)
        less = 2 - self.stretched
        return constant + (a - less) * jnp.log(value) + (b - less) * jnp.log1p(-value)


def pooled(amounts: Float[Array, "... bin"], widths: tuple[int, ...]) -> Float[Array, "... group"]:
    """Summed in groups of so many bins."""
    parts, at = [], 0
    for width, run in groupby(widths):
        count = len([*run])
        part = amounts[..., at : (at := at + count * width)]
        parts.append(part if width == 1 else part.reshape(*part.shape[:-1], count, width).sum(-1))
    return jnp.concatenate(parts, -1)


class Observed(Dynamics):
    """The model as it is fitted."""

    shared_cv: Any  # of both surveys, for what varies from year to year
    survey_weighing: Weighing
    catch_weighing: Weighing
    news_sds: dict[str, Any]  # of the yearly innovations
    dome_prior: Any  # mean and SD
    movement_prior: Any  # a beta's two shapes
    stretched: Any  # 1 for a posterior, which needs the Jacobian of the logit; else 0
    dome_year: Any  # the row whose dome the logistic curves are measured from
    survey_groups: tuple[int, ...] = eqx.field(static=True)
    catch_groups: tuple[int, ...] = eqx.field(static=True)
    tested: tuple[int, int] = eqx.field(static=True)  # the bins of the prevalence samples

    observed = (
        "log_november",
        "log_recruit_survey",
        "survey_lengths",
        "catch_lengths",
        "prevalence",
    )

    def derive(self, p: Values) -> Values:
        """The surveys' biases (A23 to A25), and the blocks of selectivity."""
        west = np.arange(len(self.retention)) == 0
        coverage = p["recruit_coverage"] * jnp.where(west, 1.0, p.get("south_coverage", 1.0))
        dome = lax.dynamic_index_in_dim(p["dome_centre"], self.dome_year, keepdims=False)
        return {
            "november_bias": p["acoustic_bias"],
            "recruit_bias": p["acoustic_bias"] * coverage,
            "catch_l50": dome + p["l50_past_dome"],
            "_heights": jnp.pad(
                p["dome_height"], (0, len(p["l50_past_dome"]) - len(p["dome_height"]))
            ),
        }

    def hierarchy(self, p: Values) -> dict[str, Distribution]:
        """Normal innovations and domes, and beta movement."""
        found = {name: Normal(0.0, sd) for name, sd in self.news_sds.items()}
        if len(self.retention) > 1:
            found["movement"] = _Movement(self.movement_prior, self.stretched)
        return found | {"dome_centre": Normal(*self.dome_prior)}

    def survey_sds(self, p: Values, year: Values) -> Float[Array, "survey component"]:
        """Of the logs of the November and recruit surveys."""
        return jnp.sqrt(year["survey_sd"] ** 2 + self.shared_cv**2 + p["extra_variance"])

    def observe(
        self, p: Values, state: Stock, following: Stock, year: Values
    ) -> dict[str, Distribution]:
        """Two surveys (A32, A33), their lengths and the catch's (A34, A35), and prevalence (A36)."""
        now, sds = self.during(p, state, year), self.survey_sds(p, year)
        biomass = self.november(p, following, year).biomass

        key = self.schedules.survey_key(p, following.timing)
        every, infected = (
            key.by_length(x) for x in (following.numbers.sum(1), following.numbers[:, 1])
        )
        trawled = pooled(every * self.schedules.survey_selectivity(p), self.survey_groups)
        landed = pooled(self.caught(now), self.catch_groups)
        tested = slice(*self.tested)
        # Rounding leaves about 1e-16 of the stock in a bin, whatever is really there.
        share = infected[:, tested] / (every[:, tested] + 1e-13 * every.sum(-1, keepdims=True))
        return {
            "log_november": RobustNormal(jnp.log(p["november_bias"] * biomass), sds[0]),
            "log_recruit_survey": RobustNormal(
                jnp.log(p["recruit_bias"] * now.surveyed_recruits), sds[1]
            ),
            "survey_lengths": RootNormal(
                trawled, year["survey_size"], **self.survey_weighing._asdict()
            ),
            "catch_lengths": RootNormal(
                landed.reshape(-1, landed.shape[-1]),
                year["catch_size"],
                **self.catch_weighing._asdict(),
            ),
            "prevalence": Binomial(jnp.clip(share, CLEAR, 1 - CLEAR), year["tested"]),
        }
