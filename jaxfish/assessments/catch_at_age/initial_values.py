"""Initial values for the catch-at-age model, from catch curves and then a rough cohort analysis."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish.assessments.catch_at_age.inputs import CatchAtAgeInputs
from jaxfish.population import ogives
from jaxfish.population.ages import survivorship

# These are the terminal stock sizes to try, as multiples of that from the catch curve.
_TRIED = np.geomspace(1 / 8, 8, 13)
# the weight of the equilibrium composition in each sample, so that no age is empty
_SMOOTHING = 0.05


class InitialValues(NamedTuple):
    """Rough initial values for the parameters. Each selectivity curve is taken to be logistic."""

    a50: Float[np.ndarray, " curve"]
    slope: Float[np.ndarray, " curve"]
    selectivity: Float[np.ndarray, "curve age"]
    # the index of the youngest age that is almost fully selected
    fullest: Float[np.ndarray, " curve"]
    harvest: Float[np.ndarray, "year fleet"]  # the share of the exploitable stock that was caught
    recruits: float
    deviations: Float[np.ndarray, " year"]
    older: Float[np.ndarray, " age"]  # the deviations of the first year's older ages
    q: Float[np.ndarray, " survey"]


def _at_age(inputs: CatchAtAgeInputs) -> Float[np.ndarray, "year fleet age"]:
    """Return the age compositions with each bin spread over its ages, and zeros in unsampled years."""
    shares = np.zeros(inputs.life.fleet_weight.shape)
    for i, fleet in enumerate(inputs.all_fleets):
        if fleet.sampled:
            given, size, reading = inputs.samples[fleet.name]
            given = np.where(size[:, None] > 0, given, 0.0)
            if reading is not None:
                given = np.einsum("yb,yba->ya", given / (reading.sum(2) + 1e-9), reading)
            shares[:, i] = given
    return shares


def _total_mortality(pooled: np.ndarray, m: float) -> float:
    """Return Chapman and Robson's estimate of Z, from the ages past the mode of each catch curve."""
    older = np.arange(pooled.shape[1]) - pooled[:, :-1].argmax(1)[:, None] - 1
    survivors, deaths = (pooled * older)[older > 0].sum(), (pooled * (older >= 0))[:, :-1].sum()
    z = np.log1p(deaths / survivors) if survivors > 0 else 2 * m
    return float(np.clip(z, 1.25 * m, m + 1))


def _rise(
    inputs: CatchAtAgeInputs, pooled: np.ndarray, alive: np.ndarray
) -> Float[np.ndarray, "curve age"]:
    """Return each curve's ascending limb, which reaches 1 just past the mode of its samples.

    A curve without samples is a logistic that rises before the age that contributes most to SSB.
    """
    ages, rising = inputs.stock.ages, np.maximum.accumulate(pooled / alive, 1)
    level = rising[np.arange(len(pooled)), pooled[:, :-1].argmax(1) + 1]
    shares = np.minimum(rising / np.where(level > 0, level, 1.0)[:, None], 1.0)
    mature = ages[np.argmax(inputs.life.fecundity.mean(0) * alive)]
    shares[level == 0] = ogives.logistic(ages, (ages[0] + mature) / 2, 1.0)
    return shares


def _cohorts(
    caught: np.ndarray, m: np.ndarray, plus_share: np.ndarray, last: np.ndarray
) -> Float[np.ndarray, "year trial age"]:
    """Return numbers by Pope's cohort analysis, back from each trial of the numbers after the last year."""
    numbers, later, half = np.empty((len(caught), *last.shape)), last, np.exp(m / 2)
    for year in reversed(range(len(caught))):
        now = numbers[year]
        now[:, :-1], now[:, -1] = later[:, 1:], later[:, -1] * plus_share[year]
        now[:, -2] -= now[:, -1]
        later = now[:] = (now * half[year] + caught[year]) * half[year]
    return numbers


def rescale_stock(start: Mapping[str, np.ndarray], size: float) -> dict[str, np.ndarray]:
    """Return other initial values, for a stock `size` times as large and with no deviations."""
    changes = {name: start[name] / size for name in ("q", "f_fleet", "initial_f") if name in start}
    no_deviations = {name: 0 * start[name] for name in ("deviation", "initial_deviation")}
    return changes | no_deviations | {"R0": start["R0"] * size}


def guess(inputs: CatchAtAgeInputs) -> InitialValues:
    """Return initial values from the cohort analysis that best fits the indices, of several trials."""
    stock, life = inputs.stock, inputs.life
    fleets, ages = len(stock.fleets), stock.ages
    shares, pooled = _at_age(inputs), np.zeros((len(inputs.curves.names), len(ages)))
    np.add.at(pooled, inputs.curves.used, shares)
    adult_m = float(np.median(life.m))
    mean_f = _total_mortality(pooled, adult_m) - adult_m
    alive = survivorship(life.m.mean(0) + mean_f)

    # Each logistic has the same mean and variance as the increments of its ascending limb.
    rise = _rise(inputs, pooled, alive)
    steps, middles = np.diff(rise, prepend=0.0), ages - 0.5
    a50 = (steps * middles).sum(1)
    slope = np.clip(1.8 / np.sqrt((steps * (middles - a50[:, None]) ** 2).sum(1) + 0.1), 0.3, 4)
    curves = ogives.logistic(ages, a50[:, None], slope[:, None])
    taken = curves[inputs.curves.used] * [x.ages for x in inputs.all_fleets]
    units = np.where(
        np.array([x.in_weight for x in inputs.all_fleets])[:, None], life.fleet_weight, 1.0
    )
    counted = taken * units

    usual = (taken * alive)[:, :fleets]
    mix = shares[:, :fleets] + _SMOOTHING * usual / usual.sum(2, keepdims=True)
    caught = (mix * (stock.catch / (mix * units[:, :fleets]).sum(2))[..., None]).sum(1)
    oldest = mix.sum(1)[:, -2:] + 1e-9 * alive[-2:]
    level = (stock.catch / (counted[:, :fleets] @ alive)).sum(1)
    recent = level[level > 0][-5:].mean() / mean_f
    trials = _cohorts(
        caught, life.m, oldest[:, 1] / oldest.sum(1), np.outer(recent * _TRIED, alive)
    )

    squares, log_q = np.log(_TRIED) ** 2, np.zeros((len(inputs.all_fleets) - fleets, len(_TRIED)))
    seen = np.einsum("yga,yta->gyt", counted[:, fleets:], trials)
    for i, index in enumerate(x.index for x in inputs.all_fleets[fleets:]):
        if index is not None:
            ratios = np.log(index.value[:, None] / seen[i, index.time.astype(int) - stock.years[0]])
            log_q[i] = ratios.mean(0)
            squares += ((ratios - log_q[i]) ** 2).sum(0) / 0.3**2
    numbers = trials[:, squares.argmin()]

    exploitable = (counted[:, :fleets] * (numbers * np.exp(-life.m / 2))[:, None]).sum(2)
    harvest, classes = np.minimum(stock.catch / exploitable, 0.7), np.log(numbers[:, 0])
    steady = survivorship(life.m[0] + harvest[0] @ taken[0, :fleets])
    return InitialValues(
        a50,
        slope,
        curves,
        (rise > 0.9).argmax(1),
        harvest,
        np.exp(classes.mean()),
        0.7 * (classes - classes.mean()),
        0.7 * np.clip(np.log(numbers[0] / steady) - classes.mean(), -3, 3)[1:],
        np.exp(log_q[:, squares.argmin()]),
    )
