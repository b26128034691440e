"""The built-in assessment models.

Each has a package of its own. Other layers know it only by its `ModelSpec` and its `Projection`, which
they find through `catalogue`.
"""
