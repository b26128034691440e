"""The CPU time of a first fit and of a repeated fit under each backend. See docs/performance.md.

    python -m benchmarks.backends [plain | tuned] [STUDY ...]

Each study and backend gets a new process and an empty cache. With both backends, the run also gives
the largest differences between their fits, and fails unless the objectives agree.
"""

import json
import os
import platform
import sys
import tempfile

import numpy as np

import jaxfish
from benchmarks.peers import REFERENCE
from benchmarks.timing import cpu, in_a_new_process
from jaxfish import backend_choice

STUDIES = "albacore", "codlike", "nscod"
PATHS = {"nscod": REFERENCE / "state_space" / "nscod"}
REPEATS, TOLERANCE = 7, 1e-8


def measure(study):
    """Time the first fit and the quickest repeat, and return them with the fit's numbers."""

    def fit():
        return jaxfish.fit(PATHS.get(study, study), workers=1)

    first, result = cpu(fit)
    assert result.converged
    return {
        "first": first,
        "repeated": min(cpu(fit)[0] for _ in range(REPEATS)),
        "objective": result.objective,
        "estimate": result.estimates["estimate"].tolist(),
        "se": result.estimates["se"].tolist(),
    }


def differences(plain, tuned):
    """Return the difference in the objective, and the largest relative ones in estimates and errors."""
    gaps = {"objective": abs(plain["objective"] - tuned["objective"])}
    for column in ("estimate", "se"):
        a, b = np.array(plain[column]), np.array(tuned[column])
        differ = (a != b) & ~(np.isnan(a) & np.isnan(b))
        gaps[column] = float(np.abs(b[differ] / a[differ] - 1).max(initial=0.0))
    return gaps


def main():
    available = ["plain"] if backend_choice.obstacle_to_tuned() else ["tuned", "plain"]
    backends = [x for x in sys.argv[1:] if x in ("plain", "tuned")] or available
    studies = [x for x in sys.argv[1:] if x not in backends] or STUDIES
    report = {"python": platform.python_version(), "jax": backend_choice.library_version("jax")}
    agree = True
    for study in studies:
        fits, report[study] = {}, {}
        for name in backends:
            with tempfile.TemporaryDirectory() as cache:
                os.environ |= {
                    "JAXFISH_BACKEND": name,
                    "JAXFISH_CACHE": cache,
                    "JAXFISH_TAPE": "off",
                }
                fit = fits[name] = in_a_new_process("backends", "measure", study)
            report[study][name] = {key: fit[key] for key in ("first", "repeated", "objective")}
            times = f"first {fit['first']:.1f} s, repeated {1000 * fit['repeated']:.1f} ms"
            print(f"{study}, {name}: {times}", flush=True)
        if len(fits) == 2:
            report[study]["differences"] = differences(**fits)
            agree &= report[study]["differences"]["objective"] <= TOLERANCE
    print(json.dumps(report))
    sys.exit(not agree)


if __name__ == "__main__":
    main()
