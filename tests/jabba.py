"""JABBA's reference posteriors, and how far a posterior of ours lies from one of them."""

import json

import numpy as np
import pandas as pd

from jaxfish.inference.posterior.mixing import mixing

# JABBA's name for each quantity, with ours and the power that turns ours into it.
QUANTITIES = {
    "Hmsy": ("FMSY", 1),
    "K": ("K", 1),
    "MSY": ("MSY", 1),
    "SBmsy": ("BMSY", 1),
    "m": ("shape", 1),
    "psi": ("initial_depletion", 1),
    "q": ("q", 1),
    "r": ("r", 1),
    "sigma": ("process_sd", 1),
    "tau2": ("extra_sd", 2),
    "BtoBmsy": ("b_bmsy", 1),
    "HtoHmsy": ("f_fmsy", 1),
    "P": ("depletion", 1),
}


def reference_study(reference, stock):
    """Return the folder of a reference stock, and the keys that give JABBA's model of it."""
    settings = reference / "production_more" / f"jabba_{stock}" / "settings.json"
    return reference / "production" / stock, {"jabba": json.loads(settings.read_text())["jabba"]}


def comparison(result, reference, stock):
    """Return a row for each quantity that JABBA sampled.

    `errors` is the difference between the log medians, in Monte Carlo errors of that difference. `sd` is
    the relative difference between the SDs of the logs.
    """
    path = reference / "production_more" / f"jabba_{stock}" / "posterior.csv"
    theirs = pd.read_csv(path, dtype={"index": str}).query("sd_of_log > 0")
    draws, logs = result.posterior.posterior, []
    for quantity, element in zip(theirs["quantity"], theirs["index"], strict=True):
        name, power = QUANTITIES[quantity]
        values = draws[name]
        if values.ndim > 2:
            axis = values.dims[-1]
            values = values.sel({axis: int(element) if axis == "year" else element})
        logs.append(power * np.log(values.to_numpy()))
    logs = np.stack(logs, -1)
    sd, ess = logs.std((0, 1)), mixing([logs])[0].ess_bulk
    error = 1.25 * np.sqrt(theirs["sd_of_log"] ** 2 / theirs["ess"] + sd**2 / ess)
    return theirs[["quantity", "index", "median"]].assign(
        ours=np.exp(np.median(logs, (0, 1))),
        errors=(np.median(logs, (0, 1)) - np.log(theirs["median"])) / error,
        sd=sd / theirs["sd_of_log"] - 1,
        ess=ess,
    )
