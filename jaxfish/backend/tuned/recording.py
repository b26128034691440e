"""Recording of a JAX function as a graph of scalar operations, by way of its jaxpr."""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from jaxfish.backend import packing
from jaxfish.backend.compiler import Form
from jaxfish.backend.tape.graph import ONE, ZERO, Graph, Nodes, UnsupportedError
from jaxfish.backend.tape.operations import Operation
from jaxfish.backend.tape.recorded import INPUT, Recorded
from jaxfish.backend.tuned import primitives
from jaxfish.backend.tuned.tangents import Atom, bind, scan_counts, shape_of

_TYPES = {np.dtype(x) for x in ("float64", "int64", "int32", "uint32", "bool", jax.dtypes.float0)}
_CALLS = {"jit", "closed_call", "eval_jaxpr", "remat2"}
# `jnp.interp` searches with unsigned integers. Other arithmetic on them could overflow unnoticed.
_FOR_UNSIGNED = {
    "add",
    "sub",
    "div",
    "lt",
    "broadcast_in_dim",
    "convert_element_type",
    "scan",
    "jit",
}
_RULES = primitives.RULES | primitives.SUMS
Known = dict[core.Var, Nodes | primitives.Product]


def _kind(atom: Atom) -> str:
    return getattr(atom.aval, "dtype", np.dtype(object)).kind


class _Recorder:
    """The state of one recording.

    Attributes:
        order: How many times the nodes that are being added will be differentiated.
        is_used: The node that tells whether JAX would run those nodes. A tape also runs the branches that
            are not taken and one more turn of each loop, and a loop inside those might never end.
    """

    def __init__(self) -> None:
        self.graph, self.order, self.is_used = Graph(), 0, np.array(ONE)

    def constant(self, value: PyTree) -> Nodes:
        """Return the nodes of a constant. The tangent of an integer has no value, and is taken as zero."""
        has_no_value = getattr(value, "dtype", None) == jax.dtypes.float0
        return self.graph.constant(np.zeros(value.shape) if has_no_value else value)

    def read(self, known: Known, atoms: Sequence[Atom]) -> list[Nodes]:
        """Return the nodes of some variables and literals."""
        for x in atoms:
            if isinstance(x, core.Var):
                known[x] = primitives.nodes_of(self.graph, known[x])
        return self.look_up(known, atoms)

    def look_up(self, known: Known, atoms: Sequence[Atom]) -> list[PyTree[Nodes]]:
        """Do as `read`, but leave each `primitives.Product` as it is."""
        return [self.constant(x.val) if isinstance(x, core.Literal) else known[x] for x in atoms]

    def begin(
        self, jaxpr: core.Jaxpr, constants: Sequence[PyTree], inputs: Sequence[Nodes]
    ) -> Known:
        """Return the nodes of a jaxpr's constants and arguments."""
        if any(
            isinstance(x, jax.core.Tracer) or jax.typeof(x).dtype not in _TYPES for x in constants
        ):
            raise UnsupportedError("it has a constant that is not a plain array")
        nodes = [*map(self.constant, constants), *inputs]
        return dict(zip([*jaxpr.constvars, *jaxpr.invars], nodes, strict=True))

    def call(
        self, closed: core.ClosedJaxpr | core.Jaxpr, inputs: Sequence[Nodes], lazily: bool = False
    ) -> list[Nodes]:
        """Record a jaxpr, and return its results. If `lazily`, they are as `look_up` gives them."""
        jaxpr = closed.jaxpr if isinstance(closed, core.ClosedJaxpr) else closed
        known = self.begin(jaxpr, getattr(closed, "consts", ()), inputs)
        for equation in jaxpr.eqns:
            self.record(equation, known)
        return (self.look_up if lazily else self.read)(known, jaxpr.outvars)

    def call_if(
        self, condition: Nodes, closed: core.ClosedJaxpr, inputs: Sequence[Nodes]
    ) -> list[Nodes]:
        """Record a jaxpr whose results are used only if the condition is true."""
        outer, self.is_used = self.is_used, self.graph.select(self.is_used, condition, ZERO)
        results, self.is_used = self.call(closed, inputs), outer
        return results

    def record_needed(self, jaxpr: core.Jaxpr, known: Known, wanted: Sequence[Atom]) -> list[Nodes]:
        """Record those equations of a jaxpr that the wanted results need, unless they are known already."""
        needed, equations = {x for x in wanted if isinstance(x, core.Var)}, []
        for equation in reversed(jaxpr.eqns):
            if any(x in needed and x not in known for x in equation.outvars):
                equations.append(equation)
                needed.update(x for x in equation.invars if isinstance(x, core.Var))
        for equation in reversed(equations):
            self.record(equation, known)
        return self.read(known, wanted)

    def record(self, equation: core.JaxprEqn, known: Known) -> None:
        """Record one equation, and add its results to what is known."""
        name, parameters = equation.primitive.name, equation.params
        takes_products = name in primitives.SUMS or name in _CALLS
        operands = (self.look_up if takes_products else self.read)(known, equation.invars)
        kind = _kind(equation.invars[0]) if operands else ""
        if any(getattr(x.aval, "dtype", None) not in _TYPES for x in equation.outvars):
            raise UnsupportedError(f"its {name} gives {equation.outvars[0].aval}")
        if kind == "u" and name not in _FOR_UNSIGNED:
            raise UnsupportedError(f"it uses {name} on unsigned integers")
        if rule := primitives.RULES_BY_KIND.get((name, kind.replace("u", "i"))) or _RULES.get(name):
            results = rule(self.graph, *operands, **parameters)
        elif name in _CALLS:
            results = self.call(
                parameters.get("jaxpr") or parameters["call_jaxpr"], operands, lazily=True
            )
        elif name == "name":
            is_input = parameters["name"] == INPUT
            results = self.graph.inputs(operands[0].shape) if is_input else operands[0]
        elif name in _COMPOSITE:
            results = _COMPOSITE[name](self, operands, equation)
        else:
            raise UnsupportedError(f"it uses {name}")
        if name in ("add", "sub", "convert_element_type") and _kind(equation.outvars[0]) == "u":
            results = primitives.wrapped(self.graph, results)
        if not equation.primitive.multiple_results:
            results = [results]
        for variable, nodes in zip(equation.outvars, results, strict=True):
            shape = shape_of(variable)
            is_whole = isinstance(nodes, primitives.Product) or nodes.shape == shape
            known[variable] = nodes if is_whole else np.broadcast_to(nodes, shape)

    def scan(self, operands: list[Nodes], equation: core.JaxprEqn) -> list[Nodes]:
        """Record every turn of a scan."""
        parameters, (constant_count, carry_count) = equation.params, scan_counts(equation)
        constants, operands = operands[:constant_count], operands[constant_count:]
        carried, columns = operands[:carry_count], operands[carry_count:]
        stacks = [np.empty(shape_of(x), np.int32) for x in equation.outvars[carry_count:]]
        for turn in range(parameters["length"])[:: -1 if parameters["reverse"] else 1]:
            row = [column[turn, ...] for column in columns]
            results = self.call(parameters["jaxpr"], [*constants, *carried, *row])
            carried = results[:carry_count]
            for stack, result in zip(stacks, results[carry_count:], strict=True):
                stack[turn] = result
        return [*carried, *stacks]

    def while_loop(self, operands: list[Nodes], equation: core.JaxprEqn) -> list[Nodes]:
        """Record a while loop, as a body that is repeated and whose last run is discarded.

        The loop's last node depends on all its variables, and they on it, so a tape has all or none.
        """
        graph, parameters = self.graph, equation.params
        tested, used = parameters["cond_nconsts"], parameters["body_nconsts"]
        first = operands[tested + used :]
        carried = [graph.append(Operation.CARRY, ZERO, ZERO, x) for x in first]
        (goes_on,) = self.call(parameters["cond_jaxpr"], [*operands[:tested], *carried])
        repeats = graph.select(self.is_used, graph.reduce(Operation.MAXIMUM, goes_on.ravel()), ZERO)
        results = self.call_if(
            repeats, parameters["body_jaxpr"], [*operands[tested:][:used], *carried]
        )
        following = []
        for new, old in zip(results, carried, strict=True):
            # Under `vmap`, each case has its own condition.
            condition = goes_on.reshape(goes_on.shape + (1,) * (old.ndim - goes_on.ndim))
            following.append(graph.append(Operation.SELECT, condition, new, old))
        variables, updates = (np.concatenate(x, axis=None) for x in (carried, following))
        end = graph.append(Operation.REPEAT, repeats, variables[0], graph.sum(variables))
        graph.rows[variables, 1], graph.rows[variables, 2] = end, updates
        return carried

    def cond(self, operands: list[Nodes], equation: core.JaxprEqn) -> list[Nodes]:
        """Record every branch of a conditional. No derivative passes through one that is not taken."""
        graph, (which, *arguments), results = self.graph, operands, []
        branches = equation.params["branches"]
        if graph.is_constant(which):
            return self.call(branches[int(graph.values[which])], arguments)
        for number, branch in enumerate(branches):
            is_taken = graph.apply(Operation.EQUAL, which, graph.constant(number))
            guarded = [graph.select(is_taken, x, graph.link(x)) for x in arguments]
            results.append(self.call_if(is_taken, branch, guarded))
        return [primitives.RULES["select_n"](graph, which, *x) for x in zip(*results, strict=True)]

    def needs_derivative(self, operands: list[Nodes]) -> bool:
        """Tell whether a function of these operands will be differentiated, and is not itself a tangent."""
        return self.order > 0 and not any(self.graph.is_tangent[x].any() for x in operands)

    def derivative_rule(
        self,
        rule: core.Jaxpr,
        constants: Sequence[PyTree],
        operands: list[Nodes],
        varying: list[Nodes],
    ) -> list[Nodes]:
        """Record a rule from the operands, and the tangents of those that vary, to results and tangents.

        The rule is given tangents that are zero in value and have the operands' derivatives. Its tangents
        then have the derivatives that the results should have.
        """
        graph = self.graph
        tangents = [graph.link(np.full(x.shape, ZERO), x) for x in varying]
        for tangent in tangents:
            graph.is_tangent[tangent] = True
        had_tangents, graph.has_tangents, self.order = graph.has_tangents, True, self.order - 1
        known = self.begin(rule, constants, [*operands, *tangents])
        results = self.record_needed(rule, known, rule.outvars)
        graph.has_tangents, self.order = had_tangents, self.order + 1
        return results

    def custom_jvp(self, operands: list[Nodes], equation: core.JaxprEqn) -> list[Nodes]:
        """Record a function that has its own derivative, by recording that derivative's rule."""
        parameters = equation.params
        if not self.needs_derivative(operands):
            return self.call(parameters["call_jaxpr"], operands)
        arguments = operands[parameters["num_consts"] :]
        rule, constants, is_zero = parameters["jvp_jaxpr_fun"].call_wrapped(
            *[False] * len(arguments)
        )
        results = self.derivative_rule(rule, constants, arguments, arguments)
        derivatives = iter(results[len(is_zero) :])
        return [
            self.graph.link(value, ZERO if zero else next(derivatives))
            for value, zero in zip(results, is_zero, strict=False)
        ]

    def high_level(self, operands: list[Nodes], equation: core.JaxprEqn) -> list[Nodes]:
        """Record a high-level operation of JAX 0.12, such as `custom_root`, which has its own derivative."""
        types = [x.aval for x in equation.invars]
        real = [i for i, x in enumerate(equation.invars) if _kind(x) == "f"]
        if not (real and self.needs_derivative(operands) and "f" in map(_kind, equation.outvars)):
            expand = functools.partial(equation.primitive.to_lojax, **equation.params)
            return self.call(jax.make_jaxpr(expand)(*types), operands)

        def rule(given: list[Array], tangents: list[Array]) -> PyTree:
            def of_real(*values: Array) -> list[Array]:
                return bind(
                    equation,
                    *(dict(enumerate(given)) | dict(zip(real, values, strict=True))).values(),
                )

            return jax.jvp(of_real, [given[i] for i in real], tangents)

        try:
            closed = jax.make_jaxpr(rule)(types, [types[i] for i in real])
        except (TypeError, NotImplementedError) as error:
            raise UnsupportedError("it has a function without a forward derivative") from error
        varying = [operands[i] for i in real]
        results = self.derivative_rule(closed.jaxpr, closed.consts, operands, varying)
        return [*map(self.graph.link, results[: len(results) // 2], results[len(results) // 2 :])]


_COMPOSITE = {
    "scan": _Recorder.scan,
    "while": _Recorder.while_loop,
    "cond": _Recorder.cond,
    "call_hi_primitive": _Recorder.high_level,
    "custom_jvp_call": _Recorder.custom_jvp,
}


def record(
    function: Callable[[PyTree], dict[str, PyTree]], form: Form, orders: Mapping[str, int]
) -> Recorded:
    """Trace a function, and record its results in a new graph. `recorded.Recorder` explains `orders`."""
    closed, shapes = jax.make_jaxpr(
        lambda *leaves: function(form.tree.unflatten(leaves)), return_shape=True
    )(*packing.examples(form.layout))
    if closed.effects:
        raise UnsupportedError("it has side effects")
    recorder = _Recorder()
    inputs = [recorder.graph.inputs(shape) for shape, _ in form.layout]
    known = recorder.begin(closed.jaxpr, closed.consts, inputs)
    variables, results = jax.tree.unflatten(jax.tree.structure(shapes), closed.jaxpr.outvars), {}
    for name in sorted(variables, key=lambda name: -orders.get(name, 0)):
        recorder.order, (wanted, tree) = orders.get(name, 0), jax.tree.flatten(variables[name])
        results[name] = jax.tree.unflatten(
            tree, recorder.record_needed(closed.jaxpr, known, wanted)
        )
    return Recorded(recorder.graph, np.concatenate(inputs, axis=None), results, shapes)
