"""Check that the working tree gives the results of an earlier commit, after a change that should alter none.

    python -m benchmarks.unchanged COMMIT [RUN ...]

Both versions are run through the command line, so the comparison holds across any change to the code's
structure. The earlier commit's results are kept in `benchmarks/build`, and are made only once.
"""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.peers import REFERENCE

ROOT = Path(__file__).parents[1]
KEPT = Path(__file__).with_name("build") / "unchanged"
TOLERANCE = 1e-8
FITTED = {
    name: name
    for name in "albacore albacore_continuous age_comparison codlike anchovy two_component_sardine".split()  # noqa: SIM905
} | {
    "nscod": REFERENCE / "state_space" / "nscod",
    "yellowtail": REFERENCE / "catch_at_age" / "asap" / "snema_yellowtail.dat",
}
LOOPS = "albacore", "interim_snapper", "flatfish", "anchovy_sardine"
FEW = "--set", "replicates=4"


def commands(run, out):
    """Return the commands of one run, each with the folder that it writes."""
    if run in FITTED:
        return [
            ("fit", FITTED[run], "--out", out / "fit"),
            ("forecast", out / "fit", "--out", out / "forecast", *FEW),
        ]
    if run == "posterior":
        return [("fit", "albacore_bayes", "--out", out / "fit")]
    return [("mse", run.removeprefix("mse_"), "--out", out / "mse", *FEW)]


RUNS = *FITTED, "posterior", *(f"mse_{name}" for name in LOOPS)


def record(tree, run, out):
    """Make one run with the package in this tree, unless `out` holds it already."""
    if (out / "done").exists():
        return
    for command in commands(run, out):
        done = subprocess.run(
            [sys.executable, "-m", "jaxfish", *command, "--no-report"],
            cwd=tree,
            env=os.environ | {"PYTHONPATH": str(tree)},
            capture_output=True,
            text=True,
        )
        assert done.returncode in (0, 3), done.stderr
    (out / "done").touch()


def tables(folder):
    """Return each table of a run, and the estimates of its fit, by name."""
    frames = {str(path.relative_to(folder)): pd.read_csv(path) for path in folder.glob("*/*.csv")}
    for path in folder.glob("fit/summary.json"):
        estimates = json.loads(path.read_text())["estimates"]
        frames["estimates"] = pd.DataFrame.from_dict(estimates, orient="index", dtype=float)
    return frames


def largest_difference(before, after):
    """Return the largest relative difference in any number, or infinity if the tables differ in form."""
    largest = 0.0
    for name, old in before.items():
        old = old.select_dtypes("number")
        if name not in after or len(after[name]) != len(old) or {*old} - {*after[name]}:
            return np.inf
        a, b = old.to_numpy(float), after[name][old.columns].to_numpy(float)
        is_same = (a == b) | (np.isnan(a) & np.isnan(b))
        with np.errstate(all="ignore"):
            # A number near zero, such as a residual, is measured against the rest of its column.
            scale = np.fmax(np.abs(a), 1e-3 * old.abs().median().to_numpy())
            differences = np.where(is_same, 0.0, np.nan_to_num(np.abs(a - b) / scale, nan=np.inf))
        largest = max(largest, differences.max(initial=0.0))
    return float(largest)


def main():
    """Print each run's largest difference, and fail if any is over the tolerance."""
    commit = subprocess.check_output(["git", "rev-parse", sys.argv[1]], cwd=ROOT, text=True).strip()
    differences = {}
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(2) as pool:
        earlier = Path(name, "earlier")
        earlier.mkdir()
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for run in sys.argv[2:] or RUNS:
            folders = KEPT / commit / run, Path(name, run)
            list(pool.map(record, (earlier, ROOT), (run, run), folders))
            differences[run] = largest_difference(*map(tables, folders))
            print(f"{run}: {differences[run]:.1e}", flush=True)
    sys.exit(max(differences.values()) > TOLERANCE)


if __name__ == "__main__":
    main()
