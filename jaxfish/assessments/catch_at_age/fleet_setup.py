"""List a stock's fleets and surveys, and the selectivity curve that each uses in each year."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Literal

import numpy as np
from jaxtyping import Bool, Int

from jaxfish.assessments.catch_at_age.arrays import AgedStock
from jaxfish.assessments.catch_at_age.settings import FleetSettings, curve_name
from jaxfish.assessments.naming import SettingError, refuse_all
from jaxfish.data.checks import fold, spans
from jaxfish.data.observations import Observations
from jaxfish.population.curves import CurveParameter
from jaxfish.population.selectivity import FORMS, Selectivity, declared_by
from jaxfish.settings.common import unknown

BY_AGE = "by_age"
ALL_FORMS = (*FORMS, BY_AGE)


@dataclasses.dataclass(frozen=True)
class FleetOrSurvey:
    """One fleet or survey.

    A fleet that also has an index appears twice, as a fleet and as a survey, with one selectivity.
    """

    name: str
    is_fleet: bool
    index: Observations | None
    sampled: bool
    ages: Bool[np.ndarray, " age"]  # the ages that it can catch
    in_weight: bool
    samples_in_weight: bool
    timing: np.ndarray | Literal["average"]  # the fraction of each year at which it is made
    extra_sd: bool


@dataclasses.dataclass(frozen=True)
class Curves:
    """The selectivity curves, grouped by form, and the curve that each fleet or survey uses in each year.

    Attributes:
        forms: Each curve's form, as a built-in one's name or as the user's own.
        parameters: For each parameter but `at_age`, its declaration by each curve that has it.
    """

    names: tuple[str, ...]
    forms: tuple[str | Selectivity, ...]
    used: Int[np.ndarray, "year fleet"]
    taken: Bool[np.ndarray, "curve age"]  # whether any user of the curve can catch that age
    parameters: Mapping[str, Mapping[str, CurveParameter]]

    def having(self, parameter: str) -> list[str]:
        """Return the names of the curves whose form has this parameter."""
        if parameter == "at_age":
            return [x for x, form in zip(self.names, self.forms, strict=True) if form == BY_AGE]
        return [*self.parameters.get(parameter, ())]

    @property
    def equations(self) -> tuple[Selectivity, ...]:
        """The equation of each curve that has one. Those with a value for each age come after these."""
        return tuple(FORMS[x] if isinstance(x, str) else x for x in self.forms if x != BY_AGE)


def fleets_and_surveys(
    stock: AgedStock, chosen: Mapping[str, FleetSettings]
) -> tuple[FleetOrSurvey, ...]:
    """Return the fleets and then the surveys. `chosen` has each one's settings, by its folded name."""
    indices = {index.name for index in stock.indices}
    surveys = sorted({*indices, *(stock.samples.keys() - set(stock.fleets))}, key=str.casefold)
    refuse_all(
        setting_error
        for name in dict.fromkeys([*stock.fleets, *surveys])
        for setting_error in _setting_faults(stock, name, chosen.get(fold(name)))
    )
    roles = [(name, True) for name in stock.fleets] + [(name, False) for name in surveys]
    return tuple(
        _fleet_or_survey(stock, name, fleet, chosen.get(fold(name), FleetSettings()))
        for name, fleet in roles
    )


def _setting_faults(
    stock: AgedStock, name: str, series: FleetSettings | None
) -> Iterator[tuple[str, str]]:
    """Yield each setting of one fleet or survey that does not suit its data, with the cause."""
    index = next((x for x in stock.indices if x.name == name), None)
    fishes, where = name in stock.fleets, f"series.{name}"
    if series is None and index is None and not fishes:
        cause = unknown("fleet or index", name, [*stock.fleets, *(x.name for x in stock.indices)])
        yield (
            "series",
            f"{stock.samples[name].places[0]} has an age sample, but {cause} If it is a survey "
            f"with ages alone, give it a [series.{name}] table.",
        )
    series = series or FleetSettings()
    for key, applies, needs in (
        ("catch_units", fishes, "catch"),
        ("units", index is not None, "index"),
        ("extra_sd", index is not None, "index"),
        ("timing", index is not None or not fishes, "index"),
        ("composition_units", name in stock.samples or not fishes, "age samples"),
    ):
        if getattr(series, key) is not None and not applies:
            yield f"{where}.{key}", f"{name} has no {needs}, so this would have no effect."
    if series.ages and (series.ages[0] < stock.ages[0] or series.ages[1] > stock.ages[-1]):
        yield f"{where}.ages", f"the model has ages {spans(stock.ages)}."
    for year in series.blocks:
        if not stock.years[0] < year <= stock.years[-1]:
            yield (
                f"{where}.blocks.{year}",
                f"a later block must begin between {stock.years[0] + 1} and {stock.years[-1]}.",
            )
    if index is None:
        return
    if series.units is None:
        yield f"{where}.units", 'say whether this index is in "numbers" or in "weight".'
    if series.timing is not None and (index.time % 1).any():
        yield f"{where}.timing", "its years already have fractions. Use one or the other."
    if series.extra_sd is False and not index.log_sd.all():
        yield f"{where}.extra_sd", f"{name} needs a CV above 0 in every year for this."


def _fleet_or_survey(
    stock: AgedStock, name: str, is_fleet: bool, series: FleetSettings
) -> FleetOrSurvey:
    index = None if is_fleet else next((x for x in stock.indices if x.name == name), None)
    first, last = series.ages or stock.ages[[0, -1]]
    timing = np.full(len(stock.years), 0.0 if series.timing in (None, "average") else series.timing)
    if index is not None and (index.time % 1).any():
        timing[:] = np.median(index.time % 1)  # This is for age samples in years without a value.
        timing[index.time.astype(int) - stock.years[0]] = np.round(index.time % 1, 10)
    return FleetOrSurvey(
        name,
        is_fleet,
        index,
        name in stock.samples and is_fleet == (name in stock.fleets),
        (stock.ages >= first) & (stock.ages <= last),
        series.catch_units != "numbers" if is_fleet else series.units == "weight",
        series.composition_units == "weight",
        "average" if series.timing == "average" else timing,
        index is not None and (series.extra_sd or not index.log_sd.all()),
    )


def notes(every: tuple[FleetOrSurvey, ...]) -> Iterator[str]:
    """Yield a note for each index whose few CVs of 0 switch on an extra SD for all its years."""
    for index in (x.index for x in every if x.index is not None):
        if index.log_sd.any() and not index.log_sd.all():
            yield (
                f"{index.name} has a CV of 0 in {spans(index.time[index.log_sd == 0])}, so an extra "
                "SD is estimated for all its years. If those CVs are unknown, leave them empty."
            )


def _periods(
    fleet: FleetOrSurvey, series: FleetSettings, years: np.ndarray
) -> Iterator[tuple[int, str, str | Selectivity]]:
    """Yield each selectivity block's first year, the name for a new curve there, and the study's choice."""
    default = BY_AGE if fleet.ages.sum() == 1 else "logistic"
    for year, choice in sorted(
        ({int(years[0]): series.selectivity or default} | series.blocks).items()
    ):
        yield year, curve_name(fleet.name, year if series.blocks else None), choice


def curves(
    stock: AgedStock, every: tuple[FleetOrSurvey, ...], chosen: Mapping[str, FleetSettings]
) -> Curves:
    """Return the selectivity curves, and which of them each fleet or survey uses in each year.

    A block whose choice is a form gets a new curve. Any other block shares the curve, or follows the
    series, that it names.
    """
    periods = {
        x.name: [*_periods(x, chosen.get(fold(x.name), FleetSettings()), stock.years)]
        for x in every
    }
    new = [
        (name, choice)
        for entry in periods.values()
        for _, name, choice in entry
        if _is_form(choice)
    ]
    order = [*FORMS, *(form for _, form in new if not isinstance(form, str)), BY_AGE]
    new.sort(key=lambda curve: order.index(curve[1]))
    number = {fold(name): i for i, (name, _) in enumerate(new)}
    series = {fold(name): name for name in periods}

    def used_by(name: str, followers: tuple[str, ...]) -> np.ndarray:
        if name in followers:
            raise SettingError(
                f"series.{name}.selectivity", "it follows a series that follows it in turn."
            )
        used = np.zeros(len(stock.years), int)
        for year, entry, choice in periods[name]:
            later, target = stock.years >= year, fold(entry if _is_form(choice) else str(choice))
            if target in number:
                used[later] = number[target]
            elif target in series:
                used[later] = used_by(series[target], (*followers, name))[later]
            else:
                valid = [*ALL_FORMS, *periods, *(x for x, _ in new)]
                raise SettingError(f"series.{name}", unknown("selectivity", str(choice), valid))
        return used

    used = np.column_stack([used_by(x.name, ()) for x in every])
    users = (used[..., None] == np.arange(len(new))).any(0).T
    names, forms = zip(*new, strict=True)
    taken = users @ np.array([x.ages for x in every])
    return Curves(names, forms, used, taken, _parameters(new, stock.ages))


def _is_form(choice: str | Selectivity) -> bool:
    return not isinstance(choice, str) or choice in ALL_FORMS


def setting_of(curve: str) -> str:
    """Return the setting that gives the form of the curve with this name."""
    return f"series.{curve.rpartition(':')[0] or curve}.selectivity"


def _parameters(
    forms: list[tuple[str, str | Selectivity]], ages: np.ndarray
) -> dict[str, dict[str, CurveParameter]]:
    """Return each parameter's declaration by each of these named curves that has it.

    Curves of different forms may share a name, as elements of one array, if it is on the same scale.
    """
    parameters: dict[str, dict[str, CurveParameter]] = {}
    for curve, form in (x for x in forms if x[1] != BY_AGE):
        try:
            declared = declared_by(FORMS[form] if isinstance(form, str) else form, ages)
        except ValueError as error:
            raise SettingError(setting_of(curve), f"{error}.") from None
        for name, parameter in declared.items():
            by_curve = parameters.setdefault(name, {})
            by_curve[curve] = parameter
            if len({(x.signed, x.fixed) for x in by_curve.values()}) > 1:
                raise SettingError(
                    setting_of(curve),
                    f"the curve of {next(iter(by_curve))} also has a parameter {name}, and only one of "
                    "the two is signed or fixed. Declare them alike, or choose another name.",
                )
    return parameters
