"""Open a study for `refpoints`, which has a model to fit or a stock in plain tables, without JAX."""

import dataclasses
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Literal

import numpy as np

from jaxfish.assessments.catalogue import MODELS
from jaxfish.data import inventory
from jaxfish.data.inventory import Entry
from jaxfish.data.tables import reader
from jaxfish.data.tables.table import YEAR, Dialect, Table
from jaxfish.errors import InputError
from jaxfish.management.advice.points import AgreedPoints
from jaxfish.management.refpoints.settings import (
    ESTIMATED,
    RefitSettings,
    RefpointsSettings,
    TableStockSettings,
)
from jaxfish.population.stock_at_age import StockAtAge
from jaxfish.results.result import Result
from jaxfish.settings.common import Keys, validate
from jaxfish.settings.fields import Strict, Text
from jaxfish.study import accounts, procedures, sources, stock_tables
from jaxfish.study.overrides import Layer, Overrides, combined, source_of, split
from jaxfish.study.scenarios import Scenario, read_scenario
from jaxfish.study.sources import Sources
from jaxfish.study.study import Study
from jaxfish.workflows.refpoints import eqsim_file
from jaxfish.workflows.task import Place, Task, open_task, task_settings

VERB: Literal["refpoints"] = "refpoints"
AT_AGE, PAIRS = "at_age", "stock_recruit"
REFITTED = "refitted"  # This is the name of the procedure that refits the assessment.
_ANCHORS = {AT_AGE: YEAR, PAIRS: (*YEAR, stock_tables.SSB_YEAR)}
_UNREAD = "No table or setting of refpoints comes from it."


class _TableStudy(Strict):
    """The keys that a study of plain tables may have, apart from its commands' tables."""

    title: Text | None = None
    unit: Text | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Text | None = None


@dataclasses.dataclass(frozen=True)
class FittedStock(Task[RefpointsSettings]):
    """A study whose age model is to be fitted. `agreed` has the points of its table `advice`."""

    agreed: Mapping[str, float]


@dataclasses.dataclass(frozen=True)
class TableStock:
    """A stock that another program has assessed, with all that an output folder records of its input.

    Attributes:
        pairs: The years of spawning, their SSB and their recruits, unless those follow from `stock`.
        agreed: The points of the study's table `advice`.
        keys: The study's own keys, with its tables for other commands.
    """

    title: str
    unit: str | None
    settings: TableStockSettings
    stock: StockAtAge
    pairs: tuple[np.ndarray, np.ndarray, np.ndarray] | None
    agreed: Mapping[str, float]
    keys: Keys
    tables: dict[str, bytes]
    paths: tuple[Path, ...]
    inventory: tuple[Entry, ...]
    originals: dict[str, bytes] = dataclasses.field(default_factory=dict)
    repeatable: bool = True

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes on the input."""
        return (*inventory.warnings(self.inventory),)

    def resolved(self) -> Keys:
        """Return every setting, with defaults filled in."""
        return self.keys | {VERB: self.settings.model_dump(mode="json", exclude_none=True)}


def _refuse(faults: Iterable[tuple[str, str]]) -> None:
    if lines := [f"{VERB}.{name}: {cause}" for name, cause in faults]:
        raise InputError("\n".join(lines))


def held_points(settings: RefpointsSettings, agreed: Mapping[str, float]) -> dict[str, float]:
    """Return the points that are not estimated.

    Unless `hold` says otherwise, an agreed Blim and Bpa are kept until a setting asks for new ones.
    """
    stated, names = settings.stated_points, settings.hold
    if names is None:
        keeps_blim = settings.stock_type is None and "blim" not in stated and "blim" in agreed
        names = ["blim", "bpa"][: 1 + (settings.sigma_ssb is None)] if keeps_blim else []
    return {name: agreed[name] for name in names if name in agreed} | stated


def _hold_faults(
    settings: RefpointsSettings, agreed: Mapping[str, float]
) -> Iterator[tuple[str, str]]:
    for name in (x for x in settings.hold or () if x not in agreed):
        yield "hold", f"the table advice has no {name}."
    held = AgreedPoints.model_construct(None, **held_points(settings, agreed))
    if causes := " ".join(held._conflicts()):
        yield "hold", f"with the points that are held from the table advice, {causes}"


def _agreed(layers: Overrides, source: str) -> dict[str, float]:
    advice = task_settings("advice", layers, source)
    assert isinstance(advice, AgreedPoints)
    points = {"fp05": advice.fpa} | advice.stated_points
    return {name: x for name in ESTIMATED if (x := points.get(name)) is not None}


def _in_own_table(overrides: Overrides, kind: type[RefpointsSettings]) -> Iterator[Keys]:
    """Yield the overrides, with each of the command's keys moved into its table under its usual name."""
    own = {*kind.names().values(), *kind.refused}
    for layer in overrides:
        alone = {name: x for name, x in layer.items() if kind.flattened({name: x}).keys() <= own}
        rest = {name: x for name, x in layer.items() if name not in alone}
        if isinstance(table := rest.get(VERB), Mapping):
            rest[VERB] = kind.flattened(table)
        yield rest
        if alone:
            yield {VERB: kind.flattened(alone)}


def refit_scenario(study: Study, refit: RefitSettings) -> Scenario:
    """Return the closed loop's scenario in which the study's own assessment is refitted."""
    source = f"{VERB}.refit"
    chosen = {REFITTED: procedures.read({"lag": refit.lag}, source)}
    given = {name: x for name, x in study.given.aside.items() if name == "assessment"}
    return read_scenario({}, given, study, chosen, source, None)


def check_fitted(
    settings: RefpointsSettings, study: Study, overrides: Overrides
) -> dict[str, float]:
    """Refuse a model or settings that do not suit, and return the points of the table `advice`."""
    if not study.spec.has_stock_at_age:
        able = " or ".join(name for name, spec in MODELS.items() if spec.has_stock_at_age)
        raise InputError(
            f"{VERB}: EqSim's method needs numbers and F at age, which the model {study.model_name} does "
            f"not give. Fit the stock with {able}, or give another program's results as {AT_AGE}.csv. "
            "This model's own FMSY and BMSY are among the estimates of jaxfish fit."
        )
    agreed = _agreed([study.given.tasks, *overrides], source_of(study.given.file, ()))
    years = np.concatenate([x.year for x in study.data[0].series("catch")])
    faults = settings.year_faults(int(years.min()), int(years.max()))
    _refuse([*faults, *_hold_faults(settings, agreed)])
    if settings.refit is not None:
        refit_scenario(study, settings.refit)
    return agreed


def _table_places(given: Sources) -> Keys:
    """Return where the two tables are, as far as the study's keys or its folder give them."""
    places: Keys = {x: given.home and given.home.table(x) for x in _ANCHORS}
    own_layers = len(given.layers) - len(given.overrides)
    for number, layer in enumerate(given.layers):
        for name in places.keys() & layer.keys():
            is_in_file = number < own_layers and isinstance(layer[name], str)
            places[name] = Path(given.folder or "", layer[name]) if is_in_file else layer[name]
    return {name: x for name, x in places.items() if x is not None}


def is_table_stock(given: Sources) -> bool:
    """Return whether a study is a stock in plain tables, with no model or data to fit."""
    names = {name for layer in given.layers for name in layer}
    if AT_AGE in names:
        return True
    has_data = "model" in names or given.inputs or (given.home and given.home.holds_study)
    return not has_data and AT_AGE in _table_places(given)


def _table_inventory(
    given: Sources, places: Keys, tables: Mapping[str, Table], eqsim: Path | None
) -> tuple[Entry, ...]:
    def reworded(entry: Entry) -> Entry:
        if eqsim and entry.source == eqsim.name:
            return inventory.used(entry.source, "file", "", "It gives EqSim's settings.")
        return dataclasses.replace(entry, detail=_UNREAD) if entry.warning else entry

    files = map(reworded, accounts.file_entries(given, places, None))
    columns = (x for table in tables.values() for x in (*table.inventory, *table.accounted()))
    return *files, *columns, *accounts.key_entries(given)


def _table_settings(given: Sources, layers: list[Layer], source: str) -> TableStockSettings:
    if not all(isinstance(x.get(VERB, {}), Mapping) for x in layers):
        raise InputError(f"{VERB}: it should be a table of keys.")
    table: Keys = {}
    for stated in (TableStockSettings.flattened(x.get(VERB, {})) for x in layers):  # type: ignore[arg-type]
        if (
            stated.get("stock_type") is not None
        ):  # A later choice of type displaces an earlier Blim.
            table = {
                name: x for name, x in table.items() if name not in ("blim", "bpa", "btrigger")
            }
        table |= stated
    settings = validate(TableStockSettings, table, f"{source}, {VERB}")
    if settings.refit is not None:
        _refuse([("refit", "this needs a model to refit, and the stock comes as plain tables.")])
    return settings


def open_table_stock(given: Sources, overrides: Overrides) -> TableStock:
    """Read and check a stock in plain tables. `given` has all the overrides but the commands' tables."""
    source, places = source_of(given.file, overrides), _table_places(given)
    _, own = split(given.layers, _ANCHORS)
    study = validate(_TableStudy, combined(own, given.inputs | given.aside), source)
    eqsim = next((x for x in accounts.folder_files(given) if x.name == eqsim_file.NAME), None)
    eqsim = None if eqsim_file.NAME in given.ignored else eqsim
    layers: list[Layer] = [{VERB: eqsim_file.read(eqsim)} if eqsim else {}, given.tasks, *overrides]
    settings = _table_settings(given, layers, source_of(given.file or eqsim, overrides))
    if settings.fbar_ages is None:
        raise InputError(f"{VERB}.fbar_ages: give the first and last age of Fbar, such as [2, 4].")

    dialect = Dialect(study.decimal, study.encoding, given.ignored)
    tables = {name: reader.read(x, name, dialect, _ANCHORS[name]) for name, x in places.items()}
    stock = stock_tables.read_stock(tables[AT_AGE], settings.fbar_ages, settings.plus_group)
    age, agreed = int(stock.ages[0]), _agreed(layers, source)
    if settings.recruit_age not in (None, age):
        _refuse([("recruit_age", f"the youngest age in {tables[AT_AGE].name} is {age}.")])
    pairs = stock_tables.read_pairs(tables[PAIRS], age) if PAIRS in tables else None
    years = pairs[0] if pairs else stock.years[stock.years + age <= stock.last_catch_year]
    faults = settings.year_faults(int(stock.years[0]), stock.last_catch_year)
    _refuse([*faults, *settings.pair_faults(years), *_hold_faults(settings, agreed)])

    title = study.title or (Path(os.path.abspath(given.folder)).name if given.folder else "Stock")
    keys = study.model_dump(exclude_none=True) | {"title": title}
    paths = (given.file, eqsim, *filter(sources.is_path, places.values()))
    return TableStock(
        title,
        study.unit,
        settings,
        stock,
        pairs,
        agreed,
        keys | combined(split(layers, ["advice"])[0]),
        {name: x.recorded(dialect) for name, x in tables.items()},
        tuple(Path(x) for x in paths if x),
        _table_inventory(given, places, tables, eqsim),
    )


def as_table_stock(study: str | os.PathLike[str] | None, overrides: Overrides) -> TableStock | None:
    """Open the study if it is a stock in plain tables, and otherwise return None."""
    of_commands, rest = split(_in_own_table(overrides, TableStockSettings), sources.TASKS)
    given = sources.gather(study, rest)
    return open_table_stock(given, of_commands) if is_table_stock(given) else None


def open_refpoints(study: Place, overrides: Overrides) -> FittedStock | TableStock:
    """Open and check a study of one stock for `refpoints`."""
    if not isinstance(study, Result) and (tables := as_table_stock(study, overrides)):
        return tables
    of_advice, rest = split(_in_own_table(overrides, RefpointsSettings), ["advice"])
    task = open_task(VERB, study, rest)
    agreed = check_fitted(task.settings, task.study, of_advice)
    if any(of_advice):  # The output's copy of the study must have the same agreed points.
        given = task.study.given
        given = dataclasses.replace(given, tasks=combined([given.tasks, *of_advice]))
        task = dataclasses.replace(task, study=dataclasses.replace(task.study, given=given))
    return FittedStock(task.verb, task.study, task.settings, task.saved, agreed)
