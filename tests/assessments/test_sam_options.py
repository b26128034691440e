"""SAM's options against its stored fits, and in the commands that follow a fit."""

import re

import numpy as np
import pytest

import jaxfish
from benchmarks import sam_options
from benchmarks.mixtures import Stock
from benchmarks.peers import LIMITS
from benchmarks.sam_options import CASES, STOCK_LIMITS, STOCKS, at_start, stored_fit, study_of
from jaxfish.inference.fit import fit
from jaxfish.report import plots
from jaxfish.report.view import View
from jaxfish.results.saving import fingerprint
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases

FLEETS_AND_TAGS = {"catch": "summed", "Autumn": "weights", "biology": "maturity", "further": "tags"}
FLEETS_AND_TAGS |= {"recruitment": "shepherd", "Spring": "given", "index": 10, "f": "none"}
COMPONENTS = {"catch": "total_landings", "f": "separable", "Spring": "logistic_normal", "index": 5}
COMPONENTS |= {"further": "components", "recruitment": "levels", "Autumn": "extra_sd"}


def slow_but(quick, names):
    return [x if x in quick else pytest.param(x, marks=pytest.mark.slow) for x in names]


@pytest.mark.parametrize("name", slow_but(["north_sea_saithe_2025"], STOCKS[1:]))
def test_an_accepted_assessment_fits_from_the_default_start(reference, name):
    found = fit(*next(cases(study_of(name))).starts)
    gaps = sam_options.from_stock(name, found)
    assert found.converged
    assert all(gaps[x] < limit for x, limit in STOCK_LIMITS.items()), gaps


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_objective_at_sams_estimates_is_sams(reference, name):
    objective, values = stored_fit(name)
    ours, _ = at_start(next(cases(study_of(name, start=values))).starts[0])
    assert ours == pytest.approx(objective, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["cod_two_fleets_summed", "cod_heavy_tails", "cod_rec_hockey_stick"]
)
def test_a_case_fits_from_the_default_start(reference, name):
    found = fit(*next(cases(study_of(name))).starts)
    gaps = sam_options.from_case(name, found)
    assert found.converged
    assert all(gaps[x] < limit for x, limit in LIMITS.items()), gaps


def test_a_study_without_these_options_is_still_known_by_its_released_fingerprint():
    errors = {"Spring": {"correlation": "1+", "variance_link": "1+"}}
    keys = {"recruitment": "ricker", "f_correlation": "compound", "series": errors}
    case = next(cases(open_study("codlike", keys | {"catch_scaling": {"2000": "1+"}})))
    assert fingerprint(case, "mle").startswith("0d32f4012858d5aa")


def test_each_option_gives_a_stored_fit_another_fingerprint():
    options = [{}, {"fracMixObs": 0.1}, {"fracMixObs": 0.2}, {"logNMeanAssumption": [1, 0]}]
    options += [{"logNMeanAssumption": [0, 1]}, {"corFlag": 0}, {"corFlag": 4}]
    options += [{"stockRecruitmentModelCode": x} for x in (67, 68)]
    studies = [open_study("codlike", {"sam": x}) for x in options]
    assert len({fingerprint(next(cases(x)), "mle") for x in studies}) == len(options)


@pytest.mark.slow
def test_sams_own_parameters_of_a_ricker_curve_give_the_fit_that_steepness_gives():
    keys = {"sam": {"stockRecruitmentModelCode": 1}, "starts": 1}
    relative, absolute = (
        jaxfish.fit("codlike", **keys, start=x) for x in ({}, {"rec_pars": [1, "NA"]})
    )
    assert "recruitment_curve[b]" in absolute.estimates.index
    assert absolute.objective == pytest.approx(relative.objective, abs=1e-6)
    points = ["FMSY", "SSBMSY", "MSY", "SSB0", "F_SPR[40%]"]
    np.testing.assert_allclose(absolute.estimates.loc[points], relative.estimates.loc[points], 2e-3)


@pytest.mark.slow
def test_an_optimum_on_the_hockey_sticks_corner_is_named_with_a_remedy_that_works(tmp_path):
    folder = Stock({"recruitment": "hockey_stick"}, 4).write(tmp_path)
    (folder / "study.toml").unlink()
    with pytest.warns(jaxfish.ConvergenceWarning):
        *_, advice = jaxfish.fit(folder, starts=1).summary["problems"]
    assert "lies on the corner of the hockey stick" in advice
    code, held = re.search(r"Code to (\d+),.* about (.*)\.", advice).groups()
    rounded = {
        "sam": {"stockRecruitmentModelCode": int(code)},
        "fixed": {"rec_pars": ["NA", "NA", float(held)]},
    }
    assert jaxfish.fit(folder, starts=1, **rounded).converged


@pytest.fixture(scope="module", params=[FLEETS_AND_TAGS, COMPONENTS], ids=["fleets", "components"])
def fitted(request, tmp_path_factory):
    stock = Stock(request.param, 1, 21)
    folder = stock.write(tmp_path_factory.mktemp("stock"))
    return stock, folder, jaxfish.fit(folder, starts=1)


@pytest.mark.slow
def test_the_report_shows_what_the_options_add(fitted):
    stock, _, result = fitted
    view, series = View.of(result), result.series.pivot_table("estimate", "year", "quantity")
    added = {"fleets", "tags", "biology"} if len(stock.fleets) > 1 else {"component_shares"}
    assert {"fleets", "tags", "biology", "component_shares", "discards"} & {
        *plots.available(view)
    } == {*added, "discards"}
    assert all(plots.draw(view, kind).axes[0].lines for kind in (*added, "discards"))
    parts = (
        {"fleet_f[": series["f"], "fleet_catch[": series["catch"]}
        if "fleets" in added
        else {"component_share": 1}
    )
    for start, total in parts.items():
        np.testing.assert_allclose(series.filter(like=start).sum(axis=1), total)


@pytest.mark.slow
def test_simulated_data_are_read_back_and_give_back_their_truth(fitted):
    drawn = jaxfish.simulate(fitted[1], starts=1, replicates=4)
    refit = jaxfish.fit(**drawn.study)
    both = refit.series.merge(drawn.truth.dropna()).query("quantity in ('ssb', 'f')")
    assert refit.converged
    assert both.eval("lower < value < upper").mean() > 0.8
    observed = refit.fitted.groupby(["series", "year"])["observed"]
    assert (observed.size() == 4).all()
    assert (observed.std() > 0).mean() > 0.9
    assert len(observed) == len(fitted[2].fitted)


@pytest.mark.slow
def test_residuals_are_standard_normal_and_the_peels_converge(fitted):
    diagnosis = jaxfish.diagnose(
        fitted[1], starts=1, checks=["residuals", "retrospective"], peels=1
    )
    residuals = diagnosis.tables["residuals"].groupby("series")["residual"]
    assert {"Spring", "tags" if "tags" in fitted[0].tables else "component[South]"} <= {
        *residuals.groups
    }
    spread = residuals.apply(lambda x: np.sqrt(np.mean(x**2)))[residuals.size() > 30]
    assert spread.between(0.7, 1.3).all(), spread
    assert abs(diagnosis.mohn_rho["ssb"]) < 0.3


@pytest.mark.slow
def test_the_forecast_takes_its_catch_and_its_f(fitted):
    options = {"quota": {"catch": 20_000}, "rate": {"f": 0.2}}
    table = jaxfish.forecast(fitted[2], options=options, replicates=40).options.set_index("option")
    assert table.loc["quota", "catch"] == pytest.approx(20_000)
    assert table.loc["rate", "f"] == pytest.approx(0.2)


@pytest.mark.slow
def test_the_closed_loop_refits_several_fleets_with_weights(tmp_path):
    options = {"catch": "summed", "Autumn": "weights", "recruitment": "ar1", "index": 10}
    procedures = {
        "refit": {"rule": "constant_f"},
        "perfect": {"rule": "constant_f", "estimator": "perfect"},
    }
    found = jaxfish.mse(
        Stock(options, 1, 20).write(tmp_path),
        starts=1,
        procedures=procedures,
        years=3,
        replicates=2,
    )
    refit, perfect = (found.trajectories.sel(procedure=x) for x in procedures)
    assert perfect.f_fmsy.to_numpy() == pytest.approx(1, abs=1e-6)
    assert refit.catch.to_numpy() == pytest.approx(refit.tac.to_numpy())
    assert 0 < np.abs(np.log(refit.f_fmsy)).max() < 0.6
    assert refit.fitted.all()
    assert not refit.failed.any()
