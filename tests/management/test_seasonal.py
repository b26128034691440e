"""Seasonal fisheries in the closed loop."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxfish
from benchmarks import anchovy
from jaxfish.management import random_draws
from jaxfish.management.loop import play
from jaxfish.study.experiment import open_experiment
from jaxfish.workflows.fit.assess import fits
from jaxfish.workflows.mse.operating import FitCache, operating
from jaxfish.workflows.mse.run import scenario_runners

SMALL = {"scenario": "OM1", "years": 6, "replicates": 3}
RULE = {"slope": 0.9, "min_biomass": 1100}  # which both closes the fishery and reaches max_f
KEYS = SMALL | {"procedure": "neutral", "procedures": {"neutral": {"rule": RULE}}}


@pytest.fixture(scope="module")
def evaluation():
    return jaxfish.mse("anchovy_sardine", **KEYS)


def test_the_loop_is_the_papers_equations(evaluation):
    (runner,) = scenario_runners(open_experiment("anchovy_sardine", KEYS), 0)
    stocks, run = [*map(anchovy.Species, anchovy.SPECIES)], evaluation.trajectories.squeeze()
    for number in range(3):
        streams = random_draws.Streams.of(0, number)
        normals = jax.vmap(
            lambda t, key=streams.nature: jax.random.normal(random_draws.in_year(key, t), (3, 2))
        )
        draws = (
            np.array(jax.random.normal(streams.history, (2,))),
            np.array(normals(132 + np.arange(24))),
        )
        catch, ssb = anchovy.projected(
            stocks, runner.operating.model.stocks.state, *RULE.values(), *draws
        )
        own = run.sel(replicate=number)
        np.testing.assert_allclose(own.season_catch, catch.reshape(6, 4, 2), rtol=1e-5, atol=1e-9)
        np.testing.assert_allclose(own.biomass, ssb.reshape(6, 4, 2).mean(1), rtol=1e-5)
        scores = own["score"].sel(metric=["utility_neutral", "utility_averse"])[0]
        np.testing.assert_allclose(scores, [catch.sum(), (catch.sum(1) ** 0.6).sum()], rtol=1e-5)
    assert (run.season_f.min(), run.season_f.max()) == (0, pytest.approx(4 * 0.95))
    np.testing.assert_allclose(run.catch, run.season_catch.sum("season"))
    np.testing.assert_allclose(
        runner.operating.model.stocks.fmsy, [4 * x.fmsy() for x in stocks], rtol=1e-6
    )


def test_a_replicate_does_not_depend_on_its_chunk(evaluation, tmp_path):
    again = jaxfish.mse("anchovy_sardine", **KEYS, chunk=1, out=tmp_path, report=False)
    assert again.trajectories.identical(evaluation.trajectories)
    assert jaxfish.load(tmp_path).trajectories.identical(again.trajectories)
    assert jaxfish.mse(tmp_path).trajectories.identical(again.trajectories)


def test_the_loop_lowers_for_cuda():
    (runner,) = scenario_runners(open_experiment("anchovy_sardine", KEYS), 0)
    batch = jax.tree.map(
        lambda *x: np.stack(x),
        *runner.trials(runner.groups[0], *runner.simulate_histories([0, 1])[:2]),
    )
    assert (
        "callback"
        not in jax.export.export(jax.jit(jax.vmap(play)), platforms=["cuda"])(batch).mlir_module()
    )


@pytest.mark.slow
def test_other_rules_keep_their_yearly_meaning():
    procedures = {
        "fmsy": {"estimator": "perfect"},
        "held": {"estimator": "perfect", "interval": 3},
        "catch": {"rule": {"kind": "constant_catch", "catch": 40}},
        "falling": {"rule": {"kind": "constant_catch", "catch": 0}, "max_decrease": 0.5},
    }
    keys = {
        "procedures": procedures,
        "procedure": [*procedures],
        "population": {"catch_equation": "baranov"},
    }
    run = jaxfish.mse("anchovy_sardine", **SMALL, **keys).trajectories.squeeze()
    np.testing.assert_allclose(run.f_fmsy.sel(procedure="fmsy"), 1, rtol=1e-8)
    np.testing.assert_allclose(run.catch.sel(procedure="catch"), 40)
    held = run.season_catch.sel(procedure="held", replicate=0).to_numpy()
    np.testing.assert_allclose(held[1:3], held[[0, 0]])
    falling = run.catch.sel(procedure="falling", replicate=0)
    np.testing.assert_allclose(
        falling, 0.5 ** np.arange(1, 7)[:, None] * run.past_catch[0, -1].data
    )


@pytest.mark.slow
def test_a_fit_by_length_is_an_operating_model_and_its_assessment_tracks_it():
    found = jaxfish.mse("anchovy", years=4, replicates=3, procedures={"fmsy": {}})
    run, fit = found.trajectories.squeeze(), jaxfish.fit("anchovy")
    assert (found.summary["fits"], found.summary["failed_fits"]) == (12, 0)
    ssb = fit.series.query("quantity == 'ssb'")[:33]
    assert any('method = "nuts"' in x for x in found.problems)
    scenario = open_experiment("anchovy", {"procedure": "constant_catch"}).scenarios["base"]
    theta = next(fits(scenario.study))[1].outputs["theta"]
    model = dataclasses.replace(operating(scenario, 4, FitCache(), 0, 1).model, theta=theta)
    past = jax.jit(lambda x: x(jax.random.key(0))[1].biomass)(model)
    np.testing.assert_allclose(past.reshape(-1, 4).mean(1), ssb["estimate"], rtol=1e-8)
    assert abs(np.log(run.estimated_biomass / run.biomass)).mean() < 0.25
    assert 0.7 < run.f_fmsy.median() < 1.4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"observation": {"series": {"winter": {"season": 3}}}}, "anchovy needs gears.winter"),
        ({"observation": {"series": {"summer": {"season": 5}}}}, "the year has 4 seasons"),
        ({"population": {"seasons": 2}}, "season_shares needs 2 values"),
        (
            {"population": {"stocks": {"sardine": {"maturity": [99, 113]}}}},
            "maturity is far past the last bin",
        ),
        (
            {"procedures": {"neutral": {"rule": {"slope": [0.1, 0.2]}}}},
            "it is for 2 seasons, and there are 4",
        ),
        (
            {"procedures": {"neutral": {"rule": {"slope": [[0.1], [0.1, 0.2]]}}}},
            "needs as many stocks",
        ),
        (
            {"procedures": {"neutral": {"interval": 2, "between": "averaged"}}},
            "averaged is not for a seasonal",
        ),
        ({"procedure": "assessed", "assessment": {"model": "production"}}, "need each other"),
    ],
)
def test_settings_that_cannot_be_followed_are_refused(keys, message):
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.mse("anchovy_sardine", **SMALL | keys)
