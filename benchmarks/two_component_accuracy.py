"""How well the two-component model recovers simulated sardines. See docs/validation.md."""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfish
from benchmarks import sardine

DATA_SETS = 30
REFERENCE = Path(
    os.environ.get("JAXFISH_REFERENCE", sardine.FOLDER.parents[2] / "shared" / "reference")
)


def errors(stock, seed, **settings):
    """Of one fit from the default starts, whether or not it converged."""
    tables, made = sardine.simulated(seed, stock)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxfish.ConvergenceWarning)
        result = jaxfish.fit("two_component_sardine", **tables, **settings)
    series = dict([*result.series.groupby("quantity")])
    true = dict(zip(("biomass[west]", "biomass[south]"), made["biomass"].T, strict=True))
    true["biomass"] = made["biomass"].sum(1)
    found = {name: np.log(series[name]["estimate"].to_numpy() / x) for name, x in true.items()}
    found["both"] = np.append(found["biomass[west]"], found["biomass[south]"])
    found["movement"] = series["movement"]["estimate"].to_numpy() - stock[0]["movement"]
    found["movement, 2008-2018"] = found["movement"][24:35]  # when tagged fish can show it
    inside = series["biomass"]["lower"].le(true["biomass"]) & series["biomass"]["upper"].ge(
        true["biomass"]
    )
    return {name: np.sqrt(np.mean(x**2)) for name, x in found.items()} | {
        "bias": found["biomass"].mean(),
        "covered": inside.mean(),
        "converged": result.converged,
        "problems": [] if result.converged else result.problems,
    }


def main():
    stocks = {"own": sardine.truth()}
    if REFERENCE.is_dir():
        stocks["reference"] = sardine.from_reference(REFERENCE)
    found = {}
    for name, stock in stocks.items():
        runs = {
            label: pd.DataFrame(
                [errors(stock, x + 1, use_prevalence=used) for x in range(DATA_SETS)]
            )
            for label, used in (("with prevalence", True), ("without", False))
        }
        for label, own in runs.items():
            for seed, problems in own.pop("problems")[~own["converged"]].items():
                print(f"{name}, {label}, data set {seed + 1}: {' '.join(problems)}")
            means = own[["converged", "covered"]].mean()
            found[f"{name}, {label}"] = own.astype(float).median().to_dict() | means.to_dict()
        better = (runs["with prevalence"] < runs["without"]).filter(like="movement").sum()
        found[f"{name}, data sets where prevalence helps"] = better.to_dict()
    print(pd.DataFrame(found).T.round(3).to_string(na_rep=""))
    print(json.dumps(found))


if __name__ == "__main__":
    main()
