"""A forecast's recruitment follows the estimates, and is shown beside them."""

import jax
import numpy as np
import pytest

import jaxfish
from jaxfish.management.forecast.recruitment import RecruitmentProcess
from jaxfish.management.targets import RECRUITMENT_METHODS
from tests.inputs import medians


def test_the_process_recovers_the_one_that_made_the_deviations():
    rng, deviations = np.random.default_rng(1), [0.0]
    for _ in range(20_000):
        deviations.append(0.6 * deviations[-1] + 0.5 * 0.8 * rng.standard_normal())
    padded = np.array([np.nan, *deviations, np.nan])
    fitted = {
        name: jax.jit(RecruitmentProcess.fitted)(padded, 0.3, i, 10)
        for i, name in enumerate(RECRUITMENT_METHODS)
    }
    assert fitted["autocorrelated"] == pytest.approx((0, 0.5, 0.6), abs=0.02)
    recent = deviations[-10:]
    assert fitted["recent"] == pytest.approx((np.mean(recent), np.std(recent, ddof=1), 0))
    assert fitted["long_term"] == (0, 0.3, 0)
    assert fitted["autocorrelated"].following(1.0, 1.0) == pytest.approx(0.6 + 0.4, abs=0.03)
    assert jax.jit(RecruitmentProcess.fitted)(padded[:3], 0.3, 0, 10) == (0, 0.3, 0)


@pytest.fixture(scope="module")
def yellowtail(reference):
    return jaxfish.fit(reference / "catch_at_age" / "asap" / "snema_yellowtail.dat")


def recruits(result):
    return result.series.query("quantity == 'recruitment'").set_index("year")["estimate"]


@pytest.mark.slow
def test_without_a_curve_recruitment_is_like_that_of_the_recent_years(yellowtail):
    recent = np.log(recruits(yellowtail).iloc[-10:])
    exact = jaxfish.forecast(yellowtail, deterministic=True)
    assert medians(exact, "F40%")["recruitment"].tolist() == pytest.approx(
        [np.exp(recent.mean())] * 10
    )
    forecast = jaxfish.forecast(yellowtail)
    row = forecast.series.query("quantity == 'recruitment'").iloc[0]
    assert row["estimate"] == pytest.approx(np.exp(recent.mean()), rel=0.1)
    assert np.log(row["upper"] / row["lower"]) / 3.92 == pytest.approx(recent.std(), rel=0.2)
    shown = forecast.assumptions.set_index("assumption").loc["Recruitment in 2017"]
    assert shown[["past_lowest", "past_highest"]].tolist() == pytest.approx(
        np.exp([recent.min(), recent.max()])
    )
    assert (shown["past_years"], shown["caution"]) == ("2007-2016", "")


@pytest.mark.slow
def test_recruitment_far_from_the_recent_years_gets_a_caution(yellowtail):
    forecast = jaxfish.forecast(yellowtail, future_recruitment="long_term")
    rows = forecast.assumptions.set_index("assumption")
    for name in "Recruitment in 2017", "SD of log recruitment":
        assert rows.loc[name, "caution"] in forecast.problems
    assert rows.loc["SD of log recruitment", "past_median"] == pytest.approx(1.32, abs=0.01)


@pytest.mark.slow
def test_autocorrelated_recruitment_starts_from_the_last_estimate(yellowtail):
    deviations = yellowtail.series.query("quantity == 'recruitment_deviation'")[
        "estimate"
    ].to_numpy()
    rho = deviations[1:] @ deviations[:-1] / (deviations @ deviations)
    forecast = jaxfish.forecast(yellowtail, deterministic=True, future_recruitment="autocorrelated")
    expected = recruits(yellowtail).iloc[-1] * np.exp(
        deviations[-1] * (rho ** np.arange(1, 11) - 1)
    )
    assert medians(forecast, "F40%")["recruitment"].tolist() == pytest.approx(expected)


@pytest.mark.slow
def test_the_stated_ratio_of_recruitment_is_where_the_stock_settles(yellowtail):
    forecast = jaxfish.forecast(yellowtail, deterministic=True, years=60)
    settled = medians(forecast, "F40%")["b_bspr"].iloc[-1]
    ratio = forecast.assumptions.set_index("assumption").loc[
        "Mean recruitment over that behind SSB40%"
    ]
    assert settled == pytest.approx(ratio["value"], rel=1e-6)
    assert "settle below SSB40%" in ratio["basis"]
    assert ratio["basis"] in forecast.summary["notes"]
