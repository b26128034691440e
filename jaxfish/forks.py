"""Refusing to work in a process that was forked after JAX had started.

A forked child inherits JAX's record of its threads but not the threads, and waits for them for ever.
Forking is how `multiprocessing` starts its workers on Linux before Python 3.14. A child that was
forked before JAX first computed is sound. This module does not import JAX.
"""

import os
import sys
import traceback

_MESSAGE = (
    "jaxfish cannot run in this process, which was forked from one that had already used JAX, and "
    'would hang. Start the workers afresh, with multiprocessing.get_context("spawn").Pool(), or '
    "give all the stocks to one call of jaxfish, which uses every core."
)
_inherited_jax = False
_had_started = False  # whether JAX had started when this process last forked


def check() -> None:
    """Raise an error that names the remedy if JAX would hang in this process."""
    if _inherited_jax:
        raise RuntimeError(_MESSAGE)


def _check_small_compilation(event: str, *_: object, **__: object) -> None:
    """Catch the small operations that jaxfish runs outside its programs, as when it draws a plot."""
    if event.startswith("/jax/core/compile/"):
        callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
        if any(name.startswith("jaxfish.") and name != __name__ for name in callers):
            check()


def _has_jax_started() -> bool:
    """Tell whether JAX has started, without starting it.

    JAX has no public function for this, but once it has started it refuses another number of devices.
    """
    config, name = getattr(sys.modules.get("jax"), "config", None), "jax_num_cpu_devices"
    if config is None or name not in config.values:
        return False
    devices = config.values[name]
    try:
        config.update(name, 2 if devices == 1 else 1)
    except RuntimeError:
        return True
    config.update(name, devices)
    return False


def _before_fork() -> None:
    """Ask JAX in the parent, since in the child another thread's lock might never be released."""
    global _had_started
    _had_started = _inherited_jax or _has_jax_started()


def _after_fork_in_child() -> None:
    global _inherited_jax
    if _had_started and not _inherited_jax:
        _inherited_jax = True
        sys.modules["jax"].monitoring.register_scalar_listener(_check_small_compilation)


if hasattr(os, "register_at_fork"):  # Windows cannot fork
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork_in_child)
