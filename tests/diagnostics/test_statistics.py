"""The arithmetic of the checks, which needs no fit."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxfish.diagnostics import checks, residuals, stability


def p_values(values):
    return residuals.tests(pd.DataFrame({"year": np.arange(len(values)), "residual": values}))


def test_mohns_rho_leaves_out_a_failed_peel_and_says_so():
    """Fault 14."""
    assert stability.mohn_rho([100] * 3, [110, 120, 90], [True] * 3) == pytest.approx(0.2 / 3)
    rho = stability.mohn_rho([100] * 3, [110, 120, 90], [True, True, False])
    assert rho == pytest.approx(0.15)
    check = checks.retrospective(
        {"biomass": rho}, ["biomass"], {3: True, 2: False, 1: True}, {}, {}
    )
    assert check.verdict == "warn"
    assert "0.150 for biomass, from 2 of 3 peels" in check.finding
    failed = dict.fromkeys((3, 2, 1), False)
    assert checks.retrospective({"biomass": np.nan}, ["biomass"], failed, {}, {}).verdict == "fail"


@given(st.lists(st.booleans(), min_size=6, max_size=11).filter(lambda x: len({*x}) == 2))
def test_the_runs_test_counts_every_order(signs):
    def runs(x):
        return len([*itertools.groupby(x)])

    places = itertools.combinations(range(len(signs)), sum(signs))
    every = np.array([runs([i in x for i in range(len(signs))]) for x in places])
    expected = np.mean(every < runs(signs)) + np.mean(every == runs(signs)) / 2
    assert p_values(np.where(signs, 1.0, -1.0))["runs"] == pytest.approx(expected)


def test_each_test_has_its_nominal_size():
    draws = np.random.default_rng(0).normal(size=(600, 40))
    found = pd.DataFrame([*map(p_values, draws)])
    assert found["bias"].to_numpy() == pytest.approx(stats.ttest_1samp(draws, 0, axis=1).pvalue)
    assert (found[[*residuals.TESTS]] < 0.05).mean().to_numpy() == pytest.approx(0.05, abs=0.027)


def test_a_spell_is_dated_and_seldom_seen_in_noise():
    draws, years = np.random.default_rng(2).normal(size=(200, 20)), np.arange(2000, 2020) + 0.5
    noise = [residuals.spell(pd.DataFrame({"year": years, "residual": x}))["p"] for x in draws]
    assert stats.kstest(noise, "uniform").pvalue > 0.01
    found = residuals.spell(
        pd.DataFrame({"year": years, "residual": -3.0 * (abs(years - 2010) < 2)})
    )
    assert (found["first"], found["last"], found["size"] < 0) == (2008, 2011, True)
    assert found["p"] == pytest.approx(17 / math.comb(20, 4), rel=0.5)


@pytest.mark.parametrize("size", [8, 300])
def test_multinomial_samples_give_independent_standard_normals(size):
    rng, shares = np.random.default_rng(1), np.array([0.3, 0.02, 0.4, 0.2, 0.08])
    observed = rng.multinomial(size, shares, 4000) / size
    with np.errstate(all="ignore"):
        found = residuals.of_shares(observed, np.tile(shares, (4000, 1)), size, rng)
    assert np.isnan(found[:, -1]).all()
    assert stats.kstest(found[np.isfinite(found)], "norm").pvalue > 0.01
    assert pd.DataFrame(found[:, :3]).corr().to_numpy() == pytest.approx(np.eye(3), abs=0.05)


def test_mase_sets_the_errors_against_the_last_values():
    rows = {"observed": [1, 3, 9], "predicted": [2, 3.5, 0], "naive": [3, 1, 9]}
    assert stability.mase(pd.DataFrame(rows | {"converged": [True, True, False]})) == 1.5 / 4
