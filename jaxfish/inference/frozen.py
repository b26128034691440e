"""A NumPyro distribution whose arrays come in the same order in every process.

NumPyro orders a distribution's fields by a set, so by the process's hash seed. A stored program given
arguments in another process's order would take a mean for a standard deviation.
"""

import dataclasses
import functools

import jax
from jaxtyping import PyTree
from numpyro.distributions import Distribution

from jaxfish.inference.model import is_distribution


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Frozen:
    """A distribution's class, with its arrays and static settings stored by name."""

    arrays: dict[str, PyTree]
    kind: type[Distribution] = dataclasses.field(metadata={"static": True})
    settings: tuple[tuple[str, object], ...] = dataclasses.field(metadata={"static": True})

    def thaw(self) -> Distribution:
        """Rebuild the NumPyro distribution."""
        arrays = jax.tree.map(
            lambda x: x.thaw() if isinstance(x, Frozen) else x,
            self.arrays,
            is_leaf=lambda x: isinstance(x, Frozen),
        )
        settings = dict(self.settings) | {"_validate_args": False}
        return self.kind.tree_unflatten(
            tuple(settings[name] for name in self.kind.gather_pytree_aux_fields()),
            tuple(arrays[name] for name in self.kind.gather_pytree_data_fields()),
        )


@functools.lru_cache(maxsize=64)  # default priors recur in every problem of a batch
def freeze(distribution: Distribution) -> Frozen:
    """Store a distribution's fields by name, and likewise those of any distribution inside it."""
    kind, (arrays, settings) = type(distribution), distribution.tree_flatten()
    arrays = jax.tree.map(
        lambda x: freeze(x) if is_distribution(x) else x, arrays, is_leaf=is_distribution
    )
    named = dict(zip(kind.gather_pytree_aux_fields(), settings, strict=True))
    del named["_validate_args"]
    return Frozen(
        dict(zip(kind.gather_pytree_data_fields(), arrays, strict=True)),
        kind,
        tuple(sorted(named.items())),
    )
