"""Effective draws per CPU second on `albacore_bayes`, beside JAGS. The method is in docs/performance.md."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import jaxfish
from benchmarks.timing import cpu
from jaxfish.inference.fit import fit
from jaxfish.inference.posterior.chains import SamplerOptions
from jaxfish.inference.posterior.sample import Task, sample_all
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases
from jaxfish.workflows.fit.sampling import flat_priors

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

ROUNDS = 5  # each runs every contender from a new seed, so that all meet the same machine
MONITORED = ["K", "r", "q", "process_sd", "extra_sd", "MSY", "depletion"]
FORMS = "published", "tuned"
HERE = Path(__file__).parent / "jags"


def columns(draws, years):
    """Every monitored quantity, by chain, draw and quantity."""
    shaped = [np.asarray(draws[name]) for name in MONITORED]
    shaped = [x.reshape(*x.shape[:2], -1) for x in shaped]
    return np.concatenate([x[..., : years if x.shape[2] >= years else 1] for x in shaped], 2)


def jags(problem, form, seed):
    """From the mode, and so long that the warm-up is only 2% of it."""
    years, mode = int(problem.steps), fit(problem).outputs["values"]["estimates"]
    data = {"years": years, "catch": problem.columns["catch"][:years].tolist()}
    data["log_index"] = problem.columns["log_index"][:years, 0].tolist()
    start = {
        "K": float(mode["K"]),
        "r": float(mode["r"]),
        "process": float(mode["process_sd"]) ** -2,
    }
    start["observation"] = float(mode["extra_sd"][0]) ** -2
    q = float(mode["q"][0])
    start |= {"per_q": 1 / q} if form == "published" else {"level": np.log(q * start["K"])}
    job = {"form": form, "seed": seed, "data": data, "start": start, "monitored": MONITORED}
    job |= {"chains": 4, "warmup": 1000, "iterations": 50_000, "thin": 10}
    command = ["Rscript", HERE / "albacore.R", HERE / "albacore.bug", json.dumps(job)]
    answer = json.loads(subprocess.check_output(command))
    return answer["seconds"], columns(answer["draws"], years)


def sampler(case, flat, seed):
    """The mode, the warm-up, the draws, all that is reported of each, and the verdict."""
    (found,) = sample_all(
        [Task(fit(*case.starts, compiled=True), flat)], SamplerOptions(), seed, 1, lambda _: None
    )
    assert found.converged
    return found.draws["estimates"] | found.draws["series"]


def whole_call(seed):
    """Also the files, the prior's draws, the predictive checks and the labelled result."""
    return jaxfish.fit("albacore_bayes", seed=seed, workers=1)


def main():
    if shutil.which("jags") is None:
        sys.exit(
            "This benchmark needs JAGS and R: apt-get install jags r-cran-rjags r-cran-jsonlite"
        )
    with tempfile.TemporaryDirectory() as cache:
        os.environ["JAXFISH_CACHE"] = cache
        compiling = cpu(whole_call, 0)[0] - cpu(whole_call, 0)[0]
    (case,) = cases(open_study("albacore_bayes"))
    problem, flat, years = case.starts[0], flat_priors(case), len(case.years)
    runs = {name: [] for name in ("jaxfish", "jaxfish, whole call", *(f"JAGS, {x}" for x in FORMS))}
    for seed in range(1, ROUNDS + 1):
        took, draws = cpu(sampler, case, flat, seed)
        runs["jaxfish"].append((took, columns(draws, years)))
        took, result = cpu(whole_call, seed)
        runs["jaxfish, whole call"].append((took, columns(result.posterior.posterior, years)))
        for form in FORMS:
            runs[f"JAGS, {form}"].append(jags(problem, form, seed))
        print(f"Round {seed} of {ROUNDS}", file=sys.stderr)

    rates, pooled = {}, {}
    for name, own in runs.items():
        sizes = sum(arviz.ess(arviz.convert_to_dataset(x))["x"].to_numpy() for _, x in own)
        seconds = sum(took for took, _ in own)
        rates[name], pooled[name] = sizes.min() / seconds, np.concatenate([x for _, x in own])
        print(
            f"{name:<24}{seconds / ROUNDS:7.2f} s{sizes.min() / ROUNDS:7.0f} ESS{rates[name]:8.1f} per s"
        )
    ours, theirs = pooled["jaxfish"], pooled["JAGS, tuned"]
    gaps = {
        "means_in_sd": np.abs((ours.mean((0, 1)) - theirs.mean((0, 1))) / theirs.std((0, 1))).max(),
        "sds": np.abs(ours.std((0, 1)) / theirs.std((0, 1)) - 1).max(),
    }
    if max(gaps.values()) > 0.1:
        sys.exit(f"The two sides did not reach the same posterior: {gaps}")
    best = max(rates[f"JAGS, {form}"] for form in FORMS)
    found = {"ess_per_cpu_second": rates, "largest_gap": gaps, "compile_seconds": compiling}
    found["against_the_published_form"] = rates["jaxfish"] / rates["JAGS, published"]
    found["ratios"] = {
        "ess": rates["jaxfish"] / best,
        "whole_call": rates["jaxfish, whole call"] / best,
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main()
