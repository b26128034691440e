"""The manual's example through two years: its files, its defaults, and what changed between them."""

import html
import json
import shutil
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxfish
from jaxfish.cli.commands import app
from tests.test_docs import ROOT, blocks

HOSTILE = '=HYPERLINK("x") <script>&$\\frac$'


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The bundled stock with the manual's table `advice`, and last year's sheet in its place."""
    folder = jaxfish.new("codlike", tmp_path_factory.mktemp("advice") / "cod")
    with (folder / "study.toml").open("a") as file:
        file.write("\n" + blocks(ROOT / "docs" / "advice.md", "toml")[0])
    last = int(jaxfish.fit(folder).series["year"].max())
    jaxfish.advice(folder, out=folder / "advice" / "old", last_year=last - 2, peels=0, report=False)
    return folder


@pytest.fixture(scope="module")
def sheet(study):
    keys = {"tac": 91_000, "peels": 1, "title": HOSTILE, "options": {HOSTILE: {"f": 0.1}}}
    return jaxfish.advice(study, out=study / "advice" / "new", **keys, sag={"stockcode": HOSTILE})


def test_the_advice_is_sam_s_forecast_at_the_rule_s_f(study, sheet):
    year, points, row = sheet.summary["year"], sheet.summary["points"], sheet.options.iloc[0]
    assert row["f"] == pytest.approx(
        points["fmsy"] * min(1, row["advice_year_biomass"] / points["btrigger"])
    )
    series = sheet.tables["series"].set_index("year")
    base = series.index[~series["is_forecast"]].max()
    recent = {"ave.years": f"{year - 4}:{year - 2}", "overwriteSelYears": f"{year - 4}:{year - 2}"}
    recent["rec.years"] = f"{year - 11}:{year - 2}"
    fval = [series["f"][year - 2]] * (year - base) + [row["f"]] * 2
    theirs = jaxfish.forecast(study, fval=fval, nosim=5000, **recent).options.iloc[0]
    assert (sheet.advice, row["biomass"]) == pytest.approx((theirs["catch"], theirs["biomass"]))


def test_the_sheet_names_every_default(sheet):
    stated = " ".join(sheet.tables["assumptions"]["source"])
    for key in [
        "intermediate",
        "year",
        "biology_years",
        "selectivity_years",
        "recruitment_years",
        "below_blim",
    ]:
        assert key in stated
    assert "Set by tac" in stated
    assert not [x for x in sheet.summary["notes"] if "F40%" in x or "reference points" in x]


def test_last_year_s_sheet_gives_the_previous_advice_and_the_causes_of_the_change(study, sheet):
    old = jaxfish.load(study / "advice" / "old")
    assert old.summary["year"] == sheet.summary["year"] - 1
    assert any("in previous does not exist" in x for x in old.problems)
    assert sheet.options["advice_change"][0] == pytest.approx(sheet.advice / old.advice - 1)
    parts = sheet.tables["changes"].set_index("cause")["catch"]
    assert parts["Total"] == pytest.approx(sheet.advice - old.advice)
    assert parts.iloc[:-1].sum() == pytest.approx(parts["Total"])
    assert parts["Its biology"] == pytest.approx(0, abs=1e-6)  # It is the same in every year.
    assert parts["The reference points"] == 0
    assert abs(parts["Other causes"]) < 0.05 * old.advice


def test_a_deterministic_change_has_no_other_causes(study, tmp_path):
    keys = {
        "deterministic": True,
        "peels": 0,
        "report": False,
        "below_blim": "formula",
    }
    last = jaxfish.load(study / "advice" / "old").summary["year"] - 2
    old = jaxfish.advice(study, out=tmp_path, last_year=last, **keys)
    new = jaxfish.advice(study, previous=tmp_path, fmsy=0.25, **keys)
    parts = new.tables["changes"].set_index("cause")["catch"]
    assert parts["The reference points"] < 0
    assert abs(parts["Other causes"]) < 1e-6 * old.advice
    assert "FMSY" in new.tables["comparison"]["quantity"].tolist()
    with pytest.raises(jaxfish.InputError, match=r"holds the advice for .*would be replaced"):
        jaxfish.advice(study, previous=tmp_path, out=tmp_path, **keys)


def test_data_that_were_not_brought_up_to_date_get_a_caution(study, sheet):
    keys = {"deterministic": True, "peels": 0}
    assert not [x for x in sheet.problems if "up to date" in x or "no new year" in x]
    names = sheet.summary["assessments"][0]["indices"]
    old_surveys = jaxfish.advice(study, **keys, series={x: {"years": [1990, 2021]} for x in names})
    assert any("the latest index ends in 2021" in x for x in old_surveys.problems)
    assert any("tac is the same as on the last sheet" in x for x in old_surveys.problems)
    one = jaxfish.advice(study, **keys, series={"Spring": {"years": [1990, 2021]}})
    assert any("no new year of Spring" in x for x in one.problems)
    old_catch = jaxfish.advice(study, **keys, last_year=2021, tac=91_000)
    assert any("the catch data have not been brought up to date" in x for x in old_catch.problems)


def test_a_stale_year_and_a_status_quo_far_above_the_tac_get_cautions(study):
    keys = {"deterministic": True, "peels": 0}
    stale = jaxfish.advice(study, **keys, last_year=2022, year=2023)
    assert any("left over from the last advice" in x for x in stale.problems)
    assert any(
        "well above the TAC" in x for x in jaxfish.advice(study, **keys, tac=50_000).problems
    )


def test_the_output_loads_and_repeats_the_run_without_last_year_s_folder(study, sheet, tmp_path):
    moved = shutil.copytree(study / "advice" / "new", tmp_path / "moved")
    for other in jaxfish.load(moved), jaxfish.advice(moved):
        assert other.advice == sheet.advice
        assert other.tables.keys() == sheet.tables.keys()
        for name, table in sheet.tables.items():
            pd.testing.assert_frame_equal(other.tables[name], table, check_dtype=False)
    assert repr(jaxfish.load(moved)) == repr(sheet)
    assert json.loads((moved / "summary.json").read_text())["advice"] == sheet.advice


def test_a_user_s_text_stays_text(study, sheet):
    out = study / "advice" / "new"
    page = (out / "report.html").read_text("utf-8")
    assert "<script>" not in page + sheet._repr_html_()
    assert HOSTILE in html.unescape(page)
    assert page.count("data:image/png") == 3
    assert ElementTree.parse(out / "sag.xml").find("StockCode").text == HOSTILE
    cells = [x for tab in openpyxl.load_workbook(out / "advice.xlsx") for row in tab for x in row]
    assert [x.data_type for x in cells if x.value == HOSTILE] == ["s"]
    assert not [x for x in cells if x.data_type == "f"]
    assert "\n=" not in (out / "options.csv").read_text().replace('"', "")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"blim": 50.0}, "advice.blim: it is 50, but the stock's biomass"),
        ({"tac": 4e7}, "advice.tac: it is 40,000,000, but the stock's catch"),
        ({"intermediate": {"catch": 3e6}}, "cannot be taken"),
        ({"future_recruitment": 160}, "the unit of the numbers at age"),
        ({"tac_for": "landings"}, "only the catch"),
    ],
)
def test_a_weight_that_does_not_suit_the_stock_is_refused(study, keys, message):
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.advice(study, **keys)


def test_an_unreachable_target_has_no_numbers_and_says_why(study):
    sheet = jaxfish.advice(study, peels=0, deterministic=True, options={"ssb": 1e7, "catch": 1e7})
    missed = sheet.options.iloc[-2:]
    assert not missed["target_met"].any()
    assert np.isnan(missed[["catch", "f", "biomass"]]).all(axis=None)
    assert "even with zero catch" in repr(sheet)


def test_a_fit_that_did_not_converge_is_marked_in_every_file(study, tmp_path):
    arguments = ["advice", str(study), "--out", str(tmp_path), "--set", "max_evaluations=2"]
    done = CliRunner().invoke(app, arguments)
    assert done.exit_code == 3
    assert "NOT CONVERGE" in done.output
    for name in "report.html", "sag.xml":
        assert "NOT CONVERGED" in (tmp_path / name).read_text("utf-8")
    assert all(
        "NOT CONVERGED" in x["A1"].value for x in openpyxl.load_workbook(tmp_path / "advice.xlsx")
    )
    assert not any(pd.read_csv(x)["converged"].any() for x in tmp_path.glob("*.csv"))
