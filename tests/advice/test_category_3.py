"""The category 3 rules and the length-based indicators, against ICES's own programs and plain arithmetic."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfish
from jaxfish.management.category_3 import equations, lengths
from jaxfish.study import bundled

CASES = """rfb_published rb_published chr_published rfb_within_clause rfb_upper_clause rfb_faster_growth
    rfb_below_trigger rb_within_clause rb_below_trigger chr_within_clause chr_upper_clause
    chr_below_trigger"""
OUR_NAMES = {"m": "multiplier", "Itrigger": "itrigger", "I": "index"}
OUR_NAMES["harvest_rate_target"] = "harvest_rate"
TABLES = {
    name: pd.read_csv(bundled.folders()["category_3"] / f"{name}.csv")
    for name in ("catch", "index", "lengths")
}
CATCH, INDEX = (TABLES[name].set_index("year") for name in ("catch", "index"))


def advice(rule, **keys):
    return jaxfish.advice(**(TABLES | {"rule": rule} | keys))


def steps(rule, **keys):
    return advice(rule, **keys).summary["calculation"]


@pytest.fixture
def plaice(reference):
    return reference / "ices" / "category3" / "plaice_2022"


@pytest.mark.parametrize("name", CASES.split())
def test_the_cases_of_cat3advice(plaice, name):
    cases = json.loads((plaice / "cases.json").read_text())
    assert [*cases] == CASES.split()
    sheet = jaxfish.advice(plaice, **cases[name]["settings"])
    ours = dict(sheet.summary["calculation"])
    ours["advice_change_pct"] = 100 * ours["advice_change"]
    ours |= sheet.summary["assessments"][0]["kept"]
    for key, expected in cases[name]["expected"].items():
        assert ours[OUR_NAMES.get(key, key)] == pytest.approx(expected, rel=1e-10), key
    assert sheet.advice == sheet.options["catch"][0] == ours["advice"]


def test_the_plaice_needs_only_its_growth(plaice):
    sheet = jaxfish.advice(plaice, rule="rfb", Linf=585, k=0.1, Lmat=230)
    assert (sheet.summary["year"], sheet.summary["points"]["Lc"]) == (2023, 260)
    assert sheet.advice == pytest.approx(1219.4)
    expected = pd.read_csv(plaice / "expected_lengths.csv")
    means = sheet.tables["series"]["mean_length"].dropna()
    np.testing.assert_allclose(means, expected["lmean_above_260"], atol=5e-7)
    np.testing.assert_array_equal(
        sheet.tables["length_indicators"]["lc"] - 5, expected["lc_annual"]
    )
    published = jaxfish.advice(plaice, rule="rfb", Linf=585, k=0.1, lc_method="mean").summary[
        "points"
    ]
    assert (published["Lc"], published["LF=M"]) == (264, 344.25)


def test_the_indicators_of_the_nephrops(reference):
    folder = reference / "ices" / "length_indicators"
    stated = json.loads((folder / "settings.json").read_text())
    keys = {name: stated[name] for name in ("Linf", "Lmat", "M_over_K", "class_width")}
    sheet = jaxfish.advice(folder / "lengths.csv", rule="lbi", **keys)
    expected = pd.read_csv(folder / "expected.csv").rename(columns=str.lower)
    ours = sheet.tables["length_indicators"]
    assert {*ours} == {*expected}
    np.testing.assert_allclose(ours[expected.columns], expected, rtol=5e-9)
    assert math.isnan(sheet.advice)
    assert "not ICES's" in sheet.summary["statements"][0]
    last = [f"{x:.2f}" for x in expected.iloc[-1][["lc_lmat", "pmega", "lmean_lfem"]]]
    assert [*sheet.tables["indicators"]["2014"][[0, 3, 5]]] == [*map("{} {}".format, "✓✗✓", last)]


@pytest.mark.parametrize("rule", equations.FORMULAS)
@settings(max_examples=4)
@given(st.floats(1e-3, 1e3), st.floats(1e-4, 1e4), st.sampled_from([0.01, 10, 1 / 2.54]))
def test_units_change_only_the_scale(rule, weight, index, length):
    keys = {"linf": 55, "k": 0.16, "lc": 24, "f_over_m": 2, "stability_clause": False}
    catch = TABLES["catch"] * [1, *[weight] * 4]
    scaled = {
        "catch": catch,
        "index": (TABLES["index"] * [1, index, 1])[::-1],
        "lengths": TABLES["lengths"].set_axis(["year", "length", "n"], axis=1) * [1, length, index],
        "linf": 55 * length,
        "lc": float(f"{24 * length:.6g}"),
        "length_classes": "lower_bounds",
    }
    expected = weight * advice(rule, **keys).advice
    assert advice(rule, **keys | scaled).advice == pytest.approx(expected, rel=1e-4)


@given(st.floats(0, 1e4), st.floats(1e-3, 1e4), st.floats(0.01, 2))
def test_the_clause_holds_only_at_or_above_the_trigger(catch, previous, index):
    result = equations.stabilised(catch, previous, equations.safeguard(index, 1.0), 0.3, 0.2)
    if index < 1 or 0.7 * previous < catch < 1.2 * previous:
        assert result == catch
    else:
        assert result == pytest.approx(previous * (0.7 if catch < previous else 1.2))
    assert equations.stabilised(catch, 0.0, 1.0, 0.3, 0.2) == catch


@given(st.floats(0.5, 3), st.floats(0, 3), st.floats(0.1, 0.7))
def test_lfm_is_the_mean_length_of_a_cohort_under_constant_mortality(m_over_k, f_over_m, lc):
    time = np.arange(0.0005, 60, 0.001)  # This is in units of 1 / k, from the age at Lc.
    length, alive = 1 - (1 - lc) * np.exp(-time), np.exp(-m_over_k * (1 + f_over_m) * time)
    expected = lengths.reference_length(lc, 1.0, m_over_k, f_over_m)
    assert lengths.mean_length(length, alive, lc) == pytest.approx(expected, rel=1e-5)


def test_a_tuned_chr_rule_in_dead_catch():
    keys = {"index_years": 2, "w": 3.7, "multiplier": 1, "interval": 2, "discard_survival_pct": 50}
    keys |= {
        "harvest_rate_years": "2005:last",
        "harvest_rate_multiplier": 0.66,
        "discard_rate": 0.2,
    }
    dead, index = CATCH["catch"] - 0.5 * CATCH["discards"], INDEX["index"]
    level, previous = index[-2:].mean(), CATCH["advice"][2025]
    expected = level * 0.66 * (dead / index).mean() * min(1, level / (3.7 * index.min()))
    sheet = advice("chr", **keys)
    assert sheet.summary["calculation"]["b"] < 1
    assert sheet.advice == pytest.approx(expected / 0.9)
    assert sheet.options["landings"][0] == pytest.approx(0.8 * sheet.advice)
    assert sheet.summary["calculation"]["advice_change"] == pytest.approx(
        expected / 0.9 / previous - 1
    )
    assert "each of 2026 and 2027" in sheet.summary["statements"][0]
    limited = advice("chr", **keys | {"w": 1, "multiplier": 3, "previous_discard_rate": 0.4})
    assert limited.advice == pytest.approx(1.2 * previous * 0.8 / 0.9)


@pytest.mark.parametrize(
    ("last", "buffer", "expected"), [(1.1, False, 105), (9, True, 96), (0.1, True, 64)]
)
def test_the_2_over_3_rule_is_capped_and_then_buffered(last, buffer, expected):
    index = {"year": range(2020, 2025), "survey": [1, 1, 1, 1, last]}
    sheet = jaxfish.advice(
        index=index, rule="2 over 3", previous_advice=100, precautionary_buffer=buffer
    )
    assert sheet.advice == pytest.approx(expected)


def test_the_mean_length_rule_follows_its_indicator():
    sheet = advice("lbi", linf=55)
    ratio = sheet.tables["length_indicators"]["lmean_lfem"].iloc[-1]
    assert sheet.advice == pytest.approx(CATCH["advice"][2025] * ratio * 0.9)
    assert "not one of ICES's" in sheet.problems[0]
    assert "sag" not in sheet.summary


def test_wider_classes_round_down():
    wide = TABLES["lengths"].assign(length_cm=lambda x: x["length_cm"] // 4 * 4)
    summed = wide.groupby(["year", "length_cm"], as_index=False).sum()
    regrouped, expected = (
        advice("rfb", linf=55, lmat=26, class_width=4),
        advice("rfb", linf=55, lmat=26, lengths=summed),
    )
    assert regrouped.summary["calculation"] == pytest.approx(expected.summary["calculation"])
    pd.testing.assert_frame_equal(*(x.tables["length_indicators"] for x in (regrouped, expected)))


def test_the_years_and_the_previous_advice_follow_the_data():
    earlier = advice("rb", last_data_year=2021)
    assert (earlier.summary["year"], earlier.summary["calculation"]["previous_advice"]) == (
        2023,
        CATCH["advice"][2022],
    )
    assert (
        advice(
            "rb", catch=TABLES["catch"].query("year < 2024 or year > 2024"), previous_advice=900
        ).summary["year"]
        == 2025
    )
    assert steps("rb", catch_years=3)["previous_advice"] == pytest.approx(
        CATCH["catch"].loc[2022:2024].mean()
    )
    assert steps("rb", previous_advice={2023: 1, 2025: 1500})["previous_advice"] == 1500
    assert steps("rb", catch=TABLES["catch"][:-1])["previous_advice"] == CATCH["advice"][2024]
