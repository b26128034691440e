"""The plain backend does all the work without the tuned one, and the two agree."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfish
from jaxfish import backend
from jaxfish.assessments import catalogue
from jaxfish.backend.jacobians import whole
from jaxfish.backend.programs import Program
from jaxfish.inference import laplace, parameters
from jaxfish.inference.density import Density
from jaxfish.inference.refit import refit, unfitted
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases
from tests.aged import World
from tests.backend.processes import run_python

STUDIES = {
    "production": "albacore",
    "continuous_production": "albacore_continuous",
    "jabba": "albacore_jabba",
    "catch_at_age": "age_comparison",
    "state_space_age": "codlike",
    "length": "anchovy",
    "two_component": "two_component_sardine",
}
QUICK = "production", "catch_at_age"


@pytest.fixture(params=["plain", pytest.param("tuned", marks=pytest.mark.tuned)])
def each_backend(request, monkeypatch):
    monkeypatch.setenv("JAXFISH_BACKEND", request.param)
    return backend.current()


def test_the_names_that_are_used_include_flags_and_leave_out_dead_ends(each_backend):
    def function(p):
        jnp.log(p["dead"])
        return jnp.where(p["flag"], p["x"], 0.0).sum() + jax.lax.stop_gradient(p["held"]), p["same"]

    named = {"x": jnp.ones(2), "flag": np.ones(2, bool), "held": 1.0, "same": 2, "dead": 1.0}
    assert each_backend.names_used(function, named | {"unread": 1.0}) == named.keys() - {"dead"}


@pytest.mark.parametrize("method", ["along", "one_direction_at_a_time"])
def test_directional_derivatives_are_the_jacobians(each_backend, method):
    rng = np.random.default_rng(0)
    x, directions = rng.normal(size=5), rng.normal(size=(5, 3))

    def function(x):
        return jnp.cumsum(jnp.sin(x)) * x[0], x.sum()

    value, blocks, rest = getattr(each_backend, method)(function, x, directions)
    jax.tree.map(np.testing.assert_allclose, (value, rest), function(x))
    slopes = np.concatenate(blocks, -1)
    np.testing.assert_allclose(slopes[:, :3], jax.jacfwd(function)(x)[0] @ directions, atol=1e-14)
    assert not slopes[:, 3:].any()


def test_a_years_blocks_and_weights_are_those_of_its_hessian(each_backend):
    def parts(scale, ends):
        (a, b), (c, d) = ends
        return [((c - scale * jnp.sin(a)) ** 2).sum(), (a[0] * d[0] - b[0] * c[1]) ** 3]

    def split(x):
        return (x[:2], x[2:3]), (x[3:5], x[5:])

    rng = np.random.default_rng(0)
    x, weights = jnp.asarray(rng.normal(size=6)), tuple(jnp.asarray(rng.normal(size=(3, 3, 3))))
    dense = jax.jit(jax.hessian(lambda x: sum(parts(0.7, split(x)))))(x)
    expected = dense[:3, :3], dense[3:, :3], dense[3:, 3:]

    @jax.jit
    def both(x):
        hessian = each_backend.year_hessian(parts, 0.7, split(x))
        pieces = jax.tree.map(lambda piece: piece[None], hessian.pieces(0.7, split(x)))
        products = jax.tree.map(
            jnp.vdot, hessian.compressed(0.7, split(x)), hessian.weights(weights)
        )
        return hessian.blocks(pieces, 1), sum(jax.tree.leaves(products))

    blocks, weighted = both(x)
    np.testing.assert_allclose(np.concatenate(blocks), expected, atol=1e-12)
    assert weighted == pytest.approx(np.vdot(weights, expected), abs=1e-12)


def test_jacobians_are_in_the_blocks_laid_end_to_end(each_backend):
    z = [jnp.zeros(5), jnp.zeros(1)]
    first, second = each_backend.jacobians(lambda z: (2 * z[0], z[1] - z[0][:1]), z, 8)
    np.testing.assert_array_equal(whole(first, 8), 2 * np.eye(5, 8))
    np.testing.assert_array_equal(whole(second, 8), [[-1, 0, 0, 0, 0, 1, 0, 0]])


# This is a JAX that the tuned backend has never met, and on which importing that backend would fail.
ON_A_FUTURE_JAX = """
import json, sys, jax, jaxfish
jax.__version__ = "9.0.0"
sys.modules["jaxfish.backend.tuned"] = None

study = {"process_error": False, "report": False}
fit = jaxfish.fit("albacore", out="fit", **study)
sampler = {"chains": 2, "draws": 500}
posterior = jaxfish.fit("albacore", method="nuts", sampler=sampler, **study)
procedures = {"assessed": {"estimator": {"kind": "assessment", "model": "production"}}}
loop = jaxfish.mse("albacore", years=3, replicates=2, procedures=procedures, **study)
print(json.dumps({
    "converged": [fit.converged, posterior.converged, loop.converged],
    "objective": fit.objective,
    "msy": float(posterior.estimates.loc["MSY", "estimate"]),
    "catch": loop.trajectories["catch"].values.ravel().tolist(),
}))
"""


@pytest.mark.slow
def test_a_future_jax_fits_samples_and_closes_the_loop_with_one_note(tmp_path):
    variables = {"JAXFISH_BACKEND": "", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    output, messages = run_python(tmp_path, ON_A_FUTURE_JAX, **variables)
    results = json.loads(output)
    assert results["converged"] == [True, True, True]
    here = jaxfish.fit("albacore", process_error=False)
    assert results["objective"] == pytest.approx(here.objective, abs=1e-8, rel=0)
    assert results["msy"] == pytest.approx(here.estimates.loc["MSY", "estimate"], rel=0.1)
    assert min(results["catch"]) > 0
    assert messages.count("jaxfish is using its plain backend") == 1
    assert json.loads((tmp_path / "fit" / "run.json").read_text())["backend"] == "plain"


def objective(problem):
    """Return the objective and its gradient at the initial values, with the random effects integrated out."""
    density = Density(problem)
    point = laplace.objective(density)[0](density.theta, density.latent, jnp.array(1e-14))
    return {"value": point.value, "gradient": point.gradient}


def under_both(function, problem, monkeypatch):
    program = Program(function, "")
    for name in "plain", "tuned":
        monkeypatch.setenv("JAXFISH_BACKEND", name)
        yield program.map([problem])[0]


MARKS = {"two_component": pytest.mark.thorough}


def test_every_model_is_compared():
    assert STUDIES.keys() >= set(catalogue.MODELS)


@pytest.mark.tuned
@pytest.mark.parametrize(
    "model",
    [pytest.param(x, marks=[] if x in QUICK else MARKS.get(x, pytest.mark.slow)) for x in STUDIES],
)
def test_the_backends_agree_in_the_objective_and_its_gradient(model, monkeypatch):
    study = open_study(STUDIES[model])
    assert study.model == model
    plain, tuned = under_both(objective, next(cases(study)).starts[0], monkeypatch)
    assert np.isfinite(plain["value"])
    assert tuned["value"] == pytest.approx(plain["value"], abs=1e-8, rel=0)
    assert tuned["gradient"] == pytest.approx(plain["gradient"], abs=1e-8, rel=1e-8)


def refitted(problem):
    start = {name: problem.values[name] for name in problem.free_parameters}
    fit = refit(problem, [start], unfitted(problem), jnp.array(False))
    theta = parameters.unconstrain(problem.fixed_effects, fit.estimates(problem))
    outputs = {"minimal": fit.minimal, "objective": fit.objective, "theta": theta}
    return outputs | {"reciprocals": fit.curvature.reciprocals}


@pytest.mark.thorough
@pytest.mark.tuned
def test_the_backends_agree_in_a_refit_by_the_riccati_recursion(monkeypatch):
    world = World()
    (case,) = cases(open_study(None, world.study(world.observe())))
    plain, tuned = under_both(refitted, case.starts[0], monkeypatch)
    assert plain["minimal"]
    assert tuned["objective"] == pytest.approx(plain["objective"], abs=1e-8, rel=0)
    for name in "theta", "reciprocals":
        np.testing.assert_allclose(tuned[name], plain[name], rtol=1e-6, atol=1e-8)
