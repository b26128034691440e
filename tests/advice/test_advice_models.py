"""Advice from the models that take the usual forecast, against `forecast` and against SPiCT's rule."""

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish.study import bundled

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


def test_spict_s_rule_refuses_an_intermediate_catch_that_the_stock_cannot_supply():
    with pytest.raises(jaxfish.InputError, match="cannot be taken"):
        jaxfish.advice("albacore_continuous", intermediate={"catch": 400}, peels=0)


def test_a_change_in_category_2_is_divided_among_its_causes(tmp_path):
    folder = bundled.folders()["albacore"]
    earlier = {x: pd.read_csv(folder / f"{x}.csv").iloc[:-1] for x in ("catch", "index")}
    old = jaxfish.advice("albacore", **earlier, out=tmp_path, report=False, peels=0, percentile=50)
    new = jaxfish.advice("albacore", previous=tmp_path, peels=0, percentile=50)
    parts = new.tables["changes"].set_index("cause")["catch"]
    assert parts["Total"] == pytest.approx(new.advice - old.advice)
    assert parts["Other causes"] == pytest.approx(0, abs=1e-4)
    status = [x.options["advice_year_biomass"][0] for x in (old, new)]
    assert parts["The stock's size"] * (status[1] - status[0]) > 0
    # A harvest rate takes F times the biomass, so only the difference of medians is left to the assumptions.
    assert abs(parts["The forecast's assumptions"]) < 0.05 * old.advice
