"""The fit that a forecast continues, and what every forecast's summary says of it."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from pydantic import BaseModel

from jaxfish.files import JsonObject
from jaxfish.inference import plausible
from jaxfish.results import saving
from jaxfish.results.forecast import FORMAT
from jaxfish.results.saving import ForecastBasis
from jaxfish.results.status import stock_status
from jaxfish.study.study import Study
from jaxfish.workflows.fit import assess
from jaxfish.workflows.fit.tabulate import StockTables
from jaxfish.workflows.task import Task

if TYPE_CHECKING:
    from jaxfish.inference.fit import Fit
    from jaxfish.inference.posterior.result import Posterior


def fitted_afresh(
    study: Study, seed: int, workers: int | None
) -> tuple[ForecastBasis, "Fit | Posterior", StockTables]:
    """Fit a study of one stock. Return what a forecast needs, the fit or posterior, and its tables."""
    ((case, answer, part),) = assess.answers(study, workers, seed, {})
    part = assess.checked_part(study, case, answer, part, workers)
    record = part.record
    verdict = record["converged"], record["problems"], record["reported"], stock_status(record)
    return ForecastBasis(case, plausible.plausible(answer), *verdict), answer, part


def fit_of(task: Task[BaseModel], seed: int, workers: int | None) -> tuple[ForecastBasis, bool]:
    """Return the fit that the forecast continues, and whether it is a saved one."""
    study = task.study
    if fit := saving.restore_fit(next(assess.cases(study)), study.settings.method, task.saved):
        return fit, True
    return fitted_afresh(study, seed, workers)[0], False


def failures(fit: ForecastBasis, broken: int) -> list[str]:
    """Return the reasons why a forecast has not converged. `broken` counts the replicates with a NaN."""
    reasons = [] if fit.converged else ["The fit did not converge, so nothing here is reliable."]
    if broken:
        reasons.append(f"The stock was not a number in {broken} replicates.")
    return reasons


def doubts(fit: ForecastBasis) -> Iterator[str]:
    """Yield a problem if the data do not decide the stock's status."""
    if fit.status and (reasons := dict.fromkeys(fit.status.doubts.values())):
        yield (
            "The data do not decide the stock's status, so every catch and probability here rests "
            f"on the fit's assumptions. {' '.join(reasons)}"
        )


def summary_of(
    task: Task[BaseModel],
    seed: int,
    is_saved: bool,
    converged: bool,
    problems: Sequence[str],
    notes: Sequence[str],
) -> JsonObject:
    """Return the entries with which the summary of every forecast begins."""
    study = task.study
    if task.saved and not is_saved:
        notes = [
            *notes,
            "The saved fit is of other data or settings, so the study was fitted again.",
        ]
    return {
        "format": FORMAT,
        "command": "forecast",
        "model": study.model_name,
        "method": study.settings.method,
        "title": study.title,
        "unit": study.unit,
        "seed": seed,
        "converged": converged,
        "problems": [*problems],
        "notes": [*dict.fromkeys(notes)],
        "refitted": not is_saved,
    }
