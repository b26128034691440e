"""The nine-stock hierarchical fit beside TMB, and with ten times the stocks. See docs/speed.md."""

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
from jaxfish.assessments.production import setup, sharing
from jaxfish.inference.hierarchy.fit import together
from jaxfish.study.study import open_study

ROUNDS, NOISE = 4, 0.15  # each round has each scenario, with this log SD added to the real indices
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
    cases = setup.panel(study.stocks, study.settings, 64, 4)
    return study.stocks, sharing.hierarchy(cases, study.stocks, study.settings.hierarchy)


def ours(hierarchy):
    """CPU seconds from the declared start to all standard errors, and the last biomasses."""
    seconds, fit = cpu(lambda: together(*hierarchy[:3], workers=1))
    last = [x.get("series", "biomass").estimate[-1] for x in fit.members]
    return {"seconds": seconds, "converged": fit.members[0].converged, "last": last}


def per_fit(answers):
    converged = sum(x["converged"] for x in answers)
    seconds = sum(x["seconds"] for x in answers)
    return {
        "ms": 1000 * seconds / converged if converged else None,
        "converged": converged / len(answers),
    }


def race(session, rng):
    found, compiling = {name: [] for name in ("jaxfish", *PEERS)}, None
    for scenario in [*flatfish.SERIES] * ROUNDS:
        keys = copied(flatfish.as_in_the_paper(scenario), 1, rng)
        stocks, hierarchy = posed(keys)
        compiling = compiling or ours(hierarchy)["seconds"]
        for peer in PEERS:
            found[peer] += session.ask(
                "timed", [job(stocks, keys, hierarchy.problems)], method=peer
            )
            found["jaxfish"].append(ours(hierarchy))
    gaps = [
        np.abs(np.divide(theirs["last"], own["last"]) - 1).max()
        for peer in PEERS
        for theirs, own in zip(found[peer], found["jaxfish"][:: len(PEERS)], strict=True)
        if theirs["converged"] and own["converged"]
    ]
    agreement = {"same": np.mean(np.array(gaps) < 1e-3), "median_gap": np.median(gaps)}
    return {name: per_fit(x) for name, x in found.items()}, agreement, compiling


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
        found, agreement, compiling = race(session, rng)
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
        "fits_nlminb": (found["nlminb"]["ms"] or np.nan) / found["jaxfish"]["ms"],
    }
    growth = {name: x[90]["ms"] / x[9]["ms"] for name, x in sizes.items()}
    facts = {"fits": found, **agreement, "compile_seconds": compiling, "sizes": sizes}
    print(json.dumps(facts | {"cost_of_90_over_9": growth, "ratios": ratios}))


if __name__ == "__main__":
    main()
