"""Jobs for the TMB version of the flatfish complex's hierarchical model."""

import numpy as np

SHARED = "survey_synoptic"
SCALES = {"log_r": 10, "log_K": 10, "log_depletion": 3, "log_q": 8, "log_sd": 8, "z": 1}


def job(stocks, keys, problems):
    """From the stocks, the `keys` of `flatfish.as_in_the_paper`, and our problems for their starts."""
    own = [keys["stocks"][x.name] for x in stocks]
    species = np.unique([x.labels["species"] for x in stocks], return_inverse=True)[1]
    begins = np.cumsum([0, *(len(x.years) + 1 for x in stocks)])
    years = np.concatenate([np.append(-1, x.years + 1) for x in stocks])
    varies = (years >= keys["process_years"][0]) & (years <= keys["process_years"][1])
    late = np.array([x.earlier_catch > 0 for x in stocks])
    series = [(s, j, index) for s, x in enumerate(stocks) for j, index in enumerate(x.indices)]
    centres = np.log([own[s]["priors"][f"q[{x.name}]"]["median"] for s, _, x in series])
    groups = np.array([species[s] if x.name == SHARED else -1 for s, _, x in series])
    medians = [centres[groups == g].mean() for g in range(species.max() + 1)]
    data = {
        "begins": begins,
        "catches": np.concatenate([np.append(x.catch, 0) for x in stocks]),
        "deviation": np.where(varies, np.cumsum(varies) - 1, -1),
        "species": species,
        "shape": [x["shape"] for x in own],
        "msy": [x["priors"]["MSY"]["mean"] for x in own],
        "late": np.where(late, np.cumsum(late) - 1, -1),
        "total_catch": [x.earlier_catch + x.catch.sum() for x in stocks],
        "log_index": np.log(np.concatenate([x.value for *_, x in series])),
        "row": np.concatenate([begins[s] + x.time - stocks[s].years[0] for s, _, x in series]),
        "series": np.repeat(range(len(series)), [len(x.time) for *_, x in series]),
        "q_centre": centres,
        "q_group": groups,
        "group_centre": medians,
        "fmsy_centre": np.log(keys["priors"]["FMSY"]["median"]),
    }

    def logs(name):
        return np.log([x.values[name] for x in problems])

    fmsy = np.mean(logs("r") - logs("shape"))
    start = {
        "log_r": logs("r"),
        "log_K": logs("K"),
        "log_depletion": logs("initial_depletion")[late],
        "log_q": [logs("q")[s, j] for s, j, _ in series],
        "log_sd": [logs("extra_sd")[s, j] for s, j, _ in series],
        "fmsy_median": [fmsy],
        "fmsy_species": [fmsy] * len(medians),
        "q_species": medians,
        "z": np.zeros(varies.sum()),
    }
    # Roughly the roots of the Hessian's diagonal, at no cost.
    scale = np.concatenate([np.full(len(x), SCALES.get(name, 12)) for name, x in start.items()])
    return {"data": data, "start": start, "scale": scale}
