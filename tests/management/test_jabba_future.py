"""JABBA's model in `fw_jabba`'s projections, the diagnostics and the closed loop."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish import InputError
from jaxfish.assessments.jabba import forward
from jaxfish.assessments.jabba.forward_settings import ForwardArguments
from jaxfish.diagnostics.checks import SKIPPED
from jaxfish.workflows.task import open_task
from tests.jabba import YEARS, invented_tables

TABLES = invented_tables()


def test_future_deviations_are_a_stationary_ar1_from_the_last_ones():
    past = np.tile([9.0, 0.3, 0.1], (20_000, 1))
    fitted = forward._Fitted({"process_sd": np.full(20_000, 0.2)}, {"process_deviation": past})
    deviations = forward._deviations(ForwardArguments(AR1=True, ndevs=2, nyears=20), fitted, 0.6, 0)
    assert deviations[:, :2].mean(0) == pytest.approx([0.12, 0.072], abs=0.005)
    assert deviations[:, [0, -1]].std(0) == pytest.approx([0.16, 0.2], rel=0.02)
    assert np.corrcoef(deviations[:, -2:].T)[0, 1] == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize(
    ("study", "keys", "message"),
    [
        (
            "albacore",
            {"quant": "F"},
            "quant is an argument of JABBA's fw_jabba, .* model is production",
        ),
        ("albacore_jabba", {"quant": "F", "years": 5}, "two methods cannot be mixed"),
        ("albacore_jabba", {"imp.yr": 1991}, "imp.yr: it counts the projected years from 1"),
        ("albacore_jabba", {"imp": {"yr": 4}, "initial": [0.1, 0.1]}, "each of the 3 years"),
        ("albacore_jabba", {"initial": 20}, 'set quant = "Catch"'),
        ("albacore_jabba", {"quant": "Catch", "imp_values": [25]}, 'Set type = "abs"'),
        ("albacore_jabba", {"rho": 0.5}, "unless AR1 is true"),
        ("albacore_jabba", {"nsq": 30}, "nsq: it is 30, but the fit has 23 years"),
    ],
)
def test_bad_arguments_are_refused_before_the_fit(study, keys, message):
    with pytest.raises(InputError, match=message):
        open_task("forecast", study, [keys])
    with pytest.raises(InputError, match=message):
        jaxfish.check(study, forecast=keys)


@pytest.fixture(scope="module")
def result():
    return jaxfish.fit("albacore_jabba", sampler={"draws": 500})


def by_hand(draws, catch_in_year):
    """Return each draw's biomass in three years without process error, under a Schaefer curve."""
    r, k = (draws[name].to_numpy().ravel() for name in ("r", "K"))
    biomass, catch = (draws[x].sel(year=1989).to_numpy().ravel() for x in ("biomass", "catch"))
    years = []
    for year in range(3):
        biomass = np.maximum(biomass + r * biomass * (1 - biomass / k) - catch, 0.005 * k)
        catch = catch_in_year(year, biomass)
        years.append(biomass)
    return np.array(years)


@pytest.mark.slow
def test_the_scenarios_are_fw_jabbas(result, tmp_path):
    draws, keys = result.posterior.posterior, {"nyears": 3, "stochastic": False}

    def assert_biomass(forecast, option, biomass):
        rows = forecast.series.query("option == @option and quantity == 'biomass'")
        quantiles = np.quantile(biomass, [0.5, 0.025, 0.975], 1).T
        np.testing.assert_allclose(rows[["estimate", "lower", "upper"]], quantiles, rtol=1e-9)

    at_f = jaxfish.forecast(result, **keys)
    rates = draws["f"].sel(year=[1987, 1988, 1989]).median(["chain", "draw"]).mean().item()
    rates = [rates, *[0.8 * np.median(draws["FMSY"])] * 2]
    assert_biomass(at_f, "80% of FMSY", by_hand(draws, lambda year, biomass: rates[year] * biomass))
    assert (at_f.summary["year"], at_f.summary["refitted"], len(at_f.options)) == (1991, False, 6)

    keys |= {"quant": "Catch", "type": "ratio", "imp.values": [0.5, 3], "initial": 20}
    at_catch = jaxfish.forecast(result, **keys, out=tmp_path)
    half = np.mean([37.5, 25.9, 25.3]) / 2
    biomass = by_hand(draws, lambda year, _: half if year else 20)
    assert_biomass(at_catch, "50% of status quo", biomass)
    above = (biomass[2] > draws["BMSY"].to_numpy().ravel()).mean()
    assert at_catch.kobe.query("year == 1992")["p_above_bmsy"].iloc[0] == pytest.approx(above)
    assert at_catch.options["target_met"].tolist() == [True, False]
    assert "cannot supply" in at_catch.problems[0]
    page = re.sub(r'src="[^"]*"', "", (tmp_path / "report.html").read_text())
    assert "fw_jabba" in page
    assert not re.search(r"\bnan\b|hockey", page)
    pd.testing.assert_frame_equal(jaxfish.load(tmp_path).series, at_catch.series)
    assert open_task("forecast", tmp_path, []).settings.initial == [20]


@pytest.mark.slow
def test_every_check_runs_with_auxiliary_series():
    arguments = {"auxiliary.type": "effort", "sets.q": [1, 1, 2], "b.prior": [0.5, 0.3, 2013, "bk"]}
    diagnosis = jaxfish.diagnose(**TABLES, jabba=arguments, peels=3, replicates=10, jitters=3)
    assert SKIPPED not in {x["verdict"] for x in diagnosis.summary["checks"].values()}
    assert [x["converged"] for x in diagnosis.summary["peels"]] == [True] * 3
    assert diagnosis.summary["peels"][-1]["lacks"] == ["acoustic"]
    assert {"auxiliary[effort]", "trawl"} <= diagnosis.summary["residuals"].keys()


@pytest.mark.slow
def test_the_loop_takes_the_tac_and_refits_the_model():
    tables = {name: TABLES[name] for name in ("catch", "index", "se")}
    procedures = {
        "assessed": {"estimator": "assessment"},
        "steady": {"rule": {"kind": "constant_catch", "catch": 50}},
    }
    loop = jaxfish.mse(
        **tables, jabba={}, method="mle", years=3, replicates=4, procedures=procedures
    )
    future = loop.trajectories.sel(year=YEARS[-1] + np.arange(1, 4))
    assert loop.converged
    np.testing.assert_allclose(future["catch"].sel(procedure="steady"), 50)
    assert (future["catch"].sel(procedure="assessed") > 0).all()
