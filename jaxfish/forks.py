"""Refusing to work in a process that was forked after JAX had started.

A forked child inherits JAX's record of its threads but not the threads, and waits for them for ever.
Forking is how `multiprocessing` starts its workers on Linux before Python 3.14. A child that was
forked before JAX first computed is sound. This module does not import JAX.
"""

import os
import sys
import traceback
from typing import Any

_MESSAGE = (
    "jaxfish cannot run in this process, which was forked from one that had already used JAX, and "
    'would hang. Start the workers afresh, with multiprocessing.get_context("spawn").Pool(), or '
    "give all the stocks to one call of jaxfish, which uses every core."
)
_inherited_jax = False


def check() -> None:
    """Raise an error that names the remedy if JAX would hang in this process."""
    if _inherited_jax:
        raise RuntimeError(_MESSAGE)


def _check_small_compilation(event: str, *_: Any, **__: Any) -> None:
    """Catch the small operations that jaxfish runs outside its programs, as when it draws a plot."""
    if event.startswith("/jax/core/compile/"):
        callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
        if any(name.startswith("jaxfish.") and name != __name__ for name in callers):
            check()


def _note_fork() -> None:
    global _inherited_jax
    has_started = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    if has_started and not _inherited_jax:
        _inherited_jax = True
        sys.modules["jax"].monitoring.register_scalar_listener(_check_small_compilation)


if hasattr(os, "register_at_fork"):  # Windows cannot fork
    os.register_at_fork(after_in_child=_note_fork)
