"""The caution for a stock-recruit curve that misses the estimates of recruitment."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxfish.assessments.recruitment_review import review


def fit_with(deviations, recruit_age):
    """Return a stand-in for a fit whose recruits are 3 times their parents' SSB, with these deviations."""
    ssb = np.random.default_rng(0).uniform(1, 100, len(deviations) + recruit_age + 1)
    recruits = np.roll(3 * ssb, recruit_age)
    recruits[recruit_age:-1] *= np.exp(deviations)
    series, grid = {"ssb": ssb, "recruitment": recruits}, np.array([0.0, 100.0])
    return SimpleNamespace(
        converged=True,
        curve=lambda *_: (grid, SimpleNamespace(estimate=3 * grid)),
        get=lambda _, name: SimpleNamespace(estimate=series[name]),
    )


@pytest.mark.parametrize("recruit_age", [0, 2])
def test_only_a_large_and_one_sided_misfit_gets_a_caution(recruit_age):
    def cautions(*deviations):
        return [*review(recruit_age, fit_with(deviations, recruit_age))]

    (above,), (below,) = cautions(*[np.log(2.4)] * 20), cautions(*[-1.0] * 18, 0.1, 0.1)
    assert "20 of 20 year classes lie above it, and on average they are 2.4 times" in above
    assert "18 of 20 year classes lie below it" in below
    assert cautions(*[0.1] * 20) == cautions(*[1.0] * 9) == cautions(*[1.0] * 17, -1, -1, -1) == []
