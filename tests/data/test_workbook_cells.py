"""Formulas that were never calculated are refused, and what a sheet does not show is noted."""

import re
import zipfile

import openpyxl
import pandas as pd
import pytest

from jaxfish import InputError
from jaxfish.study.study import open_study
from tests.data.test_layouts import BOTH, CAUGHT, SEEN, book
from tests.data.test_table import CATCH, INDEX, YEARS, assert_clean

# XlsxWriter writes the first of these, or the second if calculation is manual. Excel writes the third.
ON_LOAD, MANUAL, CALCULATED = 'fullCalcOnLoad="1"', 'calcMode="manual" calcOnSave="0"', ""


def with_saved_values(path, value, flags):
    """Give every formula this saved value, and the workbook these flags."""
    with zipfile.ZipFile(path) as source:
        parts = {name: source.read(name).decode() for name in source.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, xml in parts.items():
            xml = re.sub("</f><v ?/>|</f><v></v>", f"</f><v>{value}</v>", xml)
            archive.writestr(name, re.sub("<calcPr[^>]*>", f'<calcPr calcId="1" {flags}/>', xml))
    return path


def changed(path, change):
    opened = openpyxl.load_workbook(path)
    change(opened)
    opened.save(path)
    return path


def with_formulas(rows, count):
    return [*rows[:-count], *((year, f"={value}") for year, value in rows[-count:])]


def has_note(study, pattern):
    return any(re.search(pattern, note) for note in study.notes)


@pytest.mark.parametrize("flags", [ON_LOAD, MANUAL])
def test_the_zeros_that_xlsxwriter_saves_are_refused_on_every_sheet(tmp_path, flags):
    path = book(tmp_path / "a.xlsx", catch=with_formulas(CAUGHT, 2), index=with_formulas(SEEN, 1))
    with pytest.raises(InputError) as error:
        open_study(with_saved_values(path, 0, flags))
    assert "sheet catch, cells B6 and B7: the formula has a saved value of 0" in str(error.value)
    assert "sheet index, cell B7: the formula has a saved value of 0" in str(error.value)


def test_every_formula_without_a_value_is_named(tmp_path):
    with pytest.raises(InputError, match="cells B5, B6 and B7: the formula has no saved value"):
        open_study(book(tmp_path / "a.xlsx", catch=with_formulas(CAUGHT, 3), index=SEEN))


@pytest.mark.parametrize(
    ("count", "value", "flags", "note"),
    [
        (1, 0, CALCULATED, None),
        (2, 5, CALCULATED, None),
        (2, 5, ON_LOAD, "cells B6 and B7.*may be out of date"),
        (2, 0, CALCULATED, "cells B6 and B7.*Every formula has a saved value of 0"),
    ],
)
def test_other_saved_values_are_read(tmp_path, count, value, flags, note):
    path = book(tmp_path / "a.xlsx", catch=with_formulas(CAUGHT, count), index=SEEN)
    study = open_study(with_saved_values(path, value, flags))
    assert study.stocks[0].catch.tolist() == [*CATCH[:-count], *[value] * count]
    assert has_note(study, note) if note else not study.notes


def test_a_formula_in_a_title_or_a_total_needs_no_value(tmp_path):
    rows = [("Saved on", "=TODAY()"), *CAUGHT, ("Total", "=SUM(B3:B8)")]
    assert_clean(*open_study(book(tmp_path / "a.xlsx", catch=rows, index=SEEN)).stocks)


def test_hidden_rows_columns_and_sheets_are_used_and_noted(tmp_path):
    def hide(opened):
        opened["catch"].row_dimensions.group(3, 4, hidden=True)
        opened["catch"].column_dimensions.group("B", "F", hidden=True)
        opened["index"].sheet_state = "hidden"

    study = open_study(changed(book(tmp_path / "a.xlsx", catch=CAUGHT, index=SEEN), hide))
    assert_clean(*study.stocks)
    assert has_note(study, "sheet catch, hidden rows 3-4, hidden column B: ")
    assert has_note(study, "sheet index.*The sheet is hidden")


def test_the_only_sheet_in_view_is_the_study(tmp_path):
    path = book(tmp_path / "a.xlsx", lists=[("yes", "no")], Sheet1=BOTH)
    study = open_study(changed(path, lambda x: setattr(x["lists"], "sheet_state", "veryHidden")))
    assert_clean(*study.stocks)
    assert has_note(study, "lists")


def test_a_failed_look_up_is_noted(tmp_path):
    study = open_study(
        book(tmp_path / "a.xlsx", catch=CAUGHT, index=[*SEEN[:-1], (YEARS[-1], "#N/A")])
    )
    assert study.stocks[0].indices[0].value.tolist() == list(INDEX[:-1])
    assert has_note(study, "sheet index, cell B7: #N/A was taken as a missing value")


def test_data_above_the_header_are_noted(tmp_path):
    study = open_study(book(tmp_path / "a.xlsx", catch=[(1999, 20.5), *CAUGHT], index=SEEN))
    assert has_note(study, "sheet catch: not used: row 1")


def test_a_merged_label_holds_for_each_of_its_rows(tmp_path):
    """pandas merges the cells of a repeated label in the first level of an index."""
    rows = [
        (y, name, x * k)
        for y, x in zip(YEARS, INDEX, strict=True)
        for name, k in (("a", 1), ("b", 2))
    ]
    frame = pd.DataFrame(rows, columns=["year", "series", "value"]).set_index(["year", "series"])
    frame.to_excel(tmp_path / "index.xlsx")
    book(tmp_path / "catch.xlsx", catch=CAUGHT)
    _, second = open_study(tmp_path).stocks[0].indices
    assert second.time.tolist() == list(YEARS)
    assert second.value.tolist() == pytest.approx([2 * x for x in INDEX])


def test_a_merged_value_is_noted(tmp_path):
    path = book(tmp_path / "a.xlsx", catch=CAUGHT, index=SEEN)
    study = open_study(changed(path, lambda x: x["index"].merge_cells("B2:B3")))
    assert len(study.stocks[0].indices[0].value) == len(INDEX) - 1
    assert has_note(study, "merged range B2:B3")
