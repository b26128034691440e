"""The reference points and equilibrium curves of an age-structured stock, named as in the results."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish.backend.fusion import inlined
from jaxfish.inference.model import Values
from jaxfish.population.ages import AgeDynamics, Scalar
from jaxfish.population.arrays import NumpyOrJax
from jaxfish.population.equilibrium import Fishery, TargetMultipliers
from jaxfish.population.fishing import AtAge

POINTS = 48  # the number of points along each curve
ESTIMATES = "F_SPR", "SSB_SPR", "yield_SPR"  # the estimates with an element for each SPR target
CURVES: dict[str, tuple[str, str | None]] = {
    "selectivity": ("selectivity", None),
    "_curve_recruits": ("recruitment", "_curve_spawners"),
} | {f"_curve_{name}": (name, "_curve_f") for name in ("yield", "ssb", "spr", "yield_per_recruit")}
# Most edits of a study leave the fishery's form as it was, and then this long trace is reused.
_nearest_points = inlined(Fishery.nearest_points)


class Points(NamedTuple):
    """A stock's MSY reference points and its unfished biomass."""

    fmsy: Float[Array, "*stock"]
    bmsy: Float[Array, "*stock"]
    msy: Float[Array, "*stock"]
    unfished: Float[Array, "*stock"]


def at_target(
    fishery: Fishery, reported_f: Callable[[AtAge], Scalar], spr: Scalar | None = None
) -> tuple[Points, Scalar]:
    """Return the reference points by which a stock is managed, and their multiplier of its pattern.

    They are at MSY, or at the spawning potential ratio `spr` if it is given. If that is out of reach,
    they are at the highest F. `reported_f` turns fishing at age into the F that is reported.
    """
    multiplier = fishery.target(spr)
    steady, unfished = fishery.steady(multiplier), fishery.steady(jnp.zeros(())).spawners
    f = reported_f(multiplier * fishery.pattern)
    return Points(f, steady.spawners, steady.catch, unfished), multiplier


def at_msy(fishery: Fishery, reported_f: Callable[[AtAge], Scalar]) -> tuple[Points, Array]:
    """Return the reference points at maximum yield, or else at the highest F, and whether there is one."""
    points, multiplier = at_target(fishery, reported_f)
    return points, multiplier * fishery.pattern.max() < (1 - 1e-9) * fishery.life.fishing.highest


def schedules(life: AgeDynamics, fishing_rate: AtAge, first_age: int) -> Values:
    """Return one number for a year's biology and one for its selectivity, by which to compare years.

    They are the unfished SSB per recruit, and the mean age with the F at age as weights.
    """
    ages = first_age + jnp.arange(len(fishing_rate))
    return {
        "spawners_per_recruit": life.spawners_per_recruit(0 * life.m),
        "selected_age": (fishing_rate * ages).sum() / fishing_rate.sum(),
    }


def labels(spr: tuple[float, ...]) -> dict[str, tuple[list[str]]]:
    """Return the labels of the SPR reference points' elements, such as "40%"."""
    return dict.fromkeys(ESTIMATES, ([f"{100 * x:.10g}%" for x in spr],))


def of(
    fishery: Fishery,
    spr: Float[NumpyOrJax, " target"],
    reported_f: Callable[[AtAge], Scalar],
    most_spawners: Scalar,
) -> tuple[Values, TargetMultipliers]:
    """Calculate the reference points, and the equilibrium and stock-recruit curves.

    A reference point that no attainable F gives is NaN.

    Args:
        fishery: The biology, the recruitment and the pattern of fishing at age.
        spr: The targets for the spawning potential ratio.
        reported_f: A function from fishing at age to the F that is reported.
        most_spawners: The highest SSB of the fit, which the stock-recruit curve must cover.

    Returns:
        The reference points and curves by name, and the points as multipliers of the pattern of
        fishing.
    """

    def f_at(multipliers: Array, pattern: AtAge) -> Array:
        return jax.vmap(lambda x: reported_f(x * pattern))(multipliers)

    nearest, exists = _nearest_points(fishery, spr)
    multipliers = jnp.hstack([0.0, *nearest])
    steady, f, attained = jax.tree.map(
        lambda x: jnp.where(jnp.hstack([True, *exists]), x, jnp.nan),
        (jax.vmap(fishery.steady)(multipliers), f_at(multipliers, fishery.pattern), multipliers),
    )
    points = TargetMultipliers(attained[1], attained[2], attained[3], attained[4:])
    estimates = {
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

    highest_multiplier = jnp.fmax(2.5 * jnp.fmax(points.msy, points.spr.max()), 0.5)
    fishery, highest_multiplier, highest_ssb = lax.stop_gradient(
        (fishery, highest_multiplier, jnp.fmax(most_spawners, steady.spawners[0]))
    )
    along = jnp.linspace(0, 1, POINTS)
    multipliers = along**1.5 * jnp.minimum(highest_multiplier, fishery.life.fishing.highest)
    steady, spawners = jax.vmap(fishery.steady)(multipliers), 1.05 * highest_ssb * along**2
    return estimates | {
        "_curve_f": f_at(multipliers, fishery.pattern),
        "_curve_yield": steady.catch,
        "_curve_ssb": steady.spawners,
        "_curve_spr": steady.spr,
        "_curve_yield_per_recruit": steady.yield_per_recruit,
        "_curve_spawners": spawners,
        "_curve_recruits": fishery.stock_recruit.recruits(spawners),
    }, points
