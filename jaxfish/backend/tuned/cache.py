"""Compiled programs and tapes on disk, so that a later process neither traces nor compiles.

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
from collections.abc import Sequence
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

# Each kind of entry has a limit of its own, so that tapes never crowd out programs. It holds some
# hundreds of programs, or some tens of tapes.
PROGRAM, TAPE = ".bin", ".tape"
_MOST_BYTES = 2**30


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


def _path(description: str, device: int, kind: str) -> Path:
    key = repr((environment.software(), machine(device), description))
    return folder() / (hashlib.sha256(key.encode()).hexdigest() + kind)


def is_usable() -> bool:
    """Tell whether the key still describes the code in this process, and say so if it does not."""
    if source.has_changed():
        progress.note(
            "jaxfish's files have changed since it was imported, so its cache of compiled programs "
            "is not being used. Restart Python to run the new code."
        )
        return False
    return True


def read(description: str, device: int = 0, kind: str = PROGRAM) -> bytes | None:
    """Return the bytes that were stored under this description, or None."""
    path = _path(description, device, kind)
    try:
        with path.open("rb", buffering=0) as file:  # A buffer would cost another copy.
            checksum, body = file.read(len(_checksum(b""))), file.read()
    except OSError:
        return None
    if checksum != _checksum(body):
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return body


def write(description: str, body: bytes, device: int = 0, kind: str = PROGRAM) -> None:
    """Keep some bytes under this description, and drop the entries that were used longest ago."""
    with contextlib.suppress(OSError):
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically({_path(description, device, kind): _checksum(body) + body})
        _drop_least_recently_used(kind)


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode() + b"\n"


def serialise(program: jax.stages.Compiled) -> bytes | None:
    """Return a program as bytes, or None if XLA cannot store it."""
    with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        return serialize_executable.serialize(program)[0]
    return None


def deserialise(
    body: bytes, device: jax.Device, examples: Sequence[np.ndarray]
) -> jax.stages.Compiled | None:
    """Return the program that `serialise` wrote, which gives one array, or None if it does not work.

    The program is first tried on the examples, because one that came out of JAX's own cache loads but
    cannot run.
    """
    trees = jax.tree.structure(((0,) * len(examples), {})), jax.tree.structure(0)
    try:
        program = serialize_executable.deserialize_and_load(
            body, *trees, backend=device.client, execution_devices=[device]
        )
        program(*examples).block_until_ready()
    except jax.errors.JaxRuntimeError:
        return None
    return program


def load(description: str, shape: tuple[int, ...], device: int = 0) -> Entry | None:
    """Return the entry that was stored under this description, or None. `shape` is that of its input."""
    if (body := read(description, device)) is None:
        return None
    note, _, program = body.partition(b"\n")
    compiled = deserialise(program, jax.local_devices()[device], [np.zeros(shape)])
    if compiled is None:
        return None
    (paths, layout, lapack), failure = json.loads(note)
    layout = tuple((tuple(shape), kind) for shape, kind in layout)
    return Entry(Compiled(compiled, Signature(paths, layout, lapack)), failure)


def store(description: str, entry: Entry, device: int = 0) -> None:
    """Keep an entry under this description."""
    if (program := serialise(entry.compiled.run)) is not None:
        note = json.dumps([entry.compiled.signature, entry.failure]).encode()
        write(description, note + b"\n" + program, device)


def _drop_least_recently_used(kind: str) -> None:
    """Delete the entries that do not fit in the cache beside those that were used more recently."""
    entries = {path: path.stat() for path in folder().glob("[0-9a-f]" * 64 + kind)}
    total = 0
    for path in sorted(entries, key=lambda path: entries[path].st_mtime_ns, reverse=True):
        total += entries[path].st_size
        if total > _MOST_BYTES:
            path.unlink()
