"""The options that one stock's model has, once SPiCT's defaults have been settled by its data."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxfish.assessments.continuous_production.settings import ContinuousSettings
from jaxfish.assessments.continuous_production.spict_settings import SpictSettings
from jaxfish.assessments.continuous_production.stock import ContinuousInputs
from jaxfish.data import periods
from jaxfish.settings.common import Key

SPLINE, OSCILLATOR, AUTOREGRESSIVE = 1, 2, 3  # These are the values of SPiCT's seasontype.
SHARED_MARK = "+"  # This joins the names of the series that share a parameter.


@dataclasses.dataclass(frozen=True)
class Options:
    """What a study's settings and one stock's data make of the model."""

    stock: ContinuousInputs
    settings: ContinuousSettings

    @property
    def spict(self) -> SpictSettings:
        """The study's table `spict`, or SPiCT's defaults if it has none."""
        return self.settings.options

    @property
    def largest_catch(self) -> float:
        """The largest catch of any year."""
        return float(np.nanmax(self.stock.catch))

    @property
    def seasons(self) -> int:
        """The number of seasons, which by default is 4 if any catch is of a quarter or less."""
        if self.spict.seasontype == 0:
            return 1
        shortest = self.stock.catches.details[periods.SPAN].min()
        return self.spict.nseasons or (4 if shortest <= 0.25 + periods.ROUNDING else 1)

    @property
    def season_type(self) -> int:
        """SPiCT's seasontype, or 0 if there are no seasons."""
        return self.spict.seasontype if self.seasons > 1 else 0

    @property
    def spline_order(self) -> int:
        """The order of the seasonal spline, which is one more than its degree."""
        return self.spict.splineorder or (3 if self.seasons == 4 else 2)

    @property
    def management_interval(self) -> tuple[float, float]:
        """SPiCT's maninterval, which by default is the first whole year after the data."""
        first = float(math.ceil(self.stock.data_end - periods.ROUNDING))
        return self.spict.maninterval or (first, first + 1)

    @property
    def grid_end(self) -> float:
        """The time at which SPiCT's grid would end."""
        return max(self.management_interval[1], self.spict.maneval or 0, self.stock.data_end)

    def series_numbers(self, parameter: str) -> list[int] | None:
        """Return SPiCT's mapq for "q" or its mapsdi for "index_sd", or None if no series share one."""
        numbers = self.spict.mapq if parameter == "q" else self.spict.mapsdi
        return None if numbers == [*range(1, len(numbers or ()) + 1)] else numbers

    def groups(self, parameter: str) -> list[list[str]]:
        """Return the series that have each element of "q" or "index_sd", in SPiCT's order."""
        order = self.stock.series_order
        numbers = self.series_numbers(parameter) or range(1, len(order) + 1)
        pairs = [*zip(order, numbers, strict=True)]
        return [[name for name, x in pairs if x == number] for number in sorted(set(numbers))]

    def labels(self, parameter: str) -> list[str]:
        """Return the labels of the elements of "q" or "index_sd", as the model holds them."""
        if self.series_numbers(parameter) is None:
            return [index.name for index in self.stock.indices]
        return [*map(SHARED_MARK.join, self.groups(parameter))]

    def elements(self) -> dict[str, list[Key]]:
        """Return the elements that each of SPiCT's parameters has in this model, in SPiCT's order.

        A parameter of an option that is not in use has none.
        """
        spict, stock, kind = self.spict, self.stock, self.season_type

        def scalars(is_present: object, *names: str) -> list[Key]:
            return [Key(name, None) for name in names] if is_present else []

        def vector(name: str, labels: Sequence[object]) -> list[Key]:
            return [Key(name, str(label)) for label in labels]

        def by_series(name: str) -> list[Key]:
            return vector(name, [*map(SHARED_MARK.join, self.groups(name))])

        regimes = vector("MSY_deterministic_before", [f"{x:g}" for x in spict.regime_starts])
        knots = range(2, self.seasons + 1) if kind in (SPLINE, AUTOREGRESSIVE) else ()
        harmonics = range(1, len(spict.ini.get("logsdu", [0])) + 1) if kind == OSCILLATOR else ()
        return {
            "logm": regimes + scalars(True, "MSY_deterministic"),
            "logK": scalars(True, "K"),
            "logq": by_series("q"),
            "logqf": scalars(stock.effort, "effort_q"),
            "logn": scalars(True, "shape"),
            "logsdb": scalars(True, "process_sd"),
            "logsdf": scalars(True, "f_sd") + scalars(spict.sdfsplityear is not None, "later_f_sd"),
            "logsdi": by_series("index_sd"),
            "logsde": scalars(stock.effort, "effort_sd"),
            "logsdc": scalars(True, "catch_sd"),
            "logphi": vector("season_factor", knots),
            "logitSARphi": scalars(kind == AUTOREGRESSIVE, "season_rho"),
            "logSdSAR": scalars(kind == AUTOREGRESSIVE, "season_sd"),
            "logsdu": vector("cycle_sd", harmonics),
            "loglambda": scalars(kind == OSCILLATOR, "cycle_decay"),
            "logdelta": scalars(spict.effortmodel == "OU", "f_reversion"),
            "logeta": scalars(spict.effortmodel == "OU", "f_level"),
            "mu": scalars(stock.covariate, "covariate_effect"),
            "logsdm": scalars(spict.timevaryinggrowth, "productivity_sd"),
            "logpsi": scalars(spict.timevaryinggrowth, "productivity_reversion"),
            "logitpp": scalars(spict.is_robust, "ordinary_share"),
            "logp1robfac": scalars(spict.is_robust, "outlier_factor"),
        }

    def parameter_labels(self) -> dict[str, list[str]]:
        """Return each parameter of the model, with the labels of its elements. A scalar has none."""
        labels: dict[str, list[str]] = {}
        for name, element in (key for keys in self.elements().values() for key in keys):
            labels.setdefault(name, []).extend(filter(None, [element]))
        return labels | {name: self.labels(name) for name in ("q", "index_sd")}
