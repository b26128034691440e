"""Posteriors of the built-in models, against JAGS, the mode, and NumPyro's own sampler."""

import json

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro.distributions import LogNormal
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from scipy import stats

import jaxfish
from benchmarks import stocks


@pytest.fixture(scope="module")
def bayes():
    return jaxfish.fit("albacore_bayes")


@pytest.fixture(scope="module")
def plain():
    return jaxfish.numpyro_model("albacore_bayes")


def test_albacore_equals_jags(bayes, reference):
    theirs = json.loads((reference / "production" / "albacore" / "jags.json").read_text())
    draws, facts = bayes.posterior.posterior, bayes.summary["stocks"]["albacore"]["sampler"]
    assert bayes.converged
    assert facts["max_rhat"] < 1.01
    assert facts["divergences"] == 0
    last, q = draws.sel(year=1989), draws["q"].sel(series="cpue")
    following = last["depletion"] * (1 + draws["r"] * (1 - last["depletion"]) - last["f"])
    ours = {
        "K": draws["K"],
        "r": draws["r"],
        "q": q,
        "MSP": draws["MSY"],
        "EMSP": draws["FMSY"] / q,
    }
    ours |= {"sigma2": draws["process_sd"] ** 2, "tau2": draws["extra_sd"] ** 2}
    ours |= {"P1990": following, "B1990": following * draws["K"]}
    pairs = [(ours[name], x["mean"], x["sd"]) for name, x in theirs["posterior"].items()]
    by_year = zip(*(theirs["P"][x] for x in ("year", "mean", "sd")), strict=True)
    pairs += [(draws["depletion"].sel(year=year), mean, sd) for year, mean, sd in by_year]
    for values, mean, sd in pairs:
        assert abs(float(values.mean()) - mean) < 0.1 * sd
        assert float(values.std()) == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize("name", ["abalone", "albacore", "mako", "yellowfin_1957"])
def test_a_reference_stock_mixes_with_the_defaults(reference, name):
    result = jaxfish.fit(reference / "production" / name, method="nuts")
    (facts,) = (x["sampler"] for x in result.summary["stocks"].values())
    assert result.converged
    assert facts["max_rhat"] < 1.01
    assert min(facts["min_ess_bulk"], facts["min_ess_tail"]) > 400


@pytest.mark.slow
def test_catch_at_age_with_much_data_is_close_to_its_normal_approximation(tmp_path):
    result, mode = (
        jaxfish.fit("age_comparison", method="nuts", out=tmp_path),
        jaxfish.fit("age_comparison"),
    )
    assert result.converged
    names = ["MSY", "FMSY", "SSBMSY", "F_SPR[40%]", "R0", "q[survey]", "a50[fleet]"]
    ours, theirs = result.estimates.loc[names], mode.estimates.loc[names]
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.3 * theirs["se"]).all()
    assert ours["se"].tolist() == pytest.approx(theirs["se"].tolist(), rel=0.1)
    for table in ("series", "fitted", "curves"):
        pd.testing.assert_frame_equal(*(getattr(x, table).iloc[:, :2] for x in (result, mode)))
    draws = jaxfish.load(tmp_path).posterior
    recruits = draws.posterior["numbers"].sel(age=1, year=30)
    assert np.array_equal(recruits, draws.posterior["recruitment"].sel(year=30))
    assert draws.log_likelihood["observation"].shape == (4, 1000, 4 * 30)
    assert float(np.abs(draws.prior["recruitment_deviation"].sum("year")).max()) < 1e-9
    assert float(draws.prior["recruitment_deviation"].std()) == pytest.approx(
        0.2 * (29 / 30) ** 0.5, rel=0.02
    )
    assert (tmp_path / "report.html").read_text().count("<img") == 11


@pytest.mark.slow
def test_a_group_pulls_its_members_together():
    truth = stocks.Truth(q=(0.01, 0.02), sd=(0.1, 0.4), timing=(0.0, 0.0))
    stock = stocks.simulate(1, 20, truth)
    given = {"catch": stock.catch, "index": stock.index, "method": "nuts", "use_cv": False}
    group = {
        "members": "extra_sd",
        "median": {"median": 0.2, "cv": 1},
        "log_sd": {"range": [0.02, 0.2]},
    }
    apart, pooled = jaxfish.fit(**given), jaxfish.fit(**given, groups={"errors": group})
    assert pooled.converged
    ratios = [
        np.divide(*x.estimates.filter(like="extra_sd", axis=0)["estimate"]) for x in (apart, pooled)
    ]
    assert ratios[0] < 0.8 * ratios[1] < 0.8
    assert {"errors_median", "errors_log_sd"} <= set(pooled.estimates.index)
    before = pooled.posterior.prior
    scores = np.log(before["extra_sd"] / before["errors_median"]) / before["errors_log_sd"]
    assert float(scores.std()) == pytest.approx(1, abs=0.05)


def test_the_numpyro_model_has_meyer_and_millars_density(plain, bayes):
    draws, gaps = bayes.posterior.posterior.isel(chain=0, series=0), []
    index = bayes.posterior.observed_data["index"].to_numpy()
    density = jax.jit(lambda values: log_density(plain, (), {}, values)[0])
    for i in range(3):
        x = {name: value.to_numpy() for name, value in draws.isel(draw=i).items()}
        p, sigma, tau = x["depletion"], x["process_sd"], x["extra_sd"]
        expected = np.append(1, (p * (1 + x["r"] * (1 - p) - x["f"]))[:-1])
        own = stats.norm.logpdf(np.log(p), np.log(expected), sigma).sum()
        own += stats.norm.logpdf(np.log(index), np.log(x["q"] * x["K"] * p[:-1]), tau).sum()
        own += stats.lognorm.logpdf(x["K"], 3.7603664**-0.5, scale=np.exp(5.042905))
        own += stats.lognorm.logpdf(x["r"], 3.845**-0.5, scale=np.exp(-1.38))
        own += stats.invgamma.logpdf(x["q"], 0.001, scale=0.001)
        own += stats.gengamma.logpdf(sigma, 3.785518, -2, scale=0.010223**0.5)
        own += stats.gengamma.logpdf(tau, 1.708603, -2, scale=0.008613854**0.5)
        sites = {name: x[name] for name in ("K", "r", "process_sd")}
        sites |= {"q": x["q"][None], "extra_sd": tau[None], "states": np.log(p)[:, None]}
        gaps.append(density(sites) - own)
    assert np.abs(gaps).max() < 1e-4


@pytest.mark.slow
def test_the_numpyro_model_can_be_extended(plain, bayes):
    """One more observation reweights the posterior that `fit` found."""

    def extended():
        biomass = plain()["biomass"][plain.years == 1985]
        numpyro.sample("absolute", LogNormal(jax.numpy.log(biomass), 0.2), obs=200.0)

    kernel = NUTS(extended, dense_mass=True, init_strategy=plain.init_strategy)
    sampler = MCMC(kernel, num_warmup=400, num_samples=1200, progress_bar=False)
    sampler.run(jax.random.key(0))
    draws = bayes.posterior.posterior
    weights = stats.norm.pdf(np.log(200 / draws["biomass"].sel(year=1985)), scale=0.2)
    expected = np.average(draws["K"], weights=weights)
    assert expected > 1.1 * bayes.estimates.loc["K", "estimate"]
    assert sampler.get_samples()["K"].mean() == pytest.approx(expected, rel=0.04)


@pytest.mark.slow
def test_the_numpyro_model_predicts_and_takes_given_values(plain):
    predict = jax.jit(
        lambda key: Predictive(plain, num_samples=300, parallel=True)(key, observe=False, r=0.4)
    )
    drawn = predict(jax.random.key(1))
    assert "r" not in drawn
    assert np.asarray(drawn["MSY"]) == pytest.approx(0.1 * np.asarray(drawn["K"]))
    errors = drawn["log_index"] - np.log(drawn["q"] * drawn["biomass"][:, :-1])
    assert (errors / drawn["extra_sd"]).std() == pytest.approx(1, abs=0.04)
