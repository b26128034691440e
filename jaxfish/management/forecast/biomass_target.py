"""The fishing mortalities that meet an option's targets in biomass.

A target in year t is for the biomass that the forecast reports in year t + 1. Where fish spawn during
the year, that biomass also depends on the F of year t + 1, so consecutive targets are solved together:

1. Each year's F is solved in turn, with the next year's F taken from the previous sweep, until no F
   changes. This converges if a year's spawners depend more on the year before than on their own.
2. Otherwise spawning is late enough to be steered within its own year. The first target of a run is then
   met with the same F in both years, as ICES does, and each later one by the F of the year measured.

A run of targets that never ends leaves the first F free. The second way fixes it without regard to the
length of the forecast, so it is taken at once if spawning is late.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish.management.forecast.year import UNLIMITED_F

ByYear = Float[Array, " year"]

State = TypeVar("State")
Year = Callable[[State, Array, Array, bool], tuple[State, Array, Array]]
"""A step from a state, a year and an F to the next state, the year's biomass and its actual F.

Unless the last argument is true, the F that is given counts only in a year whose target is a biomass.
"""

_TOLERANCE = 1e-10  # of log biomass
_MOST_STEPS, _MOST_SWEEPS = 60, 200
_TRIAL_F = 0.2
_SLOWEST_RATE = 0.9  # Sweeps are given up if the changes shrink more slowly than this.


def _solve(excess: Callable[[Array], tuple[Array, Array]]) -> Array:
    """Return the F at which a falling function is zero, or else 0 or `UNLIMITED_F`.

    `excess` returns its value and the F that was actually applied. This is regula falsi in its
    Illinois form. The first two steps try the limits, so the function is compiled only once.
    """

    def step(search: dict[str, Array]) -> dict[str, Array]:
        count, ends, values = search["count"], search["ends"], search["values"]
        secant = ends[0] + (ends[1] - ends[0]) * values[0] / (values[0] - values[1])
        f = jnp.select([count == 0, count == 1], [0.0, UNLIMITED_F], secant)
        value, applied = excess(f)
        side = jnp.where(count < 2, count, value < 0)
        values = jnp.where((count > 2) & (side == search["side"]), values / 2, values)
        out_of_reach = ((count == 0) & (value < 0)) | ((count == 1) & (value > 0))
        return {
            "count": count + 1,
            "ends": ends.at[side].set(jnp.where(count == 1, applied, f)),
            "values": values.at[side].set(value),
            "side": side,
            "f": f,
            "done": out_of_reach | ~(jnp.abs(value) > _TOLERANCE) | (count >= _MOST_STEPS),
        }

    zero, pair = jnp.zeros((), int), jnp.zeros(2)
    first = {"count": zero, "ends": pair, "values": pair, "side": zero, "f": jnp.zeros(())}
    return lax.while_loop(lambda x: ~x["done"], step, first | {"done": jnp.array(False)})["f"]


def _spawns_late(year: Year[State], first: State) -> Array:
    """Return whether a year's F affects its own biomass so much that the sweeps would not converge.

    Fishing in the first year lowers log biomass in the first three years by a, b and c. An error that
    alternates from year to year then changes by a (1 + c / b) / b in each sweep.
    """

    def log_biomass(first_f: Array) -> Array:
        def advance(state: State, t: Array) -> tuple[State, Array]:
            return year(state, t, jnp.where(t == 0, first_f, _TRIAL_F), True)[:2]

        return jnp.log(lax.scan(advance, first, jnp.arange(3))[1])

    usual, fished = lax.map(log_biomass, jnp.array([_TRIAL_F, 2 * _TRIAL_F]))
    a, b, c = usual - fished
    return a * (1 + c / b) > _SLOWEST_RATE * b


def f_for_targets(year: Year[State], first: State, targets: ByYear) -> ByYear:
    """Return the F of each year that has a target in biomass, or NaN in the others.

    Args:
        year: The step through one year.
        first: The state at the start of the forecast.
        targets: The biomass that each year should leave for the next, or NaN. The F of the last year
            is taken to go on.
    """
    years, has_target = jnp.arange(len(targets)), ~jnp.isnan(targets)
    last = jnp.where(has_target, years, -1).max()

    def sweep(previous: ByYear, within_year: Array) -> ByYear:
        def solve_year(t: Array, progress: tuple[State, ByYear]) -> tuple[State, ByYear]:
            state, solved = progress
            after = jnp.minimum(t + 1, len(years) - 1)
            steers_own = within_year & (t > 0) & has_target[t - 1]
            target = jnp.where(steers_own, targets[t - 1], targets[t])
            same_f = within_year | jnp.isnan(previous[after]) | (after == t)

            def excess(f: Array) -> tuple[Array, Array]:
                def advance(
                    state: State, row: tuple[Array, Array]
                ) -> tuple[State, tuple[Array, Array]]:
                    state, biomass, applied = year(state, *row, False)
                    return state, (biomass, applied)

                two_fs = jnp.stack([f, jnp.where(same_f, f, previous[after])])
                biomass, applied = lax.scan(advance, state, (t + jnp.arange(2), two_fs))[1]
                measured = jnp.where(steers_own, biomass[0], biomass[1])
                return jnp.log((measured + 1e-300) / (target + 1e-300)), applied[0]

            f = lax.cond(has_target[t], lambda: _solve(excess), lambda: jnp.array(jnp.nan))
            return year(state, t, f, False)[0], solved.at[t].set(f)

        return lax.fori_loop(0, last + 1, solve_year, (first, jnp.nan * targets))[1]

    def improve(search: dict[str, Array]) -> dict[str, Array]:
        count, f = search["count"], sweep(search["f"], search["within_year"])
        # An F is compared as a survival rate, so that the step to UNLIMITED_F is of a modest size.
        changes = jnp.abs(jnp.exp(-f) - jnp.exp(-search["f"]))
        change = jnp.where(count == 0, jnp.inf, jnp.where(has_target, changes, 0.0).max())
        is_alone = ~(has_target[1:] & has_target[:-1]).any()
        is_slow = (count > 2) & (change > _SLOWEST_RATE**2 * search["changes"][0])
        return {
            "count": count + 1,
            "f": f,
            "changes": jnp.append(search["changes"][1:], change),
            "within_year": is_slow | (count >= _MOST_SWEEPS),
            "done": search["within_year"] | is_alone | ~(change > 100 * _TOLERANCE),
        }

    start = {
        "count": jnp.zeros((), int),
        "f": jnp.nan * targets,
        "changes": jnp.full(2, jnp.inf),
        "within_year": lax.cond(
            has_target[-1], lambda: _spawns_late(year, first), lambda: jnp.array(False)
        ),
        "done": last < 0,
    }
    return lax.while_loop(lambda x: ~x["done"], improve, start)["f"]
