"""The two-component model as it is used: fitted, reported, simulated and projected."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers

import jaxfish
from benchmarks import sardine
from jaxfish.assessments.two_component.projected_stock import FittedComponents
from jaxfish.backend.programs import Program
from jaxfish.inference import parameters
from jaxfish.inference.banded import Vector
from jaxfish.inference.estimate import estimate
from jaxfish.study.experiment import open_experiment
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases

STUDY = "two_component_sardine"
TRUTH, FISHING, CV = sardine.truth()
MADE = sardine.course(TRUTH, **FISHING)


@pytest.fixture(scope="module")
def result():
    return jaxfish.fit(STUDY, starts=1)


def series(result, name, column="estimate"):
    rows = result.series[result.series["quantity"].str.startswith(f"{name}[")]
    return rows[column].to_numpy().reshape(2, -1).T


@pytest.mark.slow
def test_the_mode_is_tmbs_and_near_the_truth(result):
    assert result.converged
    assert result.objective == pytest.approx(
        946.31542, abs=1e-4
    )  # by benchmarks/tmb/two_component.cpp
    assert series(result, "biomass")[:2] == pytest.approx(
        np.array([[37.56, 30.84], [33.34, 78.86]]), abs=0.01
    )
    assert np.sqrt(np.mean(np.log(series(result, "biomass") / MADE["biomass"]) ** 2)) < 0.3
    lower, upper = (series(result, "biomass", x) for x in ("lower", "upper"))
    assert np.mean((lower < MADE["biomass"]) & (MADE["biomass"] < upper)) > 0.85


@pytest.mark.slow
def test_what_is_reported_hangs_together(result):
    of = dict([*result.series.set_index("year").groupby("quantity")])
    assert of["biomass"]["estimate"].to_numpy() == pytest.approx(series(result, "biomass").sum(1))
    assert (of["recruitment"].index[-1], of["biomass"].index[-1]) == (2018, 2019)
    assert of["movement"][["lower", "upper"]].stack().between(0, 1).all()
    assert of["infection"]["lower"].isna().tolist() == [False] * 35 + [
        True
    ]  # no sample bears on the last
    assert np.isnan(result.estimates.loc["poor_years", "se"])
    assert (
        result.summary["stocks"]["sardine"]["priors"]["k[west]"]["distribution"]
        == "uniform(lower=0.01, upper=3)"
    )

    own = result.fitted[result.fitted["series"].str.match(r"lengths\[west survey,(?!24)")]
    sd = np.sqrt(np.mean((np.sqrt(own["observed"]) - np.sqrt(own["fitted"])) ** 2))
    assert of["survey_lengths_sd[west]"]["estimate"].to_numpy() == pytest.approx(sd, rel=1e-4)
    for kind in "components", "movement", "prevalence", "stock_recruit", "compositions":
        assert all(ax.has_data() for ax in jaxfish.plot(result, kind).axes)


@pytest.mark.thorough
def test_simulated_data_are_a_study_that_recovers_their_truth(tmp_path):
    drawn = jaxfish.simulate(STUDY, starts=1, replicates=2, out=tmp_path / "drawn")
    assert drawn.prevalence["tested"].sum() == 2 * 9 * 370
    refit = jaxfish.fit(tmp_path / "drawn", out=tmp_path / "fit")
    assert refit.converged
    both = refit.series.merge(drawn.truth).query("quantity == 'biomass'")
    assert len(both) == 72
    assert np.log(both["estimate"] / both["value"]).std() < 0.25
    assert "Infected fish in the second" in (tmp_path / "fit" / "report.html").read_text()


@pytest.mark.thorough
def test_numpyro_gets_the_same_likelihoods():
    model = jaxfish.numpyro_model(STUDY, starts=1)
    small = TRUTH | {"log_first_recruits": TRUTH["log_first_recruits"] - 3}
    found = []
    for p in TRUTH, small:
        given = {
            name: np.array(x)
            for name, x in p.items()
            if name not in ("months", "juvenile_m", "adult_m")
        }
        given |= {"log_recruits": p["log_recruits"][:-1].ravel(), "infection": p["infection"][24:]}
        trace = handlers.trace(handlers.substitute(model, given)).get_trace()
        found.append(
            {
                k: x["fn"].log_prob(x["value"]).sum()
                for k, x in trace.items()
                if x["type"] == "sample"
            }
        )
    expected = sardine.terms(TRUTH, MADE, sardine.observed(MADE, CV, 0))
    for name in "survey_lengths", "catch_lengths", "prevalence":
        assert -float(found[0][name]) == pytest.approx(expected[name], rel=1e-6)
    assert found[1]["penalty"] < -1 < found[0]["penalty"] == 0


def _projected(case):
    """Without chance at FMSY and at no fishing, and with it under some catches."""
    problem, splits = case
    theta = parameters.unconstrain(problem.fixed_effects, problem.values)
    model = FittedComponents(
        problem, splits, 3.0, 36, theta, Vector(jnp.zeros((37, 0)), jnp.zeros(0))
    )
    first, past = model(jax.random.key(0))

    def year(stock, _):
        after, outcome = stock.fished(stock.catch_at(stock.fmsy), None)
        return after, outcome._replace(detail=None)._asdict()

    def once(catch, key):
        after, outcome = first.fished(catch, key)
        return {"catch": outcome.catch, "f": outcome.f, "numbers": after.state.numbers}

    catches = jnp.array([[0.0, 0.0], [30, 10], [1e5, 1e5]])
    keys = jax.random.split(jax.random.key(1), 200)
    return {
        "points": first.points._asdict(),
        "past": past._replace(detail=None)._asdict(),
        "steady": jax.tree.map(lambda x: x[-1], jax.lax.scan(year, first, length=200)[1]),
        "once": jax.lax.map(lambda key: jax.vmap(once, (0, None))(catches, key), keys),
        "split": first.projection_model.split._asdict(),
        "bycatch": first.projection_model.bycatch,
    }


@pytest.fixture(scope="module")
def projected():
    def posed(**changes):
        return next(cases(open_study(STUDY, changes))).starts[0].starting_at(TRUTH)

    given = [(posed(case="S_mov1"), False), (posed(), True), (posed(), False)]
    return Program(_projected, "a projection").map(given)


@pytest.mark.parametrize("which", [0, 2])
def test_fishing_at_fmsy_gives_the_reference_points(projected, which):
    points, steady = projected[which]["points"], projected[which]["steady"]
    for name, point in ("f", "fmsy"), ("biomass", "bmsy"), ("catch", "msy"):
        assert steady[name] == pytest.approx(points[point], rel=1e-6)
    assert (points["unfished"] > 1.5 * points["bmsy"]).all()


def test_the_proxy_leaves_forty_percent_of_a_recruits_spawning(projected):
    """The NumPy model follows one cohort of each component, in the last years' conditions."""
    found, years = projected[2], len(sardine.YEARS)
    p = TRUTH | {
        "movement": np.zeros(years),
        "timing_news": np.zeros(years),
        "log_recruits": np.zeros((years, 2)),
    }
    centre = np.full(years, TRUTH["dome_centre"][-5:].mean())
    centre[2000 - 1984] = TRUTH["dome_centre"][2000 - 1984]
    harvest = np.zeros((years, 4, 2, 3))
    harvest[..., :2], harvest[..., 2] = found["bycatch"], 1 - np.exp(-found["points"]["fmsy"] / 4)
    fished, unfished = (
        sardine.course(p | {"dome_centre": centre}, harvest=x * harvest)["ssb"][-1] for x in (1, 0)
    )
    assert fished / unfished == pytest.approx(0.4, rel=1e-6)


def test_the_history_is_the_models(projected):
    past = projected[1]["past"]
    assert past["catch"] == pytest.approx(MADE["landed"])
    surveyed = np.stack([MADE["november"], MADE["recruits"]], 1)
    assert past["abundance"][1:] == pytest.approx(
        surveyed[1:]
    )  # the first year has no recruit survey
    assert past["biomass"][21:].sum(1) == pytest.approx(MADE["ssb"][20:-1].sum(1))


def test_a_catch_is_taken_split_or_capped(projected):
    apart, split = projected[0]["once"], projected[1]["once"]
    assert not apart["catch"][:, 0].any()
    assert apart["catch"][:, 1] == pytest.approx(np.tile([30, 10], (200, 1)), rel=1e-9)
    assert split["catch"][:, 1].sum(1) == pytest.approx(40, rel=1e-9)
    own, share = projected[1]["split"], split["catch"][:, 1, 0] / 40
    mean = own["most"] * (1 - np.exp(-own["rate"] * MADE["biomass"][-1, 0] / 40))
    assert share.mean() == pytest.approx(mean, abs=0.03)
    assert share.var() == pytest.approx(mean * (1 - mean) / own["size"], rel=0.3)
    assert apart["f"][:, 2] == pytest.approx(3)
    assert apart["numbers"].min() >= 0


def test_the_loop_does_not_refit_it():
    with pytest.raises(jaxfish.InputError, match="not refitted in the loop"):
        open_experiment(STUDY, {"procedures": {"annual": {}}})
    study = open_study(STUDY)
    assert not next(iter(open_experiment(study).scenarios.values())).assessors


@pytest.mark.thorough
def test_the_loop_ranks_procedures_by_their_catch():
    found = jaxfish.mse(STUDY, starts=1, replicates=12, years=8)
    run = found.trajectories.isel(scenario=0)
    assert found.converged
    assert run.stock.to_numpy().tolist() == sardine.NAMES
    assert not run.catch.sel(procedure="closed").any()
    assert run.catch.sel(procedure="constant_catch").sum("stock").median() == pytest.approx(90)
    last = run.biomass.isel(year=-1).sum("stock").median("replicate")
    assert last.idxmax().item() == "closed"


@pytest.mark.slow
def test_the_fit_lowers_for_cuda(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    problem = jax.tree.map(jnp.asarray, next(cases(open_study(STUDY))).starts[0])
    text = jax.export.export(jax.jit(estimate), platforms=["cuda"])(problem).mlir_module()
    assert "callback" not in text
