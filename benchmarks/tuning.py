"""Tuning by gradients beside a 50 by 50 grid, on the same compiled loop. See docs/tuning.md."""

import json
import os
import sys
import tempfile
from itertools import product

import numpy as np

import jaxfish
from benchmarks import anchovy
from benchmarks.timing import cpu
from jaxfish.management.metrics import summarise_scores
from jaxfish.workflows.tune.rule_evaluator import RuleEvaluator
from jaxfish.workflows.tune.tuning_problem import open_tuning_problem

SIDE, REPLICATES, UNSEEN = 50, 100, 1000
GRID, JUDGING = (
    range(first, first + n) for first, n in ((2 * 10**6, REPLICATES), (3 * 10**6, UNSEEN))
)
MIDDLE = {"slope": 0.5, "min_biomass": 1500}  # of the ranges: the study's own rule is tuned already
UTILITIES = {"neutral": "catch", "averse": "utility"}  # one averse run gives both


def tuned(**keys):
    keys["procedures"] = {"neutral": {"rule": MIDDLE}}
    found = jaxfish.tune(
        "anchovy_sardine", **{"replicates": REPLICATES, "surface": 0} | keys, workers=1
    )
    return found.parameters["tuned"].to_numpy(), found


def judge_of(**keys):
    return RuleEvaluator(
        open_tuning_problem("anchovy_sardine", [{"utility": "averse"} | keys]), 0, 1
    )


def gain(rule_evaluator, points, utility):
    """Of the first point over the second, in percent, with its paired error."""
    scores = rule_evaluator.weighted(
        rule_evaluator.scores(np.array(points), JUDGING, names=[UTILITIES[utility]])[
            UTILITIES[utility]
        ]
    )
    return [
        100 * float(x) / scores[:, 1].mean()
        for x in summarise_scores(scores[:, 0] - scores[:, 1], "mean")
    ]


def against_grid(scenario):
    rule_evaluator = judge_of(scenario=scenario)
    points = rule_evaluator.space.natural(np.array([*product(np.linspace(0, 1, SIDE), repeat=2)]))
    seconds, grid = cpu(lambda: rule_evaluator.scores(points, GRID, names=[*UTILITIES.values()]))
    for utility, name in UTILITIES.items():
        best = points[grid[name][0].mean(0).argmax()]
        took, (ours, found) = cpu(lambda utility=utility: tuned(scenario=scenario, utility=utility))
        row = {
            "scenario": scenario,
            "utility": utility,
            "tuned": ours.round(3).tolist(),
            "grid": best.round(3).tolist(),
        }
        row |= {
            "gain": gain(rule_evaluator, [ours, best], utility),
            "seconds": took,
            "grid_seconds": seconds,
        }
        print(row, found.problems, flush=True)
        yield row


def larger(utility):
    """Over all six operating models: two parameters, and then sixteen."""
    by = ["season", "stock"]
    two = tuned(utility=utility)[0]
    seconds, (sixteen, found) = cpu(lambda: tuned(utility=utility, by=by))
    row = {
        "two": two.tolist(),
        "gain": gain(judge_of(by=by), [sixteen, np.repeat(two, 8)], utility),
    }
    print(utility, row, found.rule, found.problems, flush=True)
    return row | {"seconds": seconds}


def limited(scenario):
    """With a limit that the best rule would break."""
    keys = {"scenario": scenario, "limit": 0.8}
    free, (safe, found) = tuned(**keys)[0], tuned(**keys, risk=0.05, replicates=200)
    rule_evaluator = judge_of(**keys)
    risks = (
        rule_evaluator.scores(np.array([safe, free]), JUDGING, names=["risk"])["risk"][0]
        .mean(0)
        .max(1)
    )
    row = {
        "tuned": safe.tolist(),
        "risk": risks.tolist(),
        "gain": gain(rule_evaluator, [safe, free], "neutral"),
    }
    print(scenario, row, found.problems, flush=True)
    return row | {"converged": found.converged}


def main():
    scenarios = [*anchovy.STUDY["scenarios"]]
    with tempfile.TemporaryDirectory() as cache:
        os.environ["JAXFISH_CACHE"] = cache
        compiling = cpu(lambda: tuned(scenario="OM1", steps=10))[0]
        rows = [row for scenario in scenarios for row in against_grid(scenario)]
        facts = {}
        if "--grid" not in sys.argv:  # which asks for the race alone
            facts["limited"] = {x: limited(x) for x in scenarios}
            tuned(scenario="OM1", steps=10, by=["season", "stock"])
            facts["larger"] = {x: larger(x) for x in UTILITIES}
    ratios = {"grid": min(x["grid_seconds"] / x["seconds"] for x in rows)}
    print(
        json.dumps(facts | {"against_grid": rows, "compile_seconds": compiling, "ratios": ratios})
    )


if __name__ == "__main__":
    main()
