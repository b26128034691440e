"""The biology that an assessment of a simulated stock assumes, which is the true one with errors."""

import math
from typing import NamedTuple

import numpy as np

from jaxfish import lognormal
from jaxfish.backend.compiler import Outputs
from jaxfish.management.settings import ObservationSettings, PopulationSettings
from jaxfish.population import ogives
from jaxfish.settings.common import Keys


def _errors(rng: np.random.Generator, cv: float, count: int) -> np.ndarray:
    return lognormal.multiplier(rng.standard_normal(count), lognormal.log_sd(cv))


def _maturity(stock: PopulationSettings, growth: np.ndarray, error: float) -> np.ndarray:
    """Return the assumed maturity at age, a logistic curve from L50 and L95 as they are misestimated.

    `error` multiplies those two lengths, and `growth` multiplies Linf, k and t0.
    """
    true = np.maximum.accumulate(stock.at_age(stock.maturity))
    half, most = error * np.interp([0.5, 0.95], true / true[-1], stock.length())
    linf, k, t0 = growth * (stock.growth.linf, stock.growth.k, stock.growth.t0)
    most = min(most, 0.9 * linf)
    a50, a95 = np.maximum(1, t0 - np.log1p(-np.array([min(half, 0.9 * most), most]) / linf) / k)
    a50 = min(a50, stock.oldest / 2)
    return ogives.scale_to_peak(
        ogives.logistic(stock.ages, a50, math.log(19) / max(a95 - a50, 0.5))
    )


def _steepness(rng: np.random.Generator, true: float, cv: float) -> float:
    """Draw an assumed steepness about the true one, from a beta distribution scaled to (0.2, 1)."""
    share = (true - 0.2) / 0.8
    if not cv or share >= 1:
        return true
    size = share * (1 - share) / (cv * min(share, 1 - share)) ** 2 - 1
    return 0.2 + 0.8 * max(rng.beta(share * size, (1 - share) * size), 0.01)


def assumed_biology(
    stock: PopulationSettings, errors: ObservationSettings, drew: Outputs, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Return the biology at age and the settings that a replicate's assessment assumes.

    They are the replicate's true values, from `stock` and `drew`, with the errors set in `errors`.
    """
    growth = _errors(rng, errors.growth_cv, 3)
    (m,), (maturity_error,) = (_errors(rng, cv, 1) for cv in (errors.m_cv, errors.maturity_cv))
    biology = {
        "m": np.full(stock.oldest, m * drew["m"]),
        "weight": stock.weight(stock.length(growth)),
        "maturity": stock.at_age(stock.maturity),
    }
    if errors.maturity_cv:
        biology["maturity"] = _maturity(stock, growth, maturity_error)
    steepness = _steepness(rng, float(drew["steepness"]), errors.steepness_cv)
    return biology, {"steepness": steepness, "sigma_r": max(float(drew["sigma_r"]), 0.01)}


class SimulatedHistory(NamedTuple):
    """One replicate's history, from which an assessment's inputs are made.

    Attributes:
        data: The observations by year.
        drew: The replicate's true values, if the operating model is a life history.
        keys: The study's keys for the assessment, which override anything that is made here.
        first_year: The first year of the data.
        series: The names of the indices.
        stock: The life history, or None if the operating model is of another kind.
        errors: The observation settings, which include the errors in the assumed biology.
        rng: The source of those errors.
    """

    data: Outputs
    drew: Outputs
    keys: Keys
    first_year: int
    series: list[str]
    stock: PopulationSettings | None
    errors: ObservationSettings
    rng: np.random.Generator
