"""Tune a harvest control rule: find the parameters that maximise its expected utility."""
