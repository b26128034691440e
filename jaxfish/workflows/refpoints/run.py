"""The steps from a checked study to its reference points."""

import math
from typing import TYPE_CHECKING

import pandas as pd

from jaxfish import progress
from jaxfish.files import JsonObject, as_json_values
from jaxfish.lognormal import Z95
from jaxfish.management.advice.points import POINTS
from jaxfish.management.refpoints.settings import ESTIMATED, RefitSettings
from jaxfish.results.advice import table_records
from jaxfish.results.refpoints import FORMAT, ReferencePoints
from jaxfish.results.rounding import decimals_for
from jaxfish.results.sheet import Column, Section
from jaxfish.workflows.refpoints import cautions, history, tables
from jaxfish.workflows.refpoints.estimate import Estimation, Point
from jaxfish.workflows.refpoints.task import FittedStock, TableStock, held_points

if TYPE_CHECKING:
    from jaxfish.workflows.refpoints.refit import Comparison

_METHODS = {"eqsim": "EqSim", "shortcut": "Loop with EqSim's error", "refitted": "Loop with refits"}


def _record(point: Point) -> JsonObject:
    """Return a point as a fit's estimates are stored. Its limits are those of the Monte Carlo error."""
    estimate, reach = point.estimate, Z95 * point.se
    return {
        "estimate": estimate,
        "se": point.se,
        "lower": estimate - reach,
        "upper": estimate + reach,
    }


def _side_by_side(
    estimation: Estimation, comparison: "Comparison", refit: RefitSettings
) -> tables.Shown:
    rows = []
    for name in ("fp05", "fmsy", "fmsy_lower", "fmsy_upper"):
        row: JsonObject = {"point": name, "name": POINTS[name]}
        points = {"eqsim": estimation.points} | comparison.points
        remarks = []
        for method, point in ((method, x[name]) for method, x in points.items()):
            row[method] = point.estimate if math.isfinite(point.estimate) else math.nan
            row[f"{method}_se"] = point.se
            runs = comparison.runs.get(method, estimation.runs)
            if reason := cautions.off_grid(point, runs["rule" if name == "fp05" else "error"].f):
                remarks.append(f"{_METHODS[method]}: {reason}")
        rows.append(row | {"remark": " ".join(remarks)})
    columns = [Column("name", "Point", "text")]
    for method, title in _METHODS.items():
        columns += [Column(method, title, "rate"), Column(f"{method}_se", "Error", "rate")]
    caption = (
        f"Each loop has {refit.replicates} replicates of the fitted model's own population, with EqSim's "
        f"recruitment. They run for {refit.years} years from the present, and keep the last {refit.kept}. "
        "Their yield is the whole catch. The two loops differ only in how the stock is perceived, so their "
        f"difference is the effect of the assessment, which was fitted {comparison.fits:,} times and failed "
        f"{comparison.failed_fits:,} times. The errors are Monte Carlo errors. Blim, Bpa, MSY Btrigger and "
        "Flim are defined without assessment error, so they are the same for all."
    )
    title = "With the assessment refitted in the loop"
    return pd.DataFrame(rows), Section("comparison", title, columns, caption)


def refpoints(task: FittedStock | TableStock, seed: int, workers: int | None) -> ReferencePoints:
    """Estimate the stock's reference points, and return them with their tables."""
    settings = task.settings
    past = (
        history.of_fit(task, seed, workers)
        if isinstance(task, FittedStock)
        else history.of_tables(task)
    )
    held = held_points(settings, task.agreed)
    if settings.check_units and past.converged:
        history.check_units(held, past.pairs)
    with progress.task("Simulating the long term"):
        estimation = Estimation(past, settings, (held, task.agreed), (seed, workers))
    failures, doubts = [*cautions.failures(estimation)], [*cautions.cautions(estimation)]
    makers = tables.points, tables.candidates, tables.details, tables.curve_fits, tables.assumptions
    shown, runs, extra = [make(estimation) for make in makers], dict(estimation.runs), JsonObject()

    if isinstance(task, FittedStock) and settings.refit is not None:
        from jaxfish.workflows.refpoints import refit

        comparison = refit.compare(estimation, task.study, settings.refit, seed, workers)
        shown.insert(1, _side_by_side(estimation, comparison, settings.refit))
        runs |= {f"{x}_{run}": y for x, each in comparison.runs.items() for run, y in each.items()}
        for sentence, is_fatal in comparison.troubles():
            (failures if is_fatal else doubts).append(sentence)
        if shown[1][0]["remark"].any():
            doubts.append(
                "Some points of the closed loop lie outside its Fs. Their table says which."
            )
        extra = {"fits": comparison.fits, "failed_fits": comparison.failed_fits}
        for method, points in comparison.points.items():
            extra[f"{method}_estimates"] = {name: _record(x) for name, x in points.items()}

    frames = {section.table: table for table, section in shown}
    frames |= {"pairs": tables.pairs(estimation), "recruitment": tables.recruitment(estimation)}
    frames["curves"] = tables.curves(runs)
    frames = {name: x.assign(converged=False) if failures else x for name, x in frames.items()}
    advice, left_out = tables.advice_table(estimation)
    notes = [*past.notes, *left_out]
    if from_advice := [POINTS[x] for x in held if x not in settings.stated_points]:
        notes.insert(
            0,
            f"Held from the table advice: {', '.join(from_advice)}. Set hold = [] to estimate every point.",
        )
    study = task.study if isinstance(task, FittedStock) else task
    summary = {
        "format": FORMAT,
        "command": "refpoints",
        "model": task.study.model_name if isinstance(task, FittedStock) else None,
        "title": study.title,
        "unit": study.unit,
        "seed": seed,
        "converged": not failures,
        "problems": [*failures, *doubts, *past.problems],
        "notes": notes,
        "estimates": {name: _record(estimation.points[name]) for name in ESTIMATED},
        "held": [name for name in ESTIMATED if name in held],
        "stock_type": estimation.stock_type,
        "yield_of": estimation.yield_name,
        "advice": advice,
        "left_out": [*cautions.missing_limits(estimation), *left_out],
        **extra,
        "decimals": decimals_for(estimation.blim),
        "sections": [section.as_record() for _, section in shown],
        "tables": table_records(frames),
    }
    return ReferencePoints(as_json_values(summary), frames)
