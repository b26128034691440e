"""Schaefer stocks with the kinds of history that make status easy or hard to estimate.

The simulator is plain NumPy, and shares no code with the models. Each stock has its own length,
productivity, path of fishing and levels of noise.
"""

import dataclasses
import zlib

import numpy as np
import pandas as pd

INFORMATIVE = "two_way_trip", "one_way_trip", "collapse", "moratorium"
HARD = "late_index", "depleted_start", "index_ends", "conflict", "noise"
KINDS = (*INFORMATIVE, *HARD, "light_fishing")
FIRST_YEAR = 1950


@dataclasses.dataclass(frozen=True)
class SimulatedStock:
    """A stock's tables, and the true `b_bmsy` and `f_fmsy` at the end of them."""

    catch: pd.DataFrame
    index: pd.DataFrame
    truth: dict[str, float]


def relative_f(kind, years, rng):
    """Return F/FMSY in each year, before its yearly noise."""
    time, uniform = np.linspace(0, 1, years), rng.uniform
    if kind in ("late_index", "index_ends"):
        kind = rng.choice(["plateau", "one_way_trip", "two_way_trip"], p=[0.5, 0.25, 0.25])
    elif kind in ("conflict", "noise"):
        kind = rng.choice(["plateau", "one_way_trip", "two_way_trip"])
    if kind == "moratorium":
        closed = np.arange(years) >= years - rng.integers(4, 13)
        return np.where(closed, 0.02, np.interp(time, [0, 0.6], [0.2, uniform(1.6, 2.4)]))
    if kind == "two_way_trip":
        peak, end = uniform(1.5, 2.3), uniform(0.3, 0.8)
        return np.interp(time, [0, uniform(0.35, 0.55), 0.8], [0.1, peak, end])
    if kind == "plateau":
        level = uniform(1.1, 1.8)
        return np.interp(time, [0, uniform(0.3, 0.6), 1], [0.1, level, level * uniform(0.7, 1.1)])
    if kind == "depleted_start":
        return np.interp(time, [0, 0.5, 1], uniform(1.0, 1.7, 3))
    if kind == "collapse":
        return np.interp(time, [0, uniform(0.6, 0.9)], [0.2, uniform(2.1, 2.8)])
    end = uniform(0.2, 0.7) if kind == "light_fishing" else uniform(1.3, 2.3)
    return np.interp(time, [0, 1], [0.1, end])


def index_table(kind, biomass, rng):
    """Return the index that is observed of this biomass."""
    years = np.arange(len(biomass))
    signals, seen = {"survey": biomass}, np.ones(len(years), bool)
    if kind == "late_index":
        seen = years >= len(years) - rng.integers(8, min(21, len(years) // 2 + 1))
    elif kind == "index_ends":
        seen = years < len(years) - rng.integers(8, min(26, len(years) // 2 + 1))
    elif kind == "conflict":
        # The second index drifts until it is wrong by a factor of 3 to 8, usually upwards.
        drift = np.log(rng.uniform(3, 8)) * rng.choice([1, -1], p=[0.75, 0.25])
        signals["cpue"] = biomass * np.exp(drift * years / years[-1])
    elif kind == "noise":
        signals = {"survey": np.full(len(years), biomass[0])}
    tables = []
    for name, signal in signals.items():
        value = 0.01 * signal * rng.lognormal(0, rng.uniform(0.1, 0.3), len(years))
        tables.append(pd.DataFrame({"series": name, "year": FIRST_YEAR + years, "value": value}))
    return pd.concat([table[seen] for table in tables], ignore_index=True)


def simulate(kind, seed):
    """Return one stock of this kind, with 25 to 60 years of catch and an r of 0.12 to 0.8."""
    rng = np.random.default_rng([zlib.crc32(kind.encode()), seed])
    years, capacity = rng.integers(25, 61), 1000.0
    r = np.exp(rng.uniform(np.log(0.12), np.log(0.8)))
    process_sd = rng.uniform(0.03, 0.12)
    depletion = rng.uniform(0.15, 0.4) if kind == "depleted_start" else rng.uniform(0.8, 1.0)
    f_fmsy = relative_f(kind, years, rng) * rng.lognormal(0, 0.12, years)
    harvest_rate = np.minimum(f_fmsy * r / 2, 0.85)
    biomass = np.empty(years + 1)
    biomass[0] = depletion * capacity
    for year, rate in enumerate(harvest_rate):
        now = biomass[year]
        expected = now + r * now * (1 - now / capacity) - rate * now
        biomass[year + 1] = expected * rng.lognormal(0, process_sd)
    catch = pd.DataFrame(
        {"year": FIRST_YEAR + np.arange(years), "catch": harvest_rate * biomass[:-1]}
    )
    truth = {"b_bmsy": biomass[-1] / (capacity / 2), "f_fmsy": harvest_rate[-1] / (r / 2)}
    return SimulatedStock(catch, index_table(kind, biomass[:-1], rng), truth)
