"""Build JABBA's estimation problem from a stock and a study's settings."""

from collections.abc import Iterator

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.jabba import free_parameters
from jaxfish.assessments.jabba.auxiliary import Auxiliary
from jaxfish.assessments.jabba.catch_error import CATCH_ERRORS
from jaxfish.assessments.jabba.inputs import JabbaInputs, SeriesGroup
from jaxfish.assessments.jabba.model import Jabba
from jaxfish.assessments.jabba.settings import JabbaArguments, JabbaSettings
from jaxfish.assessments.production.build import calm, padded_series
from jaxfish.data.labels import ObservedColumn
from jaxfish.inference.optimise import OptimiserOptions
from jaxfish.inference.problem import YEAR_BLOCK, build_problem
from jaxfish.settings.stated_assumptions import StatedAssumptions

_OBSERVED = {
    "log_index": ObservedColumn("index"),
    "log_auxiliary": ObservedColumn("index", "auxiliary"),
}
_AXES = {
    "q": ("q_set",),
    "extra_sd": ("variance_set",),
    "auxiliary_q": ("auxiliary_series",),
    "auxiliary_sd": ("auxiliary_variance_set",),
}
_NEAR_BOUND = 3.0  # An initial q within this factor of its upper bound gets a caution.


def _logs_and_sds(group: SeriesGroup, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the logs of a group's values by year and series, and their known SDs.

    A year without a value has the series' median SD, with which a value would be predicted for it.
    """
    shape = len(years), padded_series(len(group.series))
    logs, sds = np.full(shape, np.nan), np.ones(shape)
    for series in group.series:
        rows, column = series.year - years[0], group.names.index(series.name)
        sds[:, column] = np.median(group.known_sd(series))
        logs[rows, column], sds[rows, column] = np.log(series.value), group.known_sd(series)
    return logs, sds


def columns(stock: JabbaInputs, arguments: JabbaArguments) -> dict[str, np.ndarray]:
    """Return the model's data columns."""
    data = {"year": stock.years, "catch": stock.catch}
    data["log_index"], data["known_sd"] = _logs_and_sds(stock.indices, stock.years)
    if arguments.add_catch_cv:
        data["catch_sd"] = stock.catch_sd
    if stock.auxiliary.series:
        data["log_auxiliary"], data["auxiliary_known_sd"] = _logs_and_sds(
            stock.auxiliary, stock.years
        )
    first_surveyed = min((int(x.year[0]) for x in stock.indices.series), default=0)
    if not arguments.proc_dev_all and first_surveyed > stock.years[0]:
        data["calm"] = calm(stock.years, first_surveyed, np.inf)
    return data


def _stated(arguments: JabbaArguments, years: np.ndarray) -> StatedAssumptions:
    """Return what the arguments state of the stock, which the check of its status must not vary."""
    changed, prior = set(arguments.changed()), arguments.b_prior
    depletion_years = [int(years[0])] if "psi.prior" in changed else []
    if prior is not None and prior.kind != "ffmsy":
        depletion_years.append(int(years[-1]) if prior.year == "NA" else prior.year)
    has_known_q = arguments.q1_prior is not None and arguments.q1_dist == "lnorm"
    return StatedAssumptions(
        (*depletion_years,), bool(changed & {"r.prior", "r.dist"}), True, has_known_q
    )


def _cautions(
    arguments: JabbaArguments, stock: JabbaInputs, parameters: free_parameters.Parameters
) -> Iterator[str]:
    """Yield a caution for each uniform prior whose upper bound is likely to matter in these units."""
    sets = free_parameters.shared_sets(stock)
    bounded = {"q": "q_bounds"} | (
        {"auxiliary_q": "qA_bounds"} if arguments.auxiliary_type == "effort" else {}
    )
    for name in bounded.keys() & parameters.keys():
        is_near = _NEAR_BOUND * np.asarray(parameters[name].start) > parameters[name].bounds[1]
        for label, number, near in zip(
            sets[name].labels, sets[name].numbers, is_near, strict=False
        ):
            if near and not (
                name == "q" and arguments.q1_prior and number == min(sets[name].numbers)
            ):
                yield (
                    f"The values of {label} are so large that JABBA's upper bound on {name} may set the "
                    f"size of the stock. Divide them by their mean, or raise {bounded[name]}."
                )


def assessment_problem(
    stock: JabbaInputs, settings: JabbaSettings, block: int = YEAR_BLOCK
) -> AssessmentProblem:
    """Return the stock's estimation problem, with its years padded to a multiple of `block`."""
    arguments, has_auxiliary = settings.jabba, bool(stock.auxiliary.series)
    model = Jabba(
        CATCH_ERRORS[arguments.catch_error] if arguments.add_catch_cv else None,
        Auxiliary(arguments.auxiliary_type, arguments.auxiliary_lag) if has_auxiliary else None,
        arguments.proc_dyn,
    )
    data = columns(stock, arguments)
    parameters, priors = free_parameters.declared(arguments, stock, data)
    plan = OptimiserOptions(settings.max_evaluations)
    problem = build_problem(model, data, parameters, priors, plan=plan, block=block)
    starts = problem, *map(problem.starting_at, free_parameters.other_starts(parameters))
    labels = {name: (sets.labels,) for name, sets in free_parameters.shared_sets(stock).items()}
    labels |= {"log_index": (stock.indices.names,), "log_auxiliary": (stock.auxiliary.names,)}
    return AssessmentProblem(
        stock.name,
        starts[: settings.starts],
        stock.years,
        labels,
        notes=stock.notes,
        cautions=tuple(sorted(_cautions(arguments, stock, parameters))),
        axes=_AXES,
        observed={name: column for name, column in _OBSERVED.items() if name in data},
        stated=_stated(arguments, stock.years),
    )
