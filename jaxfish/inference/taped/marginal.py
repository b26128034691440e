"""The Laplace approximation as nodes of a graph. `inference.laplace` explains the method.

The Hessian in the random effects is sparse, and so is its factorisation H = L D L'. The gradient of the
log determinant comes from differentiating that factorisation like any other part of the graph.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfish.backend.tape.derivatives import Linearisation
from jaxfish.backend.tape.graph import ONE, ZERO, Graph, Nodes, Operand
from jaxfish.backend.tape.operations import Operation
from jaxfish.backend.tape.recorded import Recorded
from jaxfish.inference import parameters
from jaxfish.inference.banded import Vector
from jaxfish.inference.density import HALF_LOG_2PI, Density

JOINT_ORDER = 4  # The objective's Hessian has the joint density's derivatives up to this order.
_PERIOD = 3  # States this many years apart are in no term together, nor next to the same state.
_lower_triangle = functools.cache(np.tril_indices)


class Factor(NamedTuple):
    """A sparse factorisation L D L' of a matrix or, if that is not definite, of one with a raised diagonal.

    Attributes:
        rows: For each column of L, the rows below the diagonal that are not zero.
        multipliers: The negatives of those elements of L, column after column.
        pivots: The diagonal of D.
        definite: Whether no pivot had to be raised.
    """

    rows: list[Nodes]
    multipliers: Nodes
    pivots: Nodes
    definite: Nodes


class Hessian:
    """The Hessian in the random effects: the states year by year, and then those that all years share."""

    def __init__(self, graph: Graph, slope: Nodes, latent: Nodes, years: int, states: int) -> None:
        """Differentiate the gradient `slope`, along directions that each serve for many columns."""
        self.states, self.chain_size = states, years * states
        shared = np.arange(len(latent) - self.chain_size)
        self._colours = np.append(
            np.arange(self.chain_size) % max(_PERIOD * states, 1), _PERIOD * states + shared
        )
        is_seeded = self._colours == np.arange(_PERIOD * states + len(shared))[:, None]
        self._columns = Linearisation(graph, latent, slope).forward(np.where(is_seeded, ONE, ZERO))
        self.diagonal = self._columns[self._colours, np.arange(len(latent))]

    def block(self, indices: Nodes) -> Nodes:
        """Return the lower triangle for some effects, which are in order and span two years at most."""
        block = np.tril(self._columns[self._colours[indices][:, None], indices])
        block[np.diag_indices(len(indices))] = self.diagonal[indices]
        return block


def factorise(graph: Graph, hessian: Hessian) -> Factor:
    """Eliminate the effects in their order. A pivot that is not positive is raised as in `dense.sweep`."""
    size, states, chain_size = len(hessian.diagonal), hessian.states, hessian.chain_size
    is_zero = graph.apply(Operation.EQUAL, hessian.diagonal, ZERO)
    scales = graph.select(is_zero, ONE, graph.absolute(hessian.diagonal))
    minus_one, rows, multipliers, pivots, signs = graph.constant(-1.0), [], [], [], []

    def eliminate(window: Nodes, indices: Nodes, k: int) -> None:
        is_positive = graph.append(Operation.LESS, ZERO, window[k, k])
        raised = graph.append(Operation.MULTIPLY_ADD, minus_one, window[k, k], scales[indices[k]])
        pivot = graph.append(Operation.SELECT, is_positive, window[k, k], raised)
        pivot = graph.append(Operation.LINK, pivot, window[k, k])
        below = k + 1 + np.flatnonzero(window[k + 1 :, k])
        column, (i, j) = window[below, k], _lower_triangle(len(below))
        reciprocal = graph.append(Operation.DIVIDE, minus_one, pivot)
        ratios, changed = (
            graph.append(Operation.MULTIPLY_ADD, column, reciprocal),
            (below[i], below[j]),
        )
        window[changed] = graph.append(
            Operation.MULTIPLY_ADD, ratios[i], column[j], window[changed]
        )
        rows.append(indices[below])
        multipliers.append(ratios)
        pivots.append(pivot)
        signs.append(is_positive)

    # The window holds this year's states, next year's, and the shared effects.
    shared, remainder = np.arange(chain_size, size), np.zeros((0, 0), int)
    for start in [*range(0, chain_size, max(states, 1)), chain_size]:
        indices = np.append(np.arange(start, min(start + 2 * states, chain_size)), shared)
        window = hessian.block(indices)
        if len(remainder):
            updated = np.flatnonzero((indices < start + states) | (indices >= chain_size))
            window[np.ix_(updated, updated)] = remainder
        count = states if start < chain_size else len(shared)
        for k in range(count):
            eliminate(window, indices, k)
        remainder = window[count:, count:]
    definite = graph.reduce(Operation.MINIMUM, np.array(signs))
    return Factor(rows, np.concatenate(multipliers), np.array(pivots), definite)


def solve(graph: Graph, factor: Factor, right: Nodes) -> tuple[Nodes, Nodes]:
    """Return H^-1 @ right, and the vector that it was found from by solving with L'."""
    ends = np.cumsum([len(rows) for rows in factor.rows])
    columns = list(
        enumerate(zip(factor.rows, np.split(factor.multipliers, ends[:-1]), strict=True))
    )
    reduced = right.copy()
    for k, (rows, multipliers) in columns:
        reduced[rows] = graph.append(Operation.MULTIPLY_ADD, multipliers, reduced[k], reduced[rows])
    scaled = graph.append(Operation.DIVIDE, reduced, factor.pivots)
    solution = scaled.copy()
    for k, (rows, multipliers) in reversed(columns):
        if len(rows):  # Each term is added to the node before it.
            totals = np.arange(graph.size - 1, graph.size - 1 + len(rows))
            totals[0] = scaled[k]
            terms = multipliers[::-1], solution[rows[::-1]]
            solution[k] = graph.append(Operation.MULTIPLY_ADD, *terms, totals)[-1]
    return solution, scaled


class Expansion(NamedTuple):
    """The second-order expansion of the joint density J about some value of the random effects.

    Attributes:
        slope: The gradient of J in the random effects.
        factor: The factorisation of the Hessian there.
        step: The Newton step, to be subtracted. It has the derivatives of H^-1 @ slope for a fixed H.
        scaled: L' @ step.
        decrement: The step's squared length in standard errors.
        volume: log det H / 2 - n log(2 pi) / 2, which the Laplace approximation adds to J.
    """

    slope: Nodes
    factor: Factor
    step: Nodes
    scaled: Nodes
    decrement: Nodes
    volume: Nodes


def expand(
    graph: Graph,
    joint: Nodes,
    latent: Nodes,
    is_random: Nodes,
    chain_shape: tuple[int, int],
    damping: Operand,
) -> Expansion:
    """Expand J about `latent`, with Marquardt's damping. An element that is not random has curvature 1."""
    slope = Linearisation(graph, latent, joint[None]).reverse(np.array([ONE]))
    hessian = Hessian(graph, slope, latent, *chain_shape)
    diagonal = graph.select(is_random, hessian.diagonal, ONE)
    raised = graph.apply(Operation.MULTIPLY_ADD, damping, graph.absolute(diagonal), diagonal)
    hessian.diagonal = graph.link(raised, diagonal)
    factor = factorise(graph, hessian)
    fixed = factor._replace(
        multipliers=graph.link(factor.multipliers), pivots=graph.link(factor.pivots)
    )
    step, scaled = solve(graph, fixed, slope)
    log_determinant = graph.sum(graph.apply(Operation.LOG, factor.pivots))
    volume = graph.add(
        graph.scale(0.5, log_determinant), graph.scale(-HALF_LOG_2PI, graph.sum(is_random))
    )
    return Expansion(slope, factor, step, scaled, graph.inner(slope, step), volume)


class Objective(NamedTuple):
    """A fit's objective and its gradient, with the expansion that they come from if there is one."""

    value: Nodes
    gradient: Nodes
    near: Expansion | None


def _integrated(
    graph: Graph, joint: Nodes, theta: Nodes, latent: Nodes, near: Expansion, integrate: bool
) -> Objective:
    """Return the objective and its gradient: exact at the mode, and corrected for the step still to go."""
    value = graph.add(joint, graph.scale(-0.5, near.decrement))
    shift, by_theta = graph.link(near.step), np.full(len(theta), ZERO)
    if integrate:
        both = Linearisation(graph, np.append(theta, latent), near.volume[None])
        by_theta, by_latent = np.split(both.reverse(np.array([ONE])), [len(theta)])
        # The mode moves with theta, and the determinant with the mode.
        pull, _ = solve(graph, near.factor, by_latent)
        shift, correction = graph.add(shift, pull), graph.inner(pull, near.slope)
        value = graph.subtract(graph.add(value, near.volume), correction)
    shifted = Linearisation(graph, theta, np.append(joint, near.slope))
    gradient = graph.add(by_theta, shifted.reverse(np.append(ONE, graph.scale(-1.0, shift))))
    return Objective(value, gradient, near)


def density_results(density: Density, theta: Array, latent: Vector) -> dict[str, PyTree]:
    """Return the results that a recorded function must have, if `objective` is to be added to its graph."""
    is_random = jnp.broadcast_to(density.random[:, None], latent.chain.shape)
    return {
        "theta": theta,
        "latent": latent,
        "is_random": (is_random, parameters.free(density.problem.random_effects)),
        "joint": density(theta, latent),
        # This flag is an array's size, which is known without running the tape.
        "integrate": jnp.zeros(int(density.problem.integrate)),
    }


def objective(recorded: Recorded, damping: Operand = ZERO) -> Objective:
    """Add a fit's objective and its gradient to the graph of a function that has `density_results`."""
    graph, joint = recorded.graph, recorded.results["joint"]
    theta, latent = recorded.flat("theta"), recorded.flat("latent")
    if not latent.size:
        gradient = Linearisation(graph, theta, joint[None]).reverse(np.array([ONE]))
        return Objective(joint, gradient, None)
    is_random, chain_shape = recorded.flat("is_random"), recorded.shapes["latent"].chain.shape
    near = expand(graph, joint, latent, is_random, chain_shape, damping)
    return _integrated(graph, joint, theta, latent, near, recorded.flat("integrate").size > 0)
