"""Grading of the diagnostics. Each check gives a verdict, what was found, and what to try."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxfish.data.checks import spans as year_spans
from jaxfish.diagnostics import residuals
from jaxfish.diagnostics.refits import Refitter
from jaxfish.inference.verdict import listed

PASS, WARN, FAIL, SKIPPED = "pass", "warn", "fail", "not applicable"
USUAL_RHO = -0.15, 0.20  # the rule of thumb for long-lived species
WIDE_RHO = -0.22, 0.30  # and for short-lived ones
SIGNIFICANCE_LEVELS = 0.05, 0.001  # the probabilities of a false warning and of a false failure
LEAST_NAIVE = 0.1  # on the log scale, as in ss3diags
SAME = 0.01  # in the objective


class Check(NamedTuple):
    """One line of the checklist. Where it does not apply, `finding` says why."""

    verdict: str
    finding: str
    advice: str = ""


def _graded(level: int, finding: str, advice: str) -> Check:
    return Check((PASS, WARN, FAIL)[level], finding, advice if level else "Nothing to do.")


def skipped(why: str) -> Check:
    """Return the line for a check that was not made, with the reason."""
    return Check(SKIPPED, why)


def convergence(converged: bool, problems: Sequence[str]) -> Check:
    """Grade the fit by whether it converged, and by any cautions that it raised."""
    if not converged:
        return Check(
            FAIL, " ".join(["The fit did not converge.", *problems[:3]]), "Mend this first."
        )
    finding = (
        " ".join(["The fit converged, but with cautions.", *problems[:3]])
        if problems
        else "The fit converged."
    )
    return _graded(bool(problems), finding, "Weigh each caution before giving advice.")


def precision(refitter: Refitter) -> Check:
    """Apply SPiCT's rule that no interval of the last year's status spans more than a factor of ten."""
    names = refitter.status or refitter.quantities
    ends = {x: [y[refitter.last] for y in refitter.fit.get("series", x)[2:]] for x in names}
    spans = {name: upper / lower for name, (lower, upper) in ends.items() if lower > 0}
    if not spans:
        return skipped("The model reports no positive series with an interval.")
    widest = max(spans, key=spans.__getitem__)
    finding = f"The last year's interval of {widest} spans a factor of {spans[widest]:.3g}."
    advice = (
        "The data say little of the status. Add a prior you can defend, or fix shape or steepness."
    )
    return _graded(int(spans[widest] > 10) + int(spans[widest] > 100), finding, advice)


_PATTERNS = {
    "bias": (
        "are not centred on zero",
        "Look for a change of method, or unreported catch, and for series that conflict.",
    ),
    "autocorrelation": (
        "follow one another",
        "Look for drift in catchability: split the series, or leave it out.",
    ),
    "runs": (
        "stay on one side for too long",
        "Look for drift in catchability: split the series, or leave it out.",
    ),
    "outliers": ("hold an outlier", "Check that value at its source, and refit without it."),
}


def of_residuals(
    tests: Mapping[str, Mapping[str, float]], rows: pd.DataFrame
) -> Iterator[tuple[str, Check]]:
    """Yield a check for each test of the residuals, with a Bonferroni correction over the series."""
    for test in residuals.TESTS:
        p_values = {
            name: of_series[test]
            for name, of_series in tests.items()
            if np.isfinite(of_series[test])
        }
        if not p_values:
            yield (
                test,
                skipped(f"No series has {residuals.FEWEST} residuals, with some of each sign."),
            )
            continue
        levels = {
            name: sum(p * len(p_values) < x for x in SIGNIFICANCE_LEVELS)
            for name, p in p_values.items()
        }
        worst, (pattern, advice) = min(p_values, key=p_values.__getitem__), _PATTERNS[test]
        finding = f"The least p-value is {p_values[worst]:.2g}, among {len(p_values)} series."
        finding = finding if len(p_values) > 1 else f"The p-value is {p_values[worst]:.2g}."
        if levels[worst]:
            finding = f"The residuals of {listed([k for k, x in levels.items() if x])} {pattern}. {finding}"
        if levels[worst] and test == "outliers":
            of_series = rows[rows["series"] == worst]
            far = of_series.loc[of_series["residual"].abs().idxmax()]
            finding += f" That residual is {far['residual']:.1f}, in {far['year'] // 1:.0f}."
        yield test, _graded(levels[worst], finding, advice)


def spell(span: Mapping[str, float] | None) -> Check:
    """Grade the span of years in which the indices together lie furthest above or below their predictions."""
    if span is None:
        return skipped(f"The indices have residuals in fewer than {residuals.FEWEST} years.")
    side = "below" if span["size"] < 0 else "above"
    finding = f"The indices stray furthest from {span['first']} to {span['last']}, {side} their predictions"
    return _graded(
        sum(span["p"] < x for x in SIGNIFICANCE_LEVELS),
        f"{finding}, with a p-value of {span['p']:.2g}.",
        "Look in those years for unreported catch, or a change in M or productivity.",
    )


def lacking_series(lacks: Mapping[int, Sequence[str]]) -> list[str]:
    """Return a sentence for each series that some peels lack. `lacks` is by each peel's last year."""
    sentences = []
    for name in dict.fromkeys(x for names in lacks.values() for x in names):
        years = sorted(year for year, names in lacks.items() if name in names)
        subject = "peels to {} go" if len(years) > 1 else "peel to {} goes"
        sentences.append(
            f"The {subject.format(year_spans(years))} without {name}, which had not yet begun."
        )
    return sentences


def unposed_peels(causes: Mapping[int, str]) -> str:
    """Say which peels could not be set up, and why the longest of them could not."""
    if len(causes) == 1:
        return f"The peel to {max(causes)} cannot be posed: {causes[max(causes)]}"
    years = year_spans(sorted(causes))
    return f"The peels to {years} cannot be posed. For {max(causes)}: {causes[max(causes)]}"


def retrospective(
    rho: Mapping[str, float],
    judged: Sequence[str],
    converged: Mapping[int, bool],
    unposed: Mapping[int, str],
    lacks: Mapping[int, Sequence[str]],
) -> Check:
    """Grade Mohn's rho of stock size and of fishing.

    Args:
        rho: Mohn's rho of each series.
        judged: The series on which the verdict depends.
        converged: Whether each peel that was fitted converged, by its last year.
        unposed: The cause for each peel that could not be set up.
        lacks: The series that each fitted peel goes without.
    """
    failed = sorted(year for year, x in converged.items() if not x)
    used, peels = len(converged) - len(failed), len(converged) + len(unposed)
    remarks = lacking_series(lacks) + ([unposed_peels(unposed)] if unposed else [])
    values = {name: rho[name] for name in judged if np.isfinite(rho.get(name, np.nan))}
    if not values:
        finding = f"None of the {len(converged)} peels that were fitted converged."
        return Check(
            FAIL, " ".join([finding, *remarks]), "The fit needs every year. Give it firmer priors."
        )
    level = max(
        sum(not low < x < high for low, high in (USUAL_RHO, WIDE_RHO)) for x in values.values()
    )
    words = listed([f"{x:.3f} for {name}" for name, x in values.items()])
    finding = f"Mohn's rho is {words}, from {used} of {peels} peels."
    if failed:
        remarks.append(f"The fit up to {year_spans(failed)} did not converge.")
    if level:
        advice = (
            "Look for changes in M, catchability or reporting, and allow for rho in the advice."
        )
    elif failed:
        advice = "Give firmer priors, so that every peel converges."
    else:
        advice = "Mend that cause if it lies in a setting, or else ask for fewer peels."
    return _graded(max(level, used < peels), " ".join([finding, *remarks]), advice)


def hindcast(skill: Mapping[str, float], adjusted: Mapping[str, float]) -> Check:
    """Grade the mean absolute scaled error (MASE) of each index's hindcasts.

    Under 1, the model predicts better than the last observed value. The verdict uses `adjusted`, in
    which the error of that naive prediction is taken to be at least `LEAST_NAIVE`.
    """
    if not (mase := {name: x for name, x in skill.items() if np.isfinite(x)}):
        return skipped(
            "No index has a value in the last years that a converged refit could predict."
        )
    finding = "MASE is " + listed([f"{x:.2f} for {name}" for name, x in mase.items()]) + "."
    judged = [adjusted[name] for name in mase]
    if not np.allclose(judged, [*mase.values()]):
        finding += (
            f" The last values varied little; allowing for that, it is at most {max(judged):.2f}."
        )
    advice = "The last value predicts as well. Do not lean on the short-term forecast, nor on that index."
    return _graded(int(max(judged) > 1) + int(min(judged) > 2), finding, advice)


def profiles(intervals: Mapping[str, Mapping[str, float]]) -> Check:
    """Grade the profiles: fail if one finds a lower objective, and warn if an interval has an open end."""
    if not intervals:
        return skipped("No parameter is estimated away from its bounds.")
    for name, x in intervals.items():
        if x["least_change"] < -SAME:
            finding = f"Another value of {name} lowers the objective by {-x['least_change']:.2f}."
            return Check(FAIL, finding, "The fit is a local optimum. Start from that value.")
    if unbounded := [k for k, x in intervals.items() if not np.isfinite(x["lower"] + x["upper"])]:
        finding = f"The profile of {listed(unbounded)} does not close on both sides."
        return Check(
            WARN,
            finding,
            "Its usual interval is too narrow. Give it a prior, or use the posterior.",
        )
    ranges = listed([f"{x['lower']:.4g} to {x['upper']:.4g} for {k}" for k, x in intervals.items()])
    return Check(PASS, f"The profile intervals are {ranges}.", "See which series pull each way.")


def jitter(rows: pd.DataFrame, objective: float, converged: bool) -> Check:
    """Grade the fits from jittered starts. The check fails if one finds a better optimum."""
    gaps = rows.loc[rows["converged"], "objective"] - objective
    same = int((gaps.abs() < SAME).sum())
    finding = (
        f"Of {len(rows)} jittered starts, {len(gaps)} converged, and {same} of those to the fit."
    )
    if (gaps < -SAME).any() or (len(gaps) and not converged):
        finding += (
            f" The best has an objective of {objective + gaps.min():.3f}, against {objective:.3f}."
        )
        return Check(
            FAIL, finding, "The fit is not the best optimum. Set other starts, or firmer priors."
        )
    level = int(same < len(rows) / 2 or bool(gaps.between(SAME, 2).any()))
    return _graded(
        level,
        finding,
        "The optimum is hard to find, or has a rival. Give firmer priors, or use the posterior.",
    )


def leave_one_out(rows: pd.DataFrame, quantity: str, year: int) -> Check:
    """Warn if a fit without one index fails, or puts the last stock size outside the fit's interval."""
    last = rows[(rows["quantity"] == quantity) & (rows["year"] == year)]
    full, others = last[last["check"] == "fit"].iloc[0], last[last["check"] == "leave_one_out"]
    if others.empty:
        return skipped("There is only one index.")
    failed, others = others.loc[~others["converged"], "run"].tolist(), others[others["converged"]]
    finding = f"Without {listed(failed)} the fit does not converge." if failed else ""
    moved = False
    if len(others):
        changes = others["estimate"] / full["estimate"] - 1
        worst, moved = (
            changes.abs().idxmax(),
            not others["estimate"].between(full["lower"], full["upper"]).all(),
        )
        change = f"changes {quantity} in {year} the most, by {changes[worst]:+.0%}"
        finding = f"Leaving out {others['run'][worst]} {change}. {finding}"
    return _graded(
        int(moved or bool(failed)),
        finding.strip(),
        "The answer rests on one index. Be sure of that one, and show both runs.",
    )


def self_test(scores: Mapping[str, Mapping[str, float]], count: int) -> Check:
    """Grade the fits to simulated data by their coverage, their bias and how many converged.

    Coverage counts only if it is significantly short, and a bias only if it is both large and
    significant.
    """
    worst = min(scores.values(), key=lambda x: x["coverage"])
    used = round(worst["converged"] * count)
    if not used:
        return Check(
            FAIL,
            f"None of {count} fits to simulated data converged.",
            "Give firmer priors, or estimate less.",
        )
    short = sum(special.bdtr(round(worst["coverage"] * used), used, x) < 0.025 for x in (0.9, 0.7))
    biased = max(
        sum(abs(x["bias"]) - 2 * x["bias_error"] > y for y in (0.1, 0.25)) for x in scores.values()
    )
    finding = "; ".join(
        [
            f"{k} has a median error of {x['bias']:+.0%} and a coverage of {x['coverage']:.0%}"
            for k, x in scores.items()
        ]
    )
    finding = (
        f"In the last year of {used} converged fits to {count} simulated data sets, {finding}."
    )
    advice = "The model cannot recover its own truth from such data. Estimate less, or use the posterior."
    return _graded(int(max(short, biased, worst["converged"] < 0.8)), finding, advice)


def influence(rows: pd.DataFrame, measure: str, f_point: str = "FMSY") -> Check:
    """Grade the fit by the observation whose departure from it moves the answer most.

    `f_point` names the F at which the advice is taken.
    """
    data = rows[rows["effect"].notna()]
    if data.empty:
        return skipped("No observation has a fitted value to be set against.")
    top = data.loc[data["effect"].abs().idxmax()]
    what = f"the catch at {f_point}" if measure == "advice" else "the last biomass"
    which = f"{top['source']} in {top['year'] // 1:.0f}"
    finding = (
        f"Of single observations, {which} moves {what} the most, by {np.expm1(top['effect']):+.1%}."
    )
    return _graded(
        int(abs(top["effect"]) > 0.15) + int(abs(top["effect"]) > 0.4),
        finding,
        "Much rests on that value. Check it, and limit changes in the TAC.",
    )
