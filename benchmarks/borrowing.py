"""What data-poor stocks gain from a hierarchy, and its posterior on real data. See docs/validation.md."""

import json
import time
import warnings

import numpy as np
import pandas as pd

import jaxfish
from benchmarks import flatfish

REPLICATES, YEARS, SPECIES, AREAS = 100, 30, 3, 4
HIERARCHY = {"r": {"sd": {"species": "estimate"}}, "q": {}}
STEADY = {f"s{x} a{AREAS - 1}": {"fixed": {"process_sd": 0.01}} for x in range(SPECIES)}
FORMS = {
    "hierarchy": {"hierarchy": HIERARCHY},
    "steady": {"hierarchy": HIERARCHY, "stocks": STEADY},
    "shared process_sd": {"hierarchy": HIERARCHY | {"process_sd": {"sd": {"stock": 0.1}}}},
}


def complex_of(seed):
    """Schaefer stocks with related r and q. The last area of each species has five noisy index values."""
    rng, catches, indices, truth = np.random.default_rng(seed), [], [], {}
    usual = rng.lognormal(np.log(0.3), 0.4)
    for species in range(SPECIES):
        typical = usual * rng.lognormal(0, 0.2)
        for area in range(AREAS):
            name, poor = f"s{species} a{area}", area == AREAS - 1
            r, size, q = (
                typical * rng.lognormal(0, 0.15),
                rng.lognormal(5, 1),
                rng.lognormal(-1, 0.2),
            )
            rates = r / 2 * np.interp(range(YEARS), [0, 12, 18, YEARS], [0.1, 1.8, 0.5, 0.7])
            biomass = size
            for t, rate in enumerate(np.minimum(rates, 0.7)):
                catches.append([1990 + t, name, f"s{species}", rate * biomass])
                if not poor or t >= YEARS - 5:
                    value = q * biomass * rng.lognormal(0, 0.3 if poor else 0.12)
                    indices.append([1990 + t, name, value])
                biomass *= (1 + r * (1 - biomass / size) - rate) * rng.lognormal(0, 0.05)
            truth[name] = {
                "poor": poor,
                "r": r,
                "MSY": r * size / 4,
                "biomass": biomass,
                "b_bmsy": 2 * biomass / size,
            }
    tables = {
        "catch": pd.DataFrame(catches, columns=["year", "stock", "species", "catch"]),
        "index": pd.DataFrame(indices, columns=["year", "stock", "survey"]),
    }
    return tables, pd.DataFrame(truth).T.infer_objects()


def errors(result, truth):
    """By stock and quantity: the error in the log, and whether the 95% interval holds the truth."""
    last = result.series.query(f"year == {1990 + YEARS}").set_index(["quantity", "stock"])
    rows = []
    for (stock, name), true in truth.drop(columns="poor").stack().items():
        own = (
            result.estimates.loc[f"{name}[{stock}]"]
            if name in ("r", "MSY")
            else last.loc[name, stock]
        )
        converged = result.summary["stocks"][stock]["converged"]
        error, covered = np.log(own["estimate"] / true), own["lower"] <= true <= own["upper"]
        rows.append([truth.loc[stock, "poor"], name, error, covered, converged])
    return pd.DataFrame(rows, columns=["poor", "quantity", "error", "covered", "converged"])


def compared(replicates, separately, forms=FORMS):
    """Over all stocks and replicates, whether or not they converged."""
    found = []
    for seed in range(replicates):
        tables, truth = complex_of(seed)
        fits = {name: jaxfish.fit(**tables, **FORMS[name]) for name in forms}
        fits["separate"] = separately(tables)
        found += [errors(x, truth).assign(method=name) for name, x in fits.items()]
    groups = pd.concat(found).groupby(["poor", "quantity", "method"])
    rmse = groups["error"].agg(lambda x: np.sqrt(np.mean(x**2)))
    return groups[["covered", "converged"]].mean().assign(rmse=rmse)


def posterior(keys):
    began = time.process_time()
    result = jaxfish.fit(**keys, method="nuts")
    samplers = [x["sampler"] for x in result.summary["stocks"].values()]
    shared = result.summary["hierarchy"]["mixing"].values()
    return {
        "converged": result.converged,
        "max_rhat": max(*(x["max_rhat"] for x in samplers), *(x["rhat"] or 1 for x in shared)),
        "min_ess": min(min(x["min_ess_bulk"], x["min_ess_tail"]) for x in samplers),
        "divergences": samplers[0]["divergences"],
        "cpu_seconds": time.process_time() - began,
        "medians": {
            method: x.estimates.filter(like="_median[all]", axis=0).iloc[0].round(3).tolist()
            for method, x in (("nuts", result), ("mle", jaxfish.fit(**keys)))
        },
    }


def main():
    warnings.simplefilter("ignore", jaxfish.ConvergenceWarning)
    found = compared(REPLICATES, lambda tables: jaxfish.fit(**tables))
    print(found.round(3).to_string(), flush=True)
    informed = flatfish.informed("High")
    weak = {name: informed[name] for name in ("catch", "index", "stock_columns")}
    weak["hierarchy"] = {
        "r": {"sd": {"species": "estimate"}},
        "q[survey_synoptic]": {"within": "species"},
    }
    print(json.dumps({"informed": posterior(informed), "default": posterior(weak), "ratios": {}}))


if __name__ == "__main__":
    main()
