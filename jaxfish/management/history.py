"""What all the procedures of a replicate share: its history, and its reference yield."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxfish.backend.compiler import unwrap_user_functions
from jaxfish.management import random_draws
from jaxfish.management.loop import InitialConditions, World, by_year, initial_conditions
from jaxfish.management.population import ByStock, Population

LAST_YEARS = 5
_REACH, _TRIED, _ROUNDS = 3.0, 13, 3  # the first round spans exp(+-_REACH) times FMSY


def reference_yield(begun: InitialConditions, years: int) -> ByStock:
    """Return the largest mean catch in the last years that a constant F gives in this replicate.

    The projections use the replicate's own process errors, and F is found on a grid that narrows in
    each round. A mixed fishery cannot hold each stock at its own F, so it states its `reference_yield`.
    """
    if hasattr(begun.population, "reference_yield"):
        return begun.population.reference_yield
    rows, fmsy = len(begun.past.catch) + jnp.arange(years), begun.past.fmsy[-1]

    def final_yield(log_multiple: ByStock) -> ByStock:
        def year(stock: Population, t: Array) -> tuple[Population, ByStock]:
            catch = stock.catch_at(jnp.exp(log_multiple) * fmsy)
            after, outcome = stock.fished(catch, random_draws.in_year(begun.streams.nature, t))
            return after, outcome.catch

        return lax.scan(year, begun.population, rows)[1][-LAST_YEARS:].mean(0)

    def narrow(state: tuple[ByStock, Array], _: None) -> tuple[tuple[ByStock, Array], ByStock]:
        centre, reach = state
        tried = jax.vmap(lambda x: centre + reach * x)(jnp.linspace(-1, 1, _TRIED))
        yields = lax.map(final_yield, tried)
        best = jnp.where(yields == yields.max(0), tried, jnp.inf).min(0)
        return (best, 2 * reach / (_TRIED - 1)), yields.max(0)

    return lax.scan(narrow, (jnp.zeros_like(fmsy), jnp.array(_REACH)), length=_ROUNDS)[1][-1]


def _recorded(begun: InitialConditions) -> dict[str, PyTree[Array]]:
    detail = begun.past.detail
    drawn = detail.get("drawn", {}) if isinstance(detail, dict) else {}
    return {"data": begun.data, "drew": {name: x[0] for name, x in drawn.items()}}


def records(world: World) -> dict[str, PyTree[Array]]:
    """Return the historical `data`, and under `drew` any values that the operating model drew."""
    return _recorded(initial_conditions(unwrap_user_functions(world)))


def history(world: World) -> dict[str, PyTree[Array]]:
    """Return what `records` does, with the true `past` trajectories and the `reference_yield`."""
    begun = initial_conditions(unwrap_user_functions(world))
    past = {name: getattr(begun.past, name) for name in ("biomass", "f", "catch", "bmsy", "fmsy")}
    return _recorded(begun) | {
        "past": by_year(past, world.seasons),
        "reference_yield": reference_yield(begun, world.years),
    }
