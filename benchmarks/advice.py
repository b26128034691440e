"""The wait for blue whiting's advice sheet from its folder and an empty cache. See docs/performance.md."""

import compileall
import json
import statistics
import tempfile
from pathlib import Path

import jaxfish
from benchmarks.peers import REFERENCE
from benchmarks.startup import ROUNDS, cold_run, unit

FOLDER = REFERENCE / "ices" / "stocks" / "blue_whiting_2024"


def main():
    """Run the command in turn with the import of JAX, with every default and all its outputs."""
    compileall.compile_dir(Path(jaxfish.__file__).parent, quiet=1)
    points = json.loads((FOLDER / "expected" / "reference_points.json").read_text())
    del points["units"]
    keys = [
        part
        for name, x in (points | {"tac": 1_529_754}).items()
        for part in ("--set", f"advice.{name}={x}")
    ]
    with tempfile.TemporaryDirectory() as scratch:
        arguments = "advice", FOLDER, *keys, "--out", Path(scratch, "advice")
        runs = [cold_run(scratch, *arguments) | {"unit": unit()} for _ in range(ROUNDS)]
    medians = {name: statistics.median(x[name] for x in runs) for name in runs[0]}
    units = medians["seconds"] / medians["unit"]
    print(json.dumps(medians | {"units": units, "ratios": {"import_jax": 1 / units}}))


if __name__ == "__main__":
    main()
