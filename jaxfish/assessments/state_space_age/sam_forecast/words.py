"""What SAM's forecast says of itself: its method, its assumptions, and the targets that it missed."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxfish.assessments.peer_forecast import Assumed, Scenario
from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs
from jaxfish.assessments.state_space_age.sam_forecast import schedules
from jaxfish.assessments.state_space_age.sam_forecast.last_years import LastYears
from jaxfish.assessments.state_space_age.sam_forecast.scenario import ScenarioArguments, Target
from jaxfish.assessments.state_space_age.sam_forecast.settings import SamForecast
from jaxfish.data.checks import spans
from jaxfish.inference.verdict import listed
from jaxfish.management.targets import SERIOUS_SHARE

_NAMES = ScenarioArguments.names()
_SAME_SSB, _NEAR_SSB = 1e-3, 0.05  # relative differences from the target nextssb
# An F before the advice that differs from the fit's by this factor suggests a wrong unit.
_FAR_FROM_FIT = 10.0
_BEFORE_ADVICE = {"f": "F", "catch": "Catch", "landings": "Landings"}


def has_noise_in_f(scenario: ScenarioArguments) -> bool:
    """Return whether F follows its random process. A stated selectivity turns that off."""
    return scenario.has_noise_in_f is not False and not (
        scenario.selectivity or scenario.selectivity_years
    )


def method(arguments: SamForecast) -> str:
    """Return the sentences that say how the numbers were made."""
    if arguments.deterministic:
        return "These are the values of SAM's forecast at the fit's estimates, without any error."
    return (
        f"These are the medians and 95% intervals of {arguments.nosim:,} replicates of SAM's forecast. A "
        "target is met by the median, except that catchval.exact is met by every replicate."
    )


def remark(
    targets: Sequence[Target], years: range, misses: Sequence[tuple[float, str]], ssb: np.ndarray
) -> tuple[str, bool]:
    """Return the sentences on the targets that a scenario missed, and whether it counts as meeting them.

    `misses` has each year's share of the replicates that missed, with the cause.
    """
    sentences, is_met = [], True
    for t, (target, (share, cause)) in enumerate(zip(targets, misses, strict=True)):
        stated = f"{_NAMES[target.kind]} = {target.value:,.7g} for {years[t]}"
        if share:
            where = f" in {share:.1%} of the replicates" if share < 1 else ""
            sentences.append(f"The target {stated} is not met{where}, since {cause}.")
            is_met &= share <= SERIOUS_SHARE
        elif target.kind == "nextssb" and t + 1 < len(years):
            reached = np.median(ssb[:, t + 1])
            if abs(reached - target.value) > _SAME_SSB * target.value:
                sentences.append(
                    f"The target {stated} leaves an SSB of {reached:,.0f}, since SAM aims at it with the "
                    f"biology of {years[t]}."
                )
                is_met &= abs(reached - target.value) <= _NEAR_SSB * target.value
    return " ".join(sentences[:5]), bool(is_met)


def _selectivity(
    scenario: ScenarioArguments, inputs: StateSpaceInputs, is_deterministic: bool
) -> str:
    if scenario.selectivity:
        return "After the base year it is customSel."
    if scenario.selectivity_years:
        years = inputs.years[schedules.chosen_years(inputs, scenario.selectivity_years)]
        return f"After the base year it is that of the mean F at age in {spans(years)}."
    if "separable" in inputs.f_structures:
        return "It follows the fitted autoregressions of the separable F, without their noise."
    if has_noise_in_f(scenario) and not is_deterministic:
        return "It begins as the base year's, and F at age then follows its fitted random walk."
    return "It stays that of the base year."


def assumptions(
    scenario: ScenarioArguments,
    inputs: StateSpaceInputs,
    recruits: np.ndarray,
    outcome: Scenario,
    advice_year: int,
    is_deterministic: bool,
) -> Iterator[Assumed]:
    """Yield what one scenario assumes. `recruits` are the estimates that its recruitment is drawn from."""
    base_year = int(outcome.years[0])
    yield Assumed(
        "Base year",
        f"The stock starts from the fit's N and F in {base_year}, the first target's year.",
    )
    for t, target in enumerate(scenario.targets()[: advice_year - base_year]):
        basis = f"It follows from the target {_NAMES[target.kind]} = {target.value:,.7g}."
        for quantity in filter(outcome.values.__contains__, _BEFORE_ADVICE):
            value = float(np.median(outcome.values[quantity][:, t]))
            yield Assumed(f"{_BEFORE_ADVICE[quantity]} in {base_year + t}", basis, value)
    chosen = schedules.chosen_years(
        inputs, scenario.recruitment_years, schedules.USUAL_RECRUITMENT_YEARS
    )
    estimates = f"the estimates for {spans(inputs.years[chosen])}"
    if is_deterministic:
        yield Assumed(
            f"Recruitment after {base_year}",
            f"It is the arithmetic mean of {estimates}.",
            recruits.mean(),
        )
    else:
        basis = f"Each replicate draws from {estimates}. This is their median."
        yield Assumed(f"Recruitment after {base_year}", basis, float(np.median(recruits)))
    yield Assumed("Selectivity", _selectivity(scenario, inputs, is_deterministic))
    chosen = schedules.chosen_years(inputs, scenario.biology_years, schedules.USUAL_BIOLOGY_YEARS)
    basis = f"Where the files end, they are the mean of {spans(inputs.years[chosen])}."
    if names := schedules.random(inputs, scenario):
        basis += f" But the fitted random process gives {listed(names)}."
    yield Assumed("Weights, maturity and M", basis)


def merged(by_scenario: Mapping[str, Sequence[Assumed]]) -> Iterator[Assumed]:
    """Yield each assumption once. One that only some scenarios make is named with them."""
    owners: dict[str, tuple[Assumed, list[str]]] = {}
    for name, rows in by_scenario.items():
        for row in rows:
            owners.setdefault(repr(row), (row, []))[1].append(name)
    order = [*dict.fromkeys(row.name for row, _ in owners.values())]
    for row, names in sorted(owners.values(), key=lambda x: order.index(x[0].name)):
        others = [name for name in by_scenario if name not in names]
        whose = f"all but {listed(others)}" if len(others) < len(names) else listed(names)
        yield row._replace(name=f"{row.name} ({whose})") if others else row


def _cautions(
    targets: Sequence[Target],
    outcome: Scenario,
    advice_year: int,
    fitted_f: float,
    is_separable: bool,
) -> Iterator[str]:
    """Yield the cautions of one scenario. `fitted_f` is the fit's Fbar in its base year."""
    medians = np.median(outcome.values["f"], 0)
    for target, year, f in zip(targets, outcome.years, medians, strict=True):
        is_early = year < max(advice_year, outcome.years[1])
        is_far = not fitted_f / _FAR_FROM_FIT < f < fitted_f * _FAR_FROM_FIT
        if is_early and is_far and f > 0 and target.kind != "fscale":
            yield (
                f"The target {_NAMES[target.kind]} for {year} gives an F of {f:.3g}, but the fit has "
                f"{fitted_f:.3g} in {outcome.years[0]}. Check the target, its unit and its year."
            )
    if is_separable and any(x.kind == "fscale" for x in targets[1:]):
        yield (
            "As in SAM's forecast, the level of a separable F drifts with the opposite intercept to the "
            "fit's, so an fscale of 1 does not keep F. Use fval after the base year."
        )


def problems(
    stated: Mapping[str, ScenarioArguments],
    scenarios: Mapping[str, Scenario],
    inputs: StateSpaceInputs,
    fit: LastYears,
    advice_year: int,
) -> Iterator[str]:
    """Yield a caution for each early target that suggests a slip, and for a quirk of SAM's that misleads."""
    owners: dict[str, list[str]] = {}
    is_separable = "separable" in inputs.f_structures
    for name, outcome in scenarios.items():
        fitted_f = fit.mean_f(int(inputs.years[-1] - outcome.years[0]))
        for caution in _cautions(
            stated[name].targets(), outcome, advice_year, fitted_f, is_separable
        ):
            owners.setdefault(caution, []).append(name)
    yield from (f"{listed(names)}: {caution}" for caution, names in owners.items())
