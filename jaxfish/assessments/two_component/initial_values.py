"""Initial values for the two-component model, from the data alone.

The surveys' robust likelihood has no gradient beyond five SDs, so recruitment has to start near them.
"""

import numpy as np

from jaxfish.assessments.two_component.inputs import TwoComponentInputs
from jaxfish.assessments.two_component.settings import TwoComponentSettings

BIAS, COVERAGE = 0.73, 0.8


def _quantiles(shares: np.ndarray, labels: np.ndarray, wanted: list[float]) -> np.ndarray:
    """Return quantiles of length from the mean of these compositions, of which there must be at least one."""
    mean = np.nanmean(shares.reshape(-1, len(labels)), 0) + 1e-9
    return np.interp(wanted, mean.cumsum(), labels + np.diff(labels).min())


def _recruits(
    inputs: TwoComponentInputs, settings: TwoComponentSettings, weight: np.ndarray
) -> np.ndarray:
    """Return recruits by year and component, back-calculated from the recruit survey.

    The first row is for the November before the first year.
    """
    stock, m = inputs.stock, settings.juvenile_m
    months = np.nan_to_num(stock.months)[:, None]
    recruits = (
        stock.surveys[:, 1] / (BIAS * COVERAGE) * np.exp(m * months / 24) + stock.catch_before
    )
    recruits = recruits * np.exp(m * (0.5 + months / 24)) + stock.catch[:, :2, :, 0].sum(
        1
    ) * np.exp(m / 3)
    # Without that survey, half of the next November's biomass is taken to be of age 1.
    surveyed, years = np.log(stock.surveys[:, 0].T), stock.years
    biomass = [np.interp(years, years[np.isfinite(x)], x[np.isfinite(x)]) for x in surveyed]
    usual = np.exp(np.transpose(biomass) + m) / (2 * BIAS * weight)
    recruits = np.where(np.isnan(recruits), usual, recruits)
    return np.maximum(recruits, 2 * np.exp(m / 2) * stock.catch[..., 0].sum(1))


def initial_values(
    inputs: TwoComponentInputs, settings: TwoComponentSettings
) -> dict[str, np.ndarray]:
    """Return initial values for the parameters that the data bear on directly."""
    stock, survey, catch = inputs.stock, inputs.survey, inputs.catch
    by_component = (survey.shares[:, i] for i in range(len(stock.components)))
    wanted = [0.02, 0.4, 0.95]
    small, usual, large = np.transpose([_quantiles(x, survey.labels, wanted) for x in by_component])
    weight = np.interp(usual, inputs.sizes, inputs.weight)
    recruits = _recruits(inputs, settings, weight)
    samples, l50 = catch.shares.reshape(*inputs.blocks.shape, -1), []
    for i in range(inputs.blocks.max() + 1):
        in_block = samples[inputs.blocks == i]
        sampled = np.isfinite(in_block).any()
        l50.append(_quantiles(in_block, catch.labels, [0.3])[0] if sampled else usual.mean())
    # The first year has enough fish of age 1 for its directed catch to be at most a third of them.
    return {
        "length_at_1": usual,
        "growth_to_3": large - usual,
        "survey_l50": small,
        "l50_past_dome": np.array(l50) - settings.dome_prior[0],
        "log_first_recruits": np.log(recruits[0]),
        "log_recruits": np.log(np.vstack([recruits[1:], recruits[-1]])),
        "first_age_1": np.maximum(recruits[0] / 3, 3 * stock.catch[0, :, :, 1:].sum((0, 2))),
    }
