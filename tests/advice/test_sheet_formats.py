"""ICES's rounding, and the tables of a sheet as a workbook and as XML."""

import io
import math
from xml.etree import ElementTree

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxfish.results import sag, sheet_workbook
from jaxfish.results.rounding import ices_change, ices_rounded
from jaxfish.results.sheet import Column, Section, cell, printable, shown_table

SIZES = st.floats(1e-6, 1e6)


def test_the_rounding_is_that_of_ices_s_package(reference):
    table = pd.read_csv(reference / "ices" / "rounding.csv", dtype=str)
    assert len(table) == 30
    assert [ices_rounded(float(x)) for x in table["value"]] == table["rounded"].tolist()
    assert [ices_change(float(x)) for x in table["value"]] == table["as_percent"].tolist()


@given(SIZES)
def test_rounding_errs_by_at_most_half_a_unit_of_its_last_figure(x):
    figures = 3 if f"{x:.14e}".startswith("1") else 2
    unit = 10.0 ** (math.floor(math.log10(x)) + 1 - figures)
    assert abs(float(ices_rounded(x)) - x) <= 0.5001 * unit
    assert ices_rounded(-x) == f"-{ices_rounded(x)}"


@pytest.mark.parametrize(
    ("value", "form", "text"),
    [
        (1447054.4, "amount", "1,447,054"),
        (-1e-9, "amount", "0"),
        (0.316, "stated", "0.316"),
        (0.316, "ratio", "0.32"),
        (2.242, "change", "+220%"),
        (-1e-9, "change", "+0.00%"),
        (0.0955, "probability", "9.6%"),
        (math.nan, "ratio", ""),
    ],
)
def test_a_value_is_shown_in_its_form(value, form, text):
    assert cell(value, form).text == text


def shown(name):
    table = pd.DataFrame({"option": [name], "f": [0.12665], "change": [0.23445], "remark": [""]})
    columns = [Column("option", "Basis", "text"), Column("f", "F", "ratio")]
    return shown_table(
        Section("options", "T", [*columns, Column("change", "%", "change")]), table, 0
    )


@pytest.mark.parametrize("name", ["=1+1", "+SUM(A1)", "@x", "#N/A", "<b>&", "bell\x07", "007"])
def test_a_user_s_text_stays_text_in_the_workbook(name):
    book = openpyxl.load_workbook(io.BytesIO(sheet_workbook.workbook([name], [shown(name)], "")))
    first, f, change = book["options"][3]
    for text in first, book["advice"]["A1"]:
        assert (text.value, text.data_type) == (printable(name), "s")
    assert (f.value, f.number_format) == (0.127, "0.000")
    assert (change.value, change.number_format) == (0.23, "+0%;-0%")


@given(st.text(min_size=1).filter(lambda x: "\r" not in x), SIZES)
def test_the_xml_keeps_any_text_and_has_no_exponents(text, size):
    series = pd.DataFrame(
        {"year": [2000, 2001], "biomass": [size, size], "f": [size**-1, math.nan]}
    )
    root = ElementTree.fromstring(sag.xml({"StockCode": text}, series, ""))
    assert root.find("StockCode").text == printable(text)
    first, second = root.findall("Fish_Data")
    assert [x.tag for x in second] == ["Year", "StockSize", "FishingPressure"]
    assert second.find("FishingPressure").text is None
    for tag, value in ("StockSize", size), ("FishingPressure", size**-1):
        assert "e" not in first.find(tag).text
        assert float(first.find(tag).text) == pytest.approx(value, rel=5.1e-4)
