"""The times of SPiCT's status and advice when a survey follows the last catch, and related refusals."""

import re

import pandas as pd
import pytest

import jaxfish
from jaxfish.management.manage_settings import ManageSettings
from jaxfish.management.targets import ForecastSettings
from jaxfish.study import bundled
from jaxfish.study.study import open_study
from jaxfish.workflows.forecast import management

CATCH, INDEX = (
    pd.read_csv(bundled.folders()["albacore_continuous"] / f"{x}.csv") for x in ("catch", "index")
)
# The catches end with 1988, and the last survey is in April 1989.
KEYS = {
    "catch": CATCH[:-1],
    "index": INDEX.assign(year=INDEX["year"] + 0.25),
    "spict": {"dteuler": 0.25},
    "starts": 1,
    "check_status": False,
}


@pytest.fixture(scope="module")
def result():
    return jaxfish.fit(**KEYS)


def test_the_status_and_the_kobe_plot_stop_where_the_data_do(result):
    (record,) = result.summary["stocks"].values()
    series = result.series.pivot_table("estimate", "year", "quantity")
    b, f = series.loc[1989, ["b_bmsy", "f_fmsy"]]
    assert f"Biomass at the start of 1989 was {b:.2f} " in record["status"]
    assert f"Fishing pressure at the end of 1988 was {f:.2f} " in record["status"]
    assert series.loc[1990, ["b_bmsy", "f_fmsy"]].notna().all()
    last = jaxfish.plot(result, "kobe").axes[0].lines[-1]
    assert (last.get_label(), *last.get_xydata()[0]) == ("1989", b, f)


@pytest.mark.parametrize(
    ("manage", "intermediate"),
    [
        ({}, [{"f_last": 1}]),
        ({"intermediatePeriodCatch": 25}, [{"catch": 25}]),
        ({"maninterval": [1991, 1992]}, [{"f_last": 1}] * 2),
        ({"maninterval": [1989, 1990]}, None),
        ({"maninterval": [1990.5, 1991.5]}, None),
    ],
)
def test_the_options_take_the_year_of_the_scenarios(manage, intermediate):
    scenarios, study = ManageSettings.model_validate(manage), open_study(None, KEYS)
    settings = management.in_scenarios_year(ForecastSettings(), scenarios, study, 1989)
    assert settings.intermediate == intermediate


def test_a_scenario_that_differs_from_the_options_says_so(result):
    custom = {"later": {"ffac": 1, "maninterval": [1990, 1990.5]}}
    manage = {"scenarios": "currentF", "custom": custom}
    forecast = jaxfish.forecast(result, deterministic=True, years=2, manage=manage)
    same, later = forecast.scenarios.to_dict("records")
    assert forecast.summary["year"] == same["start"] == 1990
    assert "table of options" not in same["remark"]
    assert "is for 1990 to 1990.5, but the table of options is for 1990" in later["remark"]
    assert f"later: {later['remark']}" in forecast.problems


@pytest.mark.parametrize(
    ("forecast", "message"),
    [
        ({"manage": {"maneval": 1985}}, "forecast.manage.maneval: it is before"),
        ({"manage": {"custom": {"a": {"maneval": 1985}}}}, "forecast.manage.custom.a.maneval: it"),
        ({"shares": {"a": 1}}, "forecast.shares: only"),
    ],
)
def test_check_refuses_what_a_forecast_would(forecast, message):
    with pytest.raises(jaxfish.InputError, match=re.escape(message)):
        jaxfish.check(**KEYS, forecast=forecast)


@pytest.mark.parametrize("more", [{}, {"stdevfac": 1}])
def test_a_column_of_quarters_is_refused_by_name(more):
    catch = CATCH.merge(pd.DataFrame({"quarter": [1, 2, 3, 4]}), how="cross").assign(**more)
    with pytest.raises(jaxfish.InputError, match="the column quarter is not read"):
        jaxfish.check(**KEYS | {"catch": catch})


@pytest.mark.parametrize(
    ("jabba", "cause"),
    [
        ({"r.prior": [0.2, 0.8, 1]}, "r.prior: It has too many entries. Give at most 2."),
        ({"catch.cv": 10}, "catch.cv: It should be less than or equal to 3, not 10."),
    ],
)
def test_a_setting_with_several_forms_gets_only_the_fault_of_the_one_given(jabba, cause):
    with pytest.raises(jaxfish.InputError, match=re.escape(cause) + "$"):
        jaxfish.check("albacore_jabba", jabba=jabba)
