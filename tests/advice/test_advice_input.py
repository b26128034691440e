"""The table `advice` is understood as people write it, and refused with its cause before any fit."""

import subprocess
import sys

import pytest

import jaxfish
from jaxfish.assessments.state_space_age.notes import cautions
from jaxfish.management.advice.settings import AdviceSettings, Target
from jaxfish.management.advice.timeline import timeline
from jaxfish.management.advice.years import resolved_years
from jaxfish.study.study import open_study
from jaxfish.workflows.advice.task import open_advice, unfollowed_settings

POINTS = {"blim": 50_000, "bpa": 70_000, "fmsy": 0.3}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"blim": 80_000}, "Blim cannot exceed Bpa"),
        ({"btrigger": 60_000}, "Bpa cannot exceed MSY Btrigger"),
        ({"flim": 0.2}, "FMSY cannot exceed Flim"),
        ({"fmsy_lower": 0.4}, "FMSY lower cannot exceed FMSY"),
        ({"fpa": 0.6, "flim": 0.5}, "leave flim out"),
        ({"fmsy": 30}, "fmsy: It should be less than or equal to 5"),
        ({"fmsy": None}, "fmsy: the rule needs this agreed point"),
        ({"unit": "kt"}, "are in kt, but the stock's weights are in t"),
        ({"intermediate": {"tac": 90000}, "tac": 90000}, "tac is a multiple here"),
        ({"intermediate": "tac"}, "tac is not set"),
        ({"intermediate": {"f": [0.3, 0.2]}}, "needs one assumption, but there are 2"),
        ({"year": 2040}, "each intermediate year .* needs one assumption"),
        ({"year": 1999}, "the advice would be for 1999"),
        ({"tac": {1990: 5}}, "no TAC for the intermediate year"),
        ({"tac": {"last": 5}}, "last is not a year"),
        ({"biology_years": "1900:last"}, "biology_years: it stands for 1900-"),
        ({"recruitment_years": "last:2000"}, "ends before it begins"),
        ({"selectivity_years": "recent"}, "should be a number of years"),
        ({"future_recruitment": "recent"}, "for this model it is"),
        ({"percentile": 35}, "this is for category 2"),
        ({"rule": "category_2"}, "this is for category 1"),
        ({"options": {"cach": [1]}}, "Did you mean catch"),
        ({"options": {"mine": {"f": [0.1, 0.2]}}}, "mine needs one value"),
        ({"sag": {"StokCode": "x"}}, "Did you mean StockCode"),
        ({"sag": {"Blim": 5}}, "taken from the agreed points"),
        ({"plan": {"max_increase": 0.2}}, "needs tac"),
        ({"previous": __file__}, "is a file"),
        ({"fmys": 0.3}, "Did you mean fmsy"),
    ],
)
@pytest.mark.parametrize("command", [jaxfish.advice, jaxfish.check])
def test_a_fault_is_refused_with_its_cause(command, keys, message):
    with pytest.raises(jaxfish.InputError, match=message):
        command("codlike", advice=POINTS | keys)


@pytest.mark.parametrize(
    ("study", "keys", "message"),
    [
        ("age_comparison", POINTS | {"biology_years": 3}, "the model's reference_years"),
        ("albacore", {"future_recruitment": "recent"}, "no effect on production"),
        ("albacore", {"limit": 0.6}, "must be below trigger"),
        ("albacore", {"options": {"f": 0.2}}, "give f_fmsy"),
        ("albacore_continuous", {"replicates": 500}, "delta method"),
        ("codlike", {}, "jaxfish refpoints can estimate it"),
    ],
)
def test_a_setting_that_the_model_cannot_follow_is_refused(study, keys, message):
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.advice(study, advice=keys)


def test_the_input_is_checked_without_jax():
    code = f"import sys, jaxfish; jaxfish.check('codlike', advice={POINTS}); print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_points_may_be_spelt_as_on_an_advice_sheet():
    keys = {"Blim": 1, "MSY Btrigger": 2, "FMSY": 0.3, "Fp05": 0.4, "units": "Tonnes"}
    settings = open_advice("codlike", [{"advice": keys}]).settings
    assert settings.points == {"blim": 1, "btrigger": 2, "fmsy": 0.3, "fp05": 0.4, "fpa": 0.4}


def test_an_override_replaces_the_intermediate_target():
    layers = [{"advice": POINTS | {"intermediate": {"catch": 9}}}, {"intermediate": {"f": 0.2}}]
    assert open_advice("codlike", layers).settings.intermediate_targets == [Target("f", 0.2)]


@pytest.mark.parametrize(
    ("given", "years"),
    [
        (3, range(2022, 2025)),
        (2020, range(2020, 2021)),
        ([2018, 2020], range(2018, 2021)),
        ("1996:last-1", range(1996, 2024)),
        ("Last - 4 : last", range(2020, 2025)),
    ],
)
def test_years_are_counted_from_the_last_catch(given, years):
    assert resolved_years(AdviceSettings(biology_years=given).biology_years, 2024) == years


@pytest.mark.parametrize(
    ("keys", "last_year", "seems_preliminary", "year", "intermediate"),
    [
        ({}, 2024, False, 2026, {2025: ("f_last", 1)}),
        ({}, 2025, False, 2026, {2025: ("f_last", 1)}),
        ({}, 2024, True, 2025, {}),
        ({"preliminary_catch": False}, 2024, True, 2026, {2025: ("f_last", 1)}),
        (
            {"preliminary_catch": True, "intermediate": {"catch": 7}},
            2024,
            False,
            2025,
            {2024: ("catch", 7)},
        ),
        (
            {"year": 2027, "intermediate": {"tac": [1, 0.5]}, "tac": {2025: 8, 2026: 6}},
            *(2024, False, 2027, {2025: ("catch", 8), 2026: ("catch", 3)}),
        ),
    ],
)
def test_the_year_of_the_advice_follows_the_data(
    keys, last_year, seems_preliminary, year, intermediate
):
    years = timeline(AdviceSettings(**keys), 2024, last_year, seems_preliminary)
    assert (years.year, years.intermediate) == (year, intermediate)


def test_an_assumption_that_is_only_in_the_table_forecast_gets_a_caution(tmp_path):
    folder = jaxfish.new("codlike", tmp_path / "cod")
    with (folder / "study.toml").open("a") as file:
        file.write(
            "\n[forecast]\nave.years = [2020, 2021]\nrec.years = [2020, 2021]\nfval = [0.3, 0.3]\n"
        )
    task = open_advice(folder, [POINTS | {"recruitment_years": 5}])
    (caution,) = unfollowed_settings(task.settings, task.study)
    assert "biology_years" in caution


def test_weights_that_stop_before_the_last_year_get_a_caution(tmp_path):
    folder = jaxfish.new("codlike", tmp_path / "cod")
    for last, count in (2022, 0), (2021, 1):
        rows = [f"catch,{year},2,1.5\n" for year in range(1985, last + 1)]
        (folder / "weights.csv").write_text("".join(["fleet,year,age,weight\n", *rows]))
        assert len([*cautions(open_study(folder).stocks[0])]) == count
