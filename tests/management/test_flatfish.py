"""The mixed fishery, its assessments in the loop, and the omniscient manager."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxfish
from benchmarks.closed_loop import REPLAY
from benchmarks.flatfish import FOLDER, by_stock
from jaxfish.assessments.production import multi_stock_setup
from jaxfish.management import random_draws
from jaxfish.management.loop import play
from jaxfish.management.omniscient import plan
from jaxfish.study.experiment import open_experiment
from jaxfish.workflows.mse import mixed
from jaxfish.workflows.mse.groups import refit_request
from jaxfish.workflows.mse.plans import plans_for
from jaxfish.workflows.mse.run import scenario_runners
from tests.inputs import as_frames

SMALL = {"years": 4, "replicates": 2, "loss_years": [2018, 2020], "scenario": "low"}


def condition_history(*keys):
    scenario = open_experiment("flatfish", {"scenario": "high"}, *keys).scenarios["high"]
    fishery, series = scenario.settings.population, [*scenario.settings.observation.series]
    return mixed.operating_model(fishery, series, 3.0, scenario.recorded)


def table_1(found):
    own, best = found.model.points, found.model.optimum
    return pd.DataFrame(
        {
            "B0": own.unfished,
            "Bmsy_ss": own.bmsy,
            "MSY_ss": own.msy,
            "Umsy_ss": own.msy / own.bmsy,
            "B2016": found.biomass[-1],
            "Bmsy_ms": best.biomass,
            "MSY_ms": best.catch,
            "Umsy_ms": best.catch / best.biomass,
            "B2016_over_Bmsy_ss": found.biomass[-1] / own.bmsy,
            "qF": found.model.stocks.catchability,
            "Fmsy_ss": own.fmsy,
            "Emsy_ms": best.effort @ found.model.stocks.places,
        }
    )


@pytest.fixture(scope="module")
def recorded(reference):
    return condition_history({"history": FOLDER})


@pytest.fixture(scope="module")
def evaluation(tmp_path_factory):
    out = tmp_path_factory.mktemp("flatfish")
    return jaxfish.mse("flatfish", **SMALL, out=out), out


def test_reference_points_are_those_of_table_1(recorded):
    ours, paper = table_1(recorded), by_stock("paper_table1")
    np.testing.assert_allclose(ours, by_stock("om_achieved")[ours.columns], rtol=1e-3)
    for name in ours.columns[:-2]:
        within = {"B2016_over_Bmsy_ss": 0.025, "qF": 0.0005}.get(name, 0.006)
        np.testing.assert_allclose(ours[name], paper[name], rtol=0, atol=within)
    assert ours[["MSY_ms", "MSY_ss"]].sum().tolist() == pytest.approx([5.26, 5.37], abs=0.02)


def test_the_recorded_history_is_reproduced(recorded):
    theirs = by_stock("om_history_inferred").set_index("year", append=True).unstack(0, sort=False)
    np.testing.assert_allclose(recorded.biomass, theirs["ssb"], rtol=1e-3)
    np.testing.assert_allclose(recorded.model.f, theirs["F"], rtol=1e-3, atol=1e-9)
    assert recorded.model.last_effort.sum() == pytest.approx(10.94, abs=0.005)


def test_the_stylised_history_reaches_the_status_of_2016(reference):
    ours = table_1(condition_history())["B2016_over_Bmsy_ss"]
    np.testing.assert_allclose(ours, by_stock("paper_table1")["B2016_over_Bmsy_ss"], atol=0.025)


@jax.jit
def a_year(model, tac):
    return model(jax.random.key(0))[0].fished(tac, None)[1]


@given(st.lists(st.floats(0, 2) | st.just(0.0) | st.just(1e6), min_size=9, max_size=9))
def test_effort_stops_at_the_first_tac_to_fill(recorded, shares):
    model = recorded.model
    tac = np.round(shares, 6) * model.points.msy
    year = jax.tree.map(np.asarray, a_year(model, tac))
    assert (year.catch <= tac * (1 + 1e-9)).all()
    for area in model.stocks.places > 0:
        effort = year.f[area] / model.stocks.catchability[area]
        assert effort == pytest.approx(effort[0], rel=1e-12)
        filled = np.isclose(year.catch[area], tac[area], rtol=1e-9, atol=0).any()
        assert filled or year.f[area].max() == pytest.approx(3)


@pytest.mark.slow
def test_the_loop_obeys_its_limits_and_ranks_by_loss(evaluation):
    found, out = evaluation
    run = found.trajectories.squeeze()
    assert (found.summary["fits"], found.summary["failed_fits"]) == (2 * (5 * 4 + 1), 0)
    ruled = run.drop_sel(procedure="omniscient")
    before = ruled.tac.shift(year=1).fillna(run.past_catch.isel(past_year=-1))
    assert (ruled.tac <= 1.2 * before * (1 + 1e-12)).all()
    assert (run.catch <= run.tac * (1 + 1e-9)).all()

    catch = run.catch.sel(year=[2018, 2019, 2020]).to_numpy()
    loss = np.abs(catch[:5] - catch[5]).sum(2)
    scores = pd.read_csv(out / "metrics.csv").query("metric == 'mean_rank'")
    ranks = pd.DataFrame(loss.reshape(5, -1)).rank().to_numpy().reshape(loss.shape).mean(1)
    np.testing.assert_allclose(scores["value"], np.append(ranks, np.zeros(9)))
    assert found.overall.query("metric == 'mean_rank'")["value"].sum() == pytest.approx(15)
    page = (out / "report.html").read_text()
    assert (page.count("<img"), page.count("<details>")) == (3, 9)
    assert jaxfish.mse(out, chunk=1).trajectories.identical(found.trajectories)


@pytest.mark.parametrize(
    "place",
    [0, 3],
    ids=["hierarchical", "spatial_pooling"],
)
@pytest.mark.slow
def test_a_fit_in_the_loop_equals_a_cold_fit_of_its_data(place):
    keys = SMALL | {"assessment": {"pooled_errors": "summed"}}
    experiment = open_experiment("flatfish", keys)
    (runner,) = scenario_runners(experiment, 0)
    worlds, pasts, _ = runner.simulate_histories([1])
    group, operating = runner.groups[place], runner.operating
    (run_loop,) = REPLAY.map(runner.trials(group, worlds, pasts))
    run = {name: x[0] for name, x in run_loop["record"].items()}
    data = {name: x[0, :-1] for name, x in run_loop["data"].items()}
    scenario = experiment.scenarios["low"]
    request = refit_request(
        scenario.assessors[[*experiment.procedures][place]], scenario, operating, 0, None
    )
    request = request._replace(keys=request.keys | {"process_years": [1981, 2018]})
    study = multi_stock_setup.study_of(request, data)
    tables = as_frames("production", multi_stock_setup.stock_data(operating, data))
    cold = jaxfish.fit(
        model="production", **tables, **study.settings.model_dump(exclude_unset=True)
    )
    biomass = cold.series.query("quantity == 'biomass' and year == 2020").set_index("stock")[
        "estimate"
    ]
    pools = group.estimator.pools[: len(biomass)]
    np.testing.assert_allclose(pools @ run["estimated_biomass"][-1], biomass, rtol=1e-4)
    latest = pd.DataFrame(data["index"][:, 3]).ffill().iloc[-1].to_numpy()
    np.testing.assert_allclose(
        run["estimated_biomass"][-1], biomass @ pools * latest / (pools @ latest @ pools), 1e-4
    )


def test_priors_and_targets_of_pools_are_those_of_table_1():
    (runner,) = scenario_runners(open_experiment("flatfish", SMALL), 0)
    shapes = [x.estimator.panel.members.values["shape"][:3] for x in runner.groups[2:5]]
    ratios = [x.estimator.targets[:3] for x in runner.groups[2:5]]
    np.testing.assert_allclose(
        shapes, [[0.589, 0.605, 0.554], [0.546, 0.524, 0.698], [0.583] * 3], atol=0.003
    )
    np.testing.assert_allclose(
        ratios, [[0.925, 0.901, 0.998], [0.814, 0.966, 1.247], [0.937] * 3], atol=0.015
    )


def test_the_omniscient_manager_ramps_effort_up_to_the_optimum():
    keys = {"scenario": "high", "procedure": "omniscient", "years": 4, "loss_years": [2017, 2018]}
    (runner,) = scenario_runners(open_experiment("flatfish", keys), 0)
    plans = plans_for(runner.simulate_histories(range(6))[0], runner.groups[0].manager)
    effort, model = np.array([x["effort"] for x in plans]), runner.operating.model
    assert all(x["converged"] for x in plans)
    np.testing.assert_allclose(np.median(effort[:, 25:55], (0, 1)), model.optimum.effort, rtol=0.05)
    assert effort[:, 0].sum(1) == pytest.approx(1.2 * model.last_effort.sum(), rel=0.15)


class Apart(jaxfish.Population):
    """Two Schaefer stocks, each with its own fishery."""

    biomass: jax.Array
    fmsy = property(lambda _: jnp.array([0.1, 0.3]))
    bmsy = property(lambda _: jnp.full(2, 50.0))

    def catch_at(self, f):
        return f * self.biomass

    def fished(self, catch, key):
        b = self.biomass
        after = (b + 2 * self.fmsy * b * (1 - b / 100) - catch) * jnp.exp(
            0.1 * jax.random.normal(key, (2,))
        )
        return Apart(after), jaxfish.Outcome(b, catch / b, catch, self.bmsy, self.fmsy, b[None])


def apart(key):
    begun = Apart(jnp.array([80.0, 60.0]))
    return jax.lax.scan(lambda x, k: x.fished(jnp.full(2, 4.0), k), begun, jax.random.split(key, 8))


@pytest.mark.parametrize("objective", ["authors", "printed"])
def test_the_manager_finds_the_optimum_of_any_operating_model(objective):
    """With two knots, a simplex on the objective as the docs give it can find it too."""
    rule = {
        "kind": "omniscient",
        "objective": objective,
        "horizon": 12,
        "spacing": 12,
        "ridge": 0.05,
    }
    keys = {"population": apart, "years": 12, "replicates": 1}
    run = jaxfish.mse(**keys, procedures={"best": {"rule": rule}}).trajectories.squeeze()
    assert not run.failed.any()

    streams = random_draws.Streams.of(0, 0)
    stock, past = apart(streams.history)
    keys = jax.vmap(lambda t: random_draws.in_year(streams.nature, t))(8 + np.arange(12))
    fished = jax.jit(
        lambda f: jax.lax.scan(lambda x, y: x.fished(x.catch_at(y[0]), y[1]), stock, (f, keys))[1]
    )

    def loss(knots):
        f = np.asarray(past.fmsy[-1]) * np.exp(np.linspace(knots[:2], knots[2:], 12))
        years, totals = jax.tree.map(np.asarray, fished(f)), np.append(past.f[-1].sum(), f.sum(1))
        change, low = np.abs(np.diff(totals)) / totals[:-1], 0.4 - years.biomass / 50
        if objective == "authors":
            value, excess = (
                -np.log(years.catch.sum() / 12),
                [2 * (change - 0.2), 2 * (change[:1] - 0.2), 4 * low],
            )
        else:
            share = (1 / (1 + np.exp(-low / 0.02))).mean(0)
            value, excess = (
                -np.log(years.catch.mean(0)).sum(),
                [change[1:] - 0.2, change[:1] - 0.1, share - 0.05],
            )
        return value + sum(
            (x.clip(0) ** 3).sum() for x in excess
        ) + 0.05 * knots @ knots, years.catch

    best = optimize.minimize(
        lambda x: loss(x)[0],
        [0, -1, 0, -1],
        method="Nelder-Mead",
        tol=1e-9,
        options={"maxiter": 5000},
    )
    np.testing.assert_allclose(run.catch, loss(best.x)[1], rtol=5e-3)


@pytest.mark.slow
def test_the_loop_and_the_manager_lower_for_cuda(monkeypatch):
    (runner,) = scenario_runners(open_experiment("flatfish", SMALL), 0)
    worlds, pasts, _ = runner.simulate_histories([0, 1])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    cases = (
        runner.trials(runner.groups[0], worlds, pasts),
        [(x, runner.groups[5].manager) for x in worlds],
    )
    for function, own in zip((play, plan), cases, strict=True):
        batch = jax.tree.map(lambda *x: np.stack(x), *own)
        text = jax.export.export(jax.jit(jax.vmap(function)), platforms=["cuda"])(
            batch
        ).mlir_module()
        assert "callback" not in text


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (
            "catch",
            lambda x: x.query("species != 'Rock' or area != 'QCS'"),
            "no catch of Rock QCS for 1956-2016",
        ),
        ("catch", lambda x: x.replace("English", "Petrale"), "line .*nothing called HSHG Petrale"),
        ("catch", lambda x: pd.concat([x, x[:1]]), "line 551: HSHG Dover has 1956 twice"),
        (
            "catch",
            lambda x: x.assign(catch=1000 * x["catch"]),
            "Dover HSHG cannot supply its catch of 1956",
        ),
        ("om_history_inferred", lambda x: x.query("area != 'WCVI'"), "no rec_dev of Dover WCVI"),
        ("effort", lambda x: x.query("year < 2016"), "no effort of HSHG for 2016"),
    ],
)
def test_a_faulty_history_is_refused_by_name(recorded, tmp_path, name, change, message):
    for each in "catch", "om_history_inferred", "effort":
        shutil.copyfile(FOLDER / f"{each}.csv", tmp_path / f"{each}.csv")
    change(pd.read_csv(FOLDER / f"{name}.csv")).to_csv(tmp_path / f"{name}.csv", index=False)
    with pytest.raises(jaxfish.InputError, match=message):
        condition_history({"history": tmp_path})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"population": {"stocks": {"Rock QCS": {"last_biomass": 9}}}},
            "Rock QCS.last_biomass: no multiple",
        ),
        (
            {"observation": {"series": {"trawl": {"span": [1, 2]}}}},
            "series.trawl: no stock has a gear",
        ),
        ({"assessment": {"allocate_by": "assemblage"}}, "Dover QCS has no value of assemblage"),
        (
            {
                "assessment": {
                    "integrate": True,
                    "hierarchy": {"FMSY": {"sd": {"stock": "estimate"}}},
                }
            },
            "give each level a number",
        ),
        ({"procedures": {"omniscient": {"lag": 1}}}, "takes no key but rule"),
        ({"loss_years": [2018, 2030]}, "from 2017 to 2020"),
    ],
)
def test_settings_that_cannot_be_followed_are_refused(keys, message):
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.mse("flatfish", **SMALL | keys)
