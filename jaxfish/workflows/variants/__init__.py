"""Fit all of a study's cases and compare them side by side."""
