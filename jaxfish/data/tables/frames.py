"""A table from a pandas DataFrame, a Series indexed by year, or a dict of columns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxfish.data.tables import layout, titles, years
from jaxfish.data.tables.table import YEAR, Table, key
from jaxfish.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def read(data: object, name: str, anchor: Sequence[str]) -> Table:
    """Return the table called `name`, which has a column with one of the `anchor`'s titles."""
    import pandas as pd

    source = f"The {name} table"
    try:
        if isinstance(data, pd.Series):
            series: pd.Series = data.rename(data.name or name)
            is_flat = series.index.nlevels == 1
            data = series.rename_axis(series.index.name or anchor[0]) if is_flat else series
        frame = _with_index_as_columns(_with_flat_titles(pd.DataFrame(data)), anchor)
        layout.check_size(source, *frame.shape)
        columns = [_texts(*pd.factorize(column)) for _, column in frame.items()]
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} must be a path or a DataFrame ({error}).") from None
    header = [str(title).strip() for title in frame.columns]
    rows = [(i, [*row]) for i, row in enumerate(zip(*columns, strict=True), 1) if any(row)]
    best = min(layout.headers([(0, header), *rows[:3]], anchor), default=None) if header else None
    table = Table(source, header, rows, unit="row")
    if (best is None or best.at) and table.find(*anchor) is None:
        raise InputError(
            f"{source} has no {anchor[0]} column; its columns are {', '.join(header)}."
        )
    return layout.arranged(table, best.across if best and not best.at else None, anchor)


def _texts(codes: np.ndarray, distinct: "pd.Index") -> list[str]:
    """Return a column's cells, with one copy of each text. A missing value has the code -1."""
    texts = [*(str(x).strip() for x in distinct.tolist()), ""]
    return [texts[i] for i in codes.tolist()]


def _with_flat_titles(frame: "pd.DataFrame") -> "pd.DataFrame":
    """Join the levels of the titles that `pivot` makes, so that ("cv", "trawl") becomes trawl_cv."""
    if frame.columns.nlevels == 1:
        return frame
    quantities = {str(title[0]) for title in frame.columns if any(map(str, title[1:]))}
    values = [x for x in quantities if titles.meaning_of(titles.words(x)) not in titles.ERRORS]
    implied = values if len(values) == 1 else []
    flat = [
        "_".join(filter(None, [*map(str, labels), "" if first in implied else str(first)]))
        for first, *labels in frame.columns
    ]
    return frame.set_axis(flat, axis="columns")


def _with_index_as_columns(frame: "pd.DataFrame", anchor: Sequence[str]) -> "pd.DataFrame":
    """Turn the index into columns, unless it only numbers the rows or repeats a column."""
    has_anchor = any(key(str(title)) in anchor for title in (*frame.columns, *frame.index.names))
    if frame.index.nlevels == 1 and not has_anchor:
        labels = [str(label) for label in frame.index[:1000]]
        if anchor == YEAR and labels and all(map(years.is_year, labels)):
            frame = frame.rename_axis(anchor[0])
    if not any(frame.index.names):
        return frame
    levels = frame.index.to_frame(index=False)
    for title in (x for x in levels if x in frame.columns):
        if levels[title].astype(str).tolist() != frame[title].astype(str).tolist():
            raise ValueError(f"its index and its column called {title} differ")
    frame = frame.drop(columns=[title for title in frame.index.names if title in frame.columns])
    return frame.reset_index()
