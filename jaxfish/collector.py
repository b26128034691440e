"""Control of when memory is reclaimed: by Python's collector of cycles, and by the C library."""

import contextlib
import ctypes
import gc
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Pause Python's garbage collector inside this block.

    Reading and tracing make a great many objects that stay alive, so searching them is wasted time.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def release_freed_memory() -> None:
    """Return freed memory to the operating system, if the C library is one that holds on to it.

    Compiling a large model frees hundreds of megabytes, which glibc keeps for the threads that used
    them. The next piece of work would otherwise add its own memory on top.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
