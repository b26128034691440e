"""The process and observation equations of the state-space age model, SAM (Nielsen and Berg 2014).

    log N[y+1, a+1] ~ Normal(log N[y, a] - F[y, a] - M[y, a], n_sd[a+1]), with any plus group
    log R[y+1]      ~ Normal(log R[y], or the log of the stock-recruit curve, n_sd[0])
    log F[y+1]      ~ MultivariateNormal(log F[y]), with SDs f_sd and correlation f_rho
    log catch       ~ Normal(log of Baranov's catch in numbers - log catch_scale, observation_sd)
    log index       ~ Normal(log q + q_power log(N at the survey's time), observation_sd)

There is one catch fleet, and no bias correction, so every prediction is a median. Rates are per year, and
biomass is in the unit of the numbers times that of the weights.

In every method, `p` holds the parameters and `year` is one year's row of the data. Ages and fleets share
the elements of a parameter x as SAM's key matrices say. `derive` expands x to `_x` and `_log_x`, by fleet
and age or by state. A parameter is in `p` only if the study uses it.
"""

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
    """The state in one year. Its last two parts are devices, and describe no fish.

    Attributes:
        log_n: The log numbers at age at the start of the year.
        log_f: The log F during the year. Ages that share an F share a state.
        log_prerecruits: The log sizes of the year classes that are spawned but not yet recruited, newest
            first. They let `step` depend on last year alone. Each year adds an equal part of the
            recruitment variance, so that the total is SAM's.
        missing_dummy: SAM integrates over missing observations. That changes its Laplace approximation
            only where their variance is linked to their mean. One normal random effect, whose SD is the
            product of theirs, makes the same change.
    """

    log_n: AtAge
    log_f: Float[Array, " state"]
    log_prerecruits: Float[Array, " younger"] | None = None
    missing_dummy: Scalar | None = None


class StateSpaceEquations(Equations):
    """The equations of the state-space age model.

    The data have three columns, each of which is a block of fleets: the catch at age, the surveys by age,
    and the indices of biomass.

    Attributes:
        keys: SAM's key matrices, such as keyLogFpar for q. Each has a further last axis, with a 1 at the
            element of the parameter that the fleet and age use.
        starting_state: The optimiser's first guess of the first state, and the centre of its prior draws.
        flat: Whether the first state has a flat prior. Otherwise it is normal, with an SD of 10.
        reference_biology: The mean biology of the last `reference_years` that have a catch.
        rows: The name of each observed column, with the start and stop of its fleets among all of them.
        fleet_plus_groups: For each fleet, the index of an age that includes all older fish, or -1.
        correlation_lags: For each observed column, the longest distance in ages between successive
            correlated observations, or 0 if its errors are independent.
        biomass_kinds: What each index of biomass measures. "ssb" is at spawning. "biomass" and
            "exploitable" are at the start of the year in stock weights, and the second is weighted by
            F over its highest value.
    """

    keys: dict[str, NumpyOrJax]
    starting_state: AgeState
    flat: NumberOrArray
    reference_biology: Values
    curve: StockRecruit | None  # None is a random walk
    f_states: tuple[int, ...] = eqx.field(static=True)  # each age's F state; -1 if unfished
    f_correlation: str = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)
    # This identifies the curve, so that a stored fit is not used with another.
    recruitment: str = eqx.field(static=True)
    recruit_age: int = eqx.field(static=True)
    rows: tuple[tuple[str, int, int], ...] = eqx.field(static=True)
    fleet_plus_groups: tuple[int, ...] = eqx.field(static=True)
    correlation_lags: tuple[int, ...] = eqx.field(static=True)
    biomass_kinds: tuple[str, ...] = eqx.field(static=True)

    observed = COLUMNS
    # The next two lines, and the method `_with_proper_prior`, are hints for the fitting code.
    signed = ("f_rho",)
    _is_nonstationary = _has_large_arrays = True

    def derive(self, p: Values) -> Values:
        """Return each parameter's value for each fleet and age, and its log. Where none applies it is 1.

        The correlation between the errors of neighbouring ages is 0.5 to the power `age_distance`.
        """
        logs = {f"_log_{name}": jnp.sum(x * jnp.log(p[name]), -1) for name, x in self.keys.items()}
        derived = logs | {name.replace("log_", ""): jnp.exp(x) for name, x in logs.items()}
        if "age_distance" in p:
            derived["_age_correlation"] = jnp.asarray(
                self.keys["age_distance"].sum(-1) * 0.5 ** derived["_age_distance"]
            )
        return derived

    def by_age(self, values: Float[Array, " state"]) -> AtAge:
        """Expand values by F state to values by age, with 0 at the ages that are not fished.

        The result is joined from slices, so that the traced program shows which ages depend on which.
        """

        def offset(age_and_state: tuple[int, int]) -> int | None:
            """Return what is the same along a run of consecutive states, or of unfished ages."""
            age, state = age_and_state
            return None if state < 0 else state - age

        parts = []
        for _, run in itertools.groupby(enumerate(self.f_states), offset):
            states = [state for _, state in run]
            parts.append(
                jnp.zeros(len(states)) if states[0] < 0 else values[states[0] : states[-1] + 1]
            )
        return jnp.concatenate(parts)

    def f(self, state: AgeState) -> AtAge:
        """Return the fishing mortality at age."""
        return self.by_age(jnp.exp(state.log_f))

    def life(self, year: Values) -> AgeDynamics:
        """Return a year's survival and fecundity, with separate shares of F and M before spawning.

        `AgeDynamics` applies F's share to all of Z, so the fecundity carries the correction for M. The
        two together give SAM's exp(-propF F - propM M).
        """
        m, f_before = year["m"], year["f_before_spawning"]
        fecundity = (
            year["maturity"] * year["weight"] * jnp.exp((f_before - year["m_before_spawning"]) * m)
        )
        return AgeDynamics(Baranov(), m, fecundity, f_before, self.plus_group)

    def ssb(self, state: AgeState, year: Values) -> Scalar:
        """Return the spawning stock biomass at the time of spawning."""
        return self.life(year).spawners(jnp.exp(state.log_n), self.f(state))

    def stock_recruit(self, p: Values, curve: StockRecruit | None = None) -> Recruitment:
        """Return the median recruitment by the model's curve, or by another.

        R0 and the curve's parameters refer to the biology of the reference years.
        """
        curve = curve or self.curve
        assert curve is not None
        unfished = self.life(self.reference_biology).spawners_per_recruit(
            0 * self.reference_biology["m"]
        )
        return Recruitment.of(curve, p, unfished)

    def initial(self, p: Values) -> AgeState:
        """Return the distribution of the first year's state, which is flat in log numbers and log F."""
        log_n, log_f, *devices = self.starting_state
        # Nothing depends on the first year's devices, so their densities integrate to 1.
        auxiliary = (None if x is None else Normal(x, 1.0) for x in devices)
        return AgeState(Flat(log_n, 10.0, self.flat), Flat(log_f, 10.0, self.flat), *auxiliary)

    def _with_proper_prior(self) -> "StateSpaceEquations":
        return dataclasses.replace(self, flat=False)

    def step(self, p: Values, state: AgeState, year: Values) -> Distribution:
        """Return the distribution of next year's state.

        Log numbers follow survival and recruitment with normal process error, and log F is a random
        walk. Each element is conditioned on those before it: an F state on the younger ones, and recruits
        of age 0 on their parents. `Sequential` is told the length of the longest such chain.
        """
        log_survivors = state.log_n + Baranov().log_survival(self.f(state), year["m"])
        missing_dummy = (
            None
            if state.missing_dummy is None
            else Normal(0.0, self._missing_dummy_sd(p, state, year))
        )

        def given(next_state: AgeState) -> AgeState:
            mean, sd = self._recruits(p, state, next_state, year)
            log_n = Normal(
                advance_ages(log_survivors, mean[-1:], self.plus_group, _add_logs),
                jnp.append(sd[-1:], p["_n_sd"][1:]),
            )
            log_prerecruits = None if state.log_prerecruits is None else Normal(mean[:-1], sd[:-1])
            return AgeState(
                log_n,
                self._log_f_transition(p, state.log_f, next_state.log_f),
                log_prerecruits,
                missing_dummy,
            )

        return Sequential(given, state, len(state.log_f) + 1)

    def _log_f_transition(self, p: Values, log_f: Array, next_state: Array) -> Normal:
        """Return the distribution of each F state's next log F, given the steps of the younger states.

        The correlation between the steps of states i and j is f_rho^|i - j| for "ar1", and otherwise
        f_rho, which is compound symmetry. These are SAM's corFlag 2 and 1.
        """
        sd, rho, younger_states = p["_f_sd"], p.get("f_rho"), np.arange(len(log_f))
        if rho is None:
            return Normal(log_f, sd)
        standardised_steps = (next_state - log_f) * (1 / sd)
        if self.f_correlation == "ar1":
            expected, variance_explained = (
                rho * jnp.append(0.0, standardised_steps[:-1]),
                rho**2 * (younger_states > 0),
            )
        else:
            weight = rho / (1 + (younger_states - 1) * rho)
            expected = weight * (
                (younger_states < younger_states[:, None]) * standardised_steps
            ).sum(-1)
            variance_explained = rho * weight * younger_states
        return Normal(log_f + sd * expected, sd * jnp.sqrt(1 - variance_explained))

    def _recruits(
        self, p: Values, state: AgeState, next_state: AgeState, year: Values
    ) -> tuple[Array, Array]:
        """Return the mean and SD of next year's log year-class sizes, from the newest to the recruits."""
        sd, lag = p["_n_sd"][:1], self.recruit_age
        if self.curve is None:
            return state.log_n[:1], sd
        if lag == 0:  # They come from next year's SSB and biology, of which they are no part.
            next_year = {
                k.removeprefix("next_"): x for k, x in year.items() if k.startswith("next_")
            }
            parents = next_state._replace(log_n=jnp.append(-1e3, next_state.log_n[1:]))
            return jnp.log(self.stock_recruit(p).recruits(self.ssb(parents, next_year)))[None], sd
        spawned = jnp.log(self.stock_recruit(p).recruits(self.ssb(state, year)))[None]
        if state.log_prerecruits is None:
            return spawned, sd
        # As in SAM, the first year's SSB stands in for the years before the data.
        first = year["t"] == 0
        variance_fractions = jnp.where(first, np.arange(1, lag + 1), 1) / lag
        return jnp.append(spawned, jnp.where(first, spawned, state.log_prerecruits)), sd * jnp.sqrt(
            variance_fractions
        )

    def log_catch(self, state: AgeState, year: Values) -> AtAge:
        """Return the log catch in numbers at age, by Baranov's equation.

        It is meaningless at unfished ages.
        """
        caught_per_unit_f = Baranov().exposure(self.f(state), year["m"])
        return state.log_n + self.by_age(state.log_f) + jnp.log(caught_per_unit_f)

    def _expected(
        self, p: Values, state: AgeState, year: Values, column: str, rows: slice
    ) -> Array:
        """Return the predicted logs of one observed column, whose fleets are these `rows`."""
        if column == CATCH:
            mean = _pool(self.log_catch(state, year)[None], self.fleet_plus_groups[rows])[0]
            if "catch_scale" not in p:
                return mean
            chosen = year["catch_scale_key"][:, None] == np.arange(
                len(p["catch_scale"]), dtype=float
            )
            return mean - jnp.where(chosen, jnp.log(p["catch_scale"]), 0.0).sum(-1)
        log_q = (p["_log_q"] if "q" in p else jnp.zeros_like(p["_observation_sd"]))[rows]
        if column == SURVEYS:
            timing = year["timing"][:, None]
            log_n_at_survey = state.log_n + Baranov().log_survival(self.f(state), year["m"], timing)
            log_n_at_survey = _pool(log_n_at_survey, self.fleet_plus_groups[rows])
            return log_q + (
                p["_q_power"][rows] * log_n_at_survey if "q_power" in p else log_n_at_survey
            )
        biomass_at_age = jnp.exp(state.log_n) * year["weight"]
        measures = {
            "ssb": lambda: self.ssb(state, year),
            "biomass": biomass_at_age.sum,
            "exploitable": lambda: (biomass_at_age * self.f(state)).sum() / self.f(state).max(),
        }
        log_biomass = jnp.log(jnp.stack([measures[x]() for x in self.biomass_kinds]))
        return log_q[:, 0] + (
            p["_q_power"][rows, 0] * log_biomass if "q_power" in p else log_biomass
        )

    def observe(
        self, p: Values, state: AgeState, following: AgeState, year: Values
    ) -> dict[str, Distribution]:
        """Return the distribution of each column of log observations, which is normal.

        The errors may be correlated between ages, and their variance may be linked to the prediction mu,
        as by SAM's predVarObsLink. It is then log(1 + observation_sd mu^(variance_power - 1)), so
        `observation_sd` is a factor on the variance, and a power of 1 is a constant CV.
        """
        distributions: dict[str, Distribution] = {}
        for (column, first, last), correlation_lags in zip(
            self.rows, self.correlation_lags, strict=True
        ):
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
                Correlated(mean, sd, p["_age_correlation"][cells], seen, correlation_lags)
                if correlation_lags
                else Normal(mean, sd)
            )
        return distributions

    def _missing_dummy_sd(self, p: Values, state: AgeState, year: Values) -> Scalar:
        """Return the product of the SDs of the missing observations whose variance is linked to the mean.

        The column `NAME_gap` marks those observations of the column NAME.
        """
        distributions = self.observe(p, state, state, year)
        logs = [
            year[f"{x}_gap"] * jnp.log(d.scale)
            for x, d in distributions.items()
            if f"{x}_gap" in year
        ]
        return jnp.exp(sum(x.sum() for x in logs))

    def guess(self, p: Values, year: Values) -> AgeState:
        """Return the optimiser's first guess of a year's state, which comes from a cohort analysis."""
        log_prerecruits, missing_dummy = self.starting_state[2:]
        log_prerecruits = (
            log_prerecruits
            if log_prerecruits is None
            else 0 * log_prerecruits + year["log_n_guess"][0]
        )
        return AgeState(year["log_n_guess"], year["log_f_guess"], log_prerecruits, missing_dummy)


def _add_logs(first: Array, second: Array) -> Array:
    return jnp.log(jnp.exp(first) + jnp.exp(second))


def _pool(logs: Float[Array, "fleet age"], oldest: Sequence[int]) -> Array:
    """Return the log numbers with all older fish added to each fleet's `oldest` age, unless that is -1."""
    for age in sorted(set(oldest) - {-1}):
        cells = (np.array(oldest) == age)[:, None] & (np.arange(logs.shape[1]) == age)
        logs = jnp.where(cells, jnp.log(jnp.exp(logs[:, age:]).sum(1, keepdims=True)), logs)
    return logs
