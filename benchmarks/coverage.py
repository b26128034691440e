"""How often fits to simulated stocks converge, and how often their 95% intervals hold the truth."""

import json

import numpy as np

import jaxfish
from benchmarks import stocks
from benchmarks.stocks import Truth

REPLICATES = 1000


def independent(simulate, replicates=REPLICATES):
    """Stocks from the NumPy simulator: tables, and the true values by stock."""
    simulated, truths = [simulate(seed) for seed in range(replicates)], []
    for x in simulated:
        true = vars(x.truth) | x.truth.reference_points | {"biomass": x.biomass[-1]}
        true["b_bmsy"] = x.biomass[-1] / true["BMSY"]
        true["f_fmsy"] = x.catch["catch"].iloc[-1] / x.biomass[-2] / true["FMSY"]
        truths.append(true)
    return stocks.tables(simulated), truths


def self_test(study):
    """The same from `jaxfish.simulate`, in which the catch is given and the stock is not."""
    drawn = jaxfish.simulate(study, replicates=REPLICATES)
    last = drawn.truth.groupby(["stock", "quantity"])["value"].last().unstack()
    return {"catch": drawn.catch, "index": drawn.index}, last.to_dict("records")


ONE_WAY = Truth(q=(0.01,), sd=(0.2,), timing=(0.0,), period=35, peak=1.8)
SCENARIOS = {
    "60 years, 2 indices": lambda: independent(stocks.simulate),
    "25 years, 1 index, one-way trip": lambda: independent(
        lambda x: stocks.simulate(x, 25, ONE_WAY)
    ),
    "40 years, varied stocks": lambda: independent(
        lambda x: stocks.simulate(x, 40, stocks.varied(x))
    ),
    "albacore, self-test": lambda: self_test("albacore"),
}


def measure(tables, truths):
    """Coverage is a share of all the replicates: one that did not converge has no interval."""
    result = jaxfish.fit(**tables)
    last = result.series.groupby(["quantity", "stock"]).last()
    found = {"converged": result.stocks["converged"].mean(), "coverage": {}, "median_error": {}}
    for name in ("MSY", "BMSY", "FMSY", "process_sd", "biomass", "b_bmsy", "f_fmsy"):
        rows = (
            last.loc[name]
            if name in last.index
            else result.estimates.filter(regex=rf"^{name}\[", axis=0)
        )
        true = np.array([truth[name] for truth in truths])
        found["coverage"][name] = ((rows["lower"] <= true) & (true <= rows["upper"])).mean()
        found["median_error"][name] = round((rows["estimate"] / true - 1).median(), 3)
    failed = result.stocks[~result.stocks["converged"]]
    return found | {"failures": failed["problems"].to_dict()}


def main():
    found = {}
    for name, scenario in SCENARIOS.items():
        found[name] = measure(*scenario())
        print(f"{name}: {found[name]['converged']:.1%} converged")
        for quantity, share in found[name]["coverage"].items():
            error = found[name]["median_error"][quantity]
            print(f"  {quantity:<12}coverage {share:6.1%}   median error {error:+6.1%}")
    print(json.dumps(found))


if __name__ == "__main__":
    main()
