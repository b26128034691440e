"""Compiled programs on disk, so that a later process neither traces nor compiles.

The cache only ever saves time: an entry that is missing, damaged or cannot be written is compiled
afresh. Entries are machine code, so the folder is private to its owner.
"""

import contextlib
import functools
import hashlib
import json
import os
import platform
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jaxfish.files import write_atomically

# Their code is in every key.
COMPILED_LAYERS = ("assessments", "batch", "biology", "inference", "management")
_LIBRARIES = ("jax", "jaxlib", "numpyro", "equinox")
_KEPT = 100  # entries, the most recently used; each is a few megabytes


def folder() -> Path:
    """`JAXFISH_CACHE`, or else the user's usual cache folder."""
    return Path(os.environ.get("JAXFISH_CACHE") or platformdirs.user_cache_path("jaxfish"))


@functools.cache
def code() -> str:
    """A hash of the package's code that is compiled."""
    sources = hashlib.sha256()
    for layer in COMPILED_LAYERS:
        for path in sorted((Path(__file__).parents[1] / layer).rglob("*.py")):
            sources.update(path.read_bytes())
    return sources.hexdigest()


@functools.cache
def _environment() -> str:
    """All that a program depends on besides its inputs' form: code, libraries and processor."""
    device = jax.devices()[0]
    facts = (
        code(),
        [getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES],
        [sys.version, platform.machine(), device.device_kind, device.client.platform_version],
        np.show_config(mode="dicts").get("SIMD Extensions"),
        os.environ.get("XLA_FLAGS"),
    )
    return repr(facts)


def _path(description: str) -> Path:
    return folder() / (hashlib.sha256((_environment() + description).encode()).hexdigest() + ".bin")


def load(
    description: str, shape: tuple[int, ...], device: int = 0
) -> tuple[jax.stages.Compiled, Any] | None:
    """The program from one array to one array that was stored under this description, with its note.

    It is tried on zeros of this shape. One that came out of JAX's own cache loads, but cannot run.
    """
    path = _path(description)
    try:
        checksum, _, body = path.read_bytes().partition(b"\n")
    except OSError:
        return None
    if checksum != hashlib.sha256(body).hexdigest().encode():
        return None
    note, _, program = body.partition(b"\n")
    trees = jax.tree.structure(((0,), {})), jax.tree.structure(0)
    try:
        compiled = serialize_executable.deserialize_and_load(
            program, *trees, execution_devices=[jax.local_devices()[device]]
        )
        compiled(np.zeros(shape)).block_until_ready()
    except jax.errors.JaxRuntimeError:  # such as code for another processor
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return compiled, json.loads(note)


def store(description: str, compiled: jax.stages.Compiled, note: Any) -> None:
    """Keep a program, and with it anything that JSON can hold."""
    with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        body = json.dumps(note).encode() + b"\n" + serialize_executable.serialize(compiled)[0]
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        checksum = hashlib.sha256(body).hexdigest().encode()
        write_atomically({_path(description): checksum + b"\n" + body})
        entries = sorted(folder().glob("[0-9a-f]" * 64 + ".bin"), key=os.path.getmtime)
        for stale in entries[:-_KEPT]:
            stale.unlink()
