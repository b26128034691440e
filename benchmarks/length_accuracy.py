"""The length model on the recorded data, and on data from a separate simulator. See docs/validation.md."""

import json
import time
import warnings

import numpy as np
import pandas as pd

import jaxfish
from benchmarks import anchovy

REPLICATES = 100
BIOLOGY = "model", "m", "growth", "weight", "maturity", "sigma_r", "length_labels"
SHOWN = [
    "R0",
    "kappa",
    "initial_f",
    "l50[fishery]",
    "q[reclas]",
    "q[pelaces]",
    "SSB0",
    "SSB_F0",
    "MSY",
]


def recorded(name):
    began, result = time.process_time(), jaxfish.fit(**anchovy.real(name))
    print(name, result.converged, result.problems, f"{time.process_time() - began:.0f} CPU s")
    print(result.estimates.loc[SHOWN, ["estimate", "se"]].round(3).T.to_string(), flush=True)


def posterior(name):
    """The paper leaves the first year's F and the selectivity without priors, so they take the defaults."""
    began = time.process_time()
    result = jaxfish.fit(**anchovy.real(name) | {"default_priors": True}, method="nuts")
    (sampler,) = (x["sampler"] for x in result.summary["stocks"].values())
    facts = {x: sampler[x] for x in ("max_rhat", "min_ess_bulk", "min_ess_tail", "divergences")}
    return facts | {"converged": result.converged, "cpu_seconds": time.process_time() - began}


def recovery(name, as_printed):
    """Over all years, and in the last. Every fit counts, and one that failed has not covered the truth."""
    drawn = [anchovy.simulated(name, 1 + i, 0.25 if as_printed else 1) for i in range(REPLICATES)]
    tables = {
        table: pd.concat(own[table].assign(stock=f"s{i:03}") for i, (own, _) in enumerate(drawn))
        for table in drawn[0][0]
    }
    keys = anchovy.settings(name)
    keys = keys | {"starts": 1} if as_printed else {x: keys[x] for x in BIOLOGY}
    result, truth = jaxfish.fit(**keys, **tables), np.array([x for _, x in drawn])
    ssb = result.series.query("quantity == 'ssb' and year < 2023").sort_values(["stock", "year"])
    estimate, lower, upper = (
        ssb[x].to_numpy().reshape(truth.shape) for x in ("estimate", "lower", "upper")
    )
    error, covered = estimate / truth - 1, (lower <= truth) & (truth <= upper)
    found = {
        "converged": result.stocks["converged"].mean(),
        "median_error": [np.median(error), np.median(error[:, -1])],
        "median_absolute_error": [np.median(abs(error)), np.median(abs(error[:, -1]))],
        "coverage": [covered.mean(), covered[:, -1].mean()],
    }
    print(name, "as printed" if as_printed else "default", found, flush=True)
    return found


def main():
    warnings.simplefilter("ignore", jaxfish.ConvergenceWarning)
    for name in anchovy.SPECIES:
        recorded(name)
    print(sampled := posterior("sardine"), flush=True)
    found = {
        f"{x} {'printed' * printed or 'default'}": recovery(x, printed)
        for printed in (False, True)
        for x in anchovy.SPECIES
    }
    print(json.dumps({"posterior": sampled, "recovery": found, "ratios": {}}))


if __name__ == "__main__":
    main()
