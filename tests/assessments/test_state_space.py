"""The state-space age model against SAM's stored fits, and against a dense version of its equations."""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats

import jaxfish
from benchmarks import cohorts, peers
from jaxfish.backend.programs import Program
from jaxfish.inference import laplace
from jaxfish.inference.density import Density
from jaxfish.inference.fit import fit
from jaxfish.report.page import render
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases
from jaxfish.workflows.fit.tabulate import assemble, tabulate

KEYS = {
    "f": "keyLogFsta",
    "q": "keyLogFpar",
    "observation_sd": "keyVarObs",
    "n_sd": "keyVarLogN",
    "f_sd": "keyVarF",
}
COD = {
    "f": [1, 2, 3, 4, 5, 6],
    "f_sd": ["1", "2+"],
    "f_ages": [2, 4],
    "catch_scaling": {"1993-2005": "1+"},
    "series": {
        "catch": {"sd": ["1", "2", "3+"]},
        "ibts_q1_gam": {"q": [1, 2, 3, 4, 5], "sd": ["1", "2+"]},
        "IBTS_Q3_gam": {"q": [1, 2, 3, 4], "sd": ["1", "2-4"]},
    },
}


def partition(keys):
    keys = np.ravel(keys)
    return (keys[:, None] == keys) & (keys >= 0)


def same_sharing(one, other):
    return all(
        np.array_equal(x.keys, other.shared[k].keys) and x.names == other.shared[k].names
        for k, x in one.shared.items()
    )


@pytest.mark.parametrize("name", peers.SAM)
def test_the_configuration_is_sams(reference, name):
    """For the default cases, nothing here has read it."""
    theirs = json.loads((reference / "state_space" / name / "config.json").read_text())
    (design,) = peers.sam_study(name).stocks
    order = [x["name"] for x in theirs["fleets"]]
    rows = [0, *(order.index(x.name.replace(" ", "")) for x in design.fleets[1:])]
    for ours, key in KEYS.items():
        keys, own = np.atleast_2d(theirs[key]), design.shared[ours].keys
        np.testing.assert_array_equal(partition(own), partition(keys[rows[: len(own)]]))
    assert [*design.f_ages] == theirs["fbarRange"]
    assert [*design.years[[0, -1]], *design.ages[[0, -1]]] == [
        theirs[x] for x in ("firstYear", "lastYear", "minAge", "maxAge")
    ]
    plus = [bool(design.series[x.name].plus_group) for x in design.fleets]
    assert plus == [bool(theirs["maxAgePlusGroup"][i]) for i in rows]


def test_ranges_and_a_saved_configuration_say_what_keys_do(reference, tmp_path):
    folder, (keyed,) = reference / "state_space" / "nscod", peers.sam_study("nscod/own").stocks
    assert same_sharing(keyed, open_study(folder, COD).stocks[0])
    assert keyed.shared["observation_sd"].names[2:4] == ["catch,3-6", "IBTS_Q1_gam,1"]

    keys, lines = (
        json.loads((folder / "own" / "config.json").read_text()),
        ["# Configuration saved"],
    )
    for name in [*keys][5:]:
        rows = (
            " ".join("NA" if x is None else json.dumps(x) for x in row)
            for row in np.atleast_2d(np.array(keys[name], object))
        )
        lines += [f"${name}", "# A comment", *rows, ""]
    (tmp_path / "model.cfg").write_text("\r\n".join([*lines, "$fracMixF", "0", "$keyXtraSd"]))
    for path in folder.glob("*.dat"):
        (tmp_path / path.name).symlink_to(path)
    assert same_sharing(keyed, open_study(tmp_path).stocks[0])


@pytest.fixture(scope="module")
def cod(reference):
    study = peers.sam_study("nscod/own")
    case = next(cases(study))
    found = fit(*case.starts)
    return found, assemble(study, [tabulate(case, found)])


def test_cod_equals_sam(reference, cod):
    found, result = cod
    assert all(x < 1e-4 for x in peers.from_sam("nscod/own", found).values())
    assert result.objective == pytest.approx(145.5167, abs=5e-5)
    series = result.series.set_index(["quantity", "year"])["estimate"]
    assert series["ssb", 2015] == pytest.approx(147_243, abs=1)
    assert (series["recruitment"].index[-1], series["f"].index[-1], series["f_fspr"].index[-1]) == (
        2015,
        2015,
        2014,
    )

    theirs = json.loads((reference / "state_space" / "nscod" / "own" / "fit.json").read_text())[
        "fixed_effects"
    ]
    for ours, key in (
        ("q", "logFpar"),
        ("observation_sd", "logSdLogObs"),
        ("catch_scale", "logScale"),
    ):
        value, error, *_ = found.get("estimates", ours)
        np.testing.assert_allclose(
            [np.log(value), error / value], [theirs[key]["estimate"], theirs[key]["se"]], atol=1e-4
        )
    assert len(result.fitted) == 569
    page = render(result)
    assert page.count("<img") == 9
    assert "How the catch divides" in page  # The landed fraction gives a plot of the discards.


def test_reference_points_are_those_of_a_long_projection(reference, cod):
    (design,), (_, result) = peers.sam_study("nscod/own").stocks, cod
    table = result.series.pivot_table("estimate", "year", "quantity").loc[:2014]
    pattern = table.filter(like="f_at_age").to_numpy()[-5:].mean(0)
    m, maturity, weight, landed = (
        design.biology[x][-6:-1].mean(0) for x in ("m", "maturity", "weight", "catch_weight")
    )

    def settled(fbar):
        f, n = fbar * pattern / pattern[1:4].mean(), np.zeros(6)
        for _ in range(300):
            left = n * np.exp(-f - m)
            n = np.array([np.exp(np.log(table["recruitment"]).mean()), *left[:-2], left[-2:].sum()])
        return n @ (maturity * weight), (n * f / (f + m) * -np.expm1(-f - m)) @ landed

    points = result.estimates["estimate"]
    assert settled(points["FMSY"]) == pytest.approx((points["SSBMSY"], points["MSY"]))
    assert max(settled(x * points["FMSY"])[1] for x in (0.99, 1.01)) < points["MSY"]
    assert settled(points["F_SPR[40%]"])[0] == pytest.approx(0.4 * settled(0.0)[0])


def test_a_survey_in_other_units_changes_only_its_q(reference, cod):
    """Fault 1. The rows are shuffled too."""
    study = peers.sam_study("nscod/own")
    index = pd.DataFrame(
        [x for _, x in study.read["index"].rows], columns=study.read["index"].header
    )
    index["value"] = index["value"].astype(float) * np.where(
        index["series"] == "IBTS_Q3_gam", 1000, 1
    )
    scaled = fit(
        *next(
            cases(peers.sam_study("nscod/own", index=index.sample(frac=1, random_state=0)))
        ).starts
    )
    assert scaled.objective == pytest.approx(cod[0].objective, abs=1e-6)
    assert scaled.get("estimates", "q").estimate / cod[0].get(
        "estimates", "q"
    ).estimate == pytest.approx([1] * 5 + [1000] * 4)
    np.testing.assert_allclose(
        scaled.get("series", "b_bmsy"), cod[0].get("series", "b_bmsy"), rtol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [x for x in peers.SAM if x != "nscod/own"])
def test_it_equals_sam(reference, name):
    gaps = peers.from_sam(name, fit(*next(cases(peers.sam_study(name))).starts))
    assert all(gaps[x] < limit for x, limit in peers.LIMITS.items()), gaps


@pytest.mark.slow
def test_intervals_cover_the_truth_of_an_independent_simulator(tmp_path):
    inside = []
    for seed in range(20):
        seen, truth = cohorts.simulate(seed)
        found = fit(
            *next(cases(open_study(cohorts.write(tmp_path, seen), {"f_ages": [2, 4]}))).starts
        )
        assert found.converged
        limits = {name: np.array(found.get("series", name))[2:, :-1] for name in truth}
        inside.append([(limits[x][0] < truth[x]) & (truth[x] < limits[x][1]) for x in truth])
    assert np.mean(inside, (0, 2)) == pytest.approx(0.94, abs=0.05)


YEARS, AGES = 9, 4
VALUES = {
    "q": 0.1,
    "observation_sd": 0.3,
    "f_sd": 0.2,
    "n_sd": 0.25,
    "f_rho": 0.6,
    "R0": 2000,
    "steepness": 0.7,
}
VALUES |= {"q_power": 1.1, "variance_power": 0.8, "age_distance": 1.3, "catch_scale": 1.2}


def _at_start(problem):
    density = Density(problem)
    point = laplace.evaluate(density, density.theta, density.latent, 1e-12)
    return {"objective": point.value, "states": point.carried.chain, "slope": point.gradient}


AT_START = Program(_at_start, "the objective")


def dense_joint(u, logs, biology, first_age, curve, compound):
    """As SAM states it: whole covariance matrices, any lag, and missing cells as random effects."""
    v, (m, weight, maturity) = VALUES, biology
    log_n, log_f, unseen = jnp.split(u, [YEARS * AGES, YEARS * 7])
    log_n, log_f = log_n.reshape(YEARS, AGES), log_f.reshape(YEARS, 3)
    logs = jnp.asarray(logs).at[np.isnan(logs)].set(unseen)
    n, f = jnp.exp(log_n), jnp.exp(log_f)[:, [0, 1, 2, 2]]
    z, gap = f + m, np.abs(np.arange(3) - np.arange(3)[:, None])
    ssb = (n * jnp.exp(-0.3 * f - 0.4 * m) * weight * maturity).sum(1)

    usual = [x[-5:].mean(0) for x in biology]
    alive = np.exp(-np.cumsum([0, *usual[0][:-1]])) / np.append([1] * 3, -np.expm1(-usual[0][-1]))
    x = ssb[np.maximum(np.arange(1, YEARS) - first_age, 0)] / (
        v["R0"] * (alive * np.exp(-0.4 * usual[0])) @ (usual[1] * usual[2])
    )
    h = v["steepness"]
    recruits = (
        v["R0"]
        * x
        * ((5 * h) ** (1.25 * (1 - x)) if curve == "ricker" else 4 * h / (1 - h + (5 * h - 1) * x))
    )
    left = (n * jnp.exp(-z))[:-1]
    total = stats.norm.logpdf(
        log_n[1:], jnp.log(jnp.column_stack([recruits, left[:, :2], left[:, 2:].sum(1)])), v["n_sd"]
    ).sum()
    walk = v["f_sd"] ** 2 * v["f_rho"] ** (np.minimum(gap, 1) if compound else gap)
    total += stats.multivariate_normal.logpdf(jnp.diff(log_f, axis=0), np.zeros(3), walk).sum()

    catch = (
        jnp.log(n * f / z * (1 - jnp.exp(-z)))
        - np.log(v["catch_scale"]) * (np.arange(YEARS) == 3)[:, None]
    )
    total += stats.norm.logpdf(logs[:, :4], catch, v["observation_sd"]).sum()
    there = n * jnp.exp(-0.5 * z)
    survey = np.log(v["q"]) + v["q_power"] * jnp.log(
        jnp.column_stack([there[:, :2], there[:, 2:].sum(1)])
    )
    sd = jnp.sqrt(jnp.log1p(v["observation_sd"] * jnp.exp((v["variance_power"] - 1) * survey)))
    covariance = sd[:, None] * sd[..., None] * 0.5 ** (v["age_distance"] * gap)
    total += stats.multivariate_normal.logpdf(logs[:, 4:7], survey, covariance).sum()
    return -total - stats.norm.logpdf(logs[:, 7], jnp.log(v["q"] * ssb), v["observation_sd"]).sum()


@pytest.mark.parametrize(
    ("first_age", "curve", "compound"),
    [
        (3, "beverton_holt", False),
        pytest.param(0, "ricker", True, marks=pytest.mark.slow),
        pytest.param(1, "ricker", False, marks=pytest.mark.slow),
    ],
)
def test_every_option_at_once_equals_a_dense_laplace_approximation(first_age, curve, compound):
    rng, years, ages = (
        np.random.default_rng(first_age),
        2000 + np.arange(YEARS),
        first_age + np.arange(AGES),
    )
    biology = np.array([[0.4, 0.3, 0.2, 0.2], [0.5, 1, 2, 3], [0, 0.3, 0.7, 0.9]])[
        :, None
    ] * rng.uniform(0.9, 1.1, (3, YEARS, AGES))
    logs = np.log([150, 250, 150, 120, 250, 150, 130, 120]) + rng.normal(0, 0.25, (YEARS, 8))
    logs[[2, 5, 6], [1, 7, 0]] = np.nan
    logs[[1, 4, 4, 7], [5, 4, 6, 4]] = np.nan
    cells = {"year": np.repeat(years, AGES), "age": np.tile(ages, YEARS)}
    trawl = pd.DataFrame(
        {
            "year": np.repeat(years, 3),
            "series": "trawl",
            "age": np.tile(ages[:3], YEARS),
            "value": np.exp(logs[:, 4:7]).ravel(),
        }
    )
    study = open_study(
        None,
        {
            "model": "state_space_age",
            "catch": cells | {"value": np.exp(logs[:, :4]).ravel()},
            "index": pd.concat(
                [
                    trawl,
                    pd.DataFrame({"year": years, "series": "eggs", "value": np.exp(logs[:, 7])}),
                ]
            ),
            "biology": cells
            | dict(zip(("m", "weight", "maturity"), biology.reshape(3, -1), strict=True))
            | {"pf": 0.3, "pm": 0.4},
            "recruitment": curve,
            "f_correlation": "compound" if compound else "ar1",
            "catch_scaling": {"2003": "0+"},
            "series": {
                "trawl": {"timing": 0.5, "plus_group": True}
                | dict.fromkeys(("power", "correlation", "variance_link"), "0+")
            },
            "start": VALUES,
        },
    )
    (ours,) = AT_START.map(next(cases(study)).starts[:1])

    states = ours["states"][:YEARS]
    u = np.concatenate([states[:, :4], states[:, 4:7], np.full(np.isnan(logs).sum(), 5.0)], None)
    joint = lambda u: dense_joint(u, logs, biology, first_age, curve, compound)  # noqa: E731
    expand = jax.jit(
        lambda u: (*jax.value_and_grad(joint)(u), jax.hessian(joint)(u)),
        compiler_options={"xla_backend_optimization_level": 0},
    )
    for _ in range(8):
        value, slope, hessian = map(np.asarray, expand(u))
        u -= np.linalg.solve(hessian, slope)
    assert ours["objective"] == pytest.approx(
        value + np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2, abs=1e-8
    )
    assert u[: YEARS * AGES] == pytest.approx(states[:, :4].ravel())


def test_an_age_that_was_never_caught_has_no_f():
    study = open_study("codlike")
    catch = pd.DataFrame([x for _, x in study.read["catch"].rows], columns=["year", "age", "value"])
    (design,) = open_study(
        "codlike",
        {
            "catch": catch.assign(value=catch["value"].mask(catch["age"] == "1", "0")),
        },
    ).stocks
    assert design.shared["f"].keys.tolist() == [[-1, 0, 1, 2, 3, 3]]
    assert "There is no catch of age 1, so F is 0 there." in design.notes
    assert "Zeros have no logarithm, and count as missing, as in SAM: 38 of catch." in design.notes


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"f": ["1", "2-4"]}, "f: it needs a parameter for age 5-6 too"),
        ({"n_sd": ["1-3", "3+"]}, "n_sd: age 3 is in two of its ranges"),
        ({"f_sd": ["young"]}, "'young' is not a range"),
        ({"series": {"Spring": {"q": ["1+", "8"]}}}, "series.Spring.q: 8 is none of its ages, 1-5"),
        ({"series": {"catch": {"q": ["1+"]}}}, "series.catch.q: this is not for the catch"),
        ({"series": {"Winter": {}}}, "there is no fleet or survey called Winter"),
        ({"catch_scaling": {"1950": "1+"}}, "the catch runs from 1985 to 2022"),
        ({"fixed": {"q[Spring,9]": 1}}, "there is no q called Spring,9"),
        ({"fixed": {"steepness": 0.8}}, "there is no parameter called steepness"),
        ({"f_ages": [5, 8]}, "the fished ages are 1-6"),
        ({"sam": {"keyVarLogN": [0, 1]}}, "sam.keyVarLogN: it has 2 values, but needs 1 by 6"),
        ({"sam": {"obsCorStruct": ["ID", "MA", "ID"]}}, "The choices are AR, ID, US"),
        ({"sam": {"keyLogFmu": [0]}}, "keyLogFmu is 0, and this option"),
        ({"sam": {"maxAge": 7}}, "sam.maxAge: the data have ages 1-6"),
    ],
)
def test_a_setting_is_used_or_refused(settings, message):
    with pytest.raises(jaxfish.InputError, match=re.escape(message)):
        open_study("codlike", settings)
