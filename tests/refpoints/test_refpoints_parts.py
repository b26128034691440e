"""The curves' fits against a general optimiser, and the reading of points against closed forms."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from jaxfish.backend.exponential import exp_of_negative
from jaxfish.management.refpoints import biomass_limit, fishing_points, long_term, stock_recruit
from jaxfish.management.refpoints.eqsim import antithetic_normals, autoregressive
from jaxfish.management.refpoints.fishing_points import YieldCurve
from jaxfish.management.refpoints.long_term import LongTerm, Resampling
from jaxfish.management.refpoints.segmented import local_breakpoint
from jaxfish.management.refpoints.stock_recruit import Breakpoints, Pairs

SHAPES = {
    "Ricker": lambda s, b: s * np.exp(-b * s),
    "Bevholt": lambda s, b: s / (1 + b * s),
    "Segreg": np.minimum,
}
F = np.linspace(0, 1, 41)


def pairs_of(ssb, recruits):
    ssb = np.asarray(ssb, float)
    return Pairs(np.arange(len(ssb)), ssb, np.asarray(recruits, float), np.ones(len(ssb), bool))


def random_pairs(seed, count=25):
    rng = np.random.default_rng(seed)
    ssb = rng.lognormal(0, 0.6, count)
    return pairs_of(ssb, np.minimum(ssb, 1) * rng.lognormal(0, 0.4, count))


def run_of(yields=0 * F, risk=0 * F, f=F):
    return LongTerm(
        f, np.ones((3, len(f))), np.ones((3, len(f))), risk[None], yields[None], None, 0
    )


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.sampled_from([*SHAPES]))
def test_no_search_finds_a_better_curve_for_a_bootstrap_sample(seed, name):
    pairs = random_pairs(seed)
    counts = stock_recruit.bootstrap_counts(pairs, 3, np.random.default_rng(seed))
    fit = stock_recruit.fit_curve(name, pairs, counts)
    ssb, recruits = (np.repeat(x, counts[0].astype(int)) for x in (pairs.ssb, pairs.recruits))

    def sigma(log_b):
        return np.log(recruits / SHAPES[name](ssb, np.exp(log_b))).std()

    grid = np.linspace(-8, 3, 500)
    start = grid[np.argmin([*map(sigma, grid)])]
    best = minimize_scalar(sigma, bounds=(start - 0.03, start + 0.03))
    assert fit.sigma[0] <= best.fun + 1e-6
    residuals = np.log(recruits / fit.recruits(ssb)[0])
    assert (residuals.mean(), residuals.std()) == pytest.approx((0, fit.sigma[0]), abs=1e-9)


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.floats(1e-3, 1e9))
def test_a_change_of_unit_only_scales_the_curves(seed, unit):
    pairs = random_pairs(seed)
    scaled = pairs._replace(ssb=unit * pairs.ssb, recruits=pairs.recruits / unit)
    for name in SHAPES:
        fit, other = (stock_recruit.fit_curve(name, x, None) for x in (pairs, scaled))
        assert unit * other.recruits(scaled.ssb) == pytest.approx(fit.recruits(pairs.ssb), 1e-5)


def test_the_local_search_finds_a_clear_breakpoint_and_never_beats_the_exact_one():
    ssb = np.linspace(0.2, 3, 40)
    clear = pairs_of(ssb, np.minimum(ssb, 1.03) * np.exp(0.01 * np.sin(50 * ssb)))
    local = Breakpoints(search=local_breakpoint)
    assert stock_recruit.fit_curve("Segreg", clear, None, local).b == pytest.approx(1.03, abs=0.02)
    noisy = random_pairs(3)
    counts = stock_recruit.bootstrap_counts(noisy, 200, np.random.default_rng(0))
    assert (counts.sum(0) == 200).all()
    near, best = (stock_recruit.fit_curve("Segreg", noisy, counts, x) for x in (local, None))
    shortfall = best.log_likelihood - near.log_likelihood
    assert shortfall.min() > -1e-9
    assert np.median(shortfall) < 0.01


@pytest.mark.parametrize(
    ("ssb", "recruits", "expected"),
    [
        ([1, 2, 3, 4, 6, 8], [1, 2, 3, 3.1, 2.9, 3], 2),
        ([1, 2, 3, 4, 6, 8], [1, 2, 3.1, 4.4, 7, 10], 3),
        ([1, 2, 3, 4, 6, 8], [3.3, 3.2, 3.1, 3, 2.9, 2.8], 5),
        ([5, 6, 7, 8, 9, 9.5], [3.3, 3.2, 3.1, 3, 2.9, 2.8], 6),
    ],
)
def test_the_suggested_type_follows_the_breakpoint(ssb, recruits, expected):
    assert biomass_limit.suggested_type(pairs_of(ssb, recruits))[0] == expected


def test_each_type_has_its_own_blim():
    pairs = pairs_of([1, 2, 3, 4, 5, 6, 7, 8], [1, 5, 20, 2, 6, 3, 7, 4])
    found = biomass_limit.candidates(pairs, np.ones((2, 8)), 90, 0.2)
    expected = {1: 3, 3: 8, 4: 1 / 1.3896, 5: 1, 6: 1 / 1.3896, "empirical": 10 / 3}
    assert {kind: found[kind].blim for kind in expected} == pytest.approx(expected, 1e-4)


@given(st.floats(0.15, 0.6), st.floats(0.05, 0.9))
def test_a_parabola_s_range_is_found_and_capped(fmsy, fp05):
    curve = YieldCurve(run_of(F * (2 * fmsy - F)))
    reach = np.sqrt(fmsy**2 - 0.95 * (F * (2 * fmsy - F)).max())
    free, capped = curve.unconstrained(), curve.capped(np.array([fp05]))
    assert np.ravel(free) == pytest.approx([fmsy, fmsy - reach, fmsy + reach], abs=1.1e-3)
    if fp05 < fmsy - 2e-3:
        lower = fmsy - np.sqrt(fmsy**2 - 0.95 * fp05 * (2 * fmsy - fp05))
        assert np.ravel(capped) == pytest.approx([fp05, lower, fp05], abs=1.1e-3)
    assert capped.fmsy_lower <= capped.fmsy <= capped.fmsy_upper <= fp05


def test_a_point_off_the_grid_is_not_a_number_on_it():
    rising = YieldCurve(run_of(F))
    assert np.isinf(rising.unconstrained().fmsy)
    assert np.ravel(rising.capped(np.array([0.4]))) == pytest.approx([0.4, 0.38, 0.4], abs=1.1e-3)
    assert fishing_points.f_at_risk(run_of(risk=F / 3), 0.05) == pytest.approx(0.15)
    assert np.isinf(fishing_points.f_at_risk(run_of(risk=F / 3), 0.5))
    assert np.isnan(fishing_points.f_at_risk(run_of(risk=0.1 + F / 3), 0.05))


@pytest.mark.parametrize("case", ["north_sea_saithe_2014", "north_sea_cod_2021"])
def test_eqsim_s_own_curves_give_its_points(reference, case):
    folder = reference / "ices" / "eqsim" / case
    expected = json.loads((folder / "expected.json").read_text())["results"]
    run = pd.read_csv(folder / "curves.csv").query("run == 'error'")
    found = YieldCurve(run_of(run["landings_50"].to_numpy(), f=run["f"].to_numpy())).unconstrained()
    names = "FMSY_unconstrained", "FMSY_lower", "FMSY_upper"
    assert np.ravel(found) == pytest.approx([expected[x]["mean"] for x in names], abs=5e-4)


def test_monte_carlo_errors_match_the_spread_between_simulations():
    def simulated(rng):
        values = np.exp(rng.normal(size=(1, 200, 1)) + rng.normal(size=(1, 200, 10)))
        run = long_term.summarise(F[:1], (values, values), 0.5, Resampling.of(200, rng))
        assert run.ssb[:, 0] == pytest.approx(np.quantile(values, [0.05, 0.5, 0.95]))
        curves = run.risk[:, 0], run.median_yield[:, 0], run.low_ssb[:, 0]
        return [(x[0], fishing_points.standard_error(x)) for x in curves]

    estimates, errors = np.array([simulated(np.random.default_rng(i)) for i in range(150)]).T
    assert errors.mean(1) == pytest.approx(estimates.std(1), 0.2)


def test_the_errors_are_stationary_with_their_own_autocorrelations():
    rho = np.repeat([0.0, 0.8], 2000)
    series = autoregressive(antithetic_normals(np.random.default_rng(0), 4000, 30), rho)
    assert series.std(0) == pytest.approx(1, abs=0.06)
    products = (series[:, 1:] * series[:, :-1]).reshape(2, -1).mean(1)
    assert products == pytest.approx([0, 0.8], abs=0.04)


def test_the_fast_exponential_is_accurate():
    x = -np.append(np.geomspace(1e-12, 700, 5000), [0, np.nan])
    np.testing.assert_allclose(jax.jit(exp_of_negative)(x), np.exp(x), 1e-10)
