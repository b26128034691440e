"""Jobs for the TMB version of the catch-at-age model."""

import math

import numpy as np


def job(problem):
    """The data and the start of one of jaxfish's problems, from a logistic case of `age_comparison`."""
    years, start = int(problem.steps), problem.values
    columns = {name: column[:years] for name, column in problem.columns.items()}
    data = {name: columns[name][0] for name in ("m", "weight", "fecundity")}
    data |= {name: columns[name][:, 0] for name in ("log_catch", "log_index")}
    data |= {name: columns[name][0, 0] for name in ("catch_sd", "index_sd")}
    data |= {name: start[name] for name in ("steepness", "sigma_r")}
    for name, kind in ("fleet_counts", "catch"), ("survey_counts", "index"):
        data[name] = columns[f"{kind}_ages"][:, 0] * columns[f"{kind}_sample_size"]
    return {
        "data": data,
        "start": {
            "log_R0": np.log(start["R0"]),
            "log_q": np.log(start["q"]),
            "a50": start["a50"],
            "log_slope": np.log(start["slope"]),
            "log_f": np.log(start["f_fleet"][:years, 0]),
            "contrast": start["deviation"][: years - 1],
            "initial_deviation": start["initial_deviation"],
        },
    }


def constant(job):
    """The part of the objective that the template leaves out: the multinomial coefficients."""
    rows = np.vstack([job["data"]["fleet_counts"], job["data"]["survey_counts"]])
    return sum(sum(map(math.lgamma, row + 1)) - math.lgamma(row.sum() + 1) for row in rows)
