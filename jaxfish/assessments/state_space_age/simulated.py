"""Write the state-space age model's simulated observations as the tables that `fit` reads."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from jaxfish.assessments.state_space_age import setup
from jaxfish.assessments.state_space_age.design import StateSpaceInputs
from jaxfish.assessments.state_space_age.dynamics import BIOMASS
from jaxfish.backend.compiler import Outputs
from jaxfish.data.checks import fold
from jaxfish.data.tables.table import Rows


def _cells(design: StateSpaceInputs, observed: Outputs) -> Iterator[list[Any]]:
    """Yield the year, fleet, age and value of each observation.

    Missing values keep their rows, because a fleet's ranges of years and ages follow from its rows.
    """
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


def observations(design: StateSpaceInputs, observed: Outputs) -> dict[str, Rows]:
    """Return the catch and index tables of one replicate."""
    cells, count = [*_cells(design, observed)], design.fleets[0].values.size
    return {
        "catch": (["year", "age", "value"], [[year, *rest] for year, _, *rest in cells[:count]]),
        "index": (["year", "series", "age", "value"], cells[count:]),
    }


def constants(design: StateSpaceInputs) -> dict[str, Rows]:
    """Return the biology table, which all replicates share."""
    values = np.stack([*design.biology.values()], -1).reshape(-1, len(design.biology)).tolist()
    cells = product(design.years.tolist(), design.ages.tolist())
    return {
        "biology": (
            ["year", "age", *design.biology],
            [[*at, *x] for at, x in zip(cells, values, strict=True)],
        )
    }


def study_keys(designs: Sequence[StateSpaceInputs], keys: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of the simulated study.

    Whether a fleet ends in a plus group may follow from ages that were cut off, and that the simulated
    tables lack. It is therefore stated wherever the fleet stops short of the model's oldest age.
    """
    series = {name: dict(x) for name, x in keys["series"].items()}
    spelling = {fold(name): name for name in series}
    for name in dict.fromkeys(x.name for design in designs for x in design.fleets if x.by_age):
        cases = {
            (design.series[name].plus_group, fleet.ages[-1] < design.ages[-1])
            for design in designs
            for fleet in design.fleets
            if fleet.name == name
        }
        if cases == {(True, True)}:
            series.setdefault(spelling.get(fold(name), name), {})["plus_group"] = True
    return keys | {"series": series}
