"""Problems of the two state-space models, as state_space.cpp takes them, from the same starts."""

import numpy as np


def _logs(problem, **names):
    return {theirs: np.log(np.atleast_1d(problem.values[ours])) for theirs, ours in names.items()}


def continuous(problem):
    years, steps, values = int(problem.steps), problem.model.steps, problem.values
    log_catch, log_index, step = (
        problem.columns[x][:years] for x in ("log_catch", "log_index", "step")
    )
    year, series = np.nonzero(np.isfinite(log_index))
    data = {"aged": 0, "steps": steps, "log_catch": log_catch, "log_index": log_index[year, series]}
    data |= {"point": year * steps + step[year, series], "series": series}
    start = _logs(problem, log_m="MSY_deterministic", log_K="K", log_n="shape")
    start["log_sd"] = np.log([values[x] for x in ("process_sd", "f_sd", "catch_sd")])
    start |= {
        k: x[: series.max() + 1]
        for k, x in _logs(problem, log_q="q", log_index_sd="index_sd").items()
    }
    f = np.repeat(np.append(log_catch, log_catch[0]) - np.log(values["K"] / 2), steps)
    return {"data": data, "start": start | {"x": 0 * f + np.log(0.5), "f": f}}


def age(problem):
    model, columns = problem.model, {k: x[: int(problem.steps)] for k, x in problem.columns.items()}
    keys = {name: np.where(x.any(-1), x.argmax(-1), -1) for name, x in model.keys.items()}
    logs = np.concatenate([columns["log_catch_at_age"][:, None], columns["log_index_at_age"]], 1)
    year, fleet, old = np.nonzero(np.isfinite(logs))
    scale = np.where(
        fleet == 0, columns.get("catch_scale_key", 0 * columns["m"] - 1)[year, old], -1
    )
    data = {name: columns[name] for name in ("m", "weight", "catch_weight")} | {
        "aged": 1,
        "fecundity": columns["weight"] * columns["maturity"],
        "f_ages": model.f_ages,
        "f_state": np.array(model.f_states),
        "f_key": keys["f_sd"],
        "n_key": keys["n_sd"],
        "observed": logs[year, fleet, old],
        "timing": columns["timing"][year, fleet - 1],
        "cell": np.column_stack(
            [year, old, keys["observation_sd"][fleet, old], keys["q"][fleet, old], scale]
        ),
    }
    start = _logs(problem, log_q="q", log_f_sd="f_sd", log_n_sd="n_sd", log_sd="observation_sd")
    start["log_scale"] = np.log(problem.values.get("catch_scale", []))
    start["logit_rho"] = 2 * np.arctanh(problem.values["f_rho"])
    states = {"x": columns["log_n_guess"].ravel(), "f": columns["log_f_guess"].ravel()}
    return {"data": data, "start": start | states}
