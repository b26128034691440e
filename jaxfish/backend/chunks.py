"""Run independent chunks of work on this machine's cores and devices, or on a Dask cluster."""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import TypeVar

import jax

from jaxfish.backend import background, cluster, compiler, settings
from jaxfish.backend.programs import cores, on_device

Task = TypeVar("Task")
Done = TypeVar("Done")
PATIENCE = 15  # seconds, for a scheduler to answer
_AHEAD = 2  # chunks in hand for each worker, which bounds the memory


def local_workers(workers: int | None) -> int:
    """Count the threads to use: by default one for each core, or for each device if there are more."""
    return workers or max(jax.local_device_count(), cores() if compiler.on_cpu() else 1)


def locally(
    function: Callable[[Task], Done], tasks: Iterable[Task], workers: int | None
) -> Iterator[tuple[Task, Done]]:
    """Yield each task with its result, as it ends. Each thread keeps to one device."""
    count, remaining = local_workers(workers), iter(tasks)
    numbers, thread, stopped = itertools.count(), threading.local(), threading.Event()

    @settings.carry_into_thread
    def run(task: Task) -> tuple[Task, Done]:
        if not hasattr(thread, "device"):
            thread.device = next(numbers) % jax.local_device_count()
        with on_device(thread.device), background.cancelled_by(stopped):
            return task, function(task)

    pool, running = ThreadPoolExecutor(count), set[Future[tuple[Task, Done]]]()
    try:
        while True:
            for task in itertools.islice(remaining, _AHEAD * count - len(running)):
                running.add(pool.submit(run, task))
            if not running:
                return
            ended, running = wait(running, background.POLL, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in ended)
    finally:
        # After an interrupt or an error, each thread gives up at its next program.
        stopped.set()
        pool.shutdown(wait=not running, cancel_futures=True)


def on_cluster(
    function: Callable[[Task], Done], tasks: Iterable[Task], address: str
) -> Iterator[tuple[Task, Done]]:
    """Yield each task with its result, from the Dask cluster whose scheduler is at this address."""
    return cluster.run(function, tasks, address, PATIENCE, _AHEAD)
