"""JABBA's model beside JABBA's reference posteriors, and beside JAGS. docs/jabba.md has the results.

`python -m benchmarks.jabba` runs every part; name `reference`, `options` or `race` to run only those. The
last two need JAGS and R: apt-get install jags r-cran-rjags r-cran-jsonlite.
"""

import json
import os
import string
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfish
from benchmarks.timing import cpu
from jaxfish import lognormal
from jaxfish.inference.posterior.mixing import mixing
from jaxfish.study.study import open_study
from tests.jabba import comparison, invented_tables, reference_study

REFERENCE = Path(os.environ.get("JAXFISH_REFERENCE", "../shared/reference"))
HERE = Path(__file__).parent / "jags"
STOCKS = "albacore", "mako"
MONITORED = ["K", "r", "MSY", "initial_depletion", "process_sd", "depletion", "f_fmsy"]
ROUNDS = 3
INDICES = """
  for (j in 1:series) {
    q[j] ~ dunif(0, largest_q)
    index_precision[j] ~ dgamma(0.001, 0.001)
    too_vague[j] ~ dnorm(max(-log(index_precision[j]) / 2, 0), 1000)
  }
  for (i in 1:length(index)) {
    index[i] ~ dlnorm(log(q[of[i]] * K * depletion[row[i]]), 1 / (variance[i] + 1 / index_precision[of[i]]))
  }"""
EFFORT = """
  qA ~ dunif(0, 1000)
  for (t in 1:2) { effort[t] ~ dlnorm(log(qA * f[1]), 100) }
  for (t in 3:years) { effort[t] ~ dlnorm(log(qA * mean(f[(t - 2):(t - 1)])), 100) }"""
STATUS = "known ~ dnorm(log(depletion[years] / status[1]), status[2]^-2)"


def option_studies():
    """Return studies with the options that the reference posteriors lack, by name."""
    tables = invented_tables()
    with_effort = tables | {"auxiliary": tables["auxiliary"][["Yr", "effort"]]}
    mixture = {"catch.error": "under", "catch.cv": 0.3, "proc.dyn": True, "psi.dist": "beta"}
    mixture |= {"psi.prior": [0.9, 0.12], "auxiliary.type": "effort", "auxiliary.lag": 2}
    catch_only = {"model.type": "Fox", "b.prior": [0.4, 0.2]}
    return {
        "under-reporting and lagged effort": with_effort
        | {"jabba": mixture | {"auxiliary.sigma": False}},
        "catch only": {"catch": tables["catch"], "jabba": catch_only},
    }


def model_text(arguments, stock):
    """Return the JAGS model for these arguments."""
    psi = "dlnorm(log(psi_prior[1]), psi_prior[2]^-2)"
    catch = "catch[t] ~ dlnorm(log(reported[t]), catch_cv^-2)"
    if arguments.catch_error == "under":
        catch = "error[t] ~ dnorm(0, catch_cv^-2); catch[t] <- reported[t] * exp(abs(error[t]))"
    parts = {
        INDICES: stock.indices.series,
        EFFORT: stock.auxiliary.series,
        STATUS: arguments.b_prior,
    }
    return string.Template((HERE / "jabba.bug").read_text()).substitute(
        shape="shape ~ dlnorm(log(m), 0.3^-2)"
        if arguments.model_type == "Pella_m"
        else "shape <- m",
        psi="initial_depletion ~ "
        + (psi if arguments.psi_dist == "lnorm" else "dbeta(beta[1], beta[2])"),
        catch=catch,
        limit="* min(depletion[t] / Plim, 1)" if arguments.p_lim else "",
        dynamic="/ (BMSY / (K * depletion[t]) + 0.01)" if arguments.proc_dyn else "",
        observations="\n".join(text for text, is_used in parts.items() if is_used),
    )


def jags(study, mode, seed, iterations):
    """Return the CPU time and the draws of two chains that start at the mode."""
    arguments, (stock,) = study.settings.jabba, study.stocks
    years, indices = len(stock.years), stock.indices.series
    data = {
        "years": years,
        "reported": stock.catch.tolist(),
        "catch_cv": arguments.catch_cv,
        "K_prior": arguments.prior_of_k(stock.catch.max()),
        "r_prior": arguments.prior_of_r,
        "psi_prior": [arguments.psi_prior[0], lognormal.log_sd(arguments.psi_prior[1])],
        "beta": arguments.beta_of_psi,
        "m": arguments.shape,
        "Plim": arguments.p_lim,
        "too_noisy": 0,
        "outside": [0] * years,
    }
    start = {"K": mode["K"], "r": mode["r"], "precision": mode["process_sd"] ** -2}
    if indices:
        data |= {"series": len(indices), "too_vague": [0] * len(indices)}
        data["largest_q"] = 1000 / stock.catch.mean()
        data["index"] = [x for series in indices for x in series.value.tolist()]
        data["row"] = [int(x - stock.years[0] + 1) for series in indices for x in series.year]
        data["of"] = [j for j, series in enumerate(indices, 1) for _ in series.year]
        data["variance"] = [x**2 for series in indices for x in stock.indices.known_sd(series)]
        start |= {
            "q": [mode[f"q[{x.name}]"] for x in indices],
            "index_precision": [50] * len(indices),
        }
    for series in stock.auxiliary.series:
        data["effort"], start["qA"] = series.value.tolist(), mode["auxiliary_q[effort]"]
    if arguments.b_prior:
        data |= {"status": arguments.b_prior[:2], "known": 0}
    job = {"text": model_text(arguments, stock), "data": data, "start": start, "seed": seed}
    job |= {
        "chains": 2,
        "warmup": 2000,
        "iterations": iterations,
        "thin": 10,
        "monitored": MONITORED,
    }
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(job, file)
        file.flush()
        answer = json.loads(subprocess.check_output(["Rscript", HERE / "run.R", file.name]))
    return answer["seconds"], logs_of(answer["draws"])


def logs_of(draws):
    """Return the log of every monitored quantity, by chain, draw and quantity."""
    arrays = [np.asarray(draws[name]) for name in MONITORED]
    values = np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays], 2)
    return np.log(values[..., np.isfinite(values).all((0, 1))])  # The year after the data has no F.


def effective_sizes(logs):
    return mixing([logs])[0].ess_bulk


def gaps(ours, theirs):
    """Return the largest difference in a median, in Monte Carlo errors, and the largest in an SD."""
    error = 1.25 * np.sqrt(sum(x.var((0, 1)) / effective_sizes(x) for x in (ours, theirs)))
    medians = np.median(ours, (0, 1)) - np.median(theirs, (0, 1))
    sds = ours.std((0, 1)) / theirs.std((0, 1)) - 1
    return {"errors": float(np.abs(medians / error).max()), "sd": float(np.abs(sds).max())}


def against_reference():
    """Compare 20,000 draws of each stock with JABBA's own posterior, in every stored quantity."""
    largest = {}
    for stock in STOCKS:
        folder, keys = reference_study(REFERENCE, stock)
        result = jaxfish.fit(folder, **keys, sampler={"draws": 5000})
        assert result.converged
        table = comparison(result, REFERENCE, stock)
        print(stock, table.to_string(index=False, float_format="{:.4g}".format), sep="\n")
        largest[stock] = {"quantities": len(table), **table[["errors", "sd"]].abs().max()}
    return largest


def with_options():
    """Compare the options that the reference posteriors lack with long runs of JAGS."""
    largest = {}
    for name, keys in option_studies().items():
        result = jaxfish.fit(**keys, sampler={"draws": 2500})
        assert result.converged, result.problems
        _, theirs = jags(open_study(None, keys), result.estimates["estimate"], 1, 400_000)
        largest[name] = gaps(logs_of(result.posterior.posterior), theirs)
    return largest


def race():
    """Return the least effective sample size per CPU second, for a whole call of `fit` and for JAGS."""
    rates = {}
    for stock in STOCKS:
        folder, keys = reference_study(REFERENCE, stock)
        mode = jaxfish.fit(folder, **keys, method="mle").estimates["estimate"]
        jaxfish.fit(folder, **keys)  # This compiles the sampler.
        runs = []
        for seed in range(1, ROUNDS + 1):
            seconds, result = cpu(lambda: jaxfish.fit(folder, **keys, seed=seed, workers=1))  # noqa: B023
            runs.append(("jaxfish", seconds, effective_sizes(logs_of(result.posterior.posterior))))
            seconds, logs = jags(open_study(folder, keys), mode, seed, 30_000)
            runs.append(("JAGS", seconds, effective_sizes(logs)))
        totals = pd.DataFrame(runs, columns=["name", "seconds", "sizes"]).groupby("name").sum()
        rates[stock] = {name: x.sizes.min() / x.seconds for name, x in totals.iterrows()}
        print(stock, (totals["seconds"] / ROUNDS).round(1).to_dict(), "seconds a run")
    return rates


def main():
    parts = {"reference": against_reference, "options": with_options, "race": race}
    results = {name: parts[name]() for name in sys.argv[1:] or parts}
    ratios = {stock: x["jaxfish"] / x["JAGS"] for stock, x in results.get("race", {}).items()}
    print(json.dumps(results | {"ratios": ratios}))
    compared = [x for name in ("reference", "options") for x in results.get(name, {}).values()]
    if any(x["errors"] > 3 or x["sd"] > 0.1 for x in compared):
        sys.exit("A median differs by over three Monte Carlo errors, or an SD by over 10%.")


if __name__ == "__main__":
    main()
