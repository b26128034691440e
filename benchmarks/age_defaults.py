"""The default catch-at-age fit on varied stocks: convergence, error, and better optima it may miss."""

import json
import warnings

import numpy as np

import jaxfish
from benchmarks import aged_stocks
from jaxfish.inference.fit import fit_all
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases

STOCKS, RESTARTS, SEED = 200, 4, 1


def scattered(problem, rng):
    """Another start, with a stock of another size and selectivity."""
    size, values = rng.lognormal(0, 0.7), problem.values
    changes = {"R0": values["R0"] * size, "q": values["q"] / size}
    changes |= {"f_fleet": values["f_fleet"] / max(size, 0.5), "deviation": 0 * values["deviation"]}
    changes |= {x: values[x] * rng.lognormal(0, 0.3, values[x].shape) for x in ("a50", "slope")}
    return problem.starting_at(changes)


def run(kind):
    """A fit that did not converge counts as not covered."""
    study, truth = aged_stocks.study(kind, STOCKS, SEED)
    result, rng = jaxfish.fit(**study), np.random.default_rng(0)
    rows = result.series.merge(truth)
    restarts = (
        [scattered(case.starts[0], rng) for _ in range(RESTARTS)]
        for case in cases(open_study(None, study))
    )
    best = np.array([fit.objective for fit in fit_all(restarts)])
    missed = result.stocks["converged"] & (best < result.stocks["objective"] - 1e-3)
    last = rows[rows["year"] == rows["year"].max()]
    return {
        "converged": result.stocks["converged"].mean(),
        "missed_a_better_optimum": int(missed.sum()),
        "signed_error": (last["estimate"] / last["value"] - 1).median(),
        "absolute_error": (last["estimate"] / last["value"] - 1).abs().median(),
        "coverage": last["value"].between(last["lower"], last["upper"]).mean(),
        "coverage_in_all_years": rows["value"].between(rows["lower"], rows["upper"]).mean(),
    }


def main():
    warnings.simplefilter("ignore", jaxfish.ConvergenceWarning)
    print(json.dumps({name: run(kind) for name, kind in aged_stocks.KINDS.items()}, indent=1))


if __name__ == "__main__":
    main()
