"""The software and settings that a compiled program depends on, besides its function and its input."""

import os
import platform

from jaxfish import __version__, backend_choice, source
from jaxfish.backend import settings

# These libraries are traced, or work out constants that end up in a program.
LIBRARIES = ("equinox", "jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
_FLAGS_WITHOUT_EFFECT = ("--xla_dump_", "--xla_force_host_platform_device_count")


def software() -> dict[str, str]:
    """Describe the code and the settings, in which all the machines of a cluster must agree."""
    flags = os.environ.get("XLA_FLAGS", "").split()
    return {
        "the version of jaxfish": __version__,
        "the hash of jaxfish's code": source.HASH_AT_IMPORT[:16],
        "the version of Python": ".".join(platform.python_version_tuple()[:2]),
        **{f"the version of {name}": backend_choice.library_version(name) for name in LIBRARIES},
        **{name: str(value) for name, value in settings.current().items()},
        "XLA_FLAGS": " ".join(flag for flag in flags if not flag.startswith(_FLAGS_WITHOUT_EFFECT)),
    }
