"""Compile a whole program into one CPU function.

XLA's CPU runtime launches every fused operation separately, and from a pool of threads, which for
arrays of a few dozen numbers costs more than the arithmetic. It does compile very small loops whole;
the attribute set here asks for the same treatment of a larger call. Results are unchanged.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jaxtyping import Array, PyTree

from jaxfish.batch import packing

MARK = "xla_cpu_small_call"

_WIDEST = 48  # matrices to multiply; a kernel is slower than the runtime for large ones

# What XLA's whole-function emitter is known to handle. Anything else (most scatters, large matrix
# products, LAPACK) needs the runtime, and leaves the program as it was.
_PLAIN = """abs add add_any and argmax argmin atan atanh broadcast_in_dim ceil clamp closed_call
    concatenate cond convert_element_type copy cos custom_jvp_call custom_vjp_call digamma div
    dynamic_slice dynamic_update_slice empty2 eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg not or pad
    platform_index polygamma pow reduce reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem reshape rev round rsqrt scan select_n sign sin slice split sqrt square
    squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    bitcast_convert_type cumsum population_count random_bits random_fold_in random_gamma random_seed
    random_split random_unwrap random_wrap shift_right_arithmetic shift_right_logical xla_metadata_value"""


def _is_simple(equation: core.JaxprEqn) -> bool:
    """Whether it is a small product or the setting of one row, which XLA turns into plain operations."""
    shapes = [getattr(x.aval, "shape", ()) for x in equation.invars]
    if equation.primitive.name == "dot_general":
        (left, right), (batch, _) = equation.params["dimension_numbers"]
        upright = (*left, *right) == (len(shapes[0]) - 1, len(batch))  # else it is ten times slower
        return upright and all(len(x) == 1 or max(x[-2:]) <= _WIDEST for x in shapes)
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


def in_place(function: Callable[..., Sequence[Array]], arrays: Sequence[Any]) -> Sequence[Array]:
    """The results of one loop, from a kernel that reads and writes arrays where they are.

    `inner_kernel` copies them, but marks no other operation, which matters for a long program.
    """
    closed = jax.make_jaxpr(jax.jit(function))(*arrays)
    if jax.default_backend() != "cpu" or not fits_one_kernel(closed.jaxpr):
        return jax.tree.leaves(function(*arrays))
    (call,) = closed.jaxpr.eqns
    with set_xla_metadata(**{MARK: "true", "inlineable": "false"}):
        return call.primitive.bind(*arrays, **call.primitive.get_bind_params(call.params))


def _is_key(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def inner_kernel(function: Callable[[], PyTree]) -> PyTree:
    """The result of a closure, from one kernel even if the program around it cannot be one.

    XLA needs one vector in and one out for that.
    """
    if jax.default_backend() != "cpu":
        return function()
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    traced = {i: x for i, x in enumerate(closed.consts) if isinstance(x, jax.core.Tracer)}
    arrays = [jax.random.key_data(x) if _is_key(x) else x for x in traced.values()]
    results = jax.tree.leaves(shapes)
    if not arrays or any(map(_is_key, results)):
        return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(closed)())

    def flat(vector: Array) -> Array:
        given = list(closed.consts)
        parts = packing.unpack(vector, packing.layout_of(arrays))
        for (i, x), like, part in zip(traced.items(), arrays, parts, strict=True):
            part = part.astype(like.dtype)
            given[i] = jax.random.wrap_key_data(part) if _is_key(x) else part
        return as_vector(jax.core.eval_jaxpr(closed.jaxpr, given))

    found = packing.unpack(as_kernel(flat)(as_vector(arrays)), packing.layout_of(results))
    found = [x.astype(like.dtype) for x, like in zip(found, results, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def as_vector(arrays: Sequence[Any]) -> Array:
    """Arrays laid end to end, as `packing.unpack` reads them."""
    return jnp.concatenate([jnp.ravel(x).astype(float) for x in arrays])
