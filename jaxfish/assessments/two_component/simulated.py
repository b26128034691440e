"""Write the two-component model's simulated observations as the tables that `fit` reads."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxfish.assessments.two_component.design import SURVEYS, ModelInputs
from jaxfish.assessments.two_component.landings import FLEETS
from jaxfish.backend.compiler import Outputs
from jaxfish.data.tables.table import Rows

# Each item has the index of a year, the index of a component, and the rest of a table's row.
Cells = Iterator[tuple[int, int, list[Any]]]


def _catch(design: ModelInputs) -> Cells:
    stock = design.stock
    for t, quarter, i in np.ndindex(stock.catch.shape[:3]):
        yield t, i, [quarter + 1, *stock.catch[t, quarter, i].tolist(), float(stock.tac[t])]


def _index(design: ModelInputs, observed: Outputs) -> Cells:
    stock = design.stock
    for t, survey, i in np.argwhere(np.isfinite(stock.surveys)):
        value = math.exp(observed[("log_november", "log_recruit_survey")[survey]][t, i])
        timing = [float(stock.months[t]), float(stock.catch_before[t, i])] if survey else ["", ""]
        yield t, i, [SURVEYS[survey], value, float(stock.log_sds[t, survey, i]), *timing]


def _samples(design: ModelInputs, observed: Outputs) -> Cells:
    for name, given in ("survey", design.survey), ("catch", design.catch):
        for t, slot in np.argwhere(np.isfinite(given.shares[..., 0])):
            quarter, i = divmod(int(slot), len(design.stock.components))
            size, counts = float(given.sizes[t, slot]), np.zeros(len(design.bins))
            counts[np.searchsorted(design.bins, given.labels)] = observed[f"{name}_lengths"][
                t, slot
            ]
            counts = np.round(counts * max(round(size), 1), 9)
            yield t, i, [quarter + 1 if name == "catch" else "", name, size, *counts.tolist()]


def _prevalence(design: ModelInputs, observed: Outputs) -> Cells:
    for t, i, place in np.argwhere(design.tests[:, 0]):
        tested, length = int(design.tests[t, 0, i, place]), design.bins[design.tested[0] + place]
        yield (
            t,
            i,
            [float(length), tested, round(tested * float(observed["prevalence"][t, i, place]))],
        )


def observations(design: ModelInputs, observed: Outputs) -> dict[str, Rows]:
    """Return the tables of one replicate. The catch is exact, but each replicate needs its own rows."""
    stock, bins = design.stock, [f"{x:.15g}" for x in design.bins]

    def table(header: list[str], cells: Cells) -> Rows:
        rows = [
            [int(stock.years[t]), *[stock.components[i]] * design.split, *x] for t, i, x in cells
        ]
        return ["year", *["component"] * design.split, *header], rows

    tables = {
        "catch": table(["quarter", *FLEETS, "tac"], _catch(design)),
        "index": table(
            ["series", "value", "log_sd", "months", "catch_before"], _index(design, observed)
        ),
        "compositions": table(
            ["quarter", "series", "sample_size", *bins], _samples(design, observed)
        ),
        "prevalence": table(["length", "tested", "infected"], _prevalence(design, observed)),
    }
    return {name: x for name, x in tables.items() if x[1]}


def constants(design: ModelInputs) -> dict[str, Rows]:
    """Return the tables that all replicates share, of which this model has none."""
    return {}


def study_keys(designs: Sequence[ModelInputs], keys: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of the simulated study, which are those of the original."""
    return keys
