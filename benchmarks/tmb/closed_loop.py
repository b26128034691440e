"""Jobs for the TMB version of the assessment in the interim studies."""

import numpy as np

SHARED = "R0", "extra_sd", "a50", "slope", "peak", "sd_up", "sd_down"
PLAIN = "a50", "peak"


def job(problem, start):
    """The data of a problem that the loop fitted, and one of that problem's cold starts."""
    years, unknowns = int(problem.steps), problem.fixed_effects
    columns = {name: np.asarray(x[:years]) for name, x in problem.columns.items()}
    names = [x for x in SHARED if x in unknowns]
    with np.errstate(divide="ignore"):
        shared = np.array(
            [
                (np.ravel if x in PLAIN else np.log)(np.append(start[x], unknowns[x].bounds))
                for x in names
            ]
        )
    deviation = np.nan_to_num(start["deviation"])[: np.sum(unknowns["deviation"].free)]
    (prior,) = (x.prior.thaw() for x in problem.prior_terms)
    counts = columns["catch_ages"][:, 0] * columns["catch_sample_size"]
    data = {name: columns[name][0] for name in ("weight", "fecundity", "shortfall_sd")}
    data |= {name: np.asarray(problem.values[name]) for name in ("steepness", "sigma_r")}
    data |= {
        "catches": columns["catch"][:, 0],
        "log_index": columns["log_index"][:, 0],
        "counts": np.nan_to_num(counts),
        "m": columns["m"][0, 0],
        "plateau": np.sum(problem.values.get("plateau", 0.0)),
        "prior": np.append(prior.loc, prior.scale),
    }
    far = np.full(len(start["initial_deviation"]) + len(deviation), 1e3)
    return {
        "data": data,
        "start": {
            "log_R0": shared[0, 0],
            "log_sd": shared[1, 0],
            "gear": shared[2:, 0],
            "initial_deviation": start["initial_deviation"],
            "deviation": deviation,
        },
        "lower": np.append(shared[:, 1], -far),
        "upper": np.append(shared[:, 2], far),
        # Roughly the roots of the Hessian's diagonal, at no cost.
        "scale": np.append([10.0, 3.0, *[5.0] * (len(names) - 2)], 0 * far + 1),
    }
