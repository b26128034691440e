"""Gaps in the index that leave a production stock's status open, whatever a fit says."""

import numpy as np

from jaxfish.assessments.production.index_trends import has_contrast, observed_rows
from jaxfish.inference.problem import Problem
from jaxfish.settings.stated_assumptions import StatedAssumptions

LATE_START = 5  # years of catch before the first index value
EARLY_END = 10  # years of catch after the last one


def _log_indices(problem: Problem) -> np.ndarray:
    """Return the logs of the indices, with the catch per effort as one more if effort is fitted."""
    logs, cpue = problem.columns["log_index"], problem.columns.get("log_cpue")
    if cpue is None:
        return logs
    logs = np.pad(logs.reshape(len(logs), -1, logs.shape[-1]), [(0, 0), (0, 0), (0, 1)])
    logs[..., -1] = np.nan
    logs[:, 0, -1] = cpue
    return logs


def index_years(problem: Problem) -> tuple[int, int]:
    """Return the first and the last year with a value of any index."""
    years = problem.columns["year"][observed_rows(_log_indices(problem))]
    return int(years[0]), int(years[-1])


def is_index_anchored(problem: Problem, stated: StatedAssumptions) -> bool:
    """Return whether the study states the depletion during the index, or shortly before it."""
    first, _ = index_years(problem)
    return any(year > first - LATE_START for year in stated.depletion_years)


def first_depletion_setting(problem: Problem) -> str:
    """Return the name under which a study gives the first year's depletion a prior."""
    if "initial_depletion" in problem.values:
        return "initial_depletion"
    return f"depletion[{problem.columns['year'][0]:.0f}]"


def data_gap(problem: Problem, stated: StatedAssumptions) -> str | None:
    """Return the sentences that say why these data cannot decide the status, or None if they may.

    An index that ended long ago leaves the status to a projection. One without contrast says only that
    the stock is where it was when the index began. A prior of the study's can fill either gap.
    """
    years = problem.columns["year"][: int(problem.steps)]
    start, end = int(years[0]), int(years[-1])
    first, last = index_years(problem)
    if end - max([last, *stated.depletion_years]) >= EARLY_END:
        return (
            f"The index ends in {last}, {end - last} years before the catch, so the status is a "
            "projection that turns on the productivity assumed since then. A recent value of the "
            "index would settle it."
        )
    is_anchored = stated.catchability or is_index_anchored(problem, stated)
    if is_anchored or has_contrast(_log_indices(problem)):
        return None
    if first - start >= LATE_START:
        finding = f"The index begins in {first}, {first - start} years after the catch, and shows"
        setting = f"depletion[{first}]"
    else:
        finding, setting = "The index shows", first_depletion_setting(problem)
    return (
        f"{finding} no change beyond its noise, so the status turns on the depletion assumed for "
        f"{first}. Evidence of that depletion, given as a prior on {setting}, would settle it, as "
        "would an index that covers a rise or fall of the stock."
    )
