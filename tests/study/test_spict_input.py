"""How SPiCT's tables and settings are read, and how impossible ones are refused."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish.assessments.continuous_production.from_spict import translated
from jaxfish.assessments.continuous_production.options import Options
from jaxfish.study import bundled
from jaxfish.study.study import open_study
from jaxfish.workflows.diagnose.peels import earlier_study

CATCH, INDEX = (
    pd.read_csv(bundled.folders()["albacore_continuous"] / f"{x}.csv") for x in ("catch", "index")
)
QUARTERS = pd.DataFrame(
    {"time": 1967 + np.arange(92) / 4, "catch": np.repeat(CATCH["catch"], 4) / 4}
)
EFFORT = pd.DataFrame({"time": CATCH["year"], "effort": CATCH["catch"] / INDEX["cpue"]})
TWO = pd.concat([INDEX.assign(series=x) for x in ("survey", "cpue")]).rename(
    columns={"cpue": "value"}
)
ON = [0, 1, 1]


def opened(spict=(), **keys):
    tables = {
        name: x for name, x in ({"catch": CATCH, "index": INDEX} | keys).items() if x is not None
    }
    return open_study(None, tables | {"spict": dict(spict)})


@pytest.mark.parametrize(
    ("spict", "keys", "message"),
    [
        ({"seasontyp": 2}, {}, "no setting called seasontyp. Did you mean seasontype?"),
        ({"MSYregime": [1, 2]}, {}, "MSYregime: give the time at which each later regime begins"),
        ({"simple": 1}, {}, "spict.simple: It should be 0"),
        ({"dteuler": 0.3}, {}, "spict.dteuler: it must be 1 over a whole number"),
        ({"dteuler": 0.25}, {"steps_per_year": 8}, "steps_per_year and spict.dteuler disagree"),
        ({"nseasons": 4}, {}, "spict.nseasons: seasons can be estimated only from catches or"),
        ({"seasontype": 2}, {}, "spict.seasontype: there are no seasons"),
        ({"seasontype": 3, "dteuler": 0.125}, {"catch": QUARTERS}, "only if dteuler is 0.0625"),
        ({"dteuler": 0.5}, {"catch": QUARTERS}, "holds none of the model's steps"),
        ({"splineorder": 2, "seasontype": 2}, {"catch": QUARTERS}, "spict.splineorder: only"),
        ({"timevaryinggrowth": 1, "regime_starts": 1980}, {}, "Keep one of them"),
        ({"regime_starts": 1995}, {}, "spict.regime_starts: each regime needs a year or more"),
        ({"regime_starts": 1980, "priors": {"logr": ON}}, {}, "SPiCT ignores the prior logr"),
        ({"sdfsplityear": 1967}, {}, "spict.sdfsplityear: each SD needs a year or more"),
        ({"maninterval": [1989, 1990]}, {}, "spict.maninterval: it begins before the catches end"),
        ({"mapq": [1, 1]}, {}, "spict.mapq: it needs a number for each index (cpue), and has 2"),
        ({"mapsdi": [1, 3]}, {}, "leave no number out"),
        ({"robflagi": [0, 1]}, {"index": TWO}, 'as in series = ["cpue", "survey"]'),
        ({"robflage": 1}, {}, "spict.robflage: there is no effort"),
        ({"priors": {"logsdm": ON}}, {}, "no logsdm, which needs timevaryinggrowth = true"),
        ({"priors": {"logk": ON}}, {}, "no prior called logk. Did you mean logK?"),
        ({"priors": {"logK": [200, 1, 1]}}, {}, "too large to be a log"),
        ({"priors": {"logn": [0, 0, 1]}}, {}, "To fix a parameter, use phases"),
        ({"priors": {"logB": ON}}, {}, "and a time"),
        ({"priors": {"logB": [*ON, 1980.01]}}, {}, "its time must be a multiple of the step"),
        ({"priors": {"logq": [ON, ON]}}, {}, "spict.priors.logq: it has 2 entries"),
        ({"priors": {"logn": ON}}, {"shape": 2}, "the study's own settings also give shape"),
        ({"ini": {"logphi": [0, 0]}}, {"catch": QUARTERS}, "one for each of season_factor[2]"),
        ({"phases": {"logK": -1}}, {}, "give the value at which it is fixed as ini.logK"),
        ({"phases": {"logK": -1}, "ini": {"logK": 30}}, {}, "spict.phases.logK: K is"),
        ({}, {"fixed": {"effort_sd": 0.1}}, "fixed.effort_sd: this model has no effort_sd"),
        ({}, {"catch": QUARTERS, "priors": {"f[1980]": {"range": [1, 2]}}}, "SPiCT's logF"),
        ({}, {"catch": CATCH.assign(span=2)}, "its period begins at 1968, before that on"),
        ({}, {"catch": pd.concat([QUARTERS[:20:4], QUARTERS[20:]])}, "in a column called span"),
        ({}, {"catch": CATCH.assign(span=0)}, "the span is 0, but it must be from 0.01 to 30"),
        ({}, {"catch": CATCH.assign(stdevfac=-1)}, "stdevfac is -1, but must be positive"),
        ({}, {"effort": EFFORT.assign(effort=0)}, "the effort is 0"),
        ({}, {"effort": EFFORT[:2], "index": None}, "there are 2 effort values"),
        ({}, {"effort": EFFORT.assign(fleet=["a"] * 22 + ["b"])}, "the model takes one effort"),
        ({}, {"index": None}, "no index.csv beside it, and no effort.csv"),
        ({}, {"covariate": INDEX[:3]}, "there are 3 values; at least 4 are needed"),
        ({}, {"covariate": INDEX.assign(cpue=1)}, "its values are all the same"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(spict, keys, message):
    with pytest.raises(jaxfish.InputError, match=re.escape(message)):
        opened(spict, **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"manage": {"scenarios": "Fmys"}}, "manage.scenarios.0: It should be 'currentCatch'"),
        ({"manage": {"custom": {"a": {"ffac": 1, "cabs": 9}}}}, "ffac and cabs each set the F"),
        ({"manage": {"custom": {"a": {"ffac": 1, "limitB": 0.3}}}}, "limitB is a part of the rule"),
        ({"manage": {"custom": {"a": {"fractiles": {"catch": 35}}}}}, "less than or equal to 0.5"),
        ({"manage": {"intermediatePeriodCatch": 20}}, "Set a later maninterval"),
        ({"manage": {"maninterval": [1989, 1990]}}, "it begins before the catches end"),
        ({"manage": True, "method": "nuts"}, 'set method = "mle"'),
        ({"manage": True, "model": "production"}, "SPiCT's scenarios need its model"),
    ],
)
def test_a_scenario_that_cannot_be_followed_is_refused_before_the_fit(keys, message):
    with pytest.raises(jaxfish.InputError, match=re.escape(message)):
        jaxfish.forecast("albacore_continuous", **keys)


def test_lists_follow_the_stated_order_and_a_peel_drops_the_entries_of_a_late_index():
    index = TWO[(TWO["series"] == "cpue") | (TWO["year"] > 1987)]
    spict = {"mapsdi": [2, 1], "robflagi": [0, 1], "ini": {"logq": [-1, -2]}}
    spict["priors"] = {"logsdi": [[-1, 1, 1], [-3, 1, 1]], "logB": [4, 1, 1, 1989]}
    study = opened(spict, index=index, series=["survey", "cpue"])
    settings = translated(Options(study.stocks[0], study.settings))
    assert settings.start == {"q[survey]": np.exp(-1), "q[cpue]": np.exp(-2)}
    assert settings.priors["index_sd[cpue]"].median == np.exp(-1)
    peel = earlier_study(study, 1989, 3, ()).settings.spict
    assert (peel.mapsdi, peel.robflagi, peel.ini) == ([1], [False], {"logq": [-2]})
    assert peel.priors == {"logsdi": [[-1, 1, 1]]}


def test_every_new_file_and_column_is_in_the_inventory(tmp_path):
    (tmp_path / "study.toml").write_text("[spict]\nrobflage = 1\n")
    tables = {"catch": QUARTERS, "effort": EFFORT.assign(port="A"), "covariate": INDEX}
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    study = open_study(tmp_path)
    statuses = {(x.source, x.name): x.status for x in study.inventory}
    assert study.model == "continuous_production"
    assert {at: x for at, x in statuses.items() if x != "used"} == {
        ("catch.csv", "time"): "assumed",
        ("effort.csv", "port"): "unused",
    }
    assert {("effort.csv", ""), ("covariate.csv", "cpue"), ("study.toml", "spict.robflage")} < {
        *statuses
    }
    assert any("Each row was taken to cover 0.25 years" in note for note in study.notes)


def test_tables_as_people_save_them_give_the_same_periods(tmp_path):
    catch = QUARTERS.assign(span=0.25, stdevfac=np.linspace(1, 2, 92))
    shuffled = catch.sample(frac=1, random_state=0).set_axis(
        ["timeC", "obsC", "dtc", "stdevfacC"], axis=1
    )
    shuffled.to_csv(tmp_path / "catch.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")
    clean, saved = (opened(catch=x).stocks[0].catches for x in (catch, tmp_path / "catch.csv"))
    for name in "time", "value", "span", "sd_factor":
        np.testing.assert_allclose(saved.column(name), clean.column(name), rtol=1e-14)
