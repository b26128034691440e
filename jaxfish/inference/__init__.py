"""Fitting, uncertainty and simulation for any model. Nothing here knows about fish."""

import jaxfish.batch  # noqa: F401  turns on float64 before any array is made
