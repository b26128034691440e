"""What a compiled program depends on, besides its function and the form of its input."""

import functools
import hashlib
import os
import platform
import sys

import jax
from jax.extend.backend import get_compile_options
from jaxlib import xla_client
from numpy._core import _multiarray_umath  # type: ignore[attr-defined]

from jaxfish import __version__, source
from jaxfish.backend import settings

# These libraries are traced, or work out constants that end up in a program.
LIBRARIES = ("equinox", "jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
_FLAGS_WITHOUT_EFFECT = ("--xla_dump_", "--xla_force_host_platform_device_count")


@functools.cache
def _version(library: str) -> str:
    """Prefer the version that is loaded. Optax is slow to import, and is not loaded for a fit."""
    if loaded := getattr(sys.modules.get(library), "__version__", None):
        return str(loaded)
    from importlib import metadata

    return metadata.version(library)


def software() -> dict[str, str]:
    """Describe the code and the settings, in which all the machines of a cluster must agree."""
    flags = os.environ.get("XLA_FLAGS", "").split()
    return {
        "the version of jaxfish": __version__,
        "the hash of jaxfish's code": source.HASH_AT_IMPORT[:16],
        "the version of Python": ".".join(platform.python_version_tuple()[:2]),
        **{f"the version of {name}": _version(name) for name in LIBRARIES},
        **{name: str(value) for name, value in settings.current().items()},
        "XLA_FLAGS": " ".join(flag for flag in flags if not flag.startswith(_FLAGS_WITHOUT_EFFECT)),
    }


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
