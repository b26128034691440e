"""The derivatives that `inference.influence.slopes` gives, computed on a tape.

The optimum moves with the inputs, which are the data and the priors' parameters. So each measure's
gradient is passed backwards through three functions, each of which is a segment of the tape: the
`measure` itself, the Newton `step` of the random effects, and the objective's `gradient`.
"""

from collections.abc import Collection

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfish.backend import packing
from jaxfish.backend.compiler import Outputs
from jaxfish.backend.tape.assembly import Segment, Tape, assemble
from jaxfish.backend.tape.derivatives import Linearisation
from jaxfish.backend.tape.interpreter import Interpreter
from jaxfish.backend.tape.recorded import Recorder, inputs_like
from jaxfish.inference import influence
from jaxfish.inference.banded import Vector
from jaxfish.inference.density import Density
from jaxfish.inference.problem import Problem
from jaxfish.inference.taped import marginal


def functions(
    measure: influence.Measure,
    problem: Problem,
    columns: Collection[str],
    mode: tuple[Array, Vector],
) -> dict[str, PyTree]:
    """Return the results that `make_tape` needs. The arguments are those of `influence.slopes`."""
    given = *mode, *influence.inputs_of(problem, columns)
    theta, latent, data, priors = variables = inputs_like(given)
    perturbed = influence.with_inputs(problem, data, priors)
    return marginal.density_results(Density(perturbed), theta, latent) | {
        "given": given,
        "variables": variables,
        "measure": measure(perturbed, theta, latent),
    }


def make_tape(record: Recorder) -> Tape:
    """Record a function that returns `functions`, and add the three backward passes."""
    recorded = record({"joint": marginal.JOINT_ORDER, "measure": 1})
    graph, variables, measure = recorded.graph, recorded.flat("variables"), recorded.flat("measure")
    _, gradient, near = marginal.objective(recorded)
    step = np.zeros(0, int) if near is None else near.step
    segments = {
        "data": Segment(recorded.argument, recorded.flat("given")),
        "point": Segment(variables, np.concatenate([measure, step, gradient])),
    }
    forward = []
    for name, outputs in {"measure": measure, "step": step, "gradient": gradient}.items():
        linear, weights = Linearisation(graph, variables, outputs), graph.inputs(outputs.shape)
        forward.append(linear.edges.partial)
        segments[name] = Segment(weights, linear.reverse(weights))
    segments["point"] = segments["point"]._replace(also=np.concatenate(forward))

    count, (_, _, data, priors) = len(measure), recorded.shapes["variables"]
    slopes = jax.tree.map(lambda x: x.update(shape=(count, *x.shape)), (data, priors))
    shapes = {"data": slopes[0], "priors": slopes[1], "values": recorded.shapes["measure"]}
    return assemble(graph, segments, {}, packing.description(shapes) | {"measures": count})


def slopes(
    interpreter: Interpreter, argument: Float[np.ndarray, " m"], inverse: Float[np.ndarray, "n n"]
) -> Outputs:
    """Return the results of `influence.slopes`, from a tape, its packed argument and the inverse Hessian."""
    notes, fixed = interpreter.tape.notes, len(inverse)
    point = interpreter.run("point", interpreter.run("data", argument))
    count = notes["measures"]
    effects = len(point) - count

    def along_modes(gradient: np.ndarray) -> np.ndarray:
        """Add to a gradient what comes from the movement of the random effects' mode."""
        return gradient - interpreter.run("step", gradient[fixed:effects])

    rows = []
    for weights in np.eye(count):
        direct = along_modes(interpreter.run("measure", weights))
        through_theta = along_modes(interpreter.run("gradient", inverse @ direct[:fixed]))
        rows.append((direct - through_theta)[effects:])
    ends = np.cumsum([np.prod(shape[1:], dtype=int) for shape, _ in notes["layout"][:-1]])
    parts = np.split(np.array(rows), ends[:-1], axis=1)
    return packing.described(np.concatenate([*parts, point[:count]], axis=None), notes)
