"""The files and keys of SAM's options are read as people save them, or refused with the cause."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.mixtures import Stock, mixture
from jaxfish import InputError
from jaxfish.assessments.state_space_age.columns import columns
from jaxfish.study.study import open_study
from jaxfish.workflows.diagnose.peels import earlier_study
from tests.inputs import all_notes

OPTIONS = {"catch": "summed", "Spring": "given", "Autumn": "weights", "further": "tags"}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return Stock(OPTIONS, 0, 12).write(tmp_path_factory.mktemp("original"))


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "stock")


def data_of(study):
    return columns(study.stocks[0], study.settings)


def assert_same(one, other):
    ours, theirs = data_of(one), data_of(other)
    assert ours.keys() == theirs.keys()
    for name, values in ours.items():
        np.testing.assert_allclose(values, theirs[name], 1e-12, err_msg=name)


def edit(path, change):
    change(pd.read_csv(path)).to_csv(path, index=False)


def test_the_folder_needs_no_study_file_and_all_of_it_is_used(original):
    study = open_study(original)
    assert study.stocks[0].order == (
        "fleet_1",
        "fleet_2",
        "Spring",
        "Autumn",
        "Index",
        "sum",
        "tags",
    )
    assert all(x.status == "used" for x in study.inventory)
    assert {x.source for x in study.inventory} >= {x.name for x in original.iterdir()}


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_a_mixture_of_options_reads_the_same_from_its_own_tables(tmp_path_factory, seed):
    folder = tmp_path_factory.mktemp("mixture")
    study = open_study(Stock(mixture(seed), seed, 10).write(folder / "files"))
    for name, content in study.tables.items():
        (folder / f"{name}.csv").write_bytes(content)
    assert_same(study, open_study(folder, study.resolved()))


@pytest.mark.parametrize("name", ["weights", "correlations", "tags"])
def test_a_table_as_excel_or_r_saves_it_gives_the_same_data(original, folder, name):
    table = pd.read_csv(path := folder / f"{name}.csv").sample(frac=1, random_state=0)
    table = (
        table
        if name == "tags"
        else table.rename(columns=str.upper).assign(FLEET=table["fleet"].str.lower())
    )
    saved = table.reset_index(drop=True).rename(lambda i: i + 1).to_csv(sep=";", decimal=",")
    path.write_text(f"Our {name}\r\n\r\n{saved}", "utf-8-sig")
    assert_same(open_study(folder), open_study(original))


def test_a_fleets_number_stays_its_own_when_an_earlier_survey_is_left_out(original, folder):
    edit(folder / "weights.csv", lambda x: x.assign(fleet=4))
    keys = {"surveys": ["Autumn", "Index"]}
    study = open_study(folder, keys)
    assert_same(study, open_study(original, keys))
    assert np.isfinite(study.stocks[0].known_errors.weights).any((0, 2)).tolist() == [0, 0, 0, 1, 0]
    assert "correlations.csv: not used: the rows of Spring" in all_notes(study)


def test_weights_beside_a_folder_of_data_are_found(original, folder):
    (folder / "data").mkdir()
    for path in folder.glob("*.dat"):
        path.rename(folder / "data" / path.name)
    assert_same(open_study(folder), open_study(original))


def test_sams_own_file_of_tags_is_refused_until_it_is_named(original, folder):
    pd.read_csv(folder / "tags.csv").to_csv(folder / "tag.dat", sep=" ", index=False)
    (folder / "tags.csv").unlink()
    with pytest.raises(InputError, match=r"tag\.dat: this file seems to hold tag recaptures"):
        open_study(folder)
    assert_same(open_study(folder, {"tags": folder / "tag.dat"}), open_study(original))


def first_row(**values):
    return lambda table: pd.concat([table[:1].assign(**values), table[1:]])


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("weights", first_row(weight=0), "line 2: the weight is 0.0, but must be positive"),
        ("weights", first_row(fleet="Autum"), "line 2: there is no fleet or survey called Autum"),
        ("weights", first_row(fleet=0), "there is no fleet 0. They count from 1: 1 is fleet_1"),
        ("weights", first_row(age=3), "line 3: this observation of Autumn has a weight already"),
        ("weights", lambda x: x.drop(columns="weight"), "lacks weight"),
        (
            "weights",
            lambda x: x.assign(age=x["age"] - 1),
            "line 2: the age is missing or is none of those",
        ),
        (
            "weights",
            lambda x: x.assign(year=x["year"] - 100),
            "the rows of Autumn are for 1880-1891",
        ),
        ("tags", first_row(Yearclass=3), "line 2: Yearclass is 3, but must be a year of birth"),
        ("correlations", lambda x: x[1:], "Spring has no correlation of ages 2 and 3 in 1980"),
        ("correlations", first_row(correlation=-0.95), "in 1980 are not a positive definite"),
        (
            "correlations",
            first_row(correlation=40),
            "line 2: the correlation is 40.0, but must lie",
        ),
        (
            "tags",
            first_row(RecaptureY=1970),
            "line 2: the year class, the release and the recapture",
        ),
        ("tags", first_row(r=5000), "line 2: more fish were recaptured than were released"),
        ("tags", first_row(Type=0), "line 2: Type is 0"),
        ("tags", lambda x: x.drop(columns="R"), "needs one column called R or released"),
    ],
)
def test_a_faulty_table_is_refused_with_its_row(folder, name, change, message):
    edit(folder / f"{name}.csv", change)
    with pytest.raises(InputError, match=f"{name}.csv.*{re.escape(message)}"):
        open_study(folder)


def test_rows_outside_the_fit_are_named(folder):
    edit(folder / "weights.csv", first_row(year=1970))
    edit(folder / "tags.csv", first_row(ReleaseY=1979, Yearclass=1975))
    notes = all_notes(open_study(folder))
    assert "weights.csv: not used: line 2. Autumn is fitted only in 1980-1991" in notes
    assert "tags.csv: not used: line 2. Their year of release is outside" in notes


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"sam": {"corFlag": [3, 2]}},
            "sam.corFlag: a separable F, which is 3, needs a single catch",
        ),
        ({"sam": {"corFlag": [0, 1, 2]}}, "sam.corFlag: it has 3 values, but needs one for each"),
        ({"sam": {"keyVarObs": [0] * 30}}, "sam.keyVarObs: it has 30 values, but needs 7 by 5"),
        ({"sam": {"keyLogFsta": [0] * 35}}, "fleet_1 and fleet_2 share a state"),
        ({"sam": {"keyVarObs": [[0] * 7] * 5}}, "sam.keyVarObs: it has 5 rows, but needs 7"),
        (
            {"fixed": {"logsdlogn": -1, "n_sd": 0.3}},
            "fixed.logSdLogN: fixed.n_sd also sets n_sd[2]",
        ),
        ({"sam": {"fracMixN": [0.1, 0]}}, "sam.fracMixN: it has 2 values"),
        ({"sam": {"fracMixF": 10}}, "fracMixF holds '10', but takes shares from 0 to 1"),
        (
            {"sam": {"obsLikelihoodFlag": ["ALN", *["LN"] * 6]}},
            "part of a sum needs lognormal errors",
        ),
        (
            {"sam": {"keyXtraSd": [5, 1980, 2, 0]}},
            "a row for Index, which is no fleet with lognormal",
        ),
        ({"sam": {"stockRecruitmentModelCode": 92}}, "is 92, and that is a spline"),
        (
            {"sam": {"stockRecruitmentModelCode": 3, "constRecBreaks": [1988, 1985]}},
            "they must rise",
        ),
        (
            {"series": {"fleet_1": {"variance_link": "2+"}}},
            "series.sum: it takes its SDs from the catch",
        ),
        ({"series": {"sum": {"sd": "2+"}}}, "series.sum.sd: this is not for a sum of fleets"),
        ({"series": {"sum": {"sum_of": [2]}}}, "series.sum: none of its fleets catches age 5-6"),
        ({"series": {"Index": {"follows": "fbar", "power": "0+"}}}, "not for this kind of index"),
        ({"fleets": ["fleet_1"]}, "fleets: it must name each catch fleet once"),
        ({"fixed": {"rec_pars": [1, 2]}}, "fixed.rec_pars: this model has no such parameter"),
        (
            {"fixed": {"logSdLogN": [0]}},
            "fixed.logSdLogN: it has 1 values, but needs 2, for n_sd[2]",
        ),
        ({"start": {"logFpar": 3e5}}, "300000 is not possible on SAM's scale"),
        ({"fixed": {"n_sd": [0.1, 0.2]}}, "it should be a valid number"),
    ],
)
def test_an_impossible_option_is_refused_by_name(original, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        open_study(original, keys)


def test_a_list_under_sams_name_follows_the_order_of_its_keys():
    keys = {"keyVarObs": [[2] * 6, [0] * 6, [1] * 6]}
    study = open_study("codlike", {"sam": keys, "fixed": {"logSdLogObs": [-1, None, 0]}})
    values = {str(key): x for _, key, x in study.stocks[0].sam_values}
    assert values == pytest.approx(
        {"observation_sd[Spring,1-5]": np.exp(-1), "observation_sd[catch,1-6]": 1}
    )


def test_a_fleet_without_catch_weights_is_refused(folder):
    (folder / "cw_2.dat").unlink()
    with pytest.raises(InputError, match="there is no catch_weight for fleet_2"):
        open_study(folder)


def test_a_fault_in_the_landed_fraction_only_loses_the_landings(folder):
    (folder / "lf.dat").write_text("Landed\n1 1\n1980 1991\n2 6\n3\n80\n")
    study = open_study(folder)
    assert "landed_fraction" not in study.stocks[0].biology
    assert (
        "Landings and discards are not reported, because of this fault. lf.dat, line 6"
        in all_notes(study)
    )


def test_a_younger_plus_group_keeps_the_catch_and_the_landings_of_each_fleet(original):
    def totals(study):
        (inputs,) = study.stocks
        biology = {name: x[4:] for name, x in inputs.biology.items()}
        caught = np.stack([x.on(inputs.years[4:], inputs.ages, 0) for x in inputs.catch_fleets], 1)
        landed = biology["landed_fraction"] * biology["landing_weight"]
        return [(caught * x).sum(-1) for x in (1, biology["catch_weight"], landed)]

    cut = open_study(original, {"ages": [2, 4], "f_ages": [2, 3]})
    np.testing.assert_allclose(totals(cut), totals(open_study(original)))


def test_a_peel_cuts_tags_by_their_recapture_and_keeps_what_is_fixed(original):
    study = open_study(original, {"fixed": {"logitReleaseSurvival": 0}})
    peel = earlier_study(study, 1991, 3, ())
    assert peel.stocks[0].tags.records.year.max() == 1988
    assert open_study(original, {"last_year": 1988}).stocks[0].tags.records.year.max() == 1988
    assert peel.settings.fixed == {"tag_survival[1]": 0.5}
    np.testing.assert_equal(
        peel.stocks[0].known_errors.weights, study.stocks[0].known_errors.weights[:-3]
    )


@pytest.mark.parametrize(
    ("name", "keys", "gone"),
    [
        ("cod_weights", {"surveys": ["IBTS_Q3_gam"]}, "IBTS_Q1_gam"),
        ("cod_extra_sd", {"surveys": ["IBTS_Q3_gam"]}, "IBTS_Q1_gam"),
        ("cod_two_fleets_summed", {"first_year": 1980}, "sum"),
        ("cod_two_fleets_summed", {"ignore": "cn_sum.dat"}, "sum"),
        ("mackerel_tags", {"ignore": "tags.csv"}, "tags"),
    ],
)
def test_a_fleet_that_is_left_out_takes_its_rows_of_the_keys_with_it(reference, name, keys, gone):
    full, cut = (open_study(reference / "state_space_more" / name, x).stocks[0] for x in ({}, keys))
    assert [*cut.order] == [x for x in full.order if x != gone]
    for parameter in "q", "observation_sd":
        assert cut.shared[parameter].names == [
            x for x in full.shared[parameter].names if gone not in x
        ]
    assert all(cut.options[x] == full.options[x] for x in cut.options)
    assert (cut.known_errors.multiplier_keys >= 0).sum() == (
        full.known_errors.multiplier_keys >= 0
    ).sum()


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        ({"surveys": ["Autumn", "Spring", "Index"]}, "That is not the survey file's order"),
        ({}, "keyCorObs has no effect on Spring, whose obsCorStruct is not AR"),
        ({}, "The weights of Autumn are relative precisions"),
        ({"sam": {"constRecBreaks": [1985]}}, "constRecBreaks has no effect"),
        ({"sam": {"keyXtraSd": [3, 1950, 2, 0]}}, "keyXtraSd has rows for 1950"),
        ({"sam": {"fixVarToWeight": 1}, "ignore": "weights.csv"}, "there are no weights"),
    ],
)
def test_a_key_that_may_not_do_what_was_meant_gets_a_note(original, keys, note):
    assert note in all_notes(open_study(original, keys))


def test_a_folder_of_tables_keeps_one_catch_under_successive_names_and_an_empty_weights_file(
    tmp_path,
):
    study = open_study("codlike")
    for name, content in study.tables.items():
        (tmp_path / f"{name}.csv").write_bytes(content)
    edit(tmp_path / "catch.csv", lambda x: x.assign(fleet=np.where(x["year"] < 2000, "old", "new")))
    (tmp_path / "weights.csv").write_text("fleet,year,age,weight\n")
    assert_same(open_study(tmp_path, study.resolved()), study)
    assert (
        len(
            open_study(tmp_path, study.resolved(), {"fleets": ["old", "new"]})
            .stocks[0]
            .catch_fleets
        )
        == 2
    )


def test_a_correlation_between_ages_is_refused_for_a_survey_of_one_age():
    with pytest.raises(InputError, match=r"series\.Spring\.correlation: 1\+ spans no two"):
        open_study("codlike", {"series": {"Spring": {"ages": [1, 1], "correlation": "1+"}}})
