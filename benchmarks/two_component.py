"""The two-component model's mode and Hessian beside TMB. See docs/performance.md."""

import json
import os
import platform
import sys
import tempfile

import numpy as np

from benchmarks import sardine, tmb
from benchmarks.timing import cpu, singly
from benchmarks.tmb.two_component import job
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases

ROUNDS = 3
PEERS = {
    "nlminb": {"search": "plain", "differences": False},
    "nlminb, scaled": {"search": "scaled", "differences": False},
    "nlminb, scaled, differences": {"search": "scaled", "differences": True},
    "L-BFGS-B, scaled, differences": {"search": "lbfgsb", "differences": True},
}


def posed(seed):
    return next(cases(open_study("two_component_sardine", sardine.simulated(seed)[0]))).starts[0]


def race(session):
    """Seconds per converged fit, and the largest gaps in the objective, biomass and its standard error."""
    found, gaps = {name: [] for name in ("jaxfish", *PEERS)}, []
    for problem in map(posed, range(ROUNDS)):
        for peer, options in PEERS.items():
            (other,) = session.ask("timed", [job(problem)], **options)
            seconds, (fit,) = cpu(singly, [problem])
            found[peer].append(other)
            found["jaxfish"].append({"seconds": seconds, "converged": fit.converged})
            if fit.converged and other["converged"]:
                ours = np.array(fit.get("series", "component_biomass"))[:2, :-1].reshape(2, -1)
                relative = np.abs([other["value"], other["se"]] / ours - 1).max(1)
                gaps.append([abs(other["objective"] - fit.objective), *relative])

    def summed(own):
        converged = sum(x["converged"] for x in own)
        seconds = sum(x["seconds"] for x in own) / (converged or np.nan)
        return {"seconds": seconds, "converged": converged / len(own)}

    return {name: summed(own) for name, own in found.items()}, np.max(gaps, 0).tolist()


def main():
    with tmb.Session("two_component") as session, tempfile.TemporaryDirectory() as cache:
        os.environ["JAXFISH_CACHE"] = cache
        compiling = {"jaxfish": cpu(singly, [posed(0)])[0], "tmb": session.about["compile"]}
        fits, gaps = race(session)
    print(f"{platform.machine()}, {os.cpu_count()} cores, TMB {session.about['version']}")
    for name, own in fits.items():
        print(
            f"{'TMB, ' * (name in PEERS) + name:<36}{own['seconds']:7.2f} s{own['converged']:8.0%} converged"
        )
    if max(gaps) > 1e-2:
        sys.exit(f"The two sides disagree: {gaps}")
    ratios = {"fit": np.nanmin([fits[x]["seconds"] for x in PEERS]) / fits["jaxfish"]["seconds"]}
    print(
        json.dumps(
            {"fits": fits, "largest_gaps": gaps, "compile_seconds": compiling, "ratios": ratios}
        )
    )


if __name__ == "__main__":
    main()
