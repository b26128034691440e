"""The continuous production model against SPiCT's stored fits."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import jaxfish
from benchmarks import peers
from jaxfish.assessments.continuous_production.build import assessment_problem
from jaxfish.inference import verdict
from jaxfish.inference.fit import fit
from jaxfish.study import bundled
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.tabulate import assemble, tabulate

STUDY = "albacore_continuous"
CATCH, INDEX = (pd.read_csv(bundled.folders()[STUDY] / f"{x}.csv") for x in ("catch", "index"))


def case(study):
    return assessment_problem(study.stocks[0], study.settings, 72, 16)  # One program serves all.


def albacore(**settings):
    return case(open_study(STUDY, {"starts": 1} | settings))


@pytest.fixture(scope="module")
def usual():
    return fit(*albacore().starts)


@pytest.mark.parametrize(
    "name", [*peers.SPICT[:-1], pytest.param(peers.SPICT[-1], marks=pytest.mark.slow)]
)
def test_it_equals_spict(reference, name):
    gaps = peers.from_spict(name, fit(*case(peers.spict_study(name, starts=1)).starts))
    assert all(gaps[x] < limit / 10 for x, limit in peers.LIMITS.items()), gaps


def test_albacore_has_spicts_reference_points_and_says_where_they_fail(reference, usual):
    theirs = json.loads((reference / "production" / "albacore" / "spict.json").read_text())
    names = {"MSY": "MSY", "BMSY": "Bmsy", "FMSY": "Fmsy"}
    pairs = [
        (x + end, theirs[kind][y])
        for x, y in names.items()
        for end, kind in (("", "stochastic"), ("_deterministic", "deterministic"))
    ]
    for name, row in [*pairs, ("r", theirs["parameters"]["r"])]:
        assert np.array(usual.get("estimates", name))[[0, 2, 3]] == pytest.approx(
            [*row.values()], rel=1e-3
        )
    predicted = np.array(usual.get("series", "catch"))[[0, 2, 3], -1]
    assert predicted == pytest.approx([*theirs["predicted_catch"].values()][1:], rel=1e-3)

    result = assemble(open_study(STUDY), [tabulate(albacore(), usual)])
    assert result.objective == pytest.approx(2.0654938, abs=1e-5)  # as in SPiCT's handbook
    assert "do not hold below 1" in result.problems[0]
    assert jaxfish.plot(result, "production").axes
    plain = albacore(reference_points="deterministic")
    found = fit(*plain.starts)
    assert (
        found.get("estimates", "BMSY").estimate
        == found.get("estimates", "BMSY_deterministic").estimate
    )
    assert not [*plain.review(found)]


@pytest.mark.thorough
def test_swordfish_says_what_is_wrong_and_its_remedy_works(reference):
    failed = fit(
        case(peers.spict_study("swordfish")).starts[1]
    )  # The first ends at a biomass of nothing.
    assert not failed.converged
    assert "all but undetermined from 19" in verdict.problems(failed)[0]
    prior = {"depletion[1950]": {"median": 1.0, "log_sd": 0.25}}
    assert fit(*case(peers.spict_study("swordfish", starts=1, priors=prior)).starts).converged


@pytest.mark.thorough
def test_a_stock_that_starts_at_nothing_is_called_out(reference):
    own = case(peers.spict_study("swordfish"))
    found = fit(*own.starts)
    assert not found.converged or "do not use this fit" in next(own.review(found))


def test_units_change_only_the_scale(usual):
    tables = {"catch": CATCH.eval("catch = 1000 * catch"), "index": INDEX.eval("cpue = cpue / 50")}
    scaled = fit(*albacore(**tables).starts)
    assert scaled.objective == pytest.approx(usual.objective, abs=1e-6)
    for name, factor in ("biomass", 1000), ("f_fmsy", 1):
        np.testing.assert_allclose(
            scaled.get("series", name), factor * np.array(usual.get("series", name)), rtol=1e-4
        )


@pytest.mark.parametrize(
    ("time", "step"), [(0.5, 8), (0.53, 8), (17 / 32, 8), (0.54, 9), (0.99, 16)]
)
def test_a_survey_sees_the_nearest_step_or_the_earlier_of_two(time, step):
    found = fit(*albacore(timing={"cpue": time}).starts)
    path = found.outputs["latent"]["chain"][:, :16].ravel()
    scale = found.get("estimates", "q").estimate[0] * found.get("estimates", "K").estimate
    fitted = found.get("fitted", "log_index").estimate[step // 16 :, 0][:23]
    assert fitted == pytest.approx(np.log(scale) + path[step::16][:23])


def test_a_prior_that_is_removed_gives_way_to_a_vague_one(usual):
    names = "K", "MSY_deterministic", "process_sd", "f_sd", "catch_sd"
    held = {x: float(usual.get("estimates", x).estimate) for x in names}
    ratio = np.log(held["catch_sd"] / held["f_sd"])
    before, after = (
        fit(*albacore(fixed=held, priors=x).starts).objective for x in ({}, {"beta": "none"})
    )
    assert after - before == pytest.approx(np.log(5) + ratio**2 * (1 / 200 - 1 / 8), abs=1e-6)


def test_a_zero_catch_is_never_missing_in_silence():
    closed = CATCH.assign(catch=CATCH["catch"].mask(CATCH["year"] == 1975, 0))
    with pytest.raises(jaxfish.InputError, match="zero_catch: the catch of albacore is 0 in 1975"):
        albacore(catch=closed)
    missing, small = (albacore(catch=closed, zero_catch=x) for x in ("missing", 0.5))
    assert "The catch of 0 in 1975 is treated as missing" in missing.notes[-1]
    assert small.starts[0].columns["log_catch"][8] == np.log(0.5)
    for gap in CATCH.query("year != 1975"), closed.replace(0, np.nan):
        own = albacore(catch=gap)
        assert own.notes == ("There is no catch for 1975, so it is estimated.",)
        np.testing.assert_array_equal(*(x.starts[0].columns["log_catch"] for x in (own, missing)))
    assert fit(*missing.starts).get("series", "catch").estimate[8] == pytest.approx(20, rel=0.4)


def test_an_index_may_outlast_the_catch():
    own = albacore(catch=CATCH[2:-2], timing={"cpue": 0.5})
    assert own.years[[0, -1]].tolist() == [1967, 1989]
    assert fit(*own.starts).converged


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"priors": {"sdb": {"median": 1, "cv": 1}}}, "there is no quantity called sdb"),
        ({"priors": {"f[1950]": {"median": 1, "cv": 1}}}, "f runs from 1967 to 1990"),
        ({"priors": {"alpha[x]": "none"}}, "there is no series called x"),
        ({"shape": 2, "start": {"shape": 3}}, "shape is fixed"),
        ({"process_error": False}, "there is no setting called process_error"),
    ],
)
def test_a_setting_is_used_or_refused(settings, message):
    with pytest.raises(jaxfish.InputError, match=re.escape(message)):
        open_study(STUDY, settings)


@pytest.mark.slow
def test_halving_the_step_changes_little(usual):
    coarse = jaxfish.fit(STUDY, steps_per_year=8, starts=1)
    assert coarse.estimates.loc["MSY", "estimate"] == pytest.approx(
        usual.get("estimates", "MSY").estimate, rel=0.02
    )
