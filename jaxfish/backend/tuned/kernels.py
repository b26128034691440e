"""Joins a program's many small operations into a few functions, or kernels. No arithmetic is changed.

XLA's CPU runtime launches each fused operation separately, and from a pool of threads. For arrays of a
few dozen numbers that costs several times the arithmetic. It does compile a marked call as one function,
but in a time that grows faster than the call's size. So the calls made here are of a limited size.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jaxtyping import Array, PyTree

from jaxfish.backend.tuned import hlo
from jaxfish.backend.tuned.hlo import Body, Instruction, Module

MARK = "xla_cpu_small_call"

# The most operations in a kernel. A call has a cost for each array that it touches, which matters in a
# loop; so a loop is worth a larger kernel than a run of operations.
LOOP, RUN = 9000, 1000
# So many elements count as one more operation: long arrays gain little, and compile slowly.
_LONG = 256
_IN_TURN = 8  # operations; the runtime shares a longer list among its threads
_WIDEST = 48  # matrices to multiply; a kernel is slower than the runtime for large ones

_FREE = {"parameter", "constant", "get-tuple-element", "tuple", "bitcast"}
_CONTROL = {"while", "conditional", "call"}
# What a kernel is known to handle. The runtime keeps the rest, such as LAPACK and sorting.
_OPCODES = """abs add and atan2 atanh bitcast-convert broadcast ceil clamp compare concatenate convert copy
    cosine divide dot dynamic-slice dynamic-update-slice erf exponential exponential-minus-one floor
    fusion gather iota is-finite log log-plus-one logistic map maximum minimum multiply negate not or pad
    popcnt power reduce reduce-window remainder reshape reverse round-nearest-afz round-nearest-even
    rsqrt select shift-left shift-right-arithmetic shift-right-logical sign sine slice sqrt subtract
    tan tanh transpose xor"""
_PLAIN = {*_OPCODES.split(), *_CONTROL}


def _is_simple_product(dot: Instruction, body: Body) -> bool:
    """Tell whether a matrix product is small and has no transposed side.

    A transposed side would be ten times slower in a kernel.
    """
    named = {x.name: x for x in body}
    left, right = (named[x].dimensions for x in dot.operands)
    batch = len(left) + len(right) - len(dot.dimensions) - 2
    upright = f"lhs_contracting_dims={{{len(left) - 1}}}", f"rhs_contracting_dims={{{batch}}}"
    small = all(len(x) == 1 or max(x[-2:], default=0) <= _WIDEST for x in (left, right))
    return small and all(x in dot.rest for x in upright)


class _Pass:
    """The state of the rewriting of one module into kernels."""

    def __init__(self, module: Module) -> None:
        self.given, self.done = module.computations, dict[str, Body]()
        self.numbers, self.sizes = itertools.count(), dict[str, float]()
        for name, body in self.given.items():
            self.sizes[name] = sum(self.size(x, body) for x in body)
        self.launched = set(self.by_the_runtime(module.entry))

    def size(self, step: Instruction, body: Body) -> float:
        """Count the operations in an instruction, or return infinity if it cannot be in a kernel."""
        if step.opcode in _FREE:
            return 0
        plain = step.opcode in _PLAIN and "kind=kCustom" not in step.rest
        if not plain or (step.opcode == "dot" and not _is_simple_product(step, body)):
            return math.inf
        if step.opcode in ("fusion", *_CONTROL):
            return 1 + sum(self.sizes[x] for x in step.callees)
        in_place = step.opcode == "dynamic-update-slice"
        return 1 + (0 if in_place else math.prod(step.dimensions) / _LONG)

    def by_the_runtime(self, name: str) -> Iterator[str]:
        """Yield the name of this computation, and of those within it that are too large for a kernel."""
        yield name
        for step in (body := self.given[name]):
            if step.opcode in _CONTROL and MARK not in step.rest and self.size(step, body) > LOOP:
                for callee in step.callees:
                    yield from self.by_the_runtime(callee)

    def runs(self, body: Body) -> Iterator[range]:
        """Yield the range of instructions in this body that makes up each kernel."""
        places, total = list[int](), 0.0
        for at in [*_working(body), len(body)]:
            size = self.size(body[at], body) if at < len(body) else math.inf
            if places and total + size > RUN:
                if len(places) > 1 or body[places[0]].opcode in ("while", "conditional"):
                    yield range(places[0], places[-1] + 1)
                places, total = [], 0.0
            if size <= LOOP:
                places, total = [*places, at], total + size

    def called(self, body: Body, runs: Sequence[range], attributes: str = "") -> Body:
        """Return the body with each of these runs moved into a computation of its own."""
        shapes = {x.name: x.shape for x in body}
        last_use = {name: at for at, x in enumerate(body) for name in x.operands}
        new_body, reached = Body(), 0
        for run in runs:
            name, steps = f"{hlo.OURS}call.{next(self.numbers)}", body[run.start : run.stop]
            moved = [x for x in steps if x.opcode not in ("parameter", "constant")]
            made = {x.name for x in moved}
            inputs = [*dict.fromkeys(y for x in moved for y in x.operands if y not in made)]
            results = [x for x in moved if x.root or last_use.get(x.name, 0) >= run.stop]
            shape = f"({', '.join(x.shape for x in results)})"
            self.done[name] = [
                *hlo.parameters({x: shapes[x] for x in inputs}),
                *(x._replace(root="") for x in moved),
                Instruction(
                    hlo.ROOT, "%all", shape, "tuple", f"{', '.join(x.name for x in results)})"
                ),
            ]
            call = f"{', '.join(inputs)}), to_apply={name}{attributes}"
            new_body += [*body[reached : run.start], *(x for x in steps if x.name not in made)]
            new_body.append(Instruction("", f"{name}.call", shape, "call", call))
            new_body += [
                x._replace(opcode="get-tuple-element", rest=f"{name}.call), index={i}")
                for i, x in enumerate(results)
            ]
            reached = run.stop
        return new_body + body[reached:]

    def rewritten(self) -> dict[str, Body]:
        """Return the module's computations, with their operations joined into kernels.

        What the runtime still launches is nested in short lists, so that it keeps to one thread.
        """
        for name, body in self.given.items():
            if name in self.launched:
                mark = f', frontend_attributes={{{MARK}="true"}}'
                body = self.called(body, [*self.runs(body)], mark)
                while len(places := _working(body)) > _IN_TURN:
                    lists = (places[i : i + _IN_TURN] for i in range(0, len(places), _IN_TURN))
                    body = self.called(body, [range(x[0], x[-1] + 1) for x in lists if x[1:]])
            self.done[name] = body
        return self.done


def _working(body: Body) -> list[int]:
    return [at for at, x in enumerate(body) if x.opcode not in _FREE]


def joined(module: Module) -> Module:
    """Return the same program with its small operations joined into kernels."""
    return module._replace(computations=_Pass(module).rewritten())


def apart(function: Callable[..., PyTree], arrays: Sequence[Array]) -> Sequence[Array]:
    """Call a function so that XLA does not fuse it with what comes before or after. Return its leaves."""
    if jax.default_backend() != "cpu":
        return jax.tree.leaves(function(*arrays))
    return call_as_kernel(function, arrays)


def call_as_kernel(function: Callable[..., PyTree], arrays: Sequence[Array]) -> Sequence[Array]:
    """Call a function that XLA will compile as one kernel for the CPU. Return its leaves."""
    closed = jax.make_jaxpr(jax.jit(function))(*arrays)
    (call,), variables = closed.jaxpr.eqns, [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    known = dict(zip(variables, [*closed.consts, *arrays], strict=True))
    operands = [x.val if isinstance(x, core.Literal) else known[x] for x in call.invars]
    with set_xla_metadata(**{MARK: "true", "inlineable": "false"}):
        return call.primitive.bind(*operands, **call.primitive.get_bind_params(call.params))
