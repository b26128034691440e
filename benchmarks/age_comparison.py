"""The 13 cases of Li et al. (2021), each simulated and fitted many times. See docs/validation.md.

`--store` instead rewrites the tables of the bundled study.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfish

CASES = [f"C{i}" for i in range(13)]
YEARLY, POINTS = ("ssb", "recruitment", "f"), ("MSY", "FMSY", "SSBMSY")
BUNDLED = Path(__file__).parents[1] / "models" / "age_comparison"


def bundled_tables():
    """One replicate of each case, with the case's number for a seed."""
    draws = {
        case: jaxfish.simulate("age_comparison", case=case, seed=i) for i, case in enumerate(CASES)
    }
    return {
        name: pd.concat(getattr(draw, name).assign(stock=case) for case, draw in draws.items())
        for name in ("catch", "index", "compositions")
    }


def against_truth(result, truth):
    """Every yearly value and reference point of every replicate, beside its true value."""
    names = result.estimates.index.str.extract(r"^(?P<quantity>\w+)\[(?P<stock>[^,]+)\]$")
    points = pd.concat([names, result.estimates.reset_index(drop=True)], axis=1)
    points = points[points["quantity"].isin(POINTS)].merge(truth.drop(columns="year"))
    return pd.concat([result.series[result.series["quantity"].isin(YEARLY)].merge(truth), points])


def run(simulation, **changes):
    """Errors are over all replicates, and one that did not converge counts as not covered."""
    result = jaxfish.fit(**simulation.study | changes)
    rows = against_truth(result, simulation.truth)
    error = (100 * (rows["estimate"] / rows["value"] - 1)).groupby(rows["quantity"])
    covered = (rows["lower"] <= rows["value"]) & (rows["value"] <= rows["upper"])
    return {
        "converged": 100 * result.stocks["converged"].mean(),
        "absolute_error": error.agg(lambda x: np.median(np.abs(x))).to_dict(),
        "signed_error": error.median().to_dict(),
        "coverage": (100 * covered.groupby(rows["quantity"]).mean()).to_dict(),
    }


def cell(found, name):
    return f"{found['absolute_error'][name]:.1f} ({found['coverage'][name]:.0f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--store", action="store_true")
    arguments = parser.parse_args()
    if arguments.store:
        for name, table in bundled_tables().items():
            table = table[["stock", *table.columns[:-1]]]
            table.to_csv(BUNDLED / f"{name}.csv", index=False, float_format="%.6g")
        return
    warnings.simplefilter("ignore", jaxfish.ConvergenceWarning)
    began, found, names = time.perf_counter(), {}, YEARLY + POINTS
    print(
        f"| Case | Converged | {' | '.join(names)} | MSY, any sum |\n|{'---|' * (3 + len(names))}"
    )
    for case in CASES:
        drawn = jaxfish.simulate(
            "age_comparison", case=case, seed=1, replicates=arguments.replicates
        )
        own, loose = run(drawn), run(drawn, sum_to_zero=False)
        found[case] = own | {"any_sum": loose}
        cells = [*(cell(own, x) for x in names), cell(loose, "MSY")]
        print(f"| {case} | {own['converged']:.1f} | {' | '.join(cells)} |", flush=True)
    print(
        json.dumps(
            {
                "replicates": arguments.replicates,
                "seconds": time.perf_counter() - began,
                "cases": found,
            }
        )
    )


if __name__ == "__main__":
    main()
