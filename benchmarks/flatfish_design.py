"""The whole design of Johnson and Cox (2021) on the recorded history, from an empty cache, and the
paper's results that need it. See docs/flatfish.md. Give a folder to keep the results there.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfish
from benchmarks.flatfish import FOLDER, by_stock
from benchmarks.timing import peak_gb
from jaxfish.study.experiment import open_experiment
from jaxfish.workflows.mse.operating import FitCache, operating

RANKED = ["Dover HSHG", "Dover QCS", "English HSHG", "English QCS", "English WCVI"]
RISKS = {
    "p_below_limit": "p_B_lt_04Bmsy",
    "p_below_threshold": "p_B_lt_08Bmsy",
    "p_overfishing": "p_F_gt_Fmsy",
}
SCENARIOS = {"High": "high", "Mod": "moderate", "Low": "low"}
POOLED = ["species_pooling", "spatial_pooling", "total_pooling"]


def printed(title, frame):
    print(f"\n{title}\n{frame.to_string(float_format='{:.3f}'.format)}")


def omniscient(run):
    """Table 3, and targets 7 to 9."""
    scenario = open_experiment("flatfish", {"history": FOLDER}).scenarios["high"]
    model = operating(scenario, 80, FitCache(), 0, None).model
    run, best = run.squeeze(), model.optimum
    effort = (run.f / (model.stocks.catchability * (best.effort @ model.stocks.places))).median(
        "replicate"
    )
    middle = run.isel(year=slice(25, 55))
    steady = pd.DataFrame(
        {
            "effort": effort.isel(year=slice(25, 55)).median("year"),
            "biomass": middle.biomass.median(["replicate", "year"]) / best.biomass,
            "catch": middle.catch.mean(["replicate", "year"]) / best.catch,
            "years_to_effort": (effort >= 0.95).argmax("year") + 1,
        },
        run.stock,
    )
    ours = run["score"].sel(metric=[*RISKS]).mean("replicate").to_pandas()
    ours["low_catch"] = (run.catch < run.past_catch.min("past_year")).mean(["replicate", "year"])
    paper = by_stock("paper_table3").iloc[:, 2:].set_axis(ours.columns, axis=1)
    printed("The omniscient manager in years 26 to 55, over the multi-species optimum", steady)
    printed("Table 3", pd.concat({"ours": ours, "paper": paper}, axis=1))
    return {
        7: (steady.iloc[:, :3] - 1).abs().max().max() <= 0.05,
        8: steady["years_to_effort"].between(8, 14).all(),
        9: ((ours - paper)[[*RISKS]].abs() <= [0.02, 0.10, 0.20]).all().all(),
    }


def table_4(run):
    """With the stocks that the paper ranks, and those whose risks it gives."""
    scores = run["score"].drop_sel(procedure="omniscient")
    ranks = scores.sel(metric="mean_rank", stock=RANKED, drop=True)
    risks = scores.sel(metric=[*RISKS], stock=[x for x in run.stock.data if "Rock" not in x]).mean(
        "replicate"
    )
    ours = risks.mean("stock").to_series().unstack()[[*RISKS]]
    ours.insert(0, "mean_rank", ranks.mean(["replicate", "stock"]).to_series())
    ours["rank_error"] = (
        ranks.mean("stock").std("replicate") / run.sizes["replicate"] ** 0.5
    ).to_series()
    ours["modal_rank"] = (
        ranks.to_series().groupby(["scenario", "procedure"]).agg(lambda x: x.mode()[0])
    )
    ours["rank_of_nine"] = scores.sel(metric="mean_rank").mean(["replicate", "stock"]).to_series()
    ours["worst_below_limit"] = risks.sel(metric="p_below_limit").max("stock").to_series()
    ours["failed"] = (
        run.failed.sum(["replicate", "year"]) / run.fitted.sum(["replicate", "year"])
    ).to_series()
    paper = pd.read_csv(FOLDER / "paper_table4.csv").rename(
        columns={x: k for k, x in RISKS.items()}
    )
    names = (
        paper["assessment"]
        .str.lower()
        .str.replace(" multi-species", "")
        .str.replace("[ -]", "_", regex=True)
    )
    paper = paper.set_index([paper["scenario"].map(SCENARIOS), names.rename("procedure")])
    return ours, paper.loc[ours.index, ["mean_rank", "modal_rank", *RISKS]]


def procedures(run):
    """Targets 10 to 13."""
    ours, paper = table_4(run)
    printed("Table 4", ours)
    printed("Table 4 of the paper", paper)
    gaps, ranks = (ours - paper).abs().swaplevel(), ours["mean_rank"].unstack()
    risks = gaps.loc[["hierarchical", "total_pooling"], ["p_below_threshold", "p_overfishing"]]
    return {
        10: (gaps.loc["hierarchical", "mean_rank"] <= 0.6).all(),
        11: (ranks["hierarchical"] < ranks[POOLED].min(axis=1)).all(),
        12: (ours["p_below_limit"] <= 0.04).all(),
        13: (risks <= [0.03, 0.08]).all().all(),
    }


def main():
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["JAXFISH_CACHE"] = f"{scratch}/cache"
        folder = Path(sys.argv[1] if sys.argv[1:] else scratch)
        if (folder / "design").exists():
            sys.exit(f"{folder} has results already, and a resumed run cannot be timed.")
        keys = {"history": FOLDER, "workers": 2}
        design = jaxfish.mse("flatfish", out=folder / "design", **keys)
        keys |= {"scenario": "high", "procedure": "omniscient", "years": 80}
        long = jaxfish.mse("flatfish", out=folder / "omniscient", **keys)
        facts = {
            "minutes": (time.perf_counter() - began) / 60,
            "cpu_minutes": time.process_time() / 60,
        }
        facts |= {"peak_gb": peak_gb()} | {x: design.summary[x] for x in ("fits", "failed_fits")}
        print(facts, file=sys.stderr)
        met = omniscient(long.trajectories) | procedures(design.trajectories)
    print(
        json.dumps(
            facts | {"targets_met": {k: bool(np.all(x)) for k, x in met.items()}, "ratios": {}}
        )
    )


if __name__ == "__main__":
    main()
