"""The nine-stock hierarchical fit beside TMB, and with ten times the stocks. See docs/performance.md."""

import json
import os
import platform
import sys
import tempfile

import numpy as np
import pandas as pd

from benchmarks import flatfish, tmb
from benchmarks.timing import cpu
from benchmarks.tmb.hierarchical import job
from jaxfish.assessments.production import build, sharing
from jaxfish.inference.hierarchy.fit import together
from jaxfish.study.study import open_study

ROUNDS, SETS = 3, 4  # each round has so many data sets of each scenario
NOISE = 0.15  # the log SD that is added to the real indices
PEERS = "nlminb", "scaled", "lbfgs", "newton"


def copied(keys, copies, rng):
    """The complex so many times over, with new species and new errors."""
    tables = {
        name: pd.concat(
            (x := pd.read_csv(keys[name])).assign(species=x["species"] + str(i))
            for i in range(copies)
        )
        for name in ("catch", "index")
    }
    tables["index"]["value"] *= rng.lognormal(0, NOISE, len(tables["index"]))
    stocks = {k.replace(" ", f"{i} "): x for k, x in keys["stocks"].items() for i in range(copies)}
    return keys | tables | {"stocks": stocks}


def posed(keys):
    study = open_study(None, keys)
    cases = build.panel(study.stocks, study.settings, 64, 4)
    return study.stocks, sharing.hierarchy(cases, study.stocks, study.settings.hierarchy)


def ours(hierarchy):
    """CPU seconds from the declared start to all standard errors, and the last biomasses."""
    seconds, fit = cpu(lambda: together(*hierarchy[:3], workers=1))
    biomass = [x.get("series", "biomass") for x in fit.members]
    last, se = np.array([(x.estimate[-1], x.se[-1] / x.estimate[-1]) for x in biomass]).T
    return {"seconds": seconds, "converged": fit.members[0].converged, "last": last, "se": se}


def per_fit(answers, timed="seconds"):
    converged = sum(x["converged"] for x in answers)
    seconds = sum(x[timed] for x in answers)
    return {
        "ms": 1000 * seconds / converged if converged else None,
        "converged": converged / len(answers),
    }


def race(session, rng):
    found, compiling = {name: [] for name in ("jaxfish", *PEERS)}, None
    gaps = []
    for _ in range(ROUNDS):
        sets = [copied(flatfish.as_in_the_paper(x), 1, rng) for x in [*flatfish.SERIES] * SETS]
        panels = [posed(keys) for keys in sets]
        jobs = [job(x, keys, own.problems) for keys, (x, own) in zip(sets, panels, strict=True)]
        compiling = compiling or ours(panels[0][1])["seconds"]
        for peer in PEERS:
            found[peer] += (theirs := session.ask("timed", jobs, method=peer))
            found["jaxfish"] += (own := [ours(hierarchy) for _, hierarchy in panels])
            gaps += [
                [np.abs(np.divide(a[name], b[name]) - 1).max() for name in ("last", "se")]
                for a, b in zip(theirs, own, strict=True)
                if a["converged"] and b["converged"]
            ]
    agreement = {"same": (np.array(gaps) < 1e-3).mean(0).tolist(), "median_gap": np.median(gaps)}
    searches = {name: per_fit(found[name], "searched")["ms"] or np.inf for name in PEERS}
    return {name: per_fit(x) for name, x in found.items()}, searches, agreement, compiling


def scale(form, rng, rounds):
    """By the number of stocks, alternating."""
    found = {9: [], 90: []}
    for turn, scenario in enumerate(["Mod", *[*flatfish.SERIES] * rounds]):
        for count, answers in found.items():
            answer = ours(posed(copied(form(scenario), count // 9, rng))[1])
            answers += [answer] * (turn > 0)  # the first compiles
    return {count: per_fit(answers) for count, answers in found.items()}


def main():
    rng = np.random.default_rng(0)
    with tmb.Session("hierarchical") as session, tempfile.TemporaryDirectory() as cache:
        os.environ["JAXFISH_CACHE"] = cache
        found, searches, agreement, compiling = race(session, rng)
        sizes = {
            "joint": scale(flatfish.as_in_the_paper, rng, 3),
            "laplace": scale(flatfish.informed, rng, 2),
        }
    if agreement["median_gap"] > 1e-4:
        sys.exit(f"The two sides did not reach the same optima: {agreement}")

    print(f"{platform.machine()}, {os.cpu_count()} cores, TMB {session.about['version']}")
    for name, own in found.items():
        label = "TMB " * (name in PEERS) + name
        print(f"{label:<16}{own['ms'] or np.nan:9.2f} ms{own['converged']:8.0%} converged")
    best = min(found[x]["ms"] or np.inf for x in PEERS)
    ratios = {
        "fits": best / found["jaxfish"]["ms"],
        "fits_against_no_errors": min(searches.values()) / found["jaxfish"]["ms"],
        "fits_nlminb": (found["nlminb"]["ms"] or np.nan) / found["jaxfish"]["ms"],
    }
    growth = {name: x[90]["ms"] / x[9]["ms"] for name, x in sizes.items()}
    facts = {
        "fits": found,
        "without_errors": searches,
        **agreement,
        "compile_seconds": compiling,
        "sizes": sizes,
    }
    print(json.dumps(facts | {"cost_of_90_over_9": growth, "ratios": ratios}))


if __name__ == "__main__":
    main()
