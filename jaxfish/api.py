"""The commands as Python functions."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from jaxfish import runs
from jaxfish.errors import ConvergenceWarning, InputError
from jaxfish.results.advice import Advice
from jaxfish.results.calibration import Calibration
from jaxfish.results.comparison import Comparison
from jaxfish.results.diagnosis import Diagnosis
from jaxfish.results.evaluation import Evaluation
from jaxfish.results.forecast import Forecast
from jaxfish.results.refpoints import ReferencePoints
from jaxfish.results.result import Result
from jaxfish.results.result_base import ResultBase
from jaxfish.results.simulation import Simulation
from jaxfish.results.tuning import Tuning
from jaxfish.runs import Options, Place, by_method
from jaxfish.settings.common import unknown
from jaxfish.study import bundled
from jaxfish.study.overrides import Layer
from jaxfish.workflows import output
from jaxfish.workflows.check import Check, check_study

if TYPE_CHECKING:
    from jaxfish.inference.posterior.sites import NumPyroModel

ResultType = TypeVar("ResultType", bound=ResultBase | None)


def list() -> dict[str, str]:
    """List the studies that are bundled with jaxfish.

    Returns:
        Each study's title, by the name that the other functions take.

    Example:
        >>> "albacore" in jaxfish.list()
        True
    """
    return bundled.titles()


def new(name: str, folder: Place) -> Path:
    """Copy a bundled study into a new or empty folder, to edit.

    Args:
        name: The name of a bundled study, as `list` gives it.
        folder: The folder to copy it to, which is made if it does not exist.

    Returns:
        The path of the folder.

    Raises:
        InputError: If there is no such study, or the folder is not empty or cannot be written.

    Example:
        >>> folder = jaxfish.new("albacore", "my-stock")
        >>> (folder / "study.toml").exists()
        True
    """
    known, target = bundled.folders(), Path(folder)
    if name not in known:
        raise InputError(f"{name}: {unknown('bundled study', name, known)}")
    output.copy(known[name], target)
    return target


def check(study: Place | None = None, **settings: object) -> Check:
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
        >>> jaxfish.check("albacore", shape=1).summary["model"]
        'production'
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
    **settings: object,
) -> Result:
    """Fit a study, or the tables given as `catch` and `index`.

    Args:
        study: A bundled name, a study file, a folder with one or with catch.csv and index.csv, an .xlsx
            workbook, one table of catch and indices, a folder of Lowestoft files, or an ASAP file.
        out: A folder to write the result to. Without it nothing is written.
        method: "mle" for the mode of the (penalised, marginal) likelihood, or "nuts" for the posterior.
            By default it is the study's own, or else "mle".
        seed: The seed of the posterior's draws. The mode needs no random numbers.
        report: Whether to write report.html in `out`.
        workers: The number of threads for chains, or for a table of many stocks; all cores by default.
        **settings: Any key of a study file, such as `shape=1`. Tables such as `catch` take DataFrames or
            paths. For a model of your own, give `model` and `data`.

    Returns:
        The result, with the tables `estimates`, `series` and `fitted`, and any `posterior`. A fit that
        does not converge is returned too, with `converged` false and a `ConvergenceWarning`.

    Raises:
        InputError: Before any fitting, if data or settings cannot be used.

    Example:
        >>> result = jaxfish.fit("albacore", shape=1)
        >>> result.converged
        True
        >>> result.estimates.columns.tolist()
        ['estimate', 'se', 'lower', 'upper']
    """
    return _warn_if_unconverged(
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
    **settings: object,
) -> Comparison:
    """Fit each of a study's cases, and compare them side by side.

    Args:
        study: Anything that `fit` takes as its study.
        out: A folder to write the result to. Without it nothing is written.
        method: "mle" or "nuts", as for `fit`.
        seed: The seed of any posterior draws.
        report: Whether to write report.html in `out`.
        workers: The number of threads; by default one for each core.
        **settings: Any key of a study file. `cases` adds variants, as in `cases={"fox": {"shape": 1}}`,
            and `case` selects some by name.

    Returns:
        The comparison, with the variants' `estimates`, `table` and `series`. A variant that does not
        converge is kept and marked, with a `ConvergenceWarning`.

    Raises:
        InputError: If data or settings cannot be used.

    Example:
        >>> comparison = jaxfish.variants("albacore", cases={"fox": {"shape": 1}}, case="fox")
        >>> comparison.series["variant"].unique().tolist()
        ['fox']
    """
    return _warn_if_unconverged(
        runs.variants(study, [settings, *by_method(method)], Options(out, seed, report, workers))
    )


def diagnose(
    study: Place | Result | None = None,
    *,
    out: Place | None = None,
    seed: int = 0,
    report: bool = True,
    workers: int | None = None,
    **settings: object,
) -> Diagnosis:
    """Check one stock's fit: residuals, retrospective, hindcast, profiles, jitter, self-test, influence.

    Args:
        study: Anything that `fit` takes as its study, or a `Result`, which stands for its study.
        out: A folder to write the result to. Without it nothing is written.
        seed: The seed of all the random numbers.
        report: Whether to write report.html in `out`.
        workers: The number of threads; by default one for each core.
        **settings: Any key of a study file or of its table `diagnose`, such as `peels=7`.

    Returns:
        The diagnosis, with a verdict for each of its `checks`, `mohn_rho`, and the `tables` behind them.
        If the fit does not converge, most checks are skipped, with a `ConvergenceWarning`.

    Raises:
        InputError: If data or settings cannot be used, or the study has several stocks.

    Example:
        >>> diagnosis = jaxfish.diagnose("albacore", peels=3)
        >>> "biomass" in diagnosis.mohn_rho
        True
    """
    return _warn_if_unconverged(
        runs.diagnose(study, [settings], Options(out, seed, report, workers))
    )


def forecast(
    study: Place | Result | None = None,
    *,
    out: Place | None = None,
    method: str | None = None,
    seed: int = 0,
    report: bool = True,
    workers: int | None = None,
    **settings: object,
) -> Forecast:
    """Project one stock under the standard catch options, any of your own, and constant catches.

    Args:
        study: Anything that `fit` takes as its study. A `Result`, or a folder that `fit` wrote, is not
            fitted again unless the settings change the fit.
        out: A folder to write the result to. Without it nothing is written.
        method: "mle" or "nuts", as for `fit`.
        seed: The seed of all the random numbers.
        report: Whether to write report.html in `out`.
        workers: The number of threads; by default one for each core.
        **settings: Any key of a study file or of its table `forecast`, such as `intermediate={"catch":
            900}`. The arguments of SAM's `forecast` or JABBA's `fw_jabba` select that program's method.

    Returns:
        The forecast, with its table of catch options and its projected series. If it has not `converged`,
        it is returned with a `ConvergenceWarning`.

    Raises:
        InputError: If data or settings cannot be used, or the study has several stocks.

    Example:
        >>> advice = jaxfish.forecast("albacore", intermediate={"catch": 20})
        >>> advice.summary["year"]
        1991
    """
    return _warn_if_unconverged(
        runs.forecast(study, [settings, *by_method(method)], Options(out, seed, report, workers))
    )


def advice(
    study: Place | Result | None = None,
    *,
    out: Place | None = None,
    seed: int = 0,
    report: bool = True,
    workers: int | None = None,
    **settings: object,
) -> Advice:
    """Apply ICES's advice rule to one stock, and make its advice sheet.

    Args:
        study: Anything that `fit` takes as its study, or a `Result`, which stands for its study.
        out: A folder for the sheet, its tables, its workbook and its XML file. Without it nothing is written.
        seed: The seed of the forecast's random numbers.
        report: Whether to write the sheet, report.html, in `out`.
        workers: The number of threads; by default one for each core.
        **settings: Any key of a study file or of its table `advice`, such as `fmsy=0.3` or `tac=900`.

    Returns:
        The sheet, with the advised catch as `advice`, the catch scenarios as `options`, and its other
        `tables`. If the fit has not `converged`, it is returned with a `ConvergenceWarning`.

    Raises:
        InputError: If data or settings cannot be used, or the study has several stocks.

    Example:
        >>> sheet = jaxfish.advice("albacore_continuous", tac=22, peels=0)
        >>> sheet.summary["year"]
        1991
    """
    return _warn_if_unconverged(runs.advice(study, [settings], Options(out, seed, report, workers)))


def refpoints(
    study: Place | Result | None = None,
    *,
    out: Place | None = None,
    seed: int = 0,
    report: bool = True,
    workers: int | None = None,
    **settings: object,
) -> ReferencePoints:
    """Estimate ICES's reference points for one stock, by EqSim's method.

    Args:
        study: A study of an age model, a `Result` that stands for one, or a folder with at_age.csv.
        out: A folder for the report and the tables. Without it nothing is written.
        seed: The seed of the simulations' random numbers.
        report: Whether to write report.html in `out`.
        workers: The number of threads; by default one for each core.
        **settings: Any key of a study file or of its table `refpoints`, such as `blim=90_000` or
            `refit=True`. The tables `at_age` and `stock_recruit` may be DataFrames.

    Returns:
        The points as `estimates`, with the `advice` table that they give and the other `tables`. If the fit
        has not converged or FMSY has no estimate, it is returned with a `ConvergenceWarning`.

    Raises:
        InputError: If data or settings cannot be used, or the model has no numbers at age.

    Example:
        >>> points = jaxfish.refpoints("codlike", stock_type=5, nsamp=100)
        >>> points.advice["blim"] < points.advice["bpa"]
        True
    """
    return _warn_if_unconverged(
        runs.refpoints(study, [settings], Options(out, seed, report, workers))
    )


def compare(
    fits: Mapping[str, Place | Result] | Sequence[Place | Result],
    *,
    out: Place | None = None,
    report: bool = True,
) -> Comparison:
    """Compare fits side by side, with their AIC or LOO, without fitting them again.

    Args:
        fits: From 2 to 100 `Result`s or folders that `fit` wrote, in a dict by name or in a list.
        out: A folder to write the result to. Without it nothing is written.
        report: Whether to write report.html in `out`.

    Returns:
        The comparison, with the fits' `estimates`, `table` and `series`. Its notes say if the fits differ
        in data or priors, so that their scores cannot be compared.

    Raises:
        InputError: If there are too few or too many fits, or one is not a result of `fit`.

    Example:
        >>> fits = {"schaefer": jaxfish.fit("albacore"), "fox": jaxfish.fit("albacore", shape=1)}
        >>> jaxfish.compare(fits).summary["comparable"]
        True
    """
    return runs.compare(fits, Options(out, report=report))


def simulate(
    study: Place | None = None,
    *,
    out: Place | None = None,
    seed: int = 0,
    replicates: int = 1,
    **settings: object,
) -> Simulation:
    """Fit a study, then draw a new trajectory of the stock and new observations at the estimates.

    The times of the observations stay as they are. To choose true values, fix them. A study with an
    `operating_model` is not fitted, but simulated from that model.

    Args:
        study: Anything that `fit` takes as its study.
        out: A folder to write to, which becomes a study with truth.csv in it.
        seed: The seed of all the random numbers.
        replicates: The number of data sets. Each of several becomes a stock of its own, so that one call
            of `fit` takes them all.
        **settings: Any key of a study file, or tables such as `catch`, as for `fit`.

    Returns:
        The simulation, with its tables and the `truth` behind them. To fit it, call
        `jaxfish.fit(**simulation.study)`. A `ConvergenceWarning` says if the source fit did not converge.

    Raises:
        InputError: If data or settings cannot be used.

    Example:
        >>> simulation = jaxfish.simulate("albacore", seed=1)
        >>> jaxfish.fit(**simulation.study).converged
        True
    """
    simulation = runs.simulate(study, [settings], Options(out, seed), replicates)
    _warn_if_unconverged(simulation.source)
    return simulation


def mse(
    study: Place | Result | None = None,
    *,
    out: Place | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    report: bool = True,
    **settings: object,
) -> Evaluation:
    """Evaluate management procedures by closed-loop simulation.

    Args:
        study: A study with a `population`; or anything that `fit` takes or returns, whose fit is then the
            operating model, with its uncertainty.
        out: A folder for the results and the checkpoints. The same call resumes from those.
        seed: The seed of all the random numbers.
        workers: The number of threads on this machine; by default one for each core.
        scheduler: The address of a Dask scheduler to run on instead.
        report: Whether to write report.html in `out`.
        **settings: Any key of a study file, such as `replicates`, `years`, `procedures` or `scenario`. A
            rule, an estimator, a metric and the other parts may be your own functions.

    Returns:
        The evaluation, with the performance `metrics`, their paired `differences` and every replicate's
        `trajectories`. If it has not `converged`, it is returned with a `ConvergenceWarning`.

    Raises:
        InputError: If data or settings cannot be used, or `out` has another study's checkpoints.

    Example:
        >>> evaluation = jaxfish.mse("albacore", procedure="constant_catch", replicates=20, years=10)
        >>> evaluation.trajectories["catch"].sizes["replicate"]
        20
    """
    return _warn_if_unconverged(
        runs.mse(study, [settings], Options(out, seed, report, workers), scheduler)
    )


def tune(
    study: Place | Result | None = None,
    *,
    out: Place | None = None,
    seed: int = 0,
    workers: int | None = None,
    report: bool = True,
    **settings: object,
) -> Tuning:
    """Find the parameters of a procedure's rule that give the highest expected utility.

    Args:
        study: Anything that `mse` takes. Its first procedure is tuned, unless `procedure` names one.
        out: A folder to write the result to. Without it nothing is written.
        seed: The seed of all the random numbers.
        workers: The number of threads; by default one for each core.
        report: Whether to write report.html in `out`.
        **settings: Any key of a study file. Those of its table `tune` may also be given by themselves,
            such as `parameters={"slope": [0, 1]}`, `utility="averse"` or `risk=0.05`; but `starts` by
            itself is the assessment's.

    Returns:
        The tuning, with the tuned `rule`, its `parameters` and its `scores` in unseen replicates. A rule
        that breaks its risk limit is returned too, with `converged` false and a `ConvergenceWarning`.

    Raises:
        InputError: If data or settings cannot be used.

    Example:
        >>> procedures = {"best_f": {"rule": "constant_f", "estimator": "perfect"}}
        >>> tuning = jaxfish.tune("albacore", procedures=procedures, replicates=20, years=10, steps=50)
        >>> tuning.parameters.index.tolist()
        ['multiplier']
    """
    return _warn_if_unconverged(runs.tune(study, [settings], Options(out, seed, report, workers)))


def calibrate(
    study: Place | None = None,
    *,
    replicates: int = 200,
    seed: int = 0,
    workers: int | None = None,
    fitted_as: Layer | None = None,
    **settings: object,
) -> Calibration:
    """Check posteriors by simulation-based calibration, on data sets drawn from the study's priors.

    Each data set keeps the study's catch and times of observation.

    Args:
        study: Anything that `fit` takes as its study, with one stock.
        replicates: The number of data sets, at least 20.
        seed: The seed of all the random numbers.
        workers: The number of threads; by default one for each core.
        fitted_as: Settings, or a `model`, that apply only to the fits. With them, the ranks show what a
            wrong assumption does.
        **settings: Any key of a study file, or tables such as `catch`, as for `fit`.

    Returns:
        The calibration, with the `ranks` of the true values, `tests` of their uniformity, and whether the
        posterior is `calibrated`.

    Raises:
        InputError: If data or settings cannot be used, or the study has several stocks.

    Example:
        >>> calibration = jaxfish.calibrate("albacore_bayes", replicates=20)
        >>> len(calibration.ranks)
        20
    """
    options = Options(seed=seed, workers=workers)
    return runs.calibrate(study, [settings], [fitted_as or {}], options, replicates)


def numpyro_model(study: Place | None = None, **settings: object) -> "NumPyroModel":
    """Return a study's model, with its data and priors, as a NumPyro model.

    Args:
        study: Anything that `fit` takes as its study, with one stock.
        **settings: Any key of a study file, or tables such as `catch`, as for `fit`.

    Returns:
        A model for NumPyro's samplers. It is centred on the mode, which is fitted first.

    Raises:
        InputError: If data or settings cannot be used, or the study has several stocks.

    Example:
        >>> import jax
        >>> from numpyro.infer import MCMC, NUTS
        >>> sampler = MCMC(NUTS(jaxfish.numpyro_model("albacore")), num_warmup=50, num_samples=50)
        >>> sampler.run(jax.random.key(0))
        >>> sampler.get_samples()["MSY"].shape
        (50,)
    """
    return runs.numpyro_model(study, [settings])


def _warn_if_unconverged(result: ResultType) -> ResultType:
    """Return the result, with a warning attributed to the user's own line if it did not converge."""
    if result is not None and not result.converged:
        warnings.warn(result._warning(), ConvergenceWarning, stacklevel=3)
    return result
