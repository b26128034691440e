"""Turn every replicate's arrays into labelled trajectories, scores and a summary."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from jaxfish.errors import InputError
from jaxfish.files import JsonObject
from jaxfish.management import ices_risk
from jaxfish.management.metrics import METRICS, Metric, against, below, utilities
from jaxfish.management.operating_setup import OperatingSetup
from jaxfish.population.proxies import joint_names, renamed
from jaxfish.results.evaluation import FORMAT, Evaluation
from jaxfish.study.experiment import Experiment

WORRYING, HOPELESS = 0.02, 0.5  # shares of a procedure's fits that fail
PRECISION = 0.025  # a Monte Carlo error, at which a 95% interval is about 0.05 either way
JUDGED = "p_above_bmsy", "p_below_limit", "relative_yield", "gmry"
_COUNTS = {
    "fits": "fitted",
    "failed_fits": "failed",
    "capped_fits": "capped",
    "fallbacks": "fallback",
}
_SCORED = "scenario", "procedure", "replicate", "stock"


def _trajectories(
    experiment: Experiment, operating: OperatingSetup, arrays: Mapping[str, np.ndarray]
) -> xr.Dataset:
    first = operating.first_year + operating.start
    coords: dict[str, list[str] | np.ndarray] = {
        "scenario": [*experiment.scenarios],
        "procedure": [*experiment.procedures],
        "replicate": np.arange(experiment.design.replicates),
        "year": first + np.arange(experiment.design.years),
        "past_year": np.arange(operating.first_year, first),
        "stock": operating.stocks,
    }
    coords |= {"season": 1 + np.arange(operating.seasons)} if operating.seasons > 1 else {}
    variables: dict[str, tuple[list[str], np.ndarray]] = {}
    for name, x in arrays.items():
        axes = ["past_year"] if name.startswith("past_") else []
        if not axes and name not in ("reference_yield", "redraws"):
            axes = ["procedure", "year"]
            if name.startswith("season_"):
                axes.append("season")
        axes = ["scenario", "replicate", *axes]
        if name not in ("redraws", "fitted", "failed", "capped"):
            axes.append("stock")
        variables[name] = axes, x.reshape([len(coords[axis]) for axis in axes])
    run = xr.Dataset(variables, coords, {"limit": experiment.design.limit})
    run = run.transpose("scenario", "procedure", "replicate", ...)
    run["b_bmsy"], run["f_fmsy"] = run.biomass / run.bmsy, run.f / run.fmsy
    return run.drop_vars(["bmsy", "fmsy"])


def _scores(run: xr.Dataset, metrics: Mapping[str, Metric]) -> xr.DataArray:
    """Return each replicate's score on each metric, or NaN if its stock is not finite in some year."""
    is_finite = np.isfinite(run.b_bmsy + run.catch).all("year").transpose(*_SCORED)
    scores = []
    for name, metric in metrics.items():
        with np.errstate(all="ignore"):
            score = metric.score(run.copy())
        if not isinstance(score, xr.DataArray) or not {"replicate"} <= {*score.dims} <= {*_SCORED}:
            raise InputError(
                f"metrics.{name}: it should give a DataArray with one number for each replicate, as "
                'run.catch.mean("year") does.'
            )
        scores.append(
            score.reset_coords(drop=True).astype(float).where(is_finite).transpose(*_SCORED)
        )
    return xr.concat(scores, xr.DataArray([*metrics], dims="metric", name="metric")).transpose(
        ..., "metric"
    )


def _counts(run: xr.Dataset) -> dict[str, int]:
    return {name: int(run[flag].sum()) for name, flag in _COUNTS.items()}


def _problems(run: xr.Dataset) -> Iterator[tuple[str, bool]]:
    """Yield a sentence for each problem in the run, and whether it makes the results unusable."""
    for scenario in run.scenario.to_numpy():
        of_scenario = run.sel(scenario=scenario)
        counts = {str(x): _counts(of_scenario.sel(procedure=x)) for x in run.procedure.to_numpy()}
        rates = {name: x["failed_fits"] / max(x["fits"], 1) for name, x in counts.items()}
        if rates[worst := max(rates, key=rates.__getitem__)] > WORRYING:
            total = _counts(of_scenario)
            sentence = (
                f"In {scenario}, {total['failed_fits']:,} of {total['fits']:,} fits failed, and under "
                f"{worst} {rates[worst]:.0%}. The results include what the procedures then fell back on."
            )
            yield sentence, rates[worst] > HOPELESS
        for name in (x for x in counts if counts[x]["fallbacks"]):
            times = "once" if (count := counts[name]["fallbacks"]) == 1 else f"{count:,} times"
            yield (
                f"In {scenario}, {name} gave no usable TAC {times}; the last was kept.",
                False,
            )
        if broken := int(
            (~np.isfinite(of_scenario.b_bmsy + of_scenario.catch)).any(["year", "stock"]).sum()
        ):
            yield f"In {scenario}, the stock was not a number in {broken:,} runs.", True


def _notes(run: xr.Dataset, every: Sequence[OperatingSetup]) -> Iterator[str]:
    yield from dict.fromkeys(note for x in every for note in x.notes)
    for scenario, count in (run.redraws > 0).sum("replicate").to_series().items():
        if count:
            yield f"In {scenario}, {count} of the histories were impossible, and were drawn again."


def _closures(run: xr.Dataset, experiment: Experiment) -> Iterator[str]:
    """Yield a note for each scenario with zero catches that an assessment treats as missing.

    A model that fits the log of the catch cannot be given a year without catch.
    """
    for name, scenario in experiment.scenarios.items():
        logged = [k for k, x in scenario.assessors.items() if x.spec.logs_catch]
        if count := int((run.catch.sel(scenario=name, procedure=logged) == 0).sum()):
            yield (
                f"In {name}, nothing was caught in {count:,} simulated years. The assessment takes such a "
                "catch for a missing one, and so expects the last F to have gone on."
            )


def _needed(evaluation: Evaluation) -> int | None:
    """Return how many replicates would bring every `JUDGED` metric's Monte Carlo error to `PRECISION`."""
    metrics = evaluation.metrics
    largest = metrics.loc[metrics["metric"].isin(JUDGED), "mc_error"].max(skipna=False)
    if not math.isfinite(largest):
        return None
    return max(20, math.ceil(evaluation.summary["replicates"] * (largest / PRECISION) ** 2))


def summarise(
    experiment: Experiment,
    every: Sequence[OperatingSetup],
    arrays: Mapping[str, np.ndarray],
    seed: int,
) -> Evaluation:
    """Score every replicate and summarise the run as an `Evaluation`.

    `every` has each scenario's operating model. The first axes of `arrays` are scenario and replicate.
    """
    design, run = experiment.design, _trajectories(experiment, every[0], arrays)
    user_metrics = {name: Metric(x, "mean", x.__doc__ or "") for name, x in design.metrics.items()}
    metrics = METRICS | (below(design.threshold) if design.threshold else {})
    metrics |= utilities(design.utility_power) if design.utility_power else {}
    metrics |= ices_risk.risks(design.blim, design.risk_periods or ()) if design.blim else {}
    if experiment.benchmarks:
        metrics |= against(experiment.benchmarks, *design.loss_years or run.year[[0, -1]].data)
    run["score"] = _scores(run, metrics | user_metrics)
    troubles, point_names = [*_problems(run)], joint_names(x.point_names for x in every)
    converged = all(x.converged for x in every) and not any(fatal for _, fatal in troubles)
    summary: JsonObject = {
        "format": FORMAT,
        "command": "mse",
        "title": experiment.title,
        "unit": experiment.unit,
        "converged": converged,
        "problems": [
            *dict.fromkeys(x for one in every for x in one.problems),
            *(x for x, _ in troubles),
            *ices_risk.unit_doubts(experiment.points_in_weight, run.past_biomass.to_numpy()),
        ],
        "notes": [*_notes(run, every), *_closures(run, experiment)],
        "seed": seed,
        "replicates": design.replicates,
        "years": design.years,
        "limit": design.limit,
        **({"blim": design.blim} if design.blim else {}),
        "baseline": experiment.baseline,
        **_counts(run),
        "scenarios": {
            name: _counts(part := run.sel(scenario=name))
            | {"procedures": {x: _counts(part.sel(procedure=x)) for x in experiment.procedures}}
            | {"reference_points": [*operating.point_names]}
            for name, operating in zip(experiment.scenarios, every, strict=True)
        },
        "metrics": {
            name: {"statistic": x.statistic, "meaning": renamed(x.meaning.strip(), point_names)}
            for name, x in (metrics | user_metrics).items()
        },
    }
    run.attrs |= {"format": FORMAT, "converged": int(converged), "seed": seed}
    evaluation = Evaluation(summary, run)
    summary["replicates_needed"] = _needed(evaluation)
    return evaluation
