"""Fit a study whose stocks share priors, or whose states are estimated at their joint mode."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxfish import progress
from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.hierarchy import Hierarchy, described_priors, shared_name
from jaxfish.files import JsonObject
from jaxfish.inference.fit import Estimate, Fit
from jaxfish.inference.hierarchy.fit import PanelFit, separately, together
from jaxfish.inference.verdict import listed
from jaxfish.lognormal import Z95
from jaxfish.results.result import Result
from jaxfish.study.study import Study
from jaxfish.workflows.fit.status_check import with_checked_status
from jaxfish.workflows.fit.tabulate import StockTables, assemble, finite, tabulate

_SLAB = 64  # stocks in one program, if they share nothing
_HINT = (
    "If a stock has many years without an index, give it alone a small process error: "
    "stocks.NAME.fixed.process_sd = 0.01. That changes its model, and narrows its intervals without "
    "making them right, so do not take that stock's status from them."
)
_SHRUNK = (
    "At the mode a shared process_sd is often far too small, and so then are all the intervals. "
    'Check with method = "nuts".'
)


class HierarchyFit(NamedTuple):
    """A hierarchical fit: each stock's fit `alone`, the `hierarchy`, and the `mode` of all together."""

    alone: list[tuple[AssessmentProblem, Fit]]
    hierarchy: Hierarchy
    mode: PanelFit

    def cases(self, failed: Sequence[int], cause: str | None) -> list[AssessmentProblem]:
        """Return each stock's problem with the priors that were in force, and a caution about any failure.

        The stocks share their priors, so all fail if one does. `failed` has the positions of those that
        failed, and `cause` describes a failure of the hierarchy itself.
        """
        if failed:
            names = listed([self.alone[i][0].stock for i in failed])
            cause = f"The stocks share their priors, so none has converged unless {names} can."
        return [
            dataclasses.replace(
                case, starts=(x, *case.starts[1:]), cautions=(cause,) if cause else ()
            )
            for (case, _), x in zip(self.alone, self.hierarchy.problems, strict=True)
        ]

    @property
    def pairs(self) -> list[tuple[AssessmentProblem, Fit]]:
        """Each stock's problem, with its part of the joint fit."""
        cause = None if self.mode.settled else (
            "The search for the hierarchy's SDs did not settle. Give them firmer priors, or "
            "fixed values."
        )  # fmt: skip
        cases = self.cases(self.mode.failed, cause)
        loose = (self.mode.members[i].outputs for i in self.mode.failed)
        if any(x["integrated"] and not x["level"] for x in loose):
            cases = [dataclasses.replace(x, cautions=(f"{x.cautions[0]} {_HINT}",)) for x in cases]
        if any(x.name == "process_sd" for x in self.hierarchy.quantities):
            cases = [dataclasses.replace(x, cautions=(*x.cautions, _SHRUNK)) for x in cases]
        return [*zip(cases, self.mode.members, strict=True)]


def _separately(
    cases: list[AssessmentProblem], workers: int | None
) -> list[tuple[AssessmentProblem, Fit]]:
    return [*zip(cases, separately([x.starts for x in cases], workers), strict=True)]


def fitted(study: Study, workers: int | None) -> HierarchyFit:
    """Fit a study that has a hierarchy: each stock alone first, and then all together."""
    cases = study.spec.panel(study.stocks, study.settings)
    shared = study.spec.hierarchy(cases, study.stocks, study.settings)
    with progress.task("Fitting"):
        alone = _separately(cases, workers)
        fits = [fit for _, fit in alone]
        return HierarchyFit(alone, shared, together(*shared[:3], fits, workers))


def fits(study: Study, workers: int | None) -> Iterator[tuple[AssessmentProblem, Fit]]:
    """Yield each stock's problem and its fit, which is part of a joint fit if there is a hierarchy."""
    if study.settings.has_hierarchy:
        yield from fitted(study, workers).pairs
        return
    for at in range(0, len(study.stocks), _SLAB):
        panel = study.spec.panel(study.stocks[at : at + _SLAB], study.settings)
        yield from _separately(panel, workers)


def _entry(estimate: Iterable[float]) -> dict[str, float | None]:
    return dict(zip(Estimate._fields, (finite(float(x)) for x in estimate), strict=True))


def _from_logs(mean: np.ndarray, sd: np.ndarray) -> Estimate:
    value = np.exp(mean)
    return Estimate(value, value * sd, value * np.exp(-Z95 * sd), value * np.exp(Z95 * sd))


def _shrinkage(joint: HierarchyFit, parts: Sequence[StockTables], logs: np.ndarray) -> JsonObject:
    """Return, by shared quantity and stock, the estimates alone and together and the prior's centre."""
    links, alone = joint.hierarchy.links, [tabulate(*pair) for pair in joint.alone]
    centres, shrinkage = np.exp(links.design @ logs), JsonObject()
    for link, quantity in enumerate(joint.hierarchy.quantities):
        name = shared_name(quantity, "").casefold()
        shrinkage[shared_name(quantity, "")] = {
            part.stock: {
                "alone": separate.estimates[key] if separate.record["converged"] else None,
                "together": part.estimates[key],
                "centre": finite(centres[i, link]),
            }
            for i, (separate, part) in enumerate(zip(alone, parts, strict=True))
            if links.own_levels[i, link].any()
            for key in part.estimates
            if key.casefold() == name
        }
    return shrinkage


def _result(
    study: Study, joint: HierarchyFit, parts: list[StockTables], shared: Estimate, logs: np.ndarray
) -> Result:
    """Assemble the result of a hierarchical fit, with the hierarchy's estimates in its summary.

    `shared` and `logs` hold the effects and then the SDs, with their padding. `logs` is on the log scale.
    """
    hierarchy, mode = joint.hierarchy, joint.mode
    parts = with_checked_status(study, joint.pairs, parts, None)
    result, room = assemble(study, parts, study.settings.method), len(mode.effects.values)
    places = dict(enumerate(hierarchy.effects)) | dict(enumerate(hierarchy.levels, room))
    rows = np.array(shared).T
    rows[:, 1:] = rows[:, 1:] if result.converged else math.nan
    summary = result.summary
    summary["estimates"] |= {name: _entry(rows[i]) for i, name in places.items()}
    each = [part.record["problems"] for part in parts]
    common = tuple(x for x in reversed(each[0]) if all(x in problems for problems in each))
    summary["problems"] = [*common, *(x for x in summary["problems"] if not x.endswith(common))]
    summary["notes"] += hierarchy.notes
    summary["objective"] = finite(mode.objective)
    if summary["max_gradient"] is not None:
        summary["max_gradient"] = finite(max(summary["max_gradient"], *np.abs(mode.gradient)))
    summary["hierarchy"] = {
        "reported": [*places.values()],
        "fixed": [x for i, x in enumerate(hierarchy.levels) if i not in hierarchy.priors],
        "priors": described_priors(hierarchy),
        "shrinkage": _shrinkage(joint, parts, logs[:room]),
    }
    return result


def at_mode(study: Study, workers: int | None) -> Result:
    """Fit a study that has a hierarchy, and return its result at the mode."""
    joint = fitted(study, workers)
    both = joint.mode.effects, joint.mode.log_sds
    logs = np.concatenate([x.values for x in both])
    with np.errstate(all="ignore"):
        sds = np.sqrt(np.concatenate([np.diagonal(x.covariance) for x in both]))
        parts = [tabulate(*pair) for pair in joint.pairs]
        return _result(study, joint, parts, _from_logs(logs, sds), logs)


def sampled(study: Study, workers: int | None, seed: int) -> Result:
    """Sample the posterior of a study that has a hierarchy, and return its result.

    The prior draws come from the priors that each stock would have alone.
    """
    import xarray as xr

    from jaxfish.inference.hierarchy.posterior import PanelPosterior, PanelTask
    from jaxfish.inference.posterior.result import summary
    from jaxfish.workflows.fit import datasets, sampling
    from jaxfish.workflows.fit.posterior_facts import facts
    from jaxfish.workflows.fit.tabulate import tabulate_fit_or_posterior

    alone = study.spec.panel(study.stocks, study.settings)
    sampling.check_size(study, alone[0], together=True)
    flats = [*map(partial(sampling.flat_priors, trimmed=False), alone)]
    joint = fitted(study, workers)
    task = PanelTask(joint.mode, joint.hierarchy.priors, flats)
    whole = sampling.one(study, task, seed, workers)
    assert isinstance(whole, PanelPosterior)

    failed = [i for i, x in enumerate(whole.members) if not x.sound]
    cause = None if whole.sound else (
        "The chains have not mixed in the hierarchy's medians or SDs. Raise sampler.draws, or give "
        "the SDs firmer priors."
    )  # fmt: skip
    parts, groups = [], {}
    for i, (case, posterior) in enumerate(
        zip(joint.cases(failed, cause), whole.members, strict=True)
    ):
        each = sampling.StockDraws(
            case, posterior, sampling.prior_draws(alone[i].starts[0], seed, i, (), workers)
        )
        parts.append(
            tabulate_fit_or_posterior(case, posterior, posterior.mode, partial(facts, each))
        )
        groups[case.stock] = datasets.of_stock(each)
    logs = whole.trace["border"]
    result = _result(study, joint, parts, summary(np.exp(logs)), logs.mean((0, 1)))

    names, room = result.summary["hierarchy"]["reported"], len(joint.mode.effects.values)
    places = [
        *range(len(joint.hierarchy.effects)),
        *range(room, room + len(joint.hierarchy.levels)),
    ]
    result.summary["hierarchy"]["mixing"] = {
        name: {field: finite(float(x[i])) for field, x in whole.mixing._asdict().items()}
        for name, i in zip(names, places, strict=True)
    }
    draws = datasets.assemble(groups, result.converged, result.problems)
    dims = "chain", "draw", "shared_name"
    draws["posterior"]["shared"] = xr.DataArray(np.exp(logs[..., places]), {dims[2]: names}, dims)
    return dataclasses.replace(result, _draws=draws)
