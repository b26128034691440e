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

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfish.backend import packing
from jaxfish.backend.tape.assembly import Segment, Tape, assemble, tangent_program
from jaxfish.backend.tape.derivatives import Linearisation
from jaxfish.backend.tape.graph import ONE
from jaxfish.backend.tape.recorded import Recorded, Recorder, inputs_like
from jaxfish.inference import parameters, uncertainty
from jaxfish.inference.density import Density
from jaxfish.inference.estimate import outputs_from, summarise_hessian
from jaxfish.inference.optimise import Minimum, Point
from jaxfish.inference.problem import Problem
from jaxfish.inference.taped import marginal

# The Hessian of the Laplace approximation has the joint density's fourth derivatives.
_ORDERS = {"joint": 4, "uncertain": 1}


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
    is_random = jnp.broadcast_to(density.random[:, None], latent.chain.shape)
    return {
        "start": (box, density.theta, density.latent),
        "theta": theta,
        "latent": latent,
        "is_random": (is_random, parameters.free(problem.random_effects)),
        "joint": density(theta, latent),
        "uncertain": uncertain,
        "ending": ending,
        "outputs": outputs_from(density, minimum, summary, values, errors, border_covariance),
        "integrate": jnp.zeros(int(problem.integrate)),  # Its size is known while recording.
    }


def make_tape(record: Recorder) -> Tape:
    """Record `fit_functions`, add the derivatives, and assemble the tape."""
    recorded = record(_ORDERS)
    graph, joint, none = recorded.graph, recorded.results["joint"], np.zeros(0, int)
    theta, latent, damping = recorded.flat("theta"), recorded.flat("latent"), graph.inputs(())
    both = np.append(theta, latent)
    newton, pivots, linear = none, none, {}
    if latent.size:
        is_random, chain_shape = recorded.flat("is_random"), recorded.shapes["latent"].chain.shape
        near = marginal.expand(graph, joint, latent, is_random, chain_shape, damping)
        newton = np.append([joint, near.decrement, near.factor.definite], near.step)
        pivots = near.factor.pivots
        linear["step"] = "curvature", Linearisation(graph, theta, near.step)
        linear["root"] = "report", Linearisation(graph, near.scaled, near.step)
        integrate = recorded.flat("integrate").size > 0
        value, gradient = marginal.objective(
            graph, joint, theta, latent, is_random, near, integrate
        )
    else:
        value, gradient = joint, Linearisation(graph, theta, joint[None]).reverse(np.array([ONE]))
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
    return assemble(graph, segments, jacobians, _notes(recorded))


def _notes(recorded: Recorded) -> dict[str, PyTree]:
    """Return the sizes that the search needs, and the paths and layout of the outputs."""
    named = jax.tree.leaves_with_path(recorded.shapes["outputs"])
    return {
        "fixed_effects": recorded.shapes["theta"].size,
        "shared_effects": recorded.shapes["latent"].border.size,
        "paths": [[entry.key for entry in path] for path, _ in named],
        "layout": packing.layout_of([x for _, x in named]),
    }
