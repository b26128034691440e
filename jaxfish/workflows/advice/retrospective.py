"""The retrospective pattern on an advice sheet."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from jaxfish import progress
from jaxfish.diagnostics import checks, stability
from jaxfish.diagnostics.refits import Refitter
from jaxfish.diagnostics.sources import sources
from jaxfish.inference.fit import repays_compilation
from jaxfish.results.sheet import cell
from jaxfish.study.study import Study
from jaxfish.workflows.advice.assessment import Assessment
from jaxfish.workflows.advice.context import Context
from jaxfish.workflows.diagnose.retrospective import retrospective


class Pattern(NamedTuple):
    """The peels' series, Mohn's rho of each, the graph's caption, and any caution."""

    table: pd.DataFrame | None = None
    mohn_rho: Mapping[str, float] = {}
    caption: str = ""
    cautions: tuple[str, ...] = ()


def pattern(study: Study, assessment: Assessment, context: Context, workers: int | None) -> Pattern:
    """Fit the study without each of its last years in turn, as `diagnose` does."""
    case, fit, peels = assessment.basis.case, assessment.mode, context.settings.peels
    titles = {"biomass": context.stock_name, "f": context.f_name, "recruitment": "recruitment"}
    if not (peels and fit.converged):
        return Pattern()
    compiled = repays_compilation(fit.problem, peels * len(case.starts))
    with progress.task("Fitting the retrospective peels"):
        peeled = retrospective(
            study, Refitter(case, fit, [*sources(case)], workers, 0, compiled), peels
        )
    is_sound = peeled.check.verdict == checks.PASS
    finding = peeled.check.finding
    for quantity, name in assessment.names.items():
        finding = re.sub(rf"(?<= for ){name}\b", titles[quantity], finding)
    cautions = () if is_sound else (f"The retrospective analysis needs a look. {finding}",)
    if not peeled.series:
        return Pattern(cautions=cautions)
    names = {name: quantity for quantity, name in assessment.names.items()}
    rows = pd.DataFrame(peeled.series, columns=stability.SERIES).astype({"run": int})
    table = rows[rows["quantity"].isin(names)].pivot(
        index=["run", "converged", "year"], columns="quantity", values="estimate"
    )
    table = (
        table.rename(columns=names)
        .rename_axis(["last_year", "peel_converged", "year"])
        .reset_index()
    )
    table = table.sort_values(["last_year", "year"], ascending=[False, True], ignore_index=True)
    rho = {names[name]: x for name, x in peeled.facts["mohn_rho"].items() if name in names}
    values = ", ".join(
        f"{cell(x, 'ratio').text or 'unknown'} for {titles[name]}" for name, x in rho.items()
    )
    caption = (
        "Each thin line is a fit without the later years, and the band is the full fit's. Mohn's rho "
        f"is {values}."
    )
    return Pattern(table.rename_axis(columns=None), rho, caption, cautions)
