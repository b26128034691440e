"""Pella-Tomlinson production in continuous time, SPiCT (Pedersen and Berg 2017), in Euler steps.

    dB         = (g(B / K) - F) B dt + process_sd B dW,    g(P) = r (1 - P^(n - 1)) / (n - 1)
    log F      = f + s,    df = f_sd dV
    log catch  ~ Normal(log of the integral of F B dt over its period, sd_factor catch_sd)
    log effort ~ Normal(log of the integral of F dt over its period - log effort_q, sd_factor effort_sd)
    log index  ~ Normal(log(q B), sd_factor index_sd)

Here n is `shape`, and r = n FMSY is SPiCT's r, not its rc or rold. B and K are in the unit of the catch,
and rates are per year. SPiCT calls `MSY_deterministic` m, `process_sd` sdb, `f_sd` sdf, `index_sd` sdi,
`catch_sd` sdc and `sd_factor` stdevfac. The season s, the drifts of f and any changes in r are parts that the
model is given.

In every method, `p` holds the parameters and what `derive` adds, and `year` is one year's row of the data.
"""

from collections.abc import Mapping
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Distribution, Normal

from jaxfish.assessments.continuous_production.fishing import FishingProcess, Points
from jaxfish.assessments.continuous_production.paths import Clock, Trajectory, begun, previous
from jaxfish.assessments.continuous_production.productivity import (
    REFERENCE_POINTS,
    Effect,
    RandomProductivity,
    reference_points,
)
from jaxfish.assessments.continuous_production.seasons import Season
from jaxfish.assessments.continuous_production.totals import Totals
from jaxfish.inference.model import Equations, Values
from jaxfish.inference.problem import Problem
from jaxfish.inference.robust import ContaminatedNormal
from jaxfish.inference.sequential import Flat, Sequential
from jaxfish.management.traced import Real
from jaxfish.population.arrays import NumpyOrJax
from jaxfish.population.surplus import growth_rate

_DRAWN_SD = 10.0  # A first point with a flat prior has this SD only where values are drawn.


class PriorQuantities(eqx.Module):
    """The quantities that are reported only because a prior is on them.

    Attributes:
        derived: Those of `BMSY_over_K` and `log_shape` that have a prior.
        steps: For each state that has a prior at a given time, the step of the year at that time.
    """

    derived: tuple[str, ...] = eqx.field(static=True, default=())
    steps: dict[str, Real] = eqx.field(default_factory=dict)


class ContinuousProduction(Equations):
    """The continuous-time production model, with `steps` Euler steps in each year.

    Its data are `log_catch` by year, and three columns by year and series: `log_index`, the `step` at
    which it was observed, and the `sd_factor` that multiplies its SD. `Totals` describes the further
    columns of effort, and of catches that are not of calendar years.

    Attributes:
        steps: The number of Euler steps in a year.
        stochastic: Whether reference points allow for the process error.
        fishing: The process of log F before the season is applied.
        season: The seasonal pattern of F, if there is one.
        productivity: The effects that change productivity.
        totals: The periods of "catch" and of "effort". A catch without them is of the calendar year.
        sharing: For "q" and "index_sd", which element each series has, if any series share one.
        robust: For each observed column that has robust errors, which of its series have them.
        clock: Where the rows lie in time, if anything depends on that.
        for_priors: The further quantities that priors are on.
    """

    steps: int = eqx.field(static=True)
    stochastic: Real
    fishing: FishingProcess = FishingProcess()
    season: Season | None = None
    productivity: tuple[Effect, ...] = ()
    totals: dict[str, Totals] = eqx.field(default_factory=dict)
    sharing: dict[str, Float[NumpyOrJax, "series element"]] = eqx.field(default_factory=dict)
    robust: Mapping[str, Float[NumpyOrJax, "*series"]] = eqx.field(default_factory=dict)
    clock: Clock | None = None
    for_priors: PriorQuantities = eqx.field(default_factory=PriorQuantities)

    observed = ("log_catch", "log_index", "log_effort")
    signed = ("covariate_effect", "log_shape")
    # These are hints for the fitting code, and no part of the model.
    _is_nonstationary = _has_large_arrays = True

    def derive(self, p: Values) -> Values:
        """Return the reference points, the growth rate r, and the SD ratios alpha and beta.

        They are those of the last regime, without any covariate or random deviation.
        """
        points = reference_points(p, p["MSY_deterministic"], self.stochastic)
        rare = {
            "BMSY_over_K": lambda: points["BMSY_deterministic"] / p["K"],
            "log_shape": lambda: jnp.log(p["shape"]),
        }
        return points | {
            "r": p["shape"] * points["FMSY_deterministic"],
            "alpha": p["index_sd"] / p["process_sd"],
            "beta": p["catch_sd"] / p["f_sd"],
            # SPiCT's objective includes the prior on the SD of effort even if there is none, and the
            # priors on any fixed parameters. Priors on these two constants add the same amounts.
            "_effort_sd": jnp.array(0.2),
            "_one": jnp.array(1.0),
            **{name: rare[name]() for name in self.for_priors.derived},
        }

    # The rates within a year

    def points(self, row: ArrayLike) -> Points:
        """Return the numbers of the grid points of the year in this row."""
        year = jnp.asarray(row) + (0.0 if self.clock is None else self.clock.years_dropped)
        return year * self.steps + np.arange(self.steps, dtype=float)

    def log_fishing(self, p: Values, path: Trajectory) -> Float[Array, " step"]:
        """Return log F at each step, with any season."""
        if self.season is None:
            return path.log_f
        return path.log_f + self.season.log_factor(p, path.season)

    def growth(self, p: Values, path: Trajectory, row: ArrayLike) -> Float[Array, "*step"]:
        """Return r at each step of the year in this row, or one r if productivity does not change."""
        return self._changed(p["r"], self.productivity, p, path, row)

    def _changed(
        self, value: Array, effects: tuple[Effect, ...], p: Values, path: Trajectory, row: ArrayLike
    ) -> Array:
        if not effects:
            return value
        return value * jnp.exp(sum(x.log_factor(p, path, self.points(row)) for x in effects))

    def current_points(self, p: Values, path: Trajectory, row: ArrayLike) -> Values:
        """Return MSY, BMSY and FMSY at each step of a year. As in SPiCT, only a regime moves BMSY."""
        if not self.productivity:
            return {name: jnp.full(self.steps, p[name]) for name in REFERENCE_POINTS}

        def under(effects: tuple[Effect, ...]) -> Values:
            msy = self._changed(p["MSY_deterministic"], effects, p, path, row)
            return reference_points(p, jnp.broadcast_to(msy, self.steps), self.stochastic)

        lasting = tuple(x for x in self.productivity if x.is_lasting)
        points = under(self.productivity) | {"BMSY": under(lasting)["BMSY"]}
        return {name: points[name] for name in REFERENCE_POINTS}

    def amounts(self, p: Values, path: Trajectory, name: str) -> Float[Array, " step"]:
        """Return each step's F B dt / K for "catch", or its F dt for "effort"."""
        log_f = self.log_fishing(p, path)
        return jnp.exp(path.log_depletion + log_f if name == "catch" else log_f) / self.steps

    def log_catch(self, p: Values, state: Trajectory) -> Array:
        """Return the log of the year's predicted catch, the sum of F B dt with dt = 1 / steps."""
        log_rates = state.log_depletion + self.log_fishing(p, state)
        return jnp.log(p["K"]) + jnp.log(jnp.exp(log_rates).mean())

    # The transitions

    def biomass_transition(self, p: Values, log_depletion: Array, log_f: Array, r: Array) -> Normal:
        """Return the distribution of log(B / K) one Euler step after these values.

        The steps are in log B, which brings Itô's term -process_sd^2 / 2.
        """
        growth = growth_rate(log_depletion, r, p["shape"])
        drift = growth - jnp.exp(log_f) - p["process_sd"] ** 2 / 2
        return Normal(log_depletion + drift * (1 / self.steps), self.steps**-0.5 * p["process_sd"])

    def _transitions(
        self, p: Values, last: Trajectory, path: Trajectory, row: ArrayLike
    ) -> Trajectory:
        """Return the distribution of each point of the path in this row, given the point before it."""

        def rates(x: Trajectory, row: ArrayLike) -> tuple[Array, Array, Array]:
            return x.log_depletion, self.log_fishing(p, x), self.growth(p, x, row)

        before = map(previous, rates(last, jnp.maximum(row - 1, 0)), rates(path, row))
        season = productivity = None
        if self.season is not None and last.season is not None and path.season is not None:
            season = self.season.transition(p, last.season, path.season)
        if last.productivity is not None and path.productivity is not None:
            deviations = previous(last.productivity, path.productivity)
            productivity = RandomProductivity.transition(p, deviations)
        return Trajectory(
            self.biomass_transition(p, *before),
            self.fishing.transition(
                p, previous(last.log_f, path.log_f), self.points(row), self.steps
            ),
            season,
            productivity,
        )

    def initial(self, p: Values) -> Distribution:
        """Return the distribution of the first year's trajectory.

        The first B has a flat prior, and so by default has the first F. A study's priors on them are added
        separately.
        """
        typical, begin = self._typical(p, jnp.array(jnp.nan)), partial(begun, self.clock)
        first_b, first_f = (Flat(x, _DRAWN_SD) for x in typical[:2])

        def given(path: Trajectory) -> Trajectory:
            # This makes the last point the predecessor of the first, whose transition is then replaced.
            usual, season, productivity = self._transitions(p, path, path, 0), None, None
            if self.season is not None and path.season is not None:
                season = self.season.initial(p, path.season, begin)
            if path.productivity is not None:
                first = RandomProductivity.first_point(p)
                productivity = begin(usual.productivity, first, path.productivity)
            return Trajectory(
                begin(usual.log_depletion, first_b, path.log_depletion),
                begin(usual.log_f, self.fishing.first_point(p, first_f), path.log_f),
                season,
                productivity,
                path.carried and dict.fromkeys(path.carried, Normal(0.0, 1.0)),
            )

        return Sequential(given, typical, self.steps)

    def step(self, p: Values, state: Trajectory, year: Values) -> Distribution:
        """Return the distribution of next year's trajectory, which continues from this one's last point."""
        carried = state.carried and {
            name: self.totals[name].carried(self.amounts(p, state, name), x, year)
            for name, x in state.carried.items()
        }

        def given(path: Trajectory) -> Trajectory:
            return self._transitions(p, state, path, year["t"] + 1)._replace(carried=carried)

        return Sequential(given, state, self.steps)

    # The observations

    def _by_series(self, p: Values, name: str) -> Float[Array, " series"]:
        return (self.sharing[name] * p[name]).sum(-1) if name in self.sharing else p[name]

    def _error(self, p: Values, column: str, mean: Array, sd: Array) -> Distribution:
        if column not in self.robust:
            return Normal(mean, sd)
        factor = jnp.where(self.robust[column] > 0, p["outlier_factor"], 1.0)
        return ContaminatedNormal(mean, sd, p["ordinary_share"], factor)

    def observe(
        self, p: Values, state: Trajectory, following: Trajectory, year: Values
    ) -> dict[str, Distribution]:
        """Return the distributions of the log catch, the log indices and any log effort.

        An index is I = q B with lognormal error, with B at the survey's `step`, from 0 to `steps` - 1.
        `columns.on_grid` has moved each survey to the nearest step, which may be the first of the next year.
        """
        at_survey_step = year["step"][..., None] == np.arange(self.steps, dtype=float)
        log_biomass = jnp.log(p["K"]) + jnp.where(at_survey_step, state.log_depletion, 0.0).sum(-1)
        q, index_sd = self._by_series(p, "q"), self._by_series(p, "index_sd")
        moments = {
            "log_catch": (self.log_catch(p, state), p["catch_sd"]),
            "log_index": (jnp.log(q) + log_biomass, year["sd_factor"] * index_sd),
        }
        for name, totals in self.totals.items():
            amounts = jnp.concatenate([self.amounts(p, x, name) for x in (state, following)])
            logs = totals.log_totals(amounts, (state.carried or {}).get(name), year)
            unit = jnp.log(p["K"]) if name == "catch" else -jnp.log(p["effort_q"])
            moments[f"log_{name}"] = unit + logs, year[f"{name}_sd_factor"] * p[f"{name}_sd"]
        return {column: self._error(p, column, *x) for column, x in moments.items()}

    # What is reported

    def series(self, p: Values, state: Trajectory, year: Values) -> Values:
        """Return one year's values of the reported series.

        They are at the first instant of the year, except for the catch and the means, which cover all
        of it. With seasons, `f` and `f_fmsy` come from `_ratios`.
        """
        points, depletion = self.current_points(p, state, year["t"]), jnp.exp(state.log_depletion)
        biomass, walk, f = (
            p["K"] * depletion,
            jnp.exp(state.log_f),
            jnp.exp(self.log_fishing(p, state)),
        )
        by_step = {
            "biomass": biomass,
            "b_bmsy": biomass / points["BMSY"],
            "f": walk,
            "f_fmsy": walk / points["FMSY"],
        }
        series = {name: x[0] for name, x in by_step.items()} | {
            "depletion": depletion[0],
            "catch": jnp.exp(self.log_catch(p, state)),
            "mean_b_bmsy": by_step["b_bmsy"].mean(),
            "mean_f_fmsy": (f / points["FMSY"]).mean(),
        }
        if self.productivity:
            series |= {name.lower(): x[0] for name, x in points.items()}
        if self.season is not None:
            starts = -(-np.arange(self.season.count) * self.steps // self.season.count)
            series |= {"f_walk": series.pop("f"), "_walk_fmsy": series.pop("f_fmsy")}
            series |= {"season_biomass": biomass[starts], "season_f": f[starts]}
        for name, step in self.for_priors.steps.items():
            at_step = np.arange(self.steps, dtype=float) == step
            series[f"{name}_at_prior"] = jnp.where(at_step, by_step[name], 0.0).sum()
        return series

    def mean_season(self, p: Values, states: Trajectory, years: Values) -> Float[Array, " step"]:
        """Return the mean of exp(s) at each step, over the years of the data and the one after."""
        season = self.season
        assert season is not None
        if states.season is None:
            return jnp.exp(season.log_factor(p, None))
        is_counted = jnp.append(True, ~jnp.isnan(years["year"][:-1]))
        factors = jnp.exp(jax.vmap(partial(season.log_factor, p))(states.season))
        return jnp.where(is_counted[:, None], factors, 0.0).sum(0) / is_counted.sum()

    def summarise(self, p: Values, states: Trajectory, years: Values) -> Values:
        """Return the seasonal pattern as a multiple of its mean, and the reciprocal of that mean."""
        if self.season is None:
            return {}
        pattern = self.mean_season(p, states, years)
        mean = (self.season.weights * pattern).sum()
        return {"season": pattern / mean, "_per_mean_season": 1 / mean}

    @property
    def _ratios(self) -> Mapping[str, tuple[str, str]]:
        """F without the season is the random walk times the season's mean over all the years."""
        if self.season is None:
            return {}
        return {"f": ("f_walk", "_per_mean_season"), "f_fmsy": ("_walk_fmsy", "_per_mean_season")}

    # Initial values

    def _typical(self, p: Values, log_catch: Array) -> Trajectory:
        log_catch = jnp.where(jnp.isnan(log_catch), jnp.log(p["MSY_deterministic"] / 2), log_catch)
        log_f = log_catch - jnp.log(p["K"] / 2)
        is_random = any(isinstance(x, RandomProductivity) for x in self.productivity)
        carried = {name: log_f for name, x in self.totals.items() if x.is_carried}
        return Trajectory(
            jnp.full(self.steps, jnp.log(0.5)),
            jnp.full(self.steps, log_f),
            None if self.season is None else self.season.guess(),
            jnp.zeros(self.steps) if is_random else None,
            carried or None,
        )

    def guess(self, p: Values, year: Values) -> Trajectory:
        """Return the optimiser's first guess of a year: B = K / 2, with the F that takes the catch.

        For this guess alone, a missing catch is taken as half of MSY.
        """
        return self._typical(p, year["log_yearly_catch" if "catch" in self.totals else "log_catch"])


def model_of(problem: Problem) -> ContinuousProduction:
    """Return the model of a problem that is known to be this model's."""
    assert isinstance(problem.model, ContinuousProduction)
    return problem.model
