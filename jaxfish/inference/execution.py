"""The two ways in which a search is executed: traced into a compiled program, or step by step in NumPy.

The searches in `optimise` and `laplace` are written once, in terms of the operations here. They take the
same steps either way.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from jaxfish.backend.fusion import kept
from jaxfish.inference import dense

State = TypeVar("State")


class Execution(NamedTuple):
    """The operations that differ between the two ways.

    Attributes:
        xp: `jax.numpy` or `numpy`.
        while_loop: `lax.while_loop`, or a loop in Python.
        choose: Returns its second argument if the first is true, and otherwise its third.
        kept: Marks an array that is used several times. See `fusion.kept`.
        apply: Multiplies a matrix by a vector.
        weighted_sum: Multiplies a vector by an array, along that array's first axis.
        invert: Inverts a symmetric matrix as `dense.sweep` does, with its own diagonal as the scales.
    """

    xp: ModuleType
    while_loop: Callable[..., PyTree]
    choose: Callable[..., PyTree]
    kept: Callable[..., Array]
    apply: Callable[..., Array]
    weighted_sum: Callable[..., Array]
    invert: Callable[..., dense.Inverse]


def choose(condition: Array, a: PyTree, b: PyTree) -> PyTree:
    """Return the tree `a` if `condition` holds, and otherwise `b`: `jnp.where` over trees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def _python_loop(
    goes_on: Callable[[State], bool], step: Callable[[State], State], state: State
) -> State:
    while goes_on(state):
        state = step(state)
    return state


TRACED = Execution(
    jnp,
    lax.while_loop,
    choose,
    kept,
    dense.apply,
    dense.weighted_sum,
    lambda matrix: dense.sweep(matrix, jnp.diagonal(matrix)),
)
IN_NUMPY = Execution(
    np,
    _python_loop,
    lambda condition, a, b: a if condition else b,
    lambda x: x,
    np.dot,
    np.dot,
    dense.invert_in_numpy,
)


def execution_for(x: ArrayLike) -> Execution:
    """Return the way to execute a search whose variables are like this array."""
    return IN_NUMPY if isinstance(x, np.ndarray) else TRACED
