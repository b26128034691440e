"""Run every diagnostic check of one stock's fit."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxfish import progress
from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.diagnostics import checks, profiles, residuals, stability
from jaxfish.diagnostics.checks import Check
from jaxfish.diagnostics.refits import Refitter
from jaxfish.diagnostics.settings import PARTS, DiagnoseSettings
from jaxfish.diagnostics.sources import sources
from jaxfish.errors import InputError
from jaxfish.files import JsonObject, as_json_values
from jaxfish.inference.fit import repays_compilation
from jaxfish.population.proxies import point_names_of
from jaxfish.results.diagnosis import FORMAT, Diagnosis
from jaxfish.workflows.diagnose import influences
from jaxfish.workflows.diagnose.retrospective import retrospective
from jaxfish.workflows.fit import assess
from jaxfish.workflows.fit.tabulate import tabulate
from jaxfish.workflows.task import Task


class _Run:
    """A diagnosis in progress. Each of `PARTS` is a method that adds its tables, facts and checks."""

    def __init__(self, task: Task[DiagnoseSettings], refitter: Refitter) -> None:
        self.study, self.settings, self.refitter = task.study, task.settings, refitter
        self.year = int(refitter.case.years[refitter.last])
        self.series = [
            *stability.series_rows(refitter, "fit", "fit", refitter.fit, len(refitter.case.years))
        ]
        self.tables: dict[str, pd.DataFrame] = {}
        self.facts: JsonObject = {"mohn_rho": {}}
        self.checks: dict[str, Check] = {}

    def residuals(self) -> None:
        refitter = self.refitter
        rows = self.tables["residuals"] = residuals.table(
            refitter.fit, refitter.sources, refitter.seed, refitter.workers
        )
        tests = {
            str(name): residuals.tests(of_series)
            for name, of_series in rows.groupby("series", sort=False)
        }
        self.facts["residuals"] = tests
        self.checks |= {f"residual_{name}": x for name, x in checks.of_residuals(tests, rows)}
        indices = [x.name for x in refitter.sources if x.kind == "index"]
        self.facts["spell"] = residuals.spell(rows[rows["series"].isin(indices)])
        self.checks["residual_spell"] = checks.spell(self.facts["spell"])

    def retrospective(self) -> None:
        peeled = retrospective(self.study, self.refitter, self.settings.peels)
        self.series += peeled.series
        self.facts |= peeled.facts
        self.checks["retrospective"] = peeled.check

    def hindcast(self) -> None:
        rows = self.tables["hindcast"] = stability.hindcast(self.refitter, self.settings.peels)
        groups = rows.groupby("series", sort=False)
        self.facts["mase"], adjusted = (
            {str(name): stability.mase(of_series, least) for name, of_series in groups}
            for least in (0.0, checks.LEAST_NAIVE)
        )
        lacks = stability.lacking_in_hindcast(self.refitter, self.settings.peels)
        self.facts["hindcast_peels"] = [{"year": k, "lacks": x} for k, x in lacks.items()]
        check = checks.hindcast(self.facts["mase"], adjusted)
        self.checks["hindcast"] = check._replace(
            finding=" ".join([check.finding, *checks.lacking_series(lacks)])
        )

    def profiles(self) -> None:
        places = profiles.places(self.refitter, self.settings.profile)
        by_name = {name: profiles.profile(self.refitter, name, at) for name, at in places.items()}
        self.tables["profiles"] = pd.DataFrame(
            [x for rows, _ in by_name.values() for x in rows], columns=profiles.COLUMNS
        )
        self.facts["profiles"] = {name: facts for name, (_, facts) in by_name.items()}
        self.checks["profiles"] = checks.profiles(self.facts["profiles"])

    def jitter(self) -> None:
        rows = self.tables["jitter"] = stability.jitter(
            self.refitter, self.settings.jitters, self.settings.jitter_sd
        )
        self.checks["jitter"] = checks.jitter(
            rows, self.refitter.fit.objective, self.refitter.fit.converged
        )

    def leave_one_out(self) -> None:
        self.series += stability.leave_one_out(self.refitter)
        rows = pd.DataFrame(self.series, columns=stability.SERIES)
        self.checks["leave_one_out"] = checks.leave_one_out(
            rows, self.refitter.quantities[0], self.year
        )

    def self_test(self) -> None:
        count = self.settings.replicates or self.study.spec.usual_self_tests
        rows = self.tables["self_test"] = stability.self_test(self.refitter, count)
        scores = {}
        for name, every in rows[rows["truth"] != 0].groupby("quantity", sort=False):
            converged = every[every["converged"]]
            errors = converged["estimate"] / converged["truth"] - 1
            scores[str(name)] = {
                "converged": len(converged) / len(every),
                "bias": errors.median(),
                "bias_error": 0.93
                * (errors.quantile(0.75) - errors.quantile(0.25))
                / math.sqrt(len(converged) or 1),
                "coverage": converged["truth"]
                .between(converged["lower"], converged["upper"])
                .mean(),
            }
        self.facts["self_test"], self.checks["self_test"] = scores, checks.self_test(scores, count)

    def influence(self) -> None:
        try:
            rows, values = influences.table(self.study, self.refitter)
        except InputError as error:  # such as a user's model that cannot be projected
            cause = str(error).partition("\n")[0]
            self.checks["influence"] = checks.skipped(
                f"It needs next year's catch at FMSY. {cause}"
            )
            return
        self.tables["influence"], self.facts["influence"] = rows, values
        if np.isfinite(rows.loc[rows["kind"] != "samples", [*values]]).all(axis=None):
            f_point = point_names_of(self.study.settings)[1]
            self.checks["influence"] = checks.influence(rows, [*values][-1], f_point)
        else:
            self.checks["influence"] = checks.skipped(
                "The reference points have no derivative at this fit."
            )


def _searches(task: Task[DiagnoseSettings], case: AssessmentProblem) -> int:
    """Return about how many searches the checks need. One that starts near its optimum counts as half."""
    settings = task.settings
    by_part = {
        "retrospective": settings.peels * len(case.starts),
        "hindcast": 2 * settings.peels,
        "profiles": 17 * len(settings.profile or range(2)),
        "jitter": settings.jitters,
        "self_test": (settings.replicates or task.study.spec.usual_self_tests) // 2,
    }
    return sum(count for part, count in by_part.items() if part in settings.checks)


def diagnose(task: Task[DiagnoseSettings], seed: int, workers: int | None) -> Diagnosis:
    """Fit one stock, run the checks that its settings ask for, and return the diagnosis.

    If the fit did not converge, only the jitter is run, to try other initial values.
    """
    study, ((case, fit),) = task.study, assess.fits(task.study, workers)
    record = tabulate(case, fit).record
    compiled = repays_compilation(fit.problem, _searches(task, case))
    run = _Run(task, Refitter(case, fit, [*sources(case)], workers, seed, compiled))
    profiles.places(
        run.refitter, task.settings.profile
    )  # a misspelt name is refused before the work
    run.checks["convergence"] = checks.convergence(fit.converged, record["problems"])
    unsettled, by_series = (
        "The fit did not converge.",
        ("retrospective", "leave_one_out", "self_test"),
    )
    run.checks["precision"] = (
        checks.precision(run.refitter) if fit.converged else checks.skipped(unsettled)
    )
    with progress.task("Checking the fit", 100 * len(PARTS)) as advance, np.errstate(all="ignore"):
        for part in PARTS:
            method: Callable[[], None] = getattr(run, part)
            if part not in task.settings.checks:
                run.checks[part] = checks.skipped("It was not asked for.")
            elif not (fit.converged or (part == "jitter" and math.isfinite(fit.objective))):
                run.checks[part] = checks.skipped(unsettled)
            elif part in by_series and not run.refitter.quantities:
                run.checks[part] = checks.skipped("The model reports no yearly series.")
            elif not run.refitter.sources and part not in ("profiles", "jitter"):
                run.checks[part] = checks.skipped("The model is fitted to no observations.")
            else:
                method()
            advance(100)
    notes = ["These checks are of the posterior's mode."] if study.settings.method == "nuts" else []
    summary = {
        "format": FORMAT,
        "command": "diagnose",
        "model": study.model_name,
        "title": study.title,
        "unit": study.unit,
        "seed": seed,
        "converged": fit.converged,
        "problems": record["problems"],
        "notes": [*dict.fromkeys([*study.notes, *case.notes, *notes])],
        "objective": fit.objective,
        "year": run.year,
        "quantities": run.refitter.quantities,
        "priors": record["priors"],
        "checks": {name: x._asdict() for name, x in run.checks.items()},
    }
    tables = run.tables | {"series": pd.DataFrame(run.series, columns=stability.SERIES)}
    return Diagnosis(as_json_values(summary | run.facts), tables)
