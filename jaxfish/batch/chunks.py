"""Run independent chunks of work on this machine's cores and devices, or on a Dask cluster."""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from jaxfish import progress, source
from jaxfish.batch import compiler, settings
from jaxfish.batch.programs import cores, on_device
from jaxfish.errors import InputError

Task = TypeVar("Task")
Done = TypeVar("Done")
PATIENCE = 15  # seconds, for a scheduler to answer
_AHEAD = 2  # chunks in hand for each worker, which bounds the memory


def local_workers(workers: int | None) -> int:
    """By default, one for each core or, with other devices, for each of those."""
    return workers or max(jax.local_device_count(), cores() if compiler.on_cpu() else 1)


def locally(
    function: Callable[[Task], Done], tasks: Iterable[Task], workers: int | None
) -> Iterator[tuple[Task, Done]]:
    """Each task with its result, as it ends. Each thread keeps to one device."""
    count, remaining = local_workers(workers), iter(tasks)
    numbers, own = itertools.count(), threading.local()

    def run(task: Task) -> tuple[Task, Done]:
        if not hasattr(own, "device"):
            own.device = next(numbers) % jax.local_device_count()
        with on_device(own.device):
            return task, function(task)

    pool, running = ThreadPoolExecutor(count), set[Any]()
    try:
        while True:
            for task in itertools.islice(remaining, _AHEAD * count - len(running)):
                running.add(pool.submit(settings.carry_into_thread(run), task))
            if not running:
                return
            ended, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in ended)
    finally:
        pool.shutdown(cancel_futures=True)


def _checked(function: Callable[[Task], Done], code: str, task: Task) -> Done:
    if code != source.HASH_AT_IMPORT:
        raise InputError("A Dask worker has another version of jaxfish. Install the same on all.")
    return function(task)


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask: pip install 'jaxfish[dask]'.") from None
    try:
        return Client(address, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{address}: no Dask scheduler answers there ({error}).") from None


def on_cluster(
    function: Callable[[Task], Done], tasks: Iterable[Task], address: str
) -> Iterator[tuple[Task, Done]]:
    """Like `locally`. The scheduler gives a lost worker's chunks to another."""
    remaining, running = iter(tasks), dict[Any, Task]()
    with _client(address) as client:
        from distributed import KilledWorker, as_completed

        if not client.nthreads():
            with progress.task("Waiting for a Dask worker"):
                client.wait_for_workers(1)
        ending = as_completed(loop=client.loop)
        while True:
            room = _AHEAD * max(1, sum(client.nthreads().values())) - len(running)
            for task in itertools.islice(remaining, max(room, 0)):
                future = client.submit(_checked, function, source.HASH_AT_IMPORT, task, pure=False)
                running[future] = task
                ending.add(future)
            if not running:
                return
            future = next(ending)
            try:
                yield running.pop(future), future.result()
            except KilledWorker:
                raise InputError(
                    f"{address}: one chunk has been on several workers that died, perhaps for lack "
                    "of memory. Finished chunks are kept; the same command resumes."
                ) from None
