"""The anchovy and sardine models in plain NumPy, as their paper has them, by the quarter.

They share no code with jaxfish. Run this to rewrite the tables of the studies anchovy and sardine.
"""

import os
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import ndtr

ROOT = Path(__file__).parents[1]
FOLDER = (
    Path(os.environ.get("JAXFISH_REFERENCE", ROOT.parent / "shared" / "reference"))
    / "anchovy_sardine"
)
STUDY = tomllib.loads((ROOT / "models" / "anchovy_sardine" / "study.toml").read_text())
SPECIES, SURVEYS = ("anchovy", "sardine"), ("summer", "autumn")


def settings(name):
    """Those of the bundled fit, in OM1."""
    keys = tomllib.loads((ROOT / "models" / name / "study.toml").read_text())
    return {key: x for key, x in keys.items() if key not in ("format", "title", "case", "cases")}


def real(name):
    """The keys that fit the recorded data."""
    files = {
        "catch": "catch",
        "index": "survey_biomass",
        "compositions": "length_comp",
        "biology": "biology",
    }
    keys = {key: x for key, x in settings(name).items() if key not in ("weight", "maturity")}
    return keys | {key: FOLDER / f"{name}_{x}.csv" for key, x in files.items()}


def ogive(length, l50, l95):
    return 1 / (1 + 19 ** -((length - l50) / (l95 - l50)))


class Species:
    """OM1, with any changes to its keys, and any table of weight and maturity."""

    def __init__(self, name, biology=None, **changes):
        self.keys = own = STUDY["population"]["stocks"][name] | changes
        self.length = length = np.arange(own["bins"][0], own["bins"][1] + 0.1, 0.5)
        self.weight = own["weight"][0] * length ** own["weight"][1]
        self.spawning = self.weight * ogive(length, *own["maturity"])
        if biology is not None:
            self.weight = biology["weight_g"].to_numpy()
            self.spawning = self.weight * biology["maturity"].to_numpy()
        self.m, self.r0, self.sigma = own["m"] / 4, own["r0"] / 4, own["sigma_r"]
        self.gears = {gear: ogive(length, *x["lengths"]) for gear, x in own["gears"].items()}
        self.fishery, growth = self.gears["fishery"], own["growth"]

        mean = length + 0.25 + (growth["linf"] - length - 0.25) * (1 - np.exp(-growth["k"] / 4))
        edges = np.append(length, np.inf)[:, None]
        self.growth = np.diff(ndtr((edges - mean) / (growth["cv"] * mean)), axis=0)
        self.growth /= self.growth.sum(0)
        edges = np.append(length - 0.25, length[-1] + 0.25)
        self.entry = np.diff(ndtr((edges - own["recruit_length"]) / own["recruit_sd"]))
        self.entry /= self.entry.sum()
        self.first = self.per_recruit(own["initial_f"] / 4)
        phi = self.first @ self.spawning
        self.alpha, self.beta = own["kappa"] / phi, (own["kappa"] - 1) / (self.r0 * phi)

    def per_recruit(self, f):
        kept = self.growth * np.exp(-self.m - f * self.fishery)
        return np.linalg.solve(np.eye(len(kept)) - kept, self.entry)

    def caught(self, numbers, f):
        z = self.m + f * self.fishery
        return numbers * f * self.fishery / z * (1 - np.exp(-z))

    def fmsy(self):
        def loss(f):
            phi = (numbers := self.per_recruit(f)) @ self.spawning
            return (
                (1 - self.alpha * phi) / (self.beta * phi) * (self.caught(numbers, f) @ self.weight)
            )

        return optimize.minimize_scalar(loss, bounds=(0.01, 0.6), options={"xatol": 1e-9}).x

    def exploitable(self, numbers, gear="fishery"):
        return numbers @ (self.gears[gear] * self.weight)

    def advanced(self, numbers, waiting, f, deviation):
        """The next quarter's numbers, and the recruits of the three quarters before it."""
        ssb = numbers @ self.spawning
        spawned = self.alpha * ssb / (1 + self.beta * ssb) * np.exp(deviation - self.sigma**2 / 2)
        survivors = np.exp(-self.m - f * self.fishery) * numbers
        return self.growth @ survivors + self.entry * waiting[0], [*waiting[1:], spawned]


def objective(stock, tables, q, yearly, quarterly):
    """A17 to A34 with the weights of OM1, and no constants."""
    catch, index, samples = (tables[x] for x in ("catch", "index", "compositions"))
    numbers, waiting, found = 0.25 * stock.r0 * stock.first, [stock.r0] * 3, {}
    total = (stock.keys["kappa"] / (4 + stock.keys["kappa"]) - 0.9) ** 2 / (2 * 0.25**2)
    total += sum((x - 1) ** 2 for x in q.values()) / (2 * 0.1**2)
    for t, (year, quarter, taken) in enumerate(catch.iloc[:, :3].itertuples(index=False)):
        u = taken / (stock.exploitable(numbers) * np.exp(-stock.m / 2))
        f = -np.log(1 - 0.05 * (np.logaddexp(0, 0.6 / 0.05) - np.logaddexp(0, (0.6 - u) / 0.05)))
        found[year, quarter] = numbers, stock.caught(numbers, f)
        total += np.log(taken / (found[year, quarter][1] @ stock.weight)) ** 2 / (
            2 * np.log1p(0.01**2)
        )
        total += (yearly[t // 4] ** 2 + quarterly[t % 4] ** 2) / (2 * stock.sigma**2)
        numbers, waiting = stock.advanced(numbers, waiting, f, yearly[t // 4] + quarterly[t % 4])
    for year, quarter, gear, value in index.iloc[:, :4].itertuples(index=False):
        total += (
            np.log(value / (q[gear] * stock.exploitable(found[year, quarter][0], gear))) ** 2 / 0.02
        )
    for (year, quarter, gear), rows in samples.groupby(["year", "quarter", "series"]):
        numbers, caught = found[year, quarter]
        amounts, size = (caught, 2.5) if gear == "fishery" else (numbers * stock.gears[gear], 50)
        total -= (
            size * (rows["proportion"] / rows["proportion"].sum()) @ np.log(amounts / amounts.sum())
        )
    return total


def simulated(name, seed, scale=0.25):
    """Tables of 1990 to 2022 with the errors that the paper's fit assumes, and each year's mean SSB."""
    stock, rng, years = Species(name), np.random.default_rng(seed), np.arange(1990, 2023)
    shares = np.array(stock.keys["season_shares"]) / np.mean(stock.keys["season_shares"])
    rates = stock.fmsy() * np.interp(years, *np.transpose(stock.keys["f_fmsy"]))
    numbers, waiting = scale * stock.r0 * stock.first, [stock.r0] * 3
    catch, index, samples, ssb = [], [], [], []
    for year, rate, deviation in zip(
        years, rates, rng.normal(0, stock.sigma, len(years)), strict=True
    ):
        for quarter, f in enumerate(rate * shares, 1):
            caught = stock.caught(numbers, f)
            catch.append([year, quarter, round(caught @ stock.weight, 3)])
            seen = {"fishery": (caught, 100)} if year > 2000 else {}
            for gear, own in STUDY["observation"]["series"].items():
                if own["season"] == quarter and year >= own["since"]:
                    value = stock.keys["gears"][gear]["q"] * stock.exploitable(numbers, gear)
                    index.append([year, quarter, gear, round(value * rng.lognormal(0, 0.1), 2)])
                    seen[gear] = numbers * stock.gears[gear], 100
            samples += [
                [year, quarter, k, *rng.multinomial(n, x / x.sum())] for k, (x, n) in seen.items()
            ]
            ssb.append(numbers @ stock.spawning)
            numbers, waiting = stock.advanced(numbers, waiting, f, deviation)
    head = ["year", "quarter", "series"]
    tables = {
        "catch": pd.DataFrame(catch, columns=["year", "quarter", "catch"]),
        "index": pd.DataFrame(index, columns=[*head, "value"]),
        "compositions": pd.DataFrame(samples, columns=[*head, *(f"{x:g}" for x in stock.length)]),
    }
    return tables, np.reshape(ssb, (-1, 4)).mean(1)


def projected(stocks, state, slope, minimum, first, normals):
    """A9 to A16 from a state of jaxfish's: each quarter's catches and SSB.

    `first` has the first year's normal deviates, and `normals` those that each quarter ends with: for the
    next year's recruits, and for the two surveys.
    """
    numbers, waiting = ([*x] for x in zip(*state.stocks, strict=True))
    sigma, errors = np.array([x.sigma for x in stocks]), state.errors[:, 0]
    deviations, survivors = [*state.deviations[:0:-1], sigma * first], state.survivors.copy()
    catch, ssb = np.zeros((2, len(normals), len(stocks)))
    for t, normal in enumerate(normals):
        survey, usual, estimates = min(t % 4, 1), sum(deviations[-4:-1]) / 3, []
        for i, x in enumerate(stocks):
            gear = x.keys["gears"][SURVEYS[survey]]
            error = np.exp(gear["log_sd"] * errors[survey] - gear["log_sd"] ** 2 / 2)
            index = gear["q"] * x.exploitable(numbers[i], SURVEYS[survey]) * error
            estimates.append(
                0.7 * index + 0.3 * (survivors[i] + 8 * x.r0 * np.exp(usual[i] - x.sigma**2 / 2))
            )
        tac = (1 / 3, 1, 1 / 3, 2 / 3)[t % 4] * max(0, slope * (sum(estimates) - minimum))
        for i, x in enumerate(stocks):
            exploitable = x.exploitable(numbers[i])
            f = min(0.95, tac * estimates[i] / sum(estimates) / exploitable / np.exp(-x.m / 2))
            catch[t, i], ssb[t, i] = (
                (1 - np.exp(-f)) * exploitable * np.exp(-x.m / 2),
                numbers[i] @ x.spawning,
            )
            survivors[i] = exploitable * np.exp(-x.m - f)
            numbers[i], waiting[i] = x.advanced(numbers[i], waiting[i], f, deviations[-1][i])
        errors = 0.6 * errors + normal[1:, 0]
        if t % 4 == 3:
            deviations.append(sigma * normal[0])
    return catch, ssb


if __name__ == "__main__":
    for name in SPECIES:
        for table, frame in simulated(name, 0)[0].items():
            frame.to_csv(ROOT / "models" / name / f"{table}.csv", index=False)
