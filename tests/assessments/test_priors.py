"""Each way to state a prior gives the distribution that it names, or a refusal."""

import tomllib

import jax
import numpy as np
import pytest
from numpyro import distributions
from scipy import stats

import jaxfish
from jaxfish import InputError
from jaxfish.assessments import prior_distributions
from jaxfish.settings import keys
from jaxfish.settings.priors import Stated
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases

GAMMA = {"distribution": "gamma", "shape": 4, "rate": 2}


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ({"distribution": "lognormal", "median": 2, "log_sd": 0.5}, stats.lognorm(0.5, scale=2)),
        ({"distribution": "normal", "mean": 1, "sd": 2}, stats.norm(1, 2)),
        ({"distribution": "half_normal", "sd": 2}, stats.halfnorm(0, 2)),
        ({"distribution": "half_cauchy", "scale": 2}, stats.halfcauchy(0, 2)),
        ({"distribution": "exponential", "rate": 4}, stats.expon(0, 0.25)),
        (GAMMA, stats.gamma(4, scale=0.5)),
        (GAMMA | {"of": "reciprocal"}, stats.invgamma(4, scale=2)),
        (GAMMA | {"of": "variance"}, stats.gengamma(4, 2, scale=0.5**0.5)),
        (GAMMA | {"of": "precision"}, stats.gengamma(4, -2, scale=2**0.5)),
        ({"distribution": "inverse_gamma", "shape": 4, "scale": 2}, stats.invgamma(4, scale=2)),
        ({"distribution": "uniform", "lower": 1, "upper": 4}, stats.uniform(1, 3)),
        ({"distribution": "log_uniform", "lower": 1, "upper": 4}, stats.loguniform(1, 4)),
        ({"distribution": "beta", "a": 5, "b": 2}, stats.beta(5, 2)),
        ({"distribution": "beta", "a": 5, "b": 2, "lower": 0.2}, stats.beta(5, 2, 0.2, 0.8)),
        (distributions.Gamma(4.0, 2.0), stats.gamma(4, scale=0.5)),
        (distributions.Weibull(2.0, 3.0), stats.weibull_min(3, scale=2)),
    ],
)
def test_a_prior_equals_scipys(stated, expected):
    d, at = (
        prior_distributions.distribution(Stated.model_validate(stated)),
        expected.ppf([0.1, 0.5, 0.9]),
    )
    assert np.asarray(d.log_prob(at)) == pytest.approx(expected.logpdf(at), abs=1e-9)
    assert stats.kstest(d.sample(jax.random.key(0), (2000,)), expected.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ("priors.r={distribution='gama'}", "priors.r.distribution.*'gamma'"),
        ("priors.r={distribution='gamma',shape=2}", "priors.r: gamma takes shape and rate"),
        ("priors.r={distribution='gamma',shape=0,rate=0}", "priors.r.shape.*greater than 0"),
        ("priors.r={distribution='normal',mean=1,sd=1,of='variance'}", "normal takes mean and sd"),
        ("priors.r={distribution='uniform',lower=0,upper=inf}", "priors.r.upper.*finite"),
        ("priors.r={distribution='uniform',lower=2,upper=1}", "lower must be less"),
        ("priors.r={distribution='log_uniform',lower=0,upper=1}", "priors.r: .*improper"),
        ("priors.r={distribution='uniform',lower=3,upper=4}", "priors.r: .*impossible"),
        ("priors.q={distribution='uniform',lower=-4,upper=-3}", "priors.q: .*impossible"),
        ("priors.r={numpyro='Weibull(2,3)'}", "given from Python"),
        ("method=nuts priors=none", r"no prior on r, K, extra_sd\[cpue\] and process_sd.*improper"),
        ("method=nuts priors.K=none", "no prior on K"),
        ("sampler.chains=1", "sampler.chains"),
        ("sampler.drws=1", "Did you mean draws"),
        ("groups.g={members='r',median=1,log_sd=1}", "groups.g.r: .*members come from"),
        ("groups.g={members='q[cpeu]',median=1,log_sd=1}", "Did you mean cpue"),
        ("groups.g={members='q',median=1,log_sd=1}", "groups.g: it needs two"),
        ("groups.g={members='q',median=1}", "groups.g.log_sd: It is missing"),
        ("groups.g={members='q',median=1,log_sd=1} bounds.q=[1,2]", "has no bounds"),
        ("groups.g={members='q',median=1,log_sd=1} priors.q.range=[1,2]", "from one group"),
    ],
)
def test_a_bad_prior_is_refused_by_name(texts, message):
    with pytest.raises(InputError, match=message):
        next(cases(open_study("albacore", *map(keys.assignment, texts.split()))))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (distributions.ImproperUniform(distributions.constraints.positive, (), ()), "improper"),
        (distributions.Poisson(1.0), "continuous"),
        (distributions.Normal(np.zeros(2), 1.0), "one number"),
    ],
)
def test_a_bad_numpyro_prior_is_refused(prior, message):
    with pytest.raises(InputError, match=f"priors.r: .*{message}"):
        open_study("albacore", {"priors": {"r": prior}})


def test_an_override_replaces_a_prior_of_another_form_and_amends_one_of_its_own():
    texts = (
        "priors.q.range=[0.1,0.5]",
        "priors.K={distribution='normal',mean=200,sd=9}",
        "priors.process_sd.rate=1",
    )
    priors = open_study("albacore_bayes", *map(keys.assignment, texts)).settings.priors
    assert priors["q"] == Stated(range=(0.1, 0.5))
    assert priors["K"] == Stated(distribution="normal", mean=200, sd=9)
    assert (priors["process_sd"].rate, priors["process_sd"].of) == (1, "precision")


def test_a_numpyro_prior_is_recorded_so_that_it_is_repeated_or_asked_for():
    given = {"r": distributions.Beta(2.0, 5.0), "K": distributions.Weibull(300.0, 3.0)}
    written = tomllib.loads(
        keys.write(open_study("albacore", {"priors": given}).resolved(), "").decode()
    )
    assert written["priors"]["r"] == {"distribution": "beta", "a": 2, "b": 5}
    assert written["priors"]["K"] == {"numpyro": "Weibull(scale=300.0, concentration=3.0)"}


@pytest.mark.slow
def test_draws_from_the_prior_follow_a_prior_on_a_derived_quantity():
    """With K flat in its log, MSY's prior is what its draws must show, and r keeps its own."""
    priors = {
        "MSY": {"median": 60, "log_sd": 0.3},
        "r": distributions.TruncatedNormal(0.4, 0.1, low=0.2),
    }
    result = jaxfish.fit("albacore", method="nuts", priors=priors, process_error=False)
    before = result.posterior.prior
    for name, expected in (
        ("MSY", stats.lognorm(0.3, scale=60)),
        ("r", stats.truncnorm(-2, 99, 0.4, 0.1)),
    ):
        assert stats.kstest(before[name].to_numpy().ravel(), expected.cdf).statistic < 0.06
    assert (
        "TruncatedDistribution"
        in result.summary["stocks"]["albacore"]["priors"]["r"]["distribution"]
    )
