"""A Stock Synthesis data file means what it means there, and what is left out or assumed is named."""

import re
from pathlib import Path

import numpy as np
import pytest

from jaxfish import InputError
from jaxfish.study.study import open_study

FAULTS = Path(__file__).parents[1] / "faults"
YEARS = range(2009, 2017)
BIOLOGY = {
    "m": 0.2,
    "growth": {"linf": 50, "k": 0.3, "a": 1e-5},
    "maturity": {"a50": 2, "slope": 2},
}
TEMPLATE = """{heading}
2009 2016 1 12 2 1 {sexes} 6 {areas} 2
1 -1 1 1 0 {fishery}
3 1 1 2 0 {survey}
{catch}
{more_catch}
-9999 0 0 0 0
1 1 0 0
2 {units} 0 0
{index}
{more_index}
-9999 0 0 0 0
{discards}
0
2 5 5 60 # The population's length bins begin at 5, 10 and so on to 60.
1
-1 0 0 0 0 0 0.001
-1 0 0 0 0 0 0.001
3 10 20 30
-9999 0 0 0 0 0 0 0 0 {male_lengths}
4 1 2 3 4
1
0.5 1.5 2.5 3.5 4.5 5.5 6.5
0.1 0.1 0.1 0.1 0.1 0.1 0.1
{controls}
-1 0 0 0 0 0 0.001
{method}
2014 7 1 0 0 1 -1 -1 50 10 20 14 6 {males}
2014 4 2 0 0 1 -1 -1 50 20 20 8 2 {males}
{more_ages}
-9999 0 0 0 0 0 0 0 0 0 0 0 0 {males}
0 0
{others}
0
999
{end}
"""
USUAL = {
    "heading": "#V3.30",
    "sexes": 1,
    "areas": 1,
    "fishery": "net",
    "survey": "cruise",
    "units": 1,
    "catch": "\n".join(f"{year} 1 1 400 0.05" for year in YEARS),
    "index": "\n".join(f"{year} 4 2 50 0.2" for year in YEARS),
    "discards": 0,
    "controls": "-1 0 0 0 0 0 0.001",
    "method": 1,
    "others": "0 0 0",
} | dict.fromkeys(("more_catch", "more_index", "more_ages", "males", "male_lengths", "end"), "")


@pytest.fixture
def read(tmp_path):
    def opened(**changes):
        (tmp_path / "data.ss").write_text(TEMPLATE.format(**USUAL | changes))
        return open_study(None, BIOLOGY | {"stock_synthesis": tmp_path / "data.ss"})

    return opened


def has_note(study, pattern):
    return any(re.search(pattern, note) for note in study.notes)


def test_a_file_with_nothing_left_out_has_no_notes(read):
    assert read().notes == ()


def test_rows_before_the_first_year_are_left_out(read):
    study = read(
        more_catch="2008 1 1 900 0.05",
        more_index="2007 4 2 70 0.2\n2008 -4 2 70 0.2",
        more_ages="2008 7 1 0 0 1 -1 -1 50 1 2 3 4",
    )
    assert study.tables == read().tables
    assert has_note(
        study,
        "catch of net for 2008, the age compositions of net for 2008, the indices of cruise for "
        "2007-2008. They are before the file's first year",
    )


def test_month_1007_is_month_7(read):
    index = "\n".join(f"{year} 1007 2 50 0.2\n{year} 1007 1 3 0.2" for year in YEARS)
    (design,) = read(index=index).stocks
    assert [x.time.tolist() for x in design.stock.indices] == [[y + 0.5 for y in YEARS]] * 2
    assert not any(isinstance(gear.timing, str) for gear in design.all_fleets)
    (design,) = read(index=index.replace("1007", "7")).stocks
    assert [isinstance(x.timing, str) for x in design.all_fleets if not x.is_fleet] == [False, True]


def test_month_0_stays_in_its_year(read):
    study = read(index=USUAL["index"].replace("2012 4", "2012 0"))
    assert study.stocks[0].stock.indices[0].time[3] == 2012
    assert has_note(study, "cruise in 2012: A month below 1")


@pytest.mark.parametrize(
    ("method", "limits", "is_of_all_lengths"),
    [
        (1, "1 12", True),
        (1, "1 3", False),  # These are the population's bins from 5 to 15.
        (1, "4 4", False),
        (2, "1 3", True),
        (2, "1 2", False),
        (3, "5 60", True),
        (3, "5 -1", True),
        (3, "-1 15", False),
        (3, "20 999", False),
    ],
)
def test_length_limits_follow_the_lbin_method(read, method, limits, is_of_all_lengths):
    study = read(method=method, more_ages=f"2015 7 1 0 0 1 {limits} 50 1 2 3 4")
    assert (2015 in study.stocks[0].stock.samples["net"].years) == is_of_all_lengths
    assert has_note(study, "1 row of ages at length of net") != is_of_all_lengths


def test_repeated_catches_add_up_and_season_0_has_its_own_error(read):
    catch = USUAL["catch"].replace("2010 1 1", "2010 0 1")
    study = read(catch=catch, more_catch="2009 2 1 25 0.1\n2009 1 2 5 0.1")
    (design,) = study.stocks
    assert design.stock.catch[:3].tolist() == [[425], [400], [400]]
    assert design.catch_sd[:3, 0].tolist() == [0.1, 0.01, 0.05]
    for note in (
        "net in 2009: A year's rows were added",
        "season 0",
        "catch of cruise. It is a survey",
    ):
        assert has_note(study, note)


def test_a_years_samples_are_pooled_without_changing_their_likelihood(read):
    study = read(more_ages="2014 7 1 0 0 1 -1 -1 10 0.5 0.3 0.1 0.1")
    sample = study.stocks[0].samples["net"]
    log_expected = np.log([0.1, 0.2, 0.3, 0.4])
    separate = np.dot([10, 20, 14, 6], log_expected) + np.dot([5, 3, 1, 1], log_expected)
    assert sample.size[5] * sample.shares[5] @ log_expected == pytest.approx(separate)
    assert has_note(study, "net in 2014: The samples of each year were pooled")


def test_the_least_sample_size_is_applied(read):
    study = read(controls="-1 0 0 0 0 0 80")
    assert [x.size[5] for x in study.stocks[0].samples.values()] == [80, 50]
    assert has_note(study, "raised to the file's least, 80")


@pytest.mark.parametrize(
    ("changes", "note"),
    [
        ({"sexes": -1}, "female fraction"),
        ({"sexes": 2, "males": "1 1 1 1", "male_lengths": "0 0 0"}, "males' columns"),
        ({"controls": "0 0 0 0 0 0 0.001"}, "tail compression"),
        ({"controls": "-1 0 0 0 2 1 0.001"}, "linear form"),
        ({"more_ages": "2015 1003 1 0 0 1 -1 -1 9 1 2 3 4"}, "net in 2015.*whole year's catch"),
        ({"more_ages": "2015 10 2 0 0 1 -1 -1 9 1 2 3 4"}, "cruise in 2015.*time of its index"),
        ({"index": USUAL["index"].replace("0.2", "0")}, "index of cruise.*one SD is estimated"),
        ({"others": "1 2 2 3 0 1\n10 20\n1 2014 7 1 0 0 9 4 5\n0 0"}, "1 row of size frequencies"),
        ({"others": "0\n1 1 1 0 5\n1 1 2010 1 999 0 2 80\n1 2011 1 1 4\n0"}, "tag recaptures"),
        ({"end": "ENDDATA\n2009 2016"}, "after the end marker"),
        ({"survey": "NET"}, "NET is taken"),
    ],
)
def test_what_the_model_treats_otherwise_is_noted(read, changes, note):
    assert has_note(read(**changes), note)


def test_a_name_may_hold_a_hash_and_a_number_may_run_into_its_comment(read):
    study = read(fishery="boat#1", survey="boat#2 # a survey", method="1_#_Lbin_method")
    assert list(study.settings.series) == ["boat#1", "boat#2"]


def test_a_refusal_gives_every_cause(read):
    with pytest.raises(InputError) as error:
        read(
            areas=2,
            more_catch="-999 1 1 50 0.01",
            units=30,
            more_index="2010 4 7 50 0.2",
            discards="1\n1 1 -2\n2010 7 1 30 0.2\n-9999 0 0 0 0",
            more_ages="2015 7 1 0 1 1 -1 -1 9 1 2 3 4\n2016 14 1 0 0 3 -1 -1 9 1 2 3 4",
        )
    causes = "area", "equilibrium", "units 30", "no fleet 7", "section of discards"
    causes += "sample of discards", "no ageing error 3", "below 13"
    for message, cause in zip(str(error.value).splitlines(), causes, strict=True):
        assert cause in message


def test_a_short_row_is_named_in_its_own_list(read):
    with pytest.raises(
        InputError, match="line 14: the -9999 that ends the catch falls inside a row"
    ):
        read(more_catch="2016 1 1 30")


@pytest.mark.parametrize("has_heading", [True, False])
def test_a_file_of_version_324_is_refused_as_such(tmp_path, has_heading):
    lines = (FAULTS / "ss-324-file" / "data.ss").read_text().splitlines()
    (tmp_path / "data.ss").write_text("\n".join(lines if has_heading else lines[1:]))
    study = FAULTS / "ss-324-file"
    with pytest.raises(InputError, match=r"version 3\.24.*only version 3\.30 is read") as error:
        open_study(study, {"stock_synthesis": tmp_path / "data.ss"})
    assert "missing or extra" not in str(error.value)


def test_a_converted_file_may_keep_its_old_heading(read):
    assert read(heading="#V3.24f").tables == read().tables


def test_every_real_file_is_read_to_its_end(reference):
    """Each is either used or refused for options that it has, and never for its layout."""
    starters = sorted((reference / "stock_synthesis").glob("*/starter.ss"))
    causes = {}
    for starter in starters:
        name = re.search(r"^\s*([^#\s]+)", starter.read_text("latin-1"), re.MULTILINE)[1]
        (path,) = (x for x in starter.parent.iterdir() if x.name.lower() == name.lower())
        try:
            open_study(None, BIOLOGY | {"stock_synthesis": path})
        except InputError as error:
            causes[starter.parent.name] = str(error)
    for message in "\n".join(causes.values()).splitlines():
        assert "is not supported" in message or "no age samples inform" in message
    assert re.search("bycatch fleet.*discards", causes["vermilion_snapper"], re.DOTALL)
    assert re.search("season.*equilibrium catch", causes["striped_marlin"], re.DOTALL)
