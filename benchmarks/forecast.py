"""The peak memory and CPU time of a forecast of blue whiting, by its number of replicates."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.peers import REFERENCE

FOLDER = REFERENCE / "ices" / "stocks" / "blue_whiting_2024"
MOST_REPLICATES = 20_000


def measured(command, study, out, cache, *flags):
    """Run a command in a process of its own, and return its peak memory and CPU time."""
    process = subprocess.Popen(
        [sys.executable, "-m", "jaxfish", command, study, "--out", out, *flags],
        env=os.environ | {"JAXFISH_CACHE": str(cache)},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return {"gb": usage.ru_maxrss * 1024 / 1e9, "seconds": usage.ru_utime + usage.ru_stime}


def main():
    """Forecast from the folder with an empty cache, and then from a saved fit with a full one."""
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)

        def forecast(study, count):
            flags = "--set", f"replicates={count}"
            return measured("forecast", study, work / str(count), work / "cache", *flags)

        runs = {"folder_empty_cache": forecast(FOLDER, MOST_REPLICATES)}
        measured("fit", FOLDER, work / "fit", work / "cache")
        runs |= {f"saved_{x}": forecast(work / "fit", x) for x in (1000, MOST_REPLICATES)}
        few, many = (
            pd.read_csv(work / f"{x}/options.csv")["biomass"] for x in (1000, MOST_REPLICATES)
        )
    print(json.dumps({"runs": runs, "largest_change_in_ssb": (few / many - 1).abs().max()}))


if __name__ == "__main__":
    main()
