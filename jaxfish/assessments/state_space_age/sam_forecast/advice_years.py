"""The years that advice from SAM's forecast covers and averages over, which are checked without JAX."""

import numpy as np

from jaxfish.assessments.state_space_age.inputs import StateSpaceInputs
from jaxfish.assessments.state_space_age.sam_forecast import schedules
from jaxfish.assessments.state_space_age.sam_forecast.scenario import ScenarioArguments
from jaxfish.data.checks import spans
from jaxfish.errors import InputError
from jaxfish.management.advice.settings import AdviceSettings
from jaxfish.management.advice.timeline import Timeline, timeline
from jaxfish.management.advice.years import resolved_years
from jaxfish.management.targets import RECRUITMENT_METHODS

_USUAL_COUNTS = {"biology_years": 3, "selectivity_years": 3, "recruitment_years": 10}


def _last_catch(inputs: StateSpaceInputs) -> int:
    return int(inputs.years[inputs.has_catch][-1])


def _seems_preliminary(inputs: StateSpaceInputs) -> bool:
    """Return whether the latest survey is from the first half of the last year of catch.

    An assessment in the following year would then rest on a survey that is more than a year old.
    """
    surveys = (x for x in inputs.fleets if x.role == "survey")
    times = [(x.years + x.timing)[np.isfinite(x.values).any(1)].max(initial=0) for x in surveys]
    last = _last_catch(inputs)
    return last == inputs.years[-1] and bool(last < max(times, default=0) < last + 0.5)


def _timeline(inputs: StateSpaceInputs, settings: AdviceSettings) -> Timeline:
    return timeline(
        settings, _last_catch(inputs), int(inputs.years[-1]), _seems_preliminary(inputs)
    )


def averaged_years(inputs: StateSpaceInputs, settings: AdviceSettings) -> dict[str, range]:
    """Return the years that each of the settings `biology_years` and the like stands for."""
    first, last, chosen = int(inputs.years[0]), _last_catch(inputs), {}
    is_preliminary = _timeline(inputs, settings).is_preliminary
    for name, count in _USUAL_COUNTS.items():
        given = getattr(settings, name)
        # The recruitment of a year whose catch is preliminary is too uncertain to be a default.
        end = last - (given is None and name == "recruitment_years" and is_preliminary)
        years = chosen[name] = resolved_years(given or min(count, end - first + 1), end)
        if not years or years[0] < first or years[-1] > inputs.years[-1]:
            meaning = f"stands for {spans(years)}" if years else "ends before it begins"
            raise InputError(
                f"advice.{name}: it {meaning}, and the model's years are {spans(inputs.years)}."
            )
    return chosen


def scenario_of(inputs: StateSpaceInputs, settings: AdviceSettings) -> ScenarioArguments:
    """Return the arguments of SAM's forecast that these settings amount to, without any targets."""
    years = {name: [f"{x[0]}:{x[-1]}"] for name, x in averaged_years(inputs, settings).items()}
    return ScenarioArguments.model_construct(None, **years)


def checked_timeline(inputs: StateSpaceInputs, settings: AdviceSettings) -> Timeline:
    """Return the years of the forecast, or refuse the settings that it cannot follow."""
    if settings.future_recruitment in RECRUITMENT_METHODS:
        raise InputError(
            'advice.future_recruitment: for this model it is "resample", "geometric_mean", "mean", '
            '"median" or a number.'
        )
    scenario = scenario_of(inputs, settings)
    means, random = schedules.means(inputs, scenario), schedules.random(inputs, scenario)
    if lacking := [x for x in means if np.isnan(means[x]).any() and x not in random]:
        raise InputError(
            f"advice.biology_years: those years have no {lacking[0]}. Add an earlier year."
        )
    return _timeline(inputs, settings)
