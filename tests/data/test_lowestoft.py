"""Lowestoft files, against SAM's reader and in the forms that people save them."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxfish import InputError
from jaxfish.data.formats import lowestoft
from jaxfish.data.tables.table import Dialect
from jaxfish.study import bundled
from jaxfish.study.study import open_study

BUNDLED = bundled.folders()["codlike"]


def table(path):
    return lowestoft.read_table(lowestoft.File(path, Dialect()))


def surveys(path):
    return lowestoft.read_surveys(lowestoft.File(path, Dialect()))


def numbers(study):
    (design,) = study.stocks
    fleets = [(x.name, x.years.tolist(), x.ages.tolist(), x.timing.tolist()) for x in design.fleets]
    values = np.concatenate([*(x.values for x in design.fleets), *design.biology.values()], None)
    return fleets, np.nan_to_num(values, nan=-1).tolist()


CLEAN = numbers(open_study(BUNDLED))


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(BUNDLED, tmp_path / "stock")


def changed(folder, name, line, text):
    lines = (folder / name).read_text().split("\n")
    lines[line - 1 : line] = [] if text is None else [text]
    (folder / name).write_text("\n".join(lines))
    return folder


def test_every_file_is_read_as_sam_reads_it(reference):
    checks = pd.read_csv(reference / "state_space" / "read_checks.csv")
    assert len(checks) > 80
    for name, rows in checks.groupby("file"):
        path = reference / "state_space" / name
        sheets = surveys(path) if rows["fleet"].notna().all() else [table(path)]
        for sheet, row in zip(sheets, rows.itertuples(), strict=True):
            x = sheet.values
            ours = [*sheet.years[[0, -1]], *sheet.ages[[0, -1]], sheet.timing, np.isnan(x).sum()]
            ours += [(x < 0).sum(), (x == 0).sum(), x[x > 0].sum(), x[0, 0], x[-1, -1]]
            theirs = [*row[3:7], np.nan_to_num(row.time), *row[8:]]
            assert ours == pytest.approx(theirs, rel=1e-7, nan_ok=True), name


def _numeric(change):
    return lambda text: "\n".join(change(x) if x[:1].isdigit() else x for x in text.split("\n"))


FORMS = {
    "CRLF and a mark": lambda x: ("\ufeff" + x.replace("\n", "\r\n")).encode(),
    "UTF-16": lambda x: x.encode("utf-16"),
    "a title in cp1252": lambda x: ("Morue, mer du Nord \xe9" + x).encode("cp1252"),
    "two titles": lambda x: "Version 2\n" + x,
    "no title": lambda x: x.partition("\n")[2],
    "a title that is a number": lambda x: "2024\n" + x.partition("\n")[2],
    "blank lines": lambda x: x.replace("\n", " \n\t\n"),
    "commas": _numeric(lambda x: ",".join(x.split()) + ",,"),
    "decimal commas": _numeric(lambda x: x.replace(".", ",")),
    "semicolons": _numeric(lambda x: ";".join(x.replace(".", ",").split()) + ";"),
    "comments": lambda x: _numeric(lambda line: line + " # note")(x) + "#' stop(1)\n# the end",
    "surplus columns": _numeric(lambda x: x + "\t7" * ("\t" in x)),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_changes_nothing(folder, form):
    for path in folder.glob("*.dat"):
        new = FORMS[form](path.read_text())
        path.write_bytes(new if isinstance(new, bytes) else new.encode())
    assert numbers(open_study(folder)) == CLEAN


def test_the_other_names_need_no_study_file(folder):
    (folder / "study.toml").unlink()
    names = {"cn": "cod-CANUM.txt", "nm": "NATMOR.TXT", "mo": "matprop.dat", "survey": "FLEET.txt"}
    for old, new in (names | {"sw": "WEST.txt", "cw": "Weca.txt"}).items():
        (folder / f"{old}.dat").rename(folder / new)
    (folder / "INDEX.txt").write_text("A list of the files\n1\nCANUM.txt\n")
    assert numbers(open_study(folder)) == CLEAN


def test_rows_may_begin_with_their_year_and_names_with_anything(folder):
    lines = (folder / "cn.dat").read_text().splitlines()
    lines[5:] = [f"{1985 + i} {x}" for i, x in enumerate(lines[5:])]
    (folder / "cn.dat").write_text("\n".join(lines))
    text = (folder / "survey.dat").read_text()
    (folder / "survey.dat").write_text(text.replace("Autumn", "4Q survey").replace("Spring", "#5"))
    fleets, values = numbers(open_study(folder))
    assert [x[0] for x in fleets] == ["catch", "4Q survey", "5"]
    assert values == CLEAN[1]


def test_either_weight_stands_in_for_the_other(folder):
    (folder / "sw.dat").unlink()
    (design,) = open_study(folder).stocks
    assert design.biology["weight"][-1, 0] == pytest.approx(0.48)
    assert "There is no weight, so catch_weight is used for it." in design.notes


def test_the_tables_that_it_becomes_say_the_same(tmp_path):
    study = open_study(BUNDLED)
    for name, content in study.tables.items():
        (tmp_path / f"{name}.csv").write_bytes(content)
    keys = {k: x for k, x in study.resolved().items() if k != "title"}
    assert numbers(open_study(tmp_path, keys)) == CLEAN

    catch, index = (
        pd.read_csv(tmp_path / f"{x}.csv").sample(frac=1, random_state=0)
        for x in ("catch", "index")
    )
    wide = {
        "catch": catch.pivot_table("value", "year", "age").add_prefix("age"),
        "index": index.pivot_table("value", ["year", "series"], "age"),
    }
    assert numbers(open_study(tmp_path, wide, {"model": "state_space_age"})) == CLEAN


@pytest.mark.parametrize(
    ("name", "line", "text", "message"),
    [
        ("cn.dat", 5, "4", "cn.dat, line 5: the format code is 4"),
        ("cn.dat", 3, "2022 1985", "cn.dat, line 3: the years run from 2022 to 1985"),
        ("cn.dat", 3, "1985 2021", "cn.dat, line 43: there are more rows than"),
        ("cn.dat", 3, "1 9000", "there are 9000 years; the limit is 1000"),
        ("cn.dat", 9, None, "cn.dat: the file ends before the values of 2022"),
        (
            "cn.dat",
            9,
            "1 2 3",
            "line 9: 6 numbers are needed for the values of 1988, but there are 3",
        ),
        (
            "cn.dat",
            9,
            "1 2 3 x 5 6",
            "line 9: 6 numbers are needed for the values of 1988, but 'x'",
        ),
        ("mo.dat", 6, "0 10 40 80 100 100", "mo.dat, line 6 (year 1985, age 2): maturity is 10"),
        ("nm.dat", 6, "1 1 1 1 1 -1", "nm.dat, line 6 (year 1985, age 6): m is -1"),
        ("nm.dat", 3, "1985 2022", "m (nm.dat) is missing for 2023"),
        ("nm.dat", 4, "1 5", "m (nm.dat) is missing for 1985-2023 (age 6)"),
        ("sw.dat", 6, "1 1 1 0 1 1", "weight is 0 in 1985-2023 (age 4), but most fish"),
        ("survey.dat", 5, "1 1 3 4", "line 5: Spring runs from 3 to 4"),
        ("survey.dat", 7, "0 1 1 1 1 1", "line 7: Spring has values here, but no effort"),
        ("survey.dat", 4, "1990 2022", "line 40: Spring has more rows than its years"),
        (
            "survey.dat",
            7,
            None,
            "line 40: 6 numbers are needed for the values of 2023, but 'Autumn'",
        ),
    ],
)
def test_a_fault_is_named(folder, name, line, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        open_study(changed(folder, name, line, text))


def test_a_missing_or_doubled_file_is_named(folder):
    shutil.copy(folder / "nm.dat", folder / "nm.txt")
    with pytest.raises(InputError, match=r"nm\.dat and nm\.txt could both"):
        open_study(folder)
    (folder / "mo.dat").unlink()
    with pytest.raises(InputError, match=r"no file of maturity, such as mo\.dat or MATPROP\.txt"):
        open_study(folder)
    with pytest.raises(InputError, match="Give their folder"):
        open_study(folder / "cn.dat")


@given(
    st.sampled_from(["cn.dat", "survey.dat", "nm.dat"]),
    st.integers(1, 8) | st.integers(38, 46),
    st.none() | st.text("0123456789 -.,;#e\tNA", max_size=16),
)
def test_any_damage_gives_a_study_or_our_own_error(tmp_path_factory, name, line, text):
    folder = changed(
        shutil.copytree(BUNDLED, tmp_path_factory.mktemp("x") / "stock"), name, line, text
    )
    try:
        found = open_study(folder).stocks[0].name
    except InputError as error:
        found = str(error)
    assert found == "codlike" or str(folder) in found
