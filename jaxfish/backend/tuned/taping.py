"""Making a tape, and compiling the loops that interpret tapes, unless the cache holds them already."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxfish import collector, progress
from jaxfish.backend import background, packing
from jaxfish.backend.compiler import Form
from jaxfish.backend.interface import Function
from jaxfish.backend.tape.assembly import Tape
from jaxfish.backend.tape.graph import UnsupportedError
from jaxfish.backend.tape.recorded import Recorder
from jaxfish.backend.tuned import cache, compilation, kernels, log, recording

_NO_TAPE = b""  # what the cache holds for a function that cannot be put on a tape


def build_tape(
    function: Callable[[PyTree], dict[str, PyTree]],
    make_tape: Callable[[Recorder], Tape],
    form: Form,
    label: str,
) -> Tape | None:
    """Find a tape in the cache, or make it and put it there. A tape of a user's code is never stored."""
    description = compilation.describe(function, form) if cache.is_usable() else None
    if description and (body := cache.read(description, kind=cache.TAPE)) is not None:
        return None if body == _NO_TAPE else Tape.from_bytes(body)
    try:
        with progress.task(f"Recording {label}"), collector.paused():
            tape = make_tape(functools.partial(recording.record, function, form))
    except UnsupportedError as cause:
        if description is None:  # The code is the user's, who may be able to remove the cause.
            progress.note(f"jaxfish must compile {label}, which takes longer, because {cause}.")
        tape = None
    if description and cache.is_usable():
        cache.write(description, _NO_TAPE if tape is None else tape.to_bytes(), kind=cache.TAPE)
    return tape


def as_one_step(function: Function) -> Function:
    """Make a loop's body a call of its own, where XLA needs that.

    From JAX 0.12, XLA does not compile a loop as one kernel if threads could share the steps of its body.
    """
    if jax.__version_info__ < (0, 11):
        return function

    def step(state: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(state)
        rebuild = functools.partial(jax.tree.unflatten, tree)
        return rebuild(kernels.call_as_kernel(lambda *x: function(rebuild(x)), leaves))

    return step


def compile_loop(
    function: Callable[..., Array], *examples: Array | np.ndarray
) -> Callable[..., Array]:
    """Compile a function as one kernel for the CPU, which may overwrite its first argument."""
    return _compile_loop(function, *((x.shape, x.dtype.name) for x in examples))


@functools.cache
def _compile_loop(
    function: Callable[..., Array], *layout: tuple[tuple[int, ...], str]
) -> Callable[..., Array]:
    description, cpu = f"{function.__module__}.{function.__name__} {layout}", _cpu()

    def load() -> jax.stages.Compiled | None:
        zeros = [packing.aligned_zeros(shape, np.dtype(kind)) for shape, kind in layout]
        body = cache.read(description)
        return None if body is None else cache.deserialise(body, cpu, zeros)

    if cache.is_usable() and (program := background.run(log.quiet()(load))):
        return program
    place = jax.sharding.make_single_device_sharding(cpu)
    shapes = [jax.ShapeDtypeStruct(shape, kind, sharding=place) for shape, kind in layout]
    kernel = jax.jit(lambda *arrays: kernels.call_as_kernel(function, arrays)[0], donate_argnums=0)
    lowered, options = kernel.lower(*shapes), compilation.CPU_OPTIONS
    if len(shapes[0].shape) > 1:
        # At level 2, LLVM unrolls a short last axis and cannot vectorise it.
        options = options | {
            "xla_backend_optimization_level": 1,
            "xla_cpu_prefer_vector_width": 512,
        }
    # XLA takes numbers as options, which the annotations of JAX 0.10 leave out.
    program = background.run(lambda: lowered.compile(options))  # type: ignore[arg-type, unused-ignore]
    if cache.is_usable() and (body := cache.serialise(program)):
        cache.write(description, body)
    return program


def _cpu() -> jax.Device:
    return jax.local_devices(backend="cpu")[0]
