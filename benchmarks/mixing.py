"""Posteriors of the reference stocks with the default settings: convergence, time and memory.

`--effects` instead compares the ways of sampling random states. See docs/validation.md.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import jaxfish
from benchmarks.timing import cpu, peak_gb

REFERENCE = Path(
    os.environ.get("JAXFISH_REFERENCE", Path(__file__).parents[2] / "shared" / "reference")
)
STOCKS = sorted(x.parent.name for x in REFERENCE.glob("production/*/catch.csv"))
STUDIES = {name: REFERENCE / "production" / name for name in STOCKS} | {
    "age_comparison": "age_comparison",
    "haddock": REFERENCE / "catch_at_age" / "asap" / "gb_haddock_as_run.dat",
}
SEEDS = range(1, 4)


def run(name, seed, **sampler):
    began = time.perf_counter()
    took, result = cpu(
        lambda: jaxfish.fit(STUDIES[name], method="nuts", seed=seed, sampler=sampler)
    )
    (record,) = result.summary["stocks"].values()
    facts = record["sampler"]
    return {
        "converged": result.converged,
        "rhat": facts["max_rhat"],
        "ess": min(facts["min_ess_bulk"], facts["min_ess_tail"]),
        "divergent": facts["divergences"] / (facts["chains"] * facts["draws"] * facts["thin"]),
        "cpu": took,
        "wall": time.perf_counter() - began,
    }


def alone(name):
    """The worst over the seeds, with median times. The first run compiles, and is not timed."""
    first, *runs = (run(name, seed) for seed in (0, *SEEDS))
    every = [first, *runs]
    return {
        "converged": f"{sum(x['converged'] for x in every)} of {len(every)}",
        **{key: max(x[key] for x in every) for key in ("rhat", "divergent")},
        "ess": min(x["ess"] for x in every),
        **{key: np.median([x[key] for x in runs]) for key in ("cpu", "wall")},
        "peak_gb": peak_gb(),
    }


def effects():
    """One unthinned run of each, at the same acceptance rate."""
    found = {}
    for kind in ("guided", "centred", "non_centred"):
        for name in STOCKS:
            settings = {"effects": kind, "max_thin": 1, "target_accept": 0.99}
            run(name, 0, **settings, draws=10, warmup=100)
            own = run(name, 1, **settings)
            found.setdefault(name, {})[kind] = round(own["ess"] / own["cpu"], 1)
            print(name, kind, own, file=sys.stderr)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--effects", action="store_true")
    parser.add_argument("--alone", choices=STUDIES, help="one study, in this process")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jaxfish.ConvergenceWarning)
    if arguments.effects or arguments.alone:
        print(json.dumps(alone(arguments.alone) if arguments.alone else effects()))
        return
    found = {}
    for name in STUDIES:
        command = [sys.executable, "-m", "benchmarks.mixing", "--alone", name]
        found[name] = json.loads(subprocess.check_output(command))
        print(name, found[name], file=sys.stderr)
    print(json.dumps(found))


if __name__ == "__main__":
    main()
