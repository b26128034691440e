"""Compiling a program with our own options and passes, unless the cache holds it already."""

import re
from collections.abc import Callable
from concurrent.futures import CancelledError

import jax
from jaxtyping import PyTree

from jaxfish import collector, progress
from jaxfish.backend import background, compiler, user_code
from jaxfish.backend.compiler import Compiled, Form, Lowered, Outputs, UserFunction
from jaxfish.backend.tuned import cache, log, lowering, passes

Options = dict[str, str | bool | int]

# Measured on the production model: each shortens compilation or running, and none changes a result
# beyond rounding.
CPU_OPTIONS: Options = {
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_cpu_multi_thread_eigen": False,  # which lets small matrix products into a kernel
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_llvm_disable_expensive_passes": True,
}
if jax.__version_info__ < (0, 11):  # later releases have only the new emitters
    CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False
_SKIPPED = [
    "algsimp",  # which rewrites some operations into ones that a kernel runs a third as fast
    "cpu-parallel-task-assigner",
    "reshape-mover",
    "simplify-while-loops",
    "tree_reduction_rewriter",
    "while-loop-invariant-code-motion",
]


def _options(program: str, level: int) -> Options:
    # Vectors of eight gain 8% where last axes fill them, and lose as much where they leave remainders.
    lengths = [*map(int, re.findall(r"(\d+)xf64>", program))]
    filled = sum(n for n in lengths if n % 8 == 0) > sum(lengths) / 2
    return CPU_OPTIONS | {
        "xla_backend_optimization_level": level,
        "xla_disable_hlo_passes": ",".join(_SKIPPED),
        "xla_cpu_prefer_vector_width": 512 if filled else 256,
    }


def _compile(lowered: Lowered, options: Options | None) -> Compiled:
    @log.quiet()
    def run() -> jax.stages.Compiled:
        # XLA takes numbers as options, which the annotations of JAX 0.10 leave out.
        return lowered.program.compile(options)  # type: ignore[arg-type, unused-ignore]

    return Compiled(background.run(run), lowered.signature)


def _compile_or_fall_back(
    function: Callable[[PyTree], Outputs], form: Form, lowered: Lowered
) -> cache.Entry:
    """Compile with our passes or, failing that, without.

    The options that go with our passes leave work for them to finish, so the second attempt takes
    XLA's own. It also needs another name, since the passes know a program by its name.
    """
    if not compiler.on_cpu():
        return cache.Entry(_compile(lowered, None), None)
    try:
        background.run(passes.install)  # which traces, and so must not be inside a caller's trace
        return cache.Entry(_compile(lowered, _options(lowered.text, form.level)), None)
    except (CancelledError, MemoryError):
        raise
    except Exception as error:
        failure = f"{type(error).__name__}: {error}".splitlines()[0][:200]
    stock = lowering.lower(function, form, "plain_program")
    return cache.Entry(_compile(stock, {"xla_backend_optimization_level": form.level}), failure)


def describe(function: Callable[[PyTree], Outputs], form: Form) -> str | None:
    """Describe a program by its function and form, or return None if they do not determine it.

    The package's own code is part of every cache key, so its programs need no more than this.
    Anyone else's code may have changed, and has to be traced to be recognised.
    """
    parts: list[Callable[..., object]] = [
        function,
        *(kind for kind, _ in user_code.nodes(form.tree)),
    ]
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
    description, use_cache = describe(function, form), cache.is_usable()
    is_own_code = description is not None

    def load(description: str) -> cache.Entry | None:
        if not use_cache:
            return None
        return background.run(log.quiet()(lambda: cache.load(description, form.shape, form.device)))

    entry = load(description) if description else None
    if entry is None:
        with progress.task(f"Compiling {label}"), collector.paused():
            lowered = lowering.lower(function, form, passes.PROGRAM)
            if description is None:
                description = f"{lowered.text}{lowered.signature} {form.device} {form.level}"
                entry = load(description)
            if entry is None:
                entry = _compile_or_fall_back(function, form, lowered)
                collector.release_freed_memory()
                # It is lowering that binds JAX to LAPACK, or to a function such as `jax.debug.print`.
                calls_python = "python_cpu_callback" in lowered.text
                needs_lowering = calls_python or (is_own_code and lowered.signature.lapack)
                if use_cache and not needs_lowering and cache.is_usable():
                    cache.store(description, entry, form.device)
                    collector.release_freed_memory()
    if entry.failure:
        progress.note(
            f"jaxfish could not apply its own optimisations to {label}. The results are the same, "
            f"but will take longer. The cause was {entry.failure}"
        )
    return entry.compiled
