"""What SAM's forecast takes from a fit: the states of its last two years, and the process of log F."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.assessments.projection import Draws
from jaxfish.assessments.state_space_age.model import StateSpaceAge
from jaxfish.assessments.state_space_age.state import AgeState
from jaxfish.assessments.state_space_age.stock import FleetStates
from jaxfish.inference import parameters
from jaxfish.inference.model import Values
from jaxfish.inference.plausible import NormalApproximation
from jaxfish.inference.problem import Problem

KEPT_YEARS = 2


class LogFStep(NamedTuple):
    """The step of log F, which is next = intercept + slopes @ now + root @ (standard normals)."""

    intercept: Float[np.ndarray, " state"]
    slopes: Float[np.ndarray, "state state"]
    root: Float[np.ndarray, "state state"]


@jax.jit
def _at_estimates(problem: Problem, theta: Array) -> tuple[Values, tuple[Array, ...]]:
    """Return the parameters, and the conditional normals of log F's step as a linear function."""
    model = problem.model
    assert isinstance(model, StateSpaceAge)
    estimates = problem.values | parameters.constrain(problem.fixed_effects, theta, problem.values)
    p, zero = estimates | model.derive(estimates), jnp.zeros(len(model.starting_state.log_f))
    used = "_n_sd", *(f"_{process.name}_centre" for process in model.processes)
    if "separable_intercept" in p:
        # SAM's forecast adds the intercept of the level, which its fit subtracts.
        p["separable_intercept"] = p["separable_intercept"].at[-1].multiply(-1)

    def mean(log_f: Array, following: Array) -> Array:
        return jnp.asarray(model.log_f_transition(p, log_f, following).loc)

    slopes, sds = jax.jacfwd(mean, (0, 1))(zero, zero), model.log_f_transition(p, zero, zero).scale
    return estimates | {name: p[name] for name in used}, (mean(zero, zero), *slopes, sds)


def at_age(fleets: FleetStates, f: Float[np.ndarray, "... state"]) -> Float[np.ndarray, "... age"]:
    """Return the F at age of all the fleets together, given that of each state."""
    states = np.array(fleets)
    return np.where(states >= 0, f[..., states], 0.0).sum(-2)


def _positions(model: StateSpaceAge) -> AgeState:
    """Return a state whose elements are their own positions in a flat state."""
    leaves, structure = jax.tree.flatten(model.starting_state)
    ends = np.cumsum([np.size(x) for x in leaves])
    places = (
        np.arange(end - np.size(x), end).reshape(np.shape(x))
        for x, end in zip(leaves, ends, strict=True)
    )
    positions: AgeState = jax.tree.unflatten(structure, places)
    return positions


@dataclasses.dataclass(frozen=True)
class LastYears:
    """A fit of the state-space age model, as far as a forecast needs it.

    The uncertainty of the states in the last `KEPT_YEARS` is held as independent directions, whose outer
    products sum to their covariance. A fit that did not converge has none.

    Attributes:
        model: The model.
        p: Its parameters at their estimates, with the derived quantities that a forecast reads.
        states: The estimated flat state of each year.
        positions: Where each part of the state lies in a flat state.
        own_directions: The uncertainty that the states would have if the parameters were known.
        parameter_directions: The uncertainty that the parameters add, by the delta method.
        f_step: The process of log F. A separable F has no noise, as in SAM's forecast.
    """

    model: StateSpaceAge
    p: dict[str, np.ndarray]
    states: Float[np.ndarray, "year element"]
    positions: AgeState
    own_directions: Float[np.ndarray, "direction kept element"]
    parameter_directions: Float[np.ndarray, "parameter kept element"]
    f_step: LogFStep

    @classmethod
    def of(cls, draws: Draws) -> Self:
        """Return what the source of a fit's draws holds of its last years."""
        problem, years = draws.problem, int(draws.problem.steps)
        assert isinstance(problem.model, StateSpaceAge)
        if isinstance(draws, NormalApproximation):
            theta, chain = draws.reparam.theta, np.asarray(draws.reparam.latent.chain)
            own, added = (x[:, :KEPT_YEARS] for x in draws.directions_from(years - KEPT_YEARS))
        else:
            theta, chain = draws.stored[0][0], draws.stored[1][0]
            own = added = np.zeros((0, KEPT_YEARS, chain.shape[1]))
        p, (intercept, by_now, by_next, sds) = jax.device_get(_at_estimates(problem, theta))
        solved = np.linalg.inv(np.eye(len(sds)) - by_next)
        root = solved * sds * ("separable_intercept" not in p)
        step = LogFStep(solved @ intercept, solved @ by_now, root)
        return cls(problem.model, p, chain[:years], _positions(problem.model), own, added, step)

    @property
    def log_n(self) -> Float[np.ndarray, "year age"]:
        """The estimated log numbers at age."""
        return self.states[:, self.positions.log_n]

    @property
    def log_f(self) -> Float[np.ndarray, "year state"]:
        """The estimated log F of each state."""
        return self.states[:, self.positions.log_f]

    def mean_f(self, years_back: int) -> float:
        """Return the estimate of Fbar in the last year, or so many years before it."""
        f = at_age(self.model.fleets, np.exp(self.log_f[-1 - years_back]))
        return float(f @ self.model.f_ages)

    def covariance_of_n_and_f(self, years_back: int) -> Float[np.ndarray, "element element"]:
        """Return the covariance of log N and then log F, in the last year or so many years before it."""
        elements = np.append(self.positions.log_n, self.positions.log_f)
        directions = np.concatenate([self.own_directions, self.parameter_directions])
        chosen = directions[:, KEPT_YEARS - 1 - years_back, elements]
        return chosen.T @ chosen
