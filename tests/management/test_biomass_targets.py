"""Targets in SSB, for a stock whose parameters are all fixed and which spawns during the year."""

import numpy as np
import pandas as pd
import pytest

import jaxfish
from tests.inputs import FAULTS, in_year, medians

pytestmark = pytest.mark.slow
STUDY = FAULTS / "ssb-target-spawning"
BIOLOGY = pd.read_csv(STUDY / "biology.csv")


def test_a_target_is_met_under_the_options_own_next_year():
    rows = jaxfish.forecast(STUDY).options.set_index("option")
    assert rows.loc[["then_closed", "kept"], "biomass"].tolist() == pytest.approx([2500] * 2, 1e-6)
    assert rows.loc["then_closed", ["f", "catch"]].tolist() == pytest.approx([0.9451, 2059.3], 1e-4)
    assert rows["target_met"].all()


@pytest.mark.parametrize("spawning_time", [0.05, 0.2, 0.35, 0.42, 0.5, 0.75, 0.95])
def test_consecutive_targets_are_met_whenever_the_fish_spawn(spawning_time):
    """The SSB is recomputed here from the fit's numbers and the forecast's F and recruits."""
    result = jaxfish.fit(STUDY, spawning_time=spawning_time)
    kept = medians(jaxfish.forecast(result), "kept")
    numbers = np.array([in_year(result, f"numbers[{age}]", 2021) for age in BIOLOGY["age"][1:]])
    f_at_age = np.array([in_year(result, f"f_at_age[{age}]", 2020) for age in BIOLOGY["age"]])
    ssb = []
    for f, recruits in kept[["f", "recruitment"]].to_numpy():
        numbers, z = np.append(recruits, numbers), BIOLOGY["m"] + f * f_at_age / f_at_age.max()
        spawners = numbers * np.exp(-z * spawning_time)
        ssb.append(spawners @ (BIOLOGY["weight"] * BIOLOGY["maturity"]))
        survivors = (numbers * np.exp(-z)).to_numpy()
        numbers = np.append(survivors[:-2], survivors[-2:].sum())
    assert ssb[1:] == pytest.approx([2500] * 7, rel=1e-6)


@pytest.mark.parametrize("spawning_time", [0.05, 0.3, 0.5, 0.95])
def test_the_advice_does_not_depend_on_the_length_of_the_forecast(spawning_time):
    result = jaxfish.fit(STUDY, spawning_time=spawning_time)
    catches = [
        medians(jaxfish.forecast(result, years=x), "kept")["catch"].iloc[0] for x in (2, 3, 10)
    ]
    assert catches == pytest.approx([catches[0]] * 3, rel=1e-9)


def test_fishing_at_fmsy_without_variation_settles_at_ssbmsy():
    forecast = jaxfish.forecast(
        STUDY, years=150, deterministic=True, options={"then_closed": {"f": 0}, "kept": {"f": 0}}
    )
    assert medians(forecast, "FMSY")["b_bmsy"].iloc[-1] == pytest.approx(1, rel=1e-6)
    assert not any("tends to settle" in note for note in forecast.summary["notes"])
