"""Wall time of the command line, beside that of `python -c "import jax"`."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import stocks

ROUNDS = 7


def seconds(*command):
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began


def main():
    jaxfish = Path(sys.executable).with_name("jaxfish")
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["JAXFISH_CACHE"] = f"{scratch}/cache"
        out = "--out", f"{scratch}/out"
        cold = seconds(jaxfish, "fit", "albacore", *out, "--no-report")
        times = {"import_jax": [], "warm": [], "warm_with_report": [], "help": []}
        for seed in range(ROUNDS):  # a stock that it has not seen, of another length each time
            folder, made = Path(scratch, str(seed)), stocks.simulate(seed, 30 + 5 * seed)
            folder.mkdir()
            made.catch.to_csv(folder / "catch.csv", index=False)
            made.index.to_csv(folder / "index.csv", index=False)
            times["import_jax"].append(seconds(sys.executable, "-c", "import jax"))
            times["warm"].append(seconds(jaxfish, "fit", folder, *out, "--no-report"))
            times["warm_with_report"].append(seconds(jaxfish, "fit", folder, *out))
            times["help"].append(seconds(jaxfish, "fit", "--help"))
    found = {"cold": cold} | {name: statistics.median(x) for name, x in times.items()}
    print(json.dumps({"seconds": found, "warm_over_import": found["warm"] / found["import_jax"]}))


if __name__ == "__main__":
    main()
