"""What the tuned backend relies on in a lowered program holds on every supported JAX."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfish.backend.compiler import Form
from jaxfish.backend.fusion import inlined, kept
from jaxfish.backend.tuned import lowering

VECTOR = Form(jax.tree.structure(0), (((600,), "f"),), width=1)


def text_of(function):
    return lowering.lower(lambda x: {"y": function(x)}, VECTOR, "example").text


def test_the_text_tells_programs_apart_by_one_element_of_a_large_constant():
    first, second = np.arange(600.0), np.arange(600.0)
    second[300] = 0
    assert text_of(lambda x: x * first) != text_of(lambda x: x * second)
    assert text_of(lambda x: x * first) == text_of(lambda x: x * first.copy())


def test_a_kept_value_is_still_a_sum():
    sums = [text_of(f).count("stablehlo.reduce") for f in (jnp.sin, lambda x: kept(jnp.sin(x)))]
    assert sums[1] == sums[0] + 1


def test_an_inlined_function_leaves_no_call_in_the_trace():
    equations = jax.make_jaxpr(inlined(jax.lax.sin))(1.0).eqns
    assert [x.primitive.name for x in equations] == ["sin"]
