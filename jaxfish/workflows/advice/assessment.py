"""The fit behind an advice sheet, in the years and the measures that the sheet shows."""

import contextlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxfish.assessments.projection import Assessed
from jaxfish.errors import InputError
from jaxfish.inference.fit import Fit
from jaxfish.inference.verdict import DRAWN_INSIDE_BOUND, listed
from jaxfish.lognormal import Z95
from jaxfish.management.advice.settings import Target
from jaxfish.management.advice.short_term import ShortTermForecast
from jaxfish.management.advice.timeline import Timeline, timeline
from jaxfish.results.status import StatusBasis, status_basis
from jaxfish.workflows.advice import history, projected
from jaxfish.workflows.advice.task import AdviceTask, is_category_2, own_timeline, shared_settings
from jaxfish.workflows.forecast.basis import fitted_afresh
from jaxfish.workflows.projection_start import ProjectionStart, projection_start


class Assessment:
    """Fits a study, and carries it through its intermediate years.

    Attributes:
        basis: The fit as a forecast needs it.
        answer: The fit or the posterior.
        is_spawning: Whether the stock's size is its spawning biomass.
        ratios: The model's own reference points, if the sheet shows F and biomass relative to them.
        names: The fit's name for the sheet's `biomass`, `f` and any `recruitment`.
        standard_errors: The half-width of the sheet's intervals.
        timeline: The years of the forecast.
        fitted: Those series and the recorded catch, indexed by year.
    """

    def __init__(self, task: AdviceTask, seed: int, workers: int | None) -> None:
        self._task, self._run, study = task, (seed, workers), task.study
        self.basis, self.answer, part = fitted_afresh(study, seed, workers)
        self.assessed, self.projection = (
            Assessed(study.settings, study.stocks),
            study.spec.projection(),
        )
        self._series = {block.name: block.numbers for block in part.series}
        self.is_spawning = "ssb" in self._series
        self.ratios: StatusBasis | None = None
        if is_category_2(task.settings, study):
            self.ratios = status_basis(
                ["b_bspr"] if study.settings.by_spr else [], self.basis.estimates
            )
        self.names = self._names()
        self.standard_errors = study.spec.sheet_interval if isinstance(self.answer, Fit) else Z95
        self._start: ProjectionStart | None = None  # Only the usual forecast has one.
        self.timeline = years = own_timeline(task.settings, study) or self._usual_timeline()
        last_shown = years.year if years.is_preliminary else years.year - 1
        series = {name: self._series[x] for name, x in self.names.items()}
        self.fitted = history.fitted_series(
            series, self._recorded_catch(), (years.last_catch, last_shown), self.standard_errors
        )

    def _names(self) -> dict[str, str]:
        names = {"biomass": "ssb" if self.is_spawning else "biomass", "f": "f"}
        if self.ratios:
            names = {"biomass": self.ratios.stock, "f": self.ratios.fishing}
        if lacking := [x for x in names.values() if x not in self._series]:
            remedy = " Give agreed points in the table advice." if self.ratios else ""
            raise InputError(
                f"advice: the sheet needs the series {listed(lacking)}, which the model lacks.{remedy}"
            )
        if "recruitment" in self._series:
            names["recruitment"] = "recruitment"
        return names

    def _usual_timeline(self) -> Timeline:
        study, fit = self._task.study, self.basis
        max_f = shared_settings(study).max_f
        self._start = projection_start(study, fit.case, fit.unknowns.problem, fit.estimates, max_f)
        return timeline(self._task.settings, self._start.year - 1, self._start.year - 1)

    def _recorded_catch(self) -> dict[str, dict[int, float]]:
        study = self._task.study
        if not study.stocks:
            years = study.columns["year"].astype(int).tolist()
            return {"catch": dict(zip(years, study.columns["catch"].tolist(), strict=True))}
        return self.projection.recorded_catch(self.assessed, study.data[0], self.answer)

    def _estimates(self, name: str) -> pd.Series:
        rows = self._series.get(name, np.zeros((0, 2)))
        return pd.Series(rows[:, 1], rows[:, 0].astype(int))

    @property
    def biomass(self) -> pd.Series:
        """The stock's size in weight by year, even if the sheet shows it as a ratio."""
        return self._estimates("ssb" if self.is_spawning else "biomass")

    @property
    def productivity(self) -> float:
        """The product of the model's own two reference points in category 2, and otherwise 1."""
        ratios = self.fitted["biomass"] * self.fitted["f"]
        product = (self.biomass * self._estimates("f") / ratios).dropna()
        return float(product.iloc[-1]) if self.ratios and len(product) else 1.0

    @property
    def mode(self) -> Fit:
        """The fit, or the mode of the posterior."""
        return self.answer if isinstance(self.answer, Fit) else self.answer.mode

    @property
    def interval(self) -> str:
        """Where the sheet's intervals end, in words."""
        if self.standard_errors == Z95:
            return "at the 95% limits"
        return f"at {self.standard_errors:g} standard errors"

    @property
    def problems(self) -> list[str]:
        """The fit's problems. A model's own forecast keeps every parameter at its estimate."""
        if self._start is not None:
            return self.basis.problems
        return [x.replace(DRAWN_INSIDE_BOUND, "") for x in self.basis.problems]

    def _as_target(self, target: Target) -> Target:
        """Return an intermediate target as the forecast takes it."""
        (kind, value), last = target, self.timeline.last_catch
        if kind == "f_mean":
            f = self.fitted["f"].loc[last - int(value) + 1 : last]
            if len(f) < value:
                raise InputError(
                    f"advice.intermediate: f_mean is {value:g}, but the fit has {len(f)} years."
                )
            return Target(self.names["f"], float(f.mean()))
        if kind == "f_last" and self._start is None:
            return Target("f", value * float(self.fitted["f"][last]))
        return target

    def _check_landings(self) -> None:
        settings = self._task.settings
        targets = [*settings.intermediate_targets, *(x for _, x in settings.stated_options())]
        has_landings = "landings" in self.fitted and self._start is None
        if not has_landings and "landings" in {settings.tac_for, *(x.kind for x in targets)}:
            raise InputError(
                "advice: a target or the TAC is in landings, but this forecast has only the catch."
            )

    @contextlib.contextmanager
    def forecast(self) -> Iterator[ShortTermForecast]:
        """Yield the stock after its intermediate years."""
        self._check_landings()
        task, fit = self._task, self.basis
        targets = {year: self._as_target(x) for year, x in self.timeline.intermediate.items()}
        years = self.timeline._replace(intermediate=targets)
        if self._start is None:
            yield self.projection.short_term_forecast(
                self.assessed, fit.unknowns, task.settings, years, self._run[0]
            )
            return
        with projected.usual_forecast(
            task, fit, self._start, years, self.ratios, self._run
        ) as forecast:
            yield forecast
