"""The replicates of Li et al. (2021) in the reference data, as tables for `age_comparison`."""

import os
from pathlib import Path

import pandas as pd

REFERENCE = Path(
    os.environ.get("JAXFISH_REFERENCE", Path(__file__).parents[2] / "shared" / "reference")
)
FOLDER = REFERENCE / "catch_at_age" / "li2021"


def replicates(case, kind):
    """One of the case's files, with each replicate named as a stock."""
    frame = pd.read_csv(FOLDER / "replicates" / f"{case}_{kind}.csv")
    return frame.assign(stock=frame.pop("replicate").map("r{:03}".format))


def study(case, count=None):
    """Keywords with which `fit("age_comparison")` takes the first `count` of the authors' replicates."""
    rows = replicates(case, "observed").rename(columns={"source": "series"})
    rows = rows[rows["stock"].isin(rows["stock"].unique()[:count])]
    totals = rows[["stock", "year", "series", "total"]].rename(columns={"total": "value"})
    return {
        "case": case,
        "stock": None,
        "catch": totals[totals["series"] == "fleet"].assign(cv=0.01),
        "index": totals[totals["series"] == "survey"].assign(cv=0.2),
        "compositions": rows.drop(columns="total"),
    }
