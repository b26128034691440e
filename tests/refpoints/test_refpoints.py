"""`refpoints` from plain tables and from fits, against NumPy, equilibrium theory and EqSim."""

import json
import tomllib

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from typer.testing import CliRunner

import jaxfish
from benchmarks import eqsim_numpy
from jaxfish.cli.commands import app
from jaxfish.management.advice.points import AgreedPoints
from jaxfish.management.refpoints.settings import ESTIMATED
from jaxfish.workflows.refpoints import history, task
from jaxfish.workflows.refpoints.estimate import Estimation
from tests.aged import World
from tests.refpoints import tabulated
from tests.refpoints.tabulated import MATURITY, SELECTIVITY, SMALL, WEIGHT, M, at_age, study

GRID = {"Fscan": {"to": 1.2}}


def estimation_of(**keys):
    opened = task.open_refpoints(None, [study(**keys)])
    known = task.held_points(opened.settings, opened.agreed), opened.agreed
    return Estimation(history.of_tables(opened), opened.settings, known, (0, 1))


@pytest.mark.parametrize(
    "keys",
    [
        {"SSBcv": 0.2},
        pytest.param(
            {"at_age": at_age(0, 0.4), "fbar_ages": [2, 4], "plus_group": False, "nsamp": 30},
            marks=pytest.mark.slow,
        ),
        pytest.param({"at_age": at_age(3), "fbar_ages": [5, 7]}, marks=pytest.mark.slow),
    ],
)
def test_the_loop_gives_what_plain_numpy_does(keys):
    estimation = estimation_of(**keys, **GRID)
    given = estimation.f, 1500.0
    ours, theirs = estimation.eqsim.outcomes(*given), eqsim_numpy.outcomes(estimation.eqsim, *given)
    np.testing.assert_allclose(ours, theirs, 1e-6, 1e-9)


def per_recruit(f):
    z = f * SELECTIVITY + M
    alive = np.exp(z - np.cumsum(z)) / np.r_[np.ones(5), 1 - np.exp(-z[-1])]
    return alive @ (MATURITY * WEIGHT), alive * f * SELECTIVITY / z * (1 - np.exp(-z)) @ WEIGHT


def test_without_any_error_the_points_are_those_of_equilibrium():
    quiet = {"Fcv": 0, "process_error": False, "yield_of": "catch", "blim": 950, "btrigger": 950}
    keys = study(at_age=at_age(noise=0, sigma=1e-4), **quiet)
    assert "smoother overshoots" in " ".join(jaxfish.refpoints(**keys, **GRID).problems)
    result = jaxfish.refpoints(**keys, Fscan={"to": 0.56})
    points = result.estimates["estimate"]
    fmax = minimize_scalar(lambda f: -per_recruit(f)[1], bounds=(0.1, 1.2))
    at_blim = brentq(lambda f: 1000 * per_recruit(f)[0] - 950, 0.1, 1.2)
    assert fmax.x < at_blim
    assert points["fmsy"] == pytest.approx(fmax.x, abs=0.003)
    msy = result.tables["details"].set_index("figure").loc["msy", "estimate"]
    assert msy == pytest.approx(-1000 * fmax.fun, 1e-3)
    assert points["flim"] == pytest.approx(at_blim, abs=0.014)
    assert result.tables["candidates"]["blim"][1] == pytest.approx(tabulated.BREAKPOINT, 1e-3)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stock")
    at_age().assign(comment="x").to_csv(folder / "at_age.csv", index=False)
    tabulated.pairs(at_age()).to_csv(folder / "stock_recruit.csv", index=False)
    (folder / "settings.json").write_text(json.dumps({"fbar_ages": [3, 5], **SMALL}))
    (folder / "study.toml").write_text('title = "<b>Sole"\n[refpoints]\nbio.years = [2011, 2020]\n')
    done = CliRunner().invoke(app, ["refpoints", str(folder), "--out", str(folder / "out")])
    assert done.exit_code == 0, done.output
    return folder / "out"


def test_the_output_has_the_eight_points_in_order_and_a_table_to_paste(written):
    result = jaxfish.load(written)
    estimates = json.loads((written / "summary.json").read_text())["estimates"]
    assert [*estimates] == [*ESTIMATED]
    assert all(estimates[x]["se"] > 0 for x in ESTIMATED[3:])
    assert estimates["bpa"]["estimate"] == pytest.approx(
        1.3896 * estimates["blim"]["estimate"], 1e-4
    )
    assert result.summary["stock_type"] == 2
    assert "working group's judgement" in result.problems[0]
    pasted = tomllib.loads((written / "advice.toml").read_text())["advice"]
    assert AgreedPoints(**pasted).points == result.advice
    assert ("flim" in pasted) == (pasted["fp05"] <= round(estimates["flim"]["estimate"], 3))
    page = (written / "report.html").read_text("utf-8")
    assert page.count("<img") == 2
    assert "&lt;b&gt;Sole" in page
    assert any("comment" in note for note in result.summary["notes"])


@pytest.mark.slow
def test_an_output_folder_repeats_its_run_on_any_number_of_threads(written):
    again = jaxfish.refpoints(written, workers=1)
    assert again.summary["estimates"] == jaxfish.load(written).summary["estimates"]
    assert "plain tables" in str(jaxfish.check(written))


@pytest.mark.slow
def test_the_unit_of_weight_scales_only_the_biomass_points():
    table = at_age()
    table[["stock_weight", "catch_weight", "landings_weight"]] *= 1000
    usual, scaled = (jaxfish.refpoints(**study(at_age=x)).estimates for x in (at_age(), table))
    ratios = scaled["estimate"] / usual["estimate"]
    assert ratios.tolist() == pytest.approx([1000] * 3 + [1] * 5, 1e-3)


@pytest.mark.parametrize(
    ("keys", "held"),
    [
        ({}, {"blim": 700, "bpa": 1100}),
        ({"sigma_ssb": 0.3}, {"blim": 700}),
        ({"stock_type": 5}, {}),
        ({"hold": []}, {}),
        ({"Blim": 800}, {"blim": 800}),
        ({"hold": ["FMSY"], "bpa": 1500}, {"bpa": 1500, "fmsy": 0.25}),
    ],
)
def test_which_agreed_points_are_held(keys, held):
    result = jaxfish.refpoints(
        **study(advice={"blim": 700, "bpa": 1100, "fmsy": 0.25}, **keys, **GRID)
    )
    assert result.estimates["estimate"][result.summary["held"]].to_dict() == held
    assert result.advice.items() >= held.items()
    assert result.tables["points"].set_index("point").loc["fmsy", "agreed"] == 0.25


def test_the_trigger_is_b5_only_after_five_years_at_fmsy_or_below():
    light = estimation_of(blim=500, **GRID)
    assert light.points["btrigger"].estimate == light.b5.estimate > light.points["bpa"].estimate
    agreed = estimation_of(blim=500, advice={"btrigger": 2500}, **GRID)
    assert agreed.points["btrigger"].estimate == 2500
    table = at_age()
    table.loc[table["year"] == 2017, "f"] *= 5
    heavy = estimation_of(at_age=table, blim=500, **GRID).points
    assert heavy["btrigger"].estimate == heavy["bpa"].estimate


def test_flim_is_left_out_of_the_table_to_paste_if_fp05_exceeds_it():
    result = jaxfish.refpoints(**study(blim=700, btrigger=2200, Fscan={"to": 3}))
    points = result.estimates["estimate"]
    assert points["fp05"] > points["flim"]
    assert "flim" not in result.advice
    assert any("Flim is left out" in note for note in result.summary["notes"])


def test_a_point_off_the_grid_says_so_in_every_output(tmp_path):
    with pytest.warns(jaxfish.ConvergenceWarning, match="FMSY has no estimate. It is above 0.2"):
        result = jaxfish.refpoints(**study(Fscan={"to": 0.2}), out=tmp_path, report=False)
    assert result.summary["estimates"]["fmsy"]["estimate"] is None
    assert "NOT CONVERGED" in str(result)
    assert tomllib.loads((tmp_path / "advice.toml").read_text()) == {"advice": {}}
    assert not any(x["converged"].any() for x in jaxfish.load(tmp_path).tables.values())
    assert "NOT CONVERGED" in jaxfish.plot(result, "long_term").get_suptitle()


def test_flim_above_the_grid_is_named_but_leaves_fmsy_usable(tmp_path):
    result = jaxfish.refpoints(**study(Fscan={"to": 0.4}), out=tmp_path, report=False)
    assert result.converged
    assert result.problems[0].startswith("Flim has no estimate. It is above 0.4")
    assert result.advice.keys() & {"flim", "fmsy"} == {"fmsy"}
    for name in "advice.toml", "points.csv":
        assert "It is above 0.4" in (tmp_path / name).read_text()


@pytest.mark.slow
def test_the_default_grid_passes_an_fp05_that_a_high_trigger_raises():
    result = jaxfish.refpoints(**study(stock_type="empirical"))
    assert result.estimates["estimate"].notna().all()
    assert result.estimates.loc["fp05", "estimate"] > 1


def changed(column, row, value):
    table = at_age().astype({column: object})
    table.loc[row, column] = value
    return {"at_age": table}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (changed("maturity", 7, 85), "maturity is 85.*divide it by 100"),
        (changed("m", 7, None), "m is missing"),
        (changed("f", 7, "high"), "not a number"),
        (changed("age", 7, 1), "age 1 in 1982 is also in"),
        (changed("landings_n", 7, 1e9), "more than the catch"),
        ({"at_age": at_age().drop(index=7)}, "no row for age 2 in 1982"),
        ({"at_age": at_age().query("year != 1990")}, "no rows for the years 1990"),
        ({"at_age": at_age().drop(columns="stock_weight")}, "needs a column stock_weight"),
        ({"stock_recruit": tabulated.pairs(at_age()).eval("ssb = ssb / 1000")}, "factor of 1e"),
        ({"stock_recruit": tabulated.pairs(at_age()).eval("recruit_year = ssb_year")}, "youngest"),
        ({"at_age": at_age().assign(landings_weight=np.nan)}, "no weights at age in 2016-2020"),
        ({"fbar_ages": None}, "give the first and last age"),
        ({"fbar_ages": [3, 9]}, "are 1-6"),
        ({"bio_years": [2015, 2025]}, "the catch runs from 1981 to 2020"),
        ({"ssb_years_fitted": 3}, "3 stock-recruit pairs are left"),
        ({"remove_years": [1950]}, "it has 1950"),
        ({"models": ["Rickker"]}, "Did you mean Ricker"),
        ({"blim": 900, "bpa": 800}, "Blim cannot exceed Bpa"),
        ({"bpa": 400}, "Blim comes out above it"),
        ({"blim": 900_000}, "same unit"),
        ({"blim": 900, "stock_type": 2}, "stock_type would have no effect"),
        ({"hold": "blim"}, "the table advice has no blim"),
        ({"Fscan": [0, 0.1, 0.2, 0.2, 0.3, 0.4, 0.5]}, "higher than the one before"),
        ({"extreme_trim": [0.01, 0.99]}, "only EqSim's mean yield"),
        ({"refit": True}, "needs a model to refit"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keys, message):
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.refpoints(**study(**keys))


def test_a_model_without_ages_is_refused_by_name():
    with pytest.raises(
        jaxfish.InputError, match=r"model production does not give.*state_space_age"
    ):
        jaxfish.refpoints("albacore")
    with pytest.raises(jaxfish.InputError, match="the catch runs from"):
        jaxfish.check("codlike", refpoints={"sel_years": [1900, 1910]})


@pytest.mark.slow
def test_a_catch_at_age_fit_gives_the_stock_that_it_estimates():
    world = World()
    keys = world.study(world.observe()) | {"deviation_years": [1996, 2019]}
    fit, result = jaxfish.fit(**keys), jaxfish.refpoints(**keys, **SMALL, stock_type=5)
    series = fit.series.pivot(index="year", columns="quantity", values="estimate")
    pairs = result.tables["pairs"]
    assert pairs["recruit_year"].tolist() == [*range(1997, 2020)]
    assert pairs["ssb"].tolist() == pytest.approx(series["ssb"][pairs["ssb_year"]].tolist())
    assert pairs["recruits"].tolist() == pytest.approx(
        series["recruitment"].loc[1997:2019].tolist()
    )
    stock = history.of_fit(task.open_refpoints(None, [keys]), 0, 1).stock
    assert stock.ssb() == pytest.approx(series["ssb"].loc[:2021].to_numpy())
    assert stock.reported_f(stock.f) == pytest.approx(series["f"].loc[:2021].to_numpy())
    assert result.converged


@pytest.mark.slow
def test_the_assessment_is_refitted_in_the_loop_beside_the_shortcut():
    refit = {"replicates": 4, "years": 4, "f_values": 5}
    result = jaxfish.refpoints("codlike", **SMALL, Fcv=0, refit=refit)
    assert (result.summary["fits"], result.summary["failed_fits"]) == (4 * 4 * 5 * 2, 0)
    assert result.tables["comparison"]["eqsim"].tolist() == pytest.approx(
        result.estimates["estimate"][["fp05", "fmsy", "fmsy_lower", "fmsy_upper"]].tolist()
    )
    runs = dict(iter(result.tables["curves"].groupby("run")))
    known, assessed = (runs[f"{x}_error"]["yield_50"].to_numpy() for x in ("shortcut", "refitted"))
    assert 1e-3 < abs(assessed / known - 1).max() < 0.3
    assert jaxfish.plot(result, "closed_loop").axes


@pytest.mark.slow
def test_a_fit_that_did_not_converge_marks_the_points(monkeypatch):
    from jaxfish.workflows.fit import assess

    answers = assess.answers

    def unconverged(*given):
        for case, fit, tables in answers(*given):
            tables.record["converged"] = False
            yield case, fit, tables

    monkeypatch.setattr(assess, "answers", unconverged)
    with pytest.warns(jaxfish.ConvergenceWarning, match="The fit did not converge"):
        result = jaxfish.refpoints("codlike", **SMALL)
    assert "NOT CONVERGED" in str(result)
    assert not result.tables["points"]["converged"].any()
