"""Catch options from a fit, and their result."""
