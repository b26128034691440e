"""Running chunks of work on a Dask cluster, whose workers must have this machine's code and settings.

Each worker compiles its own programs, so the workers may have different processors.
"""

import contextlib
import importlib
import io
import itertools
import pickle
import sys
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from jaxfish import progress, source
from jaxfish.backend import environment, user_code
from jaxfish.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Future

Task = TypeVar("Task")
Done = TypeVar("Done")
_RESUME = "Finished chunks are kept in the output folder, and the same command resumes from them."
_SAME_EVERYWHERE = "Give every machine the same code and settings, and restart the workers."


class Parcel(NamedTuple):
    """A call, with what a worker must match before it unpacks the call and makes it.

    Attributes:
        call: The function and its task, pickled.
        software: The sender's versions and settings.
        imports: A digest of each of the user's functions and classes that the worker will import
            for itself, by module and name.
    """

    call: bytes
    software: Mapping[str, str]
    imports: Mapping[tuple[str, str], str]


def _find(module: str, name: str) -> object:
    member = importlib.import_module(module)
    for part in name.split("."):
        member = getattr(member, part)
    return member


def _pack(function: Callable[[Task], Done], task: Task) -> Parcel:
    import cloudpickle

    imports: dict[tuple[str, str], str] = {}

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, thing: object) -> object:
            reduced = super().reducer_override(thing)
            # Code from a script or a notebook is sent whole, but code from a module only by name.
            if reduced is not NotImplemented or not isinstance(thing, type | types.FunctionType):
                return reduced
            if thing.__module__ in sys.modules and user_code.is_users(thing):
                imports[thing.__module__, thing.__qualname__] = user_code.digest_for_import(thing)
            return reduced

    buffer = io.BytesIO()
    Pickler(buffer).dump((function, task))
    return Parcel(buffer.getvalue(), environment.software(), imports)


def _list_differences(parcel: Parcel) -> list[str]:
    """List the ways in which this worker differs from the sender, in words for the sender."""
    software = environment.software()
    differences = [
        f"{name} is {software[name] or 'empty'} there and {value or 'empty'} here"
        for name, value in parcel.software.items()
        if software.get(name, value) != value
    ]
    if source.has_changed():
        differences.append("jaxfish's files there have changed since the worker loaded them")
    for (module, name), digest in parcel.imports.items():
        try:
            if user_code.digest_for_import(_find(module, name)) != digest:
                differences.append(f"{module}.{name}, or a value that it reads, is different there")
        except (ImportError, AttributeError):
            differences.append(f"{module}.{name} cannot be imported there")
    return differences


def _run_on_worker(parcel: Parcel) -> object:
    """Check that this worker matches the sender, and then make the parcel's call.

    Every chunk is checked, because a worker can join the cluster at any time.
    """
    from distributed import get_worker

    if differences := _list_differences(parcel):
        raise InputError(
            f"The Dask worker at {get_worker().address} does not match this machine: "
            f"{'; '.join(differences)}. {_SAME_EVERYWHERE}"
        )
    function, task = pickle.loads(parcel.call)
    return function(task)


def _define_entry() -> Callable[[bytes], tuple[object] | None]:
    """Return the function that workers are given.

    It is local, so it is sent whole. Thus the scheduler needs no jaxfish, and a worker that has none,
    or has a release that lacks this module, can say so. It returns None in that case.
    """

    def jaxfish_chunk(parcel: bytes) -> tuple[object] | None:
        try:
            from jaxfish.backend.cluster import Parcel, _run_on_worker
        except ImportError:
            return None
        return (_run_on_worker(Parcel(*pickle.loads(parcel))),)

    return jaxfish_chunk


@contextlib.contextmanager
def _connect(address: str, patience: float) -> Iterator["Client"]:
    """Connect to a scheduler, and explain what happened if it or its workers are lost."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError(
            'A scheduler needs Dask. Install it with pip install ".[dask]" in jaxfish\'s folder.'
        ) from None
    try:
        client = Client(address, timeout=patience, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{address}: no Dask scheduler answers there ({error}).") from None
    try:
        yield client
    except KilledWorker:
        raise InputError(
            f"{address}: one chunk has been on several workers that died, perhaps for lack of "
            f"memory. {_RESUME}"
        ) from None
    except InputError:
        raise
    except Exception as error:  # Dask raises several kinds, according to the moment of the loss
        if not isinstance(error, CancelledError) and _is_answering(client):
            raise
        raise InputError(
            f"{address}: the connection to the Dask scheduler was lost. {_RESUME}"
        ) from None
    finally:
        with contextlib.suppress(OSError, CancelledError):
            client.close()


def _is_answering(client: "Client") -> bool:
    try:
        return client.status == "running" and client.nthreads() is not None
    except Exception:
        return False


def run(
    function: Callable[[Task], Done],
    tasks: Iterable[Task],
    address: str,
    patience: float,
    ahead: int,
) -> Iterator[tuple[Task, Done]]:
    """Yield each task with its result, as it ends. The scheduler reassigns a lost worker's tasks.

    Args:
        function: What to call on each task.
        tasks: The tasks, which are drawn only as they are needed.
        address: The scheduler's address.
        patience: How many seconds to wait for the scheduler to answer.
        ahead: How many tasks to have in hand for each of the workers' threads.
    """
    if source.has_changed():
        raise InputError(
            "jaxfish's files have changed since it was imported, so the workers' code cannot be "
            "compared with the code that runs here. Restart Python."
        )
    remaining, running, entry = iter(tasks), dict["Future", Task](), _define_entry()
    with _connect(address, patience) as client:
        from distributed import as_completed

        if not client.nthreads():
            with progress.task("Waiting for a Dask worker"):
                client.wait_for_workers(1)
        ending = as_completed(loop=client.loop)
        while True:
            room = ahead * max(1, sum(client.nthreads().values())) - len(running)
            for task in itertools.islice(remaining, max(room, 0)):
                parcel = pickle.dumps(tuple(_pack(function, task)))
                future = client.submit(entry, parcel, pure=False)
                running[future] = task
                ending.add(future)
            if not running:
                return
            future = next(ending)
            if (answer := future.result()) is None:
                raise InputError(
                    f"{address}: a Dask worker has no jaxfish, or another version of it. "
                    f"{_SAME_EVERYWHERE}"
                )
            yield running.pop(future), answer[0]
