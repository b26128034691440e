"""Everything that a fit computes from a model, put on one tape.

The tape's segments are run in this order:

- `data` takes the problem, and gives the bounds and the initial values.
- `point` takes theta, the random effects and the damping, and gives the Newton step of the random effects.
- `gradient` gives the objective and its gradient.
- `curvature` prepares the Jacobians of the Newton step (`step`) and of the gradient (`hessian`).
- `report` gives the pivots. It prepares the Jacobians of the reported values (`errors`), and of the
  random effects in independent normal variables (`root`).
- `outputs` takes the end of the search and the standard errors, and gives the fit's outputs.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfish.backend import packing
from jaxfish.backend.tape.assembly import Segment, Tape, assemble, tangent_program
from jaxfish.backend.tape.derivatives import Linearisation
from jaxfish.backend.tape.recorded import Recorder, inputs_like
from jaxfish.inference import parameters, uncertainty
from jaxfish.inference.density import Density
from jaxfish.inference.estimate import outputs_from, summarise_hessian
from jaxfish.inference.optimise import Minimum, Point
from jaxfish.inference.problem import Problem
from jaxfish.inference.taped import marginal


def fit_functions(problem: Problem) -> dict[str, PyTree]:
    """Return the quantities that a fit needs, and the tape's inputs on which they depend."""
    density, box = Density(problem), parameters.box(problem.fixed_effects)
    theta, latent = inputs_like((density.theta, density.latent))
    values = uncertainty.reported(density, theta, latent)
    uncertain = uncertainty.select_uncertain(density, values)

    square, shared = jnp.zeros((theta.size,) * 2), jnp.zeros((latent.border.size,) * 2)
    ending = inputs_like((0.0, theta, square, square, False, 0, shared, uncertain))
    value, gradient, hessian, inverse, definite, evaluations, border_covariance, errors = ending
    point = Point(theta, value, gradient, latent)
    minimum = Minimum(point, hessian, inverse, square, definite, None, evaluations)
    summary = summarise_hessian(minimum, box)
    return marginal.density_results(density, theta, latent) | {
        "start": (box, density.theta, density.latent),
        "uncertain": uncertain,
        "ending": ending,
        "outputs": outputs_from(density, minimum, summary, values, errors, border_covariance),
    }


def make_tape(record: Recorder) -> Tape:
    """Record `fit_functions`, add the derivatives, and assemble the tape."""
    recorded = record({"joint": marginal.JOINT_ORDER, "uncertain": 1})
    graph, joint, none = recorded.graph, recorded.results["joint"], np.zeros(0, int)
    theta, latent, damping = recorded.flat("theta"), recorded.flat("latent"), graph.inputs(())
    both = np.append(theta, latent)
    newton, pivots, linear = none, none, {}
    value, gradient, near = marginal.objective(recorded, damping)
    if near is not None:
        newton = np.append([joint, near.decrement, near.factor.definite, near.volume], near.step)
        pivots = near.factor.pivots
        linear["step"] = "curvature", Linearisation(graph, theta, near.step)
        linear["root"] = "report", Linearisation(graph, near.scaled, near.step)
    linear["hessian"] = "curvature", Linearisation(graph, both, gradient)
    linear["errors"] = "report", Linearisation(graph, both, recorded.flat("uncertain"))

    segments = {
        "data": Segment(recorded.argument, recorded.flat("start")),
        "point": Segment(np.append(both, damping), newton),
        "gradient": Segment(none, np.append(value, gradient)),
        "curvature": Segment(none, none),
        "report": Segment(none, pivots),
        "outputs": Segment(recorded.flat("ending"), recorded.flat("outputs")),
    }
    jacobians = {name: (after, tangent_program(x)) for name, (after, x) in linear.items()}
    notes = {"fixed_effects": len(theta), "shared_effects": recorded.shapes["latent"].border.size}
    outputs = packing.description(recorded.shapes["outputs"])
    return assemble(graph, segments, jacobians, notes | outputs)
