"""What the results of `advice` and `refpoints` share: tables that their summaries say how to show."""

import dataclasses
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfish.files import JsonObject
from jaxfish.results import result_base
from jaxfish.results.result import in_html
from jaxfish.results.sheet import Section, ShownTable, shown_table

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SheetResult(result_base.ResultBase):
    """A result whose unrounded `tables` are shown as the `sections` of its summary say."""

    tables: "dict[str, pd.DataFrame]"


def shown_tables(result: SheetResult) -> list[ShownTable]:
    """Return the result's tables as they are shown, in their order."""
    sections = map(Section.from_record, result.summary["sections"])
    return [shown_table(x, result.tables[x.table], result.summary["decimals"]) for x in sections]


def printed_tables(
    result: SheetResult, names: Collection[str]
) -> "list[tuple[ShownTable, pd.DataFrame]]":
    """Return each of the named tables as it is shown, with a frame of its cells' text."""
    import pandas as pd

    printed = []
    for table in shown_tables(result):
        if table.section.table in names:
            cells = [[cell.text for cell in row.cells] for row in table.rows]
            printed.append((table, pd.DataFrame(cells, columns=[x.text for x in table.header])))
    return printed


def tables_in_html(result: SheetResult, names: Collection[str]) -> str:
    """Return the named tables as a notebook shows them, each with its title and footnotes."""
    return "".join(
        in_html([table.section.title], table.footnotes, frame.to_html(index=False))
        for table, frame in printed_tables(result, names)
    )


def read_tables(
    folder: Path, summary: JsonObject, names: Collection[str]
) -> "dict[str, pd.DataFrame]":
    """Read those of the named tables that the summary lists from their CSV files."""
    return {
        name: result_base.read_with_text(folder / f"{name}.csv", texts)
        for name, texts in summary["tables"].items()
        if name in names
    }
