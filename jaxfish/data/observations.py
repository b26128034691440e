"""`Observations`, the one form in which readers, simulators and the closed loop give data."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Literal, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy.typing import ArrayLike

from jaxfish.data.labels import Kind

RecordKind = (
    Kind | Literal["auxiliary", "covariate", "weights", "correlations", "spawning_components"]
)
NAME = "name"
"""The bin that holds each record's series, where the records of a whole table are kept together."""
Column = Shaped[np.ndarray, " record"]


def _column(values: ArrayLike, shape: tuple[int, ...], dtype: type | None = None) -> Column:
    """Return values as a flat array for records of this shape. Text stays as Python's strings."""
    first = values[0] if isinstance(values, list | tuple) and values else values
    array = np.asarray(values, object if isinstance(first, str) else dtype)
    array = array.astype(object) if array.dtype.kind == "U" else array
    return (array if array.shape == shape else np.full(shape, array)).ravel()


@dataclasses.dataclass(frozen=True)
class Observations:
    """One fleet's or survey's data of one kind, as arrays with an element for each record.

    A record is one number: a year's catch, one value of an index, or the fish of one age in a sample.
    Only the records that exist are held, so a sparse set of samples takes no more room than it needs.
    A reader returns a whole table as one of these, with each record's stock and series among its bins,
    and `stocks.by_stock` then divides it.

    Attributes:
        kind: What was observed.
        name: The fleet or survey, which is empty if the data name none. For biology it is the quantity,
            such as maturity.
        time: The year, with any time of year as its fraction. It is NaN for biology that holds in
            every year.
        value: The catch, the index, the fish in a bin or the number infected. NaN is missing.
        log_sd: The SD of the value's log, or NaN where none is stated.
        sample_size: The size of the sample that the record belongs to, or NaN where none is stated.
        bins: What else tells records apart, such as "age", "length", "season" or "component".
        details: What else is known of each record, such as its "ageing" key or its "sd_factor".
        line: The row of the table that each record was read from, or 0 if it was not read.
    """

    kind: RecordKind
    name: str
    time: Float[np.ndarray, " record"]
    value: Float[np.ndarray, " record"]
    log_sd: Float[np.ndarray, " record"]
    sample_size: Float[np.ndarray, " record"]
    bins: Mapping[str, Column]
    details: Mapping[str, Column]
    line: Int[np.ndarray, " record"]

    @classmethod
    def of(
        cls,
        kind: RecordKind,
        name: str,
        time: ArrayLike,
        value: ArrayLike,
        *,
        log_sd: ArrayLike = math.nan,
        sample_size: ArrayLike = math.nan,
        bins: Mapping[str, ArrayLike] | None = None,
        details: Mapping[str, ArrayLike] | None = None,
        line: ArrayLike = 0,
    ) -> Self:
        """Return a record for each element of `value`, against which the other arrays are broadcast.

        Example:
            Numbers by year and age become records with
            `Observations.of("catch", "trawl", years[:, None], numbers, bins={"age": ages})`.
        """
        shape = np.shape(value)
        return cls(
            kind,
            name,
            _column(time, shape, float),
            _column(value, shape, float),
            _column(log_sd, shape, float),
            _column(sample_size, shape, float),
            {title: _column(x, shape) for title, x in (bins or {}).items()},
            {title: _column(x, shape) for title, x in (details or {}).items()},
            _column(line, shape, int),
        )

    @property
    def size(self) -> int:
        """The number of records."""
        return len(self.value)

    @property
    def year(self) -> Int[np.ndarray, " record"]:
        """The year in which each record lies."""
        return self.time.astype(int)

    def select(
        self,
        records: Bool[np.ndarray, " record"] | Int[np.ndarray, " chosen"],
        name: str | None = None,
    ) -> Self:
        """Return the records that a mask marks or that are at these positions, under any new `name`."""
        return type(self)(
            self.kind,
            self.name if name is None else name,
            self.time[records],
            self.value[records],
            self.log_sd[records],
            self.sample_size[records],
            {title: x[records] for title, x in self.bins.items()},
            {title: x[records] for title, x in self.details.items()},
            self.line[records],
        )

    def until(self, year: int) -> Self:
        """Return the records up to the end of this year, as a retrospective peel has them."""
        return self.select(~(self.time >= year + 1))

    def since(self, year: int) -> Self:
        """Return the records from the start of this year."""
        return self.select(~(self.time < year))

    def with_bins(self, **bins: ArrayLike) -> Self:
        """Return the records with these further bins, which replace any of the same names."""
        columns = {title: _column(x, self.value.shape) for title, x in bins.items()}
        return dataclasses.replace(self, bins={**self.bins, **columns})

    def without_bins(self, *titles: str) -> Self:
        """Return the records without the bins of these names."""
        return dataclasses.replace(
            self, bins={title: x for title, x in self.bins.items() if title not in titles}
        )

    def column(self, title: str) -> Column:
        """Return one of the arrays, bins or details by its name."""
        if title in self.bins:
            return self.bins[title]
        return self.details[title] if title in self.details else getattr(self, title)

    def rows(self, *titles: str) -> Iterator[tuple]:
        """Yield each record's values in these columns, as Python's own numbers and strings."""
        return zip(*(self.column(title).tolist() for title in titles), strict=True)


def transposed(rows: Sequence[tuple], width: int) -> list[tuple]:
    """Return the columns of rows that each have `width` values, even if there are no rows."""
    return [*zip(*rows, strict=True)] or [()] * width


def positions(labels: Iterable[str]) -> dict[str, list[int]]:
    """Return the positions at which each label occurs, in the order in which the labels first do."""
    by_label = defaultdict(list)
    for position, label in enumerate(labels):
        by_label[label].append(position)
    return by_label


def joined(series: Sequence[Observations]) -> Observations:
    """Return series of one kind as the records of one table, in the order of their lines.

    Each record's series is in its bin `NAME`. A bin or a detail that only some series have is NaN for
    the others.
    """

    def stacked(columns: Sequence[Mapping[str, Column]]) -> dict[str, Column]:
        titles = dict.fromkeys(title for each in columns for title in each)
        pairs = [*zip(series, columns, strict=True)]
        return {
            title: np.concatenate([each.get(title, np.full(x.size, np.nan)) for x, each in pairs])
            for title in titles
        }

    names = [{**x.bins, NAME: np.full(x.size, x.name, object)} for x in series]
    records = Observations(
        series[0].kind,
        "",
        np.concatenate([x.time for x in series]),
        np.concatenate([x.value for x in series]),
        np.concatenate([x.log_sd for x in series]),
        np.concatenate([x.sample_size for x in series]),
        stacked(names),
        stacked([x.details for x in series]),
        np.concatenate([x.line for x in series]),
    )
    return records.select(np.argsort(records.line, kind="stable"))
