"""The continuous production model's options beside SPiCT's stored fits. See docs/validation.md.

Run it as `python -m benchmarks.spict`, with the names of any cases if not all are wanted.
"""

import json
import sys
import time

import numpy as np
import pandas as pd

import jaxfish
from benchmarks import spict_stocks as stocks
from benchmarks.peers import LIMITS, REFERENCE
from jaxfish.assessments.projection import Assessed
from jaxfish.inference.fit import fit
from jaxfish.inference.plausible import plausible
from jaxfish.lognormal import Z95
from jaxfish.management.manage_settings import STANDARD, ManageSettings
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases
from jaxfish.workflows.fit.tabulate import tabulate

FOLDER = REFERENCE / "production_more"
_ALBACORE = """catch_weights covariate effort effort_and_index intermediate_year management
    mean_reverting_f robust_catch split_year two_f_sds two_year_catches varying_productivity"""
CASES = [
    *(f"albacore_{x}" for x in _ALBACORE.split()),
    *("baltic_cod_full", "baltic_cod_spline", "mako_robust", "mako_shared_q_sd"),
    *("simulated_mixed_spans", "simulated_regimes", "simulated_seasonal_sde"),
]
MANAGED = "albacore_management", "albacore_intermediate_year", "simulated_mixed_spans"


def stored(name, file):
    return json.loads((FOLDER / name / f"{file}.json").read_text())


def study(name, *overrides):
    """A case's tables, under a study that has nothing but its table of SPiCT's settings."""
    return open_study(FOLDER / name, {"spict": stored(name, "settings")["spict"]}, *overrides)


def at_stored_parameters(name):
    """The case with SPiCT's estimates as its `ini`."""
    ini = {x: row["estimate"] for x, row in stored(name, "fit")["fixed"].items()}
    return study(name, {"spict": {"ini": ini}, "starts": 1})


def gaps(name, case, found):
    """In the objective, and the largest relative ones in the series and their standard errors."""
    table = pd.read_csv(FOLDER / name / "series.csv")
    table = table[table["time"] < case.years[-1] + 2]
    rows, season = np.divmod((table["time"] - case.years[0]).to_numpy(), 1)
    is_seasonal = "season_f" in found.names("series")
    names = {"biomass": "B", "b_bmsy": "B_Bmsy"}
    names |= {"f_fmsy": "F_Fmsy_no_season"} if is_seasonal else {"f": "F", "f_fmsy": "F_Fmsy"}
    names |= {"season_biomass": "B", "season_f": "F"} if is_seasonal else {}
    names |= {"msy": "MSY"} if "MSY" in table else {}
    series, errors = [], []
    for ours, theirs in names.items():
        value, error = found.get("series", ours)[:2]
        kept, at = season == 0, (rows.astype(int),)
        if value.ndim > 1:
            kept, at = season >= 0, (*at, (season * value.shape[1]).astype(int))
        series += [*(value[at] / table[theirs] - 1)[kept]]
        errors += [*((error / value)[at] / table[f"{theirs}_log_se"] - 1)[kept]]
    largest = np.abs([series, errors]).max(1).tolist()
    objective = found.objective - stored(name, "fit")["objective"]
    return dict(zip(LIMITS, [abs(objective), *largest], strict=True))


def management_gaps(name, table):
    """The largest relative gap in each scenario's estimates, and in their standard errors."""
    theirs, gaps = stored(name, "management"), {}
    names = {"catch": "catch", "biomass": "B", "b_bmsy": "B_Bmsy", "f_fmsy": "F_Fmsy_no_season"}
    names |= {"season_f": "F", "season_f_fmsy": "F_Fmsy"} if "season_f" in table else {"f": "F"}
    for scenario, row in table.set_index("scenario").iterrows():
        if scenario in theirs["get_TAC"]:
            gaps[scenario] = abs(row["catch"] / theirs["get_TAC"][scenario]["TAC"] - 1), 0.0
            continue
        expected = theirs["scenarios"][scenario]
        values = [row[x] / expected[y]["estimate"] - 1 for x, y in names.items()]
        errors = [
            np.log(row[f"{x}_upper"] / row[x]) / Z95 / expected[y]["log_se"] - 1
            for x, y in names.items()
        ]
        values.append(row["f_factor"] / expected["f_factor"] - 1)
        gaps[scenario] = float(np.abs(values).max()), float(np.abs(errors).max())
    return gaps


def management_keys(name):
    """The table `manage` that asks for a case's stored scenarios and TACs."""
    theirs = stored(name, "management")
    every = {x: row["arguments"] for x, row in (theirs["scenarios"] | theirs["get_TAC"]).items()}
    standard = [x for x in every if x in STANDARD]
    return {"scenarios": standard, "custom": {x: every[x] for x in every if x not in standard}}


def standardised_errors(stock, case, found):
    """Each estimate's distance from the truth of a simulated stock, in its standard errors."""
    estimates, errors = tabulate(case, found).estimates, {}
    for name, truth in stock.truth.items():
        value, error = estimates[name]["estimate"], estimates[name]["se"]
        is_signed = name == "covariate_effect"
        errors[name] = (value - truth if is_signed else value * np.log(value / truth)) / error
    value, error = (x[1 : len(stock.biomass)] for x in found.get("series", "biomass")[:2])
    return errors | {"biomass": value * np.log(value / stock.biomass[1 : len(value) + 1]) / error}


def fits(names):
    every = {}
    for name in names:
        start, case = time.process_time(), next(cases(study(name)))
        found = fit(*case.starts)
        every[name] = gaps(name, case, found) | {"converged": found.converged}
        print(
            f"{name:<32}{found.objective:12.5f}",
            *(f"{x} {every[name][x]:.1e}" for x in LIMITS),
            f"{time.process_time() - start:5.1f} CPU s",
            flush=True,
        )
    return all(x["converged"] and all(x[k] < LIMITS[k] for k in LIMITS) for x in every.values())


def scenarios(names):
    largest = 0.0
    for name in (x for x in names if x in MANAGED):
        keys = {"spict": stored(name, "settings")["spict"], "manage": management_keys(name)}
        table = jaxfish.forecast(FOLDER / name, deterministic=True, years=2, **keys).scenarios
        for scenario, (value, error) in management_gaps(name, table).items():
            print(f"{name:<32}{scenario:<20}estimates {value:.1e} errors {error:.1e}", flush=True)
            largest = max(largest, value, error)
    return largest < LIMITS["series"]


def predictions(names):
    """Every case's predicted catch and F are the outcomes of the scenario currentF."""
    largest, settings = 0.0, ManageSettings(scenarios=["currentF"])
    for name in names:
        opened, theirs = at_stored_parameters(name), stored(name, "fit")["derived"]
        mode = plausible(fit(*next(cases(opened)).starts))
        (row,) = opened.spec.projection().managed(
            Assessed(opened.settings, opened.stocks), mode, settings
        )
        relative = []
        for x, y in {"catch": "Cp", "f_fmsy": "FpFmsynotS"}.items():
            error = np.log(row[f"{x}_upper"] / row[x]) / Z95
            relative += [row[x] / theirs[y]["estimate"][0] - 1, error / theirs[y]["log_se"][0] - 1]
        print(f"{name:<32}currentF, largest gap {np.abs(relative).max():.1e}", flush=True)
        largest = max(largest, np.abs(relative).max())
    return largest < LIMITS["series"]


def mixtures(count):
    for seed in range(count):
        options = stocks.random_options(seed)
        stock = stocks.simulated(seed, **options)
        case = next(cases(open_study(None, stock.keys)))
        found, outcome = fit(*case.starts), "NOT CONVERGED"
        if found.converged:
            errors = standardised_errors(stock, case, found)
            years, values = np.abs(errors.pop("biomass")) < Z95, np.abs([*errors.values()]) < Z95
            outcome = f"intervals hold {values.sum()}/{values.size} parameters, "
            outcome += f"{years.sum()}/{years.size} biomasses"
        chosen = [name if x is True else x for name, x in options.items() if x]
        print(f"{seed:2} {outcome}: {', '.join(chosen)}", flush=True)


def main():
    names = sys.argv[1:] or CASES
    agree = [fits(names), all([scenarios(names), predictions(names)])]
    mixtures(0 if sys.argv[1:] else 12)
    print(json.dumps(dict(zip(("fits_agree", "scenarios_agree"), agree, strict=True))))
    if not all(agree):
        sys.exit("Some are further from SPiCT than they should be.")


if __name__ == "__main__":
    main()
