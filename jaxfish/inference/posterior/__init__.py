"""Posteriors for any model, by NumPyro's NUTS on the density that the optimiser minimises."""
