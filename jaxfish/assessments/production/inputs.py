"""A stock's catch and indices as both production models take them, from its tables or its data."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxfish.data import catches, indices, standard_errors, stocks
from jaxfish.data.checks import Faults
from jaxfish.data.indices import FEWEST_OBSERVATIONS
from jaxfish.data.observations import Observations
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import STOCK, Table

LONGEST_WITHOUT_CATCH = 30  # This limit, in years, is for a model that can do without some catches.


@dataclasses.dataclass(frozen=True)
class ProductionInputs:
    """One stock's checked inputs to a production model.

    Attributes:
        name: The stock's name.
        years: The years of its catch.
        catch: The catch in each of them.
        indices: Its indices, as `indices.completed` gives them.
        notes: What had to be filled in or left out.
        labels: The groups that it belongs to, such as its species.
        earlier_catch: The total catch in any years that were left out before the first.
    """

    name: str
    years: Int[np.ndarray, " year"]
    catch: Float[np.ndarray, " year"]
    indices: tuple[Observations, ...]
    notes: tuple[str, ...]
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)
    earlier_catch: float = 0.0


Inputs = TypeVar("Inputs", bound=ProductionInputs)


def read(
    tables: Mapping[str, Table],
    only: str | None,
    faults: Faults,
    gaps: bool = False,
    readers: Mapping[str, stocks.Reader] | None = None,
) -> list[StockData]:
    """Return the stocks in the tables `catch` and `index`, with any standard errors from `se`.

    `only` picks one stock, or names the one that has no `stock` column. With `gaps`, a year may lack
    its catch. `readers` read any further tables, and may replace the reader of the catch. A faulty value is
    left in `faults` and keeps its place, so that later checks can run.
    """
    names = tables["index"].labels(STOCK) if "index" in tables else ()
    catch, readers = catches.in_long_form(tables["catch"], STOCK, names), readers or {}
    chosen, records = stocks.of_one_stock({**tables, "catch": catch}, only), {}
    with faults.step():
        if "se" in chosen and "catch" not in readers:
            chosen["catch"] = catches.summed_over_fleets(chosen["catch"])
        read_catch = readers.get("catch", partial(catches.read, unbroken=not gaps))
        records["catch"] = read_catch(chosen["catch"], faults)
    with faults.step():
        if "index" in chosen:
            records["index"] = indices.read(chosen["index"], faults)
        if "se" in chosen:
            records["index"] = standard_errors.with_standard_errors(
                records["index"], chosen["index"], chosen["se"], faults
            )
    records |= stocks.read_each(chosen, {k: x for k, x in readers.items() if k != "catch"}, faults)
    if faults.incomplete:
        faults.check()
    return stocks.by_stock(chosen, records, only, faults)


def arrange(
    data: StockData, faults: Faults, fewest: int = FEWEST_OBSERVATIONS, gaps: bool = False
) -> ProductionInputs:
    """Return a stock's catch by year and its indices, and note where they do not suit each other.

    The stock needs `fewest` index values. With `gaps`, a year may lack its catch, and the result is then
    to be `spanned`.
    """
    catch_table, index_table, series = (
        data.table("catch"),
        data.table("index"),
        data.series("index"),
    )
    (given,) = data.series("catch")
    catch = catches.by_year(catch_table, given, data.of, faults, unbroken=not gaps)
    years, reach = catch.year, LONGEST_WITHOUT_CATCH if gaps else 0
    covered = int(years[0]) - reach, int(years[-1]) + reach
    indices.check_coverage(index_table, series, covered, data.of, faults, fewest=fewest)
    if gaps and np.diff(years).max(initial=0) > reach:
        cause = f"the catch{data.of} has a gap of over {reach} years. Check the years."
        faults.add(catch_table.source, cause)
    completed, notes = indices.completed(index_table, series, faults)
    return ProductionInputs(
        data.name, years, catch.value, completed, (*data.notes, *notes), data.labels
    )


def spanned(stock: Inputs, other_years: ArrayLike = ()) -> Inputs:
    """Return the stock with every year from its first observation to its last, and NaN for no catch.

    `other_years` are those in which anything but the catch and the indices was observed.
    """
    whole = np.append(stock.years, other_years)
    times = np.concatenate([whole, whole + 1, *(x.time for x in stock.indices)])
    years = np.arange(int(times.min()), int(np.ceil(times.max())))
    catch = np.full(len(years), np.nan)
    catch[stock.years - years[0]] = stock.catch
    return dataclasses.replace(stock, years=years, catch=catch)
