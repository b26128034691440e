"""Stock-recruit curves, with recruits and spawners as shares of their unfished levels.

A built-in curve is a subclass of `StockRecruit` with an entry in `CURVES`. JAX is imported only when
a curve is evaluated, so that a study can be checked without it.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np

from jaxfish.population import curves
from jaxfish.population.arrays import Array, NumberOrArray
from jaxfish.population.curves import Curve, CurveParameter

RANDOM_WALK = "random_walk"  # the choice of recruitment that has no curve
ROUNDING = 0.01  # of the hockey stick's corner, as a share of unfished spawners
# An equilibrium is bracketed between two of these depletions.
_DEPLETIONS = np.concatenate(
    [np.geomspace(1e-9, 0.005, 8), np.geomspace(0.01, 3, 64), np.geomspace(4, 1e4, 8)]
)
_STEEPNESS = "Recruitment at 20% of SSB0, as a share of R0"


class StockRecruit(Curve):
    """A stock-recruit curve. Define `parameters` and `__call__`, and pass an instance as `recruitment`.

    The curve gives R / R0 from the depletion S / S0, so it passes through (1, 1) at any values of its
    parameters. The model supplies R0 and S0, and finds the curve's equilibria.

    Example:
        >>> class Cushing(StockRecruit):
        ...     def parameters(self):
        ...         return {"power": CurveParameter(0.3, (0.01, 0.9))}
        ...
        ...     def __call__(self, p, depletion):
        ...         return depletion ** p["power"]
    """

    def parameters(self) -> dict[str, CurveParameter]:
        """Declare the curve's parameters by name."""
        raise NotImplementedError("a subclass must define this method")

    def __call__(self, p: Mapping[str, Array], depletion: Array) -> Array:
        """Return R / R0 for each element of `depletion`, given the parameters' values `p`."""
        raise NotImplementedError("a subclass must define this method")

    def _equilibrium(self, p: Mapping[str, Array], spr: Array) -> Array:
        """Return the equilibrium S / S0 at a spawning potential ratio, or at most 0 if there is none.

        It is the largest root of x = spr R(x), which is the stable one if the curve is depensatory. It
        is NaN if the stock would grow without limit. A subclass may give a closed form.
        """
        import jax
        import jax.numpy as jnp

        from jaxfish.population import roots

        def growth(depletion: Array) -> Array:
            """Return the relative change in spawners over one generation."""
            return spr * self(p, depletion) / depletion - 1

        grid = jnp.asarray(_DEPLETIONS)
        on_grid = jax.lax.stop_gradient(growth(grid))
        lower = jnp.where(on_grid > 0, grid, 0.0).max(keepdims=True)
        upper = jnp.where(grid > lower, grid, grid[-1]).min(keepdims=True)
        persists, is_bounded = lower > 0, lower < upper
        # Without a root, a trivial equation is solved, so that the derivatives stay finite.
        has_root = persists & is_bounded
        root = roots.crossings(
            lambda x: jnp.where(has_root, growth(x), 1 - x),
            jnp.where(has_root, lower, 0.5),
            jnp.where(has_root, upper, 1.5),
        )
        # The shortfall in growth has a slope that leads a search back to a stock that persists.
        best = jnp.nanmax(on_grid)
        shortfall = growth(jnp.where(on_grid == best, grid, jnp.inf).min(keepdims=True))
        return jnp.where(persists, jnp.where(is_bounded, root, jnp.nan), shortfall)[0]


class BevertonHolt(StockRecruit):
    """The Beverton-Holt curve, R = 4 h x / (1 - h + (5 h - 1) x), at depletion x and steepness h."""

    def parameters(self) -> dict[str, CurveParameter]:
        """Declare the steepness, which is at most 1."""
        prior = {"median": 0.7, "log_sd": 0.2}
        return {"steepness": CurveParameter(0.7, (0.21, 1.0), prior=prior, description=_STEEPNESS)}

    def __call__(self, p: Mapping[str, Array], depletion: Array) -> Array:
        """Return relative recruitment, R / R0, at the depletion S / S0."""
        h = p["steepness"]
        return 4 * h * depletion / (1 - h + (5 * h - 1) * depletion)

    def _equilibrium(self, p: Mapping[str, Array], spr: Array) -> Array:
        h = p["steepness"]
        return (4 * h * spr - (1 - h)) / (5 * h - 1)


class Ricker(StockRecruit):
    """The Ricker curve, R = x (5 h)^(1.25 (1 - x)), at depletion x and steepness h."""

    def parameters(self) -> dict[str, CurveParameter]:
        """Declare the steepness, which may exceed 1."""
        prior = {"median": 0.8, "log_sd": 0.5}
        return {"steepness": CurveParameter(0.8, (0.21, 10.0), prior=prior, description=_STEEPNESS)}

    def __call__(self, p: Mapping[str, Array], depletion: Array) -> Array:
        """Return relative recruitment, R / R0, at the depletion S / S0."""
        import jax.numpy as jnp

        return depletion * jnp.exp(1.25 * jnp.log(5 * p["steepness"]) * (1 - depletion))

    def _equilibrium(self, p: Mapping[str, Array], spr: Array) -> Array:
        import jax.numpy as jnp

        return 1 + jnp.log(spr) / (1.25 * jnp.log(5 * p["steepness"]))


class HockeyStick(StockRecruit):
    """The hockey stick, R = min(x / hinge, 1), with its corner rounded as by Mesnil and Rochet (2010)."""

    def parameters(self) -> dict[str, CurveParameter]:
        """Declare the hinge, as a depletion."""
        prior, words = {"median": 0.2, "log_sd": 0.7}, "Share of SSB0 below which recruitment falls"
        return {"hinge": CurveParameter(0.2, (0.01, 1.0), prior=prior, description=words)}

    def __call__(self, p: Mapping[str, Array], depletion: Array) -> Array:
        """Return relative recruitment, R / R0, at the depletion S / S0."""
        return self._stick(p["hinge"], depletion) / self._stick(p["hinge"], 1.0)

    def _equilibrium(self, p: Mapping[str, Array], spr: Array) -> Array:
        """Return the root of x = spr R(x), an equation that squaring makes linear."""
        import jax.numpy as jnp

        hinge = p["hinge"]
        reach, tilt = jnp.hypot(hinge, ROUNDING), self._stick(hinge, 1.0) / spr - 1
        persists = reach * tilt < hinge
        return persists * 2 * (hinge - reach * tilt) / (1 - (persists * tilt) ** 2)

    def _stick(self, hinge: Array, x: NumberOrArray) -> Array:
        import jax.numpy as jnp

        return x + jnp.hypot(hinge, ROUNDING) - jnp.hypot(x - hinge, ROUNDING)


CURVES: dict[str, StockRecruit] = {
    "beverton_holt": BevertonHolt(),
    "ricker": Ricker(),
    "hockey_stick": HockeyStick(),
}


def curve_of(choice: str | StockRecruit) -> StockRecruit:
    """Return the built-in curve of this name, or the user's own."""
    return CURVES[choice] if isinstance(choice, str) else choice


def check(curve: StockRecruit) -> None:
    """Raise a `ValueError` unless a user's curve is well declared, positive, and passes through (1, 1).

    It is tried at its initial values, and with each parameter a tenth of the way to its upper bound or
    its lower, since a curve that is wrongly scaled is often right at round numbers.
    """
    declared = curves.checked_parameters(curve, curve.parameters)
    start = curves.starts(declared)
    moved = [
        start
        | {name: 0.9 * x.start + 0.1 * (x.bounds[1] if x.start < x.bounds[1] else x.bounds[0])}
        for name, x in declared.items()
        if not x.fixed
    ]
    for values in start, *moved:
        recruits = curves.evaluate(curve, values, np.array([0.05, 0.2, 0.5, 1.0]))
        at = ", ".join(f"{name} = {x:g}" for name, x in values.items()) or "all"
        if values is start and not (np.isfinite(recruits) & (recruits > 0)).all():
            raise ValueError(f"{curve!r} must give positive recruitment, and at {at} it does not")
        if np.isfinite(recruits[-1]) and not math.isclose(recruits[-1], 1, rel_tol=1e-9):
            raise ValueError(
                f"{curve!r} gives R / R0 from S / S0, so it must return 1 at a depletion of 1. At {at} "
                f"it returns {recruits[-1]:.10g}. Divide it by its own value at 1"
            )


def is_flat(curve: StockRecruit, fixed: Mapping[str, float]) -> bool:
    """Return whether a user's curve has no free parameter, and does not fall at a low SSB."""
    declared = curve.parameters()
    if not all(x.fixed or name in fixed for name, x in declared.items()):
        return False
    values = {name: fixed.get(name, x.start) for name, x in declared.items()}
    return bool(np.allclose(curves.evaluate(curve, values, np.array([1e-3, 0.2, 0.5])), 1))


def other_than_steepness(
    choice: str | StockRecruit, steepness: Sequence[float] | None
) -> dict[str, CurveParameter]:
    """Return the parameters of an operating model's curve, except the steepness, which has its own key.

    Raises:
        ValueError: If the range `steepness` is missing, is of no use, or is not possible for the curve.
    """
    declared = dict(curve_of(choice).parameters())
    if (parameter := declared.pop("steepness", None)) is None:
        if steepness is not None:
            raise ValueError(
                f"steepness would have no effect, as recruitment is {choice}. Remove it, or in Python "
                "pass steepness=None"
            )
    elif steepness is None:
        raise ValueError(f"steepness is missing, and {choice} needs it")
    elif max(steepness) > parameter.bounds[1]:
        raise ValueError(f"steepness cannot exceed {parameter.bounds[1]:g} for {choice}")
    elif min(steepness) < parameter.bounds[0] and not isinstance(choice, str):
        raise ValueError(f"steepness cannot be below {parameter.bounds[0]:g} for {choice}")
    return declared


if TYPE_CHECKING:
    RecruitmentChoice = str | StockRecruit
    RecruitmentOrWalk = str | StockRecruit
else:  # A setting of one of these types names a built-in curve, or holds the user's own.
    _OR_USERS = curves.setting(StockRecruit, check)
    RecruitmentChoice = Annotated[Literal[*CURVES], *_OR_USERS]
    RecruitmentOrWalk = Annotated[Literal[RANDOM_WALK, *CURVES], *_OR_USERS]
