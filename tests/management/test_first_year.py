"""A forecast begins in a last year that has a survey but no catch, from the stock of the fit."""

import pytest

import jaxfish
from tests.inputs import FAULTS, copy_of, in_year, medians

pytestmark = pytest.mark.slow


def test_the_first_year_has_the_biology_that_the_files_give_it(tmp_path):
    folder = copy_of("forecast-known-biology", tmp_path)
    *rows, _ = (folder / "nm.dat").read_text().strip().split("\n")
    (folder / "nm.dat").write_text("\n".join([*rows, "0.5 0.5 0.5 0.5 0.5"]))
    result = jaxfish.fit(folder, f_ages=[2, 4])
    forecast = jaxfish.forecast(result, options={"tac": {"catch": 1500}}, replicates=400)
    for option in "No fishing", "Status quo F", "tac":
        assert medians(forecast, option).loc[2021, "biomass"] == pytest.approx(
            in_year(result, "ssb", 2021), rel=0.02
        )
    assert in_year(result, "ssb", 2021) == pytest.approx(8929, rel=0.02)
    assert medians(forecast, "tac").loc[2021:2022, "catch"].tolist() == pytest.approx([1500] * 2)


def test_a_survey_after_the_last_catch_does_not_delay_the_forecast():
    result = jaxfish.fit(FAULTS / "forecast-year-shift")
    forecast = jaxfish.forecast(result, replicates=400)
    assert (forecast.summary["intermediate_years"], forecast.summary["year"]) == ([1989], 1990)
    first = medians(forecast, "FMSY").loc[1989]
    assert first["catch"] == pytest.approx(5)
    assert first["biomass"] == pytest.approx(in_year(result, "biomass", 1989), rel=0.1)
    assert "Fishing pressure at the end of 1988" in result.summary["stocks"]["stock"]["status"]
