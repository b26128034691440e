"""A stock with two fleets and two surveys, in plain loops that share nothing with the package.

It follows docs/catch-at-age.md, and gives both data and the objective at any parameter values.
"""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

YEARS, BREAK = np.arange(1996, 2022), 2010
FLEETS, SAMPLED = ("longline", "trawl"), ("longline", "trawl", "autumn")
CATCH_CV, INDEX_CV, SAMPLE = 0.05, 0.15, 150


def log_sd(cv):
    return np.sqrt(np.log(1 + cv**2))


def rising(age, a50, slope):
    return special.expit(slope * (age - a50))


@dataclasses.dataclass(frozen=True)
class World:
    first_age: int = 1
    recruitment: str = "beverton_holt"
    bias_correction: str = "none"
    catch_equation: str = "baranov"
    exact_catch: bool = False
    initial: str = "fished"
    plus_group: bool = True
    spawning_time: float = 0.25
    composition: str = "multinomial"
    ageing_sd: float = 0.0
    sum_to_zero: bool = False

    @property
    def ages(self):
        return self.first_age + np.arange(7)

    def truth(self, seed=0):
        """Parameters by the names that results use. Ages count from the first."""
        rng, a = np.random.default_rng(seed), self.first_age
        deviation = 0.4 * rng.standard_normal(len(YEARS))
        trend = np.interp(YEARS, [1996, 2010, 2021], [0.1, 0.45, 0.15])
        f = trend[:, None] * [0.3, 0.7] * np.exp(0.15 * rng.standard_normal((len(YEARS), 2)))
        f[3:6, 0] = 0  # the longline fishery was closed
        return {
            "R0": 5000.0,
            "hinge" if self.recruitment == "hockey_stick" else "steepness": 0.65,
            "sigma_r": 0.4,
            "deviation": deviation - deviation.mean() * self.sum_to_zero,
            "initial_deviation": 0.4 * rng.standard_normal(6),
            "f_fleet": f,
            "initial_f": 0.1,
            "a50": a + np.array([1.5, 0.6, 2.0]),  # trawl:1996, autumn, trawl:2010
            "slope": np.array([2.0, 1.5, 2.5]),
            "a50_down": np.array([a + 6.0]),
            "slope_down": np.array([1.0]),
            "peak": np.array([a + 3.5]),
            "sd_up": np.array([1.2]),
            "sd_down": np.array([3.0]),
            "q": np.array([0.3, 0.002]),  # autumn, young
            "extra_sd": np.array([0.0, 0.25]),
            "theta": np.array([0.5, 1.0, 2.0]),
        }

    def biology(self):
        step, drift = np.arange(7), 1 + 0.1 * np.sin(YEARS / 3)[:, None]
        weight = (0.2 + 0.35 * step) * drift
        return SimpleNamespace(
            m=(0.25 + 0.3 / (1 + step)) / drift,
            weight=weight,
            maturity=np.array([0, 0.1, 0.5, 0.9, 1, 1, 1]) + 0 * drift,
            catch_weight=1.1 * weight,
        )

    def selectivity(self, v, year):
        age = self.ages
        dome = rising(age, v["a50"][2], v["slope"][2]) * (
            1 - rising(age, v["a50_down"], v["slope_down"])
        )
        width = np.where(age < v["peak"], v["sd_up"], v["sd_down"])
        bell = np.exp(-(((age - v["peak"]) / width) ** 2) / 2)
        trawl = rising(age, v["a50"][0], v["slope"][0]) if year < BREAK else dome / dome.max()
        return np.array([bell / bell.max(), trawl]), rising(age, v["a50"][1], v["slope"][1])

    def alive(self, fishing_rate, m, t=1.0):
        if self.catch_equation == "baranov":
            return np.exp(-(fishing_rate + m) * t)
        return np.exp(-m * t) * (1 - fishing_rate if t > 0.5 else 1)

    def caught(self, numbers, rates, m):
        """By fleet and age."""
        z = rates.sum(0) + m
        share = (1 - np.exp(-z)) / z if self.catch_equation == "baranov" else np.exp(-m / 2)
        return rates * share * numbers

    def per_recruit(self, fishing_rate, m):
        survival = self.alive(fishing_rate, m)
        alive = np.cumprod([1, *survival[:-1]])
        alive[-1] /= 1 - survival[-1] * self.plus_group
        return alive

    def spawners(self, numbers, fishing_rate, m, fecundity):
        return numbers * self.alive(fishing_rate, m, self.spawning_time) @ fecundity

    def mean_recruits(self, v, spawners):
        bio = self.biology()
        m, fecundity = bio.m[-5:].mean(0), (bio.weight * bio.maturity)[-5:].mean(0)
        x = spawners / (v["R0"] * self.spawners(self.per_recruit(0 * m, m), 0, m, fecundity))
        if self.recruitment == "hockey_stick":
            stick = [
                y + np.hypot(v["hinge"], 0.01) - np.hypot(y - v["hinge"], 0.01) for y in (x, 1)
            ]
            share = stick[0] / stick[1]
        elif self.recruitment == "ricker":
            share = x * (5 * v["steepness"]) ** (1.25 * (1 - x))
        else:
            share = (
                0.8 * v["steepness"] * x / (0.2 * (1 - v["steepness"]) + (v["steepness"] - 0.2) * x)
            )
        return v["R0"] * share * np.exp(v["sigma_r"] ** 2 / 2 * (self.bias_correction == "median"))

    def first_year(self, v, catch):
        bio, selectivity = self.biology(), self.selectivity(v, YEARS[0])[0]
        m, fecundity = bio.m[0], bio.weight[0] * bio.maturity[0]
        f = (
            v["f_fleet"][0]
            if catch is None
            else v["initial_f"] * catch[:5].sum(0) / catch[:5].sum()
        )
        fishing_rate = f @ selectivity * (self.initial != "unfished")
        alive = self.per_recruit(fishing_rate, m)
        shift = v["sigma_r"] ** 2 / 2 * (self.bias_correction != "none" and self.initial != "free")
        numbers = alive * np.exp([0, *(v["initial_deviation"] - shift)])
        if self.initial == "free":
            numbers *= v["R0"]
            numbers[0] = self.mean_recruits(v, self.spawners(numbers, fishing_rate, m, fecundity))
            return numbers
        each = self.spawners(alive, fishing_rate, m, fecundity)
        return numbers * optimize.brentq(
            lambda r: self.mean_recruits(v, r * each) - r, 1, 1e6, xtol=1e-11
        )

    def course(self, v, catch=None):
        """With `catch`, each year's F is the one that takes it."""
        bio, numbers, rows = self.biology(), self.first_year(v, catch), []
        spawned = [numbers[0]] * max(self.first_age, 1)
        shift = v["sigma_r"] ** 2 / 2 * (self.bias_correction != "none")
        for t, year in enumerate(YEARS):
            m, fecundity = bio.m[t], bio.weight[t] * bio.maturity[t]
            (fleets, autumn), f = self.selectivity(v, year), v["f_fleet"][t]
            units = np.array([1 + 0 * m, bio.catch_weight[t]])  # longline counts its fish
            numbers[0] = spawned[t]
            if self.first_age == 0:
                numbers[0] = self.mean_recruits(v, self.spawners(numbers, f @ fleets, m, fecundity))
            numbers[0] *= np.exp(v["deviation"][t] - shift)
            for _ in range(0 if catch is None else 200):
                f = np.maximum(f, 1e-300)
                f = f * catch[t] / (self.caught(numbers, f[:, None] * fleets, m) * units).sum(1)
            fishing_rate, caught = f @ fleets, self.caught(numbers, f[:, None] * fleets, m)
            seen = autumn * numbers * self.alive(fishing_rate, m, 0.75)
            moments = (np.arange(2000) + 0.5) / 2000
            young = numbers[0] * np.mean([self.alive(fishing_rate[0], m[0], x) for x in moments])
            ssb = self.spawners(numbers, fishing_rate, m, fecundity)
            rows.append(
                (
                    ssb,
                    numbers.copy(),
                    (caught * units).sum(1),
                    v["q"] * [seen @ bio.weight[t], young],
                    [*caught, seen],
                )
            )
            spawned.append(self.mean_recruits(v, ssb))
            left = numbers * self.alive(fishing_rate, m)
            numbers = np.array([0, *left[:-2], left[-2] + left[-1] * self.plus_group])
        ssb, numbers, totals, index, taken = map(np.array, zip(*rows, strict=True))
        edges = np.array([-np.inf, *self.ages[1:], np.inf])[:, None]
        read = np.diff(stats.norm.cdf(edges, self.ages + 0.5, self.ageing_sd or 1e-6), axis=0)
        shares = taken @ read.T / np.maximum(taken.sum(2, keepdims=True), 1e-300)
        return SimpleNamespace(ssb=ssb, numbers=numbers, catch=totals, index=index, shares=shares)

    def observe(self, seed=0):
        rng, true = np.random.default_rng(seed + 100), self.course(self.truth(seed))
        error = np.exp(
            log_sd(CATCH_CV) * rng.standard_normal(true.catch.shape) * (not self.exact_catch)
        )
        index = true.index * np.exp(
            [log_sd(INDEX_CV), 0.25] * rng.standard_normal(true.index.shape)
        )
        index[::4, 0] = index[:6, 1] = np.nan
        counts = np.array(
            [[rng.multinomial(SAMPLE * bool(p.any()), p) for p in year] for year in true.shares]
        )
        counts[1::5, 1] = 0
        return SimpleNamespace(catch=true.catch * error, index=index, counts=counts)

    def objective(self, v, data):
        fit = self.course(v, data.catch if self.exact_catch else None)
        sds = np.hypot([log_sd(INDEX_CV), 0], v["extra_sd"])
        total = np.nansum(stats.norm.logpdf(np.log(data.index), np.log(fit.index), sds))
        if not self.exact_catch:
            fished = data.catch > 0
            total += stats.norm.logpdf(
                np.log(data.catch[fished]), np.log(fit.catch[fished]), log_sd(CATCH_CV)
            ).sum()
        for year, series in np.argwhere(data.counts.any(2)):
            counts, shares = data.counts[year, series], fit.shares[year, series]
            if self.composition == "multinomial":
                total += stats.multinomial.logpmf(counts, SAMPLE, shares)
            else:
                total += stats.dirichlet_multinomial.logpmf(
                    counts, v["theta"][series] * SAMPLE * shares, SAMPLE
                )
        varying = [*v["deviation"], *(v["initial_deviation"] if self.initial != "free" else ())]
        return -total - stats.norm.logpdf(varying, 0, v["sigma_r"]).sum()

    def study(self, data):
        """Keywords for `fit`."""
        rows = pd.MultiIndex.from_product
        catch = pd.DataFrame(
            {"catch": data.catch.ravel()}, rows([YEARS, FLEETS], names=["year", "fleet"])
        )
        index = pd.DataFrame(
            {"value": data.index.ravel()},
            rows([YEARS, ["autumn", "young"]], names=["year", "series"]),
        )
        counts = pd.DataFrame(
            data.counts.reshape(-1, 7), rows([YEARS, SAMPLED], names=["year", "series"]), self.ages
        )
        biology = {name: x.ravel() for name, x in vars(self.biology()).items()}
        keys = {x.name: getattr(self, x.name) for x in dataclasses.fields(self)}
        del keys["first_age"], keys["ageing_sd"]
        if self.ageing_sd:
            keys["ageing"] = pd.DataFrame({"age": self.ages, "sd": self.ageing_sd})
        return keys | {
            "model": "catch_at_age",
            "catch": (catch if self.exact_catch else catch.assign(cv=CATCH_CV)).reset_index(),
            "index": index.assign(cv=[INDEX_CV, np.nan] * len(YEARS))
            .dropna(subset="value")
            .reset_index(),
            "compositions": counts[counts.any(axis=1)].reset_index(),
            "biology": pd.DataFrame(
                biology, rows([YEARS, self.ages], names=["year", "age"])
            ).reset_index(),
            "hinge" if self.recruitment == "hockey_stick" else "steepness": 0.65,
            "sigma_r": 0.4,
            "series": {
                "trawl": {"blocks": {BREAK: "double_logistic"}},
                "longline": {"selectivity": "double_gaussian", "catch_units": "numbers"},
                "autumn": {"units": "weight", "timing": 0.75},
                "young": {"units": "numbers", "timing": "average", "ages": [self.first_age] * 2},
            },
        }
