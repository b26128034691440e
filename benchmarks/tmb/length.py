"""A problem of the length model, as length.cpp takes it."""

import numpy as np

from benchmarks.anchovy import Species

_NAMES = {
    "log_r0": "R0",
    "log_steepness": "steepness",
    "log_initial_f": "initial_f",
    "log_l50": "l50",
    "log_width": "width",
    "log_q": "q",
    "quarterly": "season_deviation",
    "yearly": "deviation",
}


def job(name, problem):
    """With the same start and bounds. The growth matrix is data, and so costs TMB nothing to make."""
    stock, model, years = Species(name), problem.model, int(problem.steps)
    columns = {key: x[:years] for key, x in problem.columns.items()}
    log_index, sample, counts = np.zeros((years, 4, 2)), np.full((years, 4, 3), -1), []
    for i, slot in enumerate(model.indexed):
        log_index[:, slot.season, slot.gear] = np.nan_to_num(columns["log_index"][:, i])
    for year, i in np.argwhere(np.isfinite(columns["lengths"]).all(2)):
        sample[year, model.sampled[i].season, model.sampled[i].gear] = len(counts)
        counts.append(columns["lengths"][year, i] * columns["sample_size"][year, i])
    data = {key: getattr(stock, key) for key in ("growth", "entry", "length", "m", "sigma")}
    data |= {"weight": model.weight, "spawning": model.fecundity, "taken": columns["catch"].ravel()}
    data |= {
        "log_index": log_index.reshape(-1, 2),
        "sample": sample.reshape(-1, 3),
        "counts": counts,
    }
    start, bounds = {}, []
    for theirs, ours in _NAMES.items():
        own = np.array([problem.values[ours], *problem.fixed_effects[ours].bounds]).reshape(3, -1)[
            :, :years
        ]
        own = np.log(np.maximum(own, 1e-300)) if theirs.startswith("log_") else own
        start[theirs] = own[0]
        bounds.append(own[1:].clip(-1e3, 1e3))
    lower, upper = np.hstack(bounds)
    return {"data": data, "start": start, "lower": lower, "upper": upper}
