"""The length model against its paper's table, a separate NumPy version, and simulated truth."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfish
from benchmarks import anchovy
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases

WITHIN = {"SSB0": 0.015, "MSY": 0.02, "SSBMSY": 0.05, "RMSY": 0.04}  # of the printed values


@jax.jit
def points(model, p):
    return model.points(model.fishery(p | model.derive(p))) | {"h": p["steepness"]}


@pytest.mark.parametrize("name", anchovy.SPECIES)
def test_table_a1(reference, name):
    printed, again = (
        pd.read_csv(anchovy.FOLDER / f"{x}.csv")
        .query(f"species == {name!r}")
        .pivot_table("value", "om", "parameter")
        for x in ("table_a1", "table_a1_recomputed")
    )
    problem = next(cases(open_study(None, anchovy.real(name)))).starts[0]
    assert len(printed) == 6
    for om, row in printed.iterrows():
        p = {
            "R0": 4 * row.R0,
            "steepness": row.kappa / (4 + row.kappa),
            "initial_f": 4 * row.F_init,
        }
        p |= {"recruit_length": row.l0, "recruit_sd": row.sigma_l0}
        p |= {"l50": np.full(3, row.l50_g3), "width": np.full(3, row.l95_g3 - row.l50_g3)}
        ours = pd.Series(points(problem.model, problem.values | p)).astype(float)
        ours[["FMSY", "MSY", "RMSY", "R_F0"]] /= 4
        np.testing.assert_allclose(ours[again.columns], again.loc[om], rtol=1e-5)
        assert all(abs(ours[x] / row[x] - 1) <= WITHIN[x] for x in WITHIN)
        assert (abs(ours[["FMSY", "h"]] - row[["FMSY", "h"]]) <= [0.02, 0.005]).all()


def test_the_bundled_operating_models_are_table_a1(reference):
    table = pd.read_csv(anchovy.FOLDER / "table_a1.csv").pivot_table(
        "value", ["om", "species"], "parameter"
    )
    for (om, name), row in table.iterrows():
        own = (anchovy.STUDY["scenarios"][om] or anchovy.STUDY)["population"]["stocks"][name]
        assert [own["r0"], own["kappa"], own["initial_f"]] == pytest.approx(
            [4 * row.R0, row.kappa, 4 * row.F_init]
        )
        assert own["gears"]["autumn"] == {
            "lengths": [row.l50_g2, row.l95_g2],
            "q": row.Q_g2,
            "log_sd": row.tau_g2,
        }


@pytest.fixture(scope="module", params=["anchovy", pytest.param("sardine", marks=pytest.mark.slow)])
def real(request, reference, tmp_path_factory):
    out = tmp_path_factory.mktemp("length")
    return request.param, jaxfish.fit(**anchovy.real(request.param), out=out), out


def test_the_real_fit_is_the_minimum_of_a_separate_objective(real):
    name, result, _ = real
    assert result.converged
    assert (result.estimates.loc[["R0", "MSY", "SSB_F0", "kappa"], "se"] > 0).all()
    tables = {
        x: pd.read_csv(path)
        for x, path in anchovy.real(name).items()
        if x in ("catch", "index", "compositions", "biology")
    }
    gears = "fishery", "reclas", "pelaces"
    names = [
        "R0",
        "kappa",
        *(f"{x}[{gear}]" for x in ("l50", "l95") for gear in gears),
        "q[reclas]",
        "q[pelaces]",
    ]
    found = result.estimates["estimate"]
    yearly = result.series.query("quantity == 'recruitment_deviation'")["estimate"].dropna()
    best = np.hstack([np.log(found[names]), found.filter(like="season_deviation"), yearly])

    def objective(x):
        r0, kappa, *own = np.exp(x[:10])
        curves = {gear: {"lengths": own[i:6:3]} for i, gear in enumerate(gears)}
        stock = anchovy.Species(
            name, tables["biology"], r0=r0, kappa=kappa, initial_f=found["initial_f"], gears=curves
        )
        return anchovy.objective(
            stock, tables, dict(zip(gears[1:], own[6:], strict=True)), x[14:], x[10:14]
        )

    middle = objective(best)
    for step in 1e-5 * np.random.default_rng(0).normal(size=(6, len(best))):
        low, high = objective(best - step), objective(best + step)
        assert abs(high - low) / 2 < 1e-3 * np.sqrt(high + low - 2 * middle)  # in standard errors


def test_the_report_shows_the_true_unfished_biomass_and_the_cap(real):
    name, result, out = real
    page = (out / "report.html").read_text()
    assert "SSB / SSB0 is not depletion" in page
    assert "Length samples" in page
    unfished = result.estimates.loc[["SSB0", "SSB_F0"], "estimate"]
    assert unfished.is_monotonic_increasing
    assert name != "anchovy" or any("In 2010" in x and "max_harvest" in x for x in result.problems)
    assert jaxfish.load(out).summary == result.summary


def test_the_unit_of_the_catch_changes_only_the_scale(real):
    name, result, _ = real
    keys = anchovy.real(name)
    catch, index = (pd.read_csv(keys[x]) for x in ("catch", "index"))
    catch["catch_t"], index["biomass_t"] = (
        1000 * catch.pop("catch_kt"),
        1000 * index.pop("biomass_kt"),
    )
    other = jaxfish.fit(**keys | {"catch": catch, "index": index}).estimates
    for key, factor in ("MSY", 1000), ("FMSY", 1), ("l50[fishery]", 1):
        np.testing.assert_allclose(other.loc[key], factor * result.estimates.loc[key], rtol=1e-3)


def test_a_cap_that_withholds_much_of_a_catch_is_a_failure(real):
    result = jaxfish.fit(**anchovy.real(real[0]) | {"max_harvest": 0.2, "catch_cv": 0.5})
    assert not result.converged
    assert "floor on survival from fishing" in " ".join(result.problems)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["anchovy", pytest.param("sardine", marks=pytest.mark.thorough)])
def test_default_settings_recover_a_simulated_stock(name):
    tables, truth = anchovy.simulated(name, 1, scale=1)
    keys = {
        x: anchovy.settings(name)[x]
        for x in ("model", "m", "growth", "weight", "maturity", "sigma_r", "length_labels")
    }
    result = jaxfish.fit(**keys, **tables)
    ssb = result.series.query("quantity == 'ssb'")[10:33]
    assert result.converged
    assert ((ssb["lower"] < truth[10:]) & (truth[10:] < ssb["upper"])).mean() > 0.7
    catch = result.fitted.query("series == 'catch[fishery]'")
    np.testing.assert_allclose(catch["fitted"], catch["observed"], rtol=1e-3)
    assert jaxfish.fit(**jaxfish.simulate(**keys, **tables).study).converged
