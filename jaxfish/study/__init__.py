"""Find a study, apply its overrides, and read and check all of it before JAX is imported."""
