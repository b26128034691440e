"""The Python functions behind the commands. Each checks all its input before it imports JAX."""

import contextlib
import importlib
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxfish import progress
from jaxfish.assessments.settings import unknown
from jaxfish.diagnostics.settings import DiagnoseSettings
from jaxfish.errors import ConvergenceWarning, InputError
from jaxfish.management.targets import ForecastSettings
from jaxfish.study import bundled, output
from jaxfish.study.calibration import Calibration
from jaxfish.study.diagnose.diagnosis import Diagnosis
from jaxfish.study.forecast.outcome import Forecast
from jaxfish.study.mse.evaluation import CHECKPOINTS, Evaluation
from jaxfish.study.mse.experiment import open_experiment
from jaxfish.study.result import Result
from jaxfish.study.simulation import MOST_REPLICATES, Simulation
from jaxfish.study.study import Study, check_seed, open_study
from jaxfish.study.task import open_task
from jaxfish.study.tune.quest import open_quest
from jaxfish.study.tune.tuning import Tuning
from jaxfish.study.variants.comparison import Comparison
from jaxfish.study.variants.reading import open_variants

if TYPE_CHECKING:
    from jaxfish.inference.posterior.sites import NumPyroModel

Place = str | os.PathLike[str]
MOST_COMPARED = 100
_TASKS = {"diagnose": DiagnoseSettings, "forecast": ForecastSettings}


def list() -> dict[str, str]:
    """The bundled studies' titles, by name."""
    return bundled.titles()


def new(name: str, folder: Place) -> Path:
    """Copy a bundled study into a new or empty folder, to edit."""
    known, target = bundled.folders(), Path(folder)
    if name not in known:
        raise InputError(f"{name}: {unknown('bundled study', name, known)}")
    output.check_writable(target)
    if target.exists() and any(target.iterdir()):
        raise InputError(f"{target}: this folder is not empty. Choose a new one.")
    output.write(target, {path.name: path.read_bytes() for path in known[name].iterdir()})
    return target


def fit(
    study: Place | None = None,
    *,
    out: Place | None = None,
    method: str | None = None,
    seed: int = 0,
    report: bool = True,
    workers: int | None = None,
    **settings: Any,
) -> Result:
    """Fit a study, or the tables given as `catch` and `index`.

    Args:
        study: A bundled name, a study file, a folder with one or with catch.csv and index.csv, a
            folder of Lowestoft files, or an ASAP .dat file.
        out: A folder to write the result to. Without it nothing is written.
        method: "mle" for the mode of the (penalised, marginal) likelihood, or "nuts" for the
            posterior. By default it is the study's own, or else "mle".
        seed: Of the posterior's draws. The mode needs no random numbers.
        report: Whether `out` gets report.html.
        workers: Threads for chains, or for a table of many stocks; all cores by default.
        **settings: Any key of a study file, such as `shape=1`. Tables such as `catch` take
            DataFrames or paths. For a model of your own, give `model` and `data`.

    Raises:
        InputError: Before any fitting, if data or settings cannot be used. A fit that does not
            converge is returned, marked, with a `ConvergenceWarning`.
    """
    result = run_fit(study, [settings], out, method, seed, report, workers)
    _warn(result)
    return result


def variants(
    study: Place | None = None,
    *,
    out: Place | None = None,
    method: str | None = None,
    seed: int = 0,
    report: bool = True,
    workers: int | None = None,
    **settings: Any,
) -> Comparison:
    """Fit each of a study's cases, and set them side by side.

    Among the settings, `cases` adds some, as in `cases={"fox": {"shape": 1}}`, and `case` picks some by
    name. The other arguments are those of `fit`. A variant that does not converge is kept, marked, with
    a `ConvergenceWarning`.
    """
    comparison = run_variants(study, [settings], out, method, seed, report, workers)
    if not comparison.converged:
        failed = [name for name, x in comparison.summary["variants"].items() if not x["converged"]]
        warnings.warn(
            f"These did not converge: {', '.join(failed)}.", ConvergenceWarning, stacklevel=2
        )
    return comparison


def diagnose(
    study: Place | Result | None = None,
    *,
    out: Place | None = None,
    seed: int = 0,
    report: bool = True,
    workers: int | None = None,
    **settings: Any,
) -> Diagnosis:
    """Check one stock's fit: residuals, retrospective, hindcast, profiles, jitter, self-test, influence.

    A `Result` stands for its study. The settings are the study's, and those of its table `diagnose`,
    such as `peels=7`. The other arguments are those of `fit`.
    """
    found: Diagnosis = run_task("diagnose", study, [settings], out, None, seed, report, workers)
    _warn_of(found)
    return found


def forecast(
    study: Place | Result | None = None,
    *,
    out: Place | None = None,
    method: str | None = None,
    seed: int = 0,
    report: bool = True,
    workers: int | None = None,
    **settings: Any,
) -> Forecast:
    """Project one stock under the standard catch options, any of your own, and constant catches.

    A `Result`, or a folder that `fit` wrote, is not fitted again. The settings are the study's, and those
    of its table `forecast`, such as `intermediate={"catch": 900}`. The other arguments are those of `fit`.
    """
    found: Forecast = run_task("forecast", study, [settings], out, method, seed, report, workers)
    _warn_of(found)
    return found


def compare(
    fits: Mapping[str, Place | Result] | Sequence[Place | Result],
    *,
    out: Place | None = None,
    report: bool = True,
) -> Comparison:
    """Set fits side by side, with their AIC or LOO, without fitting them again.

    `fits` holds `Result`s or the folders that `fit` wrote: by name, or in a list.
    """
    if isinstance(fits, str | os.PathLike | Result) or not 2 <= len(fits) <= MOST_COMPARED:
        raise InputError(f"compare takes a list or a dict of 2 to {MOST_COMPARED} fits.")
    if not isinstance(fits, Mapping):
        names = [
            x.summary["model"] if isinstance(x, Result) else Path(x).resolve().name for x in fits
        ]
        fits = {
            f"{x} {i}" if names.count(x) > 1 else x: fit
            for i, (x, fit) in enumerate(zip(names, fits, strict=True), 1)
        }
    results = {
        str(name): output.load(x) if isinstance(x, str | os.PathLike) else x
        for name, x in fits.items()
    }
    for name in (k for k, x in results.items() if not isinstance(x, Result)):
        raise InputError(f"{name}: this is not the result of fit.")
    if out is not None:
        output.check(Path(out), "compare", None)
    from jaxfish.study.variants.run import compare_saved

    comparison = compare_saved(results)
    if out is not None:
        output.write_comparison(
            Path(out), comparison, _page("variants_page", comparison) if report else None
        )
    return comparison


def simulate(
    study: Place | None = None,
    *,
    out: Place | None = None,
    seed: int = 0,
    replicates: int = 1,
    **settings: Any,
) -> Simulation:
    """Fit a study, then draw a new course of the stock and new observations at the estimates.

    The times of the observations stay as they are. To choose true values, fix them. A study with an
    `operating_model` is not fitted, but drawn from that.
    Each of several `replicates` becomes a stock of its own, so that one `fit` takes them all. `out`
    becomes a study with truth.csv in it. The other arguments are those of `fit`.
    """
    simulation = run_simulation(study, [settings], out, seed, replicates)
    if simulation.source is not None:
        _warn(simulation.source)
    return simulation


def mse(
    study: Place | Result | None = None,
    *,
    out: Place | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    report: bool = True,
    **settings: Any,
) -> Evaluation:
    """Try management procedures in closed loop.

    Args:
        study: A study with a `population`; or anything that `fit` takes or returns, whose fit is then
            the operating model, with its uncertainty.
        out: A folder for the results and the checkpoints. The same call resumes from those.
        seed: Of all the random numbers.
        workers: Threads on this machine; by default one for each core.
        scheduler: The address of a Dask scheduler to run on instead.
        report: Whether `out` gets report.html.
        **settings: Any key of a study file, such as `replicates`, `years`, `procedures` or
            `scenario`. A rule, an estimator, a metric and the other parts may be your own functions.

    Raises:
        InputError: If data or settings cannot be used, or `out` has another study's checkpoints.
    """
    evaluation = run_mse(study, [settings], out, seed, workers, scheduler, report)
    if not evaluation.converged:
        warnings.warn(" ".join(evaluation.problems[:5]), ConvergenceWarning, stacklevel=2)
    return evaluation


def tune(
    study: Place | Result | None = None,
    *,
    out: Place | None = None,
    seed: int = 0,
    workers: int | None = None,
    report: bool = True,
    **settings: Any,
) -> Tuning:
    """Find the parameters of a procedure's rule that give the most expected utility.

    Args:
        study: Anything that `mse` takes. Its first procedure is tuned, unless `procedure` names one.
        out: A folder to write the result to.
        seed: Of all the random numbers.
        workers: Threads; by default one for each core.
        report: Whether `out` gets report.html.
        **settings: Any key of a study file. Those of its table `tune` may also be given by themselves,
            such as `parameters={"slope": [0, 1]}`, `utility="averse"` or `risk=0.05`; but `starts` by
            itself is the assessment's.

    Raises:
        InputError: If data or settings cannot be used. A rule that breaks its risk limit is returned,
            marked, with a `ConvergenceWarning`.
    """
    tuning = run_tune(study, [settings], out, seed, workers, report)
    if not tuning.converged:
        warnings.warn(" ".join(tuning.problems[:5]), ConvergenceWarning, stacklevel=2)
    return tuning


def calibrate(
    study: Place | None = None,
    *,
    replicates: int = 200,
    seed: int = 0,
    workers: int | None = None,
    fitted_as: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Calibration:
    """Check posteriors by simulation-based calibration, on data sets drawn from the study's priors.

    Each keeps the study's catch and times of observation. `fitted_as` holds settings, or a `model`,
    that apply only to the fits: with it, the ranks show what a wrong assumption does. The other
    arguments are those of `fit`.
    """
    _check_count("replicates", replicates, MOST_REPLICATES, 20)
    _check_workers(workers)
    source, fitted = _one_stock(study, settings), _one_stock(study, settings, fitted_as or {})
    seed = check_seed(seed)
    with _shown():
        from jaxfish.study.assess import cases
        from jaxfish.study.sampling import calibration

        (drawn,), (assumed,) = cases(source), cases(fitted)
        return calibration(fitted, drawn, assumed, int(replicates), seed, workers)


def numpyro_model(study: Place | None = None, **settings: Any) -> "NumPyroModel":
    """A study's model, with its data and priors, as a NumPyro model. The arguments are those of `fit`."""
    opened = _one_stock(study, settings)
    with _shown():
        from jaxfish.inference.posterior.sites import NumPyroModel
        from jaxfish.study import assess, sampling

        (flat,) = map(sampling.flat_priors, assess.cases(opened))
        ((_, mode),) = assess.fits(opened)
    return NumPyroModel(mode, flat)


def _one_stock(study: Place | None, *overrides: Mapping[str, Any]) -> Study:
    opened = open_study(study, *overrides, {"method": "nuts"})
    if len(opened.stocks) > 1:
        raise InputError(
            f"This takes one stock, and the study has {len(opened.stocks)}. Set stock."
        )
    return opened


def run_fit(
    study: Place | None,
    overrides: Sequence[Mapping[str, Any]],
    out: Place | None,
    method: str | None,
    seed: int,
    report: bool,
    workers: int | None,
) -> Result:
    """`fit`, with overrides that apply in turn."""
    _check_workers(workers)
    opened, seed = open_study(study, *overrides, *_method(method)), check_seed(seed)
    if out is not None:
        output.check(Path(out), "fit", opened)
    with _shown():
        from jaxfish.study.assess import assess

        result = assess(opened, workers, seed)
        page = _page("page", result) if out is not None and report else None
    if out is not None:
        output.write_fit(Path(out), opened, result, page, seed)
    return result


def run_variants(
    study: Place | None,
    overrides: Sequence[Mapping[str, Any]],
    out: Place | None,
    method: str | None,
    seed: int,
    report: bool,
    workers: int | None,
) -> Comparison:
    """`variants`, with overrides that apply in turn."""
    _check_workers(workers)
    opened, seed = open_variants(study, [*overrides, *_method(method)]), check_seed(seed)
    if out is not None:
        output.check(Path(out), "variants", opened)
    with _shown():
        from jaxfish.study.variants import run

        comparison = run.compare(opened, seed, workers)
        page = _page("variants_page", comparison) if out is not None and report else None
    if out is not None:
        output.write_found(Path(out), opened, comparison, page)
    return comparison


def run_task(
    verb: str,
    study: Place | Result | None,
    overrides: Sequence[Mapping[str, Any]],
    out: Place | None,
    method: str | None,
    seed: int,
    report: bool,
    workers: int | None,
) -> Any:
    """`diagnose` or `forecast`, with overrides that apply in turn."""
    _check_workers(workers)
    task, seed = (
        open_task(verb, _TASKS[verb], study, [*overrides, *_method(method)]),
        check_seed(seed),
    )
    if out is not None:
        output.check(Path(out), verb, task)
    with _shown():
        found = getattr(importlib.import_module(f"jaxfish.study.{verb}.run"), verb)(
            task, seed, workers
        )
        page = _page(f"{verb}_page", found) if out is not None and report else None
    if out is not None:
        output.write_found(Path(out), task, found, page)
    return found


def run_simulation(
    study: Place | None,
    overrides: Sequence[Mapping[str, Any]],
    out: Place | None,
    seed: int,
    replicates: int,
) -> Simulation:
    """`simulate`, with overrides that apply in turn."""
    opened, seed = open_study(study, *overrides), check_seed(seed)
    _check_count(
        "replicates",
        replicates,
        max(1, MOST_REPLICATES // len(opened.stocks)) if opened.stocks else 1,
    )
    if out is not None:
        output.check(Path(out), "simulate", opened)
    with _shown():
        from jaxfish.study.generate import generate

        simulation = generate(opened, seed, int(replicates))
    if out is not None:
        output.write_simulation(Path(out), opened, simulation, seed, int(replicates))
    return simulation


def run_mse(
    study: Place | Result | None,
    overrides: Sequence[Mapping[str, Any]],
    out: Place | None,
    seed: int,
    workers: int | None,
    scheduler: str | None,
    report: bool,
) -> Evaluation:
    """`mse`, with overrides that apply in turn."""
    _check_workers(workers)
    if scheduler is not None and (workers is not None or not isinstance(scheduler, str)):
        raise InputError("A scheduler is given by its address, and in place of workers.")
    source = study._source if isinstance(study, Result) else study
    experiment, seed = open_experiment(source, *overrides), check_seed(seed)
    folder = None if out is None else Path(out)
    if folder is not None:
        output.check(folder, "mse", experiment)
    with _shown():
        from jaxfish.study.mse.run import evaluate

        checkpoints = folder and folder / CHECKPOINTS
        evaluation = evaluate(experiment, seed, workers, scheduler, checkpoints)
        page = _page("mse_page", evaluation) if folder is not None and report else None
    if folder is not None:
        output.write_found(folder, experiment, evaluation, page)
    return evaluation


def run_tune(
    study: Place | Result | None,
    overrides: Sequence[Mapping[str, Any]],
    out: Place | None,
    seed: int,
    workers: int | None,
    report: bool,
) -> Tuning:
    """`tune`, with overrides that apply in turn."""
    _check_workers(workers)
    source = study._source if isinstance(study, Result) else study
    quest, seed = open_quest(source, overrides), check_seed(seed)
    if out is not None:
        output.check(Path(out), "tune", quest.experiment)
    with _shown():
        from jaxfish.study.tune import run

        tuning = run.tune(quest, seed, workers)
        page = _page("tune_page", tuning) if out is not None and report else None
    if out is not None:
        output.write_found(Path(out), quest.experiment, tuning, page)
    return tuning


def _page(module: str, found: Any) -> str:
    """Matplotlib is imported only if there is a report to draw."""
    with progress.task("Drawing the report"):
        return importlib.import_module(f"jaxfish.report.{module}").render(found)


def _method(method: str | None) -> Sequence[Mapping[str, Any]]:
    """As overrides."""
    if method not in (None, "mle", "nuts"):
        raise InputError(f"The method is {method!r}, but must be mle or nuts.")
    return [{"method": method}] if method else []


def _check_count(name: str, count: Any, most: int, least: int = 1) -> None:
    if not hasattr(count, "__index__") or not least <= count <= most:
        raise InputError(
            f"{name} is {count!r}, but must be a whole number from {least} to {most} here."
        )


def _check_workers(workers: int | None) -> None:
    if workers is not None:
        _check_count("workers", workers, 1024)


def _shown() -> contextlib.AbstractContextManager[None]:
    from jaxfish.report.terminal import show_task

    return progress.listening(show_task)


def _warn_of(found: Diagnosis | Forecast) -> None:
    if not found.converged:
        warnings.warn(
            " ".join(["The fit did not converge.", *found.problems[:3]]),
            ConvergenceWarning,
            stacklevel=3,
        )


def _warn(result: Result) -> None:
    if not result.converged:
        failed = [x for x in result.summary["stocks"].values() if not x["converged"]]
        causes = result.problems[: min(5, sum(len(x["problems"]) for x in failed))]
        message = " ".join(["The fit did not converge.", *causes])
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
