"""Wall time of the same whole calls on a GPU and on all the CPU's cores. See docs/clusters.md.

With `--rehearse` the CPU stands in for the GPU, and runs its batches through vmap as a GPU would.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import jaxfish
from benchmarks import stocks
from benchmarks.timing import in_a_new_process

AGREEMENT = 1e-3


def _production(count):
    tables = stocks.tables([stocks.simulate(seed) for seed in range(count)])
    return lambda: jaxfish.fit(**tables).stocks["objective"]


def _catch_at_age(count):
    study = jaxfish.simulate("age_comparison", case="C0", seed=1, replicates=count).study
    return lambda: jaxfish.fit(**study).stocks["objective"]


def _closed_loop(count):
    def run():
        found = jaxfish.mse("albacore", procedure="fmsy", replicates=count, years=20)
        return found.trajectories["catch"].mean("year").squeeze()

    return run


WORK = {
    "production": (_production, 4096),
    "catch_at_age": (_catch_at_age, 1024),
    "closed_loop": (_closed_loop, 1024),
}


def timed(name, count, rehearsing):
    """The first call compiles. The second gives the time, and a number for each stock or replicate."""
    if rehearsing:
        from jaxfish.backend import compiler

        compiler.on_cpu = lambda: False
    run, times = WORK[name][0](count), []
    for _ in range(2):
        began = time.perf_counter()
        values = np.asarray(run(), float)
        times.append(time.perf_counter() - began)
    return {"seconds": times[1], "compile_seconds": times[0] - times[1], "values": values.tolist()}


def main():
    rehearsing = "--rehearse" in sys.argv
    other, facts = "cpu" if rehearsing else "cuda", {}
    probe = [sys.executable, "-c", "import jax; print(jax.devices()[0].device_kind)"]
    seen = subprocess.run(probe, env=os.environ | {"JAX_PLATFORMS": other}, capture_output=True)
    if seen.returncode:
        sys.exit("JAX finds no CUDA device. This benchmark needs one, and pip install '.[cuda]'.")
    with tempfile.TemporaryDirectory() as os.environ["JAXFISH_CACHE"]:
        for name, (_, count) in WORK.items():
            count, sides = 32 if rehearsing else count, {}
            for side, os.environ["JAX_PLATFORMS"] in ("cpu", "cpu"), ("gpu", other):
                sides[side] = in_a_new_process(
                    "gpu", "timed", name, count, rehearsing and side == "gpu"
                )
            same = np.isclose(*(x.pop("values") for x in sides.values()), AGREEMENT, AGREEMENT)
            facts[name] = sides | {"count": count, "same": same.mean()}
            print(name, facts[name], file=sys.stderr, flush=True)
    if min(x["same"] for x in facts.values()) < 0.99:
        sys.exit(f"The two devices disagree: {facts}")
    ratios = {name: x["cpu"]["seconds"] / x["gpu"]["seconds"] for name, x in facts.items()}
    print(json.dumps(facts | {"device": seen.stdout.decode().strip(), "ratios": ratios}))


if __name__ == "__main__":
    main()
