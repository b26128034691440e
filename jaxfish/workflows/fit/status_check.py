"""The check that a fit's status survives other reasonable assumptions.

A call of "above" or "below" stands only if the index has no gap that leaves the status open, and if every
refit under another assumption either makes the same call or is rejected by the data.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.status_rules import Alternative, StatusRules
from jaxfish.files import JsonObject
from jaxfish.inference.fit import Fit, best_of, fit_all
from jaxfish.inference.problem import Problem
from jaxfish.inference.uncertainty import limits
from jaxfish.lognormal import Z95
from jaxfish.results.status import UNDETERMINED, Ratio, StatusCheck, last_ratios, status_entries
from jaxfish.study.study import Study
from jaxfish.workflows.fit.tabulate import StockTables, finite

REJECTING_DEVIANCE = 6.635  # the 99% quantile of chi-squared with one degree of freedom
_SYMBOLS = {"b_bmsy": "B/BMSY", "f_fmsy": "F/FMSY"}
FitEach = Callable[[Iterable[Sequence[Problem]]], Iterator[Fit]]


class _Refit(NamedTuple):
    """A fit under an alternative. `deviance` is twice its loss in log density, and never negative."""

    alternative: Alternative
    fit: Fit
    deviance: float

    def ratio(self, name: str, year: float) -> Ratio:
        """Return `b_bmsy` or `f_fmsy` in a year. It has no interval unless the refit is a minimum.

        A minimum on a bound or a floor will do, as the refits of a collapsed stock often end there.
        """
        outputs, row = self.fit.outputs, int(year - self.fit.problem.columns["year"][0])
        estimate, error = (outputs[kind]["series"][name][row] for kind in ("values", "errors"))
        if not (outputs["level"] and outputs["regular"]):
            return Ratio(year, float(estimate), math.nan, math.nan)
        return Ratio(year, float(estimate), *map(float, limits(estimate, error, signed=False)))

    def overturns(self, name: str, original: Ratio) -> bool:
        """Return whether the other side of 1 is plausible under this alternative.

        Two kinds of evidence count against that: the refit's distance from 1 in standard errors, z, and
        its deviance, D. The call stands if (z / margin)^2 + D / 6.63 exceeds 1, so that either
        is enough alone.
        """
        if (name, original.side) not in self.alternative.challenges:
            return False
        ratio, z = self.ratio(name, original.year), 0.0
        is_same_side = (ratio.estimate > 1) == (original.side == "above")
        if ratio.has_interval and is_same_side and 0 < ratio.lower < ratio.upper:
            z = 2 * Z95 * math.log(ratio.estimate) / math.log(ratio.upper / ratio.lower)
        return (z / self.alternative.margin) ** 2 + self.deviance / REJECTING_DEVIANCE <= 1


def _fit_with_second_start(tasks: Sequence[Sequence[Problem]], fit_each: FitEach) -> list[Fit]:
    """Fit each task from its first start, and from its others only if that fails."""
    fits = list(fit_each(starts[:1] for starts in tasks))
    failed = [i for i, fit in enumerate(fits) if not fit.converged and len(tasks[i]) > 1]
    for i, again in zip(failed, fit_each(tasks[i][1:] for i in failed), strict=True):
        fits[i] = best_of(again.problem, [fits[i].outputs, again.outputs])
    return fits


def _deviance(rules: StatusRules, fit: Fit, baseline: Fit | None) -> float:
    """Return the evidence against a refit. A search that stopped short of a minimum gives none."""
    if baseline is None or not (baseline.converged and fit.outputs["level"]):
        return 0.0
    return max(0.0, 2 * (rules.comparable_objective(fit) - rules.comparable_objective(baseline)))


def _refits(
    rules: StatusRules, wanted: Sequence[Alternative], fit_each: FitEach
) -> Iterator[_Refit]:
    """Fit the alternatives of any number of stocks as one batch."""
    fits = _fit_with_second_start([x.starts for x in wanted], fit_each)
    unfitted = [[x.baseline] for x in wanted if isinstance(x.baseline, Problem)]
    baselines = fit_each(unfitted)
    for alternative, fit in zip(wanted, fits, strict=True):
        given = alternative.baseline
        baseline = next(baselines) if isinstance(given, Problem) else given
        yield _Refit(alternative, fit, _deviance(rules, fit, baseline))


def _reason(refit: _Refit, ratios: Mapping[str, Ratio]) -> str:
    """Return the sentences that say how a refit overturns the calls on these ratios."""
    alternative = refit.alternative
    changed = {name: refit.ratio(name, ratio.year) for name, ratio in ratios.items()}
    outcome = "the fit does not converge, so the status cannot be confirmed"
    if all(x.has_interval for x in changed.values()):
        outcome = " and ".join(
            f"{_SYMBOLS[name]} is {x.estimate:.2f} ({x.lower:.2f} to {x.upper:.2f})"
            for name, x in changed.items()
        )
    return (
        f"The status turns on {alternative.topic}. If {alternative.assumption}, {outcome}. "
        f"{alternative.remedy}"
    )


def _check_from(refits: Sequence[_Refit], ratios: Mapping[str, Ratio]) -> StatusCheck:
    """Return one stock's check. Each doubt is that of the first refit to overturn the call."""
    doubts, rows = dict[str, str](), []
    for refit in refits:
        overturned = [name for name, ratio in ratios.items() if refit.overturns(name, ratio)]
        if new := {name: ratios[name] for name in overturned if name not in doubts}:
            doubts |= dict.fromkeys(new, _reason(refit, new))
        row: JsonObject = {
            "assumption": refit.alternative.assumption,
            "converged": refit.fit.converged,
            "deviance": finite(refit.deviance),
            "overturns": overturned,
        }
        for name, ratio in ratios.items():
            _, *numbers = refit.ratio(name, ratio.year)
            row[name] = dict(zip(Ratio._fields[1:], map(finite, numbers), strict=True))
        rows.append(row)
    return StatusCheck(True, doubts, rows)


def _with_check(part: StockTables, check: StatusCheck) -> StockTables:
    record = part.record
    entries = status_entries(
        part.series,
        part.estimates,
        record["converged"],
        record.get("kobe"),
        check,
        record.get("status_times"),
    )
    return part._replace(record=record | entries)


def with_checked_status(
    study: Study,
    modes: Sequence[tuple[AssessmentProblem, Fit]],
    parts: Sequence[StockTables],
    workers: int | None,
) -> list[StockTables]:
    """Return the stocks' parts of a result with their status checked, if the study asks for that.

    `modes` has each stock's fit, or the mode of its posterior. Stocks that are fitted as one panel are
    checked for gaps in their data, but are not refitted.
    """
    checked, rules = list(parts), study.spec.status_rules(study.settings)
    if rules is None:
        return checked
    can_refit, pending = not study.settings.as_panel, []
    for i, ((case, mode), part) in enumerate(zip(modes, parts, strict=True)):
        if case.stated is None or not part.record["converged"]:
            continue
        ratios = last_ratios(part.series, part.estimates, case.status_times)
        # No assumption can put F above FMSY in a year without a catch.
        open_ratios = {name: x for name, x in ratios.items() if x.estimate != 0}
        calls = {(name, x.side) for name, x in open_ratios.items() if x.side != UNDETERMINED}
        if gap := rules.data_gap(mode.problem, case.stated):
            checked[i] = _with_check(part, StatusCheck(True, dict.fromkeys(open_ratios, gap), []))
        elif can_refit:
            candidates = rules.alternatives(case, mode) if calls else []
            pending.append((i, open_ratios, [x for x in candidates if calls & {*x.challenges}]))
    fit_each = partial(fit_all, workers=workers, compiled=study.is_batch)
    refits = _refits(rules, [x for _, _, wanted in pending for x in wanted], fit_each)
    for i, ratios, wanted in pending:
        checked[i] = _with_check(parts[i], _check_from([next(refits) for _ in wanted], ratios))
    return checked
