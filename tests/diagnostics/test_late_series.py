"""A retrospective or hindcast peel from before a series began goes without that series."""

import numpy as np
import pandas as pd
import pytest

import jaxfish
from benchmarks import stocks
from jaxfish.study import bundled
from jaxfish.study.study import open_study
from jaxfish.workflows.diagnose.peels import earlier_study
from tests.aged import World
from tests.diagnostics.test_every_model import _own_model
from tests.inputs import FAULTS, in_year, model_input

DAB = FAULTS / "retro-short-survey"
PRIOR = {"median": 1.0, "log_sd": 2.0}
GROUP = {"median": 1.0, "log_sd": 1.0}
MADE = stocks.simulate(3, 40, stocks.Truth(process_sd=0.05, sd=(0.05, 0.2), period=40))
LAST = stocks.FIRST_YEAR + 39
# These are the priors of test_diagnose.py, whose compiled programs then serve here too.
USUAL = {
    f"depletion[{stocks.FIRST_YEAR}]": {"median": 0.6, "log_sd": 0.1},
    "r": {"median": 0.3, "log_sd": 0.4},
}


@pytest.fixture(autouse=True)
def _unoptimised(monkeypatch):
    monkeypatch.setattr("jaxfish.backend.compiler.LEVEL", 0)


@pytest.mark.slow
def test_the_dab_has_all_five_peels():
    """The values are from separate fits of the files as they stood in each year."""
    diagnosis = jaxfish.diagnose(DAB, f_ages=[2, 4], checks="retrospective")
    assert diagnosis.mohn_rho["ssb"] == pytest.approx(0.0546, abs=5e-5)
    assert diagnosis.mohn_rho["f"] == pytest.approx(-0.0476, abs=5e-5)
    assert [x["lacks"] for x in diagnosis.summary["peels"]] == [[], [], [], ["Autumn"], ["Autumn"]]
    verdict, finding, _ = diagnosis.checks.loc["retrospective"]
    assert verdict == "pass"
    assert "from 5 of 5 peels. The peels to 2016-2017 go without Autumn" in finding


def until(year, study):
    tables = ("catch", "index", "compositions")
    return study | {x: study[x][study[x]["year"] <= year] for x in tables if x in study}


def production(model="production", layout="long"):
    """Return a study whose index b begins two years before its end, and the study without b."""
    index = MADE.index.query(f"series == 'a' or year >= {LAST - 1}")[["year", "series", "value"]]
    alone = {"model": model, "catch": MADE.catch, "index": index.query("series == 'a'")}
    both = alone | {"index": index, "series": ["a", "b"], "timing": {"b": 0.5}}
    both |= {"priors": {"q[b]": PRIOR}}
    both |= {"fixed": {"extra_sd[b]" if model == "production" else "index_sd[b]": 0.2}}
    if layout != "long":
        both["index"] = index.pivot(index="year", columns="series", values="value").reset_index()
    if layout == "columns of CVs":
        both["index"] = both["index"].assign(a_cv=0.1, b_cv=both["index"]["b"] * 0 + 0.3)
        alone["index"] = alone["index"].assign(cv=0.1)
    if layout == "errors paired by place":
        both["se"] = pd.DataFrame({"year": both["index"]["year"], "first": 0.1, "second": 0.3})
        alone["index"] = alone["index"].assign(log_sd=0.1)
    return both, alone, LAST


def catch_at_age(shares_curve=False):
    """Return a study with a late survey that has an index, age samples and weights of its own."""
    alone = World().study(World().observe())
    late = {
        name: alone[name].query("series == 'autumn' and year >= 2020").assign(series="winter")
        for name in ("index", "compositions")
    }
    both = alone | {name: pd.concat([alone[name], x]) for name, x in late.items()}
    both["biology"] = alone["biology"].assign(weight_winter=alone["biology"]["weight"])
    both["series"] = alone["series"] | {"winter": {"units": "weight", "timing": 0.9}}
    both["fixed"] = {"sample_weight[winter]": 0.5, "slope[winter]": 2.0}
    both["priors"] = {"q[winter]": PRIOR}
    if shares_curve:
        both["series"]["autumn"] = alone["series"]["autumn"] | {"selectivity": "winter"}
        alone["fixed"] = {"slope[autumn]": 2.0}
    return both, alone, 2021


def late_index_and_block():
    """Return a study whose index of young fish and whose last selectivity block are recent."""
    alone = World().study(World().observe())
    series = alone["series"] | {
        "autumn": alone["series"]["autumn"] | {"blocks": {2021: "logistic"}}
    }
    both = alone | {"series": series, "fixed": {"a50[autumn:1996]": 2.0, "a50[autumn:2021]": 3.0}}
    both |= {"index": alone["index"].query("series == 'autumn' or year >= 2020")}
    both |= {"priors": {"extra_sd": PRIOR}, "groups": {"qs": {"members": ["q"]} | GROUP}}
    alone["index"] = alone["index"].query("series == 'autumn'")
    del alone["series"]["young"]
    return both, alone | {"fixed": {"a50[autumn]": 2.0}}, 2021


def length():
    """Return the anchovy's study with an autumn survey that begins two years before its end."""
    folder = bundled.folders()["anchovy"]
    tables = {x: pd.read_csv(folder / f"{x}.csv") for x in ("index", "compositions")}
    alone = {"study": folder, "catch": pd.read_csv(folder / "catch.csv")}
    both = alone | {k: x.query("series != 'autumn' or year >= 2021") for k, x in tables.items()}
    both |= {"series": {"autumn": {"sample_size": 20}}, "fixed": {"width[autumn]": 2.0}}
    return both, alone | {k: x.query("series != 'autumn'") for k, x in tables.items()}, 2022


def opened(study):
    return open_study(study.get("study"), {k: x for k, x in study.items() if k != "study"})


@pytest.mark.parametrize(
    ("build", "arguments"),
    [
        (production, ()),
        (production, ("production", "wide")),
        (production, ("production", "columns of CVs")),
        (production, ("production", "errors paired by place")),
        (production, ("continuous_production",)),
        (catch_at_age, ()),
        (catch_at_age, (True,)),
        (late_index_and_block, ()),
        (length, ()),
    ],
)
def test_a_peel_is_the_study_that_never_had_the_series(build, arguments):
    both, alone, last = build(*arguments)
    peel, expected = earlier_study(opened(both), last, 2, ()), opened(until(last - 2, alone))
    assert model_input(peel.stocks) == model_input(expected.stocks)
    assert [*peel.settings.named()] == [*expected.settings.named()]


def test_a_peel_loses_the_rows_of_sams_keys_and_keeps_shared_parameters():
    """Autumn has the middle row here, and shares its SD and one catchability with Spring."""
    catch, autumn, spring = [-1] * 6, [0, 1, 2, -1, -1, -1], [3, 4, 2, 2, -1, -1]
    ages = len(open_study(DAB).stocks[0].ages)
    sam = {
        "keyLogFpar": [x[:ages] for x in (catch, autumn, spring)],
        "keyVarObs": [[0] * ages, [1] * ages, [1] * ages],
        "keyQpow": [x[:ages] for x in (catch, [0, 0, 0, -1, -1, -1], catch)],
        "maxAgePlusGroup": [1, 0, 1],
    }
    fixed = {"observation_sd[Autumn,1-3+Spring,1-4]": 0.3, "q[Autumn,1]": 1.0, "q_power": 1.0}
    study = open_study(DAB, {"surveys": ["Autumn", "Spring"], "sam": sam, "fixed": fixed})
    peel = earlier_study(study, 2020, 4, ())
    (design,) = peel.stocks
    assert [x.name for x in design.fleets] == ["catch", "Spring"]
    assert design.shared["q"].names == ["Spring,1", "Spring,2", "Spring,3-4"]
    assert design.series["Spring"].plus_group
    assert peel.settings.fixed == {"observation_sd[Spring,1-4]": 0.3}


def test_a_peel_counts_back_from_the_setting_last_year():
    (design,) = earlier_study(open_study(DAB, {"last_year": 2018}), 2018, 2, ()).stocks
    assert (design.years[-1], len(design.fleets)) == (2016, 2)


def test_the_two_component_model_goes_without_its_late_samples_and_pulses():
    folder = bundled.folders()["two_component_sardine"]
    last = int(open_study(folder).stocks[0].stock.years[-1])
    late = {
        "prevalence": pd.read_csv(folder / "prevalence.csv").query(f"year >= {last - 1}"),
        "m_pulses": [{"years": [last, last], "m": 2.0}],
    }
    study = open_study(folder, late)
    assert study.stocks[0].tests.any()
    peel = earlier_study(study, last, 2, ())
    assert peel.stocks[0].stock.years[-1] == last - 2
    assert not peel.stocks[0].tests.any()
    assert peel.settings.m_pulses == []


def test_production_peels_and_hindcasts_go_without_a_late_index():
    both, alone, _ = production()
    both, alone = both | {"priors": USUAL}, alone | {"priors": USUAL}
    diagnosis = jaxfish.diagnose(**both, peels=3, checks=["retrospective", "hindcast"])
    rows = diagnosis.tables["series"].query("check == 'retrospective' and quantity == 'biomass'")
    ends = rows.groupby("run")["estimate"].last()
    for year in LAST - 2, LAST - 3:
        fresh = jaxfish.fit(**until(year, alone))
        assert ends[str(year)] == pytest.approx(in_year(fresh, "biomass", year), rel=1e-5)
    fresh = jaxfish.fit(**alone | {"index": alone["index"].query(f"year < {LAST - 1}")})
    expected = in_year(fresh, "biomass", LAST - 1) * fresh.estimates.loc["q[a]", "estimate"]
    predicted = diagnosis.tables["hindcast"].set_index("year")["predicted"]
    assert np.exp(predicted[LAST - 1]) == pytest.approx(expected, rel=1e-4)
    for check in "retrospective", "hindcast":
        finding = diagnosis.checks.loc[check, "finding"]
        assert f"The peels to {LAST - 3}-{LAST - 2} go without b," in finding


def test_a_peel_that_cannot_be_posed_gives_its_cause():
    _, alone, _ = production()
    study = alone | {"index": alone["index"].query(f"year >= {LAST - 5}"), "priors": USUAL}
    fixed = {"extra_sd": 0.1, "process_sd": 0.05, "K": 20 * MADE.catch["catch"].max()}
    diagnosis = jaxfish.diagnose(**study, fixed=fixed, peels=6, checks="retrospective")
    causes = {x["year"]: x["cause"] for x in diagnosis.summary["unposed_peels"]}
    assert causes[LAST - 6] == f"it has no index, since the first begins in {LAST - 5}."
    _, finding, advice = diagnosis.checks.loc["retrospective"]
    assert f"cannot be posed. For {max(causes)}: " in finding
    assert "index values; at least" in finding
    assert "prior" not in finding + advice


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "arguments", "quantity", "lacks"),
    [
        (production, ("continuous_production",), "biomass", [[], ["b"]]),
        (catch_at_age, (), "ssb", [["winter"], ["ages[winter]", "winter"]]),
        (length, (), "ssb", [[], ["autumn", "lengths[autumn]"]]),
    ],
)
def test_each_models_peel_is_a_fit_without_the_series(build, arguments, quantity, lacks):
    both, alone, last = build(*arguments)
    diagnosis = jaxfish.diagnose(**both, peels=2, checks="retrospective")
    assert [sorted(x["lacks"]) for x in diagnosis.summary["peels"]] == lacks
    rows = diagnosis.tables["series"].query(f"run == '{last - 2}' and quantity == '{quantity}'")
    fresh = jaxfish.fit(**until(last - 2, alone))
    assert rows["estimate"].iloc[-1] == pytest.approx(in_year(fresh, quantity, last - 2), rel=1e-4)


@pytest.mark.slow
def test_a_users_own_model_goes_without_a_late_column():
    study = _own_model()
    data = {name: np.array(x, float) for name, x in dict(study["data"]).items()}
    data["log_recruits"][:-4] = np.nan
    diagnosis = jaxfish.diagnose(**study | {"data": data}, peels=4, checks="retrospective")
    earliest = diagnosis.summary["peels"][-1]
    assert (earliest["lacks"], earliest["converged"]) == (["recruits"], True)
