"""The two state-space models as posteriors, simulators, operating models and estimators."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfish
from benchmarks import cohorts
from benchmarks.closed_loop import REPLAY
from jaxfish.management.loop import play
from jaxfish.study.experiment import open_experiment
from jaxfish.workflows.mse.run import scenario_runners
from tests.looped import STOCK

pytestmark = pytest.mark.slow
STUDIES = {"albacore_continuous": {"steps_per_year": 4, "shape": 2, "starts": 1}, "codlike": {}}
CALM = {
    "albacore_continuous": {"fixed": {"process_sd": 1e-3}},
    "codlike": {"recruitment": "beverton_holt", "fixed": {"n_sd": 1e-3, "steepness": 0.8}},
}


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.thorough
def test_simulated_data_give_back_their_truth(name):
    drawn = jaxfish.simulate(name, **STUDIES[name], replicates=100)
    refit = jaxfish.fit(**drawn.study)
    both = refit.series.merge(drawn.truth.dropna()).query("quantity in ('biomass', 'f')")
    assert refit.converged
    assert both.eval("lower < value < upper").mean() == pytest.approx(0.93, abs=0.07)
    assert both.query("quantity == 'f'").groupby("year")["value"].std().min() > 0


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.thorough
def test_the_posterior_is_near_the_mode(name):
    mode, posterior = (jaxfish.fit(name, **STUDIES[name], method=x) for x in ("mle", "nuts"))
    assert posterior.converged
    both = posterior.series.merge(mode.series, on=["quantity", "year"]).query(
        "quantity == 'biomass'"
    )
    assert both.eval("lower_x < estimate_y < upper_x").all()
    with pytest.raises(jaxfish.InputError, match="no data can be drawn from its prior"):
        jaxfish.calibrate(name, **STUDIES[name])


@pytest.mark.parametrize("name", STUDIES)
def test_fmsy_gives_bmsy_and_a_closure_nothing(name):
    """Faults 5, 15 and 16."""
    rules = {"fmsy": "constant_f", "closed": {"kind": "constant_f", "multiplier": 0}}
    procedures = {k: {"estimator": "perfect", "rule": x} for k, x in rules.items()}
    procedures["greedy"] = {"rule": {"kind": "constant_catch", "catch": 1e9}}
    found = jaxfish.mse(
        name, **STUDIES[name] | CALM[name], procedures=procedures, replicates=2, years=150
    )
    fmsy, closed, greedy = (found.trajectories.sel(procedure=x).squeeze() for x in procedures)
    assert fmsy.f_fmsy.to_numpy() == pytest.approx(1, abs=3e-3)
    assert fmsy.b_bmsy.isel(year=-1).to_numpy() == pytest.approx(1, abs=5e-3)
    assert fmsy.catch.to_numpy() == pytest.approx(fmsy.tac.to_numpy(), rel=1e-8)
    assert not (closed.catch + closed.f).any()
    assert ((greedy.biomass > 0) & (greedy.f <= 3 + 1e-9)).all()


@pytest.fixture(scope="module", params=STUDIES)
def looped(request):
    keys = STUDIES[request.param] | {"years": 4, "procedure": "fmsy"}
    (runner,) = scenario_runners(open_experiment(request.param, keys), 0)
    return request.param, runner.trials(runner.groups[0], *runner.simulate_histories(range(1))[:2])


def test_a_fit_in_the_loop_equals_a_cold_fit_of_its_data(looped):
    name, trials = looped
    (run_loop,) = REPLAY.map(trials)
    data = {k: x[0, :-1] for k, x in run_loop["data"].items()}
    if name == "codlike":
        catch, index = (
            pd.Series(dict(np.ndenumerate(np.exp(data[x])))).dropna()
            for x in ("log_catch_at_age", "log_index_at_age")
        )
        tables = {
            "catch": [{"year": 1985 + t, "age": 1 + a, "value": x} for (t, a), x in catch.items()],
            "index": [
                {
                    "year": 1985 + t + (0.75, 0.125)[i],
                    "series": ("Autumn", "Spring")[i],
                    "age": 1 + a,
                    "value": x,
                }
                for (t, i, a), x in index.items()
            ],
            "fill": "nearest",
        }
    else:
        years = 1967 + np.arange(len(data["catch"]))
        tables = {
            "catch": {"year": years, "catch": data["catch"]},
            "index": {"year": years, "cpue": data["index"][:, 0]},
        }
    cold = jaxfish.fit(name, **STUDIES[name], **tables)
    assert cold.converged
    assert not run_loop["record"]["failed"].any()
    last = cold.series.pivot_table("estimate", "year", "quantity").iloc[-1]
    expected = last["biomass"]
    if name == "codlike":  # recruits are not mature, and nothing dies before spawning
        numbers, f = (last.filter(like=x).to_numpy() for x in ("numbers", "f_at_age"))
        left = numbers * np.exp(-f - cohorts.M)
        expected = np.array([0, *left[:-2], left[-2:].sum()]) @ (cohorts.WEIGHT * cohorts.MATURITY)
    assert run_loop["record"]["estimated_biomass"][0, -1] == pytest.approx(expected, rel=1e-4)


def test_the_loop_lowers_for_cuda(looped, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert (
        "callback"
        not in jax.export.export(jax.jit(play), platforms=["cuda"])(looped[1][0]).mlir_module()
    )


@pytest.mark.parametrize(
    "model",
    [
        {"model": "state_space_age", "fixed": {"f_rho": 0.999}},
        {"model": "continuous_production", "steps_per_year": 4, "shape": 2},
    ],
    ids=str,
)
@pytest.mark.thorough
def test_each_assesses_a_life_history(model):
    keys = {"population": STOCK, "observation": {"aged": 300}, "years": 6, "replicates": 8}
    found = jaxfish.mse(**keys, procedure="fmsy", assessment=model)
    assert found.summary["failed_fits"] < found.summary["fits"] / 2
    run = found.trajectories
    assert 0.4 < (run.estimated_biomass / run.biomass).median() < 2.5
