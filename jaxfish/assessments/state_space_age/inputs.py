"""Check a stock's data and a study's settings against each other, without JAX."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from jaxfish.assessments import naming
from jaxfish.assessments.catch_at_age.arrays import FEWEST_AGES
from jaxfish.assessments.naming import Axes, SettingError
from jaxfish.assessments.state_space_age import biology, fleets
from jaxfish.assessments.state_space_age.settings import SeriesSettings, StateSpaceSettings
from jaxfish.assessments.state_space_age.sharing import ElementMap, KeyMatrices
from jaxfish.data import at_age, schedules, stocks
from jaxfish.data.at_age import CATCH, Fleet
from jaxfish.data.catches import FEWEST_YEARS, MOST_YEARS
from jaxfish.data.checks import Faults, spans
from jaxfish.data.indices import FEWEST_OBSERVATIONS, MOST_SERIES, too_few
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table
from jaxfish.errors import InputError
from jaxfish.population.proxies import msy_without_curve
from jaxfish.settings.common import Key

MOST_AGES = 60
MOST_CELLS = 4_000_000  # This bounds the years times the square of the state's size.


@dataclasses.dataclass(frozen=True)
class StateSpaceInputs:
    """One stock's checked inputs to the state-space age model.

    Its fleets are the catch, then the surveys by age, and then the indices of biomass.
    """

    name: str
    years: Int[np.ndarray, " year"]
    ages: Int[np.ndarray, " age"]
    fleets: tuple[Fleet, ...]
    series: Mapping[str, SeriesSettings]  # each fleet's settings, with `plus_group` resolved
    biology: Mapping[str, Float[np.ndarray, "year age"]]
    shared: Mapping[str, ElementMap]
    f_ages: tuple[int, int]
    notes: tuple[str, ...]

    def layout(self, settings: StateSpaceSettings) -> dict[str, Axes]:
        """Return the model's parameters, each with the labels of its elements."""
        axes: dict[str, Axes] = {
            k: (x.names,) for k, x in self.shared.items() if x.names and k != "f"
        }
        if settings.f_structure != "none" and len(self.shared["f"].names) > 1:
            axes["f_rho"] = ()
        if settings.stock_recruit is not None:
            axes |= dict.fromkeys(("R0", *settings.curve_parameters), ())
        return axes


def spread(inputs: StateSpaceInputs, fleet: Fleet, outside: float = math.nan) -> np.ndarray:
    """Return a fleet's values on all the model's years and ages, with `outside` in the other cells.

    An index of biomass takes the first column.
    """
    values = np.full((len(inputs.years), len(inputs.ages)), outside)
    values[np.ix_(fleet.years - inputs.years[0], np.maximum(fleet.ages - inputs.ages[0], 0))] = (
        fleet.values
    )
    return values


def _usual_f_ages(catch: Fleet, weights: np.ndarray) -> tuple[int, int]:
    """Return SAM's default range of ages for Fbar.

    Each age scores the sum of its log catches times the sum of its catch weights. The range covers the
    middle half of the total score.
    """
    mass = np.log(np.where(catch.values > 0, catch.values, 1.0)).sum(0) * weights.sum(0)
    share = mass / (mass.sum() or 1.0)
    first, last = (
        catch.ages[np.argmax(share.cumsum() >= 0.25)],
        catch.ages[::-1][np.argmax(share[::-1].cumsum() >= 0.25)],
    )
    return int(min(first, last)), int(max(first, last))


def _f_ages(
    settings: StateSpaceSettings, sharing: KeyMatrices, usual: tuple[int, int], fished: np.ndarray
) -> tuple[int, int]:
    keyed, ages = sharing.matrix("fbarRange", 1, 2), sharing.ages
    first, last = settings.f_ages or (usual if keyed is None else keyed[0].tolist())
    if not (
        ages[0] <= first <= last <= ages[-1] and fished[first - ages[0] : last - ages[0] + 1].any()
    ):
        raise SettingError(
            "f_ages", f"they are {first} to {last}, but the fished ages are {spans(ages[fished])}."
        )
    return first, last


def _notes(inputs: StateSpaceInputs, settings: StateSpaceSettings) -> Iterator[str]:
    zeros = [f"{count} of {x.name}" for x in inputs.fleets if (count := (x.values == 0).sum())]
    if zeros:
        yield f"Zeros have no logarithm, and count as missing, as in SAM: {', '.join(zeros)}."
    for fleet, keys in zip(inputs.fleets[1:], inputs.shared["q"].keys[1:], strict=True):
        if (known := keys[np.maximum(fleet.ages - inputs.ages[0], 0)] < 0).any():
            ages = f" at age {spans(fleet.ages[known])}" if fleet.by_age else ""
            yield f"keyLogFpar has no key for {fleet.name}{ages}, so its catchability there is 1."
    # The catch's plus group may stand for several of the model's ages.
    fished = spread(inputs, inputs.fleets[0]) > 0
    last = inputs.fleets[0].ages[-1] - inputs.ages[0]
    fished[:, last + 1 :] = fished[:, last, None] & (inputs.shared["f"].keys[0, last + 1 :] >= 0)
    yield from biology.weight_notes(inputs.biology, inputs.years, inputs.ages, fished)
    if (unfished := inputs.shared["f"].keys[0] < 0).any():
        yield f"There is no catch of age {spans(inputs.ages[unfished])}, so F is 0 there."
    if not inputs.series[CATCH].plus_group:
        yield "The catch has no plus group, so fish leave the model after its oldest age."
    if not (settings.f_ages or settings.sam.get("fbarRange")):
        ages = spans(range(inputs.f_ages[0], inputs.f_ages[1] + 1))
        yield f"F is the mean over ages {ages}, by SAM's default rule. Set f_ages to those used in advice."
    if settings.stock_recruit is None:
        yield "Recruitment is a random walk, so reference points take its geometric mean."
    if not settings.has_stock_recruit_curve:
        yield msy_without_curve(settings.by_spr, settings.spr[0])
    elif inputs.ages[0] == 0 and inputs.biology["maturity"][:, 0].any():
        yield "Mature fish of age 0 count in SSB, but not among their own parents."


def _ranges(
    settings: StateSpaceSettings, every: Sequence[Fleet], source: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the model's years and ages, which are all those that the fleets have."""
    years, ages = (
        np.arange(min(x[0] for x in spanned), max(x[-1] for x in spanned) + 1)
        for spanned in ([x.years for x in every], [x.ages for x in every if x.by_age])
    )
    for what, count, fewest, most in (
        ("years of catch", (every[0].values > 0).any(1).sum(), FEWEST_YEARS, MOST_YEARS),
        ("years", len(years), FEWEST_YEARS, min(MOST_YEARS, MOST_CELLS // (2 * len(ages)) ** 2)),
        ("ages", len(ages), FEWEST_AGES, MOST_AGES),
        ("surveys", len(every) - 1, 1, MOST_SERIES),
    ):
        if not fewest <= count <= most:
            raise InputError(
                f"{source}: there are {count} {what}; this model takes from {fewest} to {most}."
            )
    if settings.ages and settings.ages != (ages[0], ages[-1]):
        raise SettingError("ages", f"the catch and the surveys have ages {spans(ages)}.")
    return years, ages


def _keyed_ages(
    settings: StateSpaceSettings, as_read: Sequence[Fleet], ages: np.ndarray
) -> list[tuple[int, int]]:
    """Return the ranges of ages that SAM's keys may refer to: the range that they state, and the data's."""
    in_data = np.concatenate([x.ages for x in as_read if x.by_age])
    first, last = int(in_data.min()), int(in_data.max())
    usual = {"minAge": int(ages[0]), "maxAge": int(ages[-1])}
    stated = {key: (settings.sam.get(key) or [age])[0] for key, age in usual.items()}
    naming.refuse_all(
        (f"sam.{key}", f"the data have ages {first}-{last}, and it is {age}.")
        for key, age in stated.items()
        if not first <= age <= last
    )
    return [(stated["minAge"], stated["maxAge"]), (first, last)]


def _stock_inputs(data: StockData, settings: StateSpaceSettings) -> StateSpaceInputs:
    faults, tables = Faults(), {name: data.table(name) for name in ("catch", "index", "biology")}
    catches = [at_age.by_year_and_age(tables["catch"], x, faults) for x in data.series("catch")]
    indices = sorted(data.series("index"), key=lambda x: x.name.casefold())
    surveys = [at_age.by_year_and_age(tables["index"], x, faults) for x in indices]
    faults.check()
    as_read = [*catches, *surveys]
    in_sam_order, series, full_catch, notes = fleets.arrange(catches[0], surveys, settings, tables)
    catch, *surveys = in_sam_order
    every = (catch, *sorted(surveys, key=lambda x: (not x.by_age, x.name.casefold())))
    years, ages = _ranges(settings, every, tables["catch"].source)
    if (count := sum(int((x.values > 0).sum()) for x in surveys)) < FEWEST_OBSERVATIONS:
        raise InputError(f"{tables['index'].source}: {too_few(count, '', FEWEST_OBSERVATIONS)}")

    sharing = KeyMatrices(
        settings, ages, every, [x.name for x in in_sam_order], _keyed_ages(settings, as_read, ages)
    )
    shared = sharing.all(series, years)
    takes_in_older = series[CATCH].plus_group and catch.ages[-1] == ages[-1]
    weighting = (
        full_catch.within((years[0], years[-1]), (catch.ages[0], math.inf))
        if takes_in_older
        else catch
    )
    by_name, more = biology.arrange(
        tables["biology"], data.biology, years, ages, weighting, settings.fill
    )
    for cause in biology.weight_faults(by_name, years, ages):
        faults.add(tables["biology"].source, cause)
    faults.check()
    usual = _usual_f_ages(
        catch, by_name["catch_weight"][np.ix_(catch.years - years[0], catch.ages - ages[0])]
    )
    f_ages = _f_ages(settings, sharing, usual, shared["f"].keys[0] >= 0)
    inputs = StateSpaceInputs(data.name, years, ages, every, series, by_name, shared, f_ages, ())
    return dataclasses.replace(
        inputs, notes=(*data.notes, *notes, *more, *_notes(inputs, settings))
    )


def read(tables: Mapping[str, Table], only: str | None, faults: Faults) -> list[StockData]:
    """Return the stocks in the tables `catch`, `index` and `biology`, which are all by age."""
    tables = stocks.of_one_stock(tables, only)
    readers: dict[str, stocks.Reader] = {
        "catch": partial(at_age.read, surveys=False),
        "index": partial(at_age.read, surveys=True),
        "biology": partial(schedules.read, ranges=faults, only=biology.NAMES),
    }
    records = stocks.read_each(tables, readers, faults)
    faults.check()
    return stocks.by_stock(tables, records, only, faults)


def checked_inputs(
    settings: StateSpaceSettings, data: Sequence[StockData], source: str, faults: Faults
) -> list[StateSpaceInputs]:
    """Return the checked inputs of each stock."""
    try:
        every = [_stock_inputs(stock, settings) for stock in data]
        faults.check()
        layouts = [inputs.layout(settings) for inputs in every]
        signed = ["f_rho", *(k for k, x in settings.curve_parameters.items() if x.signed)]
        never_free = [k for k, x in settings.curve_parameters.items() if x.fixed]

        def check(entry: tuple[str, str, Key, object]) -> None:
            table, text, key, value = entry
            naming.check(table, f"{table}.{text}", key, value, layouts, signed, never_free)
            if key.name in never_free and table != "fixed":
                raise SettingError(
                    f"{table}.{text}", f"{key.name} is fixed, so this would have no effect."
                )

        naming.check_each(settings.named(), check)
    except SettingError as setting_error:
        raise setting_error.as_input_error(source) from None
    return every
