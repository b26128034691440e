"""What a backend returns when it records a function, and how the function marks inputs of its own."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import PyTree

from jaxfish.backend.tape.graph import Graph, Nodes

INPUT = "input of a tape"


class Recorded(NamedTuple):
    """A function as a graph.

    Attributes:
        graph: The function's operations.
        argument: The nodes of its argument, in the order of `packing.pack`.
        results: The nodes of its results, by name.
        shapes: The shapes and types of its results.
    """

    graph: Graph
    argument: Nodes
    results: dict[str, PyTree[Nodes]]
    shapes: dict[str, PyTree[jax.ShapeDtypeStruct]]

    def flat(self, name: str) -> Nodes:
        """Return the nodes of all the arrays in one result, end to end."""
        return np.concatenate([np.zeros(0, int), *jax.tree.leaves(self.results[name])], axis=None)


Recorder = Callable[[Mapping[str, int]], Recorded]
"""Records a function. It takes the order of the derivatives that each result will need, if any."""


def inputs_like(tree: PyTree) -> PyTree:
    """Return new inputs of a function that is being recorded, with the shapes of these arrays."""
    return jax.tree.map(lambda x: checkpoint_name(jnp.zeros_like(x), INPUT), tree)
