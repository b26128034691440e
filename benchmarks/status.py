"""How often a production fit calls a stock's status wrongly, with and without the check of status.

`python -m benchmarks.status [MODEL [STOCKS [FIRST_SEED [STEPS_PER_YEAR]]]]` fits so many stocks of each
kind. The check was designed on the seeds under 1,000, so the default ones begin at 10,000.
`python -m benchmarks.status time` measures what the check adds to the CPU time of one fit.
"""

import json
import os
import sys
import time
import warnings

import numpy as np

import jaxfish
from benchmarks import status_stocks
from benchmarks.stocks import tables

RATIOS = "b_bmsy", "f_fmsy"
TIMED_STOCKS, TIMED_YEARS = (
    3,
    range(40, 48),
)  # The continuous model has one program for these years.


def interval_calls(result, ratio):
    """Return the side of 1 on which each stock's last interval lies, which is its unchecked call."""
    last = result.series[result.series["quantity"] == ratio].groupby("stock").tail(1)
    return np.select([last["lower"] > 1, last["upper"] < 1], ["above", "below"], "undetermined")


def measure(kind, seeds, settings):
    """Return the counts of right and wrong calls among the stocks of one kind."""
    stocks = [status_stocks.simulate(kind, seed) for seed in seeds]
    result = jaxfish.fit(**tables(stocks), **settings)
    counts = {"stocks": len(stocks), "converged": int(result.stocks["converged"].sum())}
    for ratio in RATIOS:
        truth = np.array(["above" if x.truth[ratio] > 1 else "below" for x in stocks])
        checked = np.array([x["status_call"][ratio] for x in result.summary["stocks"].values()])
        counts[ratio] = {
            name: {
                "right": int(np.sum(calls == truth)),
                "wrong": int(np.sum((calls != truth) & (calls != "undetermined"))),
            }
            for name, calls in (("unchecked", interval_calls(result, ratio)), ("checked", checked))
        }
    return counts


def accuracy(model="production", stocks=500, first_seed=10_000, steps_per_year=None):
    """Print a row for each kind of stock, and return all the counts."""
    settings = {"model": model} | ({"steps_per_year": steps_per_year} if steps_per_year else {})
    counts = {}
    for kind in status_stocks.KINDS:
        counts[kind] = measure(kind, range(first_seed, first_seed + stocks), settings)
        cells = []
        for ratio in RATIOS:
            before, after = counts[kind][ratio].values()
            cells.append(
                f"{ratio}: wrong {before['wrong'] / stocks:5.1%} to {after['wrong'] / stocks:4.1%}, "
                f"right calls kept {after['right']:3} of {before['right']:3}"
            )
        print(f"{kind:<15}", *cells, sep="   ", flush=True)
    return counts


def cpu_seconds(study, rounds):
    """Return the least CPU time of `fit` without the check and with it, after compilation."""
    seconds = {False: [], True: []}
    for _ in range(rounds):
        for check, times in seconds.items():
            began = time.process_time()
            jaxfish.fit(**study, check_status=check)
            times.append(time.process_time() - began)
    return min(seconds[False]), min(seconds[True])


def timed_studies(model):
    """Yield albacore and a few stocks of each kind, by name. The annual model also gets a batch."""
    yield "albacore", {"study": "albacore", "model": model}
    for kind in status_stocks.KINDS:
        stocks = [status_stocks.simulate(kind, seed) for seed in range(10_000, 10_100)]
        alike = [x for x in stocks if len(x.catch) in TIMED_YEARS]
        for number, stock in enumerate(alike[:TIMED_STOCKS]):
            yield f"{kind} {number}", {"catch": stock.catch, "index": stock.index, "model": model}
        if model == "production":
            yield f"{kind}, 100 stocks", tables(stocks)


def cost():
    """Print and return the CPU time with the check over that without it, for compiled programs."""
    os.environ["JAXFISH_TAPE"], ratios = "off", {}
    for model, rounds in ("production", 5), ("continuous_production", 2):
        each = {}
        for name, study in timed_studies(model):
            without, checked = cpu_seconds(study, rounds)
            each[name] = checked / without
            print(
                f"{model}, {name}: {1000 * without:.0f} ms to {1000 * checked:.0f} ms", flush=True
            )
        ratios[model] = {
            "albacore": each["albacore"],
            "median": float(np.median([*each.values()])),
            "largest": max(each.values()),
        }
    return {"checked_over_unchecked": ratios}


def main():
    warnings.simplefilter("ignore", jaxfish.ConvergenceWarning)
    arguments = [int(x) if x.isdecimal() else x for x in sys.argv[1:]]
    print(json.dumps(cost() if arguments == ["time"] else accuracy(*arguments)))


if __name__ == "__main__":
    main()
