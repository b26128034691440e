"""Stocks simulated under SPiCT's options, by plain loops that share no code with the model."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

FIRST, K, MSY = 1980, 1000.0, 150.0
CHOICES = {
    "season": ("none", "spline", "oscillator", "autoregressive"),
    "periods": ("usual", "split years", "long at first"),
    "effort": (False, True),
    "shared": (False, True),
    "robust": (False, True),
    "weights": (False, True),
    "fishing": ("walk", "reverting", "martingale", "two SDs"),
    "productivity": ("constant", "regimes", "covariate", "random"),
}


class Stock(NamedTuple):
    """A study's keys, the true parameters, and the true biomass at the start of each year."""

    keys: dict
    truth: dict
    biomass: np.ndarray


def random_options(seed):
    rng = np.random.default_rng([seed, 1])
    return {name: values[rng.integers(len(values))] for name, values in CHOICES.items()}


def _log_f(rng, time, step, kind, spict, truth):
    sd, log_f = np.full(len(time), 0.25), [np.log(0.2)]
    truth["f_sd"] = 0.25
    if kind == "two SDs":
        spict["sdfsplityear"], truth["later_f_sd"] = time[len(time) // 2] // 1, 0.1
        sd[time >= spict["sdfsplityear"]] = 0.1
    elif kind == "reverting":
        spict["effortmodel"], truth["f_reversion"], truth["f_level"] = "OU", 0.15, 0.3
    elif kind == "martingale":
        spict["efforttype"] = 2
    for now in sd[1:]:
        drift = {"reverting": 0.15 * (np.log(0.3) - log_f[-1]), "martingale": -(now**2) / 2}
        log_f.append(log_f[-1] + drift.get(kind, 0) * step + now * step**0.5 * rng.normal())
    return np.array(log_f)


def _season(rng, time, step, kind, spict, truth):
    """The spline is a step in each half year, which needs no basis."""
    if kind == "none":
        return 0 * time
    spict["nseasons"] = 2
    if kind == "oscillator":
        spict["seasontype"], truth["cycle_sd[1]"], cycle = 2, 0.15, [0.6 + 0j]
        spict |= {"ini": {"loglambda": np.log(0.05)}, "phases": {"loglambda": -1}}
        sd = 0.15 * np.sqrt((1 - np.exp(-0.1 * step)) / 0.1)
        for _ in time[1:]:
            noise = sd * complex(*rng.normal(size=2))
            cycle.append(cycle[-1] * np.exp((2j * np.pi - 0.05) * step) + noise)
        return np.real(cycle)
    spict["splineorder"], truth["season_factor[2]"] = 1, 0.5
    season = np.log(0.5) * (time % 1 >= 0.5)
    if kind == "autoregressive":
        spict["seasontype"], truth["season_sd"], truth["season_rho"] = 3, 0.3, 0.6
        deviations = [0.3 * rng.normal(size=2)]
        for _ in range(int(time[-1] - FIRST)):
            deviations.append(0.6 * deviations[-1] + 0.3 * 0.8 * rng.normal(size=2))
        season += np.ravel(deviations)[((time - FIRST) * 2).astype(int)]
    return season


def _log_productivity(rng, time, step, kind, keys, truth):
    if kind == "regimes":
        change = keys["spict"]["regime_starts"] = time[len(time) // 2] // 1
        truth[f"MSY_deterministic_before[{change:g}]"] = 1.6 * MSY
        return np.log(1.6) * (time < change)
    if kind == "covariate":
        truth["covariate_effect"], years = 0.3, np.arange(FIRST, time[-1] + 2)
        keys["covariate"] = pd.DataFrame({"time": years, "value": np.sin(years / 3)})
        return 0.3 * np.sin(time / 3)
    if kind == "random":
        keys["spict"]["timevaryinggrowth"], truth["productivity_sd"] = True, 0.15
        deviations = [0.15 / np.sqrt(0.4) * rng.normal()]
        for _ in time[1:]:
            deviations.append(deviations[-1] * (1 - 0.2 * step) + 0.15 * step**0.5 * rng.normal())
        return np.array(deviations)
    return 0 * time


def simulated(seed, years=40, steps=4, **options):
    """A Schaefer stock with these of the `CHOICES`, and the first choice of the others."""
    rng, step = np.random.default_rng(seed), 1 / steps
    options = {name: values[0] for name, values in CHOICES.items()} | options
    spict = {"dteuler": step, "priors": {"logn": [np.log(2), 0.2, 1]}}
    keys, time = {"spict": spict}, FIRST + np.arange((years + 1) * steps) * step
    truth = {"K": K, "MSY_deterministic": MSY, "process_sd": 0.05, "catch_sd": 0.05}
    log_f = _log_f(rng, time, step, options["fishing"], spict, truth)
    f = np.exp(log_f + _season(rng, time, step, options["season"], spict, truth))
    msy = MSY * np.exp(_log_productivity(rng, time, step, options["productivity"], keys, truth))
    biomass = [0.7 * K]
    for rate, most in zip(f[:-1], msy, strict=False):
        drift = 4 * most / K * (1 - biomass[-1] / K) - rate - 0.05**2 / 2
        biomass.append(biomass[-1] * np.exp(drift * step + 0.05 * step**0.5 * rng.normal()))
    biomass = np.array(biomass)

    def noisy(table, column, sd, is_robust=False):
        factors = rng.uniform(0.5, 2, len(table)) if options["weights"] else 1.0
        outliers = np.where(is_robust & (rng.random(len(table)) < 0.1), 8, 1)
        table[column] *= np.exp(sd * factors * outliers * rng.normal(size=len(table)))
        return table.assign(stdevfac=factors)

    def totals(column, rates, edges):
        sums = [rates[(time >= a) & (time < b)].sum() * step for a, b in pairwise(edges)]
        return pd.DataFrame({"time": edges[:-1], "span": np.diff(edges), column: sums})

    span = 1 if options["season"] == "none" else 0.5
    edges = FIRST + np.arange(0, years + span / 2, span)
    if options["periods"] == "split years":
        edges = edges[:-1] + span / 2
    elif options["periods"] == "long at first":
        edges = np.append([FIRST, FIRST + 4], edges[edges >= FIRST + 6])
    keys["catch"] = noisy(totals("catch", f * biomass, edges), "catch", 0.05)
    if options["effort"]:
        keys["effort"] = noisy(totals("effort", f / 0.002, edges[len(edges) // 3 :]), "effort", 0.1)
        truth |= {"effort_q": 0.002, "effort_sd": 0.1}

    qs, tables = (0.01, 0.01 if options["shared"] else 0.3), []
    for number, q in enumerate(qs, 1):
        at = np.arange(years) * steps + steps // 4 * (number + 1)
        table = pd.DataFrame(
            {"time": time[at], "series": f"survey{number}", "value": q * biomass[at]}
        )
        tables.append(noisy(table, "value", 0.08, options["robust"]))
        label = "survey1+survey2" if options["shared"] else f"survey{number}"
        truth |= {f"q[{label}]": q, f"index_sd[{label}]": 0.08}
    keys["index"] = pd.concat(tables)
    if options["shared"]:
        spict |= {"mapq": [1, 1], "mapsdi": [1, 1]}
    if options["robust"]:
        spict["robflagi"] = 1
        truth |= {"ordinary_share": 0.9, "outlier_factor": 8.0}
    return Stock(keys, truth, biomass[::steps])
