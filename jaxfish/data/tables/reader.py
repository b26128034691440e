"""The one way in for a table: from a text file, a workbook's sheet or a DataFrame."""

import os
from collections.abc import Sequence
from pathlib import Path

from jaxfish.data.tables import delimited, frames, workbook, years
from jaxfish.data.tables.table import YEAR, Dialect, Table

SUFFIXES = ".csv", ".tsv", *workbook.SUFFIXES


def read(source: object, name: str, dialect: Dialect, anchor: Sequence[str] = YEAR) -> Table:
    """Return the table called `name`, which has a column with one of the `anchor`'s titles."""
    if isinstance(source, Table):
        return source
    table = _as_saved(source, name, dialect, anchor)
    return years.with_numeric_years(table, keeps_time_of_year=name in ("index", "covariate", "se"))


def _as_saved(source: object, name: str, dialect: Dialect, anchor: Sequence[str]) -> Table:
    if isinstance(source, workbook.Sheet):
        return workbook.read(source, dialect, anchor)
    if not isinstance(source, str | os.PathLike):
        return frames.read(source, name, anchor)
    if not workbook.is_workbook(path := Path(source)):
        return delimited.read(path, dialect, anchor)
    titles = workbook.titles(path)
    if (sheet := workbook.sheet_for(path, name, titles)) is None:
        raise workbook.no_sheet(path, name, titles)
    return workbook.read(sheet, dialect, anchor)
