"""Choose the backend, from the environment and the version of JAX. This module does not import JAX."""

import functools
import os
import sys
from typing import Literal

from jaxfish.errors import InputError

VARIABLE = "JAXFISH_BACKEND"
TAPE_VARIABLE = "JAXFISH_TAPE"
TUNED_FOR = ("0.10.2", "0.12.2")
"""The releases of JAX on which the tuned backend has been tested."""


@functools.cache
def library_version(library: str) -> str:
    """Return the version of a library that is loaded, or else of the one that is installed."""
    if loaded := getattr(sys.modules.get(library), "__version__", None):
        return str(loaded)
    from importlib import metadata

    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "unknown"


@functools.cache
def obstacle_to_tuned() -> str | None:
    """Return a sentence on why the tuned backend cannot be used with this JAX, or None if it can."""
    jax, jaxlib = library_version("jax"), library_version("jaxlib")
    if jax == jaxlib and jax in TUNED_FOR:
        return None
    installed = f"JAX {jax}" if jax == jaxlib else f"JAX {jax} with jaxlib {jaxlib}"
    return f"The tuned backend needs JAX {' or '.join(TUNED_FOR)}, and this is {installed}."


def requested() -> str | None:
    """Return the value of `JAXFISH_BACKEND`, or None if it is unset or empty."""
    return os.environ.get(VARIABLE) or None


def name() -> Literal["plain", "tuned"]:
    """Return the backend to use: the requested one, or else tuned wherever it supports this JAX.

    Raises:
        InputError: If the request names no backend, or names the tuned one on another JAX. That
            backend rewrites the compiler's internal forms, which may mean something else there.
    """
    request = requested()
    if request not in (None, "plain", "tuned"):
        raise InputError(
            f"The environment variable {VARIABLE} is {request!r}, but must be plain or tuned. "
            "Unset it to let jaxfish choose."
        )
    if request == "plain":
        return "plain"
    obstacle = obstacle_to_tuned()
    if obstacle and request == "tuned":
        raise InputError(
            f"The environment variable {VARIABLE} is 'tuned'. {obstacle} Install one of those "
            "releases, or unset the variable to use the plain backend."
        )
    return "plain" if obstacle else "tuned"


def allows_tapes() -> bool:
    """Tell whether a few fits may be run on a tape, which they may unless `JAXFISH_TAPE` is `off`.

    Raises:
        InputError: If the variable is neither `on` nor `off`.
    """
    request = os.environ.get(TAPE_VARIABLE) or "on"
    if request not in ("on", "off"):
        raise InputError(
            f"The environment variable {TAPE_VARIABLE} is {request!r}, but must be on or off."
        )
    return request == "on"
