"""EqSim's simulation in plain NumPy, vectorised over target Fs and replicates. It shares no equation with
jaxfish, and takes the same random draws, so that the two can be compared number by number.
"""

import numpy as np


def _recruits(recruitment, parents):
    a, b = recruitment.a, recruitment.b
    forms = {
        "hockey stick": lambda: a * np.minimum(parents / b, 1),
        "Ricker": lambda: a * parents * np.exp(-b * parents),
        "Beverton-Holt": lambda: a * parents / (1 + b * parents),
    }
    medians = [forms[curve.name]() for curve in recruitment.curves]
    if len(medians) == 1:
        return medians[0]
    return np.select([recruitment.model == i for i in range(len(medians))], medians)


def outcomes(eqsim, targets, trigger):
    """Return SSB and yield by F, replicate and final year. Arrays at age are by age, F and replicate."""
    schedules, draws, targets = eqsim.schedules, eqsim.draws, targets[:, None]
    recruitment, years = draws.recruitment, draws.biology_year.shape[1] - 1
    biology, fishery = draws.biology_year.T, draws.fishery_year.T
    recruit_error, f_error, ssb_error = (
        x.T.copy() for x in (recruitment.error, draws.f_error, draws.ssb_error)
    )
    fecundity = schedules.maturity * schedules.weight

    def drawn(table, rows):
        return table.T[:, None, rows].copy()

    def spawners(numbers, f, m, year):
        if schedules.before_spawning is not None:
            of_f, of_m = schedules.before_spawning[..., None, None]
            numbers = numbers * np.exp(-of_f * f - of_m * m)
        return np.einsum("afr,ar->fr", numbers, drawn(fecundity, biology[year])[:, 0])

    f, m = targets * drawn(schedules.selectivity, fishery[0]), drawn(schedules.m, biology[0])
    numbers = eqsim.mean_recruits * np.exp(f + m - np.cumsum(f + m, 0))
    if schedules.has_plus_group:
        numbers[-1] /= 1 - np.exp(-(f + m)[-1])
    ssb = [spawners(numbers, f, m, 0)] * max(recruitment.age, 1)
    kept_ssb, kept_yield = [], []
    for year in range(years):
        fbar = targets * f_error[year]
        if trigger:
            fbar = fbar * np.minimum(1, ssb[-1] * ssb_error[year] / trigger)
        f = fbar * drawn(schedules.selectivity, fishery[year])
        m = drawn(schedules.m, biology[year])
        survivors = numbers * np.exp(-m - f)
        if year >= years - eqsim.years_kept:  # The catch of the burn-in is not computed.
            per_fish = drawn(schedules.yield_weight, biology[year + 1])
            per_fish *= drawn(schedules.yield_fraction, fishery[year + 1])
            caught = (numbers - survivors) * f / (f + m)
            kept_yield.append(np.einsum("afr,ar->fr", caught, per_fish[:, 0]))
            kept_ssb.append(ssb[-1])
        numbers[0], numbers[1:] = 0, survivors[:-1]
        if schedules.has_plus_group:
            numbers[-1] += survivors[-1]
        parents = ssb[0] if recruitment.age else spawners(numbers, f, m, year + 1)
        numbers[0] = _recruits(recruitment, parents) * recruit_error[year + 1]
        ssb = [*ssb[1:], spawners(numbers, f, m, year + 1)]
    return np.stack(kept_ssb, -1), np.stack(kept_yield, -1)


def run(eqsim, targets, blim, trigger=0.0):
    """Return the 5th, 50th and 95th percentiles of SSB and of yield, and the risk, at each F."""
    ssb, yields = (x.reshape(len(targets), -1) for x in outcomes(eqsim, targets, trigger))
    quantiles = (np.quantile(x, [0.05, 0.5, 0.95], axis=1) for x in (ssb, yields))
    return *quantiles, (ssb < blim).mean(1)
