"""The folders in which SAM's stocks are kept are read as they are saved, with nothing passed over."""

import io
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfish
from jaxfish import InputError
from jaxfish.study.study import open_study
from tests.inputs import FAULTS, all_notes, copy_of, in_year, model_input

FULL, SUMMED = (FAULTS / "plus-group-dropped" / name for name in ("full", "summed"))
CONFIGURATION = "$corFlag\n 1\n$keyVarLogN\n 0 1 1 2 2\n$fbarRange\n 2 4\n"
SAM = {"corFlag": [1], "keyVarLogN": [0, 1, 1, 2, 2], "fbarRange": [2, 4]}


@pytest.fixture
def folder(tmp_path):
    return copy_of("plus-group-dropped/summed", tmp_path)


def same_stock(study, **settings):
    return model_input(study.stocks) == model_input(open_study(SUMMED, settings).stocks)


def change(path, old, new):
    content = path.read_text()
    assert old in content
    path.write_text(content.replace(old, new, 1))


def test_blue_whiting_fits_as_its_working_group_saved_it(reference):
    folder = reference / "ices" / "stocks" / "blue_whiting_2024"
    result = jaxfish.fit(folder)
    expected = pd.read_csv(folder / "expected" / "summary.csv").rename(columns=str.lower)
    assert result.converged
    assert result.objective == pytest.approx(305.874074, abs=1e-6)
    ssb = result.series.query("quantity == 'ssb'")["estimate"]
    assert ssb.tolist() == pytest.approx(expected["ssb"].tolist(), rel=1e-4)


@pytest.mark.parametrize(
    ("data", "configuration"),
    [
        (".", "conf.cfg"),
        (".", "modelConf.cfg"),
        (".", "settings.txt"),
        ("data", "conf/model.cfg"),
        ("Data", "Conf/final.cfg"),
        ("boot/data", "boot/data/model.cfg"),
        ("bootstrap/data", "bootstrap/data/sam_config/model.cfg"),
        ("boot/data/sam_data", "boot/data/sam_config/conf.cfg"),
        ("boot/initial/data", "boot/initial/data/model.cfg"),
    ],
)
def test_the_data_and_the_configuration_are_found_in_each_usual_layout(
    tmp_path, data, configuration
):
    shutil.copytree(SUMMED, tmp_path / data, dirs_exist_ok=True)
    (tmp_path / configuration).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / configuration).write_text(CONFIGURATION)
    if data.startswith("boot"):  # TAF writes tables of its own into data.
        (tmp_path / "data").mkdir()
        (tmp_path / "data" / "survey.csv").write_text("Year,1,2\n2001,3,4\n")
    for study in open_study(tmp_path), open_study(None, {"lowestoft": tmp_path}):
        assert study.settings.sam == SAM
        assert same_stock(study, sam=SAM)


def test_a_data_folder_takes_the_configuration_beside_it(tmp_path):
    shutil.copytree(SUMMED, tmp_path / "data")
    (tmp_path / "conf").mkdir()
    (tmp_path / "conf" / "model.cfg").write_text(CONFIGURATION)
    assert open_study(tmp_path / "data").settings.sam == SAM


def test_haddock_takes_its_own_configuration_under_any_name(reference, tmp_path):
    source = reference / "state_space" / "neaHaddockPredVar"
    for path in source.glob("*.dat"):
        shutil.copyfile(path, tmp_path / path.name)
    assert "SAM's default configuration is used" in all_notes(open_study(tmp_path))
    keys = json.loads((source / "own" / "config.json").read_text())
    saved = (f"${k}\n{' '.join(map(str, np.ravel(x)))}\n" for k, x in keys.items() if k != "fleets")
    (tmp_path / "conf.cfg").write_text("".join(saved).replace("None", "NA"))
    named = open_study(source, {"sam_config": source / "own" / "config.json"})
    assert model_input(open_study(tmp_path).stocks) == model_input(named.stocks)


def test_two_configurations_need_a_choice(folder):
    for name in "a.cfg", "b.cfg":
        (folder / name).write_text(CONFIGURATION)
    with pytest.raises(InputError, match=r"a\.cfg and b\.cfg each hold a SAM configuration"):
        open_study(folder)
    assert "Not used: b.cfg" in all_notes(open_study(folder, {"sam_config": folder / "a.cfg"}))


def test_one_of_sams_keys_changes_that_key_alone(folder):
    (folder / "model.cfg").write_text(CONFIGURATION)
    (folder / "study.toml").write_text("sam = { corFlag = 2 }\n")
    assert open_study(folder).settings.sam == SAM | {"corFlag": [2]}
    changed = open_study(folder, {"sam": {"fbarrange": [1, 3]}}).settings.sam
    assert changed == SAM | {"corFlag": [2], "fbarRange": [1, 3]}
    assert "sam.corFlg. SAM has no such key" in all_notes(
        open_study(folder, {"sam": {"corFlg": 0}})
    )
    overruled = open_study(folder, {"f_correlation": "none"})
    assert "not used: sam.corFlag. The setting f_correlation goes over it" in all_notes(overruled)


def test_the_rest_of_a_keys_line_is_skipped_as_in_sam(folder):
    legend = '$obsCorStruct | Possible values are: "ID" "AR" "US"\n "ID" "ID" "ID"\n'
    (folder / "model.cfg").write_text(legend + CONFIGURATION.replace("$corFlag", "$corFlag 0 1 2"))
    assert open_study(folder).settings.sam == SAM | {"obsCorStruct": ["ID"] * 3}


def test_every_unsupported_option_is_named_at_once(folder):
    options = {
        "stockRecruitmentModelCode": 90,
        "seasonTimes": "0 0.5 1",
        "keyLogFmu": 0,
        "newKey": 2,
    }
    (folder / "model.cfg").write_text(
        CONFIGURATION + "".join(f"${k}\n{x}\n" for k, x in options.items())
    )
    (folder / "tag.dat").write_text("ReleaseY RecaptureY R r\n2011 2012 100 3\n")
    with pytest.raises(InputError) as caught:
        open_study(folder)
    assert all(name in str(caught.value) for name in (*options, "tag.dat"))


def test_the_keys_of_a_newer_sam_are_named_and_accepted_at_their_defaults(reference):
    study = open_study(reference / "ices" / "stocks" / "western_baltic_herring_2026")
    unused = {x.name for x in study.inventory if (x.kind, x.status) == ("key", "unused")}
    assert {"keyLogFboundTAC_kappa", "recVarScaleDegree", "fecundityScaling"} <= unused
    assert not any(x.warning for x in study.inventory if x.kind == "key")


def test_a_line_of_weights_is_refused_by_name_and_other_code_is_named(folder):
    original = (folder / "cn.dat").read_text()
    (folder / "cn.dat").write_text(original + "#' @weight\n#' 1 1 1 1 1\n")
    with pytest.raises(InputError, match=r"cn\.dat, line 26: .* attribute @weight"):
        open_study(folder)
    (folder / "cn.dat").write_text(original + "#' x <- 1\n")
    assert "cn.dat: not used: line 26" in all_notes(open_study(folder))


def test_propf_and_propm_are_read_and_their_absence_is_noted(folder):
    for kind in "fm":
        (folder / f"p{kind}.dat").unlink()
    assert "There is no pf.dat. The share of F before spawning was taken as 0" in all_notes(
        open_study(folder)
    )
    for kind, share in ("f", 0.3), ("m", 0.6):
        (folder / f"prop{kind}.dat").write_text(f"Share\n1 7\n2001 2021\n1 5\n3\n{share}\n")
    biology = open_study(folder).stocks[0].biology
    assert (biology["f_before_spawning"] == 0.3).all()
    assert (biology["m_before_spawning"] == 0.6).all()


@pytest.mark.parametrize("names", [("cn.dat", "cn_00002.dat"), ("cn_1.dat", "cn_3.dat")])
def test_catch_files_that_may_or_may_not_be_fleets_are_refused(folder, names):
    content = (folder / "cn.dat").read_bytes()
    (folder / "cn.dat").unlink()
    for name in names:
        (folder / name).write_bytes(content)
    message = f"{names[0]} and {names[1]} all hold catch numbers. If they are fleets, call them"
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        open_study(folder)
    assert "cn_1.dat, cn_2.dat" in str(caught.value)
    assert same_stock(open_study(folder, {"ignore": names[1]}))


@pytest.mark.parametrize("name", ["survey_cv.dat", "cn_2019.dat", "fleet.txt", "cvs.csv"])
def test_any_other_file_of_data_is_named(folder, name):
    shutil.copyfile(folder / "survey.dat", folder / name)
    study = open_study(folder)
    assert same_stock(study)
    assert f"Not used: {name}." in all_notes(study)


@pytest.mark.slow
def test_a_vpa_index_file_is_followed():
    result = jaxfish.fit(FAULTS / "vpa-index-file", f_ages=[2, 4])
    assert result.objective == pytest.approx(-22.9318, abs=5e-5)
    assert in_year(result, "ssb", 2020) == pytest.approx(12544, abs=0.5)
    assert same_stock(open_study(FAULTS / "vpa-index-file" / "dab4idx.dat"))


def test_a_vpa_set_is_found_by_the_places_in_its_index_or_else_by_its_names(tmp_path):
    folder = copy_of("vpa-index-file", tmp_path)
    lines = (folder / "dab4idx.dat").read_text().splitlines()
    (folder / "dab4idx.dat").unlink()
    assert same_stock(open_study(folder))
    for i, name in enumerate(lines):
        if name.endswith(".dat"):
            (folder / name).rename(folder / f"file{i}.txt")
            lines[i] = f"C:\\WG\\FILE{i}.TXT"
    (folder / "index.txt").write_text("\r\n".join(lines))
    assert same_stock(open_study(folder))
    (folder / "file8.txt").unlink()
    with pytest.raises(InputError, match=r"lists .*FILE8.TXT for the share of F before spawning"):
        open_study(folder)


def test_a_catch_weight_of_zero_is_only_noted(folder):
    change(folder / "cw.dat", "0.103", "0")
    assert "catch_weight is 0 in 2001 (age 1)" in all_notes(open_study(folder))


@pytest.mark.parametrize(
    "settings", [{"series": {"catch": {"ages": [1, 5]}}}, {"ages": [1, 5]}, {"sam": {"maxAge": 5}}]
)
def test_older_fish_are_summed_into_the_plus_group(settings):
    order = {"surveys": ["Spring", "Autumn"]}
    (cut,), (summed,) = open_study(FULL, settings | order).stocks, open_study(SUMMED).stocks
    for ours, theirs in zip(cut.fleets, summed.fleets, strict=True):
        assert ours.values == pytest.approx(theirs.values, nan_ok=True)
    for name, values in summed.biology.items():
        assert cut.biology[name] == pytest.approx(
            values, abs=5e-4
        )  # The files have three decimals.


@pytest.mark.slow
def test_a_fit_with_a_younger_plus_group_is_that_of_the_summed_files():
    result = jaxfish.fit(FULL, f_ages=[2, 4], series={"catch": {"ages": [1, 5]}})
    figures = [in_year(result, name, 2020) for name in ("ssb", "f", "catch")]
    assert figures == pytest.approx([12544, 0.2206, 2768], rel=3e-4)


@given(st.integers(3, 9))
def test_any_plus_group_keeps_the_catch_in_numbers_and_in_weight(oldest):
    def totals(design):
        catch = design.fleets[0].values
        return [*catch.sum(1), *(catch * design.biology["catch_weight"][: len(catch)]).sum(1)]

    (cut,), (full,) = (open_study(FULL, keys).stocks for keys in ({"ages": [1, oldest]}, {}))
    assert cut.ages[-1] == oldest
    assert totals(cut) == pytest.approx(totals(full), rel=1e-12)
    spring, whole = (next(x for x in each.fleets if x.name == "Spring") for each in (cut, full))
    assert np.nansum(spring.values) == pytest.approx(np.nansum(whole.values))


def test_catch_that_is_in_no_plus_group_is_named_with_its_share():
    catch = open_study(FULL).stocks[0].fleets[0].values
    study = open_study(FULL, {"series": {"catch": {"ages": [1, 5], "plus_group": False}}})
    assert "age 6-9 of catch. They are outside" in all_notes(study)
    assert f"{catch[:, 5:].sum() / catch.sum():.1%} of the catch in numbers" in all_notes(study)


@pytest.mark.slow
def test_a_surveyed_age_without_a_key_has_a_catchability_of_1():
    unkeyed = [[-1] * 5, [0, 1, 2, -1, -1], [3, 4, 4, -1, -1]]
    keyed = [[-1] * 5, [0, 1, 2, 5, -1], [3, 4, 4, -1, -1]]
    result = jaxfish.fit(SUMMED, sam={"keyLogFpar": unkeyed})
    expected = jaxfish.fit(SUMMED, sam={"keyLogFpar": keyed}, fixed={"q[Spring,4]": 1})
    assert result.objective == pytest.approx(expected.objective, abs=1e-6)
    assert any(
        "Spring at age 4, so its catchability there is 1" in x for x in result.summary["notes"]
    )


@pytest.mark.slow
def test_a_power_applies_to_an_index_of_biomass(folder):
    ssb = jaxfish.fit(SUMMED).series.query("quantity == 'ssb'")["estimate"]
    noise = np.random.default_rng(0).lognormal(0, 0.05, len(ssb))
    rows = "".join(f"1 {x:.6g}\n" for x in 3 * ssb**0.5 * noise)
    with (folder / "survey.dat").open("a") as file:
        file.write(f"Eggs\n2001 2021\n1 1 0 0\n-1 -1\n{rows}")
    powers = [[-1] * 5] * 3 + [[0, -1, -1, -1, -1]]
    result = jaxfish.fit(folder, sam={"keyQpow": powers})
    q, power = (result.estimates.loc[f"{name}[Eggs]"] for name in ("q", "q_power"))
    assert power["lower"] < 0.5 < power["upper"] < 1
    fitted = result.fitted.query("series == 'Eggs'")["fitted"].to_numpy()
    ssb = result.series.query("quantity == 'ssb'")["estimate"].to_numpy()
    assert fitted == pytest.approx(q["estimate"] * ssb ** power["estimate"])
    with pytest.raises(InputError, match="variance link on an index of biomass is not supported"):
        open_study(folder, {"sam": {"predVarObsLink": powers}})


def test_yearly_totals_are_not_taken_for_catch_at_every_age(folder):
    shutil.copyfile(FAULTS / "vpa-index-file" / "dab4la.dat", folder / "cn.dat")
    with pytest.raises(InputError, match="format code is 5, which repeats one value"):
        open_study(folder)


@pytest.mark.parametrize("missing", ["", "NA"])
@pytest.mark.parametrize("extra", [{}, {"n": 120}])
def test_surveys_with_a_column_for_each_age_keep_their_own_ages(folder, missing, extra):
    long = pd.read_csv(io.BytesIO(open_study(folder).tables["index"]))
    wide = long.pivot(index=["year", "series"], columns="age", values="value").assign(**extra)
    wide.to_csv(folder / "wide.csv", na_rep=missing)
    study = open_study(folder, {"index": folder / "wide.csv"})
    assert same_stock(study)
    assert ("wide.csv: not used: n." in all_notes(study)) == bool(extra)


@pytest.mark.parametrize(
    "keys", [{"ages": [1, 7]}, {"series": {"catch": {"ages": [1, 7]}}}, {"sam": {"maxAge": 7}}]
)
def test_the_plus_group_can_be_moved_under_a_saved_configuration(reference, keys):
    folder = reference / "ices" / "stocks" / "blue_whiting_2024"
    (full,), (cut,) = open_study(folder).stocks, open_study(folder, keys).stocks
    for name in "f", "q", "observation_sd":
        ours, theirs = (x.shared[name].keys[:, :7].ravel() for x in (cut, full))
        assert ((ours[:, None] == ours) == (theirs[:, None] == theirs)).all()
    assert cut.ages[-1] == 7
    assert np.nansum(cut.fleets[1].values) == pytest.approx(np.nansum(full.fleets[1].values))


def test_an_override_of_an_unsupported_key_lifts_its_refusal_with_a_note(folder):
    (folder / "model.cfg").write_text(CONFIGURATION + "$keyScaleMModel\n1\n")
    study = open_study(folder, {"sam": {"keyScaleMModel": 0}})
    assert study.settings.sam == SAM
    assert "not used: keyScaleMModel. The study overrides it" in all_notes(study)
