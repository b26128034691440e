"""The sampler against quadrature, its coordinates against their Jacobian, and its checks against ArviZ."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpyro.distributions import ImproperUniform, Normal, constraints

import jaxfish
from jaxfish import InputError, Parameter
from jaxfish.inference.density import Density
from jaxfish.inference.posterior import chain, draws, prior
from jaxfish.inference.posterior.chains import Chains, SamplerOptions, Space
from jaxfish.inference.posterior.coordinates import locate
from jaxfish.inference.posterior.mixing import mixing
from jaxfish.inference.posterior.result import summary
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import fits
from tests import linear

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz


def chains_of(study, effects="guided", **settings):
    ((_, mode),) = fits(open_study(study, settings | {"method": "nuts"}))
    return Chains(
        Space.of(mode, SamplerOptions(effects=effects)), SamplerOptions(effects=effects), 0, 0
    )


@pytest.mark.slow
def test_the_posterior_equals_quadrature():
    result = jaxfish.fit(
        model=linear.Linear(), data=linear.data(), method="nuts", sampler={"draws": 4000}
    )
    assert result.summary["stocks"]["stock"]["sampler"]["divergences"] == 0
    assert result.converged
    posterior, (mean, sd) = result.posterior.posterior, linear.exact()
    last = posterior["x"].isel(year=-1)
    for draws_, expected in zip(
        (posterior["shock"], posterior["spread"], *last.T), mean, strict=True
    ):
        values = draws_.transpose("chain", "draw").to_numpy()
        assert abs(values.mean() - expected) < 4 * arviz.mcse(values)
    assert result.estimates.loc[["shock", "spread"], "se"].tolist() == pytest.approx(sd, rel=0.05)
    assert posterior["shock"].max() < linear.MOST_SHOCK
    assert result.posterior.log_likelihood["y"].shape[2] == np.isfinite(linear.data()["y"]).sum()


@pytest.mark.slow
def test_a_hierarchy_is_drawn_from_in_order():
    result = jaxfish.fit(model=linear.Linear(), data=linear.data(), method="nuts")
    before = result.posterior.prior
    assert float((before["bias"] / before["spread"]).std()) == pytest.approx(1, abs=0.05)
    assert float(before["spread"].mean()) == pytest.approx((2 / np.pi) ** 0.5, abs=0.06)


@pytest.mark.parametrize(
    ("study", "effects"), [("albacore", "guided"), (None, "guided"), (None, "non_centred")]
)
def test_the_coordinates_have_the_jacobian_that_they_claim(study, effects):
    chains = chains_of(
        study, effects, **({} if study else {"model": linear.Linear(), "data": linear.data()})
    )
    reparam, on = chains.reparam, chains.reparam.moving
    rng = np.random.default_rng(0)
    reparam = dataclasses.replace(
        reparam,
        dmode_dtheta=rng.normal(0, 0.05, reparam.dmode_dtheta.shape),
        softness=9 * reparam.softness,
    )

    @jax.jit
    def both(problem, y):
        def effects(y):
            theta, latent, claimed = locate(Density(problem), reparam, y)
            return jnp.concatenate([theta, latent.chain.ravel(), latent.border]), claimed

        return jax.jacfwd(effects, has_aux=True)(y)

    gaps = []
    for y in rng.normal(0, 1, (4, on.size)) * on:
        slopes, claimed = both(chains.problem, y)
        gaps.append(np.linalg.slogdet(np.asarray(slopes)[np.ix_(on, on)])[1] - claimed)
    assert np.ptp(gaps) < 1e-9


def test_every_program_lowers_for_cuda():
    segment = next(chains_of("albacore").warm_up())[0]
    many = jax.tree.map(
        lambda x: np.stack([x] * 50), (segment.reparam.theta, segment.reparam.latent)
    )
    for function, case in (
        (chain.advance, segment),
        (draws._describe, draws._Block(segment.problem, *many, 0, segment.stream)),
        (
            prior._draw,
            prior._Block(segment.problem, 1, prior.ResamplingOptions(), 0, segment.stream),
        ),
    ):
        leaves, tree = jax.tree.flatten(case)
        traced = jax.jit(lambda *x, f=function, t=tree: f(t.unflatten(x)))
        assert (
            "callback" not in jax.export.export(traced, platforms=["cuda"])(*leaves).mlir_module()
        )


@given(st.integers(0, 10**6), st.floats(-0.3, 0.9), st.floats(0, 1), st.booleans())
@example(815, -0.1875, 0.0, False)  # These antithetic chains end on a large autocorrelation.
def test_rhat_and_ess_equal_arviz(seed, memory, offset, ties):
    values = np.random.default_rng(seed).standard_t(3, (4, 600))
    for t in range(1, 600):
        values[:, t] += memory * values[:, t - 1]
    values[0] += offset * 0.3
    values = np.round(values, 1) if ties else values
    (found,) = mixing([values])
    assert found.rhat == pytest.approx(arviz.rhat(values), abs=1e-3)
    assert found.ess_bulk == pytest.approx(arviz.ess(values), rel=0.005)
    assert found.ess_tail == pytest.approx(
        arviz.ess(values, method="tail", prob=(0.05, 0.95)), rel=0.05
    )


def test_a_quantity_that_often_does_not_exist_has_no_estimate():
    values = np.random.default_rng(0).normal(3, 1, (2, 500, 4))
    values[0, :10, 1], values[0, :100, 2], values[..., 3] = np.nan, np.nan, 0.1
    found = summary(values)
    assert found.estimate[:2] == pytest.approx([3, 3], abs=0.1)
    assert np.isnan(np.array(found)[:, 2]).all()
    assert np.array(found)[:, 3].tolist() == [0.1, 0, 0.1, 0.1]


class Level(jaxfish.Model):
    """Observations around the square of one number."""

    root: Parameter = dataclasses.field(metadata={"static": True})
    observed = ("y",)

    def parameters(self, data):
        return {"root": self.root}

    def starts(self, data):
        return [{"root": -self.root.start}]

    def initial(self, p):
        return p["root"] ** 2

    def step(self, p, state, year):
        return state

    def observe(self, p, state, following, year):
        return {"y": Normal(state, 1.0)}


def level(root, mean=9.0):
    data = {"year": np.arange(10), "y": mean + np.linspace(-1, 1, 10)}
    return jaxfish.fit(model=Level(root), data=data, method="nuts")


@pytest.mark.parametrize(
    ("root", "message"),
    [
        (Parameter(1.0), "no prior on root.*improper"),
        (
            Parameter(1.0, prior=ImproperUniform(constraints.real, (), ())),
            "prior on root is improper",
        ),
        (Parameter(1.0, prior=Normal(50.0, 1.0), bounds=(0, 5)), "prior on root is impossible"),
    ],
)
def test_an_improper_or_impossible_prior_is_refused_by_name(root, message):
    with pytest.raises(InputError, match=message):
        level(root)


def test_a_second_mode_is_not_missed():
    result = level(Parameter(1.0, prior=Normal(0.0, 5.0)))
    assert not result.converged
    assert "R-hat" in result.problems[0]
    assert "different modes" in result.problems[0]


def test_a_posterior_that_only_a_bound_holds_has_not_converged():
    result = level(Parameter(1.0, bounds=(0.5, 3.0)))
    assert not result.converged
    assert "root is cut off by its upper bound, 3. It has no prior" in result.problems[0]
