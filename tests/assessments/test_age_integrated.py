"""Recruitment deviations as random effects."""

import jax
import numpy as np
import pytest

import jaxfish
from jaxfish.inference.density import Density
from jaxfish.inference.estimate import estimate
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases, fits
from tests import numerical

INTEGRATED = {
    "deviations": "integrated",
    "sum_to_zero": False,
    "sigma_r": "estimate",
    "initial_deviations": "free",
    "priors": "none",
}


@pytest.mark.slow
def test_sigma_r_is_recovered_and_the_objective_is_a_dense_laplace_approximation():
    drawn = jaxfish.simulate("age_comparison", case="C1", seed=2, replicates=6)
    found = [fit for _, fit in fits(open_study(None, drawn.study, INTEGRATED))]
    assert all(fit.converged for fit in found)
    truth = drawn.truth.query("quantity == 'recruitment_deviation'").groupby("stock")["value"].std()
    assert [fit.get("estimates", "sigma_r").estimate for fit in found] == pytest.approx(
        truth.tolist(), rel=0.1
    )

    estimates = found[0].outputs["values"]["estimates"]
    problem = found[0].problem.starting_at(
        {name: estimates[name] for name in found[0].problem.free_parameters}
    )

    @jax.jit
    def joint(deviations):
        density = Density(jax.tree.map(jax.numpy.asarray, problem))
        return density(
            density.theta, density.latent._replace(border=jax.numpy.pad(deviations, (0, 2)))
        )

    mode = estimates["deviation"][:30]
    assert np.abs(numerical.jacobian(joint, mode)).max() < 1e-4
    half_log_det = np.linalg.slogdet(numerical.hessian(joint, mode) / (2 * np.pi))[1] / 2
    assert found[0].objective == pytest.approx(float(joint(mode)) + half_log_det, abs=1e-5)


def test_a_batch_of_penalised_fits_lowers_for_cuda():
    (case,) = cases(open_study("age_comparison"))
    leaves, tree = jax.tree.flatten(jax.tree.map(lambda x: np.stack([x, x]), case.starts[0]))
    batch = jax.jit(lambda *leaves: jax.vmap(estimate)(tree.unflatten(leaves)))
    assert "custom_call" not in jax.export.export(batch, platforms=["cuda"])(*leaves).mlir_module()
