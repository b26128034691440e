"""SPiCT's management scenarios for the continuous production model, by the delta method.

A scenario multiplies F once, at the start of a year, by a factor that is taken as known. F then goes on
as a random walk. Nothing is simulated: every outcome is lognormal about its value at the mode.

All the uncertainty is written as a vector of independent standard normal errors: those of the fixed
effects, of the last state given them, and of each future step. An outcome's log SD is then the length of
its gradient in that vector.
"""

from collections.abc import Iterable, Mapping, Sequence
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from jaxfish.assessments.continuous_production.model import ContinuousProduction, Trajectory
from jaxfish.backend.programs import Program
from jaxfish.inference import banded, derivatives
from jaxfish.inference.banded import Vector
from jaxfish.inference.density import Density
from jaxfish.inference.plausible import NormalApproximation
from jaxfish.inference.problem import Problem
from jaxfish.management.forecast.advice_rule import Scenarios
from jaxfish.management.traced import Whole
from jaxfish.population.arrays import NumpyOrJax

_SMALLEST_FACTOR = 1e-8  # SPiCT adds it too, since F is kept as its log.
_MOST_STEPS, _TOLERANCE = 50, 1e-8


class _Scenario(NamedTuple):
    problem: Problem
    theta: Float[NumpyOrJax, " fixed"]
    latent: Vector
    root: Float[NumpyOrJax, "fixed fixed"]  # of the covariance of theta
    start: Whole  # the row of the first year of the forecast
    factors: Float[np.ndarray, " year"]
    errors: Float[NumpyOrJax, " error"]


def _first_point(density: Density, case: _Scenario) -> tuple[Array, Array, Array]:
    """Return log(B / K) and log F at the start of the forecast.

    With them come their derivatives in theta, and a root of their covariance given theta.
    """
    theta, latent = case.theta, case.latent

    def point(latent: Vector) -> Array:
        return jnp.stack([x[0] for x in density.unravel(latent.chain[case.start])])

    def mixed_derivative(direction: Vector) -> Array:
        def along(theta: Array) -> Array:
            return jax.jvp(lambda x: density(theta, x), (latent,), (direction,))[1]

        return jax.jacfwd(along)(theta)

    factor = banded.factorise(derivatives.expand(density, theta, latent)[2])
    columns = lax.map(lambda x: banded.solve(factor, x), jax.jacrev(point)(latent))
    (a, b), (_, c) = jax.vmap(point)(columns)
    root = jnp.array([[a, 0.0], [b, jnp.sqrt(a * c - b**2)]]) / jnp.sqrt(a)
    return point(latent), -lax.map(mixed_derivative, columns), root


def _linearised(case: _Scenario) -> dict[str, dict[str, Array]]:
    """Return the logs of the outcomes by year, and their gradients in the errors."""
    density = Density(case.problem)
    model = density.model
    assert isinstance(model, ContinuousProduction)
    mode, slopes, root = _first_point(density, case)

    def outcomes(errors: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        of_theta, of_state, of_steps = jnp.split(errors, [case.theta.size, case.theta.size + 2])
        change = (case.root * of_theta).sum(1)
        p = density.values(case.theta + change, case.latent.border)

        def step(point: Trajectory, errors: Array) -> tuple[Trajectory, Trajectory]:
            distributions: Iterable[Distribution] = model.euler_transition(p, point)
            return Trajectory(
                *(x.loc + x.scale * e for x, e in zip(distributions, errors, strict=True))
            ), point

        def year(
            point: Trajectory, row: tuple[np.ndarray, Array]
        ) -> tuple[Trajectory, dict[str, Array]]:
            factor, errors = row
            managed = point._replace(log_f=point.log_f + jnp.log(factor + _SMALLEST_FACTOR))
            after, path = lax.scan(step, managed, errors)
            return after, {
                "f": point.log_f,
                "f_fmsy": point.log_f - jnp.log(p["FMSY"]),
                "status": point.log_depletion + jnp.log(p["K"] / p["BMSY"]),
                "next_status": after.log_depletion + jnp.log(p["K"] / p["BMSY"]),
                "catch": model.log_catch(p, path),
                "catch_sd": jnp.log(p["catch_sd"]),
            }

        first = Trajectory(*(mode + (slopes * change).sum(1) + (root * of_state).sum(1)))
        logs = lax.scan(year, first, (case.factors, of_steps.reshape(-1, model.steps, 2)))[1]
        return logs, logs

    gradients, logs = jax.jacrev(outcomes, has_aux=True)(case.errors)
    return {"logs": logs, "gradients": gradients}


_PROGRAM = Program(_linearised, "the advice rule")


class DeltaScenarios(Scenarios):
    """The `Scenarios` of the advice rule, after any intermediate years.

    Args:
        unknowns: The normal approximation at the fit's mode.
        start: The row of the first year of the forecast.
        intermediate: Each intermediate year's kind of target and its value. The kinds are "catch",
            "f", "f_fmsy" and "f_last". As in SPiCT, a catch counts as one more observation, which
            moves the states but not the parameters.
    """

    def __init__(
        self, unknowns: NormalApproximation, start: int, intermediate: Sequence[tuple[str, float]]
    ) -> None:
        reparam, size, years = unknowns.reparam, unknowns.reparam.theta.size, len(intermediate) + 1
        model = unknowns.problem.model
        assert isinstance(model, ContinuousProduction)
        errors = np.zeros(size + 2 + 2 * model.steps * years)
        mode = reparam.theta, reparam.latent, reparam.root[:size, :size]
        self._case = _Scenario(unknowns.problem, *mode, start, np.ones(years), errors)
        self._observed: dict[int, float] = {}
        last_f = self._value("f", 0)
        for year, (kind, value) in enumerate(intermediate):
            if kind == "catch" and value > 0:
                self._observed[year] = np.log(value)
                self._update_states()
                continue
            f = self._value("f", year)
            units = {"f_fmsy": f / self._value("f_fmsy", year), "f_last": last_f}
            self._case.factors[year] = value * units.get(kind, 1.0) / f

    def _run(self) -> tuple[Mapping[str, np.ndarray], Mapping[str, np.ndarray]]:
        (outputs,) = _PROGRAM.map([self._case])
        return outputs["logs"], outputs["gradients"]

    def _value(self, name: str, year: int) -> float:
        return float(np.exp(self._run()[0][name][year]))

    def _catch_covariance(
        self, logs: Mapping[str, np.ndarray], gradients: np.ndarray
    ) -> np.ndarray:
        """Return the covariance of the intermediate years' observed log catches."""
        variances = np.exp(2 * logs["catch_sd"][[*self._observed]])
        return gradients @ gradients.T + np.diag(variances)

    def _update_states(self) -> None:
        """Move the states to their mode given the intermediate catches, by Gauss-Newton steps."""
        years, errors = [*self._observed], self._case.errors[self._case.theta.size :]
        for _ in range(_MOST_STEPS):
            logs, gradients = self._run()
            slopes = gradients["catch"][years, self._case.theta.size :]
            residuals = (
                np.array([*self._observed.values()]) - logs["catch"][years] + slopes @ errors
            )
            step = (
                slopes.T @ np.linalg.solve(self._catch_covariance(logs, slopes), residuals) - errors
            )
            errors += step / max(1.0, np.linalg.norm(step))
            if not np.linalg.norm(step) > _TOLERANCE:
                return

    def _percentile(self, outcome: str, percentile: float, multiple: float | None = None) -> float:
        if multiple is not None:
            self._case.factors[-1] = multiple / self._value("f_fmsy", -1)
        logs, gradients = self._run()
        gradient, observed = gradients[outcome][-1], gradients["catch"][[*self._observed]]
        shared = observed @ gradient
        variance = gradient @ gradient - shared @ np.linalg.solve(
            self._catch_covariance(logs, observed), shared
        )
        return float(
            np.exp(logs[outcome][-1] + NormalDist().inv_cdf(percentile / 100) * variance**0.5)
        )
