"""Keeping XLA's log quiet while programs are compiled or loaded."""

import contextlib
import os
import threading
from collections.abc import Iterator

import jax
from jaxlib import utils

_FATAL, _WARNING = 3, 1  # levels of XLA's log; JAX sets it to the second
_quiet_threads: set[threading.Thread] = set()
_lock = threading.Lock()


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Keep XLA's log quiet while any thread is inside such a block.

    After two minutes XLA logs "Very slow compile?" as an error, and asks for a bug report. A real
    error still arrives as an exception. A user who has chosen a level for the log keeps that level.
    """
    is_default = os.environ.get("TF_CPP_MIN_LOG_LEVEL", str(_WARNING)) == str(_WARNING)
    is_default &= jax.config.values["jax_logging_level"] in (None, "NOTSET")
    with _lock:
        _quiet_threads.add(threading.current_thread())
        if is_default:
            utils.absl_set_min_log_level(_FATAL)
    try:
        yield
    finally:
        with _lock:
            _quiet_threads.discard(threading.current_thread())
            if is_default and not _quiet_threads:
                utils.absl_set_min_log_level(_WARNING)
