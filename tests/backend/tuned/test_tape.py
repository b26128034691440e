"""A function on a tape has the values and derivatives that JAX gives it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy import linalg, special

from jaxfish.backend.compiler import Form
from jaxfish.backend.tape import graph as graphs
from jaxfish.backend.tape.assembly import Segment, Tape, assemble, tangent_program
from jaxfish.backend.tape.derivatives import Linearisation
from jaxfish.backend.tape.graph import ONE, ZERO, UnsupportedError
from jaxfish.backend.tape.interpreter import Interpreter
from jaxfish.backend.tape.log_gamma import log_gamma
from jaxfish.backend.tuned.recording import record
from jaxfish.population import roots

X = np.array([0.3, 1.7, 0.9, 2.4, 0.6, 1.2])
NONE = np.zeros(0, int)


def tape_of(function, size, order=2):
    """Return a tape of a function's values, their Jacobian, and two derivatives of their sum."""
    form = Form(jax.tree.structure(0), (((size,), "f"),), 1)
    recorded = record(lambda x: {"y": function(x)}, form, {"y": order})
    graph, x, y = recorded.graph, recorded.argument, recorded.flat("y")
    segments = {"data": Segment(NONE, NONE), "values": Segment(x, y)}
    programs = (
        {"jacobian": ("values", tangent_program(Linearisation(graph, x, y)))} if order else {}
    )
    if order > 1:
        gradient = Linearisation(graph, x, y).reverse(np.full(len(y), ONE))
        hessian = Linearisation(graph, x, gradient).forward(np.where(np.eye(size), ONE, ZERO))
        segments |= {
            "gradient": Segment(NONE, gradient),
            "hessian": Segment(NONE, hessian.T.ravel()),
        }
        third = tangent_program(Linearisation(graph, x, hessian.T.ravel()))
        programs["third"] = "hessian", third
    return assemble(graph, segments, programs, {})


def started(tape):
    interpreter = Interpreter(tape)
    interpreter.run("data", NONE)
    return interpreter


def check(function, x=X, order=2):
    def flat(x):
        return jnp.concatenate([jnp.ravel(y).astype(float) for y in jax.tree.leaves(function(x))])

    def total(x):
        return flat(x).sum()

    interpreter, identity = started(tape_of(function, len(x), order)), np.eye(len(x))
    ours, theirs = [interpreter.run("values", x)], [flat]
    if order > 0:
        ours, theirs = [*ours, interpreter.multiply("jacobian", identity)], [flat, jax.jacfwd(flat)]
    if order > 1:
        ours += [interpreter.run(name, NONE) for name in ("gradient", "hessian")]
        theirs += [jax.grad(total), jax.hessian(total)]
    if order > 2:
        ours.append(interpreter.multiply("third", identity))
        theirs.append(jax.jacfwd(jax.hessian(total)))
    program = jax.jit(lambda x: [f(x) for f in theirs]).lower(x)
    expected = program.compile({"xla_backend_optimization_level": 0})(x)
    for found, wanted in zip(ours, expected, strict=True):
        np.testing.assert_allclose(found.ravel(), wanted.ravel(), rtol=1e-10, atol=1e-11)


def test_each_elementary_function_has_three_right_derivatives():
    unary = "exp expm1 log log1p sqrt tanh sin cos abs square reciprocal negative"
    functions = [getattr(jnp, name) for name in unary.split()]
    functions += [lax.rsqrt, special.expit, special.erf, special.erfc, special.gammaln]

    def every(x):
        a, b = x
        binary = a / b, a**b, a**3, a**-2, a % b, b % a, jnp.maximum(a, b), jnp.minimum(a, b)
        return [f(a * b) for f in functions], binary, special.digamma(a), lax.clamp(0.0, a * a, b)

    check(every, X[:2], order=3)


def test_steps_integers_and_truth_values_have_jax_s_values():
    def steps(x):
        whole, y = (5 * x - 6).astype(int), x - 1.2
        tests = x < 1.2, x <= 1.2, x > 1.2, x >= 1.2, x == 1.2, x != 1.2, jnp.isfinite(1 / y)
        logic = tests[0] & tests[1], tests[0] | tests[4], tests[1] ^ tests[3], ~tests[0]
        rounded = (
            jnp.floor(y),
            jnp.ceil(y),
            jnp.sign(y),
            whole,
            whole // 4,
            whole % 4,
            y.astype(bool),
        )
        places = x.argmax(), x.reshape(2, 3).argmin(1), jnp.log(y).argmax()
        return tests, logic, rounded, places, tests[0].any(), tests[0].all(), jnp.isnan(jnp.log(y))

    check(steps, order=0)


def test_rearrangements_and_reductions_move_the_right_elements():
    def moved(x):
        m = jnp.sin(x).reshape(2, 3)
        padded = lax.pad(m, x[0], [(1, 2, 1), (-1, 1, 2)])
        shaped = m.T, m[::-1, ::2], padded, jnp.tile(m, (2, 1)), jnp.stack([x, x * x], 1), [*m]
        summed = m.sum(0), m.prod(1), m.max(0), m.min(), jnp.cumsum(m, 1), jnp.cumprod(x)
        products = m @ m.T, jnp.einsum("ij,ik->ikj", m, m[:, :2]), jnp.diagonal(m), jnp.outer(x, x)
        return shaped, summed, products, jnp.split(x, [1, 4]), lax.cummax(x, reverse=True)

    check(moved)


@pytest.mark.parametrize("is_computed", [False, True])
def test_gathers_and_scatters_follow_jax_also_out_of_range(is_computed):
    def indexed(x):
        places = np.array([2, 0, 2, -1, 9])
        if is_computed:
            places = places + (x[0] > 5)
        m, i = jnp.exp(x).reshape(2, 3), places[0]
        clipped = x.at[places].get(mode="clip")
        read = clipped, m[:, places[:4]], m[places[1:3] % 2, places[:2]], m[1, i]
        filled = x.at[places].get(mode="fill", fill_value=7.0)
        along = jnp.take_along_axis(m, places[:4].reshape(2, 2) % 3, 1)
        written = x.at[places].add(x[:5] ** 2), m.at[:, i].set(x[:2] ** 3), x.at[places[4]].set(0.0)
        sliced = (
            lax.dynamic_slice(m, (i, i), (1, 2)),
            lax.dynamic_update_slice(m, m[:1, :2], (i, i)),
        )
        return read, filled, along, written, sliced, jax.vmap(lambda row, k: row[k])(m, places[:2])

    check(indexed)


def test_cholesky_factors_and_triangular_solves_agree_with_lapack():
    def solved(x):
        m = x.reshape(2, 3)
        lower = jnp.linalg.cholesky(m.T @ m + jnp.eye(3))
        sides = [
            lax.linalg.triangular_solve(
                lower if is_lower else lower.T,
                m.T if left else m,
                left_side=left,
                lower=is_lower,
                transpose_a=transposed,
                unit_diagonal=left and transposed,
            )
            for left in (False, True)
            for is_lower in (False, True)
            for transposed in (False, True)
        ]
        return lower, sides, linalg.cho_solve((lower, True), x[:3])

    check(solved, order=1)


def test_a_custom_derivative_is_followed_to_every_order():
    @jax.custom_jvp
    def bent(x, y):
        return x * y

    # This is not the product's derivative, so it shows whether the rule is used.
    bent.defjvp(lambda at, by: (bent(*at), jnp.sin(bent(*at)) * by[0] + at[0] ** 2 * by[1]))

    def used(x):
        tie = jnp.logaddexp(x[0], x[0] + x[1] - 1.7)
        return bent(bent(x[0], x[1]), x[0]), tie, special.xlogy(*x), lax.stop_gradient(x[0]) * x

    check(used, X[:2], order=3)


def test_products_that_are_fused_with_their_sums_keep_their_values_and_derivatives():
    @jax.custom_jvp
    def squares(x):
        return (x * x).sum()

    squares.defjvp(lambda at, by: (squares(*at), (2 * at[0] * by[0]).sum()))

    def fused(x):
        outer, shared = x[:, None] * jnp.exp(x[:3]), jax.jit(jnp.multiply)(x, x[::-1])
        sums = outer.sum(0), outer.sum(1), outer.sum(), (x[:1] * x[1:2]).sum(), (x[:0] * 2).sum()
        differences = x[:3] - outer, outer - x[:3], shared - shared * x, shared + x * x
        return sums, differences, shared, squares(jnp.sin(x)) * x, (np.arange(6.0) * x).sum()

    check(fused, order=3)


def test_scans_and_branches_are_differentiated():
    def looped(x):
        def step(state, row):
            return jnp.tanh(state * row + x[0]), state**2

        # The branch that is not taken has a derivative that is not finite.
        branch = lax.cond(x[0] < 1, lambda y: y**3, lambda y: jnp.sqrt(y - 100), x[1])
        return lax.scan(step, x[1], x), lax.scan(step, x[2], x, reverse=True), branch

    check(looped)


def test_a_root_has_its_implicit_derivatives():
    def solved(x):
        root = roots.crossings(lambda y: x[:2] - y**3 - x[2] * y, jnp.zeros(2), jnp.full(2, 5.0))
        return root * x[0], jnp.polyval(x, x[1])

    check(solved, X[:3], order=3)


def test_the_log_gamma_function_is_scipy_s():
    x = np.hstack(
        [
            np.geomspace(1e-300, 1e300, 61),
            np.linspace(-30, 30, 1201) + 0.013,
            0,
            1,
            2,
            10,
            -3,
            np.inf,
        ]
    )
    np.testing.assert_allclose(log_gamma(x), scipy.special.gammaln(x), rtol=1e-13, atol=2e-14)


def test_the_interpreter_makes_no_call_that_would_keep_it_from_being_one_kernel():
    interpreter = started(tape_of(jnp.sin, 2))
    for loop in interpreter._run_values, interpreter._run_tangents:
        assert " custom-call(" not in loop.as_text()


def halvings(x):
    return lax.while_loop(lambda s: s[0] > 0.1, lambda s: (s[0] / 2, s[1] + 1), (x, 0))


def test_a_while_loop_runs_as_often_as_each_input_needs():
    interpreter = started(tape_of(lambda x: (halvings(x[0]), jax.vmap(halvings)(x)[1]), 2, 0))
    for x, counts in ([8.0, 0.05], [7, 0]), ([0.05, 0.3], [0, 2]), ([0.8, 100.0], [3, 10]):
        expected = [x[0] / 2 ** counts[0], counts[0], *counts]
        assert interpreter.run("values", np.array(x)).tolist() == expected


def test_a_masked_value_that_is_not_finite_stays_out_of_the_tangents():
    check(lambda x: jnp.where(x > 1, jnp.sqrt(x - 1), 0.0), order=1)


def test_rounding_interpolation_and_rarer_functions_follow_jax():
    ties = np.array([-2.5, -1.5, -0.5, 0.49999999999999994, 0.5, 1.5, 2.5, 3.7])

    def rarer(x):
        rounded = jnp.round(x[:1] * 0 + ties), lax.round(x[:1] * 0 + ties), jnp.round(7 * x) * x
        smooth = [
            f(x / 3 - 0.4) for f in (jnp.tan, jnp.arctan, jnp.arcsin, jnp.sinh, jnp.cosh, jnp.exp2)
        ]
        between = jnp.interp(x, np.array([0.5, 1.0, 1.5, 2.0]), x[:4] ** 2)
        unsigned = (3 * x).astype("uint32") - np.uint32(4)
        return rounded, smooth, between, unsigned, jax.checkpoint(jnp.sin)(x)

    check(rarer)


def test_a_loop_inside_another_or_in_a_branch_runs_only_where_jax_would_run_it():
    def countdown(n):
        """Count the steps from n to 0. For a negative n, this never ends."""
        return lax.while_loop(lambda x: x[0] != 0, lambda x: (x[0] - 1, x[1] + 2), (n, 0.0))[1]

    def nested(x):
        def turn(state):
            return state[0] - 1, state[1] + countdown(state[0]) * x[0]

        n = jnp.floor(3 * x[1])
        total = lax.while_loop(lambda state: state[0] >= 0, turn, (n, 0.0))[1]
        return total, [lax.cond(k >= 0, countdown, jnp.abs, k) for k in (n, -n)]

    check(nested, order=0)


def test_an_interpreter_that_was_interrupted_serves_again():
    interpreter = started(tape_of(lambda x: 3 * jnp.sin(x), len(X)))
    interpreter._memory.delete()  # That is how a loop leaves them, until its result has been stored.
    interpreter._tangents.delete()
    interpreter.run("data", NONE)
    np.testing.assert_allclose(interpreter.run("values", X), 3 * np.sin(X))
    np.testing.assert_allclose(interpreter.multiply("jacobian", np.eye(6)), np.diag(3 * np.cos(X)))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (jnp.sort, "uses sort"),
        (lambda x: x.astype("float32"), "float32"),
        (lambda x: halvings(x[0])[0], "differentiates a while loop"),
        (lambda x: jax.debug.print("{}", x) or x, "side effects"),
        (lambda x: jnp.outer(jnp.tile(x, 20), jnp.tile(x, 20)), "more than 5,000 operations"),
    ],
)
def test_what_a_tape_cannot_do_is_refused(function, cause, monkeypatch):
    monkeypatch.setattr(graphs, "MOST_NODES", 5000)
    with pytest.raises(UnsupportedError, match=cause):
        tape_of(function, len(X))


def test_long_inputs_many_directions_and_long_lived_tangents_survive_storage():
    def chained(x):
        return jnp.cumsum(jnp.sin(x)) * x[::-1]

    rng = np.random.default_rng(0)
    x, directions = rng.normal(size=2500), rng.normal(size=(2500, 45))
    interpreter = started(Tape.from_bytes(tape_of(chained, len(x), order=1).to_bytes()))
    sums = np.cumsum(np.sin(x))
    np.testing.assert_allclose(interpreter.run("values", x), sums * x[::-1], atol=1e-11)
    expected = np.cumsum(np.cos(x) * directions.T, 1) * x[::-1] + sums * directions[::-1].T
    np.testing.assert_allclose(interpreter.multiply("jacobian", directions), expected.T, atol=1e-11)


_BINARY = [
    jnp.add,
    jnp.subtract,
    jnp.multiply,
    jnp.maximum,
    lambda a, b: a / (1 + b * b),
    lambda a, b: jnp.where(a > b, jnp.sin(a), b),
    lambda a, b: 1.0 * a + 0.0 * b,
    lambda a, _: a,
]
_STEPS = st.lists(st.tuples(st.sampled_from(_BINARY), st.integers(0, 99), st.integers(0, 99)))


@settings(max_examples=15)
@given(_STEPS.filter(lambda steps: 2 < len(steps) < 15))
def test_any_expression_has_jax_s_derivatives(steps):
    def expression(x):
        values = [*x, jnp.ones(()), jnp.zeros(())]
        for operation, i, j in steps:
            values.append(operation(values[i % len(values)], values[j % len(values)]))
        return values[2:]

    check(expression, X[:3])
