"""A number from a failed fit never looks like one from a good fit."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Normal
from numpyro.distributions.constraints import positive

from jaxfish import Model, Parameter
from jaxfish.inference.fit import fit, fit_all
from jaxfish.inference.optimise import OptimiserOptions
from jaxfish.inference.problem import build_problem
from jaxfish.inference.verdict import problems


class Line(Model):
    """y = a b x + c z + d^2 w. Unless z varies it is c's prior that speaks; w gives two optima."""

    observed = ("y",)

    def parameters(self, data):
        return {
            "a": Parameter(1.0, positive),
            "b": Parameter([1.0, 1.0], positive, fixed=[True, False]),
            "c": Parameter(0.0, prior=Normal(0.0, 100.0)),
            "d": Parameter(1.0),
            "sd": Parameter(1.0, positive),
        }

    def initial(self, p):
        return jnp.zeros(())

    def step(self, p, state, year):
        return state

    def observe(self, p, state, following, year):
        mean = p["a"] * p["b"][0] * year["x"] + p["b"][1] + p["c"] * year["z"]
        return {"y": Normal(mean + p["d"] ** 2 * year["w"], p["sd"])}


def table(seed, z=1.0, w=1.0):
    x, *rest, noise = np.random.default_rng(seed).normal(size=(4, 30))
    z, w = z * rest[0], w * rest[1]
    y = 3 * x + 2 + 0.5 * z + 4 * w + 0.3 * noise
    return {"year": np.arange(30), "x": x, "z": z, "w": w, "y": y}


def posed(data, budget=400, **changes):
    declared = Line().parameters(data)
    for name, change in changes.items():
        declared[name] = dataclasses.replace(declared[name], **change)
    return build_problem(Line(), data, declared, plan=OptimiserOptions(budget))


def test_an_interval_that_reaches_past_both_bounds_gets_a_caution():
    data = table(0)
    c = fit(posed(data)).get("estimates", "c")

    def cautions(below, above):
        bounds = float(c.estimate - below * c.se), float(c.estimate + above * c.se)
        found = fit(posed(data, c={"start": float(c.estimate), "bounds": bounds}))
        assert found.converged
        return problems(found)

    (caution,) = cautions(1.9, 1.9)
    assert caution.startswith("The data hardly determine c: the 95% interval reaches past both")
    assert cautions(1.9, 2.0) == cautions(2.0, 1.9) == []


def test_a_model_without_random_effects_equals_least_squares():
    data = table(0)
    found = fit(posed(data, c={"prior": Normal(0.0, 1e8)}))
    design = np.c_[data["x"], np.ones(30), data["z"], data["w"]]
    slopes, (squares,), *_ = np.linalg.lstsq(design, data["y"])
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / 30)
    assert found.converged
    assert problems(found) == []
    for name, i in ("a", 0), ("c", 2):
        assert found.get("estimates", name)[:2] == pytest.approx((slopes[i], errors[i]), rel=1e-5)
    assert found.get("estimates", "b").se == pytest.approx([0, errors[1]], rel=1e-5)
    constant = np.log(1e8 * np.sqrt(2 * np.pi))
    assert found.objective == pytest.approx(15 * (np.log(2 * np.pi * squares / 30) + 1) + constant)


@pytest.mark.parametrize("width", [1, 8], ids=["one by one", "vmap"])
def test_failures_in_a_batch_are_flagged_and_spoil_nothing(width):
    batch = [posed(table(seed)) for seed in range(20)]
    batch[4] = posed(table(4), b={"fixed": [False, False]})
    batch[11] = posed(table(11), budget=2)
    found = list(fit_all([[problem] for problem in batch], width=width))

    assert [i for i, x in enumerate(found) if not x.converged] == [4, 11]
    assert "a and b[0] are confounded" in " ".join(problems(found[4]))
    assert not found[4].outputs["regular"]
    assert "Raise max_evaluations" in problems(found[11])[0]
    assert found[11].max_gradient > 1
    for i, x in enumerate(found):
        if x.converged:
            alone = fit(batch[i])
            np.testing.assert_allclose(x.get("estimates", "a"), alone.get("estimates", "a"), 1e-9)
        else:
            assert np.isnan(x.get("estimates", "a")[1:]).all()


def test_a_parameter_at_a_bound_is_named():
    found = fit(posed(table(0), a={"bounds": (0.1, 2.0)}))
    assert not found.converged
    assert problems(found)[0].startswith("a is at its upper bound, 2,")


def test_a_parameter_without_effect_is_named():
    found = fit(posed(table(0, w=0.0)))
    assert not found.converged
    assert "does not depend on d" in problems(found)[0]


def test_a_saddle_point_is_no_minimum():
    found = fit(posed(table(0), d={"start": 0.0}))
    assert found.max_gradient < 1e-3
    assert not found.converged
    assert "curves downwards in d" in problems(found)[0]


def test_a_positive_parameter_that_runs_off_to_zero_has_not_converged():
    data = table(0)
    found = fit(posed(data | {"y": data["y"] - 5}))
    assert not found.converged
    assert "b[1]" in " ".join(problems(found))


def test_a_small_gradient_far_from_the_optimum_is_not_mistaken_for_it():
    data = table(0)
    found = fit(posed(data | {"z": data["z"] * 1e-7}, c={"prior": Normal(0.0, 1e12)}))
    expected = fit(posed(data, c={"prior": Normal(0.0, 1e12)})).get("estimates", "c").estimate
    assert found.converged
    assert found.get("estimates", "c").estimate == pytest.approx(expected * 1e7, rel=1e-4)


def test_an_estimate_that_is_only_its_prior_is_pointed_out():
    found = fit(posed(table(0, z=0.0)))
    assert found.converged
    assert problems(found)[0].startswith("The estimate of c is little more than its prior")


def test_a_second_optimum_is_pointed_out():
    problem = posed(table(0))
    found = fit(problem, problem.starting_at({"d": -1.0}))
    assert found.converged
    assert "second optimum, with a different d" in problems(found)[0]


def test_an_objective_that_cannot_be_computed_is_said_to_be_so():
    found = fit(posed(table(0) | {"x": np.full(30, 1e300)}))
    assert not found.converged
    assert "could not be computed" in problems(found)[0]
