"""Whether the classic observation-error fit finds the global optimum, against a brute-force search."""

import json

import numpy as np
from scipy import optimize

import jaxfish
from benchmarks import stocks

REPLICATES = 300


def objective(log_r, log_size, catch, logs):
    """With each q and SD at its closed-form best. `logs` has a row for each series."""
    r, size = np.exp(log_r), np.exp(log_size)
    biomass, alive = [size], True
    for taken in catch:
        following = biomass[-1] * (1 + r * (1 - biomass[-1] / size)) - taken
        alive = alive & (following > 0)
        biomass.append(np.where(alive, following, size))
    variances = (logs - np.log(np.stack(biomass[:-1], -1))[..., None, :]).var(-1)
    return np.where(alive, len(catch) / 2 * (np.log(2 * np.pi * variances) + 1).sum(-1), np.inf)


def brute_force(made):
    """The lowest objective from a grid within the default bounds, polished from its best rows."""
    catch = made.catch["catch"].to_numpy()
    logs = np.log(made.index["value"].to_numpy()).reshape(-1, len(catch))
    bounds = np.log([(0.001, 2), (catch.max() / 2, 1000 * catch.max())])
    grid = np.meshgrid(np.linspace(*bounds[0], 100), np.linspace(*bounds[1], 400), indexing="ij")
    values = objective(*grid, catch, logs)
    found = []
    for row in np.argsort(values.min(1))[:12:2]:
        start = [x[row, values[row].argmin()] for x in grid]
        search = optimize.minimize(
            lambda x: objective(*x, catch, logs), start, method="Nelder-Mead", bounds=bounds
        )
        found.append(search.fun)
    return min(found)


def compare(seeds):
    """For each stock, whether it converged, and by how much its objective is the higher."""
    made = [
        stocks.simulate(x, 15 + x % 45, stocks.varied(x, timing=(0, 0), period=30 + x % 50))
        for x in seeds
    ]
    found = jaxfish.fit(**stocks.tables(made), process_error=False, priors="none").stocks
    return found.assign(excess=found["objective"] - [brute_force(x) for x in made])


def main():
    found = compare(range(REPLICATES))
    missed, converged = found["excess"] > 1e-3, found["converged"]
    at_bound = found["problems"].map(lambda x: any("bound" in line for line in x))
    counts = {
        "converged": converged,
        "converged_above_brute_force": converged & missed,
        "converged_below_brute_force": converged & (found["excess"] < -1e-3),
        "at_a_bound": at_bound & ~converged,
        "failed_otherwise": ~at_bound & ~converged,
        "failed_above_brute_force": ~converged & missed,
    }
    print(found[missed][["converged", "excess", "problems"]].to_string())
    print(json.dumps({"stocks": len(found)} | {name: int(x.sum()) for name, x in counts.items()}))


if __name__ == "__main__":
    main()
