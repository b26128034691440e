"""Jobs for the TMB version of the production model."""

import numpy as np

PRIORS = ("r", "K", "shape", "initial_depletion", "process_sd", "extra_sd", "MSY", "depletion")


def job(stock, priors, start, fixed=(), depletion_year=None):
    """One fit. `priors` maps names to a median and a log SD, and `start` to natural values."""
    time = np.concatenate([x.time for x in stock.indices])
    data = {
        "catches": stock.catch,
        "log_index": np.log(np.concatenate([x.value for x in stock.indices])),
        "row": np.floor(time) - stock.years[0],
        "series": np.concatenate([[j] * len(x.time) for j, x in enumerate(stock.indices)]),
        "timing": time % 1,
        "known_sd": np.concatenate([x.log_sd for x in stock.indices]),
        "priors": [(np.log(priors[n][0]), priors[n][1]) if n in priors else (0, 0) for n in PRIORS],
        "depletion_row": (depletion_year or stock.years[0]) - stock.years[0],
    }
    logs = {f"log_{n}": np.log(np.atleast_1d(x)[: len(stock.indices)]) for n, x in start.items()}
    logs["x"] = np.full(len(stock.years) + 1, np.log(start["initial_depletion"]))
    return {"data": data, "start": logs, "fixed": [f"log_{name}" for name in fixed]}


def default_priors(stock):
    """As docs/production.md gives them, with the shape fixed."""
    return {
        "r": (0.3, 1.0),
        "K": (10 * stock.catch.max(), 1.5),
        "initial_depletion": (0.9, 0.4),
        "process_sd": (0.1, 0.6),
        "extra_sd": (0.15, 1.0),
    }
