"""Seasonal operating models: stocks with stated parameters, or a fit of the length model."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfish.assessments.length.seasonal.observation import Schedule
from jaxfish.assessments.length.seasonal.population import (
    Seasonal,
    SeasonalOptions,
    SeasonalStock,
    State,
)
from jaxfish.backend.compiler import Outputs
from jaxfish.inference.banded import Vector
from jaxfish.inference.density import Density
from jaxfish.inference.problem import Problem
from jaxfish.management import random_draws
from jaxfish.management.population import Outcome, Points
from jaxfish.management.traced import Whole
from jaxfish.population.arrays import NumpyOrJax
from jaxfish.population.lengths import LengthState


class SeasonalInputs(eqx.Module):
    """The inputs of `condition_history`. The members' parameters do not yet include derived quantities."""

    members: tuple[SeasonalStock, ...]
    options: SeasonalOptions
    schedule: Schedule
    f_fmsy: Float[NumpyOrJax, "step stock"]
    seed: Whole


def condition_history(given: SeasonalInputs) -> dict[str, PyTree[Array]]:
    """Simulate the one history that all replicates share, with its data, in the form `Shared.of` reads."""
    members = tuple(dataclasses.replace(x, p=x.p | x.model.derive(x.p)) for x in given.members)
    first = Seasonal.begun(members, given.options, tuple(x.model.initial(x.p) for x in members))
    nature, surveys, samples = random_draws.split(jax.random.key(given.seed), 3)
    steps, stocks = given.f_fmsy.shape
    normal = jax.random.normal(nature, (steps // first.seasons, stocks))
    f = jnp.minimum(given.f_fmsy * first.fmsy / first.seasons, given.options.max_f)
    last, past = first.simulate_history(f, normal * first.parameter("sigma_r"), surveys)
    keys = jax.vmap(lambda t: random_draws.in_year(samples, t))(jnp.arange(steps))
    state = last.state._asdict()
    pairs = zip(members, state.pop("stocks"), strict=True)
    return {
        "members": {
            str(i): {"p": x.p, "stock": stock._asdict()} for i, (x, stock) in enumerate(pairs)
        },
        "state": state,
        "points": first.points._asdict(),
        "past": past._replace(detail=None)._asdict(),
        "data": jax.vmap(given.schedule)(past, keys),
    }


class Shared(eqx.Module):
    """An operating model whose replicates start alike, except for the recruitment of their first year."""

    stocks: Seasonal
    past: Outcome

    @classmethod
    def of(cls, given: SeasonalInputs, history: Outputs) -> "Shared":
        """Build the operating model from `history`, the output of `condition_history`."""
        by_member = [history["members"][str(i)] for i in range(len(given.members))]
        members = (
            dataclasses.replace(x, p=dict(y["p"]))
            for x, y in zip(given.members, by_member, strict=True)
        )
        state = State(tuple(LengthState(**x["stock"]) for x in by_member), **history["state"])
        stocks = Seasonal(Points(**history["points"]), (*members,), given.options, state)
        return cls(stocks, Outcome(**history["past"]))

    def __call__(self, key: Array) -> tuple[Seasonal, Outcome]:
        """Return the stocks after their history, and that history."""
        return _recruiting(self.stocks, key), self.past


def _recruiting(stocks: Seasonal, key: Array) -> Seasonal:
    sigma = stocks.parameter("sigma_r")
    return stocks.recruiting(sigma * jax.random.normal(key, sigma.shape))


class FromFit(eqx.Module):
    """An operating model that is the fitted length model at one draw of its parameters.

    `member` says which series is which. The past F takes the recorded catches exactly, which magnifies
    any error in a draw about the mode. So if the `mode` is given, log F instead moves with the draw to
    first order.
    """

    problem: Problem
    member: SeasonalStock
    known_sd: Float[NumpyOrJax, " survey"]  # the known SD of each survey's latest value
    options: SeasonalOptions
    years: int = eqx.field(static=True)
    theta: Float[NumpyOrJax, " fixed"] | None = None
    latent: Vector | None = None
    mode: tuple[Float[NumpyOrJax, " fixed"], Vector] | None = None

    def _past_f(self, theta: NumpyOrJax, latent: Vector) -> Float[Array, "year season"]:
        density, model = Density(self.problem), self.member.model
        p = density.values(theta, latent.border)
        states = jax.vmap(density.unravel)(density.states(p, latent.chain))
        return jax.vmap(model.run_year, (None, 0, 0))(p, states, density.years(p))[1].f[
            : self.years
        ]

    def _history_f(self) -> Float[Array, "year season"]:
        assert self.theta is not None
        draw = self.theta, Density(self.problem).latent
        if self.mode is None:
            return self._past_f(*draw)
        f, change = jax.jvp(self._past_f, self.mode, jax.tree.map(jnp.subtract, draw, self.mode))
        return f * jnp.exp(change / jnp.where(f > 0, f, 1.0))

    def __call__(self, key: Array | None) -> tuple[Seasonal, Outcome]:
        """Return the stock after the data, and its history. Without a key, recruitment is at its mean.

        A survey's median is its predicted value, as in the fit.
        """
        density, model = Density(self.problem), self.member.model
        p = density.values(self.theta, density.latent.border)
        f = self._history_f()
        sd = jnp.hypot(p["extra_sd"], self.known_sd)
        member = dataclasses.replace(
            self.member, p=p | {"extra_sd": sd, "q": p["q"] * jnp.exp(sd**2 / 2)}
        )
        first = Seasonal.begun((member,), self.options, (model.initial(p),))
        surveys, recruits = random_draws.split(jax.random.key(0) if key is None else key, 2)
        last, past = first.simulate_history(f.reshape(-1, 1), p["deviation"][:, None], surveys)
        last = (
            last.recruiting(first.state.deviations[0])
            if key is None
            else _recruiting(last, recruits)
        )
        return last, past._replace(detail={"recruits": past.detail["recruits"]})
