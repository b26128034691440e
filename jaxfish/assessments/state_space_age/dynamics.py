"""The process and observation equations of the state-space age model (Nielsen and Berg 2014)."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, Normal

from jaxfish.inference.model import Equations, Values
from jaxfish.inference.sequential import Correlated, Flat, Sequential
from jaxfish.population.ages import AgeDynamics, Recruitment, Scalar, advance_ages
from jaxfish.population.arrays import NumberOrArray, NumpyOrJax
from jaxfish.population.fishing import AtAge, Baranov
from jaxfish.population.recruitment import StockRecruit

CATCH, SURVEYS, BIOMASS = COLUMNS = "log_catch_at_age", "log_index_at_age", "log_index"


class AgeState(NamedTuple):
    """The state in one year: the log numbers at age at its start, and the log F during it."""

    log_n: AtAge
    log_f: Float[Array, " state"]  # ages that share an F share a state
    # These are the log sizes of the year classes that are spawned but not yet recruited. Each year
    # adds a share of the recruitment variance, so that the total is the usual one and `step` needs
    # no earlier state.
    coming: Float[Array, " younger"] | None = None
    # SAM treats missing observations as random effects. That matters only where their variance is
    # linked to their mean, and one random effect whose SD is the product of theirs then gives the
    # same Laplace approximation.
    unseen: Scalar | None = None


class StateSpaceEquations(Equations):
    """The equations of the state-space age model.

    Attributes:
        keys: For each parameter, an indicator array. Its last axis has a 1 at the element that each
            cell uses.
        rows: The name of each observed column, with the start and stop of its rows among the fleets.
        pooled: For each fleet, the index of an age that includes all older fish, or -1.
        reach: For each observed column, the longest distance in ages between successive correlated
            observations, or 0 if its errors are independent.
        follows: For each index of biomass, the kind of biomass that it measures.
    """

    keys: dict[str, NumpyOrJax]
    first: AgeState  # initial values, from which draws from the prior begin
    flat: NumberOrArray  # whether the first year's state has a flat prior
    usual: Values  # the mean biology of the reference years
    curve: StockRecruit | None  # None is a random walk
    f_states: tuple[int, ...] = eqx.field(static=True)  # each age's F state; -1 if unfished
    f_correlation: str = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)
    # This identifies the curve, so that a stored fit is not used with another.
    recruitment: str = eqx.field(static=True)
    recruit_age: int = eqx.field(static=True)
    rows: tuple[tuple[str, int, int], ...] = eqx.field(
        static=True
    )  # each column's, among the fleets
    pooled: tuple[int, ...] = eqx.field(
        static=True
    )  # by fleet: an age that takes in the older, or -1
    reach: tuple[int, ...] = eqx.field(static=True)  # by column: of its correlations, or 0
    follows: tuple[str, ...] = eqx.field(static=True)  # by index of biomass

    observed = COLUMNS
    signed = ("f_rho",)
    _diffuse = _bulky = True

    def derive(self, p: Values) -> Values:
        """Return each parameter's value in each cell, and its log. A cell that uses no element has 1."""
        logs = {f"_log_{name}": (x * jnp.log(p[name])).sum(-1) for name, x in self.keys.items()}
        derived = logs | {name.replace("log_", ""): jnp.exp(x) for name, x in logs.items()}
        if "age_distance" in p:
            derived["_link"] = self.keys["age_distance"].sum(-1) * 0.5 ** derived["_age_distance"]
        return derived

    def by_age(self, values: Float[Array, " state"]) -> AtAge:
        """Expand values by F state to values by age, with 0 at the ages that are not fished.

        The result is joined from slices, so that the traced program shows which ages depend on which.
        """
        parts = []
        for _, run in itertools.groupby(
            enumerate(self.f_states), lambda x: x[1] < 0 or x[1] - x[0] + 0.5
        ):
            states = [state for _, state in run]
            parts.append(
                jnp.zeros(len(states)) if states[0] < 0 else values[states[0] : states[-1] + 1]
            )
        return jnp.concatenate(parts)

    def f(self, state: AgeState) -> AtAge:
        """Return the fishing mortality at age."""
        return self.by_age(jnp.exp(state.log_f))

    def life(self, year: Values) -> AgeDynamics:
        """Return a year's survival and fecundity, with separate shares of F and M before spawning."""
        m, before = year["m"], year["f_before_spawning"]
        fecundity = (
            year["maturity"] * year["weight"] * jnp.exp((before - year["m_before_spawning"]) * m)
        )
        return AgeDynamics(Baranov(), m, fecundity, before, self.plus_group)

    def ssb(self, state: AgeState, year: Values) -> Scalar:
        """Return the spawning stock biomass at the time of spawning."""
        return self.life(year).spawners(jnp.exp(state.log_n), self.f(state))

    def stock_recruit(self, p: Values, curve: StockRecruit | None = None) -> Recruitment:
        """Return the median recruitment by the model's curve, or by another.

        R0 and the curve's parameters refer to the biology of the reference years.
        """
        curve = curve or self.curve
        assert curve is not None
        unfished = self.life(self.usual).spawners_per_recruit(0 * self.usual["m"])
        return Recruitment.of(curve, p, unfished)

    def initial(self, p: Values) -> AgeState:
        """Return the distribution of the first year's state, which is flat in log numbers and log F."""
        idle = (None if x is None else Normal(x, 1.0) for x in self.first[2:])
        return AgeState(*(Flat(x, 10.0, self.flat) for x in self.first[:2]), *idle)

    def _proper(self) -> "StateSpaceEquations":
        return dataclasses.replace(self, flat=False)

    def step(self, p: Values, state: AgeState, year: Values) -> Distribution:
        """Return the distribution of next year's state.

        Log numbers follow survival and recruitment with normal process error, and log F is a random
        walk.
        """
        log_survivors = state.log_n + Baranov().log_survival(self.f(state), year["m"])
        unseen = None if state.unseen is None else Normal(0.0, self._unseen_sd(p, state, year))

        def given(after: AgeState) -> AgeState:
            mean, sd = self._recruits(p, state, after, year)
            log_n = Normal(
                advance_ages(log_survivors, mean[-1:], self.plus_group, _add_logs),
                jnp.append(sd[-1:], p["_n_sd"][1:]),
            )
            coming = None if state.coming is None else Normal(mean[:-1], sd[:-1])
            return AgeState(log_n, self._walk(p, state.log_f, after.log_f), coming, unseen)

        return Sequential(given, state, len(state.log_f) + 1)

    def _walk(self, p: Values, log_f: Array, after: Array) -> Normal:
        """Return the distribution of each F state's next log F, given the steps of the younger states."""
        sd, rho, younger = p["_f_sd"], p.get("f_rho"), np.arange(len(log_f))
        if rho is None:
            return Normal(log_f, sd)
        steps = (after - log_f) * (1 / sd)
        if self.f_correlation == "ar1":
            expected, explained = rho * jnp.append(0.0, steps[:-1]), rho**2 * (younger > 0)
        else:
            weight = rho / (1 + (younger - 1) * rho)
            expected = weight * ((younger < younger[:, None]) * steps).sum(-1)
            explained = rho * weight * younger
        return Normal(log_f + sd * expected, sd * jnp.sqrt(1 - explained))

    def _recruits(
        self, p: Values, state: AgeState, after: AgeState, year: Values
    ) -> tuple[Array, Array]:
        """Return the mean and SD of next year's log year-class sizes, from the newest to the recruits."""
        sd, lag = p["_n_sd"][:1], self.recruit_age
        if self.curve is None:
            return state.log_n[:1], sd
        if lag == 0:
            next_year = {
                k.removeprefix("next_"): x for k, x in year.items() if k.startswith("next_")
            }
            parents = after._replace(log_n=jnp.append(-1e3, after.log_n[1:]))
            return jnp.log(self.stock_recruit(p).recruits(self.ssb(parents, next_year)))[None], sd
        spawned = jnp.log(self.stock_recruit(p).recruits(self.ssb(state, year)))[None]
        if state.coming is None:
            return spawned, sd
        # As in SAM, the first year's SSB stands in for the years before the data.
        first = year["t"] == 0
        shares = jnp.where(first, np.arange(1, lag + 1), 1) / lag
        return jnp.append(spawned, jnp.where(first, spawned, state.coming)), sd * jnp.sqrt(shares)

    def log_catch(self, state: AgeState, year: Values) -> AtAge:
        """Return the log catch in numbers at age, by Baranov's equation.

        It is meaningless at unfished ages.
        """
        share = Baranov().exposure(self.f(state), year["m"])
        return state.log_n + self.by_age(state.log_f) + jnp.log(share)

    def _expected(
        self, p: Values, state: AgeState, year: Values, column: str, rows: slice
    ) -> Array:
        if column == CATCH:
            mean = _pool(self.log_catch(state, year)[None], self.pooled[rows])[0]
            if "catch_scale" not in p:
                return mean
            chosen = year["catch_scale_key"][:, None] == np.arange(
                len(p["catch_scale"]), dtype=float
            )
            return mean - jnp.where(chosen, jnp.log(p["catch_scale"]), 0.0).sum(-1)
        log_q = (p["_log_q"] if "q" in p else jnp.zeros_like(p["_observation_sd"]))[rows]
        if column == SURVEYS:
            timing = year["timing"][:, None]
            alive = state.log_n + Baranov().log_survival(self.f(state), year["m"], timing)
            alive = _pool(alive, self.pooled[rows])
            return log_q + (p["_q_power"][rows] * alive if "q_power" in p else alive)
        weights = jnp.exp(state.log_n) * year["weight"]
        measures = {
            "ssb": lambda: self.ssb(state, year),
            "biomass": weights.sum,
            "exploitable": lambda: (weights * self.f(state)).sum() / self.f(state).max(),
        }
        log_biomass = jnp.log(jnp.stack([measures[x]() for x in self.follows]))
        return log_q[:, 0] + (
            p["_q_power"][rows, 0] * log_biomass if "q_power" in p else log_biomass
        )

    def observe(
        self, p: Values, state: AgeState, following: AgeState, year: Values
    ) -> dict[str, Distribution]:
        """Return the distribution of each column of log observations, which is normal.

        The errors may be correlated between ages, and their variance may be linked to the mean.
        """
        distributions: dict[str, Distribution] = {}
        for (column, first, last), reach in zip(self.rows, self.reach, strict=True):
            rows = slice(first, last)
            by_column: dict[str, int | slice | tuple[slice, int]] = {CATCH: 0, BIOMASS: (rows, 0)}
            cells = by_column.get(column, rows)
            mean = self._expected(p, state, year, column, rows)
            sd = p["_observation_sd"][cells]
            if "variance_power" in p and column != BIOMASS:
                variance = jnp.log1p(sd * jnp.exp((p["_variance_power"][cells] - 1) * mean))
                sd = jnp.where(
                    self.keys["variance_power"][cells].sum(-1) > 0, jnp.sqrt(variance), sd
                )
            seen = ~jnp.isnan(year[column])
            distributions[column] = (
                Correlated(mean, sd, p["_link"][cells], seen, reach) if reach else Normal(mean, sd)
            )
        return distributions

    def _unseen_sd(self, p: Values, state: AgeState, year: Values) -> Scalar:
        """Return the product of the SDs of the missing observations whose variance is linked to the mean."""
        distributions = self.observe(p, state, state, year)
        logs = [
            year[f"{x}_gap"] * jnp.log(d.scale)
            for x, d in distributions.items()
            if f"{x}_gap" in year
        ]
        return jnp.exp(sum(x.sum() for x in logs))

    def guess(self, p: Values, year: Values) -> AgeState:
        """Return initial values for a year's state, which come from a cohort analysis."""
        coming, unseen = self.first[2:]
        coming = coming if coming is None else 0 * coming + year["log_n_guess"][0]
        return AgeState(year["log_n_guess"], year["log_f_guess"], coming, unseen)


def _add_logs(first: Array, second: Array) -> Array:
    return jnp.log(jnp.exp(first) + jnp.exp(second))


def _pool(logs: Float[Array, "fleet age"], oldest: Sequence[int]) -> Array:
    """Return the log numbers with all older fish added to each fleet's `oldest` age, unless that is -1."""
    for age in sorted(set(oldest) - {-1}):
        cells = (np.array(oldest) == age)[:, None] & (np.arange(logs.shape[1]) == age)
        logs = jnp.where(cells, jnp.log(jnp.exp(logs[:, age:]).sum(1, keepdims=True)), logs)
    return logs
