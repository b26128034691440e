"""A production fit calls a stock's status only if the call survives other reasonable assumptions."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfish
from benchmarks import status as benchmark
from benchmarks import status_stocks
from benchmarks.stocks import tables
from jaxfish.assessments.production.index_trends import conflicting_groups, has_contrast
from jaxfish.results import saving
from jaxfish.results.result import Block
from jaxfish.results.status import NOT_CHECKED, status, status_call, stock_status
from jaxfish.settings.common import Key
from jaxfish.study import bundled
from jaxfish.study.study import open_study
from jaxfish.workflows.fit import assess
from tests.inputs import FAULTS

DEPLETED_SEED = 20  # This stock ends at 0.44 BMSY, and its index has enough contrast for a refit.
UNDECIDED = {"b_bmsy": "undetermined", "f_fmsy": "undetermined"}
REASONS = {
    "status-long-history": ("begins in 2005, 35 years after the catch", "prior on depletion[2005]"),
    "status-depleted-start": ("depletion assumed for 1970", "prior on initial_depletion"),
    "status-index-ends": ("ends in 1999, 20 years before the catch", "recent value of the index"),
}


def record_of(result):
    (record,) = result.summary["stocks"].values()
    return record


def assumptions_tried(result):
    return " ".join(x["assumption"] for x in record_of(result)["status_check"]["refits"])


def simulated(kind, seed):
    stock = status_stocks.simulate(kind, seed)
    return {"catch": stock.catch, "index": stock.index}


@pytest.mark.parametrize("name", REASONS)
def test_a_status_that_the_data_do_not_decide_says_why_and_what_would_settle_it(name):
    result, unchecked = jaxfish.fit(FAULTS / name), jaxfish.fit(FAULTS / name, check_status=False)
    assert record_of(result)["status_call"] == UNDECIDED
    assert all(words in repr(result) for words in (*REASONS[name], "the data do not decide"))
    assert "clearly" not in repr(result)

    assert record_of(unchecked)["status_call"]["b_bmsy"] == "above"
    assert record_of(unchecked)["status"].endswith(NOT_CHECKED)
    assert result.summary["estimates"] == unchecked.summary["estimates"]
    pd.testing.assert_frame_equal(result.series, unchecked.series)


def test_the_files_agree_with_a_call_that_a_refit_overturns(tmp_path):
    study = simulated("depleted_start", DEPLETED_SEED)
    record = record_of(jaxfish.fit(**study, out=tmp_path))
    assert record["status_call"]["b_bmsy"] == "undetermined"
    assert "turns on the depletion assumed for 1950" in record["status"]
    assert "b_bmsy" in record["status_check"]["refits"][0]["overturns"]
    assert [*json.loads((tmp_path / "summary.json").read_text())["stocks"].values()] == [record]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<b>The data do not decide" in page
    assert "already down to about 30% of K in 1950</td>" in page
    assert "clearly above" not in page

    for setting in True, False:
        case = next(assess.cases(open_study(None, study, {"check_status": setting})))
        basis = saving.restore_fit(case, "mle", jaxfish.load(tmp_path)._unknowns)
        assert basis.status == stock_status(record)


def test_albacore_keeps_its_calls():
    result = jaxfish.fit("albacore")
    assert record_of(result)["status_call"] == {"b_bmsy": "below", "f_fmsy": "above"}
    assert "r about 0.15" in assumptions_tried(result)
    assert NOT_CHECKED not in repr(result)


@pytest.mark.parametrize(
    ("settings", "left_alone", "still_varied"),
    [
        ({"initial_depletion": 0.9}, "of K", "productivity"),
        ({"priors": {"initial_depletion": {"median": 0.9, "cv": 0.2}}}, "of K", "productivity"),
        ({"bounds": {"initial_depletion": [0.5, 2]}}, "of K", "productivity"),
        ({"priors": {"r": {"median": 0.3, "cv": 1.0}}}, "productivity", "of K"),
        ({"fixed": {"r": 0.3}}, "productivity", "of K"),
    ],
)
def test_what_a_study_states_is_not_varied(settings, left_alone, still_varied):
    tried = assumptions_tried(jaxfish.fit(**simulated("depleted_start", DEPLETED_SEED), **settings))
    assert left_alone not in tried
    assert still_varied in tried


def test_the_prior_that_a_doubt_asks_for_settles_it():
    priors = {"initial_depletion": {"median": 0.25, "log_sd": 0.05}}
    record = record_of(jaxfish.fit(FAULTS / "status-depleted-start", priors=priors))
    assert record["status_check"]["doubts"] == {}
    assert record["status_call"]["b_bmsy"] != "above"


@pytest.mark.filterwarnings("ignore::jaxfish.ConvergenceWarning")
@pytest.mark.parametrize(
    "priors",
    [{"q": {"range": [1e-9, 1]}}, {"initial_depletion": {"median": 0.5, "cv": 1}}],
    ids=lambda priors: next(iter(priors)),
)
def test_a_vague_prior_settles_nothing(priors):
    result = jaxfish.fit(FAULTS / "status-depleted-start", priors=priors)
    assert record_of(result)["status_call"] == UNDECIDED


def test_a_stock_that_has_only_begun_to_recover_is_not_called_above_bmsy():
    """It grows about fivefold from 5% of K, which leaves it well below BMSY."""
    unchecked = []
    for seed in range(6):
        rng, biomass = np.random.default_rng(seed), [50.0]
        for _ in range(30):
            now = biomass[-1]
            biomass.append(
                (now + 0.3 * now * (1 - now / 1000) - 0.21 * now) * rng.lognormal(0, 0.05)
            )
        assert biomass[-1] < 500
        years, past = 1990 + np.arange(30), np.array(biomass[:-1])
        tables = {
            "catch": pd.DataFrame({"year": years, "catch": 0.21 * past}),
            "index": pd.DataFrame({"year": years, "survey": past * rng.lognormal(0, 0.1, 30)}),
        }
        assert record_of(jaxfish.fit(**tables))["status_call"]["b_bmsy"] != "above"
        unchecked.append(
            record_of(jaxfish.fit(**tables, check_status=False))["status_call"]["b_bmsy"]
        )
    assert "above" in unchecked


def test_the_check_compiles_no_second_program(monkeypatch):
    stocks = [status_stocks.simulate(kind, i) for kind in status_stocks.KINDS for i in range(12)]
    assert len(jaxfish.fit(**tables(stocks), check_status=False).summary["stocks"]) == len(stocks)
    monkeypatch.delattr("jaxfish.backend.compiler.build")
    records = jaxfish.fit(**tables(stocks)).summary["stocks"].values()
    tried = " ".join(x["assumption"] for y in records for x in y["status_check"]["refits"])
    assert all(words in tried for words in ("of K in", "of K by", "is low", "is high", "only cpue"))
    for record in records:
        calls = [*record["status_call"].values()]
        assert record["converged"] or record["status_call"] == UNDECIDED
        assert all(
            record["status"].count(f"clearly {x}") == calls.count(x) for x in ("above", "below")
        )


@pytest.mark.filterwarnings("ignore::jaxfish.ConvergenceWarning")
@pytest.mark.parametrize("kind", [*status_stocks.INFORMATIVE, *status_stocks.HARD])
def test_few_calls_are_wrong_and_informative_data_keep_theirs(kind):
    counts = benchmark.measure(kind, range(20_000, 20_060), {})
    for ratio in benchmark.RATIOS:
        unchecked, checked = counts[ratio]["unchecked"], counts[ratio]["checked"]
        assert checked["wrong"] <= 0.05 * counts["stocks"]
        if kind in status_stocks.INFORMATIVE:
            assert checked["right"] >= 0.9 * unchecked["right"] > 20
    if kind in status_stocks.HARD:
        assert counts["b_bmsy"]["unchecked"]["wrong"] > 0.05 * counts["stocks"]


def test_an_index_of_noise_beside_albacores_catch_gets_no_call():
    catch = pd.read_csv(bundled.folders()["albacore"] / "catch.csv")
    noise = np.random.default_rng(0).lognormal(0, 0.2, len(catch))
    result = jaxfish.fit(catch=catch, index={"year": catch["year"], "survey": noise})
    assert record_of(result)["status_call"] == UNDECIDED
    assert "no change beyond its noise" in record_of(result)["status"]


def test_contrast_is_found_in_trends_and_cycles_and_seldom_in_noise():
    rng, years = np.random.default_rng(0), np.arange(120)[:, None]
    noise = rng.normal(0, 0.2, (500, 120, 2))
    assert np.mean([has_contrast(x) for x in noise]) < 0.025
    assert has_contrast(noise[0] - years / 200)
    assert has_contrast(noise[0] + np.cos(years * np.pi / 6) / 2)
    assert not has_contrast(np.zeros((30, 1)))


def test_indices_are_grouped_by_the_slope_of_their_residuals():
    residuals = np.random.default_rng(0).normal(0, 0.1, (30, 4))
    residuals[:, 3] = np.nan
    assert conflicting_groups(residuals) == []
    drift = np.linspace(-0.3, 0.3, 30)[:, None] * [1, -1, 1, 0]
    assert conflicting_groups(residuals + drift) == [[0, 2], [1]]


_NUMBERS = st.tuples(*[st.sampled_from([math.nan, x]) for x in (0.5, 0.3, 0.9)])


@given(_NUMBERS, _NUMBERS)
def test_a_missing_interval_is_put_in_words_and_gives_no_call(biomass, fishing):
    last = {"b_bmsy": biomass, "f_fmsy": fishing}
    series = [Block(Key(name, None), "", np.array([[2000, *row]])) for name, row in last.items()]
    sentence, calls = status(series, ["BMSY"], True), status_call(series, ["BMSY"], True)
    assert "nan" not in sentence
    assert sentence.count("clearly below") == [*calls.values()].count("below")
    for name, row in last.items():
        if np.isnan(row).any():
            assert calls[name] == "undetermined"
    if not np.isnan(biomass[0]) and np.isnan(biomass).any():
        assert "there is no interval" in sentence


@pytest.mark.slow
def test_a_posterior_gives_no_probability_for_a_status_in_doubt(tmp_path):
    study = simulated("depleted_start", DEPLETED_SEED)
    record = record_of(jaxfish.fit(**study, method="nuts", out=tmp_path))
    assert record["converged"]
    assert record["kobe"]["neither"] > 0.9
    assert record["status_call"]["b_bmsy"] == "undetermined"
    assert "b_bmsy" in record["status_check"]["refits"][0]["overturns"]
    assert "probability" not in record["status"]
    assert "Probability in" not in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_continuous_model_is_checked_in_its_own_program(monkeypatch):
    monkeypatch.setattr("jaxfish.backend.compiler.LEVEL", 0)
    settings = {"model": "continuous_production", "steps_per_year": 2}
    assert jaxfish.fit(FAULTS / "status-depleted-start", **settings, check_status=False).converged
    monkeypatch.delattr("jaxfish.backend.compiler.build")
    for name in REASONS:
        assert record_of(jaxfish.fit(FAULTS / name, **settings))["status_call"] == UNDECIDED
    stocks = [status_stocks.simulate("two_way_trip", seed) for seed in range(20)]
    same_program = [x for x in stocks if 48 <= len(x.catch) < 56]
    records = jaxfish.fit(**tables(same_program), **settings).summary["stocks"].values()
    assert {x["status_call"]["f_fmsy"] for x in records} - {"undetermined"} == {"below"}
    tried = " ".join(x["assumption"] for y in records for x in y["status_check"]["refits"])
    assert "30% of K" in tried
    assert "Schaefer" in tried
