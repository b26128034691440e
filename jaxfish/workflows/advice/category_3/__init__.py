"""The advice sheet of a category 3 stock, which is made from plain tables without JAX."""
