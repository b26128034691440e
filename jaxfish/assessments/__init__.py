"""The built-in assessment models.

Each keeps its `settings`, which import no JAX, apart from its equations.
"""
