"""A logarithm in plain arithmetic, which is vectorised. XLA's own calls the C library for each element."""

import decimal
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfish.backend.tuned import hlo
from jaxfish.backend.tuned.hlo import Instruction, Module

_NAME = f"{hlo.OURS}log"
_FEWEST = 16  # elements, below which the library is as quick
_FRACTION = 52  # bits
_ROOT_HALF = int(np.array(math.sqrt(0.5)).view(np.int64))
# log 2, as a part that any exponent multiplies exactly, and the rest.
_HIGH = round(math.log(2) * 2**32) / 2**32
_LOW = float(decimal.Context(50).ln(2) - decimal.Decimal(_HIGH))
_TERMS = 10  # the next is below a hundredth of the last place


def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the natural logarithm, accurate to one unit in the last place.

    With x = 2^k (1 + f), and 1 + f within a factor of root 2 of 1, log(1 + f) = 2 atanh(f / (2 + f)).
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    k = (bits - _ROOT_HALF) >> _FRACTION
    f = lax.bitcast_convert_type(bits - (k << _FRACTION), jnp.float64) - 1
    s, twos = f / (2 + f), k.astype(jnp.int32).astype(float)
    square, tail = s * s, jnp.zeros_like(x)
    for j in range(_TERMS, 0, -1):
        tail = square * (2 / (2 * j + 1) + tail)
    half = f * f / 2
    value = twos * _HIGH + (f - (half - (s * (half + tail) + twos * _LOW)))
    other = lax.select(x == 0, jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.nan))
    return lax.select(x > 0, lax.select(x < jnp.inf, value, x), other)


@functools.cache
def computation() -> hlo.Body:
    """Return the HLO instructions that compute `log` of one number."""
    lowered = jax.jit(log).lower(jax.ShapeDtypeStruct((), float)).compiler_ir("hlo")
    assert lowered is not None
    (body,) = hlo.read(lowered.as_serialized_hlo_module_proto()).computations.values()
    return body


def _mapped(step: Instruction) -> Instruction:
    if step.opcode != "log" or step.shape[:3] != "f64" or math.prod(step.dimensions) < _FEWEST:
        return step
    axes = ",".join(map(str, range(len(step.dimensions))))
    rest = f"{step.operands[0]}), dimensions={{{axes}}}, to_apply={_NAME}"
    return step._replace(opcode="map", rest=rest)


def inline_logarithms(module: Module) -> Module:
    """Return the module with `log` in place of XLA's logarithm on all but small float64 arrays."""
    bodies = {name: [*map(_mapped, body)] for name, body in module.computations.items()}
    if bodies == module.computations:
        return module
    return module._replace(computations={_NAME: computation()} | bodies)
