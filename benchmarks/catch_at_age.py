"""CPU time per converged catch-at-age fit, beside TMB. The method is in docs/performance.md."""

import json
import os
import platform
import sys
import tempfile
import time

import numpy as np

import jaxfish
from benchmarks import tmb
from benchmarks.timing import cpu, in_a_new_process, peak_gb, singly, together
from benchmarks.tmb.catch_at_age import constant, job
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases

ROUNDS = 8  # each times every contender on fresh replicates, so that all meet the same machine
REPLICATES = 32  # in a round
PEERS = {
    "nlminb": {"search": "plain", "reuse": False},
    "nlminb, scaled": {"search": "scaled", "reuse": False},
    "optim": {"search": "bfgs", "reuse": False},
    "nlminb, scaled, one tape": {"search": "scaled", "reuse": True},
    "optim, one tape": {"search": "bfgs", "reuse": True},
}


def replicates(count):
    return jaxfish.simulate("age_comparison", case="C0", seed=1, replicates=count).study


def gaps(ours, theirs, its_job):
    """In the objective, and relatively in SSB and recruitment and in their standard errors."""
    value, se, _, _ = np.hstack(
        [np.array(ours.get("series", x))[:, :-1] for x in ("ssb", "recruitment")]
    )
    return (
        abs(theirs["objective"] + constant(its_job) - ours.objective),
        np.abs(theirs["value"] / value - 1).max(),
        np.abs(theirs["se"] / se - 1).max(),
    )


def race(session, every):
    """Milliseconds per converged fit, and the largest disagreements."""
    own = {"single": singly, "batch": together}
    seconds, converged, tried = (dict.fromkeys((*own, *PEERS), 0) for _ in range(3))
    searching, found = dict.fromkeys(PEERS, 0.0), []
    for round_ in range(ROUNDS):
        problems = every[round_ * REPLICATES :][:REPLICATES]
        jobs = [job(problem) for problem in problems]
        for peer, options in PEERS.items():
            for name, function in own.items():
                took, ours = cpu(function, problems)
                seconds[name] += took
                converged[name] += sum(x.converged for x in ours)
                tried[name] += len(ours)
                if name == "batch":
                    kept = ours
            for theirs, fit, its_job in zip(
                session.ask("timed", jobs, **options), kept, jobs, strict=True
            ):
                seconds[peer] += theirs["total"]
                searching[peer] += theirs["search"]
                converged[peer] += theirs["converged"]
                tried[peer] += 1
                found += [gaps(fit, theirs, its_job)] if theirs["converged"] else []
        print(f"Round {round_ + 1} of {ROUNDS}", file=sys.stderr)
    return {
        "ms": {name: 1000 * seconds[name] / converged[name] for name in seconds},
        "ms_without_errors": {name: 1000 * searching[name] / converged[name] for name in PEERS},
        "converged": {name: converged[name] / tried[name] for name in seconds},
        "largest_gap": dict(
            zip(("objective", "estimates", "errors"), np.max(found, 0), strict=True)
        ),
    }


def many(count=1000):
    """A user's whole calls: simulating, and then tables in and labelled results out."""
    study = replicates(count)
    began = time.perf_counter()
    took, result = cpu(lambda: jaxfish.fit(**study))
    return {
        "fits": count,
        "converged": int(result.stocks["converged"].sum()),
        "cpu_seconds": took,
        "wall_seconds": time.perf_counter() - began,
        "peak_gb": peak_gb(),
    }


def main():
    with tmb.Session("catch_at_age") as session, tempfile.TemporaryDirectory() as cache:
        os.environ["JAXFISH_CACHE"] = cache
        study = open_study(None, replicates(ROUNDS * REPLICATES))
        problems = [case.starts[0] for case in cases(study)]
        compiling = {"jaxfish": cpu(singly, problems[:1])[0]}
        found = race(session, problems) | {"many": in_a_new_process("catch_at_age", "many")}
    if max(found["largest_gap"].values()) > 1e-3:
        sys.exit(f"The two sides did not reach the same optimum: {found['largest_gap']}")

    ms = found["ms"]
    print(f"{platform.machine()}, {os.cpu_count()} cores, TMB {session.about['version']}")
    for name, took in ms.items():
        side = "TMB" if name in PEERS else "jaxfish"
        print(f"{side + ', ' + name:<32}{took:8.2f} ms{found['converged'][name]:8.1%} converged")
    found["compile_seconds"] = compiling | {"TMB": session.about["compile"]}
    found["ratios"] = {
        "single": min(ms[x] for x, options in PEERS.items() if not options["reuse"]) / ms["single"],
        "batch": min(ms[x] for x in PEERS) / ms["batch"],
    }
    found["against_tmb_defaults"] = {x: ms["nlminb"] / ms[x] for x in ("single", "batch")}
    print(json.dumps(found))


if __name__ == "__main__":
    main()
