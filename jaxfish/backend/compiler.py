"""Tracing of a pure function of a tree of arrays into a program from vector to vector."""

import dataclasses
import functools
import math
import uuid
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float, PyTree

from jaxfish import backend
from jaxfish.backend import packing
from jaxfish.backend.fusion import inlined

Outputs = Mapping[str, PyTree]
"""Arrays in nested dicts with string keys."""

# LLVM's optimisation level in the tuned backend. At 0, compilation takes half as long and running
# thrice as long.
LEVEL = 2
IN_TURN, _CALL_SIZE = 32, 20_000  # the most cases in a call, and about the most numbers


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class UserFunction:
    """A wrapper for a user's function or object among a program's arguments.

    It may read anything, so each one is traced afresh and identified by the program that results.
    """

    part: object = dataclasses.field(compare=False, repr=False)
    stamp: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)


def unwrap_user_functions(tree: PyTree) -> PyTree:
    """Return the tree with each `UserFunction` replaced by what it holds."""
    return jax.tree.map(
        lambda x: x.part if isinstance(x, UserFunction) else x,
        tree,
        is_leaf=lambda x: isinstance(x, UserFunction),
    )


class Form(NamedTuple):
    """The structure of a program's input and its compilation options, which together select a program."""

    tree: PyTreeDef
    layout: packing.Layout
    width: int  # cases that run side by side, through vmap
    in_turn: int = IN_TURN  # the most cases in a call, without vmap
    device: int = 0
    level: int = LEVEL

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one call's input: a row for each case, with a flag and then its packed numbers.

        A call has a fixed cost of half a small fit, and a further cost for each row.
        """
        size = 1 + sum([math.prod(shape) for shape, _ in self.layout])
        return self.width if self.width > 1 else max(1, min(self.in_turn, _CALL_SIZE // size)), size


class Signature(NamedTuple):
    """What tracing reveals about a program: its output's paths and layout, and the libraries it calls."""

    paths: list[list[str]]
    layout: packing.Layout
    lapack: bool  # whether it calls LAPACK or BLAS


class Lowered(NamedTuple):
    """A traced program that is ready for the compiler, with its text."""

    program: jax.stages.Lowered
    text: str
    signature: Signature


@dataclasses.dataclass(frozen=True)
class Compiled:
    """A program from one row per case to one row per case, with the meaning of its output.

    An input row begins with 1 if it holds a case, and 0 if it is spare. Spare rows come last.
    """

    run: jax.stages.Compiled
    signature: Signature

    @functools.cached_property
    def directory(self) -> packing.Directory:
        """The place of each array in a row of output."""
        return packing.directory(self.signature.paths, self.signature.layout)


def on_cpu() -> bool:
    """Tell whether programs run on the CPU."""
    return jax.default_backend() == "cpu"


def build(function: Callable[[PyTree], Outputs], form: Form, label: str) -> Compiled:
    """Have the backend that is in use compile a program, or find one that it has stored."""
    return backend.current().build(function, form, label)


def lower(
    function: Callable[[PyTree], Outputs],
    form: Form,
    name: str,
    finish: Callable[[jax.stages.Traced], jax.stages.Lowered] = jax.stages.Traced.lower,
) -> Lowered:
    """Trace a function into a program of this name, over rows of cases, and lower it with `finish`."""
    paths: list[list[str]] = []
    layout: packing.Layout = ()

    def one(vector: Float[Array, " n"]) -> Float[Array, " m"]:
        nonlocal paths, layout
        outputs = function(form.tree.unflatten(packing.unpack(vector, form.layout)))
        named = jax.tree.leaves_with_path(outputs)
        arrays = [jnp.asarray(x) for _, x in named]
        paths = [[entry.key for entry in path] for path, _ in named]
        layout = packing.layout_of(arrays)
        return jnp.concatenate([x.ravel().astype(float) for x in arrays])

    traced = inlined(one)

    def rows(given: Float[Array, "case n"]) -> Float[Array, "case m"]:
        count, vectors = given[:, 0].sum().astype(int), given[:, 1:]
        if form.width > 1:
            return jax.vmap(one)(vectors)
        blank = jnp.zeros((len(given), jax.eval_shape(traced, vectors[0]).size))

        def fill(i: Array, done: Array) -> Array:
            return lax.dynamic_update_index_in_dim(done, traced(vectors[i]), i, 0)

        return lax.fori_loop(0, count, fill, blank)

    rows.__name__ = name
    place = jax.sharding.make_single_device_sharding(jax.local_devices()[form.device])
    program = finish(jax.jit(rows).trace(jax.ShapeDtypeStruct(form.shape, float, sharding=place)))
    text = program.as_text()
    return Lowered(program, text, Signature(paths, layout, "lapack_" in text or "blas_" in text))
