"""SAM's stock-recruit curves against their stated forms, and the random field against its precision."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks.mixtures import field_precision
from jaxfish.population import fields
from jaxfish.population.absolute_recruitment import ABSOLUTE_CURVES
from jaxfish.population.ages import Recruitment

S = np.array([0.1, 0.7, 1.3, 4.0])
A, B, G, D, K = 3.0, 0.9, 1.4, 0.2, 5.0
SOFT = S / (B * G) - np.log(1 + np.exp((S - B) / (B * G))) + np.log(1 + np.exp(-1 / G))
STATED = {
    1: A * S * np.exp(-B * S),
    2: A * S / (1 + B * S),
    60: A * B * G * (1 + np.exp(-1 / G)) * SOFT,
    61: A * np.minimum(S / B, 1),
    63: B * (S + np.sqrt(A**2 + G**2 / 4) - np.sqrt((S - A) ** 2 + G**2 / 4)),
    64: A * S ** (1 / (1 + np.exp(-np.log(B)))),
    65: A * S ** (B + 1.0001),
    66: A * S / (1 + (S / B) ** G),
    67: A * S / (1 + B * G * S) ** G,
    68: A * S**G * np.exp(-B * S),
    69: A * S**G / (1 + B * S**G),
}
VALUES = {"a": A, "b": B, "g": G, "d": D, "k": K}


@pytest.mark.parametrize("code", ABSOLUTE_CURVES)
def test_a_curve_has_its_stated_form(code):
    depensation = {0: 1, 2: S / (S + D), 4: 1 / (1 + np.exp(-K * (S - D)))}[code // 100]
    assert ABSOLUTE_CURVES[code].recruits(VALUES, S) == pytest.approx(
        STATED[code % 100] * depensation
    )


@pytest.mark.parametrize("code", [61, 266])
def test_an_equilibrium_is_where_repeated_spawning_ends(code):
    curve, recruits = ABSOLUTE_CURVES[code], np.array(50.0)
    for _ in range(500):
        recruits = curve.recruits(VALUES, np.asarray(0.8 * recruits))
    relation = Recruitment(curve, VALUES | {"R0": 7.0, "S0": 14.0}, 7.0, 2.0)
    assert jax.jit(Recruitment.equilibrium)(relation, 0.8) == pytest.approx(recruits, 1e-4)


TRANSITIONS = jax.jit(lambda smoothing, years: fields.transitions(smoothing, 0.7, 3, years, 9))


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(2, 9))
def test_a_fields_transitions_multiply_to_its_joint_density(seed, years):
    rng = np.random.default_rng(seed)
    smoothing, field = np.exp(rng.uniform(-3, 8, 3)), rng.normal(size=(years, 3))
    slopes, sds = map(np.asarray, TRANSITIONS(smoothing, float(years)))
    pairs = np.hstack([np.vstack([np.zeros(3), field[:-1]]), field])
    ours = stats.norm.logpdf(
        field, np.einsum("yak,yk->ya", slopes[:years], pairs), sds[:years]
    ).sum()
    precision = field_precision(years, 3, smoothing) / 0.7**2
    joint = (
        np.linalg.slogdet(precision / (2 * np.pi))[1] - field.ravel() @ precision @ field.ravel()
    )
    assert ours == pytest.approx(joint / 2)
    assert (slopes[years:] == slopes[1]).all()
