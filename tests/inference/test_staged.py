"""Newton's method year by year, against the dense Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfish import backend
from jaxfish.backend.jacobians import whole
from jaxfish.backend.programs import Program
from jaxfish.inference import dense, parameters
from jaxfish.inference.density import Density
from jaxfish.inference.refit import refit, unfitted
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases
from tests.aged import World

WORLDS = {
    "two fleets, age 0, misread": World(0, ageing_sd=0.6, initial="free"),
    "usual": World(),
    "ricker": World(3, "ricker", "median", plus_group=False, composition="dirichlet_multinomial"),
    "exact baranov": World(2, bias_correction="mean", exact_catch=True),
    "exact pope": World(0, "hockey_stick", "mean", "pope", True, "unfished", spawning_time=0.0),
    "fitted pope": World(catch_equation="pope", spawning_time=0.6),
}
FORMS = [
    pytest.param(world, id=name, marks=[pytest.mark.thorough] * (i > 0))
    for i, (name, world) in enumerate(WORLDS.items())
]

MIXING = np.random.default_rng(0).random((7, 7))
FUNCTIONS = {
    "ageing": lambda x, s: jnp.concatenate([s[:1] * x.sum(), x[:-2], x[-2:-1] + x[-1:]]),
    "shares": lambda x, s: (s[:, None] * x**2) / (s[:, None] * x).sum(-1, keepdims=True),
    "summed over fleets": lambda x, s: jnp.stack([x, jnp.exp(s[1] * x)]).sum(0) - x.max(),
    "padded": lambda x, s: jnp.where(jnp.pad(x[2:], (1, 3)) > 0.5, s[0], jnp.pad(x, (2, 0))),
    "mixed": lambda x, s: (MIXING * x).sum(-1) * s[0] + x,
    "reversed": lambda x, s: x[::-1] * x + jnp.cumsum(x),
    "turned": lambda x, s: x[:, None] * s,
    "a number": lambda x, s: jnp.split(x, [1, 6])[1] @ x[:5] * s[1],
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_jacobian_in_terms_is_the_jacobian(function):
    @jax.jit
    def both(z):
        linear = jax.linearize(lambda z: function(*z), z)[1]
        ours = whole(*backend.current().jacobians(linear, z, 12), 12)
        return ours, jnp.concatenate(jax.jacfwd(function, (0, 1))(*z), -1)

    ours, theirs = both([MIXING[0], MIXING[1, :2]])
    np.testing.assert_allclose(ours[..., :9], theirs, rtol=1e-12, atol=1e-14)
    assert not ours[..., 9:].any()


def test_a_gentle_sweep_changes_only_what_is_not_definite():
    sweep = jax.jit(lambda x: dense.sweep(x, jnp.diagonal(x), gently=True))
    rng = np.random.default_rng(1)
    for lowest in [1e-6, 0.5, -1e-6, -1e-2, -3.0] * 4:
        axes = np.linalg.qr(rng.normal(size=(20, 20)))[0]
        matrix = axes * np.append(lowest, rng.uniform(1, 50, 19)) @ axes.T
        inverse, pivots, _ = sweep(matrix)
        assert (pivots > 0).all() == (lowest > 0)
        assert (np.linalg.eigvalsh(inverse) > 0).all()
        assert lowest < 0 or np.allclose(inverse @ matrix, np.eye(20), atol=1e-6)


def refitted(problem):
    start = {name: problem.values[name] for name in problem.free_parameters}
    fit = refit(problem, [start], unfitted(problem), jnp.array(False))
    theta = parameters.unconstrain(problem.fixed_effects, fit.estimates(problem))
    checks = {"minimal": fit.minimal, "objective": fit.objective, "theta": theta}
    return checks | fit.curvature._asdict() | parameters.box(problem.fixed_effects)._asdict()


def evaluated(case):
    density = Density(case[0])
    value, gradient = jax.value_and_grad(density)(case[1], density.latent)
    return {"value": value, "gradient": gradient}


@pytest.mark.parametrize("world", FORMS)
@pytest.mark.slow
def test_the_minimum_and_the_determinant_are_the_dense_ones(world):
    (case,) = cases(open_study(None, world.study(world.observe())))
    (fit,) = Program(refitted, "a refit").map(case.starts[:1])
    assert fit["minimal"]
    theta = fit["theta"]
    inside = np.flatnonzero((theta > fit["lower"] + 1e-9) & (theta < fit["upper"] - 1e-9))
    steps = 1e-5 * np.eye(theta.size)[inside]
    points = [(case.starts[0], x) for x in (theta, *(theta + steps), *(theta - steps))]
    centre, *others = Program(evaluated, "a gradient").map(points)
    assert fit["objective"] == pytest.approx(float(centre["value"]), abs=1e-8)
    assert np.abs(centre["gradient"][inside]).max() < 1e-3

    up, down = np.split(np.array([x["gradient"][inside] for x in others]), 2)
    sign, expected = np.linalg.slogdet((up - down) / 2e-5)
    moving, reciprocals = np.diagonal(fit["inverse"]) > 0, fit["reciprocals"]
    found = np.linalg.slogdet(fit["inverse"][moving][:, moving])[1]
    found += np.log(reciprocals[reciprocals > 0]).sum()
    assert (sign, -found) == pytest.approx((1, expected), abs=1e-3)
