"""Readers and validated, labelled data. Nothing here imports JAX, so bad input is refused at once."""
