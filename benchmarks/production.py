"""CPU time per converged fit of the production model, beside TMB. The method is in docs/performance.md."""

import json
import os
import platform
import sys
import tempfile
import time

import numpy as np

import jaxfish
from benchmarks import stocks, tmb
from benchmarks.timing import cpu, in_a_new_process, peak_gb, singly, together
from benchmarks.tmb.production import default_priors, job
from jaxfish.assessments.production import build
from jaxfish.study.study import open_study

ROUNDS = 8  # each times every contender on fresh stocks, so that all meet the same machine
STOCKS = 32  # in a round
PEERS = {
    "defaults": {"intern": False, "reuse": False},
    "intern": {"intern": True, "reuse": False},
    "intern, one tape": {"intern": True, "reuse": True},
}


def posed(seeds, years=60):
    """Problems from one start each, and the same as jobs for TMB."""
    study = open_study(
        None, stocks.tables([stocks.simulate(x, years) for x in seeds]), {"starts": 1}
    )
    problems = [build.assessment_problem(stock, study.settings).starts[0] for stock in study.stocks]
    pairs = zip(study.stocks, problems, strict=True)
    return problems, [job(x, default_priors(x), p.values, ["shape"]) for x, p in pairs]


def race(session):
    """Milliseconds per converged fit, and the largest disagreements."""
    seconds, converged = (dict.fromkeys(("single", "batch", *PEERS), 0) for _ in range(2))
    searching = dict.fromkeys(PEERS, 0.0)
    gaps = []
    for round_ in range(ROUNDS):
        problems, jobs = posed(range(round_ * STOCKS, (round_ + 1) * STOCKS))
        for peer, options in PEERS.items():
            # Ours are repeated between the peer's turns, because they are over so soon.
            for name, function in [("single", singly), ("batch", together)] * 3:
                took, ours = cpu(function, problems)
                seconds[name] += took
                converged[name] += sum(x.converged for x in ours)
            for theirs, found in zip(session.ask("timed", jobs, **options), ours, strict=True):
                seconds[peer] += theirs["total"]
                searching[peer] += theirs["search"]
                converged[peer] += theirs["definite"] and theirs["gradient"] < 1e-3
                size = np.log(found.get("estimates", "K").estimate)
                gaps.append((theirs["objective"] - found.objective, theirs["log_K"] - size))
        print(f"Round {round_ + 1} of {ROUNDS}", file=sys.stderr)
    tried = {name: ROUNDS * STOCKS * (1 if name in PEERS else 3 * len(PEERS)) for name in seconds}
    objective, size = np.abs(gaps).max(0)
    return {
        "ms": {name: 1000 * seconds[name] / converged[name] for name in seconds},
        "ms_without_hessian": {name: 1000 * searching[name] / converged[name] for name in PEERS},
        "converged": {name: converged[name] / tried[name] for name in seconds},
        "largest_gap": {"objective": objective, "log_K": size},
    }


def scaling():
    """The time for 600 years over that for 60, in all and per evaluation of the objective."""
    short, long = (posed(range(STOCKS), years)[0] for years in (60, 600))
    together(long[:1])
    times = np.zeros(2)
    for _ in range(ROUNDS):
        (brief, few), (lengthy, many) = cpu(together, short), cpu(together, long)
        times += brief, lengthy
    counts = [sum(int(x.outputs["evaluations"]) for x in fits) for fits in (few, many)]
    assert all(x.converged for x in few + many)
    ratio = times[1] / times[0]
    return {"time": ratio, "per_evaluation": ratio * counts[0] / counts[1]}


def many(count=10_000):
    """A user's whole call on many stocks: tables in, every default start, labelled results out."""

    tables = stocks.tables([stocks.simulate(seed) for seed in range(count)])
    began = time.perf_counter()
    took, result = cpu(lambda: jaxfish.fit(**tables, check_status=False))
    return {
        "stocks": count,
        "converged": int(result.stocks["converged"].sum()),
        "cpu_seconds": took,
        "wall_seconds": time.perf_counter() - began,
        "peak_gb": peak_gb(),
    }


def main():
    with tmb.Session("production") as session, tempfile.TemporaryDirectory() as cache:
        os.environ["JAXFISH_CACHE"] = cache
        compile_seconds, _ = cpu(singly, posed([0])[0])
        found = race(session)
        found |= {"ten_times_the_years": scaling(), "many": in_a_new_process("production", "many")}
    if found["largest_gap"]["objective"] > 1e-5 or found["largest_gap"]["log_K"] > 1e-3:
        sys.exit(f"The two sides did not reach the same optimum: {found['largest_gap']}")

    ms = found["ms"]
    print(f"{platform.machine()}, {os.cpu_count()} cores, TMB {session.about['version']}")
    for name, took in ms.items():
        side = "TMB" if name in PEERS else "jaxfish"
        print(f"{side + ', ' + name:<24}{took:8.2f} ms{found['converged'][name]:8.1%} converged")
    found["compile_seconds"] = {"jaxfish": compile_seconds, "TMB": session.about["compile"]}
    found["ratios"] = {
        "single": min(ms["defaults"], ms["intern"]) / ms["single"],
        "batch": min(ms[peer] for peer in PEERS) / ms["batch"],
    }
    found["against_tmb_defaults"] = {x: ms["defaults"] / ms[x] for x in ("single", "batch")}
    print(json.dumps(found))


if __name__ == "__main__":
    main()
