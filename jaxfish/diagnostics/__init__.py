"""Checks of a fitting method or of a fit, for any model."""
