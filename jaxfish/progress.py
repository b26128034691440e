"""Report the progress of long work to a listener, which decides how to show it."""

import contextlib
import contextvars
import sys
from collections.abc import Callable, Iterator
from typing import TypeAlias

Advance: TypeAlias = Callable[[int], None]
Listener: TypeAlias = Callable[[str, int | None], contextlib.AbstractContextManager[Advance]]

_listener: contextvars.ContextVar[Listener | None] = contextvars.ContextVar(
    "listener", default=None
)


@contextlib.contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send the tasks begun inside this block to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def task(label: str, total: int | None = None) -> contextlib.AbstractContextManager[Advance]:
    """Announce a piece of work; the block gets a function to call with each amount done."""
    listener = _listener.get()
    return contextlib.nullcontext(lambda _: None) if listener is None else listener(label, total)


def note(message: str) -> None:
    """Tell the user of something that makes the work slower but does not change its result."""
    print(f"Note: {message}", file=sys.stderr, flush=True)
