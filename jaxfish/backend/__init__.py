"""Compiling, caching and running array programs. Importing this sets JAX up for the whole package."""

import os

import jax

# This cannot be kept to jaxfish's own calls. A user's model makes arrays and priors outside them, and
# `numpyro_model` is sampled outside them, and all of these would silently lose half their digits.
jax.config.update("jax_enable_x64", True)

# The next two are read when JAX first computes. If it already has, results are the same.

# Batched LAPACK calls wait on XLA's thread pool from inside it, and two of them can fill a pool of
# two for good. The engine makes no such call, but a model may; spare threads are one defence, and
# `programs` holds the other.
os.environ.setdefault("PJRT_NPROC", str(max(8, 2 * (os.cpu_count() or 1))))
# Handing a fit to another thread, which then spins, costs as much as the fit.
if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
    jax.config.update("jax_cpu_enable_async_dispatch", False)
