"""The labels of what the state-space age model observes and reports."""

from jaxfish.assessments.naming import Axes
from jaxfish.assessments.state_space_age import columns
from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.assessments.state_space_age.state import (
    BIOMASS,
    CATCH,
    COMPONENTS,
    OBSERVED_BIOLOGY,
    SURVEYS,
    TAGS,
)
from jaxfish.data import at_age
from jaxfish.data.labels import ObservedColumn
from jaxfish.population import reference_points


def of_columns(inputs: StateSpaceInputs) -> dict[str, ObservedColumn]:
    """Return what each observed column holds."""
    biology = {
        OBSERVED_BIOLOGY[x]: ObservedColumn("biology", x, is_binned=True) for x in inputs.processes
    }
    return biology | {
        CATCH: ObservedColumn("catch", "catch", is_binned=True),
        SURVEYS: ObservedColumn("index", "index", is_binned=True),
        BIOMASS: ObservedColumn("index"),
        COMPONENTS: ObservedColumn("component", "component", is_binned=True),
        TAGS: ObservedColumn("tags", "tags"),
    }


def _series_axes(inputs: StateSpaceInputs) -> dict[str, tuple[str, ...]]:
    """Return the names of the axes of each yearly series that has any."""
    is_by_fleet = len(inputs.catch_fleets) > 1
    axes: dict[str, tuple[str, ...]] = dict.fromkeys(("_numbers", "_f_at_age"), ("age",))
    if is_by_fleet:
        axes |= {
            "fleet_f": ("fleet",),
            "fleet_catch": ("fleet",),
            "_fleet_f_at_age": ("fleet", "age"),
        }
    for name in inputs.processes:
        axes[f"_{name}_at_age"] = (
            ("fleet", "age") if is_by_fleet and name == "catch_weight" else ("age",)
        )
    return axes | ({"component_share": ("component",)} if inputs.components else {})


def titles(inputs: StateSpaceInputs) -> dict[str, str]:
    """Return the names under which the series that have no intervals are reported."""
    return {name: name[1:] for name in _series_axes(inputs) if name[0] == "_"}


def of_axes(inputs: StateSpaceInputs, settings: StateSpaceSettings) -> dict[str, tuple[str, ...]]:
    """Return the names of the axes of every quantity that has any."""
    axes = {
        name: ("fleet", f"{name}_group")[-len(labels) :]
        for name, labels in inputs.layout(settings).items()
        if labels
    }
    axes |= _series_axes(inputs) | dict.fromkeys(reference_points.ESTIMATES, ("spr",))
    return axes | {"selectivity": ("curve", "age")}


def of_elements(inputs: StateSpaceInputs, settings: StateSpaceSettings) -> dict[str, Axes]:
    """Return the labels along each axis of the parameters, the series and the observed columns."""
    ages, fleets = [*map(str, inputs.ages)], [x.name for x in inputs.catch_fleets]
    along = {"age": ages, "fleet": fleets, "component": [x.name for x in inputs.components]}
    names = {
        column: [x.name for x in inputs.fleets[rows]]
        for column, rows in columns.rows(inputs).items()
    }
    labels = inputs.layout(settings) | reference_points.labels(settings.spr)
    labels |= {name: tuple(along[x] for x in axes) for name, axes in _series_axes(inputs).items()}
    labels |= {OBSERVED_BIOLOGY[name]: labels[f"_{name}_at_age"] for name in inputs.processes}
    labels["selectivity"] = ["all fleets", *fleets] if len(fleets) > 1 else [at_age.CATCH], ages
    labels[CATCH] = (names[CATCH], ages) if len(fleets) > 1 else (ages,)
    labels |= {SURVEYS: (names.get(SURVEYS, []), ages), BIOMASS: (names.get(BIOMASS, []),)}
    if inputs.components:
        periods = range(1 + max(x.ages[-1] for x in inputs.components))
        labels[COMPONENTS] = along["component"], [*map(str, periods)]
    if inputs.tags is not None:
        labels[TAGS] = ([f"{x.kind + 1},{ages[x.age]},{x.number + 1}" for x in inputs.tags.cells],)
    return labels
