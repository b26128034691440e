"""Fitting a checked study. This is the first import of JAX on the way to a result."""

import itertools
from collections.abc import Iterator

from jaxfish import progress
from jaxfish.assessments.case import Case, starts_of
from jaxfish.assessments.production import setup
from jaxfish.assessments.production.settings import ProductionSettings
from jaxfish.inference.fit import Fit, fit_all
from jaxfish.study.result import Result
from jaxfish.study.study import Study
from jaxfish.study.tabulate import assemble, tabulate


def cases(study: Study) -> Iterator[Case]:
    """A problem for each stock."""
    if isinstance(study.settings, ProductionSettings):
        for stock in study.stocks:
            yield setup.case(stock, study.settings)
    else:
        starts = starts_of(study.model, study.columns, study.settings)
        yield Case(study.settings.stock or "stock", starts, study.columns["year"].astype(int))


def fits(study: Study, workers: int | None = None) -> Iterator[tuple[Case, Fit]]:
    """Each stock's own fit, made in batches."""
    labelled, posed = itertools.tee(cases(study))
    found = fit_all((case.starts for case in posed), workers=workers)
    with progress.task("Fitting", len(study.stocks) or 1) as advance:
        for pair in zip(labelled, found, strict=True):
            yield pair
            advance(1)


def assess(study: Study, workers: int | None = None) -> Result:
    """Fit every stock."""
    return assemble(study, [tabulate(*pair) for pair in fits(study, workers)])
