"""Where the command line's time goes, cold and with a warm cache. See docs/performance.md."""

import json
import os
import statistics
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

from benchmarks import stocks
from benchmarks.timing import cpu, in_a_new_process, seconds

ROUNDS = 5
STUDIES = (
    "albacore",
    "albacore_continuous",
    "age_comparison",
    "codlike",
    "anchovy",
    "two_component_sardine",
)
COMMAND = sys.executable, "-m", "jaxfish"


def profile(study):
    """CPU seconds of each phase of a process's first fit, and of the same fit again."""
    import jax

    import jaxfish
    from jaxfish.backend import compiler
    from jaxfish.backend.tuned import cache

    spent = Counter()

    def time_as(phase, owner, name):
        function = getattr(owner, name)

        def timed(*arguments):
            took, found = cpu(function, *arguments)
            spent[phase] += took
            return found

        setattr(owner, name, timed)

    time_as("tracing", compiler, "lower")
    time_as("compiling", jax.stages.Lowered, "compile")
    time_as("loading", cache, "load")
    began = time.perf_counter()
    assert jaxfish.fit(study).converged
    wall = time.perf_counter() - began
    return {**spent, "wall": wall, "again": min(cpu(jaxfish.fit, study)[0] for _ in range(2))}


def of_a_model(study, out):
    cold, warm = (in_a_new_process("startup", "profile", study) for _ in range(2))
    command = seconds(*COMMAND, "fit", study, "--out", out, "--no-report")
    found = {"cold": cold["wall"], "tracing": cold["tracing"], "compiling": cold["compiling"]}
    return found | {"cached": command, "loading": warm["loading"], "steady": warm["again"]}


def unseen(scratch):
    """Median wall seconds on production stocks that it has not seen, of another length each time."""
    times = defaultdict(list)
    seconds(*COMMAND, "diagnose", "albacore", "--out", scratch / "checks")
    for seed in range(ROUNDS):
        folder, made = scratch / str(seed), stocks.simulate(seed, 30 + 5 * seed)
        folder.mkdir()
        made.catch.to_csv(folder / "catch.csv", index=False)
        made.index.to_csv(folder / "index.csv", index=False)
        fit = *COMMAND, "fit", folder, "--out", scratch / "out"
        times["import_jax"].append(seconds(sys.executable, "-c", "import jax"))
        times["warm"].append(seconds(*fit, "--no-report"))
        times["warm_with_report"].append(seconds(*fit))
        times["diagnose"].append(seconds(*COMMAND, "diagnose", folder, "--out", scratch / "checks"))
        times["help"].append(seconds(*COMMAND, "fit", "--help"))
    return {name: statistics.median(x) for name, x in times.items()}


def main():
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["JAXFISH_CACHE"] = f"{scratch}/cache"
        models = {study: of_a_model(study, Path(scratch, study)) for study in STUDIES}
        found = unseen(Path(scratch))
    costs = {
        "warm_over_import": found["warm"] / found["import_jax"],
        "diagnose_over_fit": found["diagnose"] / found["warm_with_report"],
    }
    print(json.dumps({"models": models, "seconds": found, **costs}))


if __name__ == "__main__":
    main()
