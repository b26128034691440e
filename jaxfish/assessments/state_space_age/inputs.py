"""One stock's checked inputs to the state-space age model, and the parameters that they call for."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfish.assessments.naming import Axes
from jaxfish.assessments.state_space_age.known_errors import KnownErrors
from jaxfish.assessments.state_space_age.options import TOTALS, ErrorOptions
from jaxfish.assessments.state_space_age.parameters import SAM_NAMES
from jaxfish.assessments.state_space_age.sam_rows import SamKeys
from jaxfish.assessments.state_space_age.settings import SeriesSettings, StateSpaceSettings
from jaxfish.assessments.state_space_age.sharing import ElementMap
from jaxfish.assessments.state_space_age.tag_releases import TagReleases
from jaxfish.data.at_age import Fleet
from jaxfish.population.absolute_recruitment import AbsoluteCurve
from jaxfish.settings.common import Key, Keys

CORRELATED_WALKS = "ar1", "compound"


class ObservedBiology(NamedTuple):
    """The observations of a quantity of biology that is a random process.

    Attributes:
        values: The observed values, or NaN.
        years: The number of the model's years that its file covers.
        graphs: What each element of its smoothing ties together.
    """

    values: Float[np.ndarray, "year ... age"]
    years: int
    graphs: list[str]


@dataclasses.dataclass(frozen=True)
class StateSpaceInputs:
    """One stock's checked inputs to the state-space age model.

    Attributes:
        fleets: The catch fleets, their sums, the surveys by age, and then the indices without ages.
        components: The indices of spawning components, whose rows in `shared` follow those of the fleets.
        order: The names of the rows of SAM's keys.
        sam_keys: Those keys, with a row for each of those names.
        series: Each fleet's settings, with `plus_group`, `follows` and `sum_of` settled.
        catch: The catch of all fleets together.
        f_structures: The name of each catch fleet's process of log F.
        recruitment_breaks: The times after which a constant recruitment takes its next level.
        sam_values: The fixed and initial values that were given under SAM's names, as the model's own.
    """

    name: str
    years: Int[np.ndarray, " year"]
    ages: Int[np.ndarray, " age"]
    fleets: tuple[Fleet, ...]
    components: tuple[Fleet, ...]
    order: tuple[str, ...]
    sam_keys: SamKeys
    series: Mapping[str, SeriesSettings]
    options: Mapping[str, ErrorOptions]
    catch: Fleet
    has_plus_group: bool
    f_structures: tuple[str, ...]
    recruitment_breaks: tuple[float, ...]
    biology: Mapping[str, Float[np.ndarray, "year ... age"]]
    processes: Mapping[str, ObservedBiology]
    known_errors: KnownErrors
    tags: TagReleases | None
    shared: Mapping[str, ElementMap]
    f_ages: tuple[int, int]
    sam_values: tuple[tuple[str, Key, float], ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def catch_fleets(self) -> tuple[Fleet, ...]:
        """The fleets that have an F of their own."""
        return self.fleets[: len(self.f_structures)]

    @property
    def has_catch(self) -> Bool[np.ndarray, " year"]:
        """Whether each year has a catch, at age or as a total."""
        totals = [x for x in self.fleets if self.series[x.name].follows in TOTALS]
        return np.any([(spread(self, x) > 0).any(1) for x in (self.catch, *totals)], 0)

    @property
    def fleets_with_rho(self) -> dict[str, int]:
        """The number of F states of each catch fleet whose steps have an estimated correlation."""
        counts = (len(set(row[row >= 0])) for row in self.shared["f"].keys)
        return {
            fleet.name: count
            for fleet, structure, count in zip(
                self.catch_fleets, self.f_structures, counts, strict=True
            )
            if structure in CORRELATED_WALKS and count > 1
        }

    def in_own_terms(self, keys: Keys) -> Keys:
        """Return a study's keys in a form that holds for data which have only the fleets in use.

        SAM's keys lose the other rows, and values under SAM's names get the names of their elements.
        """
        surveys = [x.name for x in self.in_sam_order() if x.role == "survey"]
        changed = keys | {
            "sam": dict(self.sam_keys),
            "surveys": surveys,
            "numbered_surveys": surveys,
        }
        for table in {table for table, _, _ in self.sam_values} | (
            keys.keys() & {"fixed", "start"}
        ):
            given = {name: x for name, x in keys.get(table, {}).items() if name not in SAM_NAMES}
            changed[table] = {str(key): x for of, key, x in self.sam_values if of == table} | given
        return changed

    def in_sam_order(self) -> list[Fleet]:
        """Return the fleets in the order of the rows of SAM's keys."""
        return sorted(self.fleets, key=lambda fleet: self.order.index(fleet.name))

    def pairs_of_ages(self, fleet: Fleet) -> list[str]:
        """Return the labels of a fleet's elements of `correlation_factor`, if it has any."""
        options = self.options[fleet.name]
        count = len(fleet.ages) - options.is_logistic_normal if options.structure == "US" else 0
        ages = fleet.ages[:count]
        return [
            f"{fleet.name},{older};{younger}"
            for i, older in enumerate(ages)
            for younger in ages[:i]
        ]

    def layout(self, settings: StateSpaceSettings) -> dict[str, Axes]:
        """Return the model's parameters, each with the labels of its elements."""
        labels = {name: x.names for name, x in self.shared.items() if name != "f"}
        labels["sd_multiplier"] = [
            *map(str, range(1 + max(self.sam_keys.get("keyXtraSd", [])[3::4] or [-1])))
        ]
        labels["correlation_factor"] = [
            x for fleet in self.in_sam_order() for x in self.pairs_of_ages(fleet)
        ]
        labels["total_sd"] = [
            x.name for x in self.in_sam_order() if self.options[x.name].is_logistic_normal
        ]
        if self.tags is not None:
            labels |= dict.fromkeys(("tag_survival", "tag_dispersion"), self.tags.types)
        axes: dict[str, Axes] = {name: (x,) for name, x in labels.items() if x}
        by_fleet = ([x.name for x in self.catch_fleets],) if len(self.catch_fleets) > 1 else ()
        for name, process in self.processes.items():
            owners = by_fleet if name == "catch_weight" else ()
            axes |= {f"{name}_smoothing": (*owners, process.graphs), f"{name}_process_sd": owners}
        axes |= {"maturity_precision": ()} if "maturity" in self.processes else {}
        axes |= {"component_rho": ()} if len(self.components) > 2 else {}
        return axes | self._layout_of_f(settings) | self._layout_of_recruitment(settings)

    def _layout_of_f(self, settings: StateSpaceSettings) -> dict[str, Axes]:
        axes: dict[str, Axes] = {}
        if self.fleets_with_rho:
            axes["f_rho"] = ([*self.fleets_with_rho],) if len(self.catch_fleets) > 1 else ()
        if "separable" in self.f_structures:
            axes["separable_intercept"] = ([*self.shared["f"].names[:-1], "level"],)
            axes |= dict.fromkeys(("separable_rho", "separable_sd"), (["selectivity", "level"],))
        if settings.flag("initState"):
            axes["expected_first_f"] = (self.shared["f"].names,)
            axes["expected_first_n"] = ([*map(str, self.ages)],)
        return axes

    def _layout_of_recruitment(self, settings: StateSpaceSettings) -> dict[str, Axes]:
        if isinstance(curve := settings.stock_recruit, AbsoluteCurve):
            return {"recruitment_curve": ([*curve.starts],)}
        if curve is not None:
            return dict.fromkeys(("R0", *settings.curve_parameters), ())
        if settings.curve == "ar1":
            return {"recruitment_level": (), "recruitment_rho": ()}
        first_years = [self.years[0], *(math.floor(x) + 1 for x in self.recruitment_breaks)]
        return (
            {"recruitment_level": ([*map(str, first_years)],)}
            if settings.curve == "constant"
            else {}
        )


def spread(inputs: StateSpaceInputs, fleet: Fleet, outside: float = math.nan) -> np.ndarray:
    """Return a fleet's values on all the model's years and ages, with `outside` in the other cells.

    An index without ages takes the first column.
    """
    by_age = fleet if fleet.by_age else fleet._replace(ages=inputs.ages[:1])
    return by_age.on(inputs.years, inputs.ages, outside)
