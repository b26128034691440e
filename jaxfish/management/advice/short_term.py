"""A short-term forecast as the advice needs it, and the search for the F that meets a target."""

import abc
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish.management import regula_falsi
from jaxfish.management.targets import TOLERANCE

Replicates = Mapping[str, Float[np.ndarray, " replicate"]]
_GRID = 15  # This many values of F, besides zero, bracket every target.
_PRECISION = 1e-7


class Assumed(NamedTuple):
    """How a forecast treats one thing, in words, with the settings that would change it."""

    basis: str
    keys: tuple[str, ...] = ()


class ShortTermForecast(abc.ABC):
    """A fitted stock that has been carried through its intermediate years.

    F and biomass are in the measure of the reference points, which for some rules are ratios.

    Attributes:
        medians: By quantity and year, the medians that do not depend on the advice. The quantities are `f`,
            `catch` and `biomass` and, where the model has them, `landings` and `recruitment`.
        assumed: The basis of the `method`, and of any `recruitment`, `selectivity` and `biology`.
        averaged_years: The years whose means give the future's `biology` and `selectivity`, if any do.
        numbers: The median numbers at age at the start of the last intermediate year, if they are known.
        highest_f: The F beyond which no target is sought.
        is_stochastic: Whether the outcomes have a spread.
        cautions: What the user should know of the forecast.
    """

    medians: dict[str, dict[int, float]]
    assumed: dict[str, Assumed]
    averaged_years: Mapping[str, range] = {}
    numbers: Float[np.ndarray, " age"] | None = None
    highest_f: float
    is_stochastic: bool
    cautions: tuple[str, ...] = ()

    @abc.abstractmethod
    def replicates(self, pairs: Sequence[tuple[float, float]]) -> list[Replicates]:
        """Return the outcomes under each pair of an F for the year of the advice and one for the next.

        They are the `next_biomass` and that year's `f`, `catch`, `biomass`, and any `landings` and
        `landed_f`.
        """


class Outcome(NamedTuple):
    """The medians under one F. Whatever the forecast lacks is NaN.

    Attributes:
        risk: The probability that the next year's biomass is below Blim.
        cautious_catch: The catch at the advice rule's percentile.
    """

    f: float = math.nan
    catch: float = math.nan
    landings: float = math.nan
    landed_f: float = math.nan
    biomass: float = math.nan
    next_biomass: float = math.nan
    risk: float = math.nan
    cautious_catch: float = math.nan


class Solution(NamedTuple):
    """The F that meets a target, or that comes nearest to it."""

    f: float
    is_met: bool


class CatchScenarios:
    """The outcomes of a forecast under any F, each of which is computed only once.

    Args:
        forecast: The forecast.
        usual_f: An F of the usual size, such as FMSY.
        blim: The biomass whose risk is reported, if there is one.
        percentile: The percentile of the catch that the rule advises.
    """

    def __init__(
        self, forecast: ShortTermForecast, usual_f: float, blim: float | None, percentile: float
    ) -> None:
        self._forecast, self._blim, self._percentile = forecast, blim, percentile
        highest = forecast.highest_f
        self._grid = np.append(0.0, np.geomspace(min(usual_f, highest) / 8, highest, _GRID))
        self._known: dict[tuple[float, float], Outcome] = {}

    def _summarised(self, replicates: Replicates) -> Outcome:
        values = {name: float(np.median(x)) for name, x in replicates.items()}
        values["cautious_catch"] = float(np.percentile(replicates["catch"], self._percentile))
        if self._blim and self._forecast.is_stochastic and np.isfinite(values["next_biomass"]):
            values["risk"] = float(np.mean(replicates["next_biomass"] < self._blim))
        return Outcome(**values)

    def under(self, pairs: Sequence[tuple[float, float]]) -> list[Outcome]:
        """Return the outcome of each pair of an F for the year of the advice and one for the next."""
        rounded = [(round(float(f), 12), round(float(after), 12)) for f, after in pairs]
        new = [x for x in dict.fromkeys(rounded) if x not in self._known and np.isfinite(x).all()]
        if new:
            outcomes = map(self._summarised, self._forecast.replicates(new))
            self._known |= zip(new, outcomes, strict=True)
        return [self._known.get(x, Outcome()) for x in rounded]

    def at(self, f: float) -> Outcome:
        """Return the outcome of this F in the year of the advice and in the next."""
        return self.under([(f, f)])[0]

    def solve(self, targets: Sequence[tuple[str, float]]) -> list[Solution]:
        """Return the lowest F that meets each target, which is a field of `Outcome` with its value."""
        if not targets:
            return []

        def excess(fs: np.ndarray) -> np.ndarray:
            """Return how far fishing goes beyond each target, as a share of that target."""
            misses = []
            for (name, value), outcome in zip(
                targets, self.under([*zip(fs, fs, strict=True)]), strict=True
            ):
                miss = (getattr(outcome, name) - value) / (value or 1.0)
                misses.append(-miss if name == "next_biomass" else miss)
            return np.array(misses)

        self.under([(f, f) for f in self._grid])  # One call computes the whole grid.
        on_grid = np.stack([excess(np.full(len(targets), f)) for f in self._grid])
        is_reached = on_grid >= 0
        upper = np.where(is_reached.any(0), is_reached.argmax(0), on_grid.argmax(0))
        lowest = self._grid[np.where(is_reached.any(0), np.maximum(upper - 1, 0), upper)]
        widths = self._grid[upper] - lowest
        fs = lowest + regula_falsi.roots(lambda x: excess(lowest + x), widths, _PRECISION)
        is_met = np.abs(excess(fs)) <= 10 * TOLERANCE
        return [*map(Solution, fs.tolist(), is_met.tolist())]
