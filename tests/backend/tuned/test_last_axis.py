import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

from jaxfish.backend.tuned import last_axis

SHARES = np.array([0.2, 0.3, 0.5])
DRAWS = {
    "normal": lambda key, t: random.normal(key, (2, 3)).sum(0),
    "split": lambda key, t: random.uniform(random.split(key, 4)[2], (3,)),
    "gamma": lambda key, t: random.dirichlet(key, 5 * SHARES + t),
    "poisson": lambda key, t: random.poisson(key, 40 * SHARES) + random.binomial(key, 30, SHARES),
    "choice": lambda key, t: (
        random.choice(key, 9, (3,), replace=False) + random.categorical(key, SHARES)
    ),
    "multinomial": lambda key, t: random.multinomial(key, 20.0, SHARES),
    "by the row": lambda key, t: jnp.asarray(SHARES).at[t % 3].set(t) * jnp.asarray(SHARES)[t % 2],
    "branch": lambda key, t: lax.cond(t % 2, lambda: random.t(key, 4, (3,)), lambda: jnp.ones(3)),
    "loop": lambda key, t: lax.scan(lambda x, y: (x * y + t, x), 1.0, random.normal(key, (3,)))[1],
}


def step(draw, weight):
    def advance(state, t):
        key = random.fold_in(random.key(3), t)
        luck = weight * draw(key, t)
        seen = random.normal(key) * state["stock"]
        return {"stock": jnp.sin(state["stock"]) + luck, "t": t}, (seen, luck, weight, None)

    return advance


FIRST, ROWS = {"stock": np.ones(3), "t": np.array(0)}, np.arange(4, 11)


@pytest.mark.parametrize("name", DRAWS)
def test_a_scan_draws_the_same_numbers_when_it_draws_them_ahead(name):
    ours, plain = (
        jax.jit(lambda w, f=f: f(step(DRAWS[name], w), FIRST, ROWS))(0.1)
        for f in (last_axis.scan_drawing_ahead, lax.scan)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), ours, plain)


def test_no_number_is_drawn_in_turn_and_the_gradient_is_the_same():
    def last(scan, weight):
        return scan(step(DRAWS["normal"], weight), FIRST, ROWS)[0]["stock"].sum()

    (loop,) = (
        x
        for x in jax.make_jaxpr(lambda w: last(last_axis.scan_drawing_ahead, w))(0.1).eqns
        if x.primitive.name == "scan"
    )
    assert "random" not in str(loop.params["jaxpr"])
    assert float(jax.grad(last, 1)(last_axis.scan_drawing_ahead, 0.1)) == pytest.approx(
        float(jax.grad(last, 1)(lax.scan, 0.1)), rel=1e-12
    )
