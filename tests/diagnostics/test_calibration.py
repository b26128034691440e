"""Ranks are uniform under the right model, and not under a wrong one."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfish
from tests import linear


@pytest.mark.slow
def test_the_production_model_is_calibrated():
    found = jaxfish.calibrate("albacore_bayes", replicates=100)
    assert found.calibrated
    assert found.converged.mean() > 0.95
    assert {"MSY", "q[cpue]", "b_bmsy in 1989", "log_likelihood"} <= set(found.ranks)
    assert "shape" not in found.ranks
    assert len(jaxfish.plot(found).axes) == len(found.tests)


@pytest.mark.slow
def test_a_wrong_likelihood_is_detected():
    given = {"model": linear.Linear(), "data": linear.data(), "replicates": 60}
    assert jaxfish.calibrate(**given).calibrated
    wrong = jaxfish.calibrate(**given, fitted_as={"model": linear.Linear(linear.NOISE**2)})
    assert not wrong.calibrated
    assert "NOT CALIBRATED" in repr(wrong)
    assert any("of shock" in line and "too high" in line for line in wrong.problems)


def calibration(ranks):
    return jaxfish.Calibration("", pd.DataFrame(ranks), pd.Series(True, range(len(ranks))))


def test_the_p_values_of_uniform_ranks_are_uniform():
    found = calibration(np.random.default_rng(0).integers(100, size=(200, 2000)))
    assert stats.kstest(found.tests["p_value"], "uniform").pvalue > 0.01
    assert found.tests["coverage"].mean() == pytest.approx(0.9, abs=0.003)


@pytest.mark.parametrize(
    ("mean", "sd", "fault"),
    [(0.6, 1, "low"), (-0.6, 1, "high"), (0, 1.5, "narrow"), (0, 0.6, "wide")],
)
def test_a_fault_is_named(mean, sd, fault):
    truths = np.random.default_rng(0).normal(mean, sd, (200, 1))
    (problem,) = calibration((100 * stats.norm.cdf(truths)).astype(int)).problems
    assert problem.endswith(f"too {fault}.")
