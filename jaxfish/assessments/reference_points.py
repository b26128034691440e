"""The reference points of a stock by age, and the curves that they lie on, as results name them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish.biology.equilibrium import Fishery, Points
from jaxfish.biology.fishing import AtAge
from jaxfish.biology.population import Scalar
from jaxfish.inference.model import Values

POINTS = 48  # along a curve
ESTIMATES = "F_SPR", "SSB_SPR", "yield_SPR"  # those with an element for each target
CURVES: dict[str, tuple[str, str | None]] = {
    "selectivity": ("selectivity", None),
    "_curve_recruits": ("recruitment", "_curve_spawners"),
} | {f"_curve_{name}": (name, "_curve_f") for name in ("yield", "ssb", "spr", "yield_per_recruit")}


def labels(spr: tuple[float, ...]) -> dict[str, tuple[list[str]]]:
    """The names of those elements."""
    return dict.fromkeys(ESTIMATES, ([f"{100 * x:.10g}%" for x in spr],))


def of(
    fishery: Fishery,
    spr: Float[Array, " target"],
    reported_f: Callable[[AtAge], Scalar],
    most_spawners: Scalar,
) -> tuple[Values, Points]:
    """Return the reference points and curves by name, and the points as multiples of the pattern.

    A point that no fishing within reach gives is NaN.
    """

    def f_at(multipliers: Array, pattern: AtAge) -> Array:
        return jax.vmap(lambda x: reported_f(x * pattern))(multipliers)

    nearest, exists = fishery.nearest_points(spr)
    multipliers = jnp.hstack([0.0, *nearest])
    equilibria = jax.vmap(fishery.steady)(multipliers), f_at(multipliers, fishery.pattern)
    steady, f = jax.tree.map(
        lambda x: jnp.where(jnp.hstack([True, *exists]), x, jnp.nan), equilibria
    )
    points = jax.tree.map(lambda x, own: jnp.where(own, x, jnp.nan), nearest, exists)
    found = {
        "MSY": steady.catch[1],
        "FMSY": f[1],
        "SSBMSY": steady.spawners[1],
        "SSB0": steady.spawners[0],
        "F0.1": f[2],
        "Fmax": f[3],
        "F_SPR": f[4:],
        "SSB_SPR": steady.spawners[4:],
        "yield_SPR": steady.catch[4:],
    }

    reach = jnp.fmax(2.5 * jnp.fmax(points.msy, points.spr.max()), 0.5)
    fishery, reach, most = lax.stop_gradient(
        (fishery, reach, jnp.fmax(most_spawners, steady.spawners[0]))
    )
    along = jnp.linspace(0, 1, POINTS)
    multipliers = along**1.5 * jnp.minimum(reach, fishery.life.fishing.highest)
    steady, spawners = jax.vmap(fishery.steady)(multipliers), 1.05 * most * along**2
    return found | {
        "_curve_f": f_at(multipliers, fishery.pattern),
        "_curve_yield": steady.catch,
        "_curve_ssb": steady.spawners,
        "_curve_spr": steady.spr,
        "_curve_yield_per_recruit": steady.yield_per_recruit,
        "_curve_spawners": spawners,
        "_curve_recruits": fishery.renewal.recruits(spawners),
    }, points
