"""Run a pure function on one case or on many, compiling it once for each form of input."""

import abc
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Generic, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike, PyTree

from jaxfish import forks
from jaxfish.backend import background, compiler, packing, settings, user_code
from jaxfish.backend.compiler import Compiled, Form, Outputs

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

Built = TypeVar("Built")
_DEVICE_WIDTH = 256
_device = contextvars.ContextVar("device", default=0)


@contextlib.contextmanager
def on_device(number: int) -> Iterator[None]:
    """Run the programs that are called inside this block on one of this machine's devices."""
    token = _device.set(number)
    try:
        yield
    finally:
        _device.reset(token)


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class PerForm(abc.ABC, Generic[Built]):
    """A function, and what has been built from it for each form of input. `label` names it to the user."""

    def __init__(self, function: Callable[[PyTree], PyTree], label: str) -> None:
        self.function, self.label = function, label
        self._compiled: dict[Hashable, Built] = {}
        self._user_code: dict[Hashable, tuple[list[object], user_code.Snapshot]] = {}
        self._lock = threading.Lock()

    @abc.abstractmethod
    def _build(self, form: Form) -> Built: ...

    def _is_full(self) -> bool:
        """Tell whether so much is kept that whatever was used longest ago should be dropped."""
        return False

    def _prepare(self, form: Form) -> Built:
        """Return what is built for this form, for JAX's settings and for the user's code as they are now."""
        forks.check()
        settings.check_float64()
        key = form, *settings.current().values()
        with self._lock:
            background.stop_if_cancelled()
            if key in self._user_code:
                roots, earlier = self._user_code[key]
                if not earlier.matches(user_code.Snapshot(roots)):
                    del self._compiled[key], self._user_code[key]
            if key in self._compiled:  # It goes back in as the most recently used.
                return self._compiled.setdefault(key, self._compiled.pop(key))
            if roots := user_code.find_roots(self.function, form.tree):
                user_code.TRACED.forget_if_changed()
            try:
                built = self._build(form)
            finally:
                # The snapshot comes after tracing, which may itself change the user's variables.
                snapshot = user_code.TRACED.remember(roots) if roots else None
            if snapshot is not None:
                self._user_code[key] = roots, snapshot
            self._compiled[key] = built
            while len(self._compiled) > 1 and self._is_full():
                del self._compiled[oldest := next(iter(self._compiled))]
                self._user_code.pop(oldest, None)
            return built


class Program(PerForm[Compiled]):
    """A function from a tree of NumPy arrays to nested dicts of them. `label` names it to the user.

    If a case is `long`, each gets a call of its own. `level` limits the compiler's effort, for a program
    that has little to do. Level 1 compiles in four fifths of the time that level 2 takes, and runs nearly
    as fast. Level 0 compiles in half the time, and runs about five times slower.
    """

    def __init__(
        self,
        function: Callable[[PyTree], Outputs],
        label: str,
        long: bool = False,
        level: int = 2,
    ) -> None:
        super().__init__(function, label)
        self._in_turn, self._level = 1 if long else compiler.IN_TURN, level

    def map(
        self,
        cases: Sequence[PyTree],
        *,
        workers: int | None = None,
        width: int | None = None,
    ) -> list[Outputs]:
        """Run the cases, in chunks on `workers` threads (all cores by default).

        `width` cases at a time go through `vmap`. They wait for their slowest, and on a CPU one case's
        years already fill the vector units, so there the default is one. No result depends on the
        other cases or on `workers`; `width` changes only rounding.
        """
        width = width or _width(len(cases))
        groups: dict[tuple, dict[int, list[ArrayLike]]] = {}
        for i, case in enumerate(cases):
            leaves, tree = jax.tree.flatten(case)
            groups.setdefault((tree, *[getattr(x, "shape", ()) for x in leaves]), {})[i] = leaves
        results: dict[int, Outputs] = {}
        for (tree, *_), members in groups.items():
            vectors, layout = packing.pack(list(members.values()))
            done = self._run(self._form(tree, layout, width), vectors, workers)
            results.update(zip(members, done, strict=True))
        return [results[i] for i in range(len(cases))]

    def along(self, stack: PyTree, count: int, workers: int | None = None) -> list[Outputs]:
        """Run the first `count` cases of one tree, whose arrays have the cases on their first axis."""
        leaves, tree = jax.tree.flatten(stack)
        vectors, layout = packing.joined(leaves)
        return self._run(self._form(tree, layout, _width(count)), vectors[:count], workers)

    def _form(self, tree: PyTreeDef, layout: packing.Layout, width: int) -> Form:
        level = min(self._level, compiler.LEVEL)
        return Form(tree, layout, width, self._in_turn, _device.get(), level)

    def _build(self, form: Form) -> Compiled:
        return compiler.build(self.function, form, self.label)

    def _run(self, form: Form, vectors: np.ndarray, workers: int | None) -> list[Outputs]:
        compiled, width = self._prepare(form), form.width
        if compiled.signature.lapack and width > 1:  # batched LAPACK calls can deadlock
            return self._run(form._replace(width=1), vectors, workers)
        shape = form.shape

        def run(chunk: np.ndarray) -> list[Outputs]:
            given = packing.aligned_zeros(shape)
            given[: len(chunk), 0], given[: len(chunk), 1:] = 1, chunk
            given[len(chunk) : width, 1:] = chunk[0]  # vmap runs the spare rows too
            done = np.asarray(compiled.run(given))[: len(chunk)]
            return [packing.PackedArrays(row.copy(), compiled.directory) for row in done]

        workers = workers or (cores() if compiler.on_cpu() else 1)
        size = max(width, min(shape[0], -(-len(vectors) // workers)))
        chunks = [vectors[at : at + size] for at in range(0, len(vectors), size)]
        workers = min(workers, len(chunks))
        with contextlib.ExitStack() as stack:
            if compiled.signature.lapack:
                stack.enter_context(one_blas_thread())
            if workers == 1:
                return [outputs for chunk in chunks for outputs in run(chunk)]
            pool = ThreadPoolExecutor(workers)
            stack.callback(pool.shutdown, cancel_futures=True)
            return [
                outputs
                for done in pool.map(settings.carry_into_thread(run), chunks)
                for outputs in done
            ]


def _width(cases: int) -> int:
    return 1 if compiler.on_cpu() or cases < _DEVICE_WIDTH // 8 else _DEVICE_WIDTH


def one_blas_thread() -> contextlib.AbstractContextManager[object]:
    """Return a context that limits BLAS to one thread.

    More threads can be 50 times slower on small matrices, and make rounding depend on the cores.
    """
    return _blas().limit(limits=1)


@functools.cache
def _blas() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
