"""Compiled programs on disk, so that a later process neither traces nor compiles.

The cache only ever saves time: an entry that is missing, damaged or cannot be written is compiled
afresh. An entry's name is a hash of its description, the software and the machine, so other
code, other settings or another processor never find it. Entries are machine code, so the folder is
private to its owner.
"""

import contextlib
import hashlib
import json
import os
import platform
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.extend.backend import get_compile_options
from jaxlib import xla_client
from numpy._core import _multiarray_umath  # type: ignore[attr-defined]

from jaxfish import progress, source
from jaxfish.backend import environment
from jaxfish.backend.compiler import Compiled, Signature
from jaxfish.files import write_atomically

_MOST_BYTES = 2**30  # of all entries together, which is some hundreds of programs


class Entry(NamedTuple):
    """A program, and why it was compiled without our passes if it was."""

    compiled: Compiled
    failure: str | None


def folder() -> Path:
    """Return `JAXFISH_CACHE`, or else the user's usual cache folder."""
    return Path(os.environ.get("JAXFISH_CACHE") or platformdirs.user_cache_path("jaxfish"))


def machine(device: int) -> dict[str, object]:
    """Describe the processor and the compiler that make the machine code for a local device."""
    target = jax.local_devices()[device]
    features = _multiarray_umath.__cpu_features__
    # XLA reads its flags once, so these options hold them even if the variable has changed since.
    options = get_compile_options(num_replicas=1, num_partitions=1).SerializeAsString()
    return {
        "system": [sys.version, sys.platform, platform.machine()],
        "device": [target.device_kind, target.client.platform_version],
        "features": sorted(name for name, present in features.items() if present),
        # This covers every feature that LLVM may use, including those that NumPy does not list.
        "target": xla_client.get_topology_for_devices([target]).fingerprint(),
        "options": hashlib.sha256(options).hexdigest(),
    }


def _path(description: str, device: int) -> Path:
    key = repr((environment.software(), machine(device), description))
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


def load(description: str, shape: tuple[int, ...], device: int = 0) -> Entry | None:
    """Return the entry that was stored under this description, or None.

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
    (paths, layout, lapack), failure = json.loads(note)
    layout = tuple((tuple(shape), kind) for shape, kind in layout)
    return Entry(Compiled(compiled, Signature(paths, layout, lapack)), failure)


def store(description: str, entry: Entry, device: int = 0) -> None:
    """Keep an entry under this description, and drop the entries that were used longest ago."""
    with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        note = json.dumps([entry.compiled.signature, entry.failure]).encode()
        body = note + b"\n" + serialize_executable.serialize(entry.compiled.run)[0]
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        checksum = hashlib.sha256(body).hexdigest().encode()
        write_atomically({_path(description, device): checksum + b"\n" + body})
        _drop_least_recently_used()


def _drop_least_recently_used() -> None:
    """Delete the entries that do not fit in the cache beside those that were used more recently."""
    entries = {path: path.stat() for path in folder().glob("[0-9a-f]" * 64 + ".bin")}
    total = 0
    for path in sorted(entries, key=lambda path: entries[path].st_mtime_ns, reverse=True):
        total += entries[path].st_size
        if total > _MOST_BYTES:
            path.unlink()
