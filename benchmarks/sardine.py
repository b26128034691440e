"""The two-component model in plain NumPy, from its printed equations, and a sardine simulated by it.

It shares no code with jaxfish. Run as a module, it writes the tables of the study two_component_sardine.
"""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr
from scipy.stats import beta, norm

FOLDER = Path(__file__).parents[1] / "models" / "two_component_sardine"
STUDY = tomllib.loads((FOLDER / "study.toml").read_text())
YEARS, NAMES = np.arange(1984, 2020), ["west", "south"]
BINS = np.arange(2.5, 24.25, 0.5)
MIDDLE = BINS + 0.25
WEIGHT = 5.6876e-6 * (10 * MIDDLE) ** 3.140026
SURVEY_GROUPS = np.r_[0, 8:38, 43]  # where each begins
CATCH_GROUPS = np.arange(7, 42)
TESTED = slice(10, 42)
FISH = 40  # in a length sample, which is what the paper's printed likelihoods imply


def mean_length(p, j, age, shift):
    k, first = p["k"][j], p["length_at_1"][j]
    third = first + p["growth_to_3"][j]
    linf = (first * np.exp(-2 * k) - third) / (np.exp(-2 * k) - 1)
    t0 = np.log(np.exp(k) * (first - third) / (first * np.exp(-2 * k) - third)) / k + shift
    if j or age >= 0.5:
        return linf * (1 - np.exp(-k * (age - t0)))
    small_t0 = np.log(np.exp(0.75 * k - k * (0.5 - t0)) / (1.5 - 0.5 * np.exp(-k * (0.5 - t0)))) / (
        1.5 * k
    )
    small = linf * (1 - np.exp(-k * (0.5 - t0))) / (1 - np.exp(-1.5 * k * (0.5 - small_t0)))
    return small * (1 - np.exp(-1.5 * k * (age - small_t0)))


def key(p, j, shifts, part, lowest):
    """By age and length, for the cohorts with these shifts."""
    sd = np.array(p["length_sd"])[[0, 1, 2, 2, 2, 2, 2]]
    means = np.array([mean_length(p, j, a + part, shifts[a]) for a in range(6)])
    sds = (1 - part) * sd[:-1] + part * sd[1:]
    return np.diff(ndtr((np.r_[lowest, BINS[1:], np.inf] - means[:, None]) / sds[:, None]))


def selectivity(p, j, t, q):
    late = YEARS[t] + (q == 3) >= (1994, 1998)[j]
    block, at = 2 * late + (q in (1, 2)), np.minimum(MIDDLE, 23.25)
    dome = (
        np.exp(-((at - p["dome_centre"][t]) ** 2) / p["dome_spread"])
        * p["dome_height"][block]
        * (j == 0)
    )
    l50 = p["dome_centre"][2000 - YEARS[0]] + p["l50_past_dome"][4 * j + block]
    curve = (dome + expit((at - l50) / p["catch_scale"])) * (BINS >= 6)
    return curve / curve.max()


def autocorrelated(news, rho):
    found = [news[0]]
    for x in news[1:]:
        found.append(rho * found[-1] + np.sqrt(1 - rho**2) * x)
    return np.array(found)


def maturity(year):
    own = [x for x in STUDY["maturity"] if x["since"] <= year][-1]
    return expit((MIDDLE - own["l50"]) / own["scale"])


def infect(n, share, ages):
    newly = share * n[0, 0, ages]
    n[0, 0, ages] -= newly
    n[0, 1, ages] += newly


def move(n, shares):
    leaving = shares * n[0]
    n[0] -= leaving
    n[1] += leaving


def course(p, catch=None, before=None, harvest=None, plus_group=True, august=(), pulse=None):
    """Under `catch` in numbers, or under a `harvest`; each by year, quarter, component and fleet."""
    n, found = np.zeros((2, 2, 6)), []
    n[:, 0, 0], n[:, 0, 1] = np.exp(p["log_first_recruits"]), p["first_age_1"]
    shifts = np.r_[np.zeros(6), autocorrelated(p["timing_news"], p["timing_rho"])]
    young, old = (
        p[f"{x}_m"] * np.exp(autocorrelated(p.get(f"{x}_m_news", 0 * YEARS), p.get("m_rho", 0)))
        for x in ("juvenile", "adult")
    )
    keys = np.array([key(p, j, np.zeros(6), 0, 0) for j in range(2)])
    for t, year in enumerate(YEARS):
        m = np.tile(np.r_[young[t], [old[t]] * 5], (2, 1))
        m = m * 0 + 1.5 if pulse and pulse[0] <= year <= pulse[1] else m
        if "m_density" in p:
            m += np.exp(-p["m_density"] * np.einsum("jpa,jal,l->j", n, keys, WEIGHT))[:, None]
        own = {
            "catch": np.zeros((4, 2, 3)),
            "catch_lengths": np.zeros((4, 2, 44)),
            "landed": np.zeros(2),
        }
        shares = p["movement"][t] * np.r_[1, [p["older_movement"]] * 5]
        for q in range(4):
            n *= np.exp(-m / 8)[:, None]
            for j in range(2):
                lengths = key(
                    p, j, shifts[t : t + 6][::-1], (2 * q + 1) / 8, -np.inf
                ) * selectivity(p, j, t, q)
                for a in range(2):
                    fish = n[j, :, a].sum()
                    rate = catch[t, q, j, a] / fish if harvest is None else harvest[t, q, j, a]
                    own["catch"][q, j, a], n[j, :, a] = rate * fish, (1 - rate) * n[j, :, a]
                own["catch_lengths"][q, j] = exposed = n[j].sum(0) @ lengths
                rate = catch[t, q, j, 2] / exposed.sum() if harvest is None else harvest[t, q, j, 2]
                own["catch"][q, j, 2] = rate * exposed.sum()
                own["landed"][j] += rate * exposed @ WEIGHT
                n[j] *= 1 - rate * lengths.sum(1)
            if q == 1:
                recruits = n[:, 0, 0].copy()
            n *= np.exp(-m / 8)[:, None]
            if q == 2 and "infection" in august:
                infect(n, p["infection"][t], slice(None))
            if q == 2 and "movement" in august:
                move(n, shares)
        months = p["months"][t]
        own["before"] = own["catch"][2, :, 0] * months / 3 if before is None else before[t]
        recruits = recruits * np.exp(-(1 / 8 + months / 24) * m[:, 0]) - own["before"]
        bias = p["acoustic_bias"] * p["recruit_coverage"] * np.array([1, p["south_coverage"]])
        own["recruits"] = bias * recruits * np.exp(-months / 24 * m[:, 0])
        n = np.concatenate([0 * n[..., :1], n[..., :4], n[..., 4:5] + plus_group * n[..., 5:]], -1)
        if "infection" not in august:
            infect(n, p["infection"][t], slice(1, None))
        if "movement" not in august:
            move(n, np.r_[0, shares[:-1]])
        n[:, 0, 0] = np.exp(p["log_recruits"][t]) * (year < YEARS[-1])
        keys = np.array([key(p, j, shifts[t + 1 : t + 7][::-1], 0, 0) for j in range(2)])
        lengths = np.einsum("jpa,jal->jpl", n, keys)
        trawl = expit(
            (MIDDLE - np.array(p["survey_l50"])[:, None]) / np.array(p["survey_scale"])[:, None]
        )
        own |= {"numbers": n.copy(), "biomass": lengths.sum(1) @ WEIGHT, "at_length": lengths}
        own["ssb"] = np.einsum("jpa,jal,l->j", n[..., 1:], keys[:, 1:], WEIGHT * maturity(year))
        own["survey_lengths"] = lengths.sum(1) * trawl * (BINS > 2.5)
        own["november"] = p["acoustic_bias"] * own["biomass"]
        found.append(own)
    return {name: np.array([x[name] for x in found]) for name in found[0]}


def grouped(amounts, starts):
    sums = np.add.reduceat(amounts, starts, -1)
    with np.errstate(invalid="ignore"):
        return sums / sums.sum(-1, keepdims=True)


def terms(p, made, seen, weights=(0.0835, 0.02), yearly=(), extra=(0, 0)):
    """The five likelihoods and the priors, as the paper prints them."""
    found = {}
    for i, name in enumerate(("november", "recruits")):
        variance = seen["cv"][:, i] ** 2 + 0.227**2 + extra[i]
        z = np.abs(np.log(seen[name] / made[name])) / np.sqrt(variance)
        found[name] = (
            np.nansum((5**5 * z**5 / (5**5 + z**5)) ** 0.4 + np.log(2 * np.pi * variance)) / 2
        )
    kinds = {
        "survey_lengths": (SURVEY_GROUPS, [np.s_[:-1]] * 2),
        "catch_lengths": (CATCH_GROUPS, [np.s_[:], np.s_[14:]]),
    }
    for (name, (starts, counted)), weight in zip(kinds.items(), weights, strict=True):
        squares = (
            np.sqrt(grouped(seen[name], starts)) - np.sqrt(grouped(made[name], starts) + 1e-12)
        ) ** 2
        found[name] = 0
        for j in range(2):
            own = squares[..., j, :].reshape(len(YEARS), -1, len(starts))
            own = own[np.isfinite(own).any((1, 2))]
            sd = np.sqrt(
                np.nanmean(own[..., counted[j]], (1, 2) if name in yearly else None, keepdims=True)
            )
            sd = sd.clip(0.04, 0.1) if name in yearly else sd
            found[name] += weight * np.nansum(own / (2 * sd**2) + np.log(sd))
    share = (made["at_length"][:, :, 1] / made["at_length"].sum(2))[..., TESTED].clip(
        1e-10, 1 - 1e-10
    )
    tested, infected = (seen[x][:, :2, TESTED] for x in ("tested", "infected"))
    return found | {
        "prevalence": -(infected * np.log(share) + (tested - infected) * np.log(1 - share)).sum(),
        "acoustic_bias": -norm.logpdf(np.log(p["acoustic_bias"]), -0.311, 0.094),
        "movement": -beta.logpdf(p["movement"], 1.05, 1.05).sum(),
        "timing_news": -norm.logpdf(p["timing_news"], 0, 0.2).sum(),
        "dome_centre": -norm.logpdf(p["dome_centre"], 10, 1).sum(),
    }


def truth():
    """The paper's survey biases and recruitment levels; the rest is invented, within its priors."""
    rng, count = np.random.default_rng(2020), len(YEARS)
    west = np.interp(YEARS, [1984, 1990, 1997, 2001, 2004, 2019], np.log([5, 13, 35, 95, 11, 9]))
    moving = np.interp(YEARS, [1984, 2002, 2008, 2019], [-1.8, -0.2, -1.3, -1.1])
    poor = rng.random(count) < 0.24
    south = np.where(
        poor, rng.normal(np.log(0.002), 1.9, count), rng.normal(np.log(2.88), 1.4, count)
    )
    p = {
        "acoustic_bias": 0.77, "recruit_coverage": 0.78, "south_coverage": 0.9,
        "juvenile_m": 1.0, "adult_m": 1.0, "older_movement": 0.45, "timing_rho": 0.2,
        "length_at_1": [14.2, 15.0], "growth_to_3": [5.6, 5.5], "k": [1.15, 1.05],
        "length_sd": [2.1, 1.6, 1.15], "survey_l50": [8.5, 9.5], "survey_scale": [1.1, 1.3],
        "l50_past_dome": [4.8, 4.2, 6.2, 5.6, 6.8, 6.2, 7.6, 7.2], "dome_height": [0.05, 0.12, 0.03, 0.08],
        "dome_spread": 6.0, "catch_scale": 0.85,
        "log_first_recruits": np.log([2.5, 0.8]), "first_age_1": [1.2, 0.4],
        "log_recruits": np.stack([west + rng.normal(0, 0.5, count), south.clip(-9.5, 3.5)], 1),
        "movement": expit(moving + rng.normal(0, 0.6, count)),
        "infection": rng.uniform(0.15, 0.5, count) * (YEARS >= 2008),
        "timing_news": rng.normal(0, 0.15, count), "dome_centre": rng.normal(10, 0.5, count),
        "months": rng.uniform(0.3, 1.4, count).round(2),
    }  # fmt: skip
    harvest = np.zeros((count, 4, 2, 3))
    harvest[..., 0, :2] = np.array([[0.003, 0.003], [0.02, 0.006], [0.04, 0.006], [0.015, 0.003]])
    harvest[..., 0, 2] = np.interp(YEARS, [1984, 1992, 2003, 2019], [0.12, 0.08, 0.07, 0.1])[
        :, None
    ]
    harvest[..., 1, 2] = np.interp(
        YEARS, [1986, 1987, 2003, 2007, 2019], [0, 0.02, 0.015, 0.07, 0.025]
    )[:, None]
    harvest *= np.array([0.6, 1.3, 1.2, 0.9])[:, None, None] * np.exp(
        rng.normal(0, 0.3, harvest.shape)
    )
    made = course(p, harvest=harvest)
    rounded = np.vectorize(lambda x: float(f"{x:.4g}"))
    cv = np.exp(rng.normal(np.log([[0.3, 0.4], [0.3, 0.55]]), 0.25, (count, 2, 2))).round(2)
    return p, {"catch": rounded(made["catch"]), "before": rounded(made["before"])}, cv


def observed(made, cv, seed, fish=FISH):
    """New surveys, length samples and parasite samples. The mixed ones are half from each component."""
    rng, seen = np.random.default_rng([seed, 8]), {"cv": cv}
    for i, name in enumerate(("november", "recruits")):
        seen[name] = made[name] * np.exp(rng.normal(0, np.hypot(cv[:, i], 0.227)))
    seen["recruits"][0] = np.nan
    shares = {x: grouped(made[x], np.arange(44)) for x in ("survey_lengths", "catch_lengths")}
    seen |= {name: rng.multinomial(fish, x) for name, x in shares.items()}
    seen["catch_lengths"] *= made["catch"][..., 2:] > 0
    chosen, prevalence = np.zeros((len(YEARS), 3, 44)), np.zeros((len(YEARS), 3, 44))
    chosen[:, :2, TESTED] = shares["survey_lengths"][..., TESTED]
    prevalence[:, :2] = made["at_length"][:, :, 1] / (made["at_length"].sum(2) + 1e-300)
    chosen[:, 2], prevalence[:, 2] = chosen[:, :2].mean(1), prevalence[:, :2].mean(1)
    counts = np.outer((YEARS >= 2010) & (YEARS <= 2018), [200, 170, 50])
    seen["tested"] = rng.multinomial(counts, grouped(chosen, np.arange(44)))
    return seen | {"infected": rng.binomial(seen["tested"], prevalence)}


def tables(p, fishing, seen):
    """As the study has them."""
    catch, index, samples = [], [], []
    for t, year in enumerate(YEARS):
        for j, name in enumerate(NAMES):
            catch += [[year, q + 1, name, *fishing["catch"][t, q, j, [2, 0, 1]]] for q in range(4)]
            index.append(
                [year, name, "november", seen["november"][t, j], seen["cv"][t, 0, j], None, None]
            )
            if t:
                timing = p["months"][t], fishing["before"][t, j]
                index.append(
                    [year, name, "recruits", seen["recruits"][t, j], seen["cv"][t, 1, j], *timing]
                )
            samples.append([year, None, name, "survey", *seen["survey_lengths"][t, j]])
            samples += [
                [year, q + 1, name, "catch", *x]
                for q, x in enumerate(seen["catch_lengths"][t, :, j])
                if x.any()
            ]
    tests = [
        [
            YEARS[t],
            [*NAMES, "mixed"][j],
            BINS[i],
            seen["tested"][t, j, i],
            seen["infected"][t, j, i],
        ]
        for t, j, i in np.argwhere(seen["tested"])
    ]
    found = {
        "catch": (catch, "year quarter component directed bycatch_age0 bycatch_age1"),
        "index": (index, "year component series value cv months catch_before"),
        "compositions": (
            samples,
            "year quarter component series " + " ".join(f"{x:g}" for x in BINS),
        ),
        "prevalence": (tests, "year component length tested infected"),
    }
    found = {
        name: pd.DataFrame(rows, columns=titles.split()) for name, (rows, titles) in found.items()
    }
    return found | {"compositions": found["compositions"].astype({"quarter": "Int64"})}


def from_reference(folder):
    """The same as `truth`, for the other invented sardine that is among the reference data."""
    yearly, quarterly, rest = (
        pd.read_csv(folder / "sardine" / f"simulated_truth_{x}.csv")
        for x in ("annual", "quarterly", "parameters")
    )
    given = rest.groupby("parameter", sort=False)["value"].apply(list)
    later = yearly.iloc[1:]

    def both(name, rows=later):
        return rows[[f"{name}_{x}" for x in NAMES]].to_numpy()

    names = {"acoustic_bias": "k_ac", "recruit_coverage": "k_cov", "south_coverage": "k_cov_south"}
    names |= {"juvenile_m": "m_juvenile", "adult_m": "m_adult", "older_movement": "move_ratio_phi"}
    names |= {"timing_rho": "rho_t", "dome_spread": "sel_dome_s1", "catch_scale": "sel_logistic_s2"}
    p = {ours: given[theirs][0] for ours, theirs in names.items()}
    names = {"length_at_1": "length_age1", "k": "kappa", "survey_l50": "survey_s50"}
    names |= {"survey_scale": "survey_delta", "first_age_1": "n_1983_age1"}
    p |= {ours: np.array(given[theirs]) for ours, theirs in names.items()}
    names = {
        "movement": "move_age1",
        "infection": "infection",
        "timing_news": "eta_t",
        "dome_centre": "l1_cm",
    }
    p |= {ours: later[theirs].to_numpy() for ours, theirs in names.items()}
    blocks = [f"period{i}_{q}" for i in (1, 2) for q in ("q1", "q23")]
    l50 = np.array([given[f"l2_{x}"] for x in blocks]).T.ravel()
    p |= {
        "growth_to_3": given["length_age3"] - p["length_at_1"],
        "length_sd": [given[f"length_sd_age{a}"][0] for a in range(3)],
        "l50_past_dome": l50 - p["dome_centre"][2000 - YEARS[0]],
        "dome_height": [given[f"chi_{x}"][0] for x in blocks],
        "log_first_recruits": np.log(both("recruits", yearly)[0]),
        "log_recruits": np.log(both("recruits").clip(1e-4)),
        "months": later["recruit_survey_months"].fillna(0).to_numpy(),
    }
    catch = (
        quarterly[["bycatch_age0_n", "bycatch_age1_n", "directed_n"]]
        .to_numpy()
        .reshape(-1, 4, 2, 3)
    )
    fishing = {"catch": catch, "before": np.nan_to_num(both("catch_before_survey"))}
    return (
        p,
        fishing,
        np.nan_to_num(np.stack([both("cv_november"), both("cv_recruit")], 1), nan=0.5),
    )


def simulated(seed, stock=None, fish=FISH):
    """New tables, and the true course."""
    p, fishing, cv = stock or truth()
    made = course(p, **fishing)
    return tables(p, fishing, observed(made, cv, seed, fish)), made


def main():
    for name, table in simulated(0)[0].items():
        table.to_csv(FOLDER / f"{name}.csv", index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
