"""SAM's other options, and four accepted assessments, beside SAM's stored fits. See docs/validation.md."""

import compileall
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfish
from benchmarks.peers import LIMITS, REFERENCE
from benchmarks.startup import cold_run, unit
from jaxfish.assessments.state_space_age.parameters import PARAMETERS
from jaxfish.backend.programs import Program
from jaxfish.backend.tape.program import running_tapes
from jaxfish.inference import laplace
from jaxfish.inference.density import Density
from jaxfish.inference.fit import fit
from jaxfish.inference.taped.search import on_tape
from jaxfish.inference.verdict import element_names
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases

FOLDER, STOCK_FOLDER = REFERENCE / "state_space_more", REFERENCE / "ices" / "stocks"
_COD = """extra_sd f_correlation_099 fbar_index given_correlation given_covariance heavy_tails index_kinds
    initial_state logistic_normal_id logistic_normal_us mean_n own rec_ar1 rec_bent_hyperbola rec_constant
    rec_hockey_stick rec_shepherd rec_sigmoidal rec_two_levels total_landings two_fleets two_fleets_summed
    unstructured weights"""
CASES = [f"cod_{x}" for x in _COD.split()]
CASES += ["cod2019_all_biology", "cod2019_stock_weight", "mackerel_tags"]
CASES += ["herring_components", "herring_separable_f", "herring_three_fleets_summed"]
STOCKS = [
    "blue_whiting_2024",
    "north_sea_saithe_2025",
    "north_sea_cod_2021",
    "western_baltic_herring_2026",
]
STOCK_LIMITS = {"objective": 1e-3, "series": 1e-3, "intervals": 2e-2}
_SERIES = {
    "R": "recruitment",
    "SSB": "ssb",
    "Fbar": "f",
    "TSB": "biomass",
    "catch": "catch",
    "landings": "landings",
}
# In cod2019_all_biology these run off to their limits, where they have no standard errors.
_AT_LIMITS = "logSdMO", "logSdLogNM"


def folder_of(name):
    return (FOLDER if name in CASES else STOCK_FOLDER) / name


def held_keys(name):
    """Return the setting that fixes the parameters which a case's stock-recruit curve holds, if any."""
    path = folder_of(name) / "case.json"
    fixed = json.loads(path.read_text()).get("fixed", {}) if path.exists() else {}
    return {"fixed": {"rec_pars": fixed["rec_pars"]}} if "rec_pars" in fixed else {}


def study_of(name, **more):
    return open_study(folder_of(name), held_keys(name) | more)


def stored_fit(name):
    """Return SAM's objective, and all its fixed effects by its own names."""
    folder = folder_of(name)
    if name in STOCKS:
        stored = json.loads((folder / "expected" / "fit.json").read_text())
        objective, values = stored["objective"], stored["parameters"]
    else:
        stored = json.loads((folder / "fit.json").read_text())
        objective, values = stored["nll"], {k: x["estimate"] for k, x in stored["fixed"].items()}
    path = folder / "case.json"
    for key, held in (
        json.loads(path.read_text()).get("fixed", {}) if path.exists() else {}
    ).items():
        free = iter(values.get(key, []))
        is_whole = len(values.get(key, [])) == len(held)
        values[key] = values[key] if is_whole else [next(free) if x is None else x for x in held]
    return objective, values


def _at_start(problem):
    density = Density(problem)
    point = laplace.evaluate(density, density.theta, density.latent, 1e-12)
    return {"objective": point.value, "states": point.carried.chain}


def at_start(problem):
    """Return a problem's objective at its initial values, and the states' mode there by year."""
    if (taped := on_tape(problem)) is None:
        (outputs,) = Program(_at_start, "the objective").map([problem])
        return float(outputs["objective"]), outputs["states"]
    with running_tapes():
        _, theta, latent = taped.starting_point()
        objective, latent = taped.marginal(theta, latent)
    return objective, latent.reshape(len(problem.columns["year"]), -1)


def _parameter_errors(name, found):
    """Yield the ratio of each fixed effect's standard error, on SAM's scale, to SAM's."""
    stored = json.loads((FOLDER / name / "fit.json").read_text())["fixed"]
    values = stored_fit(name)[1]
    study = study_of(name, start=values)
    case = next(cases(study))
    ours = {}
    for parameter in found.problem.fixed_effects:
        estimate = found.get("estimates", parameter)
        names = element_names(parameter, estimate.se.shape, case.labels)
        ours |= dict(zip(names, estimate.se.flat, strict=True))
    entries = [(key, x) for table, key, x in study.stocks[0].sam_values if table == "start"]
    for key, value in entries:
        declared = PARAMETERS[key.name]
        if ours.get(str(key), 0) > 0 and declared.sam_name not in _AT_LIMITS:
            pairs = zip(*stored[declared.sam_name].values(), strict=True)
            x, se = min(pairs, key=lambda pair: abs(declared.from_sam(pair[0]) / value - 1))
            slope = (declared.from_sam(x + 1e-6) - declared.from_sam(x - 1e-6)) / 2e-6
            yield ours[str(key)] / abs(slope) / se


def from_case(name, found):
    """Return the gap in the objective, and the largest relative gaps in the series and their errors."""
    table, series, errors = pd.read_csv(FOLDER / name / "series.csv"), [], []
    for theirs in (x for x in table if f"{x}_log_se" in table):
        is_fleet = theirs.startswith("catch_")
        if is_fleet and "fleet_catch" not in found.names("series"):
            continue
        value, error, *_ = found.get("series", "fleet_catch" if is_fleet else _SERIES[theirs])
        at = (slice(len(table)), int(theirs[6:]) - 1) if is_fleet else slice(len(table))
        known = (
            table[theirs] > 1e-6
        ).to_numpy()  # SAM has no catch in a year without catch weights.
        series += [*(value[at] / table[theirs])[known]]
        errors += [*(error[at] / value[at] / table[f"{theirs}_log_se"])[known]]
    errors += _parameter_errors(name, found)
    return {
        "objective": abs(found.objective - stored_fit(name)[0]),
        "series": np.abs(np.array(series) - 1).max(),
        "errors": np.abs(np.array(errors) - 1).max(),
    }


def from_stock(name, found):
    """Return the gap in the objective, and the largest relative gaps in SSB and Fbar and their intervals."""
    table, series, widths = pd.read_csv(STOCK_FOLDER / name / "expected" / "summary.csv"), [], []
    for theirs, ours in ("ssb", "ssb"), ("fbar", "f"):
        known = table[theirs].notna().to_numpy()
        value, error = (x[: len(table)][known] for x in found.get("series", ours)[:2])
        series += [*(value / table[theirs][known])]
        # SAM's intervals are two standard errors of the log on each side.
        widths += [
            *(4 * error / value / np.log(table[f"{theirs}_high"] / table[f"{theirs}_low"])[known])
        ]
    return {
        "objective": abs(found.objective - stored_fit(name)[0]),
        "series": np.abs(np.array(series) - 1).max(),
        "intervals": np.abs(np.array(widths) - 1).max(),
    }


def cold_fit(name, scratch):
    """Return the CPU time of a stock's fit from an empty cache, and its peak memory in GB."""
    held = held_keys(name).get("fixed", {})
    keys = [part for k, x in held.items() for part in ("--set", f"fixed.{k}={json.dumps(x)}")]
    return cold_run(scratch, "fit", folder_of(name), *keys, "--out", scratch / name, "--no-report")


def waits():
    """Print the median wait of three first fits of each real stock, in units of importing JAX."""
    compileall.compile_dir(Path(jaxfish.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        for name in STOCKS:
            runs = [cold_fit(name, Path(scratch)) | {"unit": unit()} for _ in range(3)]
            seconds, memory, size = (np.median([x[k] for x in runs]) for k in runs[0])
            print(
                f"{name:30} {seconds:5.1f} s = {seconds / size:.1f} units (at most 10), {memory:.2f} GB",
                flush=True,
            )


def main():
    if sys.argv[1:] == ["waits"]:
        return waits()
    gaps, failures = {}, []
    for name in sys.argv[1:] or [*STOCKS, *CASES]:
        began = time.process_time()
        found = fit(*next(cases(study_of(name))).starts)
        seconds = time.process_time() - began
        compared, limits = (from_stock, STOCK_LIMITS) if name in STOCKS else (from_case, LIMITS)
        gaps[name] = {k: float(x) for k, x in compared(name, found).items()}
        if not (found.converged and all(gaps[name][k] < x for k, x in limits.items())):
            failures.append(name)
        row = "  ".join(f"{k} {x:.1e}" for k, x in gaps[name].items())
        print(
            f"{name:30} {found.objective:12.5f}  {row}  {seconds:5.1f} s {'FAILED' * (name in failures)}",
            flush=True,
        )
    print(json.dumps({"gaps": gaps, "failed": failures}))
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
