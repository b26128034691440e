"""A fit continued past its data under management, with standard errors by the delta method, as in SPiCT.

Management multiplies F once, by a factor that is taken as known, and F then goes on as it did before.
Nothing is simulated. The fit's problem gets more years, the states' mode is found again at the fitted
parameters, and each outcome is lognormal about its value there.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxfish.assessments.continuous_production import columns
from jaxfish.assessments.continuous_production.fishing import Interventions
from jaxfish.assessments.continuous_production.model import ContinuousProduction, model_of
from jaxfish.assessments.continuous_production.paths import Trajectory
from jaxfish.assessments.continuous_production.settings import ContinuousSettings
from jaxfish.assessments.continuous_production.stock import ContinuousInputs
from jaxfish.backend.compiler import Outputs
from jaxfish.diagnostics.refits import named, natural
from jaxfish.inference.fit import fit
from jaxfish.inference.model import Values
from jaxfish.inference.plausible import NormalApproximation

SMALLEST_FACTOR = 1e-8  # SPiCT adds it too, since F is kept as its log.
_STAGES = 1, 4, 24
_NO_SEARCH = {"budget": 1, "rounds": 1}  # The optimiser then only evaluates its initial values.


class ManagedProduction(ContinuousProduction):
    """The model, reporting the outcomes of one period of management.

    Its column `guess` has the first guess of each year's state. The columns `at_start`, `at_end`,
    `in_period` and `in_reference` have the weight of each grid point in the outcomes.
    """

    def guess(self, p: Values, year: Values) -> Trajectory:
        """Return the given guess of a year's state, and the usual one for any part that it lacks."""
        usual, unravel = ravel_pytree(super().guess(p, year))
        return unravel(jnp.concatenate([year["guess"], usual[len(year["guess"]) :]]))

    def summarise(self, p: Values, states: Trajectory, years: Values) -> Values:
        """Return the catch in the period and in its reference, and the stock at its start and its end.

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
                "f": f,
                "f_fmsy": f / points["FMSY"],
                "season_f": season_f,
                "season_f_fmsy": season_f / points["FMSY"],
            }

        def weighted(weights: str, values: Array) -> Array:
            return jnp.where(years[weights] > 0, years[weights] * values, 0.0).sum()

        paths = jax.vmap(by_step)(states, years["t"])
        catch = paths.pop("catch")
        summary |= {f"{x}_catch": weighted(f"in_{x}", catch) for x in ("period", "reference")}
        for moment in "start", "end":
            summary |= {f"{moment}_{x}": weighted(f"at_{moment}", paths[x]) for x in paths}
        return summary


class Period(NamedTuple):
    """The times at which management begins and ends, and that at which the stock is then judged."""

    start: float
    end: float
    evaluation: float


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
        with np.errstate(all="ignore"):
            z = NormalDist().inv_cdf(probability)
            return float(self.values[name] * np.exp(z * self.errors[name] / self.values[name]))


class Continuation:
    """A fit's problem with more years, and perhaps more catches, at the fitted parameters.

    Args:
        stock: The stock's inputs. Any catches that the fit did not have move the states, but not the
            parameters.
        settings: The settings of the fit.
        mode: The normal approximation at the fit's mode.
        until: The latest time of any outcome.
    """

    def __init__(
        self,
        stock: ContinuousInputs,
        settings: ContinuousSettings,
        mode: NormalApproximation,
        until: float,
    ) -> None:
        problem, fitted = mode.problem, model_of(mode.problem)
        self._stock, self._fitted = stock, fitted
        self._rows = max(int(stock.points(until)) // stock.steps, int(problem.steps)) + 1
        longer = dataclasses.replace(stock, years=stock.years[0] + np.arange(self._rows))
        width = problem.columns["log_index"].shape[-1]
        layout = columns.laid_out(longer.with_catches(stock.catches), settings, width)
        self._totals = layout.totals
        # The season's mean is over the years that SPiCT's grid would cover, and the one after them.
        years = layout.columns["year"]
        layout.columns["year"] = np.where(years + 2 <= math.ceil(until), years, np.nan)
        fitted_rows = np.minimum(np.arange(self._rows), int(problem.steps))
        self._guess = np.asarray(mode.reparam.latent.chain)[fitted_rows]
        theta = named(problem, np.asarray(mode.reparam.theta))
        values = {name: natural(problem.fixed_effects[name], z) for name, z in theta.items()}
        self._problem = dataclasses.replace(
            problem.starting_at(values),
            columns=layout.columns,
            steps=np.asarray(self._rows),
            plan=problem.plan._replace(**_NO_SEARCH),
        )

    def _weights(self, period: Period) -> dict[str, np.ndarray]:
        """Return the weights of the grid points in the outcomes.

        The reference catch takes each step of the period from the same time of the last year of catch.
        """
        stock, steps = self._stock, self._stock.steps
        start, end, evaluation = stock.points(period).astype(int)
        within, last_year = np.arange(start, end), int(stock.points(stock.catch_end)) - steps
        points = {
            "at_start": start[None],
            "at_end": evaluation[None],
            "in_period": within,
            "in_reference": last_year + (within - last_year) % steps,
        }
        size = self._rows * steps
        return {
            name: np.bincount(x, minlength=size).reshape(-1, steps) for name, x in points.items()
        }

    def _evaluated(self, period: Period, change: Interventions, guess: np.ndarray) -> Outputs:
        """Return the outputs of a fit that only finds the states' mode, from this guess of them."""
        fishing = self._fitted.fishing
        parts = {x.name: getattr(self._fitted, x.name) for x in dataclasses.fields(self._fitted)}
        parts["fishing"] = dataclasses.replace(fishing, drifts=(*fishing.drifts, change))
        parts["totals"] = self._totals
        data = self._problem.columns | self._weights(period) | {"guess": guess}
        padded = {
            x: np.concatenate([y, np.full_like(y[:1], np.nan, float)]) for x, y in data.items()
        }
        model = ManagedProduction(**parts)
        return fit(dataclasses.replace(self._problem, model=model, columns=padded)).outputs

    def outcomes(self, period: Period, factors: Sequence[tuple[float, float]]) -> Outcomes:
        """Return the outcomes of a period, if F is multiplied by each of these factors at its time.

        If the mode is not found at once, it is followed while the factors are brought in by stages.
        """
        steps, (times, multiples) = self._stock.steps, np.array(factors, float).T
        points, logs = self._stock.points(times), np.log(multiples + SMALLEST_FACTOR)
        shifts = (np.arange(self._rows * steps).reshape(-1, steps, 1) >= points) @ logs
        for stages in _STAGES if (multiples != 1).any() else (1,):
            guess = self._guess.copy()
            for stage in range(1, stages + 1):
                guess[:, steps : 2 * steps] += shifts / stages  # This part of a state is log F.
                outputs = self._evaluated(
                    period, Interventions(points, logs * stage / stages), guess
                )
                guess = np.array(outputs["latent"]["chain"][: self._rows, : guess.shape[1]])
            if np.isfinite(outputs["objective"]):
                break
        are_sound = bool(np.isfinite(outputs["objective"]) and outputs["regular"])
        return Outcomes(outputs["values"]["estimates"], outputs["errors"]["estimates"], are_sound)
