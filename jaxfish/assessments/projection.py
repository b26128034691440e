"""`Projection`, which is a fitted model's future as forecasts and closed loops know it."""

from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, Generic, NamedTuple

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.backend.compiler import Outputs
from jaxfish.data.periods import SPAN
from jaxfish.data.stock_data import StockData
from jaxfish.errors import InputError
from jaxfish.inference.fit import Answer
from jaxfish.inference.plausible import NormalApproximation, StoredDraws
from jaxfish.inference.problem import Problem
from jaxfish.management.advice.settings import AdviceSettings
from jaxfish.management.advice.short_term import ShortTermForecast
from jaxfish.management.advice.timeline import Timeline
from jaxfish.management.assumed_biology import SimulatedHistory
from jaxfish.management.fitted.operating import Fitted, FittedObservation
from jaxfish.management.fitted.projection_inputs import ProjectionInputs
from jaxfish.management.operating_setup import OperatingSetup
from jaxfish.management.settings import MultiStockSettings, ScenarioSettings
from jaxfish.management.targets import ForecastSettings
from jaxfish.population.stock_at_age import StockAtAge
from jaxfish.settings.common import Keys, Settings, SettingsType

Draws = NormalApproximation | StoredDraws


class Horizon(NamedTuple):
    """How a fitted stock is to be projected.

    Attributes:
        years: The number of years to come.
        max_f: The highest F at any age.
        is_assessed: Whether any procedure will fit an assessment to the future data.
    """

    years: int
    max_f: float
    is_assessed: bool = False


class Assessed(NamedTuple):
    """The checked settings and stocks of an assessment."""

    settings: Settings
    stocks: Sequence


class RefitRequest(NamedTuple):
    """What a closed loop gives a model from which to build the assessment of several stocks or seasons.

    Attributes:
        keys: The study's keys for the assessment model.
        loop_options: The options of the refits, which are `accept_caps` and `warm_start`.
        multi_stock: The settings that say how several stocks are assessed.
        real: The study whose real data are extended, or None if the history is simulated.
        scenario: The settings of the operating model.
        operating: The operating model.
        years: The number of years to come.
        first_history: A function that returns the data of the first replicate's history.
        check: A function that checks keys and simulated data as `fit` would.
    """

    keys: Keys
    loop_options: dict[str, bool]
    multi_stock: MultiStockSettings
    real: Assessed | None
    scenario: ScenarioSettings
    operating: OperatingSetup
    years: int
    first_history: Callable[[], Outputs]
    check: Callable[[Keys, Sequence[StockData]], Assessed]

    @property
    def rows(self) -> int:
        """The number of years to which a refitted model is padded, which covers those to come."""
        return -(-(self.operating.start + self.years + 1) // 4) * 4


class FittedPast(NamedTuple):
    """What the table of a forecast's assumptions is written from.

    Attributes:
        years: The years of the fit.
        fished_years: Those of them that had a catch.
        forecast: The forecast's settings.
        point_names: The names of the biomass and F reference points by which the stock is judged.
        stocks: The model's checked inputs.
    """

    years: np.ndarray
    fished_years: np.ndarray
    forecast: ForecastSettings
    point_names: tuple[str, str]
    stocks: Sequence = ()


class Assumption(NamedTuple):
    """A row of the table of a forecast's assumptions that has words and no number."""

    name: str
    basis: str
    caution: str = ""


class Projection(Generic[SettingsType]):
    """A fitted model's future. One projection serves forecasts, operating models and refits in the loop.

    The defaults suit any model with a column `catch` that reports `biomass`, `FMSY` and `BMSY`.

    Attributes:
        inputs: The class that reads the model as a `Population`, and adds simulated years to its data.
        yearly_columns: The observed columns whose cells are all recorded in every future year, if they
            ever were in the past. Those of other columns keep their past spacing.
        has_linear_draws: Whether a forecast moves the states with the parameters to first order only.
            The states of some models depend so nonlinearly on the parameters that the median of the
            usual draws can be 10% or more from the estimate, and the forecast would begin with a jump.
        has_delta_method: Whether it is also a `DeltaMethod`, which gives advice without simulation.
        fixed_in_loop: The settings that must keep their defaults in a closed loop of one stock.
        fixed_if_simulated: Those that must also keep them if the history is simulated.
    """

    inputs: ClassVar[type[ProjectionInputs]] = ProjectionInputs
    yearly_columns: ClassVar[tuple[str, ...]] = ()
    has_linear_draws: ClassVar[bool] = False
    has_delta_method: ClassVar[bool] = False
    fixed_in_loop: ClassVar[tuple[str, ...]] = ()
    fixed_if_simulated: ClassVar[tuple[str, ...]] = ()

    # The operating model

    def operating_model(
        self, case: AssessmentProblem, problem: Problem, settings: SettingsType, horizon: Horizon
    ) -> OperatingSetup:
        """Turn a fitted assessment into an operating model, whose parameters are still to be drawn.

        `problem` is the one to which the draws belong, and `case` has its labels.
        """
        inputs, years = self.inputs.of(case, None, horizon.max_f), horizon.years
        observation = FittedObservation.of(problem, inputs, years, self.yearly_columns)
        series = inputs.series_of(case)
        due = {k: x.reshape(years, -1) if x.ndim == 1 else x for k, x in observation.due.items()}
        lapsed = (
            name
            for name, column, place in series
            if not inputs.cells(due[column], column, place).any()
        )
        return OperatingSetup(
            Fitted(problem, inputs, len(case.years)),
            observation,
            int(case.years[0]),
            len(case.years),
            [case.stock],
            [name for name, _, _ in series],
            lapsed=tuple(lapsed),
        )

    def stated_operating_model(
        self, scenario: ScenarioSettings, is_assessed: bool
    ) -> OperatingSetup:
        """Build an operating model from stated values. This is needed if the model has a `fishery`."""
        raise NotImplementedError

    def cautions(self, draws: Draws) -> Iterator[str]:
        """Yield a warning if these draws are known to mislead for this model."""
        return iter(())

    # Forecasts

    def centred(self, draws: Draws, operating: OperatingSetup) -> tuple[Draws, OperatingSetup]:
        """Return the draws and the operating model with which a forecast begins at the fit's estimate."""
        if self.has_linear_draws and isinstance(draws, NormalApproximation):
            return draws._replace(linear=True), operating
        return draws, operating

    def usual_future_recruitment(self, settings: SettingsType) -> str:
        """Return the default of the forecast's setting `future_recruitment`."""
        return "autocorrelated" if settings.has_stock_recruit_curve else "recent"

    def assumed_schedules(self, settings: SettingsType, past: FittedPast) -> Iterator[Assumption]:
        """Yield the years from which a forecast takes its selectivity and biology."""
        yield Assumption("Productivity", "It is the fitted model's in every year.")

    def proxy_note(self, settings: SettingsType) -> str:
        """Return a sentence on any proxies that the model itself reports as FMSY and SSBMSY."""
        return ""

    # Advice and reference points

    def stock_at_age(self, assessed: Assessed, fit: Answer) -> StockAtAge | None:
        """Return one stock's estimates and biology by year and age, or None if the model has no such form."""
        return None

    def recorded_catch(
        self, assessed: Assessed, data: StockData, fit: Answer
    ) -> dict[str, dict[int, float]]:
        """Return the recorded `catch` in weight by year, with any `landings` and `discards`.

        A catch whose period lies in several years is shared evenly over that period.
        """
        totals: dict[int, float] = {}
        for series in data.series("catch"):
            lengths = np.nan_to_num(series.details.get(SPAN, 0 * series.time))
            for start, length, value in zip(series.time, lengths, series.value, strict=True):
                start, end = (start, start + length) if length else (start // 1, start // 1 + 1)
                for year in range(int(start), int(np.ceil(end - 1e-6))):
                    share = (min(end, year + 1) - max(start, year)) / (end - start)
                    totals[year] = totals.get(year, 0.0) + share * value
        return {"catch": totals}

    def short_term_forecast(
        self,
        assessed: Assessed,
        draws: Draws,
        settings: AdviceSettings,
        timeline: Timeline,
        seed: int,
    ) -> ShortTermForecast:
        """Return the model's own forecast for advice. This is needed if it has an `advice_timeline`."""
        raise NotImplementedError

    # Refits in the loop

    def check_for_loop(self, settings: SettingsType, is_simulated: bool) -> None:
        """Refuse a setting that the loop can follow only in an assessment of several stocks."""
        names = self.fixed_in_loop + (self.fixed_if_simulated if is_simulated else ())
        for name in names:
            if getattr(settings, name) != type(settings).model_fields[name].default:
                raise InputError(
                    f"{name}: in the loop, this is only for an assessment of several stocks."
                )

    def from_history(self, history: SimulatedHistory, data: StockData) -> tuple[StockData, Keys]:
        """Return the data and the settings that the model takes from a simulated history.

        `data` has the history's total catch and its indices.
        """
        return data, {}

    def multi_stock_estimator(self, request: RefitRequest) -> object:
        """Return the estimator that assesses an operating model of several stocks or seasons."""
        raise InputError('assessment: several stocks need model = "production", without timing.')
