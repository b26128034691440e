"""Workbooks, and tables that are laid out in other ways, give the same stock as a clean file."""

import shutil
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxfish
from jaxfish import InputError
from jaxfish.assessments.catch_at_age import arrays
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.data.checks import Faults
from jaxfish.data.tables import reader
from jaxfish.data.tables.table import Dialect
from jaxfish.settings import keys
from jaxfish.study import bundled
from jaxfish.study.study import open_study
from tests.data.test_table import CATCH, INDEX, NAME, YEARS, assert_clean, saved, write

CAUGHT = [("Yr", "Landings (t)"), *zip(YEARS, CATCH, strict=True)]
SEEN = [("year", NAME), *zip(YEARS, INDEX, strict=True)]
BOTH = [("year", "catch_t", NAME), *zip(YEARS, CATCH, INDEX, strict=True)]


def book(path, **sheets):
    made = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = made.create_sheet(title)
        for row in rows:
            sheet.append(row)
    made.save(path)  # with its first sheet empty
    return path


def as_text(rows):
    return [[str(x).replace(".", ",") for x in row] for row in rows]


BOOKS = {
    "a sheet for each": {"catch": CAUGHT, "index": SEEN},
    "usual names": {"Read me": [["Cod"]], "CPUE": SEEN, "Landings": CAUGHT},
    "one sheet": {"Sheet1": BOTH},
    "numbers as text": {"catch": as_text(CAUGHT), "index": [*as_text(SEEN[:5]), *SEEN[5:]]},
    "years across": {"catch": [*zip(*CAUGHT, strict=True)], "index": [*zip(*SEEN, strict=True)]},
    "a title, a margin and a total": {
        "catch": [["Cod, by year"], [], *([None, None, *x] for x in [*CAUGHT, ("Total", 9)])],
        "index": [*SEEN, [], ["Source: the survey"]],
    },
}


@pytest.mark.parametrize("form", BOOKS)
def test_a_workbook_reads_as_the_clean_files(tmp_path, form):
    assert_clean(*open_study(book(tmp_path / "Cod.XLSX", **BOOKS[form])).stocks)
    assert_clean(*open_study(tmp_path).stocks)


def test_each_table_may_have_a_workbook_or_another_ending(tmp_path):
    book(tmp_path / "Catch.xlsx", Blad1=CAUGHT)
    (tmp_path / "cpue.tsv").write_text(write(SEEN, "\t"), "utf-8")
    assert_clean(*open_study(tmp_path).stocks)


def test_a_file_may_have_any_name_that_a_sheet_may_unless_two_do(tmp_path):
    (saved(tmp_path) / "index.csv").rename(tmp_path / "Survey.csv")
    assert_clean(*open_study(tmp_path).stocks)
    shutil.copy(tmp_path / "Survey.csv", tmp_path / "cpue.csv")
    with pytest.raises(InputError, match=r"cpue.csv and Survey.csv could each be the index"):
        open_study(tmp_path)
    (tmp_path / "study.toml").write_text('index = "cpue.csv"')
    assert_clean(*open_study(tmp_path).stocks)


def test_a_study_file_may_name_a_workbook_as_on_windows(tmp_path):
    (tmp_path / "data").mkdir()
    book(tmp_path / "data" / "cod.xlsx", catch=CAUGHT, index=SEEN, spare=SEEN)
    (tmp_path / "study.toml").write_text("Model = 'Production'\nWorkbook = 'data\\COD.xlsx'")
    study = open_study(tmp_path)
    assert_clean(*study.stocks)
    assert "spare" in study.notes[0]
    assert tmp_path / "data" / "cod.xlsx" in study.paths


@pytest.mark.parametrize("name", ["age_comparison", "anchovy", "two_component_sardine"])
def test_every_table_of_a_model_may_be_a_sheet(tmp_path, name):
    folder = shutil.copytree(bundled.folders()[name], tmp_path / name)
    clean = open_study(folder)
    with pd.ExcelWriter(folder / "data.xlsx") as writer:
        for path in folder.glob("*.csv"):
            pd.read_csv(path).to_excel(writer, sheet_name=path.stem.title())
            path.unlink()
    for table, read in open_study(folder).read.items():
        ours, theirs = (
            pd.DataFrame([x for _, x in t.rows], columns=t.header)
            for t in (read, clean.read[table])
        )
        for title in theirs:
            numbers = [pd.to_numeric(x[title], errors="coerce") for x in (ours, theirs)]
            np.testing.assert_allclose(*numbers, rtol=1e-14)
            assert ours[title][numbers[1].isna()].equals(theirs[title][numbers[1].isna()])


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"catch": CAUGHT, "other": SEEN}, "needs a sheet called index; it has catch, other"),
        ({"catch": CAUGHT, "cpue": SEEN, "survey": SEEN}, "cpue and survey could each be"),
        ({"catch": CAUGHT, "index": [*SEEN, (2007, "=B2")]}, "cell B8: .* no saved value"),
        ({"catch": [*CAUGHT, (2007, "#DIV/0!")], "index": SEEN}, "sheet catch, row 8: .*#DIV/0!"),
        ({"catch": [*CAUGHT, (2007, "1,234")], "index": SEEN}, "row 8: the text 1,234 could have"),
        ({"Sheet1": CAUGHT}, "needs columns for the year, the catch and each index"),
        ({}, "needs a sheet called catch; it has none"),
    ],
)
def test_an_unusable_workbook_is_named_with_its_cause(tmp_path, sheets, message):
    with pytest.raises(InputError, match=f"cod.xlsx.*{message}"):
        open_study(book(tmp_path / "cod.xlsx", **sheets))


def test_a_workbook_that_expands_itself_is_refused(tmp_path):
    with zipfile.ZipFile(book(tmp_path / "a.xlsx", Sheet1=BOTH)) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    parts["xl/workbook.xml"] = b'<!DOCTYPE a [<!ENTITY b "c">]>' + parts["xl/workbook.xml"]
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    with pytest.raises(InputError, match="not a readable"):
        open_study(tmp_path / "a.xlsx")


TABLES = {
    "years across": ("catch", write(zip(*CAUGHT, strict=True))),
    "years across, as R names them": (
        "index",
        write([[f"X{x}" for x in YEARS], [NAME, *INDEX]], " "),
    ),
    "a row for each series": ("index", write([["series", *YEARS], [NAME, *INDEX]], ";", ",")),
    "two labels": ("index", write([["note", "series", *YEARS[::-1]], ["", NAME, *INDEX[::-1]]])),
    "a unit for a title": ("catch", write([("Année", "Tonnes"), *CAUGHT[1:]])),
    "a total and a source": ("catch", write(CAUGHT) + "Total,17502.5\n\nSource: the ministry\n"),
    "years across, with no title": ("catch", write([YEARS, CATCH])),
    "a wrapped title": ("catch", write([("year", '"Catch\n(t)"'), *CAUGHT[1:]])),
    "a row of units": ("catch", write([CAUGHT[0], ("", "t"), *CAUGHT[1:]])),
    "a column of remarks": ("index", write([(*SEEN[0], "By"), *((*x, "ship") for x in SEEN[1:])])),
    "row names without a title": (
        "catch",
        '"year" "catch"\n' + write([(f'"{2 * i}"', *x) for i, x in enumerate(CAUGHT[1:])], " "),
    ),
    "row names read back in": (
        "index",
        write([("X", *SEEN[0]), *((3 * i + 2, *x) for i, x in enumerate(SEEN[1:]))]),
    ),
}


@pytest.mark.parametrize("form", TABLES)
def test_another_layout_reads_as_the_clean_one(tmp_path, form):
    name, content = TABLES[form]
    (saved(tmp_path) / f"{name}.csv").write_text(content, "utf-8")
    assert_clean(*open_study(tmp_path).stocks)


def test_rows_under_years_are_never_shifted_for_want_of_a_title(tmp_path):
    (saved(tmp_path) / "index.csv").write_text(write([YEARS, INDEX, INDEX]))
    with pytest.raises(InputError, match="the other rows have no titles"):
        open_study(tmp_path)


def test_no_part_of_the_catch_is_taken_for_an_index(tmp_path):
    more = [("catch", "catch_trawl", "effort_days", "TAC"), *((x, 1, 2, 3) for x in CATCH)]
    rows = [(*a, *b) for a, b in zip(SEEN, more, strict=True)]
    (tmp_path / "cod.csv").write_text(write(rows), "utf-8")
    assert_clean(*open_study(tmp_path / "cod.csv").stocks)


def test_one_table_may_hold_the_catch_and_the_indices(tmp_path):
    (tmp_path / "cod.csv").write_text(write(BOTH, ";", ","), "utf-8")
    study = open_study(tmp_path / "cod.csv")
    assert_clean(*study.stocks)
    assert (study.title, study.stocks[0].notes) == ("cod", ())


def test_errors_may_run_across_and_be_percentages(tmp_path):
    rows = [["year", *YEARS], [NAME, *INDEX]]
    for errors in ["cv", *["20%"] * 6], ["CV (%)", *[20] * 6], [f"{NAME}_cv", *[0.2] * 6]:
        (saved(tmp_path) / "index.csv").write_text(write([*rows, errors]), "utf-8")
        (index,) = open_study(tmp_path).stocks[0].indices
        assert index.log_sd == pytest.approx(np.sqrt(np.log(1.04)))
    rows = [["stock", "series", *YEARS], ["a", "b", *INDEX], ["a", "b_cv", *[0.2] * 6]]
    (tmp_path / "index.csv").write_text(write(rows))
    with pytest.raises(InputError, match="line 3: b_cv looks like a row of errors"):
        open_study(tmp_path)


def test_the_catch_may_have_a_column_for_each_stock_or_fleet():
    index = {"year": YEARS * 2, "stock": ["Cod"] * 6 + ["Ling"] * 6, "survey": INDEX * 2}
    catch = {"year": YEARS, "ling": CATCH[::-1], "catch_cod": CATCH}
    stocks = open_study(None, {"catch": catch, "index": index}).stocks
    assert {x.name: x.catch.tolist() for x in stocks} == {"Cod": CATCH, "Ling": CATCH[::-1]}

    folder = bundled.folders()["age_comparison"]
    long, samples = (pd.read_csv(folder / f"{x}.csv") for x in ("catch", "compositions"))
    long, samples = (x.query("stock == 'C0'") for x in (long, samples))
    own, samples = (samples.query(f"series {x} 'fleet'") for x in ("==", "!="))
    samples = pd.concat([samples, own.assign(series="nets"), own.assign(series="pots")])
    wide = pd.DataFrame({"year": long["year"], "stock": "C0", "Pots": 2.0, "nets": long["catch"]})
    index = pd.read_csv(folder / "index.csv").query("stock == 'C0'")
    tables = {"catch": wide, "index": index, "compositions": samples}
    tables = {name: reader.read(x, name, Dialect()) for name, x in tables.items()}
    settings, faults = CatchAtAgeSettings(), Faults()
    (data,) = arrays.read(settings, tables, faults)
    stock = arrays.arrange(data, settings, faults)
    faults.check()
    assert stock.fleets == ("nets", "pots")
    assert stock.catch.tolist() == wide[["nets", "Pots"]].to_numpy().tolist()
    with pytest.raises(InputError, match="Total would be counted as one more fleet"):
        open_study(folder, {"catch": pd.concat([long, long.assign(fleet="Total")])})


@pytest.mark.parametrize("source", ["workbook", "one table", "frames"])
def test_the_copy_in_an_output_folder_reads_the_same_in_any_dialect(tmp_path, source):
    (tmp_path / "cod.csv").write_text(write(BOTH, ";", ","), "cp1250")
    given = {
        "workbook": (book(tmp_path / "cod.xlsx", catch=CAUGHT, index=SEEN), {}),
        "one table": (tmp_path / "cod.csv", {}),
        "frames": (None, {"catch": pd.Series(CATCH, YEARS), "index": {"year": YEARS, NAME: INDEX}}),
    }[source]
    study = open_study(*given, {"decimal": ",", "encoding": "cp1250"})
    (copy := tmp_path / "copy").mkdir()
    (copy / "study.toml").write_bytes(keys.write(study.resolved(), ""))
    for name, content in study.tables.items():
        (copy / f"{name}.csv").write_bytes(content)
    assert_clean(*open_study(copy).stocks)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("title = \u201cCod\u201d", "straight quotes"),
        ("shape = 1,5", "decimal point"),
        ("shape = .5", "0 before"),
        ('catch = "data\\catch.csv"', "Write / between"),
        ('catch = "data\\total.csv"', "Write / between"),
        ("process_error = FALSE", "lower case"),
        ("shape: 2", "Write = between"),
        ("model = production", "quotes around text"),
        ("fixed.q[a] = 1", "key that has brackets"),
        ("shape = 1\nShape = 2", "given twice"),
        ("model = 'os.system'", "no model called"),
        ("a" + ".a" * 30 + " = 1", "nested past the limit"),
        ("shape = " + "9" * 5000, "not valid TOML"),
    ],
    ids=lambda x: x[:24],
)
def test_a_slip_in_a_study_file_is_named(tmp_path, line, message):
    (saved(tmp_path) / "study.toml").write_text(line, "utf-16")
    with pytest.raises(InputError, match=message):
        jaxfish.fit(tmp_path)
