"""Check a stock's data and a study's settings against each other, without JAX."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jaxfish.assessments import naming
from jaxfish.assessments.catch_at_age.arrays import FEWEST_AGES
from jaxfish.assessments.naming import SettingError
from jaxfish.assessments.state_space_age import (
    fleets,
    known_errors,
    options,
    sam_rows,
    sam_values,
    tag_releases,
)
from jaxfish.assessments.state_space_age.biology_inputs import arranged_biology, further_sharing
from jaxfish.assessments.state_space_age.inputs import (
    CORRELATED_WALKS,
    StateSpaceInputs,
)
from jaxfish.assessments.state_space_age.notes import notes
from jaxfish.assessments.state_space_age.parameters import SIGNED
from jaxfish.assessments.state_space_age.reading import fleets_as_read
from jaxfish.assessments.state_space_age.settings import StateSpaceSettings
from jaxfish.assessments.state_space_age.sharing import KeyMatrices, sam_lengths
from jaxfish.data.at_age import Fleet
from jaxfish.data.catches import FEWEST_YEARS, MOST_YEARS
from jaxfish.data.checks import Faults, spans
from jaxfish.data.indices import FEWEST_OBSERVATIONS, MOST_SERIES, too_few
from jaxfish.data.stock_data import StockData
from jaxfish.errors import InputError
from jaxfish.settings.common import Key

MOST_AGES, MOST_CATCH_FLEETS = 60, 12
MOST_CELLS = 4_000_000  # This bounds the years times the square of the state's size.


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


def _stock_inputs(data: StockData, settings: StateSpaceSettings) -> StateSpaceInputs:
    tables = {name: data.table(name) for name in (*settings.tables, *settings.optional_tables)}
    as_read, recaptures = fleets_as_read(data), [x for x in data.observations if x.kind == "tags"]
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
    by_name, processes = arranged_biology(data, settings, arranged, grid)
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
        shared=shared | further_sharing(sharing, processes),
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
