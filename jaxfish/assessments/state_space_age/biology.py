"""Arrange natural mortality, maturity and weights on the model's years and ages."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxfish.data import plus_group, schedules
from jaxfish.data.at_age import Fleet
from jaxfish.data.checks import Faults, spans
from jaxfish.data.observations import Observations, joined
from jaxfish.data.schedules import Fill
from jaxfish.data.tables.table import Table
from jaxfish.errors import InputError

NAMES = "m", "maturity", "weight", "catch_weight", "f_before_spawning", "m_before_spawning"
Biology = dict[str, Float[np.ndarray, "year age"]]


def arrange(
    table: Table,
    quantities: Sequence[Observations],
    years: Int[np.ndarray, " year"],
    ages: Int[np.ndarray, " age"],
    catch: Fleet,
    fill: Fill,
) -> tuple[Biology, list[str]]:
    """Return every schedule in `NAMES`, and notes on how they were made.

    If `catch` has older ages than the model, they belong to the plus group, whose biology is then
    their mean, weighted by each year's catch in numbers.
    """
    listed = schedules.listed_ages(quantities)
    if absent := set(ages.tolist()) - listed:
        raise InputError(
            f"{table.source}: there is no biology for age {spans(absent)}, which the catch or a survey "
            "has. Add it, or set ages to those that have biology. Older fish are then added to the "
            "plus group, and younger fish are left out."
        )
    oldest = max(int(ages[-1]), min(int(catch.ages[-1]), max(listed)))
    read_ages = np.arange(ages[0], oldest + 1)
    schedules.record_rows_outside(table, quantities, years)
    biology, notes = _schedules(table, quantities, years, read_ages, catch, fill)
    if others := listed - set(read_ages.tolist()):
        notes.append(
            f"The biology of age {spans(others)} is not used: the model has ages {spans(ages)}."
        )
    if oldest > ages[-1]:
        caught = plus_group.summed(catch, oldest)
        numbers = np.zeros((len(years), oldest - ages[-1] + 1))
        numbers[caught.years - years[0]] = caught.values[:, caught.ages >= ages[-1]]
        shares = plus_group.shares(numbers, years)
        if shares is None:
            shares = np.eye(1, numbers.shape[1])
        biology = {name: plus_group.weighted_mean(x, shares) for name, x in biology.items()}
        notes.append(
            f"The biology of the plus group is the mean over ages {ages[-1]}-{oldest}, weighted by "
            "the catch in numbers of that year or, if it has none, of the nearest."
        )
    return biology, notes


def _schedules(
    table: Table,
    quantities: Sequence[Observations],
    years: np.ndarray,
    ages: np.ndarray,
    catch: Fleet,
    fill: Fill,
) -> tuple[Biology, list[str]]:
    """Return each schedule by year and age, and notes on how its gaps were filled.

    Catch weights are needed only in the years of the catch. If either the stock weights or the catch
    weights are missing, the others are used for both.
    """
    faults, in_ages = Faults(), [x.select(np.isin(x.bins["age"], ages)) for x in quantities]
    of_stock = [x for x in in_ages if x.name != "catch_weight"]
    _, given, notes = schedules.by_year_and_age(table, of_stock, years, fill, faults)
    biology = {name: schedule.values for name, schedule in given.items()}

    of_catch = [_with_uncaught(x, ages, catch) for x in in_ages if x.name == "catch_weight"]
    _, given, more = schedules.by_year_and_age(table, of_catch, catch.years, "nearest", faults)
    nearest = np.clip(years - catch.years[0], 0, len(catch.years) - 1)
    biology |= {name: schedule.values[nearest] for name, schedule in given.items()}
    if faults.messages:
        advice = "To fit without those years' data, set first_year or last_year."
        raise InputError("\n".join([*faults.messages, advice]))

    needed = ["m", "maturity", *(() if "catch_weight" in biology else ["weight"])]
    if absent := [name for name in needed if name not in biology]:
        raise InputError("\n".join(f"{table.source}: needs a column called {x}." for x in absent))
    for name, other in ("weight", "catch_weight"), ("catch_weight", "weight"):
        if name not in biology:
            biology[name] = biology[other]
            more.append(f"There is no {name}, so {other} is used for it.")
    return {name: biology.get(name, 0 * biology["m"]) for name in NAMES}, notes + more


def _with_uncaught(weights: Observations, ages: np.ndarray, catch: Fleet) -> Observations:
    """Return the catch weights with 0 at each age that has none and is outside the catch's ages."""
    weighed = weights.bins["age"][~np.isnan(weights.value)]
    uncaught = np.setdiff1d(ages, [*weighed, *catch.ages])
    if not (weighed.size and uncaught.size):
        return weights
    zeros = schedules.at_age(weights.name, uncaught, np.zeros(len(uncaught)))
    return dataclasses.replace(joined([weights, zeros]), name=weights.name)


def _cells_in_words(cells: np.ndarray, years: np.ndarray, ages: np.ndarray) -> str:
    return f"{spans(years[cells.any(1)])} (age {spans(ages[cells.any(0)])})"


def weight_faults(
    biology: Mapping[str, np.ndarray], years: np.ndarray, ages: np.ndarray
) -> Iterator[str]:
    """Yield each way in which weights of zero leave the spawning biomass or the yield without meaning."""
    if (cells := (biology["maturity"] >= 0.5) & (biology["weight"] == 0)).any():
        where = _cells_in_words(cells, years, ages)
        yield f"weight is 0 in {where}, but most fish of that age are mature."
    if not (biology["maturity"] * biology["weight"]).any(1).all():
        yield "in some years no fish with any weight is mature."
    if not biology["catch_weight"].any():
        yield "catch_weight is 0 in every year and at every age."


def weight_notes(
    biology: Mapping[str, np.ndarray], years: np.ndarray, ages: np.ndarray, fished: np.ndarray
) -> Iterator[str]:
    """Yield a note if fish that are caught have no weight. `fished` marks them by year and age."""
    if (cells := fished & (biology["catch_weight"] == 0)).any():
        yield (
            f"catch_weight is 0 in {_cells_in_words(cells, years, ages)}, although fish of that age "
            "are caught. This does not change the fit, but the catch in weight leaves those fish "
            "out, and so do yields if they take those years' weights."
        )
