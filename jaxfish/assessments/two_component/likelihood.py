"""The likelihood of the five kinds of observation, and the priors of the yearly parameters."""

from itertools import groupby
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpyro.distributions import Beta, Distribution, Normal

from jaxfish.assessments.two_component.dynamics import ComponentEquations, ComponentState
from jaxfish.inference.compositions import Binomial
from jaxfish.inference.model import Values
from jaxfish.inference.profiled import RootNormal
from jaxfish.inference.robust import RobustNormal

CLEAR = 1e-10  # A predicted prevalence is kept this far from 0 and 1.


class CompositionWeights(NamedTuple):
    """The arguments of `RootNormal` that weight one kind of length composition."""

    weight: Any
    pool: Any
    counted: Any
    yearly: Any
    limits: Any


class _Movement(Beta):
    """The beta prior on the share that moves, which is estimated on the logit scale.

    If `stretched` is 0, the density cancels the logit's Jacobian, so that the mode is that of the share
    itself.
    """

    pytree_data_fields = ("stretched",)

    def __init__(self, shapes: Any, stretched: Any) -> None:
        self.stretched = stretched
        super().__init__(*shapes, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        a, b = self.concentration1, self.concentration0
        constant = lax.lgamma(a + b) - lax.lgamma(a) - lax.lgamma(b)
        less = 2 - self.stretched
        return constant + (a - less) * jnp.log(value) + (b - less) * jnp.log1p(-value)


def pool_bins(
    amounts: Float[Array, "... bin"], widths: tuple[int, ...]
) -> Float[Array, "... group"]:
    """Sum consecutive length bins into groups, with `widths` bins in each."""
    parts, at = [], 0
    for width, run in groupby(widths):
        count = len([*run])
        part = amounts[..., at : (at := at + count * width)]
        parts.append(part if width == 1 else part.reshape(*part.shape[:-1], count, width).sum(-1))
    return jnp.concatenate(parts, -1)


class ObservationModel(ComponentEquations):
    """The two-component model's dynamics, with its likelihood and priors."""

    shared_cv: Any  # the CV that both surveys have for what varies from year to year
    survey_weighing: CompositionWeights
    catch_weighing: CompositionWeights
    news_sds: dict[str, Any]  # the SDs of the yearly innovations
    dome_prior: Any  # the mean and SD of the dome's centre
    movement_prior: Any  # the two shape parameters of a beta distribution
    stretched: Any  # 1 for a posterior, which needs the Jacobian of the logit; else 0
    dome_year: Any  # the index of the year from whose dome the logistic curves are measured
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
        """Return the surveys' biases (A23 to A25), and each selectivity block's L50 and dome height."""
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
        """Return the priors of the yearly parameters: normal innovations and dome centres, beta movement."""
        priors = {name: Normal(0.0, sd) for name, sd in self.news_sds.items()}
        if len(self.retention) > 1:
            priors["movement"] = _Movement(self.movement_prior, self.stretched)
        return priors | {"dome_centre": Normal(*self.dome_prior)}

    def survey_sds(self, p: Values, year: Values) -> Float[Array, "survey component"]:
        """Return the log SDs of the November survey and the recruit survey, by component."""
        return jnp.sqrt(year["survey_sd"] ** 2 + self.shared_cv**2 + p["extra_variance"])

    def observe(
        self, p: Values, state: ComponentState, following: ComponentState, year: Values
    ) -> dict[str, Distribution]:
        """Return the distributions of a year's observations.

        These are the two surveys (A32, A33), the length compositions of the November survey and of the
        catch (A34, A35), and the parasite's prevalence (A36).
        """
        now, sds = self.run_year(p, state, year), self.survey_sds(p, year)
        biomass = self.november(p, following, year).biomass

        key = self.schedules.survey_key(p, following.timing)
        every, infected = (
            key.by_length(x) for x in (following.numbers.sum(1), following.numbers[:, 1])
        )
        trawled = pool_bins(every * self.schedules.survey_selectivity(p), self.survey_groups)
        landed = pool_bins(self.caught(now), self.catch_groups)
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
