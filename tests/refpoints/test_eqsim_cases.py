"""The three EqSim cases at full size, against the results of the R package msy."""

import pytest

from benchmarks.refpoints import CASES, beside_eqsim


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_points_are_eqsim_s(reference, case):
    figures = beside_eqsim(reference / "ices" / "eqsim" / case)
    ours, theirs = figures.pop("msy")
    assert ours == pytest.approx(theirs, 0.02)
    assert {name: x for name, x in figures.items() if not abs(x[0] - x[1]) <= 0.01} == {}
