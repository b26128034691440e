"""The commands as Python functions."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from jaxfish import runs
from jaxfish.assessments.settings import unknown
from jaxfish.errors import ConvergenceWarning, InputError
from jaxfish.runs import Options, Place, by_method
from jaxfish.study import bundled, output
from jaxfish.study.calibration import Calibration
from jaxfish.study.check import Check, check_study
from jaxfish.study.diagnose.diagnosis import Diagnosis
from jaxfish.study.forecast.outcome import Forecast
from jaxfish.study.framed import Summarised
from jaxfish.study.mse.evaluation import Evaluation
from jaxfish.study.result import Result
from jaxfish.study.simulation import Simulation
from jaxfish.study.tune.tuning import Tuning
from jaxfish.study.variants.comparison import Comparison

if TYPE_CHECKING:
    from jaxfish.inference.posterior.sites import NumPyroModel

Found = TypeVar("Found", bound=Summarised | None)


def list() -> dict[str, str]:
    """The bundled studies' titles, by name."""
    return bundled.titles()


def new(name: str, folder: Place) -> Path:
    """Copy a bundled study into a new or empty folder, to edit."""
    known, target = bundled.folders(), Path(folder)
    if name not in known:
        raise InputError(f"{name}: {unknown('bundled study', name, known)}")
    output.copy(known[name], target)
    return target


def check(study: Place | None = None, **settings: Any) -> Check:
    """Read and validate a study without fitting it, and list what is used and what is not.

    It checks the data, the settings for every command and each case. It writes nothing, and does not
    import JAX.

    Args:
        study: Anything that `fit` or `mse` takes as its study.
        **settings: Any key of a study file, or tables such as `catch`, as for `fit`.

    Returns:
        The result, which prints as the inventory and holds it in `summary["inventory"]`.

    Raises:
        InputError: With a line for every fault that was found.

    Example:
        >>> print(jaxfish.check("albacore", shape=1))
    """
    return check_study(study, [settings])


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
        study: A bundled name, a study file, a folder with one or with catch.csv and index.csv, an
            .xlsx workbook, one table of catch and indices, a folder of Lowestoft files, or an ASAP file.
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
    return _warned(
        runs.fit(study, [settings, *by_method(method)], Options(out, seed, report, workers))
    )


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
    return _warned(
        runs.variants(study, [settings, *by_method(method)], Options(out, seed, report, workers))
    )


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
    return _warned(runs.diagnose(study, [settings], Options(out, seed, report, workers)))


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
    return _warned(
        runs.forecast(study, [settings, *by_method(method)], Options(out, seed, report, workers))
    )


def compare(
    fits: Mapping[str, Place | Result] | Sequence[Place | Result],
    *,
    out: Place | None = None,
    report: bool = True,
) -> Comparison:
    """Set fits side by side, with their AIC or LOO, without fitting them again.

    `fits` holds `Result`s or the folders that `fit` wrote: by name, or in a list.
    """
    return runs.compare(fits, Options(out, report=report))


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
    simulation = runs.simulate(study, [settings], Options(out, seed), replicates)
    _warned(simulation.source)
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
    return _warned(runs.mse(study, [settings], Options(out, seed, report, workers), scheduler))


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
    return _warned(runs.tune(study, [settings], Options(out, seed, report, workers)))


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
    options = Options(seed=seed, workers=workers)
    return runs.calibrate(study, [settings], [fitted_as or {}], options, replicates)


def numpyro_model(study: Place | None = None, **settings: Any) -> "NumPyroModel":
    """A study's model, with its data and priors, as a NumPyro model. The arguments are those of `fit`."""
    return runs.numpyro_model(study, [settings])


def _warned(found: Found) -> Found:
    """From the user's own line, if it did not converge."""
    if found is not None and not found.converged:
        warnings.warn(found._warning(), ConvergenceWarning, stacklevel=3)
    return found
