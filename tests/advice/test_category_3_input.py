"""A category 3 study's files, its faults, its sheet, and its update in a later year."""

import json
import subprocess
import sys
from xml.etree import ElementTree

import pandas as pd
import pytest

import jaxfish
from jaxfish import InputError
from tests.advice.test_category_3 import INDEX, TABLES, advice, steps

CATCH, SURVEY, LENGTHS = TABLES.values()
GROWTH = {"linf": 55, "k": 0.16}
HALVES = pd.concat([LENGTHS.assign(catch_category=x) for x in ("Landings", "Discards")])


def with_index(year, value):
    return SURVEY.assign(index=SURVEY["index"].where(SURVEY["year"] != year, value))


@pytest.mark.parametrize(
    "changes",
    [
        {"lengths": HALVES},
        {
            "lengths": LENGTHS.pivot(
                index="year", columns="length_cm", values="numbers"
            ).reset_index()
        },
        {
            "lengths": LENGTHS.pivot(
                index="length_cm", columns="year", values="numbers"
            ).reset_index()
        },
        {"lengths": LENGTHS.set_axis(["Year", "MeanLength", "Frequency"], axis=1)},
        {"lengths": LENGTHS.assign(length_cm=[f"{x}-{x + 2}" for x in LENGTHS["length_cm"]])},
        {"catch": CATCH.drop(columns="catch")},
        {"catch": CATCH.drop(columns="discards")},
        {
            "catch": CATCH.set_axis(
                ["Year", "ICES advice", "ICES landings (t)", "Discards", "Total"], axis=1
            )
        },
        {
            "index": SURVEY.assign(other=SURVEY["year"] % 7 + 1).drop(columns="cv"),
            "series": "Index",
        },
        dict.fromkeys(["catch", "index"], CATCH.merge(SURVEY, how="left")),
        {
            "catch": pd.concat([CATCH.assign(stock="a"), CATCH.assign(stock="b", catch=-1)]),
            "stock": "A",
        },
    ],
)
def test_other_layouts_give_the_same_advice(changes):
    assert steps("rfb", **GROWTH, **changes) == pytest.approx(steps("rfb", **GROWTH))


def test_a_workbook_and_files_of_other_names(tmp_path):
    with pd.ExcelWriter(tmp_path / "stock.xlsx") as book:
        for name, table in TABLES.items():
            table.to_excel(book, sheet_name=name, index=False)
    expected = advice("rfb", **GROWTH).advice
    assert jaxfish.advice(tmp_path / "stock.xlsx", rule="RFB", **GROWTH).advice == expected
    folder = jaxfish.new("category_3", tmp_path / "study")
    (folder / "lengths.csv").unlink()
    LENGTHS.to_csv(folder / "lfd.csv", sep=";", decimal=",", index=False)
    (folder / "study.toml").write_text(
        'lengths = "lfd.csv"\n' + (folder / "study.toml").read_text()
    )
    assert jaxfish.advice(folder).advice == expected
    assert jaxfish.check(folder).summary["notes"] == []


@pytest.mark.parametrize(
    ("rule", "changes", "message"),
    [
        ("rbf", {}, "no rule called rbf"),
        ("rfb", {"linf": None}, "needs this, or else LF=M"),
        ("rfb", {"linf": 550}, "linf: it is 550, but 90% of the fish"),
        ("rfb", {"linf": 5.5}, "linf: it is 5.5, but 90% of the fish"),
        ("rfb", {"lmat": 260}, "lmat is 260, but must be below linf"),
        ("rfb", {"length_unit": "mm"}, "is in cm"),
        ("rfb", {"M": 0.2}, "multiplier or natural mortality"),
        ("rfb", {"lnif": 5}, "Did you mean linf"),
        ("rfb", {"class_width": 3}, "multiple of the table's 2"),
        ("rfb", {"lengths": pd.concat([LENGTHS, LENGTHS[:1]])}, "is also on"),
        ("rfb", {"lengths": HALVES.replace("Discards", "Total")}, "would be added to the others"),
        ("rfb", {"lengths": LENGTHS.query("year < 2021")}, "the lengths end in 2020"),
        ("rb", {"index": with_index(2021, None)}, "no value for 2021. To take the mean"),
        ("rb", {"index": SURVEY[-2:], "allow_gaps": True}, "no value for 2020-2022"),
        ("rb", {"index": with_index(2010, 0)}, "the index is 0 in 2010"),
        ("rb", {"index": pd.concat([SURVEY, SURVEY[:1]])}, "already has a value for 2005"),
        (
            "rb",
            {"index": SURVEY.assign(other=SURVEY["year"] % 7 + 1).drop(columns="cv")},
            "Set advice.series",
        ),
        ("rb", {"itrigger": 1000}, "itrigger: it is 1,000"),
        ("rb", {"previous_advice": 1.6e6}, "Give both in one unit"),
        ("rb", {"catch": CATCH.query("year < 2023"), "year": 2026}, "none for 2025"),
        ("rb", {"catch": CATCH.assign(landings=CATCH["landings"] * 1000)}, "exceed the catch"),
        (
            "rb",
            {"catch": CATCH.rename(columns={"catch": "catch (kt)"}), "unit": "t"},
            "in one unit",
        ),
        ("rb", {"tac": 1.6e6}, "advice.tac: it is 1,600,000"),
        ("rb", {"discard_rate": 27}, "discard_rate: It should be less than"),
        ("rb", {"year": 2023}, "also set last_data_year"),
        ("chr", {"lref": 40}, "Lmean was below LF=M in every year"),
        ("chr", {"harvest_rate": 0.2}, "harvest_rate: it is 0.2"),
        ("chr", {"harvest_rate_years": [1990]}, "1990 lack a catch"),
    ],
)
def test_faults_are_refused_with_their_cause(rule, changes, message):
    with pytest.raises(InputError, match=message):
        advice(rule, **GROWTH | changes)


@pytest.mark.parametrize(
    ("rule", "changes", "caution"),
    [
        ("rfb", {"k": 0.35}, "ICES would use the chr rule"),
        ("chr", {"harvest_rate_years": 5}, "ICES would use the rfb rule"),
        ("rb", {"k": 0.6}, "None of these rules"),
        ("rfb", {"k": None}, "k is not given"),
        ("rfb", {"lengths": LENGTHS.query("year < 2024")}, "The lengths end in 2023"),
        ("rb", {"index": SURVEY[:-1]}, "The index ends in 2023"),
        ("rb", {"index": with_index(2024, 0.5)}, "The last index is the lowest"),
        ("rb", {"index": with_index(2024, 1671)}, "index of 2024 is 1,671"),
        ("rb", {"previous_advice": 1400}, "in the catch table"),
        ("rb", {"catch": CATCH.assign(advice=5000)}, "far from the advice"),
        ("rb", {"catch": CATCH.drop(columns="advice")}, "mean catch of 2022-2024 stands for it"),
    ],
)
def test_doubts_are_cautions(rule, changes, caution):
    (problem,) = advice(rule, **GROWTH | changes).problems
    assert caution.casefold() in problem.casefold()


def test_gaps_and_zeros_in_the_index():
    index = INDEX["index"]
    sheet = advice("rb", index=with_index(2021, None), allow_gaps=True)
    assert sheet.summary["calculation"]["earlier_index"] == pytest.approx(
        index[[2020, 2022]].mean()
    )
    assert "no value for 2021" in sheet.problems[0]
    assert advice("rb", index=with_index(2024, 0), itrigger=1).advice == 0


def test_whatever_has_no_effect_is_named(tmp_path):
    folder = jaxfish.new("category_3", tmp_path)
    (folder / "effort.csv").write_text("year,effort\n2020,1\n")
    CATCH.assign(tac=5).to_csv(folder / "catch.csv", index=False)
    notes = " ".join(jaxfish.check(folder, itrigger=1, w=2, discard_survival=0.5).summary["notes"])
    for part in (
        "Not used: effort.csv",
        "not used: tac",
        "not used: advice.discard_survival, advice.w",
    ):
        assert part in notes
    assert "index.csv: not used: the years after 2022" in str(
        jaxfish.check(folder, last_data_year=2022)
    )
    assert "lengths.csv" in str(jaxfish.check(folder, rule="rb", lmat=None).summary["notes"])


def test_a_model_s_study_can_also_have_a_rule():
    keys = {"advice": {"rule": "rb", "catch_years": 3}}
    assert jaxfish.check("albacore_continuous", **keys).summary["model"] == "continuous_production"
    assert jaxfish.advice("albacore_continuous", **keys).summary["year"] == 1991


@pytest.mark.parametrize("rule", ["rfb", "chr"])
def test_an_update_needs_only_new_data_and_keeps_what_was_set_once(tmp_path, rule):
    keys = {
        "linf": 55,
        "k": 0.16,
        "f_over_m": 2,
        "previous": tmp_path,
        "report": False,
        "interval": 2,
    }
    first = advice(rule, **keys, last_data_year=2022, out=tmp_path / "2024")
    # The new data have a lower index on another scale, smaller fish, and no column of advice.
    smaller = LENGTHS.assign(length_cm=LENGTHS["length_cm"] - 6 * (LENGTHS["year"] > 2022))
    data = {"catch": CATCH.drop(columns="advice"), "lengths": smaller}
    data["index"] = with_index(2023, 0.1) * [1, 10, 1]
    second = advice(rule, **keys, **data, out=tmp_path / "2026")
    before, after = (x.summary["calculation"] for x in (first, second))
    assert after["previous_advice"] == first.advice
    assert after["itrigger"] == pytest.approx(10 * before["itrigger"])
    assert after.get("lref") == before.get("lref")
    assert after.get("harvest_rate", 0) == pytest.approx(before.get("harvest_rate", 0) / 10)
    assert "The index is now 10 times" in " ".join(second.problems)
    assert steps(rule, linf=55, f_over_m=2, **data)["itrigger"] == pytest.approx(1.4)
    assert jaxfish.advice(tmp_path / "2026").summary["calculation"] == after
    early = advice(rule, **keys, last_data_year=2023)
    assert "was to hold until 2025" in " ".join(early.problems)
    with pytest.raises(InputError, match="would be replaced"):
        advice(rule, **keys, out=tmp_path / "2024")


@pytest.mark.parametrize("rule", ["two_over_three", "lbi"])
def test_the_barest_sheets_are_written_and_read_back(tmp_path, rule):
    keys = {"index": SURVEY, "previous_advice": 100, "tac": 50}
    keys = {"lengths": LENGTHS[LENGTHS["year"] == 2024], "linf": 55} if rule == "lbi" else keys
    sheet = jaxfish.advice(rule=rule, **keys, out=tmp_path)
    assert repr(jaxfish.load(tmp_path)) == repr(sheet) == repr(jaxfish.advice(tmp_path))
    assert rule == "lbi" or sheet.options["tac_change"][0] == pytest.approx(sheet.advice / 50 - 1)


def test_the_sheet_is_written_without_jax_and_reads_back(tmp_path):
    code = "import sys, jaxfish; jaxfish.check('category_3'); jaxfish.advice('category_3', "
    code += "out=sys.argv[1], title='<b>Dab & =1'); assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, str(tmp_path)], check=True, timeout=120)
    sheet, page = jaxfish.load(tmp_path), (tmp_path / "report.html").read_text("utf-8")
    expected = jaxfish.advice("category_3", title="<b>Dab & =1")
    assert json.loads((tmp_path / "summary.json").read_text("utf-8"))["advice"] == expected.advice
    assert repr(sheet) == repr(expected)
    assert "&lt;b&gt;Dab" in page
    assert page.count("<img") == 3
    root = ElementTree.parse(tmp_path / "sag.xml").getroot()
    assert root.findtext("CustomLimitName2") == "Itrigger"
    assert float(root.find("Fish_Data").findtext("StockSize")) == INDEX["index"].iloc[0]
