"""Varied age-structured stocks from a NumPy simulator that shares nothing with the package."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Kind(NamedTuple):
    """A life history and its monitoring. Each pair is a range, from which every stock draws."""

    years: int
    ages: int
    m: tuple[float, float]
    sigma_r: tuple[float, float]
    sampled_years: int  # the last ones; the index covers ten more
    sample_size: int


KINDS = {
    "short-lived": Kind(23, 6, (0.5, 1.0), (0.5, 1.0), 23, 60),
    "groundfish": Kind(39, 12, (0.15, 0.35), (0.3, 0.8), 30, 80),
    "long-lived, few samples": Kind(63, 30, (0.05, 0.12), (0.3, 0.8), 15, 40),
}


def _logistic(ages, a50, slope):
    return 1 / (1 + np.exp(slope * (a50 - ages)))


def stock(kind, rng):
    """Its tables, and its true SSB. It is fished for 20 years before the data begin."""
    ages, m, sigma_r = np.arange(1, kind.ages + 1), rng.uniform(*kind.m), rng.uniform(*kind.sigma_r)
    weight = 10 ** rng.uniform(-1, 1) * (1 - np.exp(-m / 1.5 * (ages + 0.5))) ** 3
    mature, h = 1 + kind.ages * rng.uniform(0.1, 0.3), rng.uniform(0.5, 0.95)
    maturity, r0 = _logistic(ages, mature, 6 / mature), 10 ** rng.uniform(3, 7)
    fleet, survey = (
        _logistic(ages, a50 := mature * rng.uniform(*span), rng.uniform(4, 8) / a50)
        for span in ((0.8, 1.4), (0.5, 1.0))
    )
    time = np.arange(-20, kind.years)
    knots = [-20, 0, kind.years * rng.uniform(0.3, 0.9), kind.years]
    levels = m * np.array([0, rng.uniform(0.05, 0.8), rng.uniform(0.7, 2.5), rng.uniform(0.2, 2)])
    rates = np.interp(time, knots, levels) * rng.lognormal(0, 0.2, len(time))
    numbers = r0 * np.exp(-m * (ages - 1))
    numbers[-1] /= 1 - np.exp(-m)
    unfished, catch, index, samples, ssb = numbers @ (weight * maturity), [], [], [], []
    for year, f in zip(time, rates, strict=True):
        z, spawners = m + f * fleet, numbers @ (weight * maturity)
        caught, seen = f * fleet / z * numbers * (1 - np.exp(-z)), survey * numbers * np.exp(-z / 2)
        if year >= 0:
            ssb.append(spawners)
            catch.append([1950 + year, caught @ weight * rng.lognormal(0, 0.05), 0.05])
        if year >= max(kind.years - kind.sampled_years - 10, 0):
            index.append([1950.5 + year, "survey", 1e-3 * seen @ weight * rng.lognormal(0, 0.25)])
        if year >= kind.years - kind.sampled_years:
            for name, fish in ("fleet", caught), ("survey", seen):
                counts = rng.multinomial(kind.sample_size, fish / fish.sum())
                samples.append([1950 + year, name, *counts])
        x, left = spawners / unfished, numbers * np.exp(-z)
        recruits = r0 * 4 * h * x / (1 - h + (5 * h - 1) * x) * rng.lognormal(0, sigma_r)
        numbers = np.array([recruits, *left[:-2], left[-2:].sum()])
    return {
        "catch": pd.DataFrame(catch, columns=["year", "catch", "cv"]),
        "index": pd.DataFrame(index, columns=["year", "series", "value"]).assign(cv=0.254),
        "compositions": pd.DataFrame(samples, columns=["year", "series", *ages]),
        "biology": pd.DataFrame({"age": ages, "m": m, "weight": weight, "maturity": maturity}),
        "truth": pd.DataFrame({"year": 1950 + np.arange(kind.years), "value": ssb}),
    }


def study(kind, count, seed):
    """Keywords for `fit` with no setting but the survey's units, and the true SSB."""
    stocks = {f"s{i:04}": stock(kind, np.random.default_rng([seed, i])) for i in range(count)}
    tables = {
        name: pd.concat(own[name].assign(stock=label) for label, own in stocks.items())
        for name in stocks["s0000"]
    }
    truth = tables.pop("truth").assign(quantity="ssb")
    return tables | {"model": "catch_at_age", "series": {"survey": {"units": "weight"}}}, truth
