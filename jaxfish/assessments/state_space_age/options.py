"""SAM's options for the errors of each fleet, and for the processes of F and N."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxfish.assessments.naming import SettingError
from jaxfish.assessments.state_space_age.settings import SeriesSettings, StateSpaceSettings
from jaxfish.data.at_age import Fleet

INDEX_KINDS = {
    0: "ssb",
    1: "relative_catch",
    2: "fishable_biomass",
    3: "catch",
    4: "landings",
    5: "biomass_at_survey",
    6: "numbers_at_survey",
    10: "fbar",
}
"""What an index without ages follows, by SAM's `keyBiomassTreat`."""
TOTALS = "catch", "landings"
"""The kinds of index that stand in for a catch at age, and so have no q and no SD of their own."""
OF_FISHING = *TOTALS, "relative_catch", "fbar"
"""The kinds of index that measure the fishery, and not the stock."""
_MISSING_FILE = " Check that no file of a fleet, of tags or of components is missing."
F_STRUCTURES = "none", "compound", "ar1", "separable", "nearly_equal"
"""The processes of log F, in the order of SAM's `corFlag`."""


class ErrorOptions(NamedTuple):
    """The form of one fleet's observation errors.

    Attributes:
        structure: The correlation between ages, as SAM's `obsCorStruct` names it.
        is_logistic_normal: Whether the proportions at age and their total have separate errors.
        heavy_share: The share of Student's t in the errors' distribution.
        weights_are_variances: Whether a weight is the variance of the log, and not a relative precision.
    """

    structure: str = "ID"
    is_logistic_normal: bool = False
    heavy_share: float = 0.0
    weights_are_variances: bool = False


def by_fleet(
    settings: StateSpaceSettings, key: str, fleets: Sequence[str], one_for_all: bool = False
) -> dict[str, Any]:
    """Return one of SAM's settings by fleet. A single value is the first fleet's, unless it is for all."""
    values = settings.sam.get(key, [])
    if one_for_all and len(set(values)) == 1:
        return dict.fromkeys(fleets, values[0])
    if len(values) not in ((0, len(fleets)) if one_for_all else (0, 1, len(fleets))):
        raise SettingError(
            f"sam.{key}",
            f"it has {len(values)} values, but needs one for each of the fleets {', '.join(fleets)}."
            + (_MISSING_FILE if len(values) > len(fleets) else ""),
        )
    return dict(zip(fleets, values, strict=False))


def index_kind(
    settings: StateSpaceSettings, order: Sequence[str], name: str, series: SeriesSettings
) -> str:
    """Return what an index without ages follows. The study's setting overrides SAM's key."""
    keyed = by_fleet(settings, "keyBiomassTreat", order, one_for_all=True).get(name, 0)
    return series.follows or INDEX_KINDS[max(keyed, 0)]


def error_options(
    settings: StateSpaceSettings,
    order: Sequence[str],
    fleets: Sequence[Fleet],
    series: Mapping[str, SeriesSettings],
) -> dict[str, ErrorOptions]:
    """Return each fleet's options. As in SAM, those that describe ages are not for an index or a sum."""
    structures = by_fleet(settings, "obsCorStruct", order)
    likelihoods, shares, flags = (
        by_fleet(settings, key, order, one_for_all=True)
        for key in ("obsLikelihoodFlag", "fracMixObs", "fixVarToWeight")
    )
    options = {}
    for fleet in fleets:
        name, are_variances = fleet.name, flags.get(fleet.name) == 1
        is_logistic_normal = likelihoods.get(name) == "ALN"
        if not fleet.by_age or series[name].sum_of or len(fleet.ages) == 1:
            if is_logistic_normal:
                raise SettingError(
                    f"sam.obsLikelihoodFlag ({name})",
                    "ALN needs several ages, and is not for a sum of fleets. Give it LN.",
                )
            share = shares.get(name, 0.0) if fleet.by_age and not series[name].sum_of else 0.0
            options[name] = ErrorOptions("ID", False, share, are_variances)
            continue
        structure = structures.get(name)
        if series[name].correlation is not None:
            structure = "AR"
        structure = structure if structure in ("AR", "US") else "ID"
        options[name] = ErrorOptions(
            structure, is_logistic_normal, shares.get(name, 0.0), are_variances
        )
    for name in (x for fleet in fleets for x in series[fleet.name].sum_of or ()):
        if options[name].is_logistic_normal:
            raise SettingError(
                f"sam.obsLikelihoodFlag ({name})",
                "a fleet that is part of a sum needs lognormal errors. Give it LN.",
            )
    return options


def f_structures(settings: StateSpaceSettings, catch_fleets: Sequence[str]) -> tuple[str, ...]:
    """Return the process of each catch fleet's log F."""
    if settings.f_correlation is not None:
        return (settings.f_correlation,) * len(catch_fleets)
    flags = by_fleet(settings, "corFlag", catch_fleets, one_for_all=True)
    structures = tuple(F_STRUCTURES[flags.get(name, 2)] for name in catch_fleets)
    if "separable" in structures and len(structures) > 1:
        raise SettingError(
            "sam.corFlag",
            "a separable F, which is 3, needs a single catch fleet. Use 0, 1, 2 or 4.",
        )
    if "separable" in structures and settings.flag("initState"):
        raise SettingError(
            "sam.initState",
            "it takes the first F's density from a random walk, which corFlag 3 is not. Set it to 0.",
        )
    return structures


def heavy_shares_of_n(settings: StateSpaceSettings, ages: int) -> tuple[float, ...]:
    """Return the share of Student's t in each age's process error, or nothing if all are normal."""
    shares = settings.sam.get("fracMixN", [])
    if len(set(shares)) > 1 and len(shares) != ages:
        raise SettingError(
            "sam.fracMixN",
            f"it has {len(shares)} values, but needs one, or one for each of {ages} ages.",
        )
    return tuple(map(float, shares if len(shares) == ages else shares[:1] * ages))
