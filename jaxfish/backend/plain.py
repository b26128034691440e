"""The reference backend, which uses only JAX's public interface.

`interface.Backend` documents each function. Here each is written in the most direct way, and
whatever can be saved is left to JAX's compiler.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxfish import progress
from jaxfish.backend import background, compiler
from jaxfish.backend.compiler import Compiled, Form, Outputs
from jaxfish.backend.interface import Blocks, Ends, Function, Step
from jaxfish.backend.jacobians import Jacobian, Whole, shifted
from jaxfish.backend.tape.assembly import Tape
from jaxfish.backend.tape.recorded import Recorder


def build(function: Callable[[PyTree], Outputs], form: Form, label: str) -> Compiled:
    """Trace and compile a program. It is stored only if the user has turned on JAX's own cache."""
    with progress.task(f"Compiling {label}"):
        lowered = compiler.lower(function, form, "plain_program")
        return Compiled(background.run(lowered.program.compile), lowered.signature)


def build_tape(
    function: Callable[[PyTree], dict[str, PyTree]],
    make_tape: Callable[[Recorder], Tape],
    form: Form,
    label: str,
) -> None:
    """Make no tape, since JAX has no public way to record a function."""


def compile_loop(
    function: Callable[..., Array], *examples: Array | np.ndarray
) -> Callable[..., Array]:
    """Return the function under `jax.jit`."""
    return jax.jit(function, donate_argnums=0)


def as_one_step(function: Function) -> Function:
    """Return the function as it is."""
    return function


def hoist(function: Function, like: PyTree) -> Function:
    """Return the function as it is."""
    return function


hoist_and_share = streamline = hoist


def call_without_dead_code(function: Callable[[], PyTree]) -> PyTree:
    """Return the function's result, and leave any dead code for the compiler to remove."""
    return function()


def names_used(function: Callable[[dict[str, Array]], PyTree], named: dict[str, Array]) -> set[str]:
    """Return the names of the arrays on which a function's results depend.

    `vmap` refuses to return one result for a whole batch of inputs if the result depends on them.
    """
    traced = jax.jit(function)
    traced.eval_shape(named)  # so that an error in the function itself is not taken for a refusal

    def is_used(name: str) -> bool:
        once = jax.vmap(lambda x: traced(named | {name: x}), out_axes=None)
        try:
            jax.eval_shape(once, jnp.asarray(named[name])[None])
        except ValueError:
            return True
        return False

    return set(filter(is_used, named))


def scan_recurrence(function: Step, first: PyTree, rows: PyTree) -> PyTree:
    """Return the stacked outputs of a scan."""
    return lax.scan(function, first, rows)[1]


def scan_drawing_ahead(function: Step, first: PyTree, rows: Array) -> tuple[PyTree, PyTree]:
    """Return the last state and the stacked outputs of a scan."""
    return lax.scan(function, first, rows)


def vmap_last_axis(function: Callable[..., PyTree], *columns: PyTree) -> PyTree:
    """Map a function over the rows of its arguments."""
    return jax.vmap(function)(*columns)


def along(
    function: Callable[[Array], tuple[PyTree, PyTree]],
    x: Float[Array, " n"],
    directions: Float[Array, "n direction"],
    digest: Callable[[Array], Array] = lambda slopes: slopes,
) -> tuple[PyTree, PyTree, PyTree]:
    """Differentiate a function along all the directions, as one block."""
    value, linear, rest = jax.linearize(function, x, has_aux=True)
    slopes = jax.vmap(linear, in_axes=1, out_axes=-1)(directions)
    return value, jax.tree.map(lambda slope: digest(slope)[None], slopes), rest


def one_direction_at_a_time(
    function: Callable[[Array], tuple[PyTree, PyTree]],
    x: Float[Array, " n"],
    directions: Float[Array, "n direction"],
    digest: Callable[[Array], Array] = lambda slopes: slopes,
) -> tuple[PyTree, PyTree, PyTree]:
    """Differentiate a function along each direction in turn."""
    value, linear, rest = jax.linearize(function, x, has_aux=True)

    def block(direction: Array) -> PyTree:
        return jax.tree.map(
            lambda slope: digest(jnp.where(direction.any(), slope, 0.0)[..., None]),
            linear(direction),
        )

    return value, lax.map(block, directions.T), rest


class DenseYearHessian:
    """The Hessian of one year's term, which in every form is its three dense blocks."""

    def __init__(self, parts: Callable[[PyTree, Ends], list[Array]]) -> None:
        self.parts = parts

    def pieces(self, other: PyTree, ends: Ends) -> Blocks:
        """Return one year's blocks."""
        both, unravel = ravel_pytree(ends)
        hessian = jax.hessian(lambda x: sum(self.parts(other, unravel(x))))(both)
        start, end = slice(None, len(both) // 2), slice(len(both) // 2, None)
        return hessian[start, start], hessian[end, start], hessian[end, end]

    compressed = pieces

    def blocks(self, pieces: Blocks, years: int) -> Blocks:
        """Return the stacked blocks as they are."""
        return pieces

    def weights(self, blocks: Blocks) -> Blocks:
        """Return the weights as they are."""
        return blocks


def year_hessian(
    parts: Callable[[PyTree, Ends], list[Array]], other: PyTree, ends: Ends
) -> DenseYearHessian:
    """Return the dense Hessian of the sum of the parts."""
    return DenseYearHessian(parts)


def jacobians(
    linear: Callable[[list[Array]], PyTree], z: list[Array], width: int
) -> list[Jacobian]:
    """Return the dense Jacobian of each result of a linear function."""
    flat, unravel = ravel_pytree(z)
    matrices = jax.jacfwd(lambda x: linear(unravel(x)))(flat)
    return [Whole(shifted(matrix, 0, width)) for matrix in jax.tree.leaves(matrices)]
