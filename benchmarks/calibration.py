"""Simulation-based calibration of the built-in models. See docs/validation.md."""

import json
import sys
import time

import jaxfish

BAYES = {"study": "albacore_bayes"}
CHECKS = {
    "default priors": {"study": "albacore"},
    "albacore_bayes": BAYES | {"replicates": 500},
    # The fits take the index to be from the end of the year, and the data are from its start.
    "wrong timing": BAYES | {"fitted_as": {"timing": {"cpue": 0.99}}},
    # They take every error to be 0.05, where the data's have a median of 0.08.
    "wrong error": BAYES
    | {"fitted_as": {"priors": {"extra_sd": "none"}, "fixed": {"extra_sd": 0.05}}},
}


def main():
    found = {}
    for name, arguments in CHECKS.items():
        began = time.perf_counter()
        result = jaxfish.calibrate(**arguments)
        print(result, file=sys.stderr)
        found[name] = {
            "data_sets": len(result.ranks),
            "converged": int(result.converged.sum()),
            "calibrated": result.calibrated,
            "quantities": len(result.tests),
            "smallest_p": result.tests["p_value"].min(),
            "coverage": [result.tests["coverage"].min(), result.tests["coverage"].max()],
            "wall_seconds": time.perf_counter() - began,
        }
    print(json.dumps(found))


if __name__ == "__main__":
    main()
