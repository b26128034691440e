"""When each management scenario applies and what is caught until then, checked without JAX."""

from typing import NamedTuple

from jaxfish.assessments.continuous_production import option_faults
from jaxfish.assessments.continuous_production.options import Options
from jaxfish.data.periods import ROUNDING
from jaxfish.errors import InputError
from jaxfish.management.manage_settings import ManagementScenario, ManageSettings, ScenarioTimes


class Period(NamedTuple):
    """The times at which management begins and ends, and that at which the stock is then judged."""

    start: float
    end: float
    evaluation: float


class Target(NamedTuple):
    """What happens between the data and the management.

    Attributes:
        kind: "catch", "f", "f_fmsy" or "f_last".
        value: The catch, the F, or the multiple of FMSY or of the last F.
        start: The time at which it begins.
        span: Its length in years.
        sd_factor: The factor on the SD of a catch.
    """

    kind: str
    value: float
    start: float
    span: float = 1.0
    sd_factor: float = 1.0


def period_of(options: Options, scenario: ManagementScenario) -> Period:
    """Return a scenario's period, which is the study's unless the scenario has its own."""
    start, end = scenario.maninterval or options.management_interval
    usual = end if scenario.maninterval else options.spict.maneval or end
    return Period(start, end, scenario.maneval or usual)


def intermediate_catches(options: Options, scenario: ManagementScenario) -> tuple[Target, ...]:
    """Return the catches that a scenario puts between the last catch and the management."""
    last, factor = options.stock.catch_end, scenario.intermediate_sd_factor
    if (catch := scenario.intermediate_catch) is not None:
        return (Target("catch", catch, last, period_of(options, scenario).start - last, factor),)
    if (given := scenario.intermediate_catches) is None:
        return ()
    factors = given.sd_factors or [factor] * len(given.times)
    rows = zip(given.catches, given.times, given.spans, factors, strict=True)
    return tuple(sorted((Target("catch", *row) for row in rows), key=lambda x: x.start))


def _fault(options: Options, scenario: ManagementScenario) -> tuple[str, str] | None:
    """Return the argument of a scenario that does not suit the stock, with the cause, if there is one."""
    stock, period = options.stock, period_of(options, scenario)
    if fault := option_faults.management_fault(options, period[:2], period.evaluation):
        return fault
    catches, earliest = intermediate_catches(options, scenario), stock.catch_end
    name = "intermediatePeriodCatch" + ("" if scenario.intermediate_catches is None else "List")
    if catches and stock.points(period.start) == stock.points(earliest):
        return name, (
            f"the management begins at {period.start:g}, when the catches end, so there is no "
            "intermediate period. Set a later maninterval."
        )  # fmt: skip
    for _, _, start, span, _ in catches:
        is_inside = start > earliest - ROUNDING and start + span < period.start + ROUNDING
        if not (is_inside and stock.points(start + span) > stock.points(start)):
            return name, (
                f"its periods must lie between {stock.catch_end:g} and {period.start:g}, must not "
                "overlap, and must each last a step or more."
            )  # fmt: skip
        earliest = start + span
    return None


def _check(options: Options, settings: ManageSettings) -> None:
    """Refuse the times that do not suit the stock, under the name of the setting that gives them."""
    lines = []
    for name, scenario in settings.every_scenario().items():
        if fault := _fault(options, scenario):
            argument, cause = fault
            is_own = name in settings.custom and argument in settings.custom[name].changed()
            table = f"forecast.manage.custom.{name}" if is_own else "forecast.manage"
            lines.append(f"{table}.{argument}: {cause}")
    if lines:
        raise InputError("\n".join(dict.fromkeys(lines)))


def checked_times(options: Options, settings: ManageSettings) -> list[ScenarioTimes]:
    """Return the times of each scenario, or refuse those that do not suit the stock."""
    _check(options, settings)
    return [
        ScenarioTimes(
            *period_of(options, scenario)[:2],
            tuple((x.start, x.span, x.value) for x in intermediate_catches(options, scenario)),
        )
        for scenario in settings.every_scenario().values()
    ]
