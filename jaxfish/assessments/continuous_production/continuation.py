"""A fit continued past its data under management, with standard errors by the delta method, as in SPiCT.

Management multiplies F once, by a factor that is taken as known, and F then goes on as it did before.
Nothing is simulated. The fit's problem gets more years, in which nothing is managed. The managed path is then
a function of those years' states: it repeats their process errors under the changed F. So each outcome has a
standard error as any estimate has, and is taken to be lognormal.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxfish.assessments.continuous_production import columns
from jaxfish.assessments.continuous_production.fishing import FishingProcess
from jaxfish.assessments.continuous_production.management_times import Period
from jaxfish.assessments.continuous_production.model import ContinuousProduction, model_of
from jaxfish.assessments.continuous_production.paths import Trajectory
from jaxfish.assessments.continuous_production.settings import ContinuousSettings
from jaxfish.assessments.continuous_production.stock import ContinuousInputs
from jaxfish.diagnostics.refits import named, natural
from jaxfish.inference.fit import fit
from jaxfish.inference.model import Values
from jaxfish.inference.plausible import NormalApproximation

SMALLEST_FACTOR = 1e-8  # SPiCT adds it too, since F is kept as its log.
_NO_SEARCH = {"budget": 1, "rounds": 1}  # The optimiser then only evaluates its initial values.


class ManagedProduction(ContinuousProduction):
    """The model, reporting the outcomes of one period of management.

    Its column `guess` has the first guess of each year's state, and `log_factor` has what management adds to
    log F at each grid point. The columns `at_start`, `at_end`, `in_period` and `in_reference` have the weight
    of each point in the outcomes.

    Attributes:
        managed_rows: The first row that management can change, and the one after the last.
        lead: By how many years the process errors that are repeated lie ahead of the managed path.
        managed_fishing: The process of log F on that path.
    """

    managed_rows: tuple[int, int] = eqx.field(static=True, default=(0, 1))
    lead: int = eqx.field(static=True, default=0)
    managed_fishing: FishingProcess = FishingProcess()

    def guess(self, p: Values, year: Values) -> Trajectory:
        """Return the given guess of a year's state, and the usual one for any part that it lacks."""
        usual, unravel = ravel_pytree(super().guess(p, year))
        return unravel(jnp.concatenate([year["guess"], usual[len(year["guess"]) :]]))

    def _managed(self, p: Values, states: Trajectory, years: Values) -> Trajectory:
        """Return the states with the biomass and the F that follow from the management."""

        def inputs_of(path: Trajectory, row: Array) -> tuple[Array, Array, Array]:
            r = jnp.broadcast_to(self.growth(p, path, row), self.steps)
            return self.log_fishing(p, path) - path.log_f, r, self.points(row)

        def expected(
            fishing: FishingProcess, point: Array, season: Array, r: Array, number: Array
        ) -> Array:
            log_depletion, log_f = point
            biomass = self.biomass_transition(p, log_depletion, log_f + season, r)
            return jnp.stack(
                [biomass.loc, fishing.transition(p, log_f, number + 1, self.steps).loc]
            )

        def advance(point: Array, step: tuple[list[Array], Array]) -> tuple[Array, Array]:
            point = expected(self.managed_fishing, point, *step[0]) + step[1]
            return point, point

        path = jnp.stack([states.log_depletion.ravel(), states.log_f.ravel()], 1)
        inputs = [x.ravel() for x in jax.vmap(inputs_of)(states, years["t"])]
        changes = years["log_factor"].reshape(-1, 1) * np.array([0.0, 1.0])
        first, end = (row * self.steps for row in self.managed_rows)
        ahead = slice(first + self.lead * self.steps, end + self.lead * self.steps - 1)
        errors = path[1:][ahead] - jax.vmap(partial(expected, self.fishing))(
            path[ahead], *(x[ahead] for x in inputs)
        )
        start = path[first] + changes[first]
        by_step = [x[first : end - 1] for x in inputs], errors + changes[first + 1 : end]
        managed = jnp.vstack(
            [path[:first], start, lax.scan(advance, start, by_step)[1], path[end:]]
        )
        log_depletion, log_f = managed.T.reshape(2, -1, self.steps)
        return states._replace(log_depletion=log_depletion, log_f=log_f)

    def summarise(self, p: Values, states: Trajectory, years: Values) -> Values:
        """Return the period's catch and mean F, the reference catch, and the stock at the start and the end.

        The stochastic reference points do not hold for a shape below 1. The "valid" ones are then the
        deterministic ones, which is what SPiCT uses whenever it continues a fit.
        """
        summary, is_below_one = super().summarise(p, states, years), p["shape"] < 1
        summary["valid_fmsy"] = jnp.where(is_below_one, p["FMSY_deterministic"], p["FMSY"])

        def by_step(path: Trajectory, row: Array) -> Values:
            points, biomass = (
                self.current_points(p, path, row),
                p["K"] * jnp.exp(path.log_depletion),
            )
            f = jnp.exp(path.log_f) / summary.get("_per_mean_season", 1.0)
            valid_bmsy = jnp.where(is_below_one, p["BMSY_deterministic"], points["BMSY"])
            season_f = jnp.exp(self.log_fishing(p, path))
            return {
                "catch": p["K"] * self.amounts(p, path, "catch"),
                "biomass": biomass,
                "b_bmsy": biomass / points["BMSY"],
                "b_valid_bmsy": biomass / valid_bmsy,
                "fmsy": points["FMSY"],
                "f": f,
                "f_fmsy": f / points["FMSY"],
                "season_f": season_f,
                "season_f_fmsy": season_f / points["FMSY"],
            }

        def weighted(weights: str, values: Array) -> Array:
            rows = slice(
                0 if weights == "in_reference" else self.managed_rows[0], self.managed_rows[1]
            )
            return (years[weights][rows] * values[rows]).sum()

        paths = jax.vmap(by_step)(self._managed(p, states, years), years["t"])
        catch, fmsy = paths.pop("catch"), paths.pop("fmsy")
        summary |= {f"{x}_catch": weighted(f"in_{x}", catch) for x in ("period", "reference")}
        ones = jnp.ones_like(catch)
        summary["period_f"] = weighted("in_period", paths["season_f"]) / weighted("in_period", ones)
        summary["period_f_fmsy"] = summary["period_f"] / weighted("at_start", fmsy)
        for moment in "start", "end":
            summary |= {f"{moment}_{x}": weighted(f"at_{moment}", paths[x]) for x in paths}
        return summary


class Outcomes(NamedTuple):
    """The estimates of a continued fit by name, with their standard errors.

    They are sound if the states have a mode and the objective still curves upwards in every parameter.
    """

    values: Mapping[str, np.ndarray]
    errors: Mapping[str, np.ndarray]
    are_sound: bool

    def value(self, name: str) -> float:
        """Return an outcome at the mode."""
        return float(self.values[name])

    def quantile(self, name: str, probability: float) -> float:
        """Return a quantile of an outcome, which is taken to be lognormal."""
        value, z = self.value(name), NormalDist().inv_cdf(probability)
        with np.errstate(over="ignore"):
            return float(value * np.exp(z * self.errors[name] / value)) if z and value else value


class Continuation:
    """A fit's problem with more years, and perhaps more catches, at the fitted parameters.

    Args:
        stock: The stock's inputs. Any catches that the fit did not have move the states, but not the
            parameters.
        settings: The settings of the fit.
        mode: The normal approximation at the fit's mode.
        times: The earliest time of any management, and the latest time of any outcome.
        as_replicates: Whether the managed years are as a forecast's replicates have them, and not as SPiCT
            does. F then has no drift, and a year with a survey gets process errors of its own.
    """

    def __init__(
        self,
        stock: ContinuousInputs,
        settings: ContinuousSettings,
        mode: NormalApproximation,
        times: tuple[float, float],
        as_replicates: bool,
    ) -> None:
        problem, fitted, self._stock = mode.problem, model_of(mode.problem), stock
        first, last = (int(x) // stock.steps for x in stock.points(times))
        observed_rows = math.ceil(stock.points(stock.data_end) / stock.steps)
        lead = max(observed_rows - first, 0) if as_replicates else 0
        self._rows = max(last + lead, int(problem.steps)) + 1
        longer = dataclasses.replace(stock, years=stock.years[0] + np.arange(self._rows))
        width = problem.columns["log_index"].shape[-1]
        data, _, totals = columns.laid_out(longer.with_catches(stock.catches), settings, width)
        # The season's mean is over the years that SPiCT's grid would cover.
        data["year"] = np.where(data["year"] + 2 <= math.ceil(times[1]), data["year"], np.nan)
        fitted_rows = np.minimum(np.arange(self._rows), int(problem.steps))
        data["guess"] = np.asarray(mode.reparam.latent.chain)[fitted_rows]

        parts = {x.name: getattr(fitted, x.name) for x in dataclasses.fields(fitted)}
        parts |= {"totals": totals, "managed_rows": (first, last + 1), "lead": lead}
        parts["managed_fishing"] = FishingProcess() if as_replicates else fitted.fishing
        theta = named(problem, np.asarray(mode.reparam.theta))
        values = {name: natural(problem.fixed_effects[name], z) for name, z in theta.items()}
        self._problem = dataclasses.replace(
            problem.starting_at(values),
            model=ManagedProduction(**parts),
            columns=data,
            steps=np.asarray(self._rows),
            plan=problem.plan._replace(**_NO_SEARCH),
        )

    def _by_point(self, points: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        steps = self._stock.steps
        return np.bincount(points.astype(int), weights, self._rows * steps).reshape(-1, steps)

    def outcomes(self, period: Period, factors: Sequence[tuple[float, float]]) -> Outcomes:
        """Return the outcomes of a period, if F is multiplied by each of these factors at its time.

        The reference catch takes each step of the period from the same time of the last year of catch.
        """
        stock, (times, multiples) = self._stock, np.array(factors, float).T
        start, end, evaluation = stock.points(period)
        within, last_year = np.arange(start, end), stock.points(stock.catch_end) - stock.steps
        data = self._problem.columns | {
            "log_factor": self._by_point(stock.points(times), np.log(multiples + SMALLEST_FACTOR)),
            "at_start": self._by_point(np.array([start])),
            "at_end": self._by_point(np.array([evaluation])),
            "in_period": self._by_point(within),
            "in_reference": self._by_point(last_year + (within - last_year) % stock.steps),
        }
        padded = {
            x: np.concatenate([y, np.full_like(y[:1], np.nan, float)]) for x, y in data.items()
        }
        outputs = fit(dataclasses.replace(self._problem, columns=padded)).outputs
        self._problem.columns["guess"] = outputs["latent"]["chain"][
            : self._rows, : data["guess"].shape[1]
        ]
        are_sound = bool(np.isfinite(outputs["objective"]) and outputs["regular"])
        return Outcomes(outputs["values"]["estimates"], outputs["errors"]["estimates"], are_sound)
