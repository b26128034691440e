"""The two state-space models beside TMB, with more years, and in closed loop. See docs/performance.md."""

import json
import os
import platform
import sys
import tempfile
import time
from functools import partial

import numpy as np

import jaxfish
from benchmarks import cohorts, peers, tmb
from benchmarks.timing import cpu, in_a_new_process, peak_gb
from benchmarks.tmb import state_space as jobs
from jaxfish.inference import fit as fitting
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases

fit = partial(fitting.fit, compiled=True)  # The race is of repeated fits.
ROUNDS = 7
PEERS = {
    f"scale {scale}{', intern' * intern}": {"scale": scale, "intern": intern}
    for intern in (False, True)
    for scale in (1, 3, 6, 12, 24)
}


def race(session, problem, job):
    """Median milliseconds of a converged fit with standard errors, and the largest gaps between the sides."""
    times, gaps = {name: [] for name in ("jaxfish", *PEERS)}, []
    for _ in range(ROUNDS):
        for name, options in PEERS.items():
            (theirs,), (seconds, ours) = session.ask("timed", [job], **options), cpu(fit, problem)
            times[name].append(theirs["seconds"] if theirs["converged"] else np.inf)
            times["jaxfish"].append(seconds if ours.converged else np.inf)
            value, error = (x[: len(theirs["se"])] for x in ours.get("series", "biomass")[:2])
            apart = np.log(value) - theirs["log_biomass"], error / value / theirs["se"] - 1
            gaps.append([abs(ours.objective - theirs["objective"]), *np.abs(apart).max(1)])
    return {name: 1000 * np.median(x) for name, x in times.items()}, np.max(gaps, 0).tolist()


def _aged(seed, years):
    with tempfile.TemporaryDirectory() as folder:
        return open_study(cohorts.write(folder, cohorts.simulate(seed, years)[0]))


def _continuous(seed, years):
    """A Schaefer stock whose F is drawn back to its mean."""
    rng, biomass, log_f, rows = np.random.default_rng(seed), 800.0, 0.0, []
    for year in range(years):
        index, catch = biomass * rng.lognormal(0, 0.12), 0.0
        for _ in range(16):
            f = 0.25 * np.exp(log_f)
            catch += f * biomass / 16
            biomass *= np.exp((0.6 * (1 - biomass / 1000) - f) / 16 + rng.normal(0, 0.08 / 4))
            log_f += -0.08 * log_f / 16 + rng.normal(0, 0.2 / 4)
        rows.append((year, catch * rng.lognormal(0, 0.08), index))
    year, catch, index = np.transpose(rows)
    tables = {"catch": {"year": year, "catch": catch}, "index": {"year": year, "survey": index}}
    return open_study(None, tables | {"model": "continuous_production"})


def growth():
    """Seconds for a fit of some years and of ten times as many, from one start, for five simulated stocks.

    A failed search says nothing of scaling, so the ratio is of the stocks whose two fits both converge.
    """
    found = {}
    for name, study, years in ("age", _aged, 39), ("continuous", _continuous, 31):
        pairs = [
            [next(cases(study(seed, n))).starts for n in (years, 10 * years)] for seed in range(5)
        ]
        timed = [[x[0] for x in pair] for pair in pairs if all(fit(x[0]).converged for x in pair)]
        rounds = [[[cpu(fit, x)[0] for x in pair] for pair in timed] for _ in range(3)]
        seconds = np.median(rounds, 0).mean(0)
        found[name] = {
            "years": years,
            "seconds": seconds.tolist(),
            "ratio": seconds[1] / seconds[0],
        }
        counts = np.mean([[fit(x).outputs["evaluations"] for x in pair] for pair in timed], 0)
        found[name] |= {"timed": len(timed), "evaluations": counts.tolist()}
        found[name]["converged"] = [[fit(*x).converged for x in pair] for pair in pairs]
    return found | {"peak_gb": peak_gb()}


def loop():
    """From an empty cache, on all cores."""
    folder, began = peers.REFERENCE / "state_space" / "nscod", time.perf_counter()
    keys = {"sam_config": folder / "own" / "config.json", "procedure": "fmsy"}
    summary = jaxfish.mse(folder, **keys, replicates=100, years=20).summary
    facts = {"wall_seconds": time.perf_counter() - began, "peak_gb": peak_gb()}
    return facts | {name: summary[name] for name in ("fits", "failed_fits")}


def main():
    studies = {"age": peers.sam_study("nscod/own"), "continuous": peers.spict_study("albacore")}
    fits, gaps, compiling, rest = {}, {}, {}, {}
    with tmb.Session("state_space") as session, tempfile.TemporaryDirectory() as cache:
        os.environ["JAXFISH_CACHE"] = cache
        for name, study in studies.items():
            problem = next(cases(study)).starts[0]
            compiling[name] = cpu(fit, problem)[0]
            fits[name], gaps[name] = race(session, problem, getattr(jobs, name)(problem))
    if np.max([*gaps.values()]) > 1e-2:
        sys.exit(f"The two sides disagree: {gaps}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, TMB {session.about['version']}")
    for name, own in fits.items():
        print(
            name,
            *(f"\n  {'TMB, ' * (x in PEERS) + x:<24}{ms:8.1f} ms" for x, ms in own.items()),
            flush=True,
        )
    for name in "growth", "loop":
        with tempfile.TemporaryDirectory() as os.environ["JAXFISH_CACHE"]:
            rest[name] = in_a_new_process("state_space", name)
    ratios = {name: min(own[x] for x in PEERS) / own["jaxfish"] for name, own in fits.items()}
    facts = {
        "ms": fits,
        "largest_gaps": gaps,
        "compile_seconds": compiling | {"TMB": session.about["compile"]},
    }
    print(json.dumps(facts | rest | {"ratios": ratios}))


if __name__ == "__main__":
    main()
