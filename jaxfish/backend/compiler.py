"""Compilation of a pure function of a tree of arrays into a program from vector to vector."""

import dataclasses
import math
import re
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float, PyTree

from jaxfish import collector, progress
from jaxfish.backend import background, cache, packing, passes, user_code

Outputs = Mapping[str, Any]
"""Arrays in nested dicts with string keys."""

# Measured on the production model: each shortens compilation or running, and none changes a result
# beyond rounding.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_multi_thread_eigen": False,  # which lets small matrix products into a kernel
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_llvm_disable_expensive_passes": True,
}
# LLVM's optimisation level. At 0, compilation takes half as long and running thrice as long.
LEVEL = 2
_SKIPPED = [
    "algsimp",  # which rewrites some operations into ones that a kernel runs a third as fast
    "cpu-parallel-task-assigner",
    "reshape-mover",
    "simplify-while-loops",
    "tree_reduction_rewriter",
    "while-loop-invariant-code-motion",
]


IN_TURN, _CALL_SIZE = 32, 20_000  # the most cases in a call, and about the most numbers


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class UserFunction:
    """A wrapper for a user's function or object among a program's arguments.

    It may read anything, so each one is traced afresh and identified by the program that results.
    """

    part: Any = dataclasses.field(compare=False, repr=False)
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


class Compiled(NamedTuple):
    """A program from one row per case to one row per case, with the meaning of its output.

    An input row begins with 1 if it holds a case, and 0 if it is spare. Spare rows come last.
    """

    run: jax.stages.Compiled
    directory: dict[str, Any]
    lapack: bool  # whether it calls LAPACK or BLAS


def on_cpu() -> bool:
    """Tell whether programs run on the CPU."""
    return jax.default_backend() == "cpu"


def _options(program: str, level: int) -> dict[str, Any]:
    # Vectors of eight gain 8% where last axes fill them, and lose as much where they leave remainders.
    lengths = [*map(int, re.findall(r"(\d+)xf64>", program))]
    filled = sum(n for n in lengths if n % 8 == 0) > sum(lengths) / 2
    return _CPU_OPTIONS | {
        "xla_backend_optimization_level": level,
        "xla_disable_hlo_passes": ",".join(_SKIPPED),
        "xla_cpu_prefer_vector_width": 512 if filled else 256,
    }


def _compile(lowered: jax.stages.Lowered, text: str, level: int) -> jax.stages.Compiled:
    if not on_cpu():
        return lowered.compile()
    passes.install()
    return lowered.compile(_options(text, level))


def _compile_or_fall_back(
    function: Callable[[PyTree], Outputs], form: Form, lowered: jax.stages.Lowered, text: str
) -> tuple[jax.stages.Compiled, str | None]:
    """Compile with our passes or, failing that, without. Return the program and any failure.

    The options that go with our passes leave work for them to finish, so the second attempt takes
    XLA's own. It also needs another name, since the passes know a program by its name.
    """
    try:
        return background.run(lambda: _compile(lowered, text, form.level)), None
    except (CancelledError, MemoryError):
        raise
    except Exception as error:
        if not on_cpu():
            raise
        failure = f"{type(error).__name__}: {error}".splitlines()[0][:200]
    plain, _ = _lower(function, form, name="plain_program")
    options: dict[str, Any] = {"xla_backend_optimization_level": form.level}
    return background.run(lambda: plain.compile(options)), failure


def _describe(function: Callable[[PyTree], Outputs], form: Form) -> str | None:
    """Describe a program by its function and form, or return None if they do not determine it.

    The package's own code is part of every cache key, so its programs need no more than this.
    Anyone else's code may have changed, and has to be traced to be recognised.
    """
    parts: list[Any] = [function, *(kind for kind, _ in user_code.nodes(form.tree))]
    if UserFunction in parts or not all(map(user_code.is_own, parts)):
        return None
    # A tree prints its classes without their modules, and some of ours share a name.
    description = f"{[f'{part.__module__}.{part.__qualname__}' for part in parts]} {form}"
    static_classes = re.findall(r"<class '([\w.]+)", description)
    if not all(name.startswith(("jaxfish.", "numpyro.")) for name in static_classes):
        return None
    return None if " at 0x" in description else description  # an address says nothing of an object


def build(function: Callable[[PyTree], Outputs], form: Form, label: str) -> Compiled:
    """Find the program in the cache, or compile it and put it there."""
    description, use_cache = _describe(function, form), cache.is_usable()
    is_own_code = description is not None

    def load(description: str) -> tuple[jax.stages.Compiled, Any] | None:
        if not use_cache:
            return None
        return background.run(lambda: cache.load(description, form.shape, form.device))

    entry = load(description) if description else None
    if entry is None:
        with progress.task(f"Compiling {label}"), collector.paused():
            lowered, note = _lower(function, form)
            text = lowered.as_text()
            note["lapack"] = "lapack_" in text or "blas_" in text
            if description is None:
                description = f"{text}{note} {form.device} {form.level}"
                entry = load(description)
            if entry is None:
                compiled, failure = _compile_or_fall_back(function, form, lowered, text)
                entry = compiled, note | {"failure": failure}
                collector.release_freed_memory()
                # It is lowering that binds JAX to LAPACK, or to a function such as `jax.debug.print`.
                needs_lowering = (is_own_code and note["lapack"]) or "python_cpu_callback" in text
                if use_cache and not needs_lowering and cache.is_usable():
                    cache.store(description, *entry, form.device)
                    collector.release_freed_memory()
    run, note = entry
    if note["failure"]:
        progress.note(
            f"jaxfish could not apply its own optimisations to {label}. The results are the same, "
            f"but will take longer. The cause was {note['failure']}"
        )
    layout = tuple((tuple(shape), kind) for shape, kind in note["layout"])
    return Compiled(run, packing.directory(note["paths"], layout), note["lapack"])


def _lower(
    function: Callable[[PyTree], Outputs], form: Form, name: str = passes.PROGRAM
) -> tuple[jax.stages.Lowered, dict[str, Any]]:
    """Trace the function into a program over rows of cases. Also return its outputs' paths and layout."""
    note: dict[str, Any] = {}

    def one(vector: Float[Array, " n"]) -> Float[Array, " m"]:
        outputs = function(form.tree.unflatten(packing.unpack(vector, form.layout)))
        named = jax.tree.leaves_with_path(outputs)
        arrays = [jnp.asarray(x) for _, x in named]
        note["paths"] = [[entry.key for entry in path] for path, _ in named]
        note["layout"] = packing.layout_of(arrays)
        return jnp.concatenate([x.ravel().astype(float) for x in arrays])

    traced = jax.jit(one, inline=True)

    def rows(given: Float[Array, "case n"]) -> Float[Array, "case m"]:
        count, vectors = given[:, 0].sum().astype(int), given[:, 1:]
        if form.width > 1:
            return jax.vmap(one)(vectors)
        blank = jnp.zeros((len(given), traced.eval_shape(vectors[0]).size))

        def fill(i: Array, done: Array) -> Array:
            return lax.dynamic_update_index_in_dim(done, traced(vectors[i]), i, 0)

        return lax.fori_loop(0, count, fill, blank)

    rows.__name__ = name
    place = jax.sharding.SingleDeviceSharding(jax.local_devices()[form.device])
    return jax.jit(rows).lower(jax.ShapeDtypeStruct(form.shape, float, sharding=place)), note
