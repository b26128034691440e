"""The three example assessments of Huynh et al. (2020) in the reference data, as studies."""

import json
import math

import pandas as pd

from benchmarks.li2021 import REFERENCE

FOLDER = REFERENCE / "interim"
STOCKS = ("capelin", "perch", "snapper")


def published(stock):
    return json.loads((FOLDER / "example_fit.json").read_text())[stock]


def table(name, stock):
    return pd.read_csv(FOLDER / f"example_{name}.csv").query("stock == @stock")


def study(stock):
    """Keywords for `fit`: the paper's data and assumptions, and none of its estimates."""
    assumed, series = published(stock), table("series", stock).dropna(subset="catch_obs")
    at_age = table("at_age", stock).rename(columns=lambda x: x.removesuffix("_assumed"))
    # The paper's prior is on the log of the years from half to full selection.
    form, priors, fixed = "logistic", {"slope": {"median": math.log(19), "log_sd": 3}}, {}
    if assumed["selectivity"] == "dome":
        form, fixed = "double_gaussian", {"plateau": 0.1}
        priors = {"sd_up": {"median": math.log(4) ** -0.5, "log_sd": 3}}
    return {
        "model": "catch_at_age",
        "catch": series[["year", "catch_obs"]].rename(columns={"catch_obs": "catch"}),
        "index": series[["year", "index_obs"]].rename(columns={"index_obs": "survey"}),
        "compositions": pd.read_csv(FOLDER / f"example_caa_{stock}.csv"),
        "biology": at_age[["age", "weight", "maturity", "M"]],
        "catch_equation": "pope",
        "exact_catch": True,
        "shortfall_weight": 0.01,
        "max_sample_size": 20,
        "initial": "unfished",
        "steepness": assumed["steepness_assumed"],
        "sigma_r": assumed["tau"],
        "bias_correction": "mean",
        "deviation_years": [1, int(series.query("dev_estimated == 1")["year"].max())],
        "series": {
            "fleet": {"selectivity": form},
            "survey": {"selectivity": "fleet", "units": "weight", "timing": 0.5},
        },
        "default_priors": False,
        "priors": priors,
        "fixed": fixed,
    }
