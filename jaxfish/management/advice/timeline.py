"""The year of the advice, and the intermediate years that lie between it and the data."""

from typing import NamedTuple

from jaxfish.data.checks import spans
from jaxfish.errors import InputError
from jaxfish.management.advice.settings import AdviceSettings, Target, amount_in

STATUS_QUO = Target("f_last", 1.0)


class Timeline(NamedTuple):
    """The years of a short-term forecast.

    Attributes:
        last_catch: The last year with a catch.
        year: The year of the advice.
        intermediate: The target of each intermediate year whose fishing is assumed, and not estimated.
        is_inferred: Whether the last catch was taken to be preliminary, without a setting that says so.
    """

    last_catch: int
    year: int
    intermediate: dict[int, Target]
    is_inferred: bool = False

    @property
    def is_preliminary(self) -> bool:
        """Whether the last catch is that of the intermediate year, so that the fit estimates its F."""
        return self.year == self.last_catch + 1


def _advice_year(settings: AdviceSettings, last_catch: int, last_year: int, guess: bool) -> int:
    is_preliminary = guess if settings.preliminary_catch is None else settings.preliminary_catch
    usual = last_catch + 1 if is_preliminary else max(last_catch + 2, last_year + 1)
    year = usual if settings.year is None else settings.year
    if year <= last_year:
        key, remedy = ("year", "Remove year, or set it")
        if settings.year is None:
            key, remedy = "preliminary_catch", "Remove preliminary_catch, or set year"
        raise InputError(
            f"advice.{key}: the advice would be for {year}, but the data run to {last_year}. "
            f"{remedy} to {last_year + 1} or later."
        )
    if settings.preliminary_catch not in (None, year == last_catch + 1):
        raise InputError(
            f"advice.year: it is {year} and the last catch is for {last_catch}, which contradicts "
            "preliminary_catch. Remove one of the two."
        )
    return year


def _with_tac(target: Target, year: int, advice_year: int, settings: AdviceSettings) -> Target:
    """Return a target with any multiple of the TAC as the weight that it stands for."""
    if target.kind != "tac":
        return target
    tac = amount_in(settings.tac, year)
    if tac is None or (year != advice_year - 1 and not isinstance(settings.tac, dict)):
        raise InputError(
            f"advice.tac: the intermediate year {year} takes its TAC, but tac has none for that year. "
            f"Add it, as in tac = {{{year} = 900}}."
        )
    return Target(settings.tac_for, target.value * tac)


def timeline(
    settings: AdviceSettings, last_catch: int, last_year: int, seems_preliminary: bool = False
) -> Timeline:
    """Return the years of the forecast.

    Args:
        settings: The table `advice`.
        last_catch: The last year with a catch.
        last_year: The year from whose estimates the forecast starts.
        seems_preliminary: Whether the data suggest that the assessment is made in `last_catch`.

    Raises:
        InputError: If the year of the advice is not after the data, or a year before it has no assumption.
    """
    year = _advice_year(settings, last_catch, last_year, seems_preliminary)
    years, targets = range(max(last_year, last_catch + 1), year), settings.intermediate_targets
    if not targets and len(years) == 1:
        targets = [STATUS_QUO]
    if not years and len(targets) == 1:  # It replaces the F that the preliminary catch gives.
        years = range(last_catch, year)
    if len(targets) != len(years):
        given = f"{len(targets)} targets" if len(targets) != 1 else "one target"
        raise InputError(
            f"advice.intermediate: the catch ends in {last_catch} and the advice is for {year}, so each "
            f"intermediate year ({spans(years or [last_catch])}) needs one assumption, but there "
            f"{'is' if len(targets) == 1 else 'are'} {given}. Give one for each year, as in "
            'intermediate = [{catch = 900}, "status_quo"], or bring the data up to date.'
        )
    if isinstance(settings.tac, dict) and amount_in(settings.tac, year - 1) is None:
        raise InputError(
            f"advice.tac: the advice is for {year}, but there is no TAC for the intermediate year "
            f"{year - 1}. Add it."
        )
    intermediate = {
        at: _with_tac(target, at, year, settings) for at, target in zip(years, targets, strict=True)
    }
    is_stated = settings.year is not None or settings.preliminary_catch is not None
    return Timeline(last_catch, year, intermediate, seems_preliminary and not is_stated)
