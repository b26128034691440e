"""Appendices B to E of the two-component model."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import jaxfish.backend  # noqa: F401
from jaxfish.assessments.two_component.relationships import Curve, Movement, Split, TwoStep, curves

ROWS, ALL = 36, np.ones(36, bool)
SHAPES = (
    lambda x, b: np.minimum(1, x / b),
    lambda x, b: x / (b + x),
    lambda x, b: x * np.exp(-b * x),
)
OPTIONS = {"compiler_options": {"xla_backend_optimization_level": 0}}
CURVES, STEPS, SPLIT = (jax.jit(x, **OPTIONS) for x in (curves, TwoStep.fitted, Split.fitted))
SEEDS = st.integers(0, 10**6)


def one(every, kind):
    return Curve(kind, *(x[kind] for x in every[1:]))


def test_the_references_relationships(reference):
    years = pd.read_csv(reference / "sardine" / "simulated_truth_annual.csv").iloc[1:]
    expected = pd.read_csv(reference / "sardine" / "simulated_vs_paper.csv")
    expected = expected.set_index(["variant", "quantity"])["simulated"].sort_index()
    of = {name: x.to_numpy() for name, x in years.items()}
    inner = (of["year"] > 1984) & (of["year"] < 2019)
    used = inner & ~np.isin(of["year"], [2000, 2001, 2002])
    per_recruit = expected["S_HS", "spawner_biomass_per_recruit"]
    for name, kind, drift in (
        ("S_HS", 0, 0.08),
        ("S_BH", 1, 0.08),
        ("S_R", 2, 0.08),
        ("S_0.2", 0, 0.2),
        ("S_0.4", 0, 0.4),
    ):
        curve = one(
            CURVES(of["ssb_west"] + drift * of["ssb_south"], of["recruits_west"], used), kind
        )
        wanted = expected[name][["sr_alpha", "sr_beta", "sr_sigma", "carrying_capacity"]]
        assert [*curve[1:], curve.capacity(per_recruit)] == pytest.approx(wanted.tolist(), rel=1e-4)

    own, steps = expected["S_HS"], STEPS(of["recruits_south"], inner)
    wanted = own[[f"twostep_{x}" for x in ("p", "exp_r1", "exp_r2", "sigma1", "sigma2")]]
    assert [steps.share, *np.exp(steps.means), *steps.sds] == pytest.approx(
        wanted.tolist(), rel=1e-5
    )
    before, total = np.roll(of["biomass_west"], 1), of["directed_kt_west"] + of["directed_kt_south"]
    split = SPLIT(before / total, of["directed_kt_west"] / total, of["year"] >= 1987)
    assert [*split] == pytest.approx(
        own[[f"catch_split_{x}" for x in ("g1", "g2", "n")]].tolist(), rel=1e-4
    )
    movement = Movement.fitted(before, of["move_age1"], of["year"] > 1984)
    assert movement[:2] == pytest.approx(own[["move_slope", "move_intercept"]].tolist(), rel=1e-5)


def test_the_printed_curves():
    printed = Curve(0, 12.98, 18.0, 0), Curve(1, 14.90, 10.0, 0), Curve(2, 0.38, 0.008, 0)
    assert [x.capacity(193 / 12.98) for x in printed] == pytest.approx([193, 212, 216], abs=0.6)
    assert Split(0.902, 0.408, 3).share(1.0) == pytest.approx(0.302, abs=5e-4)
    assert Movement(0.0012, -1.55, 0).share(np.array([0, 1000])) == pytest.approx(
        [0.175, 0.413], abs=5e-4
    )


@given(SEEDS, st.integers(0, 2), st.floats(-6, 6))
def test_a_curve_is_recovered_without_noise_in_any_unit(seed, kind, log_unit):
    rng, unit = np.random.default_rng(seed), np.exp(log_unit)
    spawners, alpha = unit * np.geomspace(5, 400, ROWS), rng.uniform(0.3, 20)
    beta = rng.uniform(0.002, 0.02) / unit if kind == 2 else rng.uniform(10, 200) * unit
    curve = one(CURVES(spawners, alpha * SHAPES[kind](spawners, beta), ALL), kind)
    assert curve[1:3] == pytest.approx((alpha, beta), rel=1e-6)
    per_recruit = (3 if kind == 2 else 3 * beta) / alpha
    capacity = float(curve.capacity(per_recruit))
    assert per_recruit * curve.recruits(capacity) == pytest.approx(capacity, rel=1e-9)
    assert curve.capacity(per_recruit / 4) == 0


@given(SEEDS)
def test_no_curve_on_a_fine_grid_fits_better_and_masked_years_count_for_nothing(seed):
    rng = np.random.default_rng(seed)
    spawners, used = rng.lognormal(4, 1, ROWS), rng.random(ROWS) < 0.8
    recruits = (
        13 * SHAPES[rng.integers(2)](spawners, rng.uniform(1, 100)) * rng.lognormal(0, 1, ROWS)
    )
    found = CURVES(*np.where(used, [spawners, recruits], np.nan), used)
    x, grid = spawners[used], np.geomspace(1, 1e4, 4000)[:, None]
    grids = (
        x.min() * (x.max() / x.min()) ** (np.log10(grid) / 4),
        np.clip(grid * 1e-2 * grid**0.5, x.min() / 100, x.max() * 100),
        grid * 1e-5,
    )
    for shape, betas, sigma in zip(SHAPES, grids, found.sigma, strict=True):
        least = np.log(recruits[used] / shape(x, betas)).var(1).min() * used.sum()
        assert sigma**2 * (used.sum() - 2) <= least * (1 + 1e-9)


@given(SEEDS)
def test_the_split_is_recovered_and_is_a_minimum(seed):
    rng = np.random.default_rng(seed)
    ratio, true = rng.lognormal(1, 0.8, ROWS), Split(rng.uniform(0.5, 0.98), rng.uniform(0.1, 1), 1)
    share = np.asarray(true.share(ratio))
    assert SPLIT(ratio, share, ALL)[:2] == pytest.approx(true[:2], rel=1e-5)
    seen = rng.beta(5 * share, 5 * (1 - share))

    def cost(g):
        own = g[0] * -np.expm1(-g[1] * ratio)
        return -(seen * np.log(own) + (1 - seen) * np.log1p(-own)).sum()

    best = minimize(cost, true[:2], bounds=[(0.02, 0.9999), (0.01, 10)]).fun
    assert cost(np.array(SPLIT(ratio, seen, ALL)[:2])) <= best + 1e-6


def test_movement_is_recovered_and_may_be_flat():
    biomass = np.linspace(30, 1200, ROWS)
    shares = Movement(0.0012, -1.55, 0).share(biomass)
    assert Movement.fitted(biomass, shares, ALL) == pytest.approx((0.0012, -1.55, 0), abs=1e-12)
    logits = 0.0012 * biomass - 1.55
    assert Movement.fitted(biomass, shares, ALL, 0.0) == pytest.approx(
        (0, logits.mean(), logits.std(ddof=1))
    )


def test_two_steps_are_drawn_as_fitted_even_with_ties():
    rng = np.random.default_rng(0)
    logs = np.r_[[-10.0] * 4, rng.normal(-7, 1, 5), rng.normal(1, 1.4, 27)]
    steps = STEPS(np.exp(logs), ALL)
    assert (steps.share, *steps.means) == pytest.approx((0.25, logs[:9].mean(), logs[9:].mean()))
    drawn = jax.vmap(steps.drawn)(rng.random(400_000), rng.normal(size=400_000))
    assert (drawn.min(), drawn.max()) == pytest.approx(np.exp([-10, logs.max()]))
    assert (drawn < np.exp(-3.5)).mean() == pytest.approx(0.25, abs=0.005)
    assert drawn.mean() == pytest.approx(float(steps.mean), rel=0.01)


def test_the_derivatives_are_those_of_refitting():
    rng = np.random.default_rng(3)
    spawners, direction = rng.lognormal(4, 1, ROWS), rng.normal(size=ROWS)
    recruits = 13 * SHAPES[1](spawners, 40) * rng.lognormal(0, 0.5, ROWS)
    share = rng.beta(9 * spawners / (spawners + 60), 3)

    def fitted(step):
        x = spawners * jnp.exp(step * direction)
        return jnp.hstack([*curves(x, recruits, ALL)[1:], *Split.fitted(x, share, ALL)])

    both = jax.jit(lambda x: jax.jvp(fitted, (x,), (1.0,)), **OPTIONS)
    assert both(0.0)[1] == pytest.approx(
        np.subtract(both(1e-5)[0], both(-1e-5)[0]) / 2e-5,
        rel=1e-4,
        abs=1e-8,  # one is 0, but for rounding
    )
