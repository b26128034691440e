"""The whole design of Huynh et al. (2020), from an empty cache. See docs/interim.md.

Give a folder to keep the results there.
"""

import json
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfish
from benchmarks.interim import FOLDER, STOCKS
from benchmarks.timing import peak_gb
from jaxfish.management.metrics import summarise_scores

AS_OURS = {"ssb_rel_terminal": "b_bmsy_final", "gmry": "gmry", "mean_rel_yield": "relative_yield"}
COLD = {"capelin": 60, "perch": 4, "snapper": 12}  # replicates
PAIRS = {  # each finding is about the first procedures of a pair against the second
    "1": [(f"{x}_{n}", "annual") for x in ("averaged", "buffered") for n in (5, 10)],
    "2": [(f"{x}_10", "fixed_10") for x in ("averaged", "buffered")],
    "3": [(f"{x}_5", "fixed_5") for x in ("averaged", "buffered")],
    "4": [(f"{x}_{n}", f"projection_{n}") for x in ("averaged", "buffered") for n in (5, 10)],
}


def against_rerun(evaluation, stock):
    """Our medians less those of a small run of the authors' code, in standard errors of the difference."""
    theirs = pd.read_csv(FOLDER / "closed_loop_metrics.csv").query("stock == @stock")
    theirs = theirs.rename(columns=AS_OURS).assign(
        rrb=theirs["ssb_rel_max"] - theirs["ssb_rel_min"]
    )
    ours = evaluation.metrics.query("scenario == 'base'").set_index(["procedure", "metric"])
    rows = []
    for procedure, runs in theirs.groupby("procedure"):
        for metric in (*AS_OURS.values(), "rrb"):
            value, error = summarise_scores(runs[metric].to_numpy(), "median")
            own, own_error = ours.loc[(procedure, metric), ["value", "mc_error"]]
            rows.append([procedure, metric, own, value, (own - value) / np.hypot(error, own_error)])
    return pd.DataFrame(rows, columns=["procedure", "metric", "ours", "theirs", "z"])


def paired(evaluation, pairs):
    """By scenario and metric: the range of the pairs' differences, and how many are clear of zero."""
    rows = pd.concat(
        evaluation.differences(second).query("procedure == @first") for first, second in pairs
    ).query("metric in ['gmry', 'b_bmsy_final', 'p_below_limit']")
    rows["higher"], rows["lower"] = (x * rows["value"] > 1.96 * rows["mc_error"] for x in (1, -1))
    return rows.groupby(["metric", "scenario"], sort=False).agg(
        least=("value", "min"),
        most=("value", "max"),
        higher=("higher", "sum"),
        lower=("lower", "sum"),
    )


def against_cold(warm, stock):
    """The base scenario's first replicates again, with every fit from the cold starts."""
    keys = {"scenario": "base", "replicates": COLD[stock], "assessment": {"warm_start": False}}
    cold = jaxfish.mse(f"interim_{stock}", **keys).trajectories.squeeze()
    warm = warm.trajectories.sel(scenario="base", replicate=cold.replicate.data).squeeze()
    same = (abs(warm.tac - cold.tac) <= 1e-3 * cold.tac).all("year")
    print(
        f"\n{stock}: {int(same.sum())} of {same.size} courses have the same TACs from cold starts"
    )
    for metric in "b_bmsy_final", "gmry":
        scores = (x.score.sel(metric=metric).transpose("replicate", ...) for x in (warm, cold))
        (own, error), (other, _) = (summarise_scores(x.to_numpy(), "median") for x in scores)
        gap = other - own
        print(f"{metric}: cold less warm {gap.round(3)}, in errors {(gap / error).round(1)}")


def show(found):
    def printed(title, frame):
        print(f"\n{title}\n{frame.to_string(float_format='{:.3f}'.format)}")

    for stock, evaluation in found.items():
        printed(stock, evaluation.table(["b_bmsy_final", "gmry", "rrb", "p_below_limit"]))
        counts = pd.DataFrame(evaluation.summary["scenarios"]).T.drop(columns="procedures")
        printed(
            f"{stock}: fits", counts.assign(failed=100 * counts["failed_fits"] / counts["fits"])
        )
        for finding, pairs in PAIRS.items():
            printed(f"{stock}: finding {finding}", paired(evaluation, pairs))
        if stock != "perch" and FOLDER.is_dir():
            printed(f"{stock}: against the authors' code", against_rerun(evaluation, stock))


def main():
    began, found, minutes = time.perf_counter(), {}, {}
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["JAXFISH_CACHE"] = f"{scratch}/cache"
        folder = Path(sys.argv[1] if sys.argv[1:] else scratch)
        if any((folder / stock).exists() for stock in STOCKS):
            sys.exit(f"{folder} has results already, and a resumed run cannot be timed.")
        for stock in STOCKS:
            found[stock] = jaxfish.mse(f"interim_{stock}", out=folder / stock, workers=2)
            minutes[stock] = (time.perf_counter() - began) / 60 - sum(minutes.values())
        usage = resource.getrusage(resource.RUSAGE_SELF)
        peak = peak_gb()
        print(minutes, peak, file=sys.stderr)
        show(found)
        for stock in STOCKS:
            against_cold(found[stock], stock)
    facts = {name: sum(x.summary[name] for x in found.values()) for name in ("fits", "failed_fits")}
    facts |= {"minutes": minutes | {"all": sum(minutes.values())}}
    facts |= {
        "cpu_minutes": (usage.ru_utime + usage.ru_stime) / 60,
        "peak_gb": peak,
    }
    print(json.dumps(facts | {"ratios": {}}))


if __name__ == "__main__":
    main()
