"""The default fit, on simulated stocks whose optimum is hard to find."""

import pytest

import jaxfish
from benchmarks import aged_stocks


@pytest.mark.slow
def test_knife_edge_selectivity_converges_under_the_default_prior():
    study, truth = aged_stocks.study(aged_stocks.KINDS["short-lived"], 12, seed=0)
    result = jaxfish.fit(**study)
    assert result.converged
    rows = result.series.merge(truth)
    assert rows["value"].between(rows["lower"], rows["upper"]).mean() > 0.85
    with pytest.warns(jaxfish.ConvergenceWarning, match=r"slope\[survey\]"):
        jaxfish.fit(**study, priors={"slope": "none"})


@pytest.mark.slow
def test_further_starts_find_the_better_of_two_optima_and_name_the_other():
    study = aged_stocks.study(aged_stocks.KINDS["groundfish"], 76, seed=0)[0] | {"stock": "s0075"}
    usual, one = jaxfish.fit(**study), jaxfish.fit(**study, starts=1)
    assert usual.converged
    assert usual.objective < one.objective - 0.5
    assert [line for line in usual.problems if "second optimum" in line]
