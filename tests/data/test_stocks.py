"""Tables are matched by their labels, and what cannot be used is refused with its place."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxfish import InputError
from jaxfish.data import columns
from jaxfish.study.study import open_study

CATCH = "year,catch\n2001,5\n2002,6\n2003,0\n2004,8\n2005,9\n"
INDEX = "year,series,value,cv\n2001,a,3,0.2\n2003,a,2,0.3\n2002.5,b,7,\n2005.5,b,6,\n"


@pytest.fixture
def read(tmp_path):
    def read(catch=CATCH, index=INDEX, **settings):
        (tmp_path / "catch.csv").write_text(catch)
        (tmp_path / "index.csv").write_text(index)
        return open_study(tmp_path, settings).stocks

    return read


def plain(stocks):
    return [
        (x.name, x.catch.tolist(), [(i.name, *i.time, *i.value, *i.log_sd) for i in x.indices])
        for x in stocks
    ]


def test_one_column_per_series_equals_the_long_form(read):
    wide = "year,b,a,a_cv\n2001,NA,3,0.2\n2002.5,7,,\n2003,,2,0.3\n2004,,,\n2005.5,6,,\n"
    assert plain(read(index=wide)) == plain(read())


@given(st.randoms())
def test_the_order_of_rows_and_columns_does_not_matter(random):
    def shuffled(frame):
        rows, titles = (random.sample(list(x), len(x)) for x in (frame.index, frame.columns))
        return frame.loc[rows, titles]

    tables = {}
    for name, content, column in ("catch", CATCH, "catch"), ("index", INDEX, "value"):
        one = pd.read_csv(io.StringIO(content)).assign(stock="cod")
        other = one.assign(stock="ling", **{column: 2 * one[column]})
        tables[name] = pd.concat([one, other], ignore_index=True)
    mixed = open_study(None, {name: shuffled(x) for name, x in tables.items()}).stocks
    assert plain(mixed) == plain(open_study(None, tables).stocks)
    assert [x.catch.sum() for x in mixed] == [28, 56]


def test_spellings_of_one_name_are_one_series(read):
    index = INDEX.replace("2001,a", "2001,A  b").replace("2003,a", "2003,a\u00a0b")
    assert [(x.name, len(x.value)) for x in read(index=index)[0].indices] == [("a b", 2), ("b", 2)]


def test_a_cv_is_not_a_log_sd(read):
    rows = "2001,3,{0}\n2002,2,{0}\n2003,1,{0}\n"
    (by_cv,) = read(index="year,value,cv\n" + rows.format(0.8))
    (by_sd,) = read(index="year,value,log_sd\n" + rows.format(0.70335))
    assert by_cv.indices[0].log_sd == pytest.approx(by_sd.indices[0].log_sd, abs=5e-6)


def test_what_is_filled_in_or_left_out_is_said(read, tmp_path):
    (stock,) = read(CATCH.replace("catch", "catch,price"), INDEX + "2004,a,1,\n")
    assert "not used: price" in open_study(tmp_path).notes[0]
    assert "a has no CV for 2004" in stock.notes[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2002,6", "2002,-999", r"line 3 \(year 2002\): the catch is -999"),
        ("2002,6", "2002,NA", r"line 3 \(year 2002\): the catch is missing"),
        ("2002,6\n", "", "no catch for 2002"),
        ("2002,6", "2001,6", "line 3: 2001 is also on line 2"),
        ("2002,6", "2002.5,6", "line 3: .*whole years"),
        ("2002,6", ",6", "line 3: the year is missing"),
        ("2005,9\n", "", "4 years of catch; at least 5"),
        ("catch", "trawl,seine", "needs one column called catch"),
        ("catch", "landings,discards", "add the discards"),
        (CATCH[11:], "".join(f"200{i},0\n" for i in range(1, 6)), "every catch is zero"),
    ],
)
def test_a_bad_catch_is_refused(read, old, new, message):
    with pytest.raises(InputError, match=f"catch.csv.*{message}"):
        read(CATCH.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("a,2,", "a,0,", r"line 3 \(a, 2003\): the index is 0"),
        ("a,2,", "a,-99,", "line 3.*must be positive"),
        ("0.3", "30", "line 3.*percentage"),
        ("0.3", "-1", "line 3.*cannot be negative"),
        ("2003,a", "2001,a", "line 3: a already has a value for 2001, on line 2"),
        ("2003,a", "2003,", "line 3: the series is missing"),
        ("2003,a", "1999,a", "line 3: a has values for 1999"),
        ("2005.5", "2006.5", "line 5: b has values for 2006.5"),
        ("cv", "se", "scale of the column se is not clear"),
        ("cv", "month", "fraction of its year"),
        ("cv\n2001,a,3,0.2", "cv,log_sd\n2001,a,3,0.2,0.2", "line 2.*both cv and log_sd"),
        ("2002.5,b,7,\n2005.5,b,6,\n", "", "2 index values; at least 3"),
    ],
)
def test_a_bad_index_is_refused(read, old, new, message):
    with pytest.raises(InputError, match=f"index.csv.*{message}"):
        read(index=INDEX.replace(old, new))


def test_one_error_lists_every_bad_cell(read):
    with pytest.raises(InputError, match=r"catch.csv, line 3.*\n.*index.csv, line 2"):
        read(CATCH.replace(",6", ",-6"), INDEX.replace("a,3", "a,0"))


def test_stocks_must_be_in_both_tables(read):
    cod = CATCH.replace("\n", ",cod\n").replace("catch,cod", "catch,stock")
    both = cod + cod.partition("\n")[2].replace("cod", "ling")
    index = INDEX.replace("\n", ",Cod\n").replace("cv,Cod", "cv,stock")
    with pytest.raises(InputError, match=r"index\.csv: needs a stock column"):
        read(both)
    with pytest.raises(InputError, match="0 index values of ling"):
        read(both, index)
    assert [x.name for x in read(both, index, stock="COD")] == ["cod"]


def test_a_models_own_columns_may_have_gaps_only_where_observed():
    data = {"year": [2, 1, 3], "y": [1, np.nan, 2], "x": [4, 5, 6]}
    assert columns.checked(data, ["y"], "data")["x"].tolist() == [5, 4, 6]
    with pytest.raises(InputError, match="y is missing or infinite in 1"):
        columns.checked(data, ["x"], "data")
    with pytest.raises(InputError, match="no row for 3-4"):
        columns.checked(data | {"year": [2, 1, 5]}, ["y"], "data")
