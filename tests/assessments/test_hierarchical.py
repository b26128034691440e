"""The production model for stocks that share priors, start late or are pooled."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import jaxfish
from benchmarks import borrowing, flatfish
from jaxfish.assessments.production import build
from jaxfish.assessments.production.limited import BoundedNormal, log_share
from jaxfish.inference.fit import fit
from jaxfish.inference.hierarchy.fit import separately
from jaxfish.study.study import open_study
from tests.inputs import model_input

TABLES, TRUTH = borrowing.complex_of(0)
SHARED = {"hierarchy": borrowing.HIERARCHY}
LOOSE = {"hierarchy": {"r": {"sd": {"species": 0.01, "stock": 1.0}}, "q": {"sd": {"stock": 1e3}}}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("hierarchy")
    jaxfish.fit(**TABLES, **SHARED, out=out, report=False)
    return out


@pytest.mark.parametrize("scenario", ["Mod", "Low"])
def test_the_joint_mode_is_the_authors(reference, scenario):
    result = jaxfish.fit(**flatfish.as_in_the_paper(scenario))
    theirs = flatfish.by_stock("assessment_check").query("scenario == @scenario")
    last = result.series.query("quantity == 'biomass' and year == 2017").set_index("stock")
    estimates = result.estimates["estimate"]
    ours = [
        [estimates[f"MSY[{x}]"], estimates[f"FMSY[{x}]"], last["estimate"][x]] for x in theirs.index
    ]
    assert result.converged
    np.testing.assert_allclose(ours, theirs[["MSY", "Umsy", "B2017"]], rtol=5e-4, atol=6e-5)


@pytest.mark.slow
def test_the_joint_search_equals_the_nested_one():
    keys = {"integrate": False, "fixed": {"process_sd": 0.1}, "shape": "estimate", "starts": 1}
    study = open_study(
        "albacore",
        keys,
        {"timing": {"cpue": 0.5}, "priors": {"f[1980]": {"median": 0.2, "cv": 0.3}}},
    )
    (case,) = build.panel(study.stocks, study.settings)
    (ours,), nested = separately([case.starts]), fit(*case.starts)
    assert ours.converged
    assert ours.objective == pytest.approx(nested.objective, abs=1e-7)
    for kind, name in ("estimates", "MSY"), ("estimates", "shape"), ("series", "b_bmsy"):
        np.testing.assert_allclose(ours.get(kind, name), nested.get(kind, name), rtol=1e-3)


def test_limited_process_error_is_a_density_and_draws_from_itself():
    law = BoundedNormal(1.0, 0.125, 0.25, log_share(0.125, 0.25))
    x = np.linspace(0.7, 1.3, 4001)
    density = np.exp(jax.jit(law.log_prob)(x))
    draws = jax.jit(lambda key: law.sample(key, (40_000,)))(jax.random.key(0))
    assert integrate.trapezoid(density, x) == pytest.approx(1, abs=1e-8)
    assert draws.var() == pytest.approx(integrate.trapezoid(density * (x - 1) ** 2, x), rel=0.02)


@pytest.mark.slow
def test_data_poor_stocks_have_less_error_than_alone():
    """A hierarchy that is loose enough stands for the separate fits, as the next test shows."""
    found = borrowing.compared(5, lambda tables: jaxfish.fit(**tables, **LOOSE), ["steady"])
    assert found.xs("steady", level="method")["converged"].min() == 1
    poor = found.loc[True, "rmse"].unstack()
    assert (poor["steady"] < poor["separate"]).all()
    assert poor.loc["biomass", "steady"] < 0.7 * poor.loc["biomass", "separate"]


@pytest.mark.slow
def test_a_stock_that_was_long_unseen_fails_with_its_remedy():
    loose = jaxfish.fit(**borrowing.complex_of(1)[0], hierarchy=borrowing.HIERARCHY)
    assert not loose.converged
    assert "stocks.NAME.fixed.process_sd" in loose.problems[0]


def test_as_the_sd_grows_the_estimates_tend_to_the_separate_fits():
    rich = {name: x[~x["stock"].str.endswith("a3")] for name, x in TABLES.items()}
    flat = {"priors": {"r": "none"}}
    alone = jaxfish.fit(**rich, **flat).estimates.filter(regex=r"^(r|MSY|K)\[", axis=0)
    gaps = []
    for sd in 0.1, 1.0, 10.0, 1000.0:
        shared = {"r": {"sd": {"species": 0.2, "stock": sd}}, "q": {"sd": {"stock": sd}}}
        together = jaxfish.fit(**rich, **flat, hierarchy=shared).estimates.loc[alone.index]
        gaps.append(np.abs(np.log(together / alone)).to_numpy().max())
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[0] > 0.1
    assert gaps[-1] < 1e-3


def test_order_units_and_spelling_change_nothing(folder):
    catch = TABLES["catch"].sample(frac=1, random_state=1).assign(catch=lambda x: 1000 * x["catch"])
    catch = catch.rename(columns={"species": " Species"}).assign(
        stock=lambda x: x["stock"].str.upper()
    )
    other = jaxfish.fit(catch=catch, index=TABLES["index"][::-1], **SHARED).estimates
    usual = jaxfish.load(folder).estimates
    names = usual.filter(regex=r"^(r|r_sd|r_factor|r_median|q_sd|FMSY)\[", axis=0).index
    np.testing.assert_allclose(other.loc[names], usual.loc[names], rtol=1e-3)
    np.testing.assert_allclose(other.loc["MSY[s1 a3]"], 1000 * usual.loc["MSY[s1 a3]"], rtol=1e-3)


def test_the_result_shows_the_shrinkage_and_can_be_repeated(folder, tmp_path):
    result = jaxfish.load(folder)
    assert result.converged
    assert jaxfish.fit(folder).summary == result.summary
    stocks = result.summary["hierarchy"]["shrinkage"]["r"]
    alone, together = (
        np.log([x[k]["estimate"] for x in stocks.values()]) for k in ("alone", "together")
    )
    assert together.std() < alone.std()
    assert "r" not in result.summary["stocks"]["s0 a0"]["priors"]
    assert result.summary["hierarchy"]["priors"]["r_median[all]"]["median"] == pytest.approx(0.3)
    assert len(jaxfish.plot(result, "shrinkage").axes) == 2

    again = jaxfish.simulate(folder, out=tmp_path)
    assert again.source.converged
    assert (
        jaxfish.fit(tmp_path).summary["hierarchy"]["reported"]
        == result.summary["hierarchy"]["reported"]
    )


def test_one_stock_that_fails_marks_them_all(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxfish.report.page.MOST_STOCKS", 1)
    squeezed = {"s2 a0": {"bounds": {"K": [1e5, 2e5]}}}
    result = jaxfish.fit(**TABLES, **LOOSE, stocks=squeezed, out=tmp_path)
    assert not result.stocks["converged"].any()
    assert "none has converged unless s2 a0 can" in result.problems[0]
    assert result.estimates["se"].isna().all()
    assert not json.loads((tmp_path / "summary.json").read_text())["converged"]
    page = (tmp_path / "report.html").read_text()
    assert page.index("NOT CONVERGED") < page.index("What the stocks share")


def test_a_group_of_one_is_named_and_still_borrows():
    catch = TABLES["catch"].assign(
        species=lambda x: x["species"].mask(x["stock"] == "s0 a3", "odd")
    )
    index = TABLES["index"].query("stock != 's0 a3' or year == 2019")
    result = jaxfish.fit(catch=catch, index=index, **SHARED)
    assert result.converged
    assert any(
        x.startswith("s0 a3 is the only stock of its species, odd") for x in result.summary["notes"]
    )
    lower, upper = result.estimates.loc["r[s0 a3]", ["lower", "upper"]]
    assert lower < TRUTH.loc["s0 a3", "r"] < upper < 10 * lower


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"index": TABLES["index"].query("stock != 's1 a2'")}, "0 index values of s1 a2"),
        ({"catch": TABLES["catch"].query("stock != 's1 a2'")}, "no catch of s1 a2, which"),
        ({"catch": TABLES["catch"].drop(columns="species")}, "s0 a0 has no species"),
        (
            {"catch": TABLES["catch"].assign(species=lambda x: x["year"])},
            "row 2: the species of s0 a0 is 1991",
        ),
        ({"stock": "s0 a0"}, "takes 2 to 500 stocks, and this study has 1"),
        ({"stocks": {"s9": {"shape": 1}}}, "no stock called s9"),
        ({"stocks": {"s0 a0": {"priors": {"rr": "none"}}}}, "stocks.s0 a0.*no quantity called rr"),
        ({"hierarchy": "K"}, "no quantity to share called K"),
        ({"hierarchy": ["r", "FMSY"]}, "shares this already"),
        ({"hierarchy": "q[trawl]"}, "no series called trawl"),
        ({"hierarchy": {"r": {"within": "stock"}}}, "must have several groups"),
        ({"integrate": False}, "joint mode of an SD"),
        ({"hierarchy": False, "integrate": False}, "set fixed.process_sd"),
        ({"first_year": 2018}, "s0 a0 needs 5 years from 2018"),
        ({"priors": {"r": {"distribution": "gamma", "shape": 2, "rate": 5}}}, "must be lognormal"),
        ({"hierarchy": False, "pool": "area"}, "s0 a0 has no area"),
        (
            {"hierarchy": False, "pool": "all", "catch": TABLES["catch"].drop(90)},
            "cannot be pooled",
        ),
        ({"stock_columns": ["species", "area"]}, "needs columns called species and area"),
    ],
)
def test_what_cannot_be_fitted_is_named(changes, message):
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.fit(**TABLES | SHARED | changes)


def test_pooling_is_a_sum_of_the_tables():
    index = TABLES["index"].assign(cv=0.2)
    pools = open_study(None, TABLES, {"index": index, "pool": "species"}).stocks
    sums = [x.groupby([x["stock"].str[:2], "year"]) for x in (TABLES["catch"], index)]
    assert [x.name for x in pools] == ["s0", "s1", "s2"]
    for pool in pools:
        (series,) = pool.indices
        np.testing.assert_allclose(pool.catch, sums[0]["catch"].sum()[pool.name])
        np.testing.assert_allclose(series.value, sums[1]["survey"].sum()[pool.name])
        cv = 0.2 * sums[1]["survey"].agg(lambda x: np.hypot.reduce(x) / x.sum())[pool.name]
        np.testing.assert_allclose(np.sqrt(np.expm1(series.log_sd**2)), cv)
    assert "lacks some of its stocks in 1990-2014" in pools[0].notes[-1]


def test_a_late_start_is_the_tables_cut_at_that_year():
    late = open_study(None, TABLES, {"first_year": "index"}).stocks[3]
    cut = open_study(None, {name: x.query("year >= 2015") for name, x in TABLES.items()}).stocks[3]
    for field in "years", "catch":
        np.testing.assert_array_equal(getattr(late, field), getattr(cut, field))
    assert model_input(late.indices[0]) == model_input(cut.indices[0])
    whole = TABLES["catch"].query("stock == 's0 a3'")["catch"].sum()
    assert late.earlier_catch + late.catch.sum() == pytest.approx(whole)


@pytest.mark.thorough
def test_the_posterior_of_the_real_complex_mixes(reference, tmp_path):
    result = jaxfish.fit(**flatfish.informed("Mod"), method="nuts", out=tmp_path)
    assert result.converged
    draws = jaxfish.load(tmp_path).posterior.posterior
    mean = draws["shared"].sel(shared_name="FMSY_median[all]").mean()
    assert mean == pytest.approx(result.estimates.loc["FMSY_median[all]", "estimate"])
    by_stock = pd.Series(draws["MSY"].mean(["chain", "draw"]), draws["stock"])
    assert by_stock["Rock QCS"] == pytest.approx(result.estimates.loc["MSY[Rock QCS]", "estimate"])
