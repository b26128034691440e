"""Arrange the age compositions on the model's years and ages."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish.assessments.catch_at_age.arrays import AgedStock
from jaxfish.assessments.catch_at_age.fleet_setup import FleetOrSurvey
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.assessments.naming import SettingError
from jaxfish.data import ageing
from jaxfish.data.checks import fold, spans


class Sample(NamedTuple):
    """The age compositions of one fleet or survey. A year without one has NaN shares and a size of 0."""

    shares: Float[np.ndarray, "year bin"]
    size: Float[np.ndarray, " year"]
    # This is the probability that each age is read as each bin, or None if the bins are the ages
    # and there is no ageing error.
    reading: Float[np.ndarray, "year bin age"] | None


def arrange(
    stock: AgedStock, all_fleets: tuple[FleetOrSurvey, ...], settings: CatchAtAgeSettings
) -> tuple[np.ndarray, dict[str, Sample], list[str]]:
    """Return the age bins, the compositions of each sampled fleet or survey, and notes.

    Bins older than the plus group are added to it.
    """
    if not stock.samples:
        return stock.bins, {}, []
    ages, notes = stock.ages, []
    bins = np.unique(np.minimum(stock.bins, ages[-1]))
    if stock.bins[-1] > ages[-1]:
        if not settings.plus_group:
            raise SettingError(
                "plus_group",
                f"the samples go up to age {stock.bins[-1]}, and the model only to {ages[-1]}.",
            )
        notes.append(f"Sampled fish older than {ages[-1]} were added to the plus group.")
    if stock.bins[0] < ages[0]:
        bins = bins[bins >= ages[0]]
    if not np.array_equal(bins, ages):
        notes.append(
            f"The age samples have bins for ages {spans(bins)} and the model has ages {spans(ages)}. "
            "A bin takes in the ages up to the next, and the first takes in all younger fish."
        )
    if len(bins) < 2:
        raise SettingError(
            "ages", f"the age samples have fewer than two of the model's ages, {spans(ages)}."
        )
    merge = ageing.binned(bins, stock.bins)
    samples = {}
    for fleet in (x for x in all_fleets if x.sampled):
        given, rows = stock.samples[fleet.name], stock.samples[fleet.name].years - stock.years[0]
        amounts = _counted(stock, fleet, notes) @ merge.T
        totals = amounts.sum(1)
        if (totals == 0).any():
            raise SettingError(
                f"series.{fleet.name}.ages",
                f"{given.places[totals.argmin()]} has no fish of these ages.",
            )
        shares, size = np.full((len(stock.years), len(bins)), np.nan), np.zeros(len(stock.years))
        shares[rows] = amounts / totals[:, None]
        size[rows] = np.minimum(
            np.where(np.isnan(given.sizes), totals, given.sizes), settings.max_sample_size or np.inf
        )
        reading = None
        if stock.ageing or not np.array_equal(bins, ages):
            reading = np.tile(ageing.binned(bins, ages), (len(stock.years), 1, 1))
        if reading is not None and stock.ageing:
            reading[rows] = [merge @ stock.ageing[fold(key)] for key in given.ageing]
        samples[fleet.name] = Sample(shares, size, reading)
    return bins, samples, notes


def _counted(stock: AgedStock, fleet: FleetOrSurvey, notes: list[str]) -> np.ndarray:
    """Return the sampled amounts in the bins that this fleet or survey counts, and zeros in the others."""
    given, taken = stock.samples[fleet.name], stock.ages[fleet.ages]
    # With ageing error, a fish can be read as an age that the fleet or survey does not catch.
    reach = ageing.binned(stock.bins, taken).any(1) | (stock.bins > taken[-1]) & fleet.ages[-1]
    inside = reach | bool(stock.ageing)
    absent = np.isnan(given.amounts)
    listed = stock.bins[~absent.all(0)]
    if (unlisted := reach & ((stock.bins < listed[0]) | (stock.bins > listed[-1]))).any():
        raise SettingError(
            f"series.{fleet.name}.ages",
            f"its samples never list age {spans(stock.bins[unlisted])}. If it does not count those "
            f"ages, set this to [{listed[0]}, {listed[-1]}]; if it found none, write 0.",
        )
    if (gaps := absent & reach).any():
        notes.append(
            f"{fleet.name} has no value for some ages in {spans(given.years[gaps.any(1)])}; they were "
            "taken as 0."
        )
    amounts = np.where(absent, 0.0, given.amounts)
    if (dropped := (amounts > 0) & ~inside).any():
        notes.append(
            f"{fleet.name}'s fish of age {spans(stock.bins[dropped.any(0)])} are outside its ages, "
            "and were left out of its samples."
        )
    return amounts * inside
