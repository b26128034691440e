"""A made-up stock in the plain tables that `refpoints` reads."""

import numpy as np
import pandas as pd

YEARS, BREAKPOINT, PLATEAU, M = np.arange(1981, 2021), 900.0, 1000.0, 0.25
SELECTIVITY = np.array([0.2, 0.7, 1.0, 1.0, 1.0, 1.0])
MATURITY, WEIGHT = np.array([0, 0.3, 0.8, 1, 1, 1.0]), np.array([0.2, 0.5, 1.0, 1.5, 2.0, 2.6])
SMALL = {"nsamp": 100, "Nrun": 80, "years_kept": 20}


def at_age(first_age=1, before_spawning=0.0, noise=0.05, sigma=0.3):
    """Return forty years in which F rises and falls, so that SSB passes the breakpoint."""
    rng, ages = np.random.default_rng(1), first_age + np.arange(6)
    fbar = np.interp(YEARS, [1981, 2000, 2008, 2012], [0.2, 0.9, 0.9, 0.2])
    numbers, ssb, rows = PLATEAU * np.exp(-0.45 * np.arange(6)), [2000.0], []
    for year, level in zip(YEARS, fbar, strict=True):
        f, m, weight = (x * rng.lognormal(0, noise, 6) for x in (level * SELECTIVITY, M, WEIGHT))
        numbers[0] = PLATEAU * min(ssb[-1] / BREAKPOINT, 1) * rng.lognormal(0, sigma)
        ssb.append((numbers * MATURITY * weight * np.exp(-before_spawning * (f + m))).sum())
        caught = numbers * f / (f + m) * (1 - np.exp(-f - m))
        columns = {"year": year, "age": ages, "n": numbers, "f": f, "m": m, "maturity": MATURITY}
        columns |= {"stock_weight": weight, "catch_weight": weight, "landings_weight": 1.1 * weight}
        columns |= {"catch_n": caught, "landings_n": caught * [0.3, 0.8, 1, 1, 1, 1]}
        columns |= dict.fromkeys(("f_before_spawning", "m_before_spawning"), before_spawning)
        rows.append(pd.DataFrame(columns))
        survivors = numbers * np.exp(-f - m)
        numbers = np.r_[0, survivors[:-2], survivors[-2:].sum()]
    return pd.concat(rows, ignore_index=True)


def pairs(table):
    """Return the stock-recruit pairs of a stock that recruits at age 1 and spawns on 1 January."""
    ssb = (table["n"] * table["maturity"] * table["stock_weight"]).groupby(table["year"]).sum()
    recruits = table.loc[table["age"] == 1, "n"].to_numpy()[1:]
    columns = {"ssb_year": YEARS[:-1], "ssb": ssb.to_numpy()[:-1], "recruit_year": YEARS[1:]}
    return pd.DataFrame(columns | {"recruits": recruits})


def study(**changes):
    """Return the keywords of a small run."""
    return {"at_age": at_age(), "fbar_ages": [3, 5], **SMALL, **changes}
