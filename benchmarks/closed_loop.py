"""Fits per CPU second in the closed loop, beside TMB; two cores; and scale. See docs/performance.md."""

import json
import os
import platform
import sys
import tempfile
import time

import jax
import numpy as np

import jaxfish
from benchmarks import tmb
from benchmarks.interim import STOCKS
from benchmarks.timing import cpu, in_a_new_process, peak_gb
from benchmarks.tmb.closed_loop import job
from jaxfish.backend.programs import Program
from jaxfish.management.loop import replay
from jaxfish.study.experiment import open_experiment
from jaxfish.workflows.mse.run import scenario_runners

ROUNDS = 3  # each has a replicate of each stock, so that both sides meet the same machine
USUAL = 250  # replicates
PEERS = {
    "afresh": {"warm": False, "scaled": False},
    "afresh, scaled": {"warm": False, "scaled": True},
    "warm": {"warm": True, "scaled": True},
}
SAMPLED = 3  # one fit in this many is also made afresh, which takes TMB minutes otherwise


def _with_data(trial):
    return dict(zip(("record", "data"), replay(trial), strict=True))


REPLAY = Program(_with_data, "the loop, with its data")


def courses(runner, replicate):
    """For each procedure, the jobs of its fits, with our spawning biomass and verdict on each."""
    (trial,) = runner.trials(runner.groups[0], *runner.simulate_histories([replicate])[:2])
    (run_loop,), ours = REPLAY.map([trial]), trial.estimator
    record = run_loop["record"]
    for i, fitted in enumerate(record["fitted"]):
        data = {name: x[i] for name, x in run_loop["data"].items()}
        years = np.flatnonzero(fitted)[i > 0 :]  # the first fit is made once, for all
        problems = [
            ours.projection_inputs.with_simulated_data(
                ours.problem, data, ours.projection_inputs.start + t
            )
            for t in years
        ]
        yield (
            [job(jax.tree.map(np.asarray, x), ours.starts[0]) for x in problems],
            np.where(record["failed"][i, years], np.nan, record["estimated_biomass"][i, years]),
        )


def race(session, stock):
    """Milliseconds per converged fit. Ours is the time of the whole loop, tables and history included."""
    (runner,) = scenario_runners(open_experiment(f"interim_{stock}", {"scenario": "base"}), 0)
    compiling = cpu(runner.run, [0])[0]
    seconds, converged, tried = (dict.fromkeys(("jaxfish", *PEERS), 0) for _ in range(3))
    gaps, first = [], None
    for replicate in range(ROUNDS):
        every = [*courses(runner, replicate)]
        ours = np.concatenate([biomass for _, biomass in every])
        first = every[0][0][0]
        for peer, options in PEERS.items():
            seconds["jaxfish"] += cpu(runner.run, [replicate])[0]
            converged["jaxfish"] += np.isfinite(ours).sum()
            tried["jaxfish"] += len(ours)
            if options["warm"]:  # each course begins from the first fit, which is counted once
                answers = [
                    answer
                    for i, (jobs, _) in enumerate(every)
                    for answer in session.ask("timed", [first] * (i > 0) + jobs, **options)[i > 0 :]
                ]
                own = ours
            else:
                some = slice(replicate % SAMPLED, None, SAMPLED)
                jobs = [x for jobs, _ in every for x in jobs][some]
                answers, own = session.ask("timed", jobs, **options), ours[some]
            seconds[peer] += sum(x["seconds"] for x in answers)
            converged[peer] += sum(x["converged"] for x in answers)
            tried[peer] += len(answers)
            if not options["warm"]:
                pairs = zip(answers, own, strict=True)
                gaps += [abs(x["spawners"] / y - 1) for x, y in pairs if x["converged"] and y > 0]
        print(f"{stock}: round {replicate + 1} of {ROUNDS}", file=sys.stderr)
    return {
        "ms": {name: 1000 * seconds[name] / converged[name] for name in seconds},
        "converged": {name: converged[name] / tried[name] for name in seconds},
        "fits": tried,
        "same_biomass": np.mean(np.array(gaps) < 1e-3),
        "median_gap": np.median(gaps),
        "compile_seconds": compiling,
    }


def snapper(replicates, workers, **more):
    began = time.perf_counter()
    took, _ = cpu(
        lambda: jaxfish.mse(
            "interim_snapper", scenario="base", replicates=replicates, workers=workers, **more
        )
    )
    return {"wall_seconds": time.perf_counter() - began, "cpu_seconds": took}


def two_cores():
    """Whole calls, alternating. The one worker is held to one core.

    Two busy cores show in `cores_in_use`. If they are threads of one, each is slower: `cpu_time_grows`.
    """
    cores, times = sorted(os.sched_getaffinity(0)), np.zeros((2, 2))
    snapper(2, 2)
    for _ in range(3):
        for workers in 1, 2:
            os.sched_setaffinity(0, cores[:workers])
            times[workers - 1] += [*snapper(48, workers).values()]
    os.sched_setaffinity(0, cores)
    (wall, used), (both_wall, both_used) = times
    return wall / both_wall, {
        "cores_in_use": both_used / both_wall,
        "cpu_time_grows": both_used / used,
    }


def _scale(replicates):
    with tempfile.TemporaryDirectory() as folder:
        found = snapper(replicates, 2, out=folder, report=False)
    return found | {"peak_gb": peak_gb()}


def usual():
    return _scale(USUAL)


def tenfold():
    return _scale(10 * USUAL)


def main():
    with tmb.Session("closed_loop") as session, tempfile.TemporaryDirectory() as cache:
        os.environ["JAXFISH_CACHE"] = cache
        found = {stock: race(session, stock) for stock in STOCKS}
        gain, cores = two_cores()
        scale = {name: in_a_new_process("closed_loop", name) for name in ("usual", "tenfold")}
    if max(x["median_gap"] for x in found.values()) > 1e-4:
        sys.exit(f"The two sides did not reach the same optima: {found}")

    print(f"{platform.machine()}, {os.cpu_count()} cores, TMB {session.about['version']}")
    for stock, own in found.items():
        for name, took in own["ms"].items():
            label = f"{stock}, {'TMB ' * (name in PEERS)}{name}"
            print(f"{label:<32}{took:9.2f} ms{own['converged'][name]:8.1%} converged")
    # The design has as many fits of each stock.
    ms = {name: sum(x["ms"][name] for x in found.values()) for name in ("jaxfish", *PEERS)}
    afresh = sum(min(x["ms"]["afresh"], x["ms"]["afresh, scaled"]) for x in found.values())
    ratios = {"fits": afresh / ms["jaxfish"], "fits_warm": ms["warm"] / ms["jaxfish"]}
    ratios["two_cores"] = gain
    print(json.dumps({"stocks": found, "scale": scale, "two_cores": cores, "ratios": ratios}))


if __name__ == "__main__":
    main()
