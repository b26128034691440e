"""Advice from the models that take the usual forecast, against `forecast` and against SPiCT's rule."""

import numpy as np
import pytest

import jaxfish

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("study", ["albacore_continuous", "albacore"])
def test_category_2_gives_the_catch_of_the_forecast_s_hockey_stick(study, tmp_path):
    sheet = jaxfish.advice(study, tac=22, intermediate="tac", trigger=1.1, peels=0, out=tmp_path)
    theirs = jaxfish.forecast(study, intermediate={"catch": 22}, trigger=1.1).options.set_index(
        "option"
    )
    assert sheet.summary["rule"] == "category_2"
    assert sheet.advice == pytest.approx(theirs["catch"]["ICES hockey stick"], rel=1e-5)
    assert sheet.options["f"][0] < sheet.options["f"][1] < 1
    catches = sheet.tables["series"].set_index("year")["catch"]
    assert (catches[1967], catches[1989]) == (15.9, 25.3)


def test_category_2_closes_the_fishery_below_its_limit():
    sheet = jaxfish.advice("albacore", trigger=1, limit=0.9, peels=0)
    assert sheet.advice == 0
    assert "zero catch in 1991" in sheet.summary["statements"][0]


def test_catch_at_age_follows_its_own_forecast():
    points = {"fmsy": 0.19, "btrigger": 3400, "blim": 1700}
    sheet = jaxfish.advice("age_comparison", **points, deterministic=True, peels=0)
    row = sheet.options.iloc[0]
    assert row["f"] == pytest.approx(0.19 * row["advice_year_biomass"] / 3400)
    keys = {
        "intermediate": {"f_last": 1},
        "options": {"rule": {"f": row["f"]}},
        "deterministic": True,
    }
    theirs = jaxfish.forecast("age_comparison", **keys).options.set_index("option").loc["rule"]
    assert (sheet.advice, row["biomass"]) == pytest.approx((theirs["catch"], theirs["biomass"]))

    # The stock at age is the fit's: its numbers give the SSB that the forecast has in the intermediate year.
    inputs, series = sheet.tables["forecast_inputs"], sheet.tables["series"].iloc[-1]
    numbers = inputs["numbers"].fillna(series["recruitment"])
    assert np.dot(numbers, inputs["weight"] * inputs["maturity"]) == pytest.approx(
        series["biomass"]
    )
