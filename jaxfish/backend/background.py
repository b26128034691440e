"""Running XLA's compiler in a thread of its own, so that Ctrl-C need not wait for it.

A compilation can take minutes, and XLA cannot be told to stop. After an interrupt the compiler
therefore finishes in the background if Python goes on, as in a notebook, and otherwise ends with the
process.
"""

import atexit
import contextlib
import contextvars
import gc
import io
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from typing import TypeVar

from jaxfish.backend import settings

Result = TypeVar("Result")
POLL = 0.1  # seconds between looks for an interrupt, which on Windows does not end a wait
_INTERRUPTED = 130  # the exit status that a shell reports after Ctrl-C

_cancelled: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar(
    "cancelled", default=None
)
_running: set[threading.Thread] = set()


@contextlib.contextmanager
def cancelled_by(event: threading.Event) -> Iterator[None]:
    """Make the calls of `run` in this block give up once the event is set.

    Only the main thread receives Ctrl-C, so it has to pass the news to the others in this way.
    """
    token = _cancelled.set(event)
    try:
        yield
    finally:
        _cancelled.reset(token)


def stop_if_cancelled() -> None:
    """Raise `CancelledError` if the result of this thread's work is no longer wanted."""
    event = _cancelled.get()
    if event is not None and event.is_set():
        raise CancelledError


def run(function: Callable[[], Result]) -> Result:
    """Call a function in another thread, and wait for it in a way that Ctrl-C can end."""
    future: Future[Result] = Future()
    carried = settings.carry_into_thread(function)

    def work() -> None:
        try:
            with _registered():
                result = carried()
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(result)

    stop_if_cancelled()
    threading.Thread(target=work, name="jaxfish compiler", daemon=True).start()
    while not wait([future], POLL).done:
        stop_if_cancelled()
    return future.result()


@contextlib.contextmanager
def _registered() -> Iterator[None]:
    """Count this thread as running."""
    _running.add(threading.current_thread())
    try:
        yield
    finally:
        _running.discard(threading.current_thread())


class _AfterExitHandlers:
    """An object whose destructor deals with a compilation that is still running when Python exits.

    Python would abort if it shut down under the compiler. It lets go of the arguments of its exit
    handlers after the last handler has run and before it shuts down, which is when this acts.
    """

    def __del__(self) -> None:
        if _running and isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
            _flush_open_files()
            os._exit(_INTERRUPTED)
        for thread in list(_running):
            thread.join()


def _flush_open_files() -> None:
    """Write out what a script has left in its files' buffers, as an ordinary exit would."""
    for thing in gc.get_objects():
        if issubclass(type(thing), io.IOBase):
            with contextlib.suppress(Exception):
                thing.flush()
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()


atexit.register(lambda _: None, _AfterExitHandlers())
