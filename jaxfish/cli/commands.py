"""The commands. Exit status: 0 done, 2 bad input, 3 finished but not converged, 130 interrupted."""

import gc
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxfish
from jaxfish.errors import InputError

if TYPE_CHECKING:
    from jaxfish.results.result import Result
    from jaxfish.results.result_base import ResultBase
    from jaxfish.settings.common import Keys

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130

app = typer.Typer(
    help="Fish stock assessment and management strategy evaluation on JAX.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Study = Annotated[
    str,
    typer.Argument(
        metavar="STUDY",
        help="A bundled name, a study.toml, a folder with one or with catch.csv and index.csv, an "
        ".xlsx workbook, one table of catch and indices, a folder of Lowestoft files, a VPA index "
        "file, or an ASAP .dat file.",
    ),
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Override a key of the study; may be repeated."
    ),
]
Seed = Annotated[int, typer.Option(metavar="N", help="The seed of any random numbers.")]
Report = Annotated[bool, typer.Option(help="Write report.html.")]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Threads; all cores by default.")]
Method = Annotated[
    str | None,
    typer.Option(
        metavar="mle|nuts",
        help="The mode with standard errors, or the posterior. By default the study's, or mle.",
    ),
]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxfish {jaxfish.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_print_version)
    ] = False,
) -> None:
    pass


@app.command("list")
def list_studies() -> None:
    """List the bundled studies."""
    for name, title in jaxfish.list().items():
        print(f"{name:<24}{title}")


@app.command()
def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A bundled study.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
) -> None:
    """Copy a bundled study, to edit."""
    print(f"Copied {name} to {jaxfish.new(name, folder)}")


@app.command()
def check(study: Study, overrides: Overrides = None) -> None:
    """Validate a study without fitting it, and list what is used and what is not. It writes nothing."""
    from jaxfish.data.inventory import as_text
    from jaxfish.settings.keys import assignment
    from jaxfish.study.study import FaultyStudy
    from jaxfish.workflows.check import check_study

    try:
        print(check_study(study, [assignment(text) for text in overrides or ()]))
    except FaultyStudy as error:
        print(*as_text(error.inventory), sep="\n", end="\n\n", flush=True)
        raise


@app.command()
def fit(
    study: Study,
    out: Out,
    overrides: Overrides = None,
    method: Method = None,
    seed: Seed = 0,
    report: Report = True,
    workers: Workers = None,
) -> None:
    """Fit a study; write summary.json, series.csv, fitted.csv, report.html and any posterior.nc."""
    from jaxfish import runs

    result = runs.fit(study, _parsed(overrides, method), runs.Options(out, seed, report, workers))
    _finish(result, f"Results are in {out / 'report.html' if report else out}")


@app.command()
def variants(
    study: Study,
    out: Out,
    overrides: Overrides = None,
    cases: Annotated[
        list[str] | None,
        typer.Option("--case", metavar="NAME", help="Fit only these; may be repeated."),
    ] = None,
    method: Method = None,
    seed: Seed = 0,
    report: Report = True,
    workers: Workers = None,
) -> None:
    """Fit each of a study's cases; write table.csv, series.csv and a report that overlays them."""
    from jaxfish import runs

    given = _parsed(overrides, method)
    if cases:
        given.append({"case": cases})
    _show(runs.variants(study, given, runs.Options(out, seed, report, workers)), out, report)


@app.command()
def diagnose(
    study: Study,
    out: Out,
    overrides: Overrides = None,
    seed: Seed = 0,
    report: Report = True,
    workers: Workers = None,
) -> None:
    """Check whether a fit can be trusted; write diagnostics.json, its tables and a report."""
    from jaxfish import runs

    _show(
        runs.diagnose(study, _parsed(overrides), runs.Options(out, seed, report, workers)),
        out,
        report,
    )


@app.command()
def forecast(
    study: Study,
    out: Out,
    overrides: Overrides = None,
    method: Method = None,
    seed: Seed = 0,
    report: Report = True,
    workers: Workers = None,
) -> None:
    """Project catch options; write options.csv, series.csv, kobe.csv and a report. STUDY may be a fit."""
    from jaxfish import runs

    _show(
        runs.forecast(study, _parsed(overrides, method), runs.Options(out, seed, report, workers)),
        out,
        report,
    )


@app.command()
def advice(
    study: Study,
    out: Out,
    overrides: Overrides = None,
    seed: Seed = 0,
    report: Report = True,
    workers: Workers = None,
) -> None:
    """Apply ICES's advice rule; write the advice sheet, options.csv, advice.xlsx and sag.xml."""
    from jaxfish import runs

    _show(
        runs.advice(study, _parsed(overrides), runs.Options(out, seed, report, workers)),
        out,
        report,
    )


@app.command()
def refpoints(
    study: Study,
    out: Out,
    overrides: Overrides = None,
    seed: Seed = 0,
    report: Report = True,
    workers: Workers = None,
) -> None:
    """Estimate ICES's reference points by EqSim's method; write points.csv and advice.toml."""
    from jaxfish import runs

    options = runs.Options(out, seed, report, workers)
    _show(runs.refpoints(study, _parsed(overrides), options), out, report)


@app.command()
def compare(
    fits: Annotated[list[Path], typer.Argument(metavar="FIT...", help="Folders that fit wrote.")],
    out: Out,
    report: Report = True,
) -> None:
    """Set saved fits side by side, with AIC or LOO; write table.csv, series.csv and a report."""
    _show(jaxfish.compare(fits, out=out, report=report), out, report)


@app.command()
def simulate(
    study: Study,
    out: Out,
    overrides: Overrides = None,
    seed: Seed = 0,
    replicates: Annotated[int, typer.Option(metavar="N", help="Each becomes a stock.")] = 1,
) -> None:
    """Simulate new data from a study's fit or operating model; write them as a study, with truth.csv."""
    from jaxfish import runs

    simulation = runs.simulate(study, _parsed(overrides), runs.Options(out, seed), replicates)
    redrawn = ""
    if simulation.redraws:
        redrawn = f" ({simulation.redraws} collapsed trajectories were drawn again)"
    if simulation.source is None:
        for note in simulation._notes:
            print(f"Note: {note}")
        print(f"Data simulated from the operating model are in {out}")
    else:
        _finish(simulation.source, f"Data simulated from this fit are in {out}{redrawn}")


@app.command()
def mse(
    study: Study,
    out: Out,
    overrides: Overrides = None,
    replicates: Annotated[
        int | None, typer.Option(metavar="N", help="By default the study's, or 100.")
    ] = None,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
    report: Report = True,
) -> None:
    """Try procedures in closed loop; write metrics.csv, trajectories.nc and a report. It resumes."""
    from jaxfish import runs

    given = _parsed(overrides)
    if replicates is not None:
        given.append({"replicates": replicates})
    _show(runs.mse(study, given, runs.Options(out, seed, report, workers), scheduler), out, report)


@app.command()
def tune(
    study: Study,
    out: Out,
    overrides: Overrides = None,
    replicates: Annotated[
        int | None, typer.Option(metavar="N", help="To score on; by default the study's, or 100.")
    ] = None,
    seed: Seed = 0,
    workers: Workers = None,
    report: Report = True,
) -> None:
    """Tune a harvest rule by gradients through the closed loop; write summary.json and a report."""
    from jaxfish import runs

    given = _parsed(overrides)
    if replicates is not None:
        given.append({"replicates": replicates})
    _show(runs.tune(study, given, runs.Options(out, seed, report, workers)), out, report)


def _show(result: "ResultBase", out: Path, report: bool) -> None:
    from jaxfish.report.terminal import input_notes

    text = str(result)
    notes = "\n".join(input_notes(result.summary, text))
    closing = f"Results are in {out / 'report.html' if report else out}"
    print(*filter(None, [text, notes, closing]), sep="\n\n")
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def _parsed(overrides: list[str] | None, method: str | None = None) -> list["Keys"]:
    from jaxfish.runs import by_method
    from jaxfish.settings.keys import assignment

    return [assignment(text) for text in overrides or ()] + by_method(method)


def _finish(result: "Result", closing: str) -> None:
    from jaxfish.report.terminal import describe

    print(describe(result), closing, sep="\n\n")
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def _exit_at_once() -> None:
    """End an interrupted process without waiting for its threads, which may be compiling.

    The interrupt has already passed through all the code that closes files and restores old ones.
    """
    try:
        sys.stdout.flush()
        print("Interrupted.", file=sys.stderr, flush=True)
    finally:
        os._exit(INTERRUPTED)


def main() -> None:
    """Run the command line."""
    gc.set_threshold(500_000)  # A whole fit makes fewer objects than this, and hardly any garbage.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # The search for them takes 10 ms.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a stock's name may not fit the console's code page
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="jaxfish")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except MemoryError:
        print("Error: there is not enough memory for this study.", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except SystemExit as ending:  # Typer turns Ctrl-C into this
        if ending.code != INTERRUPTED:
            raise
        _exit_at_once()
    finally:
        gc.freeze()  # Spare the garbage collector a search of every object at exit.
