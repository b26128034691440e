"""A file as people really save it gives the same stock as a clean one, or a message."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxfish import InputError
from jaxfish.data.tables import numbers, table, text
from jaxfish.study.study import open_study

YEARS = list(range(2001, 2007))
CATCH = [1200.5, 980.25, 0.0, 15300.0, 14.75, 7.0]
INDEX = [1.5, 1.25, 0.75, 1.125, 0.5, 0.625]
NAME = "Côte"


def write(rows, separator=",", decimal=".", quote=""):
    def cell(x):
        return quote + (x if isinstance(x, str) else str(x).replace(".", decimal)) + quote

    return "".join(separator.join(map(cell, row)) + "\n" for row in rows)


def saved(folder, change=lambda x: x, encoding="utf-8", **style):
    catch = [("year", "catch"), *zip(YEARS, CATCH, strict=True)]
    index = [("year", "series", "value"), *zip(YEARS, [NAME] * 6, INDEX, strict=True)]
    for name, rows in ("catch", catch), ("index", index):
        (folder / f"{name}.csv").write_bytes(change(write(rows, **style)).encode(encoding))
    return folder


def assert_clean(stock):
    (index,) = stock.indices
    assert (stock.years.tolist(), stock.catch.tolist()) == (YEARS, CATCH)
    assert (index.name, index.time.tolist(), index.value.tolist()) == (NAME, YEARS, INDEX)


def with_header(change):
    return lambda x: change(x.partition("\n")[0]) + "\n" + x.partition("\n")[2]


def numbered(content):
    header, *rows = content.splitlines()
    return "\n".join([f'"",{header}', *(f'"{i}",{row}' for i, row in enumerate(rows, 1))])


FORMS = {
    "clean": {},
    "byte-order mark": {"encoding": "utf-8-sig"},
    "Excel's Unicode text": {"encoding": "utf-16", "separator": "\t"},
    "UTF-16 without a mark": {"encoding": "utf-16-be"},
    "Windows code page": {"encoding": "cp1252"},
    "decomposed accents": {"change": lambda x: x.replace("ô", "o\u0302")},
    "CRLF": {"change": lambda x: x.replace("\n", "\r\n")},
    "CR": {"change": lambda x: x.replace("\n", "\r")},
    "semicolons and decimal commas": {"separator": ";", "decimal": ","},
    "quoted decimal commas": {"decimal": ",", "quote": '"'},
    "spaces": {"separator": "   "},
    "padded": {"separator": " , "},
    "capitals": {"change": with_header(str.upper)},
    "units in the header": {"change": with_header(lambda x: x + " (t)")},
    "a title": {"change": lambda x: "Cod, by year\n\nSource: year book, 2007\n" + x},
    "Excel's separator line": {"change": lambda x: "sep=;\n" + x, "separator": ";"},
    "empty rows": {"change": lambda x: x.replace("\n", "\n,,\n\n")},
    "empty columns": {"change": lambda x: x.replace("\n", ",,\n")},
    "comments": {"change": lambda x: x.replace("\n2003", "\n# a closure\n2003")},
    "row names": {"change": numbered},
    "thousands": {"change": lambda x: x.replace("15300.0", '"15,300"')},
    "years as floats": {"change": lambda x: x.replace("2004", "2004.0")},
}


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_reads_as_the_clean_one(tmp_path, form):
    assert_clean(*open_study(saved(tmp_path, **FORMS[form])).stocks)


def test_file_names_may_have_any_case(tmp_path):
    (saved(tmp_path) / "catch.csv").rename(tmp_path / "Catch.CSV")
    assert_clean(*open_study(tmp_path).stocks)


def test_a_guessed_encoding_is_noted_and_can_be_set(tmp_path):
    saved(tmp_path, lambda x: x.replace(NAME, "Łeba"), "cp1250")
    assert "cp1252" in open_study(tmp_path).stocks[0].notes[0]
    assert open_study(tmp_path, {"encoding": "cp1250"}).stocks[0].indices[0].name == "Łeba"


def test_an_ambiguous_number_is_refused_until_the_mark_is_set(tmp_path):
    rows = "".join(f"{year};1.{year % 10}00\n" for year in YEARS)
    (saved(tmp_path) / "catch.csv").write_text("year;catch\n" + rows)
    with pytest.raises(InputError, match=r"catch.csv, line 2: 1.100 could have a decimal mark"):
        open_study(tmp_path)
    assert open_study(tmp_path, {"decimal": "."}).stocks[0].catch[0] == 1.1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "The file is empty"),
        (b"year,catch\n", "no rows"),
        (b"2001,5\n2002,6\n", "found no header"),
        (b"PK\x03\x04....", "workbook"),
        (b"year,catch\n2001,15,9\n", "line 2: there are more values.*decimal commas"),
        (b"year,catch,Catch\n2001,1,2\n", "two columns"),
        (b"year;catch\n2001;1,5\n2002;1.5\n", "line 3: catch is '1.5'.*decimal mark"),
        (b"title\n\nyear,catch\n2001,1\n2002,12 t\n", "line 5: catch is '12 t'"),
        (b"year,catch\n2001,inf\n", "line 2: catch is 'inf'"),
    ],
)
def test_an_unreadable_file_is_named_with_its_cause(tmp_path, content, message):
    (saved(tmp_path) / "catch.csv").write_bytes(content)
    with pytest.raises(InputError, match=f"catch.csv.*{message}"):
        open_study(tmp_path)


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (saved(tmp_path) / "index.csv").open("ab") as file:
        file.truncate(text.LARGEST_FILE + 1)
    with pytest.raises(InputError, match="limit of 50 MB"):
        open_study(tmp_path)


def test_frames_series_and_dicts_serve_alike():
    index = pd.Series(INDEX, pd.Index(YEARS, name="Year"), name=NAME)
    frame = pd.DataFrame({"year": YEARS, "catch": CATCH})
    for catch in (frame, frame[::-1], frame.set_index("year"), frame.to_dict("list")):
        assert_clean(*open_study(None, {"catch": catch, "index": index}).stocks)
    assert_clean(*open_study(None, {"catch": pd.Series(CATCH, YEARS), "index": index}).stocks)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_number_survives_either_decimal_mark(x):
    assert numbers.parse(repr(x), ".") == x
    assert numbers.parse(repr(x).replace(".", ","), ",") == x


@given(st.integers(0, 10**12), st.sampled_from([",", " ", "\u00a0", "\u202f", "'"]))
def test_grouped_thousands(n, group):
    assert numbers.parse(f"{n:,}.5".replace(",", group), ".") == n + 0.5


@given(st.binary(max_size=60) | st.text('yearcth0123,;."\n -', max_size=60).map(str.encode))
def test_nothing_but_an_input_error_comes_of_a_damaged_file(tmp_path_factory, tail):
    folder = saved(tmp_path_factory.mktemp("damaged"))
    (folder / "catch.csv").write_bytes((folder / "catch.csv").read_bytes() + tail)
    try:
        (stock,) = open_study(folder).stocks
    except InputError as error:
        message = str(error)
    else:
        message = "catch.csv"
        assert np.isin(CATCH, stock.catch).all()
    assert "catch.csv" in message


def test_written_text_is_never_a_formula():
    written = table.to_csv(["a", "b", "c", "d"], [["=1+1", "@x", -1.5, math.nan]]).decode()
    assert written.splitlines()[1] == "'=1+1,'@x,-1.5,"
    assert table.clean("'=1+1") == "=1+1"
