"""Every option of the catch-at-age model, against a version in plain loops."""

import dataclasses

import jax
import numpy as np
import pytest

from jaxfish.inference import uncertainty
from jaxfish.inference.density import Density
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases
from tests.aged import YEARS, World

WORLDS = {
    "usual": World(),
    "ricker, older recruits": World(3, "ricker", "median", plus_group=False, sum_to_zero=True),
    "age 0, misread": World(0, composition="dirichlet_multinomial", ageing_sd=0.6, initial="free"),
    "exact baranov": World(2, bias_correction="mean", exact_catch=True),
    "exact pope": World(0, "hockey_stick", "mean", "pope", True, "unfished", spawning_time=0.0),
    "fitted pope": World(catch_equation="pope", spawning_time=0.6),
}


def posed_at(world, values, data):
    (case,) = cases(open_study(None, world.study(data) | {"default_priors": False}))
    if world.sum_to_zero:  # undo the reflection that takes n - 1 free values to these
        *others, last = values["deviation"]
        values = values | {"deviation": np.append(others - last / (np.sqrt(len(YEARS)) + 1), 0)}
    return case.starts[0].starting_at(values)


@jax.jit
def evaluate(problem):
    density = Density(problem)
    p = density.values(density.theta, density.latent.border)
    states, rows = density.states(p, density.latent.chain), uncertainty.given_rows(density, p)
    series = jax.vmap(problem.model.series, (None, 0, 0))(p, states, rows)
    return density(density.theta, density.latent), series


@pytest.mark.parametrize("world", WORLDS.values(), ids=WORLDS)
def test_the_objective_and_the_course_equal_those_of_plain_loops(world):
    data = world.observe()
    for values in world.truth(), world.truth() | {"R0": 6000.0, "slope": np.array([1.0, 2.0, 3.0])}:
        objective, series = evaluate(posed_at(world, values, data))
        true = world.course(values, data.catch if world.exact_catch else None)
        assert objective == pytest.approx(world.objective(values, data), abs=1e-5)
        for ours, theirs in ("ssb", true.ssb), ("_numbers", true.numbers), ("_catch", true.catch):
            np.testing.assert_allclose(series[ours][: len(YEARS)], theirs, rtol=1e-9, atol=1e-200)


def test_the_two_conventions_of_bias_correction_describe_one_population():
    median, lift = World(bias_correction="median"), np.exp(0.4**2 / 2)
    values, data, h = median.truth(), median.observe(), 0.65
    problem = posed_at(median, values, data)
    converted = {
        "R0": 5000 * (4 * h * lift - 1 + h) / (5 * h - 1),
        "steepness": h * lift / (h * lift + 1 - h),
    }
    mean = posed_at(World(bias_correction="mean"), values, data)
    mean = dataclasses.replace(mean, values=mean.values | jax.tree.map(np.asarray, converted))
    assert evaluate(mean)[0] == pytest.approx(float(evaluate(problem)[0]), abs=1e-7)
