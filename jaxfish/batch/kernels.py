"""Compile a whole program into one CPU function.

XLA's CPU runtime launches every fused operation separately, and from a pool of threads, which for
arrays of a few dozen numbers costs more than the arithmetic. It does compile very small loops whole;
the attribute set here asks for the same treatment of a larger call. Results are unchanged.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jaxtyping import Array, PyTree

from jaxfish.batch import packing

MARK = "xla_cpu_small_call"

# What XLA's whole-function emitter is known to handle. Anything else (most scatters, matrix
# products, LAPACK) needs the runtime, and leaves the program as it was.
_PLAIN = """abs add add_any and argmax argmin atan atanh broadcast_in_dim ceil clamp closed_call
    concatenate cond convert_element_type copy cos custom_jvp_call custom_vjp_call digamma div
    dynamic_slice dynamic_update_slice empty2 eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg not or pad
    platform_index polygamma pow reduce reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem reshape rev round rsqrt scan select_n sign sin slice split sqrt square
    squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    bitcast_convert_type cumsum population_count random_bits random_fold_in random_gamma random_seed
    random_split shift_right_arithmetic shift_right_logical xla_metadata_value"""


def _is_simple(equation: core.JaxprEqn) -> bool:
    """Whether it is an inner product or the setting of one row, which XLA turns into plain operations."""
    shapes = [getattr(x.aval, "shape", ()) for x in equation.invars]
    if equation.primitive.name == "dot_general":
        return all(len(shape) == 1 for shape in shapes)
    return equation.primitive.name == "scatter" and shapes[1] == (1,)


def _primitives(jaxpr: core.Jaxpr) -> set[str]:
    names = {equation.primitive.name for equation in jaxpr.eqns if not _is_simple(equation)}
    for equation in jaxpr.eqns:
        for inner in core.jaxprs_in_params(equation.params):
            names |= _primitives(inner)
    return names


def fits_one_kernel(jaxpr: core.Jaxpr) -> bool:
    """Whether XLA can compile all of this program into one function."""
    return _primitives(jaxpr) <= set(_PLAIN.split())


def as_kernel(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same function, computed by one kernel where that is possible."""
    jitted = jax.jit(function)

    def kernel(x: Array) -> Array:
        if fits_one_kernel(jitted.trace(x).jaxpr.jaxpr):
            # Marking a result marks the call that made it.
            return set_xla_metadata(jitted(x), **{MARK: "true", "inlineable": "false"})
        return jitted(x)

    return kernel


def inner_kernel(function: Callable[[PyTree], PyTree], given: PyTree) -> PyTree:
    """A call that is one kernel even if the program around it cannot be. XLA needs vectors for that."""
    arrays, tree = jax.tree.flatten(jax.tree.map(jnp.asarray, given))
    found: list[Any] = []

    def flat(vector: Array) -> Array:
        result = function(
            jax.tree.unflatten(tree, packing.unpack(vector, packing.layout_of(arrays)))
        )
        results, structure = jax.tree.flatten(result)
        found[:] = structure, packing.layout_of(results)
        return jnp.concatenate([x.ravel().astype(float) for x in results])

    vector = as_kernel(flat)(jnp.concatenate([x.ravel().astype(float) for x in arrays]))
    return found[0].unflatten(packing.unpack(vector, found[1]))
