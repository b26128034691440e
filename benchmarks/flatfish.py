"""The flatfish complex's recorded data, and the paper's assessment of them."""

import os
from pathlib import Path

import pandas as pd

FOLDER = Path(os.environ.get("JAXFISH_REFERENCE", Path(__file__).parents[2] / "shared/reference"))
FOLDER /= "flatfish"
SERIES = {
    "High": ["cpue_historical", "cpue_modern", "survey_assemblage", "survey_synoptic"],
    "Mod": ["cpue_modern", "survey_assemblage", "survey_synoptic"],
    "Low": ["survey_assemblage", "survey_synoptic"],
}


def by_stock(name):
    frame = pd.read_csv(FOLDER / f"{name}.csv")
    return frame.set_index(frame["species"] + " " + frame["area"])


def informed(scenario):
    """The real data, with priors centred on the operating model."""
    table, model = by_stock("paper_table1"), by_stock("om_inferred")
    stocks = {}
    for name, row in table.iterrows():
        msy = {"mean": row["MSY_ss"], "sd": 0.2 * row["MSY_ss"]}
        priors = {"MSY": {"distribution": "normal", **msy, "jacobian": False}}
        for series in SERIES[scenario]:
            if (q := model.loc[name, f"q_{series}"]) > 0:
                priors[f"q[{series}]"] = {"median": q, "log_sd": 0.2}
        stocks[name] = {"shape": row["m"], "priors": priors}
    variance = {"distribution": "inverse_gamma", "shape": 10, "scale": 2.2, "of": "variance"}
    return {
        "catch": FOLDER / "catch.csv",
        "index": FOLDER / "index.csv",
        "stock_columns": ["species", "area"],
        "series": SERIES[scenario],
        "first_year": "catch" if scenario == "High" else "index",
        "use_cv": False,
        "initial_depletion": 1,
        "stocks": stocks,
        "priors": {
            "FMSY": {"median": 5.37 / 17.37, "log_sd": 0.3},
            "extra_sd": variance | {"jacobian": False},
            "late_biomass": {
                "distribution": "normal",
                "mean": 0.25,
                "sd": 0.125,
                "jacobian": False,
            },
        },
        "hierarchy": {
            "FMSY": {"sd": {"species": 0.1, "stock": 0.1}},
            "q[survey_synoptic]": {"within": "species", "sd": {"stock": 0.4}},
        },
    }


def as_in_the_paper(scenario):
    """Its joint mode, with its form of process error."""
    process = {"process_years": [1981, 2015], "process_limit": 0.25, "fixed": {"process_sd": 0.125}}
    return informed(scenario) | process | {"integrate": False}
