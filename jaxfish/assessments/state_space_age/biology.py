"""Arrange natural mortality, maturity and weights on the model's years and ages."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfish.data import plus_group, schedules
from jaxfish.data.at_age import Fleet
from jaxfish.data.checks import Faults, spans
from jaxfish.data.observations import Observations, joined
from jaxfish.data.schedules import Fill
from jaxfish.data.tables.table import Table, key
from jaxfish.errors import InputError

NAMES = "m", "maturity", "weight", "catch_weight", "f_before_spawning", "m_before_spawning"
LANDINGS = "landed_fraction", "landing_weight", "discard_weight"
BY_FLEET = "catch_weight", "f_before_spawning", *LANDINGS
"""With several catch fleets, these schedules have an axis for the fleet between the year and the age."""
Biology = dict[str, Float[np.ndarray, "year ... age"]]


def name_for_fleet(name: str, fleet: str) -> str:
    """Return the name of one fleet's own schedule, which is also the title of its column."""
    return key(f"{name}_{fleet}")


class Schedules(NamedTuple):
    """A stock's biology.

    Attributes:
        values: Every schedule in `NAMES`, and those in `LANDINGS` if the landed fraction is known.
        is_given: Where each schedule has a value of its own, and not one that was filled in.
        notes: How the schedules were made.
    """

    values: Biology
    is_given: dict[str, Bool[np.ndarray, "year ... age"]]
    notes: list[str]


@dataclasses.dataclass(frozen=True)
class Arranger:
    """What is needed to put the biology on the model's years and ages.

    Attributes:
        catch_years: The years for which the catch's weights are needed.
        estimated: The schedules that are random processes, and so may have gaps.
    """

    table: Table
    years: Int[np.ndarray, " year"]
    ages: Int[np.ndarray, " age"]
    catch_years: Int[np.ndarray, " caught"]
    fill: Fill
    estimated: Collection[str] = ()

    def arrange(
        self, quantities: Sequence[Observations], catch: Fleet, fleets: Sequence[Fleet]
    ) -> Schedules:
        """Return the schedules, given the total catch and that of each of several fleets.

        If a catch has older ages than the model, they belong to the plus group, whose biology is then
        their mean, weighted by each year's catch in numbers.
        """
        listed, ages = schedules.listed_ages(quantities), self.ages
        if absent := set(ages.tolist()) - listed:
            raise InputError(
                f"{self.table.source}: there is no biology for age {spans(absent)}, which the catch or a "
                "survey has. Add it, or set ages to those that have biology. Older fish are then added to "
                "the plus group, and younger fish are left out."
            )
        read_ages = np.arange(ages[0], max(ages[-1], min(catch.ages[-1], max(listed))) + 1)
        schedules.record_rows_outside(self.table, quantities, self.years)
        by_name = {x.name: x.select(np.isin(x.bins["age"], read_ages)) for x in quantities}
        each = [self._of_fleet(by_name, read_ages, x) for x in fleets if len(fleets) > 1]
        if each:
            self._check_same_schedules(each, fleets)
            by_name["catch_weight"] = schedules.at_age(
                "catch_weight",
                read_ages,
                np.mean([x.values["catch_weight"] for x in each], 0),
                self.years,
            )
            by_name = {name: x for name, x in by_name.items() if name not in LANDINGS}
        values, is_given, notes = self._in_plus_group(
            self._of_stock(by_name, read_ages, catch), catch
        )
        if each:
            each = [self._in_plus_group(x, fleet) for x, fleet in zip(each, fleets, strict=True)]
            for name in (x for x in BY_FLEET if all(x in own.values for own in each)):
                values[name] = np.stack([x.values[name] for x in each], 1)
                is_given[name] = np.stack([x.is_given[name] for x in each], 1)
            notes = [*dict.fromkeys(note for x in each for note in x.notes)]
        if others := listed - set(read_ages.tolist()):
            notes.append(
                f"The biology of age {spans(others)} is not used: the model has ages {spans(ages)}."
            )
        if len(read_ages) > len(ages):
            notes.append(
                f"The biology of the plus group is the mean over ages {ages[-1]}-{read_ages[-1]}, weighted "
                "by the catch in numbers of that year or, if it has none, of the nearest."
            )
        return Schedules(values, is_given, notes)

    def _check_same_schedules(self, each: Sequence[Schedules], fleets: Sequence[Fleet]) -> None:
        """Refuse catch weights that only some fleets have, and note a landed fraction that only some have."""

        def lacking(name: str) -> str:
            pairs = zip(each, fleets, strict=True)
            names = [fleet.name for x, fleet in pairs if not np.any(x.is_given.get(name, False))]
            return ", ".join(names) if len(names) < len(fleets) else ""

        if names := lacking("catch_weight"):
            raise InputError(
                f"{self.table.source}: there is no catch_weight for {names}, though other fleets have one. "
                "Give each fleet its own, or give one that serves the rest."
            )
        if names := lacking("landed_fraction"):
            each[0].notes.append(
                f"Landings and discards are not reported, as {names} has no landed_fraction."
            )

    def _of_fleet(
        self, by_name: Mapping[str, Observations], ages: np.ndarray, fleet: Fleet
    ) -> Schedules:
        """Return the biology with one fleet's own schedules in place of those that serve every fleet."""
        own = {x: by_name.get(name_for_fleet(x, fleet.name)) for x in BY_FLEET}
        given = {
            name: x for name, x in own.items() if x is not None and not np.isnan(x.value).all()
        }
        return self._of_stock({**by_name, **given}, ages, fleet)

    def _of_stock(
        self, by_name: Mapping[str, Observations], ages: np.ndarray, catch: Fleet
    ) -> Schedules:
        """Return each schedule by year and age, with its gaps filled.

        If either the stock weights or the catch weights are missing, the others are used for both.
        """
        faults, arranged = Faults(), Schedules({}, {}, [])
        for name in (x for x in NAMES if x in by_name):
            self._add(arranged, name, by_name[name], ages, catch, faults)
        if faults.messages:
            advice = "To fit without those years' data, set first_year or last_year."
            raise InputError("\n".join([*faults.messages, advice]))
        values, is_given, notes = arranged
        needed = ["m", "maturity", *(() if "catch_weight" in values else ["weight"])]
        if absent := [name for name in needed if name not in values]:
            lines = (f"{self.table.source}: needs a column called {x}." for x in absent)
            raise InputError("\n".join(lines))
        for name, other in ("weight", "catch_weight"), ("catch_weight", "weight"):
            if name not in values:
                values[name] = values[other]
                notes.append(f"There is no {name}, so {other} is used for it.")
        values = {name: values.get(name, 0 * values["m"]) for name in NAMES}
        landings = self._landings(by_name, ages, catch, values["catch_weight"])
        values, is_given = values | landings.values, is_given | landings.is_given
        is_given = {name: is_given.get(name, np.zeros(x.shape, bool)) for name, x in values.items()}
        return Schedules(values, is_given, notes + landings.notes)

    def _landings(
        self,
        by_name: Mapping[str, Observations],
        ages: np.ndarray,
        catch: Fleet,
        weight: np.ndarray,
    ) -> Schedules:
        """Return the landed fraction and the weights of landings and discards, if they can all be had.

        The fit seldom needs them, so a gap in them is a note and not an error.
        """
        faults, arranged = Faults(), Schedules({}, {}, [])
        for name in (x for x in LANDINGS if x in by_name):
            self._add(arranged, name, by_name[name], ages, catch, faults)
        if faults.messages or (arranged.values and LANDINGS[0] not in arranged.values):
            causes = [x.partition(": ")[2] for x in faults.messages] or [
                "there is no landed_fraction."
            ]
            return Schedules({}, {}, [f"Landings and discards are not reported, as {causes[0]}"])
        for name in (x for x in LANDINGS[1:] if arranged.values and x not in arranged.values):
            arranged.values[name] = weight
            arranged.notes.append(f"There is no {name}, so catch_weight is used for it.")
        return arranged

    def _add(
        self,
        arranged: Schedules,
        name: str,
        quantity: Observations,
        ages: np.ndarray,
        catch: Fleet,
        faults: Faults,
    ) -> None:
        """Add one schedule, unless it has no values. Those of the catch are needed only in its years."""
        years, fill, is_estimated = self.years, self.fill, name in self.estimated
        if name == "catch_weight" or name in LANDINGS:
            quantity, fill = _with_uncaught(quantity, ages, catch), "nearest"
            years = years if is_estimated else self.catch_years
        fill = "nearest" if is_estimated else fill
        _, given, notes = schedules.by_year_and_age(self.table, [quantity], years, fill, faults)
        rows = self.years - years[0]
        nearest = np.clip(rows, 0, len(years) - 1)
        for schedule in given.values():
            arranged.values[name] = schedule.values[nearest]
            arranged.is_given[name] = (
                np.broadcast_to(schedule.is_given, schedule.values.shape)[nearest]
                & (rows == nearest)[:, None]
            )
        arranged.notes.extend([] if is_estimated else notes)

    def _in_plus_group(self, arranged: Schedules, catch: Fleet) -> Schedules:
        """Return the schedules with any ages past the model's last averaged into that age."""
        values, is_given, notes = arranged
        count, years = len(self.ages), self.years
        older = np.arange(self.ages[-1], self.ages[0] + values["m"].shape[1])
        if len(older) == 1:
            return arranged
        numbers = plus_group.summed(catch, older[-1]) if catch.ages[-1] > older[-1] else catch
        in_group = numbers.on(years, older)
        means = {}
        for name, x in values.items():
            landed = values.get(LANDINGS[0], x)[:, count - 1 :]
            part = {"landing_weight": landed, "discard_weight": 1 - landed}.get(name, 1.0)
            shares = plus_group.shares(in_group * part, years)
            means[name] = plus_group.weighted_mean(
                x, np.eye(1, len(older)) if shares is None else shares
            )
        return Schedules(means, {name: x[:, :count] for name, x in is_given.items()}, notes)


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
    """Yield a note if fish that are caught have no weight. `fished` marks them by year, fleet and age."""
    weightless = biology["catch_weight"].reshape(fished.shape) == 0
    if (cells := (fished & weightless).any(1)).any():
        yield (
            f"catch_weight is 0 in {_cells_in_words(cells, years, ages)}, although fish of that age "
            "are caught. This does not change the fit, but the catch in weight leaves those fish "
            "out, and so do yields if they take those years' weights."
        )
