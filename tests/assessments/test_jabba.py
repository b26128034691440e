"""JABBA's model: its density against a statement in SciPy, its posteriors against JABBA's, and its input."""

import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxfish
from jaxfish import InputError
from jaxfish.assessments.jabba import catch_error, priors
from jaxfish.assessments.jabba.settings import JabbaArguments
from jaxfish.inference import parameters
from jaxfish.inference.banded import Vector
from jaxfish.inference.density import Density
from jaxfish.inference.taped.search import on_tape
from jaxfish.settings.keys import assignment
from jaxfish.study.study import open_study
from jaxfish.workflows.diagnose.peels import earlier_study
from jaxfish.workflows.fit.assess import cases
from tests.jabba import YEARS, comparison, invented_tables, reference_study

TABLES = invented_tables()
WITHOUT_AUXILIARY = {name: x for name, x in TABLES.items() if name != "auxiliary"}
MIXTURES = {
    "estimated shape": {
        "model.type": "Pella_m",
        "BmsyK": 0.35,
        "shape.CV": 0.2,
        "Plim": 0.6,
        "psi.dist": "beta",
        "psi.prior": [0.8, 0.15],
        "catch.cv": np.linspace(0.3, 0.05, len(YEARS)).tolist(),
        "sets.q": [2, 1, 2],
        "sets.var": [1, 1, 2],
        "q1.prior": [0.002, 0.5],
        "q1.dist": "lnorm",
        "b.prior": [0.9, 0.3, 2012, "ffmsy"],
        "auxiliary.type": "effort",
        "auxiliary.lag": 3,
        "sets.varA": [1, 1],
        "P_bound": [0.5, 0.8],
        "sigmaproc_bound": 0.05,
        "sigmaobs_bound": 0.1,
        "K_bounds": [0.01, 8],
    },
    "under-reporting": {
        "model.type": "Fox",
        "catch.error": "under",
        "r.dist": "range",
        "r.prior": "Medium",
        "K.dist": "range",
        "K.prior": [500, 4000],
        "psi.dist": "beta",
        "igamma": [0.001, 0.001],
        "proc.dev.all": False,
        "proc.dyn": True,
        "fixed.obsE": 0.05,
        "b.prior": [0.5, 0.2, 2014, "bk"],
        "auxiliary.type": "z",
        "auxiliary.obsE": 0.2,
        "qA.cv": 0.3,
    },
    "fixed variances": {
        "model.type": "Pella",
        "add.catch.CV": False,
        "sigma.proc": 0.08,
        "sigma.est": False,
        "K.prior": [1500, 0.5],
        "q1.prior": [0.0001, 0.01],
        "auxiliary.type": "f",
        "auxiliary.lag": 0,
        "auxiliary.sigma": False,
    },
    "relative F": {"auxiliary.type": "ffmsy", "b.prior": [1.1, 0.2, 2005, "bbmsy"]},
    "relative biomass": {"auxiliary.type": "bbmsy", "auxiliary.lag": 2, "add.catch.CV": False},
    "depletion": {"auxiliary.type": "bk", "auxiliary.lag": 0, "add.catch.CV": False},
}


def case_of(arguments, tables=TABLES):
    return next(cases(open_study(None, {**tables, "jabba": arguments})))


def of_log(x, median, log_sd):
    """Return the log density of log x, for a lognormal x."""
    return np.nansum(stats.norm.logpdf(np.log(x), np.log(median), log_sd))


def of_log_sd(sd, shape=0.001, rate=0.001):
    return np.sum(stats.gamma.logpdf(sd**-2.0, shape, scale=1 / rate) - 2 * np.log(sd))


def soft_bound(x, lower, upper):
    return -500 * np.sum(np.log(x / np.clip(x, lower, upper)) ** 2)


def log_priors(a, v, catch):
    """Return the density of the logs of the parameters `v` under the arguments `a`, less a constant."""
    r = (0.4, np.log(4) / 4) if a.get("r.prior") == "Medium" else (0.2, 0.5)
    first, second = a.get("K.prior", (8 * catch.max(), 1))
    k = first, np.sqrt(np.log(1 + second**2))
    if a.get("K.dist") == "range":
        spread = np.log(second / first) / 4
        k = np.sqrt(first * second) * np.exp(spread**2 / 2), spread
    total = of_log(v["r"], *r) + of_log(v["K"], *k)
    total += soft_bound(v["K"] / catch.mean(), *a.get("K_bounds", (0.01, 1e10)))
    if a.get("model.type") == "Pella_m":
        total += of_log(v["m"], 0.907, a["shape.CV"])  # 0.907 ** (1 / 0.093) is 0.350.
    mean, cv = a.get("psi.prior", (0.9, 0.25))
    if a.get("psi.dist") == "beta":
        size = mean * (1 - mean) / (mean * cv) ** 2 - 1
        total += stats.beta.logpdf(v["psi"], mean * size, (1 - mean) * size) + v["psi_jacobian"]
    else:
        total += of_log(v["psi"], mean, np.sqrt(np.log(1 + cv**2)))
    if "sigma.proc" not in a:
        total += of_log_sd(v["sigma"], *a.get("igamma", (4, 0.01)))
        total += soft_bound(v["sigma"], 1e-9, a.get("sigmaproc_bound", 0.2))
    if a.get("sigma.est", True):
        total += of_log_sd(v["tau"]) + soft_bound(v["tau"], 1e-9, a.get("sigmaobs_bound", 1))
    total += np.log(v["q"]).sum()
    if a.get("q1.dist") == "lnorm":
        median, cv = a["q1.prior"]
        total += of_log(v["q"][0], median, np.sqrt(np.log(1 + cv**2))) - np.log(v["q"][0])
    total += of_log_sd(v["eta"]) if a.get("auxiliary.sigma", True) else 0
    is_effort = a["auxiliary.type"] == "effort"
    return total + (np.log(v["qA"]).sum() if is_effort else of_log(v["qA"], 1, a.get("qA.cv", 0.1)))


def log_density(a, v):
    """Return JABBA's log density, less a constant, written from its description and in its notation."""
    reported = TABLES["catch"][["nets", "pots"]].sum(axis=1).to_numpy()
    r, k, m, p = v["r"], v["K"], v["m"], v["P"]
    total, catch = log_priors(a, v, reported), reported
    if a.get("add.catch.CV", True):
        error = v["d"]
        if a.get("catch.error") == "under":
            error, total = np.logaddexp(0, v["d"]), total + np.log(special.expit(v["d"])).sum()
        catch = reported * np.exp(np.array(a.get("catch.cv", 0.1)) * error[:-1])
        total += stats.norm.logpdf(error).sum()
    now, h_msy, p_msy = p[:-1], r / m, m ** (-1 / (m - 1))
    limit = np.where(now > a.get("Plim", 0), 1, now / a.get("Plim", 1))
    median = now + r / (m - 1) * now * (1 - now ** (m - 1)) * limit - catch / k
    sd = np.where((np.arange(len(p)) < 3) & (not a.get("proc.dev.all", True)), 0.01, v["sigma"])
    if a.get("proc.dyn"):
        sd[1:] /= np.sqrt(now / p_msy / (1 + now / p_msy / 100))
    total += of_log(p, np.append(v["psi"], median), sd)
    total += soft_bound(now, *a.get("P_bound", (0.02, 1.3)))

    def by_series(values, argument, count):
        return values[np.array(a.get(argument, range(1, count + 1))) - 1]

    index, se, auxiliary = (TABLES[x].to_numpy()[:, 1:] for x in ("index", "se", "auxiliary"))
    variance = np.nan_to_num(se, nan=0.09) ** 2 + a.get("fixed.obsE", 0.001) ** 2
    variance += by_series(v["tau"], "sets.var", 3) ** 2 if "tau" in v else 0
    total += of_log(index, by_series(v["q"], "sets.q", 3) * k * now[:, None], np.sqrt(variance))
    h = catch / (k * now)
    x = {"effort": h, "z": 1 - (1 - h_msy) * (1 - h), "f": -np.log(1 - h)}
    x |= {"ffmsy": h / h_msy, "bbmsy": now / p_msy, "bk": now}
    if "b.prior" in a:
        value, log_sd, year, kind = a["b.prior"]
        total += of_log(x[kind][year - YEARS[0]], value, log_sd)
    measured, lag = x[a["auxiliary.type"]], a.get("auxiliary.lag", 1)
    if lag:
        measured = np.array(
            [measured[t - lag : t].mean() if t >= lag else measured[0] for t in range(len(h))]
        )
    variance = a.get("auxiliary.obsE", 0.1) ** 2
    variance += by_series(v["eta"], "sets.varA", 2) ** 2 if "eta" in v else 0
    total += of_log(auxiliary, v["qA"] * measured[:, None], np.sqrt(variance))
    return total, np.log(now if a["auxiliary.type"].startswith("b") else h)


def random_point(arguments, case, rng):
    """Return arbitrary values of the unknowns, under jaxfish's names and under JABBA's."""
    problem = case.starts[0]
    values = problem.values | {
        name: problem.values[name] * rng.uniform(0.85, 1.15, np.shape(x.free)) ** x.free
        for name, x in problem.fixed_effects.items()
    }
    names = {"r": "r", "K": "K", "m": "shape", "psi": "initial_depletion", "sigma": "process_sd"}
    v = {theirs: values[ours] for theirs, ours in names.items() if ours in values}
    v["psi_jacobian"] = np.log(v["psi"] * abs(1 - v["psi"])) if "psi" in v else None
    if "initial_quantile" in values:
        u, b = values["initial_quantile"], values["_beta"]
        v |= {"psi": 1 - (1 - u) ** (1 / b), "psi_jacobian": np.log(u * (1 - u) ** (1 / b))}
    shared = {"q": ("q", "sets.q"), "tau": ("extra_sd", "sets.var")}
    shared |= {"qA": ("auxiliary_q", ""), "eta": ("auxiliary_sd", "sets.varA")}
    for theirs, (ours, argument) in (x for x in shared.items() if x[1][0] in values):
        series = TABLES["auxiliary" if "auxiliary" in ours else "index"].columns[1:]
        sets = dict(zip(arguments.get(argument, range(len(series))), series, strict=True))
        of_series = {x: i for i, label in enumerate(case.labels[ours][0]) for x in label.split("+")}
        v[theirs] = values[ours][[of_series[sets[number]] for number in sorted(sets)]]
    steps = len(YEARS) + 1
    depletion = np.linspace(0.9, 0.4, steps) * rng.lognormal(0, 0.03, steps)
    return values, v | {"P": depletion, "d": rng.normal(size=steps)}


@pytest.mark.parametrize("name", MIXTURES)
def test_the_density_is_jabbas(name):
    arguments, rng, gaps = MIXTURES[name], np.random.default_rng(1), []
    case, lag = case_of(arguments), arguments.get("auxiliary.lag", 1)
    problem = case.starts[0].trimmed(16)
    problem = dataclasses.replace(problem, model=problem.model._for_sampling())

    @jax.jit
    def nll(values, chain):
        theta = parameters.unconstrain(problem.fixed_effects, values)
        return Density(problem)(theta, Vector(chain, np.zeros(0)))

    for _ in range(4):
        values, v = random_point(arguments, case, rng)
        expected, driver = log_density(arguments, v)
        memory = driver[(np.arange(len(YEARS) + 1)[:, None] + np.arange(-lag, 0)).clip(0)]
        memory[0] = 0
        errors = [v["d"]] if arguments.get("add.catch.CV", True) else []
        chain = np.pad(np.column_stack([*errors, np.log(v["P"]), memory]), ((0, 1), (0, 0)))
        gaps.append(nll(values, chain) + expected)
    assert np.ptp(gaps) < 1e-7


@pytest.mark.parametrize(
    ("distribution", "lower", "upper"),
    [
        (priors.precision_prior(0.001, 0.001, (1e-3, 1.5)), 1e-3, 1.5),
        (priors.QuantileOfBeta(0.7, 0.08), 1e-9, 1 - 1e-12),
        (catch_error.UnderReporting().distribution(), -25, 9),
    ],
)
def test_draws_follow_the_densities(distribution, lower, upper):
    draws = jax.jit(lambda key: distribution.sample(key, (4000,)))(jax.random.key(0))
    grid = (np.geomspace if lower > 0 else np.linspace)(lower, upper, 20_000)
    mass = integrate.cumulative_trapezoid(
        np.exp(jax.jit(distribution.log_prob)(grid)), grid, initial=0
    )
    assert (
        stats.kstest(np.asarray(draws), lambda x: np.interp(x, grid, mass / mass[-1])).pvalue
        > 0.001
    )


@pytest.mark.parametrize("stock", ["albacore", "mako"])
def test_the_priors_are_those_that_jabba_resolved(reference, stock):
    folder, keys = reference_study(reference, stock)
    path = reference / "production_more" / f"jabba_{stock}" / "settings.json"
    resolved, study = json.loads(path.read_text())["resolved"], open_study(folder, keys)
    arguments, catch = study.settings.jabba, study.stocks[0].catch
    assert (study.model, study.settings.method) == ("jabba", "nuts")
    assert arguments.prior_of_k(catch.max()) == pytest.approx(resolved["K_median_and_log_sd"])
    assert arguments.prior_of_r == pytest.approx(resolved["r_median_and_log_sd"])
    assert (arguments.shape, catch.mean()) == pytest.approx((resolved["m"], resolved["mean_catch"]))
    if arguments.psi_dist == "beta":  # JABBA searches a grid with steps of 0.001.
        assert arguments.beta_of_psi == pytest.approx(resolved["psi"], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("stock", ["albacore", pytest.param("mako", marks=pytest.mark.thorough)])
def test_the_posterior_is_jabbas(reference, stock):
    folder, keys = reference_study(reference, stock)
    result = jaxfish.fit(folder, **keys)
    table = comparison(result, reference, stock)
    assert result.converged
    assert table["errors"].abs().max() < 3
    assert table["sd"].abs().max() < 0.1
    median = np.median(result.posterior.posterior["K"])
    assert result.estimates.loc["K", "estimate"] == pytest.approx(median)


def test_a_mixture_of_options_is_fitted_on_a_tape_whatever_the_unit_and_order():
    arguments = MIXTURES["under-reporting"] | {"auxiliary.type": "f", "sets.q": [2, 1, 2]}
    assert on_tape(case_of(arguments).starts[0]) is not None
    first = jaxfish.fit(**TABLES, jabba=arguments, method="mle")
    changed = {name: TABLES[name].iloc[::-1, [0, 2, 3, 1]] for name in ("index", "se")}
    changed["catch"] = TABLES["catch"] * [1, 1000, 1000]
    arguments |= {"K.prior": [500_000, 4_000_000], "sets.q": [1, 2, 2]}
    second = jaxfish.fit(**TABLES | changed, jabba=arguments, method="mle")
    assert first.converged
    ratios = second.estimates["estimate"] / first.estimates["estimate"]
    names = ["K", "r", "q[acoustic+trawl]", "auxiliary_q[effort]"]
    assert ratios[names].tolist() == pytest.approx([1000, 1, 0.001, 1], rel=1e-4)
    assert second.objective == pytest.approx(first.objective, abs=1e-6)
    catch = first.series.query("quantity == 'catch'")["estimate"].to_numpy()
    assert (catch > TABLES["catch"].eval("nets + pots")).all()


def test_the_mode_is_found_where_the_stock_crosses_plim_and_a_soft_bound(reference):
    arguments = {"Plim": 0.5, "P_bound": [0.02, 0.7]}
    mako = reference / "production" / "mako"
    result = jaxfish.fit(mako, jabba=arguments, method="mle", check_status=False)
    depletion = result.series.query("quantity == 'depletion'")["estimate"]
    assert result.converged
    assert depletion.min() < 0.5
    assert depletion.max() == pytest.approx(0.7, rel=0.03)


def test_without_an_index_the_status_is_left_open():
    arguments = {"b.prior": ["0.4", "0.1", "NA", "bk"]}
    result = jaxfish.fit(catch=TABLES["catch"], jabba=arguments, method="mle")
    depletion = result.series.query("quantity == 'depletion' and year == 2014")["estimate"].item()
    assert depletion == pytest.approx(0.4, rel=0.05)
    assert set(result.summary["stocks"]["stock"]["status_call"].values()) == {"undetermined"}
    assert "catch-only" in " ".join(result.summary["notes"])
    checks = jaxfish.diagnose(result, checks=["residuals", "retrospective"]).summary["checks"]
    assert "no observations" in checks["residuals"]["finding"]


@pytest.mark.slow
def test_a_posterior_without_observations_is_reported(tmp_path):
    arguments = {"b.prior": [0.4, 0.1], "add.catch.CV": False}
    result = jaxfish.fit(
        catch=TABLES["catch"], jabba=arguments, sampler={"draws": 500}, out=tmp_path
    )
    assert result.converged
    depletion = jaxfish.load(tmp_path).posterior.posterior["depletion"].sel(year=2014)
    assert np.log(depletion).std() == pytest.approx(0.1, rel=0.1)


def test_an_index_in_large_units_gets_a_caution_about_the_bound_on_q():
    tables = {"catch": TABLES["catch"], "index": TABLES["index"] * [1, 1, 1e5, 1]}
    (caution,) = case_of({}, tables).cautions
    assert "longline" in caution
    assert not case_of({"q_bounds": [1e-30, 1e10]}, tables).cautions


@given(st.lists(st.sampled_from(["quoted", "nested", "python", "set"]), min_size=1, max_size=4))
def test_the_last_spelling_of_an_argument_counts(spellings):
    def layer(spelling, prior):
        return {
            "quoted": {"jabba": {"r.prior": prior, "r": {"dist": "lnorm"}}},
            "nested": {"jabba": {"r": {"prior": prior}}},
            "python": {"jabba": {"R_prior": prior}},
            "set": assignment(f"jabba.r.prior={prior}"),
        }[spelling]

    layers = [layer(x, [i / 10, 0.5]) for i, x in enumerate(spellings, 1)]
    study = open_study("albacore_jabba", *layers)
    assert study.resolved()["jabba"]["r.prior"] == [len(spellings) / 10, 0.5]
    assert "jabba.r.prior" in {x.name for x in study.inventory}


@given(st.floats(0.08, 0.77))
def test_the_shape_gives_the_bmsy_that_was_asked_for(bmsy_k):
    shape = JabbaArguments.model_validate({"model.type": "Pella", "BmsyK": bmsy_k}).shape
    assert shape ** (-1 / (shape - 1)) == pytest.approx(bmsy_k, abs=4e-4)


def test_jabbas_files_are_read_as_its_users_save_them(tmp_path):
    for name, file in {
        "catch": "catchCOD",
        "index": "cpueCOD",
        "se": "seCOD",
        "auxiliary": "auxiliary",
    }.items():
        TABLES[name].to_csv(tmp_path / f"{file}.csv", index=False, na_rep="NA")
    (TABLES["auxiliary"] * [1, 0, 0] + [0, 0.2, 0.3]).to_csv(
        tmp_path / "auxiliary_se.csv", index=False
    )
    (tmp_path / "study.toml").write_text("[jabba]\nBmsyK = 0.3\nni = 30000\nsets.q = [1, 1, 2]\n")
    study = open_study(tmp_path)
    (stock,), notes = study.stocks, " ".join(study.notes)
    assert stock.indices.q_sets == {"trawl": 1, "longline": 1, "acoustic": 2}
    assert stock.indices.series[0].log_sd[2] == 0.09
    assert [x.log_sd[0] for x in stock.auxiliary.series] == [0.2, 0.3]
    assert stock.auxiliary.fixed_error == 0.001
    assert "no standard error for 2006" in notes
    assert {x.name for x in study.inventory if x.status == "unused"} == {"jabba.BmsyK", "jabba.ni"}


def test_only_the_listed_indices_are_fitted_and_a_remark_is_no_auxiliary_series():
    tables = TABLES | {"auxiliary": TABLES["auxiliary"].assign(source="logbooks")}
    keys = {"series": ["Acoustic", "trawl"], "jabba": {"sets.q": [2, 1]}}
    study = open_study(None, tables | keys)
    assert study.stocks[0].indices.q_sets == {"trawl": 2, "acoustic": 1}
    assert study.stocks[0].auxiliary.names == ["days", "effort"]
    assert {x.name for x in study.inventory if x.status == "unused"} == {"longline", "source"}


def test_a_cv_is_taken_as_the_sd_of_the_log():
    index = pd.DataFrame({"year": YEARS, "value": np.linspace(2, 1, len(YEARS)), "cv": 0.8})
    (stock,) = open_study(None, {"catch": TABLES["catch"], "index": index, "jabba": {}}).stocks
    assert (stock.indices.series[0].log_sd == 0.8).all()


def test_a_peel_is_the_study_of_an_earlier_year():
    arguments = MIXTURES["estimated shape"]
    study = open_study(None, {**TABLES, "jabba": arguments})
    peel = next(cases(earlier_study(study, 2014, 3, ())))
    earlier = {name: x[:-3].drop(columns="acoustic", errors="ignore") for name, x in TABLES.items()}
    changes = {"catch.cv": arguments["catch.cv"][:-3], "sets.q": [2, 1], "sets.var": [1, 1]}
    fresh = case_of(arguments | changes | {"b.prior": False}, earlier)
    jax.tree.map(np.testing.assert_array_equal, peel.starts, fresh.starts)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"jabba": {"r.priors": [0.2, 0.5]}}, "no setting called r.priors. Did you mean r.prior"),
        ({"jabba": {"proc": {"floor": 1}}}, "no setting called proc.floor"),
        ({"jabba": {"cpue": "cpue.csv"}}, "cpue: Name this file above .* the key index"),
        ({"jabba": {"TACs": [1, 2]}}, "TACs: Projections are made by the command forecast"),
        ({"jabba": {"model.type": "Schafer"}}, "jabba.model.type: It should be 'Schaefer'"),
        ({"jabba": {"r.prior": "High"}}, 'set r.dist = "range"'),
        ({"jabba": {"K.prior": [500, 4000]}}, 'set K.dist = "range"'),
        ({"jabba": {"K.dist": "range"}}, "K.prior: since K.dist"),
        ({"jabba": {"K.prior": [1.2, 0.5]}}, "K.prior: .* unit of the catch"),
        ({"jabba": {"psi.dist": "beta", "psi.prior": [0.95, 0.3]}}, "no beta distribution"),
        ({"jabba": {"sigma.proc": False}}, "needs some process error"),
        ({"jabba": {"sets.q": [1, 1]}}, "sets.q: .* 3 series.* trawl, longline, acoustic"),
        ({"jabba": {"sets.var": {"trawls": 1}}}, "Did you mean trawl"),
        ({"jabba": {}, "series": "trawls"}, "no series called trawls"),
        ({"jabba": {"catch.cv": [0.1, 0.2]}}, "catch.cv: .* each of the 14 years"),
        ({"jabba": {"b.prior": [0.5, 0.1, 2001, "bk"]}}, "b.prior: .* Use psi.prior"),
        ({"jabba": {"b.prior": [0.5, 0.1, 2030, "bk"]}}, "b.prior: its year is 2030"),
        ({"jabba": {"auxiliary.type": "effort"}}, "auxiliary.type: there is no auxiliary table"),
        (
            {"jabba": {}, "auxiliary_se": TABLES["se"]},
            "no auxiliary table for these standard errors",
        ),
        ({"jabba": {}, "priors": {"r": {"median": 0.3, "cv": 1}}}, "priors: .* the table jabba"),
        ({"jabba": {}, "index": TABLES["index"] + np.array([1, 0, 0, 0])}, "values for 2015"),
        (
            {
                "jabba": {"auxiliary.type": "effort"},
                "auxiliary": TABLES["auxiliary"],
                "catch": pd.DataFrame({"year": YEARS, "catch": 100 * (YEARS != 2007)}),
            },
            "effort measures the fishing of 2007, when nothing was caught",
        ),
    ],
)
def test_bad_input_is_refused_with_its_name_and_a_remedy(keys, message):
    with pytest.raises(InputError, match=message):
        open_study(None, WITHOUT_AUXILIARY | keys)
