"""The parts of an age-structured population, against closed forms and published values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfish.backend  # noqa: F401
from jaxfish.population import growth, ogives, reference_points
from jaxfish.population.ages import AgeDynamics, Recruitment
from jaxfish.population.equilibrium import Fishery
from jaxfish.population.fishing import EQUATIONS, total_fishing_rate
from jaxfish.population.recruitment import CURVES
from tests import numerical

AGES = np.arange(1.0, 13)
WEIGHT = growth.weight_at_length(growth.von_bertalanffy(AGES, 800, 0.18, -1.36), 2.5e-11, 3)
FECUNDITY, M = 0.5 * ogives.logistic(AGES, 2.25, 3) * WEIGHT, np.full(12, 0.2)
FLEETS = np.array([ogives.logistic(AGES, 2, 1), ogives.double_gaussian(AGES, 6, 1.5, 3, 1)])


def fishery(
    equation="baranov", curve="beverton_holt", shape=0.75, a50=2.0, m=M, time=None, plus=True
):
    life = AgeDynamics(EQUATIONS[equation], m, FECUNDITY, time, plus)
    stock_recruit = Recruitment.of(
        CURVES[curve],
        {"R0": 1e6, "steepness": shape, "hinge": shape},
        life.spawners_per_recruit(0 * M),
    )
    return Fishery(life, stock_recruit, ogives.logistic(jnp.asarray(AGES), a50, 1), WEIGHT)


@jax.jit
def points(fished, spr):
    return reference_points.of(fished, spr, jnp.max, 1.0)[1]


def test_the_schedules_are_the_papers(reference):
    theirs = pd.read_csv(reference / "catch_at_age" / "li2021" / "at_age.csv")
    ours = {
        "weight_t": WEIGHT,
        "sel_fleet": FLEETS[0],
        "sel_survey_dome": ogives.scale_to_peak(ogives.double_logistic(AGES, 2, 1.5, 12, 0.37)),
        "unfished_per_recruit": fishery().life.per_recruit(0 * M),
    }
    np.testing.assert_allclose(list(ours.values()), theirs[list(ours)].T, rtol=1e-12)


def test_a_double_gaussian_is_flat_on_its_plateau():
    assert FLEETS[1, [2, 5, 6, 9]] == pytest.approx([np.exp(-2), 1, 1, np.exp(-0.5)])


@pytest.mark.parametrize("name", CURVES)
@given(shape=st.floats(0.25, 0.99), spr=st.floats(0.01, 1.5))
def test_an_equilibrium_replaces_itself(name, shape, spr):
    p = {"steepness": shape, "hinge": shape}
    curve = functools.partial(CURVES[name], p)
    assert [curve(0.0), curve(1.0)] == pytest.approx([0, 1])
    assert name == "hockey_stick" or curve(0.2) == pytest.approx(shape)
    if (x := CURVES[name]._equilibrium(p, spr)) > 1e-9:
        np.testing.assert_allclose(spr * curve(x), x, rtol=1e-9)
    else:
        assert spr * curve(1e-4) < 1.001e-4


@jax.jit
def taken(equation, catch, numbers):
    stock = numbers * WEIGHT + 0 * FLEETS
    intensity = equation.limited(equation.needed(catch, stock, FLEETS, M), FLEETS)
    fishing_rate = total_fishing_rate(intensity, FLEETS)
    caught = intensity * (FLEETS * stock * equation.exposure(fishing_rate, M)).sum(1)
    return caught, intensity, equation.survival(fishing_rate, M)


@pytest.mark.parametrize("name", EQUATIONS)
@given(st.floats(0, 1.3), st.floats(0, 1.3), st.floats(0, 0.8))
def test_the_fishing_that_is_found_takes_the_catch(name, first, second, z):
    equation, numbers = EQUATIONS[name], 1e6 * np.exp(-z * AGES)
    intensity = np.array([first, second]) * (1.9 if name == "baranov" else 0.35)
    catch = intensity * (FLEETS * numbers * WEIGHT * equation.exposure(intensity @ FLEETS, M)).sum(
        1
    )
    np.testing.assert_allclose(
        taken(equation, catch, numbers)[1], intensity, rtol=1e-9, atol=1e-300
    )


@pytest.mark.parametrize("name", EQUATIONS)
@given(st.floats(1, 1e4), st.floats(0, 1))
def test_a_catch_larger_than_the_stock_leaves_some_alive(name, multiple, share):
    equation, numbers = EQUATIONS[name], 1e6 * np.exp(-0.3 * AGES)
    catch = multiple * (numbers @ WEIGHT) * np.array([share, 1 - share])
    caught, intensity, survival = taken(equation, catch, numbers)
    assert 0 < caught.sum() < numbers @ WEIGHT
    assert equation.highest < (intensity @ FLEETS).max() < equation.highest + equation.room
    assert (survival > 0).all()


def test_f_from_catch_has_exact_second_derivatives():
    def total(x):
        return taken(EQUATIONS["baranov"], jnp.exp(x[:2]), jnp.exp(13 - x[2] * AGES))[1].sum()

    at = np.array([5.5, 5.0, 0.3])
    np.testing.assert_allclose(
        jax.jit(jax.hessian(total))(at), numerical.hessian(total, at), rtol=1e-6
    )


def test_per_recruit_points_are_the_published_ones_and_meet_their_definitions():
    fished = fishery()
    multipliers = points(fished, np.array([0.4, 0.3]))
    assert [multipliers.msy, *multipliers.spr] == pytest.approx(
        [0.192155869, 0.178196, 0.259523], abs=1e-6
    )
    gain = jax.jit(lambda f: fished.steady(f[0]).yield_per_recruit)
    first, tenth, flat = (
        numerical.jacobian(gain, np.array([f]), 1e-4)
        for f in (0, multipliers.tenth, multipliers.max)
    )
    assert [tenth / first, flat / first] == pytest.approx([0.1, 0], abs=1e-8)


def test_reference_points_have_exact_derivatives():
    @jax.jit
    def multipliers(x):
        return jnp.hstack(
            points(fishery(shape=x[0], a50=x[1], m=M * x[2], time=0.3), np.array([0.4]))
        )

    at = np.array([0.7, 2.5, 1.1])
    np.testing.assert_allclose(
        jax.jit(jax.jacfwd(multipliers))(at), numerical.jacobian(multipliers, at), atol=1e-8
    )


def test_a_point_out_of_reach_is_not_invented():
    multipliers = points(fishery(shape=1.0, a50=6.0, m=3 * M), np.array([0.4, 0.02]))
    assert np.isnan([multipliers.msy, multipliers.max, multipliers.spr[1]]).all()
    assert np.isfinite(multipliers.tenth)


@pytest.mark.parametrize("stock", ["capelin", "perch", "snapper"])
def test_popes_msy_without_a_plus_group_is_the_interim_papers(reference, stock):
    at_age = pd.read_csv(reference / "interim" / "at_age.csv").query("stock == @stock")
    theirs = pd.read_csv(reference / "interim" / "parameters.csv", index_col=0)[stock]
    m, weight, mature, pattern = at_age[["M", "weight", "maturity", "vulnerability"]].to_numpy().T
    life = AgeDynamics(EQUATIONS["pope"], m, weight * mature, plus_group=False)
    stock_recruit = Recruitment(
        CURVES["beverton_holt"],
        {"steepness": theirs["steepness"]},
        1000.0,
        life.spawners_per_recruit(0 * m),
    )
    fished = Fishery(life, stock_recruit, pattern, weight)
    best = points(fished, np.array([0.4])).msy
    assert best == pytest.approx(theirs["UMSY"], rel=1e-3)  # theirs is from a rougher search
    assert fished.steady(best).catch == pytest.approx(theirs["MSY"], rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"time": 0.4},
        {"equation": "pope", "curve": "ricker", "time": 0.7},
        {"curve": "hockey_stick", "shape": 0.3, "plus": False},
    ],
)
def test_catches_set_from_fmsy_lead_to_msy(options):
    """Fault 15."""
    fished = fishery(**options)
    life, best = fished.life, points(fished, np.array([0.4, 0.3])).msy

    def year(numbers, _):
        quota, selectivity = fished.catch(best, numbers), fished.pattern[None]
        f = life.fishing.needed(quota[None], numbers * WEIGHT, selectivity, M)
        spawners = life.spawners(numbers, fishing_rate := total_fishing_rate(f, selectivity))
        return life.next_year(numbers, fishing_rate, fished.stock_recruit.recruits(spawners)), (
            f,
            spawners,
            quota,
        )

    f, spawners, catch = jax.lax.scan(year, 1e6 * life.per_recruit(0 * M), length=200)[1]
    np.testing.assert_allclose(f, best, rtol=1e-10)
    steady, nearby = fished.steady(best), [fished.steady(best * x).catch for x in (0.99, 1.01)]
    np.testing.assert_allclose([spawners[-1], catch[-1]], [steady.spawners, steady.catch], 1e-4)
    assert steady.catch > max(nearby)


def many_fleets(count):
    """Return a function from the catches of this many fleets to their F, and the selectivities."""
    selectivity = ogives.logistic(AGES, np.linspace(1, 6, count)[:, None], 1.0)
    stock = 1e6 * np.exp(-0.3 * AGES) * WEIGHT + 0 * selectivity
    return (
        lambda catch: EQUATIONS["baranov"].needed(catch, stock, selectivity, M),
        stock,
        selectivity,
    )


def test_many_fleets_each_take_their_catch_with_exact_derivatives():
    needed, stock, selectivity = many_fleets(7)
    f = np.linspace(0.01, 0.3, 7)
    z = f @ selectivity + M
    catch = f * (selectivity * stock * -np.expm1(-z) / z).sum(1)
    np.testing.assert_allclose(jax.jit(needed)(catch), f, rtol=1e-10)
    in_logs = jax.jit(lambda x: needed(jnp.exp(x)))
    expected = numerical.jacobian(in_logs, np.log(catch))
    np.testing.assert_allclose(jax.jit(jax.jacrev(in_logs))(np.log(catch)), expected, atol=1e-8)


def test_the_program_does_not_grow_with_the_number_of_fleets():
    few, many = (str(jax.make_jaxpr(many_fleets(n)[0])(np.ones(n))).count(" = ") for n in (5, 20))
    assert many == few
