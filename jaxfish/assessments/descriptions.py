"""The report's descriptions of the estimates that several models have, and of how they measure a stock."""

import numpy as np

from jaxfish.population import curves
from jaxfish.population.compositions import LIKELIHOODS
from jaxfish.population.recruitment import CURVES
from jaxfish.population.selectivity import FORMS

_OF_CURVES = curves.descriptions(
    *(curve.parameters() for curve in CURVES.values()),
    *(curve.parameters(np.arange(1.0, 11)) for curve in FORMS.values()),  # Any ages would serve.
    {likelihood.name: likelihood.parameter for likelihood in LIKELIHOODS.values()},
)
OF_PRODUCTION = {
    "MSY": "Maximum sustainable yield, per year",
    "BMSY": "Biomass that gives MSY",
    "FMSY": "Fishing pressure that gives MSY",
    "K": "Unfished biomass",
    "r": "Growth rate, per year",
    "shape": "Shape of the production curve: 2 is Schaefer, 1 is Fox",
    "initial_depletion": "Expected first biomass, as a share of K",
    "process_sd": "Yearly variation in log biomass",
    "process_limit": "The most that log biomass can vary in a year",
    "late_biomass": "Expected first biomass, as a multiple of all the catch",
    "q": "Index per unit of biomass",
    "extra_sd": "Error in the log index, beyond any given CV",
}
OF_AGE_MODELS = {
    **{name: OF_PRODUCTION[name] for name in ("MSY", "FMSY", "extra_sd")},
    **_OF_CURVES,
    "SSBMSY": "Spawning biomass that gives MSY",
    "SSB0": "Spawning biomass without fishing",
    "UMSY": "Harvest rate that gives MSY",
    "F0.1": "F at which yield per recruit rises at a tenth of its first slope",
    "Fmax": "F that gives the most yield per recruit",
    "F_SPR": "F that leaves this share of unfished spawning per recruit",
    "SSB_SPR": "Long-term spawning biomass at that F",
    "yield_SPR": "Long-term yield at that F",
    "catch_at_FMSY": "Catch at FMSY in the year after the data",
    "R0": "Recruitment without fishing",
    "sigma_r": "Yearly variation in log recruitment",
    "m_multiplier": "Factor on natural mortality",
    "initial_f": "Fishing pressure before the first year",
    "initial_deviation": "First year's log numbers at this age, less those at equilibrium",
    "q": "Index per unit of selected stock",
    "at_age": "Selectivity at this age",
}

MSY_LEVELS = "BMSY and FMSY are the levels that give the maximum sustainable yield (MSY)."
SPAWNING = (
    "Spawning biomass (SSB) is at the time of spawning, and total biomass at the start of the year."
)
RATIO_PANELS = "The last two panels set the stock against its reference points."
