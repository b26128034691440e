"""Fitting, uncertainty and simulation for any model. Nothing here knows about fish."""

import warnings

import jaxfish.backend  # noqa: F401  turns on float64 before any array is made

with warnings.catch_warnings():  # in a notebook, NumPyro asks for a widget that is not used here
    warnings.filterwarnings("ignore", "IProgress not found")
    import numpyro  # noqa: F401
