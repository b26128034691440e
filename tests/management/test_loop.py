"""The whole loop with cheap estimators: its laws, its faults, and parts of one's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfish
from jaxfish.backend.programs import Program
from jaxfish.management.loop import Trial, World, play
from jaxfish.study.experiment import open_experiment
from jaxfish.workflows.mse.run import scenario_runners
from tests import looped

CALM = looped.STOCK | {"sigma_r": 0, "effort_sd": 0}
PERFECT = {"years": 200, "replicates": 1, "procedures": {"fmsy": {"estimator": "perfect"}}}


@pytest.fixture(scope="module")
def many():
    scenarios = looped.SMALL["scenarios"] | {
        "episodes": {"population": {"episodes": {"chance": 0.3}}},
        "overrun": {"implementation": {"bias": 1.2, "cv": 0.1}},
    }
    return looped.small(replicates=400, scenarios=scenarios).trajectories.isel(stock=0)


def test_histories_end_at_the_depletion_and_are_shared(many):
    last = many.past_biomass.isel(past_year=-1)
    ratio = last.sel(scenario="low") / last.sel(scenario="base")
    assert ratio.to_numpy() == pytest.approx(0.15 / 0.4, rel=1e-6)
    assert (many.past_catch.sel(scenario="base") == many.past_catch.sel(scenario="overrun")).all()
    assert (many.biomass.isel(year=0).std("procedure") == 0).all()


def test_the_shortcut_has_its_stated_error_and_all_procedures_meet_the_same(many):
    errors = np.log(many.estimated_biomass / many.biomass).sel(scenario="base").to_numpy()
    assert errors[0] == pytest.approx(errors[1], abs=1e-12)
    assert np.exp(errors[0]).mean() == pytest.approx(1, abs=0.025)
    assert np.exp(errors[0]).std() == pytest.approx(0.3, abs=0.02)
    lagged = np.corrcoef(errors[0, :, 1:].ravel(), errors[0, :, :-1].ravel())[0, 1]
    assert lagged == pytest.approx(0.6, abs=0.04)


def test_implementation_error_episodes_and_limits(many):
    overrun = many.sel(scenario="overrun", procedure="careful", year=2021)
    assert (overrun.catch / overrun.tac).mean() == pytest.approx(1.2, abs=0.02)
    assert (overrun.catch / overrun.tac).std() == pytest.approx(0.12, abs=0.015)
    bmsy = (many.biomass / many.b_bmsy).sel(procedure="fmsy") / many.past_bmsy.isel(past_year=0)
    assert bmsy.sel(scenario="base").to_numpy() == pytest.approx(1)
    assert (abs(bmsy.sel(scenario="episodes") - 1) > 1e-9).mean() == pytest.approx(0.3, abs=0.025)
    tac = many.tac.sel(procedure="careful").to_numpy()
    assert (tac[..., 1:] / tac[..., :-1]).min() == pytest.approx(0.8)


def test_the_scores_are_what_their_definitions_say(many):
    run = many.sel(scenario="low", procedure="fmsy")
    one, scores = run.isel(replicate=3), run["score"].to_pandas()
    catch, b, f = (x.to_numpy() for x in (one.catch, one.b_bmsy, one.f_fmsy))
    expected = {
        "gmry": np.prod(catch / float(one.reference_yield)) ** (1 / 12),
        "rrb": b.max() - b.min(),
        "catch_variability": np.abs(np.diff(catch, prepend=one.past_catch[-1])).sum() / catch.sum(),
        "p_kobe_yellow": np.mean((b < 1) & (f < 1)),
        "p_ever_below_limit": float(b.min() < 0.5),
    }
    assert scores.loc[3, [*expected]].tolist() == pytest.approx([*expected.values()])
    assert scores.filter(like="kobe").sum(axis=1).to_numpy() == pytest.approx(1)
    worst = (run.b_bmsy < 0.5).mean("replicate").max()
    assert scores["p_below_limit_worst_year"].mean() == pytest.approx(float(worst))


@pytest.mark.parametrize(
    "study",
    [
        {"population": CALM | {"catch_equation": "baranov"}},
        {"study": "albacore", "process_error": False},
        {"study": "age_comparison", "spawning_time": 0.4, "f_ages": [4, 8], "sigma_r": 1e-3},
    ],
    ids=["life history", "production", "catch at age"],
)
def test_fishing_at_fmsy_gives_fmsy(study):
    """Fault 15. The reference yield is found by search, with no use of the equilibrium."""
    evaluation = jaxfish.mse(**study, **PERFECT)
    run, noise = evaluation.trajectories.squeeze(), 2e-3 if "sigma_r" in study else 1e-6
    assert run.f_fmsy.to_numpy() == pytest.approx(1, abs=1e-8)
    assert run.b_bmsy[-1] == pytest.approx(1, abs=noise)
    assert run.catch[-1] == pytest.approx(float(run.reference_yield), rel=max(noise, 1e-4))
    assert run["score"].sel(metric="p_overfishing") == 0


def test_a_huge_quota_and_a_nan_leave_a_sound_procedure_alone():
    """Faults 16 and 12."""
    usual = looped.small()
    first = usual.trajectories.isel(scenario=0, procedure=0, year=0, stock=0).biomass
    broken = float(np.sort(first)[-2:].mean())  # one replicate's estimate starts above this

    def patchy(now):
        return jnp.where((now.year == 2021) & (now.stock.biomass > broken), jnp.nan, 30.0)

    perfect = {"estimator": "perfect"}
    procedures = {
        "greedy": perfect | {"rule": lambda now: 10 * now.stock.unfished},
        "careful": looped.SMALL["procedures"]["careful"],
        "patchy": perfect | {"rule": patchy},
        "fmsy": looped.SMALL["procedures"]["fmsy"],
    }
    evaluation = looped.small(procedures=procedures, scenario="base")
    run = evaluation.trajectories.isel(scenario=0, stock=0)
    greedy = run.sel(procedure="greedy")
    assert greedy.f.to_numpy() == pytest.approx(3)
    assert ((greedy.biomass > 0) & (greedy.catch > 0) & (greedy.catch < greedy.tac / 10)).all()

    fell = run.fallback.sel(procedure="patchy")
    assert evaluation.summary["fallbacks"] == fell.sum() == fell.isel(year=0).sum() == 1
    kept = run.sel(procedure="patchy").isel(replicate=int(first.argmax("replicate")))
    assert kept.tac[0] == pytest.approx(float(kept.past_catch[-1]), rel=0.2)  # as it was recorded
    assert "patchy gave no usable TAC once" in evaluation.problems[0]
    assert np.isfinite(evaluation.metrics["value"]).all()

    for name in "fmsy", "careful":
        alone = usual.trajectories.catch.sel(scenario="base", procedure=name).squeeze()
        assert run.catch.sel(procedure=name).to_numpy() == pytest.approx(
            alone.to_numpy(), rel=1e-12
        )


def test_every_part_can_be_ones_own_and_stocks_can_choke_each_other():
    def estimator(evidence, key):
        latest = evidence.data["index"][evidence.steps - 1, 0]
        return jaxfish.Estimate(evidence.truth.scaled(latest / evidence.truth.biomass))

    evaluation = jaxfish.mse(
        population=looped.pair,
        observation=lambda year, key: {"catch": year.catch, "index": 2 * year.abundance},
        implementation=lambda tac, key: tac / 2,
        procedures={
            "own": {"estimator": estimator},
            "late": {"rule": lambda now: now.catch[-1], "lag": 2},
        },
        metrics={"lowest": lambda run: run.biomass.min("year")},
        years=6,
        replicates=3,
    )
    run = evaluation.trajectories.isel(scenario=0)
    own, late = run.sel(procedure="own"), run.sel(procedure="late")
    assert run.stock.to_numpy().tolist() == ["slow", "fast"]
    assert run.year[0] == 2009
    earlier = own.biomass.shift(year=1)[:, 1:].to_numpy()
    assert own.tac[:, 1:].to_numpy() == pytest.approx(2 * earlier * [0.1, 0.3])
    taken = (own.catch / own.tac).to_numpy()
    assert taken[..., 0] == pytest.approx(0.5)
    assert (taken[..., 1] < 0.25).all()
    catches = np.hstack([run.past_catch, late.catch])
    assert late.tac.to_numpy() == pytest.approx(catches[:, 8 - 3 : -3])
    lowest = evaluation.metrics.query("metric == 'lowest' and procedure == 'own'")["value"]
    assert lowest.to_numpy() == pytest.approx(own.biomass.min("year").mean("replicate").to_numpy())
    assert evaluation.summary["fits"] == 18


def test_a_lag_costs_nothing_where_nothing_is_uncertain():
    """Under vmap, as on a GPU. The estimate is projected under the TACs that were set since."""
    procedures = {x: {"estimator": "perfect", "lag": lag} for x, lag in (("now", 0), ("late", 2))}
    keys = {"population": CALM, "years": 6, "procedures": procedures}
    (runner,) = scenario_runners(open_experiment(None, keys), 0)
    (model,) = runner.operating.drawn(0, [0])[0]

    def tacs(group, replicate):
        world = World(
            model, runner.operating.observation, runner.implementation, 0, replicate, 2021, 6
        )
        trial = Trial(world, group.estimator, group.procedures, group.lag)
        return play(jax.tree.map(jnp.asarray, trial))["tac"]

    program = Program(
        lambda i: dict(zip("ab", (tacs(x, i) for x in runner.groups), strict=True)), ""
    )
    found = program.map([0, 1], width=2)
    prompt, late = (np.array([x[name] for x in found]) for name in "ab")
    assert np.ptp(prompt) > 0
    assert np.array(late) == pytest.approx(np.array(prompt), rel=1e-12)
