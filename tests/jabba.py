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


YEARS = np.arange(2001, 2015)


def invented_tables(seed=0):
    """Return JABBA's tables for a stock that is fished down. Its indices begin in the fourth year."""
    rng, biomass = np.random.default_rng(seed), [900.0]
    catch = np.linspace(60, 130, len(YEARS)) * rng.lognormal(0, 0.1, len(YEARS))
    for taken in catch[:-1]:
        biomass.append(biomass[-1] * (1 + 0.3 * (1 - biomass[-1] / 1000)) - taken)

    def table(values, names, missing):
        columns = {x: values * rng.lognormal(0, 0.12, len(YEARS)) for x in names}
        frame = pd.DataFrame({"Yr": YEARS, **columns})
        for name, rows in zip(names, missing, strict=True):
            frame.loc[rows, name] = np.nan
        return frame

    fleets, biomass = ["trawl", "longline", "acoustic"], np.array(biomass)
    return {
        "catch": pd.DataFrame({"Yr": YEARS, "nets": 0.75 * catch, "pots": 0.25 * catch}),
        "index": table(biomass / 700, fleets, [[0, 1, 2], [0, 1, 2, 7], [*range(11)]]),
        "se": table(np.full(len(YEARS), 0.1), fleets, [[5], [], []]),
        "auxiliary": table(catch / biomass, ["effort", "days"], [[], [3, 4]]),
    }
