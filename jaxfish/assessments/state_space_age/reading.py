"""Read a stock's tables, and check its data and a study's settings against each other, without JAX."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from jaxfish.assessments import naming
from jaxfish.assessments.catch_at_age.arrays import FEWEST_AGES
from jaxfish.assessments.naming import SettingError
from jaxfish.assessments.state_space_age import (
    biology,
    fleets,
    known_errors,
    options,
    sam_rows,
    sam_values,
    tag_releases,
)
from jaxfish.assessments.state_space_age.inputs import (
    CORRELATED_WALKS,
    ObservedBiology,
    StateSpaceInputs,
)
from jaxfish.assessments.state_space_age.notes import notes
from jaxfish.assessments.state_space_age.parameters import SIGNED
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.assessments.state_space_age.sharing import ElementMap, KeyMatrices, sam_lengths
from jaxfish.data import at_age, schedules, spawning_components, stocks, tags
from jaxfish.data.at_age import CATCH, FLEET, Fleet
from jaxfish.data.catches import FEWEST_YEARS, MOST_YEARS
from jaxfish.data.checks import Faults, spans
from jaxfish.data.indices import FEWEST_OBSERVATIONS, MOST_SERIES, too_few
from jaxfish.data.known_errors import read_correlations, read_weights
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table
from jaxfish.errors import InputError
from jaxfish.settings.common import Key

MOST_AGES, MOST_CATCH_FLEETS = 60, 12
MOST_CELLS = 4_000_000  # This bounds the years times the square of the state's size.
# Each quantity of biology that can be a random process has this word in SAM's keys.
_PROCESSES = {
    "weight": "stockWeight",
    "catch_weight": "catchWeight",
    "maturity": "mature",
    "m": "mortality",
}
_GRAPHS = "years", "cohorts", "plus_group"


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
    keyed, ages = sharing.matrix("fbarRange", 1, 2, by_age=False), sharing.ages
    first, last = settings.f_ages or (usual if keyed is None else keyed[0].tolist())
    if not (
        ages[0] <= first <= last <= ages[-1] and fished[first - ages[0] : last - ages[0] + 1].any()
    ):
        raise SettingError(
            "f_ages", f"they are {first} to {last}, but the fished ages are {spans(ages[fished])}."
        )
    return first, last


def _ranges(
    settings: StateSpaceSettings, every: Sequence[Fleet], catch: Fleet, source: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the model's years and ages, which are all those that the fleets have."""
    years, ages = (
        np.arange(min(x[0] for x in spanned), max(x[-1] for x in spanned) + 1)
        for spanned in ([x.years for x in every], [x.ages for x in every if x.by_age])
    )
    for what, count, fewest, most in (
        ("years of catch", (catch.values > 0).any(1).sum(), FEWEST_YEARS, MOST_YEARS),
        ("years", len(years), FEWEST_YEARS, min(MOST_YEARS, MOST_CELLS // (2 * len(ages)) ** 2)),
        ("ages", len(ages), FEWEST_AGES, MOST_AGES),
        ("surveys", sum(x.role != "catch" for x in every), 1, MOST_SERIES),
        ("catch fleets", sum(x.role == "catch" for x in every), 1, MOST_CATCH_FLEETS),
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


def _as_read(data: StockData) -> list[Fleet]:
    """Return every catch fleet, survey and spawning component. A single catch fleet is called catch."""
    faults, catches = Faults(), data.series("catch")
    if len([x for x in data.observations if x.kind == "catch"]) == 1:
        catches = [dataclasses.replace(x, name=CATCH) for x in catches]
    surveys = sorted(data.series("index"), key=lambda x: x.name.casefold())
    every = (*catches, *surveys, *data.series("spawning_components"))
    as_read = [at_age.by_year_and_age(data.table(x.kind), x, faults) for x in every]
    faults.check()
    return as_read


def _with_errors_named(data: StockData, settings: StateSpaceSettings, faults: Faults) -> StockData:
    """Return the data with each series of weights or correlations under the name of its fleet."""
    if not data.errors:
        return data
    as_read = _as_read(data)
    has_order = settings.numbered_surveys or settings.surveys or len(data.series("index")) == 1
    numbered = fleets.numbered(as_read, settings) if has_order else None
    return known_errors.with_fleets_named(data, as_read, numbered, faults)


def _with_keys_for(
    settings: StateSpaceSettings, as_read: Sequence[Fleet], in_use: Sequence[Fleet], has_tags: bool
) -> tuple[StateSpaceSettings, list[str], list[str]]:
    """Return the settings with SAM's keys cut to the fleets in use, the names of their rows, and any note."""
    order = [x.name for x in in_use] + [fleets.TAGS] * has_tags
    every = fleets.numbered(as_read, settings) + [fleets.TAGS] * has_tags
    ranges = [np.concatenate([x.ages for x in some if x.by_age]) for some in (as_read, in_use)]
    stated = [
        (settings.sam.get(key) or [usual(ranges[0])])[0]
        for key, usual in (("minAge", min), ("maxAge", max))
    ]
    widths = {int(np.ptp(x)) + 1 for x in (*ranges, stated, settings.ages or stated)}
    keys, remarks = sam_rows.for_fleets(settings.sam, every, order, widths), []
    is_as_given = any(
        keys[x] is settings.sam[x] and len(keys[x]) > 1 for x in keys.keys() & sam_rows.BY_FLEET
    )
    if is_as_given and [x for x in every if x in order] != order:
        remarks.append(
            f"The rows of SAM's keys are taken in the order of the setting surveys, as {', '.join(order)}. "
            "That is not the survey file's order. If the keys were made for that file, they are now on the "
            "wrong surveys."
        )
    return settings.model_copy(update={"sam": keys}), order, remarks


def _recruitment_breaks(settings: StateSpaceSettings, years: np.ndarray) -> tuple[float, ...]:
    """Return the breaks of a constant recruitment, without any that no year of the model follows."""
    breaks = settings.sam.get("constRecBreaks", []) if settings.curve == "constant" else []
    kept = [float(x) for x in breaks if x < years[-1]]
    # The first year's recruits have no density, so they cannot inform a period of their own.
    if (np.diff([years[0], *np.floor(kept)]) < 1).any():
        raise SettingError(
            "sam.constRecBreaks",
            f"they must rise, and leave each period a year after the model's first, which is {years[0]}.",
        )
    return (*kept,)


def _processes(
    settings: StateSpaceSettings, schedules: biology.Schedules, catch_years: int
) -> dict[str, ObservedBiology]:
    """Return the observations of each quantity of biology that is a random process."""
    processes = {}
    for name, word in _PROCESSES.items():
        if (code := settings.flag(f"{word}Model")) > 0:
            is_given = schedules.is_given[name]
            if not is_given.any():
                raise SettingError(
                    f"sam.{word}Model", f"the biology has no {name} for it to be fitted to."
                )
            years = len(is_given)
            if name == "catch_weight":
                years = max(catch_years, 1 + np.flatnonzero(is_given.reshape(years, -1).any(1))[-1])
            values = np.where(is_given, schedules.values[name], np.nan)
            processes[name] = ObservedBiology(values, int(years), [*_GRAPHS[: code + 1]])
    return processes


def _further_sharing(
    sharing: KeyMatrices, processes: Mapping[str, ObservedBiology]
) -> dict[str, ElementMap]:
    """Return the sharing of the parameters of the biological processes and of the spawning components."""
    shared, names = {}, [x.name for x in sharing.catch_fleets]
    for name in processes:
        word = _PROCESSES[name][0].upper() + _PROCESSES[name][1:]
        owners = names if name == "catch_weight" and len(names) > 1 else [""]
        shared[f"{name}_mean"] = sharing.of_biology(f"key{word}Mean", owners, by_age=True)
        if name != "maturity":
            shared[f"{name}_sd"] = sharing.of_biology(f"key{word}ObsVar", owners, by_age=False)
    if components := [x for x in sharing.fleets if x.role == "component"]:
        shared["component_sd"] = sharing.of_components([x.name for x in components[1:]])
        cells = [(i, period) for i, x in enumerate(components) for period in x.ages[1:]]
        keys = np.full((len(components), 1 + max(x.ages[-1] for x in components)), -1)
        for element, cell in enumerate(cells):
            keys[cell] = element
        labels = [f"{components[i].name},{period}" for i, period in cells]
        shared |= {"period_ratio": ElementMap(labels, keys, [*range(len(cells))])} if cells else {}
    return shared


def _impossible_combinations(inputs: StateSpaceInputs) -> Iterator[tuple[str, str]]:
    """Yield the setting and the cause for each option that the data or another option rule out."""
    rows = {x.name: i for i, x in enumerate(inputs.catch_fleets)}
    has_sd, is_linked = (inputs.shared[x].keys >= 0 for x in ("observation_sd", "variance_power"))
    for fleet in inputs.fleets:
        series, where = inputs.series[fleet.name], f"series.{fleet.name}"
        members = [
            rows[x] for x in (rows if series.follows in options.TOTALS else series.sum_of or ())
        ]
        if is_linked[members].any() or any(
            inputs.options[[*rows][i]].is_logistic_normal for i in members
        ):
            yield (
                where,
                (
                    "it takes its SDs from the catch fleets, which a variance link or logistic-normal errors "
                    "leave without any. Switch those off for the catch."
                ),
            )
        if series.sum_of:
            is_covered = (has_sd[members] & (inputs.shared["f"].keys[members] >= 0)).sum(0) > 0
            if (lacking := ~is_covered[fleet.ages - inputs.ages[0]]).any():
                cause = f"none of its fleets catches age {spans(fleet.ages[lacking])}."
                yield where, f"{cause} Set {where}.ages to those that they do."
        if series.follows == "landings" and "landed_fraction" not in inputs.biology:
            yield (
                where,
                "an index of the landings needs the landed fraction at every age, as in lf.dat.",
            )


def _with_sam_values(
    inputs: StateSpaceInputs, settings: StateSpaceSettings, lengths: dict[str, int]
) -> StateSpaceInputs:
    """Return the inputs with the values that the study gives under SAM's names."""
    positions = {name: x.sam_positions for name, x in inputs.shared.items()}
    pairs = zip(inputs.catch_fleets, inputs.f_structures, strict=True)
    with_rho = [fleet.name for fleet, structure in pairs if structure in CORRELATED_WALKS]
    positions |= {
        "f_rho": [*map(with_rho.index, inputs.fleets_with_rho)],
        "expected_first_f": positions["f"],
    }
    lengths = lengths | {"f_rho": len(with_rho)}
    entries = sam_values.own_entries(settings, inputs.layout(settings), positions, lengths)
    return dataclasses.replace(inputs, sam_values=(*entries,))


def _biology(
    data: StockData,
    settings: StateSpaceSettings,
    arranged: fleets.Fleets,
    grid: tuple[np.ndarray, np.ndarray],
) -> tuple[biology.Schedules, dict[str, ObservedBiology]]:
    """Return the schedules on the model's years and ages, and the observations of those that are random."""
    (years, ages), series, table = grid, arranged.series, data.table("biology")
    # A catch that ends in the model's plus group weights that group's biology by all its older fish.
    full = {x.name: x for x in arranged.full_catches}
    catches = [
        full[x.name].within(years[[0, -1]], (x.ages[0], math.inf))
        if series[x.name].plus_group and x.ages[-1] == ages[-1]
        else x
        for x in arranged.fleets
        if x.role == "catch"
    ]
    totals = [x for x in arranged.fleets if series[x.name].follows in options.TOTALS]
    spanned = np.concatenate([x.years for x in (*catches, *totals)])
    estimated = [name for name, word in _PROCESSES.items() if settings.flag(f"{word}Model") > 0]
    arranger = biology.Arranger(
        table, years, ages, np.arange(spanned.min(), spanned.max() + 1), settings.fill, estimated
    )
    own = [x for x in catches if not series[x.name].sum_of]
    arranged_biology = arranger.arrange(data.biology, fleets.total_catch(catches, series), own)
    if causes := [*biology.weight_faults(arranged_biology.values, years, ages)]:
        raise InputError("\n".join(f"{table.source}: {cause}" for cause in causes))
    return arranged_biology, _processes(settings, arranged_biology, spanned.max() + 1 - years[0])


def _stock_inputs(data: StockData, settings: StateSpaceSettings) -> StateSpaceInputs:
    tables = {name: data.table(name) for name in (*settings.tables, *settings.optional_tables)}
    as_read, recaptures = _as_read(data), [x for x in data.observations if x.kind == "tags"]
    if recaptures and settings.last_year and (recaptures[0].year > settings.last_year).any():
        rows = f"the recaptures after {settings.last_year}"
        tables["tags"].leave_out("rows", rows, "The setting last_year leaves them out.")
        recaptures = [recaptures[0].until(settings.last_year)]
    in_use, lengths = fleets.in_use(as_read, settings, tables), sam_lengths(settings)
    settings, order, on_keys = _with_keys_for(settings, as_read, in_use, bool(recaptures))
    arranged = fleets.arrange(in_use, order, settings, tables)
    series = arranged.series
    catches, surveys, components = (
        [x for x in arranged.fleets if x.role == role] for role in ("catch", "survey", "component")
    )
    every = (*catches, *sorted(surveys, key=lambda x: (not x.by_age, x.name.casefold())))
    catch = fleets.total_catch(catches, series)
    years, ages = grid = _ranges(settings, arranged.fleets, catch, tables["catch"].source)
    if (
        count := sum(int((x.values > 0).sum()) for x in (*surveys, *components))
    ) < FEWEST_OBSERVATIONS:
        raise InputError(f"{tables['index'].source}: {too_few(count, '', FEWEST_OBSERVATIONS)}")
    if len(components) == 1:
        raise InputError(
            f"{tables['spawning_components'].source}: it needs two components or more. Give a single one "
            "as an index of SSB among the surveys."
        )

    keyed_ages = _keyed_ages(settings, as_read, ages)
    sharing = KeyMatrices(settings, ages, (*every, *components), series, order, keyed_ages)
    errors = options.error_options(settings, order, arranged.fleets, series)
    structures = options.f_structures(settings, [x.name for x in sharing.catch_fleets])
    options.heavy_shares_of_n(settings, len(ages))
    shared = sharing.all(errors, structures, years, catch)
    by_name, processes = _biology(data, settings, arranged, grid)
    weights = by_name.values["catch_weight"].reshape(len(years), -1, len(ages))[:, 0]
    usual = _usual_f_ages(catch, weights[np.ix_(catch.years - years[0], catch.ages - ages[0])])
    inputs = StateSpaceInputs(
        name=data.name,
        years=years,
        ages=ages,
        fleets=every,
        components=(*components,),
        order=(*order,),
        sam_keys=settings.sam,
        series=series,
        options=errors,
        catch=catch,
        has_plus_group=arranged.has_plus_group,
        f_structures=structures,
        recruitment_breaks=_recruitment_breaks(settings, years),
        biology=by_name.values,
        processes=processes,
        known_errors=known_errors.arrange(data, settings, order, every, errors, grid),
        tags=tag_releases.arrange(tables["tags"], recaptures[0], *grid) if recaptures else None,
        shared=shared | _further_sharing(sharing, processes),
        f_ages=_f_ages(settings, sharing, usual, shared["f"].keys.max(0) >= 0),
    )
    naming.refuse_all(_impossible_combinations(inputs))
    inputs = _with_sam_values(inputs, settings, lengths)
    remarks = (
        *data.notes,
        *on_keys,
        *arranged.notes,
        *by_name.notes,
        *sharing.notes,
        *notes(inputs, settings),
    )
    return dataclasses.replace(inputs, notes=remarks)


def read(
    settings: StateSpaceSettings, tables: Mapping[str, Table], faults: Faults
) -> list[StockData]:
    """Return the stocks in a study's tables."""
    tables = stocks.of_one_stock(tables, settings.stock)
    names = tables["catch"].labels(FLEET)
    of_fleets = [
        biology.name_for_fleet(x, name) for name in sorted(names) for x in biology.BY_FLEET
    ]
    columns = *biology.NAMES, *biology.LANDINGS, *dict.fromkeys(of_fleets if len(names) > 1 else ())
    readers: dict[str, stocks.Reader] = {
        "catch": partial(at_age.read, surveys=False),
        "index": partial(at_age.read, surveys=True),
        "biology": partial(schedules.read, ranges=faults, only=columns),
        "weights": read_weights,
        "correlations": read_correlations,
        "tags": tags.read,
        "spawning_components": spawning_components.read,
    }
    records = stocks.read_each(tables, readers, faults)
    faults.check()
    every = stocks.by_stock(tables, records, settings.stock, faults)
    try:
        return [_with_errors_named(stock, settings, faults) for stock in every]
    except SettingError:
        return every  # `checked_inputs` meets the same fault, and reports it with its source.


def checked_inputs(
    settings: StateSpaceSettings, data: Sequence[StockData], source: str, faults: Faults
) -> list[StateSpaceInputs]:
    """Return the checked inputs of each stock."""
    try:
        every = [_stock_inputs(stock, settings) for stock in data]
        faults.check()
        layouts = [inputs.layout(settings) for inputs in every]
        signed = [*SIGNED, *(k for k, x in settings.curve_parameters.items() if x.signed)]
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
