"""report.html for a study's variants."""

from collections import Counter
from functools import partial
from typing import Any

from jaxfish.report import variant_plots
from jaxfish.report.page import MOST_ROWS, encoded, filled
from jaxfish.study.variants.comparison import Comparison, headline

ABREAST = 4  # variants in a table, beside the first


def _tables(comparison: Comparison) -> list[dict[str, Any]]:
    """Like the paper's, each repeats the first variant, and leaves out rows that none of its own has."""
    first, *others = comparison.summary["variants"]
    cells: dict[tuple[str, str], dict[str, Any]] = {}
    for row in comparison.table.to_dict("records"):
        cells.setdefault((row["section"], row["quantity"]), {})[row["variant"]] = row
    found = []
    for at in range(0, max(len(others), 1), ABREAST):
        names, sections = [first, *others[at : at + ABREAST]], dict[str, dict[str, list]]()
        for (section, quantity), own in [*cells.items()][:MOST_ROWS]:
            if own.keys() & {*names}:
                sections.setdefault(section, {})[quantity] = [own.get(x) for x in names]
        found.append({"names": names, "sections": sections})
    return found


def render(comparison: Comparison) -> str:
    """The page: each variant's verdict, the plots and the tables."""
    variants = comparison.summary["variants"].values()
    counts = Counter(line for x in variants if x["converged"] for line in x["problems"])
    kinds = variant_plots.KINDS if len(comparison.series) else ()
    return filled(
        "variants.html",
        summary=comparison.summary,
        headline=headline(comparison),
        common=[line for line, count in counts.items() if count > max(len(variants) / 2, 1)],
        tables=_tables(comparison),
        section={"images": {x: encoded(partial(variant_plots.draw, comparison, x)) for x in kinds}},
    )
