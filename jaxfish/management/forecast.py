"""One replicate of a stock under each of several plans for its catch, on its own dynamics."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfish.inference import influence
from jaxfish.inference.banded import Vector
from jaxfish.inference.problem import Problem
from jaxfish.management import chance
from jaxfish.management.population import Outcome
from jaxfish.management.targets import KINDS

_HALVINGS, _SHARINGS = 40, 8
MEASURES = "biomass", "b_bmsy", "f_fmsy", "advice"


class Outlook(eqx.Module):
    """A target is one of `KINDS` and a number. With `shares`, the fleets split the catch so.

    An option whose kinds are negative is passed over.
    """

    model: Any  # from a key to the Population after its history, and that history
    seed: Any
    replicate: Any
    kinds: Int[Any, "option year"]
    values: Float[Any, "option year"]
    ramp: Float[Any, " 2"]  # the hockey stick's limit and trigger, as multiples of BMSY
    shares: Any
    seasons: int = eqx.field(static=True)
    seeks_biomass: bool = eqx.field(static=True)


def _whole(seasons: Outcome) -> dict[str, Array]:
    """A year of the whole stock. Any components' F is weighted by their biomass."""
    biomass, f, bmsy, fmsy = (
        x.mean(0) for x in (seasons.biomass, seasons.f, seasons.bmsy, seasons.fmsy)
    )
    mean_f = (f * biomass).sum() / biomass.sum()
    return {
        "biomass": biomass.sum(),
        "f": mean_f,
        "catch": seasons.catch.sum(),
        "b_bmsy": biomass.sum() / bmsy.sum(),
        "f_fmsy": mean_f / ((fmsy * biomass).sum() / biomass.sum()),
    }


def _last_year(past: Outcome, seasons: int) -> Outcome:
    return jax.tree.map(lambda x: x[-seasons:], past._replace(detail=None))


def _year(
    stock: Any, f: Array, catch: Array, key: Array | None, seasons: int
) -> tuple[Any, dict[str, Array]]:
    """At this F or, if the catch is a number, under that. Components and seasons share it."""

    def season(stock: Any, number: Array) -> tuple[Any, Any]:
        usual = stock.catch_at(jnp.where(jnp.isnan(catch), f, 0.1 + 0 * f))
        share = usual / jnp.where(usual.sum() > 0, usual.sum(), 1.0) / seasons
        sought = jnp.where(jnp.isnan(catch), usual, jnp.nan_to_num(catch) * share)
        after, year = stock.fished(sought, key if key is None else chance.in_year(key, number))
        fleets = year.detail.get("fleet_weight", jnp.zeros(0))
        return after, (year._replace(detail=None), fleets)

    after, (outcomes, fleets) = lax.scan(season, stock, jnp.arange(seasons))
    return after, _whole(outcomes) | {"fleet_catch": fleets.sum(0)}


def _catch_for(stock: Any, biomass: Array, seasons: int) -> Array:
    """The catch that is expected to leave this much at the start of the next year, or the nearest."""

    def halve(_: Array, ends: Array) -> Array:
        left = _year(stock, 0 * stock.fmsy, ends.mean(), None, seasons)[0].biomass.sum()
        return jnp.where(left > biomass, ends.at[0].set(ends.mean()), ends.at[1].set(ends.mean()))

    most = seasons * stock.catch_at(1e3 + 0 * stock.fmsy).sum()
    return lax.fori_loop(0, _HALVINGS, halve, jnp.stack([0 * most, most]))[0]


def advice_multiplier(b_bmsy: ArrayLike, limit: ArrayLike, trigger: ArrayLike) -> Array:
    """Return F over FMSY under the ICES hockey stick, with `limit` and `trigger` as multiples of BMSY.

    F is in proportion to biomass below the trigger, and the fishery closes only below the limit.
    """
    status = jnp.asarray(b_bmsy)
    return jnp.where(status < limit, 0.0, jnp.minimum(1.0, status / trigger))


def project(outlook: Outlook) -> dict[str, Any]:
    """What happens by option and year, and the `last` year of the history. All options have one luck."""
    streams, seasons = chance.Streams.of(outlook.seed, outlook.replicate), outlook.seasons
    first, past = outlook.model(streams.history)
    first, last = jax.tree.map(jnp.asarray, first), _last_year(past, seasons)

    def year(stock: Any, target: tuple[Array, Array, Array]) -> tuple[Any, dict[str, Array]]:
        t, kind, value = target
        start_b_bmsy = stock.biomass.sum() / stock.bmsy.sum()
        rates = {
            "f": 1.0,
            "f_fmsy": stock.fmsy,
            "f_last": last.f.mean(0),
            "hockey_stick": advice_multiplier(start_b_bmsy, *outlook.ramp) * stock.fmsy,
        }
        f = value * sum(jnp.where(kind == KINDS.index(x), rate, 0.0) for x, rate in rates.items())
        catch = jnp.where(kind == KINDS.index("catch"), value, jnp.nan)

        def shared(_: Any, stock: Any) -> Any:
            return stock.divided(
                outlook.shares, jnp.where(jnp.isnan(catch), stock.catch_at(f), catch)
            )

        if outlook.shares is not None:
            stock = lax.fori_loop(0, _SHARINGS, shared, stock)
        if outlook.seeks_biomass:
            size = value * jnp.where(kind == KINDS.index("b_bmsy"), stock.bmsy.sum(), 1.0)
            catch = lax.cond(
                kind >= KINDS.index("biomass"),
                lambda: _catch_for(stock, size, seasons),
                lambda: catch,
            )
        after, outcome = _year(stock, f, catch, chance.in_year(streams.nature, t), seasons)
        return after, outcome | {"start_b_bmsy": start_b_bmsy}

    @jax.jit
    def course(kinds: Array, values: Array) -> dict[str, Array]:
        return lax.scan(year, first, (jnp.arange(len(kinds)), kinds, values))[1]

    def option(targets: tuple[Array, Array]) -> dict[str, Array]:
        blank = jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan), course.eval_shape(*targets))
        return lax.cond(targets[0][0] < 0, lambda *_: blank, course, *targets)

    return lax.map(option, (outlook.kinds, outlook.values)) | {"last": _whole(last)}


class Probe(eqx.Module):
    """An operating model at its mode, and the columns whose influence is wanted."""

    model: Any
    inverse: Float[Any, "n n"]
    columns: tuple[str, ...] = eqx.field(static=True)
    seasons: int = eqx.field(static=True)


def influences(probe: Probe) -> dict[str, Any]:
    """On the logs of the `MEASURES`: three of the last year, and the next year's catch at FMSY."""

    def measure(problem: Problem, theta: Array, latent: Vector) -> Array:
        stock, past = dataclasses.replace(probe.model, problem=problem, theta=theta, latent=latent)(
            None
        )
        stock, last = jax.tree.map(jnp.asarray, stock), _whole(_last_year(past, probe.seasons))
        last["advice"] = stock.catch_at(stock.fmsy).sum()
        if probe.seasons > 1:
            last["advice"] = _year(stock, stock.fmsy, jnp.array(jnp.nan), None, probe.seasons)[1][
                "catch"
            ]
        return jnp.log(jnp.stack([jnp.maximum(last[x], 1e-100) for x in MEASURES]))

    mode = probe.model.theta, probe.model.latent
    return influence.slopes(measure, probe.model.problem, probe.columns, mode, probe.inverse)
