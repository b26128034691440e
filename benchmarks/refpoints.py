"""The three EqSim cases against the R package msy, and their simulations against vectorised NumPy.

Each race is of a stock's three simulations with their quantiles and risks, from the same random draws.
jaxfish also finds its Monte Carlo errors in that time. It uses every core, and NumPy uses one.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxfish
from benchmarks import eqsim_numpy
from benchmarks.timing import seconds
from jaxfish.workflows.refpoints import history, task
from jaxfish.workflows.refpoints.estimate import Estimation

REFERENCE = Path(os.environ.get("JAXFISH_REFERENCE", "../shared/reference")) / "ices" / "eqsim"
CASES = "north_sea_saithe_2014", "north_sea_saithe_2025", "north_sea_cod_2021"
FIGURES = {
    "fmsy_unconstrained": "FMSY_unconstrained",
    "fmsy_lower_unconstrained": "FMSY_lower",
    "fmsy_upper_unconstrained": "FMSY_upper",
    "f05_without_rule": "F05_without_rule",
    "flim": "Flim",
    "fp05": "Fp05",
    "msy": "MSY_landings",
}


def beside_eqsim(folder, **settings):
    """Return jaxfish's value and EqSim's mean over its seeds, for each figure."""
    result = jaxfish.refpoints(folder, **settings)
    ours = {
        **result.estimates["estimate"],
        **result.tables["details"].set_index("figure")["estimate"],
    }
    theirs = json.loads((folder / "expected.json").read_text())["results"]
    return {name: (ours[name], theirs[key]["mean"]) for name, key in FIGURES.items()}


def from_an_empty_cache(folder):
    """Return the seconds of the whole command in a new process, with compilation and the report."""
    with tempfile.TemporaryDirectory() as scratch:
        command = sys.executable, "-m", "jaxfish", "refpoints", folder, "--out", f"{scratch}/out"
        return seconds("env", f"JAXFISH_CACHE={scratch}/cache", *command)


def fastest(function, times):
    """Return the least wall time and the least CPU time of several calls, and the last result."""
    spent = []
    for _ in range(times):
        began = time.perf_counter(), time.process_time()
        result = function()
        spent.append((time.perf_counter() - began[0], time.process_time() - began[1]))
    return *np.min(spent, 0), result


def race(folder):
    opened = task.open_refpoints(folder, [])
    held = task.held_points(opened.settings, {})
    estimation = Estimation(history.of_tables(opened), opened.settings, (held, {}), (0, None))
    eqsim, given = estimation.eqsim, (estimation.f, estimation.blim)
    runs = (eqsim, 0.0), (eqsim.without_error(), 0.0), (eqsim, held["btrigger"])
    wall, cpu, ours = fastest(lambda: [x.run(*given, trigger) for x, trigger in runs], 5)
    peer_wall, peer_cpu, theirs = fastest(
        lambda: [eqsim_numpy.run(x, *given, trigger) for x, trigger in runs], 2
    )
    for run, (ssb, yields, risk) in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(run.ssb, ssb, 1e-6, 1e-6)
        np.testing.assert_allclose(run.yields, yields, 1e-6, 1e-6)
        np.testing.assert_allclose(run.risk[0], risk, 0, 1e-4)
    return {"seconds": wall, "cpu": cpu, "numpy_seconds": peer_wall, "numpy_cpu": peer_cpu}


def main():
    times, worst_f, worst_msy = {}, 0.0, 0.0
    for case in CASES:
        figures = beside_eqsim(REFERENCE / case)
        print(case, *(f"  {k}: {x:.6g} against {y:.6g}" for k, (x, y) in figures.items()), sep="\n")
        ours, theirs = figures.pop("msy")
        worst_msy = max(worst_msy, abs(ours / theirs - 1))
        worst_f = max(worst_f, *(abs(x - y) for x, y in figures.values()))
        times[case] = race(REFERENCE / case) | {
            "cold_seconds": from_an_empty_cache(REFERENCE / case)
        }
        print("  " + ", ".join(f"{name} {x:.2f}" for name, x in times[case].items()), flush=True)
    summary = {
        "wall_ratios": {case: x["numpy_seconds"] / x["seconds"] for case, x in times.items()},
        "ratios": {case: x["numpy_cpu"] / x["cpu"] for case, x in times.items()},
        "cold_seconds": {case: x["cold_seconds"] for case, x in times.items()},
        "largest_difference_in_f": worst_f,
        "largest_relative_difference_in_msy": worst_msy,
    }
    print(json.dumps(summary))


if __name__ == "__main__":
    main()
