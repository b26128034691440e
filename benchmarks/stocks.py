"""Stocks simulated in plain NumPy, so that they owe nothing to the code that fits them."""

import dataclasses

import numpy as np
import pandas as pd

FIRST_YEAR = 1001  # so that 1,000 years still have four digits


@dataclasses.dataclass(frozen=True)
class Truth:
    r: float = 0.4
    K: float = 1000.0
    shape: float = 2.0
    initial_depletion: float = 0.9
    process_sd: float = 0.1
    q: tuple[float, ...] = (0.01, 2.0)
    sd: tuple[float, ...] = (0.15, 0.25)
    timing: tuple[float, ...] = (0.0, 0.0)
    peak: float = 1.6  # the highest F / FMSY
    period: float = 60.0  # years from one light spell of fishing to the next

    @property
    def reference_points(self):
        m = self.shape
        bmsy = self.K * (np.exp(-1) if m == 1 else m ** (1 / (1 - m)))
        return {"BMSY": bmsy, "FMSY": self.r / m, "MSY": bmsy * self.r / m}

    def surplus(self, biomass):
        p, m = biomass / self.K, self.shape
        return self.r * biomass * (-np.log(p) if m == 1 else (1 - p ** (m - 1)) / (m - 1))


def varied(seed, **changes):
    """A different stock for each seed. Like real ones, few are near the default priors' medians."""
    rng = np.random.default_rng([seed, 1])
    truth = Truth(
        r=np.clip(rng.lognormal(np.log(0.3), 0.7), 0.05, 1.2),
        K=10 ** rng.uniform(1, 7),
        initial_depletion=rng.uniform(0.6, 1.0),
        process_sd=rng.uniform(0.03, 0.15),
        sd=tuple(rng.uniform(0.1, 0.4, 2)),
        timing=(0.0, rng.choice([0.0, 0.5])),
        peak=rng.uniform(0.8, 2.2),
    )
    return dataclasses.replace(truth, **changes)


@dataclasses.dataclass(frozen=True)
class Simulated:
    truth: Truth
    biomass: np.ndarray  # one more than the years
    catch: pd.DataFrame
    index: pd.DataFrame


def simulate(seed, years=60, truth=None):
    """Fishing rises past FMSY and eases again, as a harvest rate, so no course has to be dropped."""
    rng, truth, t = np.random.default_rng(seed), truth or Truth(), np.arange(years)
    effort = 0.1 + (truth.peak - 0.1) * np.sin(np.pi * (t / truth.period % 1) ** 1.3 * 0.9) ** 2
    rate = np.minimum(truth.r / truth.shape * effort * rng.lognormal(0, 0.1, years), 0.9)
    shocks = rng.lognormal(0, truth.process_sd, years + 1)
    biomass = [truth.K * truth.initial_depletion * shocks[0]]
    for u, shock in zip(rate, shocks[1:], strict=True):
        left = (1 - u) * biomass[-1] + truth.surplus(biomass[-1])
        biomass.append(max(left, 0.05 * biomass[-1]) * shock)  # far above K, the surplus overshoots
    b = np.array(biomass)
    index = [
        pd.DataFrame(
            {
                "year": FIRST_YEAR + t + at,
                "series": "abcdefgh"[j],
                "value": q * b[:-1] ** (1 - at) * b[1:] ** at * rng.lognormal(0, sd, years),
            }
        )
        for j, (q, sd, at) in enumerate(zip(truth.q, truth.sd, truth.timing, strict=True))
    ]
    catch = pd.DataFrame({"year": FIRST_YEAR + t, "catch": rate * b[:-1]})
    return Simulated(truth, b, catch, pd.concat(index, ignore_index=True))


def tables(simulated):
    """The `catch` and `index` of many stocks, named by their numbers."""
    return {
        name: pd.concat(
            [getattr(x, name).assign(stock=f"{i:05}") for i, x in enumerate(simulated)],
            ignore_index=True,
        )
        for name in ("catch", "index")
    }
