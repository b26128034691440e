"""A stock's tables and a study's settings, checked against each other without JAX."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxfish.assessments import naming
from jaxfish.assessments.naming import Axes, Misfit
from jaxfish.assessments.settings import unknown
from jaxfish.assessments.state_space_age.settings import Series, StateSpaceSettings
from jaxfish.assessments.state_space_age.sharing import Shared, Sharing
from jaxfish.data import at_age, schedules
from jaxfish.data.aged import FEWEST_AGES
from jaxfish.data.at_age import CATCH, Fleet
from jaxfish.data.catches import FEWEST_YEARS, MOST_YEARS
from jaxfish.data.checks import Faults, fold, spans
from jaxfish.data.indices import MOST_SERIES
from jaxfish.data.stocks import FEWEST_OBSERVATIONS, by_stock, too_few
from jaxfish.data.table import Table
from jaxfish.errors import InputError

MOST_AGES, MOST_CELLS = (
    60,
    4_000_000,
)  # the second bounds years times the square of the state's size
_BIOLOGY = "m", "maturity", "weight", "catch_weight", "f_before_spawning", "m_before_spawning"
_ALL = -math.inf, math.inf


@dataclasses.dataclass(frozen=True)
class Design:
    """One stock. Its fleets are the catch, the surveys by age, and then the indices of biomass."""

    name: str
    years: Int[np.ndarray, " year"]
    ages: Int[np.ndarray, " age"]
    fleets: tuple[Fleet, ...]
    series: Mapping[str, Series]  # with `plus_group` settled
    biology: Mapping[str, Float[np.ndarray, "year age"]]
    shared: Mapping[str, Shared]
    f_ages: tuple[int, int]
    notes: tuple[str, ...]

    def layout(self, settings: StateSpaceSettings) -> dict[str, Axes]:
        """The parameters, with the names of their elements."""
        found: dict[str, Axes] = {
            k: (x.names,) for k, x in self.shared.items() if x.names and k != "f"
        }
        if settings.f_structure != "none" and len(self.shared["f"].names) > 1:
            found["f_rho"] = ()
        return found | ({} if settings.curve == "random_walk" else {"R0": (), "steepness": ()})


def _chosen(settings: StateSpaceSettings, surveys: Sequence[Fleet]) -> list[Fleet]:
    """The surveys in use, in the order of SAM's keys."""
    known = {fold(x.name): x for x in surveys}
    if CATCH in known:
        raise Misfit("series", "a survey cannot be called catch. Give it another name.")
    naming.check_series(settings.series, [CATCH, *(x.name for x in surveys)])
    for name in (x for x in settings.surveys or () if fold(x) not in known):
        raise Misfit("surveys", unknown("survey", name, [x.name for x in surveys]))
    if settings.sam and settings.surveys is None and len(surveys) > 1:
        raise Misfit("surveys", "list them in the order of the rows of SAM's keys.")
    return [known[x] for x in dict.fromkeys(map(fold, settings.surveys or known))]


def _cut(fleet: Fleet, own: Series, settings: StateSpaceSettings) -> Fleet:
    """To the years and ages that are wanted, at its time of year."""
    where, surveyed = f"series.{fleet.name}", fleet.name != CATCH
    idle = ["follows"] if fleet.by_age else ["ages", "plus_group", "timing"]
    for name in (x for x in idle + ["timing"] * (not surveyed) if getattr(own, x) is not None):
        what = (
            "the catch"
            if not surveyed
            else "a survey by age"
            if fleet.by_age
            else "an index of biomass"
        )
        raise Misfit(f"{where}.{name}", f"this is not for {what}.")
    if own.timing is not None:
        if fleet.timing.any():
            raise Misfit(
                f"{where}.timing", "its years already have fractions. Use one or the other."
            )
        fleet = fleet._replace(timing=fleet.timing + own.timing)
    fleet = fleet.within(own.years or _ALL, own.ages or _ALL)
    fleet = fleet.within((settings.first_year or 0, settings.last_year or math.inf), _ALL)
    if not (fleet.values > 0).any():
        advice = " Leave it out of surveys." * surveyed
        raise Misfit(where, f"it has no positive value in the years and ages in use.{advice}")
    return fleet


def _biology(
    table: Table,
    rows: list[schedules.Entry],
    years: np.ndarray,
    ages: np.ndarray,
    catch: Fleet,
    fill: Any,
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Weights in the catch are needed only in its years. Either kind of weight stands in for the other."""
    faults, found, notes = Faults(), dict[str, np.ndarray](), []
    if absent := set(ages.tolist()) - {x.age for x in rows}:
        raise InputError(
            f"{table.source}: there is no biology for age {spans(absent)}, which the catch or a survey "
            "has. Add it, or leave that age out with series.NAME.ages."
        )
    if others := {x.age for x in rows} - set(ages.tolist()):
        notes.append(
            f"The biology of age {spans(others)} is not used, as no catch or survey has it."
        )
    for landed in False, True:
        own = [
            x._replace(
                values={k: v for k, v in x.values.items() if (k == "catch_weight") == landed}
            )
            for x in rows
            if x.age in ages
        ]
        span = catch.years if landed else years
        if landed:  # an age without a weight takes the stock's
            blank = set(ages.tolist()) - {x.age for x in own if x.values}
            own += [
                schedules.Entry(0, "", None, a, {"catch_weight": 0.0})
                for a in blank - set(catch.ages.tolist())
                if len(blank) < len(ages)
            ]
        _, given, more = schedules.gather(
            table, own, span, "nearest" if landed else fill, faults, _BIOLOGY
        )
        found |= {k: x.values[np.clip(years - span[0], 0, len(span) - 1)] for k, x in given.items()}
        notes += more
    if faults.found:
        raise InputError(
            "\n".join(faults.found) + "\nOr leave those years out, with first_year or last_year."
        )
    for name in {"m", "maturity"} - found.keys() | (
        {"weight"} if found.keys().isdisjoint(_BIOLOGY[2:4]) else set()
    ):
        raise InputError(f"{table.source}: needs a column called {name}.")
    for name, other in (("weight", "catch_weight"), ("catch_weight", "weight")):
        if name not in found:
            found[name] = found[other]
            notes.append(f"There is no {name}, so {other} is used for it.")
    return {name: found.get(name, 0 * found["m"]) for name in _BIOLOGY}, notes


def _weightless(table: Table, design: Design) -> Iterator[str]:
    catch, biology = spread(design, design.fleets[0]), design.biology
    for name, wrong, cause in (
        ("weight", biology["maturity"] >= 0.5, "most fish of that age are mature"),
        ("catch_weight", catch > 0, "fish of that age were caught"),
    ):
        if (cells := wrong & (biology[name] == 0)).any():
            where = f"{spans(design.years[cells.any(1)])} (age {spans(design.ages[cells.any(0)])})"
            yield f"{table.source}: {name} is 0 in {where}, but {cause}."
    if not (biology["maturity"] * biology["weight"]).any(1).all():
        yield f"{table.source}: in some years no fish with any weight is mature."


def spread(design: Design, fleet: Fleet, outside: float = math.nan) -> np.ndarray:
    """A fleet's values over all the model's years and ages. An index of biomass takes the first column."""
    values = np.full((len(design.years), len(design.ages)), outside)
    values[np.ix_(fleet.years - design.years[0], np.maximum(fleet.ages - design.ages[0], 0))] = (
        fleet.values
    )
    return values


def _usual_f_ages(catch: Fleet, weights: np.ndarray) -> tuple[int, int]:
    """SAM's rule: the middle half of the log catches times the weights."""
    mass = np.log(np.where(catch.values > 0, catch.values, 1.0)).sum(0) * weights.sum(0)
    share = mass / (mass.sum() or 1.0)
    first, last = (
        catch.ages[np.argmax(share.cumsum() >= 0.25)],
        catch.ages[::-1][np.argmax(share[::-1].cumsum() >= 0.25)],
    )
    return int(min(first, last)), int(max(first, last))


def _f_ages(
    settings: StateSpaceSettings, sharing: Sharing, usual: tuple[int, int], fished: np.ndarray
) -> tuple[int, int]:
    keyed, ages = sharing.matrix("fbarRange", 1, 2), sharing.ages
    first, last = settings.f_ages or (usual if keyed is None else keyed[0].tolist())
    if not (
        ages[0] <= first <= last <= ages[-1] and fished[first - ages[0] : last - ages[0] + 1].any()
    ):
        raise Misfit(
            "f_ages", f"they are {first} to {last}, but the fished ages are {spans(ages[fished])}."
        )
    return first, last


def _notes(design: Design, settings: StateSpaceSettings) -> Iterator[str]:
    zeros = [f"{count} of {x.name}" for x in design.fleets if (count := (x.values == 0).sum())]
    if zeros:
        yield f"Zeros have no logarithm, and count as missing, as in SAM: {', '.join(zeros)}."
    if (unfished := design.shared["f"].keys[0] < 0).any():
        yield f"There is no catch of age {spans(design.ages[unfished])}, so F is 0 there."
    if not design.series[CATCH].plus_group:
        yield "The catch has no plus group, so fish leave the model after its oldest age."
    if not (settings.f_ages or settings.sam.get("fbarRange")):
        ages = spans(range(design.f_ages[0], design.f_ages[1] + 1))
        yield f"F is the mean over ages {ages}, by SAM's default rule. Set f_ages to those used in advice."
    if settings.curve == "random_walk":
        yield "Recruitment is a random walk, so reference points take its geometric mean, and FMSY is Fmax."
    elif design.ages[0] == 0 and design.biology["maturity"][:, 0].any():
        yield "Mature fish of age 0 count in SSB, but not among their own parents."


def _ranges(
    settings: StateSpaceSettings, fleets: Sequence[Fleet], source: str
) -> tuple[np.ndarray, np.ndarray]:
    years, ages = (
        np.arange(min(x[0] for x in own), max(x[-1] for x in own) + 1)
        for own in ([x.years for x in fleets], [x.ages for x in fleets if x.by_age])
    )
    for what, count, fewest, most in (
        ("years of catch", (fleets[0].values > 0).any(1).sum(), FEWEST_YEARS, MOST_YEARS),
        ("years", len(years), FEWEST_YEARS, min(MOST_YEARS, MOST_CELLS // (2 * len(ages)) ** 2)),
        ("ages", len(ages), FEWEST_AGES, MOST_AGES),
        ("surveys", len(fleets) - 1, 1, MOST_SERIES),
    ):
        if not fewest <= count <= most:
            raise InputError(
                f"{source}: there are {count} {what}; this model takes from {fewest} to {most}."
            )
    for key, age in ("minAge", ages[0]), ("maxAge", ages[-1]):
        if settings.sam.get(key, [age]) != [age]:
            raise Misfit(
                f"sam.{key}", f"the data have ages {spans(ages)}. Cut them with series.NAME.ages."
            )
    return years, ages


def _design(
    name: str, settings: StateSpaceSettings, tables: Mapping[str, Table], rows: list[list[Any]]
) -> Design:
    faults = Faults()
    catches, surveys = (
        at_age.gather(tables[x], own, faults)
        for x, own in zip(("catch", "index"), rows, strict=False)
    )
    faults.check()
    given = {fold(k): x for k, x in settings.series.items()}
    ordered = [*catches, *_chosen(settings, surveys)]
    series = {x.name: given.get(fold(x.name), Series()) for x in ordered}
    cut = [_cut(x, series[x.name], settings) for x in ordered]
    fleets = (cut[0], *sorted(cut[1:], key=lambda x: (not x.by_age, x.name.casefold())))
    years, ages = _ranges(settings, fleets, tables["catch"].source)
    if (count := sum((x.values > 0).sum() for x in cut[1:])) < FEWEST_OBSERVATIONS:
        raise InputError(f"{tables['index'].source}: {too_few(count, '', FEWEST_OBSERVATIONS)}")

    sharing = Sharing(settings, ages, fleets, [x.name for x in ordered])
    flags = sharing.flags("maxAgePlusGroup")
    for fleet in (x for x in fleets if x.by_age and series[x.name].plus_group is None):
        plus = bool(flags.get(fleet.name, fleet.ages[-1] == ages[-1]))
        series[fleet.name] = series[fleet.name].model_copy(update={"plus_group": plus})
    shared, catch = sharing.all(series, years), fleets[0]
    biology, notes = _biology(tables["biology"], rows[2], years, ages, catch, settings.fill)
    usual = _usual_f_ages(
        catch, biology["catch_weight"][np.ix_(catch.years - years[0], catch.ages - ages[0])]
    )
    f_ages = _f_ages(settings, sharing, usual, shared["f"].keys[0] >= 0)
    design = Design(name, years, ages, fleets, series, biology, shared, f_ages, ())
    if wrong := [*_weightless(tables["biology"], design)]:
        raise InputError("\n".join(wrong))
    return dataclasses.replace(design, notes=(*notes, *_notes(design, settings)))


def designs(settings: StateSpaceSettings, tables: Mapping[str, Table], source: str) -> list[Design]:
    """Those of all the stocks in these tables."""
    faults = Faults()
    (catch, a), (index, b) = (
        at_age.read(tables[x], faults, x == "index") for x in ("catch", "index")
    )
    biology, c = schedules.read(tables["biology"], faults, faults, _BIOLOGY)
    faults.check()
    notes = [*(x for table in tables.values() for x in table.notes), *a, *b, *c]
    stocks = by_stock(
        [(tables["catch"], catch), (tables["index"], index)], [biology], settings.stock, faults
    )
    try:
        found = [_design(name, settings, tables, rows) for name, _, rows in stocks]
        faults.check()
        for table, text, key, value in settings.named():
            naming.check(
                table,
                f"{table}.{text}",
                key,
                value,
                [x.layout(settings) for x in found],
                ["f_rho"],
                (),
            )
    except Misfit as misfit:
        raise InputError("{}, {}: {}".format(source, *misfit.args)) from None
    return [dataclasses.replace(x, notes=(*notes, *x.notes)) for x in found]
