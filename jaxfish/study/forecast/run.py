"""Projecting a fit under each catch option, and summing the replicates up."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfish import progress
from jaxfish.assessments.settings import unknown
from jaxfish.batch.programs import Program
from jaxfish.data.checks import fold
from jaxfish.errors import InputError
from jaxfish.inference import plausible
from jaxfish.management.fitted.aged import AgedBridge
from jaxfish.management.forecast import Outlook, advice_multiplier, project
from jaxfish.management.targets import KINDS, NEEDING_POINTS, STANDARD, ForecastSettings
from jaxfish.study import assess, saving
from jaxfish.study.forecast.outcome import FORMAT, Forecast
from jaxfish.study.mse.operating import cautions, drawn
from jaxfish.study.onward import Onward, onward
from jaxfish.study.saving import Basis
from jaxfish.study.status import spr_target
from jaxfish.study.task import Task

SERIES = ["option", "quantity", "year", "estimate", "lower", "upper"]
_RELATIVE = "b_bmsy", "f_fmsy"
_PROGRAM = Program(project, "the forecast")
_SLAB = 100
Plans = Mapping[str, Sequence[Mapping[str, float]]]
Runs = dict[str, np.ndarray]  # by replicate, option and year


def _basis(task: Task, seed: int, workers: int | None) -> tuple[Basis, bool]:
    """With whether it is a saved fit's."""
    study = task.study
    if basis := saving.restored(next(assess.cases(study)), study.settings.method, task.saved):
        return basis, True
    ((case, answer, part),) = assess.answers(study, workers, seed, {})
    record = part.record
    return Basis(
        case,
        plausible.plausible(answer),
        record["converged"],
        record["problems"],
        record["reported"],
    ), False


def _shares(settings: ForecastSettings, basis: Basis, start: Onward) -> np.ndarray | None:
    if settings.shares is None:
        return None
    if not isinstance(getattr(start.model, "bridge", None), AgedBridge):
        raise InputError("forecast.shares: only catch_at_age has fleets to share the catch among.")
    fleets = basis.case.labels["log_catch"][0]
    for name in (x for x in settings.shares if fold(x) not in map(fold, fleets)):
        raise InputError(f"forecast.shares: {unknown('fleet', name, fleets)}")
    given = {fold(name): x for name, x in settings.shares.items()}
    return np.array([given.get(fold(x), 0.0) for x in fleets]) / sum(given.values())


def _plans(settings: ForecastSettings, start: Onward) -> dict[str, Any]:
    """The standard options that this model can have, and then the study's."""
    for name, targets in (settings.options | {"intermediate": settings.intermediate or []}).items():
        if not start.has_points and any(NEEDING_POINTS & x.keys() for x in targets):
            raise InputError(
                f"forecast, {name}: this target needs FMSY and BMSY, which the model does not derive."
            )
    usual = {
        k: x for k, x in STANDARD.items() if start.has_points or not NEEDING_POINTS & x[0].keys()
    }
    return usual | settings.options


class _Projector:
    """Every call has the same replicates and as many plans, so one program serves."""

    def __init__(
        self, task: Task, basis: Basis, start: Onward, seed: int, workers: int | None
    ) -> None:
        self.settings, self.start, self.seed, self.workers = task.settings, start, seed, workers
        self.count = task.settings.replicates or task.study.settings.usual_forecasts
        self.shares = _shares(task.settings, basis, start)
        self.models, self.redraws = drawn(
            start.model, basis.unknowns, seed, range(self.count), basis.case.stock
        )

    def __call__(self, plans: Sequence[Sequence[Mapping[str, float]]], wanted: np.ndarray) -> Runs:
        """The plans that are not `wanted` are NaN."""
        settings, before, years = (
            self.settings,
            self.settings.intermediate or [],
            self.settings.years,
        )
        rows = [[*before, *plan, *[plan[-1]] * years][: len(before) + years] for plan in plans]
        kinds = np.array([[KINDS.index(*x) for x in row] for row in rows])
        values = np.array([[sum(x.values()) for x in row] for row in rows], float)
        shared = (
            np.where(wanted[:, None], kinds, -1),
            values,
            np.array([settings.limit, settings.trigger]),
            self.shares,
            self.start.seasons,
        )
        seeks = bool((kinds >= KINDS.index("biomass")).any())
        outlooks = [Outlook(x, self.seed, i, *shared, seeks) for i, x in enumerate(self.models)]
        done: list[Any] = []
        with progress.task("Projecting", self.count) as advance:
            for at in range(0, self.count, _SLAB):
                done += _PROGRAM.map(outlooks[at : at + _SLAB], workers=self.workers)
                advance(len(done) - at)
        found = {name: np.stack([x[name] for x in done]) for name in done[0] if name != "last"}
        return found | {
            f"last_{name}": np.array([x["last"][name] for x in done]) for name in done[0]["last"]
        }


def _levels(centre: float) -> list[float]:
    """From nothing to about twice this catch, in round steps."""
    if not centre > 0:
        return [0.0]
    power = 10 ** np.floor(np.log10(centre / 5))
    step = power * min((1, 2, 2.5, 4, 5, 10), key=lambda x: abs(np.log(x * power * 5 / centre)))
    return [float(f"{step * i:.6g}") for i in range(11)]


def _options(names: Sequence[str], runs: Runs, at: int, limit: float) -> pd.DataFrame:
    """The year of the advice is `at`, and the stock is that of the year after."""
    columns: dict[str, Any] = {"option": names}
    for name, year in (
        ("catch", at),
        ("f", at),
        ("f_fmsy", at),
        ("biomass", at + 1),
        ("b_bmsy", at + 1),
    ):
        ends = np.quantile(runs[name][:, : len(names), year], [0.5, 0.025, 0.975], 0)
        columns |= dict(zip((name, f"{name}_lower", f"{name}_upper"), ends, strict=True))
    own = {name: runs[name][:, : len(names)] for name in ("biomass", *_RELATIVE)}
    before = np.median(runs["catch"][:, 0, at - 1] if at else runs["last_catch"])
    return pd.DataFrame(
        columns
        | {
            "catch_change": columns["catch"] / (before or np.nan) - 1,
            "biomass_change": np.median(own["biomass"][..., at + 1] / own["biomass"][..., at], 0)
            - 1,
            "p_overfishing": _overfishing(own["f_fmsy"][..., at]).mean(0),
            "p_below_bmsy": (own["b_bmsy"][..., at + 1] < 1).mean(0),
            "p_below_limit": (own["b_bmsy"][..., at + 1] < limit).mean(0),
        }
    )


def _overfishing(f_fmsy: np.ndarray) -> np.ndarray:
    return f_fmsy > 1 + 1e-9


def _series(
    names: Sequence[str], runs: Runs, years: np.ndarray, fleets: Sequence[str]
) -> Iterator[list[Any]]:
    own = {name: runs[name] for name in ("biomass", "f", "catch", *_RELATIVE)}
    own |= {f"catch[{name}]": runs["fleet_catch"][..., i] for i, name in enumerate(fleets)}
    for quantity, values in own.items():
        ends = np.quantile(values, [0.5, 0.025, 0.975], 0)
        for i, name in enumerate(names):
            yield from ([name, quantity, *row] for row in zip(years, *ends[:, i], strict=True))


def _kobe(levels: Sequence[float], runs: Runs, years: np.ndarray, at: int) -> pd.DataFrame:
    stocked, gentle = runs["b_bmsy"][..., at:] >= 1, ~_overfishing(runs["f_fmsy"][..., at:])
    taken = runs["catch"][..., at:] >= 0.99 * np.array(levels)[:, None]
    shares = {
        "p_above_bmsy": stocked,
        "p_below_fmsy": gentle,
        "p_green": stocked & gentle & taken,
        "p_taken": taken,
    }
    cells = {"catch": np.repeat(levels, len(years) - at), "year": np.tile(years[at:], len(levels))}
    return pd.DataFrame(cells | {name: x.mean(0).ravel() for name, x in shares.items()})


def _remarks(names: Sequence[str], plans: Plans, runs: Runs, at: int) -> Iterator[str]:
    for i, name in enumerate(names):
        wanted = plans[name][0].get("catch", 0.0)
        if (short := (runs["catch"][:, i, at] < 0.99 * wanted).mean()) > 0.05:
            yield f"{name}: in {short:.0%} of the replicates the stock cannot supply the first year's catch."


def _with_advised_catches(
    plans: Plans, ruled: np.ndarray, runs: Runs, projector: _Projector
) -> dict[str, Any]:
    """Return the plans with one advised catch in place of each `ruled` plan's first hockey stick.

    Advice is given once, so the rule is applied at the median of B/BMSY, and not in each replicate.
    The catch is then the chosen percentile of what the replicates would yield at that multiple of FMSY.
    """
    settings = projector.settings
    at = len(settings.intermediate or ())
    status = np.median(runs["start_b_bmsy"][:, 0, at])
    multiplier = float(advice_multiplier(status, settings.limit, settings.trigger))
    at_advised_f = [[{"f_fmsy": multiplier * x[0].get("hockey_stick", 0)}] for x in plans.values()]
    idle = [[{"f": 0.0}]] * (len(ruled) - len(plans))
    catches = projector([*at_advised_f, *idle], ruled)["catch"][..., at]
    return {
        name: [
            {"catch": float(np.percentile(catches[:, i], settings.percentile))},
            *(plan[1:] or plan),
        ]
        if ruled[i]
        else plan
        for i, (name, plan) in enumerate(plans.items())
    }


def _intermediate_problems(
    settings: ForecastSettings, runs: Runs, years: np.ndarray
) -> Iterator[str]:
    """Yield a problem for each intermediate year whose catch the stock often cannot supply."""
    for i, target in enumerate(settings.intermediate or ()):
        wanted, taken = target.get("catch", 0.0), runs["catch"][:, 0, i]
        if (short := (taken < 0.99 * wanted).mean()) > 0.05:
            yield (
                f"In {short:.0%} of the replicates the stock cannot supply the intermediate catch of "
                f"{wanted:g} in {years[i]}, so it is fished as hard as max_f allows, and every option "
                f"starts from what is left. The last recorded catch was "
                f"{np.median(runs['last_catch']):.4g}. Are both in the same unit?"
            )


def forecast(task: Task, seed: int, workers: int | None) -> Forecast:
    """Project the stock under each option, and under the constant catches of the Kobe matrix."""
    study, settings = task.study, task.settings
    basis, reused = _basis(task, seed, workers)
    start = onward(study, basis.case, basis.unknowns.problem, basis.estimates, settings.max_f)
    plans, at = _plans(settings, start), len(settings.intermediate or ())
    names, projector = [*plans], _Projector(task, basis, start, seed, workers)
    count = len(settings.catches) if settings.catches is not None else 11
    # The levels of the matrix depend on the first pass, which only holds their places.
    later = np.arange(len(plans) + count) >= len(plans)
    ruled = np.array(["hockey_stick" in plan[0] for plan in plans.values()] + [False] * count)
    runs = projector([*plans.values(), *[[{"f": 0.0}]] * count], ~later)
    if ruled.any():
        plans = _with_advised_catches(plans, ruled, runs, projector)
    later |= ruled
    usual = np.median(
        runs["catch"][:, names.index("FMSY" if start.has_points else "Status quo F"), at]
    )
    levels = (
        settings.catches
        if settings.catches is not None
        else [*_levels(max(usual, 0.6 * np.median(runs["last_catch"]))), *[0.0] * 10][:count]
    )
    for name, x in projector([*plans.values(), *([{"catch": x}] for x in levels)], later).items():
        if x.ndim > 1:
            runs[name][:, later] = x[:, later]

    years, fleets = (
        start.year + np.arange(at + settings.years),
        basis.case.labels.get("_catch", ((),))[0],
    )
    fleets = fleets if 1 < len(fleets) == runs["fleet_catch"].shape[-1] else ()
    options = _options(names, runs, at, settings.limit)
    series = pd.DataFrame(_series(names, runs, years, fleets), columns=SERIES)
    kobe = _kobe(
        levels, {k: x[:, len(names) :] for k, x in runs.items() if x.ndim > 1}, years, at
    ).drop_duplicates()
    if not start.has_points:
        options[options.filter(regex="msy|^p_").columns] = kobe[
            ["p_above_bmsy", "p_below_fmsy", "p_green"]
        ] = np.nan
        series = series[~series["quantity"].isin(_RELATIVE)].reset_index(drop=True)
    broken = int((~np.isfinite(runs["biomass"] + runs["catch"])).any((1, 2)).sum())
    problems = ["The fit did not converge, so nothing here is reliable."] * (not basis.converged)
    problems += [f"The stock was not a number in {broken} replicates."] * bool(broken)
    converged = not problems
    problems += _intermediate_problems(settings, runs, years)
    problems += [*basis.problems, *cautions(basis.unknowns), *_remarks(names, plans, runs, at)]
    notes = [*study.notes, *basis.case.notes]
    notes += [
        f"{count} draws could not have supplied the recorded catch, and were made again."
        for count in [(projector.redraws > 0).sum()]
        if count
    ]
    notes += [
        f"The study's option {name} replaces the standard option of that name."
        for name, targets in settings.options.items()
        if name in STANDARD and [*targets] != [*STANDARD[name]]
    ]
    notes += ["The model derives no FMSY and BMSY, so nothing is set against them."] * (
        not start.has_points
    )
    notes += ["The saved fit is of other data or settings, so the study was fitted again."] * bool(
        task.saved and not reused
    )
    target = spr_target(basis.estimates)
    by_spr = getattr(study.settings, "by_spr", False)
    summary = {
        "format": FORMAT,
        "command": "forecast",
        "model": study.model_name,
        "method": study.settings.method,
        "title": study.title,
        "unit": study.unit,
        "seed": seed,
        "converged": converged,
        "problems": problems,
        "notes": [*dict.fromkeys(notes)],
        "refitted": not reused,
        "proxy": f"F{target} and its biomass stand for FMSY and BMSY." if by_spr else "",
        "replicates": projector.count,
        "year": int(years[at]),
        "intermediate_years": years[:at].tolist(),
        "spawning": "SSBMSY" in basis.estimates,
    } | {name: getattr(settings, name) for name in ("percentile", "trigger", "limit")}
    tables = [x if converged else x.assign(converged=False) for x in (options, series, kobe)]
    return Forecast(summary, *tables)
