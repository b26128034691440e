"""Check a stock's data against JABBA's arguments, without JAX."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float, Int

from jaxfish.assessments.jabba.settings import OF_AUXILIARY, OF_INDICES, JabbaArguments, Sets
from jaxfish.data import catches, indices
from jaxfish.data.checks import Faults, fold, spans
from jaxfish.data.observations import Observations
from jaxfish.data.stock_data import StockData
from jaxfish.settings.common import unknown

Refuse = Callable[[str, str], None]
"""A function that notes a fault, given the name of one of JABBA's arguments and the cause."""
_USUAL_ERROR, _LEAST_ERROR = 0.1, 0.001  # auxiliary.obsE, without and with standard errors
_LEAST_SD = 1e-5


@dataclasses.dataclass(frozen=True)
class SeriesGroup:
    """A stock's indices, or its auxiliary series.

    Attributes:
        series: The series in the order of their table. A `log_sd` is NaN if the table has no errors.
        fixed_error: The SD that is added to every value's, which is `fixed.obsE` or `auxiliary.obsE`.
        q_sets: The number of each series' catchability, by the name of the series.
        variance_sets: The number of each series' estimated variance, likewise.
    """

    series: tuple[Observations, ...]
    fixed_error: float
    q_sets: Mapping[str, int]
    variance_sets: Mapping[str, int]

    @property
    def names(self) -> list[str]:
        """The names of the series in alphabetical order, which is their order in the model."""
        return sorted((x.name for x in self.series), key=str.casefold)

    def known_sd(self, series: Observations) -> Float[np.ndarray, " record"]:
        """Return the part of each value's log SD that is not estimated."""
        return np.hypot(np.nan_to_num(series.log_sd), max(self.fixed_error, _LEAST_SD))


@dataclasses.dataclass(frozen=True)
class JabbaInputs:
    """One stock's checked inputs.

    Attributes:
        name: The stock's name.
        years: The years of its catch.
        catch: The reported catch in each of them.
        catch_sd: The SD of the error in each log catch.
        indices: Its abundance indices, of which a catch-only assessment has none.
        auxiliary: Its auxiliary series, if it has any.
        notes: What had to be assumed.
    """

    name: str
    years: Int[np.ndarray, " year"]
    catch: Float[np.ndarray, " year"]
    catch_sd: Float[np.ndarray, " year"]
    indices: SeriesGroup
    auxiliary: SeriesGroup
    notes: tuple[str, ...]


def _sets(
    given: Sets | None, names: Sequence[str], argument: str, refuse: Refuse
) -> dict[str, int]:
    """Return the number of each series' set. By default each series has its own."""
    separate = {name: i for i, name in enumerate(names, 1)}
    if given is None or not names:
        return separate
    if isinstance(given, Mapping):
        by_fold = {fold(name): number for name, number in given.items()}
        for name in (x for x in given if fold(x) not in map(fold, names)):
            refuse(argument, unknown("series", name, names))
        given = [by_fold[fold(name)] for name in names if fold(name) in by_fold]
    if len(given) != len(names):
        refuse(
            argument,
            f"it needs one number for each of the {len(names)} series, but has {len(given)}. In their "
            f"order, they are {', '.join(names)}.",
        )
        return separate
    return dict(zip(names, given, strict=True))


def _checked_series(
    data: StockData, kind: Literal["index", "auxiliary"], years: np.ndarray, faults: Faults
) -> tuple[Observations, ...]:
    """Return the series of one kind in order of time, and note the values that the model cannot take."""
    table, given = data.table(kind), [x for x in data.observations if x.kind == kind and x.size]
    ends, is_expected = (int(years[0]), int(years[-1])), kind == "index" and kind in data.tables
    indices.check_coverage(table, given, ends, data.of, faults, False, fewest=int(is_expected))
    ordered = [x.select(np.lexsort((x.line, x.time))) for x in given]
    for series in ordered:
        for i in np.flatnonzero(np.diff(series.year) == 0):
            faults.add(
                table.place(series.line[i + 1]),
                f"{series.name} already has a value for {series.year[i]}, on {table.unit} "
                f"{series.line[i]}. JABBA takes one a year; give each season's a name of its own.",
            )
    return tuple(ordered)


def _auxiliary_error(given: float | None, series: Sequence[Observations]) -> float:
    if given is not None:
        return given
    return _LEAST_ERROR if any(np.isfinite(x.log_sd).any() for x in series) else _USUAL_ERROR


def _catch_sd(arguments: JabbaArguments, years: np.ndarray, refuse: Refuse) -> np.ndarray:
    given = arguments.catch_cv
    if isinstance(given, Mapping):
        given = (
            [given[x] for x in map(str, years) if x in given] if len(given) == len(years) else []
        )
    if isinstance(given, list) and len(given) != len(years):
        refuse(
            "catch.cv",
            f"give one number, or one for each of the {len(years)} years {spans(years)}.",
        )
        return np.zeros(len(years))
    return np.broadcast_to(given, years.shape).astype(float)


def _check_priors(arguments: JabbaArguments, stock: JabbaInputs, refuse: Refuse) -> None:
    """Refuse priors that contradict the catch, or that name a year in which they could do nothing."""
    capacity, largest = arguments.prior_of_k(stock.catch.max()), stock.catch.max()
    if capacity.median * np.exp(3 * capacity.log_sd) < largest:
        refuse(
            "K.prior",
            f"its median is {capacity.median:g}, but the largest catch is {largest:g}. Give it in the "
            "unit of the catch.",
        )
    if (prior := arguments.b_prior) is None:
        return
    year = stock.years[-1] if prior.year == "NA" else prior.year
    if year == stock.years[0]:
        refuse(
            "b.prior", f"JABBA ignores it in the first year, {year}. Use psi.prior for that year."
        )
    elif year not in stock.years:
        refuse("b.prior", f"its year is {year}, but the catch is of {spans(stock.years)}.")
    elif prior.kind == "ffmsy" and not stock.catch[year - stock.years[0]]:
        refuse("b.prior", f"nothing was caught in {year}, so F/FMSY is 0. Choose another year.")


def _check_fished(
    arguments: JabbaArguments, stock: JabbaInputs, data: StockData, faults: Faults
) -> None:
    """Refuse a measure of fishing for years without any catch, where the model predicts 0."""
    if arguments.auxiliary_type not in ("effort", "f", "ffmsy"):
        return
    lag = arguments.auxiliary_lag
    for series in stock.auxiliary.series:
        for line, row in zip(series.line, series.year - stock.years[0], strict=True):
            rows = slice(row - lag, row + (lag == 0)) if row >= lag else slice(1)
            if stock.catch[rows].size and not stock.catch[rows].any():
                faults.add(
                    data.table("auxiliary").place(line),
                    f"{series.name} measures the fishing of {spans(stock.years[rows])}, when nothing "
                    "was caught. Leave the cell empty, or check auxiliary.lag.",
                )


def _notes(index: Sequence[Observations], auxiliary: Sequence[Observations]) -> Iterator[str]:
    if not index:
        yield "There is no abundance index, so this is JABBA's catch-only model."
    for series in (x for x in (*index, *auxiliary) if (x.time % 1).any()):
        yield f"{series.name} has times within the year. As in JABBA, they count as its start."


def arrange(arguments: JabbaArguments, data: StockData, source: str, faults: Faults) -> JabbaInputs:
    """Return a stock's inputs, and note in `faults` where its data and the arguments disagree."""

    def refuse(argument: str, cause: str) -> None:
        faults.add(f"{source}, jabba.{argument}{data.of}", cause)

    (given,) = data.series("catch")
    catch = catches.by_year(data.table("catch"), given, data.of, faults)
    years = np.arange(catch.year[0], catch.year[-1] + 1)
    index, auxiliary = (_checked_series(data, x, years, faults) for x in ("index", "auxiliary"))
    for table, series, names in (
        ("index", index, OF_INDICES),
        ("auxiliary", auxiliary, OF_AUXILIARY),
    ):
        for name in (x for x in arguments.changed() if x in names and not series):
            refuse(name, f"there is no {table} table for it. Name that file with the key {table}.")
    of_index, of_auxiliary = (
        functools.partial(_sets, names=[x.name for x in series], refuse=refuse)
        for series in (index, auxiliary)
    )
    stock = JabbaInputs(
        data.name,
        catch.year,
        catch.value,
        _catch_sd(arguments, years, refuse),
        SeriesGroup(
            index,
            arguments.fixed_obs_e,
            of_index(arguments.sets_q, argument="sets.q"),
            of_index(arguments.sets_var, argument="sets.var"),
        ),
        SeriesGroup(
            auxiliary,
            _auxiliary_error(arguments.auxiliary_obs_e, auxiliary),
            of_auxiliary(None, argument=""),
            of_auxiliary(arguments.sets_var_a, argument="sets.varA"),
        ),
        (*data.notes, *_notes(index, auxiliary)),
    )
    if len(years) == catch.size:  # Otherwise a gap in the catch has been noted.
        _check_priors(arguments, stock, refuse)
        _check_fished(arguments, stock, data, faults)
    return stock
