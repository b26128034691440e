"""The search for a minimum on a tape, and the standard errors there."""

# The searches are annotated for JAX's arrays, and here they are given NumPy's. See `execution`.
# mypy: disable-error-code="arg-type, assignment"

import itertools

import numpy as np
from jaxtyping import Float

from jaxfish.backend import packing
from jaxfish.backend.compiler import Outputs
from jaxfish.backend.tape.interpreter import LANES, Interpreter
from jaxfish.backend.tape.program import TapedProgram
from jaxfish.inference import dense, laplace
from jaxfish.inference.banded import Vector
from jaxfish.inference.optimise import Box, Minimum, OptimiserOptions, Point, minimise
from jaxfish.inference.problem import Problem
from jaxfish.inference.taped.recording import fit_functions, make_tape

_NOTHING = np.zeros(0)
MOST_INSTRUCTIONS = 4e9  # Running so many takes about as long as compiling a large model.
_TAPES = TapedProgram(fit_functions, make_tape, "the model")


class TapedFit:
    """One problem's fit on the tape that `recording` describes. The random effects are one flat vector.

    Its methods must be called within `program.running_tapes`.
    """

    def __init__(self, interpreter: Interpreter, problem: Float[np.ndarray, " n"]) -> None:
        """Take the problem as `packing.pack` has packed it."""
        self._interpreter, self._problem, self._notes = interpreter, problem, interpreter.tape.notes

    def is_too_slow_for(self, evaluations: int) -> bool:
        """Tell whether so many evaluations of the objective would take longer than compilation."""
        segments = self._interpreter.tape.segments
        return evaluations * (segments["gradient"][2] - segments["point"][1]) > MOST_INSTRUCTIONS

    def starting_point(self) -> tuple[Box, np.ndarray, np.ndarray]:
        """Return the bounds of the search, and the initial values of theta and of the random effects."""
        count, start = self._notes["fixed_effects"], self._interpreter.run("data", self._problem)
        lower, upper, theta, latent = np.split(start, [count, 2 * count, 3 * count])
        return Box(lower, upper), theta, latent

    def search(self, plan: OptimiserOptions, near: Outputs | None = None) -> Minimum:
        """Minimise the objective from the problem's initial values.

        `near` holds the outputs of a similar fit, whose Hessian and random effects shorten the search.
        """
        (box, theta, latent), inverse = self.starting_point(), None
        if near is not None:
            latent, is_free = np.append(*Vector(**near["latent"])), box.lower < box.upper
            hessian = np.where(is_free & is_free[:, None], near["hessian"], np.eye(len(theta)))
            inverse = dense.invert_in_numpy(hessian).inverse
        return minimise(self._evaluate, self._curvature, theta, latent, box, plan, inverse)

    def _run_at(self, theta: np.ndarray, latent: np.ndarray, damping: float = 0.0) -> np.ndarray:
        return self._interpreter.run("point", np.concatenate([theta, latent, [damping]]))

    def _mode(
        self, theta: np.ndarray, latent: np.ndarray, precision: float
    ) -> tuple[laplace.NewtonStep, bool]:
        """Run `laplace.find_mode`. In place of a factor, an expansion holds the term that comes from it."""

        def expand(latent: np.ndarray, damping: float) -> laplace.NewtonStep:
            outputs = self._run_at(theta, latent, damping)
            value, decrement, definite, volume = outputs[:4]
            return laplace.NewtonStep(
                latent, value, outputs[4:], decrement, definite > 0, None, volume
            )

        blank = laplace.NewtonStep(latent, np.inf, np.zeros_like(latent), np.inf, False)
        near, has_mode = laplace.find_mode(expand, blank, precision)
        return near, bool(has_mode)

    def marginal(self, theta: np.ndarray, latent: np.ndarray) -> tuple[float, np.ndarray]:
        """Return what `laplace.marginal` does, and the random effects at which its search ended."""
        self._interpreter.run("data", self._problem)
        near, has_mode = self._mode(theta, latent, laplace.FULL_PRECISION)
        return float(near.value + near.factor) if has_mode else np.nan, near.latent

    def _evaluate(self, theta: np.ndarray, latent: np.ndarray, precision: float) -> Point:
        has_mode = True
        if latent.size:
            near, has_mode = self._mode(theta, latent, precision)
            latent = near.latent - near.step
        else:
            self._run_at(theta, latent)
        found = self._interpreter.run("gradient", _NOTHING)
        return Point(theta, found[0] if has_mode else np.float64(np.inf), found[1:], latent)

    def _prepare(self, point: Point) -> Point:
        """Evaluate the objective at exactly this point, and prepare the Jacobians of the Hessian."""
        self._run_at(point.x, point.carried)
        found = self._interpreter.run("gradient", _NOTHING)
        self._interpreter.run("curvature", _NOTHING)
        has_mode = np.isfinite(point.value) or not point.carried.size
        return point._replace(
            value=found[0] if has_mode else np.float64(np.inf), gradient=found[1:]
        )

    def _curvature(self, point: Point) -> tuple[Point, np.ndarray, np.ndarray]:
        fresh, identity = self._prepare(point), np.eye(point.x.size)
        dmode_dtheta = np.zeros((0, point.x.size))
        if point.carried.size:
            dmode_dtheta = -self._interpreter.multiply("step", identity)
        hessian = self._interpreter.multiply("hessian", np.vstack([identity, dmode_dtheta]))
        return fresh if point.carried.size else point, (hessian + hessian.T) / 2, dmode_dtheta.T

    def outputs(self, minimum: Minimum, with_errors: bool) -> Outputs:
        """Return the outputs of `estimate.estimate`. Whatever needs standard errors may be left as NaN."""
        interpreter, point = self._interpreter, minimum.point
        interpreter.run("data", self._problem)
        self._prepare(point)
        pivots, shared = interpreter.run("report", _NOTHING), self._notes["shared_effects"]
        covariance = np.full((shared, shared), np.nan)
        errors = np.full(len(interpreter.tape.outputs["errors"]), np.nan)
        if with_errors:
            covariance, errors = self._uncertainty(minimum, pivots)
        ending = (
            *(point.value, point.gradient, minimum.hessian, minimum.inverse),
            *(minimum.definite, minimum.evaluations, covariance, errors),
        )
        vector = interpreter.run("outputs", np.concatenate(ending, axis=None))
        return packing.described(vector, self._notes)

    def _uncertainty(self, minimum: Minimum, pivots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the shared effects' covariance given theta, and the reported values' standard errors.

        Along the columns of a root of the joint covariance, each variance is a sum of squares.
        """
        multiply, root = self._interpreter.multiply, minimum.root
        variances = self._sum_of_squares(np.vstack([root, minimum.dmode_dtheta.T @ root]))
        size, shared = len(pivots), self._notes["shared_effects"]
        covariance = np.zeros((shared, shared))
        for start in range(0, size, LANES):
            count = min(LANES, size - start)
            moves = multiply("root", np.eye(size, count, -start) / np.sqrt(pivots)[:, None])
            variances += self._sum_of_squares(np.vstack([np.zeros((len(root), count)), moves]))
            covariance += moves[size - shared :] @ moves[size - shared :].T
        return covariance, np.sqrt(variances)

    def moves(
        self,
        theta: np.ndarray,
        mode: Vector,
        changes: Float[np.ndarray, "*draw fixed"],
        normals: Float[np.ndarray, "*draw random"],
    ) -> Float[np.ndarray, "*draw random"]:
        """Return the moves of the random effects that `plausible` computes with a compiled program."""
        multiply, size = self._interpreter.multiply, normals.shape[-1]
        self._interpreter.run("data", self._problem)
        self._prepare(Point(theta, 0.0, theta, np.append(*mode)))
        scales = 1 / np.sqrt(self._interpreter.run("report", _NOTHING))[:, None]
        noise, (years, states) = normals.reshape(-1, size).T.copy(), mode.chain.shape
        # Each diagonal block of the tape's root of H^-1 is upper triangular, and that of
        # `banded.scaled_normal` is lower triangular. Rotating the normals makes a seed give the same draw.
        for start, stop in itertools.pairwise(np.unique([*states * np.arange(years + 1), size])):
            block = multiply("root", np.eye(size, stop - start, -start) * scales)[start:stop]
            rotation, triangle = np.linalg.qr(block.T)
            rotation *= np.sign(np.diagonal(triangle)) * (1 if len(block) == 1 else -1)
            noise[start:stop] = (rotation[:, :, None] * noise[start:stop]).sum(1)
        response = multiply("step", changes.reshape(-1, len(theta)).T)
        return (multiply("root", noise * scales) - response).T.reshape(normals.shape)

    def _sum_of_squares(self, directions: np.ndarray) -> np.ndarray:
        slopes = self._interpreter.multiply("errors", directions)
        return np.einsum("ij,ij->i", slopes, slopes)


def on_tape(problem: Problem) -> TapedFit | None:
    """Prepare a problem's fit on a tape, or return None if it needs a compiled program."""
    if not problem.model._suits_tape:
        return None
    interpreter, packed = _TAPES.prepare(problem)
    return None if interpreter is None else TapedFit(interpreter, packed)
