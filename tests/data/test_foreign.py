"""ASAP and Stock Synthesis files: the published check totals, and what is refused."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from jaxfish import InputError
from jaxfish.data.formats import asap, stock_synthesis
from jaxfish.study.study import open_study

ASAP = {
    "gb_haddock": (1931, 2018, 9, [2716040.6292], [42, 56, 24, 9], 7799.698),
    "gb_haddock_as_run": (1931, 2018, 9, [2716040.6292], [42, 56, 24, 9], 7799.698),
    "snema_yellowtail": (1973, 2016, 6, [194765.0049], [44, 44], 629590.2389),
    "summer_flounder": (
        1982,
        2016,
        8,
        [257068, 30880, 161016, 24023],
        [16, 27, 27, 8, 8],
        520939.07,
    ),
    "bluefish": (
        1985,
        2022,
        7,
        [135752.94, 866930.45],
        [24, 12, 38, 16, 33, 21, 38, 17, 31],
        1169.0473,
    ),
}
BIOLOGY = {
    "m": 0.1,
    "growth": {"linf": 70, "k": 0.15, "a": 2e-6},
    "maturity": {"a50": 5, "slope": 1},
}
SIMPLE = BIOLOGY | {"series": {"SURVEY2": {"ages": [0, 0]}}}


@pytest.fixture
def folder(reference):
    return reference / "catch_at_age"


def tables(study):
    return {name: pd.read_csv(io.BytesIO(content)) for name, content in study.tables.items()}


@pytest.mark.parametrize("name", ASAP)
def test_asap_totals(folder, name):
    first, last, ages, catches, counts, total = ASAP[name]
    path = folder / "asap" / f"{name}.dat"
    file, (design,) = asap.read(path), open_study(path).stocks
    stock, indices = design.stock, {index.name: index.value for index in design.stock.indices}
    assert (stock.years[0], stock.years[-1], len(stock.ages)) == (first, last, ages)
    assert [stock.catch[:, stock.fleets.index(x)].sum() for x in file.fleets] == pytest.approx(
        catches, abs=1e-3
    )
    assert [len(indices[x]) for x in file.indices] == counts
    assert sum(x.sum() for x in indices.values()) == pytest.approx(total, abs=1e-3)


def test_stock_synthesis_totals(folder):
    def totals(rows, column):
        frame = pd.DataFrame(rows)
        return {k: (len(x), round(x.sum(), 3)) for k, x in frame[column].groupby(frame[2])}

    simple, hake = (
        stock_synthesis.read(folder / "ss3" / f"{x}_data.ss") for x in ("simple", "hake_2018")
    )
    assert [(x.years[0], x.years[-1], x.sexes, x.oldest) for x in (simple, hake)] == [
        (1971, 2001, 2, 40),
        (1966, 2017, 1, 20),
    ]
    assert [totals(x.tokens["catch"], 3) for x in (simple, hake)] == [
        {1: (32, 165200)},
        {1: (53, 11988778)},
    ]
    assert totals(simple.tokens["indices"], 3) == {2: (9, 931293.9), 3: (12, 96.491)}
    assert totals(hake.tokens["indices"], 3) == {2: (12, 17129942), -2: (11, 11)}
    assert totals(simple.tokens["length compositions"], 5) == {1: (31, 3875), 2: (9, 1125)}
    assert totals(simple.tokens["age compositions"], 8) == {1: (31, 2325), 2: (9, 675)}
    assert totals(hake.tokens["age compositions"], 8) == {1: (43, 18326), 2: (12, 834)}
    sizes = [
        [len(f.tokens[x]) for x in ("length bins", "age bin", "ageing errors", "mean sizes at age")]
        for f in (simple, hake)
    ]
    assert sizes == [[25, 17, 2, 4], [26, 15, 45, 0]]


def test_a_stock_synthesis_file_becomes_tables_and_names_what_it_leaves(folder):
    study = open_study(None, SIMPLE | {"stock_synthesis": folder / "ss3" / "simple_data.ss"})
    found, (design,) = tables(study), study.stocks
    assert found["catch"]["catch"].sum() == 165200
    assert found["index"].iloc[0].tolist() == [1977.5, "SURVEY1", 339689, 0.3]
    assert (
        found["compositions"].filter(like="age").iloc[:, 1:].to_numpy().sum() == 3000
    )  # both sexes
    assert [x.in_weight for x in design.all_fleets] == [True, True, False]
    reading = design.samples["FISHERY"].reading[0]
    assert reading.shape == (17, 41)
    np.testing.assert_allclose(reading.sum(0), 1)
    for words in (
        "40 rows of length compositions",
        "4 rows of mean sizes",
        "two sexes",
        "added constant",
    ):
        assert [note for note in study.notes if words in note]
    hake = open_study(None, BIOLOGY | {"stock_synthesis": folder / "ss3" / "hake_2018_data.ss"})
    assert hake.settings.composition == "dirichlet_multinomial"
    assert len(hake.stocks[0].stock.ageing) == 43


def edited(source, target, *changes):
    """Copy a file, with other values on the line after some of its comments."""
    text = source.read_text()
    for comment, values in changes:
        text, count = re.subn(
            rf"({comment}.*\n)[^#\n]*", rf"\g<1>{values}", text, count=1, flags=re.I
        )
        assert count
    target.write_text(text)
    return target


def test_every_unsupported_asap_option_is_named_with_its_line(folder, tmp_path):
    changes = (
        ("Phase for Catchability Dev", 3),
        ("Lambda for N in 1st Year Dev", 1),
        ("Use Likelihood Constant", 1),
    )
    path = edited(folder / "asap" / "gb_haddock.dat", tmp_path / "x.dat", *changes)
    with pytest.raises(InputError) as error:
        open_study(path)
    lines = str(error.value).splitlines()
    assert len(lines) == 3
    assert all(re.match(r".*x\.dat, line \d+: .* is not supported\.$", line) for line in lines)
    assert "random walk in catchability" in lines[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("Number of Ages", 8), r"line \d+: .*missing or extra"),
        (
            ("Number of Years", "88,0"),
            r"line \d+: the number of years needs a number here, not '88,0'",
        ),
        (("Test Value", 1), "end marker"),
        (
            ("# Maturity", "0 1.4 1 1 1 1 1 1 1"),
            r"x\.dat, line \d+ \(year 1931, age 2\): maturity is 1.4",
        ),
    ],
)
def test_a_damaged_asap_file_is_refused_with_its_line(folder, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        open_study(edited(folder / "asap" / "gb_haddock.dat", tmp_path / "x.dat", change))


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-16", "\r\n"), ("utf-8-sig", "\r"), ("cp1252", "\n\n")]
)
def test_an_asap_file_reads_alike_however_it_was_saved(folder, tmp_path, encoding, end):
    source = folder / "asap" / "snema_yellowtail.dat"
    (tmp_path / "X.DAT").write_bytes(
        ("# é\n" + source.read_text()).replace("\n", end).encode(encoding)
    )
    assert open_study(tmp_path / "X.DAT").tables == open_study(source).tables
    (tmp_path / "cut.dat").write_text(source.read_text()[:9000])
    with pytest.raises(InputError, match="ends before"):
        open_study(tmp_path / "cut.dat")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 #_Nareas", "2 #", "more than one area"),
        ("-999 1 1 0 0.01", "-999 1 1 50 0.01", "an equilibrium catch"),
        ("3 0 0 0 # SURVEY2", "3 33 0 0", "SURVEY2: an index in units 33"),
        (" 1971 7 1 3 0 2 1 -1", " 1971 7 1 1 0 2 1 -1", "FISHERY: a sample of one sex"),
    ],
)
def test_an_unsupported_stock_synthesis_option_is_named(folder, tmp_path, old, new, message):
    (tmp_path / "x.ss").write_text(
        (folder / "ss3" / "simple_data.ss").read_text().replace(old, new)
    )
    with pytest.raises(InputError, match=rf"x\.ss, line \d+: {message} is not supported"):
        open_study(None, SIMPLE | {"stock_synthesis": tmp_path / "x.ss"})
