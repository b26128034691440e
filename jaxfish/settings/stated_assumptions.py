"""What a study states about a production stock, which the check of its status must leave alone."""

from typing import NamedTuple

from jaxfish.settings.common import Key, ModelSettings

_DEPLETION = "depletion", "b_bmsy"
_FIRST_DEPLETION = {"initial_depletion", "late_biomass"}
_ANCHORS = {"q", *_DEPLETION, *_FIRST_DEPLETION}  # These can tie an index to the size of the stock.
_PRODUCTIVITY = {"r", "FMSY", "UMSY", "FMSY_deterministic"}


class StatedAssumptions(NamedTuple):
    """The priors and fixed values in a study that bear on stock status.

    Attributes:
        depletion_years: The years in which depletion or B/BMSY has a prior or a fixed value.
        productivity: Whether r or FMSY has one.
        shape: Whether the shape of the production curve has one.
        catchability: Whether any q has one, so that an index measures biomass itself.
    """

    depletion_years: tuple[int, ...]
    productivity: bool
    shape: bool
    catchability: bool


def stated_assumptions(settings: ModelSettings, first_year: int) -> StatedAssumptions:
    """Return what the settings state of a stock whose data begin in this year.

    Removing a prior states nothing about the stock, and neither does a vague prior on q or on depletion.
    Sharing a quantity between stocks gives it a prior.
    """
    keys = [key for _, key, _ in settings.fixed_values()]
    for table, _, key, prior in settings.named():
        is_vague = key.name in _ANCHORS and getattr(prior, "is_vague", False)
        if table == "priors" and prior != "none" and not is_vague:
            keys.append(key)
    keys += map(Key.parse, getattr(settings, "hierarchy", ()))
    names = {key.name for key in keys}
    years = [int(key.element) for key in keys if key.name in _DEPLETION and key.element]
    if names & _FIRST_DEPLETION:
        years.append(first_year)
    return StatedAssumptions(
        tuple(years), bool(names & _PRODUCTIVITY), "shape" in names, "q" in names
    )
