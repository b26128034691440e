"""The one way in for a table: from a text file, a workbook's sheet or a DataFrame."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxfish.data import delimited, layout, workbook
from jaxfish.data.table import YEAR, Dialect, Table
from jaxfish.errors import InputError

SUFFIXES = ".csv", ".tsv", *workbook.SUFFIXES


def read(source: Any, name: str, dialect: Dialect, anchor: Sequence[str] = YEAR) -> Table:
    """The table called `name`, which has a column with one of the `anchor`'s titles."""
    if isinstance(source, Table):
        return source
    if isinstance(source, workbook.Sheet):
        return workbook.read(source, dialect, anchor)
    if not isinstance(source, str | os.PathLike):
        return _from_frame(source, name, anchor)
    if not workbook.is_workbook(path := Path(source)):
        return delimited.read(path, dialect, anchor)
    titles = workbook.titles(path)
    if (sheet := workbook.sheet_for(path, name, titles)) is None:
        raise workbook.no_sheet(path, name, titles)
    return workbook.read(sheet, dialect, anchor)


def _texts(codes: Any, distinct: Any) -> list[str]:
    """A column's cells, with one copy of each text. A gap has the code -1."""
    texts = [*(str(x).strip() for x in distinct.tolist()), ""]
    return [texts[i] for i in codes.tolist()]


def _from_frame(frame: Any, name: str, anchor: Sequence[str]) -> Table:
    """From a DataFrame, a Series indexed by year, or a dict of columns."""
    import pandas as pd

    source = f"The {name} table"
    try:
        if isinstance(frame, pd.Series):
            frame = frame.rename(frame.name or name).rename_axis(frame.index.name or anchor[0])
        frame = pd.DataFrame(frame)
        if any(frame.index.names):
            frame = frame.reset_index()
        layout.check_size(source, *frame.shape)
        columns = [_texts(*pd.factorize(column)) for _, column in frame.items()]
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} must be a path or a DataFrame ({error}).") from None
    header = [str(title).strip() for title in frame.columns]
    rows = [(i, [*row]) for i, row in enumerate(zip(*columns, strict=True), 1) if any(row)]
    found = next(iter(layout.headers([(0, header), *rows[:1]], anchor)), None) if header else None
    table = Table(source, header, rows, unit="row")
    if (found is None or found.at) and table.find(*anchor) is None:
        raise InputError(
            f"{source} has no {anchor[0]} column; its columns are {', '.join(header)}."
        )
    return layout.arranged(table, found and found.across, anchor)
