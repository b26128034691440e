"""Read a study's tables into each stock's data, without JAX."""

import dataclasses
from collections.abc import Mapping
from functools import partial

from jaxfish.assessments.naming import SettingError
from jaxfish.assessments.state_space_age import (
    biology,
    fleets,
    known_errors,
)
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.data import at_age, schedules, spawning_components, stocks, tags
from jaxfish.data.at_age import CATCH, FLEET, Fleet
from jaxfish.data.checks import Faults
from jaxfish.data.known_errors import read_correlations, read_weights
from jaxfish.data.observations import NAME, joined
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table


def fleets_as_read(data: StockData) -> list[Fleet]:
    """Return every catch fleet, survey and spawning component. A single catch fleet is called catch."""
    faults, catches = Faults(), data.series("catch")
    if len([x for x in data.observations if x.kind == "catch"]) == 1:
        catches = [dataclasses.replace(x, name=CATCH) for x in catches]
    surveys = sorted(data.series("index"), key=lambda x: x.name.casefold())
    every = (*catches, *surveys, *data.series("spawning_components"))
    as_read = [at_age.by_year_and_age(data.table(x.kind), x, faults) for x in every]
    faults.check()
    return as_read


def _with_one_catch(data: StockData, settings: StateSpaceSettings) -> StockData:
    """Return the data with fleets that never share a year and an age joined into one catch.

    Such names usually only say where the parts of one catch came from. The setting fleets keeps them apart.
    """
    catches = data.series("catch")
    if len(catches) < 2 or settings.fleets or any(x.sum_of for x in settings.series.values()):
        return data
    cells = [{*x.rows("year", "age")} for x in catches]
    if sum(map(len, cells)) > len(set().union(*cells)):
        return data
    table = data.table("catch")
    reason = (
        "No two fleets have the same year and age, so they are one catch. To part them, set fleets."
    )
    table.leave_out("column", table.header[table.find(FLEET) or 0], reason)
    others = (x for x in data.observations if x.kind != "catch")
    return dataclasses.replace(data, observations=(joined(catches).without_bins(NAME), *others))


def _with_errors_named(data: StockData, settings: StateSpaceSettings, faults: Faults) -> StockData:
    """Return the data with each series of weights or correlations under the name of its fleet."""
    if not data.errors:
        return data
    as_read = fleets_as_read(data)
    has_order = settings.numbered_surveys or settings.surveys or len(data.series("index")) == 1
    numbered = fleets.numbered(as_read, settings) if has_order else None
    return known_errors.with_fleets_named(data, as_read, numbered, faults)


def read(
    settings: StateSpaceSettings, tables: Mapping[str, Table], faults: Faults
) -> list[StockData]:
    """Return the stocks in a study's tables."""
    tables = stocks.of_one_stock(tables, settings.stock)
    names = tables["catch"].labels(FLEET)
    of_fleets = [
        biology.name_for_fleet(x, name) for name in sorted(names) for x in biology.BY_FLEET
    ]
    columns = *biology.NAMES, *biology.LANDINGS, *dict.fromkeys(of_fleets if len(names) > 1 else ())
    readers: dict[str, stocks.Reader] = {
        "catch": partial(at_age.read, surveys=False),
        "index": partial(at_age.read, surveys=True),
        "biology": partial(schedules.read, ranges=faults, only=columns),
        "weights": read_weights,
        "correlations": read_correlations,
        "tags": tags.read,
        "spawning_components": spawning_components.read,
    }
    records = stocks.read_each(tables, readers, faults)
    faults.check()
    every = [
        _with_one_catch(x, settings)
        for x in stocks.by_stock(tables, records, settings.stock, faults)
    ]
    try:
        return [_with_errors_named(stock, settings, faults) for stock in every]
    except SettingError:
        return every  # `checked_inputs` meets the same fault, and reports it with its source.
