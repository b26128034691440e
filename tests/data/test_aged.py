"""The tables and settings of a catch-at-age study: other layouts read alike, and faults are named."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxfish import InputError
from jaxfish.study.study import open_study
from tests.aged import World

WORLD = World()
STUDY = WORLD.study(WORLD.observe())
SAMPLES, BIOLOGY = STUDY["compositions"], STUDY["biology"]


def design(**changes):
    return open_study(None, STUDY, changes).stocks[0]


def assert_alike(first, second):
    np.testing.assert_equal(tuple(first.life), tuple(second.life))
    np.testing.assert_equal(first.stock.catch, second.stock.catch)
    for a, b in zip(first.samples.values(), second.samples.values(), strict=True):
        np.testing.assert_allclose(a.shares, b.shares, rtol=1e-12)
        np.testing.assert_allclose(a.size, b.size)


@given(
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
    prefix=st.sampled_from(["", "Age ", "a", "N_", "X"]),
    long=st.booleans(),
    seed=st.integers(0, 99),
)
def test_files_as_people_save_them_read_alike(
    tmp_path_factory, separator, encoding, prefix, long, seed
):
    folder, samples = tmp_path_factory.mktemp("study"), SAMPLES.replace({"trawl": " TRAWL"})
    if long:
        samples = samples.melt(["year", "series"], var_name="age", value_name="count")
    else:
        samples = samples.rename(columns={a: f"{prefix}{a}" + "+" * (a == 7) for a in range(1, 8)})
    paths = {}
    for name, table in ("compositions", samples), ("biology", BIOLOGY), ("catch", STUDY["catch"]):
        table = table.sample(frac=1, random_state=seed).rename(columns=str.upper)
        text = table.to_csv(sep=separator, decimal="," if separator == ";" else ".", index=False)
        paths[name] = folder / name
        paths[name].write_bytes(f"Données\n\n{text}\n\n".replace("\n", "\r\n").encode(encoding))
    assert_alike(design(**paths), design())


def test_proportions_need_a_sample_size():
    shares = SAMPLES.set_index(["year", "series"]) / 150
    assert_alike(design(compositions=shares.assign(ESS=150)), design())
    with pytest.raises(InputError, match=r"row 1 \(longline, 1996\): these are proportions"):
        design(compositions=shares)


def test_a_schedule_without_years_holds_for_all_and_one_with_a_gap_is_refused():
    """Fault 7."""
    once = BIOLOGY.query("year == 2000")
    for table in once.drop(columns="year"), once.assign(year=np.nan):
        assert (design(biology=table).life.weight == once["weight"].to_numpy()).all()
    gap, true = BIOLOGY.query("year != 2007"), design().life.weight
    with pytest.raises(InputError, match=r"weight is missing for 2007 \(age 1-7\).*fill"):
        design(biology=gap)
    with pytest.raises(InputError, match=r"year 2007, age 1\): weight is -999"):
        design(
            biology=BIOLOGY.assign(weight=BIOLOGY["weight"].where(BIOLOGY["year"] != 2007, -999))
        )
    for fill, expected in ("nearest", true[10]), ("mean", np.delete(true, 11, 0).mean(0)):
        filled = design(biology=gap, fill=fill)
        np.testing.assert_allclose(filled.life.weight[11], expected)
        assert [note for note in filled.notes if "2007" in note]


@pytest.mark.parametrize("fill", [None, "mean"])
def test_a_cell_that_is_no_number_is_named_and_not_taken_for_a_gap(fill):
    table = BIOLOGY.astype({"m": object})
    table.loc[3, "m"] = "#DIV/0!"
    with pytest.raises(InputError, match=r"^[^\n]*row 4: m is '#DIV/0!', which is not a number\.$"):
        design(biology=table, fill=fill)


def test_impossible_biology_is_listed_in_one_error():
    """Fault 9."""
    table = BIOLOGY.set_index(["year", "age"])
    table.loc[(2003, 4), "catch_weight"], table.loc[(2005, 6), "maturity"] = 0, 1.4
    with pytest.raises(InputError) as error:
        design(biology=table)
    message = str(error.value)
    assert (
        "biology table, row 69 (year 2005, age 6): maturity is 1.4, but must lie between 0 and 1"
        in message
    )
    assert (
        "biology table, row 53 (year 2003, age 4): catch_weight is 0, but longline caught"
        in message
    )


def test_older_fish_join_the_plus_group_and_other_ages_are_left_out_with_a_note():
    split = SAMPLES.copy()
    split[8], split[7] = SAMPLES[7] // 2, SAMPLES[7] - SAMPLES[7] // 2
    assert_alike(design(compositions=split), design())
    limited = design(series={"autumn": {"ages": [2, 6]}})
    assert np.nanmax(limited.samples["autumn"].shares[:, [0, 6]]) == 0
    assert [note for note in limited.notes if "autumn's fish of age 1, 7" in note]


def test_an_ageing_matrix_equals_the_normal_error_that_it_tabulates():
    normal = design(ageing=pd.DataFrame({"age": range(1, 8), "sd": 0.5})).samples["trawl"].reading
    assert normal[0, 3, 3] == pytest.approx(0.6826895)
    matrix = pd.DataFrame(normal[0].T, pd.Index(range(1, 8), name="true age"), range(1, 8))
    np.testing.assert_allclose(design(ageing=matrix).samples["trawl"].reading, normal)
    with pytest.raises(InputError, match="the chances sum to"):
        design(ageing=matrix / 2)


def test_blocks_can_return_to_a_curve_and_a_series_can_follow_another():
    blocks = {2005: "by_age", 2010: "trawl:1996"}
    found = design(series={"trawl": {"blocks": blocks}, "autumn": {"selectivity": "Trawl"}}).curves
    used = np.array(found.names)[found.used[[0, 9, 25]]]
    assert used[:, 1].tolist() == used[:, 2].tolist() == ["trawl:1996", "trawl:2005", "trawl:1996"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"series": {"trawl": {"selectivty": "by_age"}}},
            "series.trawl: .*Did you mean selectivity",
        ),
        ({"series": {"trawl": {"selectivity": "logistc"}}}, "Did you mean logistic"),
        ({"series": {"trall": {}}}, "Did you mean trawl"),
        (
            {
                "series": {
                    "longline": {"selectivity": "autumn"},
                    "autumn": {"selectivity": "longline"},
                }
            },
            "in turn",
        ),
        ({"series": {"young": {"ages": [1, 3]}}}, "no age samples inform the selectivity of young"),
        ({"series": {"autumn": {"units": None}}}, 'in "numbers" or in "weight"'),
        (
            {"series": {"trawl": {"timing": 0.5}}},
            "trawl has no index, so this would have no effect",
        ),
        ({"series": {"trawl": {"blocks": {2030: "logistic"}}}}, "between 1997 and 2021"),
        ({"m": 0.2}, "m: the biology table gives m too"),
        ({"biology": BIOLOGY.drop(columns="m")}, "needs m at age"),
        ({"biology": BIOLOGY.assign(weight_trall=1)}, "weight_trall names no fleet"),
        (
            {"biology": BIOLOGY.drop(columns="maturity"), "maturity": {"a50": 3}},
            "^Settings, maturity.slope: It is missing.$",
        ),
        (
            {"biology": BIOLOGY.drop(columns="maturity"), "maturity": [0, 1]},
            "2 values, but the model has ages 1-7",
        ),
        ({"sigma_r": "estimate"}, 'needs deviations = "integrated"'),
        ({"steepness": 1.2}, "cannot exceed 1"),
        ({"hinge": 0.2}, "hinge would have no effect"),
        ({"catch_cv": 0.1}, "gives every CV"),
        ({"fixed": {"a50[trawl]": 2}}, r"choices are: trawl:1996, autumn, trawl:2010"),
        ({"fixed": {"q": -1}}, "q must be positive"),
        ({"priors": {"steepness": {"median": 0.7, "cv": 0.1}}}, "steepness is fixed"),
        ({"priors": {"K": {"median": 1, "cv": 1}}}, "no parameter called K"),
        ({"catch": STUDY["catch"].drop(index=[4, 6])}, "no catch by longline for 1998-1999"),
        (
            {"compositions": SAMPLES.replace({"autumn": "autum"})},
            "row 3 has an age sample.*Did you mean autumn",
        ),
        (
            {"compositions": SAMPLES.replace({1996: 1990})},
            "age samples for 1990, but the catch runs from 1996",
        ),
        (
            {"compositions": pd.concat([SAMPLES, SAMPLES[:1]])},
            "row 71: this sample already has age 1, from row 1",
        ),
        (
            {"compositions": SAMPLES.replace({7: dict.fromkeys(range(99), np.nan)})},
            "never list age 7",
        ),
        ({"model": "production"}, 'Set model = "catch_at_age"'),
        ({"case": "C0"}, "this study has no cases"),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        design(**changes)
