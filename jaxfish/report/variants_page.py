"""Render report.html for a study's variants."""

from collections import Counter
from functools import partial
from typing import TypedDict

from jaxfish.report import variant_plots
from jaxfish.report.page import MOST_ROWS, encode_png, fill_template
from jaxfish.results.comparison import Comparison, headline

ABREAST = 4  # variants in a table, beside the first


_Row = dict[str, object]  # a row of table.csv


class _Table(TypedDict):
    names: list[str]
    sections: dict[str, dict[str, list[_Row | None]]]  # by section, quantity and variant


def _tables(comparison: Comparison) -> list[_Table]:
    """Split the comparison into tables of a few variants each.

    Each table repeats the first variant, and leaves out the rows that none of its variants has.
    """
    first, *others = comparison.summary["variants"]
    cells: dict[tuple[str, str], dict[str, _Row]] = {}
    for row in comparison.table.to_dict("records"):
        cells.setdefault((row["section"], row["quantity"]), {})[row["variant"]] = row
    tables: list[_Table] = []
    for at in range(0, max(len(others), 1), ABREAST):
        names, sections = (
            [first, *others[at : at + ABREAST]],
            dict[str, dict[str, list[_Row | None]]](),
        )
        for (section, quantity), by_variant in [*cells.items()][:MOST_ROWS]:
            if by_variant.keys() & {*names}:
                sections.setdefault(section, {})[quantity] = [by_variant.get(x) for x in names]
        tables.append({"names": names, "sections": sections})
    return tables


def render(comparison: Comparison) -> str:
    """Return the HTML page, with each variant's convergence, the plots and the tables."""
    variants = comparison.summary["variants"].values()
    counts = Counter(line for x in variants if x["converged"] for line in x["problems"])
    kinds = variant_plots.KINDS if len(comparison.series) else ()
    return fill_template(
        "variants.html",
        summary=comparison.summary,
        headline=headline(comparison),
        common=[line for line, count in counts.items() if count > max(len(variants) / 2, 1)],
        tables=_tables(comparison),
        section={
            "images": {x: encode_png(partial(variant_plots.draw, comparison, x)) for x in kinds}
        },
    )
