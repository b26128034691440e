"""The real assessment in the loop, against fresh fits of the same data by `fit`."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfish
from benchmarks.closed_loop import REPLAY
from jaxfish.management.loop import play
from jaxfish.study.experiment import open_experiment
from jaxfish.workflows.mse.run import scenario_runners
from tests.inputs import as_frames

YEARS = 7
KEYS = {"scenario": "base", "years": YEARS, "procedure": ["annual", "averaged_5"]}


@pytest.fixture(scope="module")
def snapper():
    (runner,) = scenario_runners(open_experiment("interim_snapper", KEYS), 0)
    worlds, pasts, _ = runner.simulate_histories(range(12))
    trials = runner.trials(runner.groups[0], worlds, pasts)
    return runner, pasts, trials, REPLAY.map(trials)


def test_warm_fits_in_the_loop_equal_cold_fits(snapper):
    runner, pasts, _, run_loop = snapper
    assessment_builder, start = runner.groups[0].estimator, runner.operating.start
    for replicate, procedure, year in (
        (0, 0, 0),
        (0, 0, 6),
        (1, 0, 3),
        (2, 1, 5),
        (3, 0, 5),
        (4, 1, 5),
    ):
        record, data = run_loop[replicate]["record"], run_loop[replicate]["data"]
        known = {name: x[procedure, : start + year] for name, x in data.items()}
        keys, stock = assessment_builder.keys_and_data(
            {"data": known, "drew": pasts[replicate]["drew"]}, 0, replicate
        )
        keys |= as_frames(keys["model"], [stock])
        cold = jaxfish.fit(**keys | {"deviation_years": [1950, 2012 + year]})
        assert record["fitted"][procedure, year]
        assert cold.converged == (not record["failed"][procedure, year])
        expected = cold.estimates.loc["catch_at_FMSY", "estimate"]
        assert record["tac"][procedure, year] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_without_warm_starts_the_loop_takes_the_same_course(snapper):
    (runner,) = scenario_runners(
        open_experiment("interim_snapper", KEYS, {"assessment": {"warm_start": False}}), 0
    )
    trials = runner.trials(runner.groups[0], *runner.simulate_histories(range(4))[:2])
    for cold, warm in zip(REPLAY.map(trials), snapper[3], strict=False):
        np.testing.assert_allclose(cold["record"]["tac"], warm["record"]["tac"], rtol=1e-4)
        assert (cold["record"]["tac"] != warm["record"]["tac"]).any()


def test_fits_are_made_when_due_and_follow_the_truth(snapper):
    records = [x["record"] for x in snapper[3]]
    fitted, failed, estimated, true = (
        np.array([x[name] for x in records])
        for name in ("fitted", "failed", "estimated_biomass", "biomass")
    )
    assert not failed.any()
    assert fitted[:, 0].all()
    assert (fitted[:, 1] == [1, 0, 0, 0, 0, 1, 0]).all()
    assert (estimated[:, 0, 0] == estimated[:, 1, 0]).all()
    assert np.median(estimated / true) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_the_whole_loop_lowers_for_cuda(snapper, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    batch = jax.tree.map(lambda *x: np.stack(x), *snapper[2][:2])
    text = jax.export.export(jax.jit(jax.vmap(play)), platforms=["cuda"])(batch).mlir_module()
    assert "callback" not in text
    assert "xla_cpu" not in text


@pytest.mark.slow
def test_a_fit_becomes_an_operating_model_with_its_uncertainty():
    """And fault 12: neither the fit nor a second run is changed by the first."""
    fit = jaxfish.fit("albacore")
    before = fit.series.copy(), repr(fit.summary)
    keys = {"replicates": 200, "years": 20, "procedures": {"fmsy": {}}}
    first, second = jaxfish.mse(fit, **keys), jaxfish.mse("albacore", workers=1, chunk=7, **keys)
    assert first.trajectories.identical(second.trajectories)
    pd.testing.assert_frame_equal(fit.series, before[0])
    assert repr(fit.summary) == before[1]

    run, next_year = first.trajectories.squeeze(), fit.series.query("year == 1990")
    estimate, lower, upper = next_year.set_index("quantity").loc["biomass"].iloc[-3:]
    logs, se = np.log(run.biomass.sel(year=1990)), np.log(upper / lower) / 3.92
    assert logs.mean() == pytest.approx(np.log(estimate), abs=0.3 * se)
    assert logs.std() == pytest.approx(se, rel=0.2)
    # The first assessment in the loop is of the real data, and so is the fit itself.
    fmsy = fit.estimates.loc["FMSY", "estimate"]
    assert run.tac.sel(year=1990).to_numpy() == pytest.approx(fmsy * estimate, rel=1e-4)
    assert np.corrcoef(np.log(run.estimated_biomass[:, -1]), np.log(run.biomass[:, -1]))[0, 1] > 0.5
    assert (first.summary["fits"], first.summary["failed_fits"]) == (4000, 0)

    starved = jaxfish.mse(fit, **keys | {"replicates": 4}, assessment={"max_evaluations": 2})
    assert not starved.converged
    assert starved.summary["failed_fits"] == starved.summary["fits"] == 80
    assert (starved.trajectories.tac == 25.3).all()  # the last catch
    assert not starved.metrics["converged"].any()
    assert "NOT CONVERGED" in repr(starved)
    assert "NOT CONVERGED" in jaxfish.plot(starved, "kobe").get_suptitle()
