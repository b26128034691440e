"""The observation equations of the state-space age model.

    log catch  ~ Normal(log of Baranov's catch in numbers - log catch_scale, observation_sd)
    log index  ~ Normal(log q + q_power log(N at the survey's time), observation_sd)
    recaptures ~ NegativeBinomial(tag_survival released scanned / N at the release, tag_dispersion)

Each observed column is a block of fleets: the catch fleets and their sums, the surveys by age, the indices
without ages, and the spawning components. A single catch fleet has no axis of fleets.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, Normal

from jaxfish.assessments.state_space_age import age_errors
from jaxfish.assessments.state_space_age.age_errors import FleetErrors
from jaxfish.assessments.state_space_age.dynamics import MissingTerms, StateSpaceDynamics
from jaxfish.assessments.state_space_age.options import TOTALS
from jaxfish.assessments.state_space_age.state import (
    BIOMASS,
    CATCH,
    COMPONENTS,
    OBSERVED_BIOLOGY,
    SURVEYS,
    TAGS,
    AgeState,
)
from jaxfish.assessments.state_space_age.stock import StockInYear
from jaxfish.assessments.state_space_age.tag_releases import TagCell
from jaxfish.inference.error_vectors import IndependentRows
from jaxfish.inference.model import OPTION, Values
from jaxfish.inference.multivariate import normal_or_heavy_tailed
from jaxfish.inference.overdispersed import Counts
from jaxfish.inference.sequential import Correlated
from jaxfish.population.ages import Scalar
from jaxfish.population.arrays import NumpyOrJax
from jaxfish.population.fishing import AtAge, FleetAge

MISSING_CELLS = (
    "missing_cells"  # This column marks the elements of `missing_errors` that are in use.
)


class StateSpaceEquations(StateSpaceDynamics):
    """The equations of the state-space age model.

    Attributes:
        rows: The name of each column of fleets, with the start and stop of its fleets among all of them.
        fleet_plus_groups: For each fleet, the index of an age that includes all older fish, or -1.
        correlation_lags: For each column of fleets, the longest distance in ages between successive
            correlated observations, or 0 if its errors are independent.
        biomass_kinds: What each index without ages follows.
        f_ages: The weight of each age in Fbar.
        errors: The form of the errors of each fleet by age, unless all are plain.
        weights_are_variances: The positions of the fleets whose weights are the variances of their logs.
        component_periods: The start and stop of each spawning component's periods.
        tag_cells: What each cell of a year's recaptures is for.
    """

    rows: tuple[tuple[str, int, int], ...] = eqx.field(static=True)
    fleet_plus_groups: tuple[int, ...] = eqx.field(static=True)
    correlation_lags: tuple[int, ...] = eqx.field(static=True)
    biomass_kinds: tuple[str, ...] = eqx.field(static=True)
    f_ages: Float[NumpyOrJax, " age"]
    errors: tuple[FleetErrors, ...] = eqx.field(
        static=True, default=(), kw_only=True, metadata=OPTION
    )
    weights_are_variances: tuple[int, ...] = eqx.field(
        static=True, default=(), kw_only=True, metadata=OPTION
    )
    component_periods: tuple[tuple[int, int], ...] = eqx.field(
        static=True, default=(), kw_only=True, metadata=OPTION
    )
    tag_cells: tuple[TagCell, ...] = eqx.field(
        static=True, default=(), kw_only=True, metadata=OPTION
    )

    observed = (CATCH, SURVEYS, BIOMASS, COMPONENTS, TAGS, *OBSERVED_BIOLOGY.values())

    def reported_f(self, f: AtAge) -> Scalar:
        """Return Fbar, the mean F over the chosen ages."""
        return (f * self.f_ages).sum(-1)

    def observe(
        self, p: Values, state: AgeState, following: AgeState, year: Values
    ) -> dict[str, Distribution]:
        """Return the distribution of each column of observations."""
        stock, distributions = self.stock(state, year), dict[str, Distribution]()
        for (column, first, stop), lags in zip(self.rows, self.correlation_lags, strict=True):
            rows = slice(first, stop)
            if column == BIOMASS:
                distributions[column] = self._indices(p, stock, year, rows)
            else:
                distributions[column] = self._at_age(p, stock, following, year, column, rows, lags)
        if state.log_components is not None:
            distributions[COMPONENTS] = self._components(p, stock.ssb, state.log_components)
        if self.tag_cells:
            kinds, ages, _ = np.array(self.tag_cells).T
            per_exposure = p["tag_survival"][kinds] * jnp.exp(-state.log_n)[ages]
            distributions[TAGS] = Counts(
                year["tag_exposure"] * per_exposure, p["tag_dispersion"][kinds]
            )
        for process in self.processes:
            value = (state.biology or {})[process.name]
            distributions[OBSERVED_BIOLOGY[process.name]] = process.observe(p, value)
        return distributions

    def _log_q(self, p: Values) -> FleetAge:
        return p["_log_q"] if "q" in p else jnp.zeros_like(p["_observation_sd"])

    def _log_catches(self, p: Values, stock: StockInYear, year: Values, rows: slice) -> FleetAge:
        """Return the log of the reported catch of each fleet, and then of each sum of fleets."""
        plus_groups, count = self.fleet_plus_groups[rows], len(self.fleets)
        logs = _with_plus_groups(stock.log_catch, plus_groups[:count], lambda: stock.catch_numbers)
        if "catch_scale" in p:
            logs -= _element(jnp.log(p["catch_scale"]), year["catch_scale_key"])
        for total in self.errors[count : rows.stop]:
            by_age = _pooled_catches(stock, total, plus_groups[total.row]).sum(0)
            is_fished = (np.array(self.fleets)[[*total.members]] >= 0).any(0)
            logs = jnp.vstack([logs, jnp.log(by_age + ~is_fished)])
        return logs

    def _log_surveys(self, p: Values, stock: StockInYear, year: Values, rows: slice) -> FleetAge:
        logs = stock.log_numbers_at(year["timing"][:, None])
        pooled = _with_plus_groups(logs, self.fleet_plus_groups[rows], lambda: jnp.exp(logs))
        return self._log_q(p)[rows] + (p["_q_power"][rows] * pooled if "q_power" in p else pooled)

    def _at_age(
        self,
        p: Values,
        stock: StockInYear,
        following: AgeState,
        year: Values,
        column: str,
        rows: slice,
        correlation_lags: int,
    ) -> Distribution:
        """Return the distribution of the log catches at age, or of the log surveys at age."""
        shape, forms = year[column].shape, self.errors[rows]
        means = (self._log_catches if column == CATCH else self._log_surveys)(p, stock, year, rows)
        sds, seen = p["_observation_sd"][rows], ~jnp.isnan(year[column])
        correlations = [None if all(x.is_plain for x in forms) else x.correlation(p) for x in forms]
        for total in (x for x in forms if x.members):
            caught = _pooled_catches(stock, total, self.fleet_plus_groups[total.row])
            shares = caught * jnp.exp(-means[total.row])
            members = [forms[i] for i in total.members]
            own, correlations[total.row] = age_errors.of_sum(
                p, total, members, shares, self._catch_sds(p)[np.array(total.members)]
            )
            sds = jnp.vstack([sds[: total.row], own, sds[total.row + 1 :]])
        sds = self._adjusted_sds(p, year, column, rows, sds, means)
        if not all(x.is_plain for x in forms):
            vectors = [
                form.in_year(p, year, means[i], sds[i], correlations[i])
                for i, form in enumerate(forms)
            ]
            latent = self._latent_errors(following, year, rows, jnp.atleast_2d(seen))
            return IndependentRows(
                means.reshape(shape), vectors, seen, *(x.reshape(shape) for x in latent)
            )
        means, sds = means.reshape(shape), sds.reshape(shape)
        if not correlation_lags:
            return Normal(means, sds)
        links = p["_age_correlation"][rows].reshape(shape)
        return Correlated(means, sds, links, seen, correlation_lags)

    def _catch_sds(self, p: Values) -> FleetAge:
        """Return the SD of each catch fleet's log catch, which is 0 outside its ages."""
        count = len(self.fleets)
        return p["_observation_sd"][:count] * self.keys["observation_sd"][:count].sum(-1)

    def _adjusted_sds(
        self, p: Values, year: Values, column: str, rows: slice, sds: Array, means: Array
    ) -> Array:
        """Return a column's SDs under the first that applies of a weight, a multiplier and a variance link.

        With a link to the prediction mu, as by SAM's predVarObsLink, the variance is
        log(1 + observation_sd mu^(variance_power - 1)), so a power of 1 is a constant CV.
        """
        adjusted = sds
        if "variance_power" in p and column != BIOMASS:
            variance = jnp.log1p(sds * jnp.exp((p["_variance_power"][rows] - 1) * means))
            adjusted = jnp.where(
                self.keys["variance_power"][rows].sum(-1) > 0, jnp.sqrt(variance), sds
            )
        if (keys := year.get(f"{column}_multiplier_key")) is not None:
            adjusted = jnp.where(keys >= 0, sds * _element(p["sd_multiplier"], keys), adjusted)
        if (weights := year.get(f"{column}_weight")) is not None:
            are_variances = np.isin(np.arange(rows.start, rows.stop), self.weights_are_variances)
            root = jnp.sqrt(jnp.where(weights > 0, weights, 1.0))
            weighted = jnp.where(are_variances.reshape(-1, *[1] * (sds.ndim - 1)), root, sds / root)
            adjusted = jnp.where(weights > 0, weighted, adjusted)
        return adjusted

    def _indices(self, p: Values, stock: StockInYear, year: Values, rows: slice) -> Normal:
        """Return the distribution of the logs of the indices that have no ages.

        An index of the total catch or landings has the SD that the errors of the catches at age imply.
        """
        logs, sds = [], [*p["_observation_sd"][rows, 0]]
        for i, kind in enumerate(self.biomass_kinds):
            logs.append(
                jnp.log(
                    self._measure(
                        stock, kind, year["index_timing"][i] if "index_timing" in year else 0.0
                    )
                )
            )
            if kind in TOTALS:
                parts = stock.catch if kind == "catch" else stock.landings
                sds[i] = jnp.sqrt(((self._catch_sds(p) * parts) ** 2).sum()) / parts.sum()
        measured = jnp.stack(logs) * p["_q_power"][rows, 0] if "q_power" in p else jnp.stack(logs)
        means = self._log_q(p)[rows, 0] + measured
        return Normal(means, self._adjusted_sds(p, year, BIOMASS, rows, jnp.stack(sds), means))

    def _measure(self, stock: StockInYear, kind: str, time: Array | float) -> Scalar:
        """Return what an index without ages follows. docs/sam-options.md describes each kind."""
        weight = stock.biology["weight"]

        def fishable_biomass() -> Scalar:
            f_shares = jnp.stack(stock.f_by_fleet) / stock.f.sum()
            return (
                f_shares * jnp.exp(stock.log_numbers_at(0.5)) * stock.biology["catch_weight"]
            ).sum()

        measures: dict[str, Callable[[], Scalar]] = {
            "ssb": lambda: stock.ssb,
            "biomass": lambda: (stock.numbers * weight).sum(),
            "exploitable": lambda: (stock.numbers * weight * stock.f).sum() / stock.f.max(),
            "fishable_biomass": fishable_biomass,
            "biomass_at_survey": lambda: (jnp.exp(stock.log_numbers_at(time)) * weight).sum(),
            "numbers_at_survey": lambda: jnp.exp(stock.log_numbers_at(time)).sum(),
            "relative_catch": lambda: stock.catch.sum(),
            "catch": lambda: stock.catch.sum(),
            "landings": lambda: stock.landings.sum(),
            "fbar": lambda: self.reported_f(stock.f),
        }
        return measures[kind]()

    def _components(self, p: Values, ssb: Scalar, log_components: Array) -> Normal:
        """Return the distribution of the log indices, which divide the SSB among components and periods."""
        starts, stops = np.array(self.component_periods).T
        periods, rows = np.arange(stops.max()), slice(self.rows[-1][2], None)
        is_surveyed = (periods >= starts[:, None]) & (periods < stops[:, None])
        log_ratios = p.get("_log_period_ratio", jnp.zeros(is_surveyed.shape))
        by_period = log_ratios - jnp.log((is_surveyed * jnp.exp(log_ratios)).sum(1, keepdims=True))
        by_component = self._log_q(p)[rows, 0] + jnp.log(ssb) + log_shares(log_components)
        sds = jnp.broadcast_to(p["_observation_sd"][rows, :1], by_period.shape)
        return Normal(by_component[:, None] + by_period, sds)

    @property
    def latent_cells(self) -> list[tuple[int, int]]:
        """The fleet and the age of each element of the state's `missing_errors`."""
        return [(form.row, age) for form in self.errors for age in form.latent_ages]

    def _is_latent(self, year: Values, row: int, age: int, seen: Array) -> Array:
        """Return whether a cell's error is a random effect in this year. `seen` is by age, for its fleet.

        A logistic-normal fleet needs one for any cell that a diagnostic hides, as well.
        """
        if self.errors[row].is_logistic_normal:
            return seen.any() & ~seen[age]
        return (year[MISSING_CELLS][self.latent_cells.index((row, age))] > 0) & ~seen[age]

    def _latent_errors(
        self, following: AgeState, year: Values, rows: slice, seen: Array
    ) -> tuple[Array, Array]:
        """Return which cells of a column have their errors in the next state, and those errors."""
        is_latent, errors = jnp.zeros(seen.shape, bool), jnp.zeros(seen.shape)
        for i, (row, age) in enumerate(self.latent_cells):
            if rows.start <= row < rows.stop and following.missing_errors is not None:
                cell = np.zeros(seen.shape, bool)
                cell[row - rows.start, age] = True
                is_latent |= cell & self._is_latent(year, row, age, seen[row - rows.start])
                errors = jnp.where(cell, following.missing_errors[i], errors)
        return is_latent, errors

    def _missing_terms(self, p: Values, state: AgeState, year: Values) -> MissingTerms:
        dummy = None
        if state.missing_dummy is not None:
            # The column NAME_gap marks the missing observations of NAME whose variance is linked to the mean.
            distributions = self.observe(p, state, state, year)
            gaps = {x: year[f"{x}_gap"] for x in distributions if f"{x}_gap" in year}
            logs = [(gap * jnp.log(distributions[x].scale)).sum() for x, gap in gaps.items()]
            dummy = Normal(0.0, jnp.exp(sum(logs)))
        if state.missing_errors is None:
            return lambda _: (dummy, None)
        return lambda following: (dummy, self._missing_errors(p, state, following, year))

    def _missing_errors(
        self, p: Values, state: AgeState, following: AgeState, year: Values
    ) -> Normal:
        """Return the distribution of each missing error, given the errors of its fleet's younger ages."""
        assert following.missing_errors is not None
        distributions, moments = self.observe(p, state, following, year), []
        for column, first, stop in self.rows:
            if cells := [(row, age) for row, age in self.latent_cells if first <= row < stop]:
                seen = jnp.atleast_2d(distributions[column].seen)
                by_cell = distributions[column].innovations(jnp.nan_to_num(year[column]))
                innovations, sds = map(jnp.atleast_2d, by_cell)
                for row, age in cells:
                    at, form = (row - first, age), self.errors[row]
                    is_total = form.is_logistic_normal and age == form.stop - 1
                    is_latent = self._is_latent(year, row, age, seen[at[0]])
                    moments.append(
                        (is_latent, innovations[at], sds[at], form.heavy_share * (not is_total))
                    )
        is_latent, innovations, sds, shares = (jnp.array(x) for x in zip(*moments, strict=True))
        return normal_or_heavy_tailed(
            jnp.where(is_latent, following.missing_errors - innovations, 0.0),
            jnp.where(is_latent, sds, 1.0),
            shares * is_latent if any(x[-1] for x in moments) else None,
        )


def log_shares(log_components: Float[Array, " other"]) -> Float[Array, " component"]:
    """Return the log of each spawning component's share of the SSB."""
    logs = jnp.append(0.0, log_components)
    return logs - jnp.log(jnp.exp(logs).sum())


def _element(values: Float[Array, " element"], keys: Array) -> Array:
    """Return the element of `values` that each key names, or 0 where the key is -1."""
    return jnp.where(keys[..., None] == np.arange(len(values), dtype=float), values, 0.0).sum(-1)


def _with_plus_groups(
    logs: FleetAge, oldest: Sequence[int], numbers: Callable[[], FleetAge]
) -> Array:
    """Return the log numbers with all older fish added to each fleet's `oldest` age, unless that is -1."""
    for age in sorted(set(oldest) - {-1}):
        cells = (np.array(oldest) == age)[:, None] & (np.arange(logs.shape[1]) == age)
        pooled = jnp.where(cells.any(1), numbers()[:, age:].sum(1), 1.0)
        logs = jnp.where(cells, jnp.log(pooled)[:, None], logs)
    return logs


def _pooled_catches(stock: StockInYear, total: FleetErrors, oldest: int) -> FleetAge:
    """Return the catch in numbers of each fleet of a sum, with older fish in the sum's plus group."""
    caught = stock.catch_numbers[np.array(total.members)]
    if oldest < 0:
        return caught
    return jnp.where(
        np.arange(caught.shape[1]) == oldest, caught[:, oldest:].sum(1, keepdims=True), caught
    )
