"""The length model's fit beside TMB, and its closed loop beside NumPy. See docs/performance.md."""

import json
import os
import platform
import sys
import tempfile

import numpy as np

import jaxfish
from benchmarks import anchovy, tmb
from benchmarks.timing import cpu, in_a_new_process, peak_gb, singly
from benchmarks.tmb.length import job
from jaxfish.study.experiment import open_experiment
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases
from jaxfish.workflows.mse.run import scenario_runners

ROUNDS, REPLICATES = 3, 10_000  # a round has a data set of each species
PEERS = {
    f"{search}{', atomic' * atomic}": {"search": search, "atomic": atomic}
    for search in ("plain", "scaled", "newton")
    for atomic in (False, True)[search == "newton" :]  # which is slower still without
}
LOOP = {"scenario": "OM1", "procedure": "neutral", "replicates": REPLICATES}


def posed(name, seed):
    study = open_study(None, anchovy.settings(name), anchovy.simulated(name, seed)[0])
    return next(cases(study)).starts[0]


def race(session, rounds=ROUNDS):
    """Milliseconds per converged fit, and the largest relative gaps in SSB and its standard error."""
    found, gaps = {name: [] for name in ("jaxfish", *PEERS)}, []
    for seed in range(rounds):
        problems = [posed(name, seed) for name in anchovy.SPECIES]
        jobs = [*map(job, anchovy.SPECIES, problems)]
        for peer, options in PEERS.items():
            found[peer] += (theirs := session.ask("timed", jobs, **options))
            for problem, other in zip(problems, theirs, strict=True):
                seconds, (fit,) = cpu(singly, [problem])
                found["jaxfish"].append(
                    {"seconds": seconds, "searched": seconds, "converged": fit.converged}
                )
                if fit.converged and other["converged"]:
                    ours = np.array(fit.get("series", "ssb"))[:2, :-1]
                    gaps.append(np.abs([other["value"], other["se"]] / ours - 1).max(1))

    def summed(own):
        converged = sum(x["converged"] for x in own)
        ms = {
            key: 1000 * sum(x[key] for x in own) / (converged or np.nan)
            for key in ("seconds", "searched")
        }
        return {
            "ms": ms["seconds"],
            "without_errors": ms["searched"],
            "converged": converged / len(own),
        }

    return {name: summed(own) for name, own in found.items()}, np.max(gaps, 0).tolist()


def loop():
    """Half of NumPy's replicates run before the whole call of jaxfish, and half after."""
    compiling = cpu(
        lambda: jaxfish.mse("anchovy_sardine", **LOOP | {"replicates": 1300}, workers=1)
    )[0]
    (runner,) = scenario_runners(open_experiment("anchovy_sardine", LOOP), 0)
    stocks, state = [*map(anchovy.Species, anchovy.SPECIES)], runner.operating.model.stocks.state
    rule, rng = anchovy.STUDY["procedures"]["neutral"]["rule"], np.random.default_rng(0)

    def plainly():
        given = stocks, state, rule["slope"], rule["min_biomass"]
        draws = ((rng.normal(size=2), rng.normal(size=(200, 3, 2))) for _ in range(REPLICATES // 2))
        return [anchovy.projected(*given, *own)[0].sum() for own in draws]

    before, first = cpu(plainly)
    seconds, found = cpu(lambda: jaxfish.mse("anchovy_sardine", **LOOP, workers=1))
    after, second = cpu(plainly)
    ours, theirs = (
        found.trajectories["score"].sel(metric="utility_neutral")[..., 0].squeeze(),
        first + second,
    )
    error = np.sqrt((ours.var().item() + np.var(theirs)) / REPLICATES)
    return {
        "seconds": {"jaxfish": seconds, "numpy": before + after},
        "utility": {"jaxfish": ours.mean().item(), "numpy": np.mean(theirs), "error": error},
        "replicates": REPLICATES,
        "compile_seconds": compiling,
        "peak_gb": peak_gb(),
    }


def main():
    with tmb.Session("length") as session, tempfile.TemporaryDirectory() as cache:
        os.environ["JAXFISH_CACHE"] = cache
        compiling = [cpu(singly, [posed(name, 0)])[0] for name in anchovy.SPECIES]
        (fits, gaps), looped = race(session), in_a_new_process("length", "loop")
    utility = looped["utility"]
    if max(gaps) > 1e-2 or abs(utility["jaxfish"] - utility["numpy"]) > 4 * utility["error"]:
        sys.exit(f"The two sides disagree: {gaps}, {utility}")

    print(f"{platform.machine()}, {os.cpu_count()} cores, TMB {session.about['version']}")
    for name, own in fits.items():
        print(
            f"{'TMB, ' * (name in PEERS) + name:<24}{own['ms']:9.1f} ms{own['converged']:8.0%} converged"
        )
    ratios = {
        "fit": np.nanmin([fits[x]["ms"] for x in PEERS]) / fits["jaxfish"]["ms"],
        "loop": looped["seconds"]["numpy"] / looped["seconds"]["jaxfish"],
    }
    facts = {"fits": fits, "largest_gaps": gaps, "compile_seconds": compiling, "loop": looped}
    print(json.dumps(facts | {"ratios": ratios}))


if __name__ == "__main__":
    main()
