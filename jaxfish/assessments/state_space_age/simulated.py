"""Simulated observations as the tables that `fit` reads."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from jaxfish.assessments.state_space_age import setup
from jaxfish.assessments.state_space_age.design import Design
from jaxfish.assessments.state_space_age.dynamics import BIOMASS
from jaxfish.batch.compiler import Outputs
from jaxfish.data.table import Rows


def _cells(design: Design, observed: Outputs) -> Iterator[list[Any]]:
    """Gaps keep their rows, from which a fleet's ranges follow."""
    for column, rows in setup.rows(design).items():
        values = np.exp(observed[column]).reshape(len(observed[column]), rows.stop - rows.start, -1)
        for i, fleet in enumerate(design.fleets[rows]):
            shifts = fleet.timing * (design.series[fleet.name].timing is None)
            for (year, shift), age in product(
                zip(fleet.years.tolist(), shifts.tolist(), strict=True), fleet.ages.tolist()
            ):
                value = values[year - design.years[0], i, max(age - design.ages[0], 0)].item()
                yield [
                    year + shift if shift else year,
                    fleet.name,
                    math.nan if column == BIOMASS else age,
                    value,
                ]


def observations(design: Design, observed: Outputs) -> dict[str, Rows]:
    """The tables of one replicate."""
    cells, count = [*_cells(design, observed)], design.fleets[0].values.size
    return {
        "catch": (["year", "age", "value"], [[year, *rest] for year, _, *rest in cells[:count]]),
        "index": (["year", "series", "age", "value"], cells[count:]),
    }


def constants(design: Design) -> dict[str, Rows]:
    """The table that all replicates share."""
    values = np.stack([*design.biology.values()], -1).reshape(-1, len(design.biology)).tolist()
    cells = product(design.years.tolist(), design.ages.tolist())
    return {
        "biology": (
            ["year", "age", *design.biology],
            [[*at, *x] for at, x in zip(cells, values, strict=True)],
        )
    }
