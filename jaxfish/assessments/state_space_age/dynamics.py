"""The process equations of the state-space age model, SAM (Nielsen and Berg 2014).

    log N[y+1, a+1] ~ Normal(log N[y, a] - F[y, a] - M[y, a], n_sd[a+1]), with any plus group
    log R[y+1]      ~ Normal(log R[y], or the log of the stock-recruit curve, n_sd[0])
    log F[y+1]      ~ MultivariateNormal(log F[y]), with SDs f_sd and correlation f_rho, for each fleet

By default there is no bias correction, so every prediction is a median. Rates are per year, and biomass is in
the unit of the numbers times that of the weights.

In every method, `p` holds the parameters and `year` is one year's row of the data. Ages and fleets share
the elements of a parameter x as SAM's key matrices say. `derive` expands x to `_x` and `_log_x`, by fleet
and age or by state. A parameter is in `p` only if the study uses it.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution, Normal

from jaxfish.assessments.state_space_age.biology_processes import BiologyProcess
from jaxfish.assessments.state_space_age.state import AgeState
from jaxfish.assessments.state_space_age.stock import FleetStates, StockInYear, by_age, life_of
from jaxfish.inference.model import OPTION, Equations, Values
from jaxfish.inference.multivariate import normal_or_heavy_tailed
from jaxfish.inference.sequential import Flat, Sequential
from jaxfish.population import f_processes
from jaxfish.population.absolute_recruitment import AbsoluteCurve
from jaxfish.population.ages import Recruitment, Scalar, advance_ages
from jaxfish.population.arrays import NumberOrArray, NumpyOrJax
from jaxfish.population.fishing import AtAge
from jaxfish.population.recruitment import StockRecruit

NEARLY_EQUAL = 0.99  # This is the correlation of SAM's corFlag 4.
# This share of the variance is added to a year class that is only carried on. With much less, the search for
# the states' mode can stall.
_COPIED = 1e-4
_WALKS = {"ar1": f_processes.ar1_walk, "compound": f_processes.compound_walk}
MissingTerms = Callable[[AgeState], tuple[Distribution | None, Distribution | None]]


class StateSpaceDynamics(Equations):
    """How the state of the state-space age model moves from year to year.

    Attributes:
        keys: SAM's key matrices, such as keyLogFpar for q. Each has a further last axis, with a 1 at the
            element of the parameter that the fleet and age use.
        starting_state: The optimiser's first guess of the first state, and the centre of its prior draws.
        flat: Whether the first state has a flat prior. Otherwise it is normal, with an SD of 10.
        reference_biology: The mean of the given biology over the last `reference_years` that have a catch.
        curve: The stock-recruit curve, or None if recruitment does not depend on the spawners.
        f_states: Each age's F state, or -1 if it is not fished, for one catch fleet after another.
        f_correlation: The name of each catch fleet's process of log F, with spaces between them.
        recruitment: The name of the model of recruitment. For a user's curve it is a hash of the code, so
            that a stored fit is not used with another.
        recruitment_breaks: The times after which a constant recruitment takes its next level.
        variance_shifts: The multiples of the process variance that are added to the mean of log N, for the
            recruits and for the older ages. With -0.5 the equation gives the mean of N, and with 1 its mode.
        heavy_share_of_f: The share of Student's t in the steps of log F.
        heavy_shares_of_n: That in each age's error in log N, if any has one.
        processes: The quantities of biology that are random processes.
    """

    keys: dict[str, NumpyOrJax]
    starting_state: AgeState
    flat: NumberOrArray
    reference_biology: Values
    curve: StockRecruit | None
    f_states: tuple[int, ...] = eqx.field(static=True)
    f_correlation: str = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)
    recruitment: str = eqx.field(static=True)
    recruit_age: int = eqx.field(static=True)
    recruitment_breaks: tuple[float, ...] = eqx.field(
        static=True, default=(), kw_only=True, metadata=OPTION
    )
    variance_shifts: tuple[float, float] = eqx.field(
        static=True, default=(0.0, 0.0), kw_only=True, metadata=OPTION
    )
    heavy_share_of_f: float = eqx.field(static=True, default=0.0, kw_only=True, metadata=OPTION)
    heavy_shares_of_n: tuple[float, ...] = eqx.field(
        static=True, default=(), kw_only=True, metadata=OPTION
    )
    processes: tuple[BiologyProcess, ...] = eqx.field(default=(), kw_only=True)

    # The next line, and the two members that follow it, are hints for the fitting code.
    _is_nonstationary = _has_large_arrays = True

    @property
    def _yearly_derived(self) -> tuple[str, ...]:
        return tuple(name for process in self.processes for name in process.yearly)

    def _with_proper_prior(self) -> Self:
        return dataclasses.replace(self, flat=False)

    def derive(self, p: Values) -> Values:
        """Return each parameter's value for each fleet and age, and its log. Where none applies it is 1.

        The correlation between the errors of neighbouring ages is 0.5 to the power `age_distance`.
        """
        logs = {f"_log_{name}": jnp.sum(x * jnp.log(p[name]), -1) for name, x in self.keys.items()}
        derived = logs | {name.replace("log_", "", 1): jnp.exp(x) for name, x in logs.items()}
        if "age_distance" in p:
            derived["_age_correlation"] = jnp.asarray(
                self.keys["age_distance"].sum(-1) * 0.5 ** derived["_age_distance"]
            )
        for process in self.processes:
            derived |= process.derive(p | derived)
        return derived

    @property
    def fleets(self) -> FleetStates:
        """The F state of each age, for each catch fleet."""
        ages = len(self.starting_state.log_n)
        return tuple(self.f_states[i : i + ages] for i in range(0, len(self.f_states), ages))

    def stock(self, state: AgeState, year: Values) -> StockInYear:
        """Return the stock in a year, from which its F, SSB and catch can be read."""
        return StockInYear(self.fleets, self.plus_group, state, year)

    def by_fleet(self, values: Array) -> list[AtAge]:
        """Expand values by F state to each catch fleet's values by age."""
        return [by_age(states, values) for states in self.fleets]

    def unfished_per_recruit(self, biology: Values) -> Scalar:
        """Return the spawning biomass per recruit under this biology, without fishing."""
        no_fishing = 0 * biology["m"]
        life = life_of(biology, [no_fishing] * len(self.fleets), self.plus_group)
        return life.spawners_per_recruit(no_fishing)

    def stock_recruit(self, p: Values) -> Recruitment:
        """Return the median recruitment by the model's curve.

        R0 and the parameters of a curve that is scaled by it refer to the `reference_biology`.
        """
        assert self.curve is not None
        unfished, lift = self.unfished_per_recruit(self.reference_biology), self.recruitment_lift(p)
        if not isinstance(self.curve, AbsoluteCurve):
            return Recruitment.of(self.curve, p, unfished, lift)
        unit = jnp.exp(self.starting_state.log_n[0])  # Any usual number of recruits would serve.
        values = dict(zip(self.curve.starts, p["recruitment_curve"], strict=True))
        return Recruitment(
            self.curve, values | {"R0": unit, "S0": unit * unfished}, unit, unfished, lift
        )

    def recruitment_lift(self, p: Values) -> Scalar | float:
        """Return the median of recruitment over the value of its equation."""
        shift = self.variance_shifts[0]
        return jnp.exp(shift * p["_n_sd"][0] ** 2) if shift else 1.0

    def log_recruitment_level(self, p: Values, year: Array) -> Scalar:
        """Return the log of the level about which recruitment varies in a year, if it has one."""
        levels = jnp.log(p["recruitment_level"]).reshape(-1)
        return levels[0] + (jnp.diff(levels) * (year > np.array(self.recruitment_breaks))).sum()

    def initial(self, p: Values) -> AgeState | Distribution:
        """Return the distribution of the first year's state, which by default is flat in log N and log F."""
        start = self.starting_state
        # Nothing depends on the first year's devices, so their densities integrate to 1.
        devices = [None if x is None else Normal(x, 1.0) for x in start[2:5]]
        log_n, log_f, log_components = (
            None if x is None else Flat(x, 10.0, self.flat)
            for x in (start.log_n, start.log_f, start.log_components)
        )
        flat = AgeState(log_n, log_f, *devices, log_components=log_components)  # type: ignore[arg-type, misc]

        def given(state: AgeState) -> AgeState:
            biology = {x.name: x.initial(p, (state.biology or {})[x.name]) for x in self.processes}
            first = flat._replace(biology=biology or None)
            if "expected_first_n" not in p:
                return first
            shares = np.array(self.heavy_shares_of_n) if self.heavy_shares_of_n else None
            return first._replace(
                log_n=normal_or_heavy_tailed(jnp.log(p["expected_first_n"]), p["_n_sd"], shares),
                log_f=self.log_f_transition(p, jnp.log(p["expected_first_f"]), state.log_f),
            )

        is_flat = not (self.processes or "expected_first_n" in p)
        return flat if is_flat else Sequential(given, start, self._longest_chain)

    @property
    def _longest_chain(self) -> int:
        """The most elements of a state that can each depend on the one before."""
        start = self.starting_state
        chains = start.log_f, start.log_components, start.log_n if self.processes else None
        return 1 + max(len(x) for x in chains if x is not None)

    @abc.abstractmethod
    def _missing_terms(self, p: Values, state: AgeState, year: Values) -> MissingTerms:
        """Return the function from the next state to the distributions of its devices for missing data."""

    def step(self, p: Values, state: AgeState, year: Values) -> Distribution:
        """Return the distribution of next year's state.

        Log numbers follow survival and recruitment with process error. Each element is conditioned on those
        before it: an F state on the younger ones, and recruits of age 0 on their parents.
        """
        log_survivors = self.stock(state, year).log_numbers_at(1.0)
        missing_terms = self._missing_terms(p, state, year)

        def given(following: AgeState) -> AgeState:
            mean, sd, share = self._year_classes(p, state, following, year)
            expected = advance_ages(log_survivors, mean[-1:], self.plus_group, _add_logs)
            if self.variance_shifts[1]:
                expected += jnp.append(0.0, self.variance_shifts[1] * p["_n_sd"][1:] ** 2)
            shares = (
                None
                if share is None
                else jnp.append(share[-1:], np.array(self.heavy_shares_of_n[1:]))
            )
            log_prerecruits = None
            if state.log_prerecruits is not None:
                younger = None if share is None else share[:-1]
                log_prerecruits = normal_or_heavy_tailed(mean[:-1], sd[:-1], younger)
            now, then = state.biology or {}, following.biology or {}
            return AgeState(
                normal_or_heavy_tailed(expected, jnp.append(sd[-1:], p["_n_sd"][1:]), shares),
                self.log_f_transition(p, state.log_f, following.log_f),
                log_prerecruits,
                *missing_terms(following),
                {x.name: x.step(p, now[x.name], then[x.name], year) for x in self.processes}
                or None,
                _component_transition(p, state.log_components, following.log_components),
            )

        return Sequential(given, state, self._longest_chain)

    def log_f_transition(self, p: Values, log_f: Array, following: Array) -> Normal:
        """Return the distribution of each F state's next log F, given its fleet's earlier states."""
        if self.f_correlation == "separable":
            parameters = (p[f"separable_{x}"] for x in ("intercept", "rho", "sd"))
            return Normal(*f_processes.separable(log_f, following, *parameters))
        rhos, moments = iter(jnp.atleast_1d(p.get("f_rho", 0.0))), []
        for states, structure in zip(self.fleets, self.f_correlation.split(), strict=True):
            own = slice(min(x for x in states if x >= 0), max(states) + 1)
            walk = log_f[own], following[own], p["_f_sd"][own]
            if structure == "none" or own.stop - own.start == 1:
                moments.append((walk[0], walk[2]))
            elif structure == "nearly_equal":
                moments.append(f_processes.compound_walk(*walk, NEARLY_EQUAL))
            else:
                moments.append(_WALKS[structure](*walk, next(rhos)))
        mean, sd = map(jnp.concatenate, zip(*moments, strict=True))
        return normal_or_heavy_tailed(mean, sd, self.heavy_share_of_f or None)

    def _log_recruits(
        self, p: Values, state: AgeState, following: AgeState, year: Values
    ) -> Scalar:
        """Return the median of the log of the newest year class."""
        if self.curve is not None:
            parents = self.stock(state, year)
            if self.recruit_age == 0:  # They come from next year's SSB, of which they are no part.
                next_year = {
                    k.removeprefix("next_"): x for k, x in year.items() if k.startswith("next_")
                }
                older = following._replace(log_n=jnp.append(-1e3, following.log_n[1:]))
                parents = self.stock(older, next_year)
            return jnp.log(self.stock_recruit(p).recruits(parents.ssb))
        expected = state.log_n[0]
        if "recruitment_level" in p:
            level = self.log_recruitment_level(p, year["year"] + 1)
            is_ar1 = "recruitment_rho" in p
            expected = level + p["recruitment_rho"] * (expected - level) if is_ar1 else level
        return expected + jnp.log(self.recruitment_lift(p)) if self.variance_shifts[0] else expected

    def _year_classes(
        self, p: Values, state: AgeState, following: AgeState, year: Values
    ) -> tuple[Array, Array, Array | None]:
        """Return the mean, the SD and any heavy share of next year's log year classes, newest first."""
        newest, sd = self._log_recruits(p, state, following, year)[None], p["_n_sd"][:1]
        share = jnp.array(self.heavy_shares_of_n[:1]) if self.heavy_shares_of_n else None
        if state.log_prerecruits is None:
            return newest, sd, share
        # As in SAM, the first year's SSB stands in for the years before the data.
        lag, is_first = self.recruit_age, year["t"] == 0
        mean = jnp.append(newest, jnp.where(is_first, newest, state.log_prerecruits))
        if share is None:
            return mean, sd * jnp.sqrt(jnp.where(is_first, np.arange(1, lag + 1), 1) / lag), None
        # A sum of heavy-tailed errors is another distribution, so nearly the whole error comes at once.
        is_new, nearly_all = is_first | (np.arange(lag) == 0), 1 - _COPIED * np.arange(lag)[::-1]
        return mean, sd * jnp.sqrt(jnp.where(is_new, nearly_all, _COPIED)), share * is_new

    def guess(self, p: Values, year: Values) -> AgeState:
        """Return the optimiser's first guess of a year's state, which comes from a cohort analysis."""
        start = self.starting_state
        if start.log_prerecruits is not None:
            start = start._replace(
                log_prerecruits=0 * start.log_prerecruits + year["log_n_guess"][0]
            )
        biology = {x.name: year[f"{x.name}_guess"] for x in self.processes}
        return start._replace(
            log_n=year["log_n_guess"], log_f=year["log_f_guess"], biology=biology or None
        )


def _component_transition(p: Values, now: Array | None, following: Array | None) -> Normal | None:
    """Return the distribution of each spawning component's next log size, given those before it."""
    if now is None or following is None:
        return None
    rho = p.get("component_rho", 0.0)
    return Normal(*f_processes.compound_walk(now, following, p["_component_sd"], rho))


def _add_logs(first: Array, second: Array) -> Array:
    return jnp.log(jnp.exp(first) + jnp.exp(second))
