"""Simulation-based calibration of the built-in models. See docs/validation.md."""

import json
import sys
import time

import jaxfish

RIGHT = {"study": "albacore"}
CHECKS = {
    "production, default priors": RIGHT | {"replicates": 400},
    "albacore_bayes": {"study": "albacore_bayes", "replicates": 1000},
    # The fits take the index for a mid-year survey, which the data are not.
    "production, wrong timing": RIGHT | {"fitted_as": {"timing": {"cpue": 1.0}}},
    "production, wrong error": RIGHT | {"fitted_as": {"fixed": {"extra_sd": 0.1}}},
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
