"""The catch-at-age model names every setting that does not suit its data, and the weights it leaves."""

import io
from pathlib import Path

import pandas as pd
import pytest

from jaxfish import InputError
from jaxfish.study.study import open_study

DAB = Path(__file__).parents[1] / "faults" / "asap-negative-link" / "dab_minus1.dat"


def table(name):
    return pd.read_csv(io.BytesIO(open_study(DAB).tables[name]))


def causes(**keys):
    with pytest.raises(InputError) as error:
        open_study(DAB, keys)
    return str(error.value)


def test_every_misfit_of_the_series_is_named():
    message = causes(
        series={
            "fleet1": {"timing": 0.5, "blocks": {"1990": "logistic"}},
            "index2": {"ages": [1, 9]},
        }
    )
    for setting in "fleet1.timing", "fleet1.blocks.1990", "index2.ages":
        assert f"series.{setting}: " in message


def test_every_schedule_that_is_given_twice_is_named():
    message = causes(m=0.2, maturity=[0, 1, 1, 1, 1])
    assert "gives m too" in message
    assert "gives maturity too" in message


def test_every_conflict_of_settings_is_named():
    message = causes(hinge=0.3, shortfall_weight=10)
    assert "hinge would have no effect" in message
    assert "shortfall_weight would have no effect" in message


def test_weights_that_nothing_takes_are_noted():
    biology = table("biology")
    biology = biology.assign(catch_weight=biology["weight"], weight_index1=biology["weight"])
    notes = " ".join(open_study(DAB, {"biology": biology}).stocks[0].notes)
    assert "catch_weight is not used" in notes
    assert "weight_index1 is not used" in notes
    assert "weight_fleet1" not in notes


def test_a_cv_of_zero_that_switches_on_an_extra_sd_is_noted():
    index = table("index")
    index.loc[2, "log_sd"] = 0
    notes = " ".join(open_study(DAB, {"index": index}).stocks[0].notes)
    assert "index1 has a CV of 0 in 2003, so an extra SD is estimated" in notes
