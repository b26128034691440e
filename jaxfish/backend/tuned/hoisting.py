"""Rewrite traced functions so that work which does not change within a loop is done once, outside it.

XLA's own pass for this adds half to the time of compilation.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import partial_eval
from jaxtyping import Array, Float, PyTree

from jaxfish.backend.fusion import kept
from jaxfish.backend.tuned.kernels import apart
from jaxfish.backend.tuned.tangents import Atom, bind, shape_of

_VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "copy", "stop_gradient"}
_FREE = {*_VIEWS, "slice", "split", "dynamic_slice", "dynamic_update_slice", "convert_element_type"}
_LONG = 512
Equations = Sequence[core.JaxprEqn]
Known = dict[core.Var, Array]  # values by their variable


def value_of(known: Known, atom: Atom) -> Array:
    """Return the value of a jaxpr's variable or literal."""
    return atom.val if isinstance(atom, core.Literal) else known[atom]


def _bind(equation: core.JaxprEqn, known: Known) -> None:
    results = bind(equation, *(value_of(known, x) for x in equation.invars))
    results = results if equation.primitive.multiple_results else [results]
    known.update(zip(equation.outvars, results, strict=True))


def run_equations(equations: Equations, known: Known) -> Known:
    """Run the equations, and return their results together with the values that were already known."""
    known = dict(known)
    for equation in equations:
        _bind(equation, known)
    return known


def _variables(atoms: Iterable[Atom]) -> list[core.Var]:
    return [x for x in atoms if not isinstance(x, core.Literal)]


def _distinct(closed: core.ClosedJaxpr) -> tuple[Equations, list[Atom]]:
    """Return a jaxpr's equations, without any that repeats an earlier one, and its results.

    Equal values must enter a loop or a derivative as one, or all that depends on them is repeated.
    """
    jaxpr, twins, constants = closed.jaxpr, dict[core.Var, core.Var](), dict[Hashable, core.Var]()
    earlier: dict[Hashable, core.JaxprEqn] = {}
    for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
        if not isinstance(value, jax.Array):
            content = variable.aval, np.asarray(value).tobytes()
            twins[variable] = constants.setdefault(content, variable)

    def first(atom: Atom) -> Atom:
        return atom if isinstance(atom, core.Literal) else twins.get(atom, atom)

    def identity(atom: Atom) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom

    for equation in jaxpr.eqns:
        inputs = [*map(first, equation.invars)]
        key = equation.primitive, *equation.params.items(), *map(identity, inputs)
        twin = earlier.setdefault(key, equation.replace(invars=inputs))
        twins.update(zip(equation.outvars, twin.outvars, strict=True))
    return list(earlier.values()), [*map(first, jaxpr.outvars)]


def _is_spread(equation: core.JaxprEqn) -> bool:
    return equation.primitive is core.primitives.broadcast_in_dim_p


def split(equations: Equations, varying: Iterable[core.Var]) -> tuple[Equations, Equations]:
    """Split equations into those that can run before the `varying` variables are known, and the rest."""
    late, before, after = set(varying), [], []
    for equation in equations:
        if waits := not late.isdisjoint(_variables(equation.invars)):
            late.update(equation.outvars)
        else:
            before.append(equation)
        # A broadcast is free where it is used, and a whole array to read if it is made beforehand.
        if waits or _is_spread(equation):
            after.append(equation)
    return before, after


def _needed(equations: Equations, *results: Atom) -> Equations:
    """Return the equations on which these results depend."""
    wanted, needed = set(_variables(results)), []
    for equation in reversed(equations):
        if not wanted.isdisjoint(equation.outvars):
            wanted.update(_variables(equation.invars))
            needed.append(equation)
    return needed[::-1]


def names_used(function: Callable[[dict[str, Array]], PyTree], named: dict[str, Array]) -> set[str]:
    """Return the names of the arrays on which a function's results depend."""
    jaxpr = jax.make_jaxpr(function)(named).jaxpr
    read = {
        x
        for result in jaxpr.outvars
        for e in _needed(jaxpr.eqns, result)
        for x in _variables(e.invars)
    }
    read.update(_variables(jaxpr.outvars))
    return {name for name, x in zip(sorted(named), jaxpr.invars, strict=True) if x in read}


def hoist(function: Callable[[PyTree], PyTree], like: PyTree) -> Callable[[PyTree], PyTree]:
    """Return an equivalent function, with whatever does not depend on its argument computed now, once.

    `like` is an example of the argument.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(like)
    jaxpr, tree = closed.jaxpr, jax.tree.structure(shapes)
    equations, results = _distinct(closed)
    before, after = split(equations, jaxpr.invars)
    known = run_equations(before, dict(zip(jaxpr.constvars, closed.consts, strict=True)))

    def rest(argument: PyTree) -> PyTree:
        values = run_equations(
            after, known | dict(zip(jaxpr.invars, jax.tree.leaves(argument), strict=True))
        )
        return jax.tree.unflatten(tree, [value_of(values, x) for x in results])

    return rest


def call_without_dead_code(function: Callable[[], PyTree]) -> PyTree:
    """Call a function of no arguments, without whatever its loops carry that never reaches its result."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr, used, _ = partial_eval.dce_jaxpr_consts(closed.jaxpr, [True] * len(closed.out_avals))
    results = jax.core.eval_jaxpr(jaxpr, [*itertools.compress(closed.consts, used)])
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _size(variable: core.Var) -> int:
    return math.prod(shape_of(variable))


def _inlined(closed: core.ClosedJaxpr, *arguments: Array) -> list[Array]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))
    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            results = _inlined(
                equation.params["jaxpr"], *(value_of(known, x) for x in equation.invars)
            )
            known.update(zip(equation.outvars, results, strict=True))
        else:
            _bind(equation, known)
    return [value_of(known, x) for x in jaxpr.outvars]


def flat_jaxpr(
    function: Callable[[PyTree], PyTree], like: PyTree
) -> tuple[Known, list[core.Var], Equations, list[Atom]]:
    """Return a function's constants, inputs, equations and results, with calls inlined and no repeats."""
    nested = jax.make_jaxpr(function)(like)
    closed = jax.make_jaxpr(functools.partial(_inlined, nested))(*jax.tree.leaves(like))
    jaxpr, (equations, results) = closed.jaxpr, _distinct(closed)
    known = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    return known, jaxpr.invars, _needed(equations, *results), results


def hoist_and_share(
    function: Callable[[PyTree], PyTree],
    like: PyTree,
    apply: Callable[..., None] = _bind,
    early: bool = False,
) -> Callable[[PyTree], PyTree]:
    """Hoist like `hoist`, and also keep XLA from recomputing values within the function.

    This is for a long body that mixes scalars, vectors and matrices. XLA would redo a value's whole
    history for each of its uses, and for each element that it is broadcast over. Here such values are
    computed once.

    `apply` runs each equation of the body and, if `early`, each hoisted equation too.
    """
    trees = []

    def noted(argument: PyTree) -> PyTree:
        trees.append(jax.tree.structure(outputs := function(argument)))
        return outputs

    known, inputs, equations, results = flat_jaxpr(noted, like)
    before, after = split(equations, inputs)
    uses, spread = Counter(_variables(results)), set()
    for equation in reversed(after):
        made = equation.outvars[0]
        for x in _variables(equation.invars):
            view = equation.primitive.name in _VIEWS
            uses[x] += uses[made] if view else 1
            if _size(made) > _size(x) or (view and made in spread):
                spread.add(x)

    def run(equations: Equations, known: Known, apply: Callable[..., None]) -> Known:
        work: Counter[core.Var] = Counter()
        for equation in equations:
            apply(equation, known)
            name = equation.primitive.name
            cost = sum(work[x] for x in _variables(equation.invars)) + (name not in _FREE)
            for x in (
                equation.outvars
                if name != "reduce_sum" and not (early and _stands_alone(equation))
                else ()
            ):
                repeated = (cost > 0 and x in spread) or (cost > 1 and uses[x] > 1)
                if repeated and name not in _VIEWS and known[x].dtype == float:
                    known[x] = kept(known[x])
                else:
                    work[x] = cost
        return known

    known = run(before, known, apply if early else _bind)

    def rest(argument: PyTree) -> PyTree:
        given = dict(zip(inputs, jax.tree.leaves(argument), strict=True))
        values = run(after, known | given, apply)
        return jax.tree.unflatten(trees[0], [value_of(values, x) for x in results])

    return rest


def streamline(function: Callable[[PyTree], PyTree], like: PyTree) -> Callable[[PyTree], PyTree]:
    """Apply `hoist_and_share` to a function of long arrays. The result must not be differentiated."""
    return hoist_and_share(function, like, _bind_apart, True)


def one_direction_at_a_time(
    function: Callable[[Array], tuple[PyTree, PyTree]],
    x: Float[Array, " n"],
    directions: Float[Array, "n direction"],
    digest: Callable[[Array], Array] = lambda slopes: slopes,
) -> tuple[PyTree, PyTree, PyTree]:
    """Differentiate like `tangents.along`, but in one direction at a time.

    This is for arrays so long that more directions would overflow the cache. A direction of zeros is
    skipped.
    """
    value, linear, rest = jax.linearize(function, x, has_aux=True)
    linear = streamline(linear, x)

    def block(direction: Array) -> PyTree:
        nothing = jax.tree.map(jnp.zeros_like, value)
        slopes = lax.cond((direction != 0).any(), lambda: linear(direction), lambda: nothing)
        return jax.tree.map(lambda x: digest(x[..., None]), slopes)

    return value, lax.map(block, directions.T), rest


def _stands_alone(equation: core.JaxprEqn) -> bool:
    """Return whether an equation is a loop or a long concatenation.

    Such a concatenation would keep the operations fused with it from being vectorised.
    """
    name = equation.primitive.name
    return name == "scan" or (name == "concatenate" and _size(equation.outvars[0]) >= _LONG)


def _bind_apart(equation: core.JaxprEqn, known: Known) -> None:
    if equation.primitive.name == "scan" or not _stands_alone(equation):
        return _bind(equation, known)
    given = [value_of(known, x) for x in equation.invars]
    results = apart(functools.partial(bind, equation), given)
    return known.update(zip(equation.outvars, results, strict=True))


def variables_passed_on(
    own: Equations, later: Equations, results: Sequence[Atom]
) -> list[core.Var]:
    """Return the variables that the equations `own` compute and that `later` or the results then need."""
    made, remade = ({x for equation in part for x in equation.outvars} for part in (own, later))
    wanted = _variables([*(x for equation in later for x in equation.invars), *results])
    return [x for x in dict.fromkeys(wanted) if x in made and x not in remade]


def _first_stage(equations: Equations, following: dict[core.Var, Atom]) -> list[core.Var]:
    """Return the smallest set of a state's parts whose next values depend on no other part."""

    def with_sources(parts: list[core.Var]) -> list[core.Var]:
        ends = [following[x] for x in parts]
        read = {
            *parts,
            *_variables([*ends, *(x for e in _needed(equations, *ends) for x in e.invars)]),
        }
        more = [x for x in following if x in read]
        return parts if len(more) == len(parts) else with_sources(more)

    return min((with_sources([x]) for x in following), key=len)


def scan_recurrence(
    function: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], first: PyTree, rows: PyTree
) -> PyTree:
    """Return the stacked outputs of `lax.scan(function, first, rows)`, with as little as possible in a loop.

    Only the recurrence runs row by row; the rest is computed for all rows at once. A part of the state
    that needs no other part has a loop of its own, so that what follows from it needs no loop.
    """
    trace = jax.make_jaxpr(function, return_shape=True)
    closed, (_, shapes) = trace(first, jax.tree.map(lambda x: x[0], rows))
    (equations, results), inputs = _distinct(closed), closed.jaxpr.invars
    initial = dict(zip(inputs, jax.tree.leaves(first), strict=False))
    following, results = dict(zip(initial, results, strict=False)), results[len(initial) :]
    once, remaining = split(equations, inputs)
    constant = run_equations(once, dict(zip(closed.jaxpr.constvars, closed.consts, strict=True)))
    stacked: Known = dict(zip(inputs[len(initial) :], jax.tree.leaves(rows), strict=True))

    def one(
        part: Equations, given: Iterable[tuple[core.Var, Array]], wanted: Sequence[Atom]
    ) -> list[Array]:
        known = run_equations(part, constant | dict(given))
        return [value_of(known, x) for x in wanted]

    def together(part: Equations, wanted: Sequence[Atom]) -> list[Array]:
        year = lambda *row: one(part, zip(stacked, row, strict=True), wanted)  # noqa: E731
        return jax.vmap(year)(*stacked.values())

    def in_turn(part: Equations, ends: dict[core.Var, Atom], wanted: Sequence[Atom]) -> list[Array]:
        read = {*_variables([*ends.values(), *(x for equation in part for x in equation.invars)])}
        given = [x for x in stacked if x in read]

        def advance(values: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            known = zip([*ends, *given], [*values, *row], strict=True)
            outputs = one(part, known, [*ends.values(), *wanted])
            return outputs[: len(ends)], outputs[len(ends) :]

        length = len(jax.tree.leaves(rows)[0])
        return lax.scan(advance, [initial[x] for x in ends], [stacked[x] for x in given], length)[1]

    while following:
        before, after = split(remaining, following)
        early = variables_passed_on(before, after, [*following.values(), *results])
        early = [x for x in early if x not in constant]
        stacked.update(zip(early, together(before, early), strict=True))
        ends = {x: following.pop(x) for x in _first_stage(after, following)}
        recurrence = _needed(after, *ends.values())
        remaining = [x for x in after if x not in recurrence or _is_spread(x)]
        late = [*ends, *variables_passed_on(recurrence, remaining, [*following.values(), *results])]
        stacked.update(zip(late, in_turn(recurrence, ends, late), strict=True))
    return jax.tree.unflatten(jax.tree.structure(shapes), together(remaining, results))
