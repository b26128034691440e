"""The steps of a forecast, from a study or a saved fit to its tables and summary."""

import contextlib
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from jaxfish.management.forecast.advice_rule import Advice, advise
from jaxfish.management.targets import NEEDING_POINTS, SERIOUS_SHARE, STANDARD, ForecastSettings
from jaxfish.results.forecast import Forecast, number
from jaxfish.results.status import status_basis
from jaxfish.workflows.forecast import checks, management, missed_targets, plans
from jaxfish.workflows.forecast.advice import ReplicateScenarios, follows_spict, scenarios_for_rule
from jaxfish.workflows.forecast.assumptions import Assumptions
from jaxfish.workflows.forecast.basis import doubts, failures, fit_of, summary_of
from jaxfish.workflows.forecast.replicates import Plan, Projector
from jaxfish.workflows.forecast.tables import Tables
from jaxfish.workflows.projection_start import projection_start
from jaxfish.workflows.task import Task

_SCHEDULES = "spawners_per_recruit", "selected_age"


class _Run:
    """One forecast of a fit. Its replicates are projected when it is made."""

    def __init__(
        self, task: Task[ForecastSettings], projector: Projector, stack: contextlib.ExitStack
    ) -> None:
        self.task, self.projector, self.settings = task, projector, projector.settings
        self.fit, start = projector.basis, projector.start
        self.basis = status_basis(["b_bspr"] if projector.by_spr else [], self.fit.estimates)
        self.at = len(projector.intermediate)  # the position of the year of the advice
        self.years = start.year + np.arange(self.at + self.settings.years)

        fitted, self.facts = projector.fitted()
        self.history = pd.DataFrame(fitted, start.year + np.arange(-len(fitted["f"]), 0))
        self.last_catch = float(fitted["catch"][-1])
        self.has_fmsy = start.has_points and self.facts["has_fmsy"] > 0
        self.has_points = self.has_fmsy or projector.by_spr
        self.plans = plans.options(self.settings, self.basis, self.has_points)

        scenarios = ReplicateScenarios(projector, self.basis)
        self.usual_option = self.basis.fishing_point if self.has_points else "Status quo F"
        catches = self.settings.catches
        if catches is None:
            usual = np.median(scenarios.outcomes(self.plans[self.usual_option][0])["catch"])
            catches = plans.constant_catches(max(usual, 0.6 * self.last_catch))
        self.advice = self._advise(scenarios)
        for name, advice in self.advice.items():
            self.plans[name] = [
                {"catch": advice.catch},
                *(self.plans[name][1:] or self.plans[name]),
            ]

        fleets = self.fit.case.labels.get("_catch", ((),))[0]
        self.tables = Tables([*self.plans], catches, self.years, fleets, self.basis)
        stack.callback(self.tables.close)
        every: list[Plan] = [*self.plans.values(), *([{"catch": x}] for x in catches)]
        usual_row = self.tables.names.index(self.usual_option)
        kept: dict[str, list[np.ndarray]] = {}
        for future, history, _ in projector.chunks(every, self.settings.years):
            self.tables.add(future)
            values = {f"last_{name}": history[name][:, -1] for name in ("biomass", "f")}
            values |= {
                name: future[name][:, usual_row, -1] for name in _SCHEDULES if name in future
            }
            for name, x in values.items():
                kept.setdefault(name, []).append(x.copy())
        self.typical = {name: np.median(np.concatenate(x)) for name, x in kept.items()}

    def _advise(self, replicates: ReplicateScenarios) -> dict[str, Advice]:
        """Return the advice of each option that begins with the hockey stick."""
        ruled = {name: plan[0] for name, plan in self.plans.items() if "hockey_stick" in plan[0]}
        if not ruled:
            return {}
        scenarios = scenarios_for_rule(self.task.study, self.projector, replicates)
        return {
            name: advise(scenarios, self.settings, x["hockey_stick"]) for name, x in ruled.items()
        }

    @property
    def not_shown(self) -> list[str]:
        """The options that are left out of what is printed. A proxy takes the place of FMSY there."""
        return ["FMSY"] if self.projector.by_spr and "FMSY" not in self.settings.options else []

    def _missed(self, option: str) -> missed_targets.Missed:
        shares = self.tables.misses[self.tables.names.index(option)] / self.tables.count
        targets = self.projector.targets(self.plans[option])
        remark, share = missed_targets.missed(
            shares[self.at :], targets[self.at :], self.years[self.at :]
        )
        if option in self.advice and not self.advice[option].is_safe:
            remark, share = f"The safeguard is not met even without fishing. {remark}".strip(), 1.0
        return missed_targets.Missed(remark, share)

    def _without_undefined(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table with empty columns where a reference point or a probability is not defined."""
        missing = [] if self.has_fmsy else [x for x in table if "msy" in x]
        if self.settings.deterministic or not self.has_points:
            missing += [x for x in table if x.startswith("p_") and x != "p_taken"]
        return table.assign(**dict.fromkeys(missing, np.nan))

    def options(self) -> pd.DataFrame:
        """Return the table of options, with whether each one met its targets."""
        table = self.tables.options(self.at, self.settings.limit, self.last_catch)
        missed = {name: self._missed(name) for name in self.plans}
        remarks = {name: x.remark for name, x in missed.items()}
        for name in self.not_shown:
            remarks[name] = f"{self._fmsy_beside_proxy()} {remarks[name]}".strip()
        return self._without_undefined(table).assign(
            target_met=[x.share <= SERIOUS_SHARE for x in missed.values()],
            remark=[*remarks.values()],
        )

    def series(self) -> pd.DataFrame:
        """Return the table of series."""
        table = self.tables.series()
        if self.has_fmsy:
            return table
        return table[~table["quantity"].isin(["b_bmsy", "f_fmsy"])].reset_index(drop=True)

    def kobe(self) -> pd.DataFrame:
        """Return the Kobe strategy matrix."""
        return self._without_undefined(self.tables.kobe(self.at))

    def assumptions(self, series: pd.DataFrame) -> Assumptions:
        """Return what the table of assumptions is made from."""
        shown = series[~series["option"].isin(self.not_shown)]
        medians = shown.set_index(["option", "year", "quantity"])["estimate"].unstack()
        return Assumptions(
            self.task.study,
            self.settings,
            self.basis,
            self.history,
            self.facts,
            medians,
            self.usual_option,
            self.typical,
        )

    def _fmsy_beside_proxy(self) -> str:
        proxy = f"{self.basis.fishing_point} ({number(self.facts['fspr'])})"
        if not self.has_fmsy:
            return f"Yield has no maximum, so FMSY does not exist. The stock is judged by {proxy}."
        fmsy = f"FMSY ({number(self.facts['fmsy'])})"
        if self.task.study.settings.has_stock_recruit_curve:
            return f"The stock is judged by {proxy}, and not by {fmsy}."
        return f"Recruitment does not fall with SSB, so {fmsy} is only Fmax. The stock is judged by {proxy}."

    def proxy(self) -> str:
        """Return a sentence on any proxy that stands for FMSY."""
        basis, settings = self.basis, self.task.study.settings
        if self.projector.by_spr:
            return f"{basis.fishing_point} and {basis.stock_point} are the proxies for FMSY and SSBMSY."
        return self.projector.start.projection.proxy_note(settings)

    def problems(self) -> Iterator[str]:
        """Yield any doubt about the fit's status, and what the user should know of the targets."""
        yield from doubts(self.fit)
        yield from plans.unit_slips(self.settings, self.basis.stock_point)
        shares = self.tables.misses[0] / self.tables.count
        intermediate = self.projector.intermediate
        yield from missed_targets.intermediate_problems(
            shares, intermediate, self.years, self.last_catch
        )
        for name in self.plans:
            remark, share = self._missed(name)
            if share > SERIOUS_SHARE and name not in self.not_shown:
                yield f"{name}: {remark}"
        stated: Mapping[str, Plan] = {**self.settings.options, "Intermediate year": intermediate}
        for name, plan in stated.items():
            if self.projector.by_spr and any(
                x.keys() & NEEDING_POINTS - {"hockey_stick"} for x in plan
            ):
                yield (
                    f"{name}: Its target is a multiple of FMSY or SSBMSY. {self._fmsy_beside_proxy()} "
                    "For a multiple of the proxy, use f_fspr or b_bspr."
                )

    def notes(self) -> Iterator[str]:
        """Yield the forecast's own notes."""
        settings = self.settings
        if settings.intermediate and self.task.settings.intermediate is None:
            yield (
                f"The options are for {self.years[self.at]}, as SPiCT's scenarios are, and take their "
                "intermediate catch or else the status quo F until then. Set intermediate to change that."
            )
        if count := self.projector.redrawn:
            yield f"{count} draws could not have supplied the recorded catch, and were made again."
        for name, targets in settings.options.items():
            if name in STANDARD and [*targets] != [*STANDARD[name]]:
                yield f"The study's option {name} replaces the standard option of that name."
        if not self.has_points:
            yield "The model derives no FMSY and BMSY, so nothing is set against them."
        for name in "replicates", "catches":
            if settings.deterministic and getattr(self.task.settings, name):
                yield f"A deterministic forecast has no probabilities, so {name} is not used."
        if settings.deterministic and self.advice and not follows_spict(self.projector):
            yield "A deterministic forecast has no spread, so the rule's percentiles have no effect."


def forecast(task: Task[ForecastSettings], seed: int, workers: int | None) -> Forecast:
    """Project the stock under each option, and under the constant catches of the Kobe matrix."""
    checks.check(task.settings, task.study)
    study, settings = task.study, plans.with_defaults(task.settings, task.study)
    manage = checks.wanted_scenarios(settings, study)
    fit, is_saved = fit_of(task, seed, workers)
    start = projection_start(study, fit.case, fit.unknowns.problem, fit.estimates, settings.max_f)
    settings = management.in_scenarios_year(settings, manage, study, start.year)
    draws, operating = start.projection.centred(fit.unknowns, start.operating)
    fit, start = fit._replace(unknowns=draws), start._replace(operating=operating)
    by_spr, shares = study.settings.by_spr, plans.shares(settings, fit.case)
    with contextlib.ExitStack() as stack:
        projector = Projector(fit, start, settings, by_spr, shares, seed, workers)
        stack.callback(projector.close)
        run = _Run(task, projector, stack)
        options, series, kobe = run.options(), run.series(), run.kobe()
    assumed = run.assumptions(series)
    assumptions = assumed.table(run.advice, run.has_points, start.is_surveyed)
    year = int(run.years[run.at])
    scenarios, remarks = management.managed(manage, study, fit, year, projector.intermediate)

    failed = failures(fit, run.tables.broken)
    problems = [
        *failed,
        *run.problems(),
        *filter(None, assumptions["caution"]),
        *remarks,
        *fit.problems,
    ]
    if not settings.deterministic:
        problems += start.projection.cautions(fit.unknowns)
    notes = [*study.notes, *fit.case.notes, *run.notes()]
    if run.has_points and (convention := assumed.recruitment_convention()):
        notes.append(convention)
    summary = summary_of(task, seed, is_saved, not failed, problems, notes) | {
        "proxy": run.proxy(),
        "status_basis": run.basis._asdict(),
        "not_shown": run.not_shown,
        "replicates": projector.count,
        "year": year,
        "intermediate_years": run.years[: run.at].tolist(),
        "spawning": "SSBMSY" in fit.estimates,
    }
    summary |= settings.model_dump(include={"deterministic", "percentile", "trigger", "limit"})
    if not scenarios.empty:
        summary["scenarios"] = scenarios["scenario"].tolist()
    tables = options, series, kobe, assumptions, scenarios
    return Forecast(summary, *(x.assign(converged=False) if failed else x for x in tables))
