"""Fits of a stock with two fleets and two surveys: the truth, invariances, and known faults."""

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish import InputError
from tests.aged import SAMPLE, YEARS, World

WORLD = World()
STUDY = WORLD.study(WORLD.observe())
TABLES = ("catch", "index", "compositions")


@pytest.fixture(scope="module")
def usual():
    return jaxfish.fit(**STUDY)


def series(result, quantity):
    return result.series.query("quantity == @quantity").set_index("year")["estimate"]


@pytest.mark.slow
def test_intervals_cover_the_truth_of_an_independent_simulator():
    studies = [WORLD.study(WORLD.observe(seed)) for seed in range(20)]
    tables = {
        x: pd.concat(s[x].assign(stock=f"{i:02}") for i, s in enumerate(studies)) for x in TABLES
    }
    result = jaxfish.fit(**STUDY | tables)
    true = np.concatenate([WORLD.course(WORLD.truth(seed)).ssb for seed in range(20)])
    ssb = result.series.query("quantity == 'ssb'")
    assert result.converged
    assert abs(np.median(ssb["estimate"] / true) - 1) < 0.05
    assert ((ssb["lower"] < true) & (true < ssb["upper"])).mean() > 0.88


def test_a_survey_in_other_units_changes_only_its_catchability(usual):
    """Fault 1."""
    index = STUDY["index"]
    scaled = jaxfish.fit(
        **STUDY
        | {
            "index": index.assign(
                value=index["value"] * np.where(index["series"] == "young", 1000, 1)
            )
        }
    )
    ratio = scaled.estimates["estimate"] / usual.estimates["estimate"]
    assert ratio.pop("q[young]") == pytest.approx(1000, rel=1e-6)
    np.testing.assert_allclose(ratio.dropna(), 1, rtol=1e-5)
    pd.testing.assert_frame_equal(scaled.series, usual.series, rtol=1e-5, atol=1e-7)
    for result in usual, scaled:
        for name in "autumn", "young":
            fitted = result.fitted.query("series == @name")
            available = series(result, f"available[{name}]")[fitted["year"].astype(int)]
            q = result.estimates.loc[f"q[{name}]", "estimate"]
            np.testing.assert_allclose(q * available, fitted["fitted"], rtol=1e-10)


def test_weights_in_other_units_change_only_the_numbers(usual):
    biology, catch = STUDY["biology"].copy(), STUDY["catch"].copy()
    biology[["weight", "catch_weight"]] /= 1e6
    catch.loc[catch["fleet"] == "longline", "catch"] *= 1e6
    scaled = jaxfish.fit(**STUDY | {"biology": biology, "catch": catch})
    assert scaled.converged
    for quantity, factor in ("ssb", 1), ("f_fmsy", 1), ("recruitment", 1e6):
        np.testing.assert_allclose(
            series(scaled, quantity), factor * series(usual, quantity), rtol=1e-5
        )


def test_the_order_of_fleets_and_surveys_changes_nothing(usual):
    """Fault 3. The new names also reverse the fleets, and put a survey between them."""
    shuffled = {name: STUDY[name].sample(frac=1, random_state=1) for name in (*TABLES, "biology")}
    same = jaxfish.fit(**STUDY | shuffled | {"series": dict(reversed(STUDY["series"].items()))})
    assert same.summary == usual.summary
    pd.testing.assert_frame_equal(same.fitted, usual.fitted, check_exact=True)

    names = {"trawl": "a", "autumn": "b", "longline": "c", "young": "d"}
    renamed = {name: STUDY[name].replace(names) for name in TABLES}
    result = jaxfish.fit(
        **STUDY | renamed | {"series": {names[k]: v for k, v in STUDY["series"].items()}}
    )
    assert result.objective == pytest.approx(usual.objective, abs=1e-6)
    for table in "estimates", "series", "fitted", "curves":
        before, after = (
            getattr(x, table).reset_index(drop=table != "estimates") for x in (usual, result)
        )
        label = before.columns[0]
        before[label] = before[label].replace(
            {rf"\b{k}\b": v for k, v in names.items()}, regex=True
        )
        before, after = (
            x.sort_values(label, kind="stable", ignore_index=True) for x in (before, after)
        )
        pd.testing.assert_frame_equal(before, after, rtol=2e-3, atol=1e-4)


def test_empty_age_bins_and_closed_years_are_exact_zeros(usual):
    """Fault 6."""
    samples = STUDY["compositions"].copy()
    samples.loc[samples["series"] == "autumn", [6, 7]] = 0
    result = jaxfish.fit(**STUDY | {"compositions": samples})
    assert result.converged
    assert np.isfinite(result.fitted["residual"]).all()
    assert (result.fitted.query("series == 'ages[autumn,7]'")["observed"] == 0).all()
    assert series(usual, "catch[longline]").loc[1999:2001].tolist() == [0, 0, 0]


def test_a_recruit_survey_informs_its_own_year_classes_or_is_named(usual):
    """Fault 8."""
    index = STUDY["index"].copy()
    index.loc[(index["series"] == "young") & (index["year"] >= 2020), "value"] *= 2
    moved = series(jaxfish.fit(**STUDY | {"index": index}), "recruitment") / series(
        usual, "recruitment"
    )
    assert (moved.loc[2020:] > 1.05).all()
    assert not [note for note in usual.summary["notes"] if "young" in note]

    cut = jaxfish.fit(**STUDY, deviation_years=[1996, 2019])
    assert [
        note for note in cut.summary["notes"] if note.startswith("young in 2020-2021 sees only")
    ]
    assert series(cut, "recruitment_deviation").loc[2020:].tolist() == [0, 0]
    late = pd.concat([index, index.tail(1).assign(year=2022)])
    with pytest.raises(InputError, match=r"young has values for 2022.*end of 2021"):
        jaxfish.fit(**STUDY | {"index": late})


def test_francis_weights_find_sample_sizes_that_were_overstated():
    samples = STUDY["compositions"]
    stated = samples.assign(sample_size=SAMPLE * np.where(samples["series"] == "trawl", 20, 1))
    result = jaxfish.fit(**STUDY | {"compositions": stated}, francis=True)
    assert result.converged
    for name, factor in ("trawl", 20), ("longline", 1), ("autumn", 1):
        assert 0.4 < factor * result.estimates.loc[f"sample_weight[{name}]", "estimate"] < 3
        rows = result.fitted[result.fitted["series"].str.startswith(f"ages[{name},")]
        age = rows["series"].str.extract(r"(\d+)\]")[0].astype(int)
        size = (
            (rows["fitted"] * (1 - rows["fitted"]) / rows["sd"] ** 2).groupby(rows["year"]).mean()
        )
        first, second, miss = (
            x.groupby(rows["year"]).sum()
            for x in (age * rows["fitted"], age**2 * rows["fitted"], age * rows["residual"])
        )
        assert (miss / np.sqrt((second - first**2) / size)).var() == pytest.approx(1, abs=0.011)


def test_a_simulated_study_is_fitted_as_it_is_written(usual, tmp_path):
    drawn = jaxfish.simulate(**STUDY, replicates=3, seed=4, out=tmp_path)
    result = jaxfish.fit(tmp_path)
    assert result.converged
    assert result.objective == pytest.approx(jaxfish.fit(**drawn.study).objective)
    assert (drawn.compositions.filter(like="age").sum(axis=1).round(6) == SAMPLE).all()
    assert drawn.catch.query("fleet == 'longline' and year == 2000")["catch"].tolist() == [0, 0, 0]
    rows = result.series.query("quantity == 'ssb'").merge(drawn.truth)
    np.testing.assert_allclose(rows["value"][: len(YEARS)], series(usual, "ssb"))
    assert np.abs(np.log(rows["estimate"] / rows["value"])).median() < 0.15


def test_the_report_and_the_files_hold_the_whole_result(usual, tmp_path):
    jaxfish.fit(**STUDY, out=tmp_path)
    stored = jaxfish.load(tmp_path)
    for table in "estimates", "series", "fitted", "curves":
        pd.testing.assert_frame_equal(getattr(stored, table), getattr(usual, table))
    assert (tmp_path / "report.html").read_text().count("<img") == 8
    assert jaxfish.fit(tmp_path / "resolved_study").objective == usual.objective

    curve = usual.curves.query("curve == 'yield'")
    assert curve["estimate"].max() == pytest.approx(
        usual.estimates.loc["MSY", "estimate"], rel=2e-3
    )
    legend = jaxfish.plot(stored, "selectivity").axes[0].get_legend()
    assert [text.get_text() for text in legend.texts] == ["from 1996", "from 2010"]


def test_a_fit_that_is_cut_short_is_stamped_on_every_plot(tmp_path):
    result = jaxfish.fit(**STUDY, max_evaluations=1, out=tmp_path)
    assert not result.converged
    assert "NOT CONVERGED" in jaxfish.plot(result, "residuals").get_suptitle()
    assert not pd.read_csv(tmp_path / "curves.csv")["converged"].any()
