"""Compiled programs on disk, so that a later process neither traces nor compiles.

The cache only ever saves time: an entry that is missing, damaged or cannot be written is compiled
afresh. An entry's name is a hash of its description and of all that `environment` lists, so other
code, other settings or another processor never find it. Entries are machine code, so the folder is
private to its owner.
"""

import contextlib
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jaxfish import progress, source
from jaxfish.backend import environment
from jaxfish.files import write_atomically

_KEPT = 100  # entries, the most recently used; each is a few megabytes


def folder() -> Path:
    """Return `JAXFISH_CACHE`, or else the user's usual cache folder."""
    return Path(os.environ.get("JAXFISH_CACHE") or platformdirs.user_cache_path("jaxfish"))


def _path(description: str, device: int) -> Path:
    key = repr((environment.software(), environment.machine(device), description))
    return folder() / (hashlib.sha256(key.encode()).hexdigest() + ".bin")


def is_usable() -> bool:
    """Tell whether the key still describes the code in this process, and say so if it does not."""
    if source.has_changed():
        progress.note(
            "jaxfish's files have changed since it was imported, so its cache of compiled programs "
            "is not being used. Restart Python to run the new code."
        )
        return False
    return True


def load(
    description: str, shape: tuple[int, ...], device: int = 0
) -> tuple[jax.stages.Compiled, Any] | None:
    """Return the program that was stored under this description and its note, or None.

    The program is first tried on zeros of this shape, because one that came out of JAX's own cache
    loads but cannot run.
    """
    path = _path(description, device)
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
    except jax.errors.JaxRuntimeError:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return compiled, json.loads(note)


def store(description: str, compiled: jax.stages.Compiled, note: Any, device: int = 0) -> None:
    """Keep a program, and with it anything that JSON can hold."""
    with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        body = json.dumps(note).encode() + b"\n" + serialize_executable.serialize(compiled)[0]
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        checksum = hashlib.sha256(body).hexdigest().encode()
        write_atomically({_path(description, device): checksum + b"\n" + body})
        entries = sorted(folder().glob("[0-9a-f]" * 64 + ".bin"), key=os.path.getmtime)
        for stale in entries[:-_KEPT]:
            stale.unlink()
