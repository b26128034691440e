"""Tuning a harvest rule: from a study to the best of its parameters."""
