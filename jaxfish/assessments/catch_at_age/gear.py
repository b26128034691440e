"""Which fleets and surveys there are, and which selectivity curve each uses in each year."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Literal

import numpy as np
from jaxtyping import Bool, Int

from jaxfish.assessments.catch_at_age.settings import Series, curve_name
from jaxfish.assessments.naming import Misfit
from jaxfish.assessments.settings import unknown
from jaxfish.biology.ogives import FORMS
from jaxfish.data.aged import AgedStock
from jaxfish.data.checks import fold, spans
from jaxfish.data.indices import Index

BY_AGE = "by_age"
ALL_FORMS = (*FORMS, BY_AGE)


@dataclasses.dataclass(frozen=True)
class Gear:
    """A fleet or a survey. A fleet that also has an index is one of each, with one selectivity."""

    name: str
    is_fleet: bool
    index: Index | None
    sampled: bool
    ages: Bool[np.ndarray, " age"]  # those that it takes at all
    in_weight: bool
    samples_in_weight: bool
    timing: np.ndarray | Literal["average"]  # in each year
    extra_sd: bool


@dataclasses.dataclass(frozen=True)
class Curves:
    """The selectivity curves, grouped by form, and the one that each gear uses in each year."""

    names: tuple[str, ...]
    forms: tuple[str, ...]
    used: Int[np.ndarray, "year gear"]
    taken: Bool[np.ndarray, "curve age"]  # whether any gear that uses it takes that age

    def having(self, argument: str) -> list[str]:
        """The curves whose form takes this argument."""
        takes = {form: own.arguments for form, own in FORMS.items()} | {BY_AGE: ("at_age",)}
        return [
            x for x, form in zip(self.names, self.forms, strict=True) if argument in takes[form]
        ]


def gears(stock: AgedStock, chosen: Mapping[str, Series]) -> tuple[Gear, ...]:
    """The fleets and then the surveys. `chosen` is by folded name."""
    indices = {index.name: index for index in stock.indices}
    for name in stock.samples.keys() - indices.keys() - set(stock.fleets):
        if fold(name) not in chosen:
            cause = unknown("fleet or index", name, [*stock.fleets, *indices])
            raise Misfit(
                "series",
                f"{stock.samples[name].places[0]} has an age sample, but {cause} If it is a survey "
                f"with ages alone, give it a [series.{name}] table.",
            )
    surveys = sorted({*indices, *(stock.samples.keys() - set(stock.fleets))}, key=str.casefold)
    found = [(name, True) for name in stock.fleets] + [(name, False) for name in surveys]
    return tuple(
        _gear(stock, name, fleet, chosen.get(fold(name), Series())) for name, fleet in found
    )


def _gear(stock: AgedStock, name: str, is_fleet: bool, own: Series) -> Gear:
    index = next((x for x in stock.indices if x.name == name), None)
    fishes, indexed, index = name in stock.fleets, index is not None, None if is_fleet else index
    for key, applies, needs in (
        ("catch_units", fishes, "catch"),
        ("units", indexed, "index"),
        ("extra_sd", indexed, "index"),
        ("timing", indexed or not fishes, "index"),
        ("composition_units", name in stock.samples or not fishes, "age samples"),
    ):
        if getattr(own, key) is not None and not applies:
            raise Misfit(
                f"series.{name}.{key}", f"{name} has no {needs}, so this would have no effect."
            )
    first, last = own.ages or stock.ages[[0, -1]]
    if first < stock.ages[0] or last > stock.ages[-1]:
        raise Misfit(f"series.{name}.ages", f"the model has ages {spans(stock.ages)}.")
    if index is not None and own.units is None:
        raise Misfit(
            f"series.{name}.units", 'say whether this index is in "numbers" or in "weight".'
        )
    timing = np.full(len(stock.years), 0.0 if own.timing in (None, "average") else own.timing)
    if index is not None and (index.time % 1).any():
        if own.timing is not None:
            raise Misfit(
                f"series.{name}.timing", "its years already have fractions. Use one or the other."
            )
        timing[:] = np.median(index.time % 1)  # for age samples in years without a value
        timing[index.time.astype(int) - stock.years[0]] = np.round(index.time % 1, 10)
    stated = index is None or bool(index.log_sd.all())
    if own.extra_sd is False and not stated:
        raise Misfit(
            f"series.{name}.extra_sd", f"{name} needs a CV above 0 in every year for this."
        )
    return Gear(
        name,
        is_fleet,
        index,
        name in stock.samples and is_fleet == fishes,
        (stock.ages >= first) & (stock.ages <= last),
        own.catch_units != "numbers" if is_fleet else own.units == "weight",
        own.composition_units == "weight",
        "average" if own.timing == "average" else timing,
        index is not None and (own.extra_sd or not stated),
    )


def _periods(gear: Gear, own: Series, years: np.ndarray) -> Iterator[tuple[int, str, str]]:
    """The first year of each block, the name of a new curve there, and what was chosen for it."""
    default = BY_AGE if gear.ages.sum() == 1 else "logistic"
    for year in own.blocks:
        if not years[0] < year <= years[-1]:
            cause = f"a later block must begin between {years[0] + 1} and {years[-1]}."
            raise Misfit(f"series.{gear.name}.blocks.{year}", cause)
    for year, choice in sorted(({int(years[0]): own.selectivity or default} | own.blocks).items()):
        yield year, curve_name(gear.name, year if own.blocks else None), choice


def curves(stock: AgedStock, every: tuple[Gear, ...], chosen: Mapping[str, Series]) -> Curves:
    """A block whose choice is a form gets a new curve. Any other follows the curve or series it names."""
    periods = {
        x.name: [*_periods(x, chosen.get(fold(x.name), Series()), stock.years)] for x in every
    }
    new = [
        (name, choice) for own in periods.values() for _, name, choice in own if choice in ALL_FORMS
    ]
    new.sort(key=lambda curve: ALL_FORMS.index(curve[1]))
    number = {fold(name): i for i, (name, _) in enumerate(new)}
    series = {fold(name): name for name in periods}

    def used_by(name: str, followers: tuple[str, ...]) -> np.ndarray:
        if name in followers:
            raise Misfit(
                f"series.{name}.selectivity", "it follows a series that follows it in turn."
            )
        used = np.zeros(len(stock.years), int)
        for year, own, choice in periods[name]:
            later, target = stock.years >= year, fold(own if choice in ALL_FORMS else choice)
            if target in number:
                used[later] = number[target]
            elif target in series:
                used[later] = used_by(series[target], (*followers, name))[later]
            else:
                valid = [*ALL_FORMS, *periods, *(x for x, _ in new)]
                raise Misfit(f"series.{name}", unknown("selectivity", choice, valid))
        return used

    used = np.column_stack([used_by(x.name, ()) for x in every])
    users = (used[..., None] == np.arange(len(new))).any(0).T
    names, forms = zip(*new, strict=True)
    return Curves(names, forms, used, users @ np.array([x.ages for x in every]))
