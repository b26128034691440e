"""Take work out of a loop. XLA's own pass for this adds half to the time of compilation."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import partial_eval
from jaxtyping import Array, PyTree

from jaxfish.inference.tangents import bind, kept

_VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "copy", "stop_gradient"}
_FREE = {*_VIEWS, "slice", "split", "dynamic_slice", "dynamic_update_slice", "convert_element_type"}
Equations = Sequence[core.JaxprEqn]
Known = dict[Any, Any]  # values by their variable


def _read(known: Known, atom: Any) -> Any:
    return atom.val if isinstance(atom, core.Literal) else known[atom]


def _bind(equation: core.JaxprEqn, known: Known) -> None:
    results = bind(equation, *(_read(known, x) for x in equation.invars))
    results = results if equation.primitive.multiple_results else [results]
    known.update(zip(equation.outvars, results, strict=True))


def _run(equations: Equations, known: Known) -> Known:
    known = dict(known)
    for equation in equations:
        _bind(equation, known)
    return known


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [x for x in atoms if not isinstance(x, core.Literal)]


def _distinct(jaxpr: core.Jaxpr) -> tuple[Equations, list[Any]]:
    """The equations, without any that repeats an earlier one, and the results.

    Equal values must enter a loop or a derivative as one, or all that depends on them is repeated.
    """
    twins: dict[Any, Any] = {}
    earlier: dict[Hashable, core.JaxprEqn] = {}

    def first(atom: Any) -> Any:
        return atom if isinstance(atom, core.Literal) else twins.get(atom, atom)

    def identity(atom: Any) -> Hashable:
        literal = isinstance(atom, core.Literal)
        return (atom.aval, np.asarray(atom.val).tobytes()) if literal else atom

    for equation in jaxpr.eqns:
        inputs = [*map(first, equation.invars)]
        key = equation.primitive, *equation.params.items(), *map(identity, inputs)
        twin = earlier.setdefault(key, equation.replace(invars=inputs))
        twins.update(zip(equation.outvars, twin.outvars, strict=True))
    return list(earlier.values()), [*map(first, jaxpr.outvars)]


def _split(equations: Equations, varying: Iterable[Any]) -> tuple[Equations, Equations]:
    """The equations that can be run before these variables are known, and those to run after."""
    late, before, after = set(varying), [], []
    for equation in equations:
        if waits := not late.isdisjoint(_variables(equation.invars)):
            late.update(equation.outvars)
        else:
            before.append(equation)
        # A broadcast is free where it is used, and a whole array to read if it is made beforehand.
        if waits or equation.primitive is core.primitives.broadcast_in_dim_p:
            after.append(equation)
    return before, after


def _needed(equations: Equations, *results: Any) -> Equations:
    wanted, found = set(_variables(results)), []
    for equation in reversed(equations):
        if not wanted.isdisjoint(equation.outvars):
            wanted.update(_variables(equation.invars))
            found.append(equation)
    return found[::-1]


def reaching(function: Callable[[dict[str, Array]], PyTree], named: dict[str, Array]) -> set[str]:
    """The names of the arrays that a function's results depend on."""
    jaxpr = jax.make_jaxpr(function)(named).jaxpr
    read = {
        x
        for result in jaxpr.outvars
        for e in _needed(jaxpr.eqns, result)
        for x in _variables(e.invars)
    }
    read.update(_variables(jaxpr.outvars))
    return {name for name, x in zip(sorted(named), jaxpr.invars, strict=True) if x in read}


def hoisted(function: Callable[[PyTree], PyTree], like: PyTree) -> Callable[[PyTree], PyTree]:
    """The same function, with whatever does not depend on its argument computed here, once."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(like)
    jaxpr, tree = closed.jaxpr, jax.tree.structure(shapes)
    equations, results = _distinct(jaxpr)
    before, after = _split(equations, jaxpr.invars)
    known = _run(before, dict(zip(jaxpr.constvars, closed.consts, strict=True)))

    def rest(argument: PyTree) -> PyTree:
        values = _run(
            after, known | dict(zip(jaxpr.invars, jax.tree.leaves(argument), strict=True))
        )
        return jax.tree.unflatten(tree, [_read(values, x) for x in results])

    return rest


def pruned(function: Callable[[], PyTree]) -> PyTree:
    """A closure's result, without whatever its loops carry that never reaches that result."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr, used, _ = partial_eval.dce_jaxpr_consts(closed.jaxpr, [True] * len(closed.out_avals))
    results = jax.core.eval_jaxpr(jaxpr, [*itertools.compress(closed.consts, used)])
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _size(variable: Any) -> int:
    return variable.aval.size


def _inlined(closed: core.ClosedJaxpr, *arguments: Any) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))
    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            results = _inlined(
                equation.params["jaxpr"], *(_read(known, x) for x in equation.invars)
            )
            known.update(zip(equation.outvars, results, strict=True))
        else:
            _bind(equation, known)
    return [_read(known, x) for x in jaxpr.outvars]


def flattened(
    function: Callable[[PyTree], PyTree], like: PyTree
) -> tuple[Known, list[Any], Equations, list[Any]]:
    """A function's constants, inputs, equations and results, with no inner calls and nothing twice."""
    nested = jax.make_jaxpr(function)(like)
    closed = jax.make_jaxpr(functools.partial(_inlined, nested))(*jax.tree.leaves(like))
    jaxpr, (equations, results) = closed.jaxpr, _distinct(closed.jaxpr)
    known = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    return known, jaxpr.invars, _needed(equations, *results), results


def tightened(function: Callable[[PyTree], PyTree], like: PyTree) -> Callable[[PyTree], PyTree]:
    """`hoisted`, for a long body that mixes numbers, vectors and matrices.

    XLA would redo a value's whole history for each of its uses, and for each element that it is spread
    over. Here such values are computed once.
    """
    trees = []

    def noted(argument: PyTree) -> PyTree:
        trees.append(jax.tree.structure(found := function(argument)))
        return found

    known, inputs, equations, results = flattened(noted, like)
    before, after = _split(equations, inputs)
    uses, spread = Counter(_variables(results)), set()
    for equation in reversed(after):
        made = equation.outvars[0]
        for x in _variables(equation.invars):
            view = equation.primitive.name in _VIEWS
            uses[x] += uses[made] if view else 1
            if _size(made) > _size(x) or (view and made in spread):
                spread.add(x)

    def run(equations: Equations, known: Known) -> Known:
        work: Counter[Any] = Counter()
        for equation in equations:
            _bind(equation, known)
            name = equation.primitive.name
            cost = sum(work[x] for x in _variables(equation.invars)) + (name not in _FREE)
            for x in equation.outvars if name != "reduce_sum" else ():
                repeated = (cost > 0 and x in spread) or (cost > 1 and uses[x] > 1)
                if repeated and name not in _VIEWS and known[x].dtype == float:
                    known[x] = kept(known[x])
                else:
                    work[x] = cost
        return known

    known = run(before, known)

    def rest(argument: PyTree) -> PyTree:
        values = run(after, known | dict(zip(inputs, jax.tree.leaves(argument), strict=True)))
        return jax.tree.unflatten(trees[0], [_read(values, x) for x in results])

    return rest


def _handed_on(own: Equations, later: Equations, results: Sequence[Any]) -> list[Any]:
    """What these equations make, and the later ones or the results will read."""
    made, remade = ({x for equation in part for x in equation.outvars} for part in (own, later))
    wanted = _variables([*(x for equation in later for x in equation.invars), *results])
    return [x for x in dict.fromkeys(wanted) if x in made and x not in remade]


def scanned(
    function: Callable[[Array, PyTree], tuple[Array, Array]], first: Array, rows: PyTree
) -> Array:
    """What `lax.scan` stacks. Only the recurrence runs in turn; the rest takes all rows at once."""
    closed = jax.make_jaxpr(function)(first, jax.tree.map(lambda x: x[0], rows))
    equations, (following, result) = _distinct(closed.jaxpr)
    state, *inputs = closed.jaxpr.invars
    once, yearly = _split(equations, closed.jaxpr.invars)
    before, after = _split(yearly, [state])
    recurrence = _needed(after, following)
    remaining = [x for x in after if x not in recurrence or x in before]
    constant = _run(once, dict(zip(closed.jaxpr.constvars, closed.consts, strict=True)))
    stacked: Known = dict(zip(inputs, jax.tree.leaves(rows), strict=True))

    def one(part: Equations, row: Sequence[Array], wanted: list[Any], given: Known) -> list[Any]:
        known = _run(part, constant | dict(zip(stacked, row, strict=True)) | given)
        return [_read(known, x) for x in wanted]

    def together(part: Equations, wanted: list[Any]) -> list[Array]:
        return jax.vmap(lambda *row: one(part, row, wanted, {}))(*stacked.values())

    def advance(value: Array, row: list[Array]) -> tuple[Array, list[Array]]:
        moved, *kept = one(recurrence, row, [following, *late], {state: value})
        return moved, kept

    early = [x for x in _handed_on(before, after, [following, result]) if x not in constant]
    late = [state, *_handed_on(recurrence, remaining, [result])]
    stacked.update(zip(early, together(before, early), strict=True))
    stacked.update(zip(late, lax.scan(advance, first, [*stacked.values()])[1], strict=True))
    return together(remaining, [result])[0]
