"""The steps from a study that fits a model to its advice sheet."""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from jaxfish import progress
from jaxfish.assessments.projection import Assessed
from jaxfish.errors import InputError
from jaxfish.files import JsonObject, as_json_values
from jaxfish.inference import plausible
from jaxfish.inference.fit import Fit
from jaxfish.inference.verdict import DRAWN_INSIDE_BOUND, listed
from jaxfish.lognormal import Z95
from jaxfish.management.advice.settings import Target, amount_in
from jaxfish.management.advice.short_term import ShortTermForecast
from jaxfish.management.advice.timeline import Timeline, timeline
from jaxfish.management.targets import ForecastSettings
from jaxfish.results.advice import FORMAT, Advice, table_records
from jaxfish.results.rounding import decimals_for
from jaxfish.results.saving import ForecastBasis
from jaxfish.results.sheet import Section
from jaxfish.results.status import StatusBasis, status_basis, stock_status
from jaxfish.workflows.advice import (
    assumptions,
    changes,
    history,
    options,
    projected,
    retrospective,
    sag_fields,
    statements,
    units,
)
from jaxfish.workflows.advice.context import Context
from jaxfish.workflows.advice.task import AdviceTask, is_category_2, own_timeline
from jaxfish.workflows.fit import assess
from jaxfish.workflows.forecast import basis
from jaxfish.workflows.projection_start import ProjectionStart, projection_start
from jaxfish.workflows.task import task_settings

_ON_POINTS = re.compile("reference points|Fmax", re.IGNORECASE)


class _Assessment:
    """The fit behind a sheet, with the years and the measures in which the sheet shows it."""

    def __init__(self, task: AdviceTask, seed: int, workers: int | None) -> None:
        self.task, study = task, task.study
        ((self.case, self.answer, part),) = assess.answers(study, workers, seed, {})
        self.part = assess.checked_part(study, self.case, self.answer, part, workers)
        record = self.part.record
        verdict = record["converged"], record["problems"], record["reported"], stock_status(record)
        self.basis = ForecastBasis(self.case, plausible.plausible(self.answer), *verdict)
        self.assessed, self.projection = (
            Assessed(study.settings, study.stocks),
            study.spec.projection(),
        )
        self.series_names = {block.name for block in self.part.series}
        self.ratios = self._ratios()
        self.names = self._names()
        self.standard_errors = study.spec.sheet_interval if isinstance(self.answer, Fit) else Z95
        self.start: ProjectionStart | None = None
        self.timeline = own_timeline(task.settings, study) or self._usual_timeline()
        last_years = (
            self.timeline.last_catch,
            self.timeline.year - (not self.timeline.is_preliminary),
        )
        self.fitted = history.fitted_series(
            self.part.series, self.names, self._recorded_catch(), last_years, self.standard_errors
        )

    def _ratios(self) -> StatusBasis | None:
        if not is_category_2(self.task.settings, self.task.study):
            return None
        return status_basis(
            ["b_bspr"] if self.task.study.settings.by_spr else [], self.basis.estimates
        )

    def _names(self) -> dict[str, str]:
        """Return the fit's name for each of the sheet's series."""
        names = {"biomass": "ssb" if "ssb" in self.series_names else "biomass", "f": "f"}
        if self.ratios:
            names = {"biomass": self.ratios.stock, "f": self.ratios.fishing}
        if lacking := [x for x in names.values() if x not in self.series_names]:
            remedy = " Give agreed points in the table advice." if self.ratios else ""
            raise InputError(
                f"advice: the sheet needs the series {listed(lacking)}, which the model lacks.{remedy}"
            )
        return names | (
            {"recruitment": "recruitment"} if "recruitment" in self.series_names else {}
        )

    @property
    def forecast_settings(self) -> ForecastSettings:
        """The study's table `forecast`, of which the usual forecast keeps some settings."""
        stated = self.task.study.given.tasks.get("forecast", {})
        shared = {name: x for name, x in stated.items() if name in projected.SHARED_KEYS}
        settings = task_settings(
            "forecast", [{"forecast": shared}], str(self.task.study.given.file)
        )
        assert isinstance(settings, ForecastSettings)
        return settings

    def _usual_timeline(self) -> Timeline:
        study, fit = self.task.study, self.basis
        max_f = self.forecast_settings.max_f
        self.start = projection_start(study, self.case, fit.unknowns.problem, fit.estimates, max_f)
        return timeline(self.task.settings, self.start.year - 1, self.start.year - 1)

    def _recorded_catch(self) -> dict[str, dict[int, float]]:
        study = self.task.study
        if not study.stocks:
            years = study.columns["year"].astype(int).tolist()
            return {"catch": dict(zip(years, study.columns["catch"].tolist(), strict=True))}
        return self.projection.recorded_catch(self.assessed, study.data[0], self.answer)

    def absolute(self, name: str) -> pd.Series:
        """Return the fit's estimates of a series by year, which are none if it lacks that series."""
        rows = next((x.numbers for x in self.part.series if x.name == name), np.zeros((0, 2)))
        return pd.Series(rows[:, 1], rows[:, 0].astype(int))

    def _as_target(self, target: Target) -> Target:
        """Return an intermediate target as the forecast takes it."""
        (kind, value), last = target, self.timeline.last_catch
        if kind == "f_mean":
            f = self.fitted["f"].loc[last - int(value) + 1 : last]
            if len(f) < value:
                raise InputError(
                    f"advice.intermediate: f_mean is {value:g}, but the fit has {len(f)} years."
                )
            return Target(self.names["f"], float(f.mean()))
        if kind == "f_last" and self.start is None:
            return Target("f", value * float(self.fitted["f"][last]))
        return target

    def _check_landings(self) -> None:
        settings = self.task.settings
        targets = [*settings.intermediate_targets, *(x for _, x in settings.stated_options())]
        has_landings = "landings" in self.fitted and self.start is None
        if not has_landings and "landings" in {settings.tac_for, *(x.kind for x in targets)}:
            raise InputError(
                "advice: a target or the TAC is in landings, but this forecast has only the catch."
            )

    @contextlib.contextmanager
    def forecast(self, seed: int, workers: int | None) -> Iterator[ShortTermForecast]:
        """Yield the stock after its intermediate years."""
        self._check_landings()
        settings, years = self.task.settings, self.timeline
        years = years._replace(
            intermediate={at: self._as_target(x) for at, x in years.intermediate.items()}
        )
        if self.start is None:
            yield self.projection.short_term_forecast(
                self.assessed, self.basis.unknowns, settings, years, seed
            )
            return
        both = settings, self.forecast_settings
        with projected.usual_forecast(
            self.task.study, self.basis, self.start, both, years, self.ratios, (seed, workers)
        ) as forecast:
            yield forecast

    @property
    def productivity(self) -> float:
        """The product of the model's own two reference points in category 2, and otherwise 1."""
        if self.ratios is None:
            return 1.0
        size = self.absolute("ssb" if "ssb" in self.series_names else "biomass")
        product = (size * self.absolute("f") / (self.fitted["biomass"] * self.fitted["f"])).dropna()
        return float(product.iloc[-1]) if len(product) else 1.0

    def notes(self) -> Iterator[str]:
        """Yield the fit's notes, and one on any settings of `forecast` that the advice does not follow."""
        yield from self.task.study.notes
        yield from self.case.notes
        if self.ratios is None and any(_ON_POINTS.search(x) for x in self.case.notes):
            yield (
                "Those notes on the model's own reference points do not bear on this sheet, which "
                "uses the agreed ones."
            )
        stated = self.task.study.given.tasks.get("forecast", {})
        unread = [x for x in stated if self.start is None or x not in projected.SHARED_KEYS]
        if unread:
            yield (
                "The advice takes its assumptions from the table advice, and not from forecast's "
                f"{listed(unread)}."
            )


def _context(
    assessment: _Assessment, forecast: ShortTermForecast, amounts: Mapping[str, float | None]
) -> Context:
    settings, study = assessment.task.settings, assessment.task.study
    return Context(
        settings,
        assessment.timeline,
        forecast,
        assessment.fitted,
        assessment.projection.stock_at_age(assessment.assessed, assessment.answer),
        settings.relative_points if assessment.ratios else settings.points,
        assessment.ratios,
        "ssb" in assessment.series_names,
        study.unit or settings.unit,
        amounts["tac"],
        amounts["previous_advice"],
    )


def _amounts(assessment: _Assessment, earlier: list[JsonObject]) -> dict[str, float | None]:
    """Return the TAC and the advice for the intermediate year, once their units have been checked."""
    settings, year = assessment.task.settings, assessment.timeline.year - 1
    amounts = {
        name: amount_in(getattr(settings, name), year) for name in ("tac", "previous_advice")
    }
    if assessment.basis.converged:
        size = assessment.absolute("ssb" if "ssb" in assessment.series_names else "biomass")
        units.check_sizes(settings, amounts, size.to_numpy(), assessment.fitted["catch"].to_numpy())
    if amounts["previous_advice"] is None and earlier:
        amounts["previous_advice"] = earlier[0]["advice"]
    return amounts


def _labels(context: Context) -> dict[str, tuple[str, str]]:
    """Return the title of each standard graph, and the label of its axis."""
    age = f" (age {context.at_age.ages[0]})" if context.at_age else ""
    size = "Spawning-stock biomass" if context.is_spawning else "Biomass"
    return {
        "catch": ("Catches", context.unit),
        "recruitment": (f"Recruitment{age}", "Numbers"),
        "f": (
            "Fishing pressure",
            context.f_name + (f" (ages {context.f_ages})" if context.f_ages else ""),
        ),
        "biomass": (size, context.stock_name if context.ratios else context.unit),
    }


def _tables(
    assessment: _Assessment, context: Context, advised: options.Options, interval: str
) -> list[tuple[pd.DataFrame, Section]]:
    """Return the tables that every sheet shows, in their order."""
    scenarios, biomass = advised.table(), advised.ruling.biomass
    series, points = history.summary_table(context, biomass), history.reference_points(context)
    return [
        history.status(series, points, {"f": context.f_name, "biomass": context.stock_name}),
        (assumptions.table(context, scenarios, biomass), assumptions.SECTION),
        (scenarios, options.section(context, scenarios)),
        (points, history.POINTS_SECTION),
        (series, history.summary_section(context, series, interval)),
    ]


def advise(task: AdviceTask, seed: int, workers: int | None) -> Advice:
    """Fit the stock, apply the advice rule to its forecast, and return the sheet."""
    study, assessment = task.study, _Assessment(task, seed, workers)
    fit, year = assessment.basis, assessment.timeline.year
    earlier = task.earlier.before(year)
    amounts = _amounts(assessment, earlier)
    interval = (
        "the 95% limits"
        if assessment.standard_errors == Z95
        else "at two standard errors, as in SAM"
    )
    with (
        progress.task("Solving the catch scenarios"),
        assessment.forecast(seed, workers) as forecast,
    ):
        context = _context(assessment, forecast, amounts)
        advised = options.Options(context)
        shown = _tables(assessment, context, advised, interval)
    failed = basis.failures(fit, 0)
    if not math.isfinite(advised.outcome.catch):
        failed.append("The forecast gave no number for the advice.")

    inputs = changes.forecast_inputs(context, getattr(study.settings, "reference_years", None))
    record = as_json_values(
        changes.record(context, advised, inputs, assessment.productivity, not failed)
    )
    cautions = [*statements.cautions(context, advised), *task.earlier.cautions(year)]
    cautions += units.cautions(task.settings, study)
    if earlier:
        cautions += changes.cautions(context, earlier[0])
    earlier = [x for x in earlier if x.get("measure") == context.stock_name]
    if (
        earlier
        and earlier[0]["year"] == year - 1
        and earlier[0]["advice"] is not None
        and not failed
    ):
        shown[3:3] = [x(context, earlier[0], record) for x in (changes.comparison, changes.changes)]

    titles = {"biomass": context.stock_name, "f": context.f_name, "recruitment": "recruitment"}
    mode = assessment.answer if isinstance(assessment.answer, Fit) else assessment.answer.mode
    named = {quantity: (name, titles[quantity]) for quantity, name in assessment.names.items()}
    peeled = retrospective.pattern(
        study, (assessment.case, mode), task.settings.peels, named, workers
    )

    tables = {section.table: table for table, section in shown}
    tables |= {
        name: x
        for name, x in (("retrospective", peeled.table), ("forecast_inputs", inputs))
        if x is not None
    }
    tables = {name: x.assign(converged=False) if failed else x for name, x in tables.items()}
    decimals, sag = (
        decimals_for(assessment.fitted["catch"].max()),
        sag_fields.fields(context, study.spec.sag_fields),
    )
    of_fit = [
        x.replace(DRAWN_INSIDE_BOUND, "") if assessment.start is None else x for x in fit.problems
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
        "problems": [*failed, *basis.doubts(fit), *cautions, *peeled.cautions, *of_fit],
        "notes": [*dict.fromkeys([*assessment.notes(), *sag_fields.notes(sag)])],
        "year": year,
        "rule": "category_2" if context.ratios else "category_1",
        "advice": advised.outcome.catch,
        "basis": tables["options"]["option"][0],
        "points": dict(context.points),
        "mohn_rho": dict(peeled.mohn_rho),
        "heading": f"{study.title}: advice for {year}",
        "statements": statements.statements(context, advised, decimals),
        "decimals": decimals,
        "sections": [section.as_record() for _, section in shown],
        "tables": table_records(tables),
        "labels": _labels(context),
        "captions": {
            "standard_graphs": f"Catches are as recorded. The intervals are {interval}.",
            "retrospective": peeled.caption,
            "earlier_assessments": "Each thin line is the assessment behind an earlier year's advice.",
        },
        "sag": sag,
        "assessments": [record, *earlier],
    }
    return Advice(as_json_values(summary), tables)
