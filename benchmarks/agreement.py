"""The production model against its TMB version: objective, estimates and standard errors.

TMB starts from the default start, not from our answer. `--store` keeps its results for the tests,
leaving out those of the reference stocks.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np

import jaxfish
from benchmarks import stocks, tmb
from benchmarks.tmb.production import default_priors, job
from jaxfish.assessments.production import build
from jaxfish.study.study import open_study

STORED = Path(__file__).parents[1] / "tests" / "assessments" / "tmb.json"
LIMITS = {"objective": 1e-5, "estimate": 1e-3, "se": 1e-2}
Z95 = 1.959963984540054


def own_cases():
    """By name: the arguments of `fit`, and the priors in which they differ from the default."""
    truth = stocks.Truth(shape=1.3, timing=(0.25, 0.5))
    made = stocks.simulate(7, 45, truth)
    index = made.index.drop(range(50, 90, 3)).round(4)
    index["cv"] = np.where(index["series"] == "a", 0.05 + 0.02 * (index.index % 5), np.nan).round(2)
    tables = {"catch": made.catch.round(3).to_dict("list"), "index": index.to_dict("list")}
    prior_terms = {
        "MSY": {"median": 120, "log_sd": 0.4},
        "depletion[1030]": {"median": 0.3, "log_sd": 0.3},
    }
    return {
        "albacore": ({"study": "albacore"}, {}),
        "albacore, shape 0.6": ({"study": "albacore", "shape": 0.6}, {}),
        "timing, CVs and gaps": (tables, {}),
        "estimated shape, priors on MSY and depletion": (
            tables | {"shape": "estimate", "priors": prior_terms},
            {"K": None, "shape": (2, 0.75), "MSY": (120, 0.4), "depletion": (0.3, 0.3)},
        ),
    }


def reference_cases():
    folder = Path(os.environ.get("JAXFISH_REFERENCE", "../shared/reference")) / "production"
    return {
        x.parent.name + " (reference)": ({"study": x.parent}, {})
        for x in sorted(folder.glob("*/catch.csv"))
    }


def peer_job(arguments, changes):
    study = open_study(arguments.get("study"), {k: v for k, v in arguments.items() if k != "study"})
    (stock,) = study.stocks
    priors = {name: x for name, x in (default_priors(stock) | changes).items() if x}
    start = build.assessment_problem(stock, study.settings).starts[0].values
    fixed = [] if "shape" in priors else ["shape"]
    return job(stock, priors, start, fixed, 1030 if "depletion" in priors else None)


def gaps(result, theirs):
    """The largest difference in the objective, and the largest relative ones in the rest."""
    found = {"objective": abs(result.objective - theirs["objective"]), "estimate": 0.0, "se": 0.0}
    named = result.estimates.groupby(lambda name: name.partition("[")[0])
    for key, estimate in theirs["estimate"].items():
        name, estimate, se = (
            key.removeprefix("log_"),
            np.array(estimate),
            np.array(theirs["se"][key]),
        )
        if key != name:
            estimate, se = np.exp(estimate), np.exp(estimate) * se
        if name in named.groups:
            ours = named.get_group(name)
        else:
            ours = result.series[result.series["quantity"] == name]
            ours = ours.assign(se=ours["estimate"] * np.log(ours["upper"] / ours["estimate"]) / Z95)
        for column, values in ("estimate", estimate), ("se", se):
            gap = np.abs(ours[column].to_numpy() - values) / np.where(values, values, 1)
            found[column] = float(np.max([found[column], *gap]))
    return found


def main():
    own, found, stored = own_cases(), {}, {}
    with tmb.Session("production") as session:
        for name, (arguments, changes) in (own | reference_cases()).items():
            (theirs,) = session.ask("reference", [peer_job(arguments, changes)])
            found[name] = gaps(jaxfish.fit(**arguments), theirs)
            print(f"{name:<46}" + "".join(f"{k} {v:<10.1e}" for k, v in found[name].items()))
            if name in own:
                stored[name] = {"arguments": arguments, "tmb": theirs}
    if "--store" in sys.argv:
        rows = [
            f"{json.dumps(name)}: {json.dumps(x)}".replace("NaN", "null")
            for name, x in stored.items()
        ]
        STORED.write_text("{\n" + ",\n".join(rows) + "\n}\n")
    largest = {key: float(np.max([x[key] for x in found.values()])) for key in LIMITS}
    print(json.dumps({"cases": len(found), "largest": largest}))
    sys.exit(not all(largest[key] <= limit for key, limit in LIMITS.items()))


if __name__ == "__main__":
    main()
