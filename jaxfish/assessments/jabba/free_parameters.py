"""JABBA's parameters, with their priors, their initial values and the fixed values of its options."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpyro.distributions import Beta, Uniform
from numpyro.distributions.constraints import positive, unit_interval

from jaxfish import lognormal
from jaxfish.assessments import prior_distributions
from jaxfish.assessments.jabba.inputs import JabbaInputs, SeriesGroup
from jaxfish.assessments.jabba.priors import QuantileOfBeta, precision_prior
from jaxfish.assessments.jabba.settings import STATUS_SERIES, JabbaArguments, Lognormal
from jaxfish.assessments.production.build import padded_series
from jaxfish.inference.model import Parameter, Prior

Parameters = dict[str, Parameter]
USUAL_DEPLETION = 0.6  # An initial q puts the mean of an index at this share of K.
_VAGUE_GAMMA = 0.001, 0.001
_LEAST_SD, _LARGEST_AUXILIARY_SD = 1e-3, 10.0
_PAST_SOFT_BOUND = 1.5  # The penalty is over 80 at this multiple of a soft bound.
_NO_BOUND = 1e-300


class SharedSets(NamedTuple):
    """The sets of series that share one element of a parameter.

    Attributes:
        labels: The name of each set, which joins those of its series.
        numbers: The number that JABBA's argument gives each set.
        membership: 1 where a series belongs to a set. Padding fills the rest of the diagonal.
    """

    labels: list[str]
    numbers: list[int]
    membership: Float[np.ndarray, "series set"]

    @classmethod
    def of(cls, group: SeriesGroup, sets: Mapping[str, int]) -> Self:
        """Return the sets of a group's series, in the order of their first members."""
        names = group.names
        numbers = [*dict.fromkeys(sets[name] for name in names)]
        membership = np.eye(padded_series(len(names)))
        membership[: len(names)] = membership[[numbers.index(sets[name]) for name in names]]
        labels = ["+".join(x for x in names if sets[x] == number) for number in numbers]
        return cls(labels, numbers, membership)

    @property
    def is_padding(self) -> np.ndarray:
        """Which elements of the parameter belong to no set."""
        return np.arange(len(self.membership)) >= len(self.labels)

    def geometric_means(self, logs: Float[np.ndarray, "year series"]) -> np.ndarray:
        """Return the geometric mean of each set's values, or 1 for padding."""
        counts, sums = (
            x.sum(0) @ self.membership for x in (np.isfinite(logs), np.nan_to_num(logs))
        )
        return np.exp(sums / np.maximum(counts, 1))


def shared_sets(stock: JabbaInputs) -> dict[str, SharedSets]:
    """Return the sets of each parameter that has an element for each set of series."""
    index, auxiliary = stock.indices, stock.auxiliary
    return {
        "q": SharedSets.of(index, index.q_sets),
        "extra_sd": SharedSets.of(index, index.variance_sets),
        "auxiliary_q": SharedSets.of(auxiliary, auxiliary.q_sets),
        "auxiliary_sd": SharedSets.of(auxiliary, auxiliary.variance_sets),
    }


def _constant(value: float | np.ndarray) -> Parameter:
    return Parameter(value, fixed=True)


def _lognormal(prior: Lognormal) -> Parameter:
    """Return a parameter with this prior. Its bounds only keep the search where the prior has some mass."""
    reach = math.exp(max(8 * prior.log_sd, 5.0))
    bounds = prior.median / reach, prior.median * reach
    return Parameter(prior.median, positive, prior_distributions.lognormal(*prior), bounds=bounds)


def _initial_depletion(arguments: JabbaArguments) -> Parameters:
    mean, cv = arguments.psi_prior
    if arguments.psi_dist == "lnorm":
        return {"initial_depletion": _lognormal(Lognormal(mean, lognormal.log_sd(cv)))}
    a, b = arguments.beta_of_psi
    if b >= 1:
        return {
            "initial_depletion": Parameter(mean, unit_interval, Beta(a, b, validate_args=False))
        }
    quantile = Parameter(0.5, unit_interval, QuantileOfBeta(a, b))
    return {"initial_quantile": quantile, "_beta": _constant(b)}


def _process_sd(arguments: JabbaArguments) -> Parameters:
    if arguments.sigma_proc is not True:
        return {"process_sd": Parameter(arguments.sigma_proc, positive, fixed=True)}
    bounds = _LEAST_SD / 10, _PAST_SOFT_BOUND * arguments.sigmaproc_bound
    prior, start = precision_prior(*arguments.igamma, bounds), min(0.06, bounds[1] / 3)
    return {
        "process_sd": Parameter(start, positive, prior, bounds=bounds),
        "_process_sd_bounds": _constant(np.log([_NO_BOUND, arguments.sigmaproc_bound])),
    }


def _observation_sd(sets: SharedSets, largest: float) -> Parameter:
    bounds = _LEAST_SD, largest
    start = np.full(sets.is_padding.shape, min(0.15, largest / 3))
    prior = precision_prior(*_VAGUE_GAMMA, bounds)
    return Parameter(start, positive, prior, fixed=sets.is_padding, bounds=bounds)


def _inside(start: np.ndarray, lower: np.ndarray | float, upper: np.ndarray | float) -> np.ndarray:
    """Return initial values that are moved to lie well within their bounds."""
    margin = np.minimum(2.0, (np.asarray(upper) / lower) ** 0.25)
    return np.asarray(np.clip(start, lower * margin, upper / margin))


def _catchability(
    arguments: JabbaArguments, stock: JabbaInputs, sets: SharedSets, start: np.ndarray
) -> tuple[Parameter, list[Prior]]:
    """Return q and its priors. JABBA's bounds hold where the catches are divided by their mean."""
    usual = [bound / stock.catch.mean() for bound in arguments.q_bounds]
    lower, upper = (np.full(start.shape, bound) for bound in usual)
    is_first, priors = np.zeros(start.shape, bool), []
    if arguments.q1_prior is not None:
        is_first[np.argmin(sets.numbers)] = True
        if arguments.q1_dist == "range":
            lower[is_first], upper[is_first] = arguments.q1_prior
            distribution = Uniform(*arguments.q1_prior, validate_args=False)
        else:
            first = _lognormal(
                Lognormal(arguments.q1_prior[0], lognormal.log_sd(arguments.q1_prior[1]))
            )
            (lower[is_first], upper[is_first]), distribution = first.bounds, first.prior
        priors.append(Prior("q", distribution, where=is_first))
    priors.append(Prior("q", Uniform(*usual, validate_args=False), where=~is_first))
    start = _inside(start, lower, upper)
    return Parameter(start, positive, fixed=sets.is_padding, bounds=(lower, upper)), priors


def _auxiliary_q(arguments: JabbaArguments, sets: SharedSets, for_effort: np.ndarray) -> Parameter:
    is_effort, bounds = arguments.auxiliary_type == "effort", arguments.qa_bounds
    prior = prior_distributions.lognormal(1.0, arguments.qa_cv)
    start = _inside(for_effort if is_effort else np.ones_like(for_effort), *bounds)
    prior = Uniform(*bounds, validate_args=False) if is_effort else prior
    return Parameter(start, positive, prior, fixed=sets.is_padding, bounds=bounds)


def _status_prior(arguments: JabbaArguments, last_year: int) -> Iterator[Prior]:
    if (prior := arguments.b_prior) is not None:
        distribution = prior_distributions.lognormal(prior.value, prior.log_sd)
        year = last_year if prior.year == "NA" else prior.year
        yield Prior(STATUS_SERIES[prior.kind], distribution, year)


def declared(
    arguments: JabbaArguments, stock: JabbaInputs, data: Mapping[str, np.ndarray]
) -> tuple[Parameters, list[Prior]]:
    """Return the model's parameters and fixed values, and the priors that no `Parameter` holds."""
    sets, capacity = shared_sets(stock), arguments.prior_of_k(stock.catch.max())
    biomass, shape = (
        USUAL_DEPLETION * capacity.median,
        Lognormal(arguments.shape, arguments.shape_cv),
    )
    start = sets["q"].geometric_means(data["log_index"]) / biomass
    q, priors = _catchability(arguments, stock, sets["q"], start)
    parameters = {
        "r": _lognormal(arguments.prior_of_r),
        "K": _lognormal(capacity),
        "shape": dataclasses.replace(_lognormal(shape), fixed=arguments.model_type != "Pella_m"),
        **_initial_depletion(arguments),
        **_process_sd(arguments),
        "q": q,
        "_K_bounds": _constant(np.log(stock.catch.mean() * np.array(arguments.k_bounds))),
        "_depletion_bounds": _constant(np.log(arguments.p_bound)),
    }
    if arguments.sigma_est and stock.indices.series:
        largest = _PAST_SOFT_BOUND * arguments.sigmaobs_bound
        parameters["extra_sd"] = _observation_sd(sets["extra_sd"], largest)
        parameters["_extra_sd_bounds"] = _constant(np.log([_NO_BOUND, arguments.sigmaobs_bound]))
    if stock.auxiliary.series:
        start = (
            sets["auxiliary_q"].geometric_means(data["log_auxiliary"])
            * biomass
            / stock.catch.mean()
        )
        parameters["auxiliary_q"] = _auxiliary_q(arguments, sets["auxiliary_q"], start)
        if arguments.auxiliary_sigma:
            parameters["auxiliary_sd"] = _observation_sd(
                sets["auxiliary_sd"], _LARGEST_AUXILIARY_SD
            )
    for name in (x for x in sets if x in parameters and not sets[x].membership.diagonal().all()):
        parameters[f"_{name}_sets"] = _constant(sets[name].membership)
    if arguments.p_lim:
        parameters["depletion_limit"] = _constant(arguments.p_lim)
    if "calm" in data:
        parameters["_calm"] = _constant(1.0)
    if not stock.indices.series:
        priors = []
    return parameters, [*priors, *_status_prior(arguments, int(stock.years[-1]))]


def other_starts(parameters: Parameters) -> Iterator[dict[str, np.ndarray]]:
    """Yield the initial values of a larger, less productive stock, and of a smaller, more productive one."""
    for factor in 3.0, 0.5:
        changes = {"K": factor, "r": factor**-0.5, "q": 1 / factor}
        yield {
            name: _inside(
                by * np.asarray(parameters[name].start), *map(np.asarray, parameters[name].bounds)
            )
            for name, by in changes.items()
        }
