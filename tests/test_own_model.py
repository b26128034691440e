"""The manual's model, in one file outside the package, gets every command."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import jaxfish
from tests.test_docs import ROOT, blocks

MODEL, FIT, OTHER_COMMANDS = blocks(ROOT / "docs" / "own-model.md", "python")


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """Save the model as the manual says, and run its fit in that folder."""
    folder, names = tmp_path_factory.mktemp("own_model"), {}
    (folder / "delay_difference.py").write_text(MODEL, "utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        exec(FIT, names)
        yield names
    del sys.modules["delay_difference"]


def test_the_fit_recovers_the_truth(example):
    result = example["result"]
    assert result.converged
    assert result.estimates.loc["B0", "lower"] < 500 < result.estimates.loc["B0", "upper"]
    biomass = result.series.query("quantity == 'biomass'").iloc[:-1]
    assert biomass["estimate"].tolist() == pytest.approx(example["biomass"], rel=0.35)
    assert result.fitted.groupby("series").size().to_dict() == {"recruits": 40, "survey": 50}
    assert jaxfish.load("fit").summary == result.summary
    assert Path("fit/report.html").read_text("utf-8").count("<img") == 3


def test_the_reference_points_are_those_of_the_highest_yield(example):
    p = example["result"].estimates["estimate"]

    def equilibrium(rate):
        def growth(biomass):
            spawners = (1 - rate) * biomass
            recruits = 9 * p["R0"] * spawners / (p["B0"] + 8 * spawners)
            return p["carry_over"] * spawners + recruits - biomass

        return brentq(growth, 1e-6, 2 * p["B0"])

    best = minimize_scalar(lambda x: -x * equilibrium(x), bounds=(0, 0.5), method="bounded").x
    assert [p["FMSY"], p["BMSY"]] == pytest.approx([best, equilibrium(best)], rel=1e-3)


def test_simulated_data_are_fitted_again(example):
    result, drawn, refit = example["result"], example["drawn"], example["refit"]
    assert np.isnan(drawn.data["log_recruits"]).sum() == 10
    assert refit.converged
    true = drawn.truth.set_index("quantity").loc["B0", "value"]
    assert true == pytest.approx(result.estimates.loc["B0", "estimate"])
    assert refit.estimates.loc["B0", "lower"] < true < refit.estimates.loc["B0", "upper"]
    for seed in range(20):  # Some of these run out of fish, and must be drawn again.
        again = jaxfish.simulate(
            model=example["DelayDifference"](), data=example["data"], seed=seed
        )
        assert np.isfinite(again.data["log_survey"]).all()


@pytest.mark.slow
def test_the_other_commands_serve_the_model(example):
    exec(OTHER_COMMANDS, example)
    mode = example["result"].estimates["estimate"]
    for name in "posterior", "diagnosis", "advice", "evaluation":
        assert example[name].converged
    for folder in "posterior", "diagnosis", "forecast", "mse":
        assert "<img" in Path(folder, "report.html").read_text("utf-8")
    assert example["posterior"].estimates.loc["MSY", "estimate"] == pytest.approx(
        mode["MSY"], rel=0.1
    )
    assert abs(example["diagnosis"].mohn_rho["biomass"]) < 0.2

    last = example["result"].series.query("quantity == 'biomass'")["estimate"].iloc[-1]
    at_fmsy = example["advice"].series.query("option == 'FMSY' and quantity == 'catch'")
    assert at_fmsy["estimate"].iloc[0] == pytest.approx(mode["FMSY"] * last, rel=0.1)
    sheet = jaxfish.advice(example["result"], preliminary_catch=True, peels=0)
    by_rule = example["advice"].options.set_index("option")["catch"]["ICES hockey stick"]
    assert sheet.advice == pytest.approx(by_rule, rel=1e-5)
    settled = example["evaluation"].trajectories["b_bmsy"].isel(year=slice(10, None))
    assert float(settled.median()) == pytest.approx(1, abs=0.25)
