"""The types of scalars that are Python or NumPy numbers on the host, and JAX arrays in a compiled program."""

from jaxtyping import Array, Bool, Float, Int

Real = Float[Array, ""] | float
Whole = Int[Array, ""] | int
Boolean = Bool[Array, ""] | bool
