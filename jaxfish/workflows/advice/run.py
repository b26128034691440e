"""The steps from a study that fits a model to its advice sheet."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from jaxfish import progress
from jaxfish.files import JsonObject, as_json_values
from jaxfish.management.advice.settings import amount_in
from jaxfish.management.advice.short_term import ShortTermForecast
from jaxfish.results import result_base
from jaxfish.results.advice import FORMAT, Advice, table_records
from jaxfish.results.rounding import decimals_for
from jaxfish.results.sheet import Section
from jaxfish.workflows.advice import (
    assumptions,
    changes,
    freshness,
    history,
    options,
    retrospective,
    sag_fields,
    statements,
    units,
)
from jaxfish.workflows.advice.assessment import Assessment
from jaxfish.workflows.advice.context import Context
from jaxfish.workflows.advice.options import Options
from jaxfish.workflows.advice.task import AdviceTask, unfollowed_settings
from jaxfish.workflows.forecast import basis

Shown = list[tuple[pd.DataFrame, Section]]
_ON_POINTS = re.compile(r"[^.]*(reference points|Fmax|is judged by).*?\.( |$)", re.IGNORECASE)


def _amounts(
    task: AdviceTask, assessment: Assessment, earlier: Sequence[JsonObject]
) -> dict[str, float | None]:
    """Return the TAC and the advice for the intermediate year, once their units have been checked."""
    settings, year = task.settings, assessment.timeline.year - 1
    amounts = {
        name: amount_in(getattr(settings, name), year) for name in ("tac", "previous_advice")
    }
    amounts["previous"] = earlier[0]["advice"] if earlier and earlier[0]["converged"] else None
    if assessment.basis.converged:
        catch = assessment.fitted["catch"].to_numpy()
        units.check_sizes(settings, amounts, assessment.biomass.to_numpy(), catch)
        if "recruitment" in assessment.fitted:
            units.check_recruitment(settings, assessment.fitted["recruitment"].dropna().to_numpy())
    if amounts["previous_advice"] is None and earlier:
        amounts["previous_advice"] = earlier[0]["advice"]
    return amounts


def _context(
    task: AdviceTask,
    assessment: Assessment,
    forecast: ShortTermForecast,
    amounts: dict[str, float | None],
) -> Context:
    settings = task.settings
    return Context(
        settings,
        assessment.timeline,
        forecast,
        assessment.fitted,
        assessment.projection.stock_at_age(assessment.assessed, assessment.answer),
        settings.relative_points if assessment.ratios else settings.points,
        assessment.ratios,
        assessment.is_spawning,
        task.study.unit or settings.unit,
        amounts["tac"],
        amounts["previous_advice"],
        freshness.last_years_of_indices(assessment.basis.case),
    )


def _labels(context: Context) -> dict[str, tuple[str, str]]:
    """Return the title of each standard graph, and the label of its axis."""
    age = f" (age {context.at_age.ages[0]})" if context.at_age else ""
    ages = f" (ages {context.f_ages})" if context.f_ages else ""
    size = "Spawning-stock biomass" if context.is_spawning else "Biomass"
    return {
        "catch": ("Catches", context.unit),
        "recruitment": (f"Recruitment{age}", "Numbers, as in the data"),
        "f": ("Fishing pressure", f"{context.f_name}{ages}"),
        "biomass": (size, context.stock_name if context.ratios else context.unit),
    }


def _shown(context: Context, advised: Options, interval: str, compared: Shown) -> Shown:
    """Return the tables of the sheet in their order, with any that compare it with last year's."""
    scenarios, biomass = advised.scenarios, advised.ruling.biomass
    series, points = history.summary_table(context, biomass), history.reference_points(context)
    return [
        history.status(series, points, {"f": context.f_name, "biomass": context.stock_name}),
        (assumptions.table(context, scenarios, biomass), assumptions.SECTION),
        (scenarios, options.section(context, scenarios)),
        *compared,
        (points, history.POINTS_SECTION),
        (series, history.summary_section(context, series, interval)),
    ]


def _cautions(task: AdviceTask, context: Context, advised: Options) -> Iterator[str]:
    earlier = task.earlier.before(context.year)
    yield from statements.cautions(context, advised)
    yield from freshness.cautions(context.indices, context.timeline.last_catch, earlier)
    yield from unfollowed_settings(task.settings, task.study)
    yield from units.cautions(task.settings, task.study)
    yield from task.earlier.cautions(context.year)
    yield from task.earlier.tac_cautions(context.year, task.settings.tac)
    if earlier:
        yield from changes.cautions(context, earlier[0])


def _notes(task: AdviceTask, assessment: Assessment) -> Iterator[str]:
    """Yield the notes. Under agreed points, any sentence on the model's own is left out."""
    yield from task.study.notes
    for note in assessment.basis.case.notes:
        if kept := note if assessment.ratios else _ON_POINTS.sub("", note).strip():
            yield kept


def advise(task: AdviceTask, seed: int, workers: int | None) -> Advice:
    """Fit the stock, apply the advice rule to its forecast, and return the sheet."""
    study, assessment = task.study, Assessment(task, seed, workers)
    earlier = task.earlier.before(assessment.timeline.year)
    amounts = _amounts(task, assessment, earlier)
    with progress.task("Solving the catch scenarios"), assessment.forecast() as forecast:
        context = _context(task, assessment, forecast, amounts)
        advised = Options(context)
    failed = basis.failures(assessment.basis, 0)
    if not math.isfinite(advised.outcome.catch):
        failed.append("The forecast gave no number for the advice.")

    inputs = changes.forecast_inputs(context, getattr(study.settings, "reference_years", None))
    record = changes.record(context, advised, inputs, assessment.productivity, not failed)
    earlier = [x for x in earlier if x.get("measure") == context.stock_name]
    with result_base.reading(
        Path(task.earlier.place or "")
    ):  # Last year's record may have been damaged.
        compared = changes.tables(context, earlier, record)
    shown = _shown(context, advised, assessment.interval, compared)
    peeled = retrospective.pattern(study, assessment, context, workers)
    every = {section.table: table for table, section in shown}
    every |= {"retrospective": peeled.table, "forecast_inputs": inputs}
    tables = {
        name: x.assign(converged=False) if failed else x
        for name, x in every.items()
        if x is not None
    }

    decimals = decimals_for(assessment.fitted["catch"].max())
    sag = sag_fields.fields(context, study.spec.sag_fields)
    cautions = [
        *basis.doubts(assessment.basis),
        *_cautions(task, context, advised),
        *peeled.cautions,
    ]
    summary = {
        "format": FORMAT,
        "command": "advice",
        "model": study.model_name,
        "method": study.settings.method,
        "title": study.title,
        "unit": context.unit,
        "seed": seed,
        "converged": not failed,
        "problems": [*failed, *cautions, *assessment.problems],
        "notes": [*dict.fromkeys([*_notes(task, assessment), *sag_fields.notes(sag)])],
        "year": context.year,
        "rule": "category_2" if context.ratios else "category_1",
        "advice": advised.outcome.catch,
        "basis": advised.scenarios["option"][0],
        "points": dict(context.points),
        "mohn_rho": dict(peeled.mohn_rho),
        "heading": f"{study.title}: advice for {context.year}",
        "statements": statements.statements(context, advised, decimals),
        "decimals": decimals,
        "sections": [section.as_record() for _, section in shown],
        "tables": table_records(tables),
        "labels": _labels(context),
        "captions": {
            "standard_graphs": f"Catches are as recorded. Intervals end {assessment.interval}.",
            "retrospective": peeled.caption,
            "earlier_assessments": "Each thin line is the assessment behind an earlier year's advice.",
        },
        "sag": sag,
        "assessments": [record, *earlier],
    }
    return Advice(as_json_values(summary), tables)
