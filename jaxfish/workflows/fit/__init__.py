"""Fit a checked study or sample its posterior, and label what is found."""
