"""Fit the retrospective peels of a study, and measure their pattern by Mohn's rho."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.diagnostics import checks, stability
from jaxfish.diagnostics.checks import Check
from jaxfish.diagnostics.refits import Refitter
from jaxfish.diagnostics.sources import sources
from jaxfish.errors import InputError
from jaxfish.files import JsonObject
from jaxfish.inference.fit import Fit
from jaxfish.study.study import Study
from jaxfish.workflows.diagnose import peels
from jaxfish.workflows.fit import assess


class Retrospective(NamedTuple):
    """The peels' rows of `stability.SERIES`, their entries in diagnostics.json, and the verdict on them."""

    series: list[list[object]]
    facts: JsonObject
    check: Check


def _peel_cases(
    study: Study, refitter: Refitter, years: Mapping[int, int]
) -> tuple[dict[int, AssessmentProblem], dict[int, str]]:
    """Return the peels by the number of years dropped and, by year, why others could not be built."""
    built, causes, last = {}, {}, int(refitter.case.years[refitter.last])
    for back, year in years.items():
        try:
            built[back] = peels.peeled(
                study, refitter.case, last, back, refitter.fit.names("series")
            )
        except InputError as error:
            causes[year] = re.sub(r"^The study up to -?\d+[:,] ", "", str(error).split("\n")[0])
    return built, causes


def _fitted_peels(
    refitter: Refitter, built: Mapping[int, AssessmentProblem], lacks: Mapping[int, list[str]]
) -> dict[int, Fit]:
    """Fit the peels. A parameter that only a missing series informs is held at its initial value."""
    pairs = assess.fit_with_revisions([*built.values()], refitter.workers, refitter.compiled)
    return {
        back: refitter.fitted([case.starts])[0] if lacks[back] and not fit.converged else fit
        for back, (case, fit) in zip(built, pairs, strict=True)
    }


def _mohn_rho(refitter: Refitter, name: str, fits: Mapping[int, Fit]) -> float:
    """Return Mohn's rho of one series. `fits` holds each peel by the row of its last year."""
    series = refitter.case.peeled.get(name, name)
    rows = [x - (name in refitter.case.unfinished and name == "recruitment") for x in fits]
    full = refitter.fit.get("series", series).estimate[rows]
    last = [
        fit.get("series", series).estimate[t] for fit, t in zip(fits.values(), rows, strict=True)
    ]
    return stability.mohn_rho(full.tolist(), last, [fit.converged for fit in fits.values()])


def retrospective(study: Study, refitter: Refitter, count: int) -> Retrospective:
    """Fit the study without its last year, without its last two, and so on up to `count` years."""
    case = refitter.case
    last_row = len(case.years) - 1 if case.peeled_whole else refitter.last
    years = {back: int(case.years[0]) + last_row - back for back in range(1, count + 1)}
    built, causes = _peel_cases(study, refitter, years)
    facts: JsonObject = {"unposed_peels": [{"year": k, "cause": x} for k, x in causes.items()]}
    if not built:
        return Retrospective([], facts, checks.skipped(checks.unposed_peels(causes)))
    kept = {back: {x.name for x in sources(peel)} for back, peel in built.items()}
    lacks = {k: [x.name for x in refitter.sources if x.name not in kept[k]] for k in built}
    fits = _fitted_peels(refitter, built, lacks)
    series = [
        row
        for back, fit in fits.items()
        for row in stability.series_rows(
            refitter, "retrospective", str(years[back]), fit, last_row - back + 1
        )
    ]
    by_row = {last_row - back: fit for back, fit in fits.items()}
    facts["mohn_rho"] = {
        name: _mohn_rho(refitter, name, by_row) for name in stability.shown(refitter)
    }
    facts["peels"] = [
        {"year": years[k], "converged": x.converged, "objective": x.objective, "lacks": lacks[k]}
        for k, x in fits.items()
    ]
    check = checks.retrospective(
        facts["mohn_rho"],
        [*case.peeled] or refitter.quantities,
        {years[back]: fit.converged for back, fit in fits.items()},
        causes,
        {years[back]: names for back, names in lacks.items()},
    )
    return Retrospective(series, facts, check)
