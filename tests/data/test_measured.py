"""Tables by length and season: their forms, and their faults."""

import numpy as np
import pandas as pd
import pytest

import jaxfish
from benchmarks import anchovy
from jaxfish.study.study import open_study
from tests.inputs import model_input

TABLES = {
    x: pd.read_csv(anchovy.ROOT / "models" / "anchovy" / f"{x}.csv")
    for x in ("catch", "index", "compositions")
}
LONG = TABLES["compositions"].melt(
    ["year", "quarter", "series"], var_name="length", value_name="number"
)
LONG = LONG.astype({"length": float})
BIOLOGY = pd.DataFrame({"length": np.arange(3, 21.1, 0.5), "weight": 1.0})


def read(**changes):
    keys = anchovy.settings("anchovy") | TABLES | changes
    (design,) = open_study(None, {name: x for name, x in keys.items() if x is not None}).stocks
    return design


def numbers(design):
    samples = {name: (x.steps, x.amounts, x.sizes) for name, x in design.samples.items()}
    return (
        design.stock.catch,
        model_input(design.stock.indices),
        samples,
        design.bins,
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"compositions": LONG},
        {"compositions": TABLES["compositions"].rename(columns={"3.5": "3.5E+00"})},
        {"compositions": LONG.sample(frac=1, random_state=0), "catch": TABLES["catch"][::-1]},
        {"compositions": LONG.rename(columns={"length": "Length (cm)", "quarter": "Season"})},
        {
            "compositions": TABLES["compositions"].rename(
                columns=lambda x: f"L{x}" if x[0].isdigit() else x
            )
        },
        {
            "catch": TABLES["catch"]
            .pivot_table("catch", "year", "quarter")
            .add_prefix("Q")
            .reset_index()
        },
        {"index": TABLES["index"].assign(quarter=lambda x: "Q" + x["quarter"].astype(str))},
        {"index": TABLES["index"].assign(year=lambda x: x["year"] + (x.pop("quarter") - 1) / 4)},
        {"index": TABLES["index"].assign(month=lambda x: 3 * x.pop("quarter") - 2)},
        {
            "index": TABLES["index"].pivot_table("value", "year", "series").reset_index(),
            "series": {
                "summer": {"season": 1},
                "autumn": {"season": 2},
                "fishery": {"sample_size": 2.5},
            },
        },
    ],
)
def test_each_form_of_a_table_gives_the_same_stock(changes):
    np.testing.assert_equal(numbers(read(**changes)), numbers(read()))


def test_a_spreadsheet_with_decimal_commas_gives_the_same_stock(tmp_path):
    wide = TABLES["compositions"].rename(columns=lambda x: x.replace(".", ",").upper())
    text = "Anchoveta: tallas\n\n" + wide.to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "wide.csv").write_text(text, "utf-16")
    LONG.to_csv(tmp_path / "long.csv", sep=";", decimal=",", index=False)
    for name in "wide.csv", "long.csv":
        np.testing.assert_equal(numbers(read(compositions=tmp_path / name)), numbers(read()))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {
                "compositions": LONG.assign(length=10 * LONG["length"]),
                "biology": BIOLOGY,
                "weight": None,
            },
            "autumn have lengths 30, 35.*not among the bins.*is one in mm",
        ),
        (
            {"compositions": LONG.assign(length=10 * LONG["length"])},
            "growth.linf: it is 20.8, but the bins run from 30",
        ),
        (
            {
                "compositions": LONG.rename(columns={"length": "length_mm"}),
                "biology": BIOLOGY.rename(columns={"length": "length_cm"}),
            },
            "has lengths in mm, but .* has lengths in cm",
        ),
        (
            {"compositions": LONG.query("series != 'autumn' or length % 1 == 0")},
            "autumn have the bins 3, 4.*wider",
        ),
        (
            {
                "catch": TABLES["catch"].rename(columns={"catch": "catch_t"}),
                "index": TABLES["index"].rename(columns={"value": "biomass_kt"}),
            },
            "is in t, but .* is in kt",
        ),
        (
            {"compositions": TABLES["compositions"].rename(columns={"9": "9-9.5"})},
            "among the length bins",
        ),
        ({"catch": TABLES["catch"].drop(5)}, "no catch for season 2 of 1991"),
        ({"catch": TABLES["catch"].replace({"quarter": {4: 5}})}, "the quarter is '5'"),
        ({"index": TABLES["index"].drop(columns="quarter")}, "needs a season or quarter column"),
        ({"compositions": pd.concat([LONG, LONG[:1]], ignore_index=True)}, "already has length 3"),
        (
            {"compositions": LONG.query("series != 'autumn'")},
            "no length samples inform the selectivity of autumn",
        ),
        (
            {"compositions": LONG.assign(number=LONG["number"] / 100), "sample_size": None},
            "needs an effective size",
        ),
        ({"biology": BIOLOGY}, "weight: the biology table gives this too"),
        ({"maturity": [99, 113]}, "maturity: it is half at 99"),
        ({"priors": {"m": {"median": 1, "cv": 0.2}}}, "m is fixed.*List it in estimate"),
    ],
)
def test_a_mismatch_is_named(changes, message):
    with pytest.raises(jaxfish.InputError, match=message):
        read(**changes)
