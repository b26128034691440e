"""The table of an advice sheet's assumptions, which says of each whether it is a default or a setting."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from jaxfish.data.checks import spans
from jaxfish.inference.verdict import listed
from jaxfish.results.sheet import Column, Section
from jaxfish.workflows.advice import options as catch_options
from jaxfish.workflows.advice.context import Context

_VALUES, _METHODS = "The intermediate year and the forecast", "Methods and agreed values"
_TITLES = {"selectivity": "Selectivity", "biology": "Biology", "method": "Forecast"}


class _Row(NamedTuple):
    """An assumption. `keys` are the settings that would change it."""

    assumption: str
    basis: str
    keys: tuple[str, ...] = ()
    value: float = math.nan
    form: str = "amount"


def _fishing_basis(context: Context, year: int) -> str:
    timeline, stated = context.timeline, context.settings.intermediate_targets
    if year not in timeline.intermediate:
        return f"It is the fit's estimate, from the preliminary catch of {year}."
    last = timeline.last_catch
    kind, value = stated[[*timeline.intermediate].index(year)] if stated else ("f_last", 1.0)
    times = "" if value == 1 else f"{value:g} times "
    if kind == "f_mean":
        return f"It is the mean F of {spans(range(last - int(value) + 1, last + 1))}."
    bases = {
        "f_last": f"It is {times or 'the status quo, which is '}the F of {last}.",
        "f": "It is the F that the study gives.",
        "tac": f"It is the F that takes {times}the TAC.",
    }
    return bases.get(kind, f"It is the F that takes the {kind} that the study gives.")


def _of_years(context: Context, options: pd.DataFrame, biomass: float) -> Iterator[_Row]:
    year, medians = context.year, context.forecast.medians
    ages = f", ages {context.f_ages}" if context.f_ages else ""
    for at in context.timeline.intermediate or [year - 1]:
        f = context.in_intermediate_year("f") if at == year - 1 else medians["f"].get(at, math.nan)
        yield _Row(
            f"{context.f_name}{ages} ({at})",
            _fishing_basis(context, at),
            ("intermediate",),
            f,
            "ratio",
        )
    basis, keys = "It is the forecast's, and the rule is applied to it.", tuple[str, ...]()
    if catch_options.spawns_within_year(options) and context.ratios:
        basis += f" Fishing before spawning is at {context.point_name('fmsy')}."
    elif catch_options.spawns_within_year(options):
        keys = ("ssb_for_rule",)
        is_advised = context.settings.ssb_for_rule == "advised_f"
        basis += (
            " Fishing before spawning is at "
            f"{'the advised F' if is_advised else f'the F of {year - 1}'}."
        )
    yield _Row(
        f"{context.stock_name} ({year})",
        basis,
        keys,
        biomass,
        "ratio" if context.ratios else "amount",
    )
    yield from _recruitment(context)
    is_recorded = year - 1 not in context.timeline.intermediate
    basis = "It is the preliminary record." if is_recorded else "It is the forecast's."
    names = {"catch": "Total catch", "landings": "Landings", "discards": "Discards"}
    for quantity, name in names.items():
        if quantity == "catch" or catch_options.has_discards(options):
            yield _Row(f"{name} ({year - 1})", basis, (), context.in_intermediate_year(quantity))


def _recruitment(context: Context) -> Iterator[_Row]:
    if "recruitment" not in context.forecast.assumed:
        return
    basis, keys = context.forecast.assumed["recruitment"]
    age = f", age {context.at_age.ages[0]}" if context.at_age else ""
    estimates = context.fitted.get("recruitment", pd.Series(dtype=float)).dropna()
    for year in range(context.year - 1, context.year + 2):
        name, value = (
            f"Recruitment{age} ({year})",
            context.forecast.medians["recruitment"].get(year),
        )
        if year in estimates and not context.settings.replace_last_recruitment:
            yield _Row(name, "It is the fit's estimate.", (), estimates[year])
        elif value is not None:
            yield _Row(name, basis, keys, value)


def _of_methods(context: Context, options: pd.DataFrame) -> Iterator[_Row]:
    settings, timeline, year = context.settings, context.timeline, context.year
    basis = (
        f"The last catch, of {timeline.last_catch}, is "
        f"{'preliminary' if timeline.is_preliminary else 'final'}."
    )
    yield _Row("Year of the advice", basis, ("year", "preliminary_catch"), year, "year")
    if context.indices:
        by_year = {
            x: [name for name, end in context.indices.items() if end == x]
            for x in context.indices.values()
        }
        ends = (f"{x} for {listed(by_year[x])}" for x in sorted(by_year, reverse=True))
        yield _Row("Indices", f"Their last year is {'; '.join(ends)}.")
    for name, title in _TITLES.items():
        if name in context.forecast.assumed:
            yield _Row(title, *context.forecast.assumed[name])
    if catch_options.spawns_within_year(options):
        basis = "Each scenario keeps its F until the fish have spawned."
        if settings.f_after_catch == "intermediate":
            basis = (
                f"A scenario in catch returns to the F of {year - 1}, and any other keeps its F."
            )
        yield _Row(f"F ({year + 1})", basis, ("f_after_catch",))
    if context.ratios:
        basis = "It is category 2's, with the model's own reference points."
        yield _Row("Rule", basis, ("rule", "percentile", "trigger", "limit"))
    elif "blim" in context.points:
        basis = "F is cut until the stock reaches Blim, or to zero if it cannot."
        if settings.below_blim == "formula":
            basis = "The formula holds all the same."
        yield _Row(
            f"If the MSY rule leaves {context.stock_name} below Blim", basis, ("below_blim",)
        )
    if settings.plan and settings.plan.has_limits:
        limits = {"fall": settings.plan.max_decrease, "rise": settings.plan.max_increase}
        stated = " and ".join(
            f"{name} by {100 * x:g}%" for name, x in limits.items() if x is not None
        )
        basis = f"At or above the trigger, the TAC may {stated} at most."
        yield _Row("The plan's limits", basis, ("plan",))
    if context.tac is not None:
        yield _Row(f"TAC ({year - 1})", f"It is for the {settings.tac_for}.", ("tac",), context.tac)
    if context.previous_advice is not None:
        yield _Row(
            f"Advice ({year - 1})",
            "It is for the catch.",
            ("previous_advice", "previous"),
            context.previous_advice,
        )
    basis = f"Weights are {'' if context.stated_unit else 'taken to be '}in {context.unit}."
    yield _Row("Unit", basis, ("unit",))


def _source(context: Context, keys: tuple[str, ...]) -> str:
    given = context.settings.model_dump() | {"unit": context.stated_unit}
    stated = [key for key in keys if given[key] is not None]
    defaults = [key for key in keys if given[key] is None]
    if stated:
        return f"Set by {', '.join(stated)}"
    return f"Default of {', '.join(defaults)}" if defaults else ""


def table(context: Context, options: pd.DataFrame, biomass: float) -> pd.DataFrame:
    """Return the assumptions. `biomass` is that of the year of the advice, to which the rule is applied."""
    groups = {
        _VALUES: _of_years(context, options, biomass),
        _METHODS: _of_methods(context, options),
    }
    return pd.DataFrame(
        {"assumption": x.assumption, "value": x.value, "basis": x.basis}
        | {"source": _source(context, x.keys), "group": group, "form": x.form}
        for group, rows in groups.items()
        for x in rows
    )


SECTION = Section(
    "assumptions",
    "Assumptions of the forecast",
    [
        Column("assumption", "Variable", "text"),
        Column("value", "Value", "by_row"),
        Column("basis", "Notes", "text"),
        Column("source", "Setting", "text"),
    ],
    "Each setting is a key of the table [advice].",
)
