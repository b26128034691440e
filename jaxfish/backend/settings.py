"""JAX's settings, which change the program that a function is traced and compiled into.

A setting can come from an environment variable, from `jax.config.update`, or from a `with` block,
which affects only its own thread. So settings are read at each call and carried into other threads.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from jaxfish import backend_choice
from jaxfish.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A setting whose name begins in one of these ways only says where programs run, where files go or
# what is logged. Every other setting is taken to matter, so an omission here costs only time.
_WITHOUT_EFFECT = (
    "jax_compilation_cache_",
    "jax_cpu_enable_async_dispatch",
    "jax_cuda_visible_devices",
    "jax_debug_log_modules",
    "jax_default_device",
    "jax_dump_ir_",
    "jax_enable_compilation_cache",
    "jax_explain_cache_misses",
    "jax_log_",
    "jax_logging_level",
    "jax_num_cpu_devices",
    "jax_persistent_cache_",
    "jax_platform",
    "jax_pprint_use_color",
    "jax_rocm_visible_devices",
    "jax_traceback_filtering",
)
# The names are fixed here because JAX's experimental modules add more when they are imported.
_NAMES = sorted(name for name in jax.config.values if not name.startswith(_WITHOUT_EFFECT))
# These are the settings that a `with` block can change, such as `jax.enable_x64`.
_PER_THREAD = [x for x in vars(jax).values() if isinstance(x, type(jax.enable_x64))]
_RANDOM = (
    "jax_default_prng_impl",
    "jax_high_dynamic_range_gumbel",
    "jax_legacy_random_uniform",
    "jax_random_normal_mode",
    "jax_random_seed_offset",
    "jax_threefry_partitionable",
)


def current() -> dict[str, object]:
    """Return each setting that can change a program, as this thread sees it now."""
    from numpyro.distributions import Distribution

    values = jax.config.values
    # With validation on, NumPyro gives a value outside a distribution's support a density of zero.
    return {name: values[name] for name in _NAMES} | {
        "numpyro.enable_validation": Distribution._validate_args,
        "the backend": backend_choice.name(),
    }


def check_float64() -> None:
    """Refuse to work in single precision, in which estimates and their errors would be wrong."""
    if not jax.enable_x64.value:
        raise InputError(
            "jaxfish needs double precision, but JAX's jax_enable_x64 has been turned off. Turn it "
            'on with jax.config.update("jax_enable_x64", True), and put only your own '
            "single-precision code in a block `with jax.enable_x64(False):`."
        )


def of_random_numbers() -> dict[str, object]:
    """Return the settings that decide which random numbers a seed gives, of those that this JAX has."""
    values = jax.config.values
    return {name: values[name] for name in _RANDOM if name in values}


def carry_into_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap a function so that any thread runs it with this thread's JAX settings and context."""
    values = {state: state.value for state in _PER_THREAD}
    context = contextvars.copy_context()

    @functools.wraps(function)
    def carried(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with contextlib.ExitStack() as stack:
            for state, value in values.items():
                if state.value != value:
                    stack.enter_context(state(value))
            return context.copy().run(function, *args, **kwargs)

    return carried
