"""Read JABBA's tables: the catch, the indices and the auxiliary series, each with its standard errors."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxfish.assessments.jabba.settings import JabbaSettings
from jaxfish.data import catches, index_columns, indices, inventory, standard_errors, stocks
from jaxfish.data.checks import Faults, fold, spans
from jaxfish.data.observations import NAME, Observations
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables import titles
from jaxfish.data.tables.table import STOCK, Table
from jaxfish.settings.common import unknown

MISSING_SE = 0.09  # JABBA squares its 0.3 once too often.
ERROR_TABLES = {"index": "se", "auxiliary": "auxiliary_se"}


def _catch(table: Table, stock_names: set[str], faults: Faults) -> Observations:
    """Return the catches, summed over any columns of fleets."""
    table = catches.summed_over_fleets(catches.in_long_form(table, STOCK, stock_names))
    records = catches.read(table, faults)
    for title in (x for x in table.header if titles.error_of(x, ("catch", "landings"))):
        table.leave_out("column", title, "JABBA takes the catch's error from the setting catch.cv.")
    return records


def _as_auxiliary(table: Table) -> Table:
    """Return the table with any columns of effort stated as series, which an index table would leave out."""
    meanings = index_columns.meanings(table)
    effort = {table.header[i].casefold() for i, (x, _) in meanings.items() if x == "effort"}
    return dataclasses.replace(table, stated_series=table.stated_series | effort)


def _chosen_indices(
    records: Mapping[str, Observations], series: Sequence[str], table: Table, faults: Faults
) -> Observations:
    """Return the records of the indices that the setting `series` lists. It may list auxiliary series too."""
    names = [
        *dict.fromkeys(
            name for kind in ERROR_TABLES if kind in records for name in records[kind].bins[NAME]
        )
    ]
    for name in (x for x in series if fold(x) not in map(fold, names)):
        faults.add(f"{table.source}, series", unknown("series", name, names))
    indices.leave_out_series(table, series, "The setting series does not list it.", warning=False)
    index = records["index"]
    return index.select(np.isin([*map(fold, index.bins[NAME])], [*map(fold, series)]))


def _series(name: str, tables: Mapping[str, Table], faults: Faults) -> Observations:
    """Return the records of the table `index` or `auxiliary`, with their stated errors."""
    table = dataclasses.replace(tables[name], cv_is_log_sd=True)
    table = _as_auxiliary(table) if name == "auxiliary" else table
    records, errors = indices.read(table, faults), tables.get(ERROR_TABLES[name])
    if errors is not None:
        records = standard_errors.with_standard_errors(records, table, errors, faults)
    is_missing = np.isnan(records.log_sd)
    if errors is not None or not is_missing.all():
        source = errors or table
        for series in sorted(set(records.bins[NAME][is_missing])):
            years = spans(records.year[is_missing & (records.bins[NAME] == series)])
            detail = f"It has no standard error for {years}, so {MISSING_SE} was used, as in JABBA."
            kind: inventory.Kind = "rows" if errors is None else "series"
            source.record(inventory.assumed(source.name, kind, series, detail))
        records = dataclasses.replace(
            records, log_sd=np.where(is_missing, MISSING_SE, records.log_sd)
        )
    if indices.SD_FACTOR in records.details and np.nansum(
        abs(records.details[indices.SD_FACTOR] - 1)
    ):
        faults.add(table.source, "JABBA has no factors on the SD. Give standard errors instead.")
    if name == "index":
        return records
    for entry in [x for x in table.ledger.values() if x.status == "used"]:
        detail = entry.detail.replace("an abundance index", "an index")
        table.record(
            dataclasses.replace(entry, detail=detail.replace("an index", "an auxiliary series"))
        )
    return dataclasses.replace(records, kind="auxiliary")


def _in_order_of_tables(data: StockData) -> StockData:
    """Return a stock's data with its series in the order of their columns, or of their first rows."""

    def place(series: Observations) -> tuple[int, int]:
        header = [*map(fold, data.table(series.kind).header)]
        column = header.index(fold(series.name)) if fold(series.name) in header else len(header)
        return column, int(series.line.min())

    return dataclasses.replace(data, observations=tuple(sorted(data.observations, key=place)))


def read(settings: JabbaSettings, tables: Mapping[str, Table], faults: Faults) -> list[StockData]:
    """Return each stock's data, with only the indices that are to be fitted."""
    chosen, records = stocks.of_one_stock(tables, settings.stock), {}
    with faults.step():
        stock_names = tables["index"].labels(STOCK) if "index" in tables else set()
        records["catch"] = _catch(chosen["catch"], stock_names, faults)
    for name, errors in ERROR_TABLES.items():
        if name in chosen:
            with faults.step():
                records[name] = _series(name, chosen, faults)
        elif errors in chosen:
            cause = f"there is no {name} table for these standard errors. Name its file with the key {name}."
            faults.add(chosen[errors].source, cause)
    if faults.incomplete:
        faults.check()
    if settings.series and "index" in records:
        records["index"] = _chosen_indices(records, settings.series, chosen["index"], faults)
    elif settings.series:
        faults.add("series", "there is no index table. Name that file with the key index.")
    return [*map(_in_order_of_tables, stocks.by_stock(chosen, records, settings.stock, faults))]
