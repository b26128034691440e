"""The continuous production model's priors that no parameter holds itself."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike
from numpyro.distributions import Distribution, LogNormal, Normal

from jaxfish.assessments import overrides, prior_distributions
from jaxfish.assessments.continuous_production.free_parameters import USUAL, VAGUE
from jaxfish.assessments.continuous_production.options import Options
from jaxfish.assessments.continuous_production.parts import STATES_WITH_PRIORS
from jaxfish.assessments.continuous_production.settings import ContinuousSettings
from jaxfish.assessments.prior_distributions import lognormal
from jaxfish.inference.model import Parameter, Prior
from jaxfish.settings.common import Key
from jaxfish.settings.priors import Stated

# This log SD replaces `USUAL` in a posterior, where a log SD of 2 stalls the chains in the tails.
_SAMPLED_RATIO = 1.0
# This is the log of the stabilising priors' median for the first depletion and the first F.
_FIRST = -0.2234


def study_entries(settings: ContinuousSettings) -> Iterator[overrides.Override]:
    """Yield the study's priors and values, without those of alpha and beta."""
    for table, _, key, value in settings.named():
        if key.name == "shape" and value == "none" and settings.is_stabilised:
            yield table, key, Stated(median=2.0, log_sd=VAGUE)
        elif key.name not in ("alpha", "beta"):
            yield table, key, value


def on_ratios(
    settings: ContinuousSettings, names: Mapping[str, list[str | None]]
) -> Iterator[Prior]:
    """Yield the priors on the SD ratios alpha and beta.

    As in SPiCT, one that is removed is replaced by a vague one if `stabilise` is set.
    """
    stated = sorted(
        ((Key.parse(k), x) for k, x in settings.priors.items()), key=lambda x: bool(x[0].element)
    )
    for ratio, elements in names.items():
        chosen = ["default" if settings.default_priors else "none"] * len(elements)
        for key, value in (x for x in stated if x[0].name == ratio):
            picked = [key.element is None or key.same(Key(ratio, x)) for x in elements]
            chosen = [value if hit else x for hit, x in zip(picked, chosen, strict=True)]  # type: ignore[misc]
        shape, real = (-1,) if ratio == "alpha" else (), np.array([x is not None for x in elements])
        usual, vague = (np.array([x == word for x in chosen]) for word in ("default", "none"))
        distribution = LogNormal(
            0.0 * usual.reshape(shape),
            np.where(usual, _SAMPLED_RATIO if settings.method == "nuts" else USUAL, VAGUE).reshape(
                shape
            ),
            validate_args=False,
        )
        yield Prior(
            ratio,
            distribution,
            where=(real & (usual | vague & settings.is_stabilised)).reshape(shape),
        )
        for value in (x for key, x in stated if key.name == ratio and x != "none"):
            where = real & np.array([x is value for x in chosen])
            yield Prior(ratio, prior_distributions.distribution(value), where=where.reshape(shape))


def stabilising(options: Options) -> Iterator[Prior]:
    """Yield SPiCT's vague stabilising priors, on the first depletion, the first F and the effort SD.

    Each is left out if the study has a prior on the same quantity.
    """
    settings, first = options.settings, int(options.stock.years[0])
    given, vague = set(map(Key.parse, settings.priors)), lognormal(np.exp(_FIRST), VAGUE)

    def is_given(*names: str) -> bool:
        return bool(given & {Key(name, str(first)) for name in names})

    if not is_given("depletion", "b_bmsy"):
        yield Prior("depletion", vague, first)
    if not (is_given("f", "f_fmsy") or options.spict.prior_in_use("logF")):
        yield Prior("f" if options.seasons == 1 else "f_walk", vague, first)
    if options.stock.effort is None:
        yield Prior("_effort_sd", lognormal(0.4, VAGUE))
    elif settings.priors.get("effort_sd", "none") == "none":
        yield Prior("effort_sd", lognormal(0.4, VAGUE))


def on_states(options: Options) -> Iterator[Prior]:
    """Yield SPiCT's priors on a state at a given time. SPiCT counts that on F / FMSY twice."""
    stock, steps = options.stock, options.settings.steps
    for key, name in STATES_WITH_PRIORS.items():
        if prior := options.spict.prior_in_use(key):
            year = int(stock.years[0] + stock.points(prior.time) // steps)
            distribution = LogNormal(prior.mean, prior.sd, validate_args=False)
            yield from [Prior(f"{name}_at_prior", distribution, year)] * (1 + (key == "logFFmsy"))


def on_fixed_parameters(
    options: Options, parameters: Mapping[str, Parameter], priors: Sequence[Prior]
) -> Iterator[Prior]:
    """Yield the constants that SPiCT's objective has from priors on parameters that `phases` fixes.

    Each is a prior on the constant 1, with the same density there as the parameter's has at its value.
    """
    elements = options.elements()
    for name in dict.fromkeys(key.name for x in options.spict.fixed for key in elements[x]):
        value, own = np.asarray(parameters[name].start), parameters[name].prior
        is_real = np.arange(value.size) < (len(options.parameter_labels()[name]) or 1)
        terms: list[tuple[Distribution, ArrayLike]] = [] if own is None else [(own, True)]
        terms += [(x.distribution, x.where) for x in priors if x.quantity == name]
        for distribution, where in terms:
            if isinstance(distribution, Normal | LogNormal):
                at = np.log(value) if isinstance(distribution, LogNormal) else value
                shifted = LogNormal(distribution.loc - at, distribution.scale, validate_args=False)
                yield Prior(
                    "_one", shifted, where=np.logical_and(is_real.reshape(value.shape), where)
                )
