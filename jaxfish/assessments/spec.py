"""`ModelSpec`, which is all that the rest of the package knows of an assessment model.

A specification can be imported without JAX, so that a study is checked at once. Its methods that need JAX
import their modules when they are called.
"""

import abc
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, Protocol, TypeVar

from jaxfish.assessments.known_inputs import KnownInputs
from jaxfish.assessments.late_series import Peel, Renaming
from jaxfish.assessments.peer_forecast import PeerForecast
from jaxfish.data.checks import Faults
from jaxfish.data.formats.tokens import Translation
from jaxfish.data.inventory import Entry
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Dialect, Table
from jaxfish.data.writer import Layout
from jaxfish.lognormal import Z95
from jaxfish.settings.common import Keys, SettingsType
from jaxfish.settings.fields import Strict

if TYPE_CHECKING:
    from jaxfish.assessment_problem import AssessmentProblem
    from jaxfish.assessments.hierarchy import Hierarchy
    from jaxfish.assessments.projection import Projection
    from jaxfish.assessments.status_rules import StatusRules
    from jaxfish.backend.compiler import Outputs
    from jaxfish.management.advice.settings import AdviceSettings
    from jaxfish.management.advice.timeline import Timeline
    from jaxfish.management.manage_settings import ManageSettings, ScenarioTimes

StockType = TypeVar("StockType")
_SimulatedStock = TypeVar("_SimulatedStock", contravariant=True)
Translator = Callable[[Path, Dialect], Translation]


class Simulator(Protocol[_SimulatedStock]):
    """What turns a model's simulated observations into a study of their own. It is usually a module."""

    @property
    def LAYOUTS(self) -> Mapping[str, Layout]:
        """The columns of each table that `simulate` writes."""

    def stock_data(self, stock: _SimulatedStock, observed: "Outputs", /) -> StockData:
        """Return a stock's data with one replicate's observations in place of the real ones."""

    def study_keys(self, stocks: Sequence[_SimulatedStock], keys: Keys, /) -> Keys:
        """Return the settings of the simulated study, given those of the original."""


class TruePopulation(NamedTuple):
    """A population whose true values a study states, so that data can be simulated without a fit.

    Attributes:
        problem: The assessment problem at the true values.
        draws: A function from the seed and the replicates' numbers to those replicates.
    """

    problem: "AssessmentProblem"
    draws: "Callable[[int, Sequence[int]], Iterator[Outputs]]"


class StatedFishery(Strict):
    """The base class of the settings of an operating model that one model builds from stated values."""

    mark: ClassVar[str]
    """The key of the table `population` by which a study asks for this kind of fishery."""
    observation_settings: ClassVar[type[Strict]]

    @property
    @abc.abstractmethod
    def records_per_year(self) -> int:
        """The number of stocks times the number of time steps in a year."""

    @abc.abstractmethod
    def known_values(self) -> list[Keys]:
        """Return for each stock the true values that its assessment is given, as that model's settings."""


class ModelSpec(abc.ABC, Generic[SettingsType, StockType]):
    """The specification of one assessment model.

    A subclass sets `name` and `settings`, and defines `read`, `inputs`, `build` and `simulator`.
    The other members have defaults that suit a model of one pool of biomass.

    Attributes:
        name: The value of a study's key `model`.
        settings: The class of the model's settings, which also names the tables that it reads.
        peer_table: The table of another program's settings that selects this model in a study which
            names no model.
        peer_forecast: The arguments of another program's forecast, if the model can also follow that.
        formats: The readers of other programs' files, by the study's key that names such a file.
        descriptions: What each estimate means, for the report.
        measures: The report's sentences on how biomass and F are measured.
        has_production_curve: Whether its `shape`, `MSY` and `BMSY` define a Pella-Tomlinson curve.
        by_season: Whether its closed loop steps through the seasons of each year.
        fishery: The settings of an operating model with stated values, if the model can be one.
        has_scenarios: Whether a forecast can add SPiCT's management scenarios.
        has_fleets: Whether a forecast can share the catch among fleets.
        has_recruitment_deviations: Whether a forecast can choose how recruitment deviates.
        has_stock_at_age: Whether its projection gives a `StockAtAge`, as reference points need.
        sheet_interval: The half-width of the intervals on an advice sheet, in standard errors.
        sag_fields: What the XML file of ICES's standard graphs says of the model, unless the study does.
        logs_catch: Whether it takes the log of the catch, so that a catch of zero counts as missing.
        is_refitted: Whether it can be the assessment in a closed loop.
        usual_forecasts: The default number of replicates in a forecast, which suits its cost.
        usual_self_tests: The default number of replicates in a self-test.
    """

    name: str
    settings: type[SettingsType]
    peer_table: str | None = None
    peer_forecast: type[PeerForecast] | None = None
    formats: Mapping[str, Translator] = {}
    descriptions: Mapping[str, str] = {}
    measures = ""
    has_production_curve = False
    by_season = False
    fishery: type[StatedFishery] | None = None
    has_scenarios = False
    has_fleets = False
    has_recruitment_deviations = False
    has_stock_at_age = False
    sheet_interval = Z95
    sag_fields: Mapping[str, str] = {}
    logs_catch = False
    is_refitted = True
    usual_forecasts = 1000
    usual_self_tests = 30

    # Reading a study

    @abc.abstractmethod
    def read(
        self, settings: SettingsType, tables: Mapping[str, Table], faults: Faults
    ) -> list[StockData]:
        """Return each stock's data from a study's tables.

        A fault that does not hinder later checks may be left in `faults`, for `inputs` to report.

        Raises:
            InputError: If the tables cannot be read.
        """

    @abc.abstractmethod
    def inputs(
        self, settings: SettingsType, data: Sequence[StockData], source: str, faults: Faults
    ) -> Sequence[StockType]:
        """Return each stock's inputs, checked against the settings. Every stock has a `name`.

        The data may have been read, cut short by a retrospective peel, or simulated.

        Raises:
            InputError: With those `faults` and every other that was found. Those of the settings begin
                with `source`.
        """

    def refused_files(self, paths: Iterable[Path]) -> Iterator[str]:
        """Yield a refusal for each file in a study's folder that holds data which the model cannot fit."""
        return iter(())

    def key_entry(self, source: str, path: Sequence[str]) -> Entry | None:
        """Return the inventory's entry for a key, or None if it is an ordinary setting."""
        return None

    def with_overrides_marked(
        self, entries: Sequence[Entry], settings: SettingsType | None
    ) -> Sequence[Entry]:
        """Return the inventory with each key that another one overrides marked as unused.

        `settings` is None if the entries have already been compared with the settings.
        """
        return entries

    def defaults_in_use(self, settings: SettingsType) -> Sequence[Entry]:
        """Return the inventory's entries for the defaults that stand in for a missing file."""
        return ()

    # Fitting

    @abc.abstractmethod
    def build(
        self, stock: StockType, settings: SettingsType, block: int | None = None
    ) -> "AssessmentProblem":
        """Return a stock's estimation problem. Its years are padded to a multiple of any `block`."""

    def panel(
        self, stocks: Sequence[StockType], settings: SettingsType
    ) -> "list[AssessmentProblem]":
        """Return the stocks' problems in a common layout. This is needed if `settings.as_panel` holds."""
        raise NotImplementedError

    def hierarchy(
        self,
        panel: "Sequence[AssessmentProblem]",
        stocks: Sequence[StockType],
        settings: SettingsType,
    ) -> "Hierarchy":
        """Return the links between a panel's stocks. This is needed if `settings.has_hierarchy` holds."""
        raise NotImplementedError

    def scenario_times(
        self, stock: StockType, settings: SettingsType, manage: "ManageSettings"
    ) -> "list[ScenarioTimes]":
        """Return the checked times of each management scenario, if the model `has_scenarios`."""
        return []

    def status_rules(self, settings: SettingsType) -> "StatusRules | None":
        """Return the rules by which a fit's status is checked, or None if it is not to be checked."""
        return None

    # Simulation, diagnostics and comparisons

    @abc.abstractmethod
    def simulator(self) -> Simulator[StockType]:
        """Return what turns simulated observations into a study."""

    def true_population(self, stock: StockType, settings: SettingsType) -> TruePopulation | None:
        """Return the population that the study states, or None if data are simulated from the fit."""
        return None

    def remove_late_series(self, peel: Peel[SettingsType, StockType]) -> Renaming:
        """Take the series that had not yet begun out of a retrospective peel's settings and data.

        Returns:
            What each element of the parameters is called in the peel.
        """
        return {}

    def known_inputs(self, stock: StockType, settings: SettingsType, /) -> KnownInputs:
        """Yield the data that a fit takes as known, by which two fits are found to be comparable."""
        return iter(())

    # Forecasts and closed loops

    def projection(self) -> "Projection":
        """Return the model's future, which serves forecasts, operating models and refits in the loop."""
        from jaxfish.assessments.projection import Projection

        return Projection()

    def advice_timeline(
        self, stock: StockType, settings: SettingsType, advice: "AdviceSettings"
    ) -> "Timeline | None":
        """Return the checked years of the model's own short-term forecast, or None if it has none."""
        return None

    def refused_in_loop(self, settings: SettingsType) -> Iterator[tuple[str, str]]:
        """Yield each setting that an assessment in a closed loop cannot follow, with the cause."""
        return iter(())
