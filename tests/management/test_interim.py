"""The procedures and stocks of Huynh et al. (2020), against the authors' own code."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxfish
from benchmarks import interim
from jaxfish.assessments.catch_at_age.projected_stock import CatchAtAgeProjectionInputs
from jaxfish.inference.density import Density
from jaxfish.management.interim import Advice
from jaxfish.management.procedure import AssessmentResult, ProcedureState
from jaxfish.management.rules import Now
from jaxfish.study.experiment import open_experiment
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases
from jaxfish.workflows.mse.run import scenario_runners

pytestmark = pytest.mark.usefixtures("reference")
ROWS = 40


def bundled(stock):
    experiment = open_experiment(f"interim_{stock}", {"scenario": "base"})
    (runner,) = scenario_runners(experiment, 0)
    return runner, dict(zip(experiment.procedures, runner.groups[0].procedures, strict=True))


def unfished(stock):
    model = bundled(stock)[0].operating.model
    return jax.jit(lambda key: model._unfished(model._traits(key)))(jax.random.key(0))


def trace(stock, procedure):
    rows = pd.read_csv(interim.FOLDER / "example_trace.csv")
    return rows.query("stock == @stock and procedure == @procedure")


class Quoted(jaxfish.Population):
    """A stock as one row of the trace gives it."""

    biomass: float
    fmsy: float
    q: float
    bmsy: float = 1.0

    def catch_at(self, f):
        return f * self.biomass

    def fished(self, catch, key):
        return self, jaxfish.Outcome(*[catch] * 5, jnp.array([self.q * self.biomass]))


def inputs(row):
    """Series with the row's last indices, mean, fitted value and residual SD, on one scale for all rows."""
    last = np.array([row.index_lag3, row.index_lag2, row.index_lag1])
    index = np.append(np.full(ROWS - 3, (ROWS - last.sum()) / (ROWS - 3)), last)
    final, zigzag = np.log(last[-1] / row.I_ref), np.resize([1, -1, 0], ROWS - 1)
    others = -final / (ROWS - 1)
    size = np.sqrt((row.s**2 * (ROWS - 1) - final**2 - (ROWS - 1) * others**2) / (zigzag @ zigzag))
    fitted = index / np.exp(np.append(others + size * zigzag, final))
    stock = Quoted(row.vb_mid_hat, row.UMSY_hat, row.q_hat / row.index_first)
    return index / row.index_first, AssessmentResult(
        row.converged == 1, stock, fitted / row.index_first
    )


def replayed(procedure, rows, stale_scale=False):
    """The TACs, and the years in which a fit was asked for."""

    @jax.jit
    def decide(carried_state, tac, index, fresh):
        return procedure.decide(carried_state, Now(0, tac, index, index, index > 0, None), fresh)

    tac, tacs, asked, scales = np.zeros(()), [], [], []
    carried_state = ProcedureState(0, False, Advice(*[tac] * 4), Quoted(1.0, 1.0, 1.0))
    for row in rows.itertuples():
        asked.append(bool(carried_state.wait <= 0))
        given = carried_state
        if stale_scale and scales:  # the source rescales Iref by the latest year's change alone
            before = carried_state.advice.index_before * scales[0] / scales[-1]
            given = carried_state._replace(
                advice=carried_state.advice._replace(index_before=before)
            )
        after, tac, _ = decide(given, tac, *inputs(row))
        new = asked[-1] and row.converged == 1
        carried_state = after if new else after._replace(advice=carried_state.advice)
        scales = [*([] if new else scales), row.index_first]
        tacs.append(float(tac))
    return np.array(tacs), asked


@pytest.mark.parametrize("stock", ["capelin", "snapper"])
@pytest.mark.parametrize("name", ["averaged_10", "buffered_10"])
def test_the_index_procedures_give_the_traces_tacs(stock, name):
    rows, procedure = trace(stock, name), bundled(stock)[1][name]
    tacs, asked = replayed(procedure, rows, stale_scale=name == "buffered_10")
    assert asked == rows["converged"].notna().tolist()
    assert tacs == pytest.approx(rows["TAC"].to_numpy(), rel=1e-6)
    if name == "buffered_10":  # and the quirk is not in the product
        assert 0.01 < np.abs(replayed(procedure, rows)[0] / rows["TAC"] - 1).max() < 0.06


def test_annual_and_fixed_tacs_are_those_of_the_traces_fits():
    rows, procedures = trace("snapper", "averaged_10"), bundled("snapper")[1]
    fits = rows.query("converged == 1")
    assert replayed(procedures["annual"], fits)[0] == pytest.approx(
        fits["TAC"].to_numpy(), rel=1e-6
    )
    held = np.repeat(fits["TAC"].to_numpy(), 10)
    assert replayed(procedures["fixed_10"], rows)[0] == pytest.approx(held, rel=1e-6)


def at_their_estimates(stock):
    (case,) = cases(open_study(None, interim.study(stock)))
    problem, theirs = case.starts[0], interim.published(stock)
    x, ages = theirs["vul_par"], len(problem.model.ages)
    full, rise = 0.75 * ages * expit(x[0]), np.exp(x[1])
    gear = {"a50": full - rise, "slope": np.log(19) / rise}
    if len(x) > 2:
        plateau = (ages - full) * expit(x[2])
        down = (ages - full - plateau) / np.sqrt(-2 * np.log(expit(x[3])))
        gear = {"peak": full, "sd_up": rise / np.log(4) ** 0.5, "sd_down": down, "plateau": plateau}
    deviation = interim.table("series", stock)["dev_hat"].fillna(0).to_numpy()[:-1]
    older = interim.table("at_age", stock)["initial_dev_hat"].to_numpy()[1:]
    problem = problem.starting_at({"deviation": deviation, "initial_deviation": older})
    values = {name: np.array([value]) for name, value in gear.items()} | {"R0": theirs["R0"]}
    return case, dataclasses.replace(problem, values=problem.values | values)


@pytest.mark.parametrize("stock", interim.STOCKS)
def test_projection_gives_the_authors_tacs(stock):
    (case, problem), theirs = at_their_estimates(stock), interim.published(stock)
    projection_inputs, procedure = (
        CatchAtAgeProjectionInputs.of(case, None, 3.0),
        bundled(stock)[1]["projection_10"],
    )
    index = interim.table("series", stock)["index_obs"].to_numpy()[:-1]

    @jax.jit
    def tacs(problem, projection_inputs):
        density = Density(problem)
        p = density.values(density.theta, density.latent.border)
        states = density.states(p, None)
        past = projection_inputs.past(density, p, states)
        stock = projection_inputs.population(density, p, states, past, None)
        fresh = AssessmentResult(jnp.array(True), stock, past.abundance[: len(index), 0])

        def year(carried_state, _):
            now = Now(0, jnp.ones(()), index, index, index > 0, None)
            carried_state, tac, _ = procedure.decide(carried_state, now, fresh)
            return carried_state._replace(stock=carried_state.stock.fished(tac, None)[0]), (
                tac,
                carried_state.advice,
            )

        begun = ProcedureState(0, False, Advice(*[jnp.zeros(())] * 4), stock)
        return jax.lax.scan(year, begun, length=10)[1]

    found, advice = tacs(problem, projection_inputs)
    assert found == pytest.approx(np.array(theirs["projection_TAC"]), rel=1e-4)
    assert advice.index_before[0] == pytest.approx(theirs["I_ref"], rel=1e-6)
    assert advice.sd[0] == pytest.approx(theirs["s"], rel=1e-6)


@pytest.mark.parametrize("stock", interim.STOCKS)
def test_the_bundled_stocks_have_the_papers_reference_points(stock):
    theirs, ours = (
        pd.read_csv(interim.FOLDER / "parameters.csv", index_col=0)[stock],
        unfished(stock),
    )
    found = [ours.fmsy, ours.bmsy, ours.msy, ours.unfished, ours.bmsy / ours.unfished]
    names = ["FMSY", "SSBMSY", "MSY", "SSB0", "SSBMSY_over_SSB0"]
    assert np.array(found) == pytest.approx(theirs[names].to_numpy(), rel=2e-4)


@pytest.mark.parametrize("stock", ["capelin", "snapper"])
def test_the_operating_model_follows_the_trace(stock):
    rows, population = trace(stock, "averaged_10"), unfished(stock)
    last = pd.read_csv(interim.FOLDER / "example_trace_start.csv").query("stock == @stock")
    numbers, z = last["N_last_hist"].to_numpy(), last["Z_last_hist"].to_numpy()
    recruits = population.usual.stock_recruit.recruits(
        population.usual.life.spawners(numbers, 0 * z)
    )
    first = np.append(recruits, (numbers * np.exp(-z))[:-1])

    def year(stock, given):
        stock = dataclasses.replace(stock, numbers=stock.numbers.at[0].multiply(given[0]))
        after, outcome = stock.fished(given[1], None)
        return after, (outcome.biomass, outcome.catch)

    begun = dataclasses.replace(population, numbers=jnp.asarray(first))
    ssb, catch = jax.lax.scan(year, begun, rows[["rec_mult", "TAC"]].to_numpy())[1]
    assert ssb == pytest.approx(rows["ssb"].to_numpy(), rel=1e-4)
    # The source reports more than it removes in a year when the TAC cannot be taken.
    taken = np.isclose(rows["catch"], rows["TAC"], rtol=1e-7)
    assert catch[taken] == pytest.approx(rows["catch"].to_numpy()[taken], rel=1e-4)
    assert (catch <= rows["catch"].to_numpy() * (1 + 1e-4)).all()
