import jax
import jax.numpy as jnp
import numpy as np

from jaxfish.inference.hoisting import hoisted


def test_the_function_is_the_same_and_its_constant_work_is_done_once():
    def function(a, x):
        wide = jnp.broadcast_to(jnp.exp(a), (3,))
        return {"y": jnp.exp(a) * x + wide * (a + 1) - (a + 2) * x, "a": jnp.log(wide)}

    x = jnp.arange(3.0)
    rest = hoisted(lambda x: function(jnp.asarray(0.5), x), x)
    jax.tree.map(np.testing.assert_array_equal, rest(x + 1), function(0.5, x + 1))
    left = {equation.primitive.name for equation in jax.make_jaxpr(rest)(x).eqns}
    assert not left & {"exp", "log"}
