"""The four sensitivity factors of Johnson and Cox (2021), on the recorded history. See docs/flatfish.md.

Give a folder to keep the results there, and to resume from.
"""

import json
import sys
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfish
from benchmarks.flatfish import FOLDER
from benchmarks.flatfish_design import RANKED, printed

REPLICATES = 75
DATA = {"high": {}, "low": {"first_year": "index", "series": ["assemblage", "synoptic"]}}


def sds(level):
    shared = {
        "FMSY": {"sd": {"species": level, "stock": level}},
        "q[synoptic]": {"sd": {"stock": level}},
    }
    return {"assessment": {"hierarchy": shared}}


FACTORS = {
    "msy_cv": ((0.1, 0.5, 1.0), lambda x: {"assessment": {"informed": {"msy_cv": x}}}),
    "fmsy_log_sd": ((0.1, 0.5, 1.0), lambda x: {"assessment": {"informed": {"fmsy_log_sd": x}}}),
    "hierarchical_sd": ((0.1, 0.2, 0.5), sds),
    "future_error": ((0.1, 0.5, 1.0), lambda x: {"observation": {"future_error": x}}),
}


def scenarios(factor):
    levels, changed = FACTORS[factor]
    return {
        f"{data} {level}": (own := changed(level))
        | {"assessment": keys | own.get("assessment", {})}
        for (data, keys), level in product(DATA.items(), levels)
    }


def main():
    began, facts = time.perf_counter(), {"fits": 0, "failed_fits": 0}
    for factor in FACTORS:
        own = scenarios(factor)
        keys = {"scenarios": own, "scenario": [*own], "replicates": REPLICATES, "history": FOLDER}
        if factor == "hierarchical_sd":
            keys["procedure"] = ["hierarchical", "omniscient"]
        out = Path(sys.argv[1]) / factor if sys.argv[1:] else None
        found = jaxfish.mse("flatfish", out=out, report=False, **keys)
        run = found.trajectories.drop_sel(procedure="omniscient")
        # Each stock's median loss, as a share of ten years of its reference yield.
        loss = run["score"].sel(metric="catch_loss") / (10 * run.reference_yield)
        table = {
            "loss": loss.sel(stock=RANKED).median("replicate").mean("stock"),
            "rank": run["score"].sel(metric="mean_rank", stock=RANKED).mean(["replicate", "stock"]),
            "failed": run.failed.mean(["replicate", "year"]),
        }
        for name, values in table.items():
            printed(f"{factor}: {name}", pd.DataFrame(np.asarray(values), [*own], run.procedure))
        facts = {name: count + found.summary[name] for name, count in facts.items()}
    print(json.dumps(facts | {"minutes": (time.perf_counter() - began) / 60, "ratios": {}}))


if __name__ == "__main__":
    main()
