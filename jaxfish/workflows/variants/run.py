"""Fit checked variants, and tabulate their results side by side."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxfish import progress
from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.files import JsonObject
from jaxfish.inference.contributions import contributions
from jaxfish.inference.fit import Fit
from jaxfish.results.comparison import FORMAT, SERIES, TABLE, Comparison, last_shared_year
from jaxfish.results.result import Block, Result, of_stock
from jaxfish.study.study import Study
from jaxfish.study.variants import Variants
from jaxfish.workflows.fit import assess
from jaxfish.workflows.fit.tabulate import assemble
from jaxfish.workflows.variants import saved

if TYPE_CHECKING:
    from jaxfish.inference.posterior.result import Posterior


_SECTIONS = "objective", "last year", "estimates"
_LAST = "biomass", "ssb", "b_bmsy", "f_fmsy", "b_bspr", "f_fspr"
_STEPS = 100  # of progress, for each variant
Fitted = tuple[Result, list[tuple[AssessmentProblem, Fit]]]


def _fitted(study: Study, seed: int, workers: int | None, chains: "dict[str, Posterior]") -> Fitted:
    """Fit one variant, and return its result and, unless it has a hierarchy, each stock's mode."""
    if study.settings.has_hierarchy:
        return assess.assess(study, workers, seed), []
    parts, modes = [], []
    for case, answer, part in assess.answers(study, workers, seed, chains):
        parts.append(part)
        modes.append((case, answer if isinstance(answer, Fit) else answer.mode))
    return assemble(study, parts, study.settings.method), modes


def _terms(result: Result, modes: list[tuple[AssessmentProblem, Fit]]) -> dict[str, float]:
    """Return the objective, and its terms for data and priors summed over the stocks."""
    totals: dict[str, float] = {}
    for _, fit in modes:
        data, priors = contributions(fit)
        terms = {
            f"data[{x.removeprefix('log_')}]": data[x]
            for x in fit.problem.model.observed
            if data.get(x)
        }
        terms |= {f"prior[{name}]": x for name, x in priors.items() if x}
        totals |= {name: totals.get(name, 0.0) + x for name, x in terms.items()}
    rest = result.objective - sum(totals.values())
    return (
        {"objective": result.objective}
        | totals
        | ({"other": rest} if modes and abs(rest) > 1e-6 else {})
    )


def _series(result: Result, modes: list[tuple[AssessmentProblem, Fit]]) -> pd.DataFrame:
    """Return a result's yearly series without the detail that has no intervals, such as numbers at age."""
    details = {title for case, _ in modes for name, title in case.titles.items() if name[0] == "_"}
    if not modes and result.converged:
        bare = result.series.groupby("quantity")["lower"].transform("count") == 0
        return result.series[~bare]
    detailed = [block.name for block in result._series if block.key.name in details]
    return result.series[~result.series["quantity"].isin(detailed)]


def _until_status(result: Result, block: Block) -> Block:
    """Return a series without the predictions that follow the time at which the status is judged."""
    if not (times := result.summary["stocks"][block.stock].get("status_times")):
        return block
    last = times.get(block.name, times["b_bmsy"])
    return block._replace(numbers=block.numbers[block.numbers[:, 0] <= last])


def _status_series(result: Result) -> dict[str, Block]:
    """Return the series whose last values the table shows, by what it calls them."""
    several = len(result.summary["stocks"]) > 1
    blocks = sorted(result._series, key=lambda x: x.key.element is not None)
    return {
        of_stock(x.name, x.stock) if several else x.name: _until_status(result, x)
        for kind in _LAST
        for x in blocks
        if x.key.name == kind
    }


def _shared_years(results: Mapping[str, Result]) -> tuple[dict[str, int | None], list[str]]:
    """Return the last year in which all the fits have each series, and a note if some go further."""
    years: dict[str, list[np.ndarray]] = {}
    for result in results.values():
        for name, block in _status_series(result).items():
            years.setdefault(name, []).append(block.numbers[:, 0])
    shared = {name: last_shared_year(x) for name, x in years.items()}
    if None in shared.values():
        return shared, ["These fits have no year in common, so each is shown in its own last year."]
    if any(x[-1] != shared[name] for name in years for x in years[name]):
        return shared, [
            "These fits end in different years, so they are compared in the last year that all of "
            "them have. The later years are in series.csv."
        ]
    return shared, []


def _rows(
    result: Result, modes: list[tuple[AssessmentProblem, Fit]], years: Mapping[str, int | None]
) -> Iterator[list[object]]:
    for name, value in _terms(result, modes).items():
        yield [_SECTIONS[0], name, value, np.nan, np.nan]
    for name, (_, _, numbers) in _status_series(result).items():
        rows = numbers if years[name] is None else numbers[numbers[:, 0] == years[name]]
        year, *values = rows[-1].tolist()
        yield [_SECTIONS[1], f"{name} in {year:.0f}", *values]
    for name, x in result.summary["estimates"].items():
        yield [_SECTIONS[2], name, x["estimate"], x["lower"], x["upper"]]


def _build_comparison(
    fitted: Mapping[str, Fitted], changes: Mapping[str, str], facts: JsonObject
) -> Comparison:
    rows, series, records, notes = [], [], {}, dict[str, None]()
    results = {name: result for name, (result, _) in fitted.items()}
    years, on_years = _shared_years(results)
    for name, (result, modes) in fitted.items():
        scores, doubts = saved.scores(result)
        of_variant = [*_rows(result, modes, years), *([_SECTIONS[0], *x] for x in scores)]
        rows += [[name, *row, result.converged] for row in of_variant]
        series.append(_series(result, modes).assign(variant=name, converged=result.converged))
        kept = "model", "method", "converged", "problems", "objective", "max_gradient"
        records[name] = {"changes": changes[name]} | {x: result.summary[x] for x in kept}
        notes |= dict.fromkeys([*result.summary["notes"], *(f"{name}: {x}" for x in doubts)])
    table = pd.DataFrame(rows, columns=TABLE).astype(dict.fromkeys(TABLE[3:6], float))
    table = table.sort_values("section", key=lambda x: x.map(_SECTIONS.index), kind="stable")
    by_verdict = sorted(records.items(), key=lambda x: x[1]["converged"])
    is_comparable, on_data = saved.comparability(results)
    summary = {"format": FORMAT, **facts} | {
        "unit": next(iter(results.values())).summary["unit"],
        "converged": all(x["converged"] for x in records.values()),
        "problems": [f"{name}: {line}" for name, x in by_verdict for line in x["problems"]],
        "notes": [*on_data, *on_years, *notes],
        "comparable": is_comparable,
        "variants": records,
    }
    return Comparison(
        summary, table.reset_index(drop=True), pd.concat(series, ignore_index=True)[SERIES]
    )


def compare(variants: Variants, seed: int, workers: int | None) -> Comparison:
    """Fit each variant in turn and compare them. A variant that does not converge is kept, and marked."""
    fitted = {}
    chains: dict[str, Posterior] = {}
    with progress.task("Fitting the variants", _STEPS * len(variants.studies)) as advance:
        for name, study in variants.studies.items():
            fitted[name] = _fitted(study, seed, workers, chains)
            advance(_STEPS)
    return _build_comparison(
        fitted, variants.changes, {"command": "variants", "title": variants.title, "seed": seed}
    )


def compare_saved(results: Mapping[str, Result]) -> Comparison:
    """Compare fits that were already made, without fitting them again."""
    kinds = {name: "{model}, {method}".format(**x.summary) for name, x in results.items()}
    facts = {
        "command": "compare",
        "title": next(iter(results.values())).summary["title"],
        "seed": None,
    }
    return _build_comparison({name: (x, []) for name, x in results.items()}, kinds, facts)
