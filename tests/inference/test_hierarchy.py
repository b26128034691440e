"""A panel of linear Gaussian members, for which everything has a closed form."""

import jax
import numpy as np
import pytest
from numpyro.distributions import LogNormal, Normal
from scipy import optimize, stats

import jaxfish
from jaxfish.inference.hierarchy import search
from jaxfish.inference.hierarchy.fit import together
from jaxfish.inference.hierarchy.panel import blank_links, panel_of
from jaxfish.inference.hierarchy.posterior import PanelTask
from jaxfish.inference.posterior.chains import SamplerOptions
from jaxfish.inference.posterior.sample import sample_all
from jaxfish.inference.problem import build_problem

YEARS, GROUPS = [12, 3, 9, 14, 5, 7], np.array([0, 0, 0, 1, 1, 2])
MEMORY, PROCESS, NOISE, TOP, SLOPE_SD = 0.7, 0.3, 0.5, (1.0, 2.0), 0.5
PRIOR = LogNormal(np.log(0.4), 0.8)


class Line(jaxfish.Model):
    observed = ("y",)

    def parameters(self, data):
        return {
            "level": jaxfish.Parameter(0.0),
            "slope": jaxfish.Parameter(0.0, prior=Normal(0.0, SLOPE_SD)),
        }

    def initial(self, p):
        return Normal(0.0, PROCESS)

    def step(self, p, state, year):
        return Normal(MEMORY * state, PROCESS)

    def observe(self, p, state, following, year):
        return {"y": Normal(p["level"] + p["slope"] * year["t"] / 10 + state, NOISE)}

    def series(self, p, state, year):
        return {"height": p["level"] + state}

    signed = ("height",)


rng = np.random.default_rng(3)
DATA = [rng.normal(rng.normal(group, 0.7), 0.6, n) for n, group in zip(YEARS, GROUPS, strict=True)]


def posed(integrate):
    data = [{"year": np.arange(len(y), dtype=float), "y": y} for y in DATA]
    return [build_problem(Line(), x, integrate=integrate, block=16) for x in data]


def links(sds):
    found = blank_links(len(DATA), 2, (1, 4, 2))
    found.rows[:, 0, 0] = found.design[:, 0, 0] = found.own_levels[:, 0, 1] = 1
    found.design[range(len(DATA)), 0, 1 + GROUPS] = found.levels[1:4, 0] = 1
    found.means[0], found.firmness[0], found.log_sds[:2] = TOP[0], TOP[1] ** -2, np.log(sds)
    return found


def exact(sds):
    """The data's negative log density; and the mean and SD of each level and last height."""
    owner = np.repeat(range(len(DATA)), YEARS)
    t, same = np.concatenate([*map(np.arange, YEARS)]), owner == owner[:, None]
    levels = (
        TOP[1] ** 2 + sds[0] ** 2 * np.equal.outer(GROUPS, GROUPS) + sds[1] ** 2 * np.eye(len(DATA))
    )
    lags = np.subtract.outer(*[np.arange(16)] * 2)
    moves = np.where(lags >= 0, MEMORY ** np.abs(lags), 0) * PROCESS
    states = moves @ moves.T
    whole = levels[np.ix_(owner, owner)] + NOISE**2 * np.eye(len(t))
    whole += same * (states[np.ix_(t, t)] + SLOPE_SD**2 * np.outer(t, t) / 100)
    own = (owner == np.arange(len(DATA))[:, None]) * states[np.ix_(YEARS, t)]
    across = np.vstack([levels[:, owner], levels[:, owner] + own])
    before = np.append(np.diag(levels), np.diag(levels) + states[YEARS, YEARS])
    y, gain = np.concatenate(DATA) - TOP[0], np.linalg.solve(whole, across.T).T
    nll = -stats.multivariate_normal(cov=whole).logpdf(y)
    return nll, TOP[0] + gain @ y, np.sqrt(before - (gain * across).sum(1))


def marginal(log_sds):
    return exact(np.exp(log_sds))[0] - stats.norm(PRIOR.loc, PRIOR.scale).logpdf(log_sds).sum()


def found_in(members):
    levels = [x.get("estimates", "level")[:2] for x in members]
    heights = [[y[-1] for y in x.get("series", "height")[:2]] for x in members]
    return np.array(levels + heights).T


@pytest.mark.parametrize("integrate", [True, False])
@pytest.mark.parametrize("sds", [(0.5, 0.3), (0.01, 20.0)])
def test_estimates_and_errors_are_exact(integrate, sds):
    fit = together(posed(integrate), links(sds), {})
    assert all(x.converged for x in fit.members)
    np.testing.assert_allclose(found_in(fit.members), exact(sds)[1:], atol=1e-7)


def test_estimated_sds_are_at_the_mode_of_their_marginal_posterior():
    fit = together(posed(True), links((0.3, 0.3)), {0: PRIOR, 1: PRIOR})
    best = optimize.minimize(marginal, np.zeros(2), method="Nelder-Mead", tol=1e-10)
    assert fit.settled
    assert fit.log_sds.values[:2] == pytest.approx(best.x, abs=3e-4)
    assert fit.objective == pytest.approx(best.fun, abs=1e-6)

    steps = 1e-3 * np.eye(2)
    bend = [
        [
            sum(i * j * marginal(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    covariance = np.linalg.inv(np.array(bend) / 4e-6)
    np.testing.assert_allclose(fit.log_sds.covariance[:2, :2], covariance, rtol=2e-3)
    slopes = (
        np.array([exact(np.exp(best.x + a))[1] - exact(np.exp(best.x - a))[1] for a in steps])
        / 2e-3
    )
    variance = exact(np.exp(best.x))[2] ** 2 + (slopes * (covariance @ slopes)).sum(0)
    np.testing.assert_allclose(found_in(fit.members)[1], np.sqrt(variance), rtol=1e-3)


def test_the_posterior_is_the_mixture_over_its_sds():
    priors = {0: PRIOR, 1: PRIOR}
    fit = together(posed(True), links((0.3, 0.3)), priors)
    flats = [{"level": np.array(False), "slope": np.array(False)}] * len(DATA)
    (found,) = sample_all([PanelTask(fit, priors, flats)], SamplerOptions(), 0, 2, lambda _: None)
    assert found.converged

    grid = np.reshape(np.meshgrid(*[np.linspace(-4.5, 2, 27)] * 2), (2, -1)).T
    weights = np.exp(-np.array([*map(marginal, grid)]))
    means, sds = np.array([exact(np.exp(x))[1:] for x in grid]).swapaxes(0, 1)
    means, sds = np.hstack([means, grid]), np.hstack([sds, 0 * grid])
    mean = np.average(means, 0, weights)
    sd = np.sqrt(np.average(sds**2 + (means - mean) ** 2, 0, weights))
    logs = found.trace["border"][..., 8:10]
    ours = np.hstack([found_in(found.members), [logs.mean((0, 1)), logs.std((0, 1))]])
    np.testing.assert_allclose((ours[0] - mean) / sd, 0, atol=0.08)
    np.testing.assert_allclose(ours[1], sd, rtol=0.06)


@pytest.mark.parametrize("integrate", [True, False])
def test_the_search_lowers_for_cuda(integrate):
    panel = panel_of(posed(integrate), links((0.5, 0.3)))
    exported = jax.export.export(
        jax.jit(lambda x: search.minimise(x).objective), platforms=["cuda"]
    )
    assert "callback" not in exported(panel).mlir_module()
