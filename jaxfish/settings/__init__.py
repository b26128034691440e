"""The types of value that settings take, and the settings that every model has. None imports JAX."""
