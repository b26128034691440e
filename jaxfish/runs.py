"""Run each command: check all its input, then import JAX and do the work, then write the output.

Each of `overrides` is applied to the study in turn. `api` documents the commands for users.
"""

import contextlib
import dataclasses
import importlib
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

from jaxfish import backend_choice, progress
from jaxfish.assessments.peer_forecast import PeerForecast
from jaxfish.data import inventory
from jaxfish.errors import InputError
from jaxfish.files import JsonObject
from jaxfish.management.targets import ForecastSettings
from jaxfish.results.calibration import Calibration
from jaxfish.results.comparison import Comparison
from jaxfish.results.diagnosis import Diagnosis
from jaxfish.results.evaluation import CHECKPOINTS, Evaluation
from jaxfish.results.forecast import Forecast
from jaxfish.results.loading import load
from jaxfish.results.result import Result
from jaxfish.results.result_base import ResultBase
from jaxfish.results.simulation import MOST_REPLICATES, Simulation
from jaxfish.results.tuning import Tuning
from jaxfish.settings.common import Keys
from jaxfish.study.experiment import open_experiment
from jaxfish.study.overrides import Overrides
from jaxfish.study.sources import Sources
from jaxfish.study.study import Study, check_seed, open_study
from jaxfish.study.variants import open_variants
from jaxfish.workflows import output
from jaxfish.workflows.task import Task, open_task
from jaxfish.workflows.tune.tuning_problem import open_tuning_problem

if TYPE_CHECKING:
    from jaxfish.inference.posterior.sites import NumPyroModel
    from jaxfish.results.advice import Advice
    from jaxfish.results.refpoints import ReferencePoints

Place = str | os.PathLike[str]
ResultType = TypeVar("ResultType", bound=ResultBase | Simulation)
MOST_COMPARED, MOST_WORKERS = 100, 1024


class Options(NamedTuple):
    """The options of a run that are not part of its study: output folder, seed, report and threads."""

    out: Place | None = None
    seed: int = 0
    report: bool = True
    workers: int | None = None

    def checked(self) -> "Options":
        """Return the options, or raise an error if one of them or the choice of backend is not valid."""
        backend_choice.name()
        backend_choice.allows_tapes()
        if self.workers is not None:
            _check_count("workers", self.workers, MOST_WORKERS)
        if not isinstance(self.out, str | os.PathLike | None):
            raise InputError(f"out is {self.out!r}, but must be a folder's name.")
        return self._replace(seed=check_seed(self.seed))


def by_method(method: str | None) -> list[Keys]:
    """Return the override that sets this method, or none if it is None."""
    if method is not None and str(method).lower() not in ("mle", "nuts"):
        raise InputError(f"The method is {method!r}, but must be mle or nuts.")
    return [{"method": method.lower()}] if method else []


def _check_count(name: str, count: int, most: int, least: int = 1) -> None:
    if not hasattr(count, "__index__") or not least <= count <= most:
        raise InputError(
            f"{name} is {count!r}, but must be a whole number from {least} to {most} here."
        )


def _shown() -> contextlib.AbstractContextManager[None]:
    from jaxfish.report.terminal import show_task

    return progress.listening(show_task)


def _verdict(result: ResultBase | Simulation) -> JsonObject:
    return {"converged": result.converged} if isinstance(result, ResultBase) else {}


def _run(
    verb: str,
    opened: output.Opened,
    options: Options,
    work: Callable[[int, int | None], ResultType],
    page: str | None,
    facts: Callable[[ResultType], JsonObject] = _verdict,
) -> ResultType:
    """Check the output folder, do a command's work, and write its result if `options.out` is set.

    Args:
        verb: The command's name.
        opened: The checked input.
        options: The options of the run.
        work: A function from the seed and the number of workers to the result.
        page: The module in `report` that renders the result, or None if there is no report.
        facts: A function from the result to further entries of run.json.
    """
    out, seed, report, workers = options.checked()
    if out is not None:
        output.check(Path(out), verb, opened)
    with _shown():
        result, html = work(seed, workers), None
        if opened is not None and isinstance(result, ResultBase):
            _add_inventory(result.summary, opened)
        if out is not None and report and page:
            with progress.task("Drawing the report"):  # only now is Matplotlib imported
                html = importlib.import_module(f"jaxfish.report.{page}").render(result)
    if out is not None:
        output.write(Path(out), verb, opened, result, html, {"seed": seed, **facts(result)})
    return result


def _add_inventory(summary: JsonObject, opened: output.Input) -> None:
    """Give a summary the inventory of its input, and any of the input's notes that it lacks."""
    summary["notes"] += [note for note in opened.notes if note not in summary["notes"]]
    summary["inventory"] = inventory.as_records(opened.inventory)


def _source(study: Place | Result | None) -> Place | Study | None:
    """Return the study that made a result, or the argument itself if it is not a result."""
    return study._source if isinstance(study, Result) else study


def fit(study: Place | None, overrides: Overrides, options: Options) -> Result:
    """Fit each of a study's stocks."""
    opened = open_study(study, *overrides)

    def work(seed: int, workers: int | None) -> Result:
        from jaxfish.workflows.fit.assess import assess

        return assess(opened, workers, seed)

    def facts(result: Result) -> JsonObject:
        return {"method": opened.settings.method, "converged": result.converged}

    return _run("fit", opened, options, work, "page", facts)


def simulate(study: Place | None, overrides: Overrides, options: Options, count: int) -> Simulation:
    """Simulate `count` replicates of a study's data."""
    opened = open_study(study, *overrides)
    most = max(1, MOST_REPLICATES // len(opened.stocks)) if opened.stocks else 1
    _check_count("replicates", count, most)

    def work(seed: int, _: int | None) -> Simulation:
        from jaxfish.workflows.simulate import generate

        return dataclasses.replace(generate(opened, seed, int(count)), _notes=opened.notes)

    def facts(drawn: Simulation) -> JsonObject:
        source = drawn.source
        verdict = {
            "converged": not source or source.converged,
            "problems": source.problems if source else [],
        }
        return verdict | {
            "replicates": int(count),
            "redraws": drawn.redraws,
            "inventory": inventory.as_records(opened.inventory),
        }

    return _run("simulate", opened, options, work, None, facts)


def diagnose(study: Place | Result | None, overrides: Overrides, options: Options) -> Diagnosis:
    """Check the fit of one stock."""
    task = open_task("diagnose", study, overrides)

    def work(seed: int, workers: int | None) -> Diagnosis:
        from jaxfish.workflows.diagnose import run

        return run.diagnose(task, seed, workers)

    return _run("diagnose", task, options, work, "diagnose_page")


def forecast(study: Place | Result | None, overrides: Overrides, options: Options) -> Forecast:
    """Project the catch options of one stock."""
    task = open_task("forecast", study, overrides)

    def work(seed: int, workers: int | None) -> Forecast:
        from jaxfish.workflows.forecast import peer, run

        if isinstance(task.settings, PeerForecast):
            return peer.forecast(cast(Task[PeerForecast], task), seed, workers)
        return run.forecast(cast(Task[ForecastSettings], task), seed, workers)

    return _run("forecast", task, options, work, "forecast_page")


def _advice_without_model(given: Sources, options: Options) -> "Advice":
    from jaxfish.workflows.advice.category_3 import run
    from jaxfish.workflows.advice.category_3.task import open_category_3

    task = open_category_3(given)
    task.earlier.refuse_as_output(options.out, task.calculation.sheet.year)
    return _run("advice", task, options, lambda seed, _: run.advise(task, seed), "advice_page")


def advice(study: Place | Result | None, overrides: Overrides, options: Options) -> "Advice":
    """Write the advice sheet of one stock."""
    from jaxfish.study import category_3
    from jaxfish.workflows.advice.task import open_advice

    if (given := category_3.gather(study, overrides)) is not None:
        return _advice_without_model(given, options)
    task = open_advice(study, overrides)

    def work(seed: int, workers: int | None) -> "Advice":
        from jaxfish.workflows.advice import run

        sheet = run.advise(task, seed, workers)
        task.earlier.refuse_as_output(options.out, sheet.summary["year"])
        return sheet

    return _run("advice", task, options, work, "advice_page")


def refpoints(
    study: Place | Result | None, overrides: Overrides, options: Options
) -> "ReferencePoints":
    """Estimate the reference points of one stock."""
    from jaxfish.workflows.refpoints.task import open_refpoints

    task = open_refpoints(study, overrides)

    def work(seed: int, workers: int | None) -> "ReferencePoints":
        from jaxfish.workflows.refpoints import run

        return run.refpoints(task, seed, workers)

    return _run("refpoints", task, options, work, "refpoints_page")


def variants(study: Place | None, overrides: Overrides, options: Options) -> Comparison:
    """Fit each of a study's cases."""
    opened = open_variants(study, overrides)

    def work(seed: int, workers: int | None) -> Comparison:
        from jaxfish.workflows.variants import run

        return run.compare(opened, seed, workers)

    return _run("variants", opened, options, work, "variants_page")


def compare(
    fits: Mapping[str, Place | Result] | Sequence[Place | Result], options: Options
) -> Comparison:
    """Compare saved fits. Each has a study of its own, so the comparison records none."""
    if not isinstance(fits, Mapping | list | tuple) or not 2 <= len(fits) <= MOST_COMPARED:
        raise InputError(f"compare takes a list or a dict of 2 to {MOST_COMPARED} fits.")
    if not isinstance(fits, Mapping):
        names = [
            x.summary["model"] if isinstance(x, Result) else Path(str(x)).resolve().name
            for x in fits
        ]
        fits = {
            f"{x} {i}" if names.count(x) > 1 else x: fit
            for i, (x, fit) in enumerate(zip(names, fits, strict=True), 1)
        }
    results = {
        str(name): load(x) if isinstance(x, str | os.PathLike) else x for name, x in fits.items()
    }
    for name, result in results.items():
        if not isinstance(result, Result):
            raise InputError(f"{name}: this is not the result of fit.")

    def work(*_: object) -> Comparison:
        from jaxfish.workflows.variants import run

        return run.compare_saved(results)

    return _run("compare", None, options, work, "variants_page")


def mse(
    study: Place | Result | None, overrides: Overrides, options: Options, scheduler: str | None
) -> Evaluation:
    """Run the closed loop on this machine, or on the scheduler's cluster."""
    if scheduler is not None and (options.workers is not None or not isinstance(scheduler, str)):
        raise InputError("A scheduler is given by its address, and in place of workers.")
    experiment = open_experiment(_source(study), *overrides)

    def work(seed: int, workers: int | None) -> Evaluation:
        from jaxfish.workflows.mse import run

        checkpoints = None if options.out is None else Path(options.out, CHECKPOINTS)
        return run.evaluate(experiment, seed, workers, scheduler, checkpoints)

    return _run("mse", experiment, options, work, "mse_page")


def tune(study: Place | Result | None, overrides: Overrides, options: Options) -> Tuning:
    """Tune the rule of one procedure."""
    problem = open_tuning_problem(_source(study), overrides)

    def work(seed: int, workers: int | None) -> Tuning:
        from jaxfish.workflows.tune import run

        return run.tune(problem, seed, workers)

    return _run("tune", problem.experiment, options, work, "tune_page")


def _one_stock(study: Place | None, overrides: Overrides) -> Study:
    opened = open_study(study, *overrides, {"method": "nuts"})
    if len(opened.stocks) > 1:
        raise InputError(
            f"This takes one stock, and the study has {len(opened.stocks)}. Set stock."
        )
    return opened


def calibrate(
    study: Place | None, overrides: Overrides, fitted_as: Overrides, options: Options, count: int
) -> Calibration:
    """Calibrate the posterior on `count` simulated data sets."""
    _check_count("replicates", count, MOST_REPLICATES, 20)
    source, fitted = _one_stock(study, overrides), _one_stock(study, [*overrides, *fitted_as])
    _, seed, _, workers = options.checked()
    with _shown():
        from jaxfish.workflows.fit.assess import cases
        from jaxfish.workflows.fit.sampling import calibration

        (drawn,), (assumed,) = cases(source), cases(fitted)
        return calibration(fitted, drawn, assumed, int(count), seed, workers)


def numpyro_model(study: Place | None, overrides: Overrides) -> "NumPyroModel":
    """Fit one stock, and return its model for NumPyro, centred on the mode."""
    opened = _one_stock(study, overrides)
    with _shown():
        from jaxfish.inference.posterior.sites import NumPyroModel
        from jaxfish.workflows.fit import assess, sampling

        (flat,) = map(sampling.flat_priors, assess.cases(opened))
        ((_, mode),) = assess.fits(opened)
    return NumPyroModel(mode, flat)
