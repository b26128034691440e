"""SAM's forecast: against SAM's own results, against plain arithmetic, and with bad input."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfish
from jaxfish import InputError
from jaxfish.assessments.state_space_age.sam_forecast import future_fields
from jaxfish.assessments.state_space_age.sam_forecast.last_years import LastYears
from jaxfish.management import regula_falsi
from jaxfish.settings.keys import assignment
from jaxfish.workflows.forecast.basis import fit_of
from jaxfish.workflows.task import open_task

QUANTITIES = {
    "fbar": "f",
    "rec": "recruitment",
    "ssb": "biomass",
    "catch": "catch",
    "land": "landings",
    "fbarL": "landed_f",
    "tsb": "total_biomass",
}
COLUMNS = {
    "catch": "catch",
    "landings": "landings",
    "fbar": "f",
    "fbar_landings": "landed_f",
    "ssb_next": "biomass",
}


def medians(forecast, option="Forecast"):
    """Return one scenario's medians, by year and quantity."""
    rows = forecast.series[forecast.series["option"] == option]
    return rows.pivot(index="year", columns="quantity", values="estimate")


def last_years(result):
    return LastYears.of(fit_of(open_task("forecast", result, []), 0, None)[0].unknowns)


@pytest.fixture(scope="module")
def cod(reference):
    folder = reference / "state_space_more" / "cod_own"
    return folder, jaxfish.fit(folder), json.loads((folder / "forecast_settings.json").read_text())


def beside(theirs, forecast):
    """Return our statistics for each row of one of SAM's tables."""
    keys = pd.MultiIndex.from_arrays(
        [theirs["scenario"], theirs["quantity"].map(QUANTITIES), theirs["year"]]
    )
    return forecast.series.set_index(["option", "quantity", "year"]).loc[keys].to_numpy()


def test_the_nine_deterministic_forecasts_are_sams(cod):
    folder, result, keys = cod
    theirs = pd.read_csv(folder / "forecast_deterministic.csv")
    forecast = jaxfish.forecast(result, **keys, deterministic=True)
    assert theirs["scenario"].nunique() == len(forecast.options) == 9
    np.testing.assert_allclose(beside(theirs, forecast)[:, 0], theirs["value"], rtol=1e-4)
    assert forecast.options["target_met"].all()


def test_the_last_state_has_sams_covariance(cod):
    theirs = pd.read_csv(cod[0] / "last_state.csv", index_col="state").drop(columns="estimate")
    np.testing.assert_allclose(
        last_years(cod[1]).covariance_of_n_and_f(0), theirs, rtol=1e-3, atol=1e-6
    )


@pytest.mark.slow
def test_sams_stochastic_forecasts_are_within_monte_carlo_error(cod):
    """SAM's run should look like one more of our seeds, in each median and each end of an interval.

    Four SDs allow for the 630 comparisons. A quantile of recruitment jumps between the few values of its
    pool, so later recruitment is compared by its range over the seeds.
    """
    folder, result, keys = cod
    theirs = pd.read_csv(folder / "forecast.csv")
    ours = np.log([beside(theirs, jaxfish.forecast(result, **keys, seed=x)) for x in range(20)])
    logs = np.log(theirs[["median", "q025", "q975"]].to_numpy())
    is_pooled = (theirs["quantity"] == "rec") & (
        theirs["year"] > theirs.groupby("scenario")["year"].transform("min")
    )
    errors = (logs - ours.mean(0)) / (ours.std(0, ddof=1) + 1e-4)
    assert np.abs(errors[~is_pooled]).max() < 4
    assert np.mean(errors[~is_pooled] ** 2) < 1.5
    assert ((logs > ours.min(0) - 1e-4) & (logs < ours.max(0) + 1e-4))[is_pooled].mean() > 0.95


def ices_scenarios(folder, suffix):
    """Return a stock's table of catch scenarios, and the arguments with which SAM made it."""
    stated = json.loads((folder / "expected" / "forecast_settings.json").read_text())
    table = pd.read_csv(folder / "expected" / f"catch_scenarios{suffix}.csv", index_col="basis")
    interim = stated["fbar_until_interim_year"]
    waiting = stated["advice_year"] - stated["base_year"]
    scenarios = {}
    for name, row in table.iterrows():
        scenarios[name] = {"fval": [interim] * waiting + [row["fbar"]] * 2}
        if name.startswith(("Catch", "SSB")):
            kind, column = (
                ("catchval", "catch") if name.startswith("Catch") else ("nextssb", "ssb_next")
            )
            scenarios[name] = {
                "fval": [interim] * waiting + [None, interim],
                kind: [None] * waiting + [row[column]],
            }
    keys = {x: "{}:{}".format(*stated[x]) for x in ("ave.years", "rec.years", "overwriteSelYears")}
    return table, keys | {"year.base": stated["base_year"], "scenarios": scenarios}


@pytest.mark.slow
@pytest.mark.parametrize(
    "stock", ["north_sea_cod_2021", "north_sea_saithe_2025", "western_baltic_herring_2026"]
)
def test_the_catch_scenarios_of_accepted_assessments_are_sams(reference, stock):
    """SAM draws the cod's maturity at random even in a deterministic run, so that SSB cannot be matched.

    The stochastic tables have Monte Carlo errors of up to 0.5% in the catch, and 0.8% in the SSB.
    """
    folder = reference / "ices" / "stocks" / stock
    case = json.loads((folder / "case.json").read_text()) if (folder / "case.json").exists() else {}
    result = jaxfish.fit(folder, **case)
    table, keys = ices_scenarios(folder, "_deterministic")
    options = jaxfish.forecast(result, **keys, deterministic=True).options
    for theirs, ours in COLUMNS.items():
        if (stock, theirs) != ("north_sea_cod_2021", "ssb_next"):
            np.testing.assert_allclose(options[ours], table[theirs], rtol=1e-4)
    np.testing.assert_allclose(options["discards"], table["discards"], rtol=1e-4, atol=1e-6)

    table, keys = ices_scenarios(folder, "")
    options = jaxfish.forecast(result, **keys, nosim=10_000).options
    np.testing.assert_allclose(options["catch"], table["catch"], rtol=3 * 0.005)
    np.testing.assert_allclose(options["biomass"], table["ssb_next"], rtol=3 * 0.008)


@pytest.fixture(scope="module")
def codlike():
    return jaxfish.fit("codlike")


def test_a_closed_fishery_catches_nothing_and_reopens_with_its_selectivity(codlike):
    scenarios = {
        "closed": {"fval": [0.3, 0.2, 0, 0.1, 0.1]},
        "nearly": {"fval": [0.3, 0.2, 1e-12, 0.1, 0.1]},
    }
    scenarios["stays"] = {"fscale": [1, 0, 1, 1, 1]}
    forecast = jaxfish.forecast(codlike, scenarios=scenarios, nosim=101)
    closed, nearly, stays = (medians(forecast, x) for x in scenarios)
    assert closed["catch"].iloc[2] == 0
    assert not stays["catch"].iloc[1:].any()
    pd.testing.assert_frame_equal(closed, nearly, rtol=1e-9, atol=1e-6)


def test_each_kind_of_target_is_met_or_flagged(codlike):
    usual = medians(jaxfish.forecast(codlike, fscale=[1, 1], deterministic=True)).iloc[1]
    ages = len(last_years(codlike).log_n[0])
    scenarios = {
        "median": {"catchval": ["NA", usual["catch"] / 2]},
        "exact": {"catchval": {"exact": [np.nan, usual["catch"] / 2]}},
        "weighted": {"cwF": [None, 0.6], "customWeights": [0.5] * ages, "customSel": [1] * ages},
        "too much": {"catchval": [None, 100 * usual["catch"]]},
    }
    scenarios = {name: x | {"fscale": [1, None, 1]} for name, x in scenarios.items()}
    forecast = jaxfish.forecast(codlike, scenarios=scenarios, nosim=200)
    rows = forecast.options.set_index("option")
    assert rows.loc[["median", "exact"], "catch"].tolist() == pytest.approx(
        [usual["catch"] / 2] * 2
    )
    assert rows.loc["median", "catch_upper"] > 1.1 * rows.loc["median", "catch"]
    assert rows.loc["exact", "catch_upper"] == pytest.approx(rows.loc["exact", "catch_lower"])
    assert rows.loc["weighted", "f"] == pytest.approx(0.6 / (0.5 * ages))
    assert rows["target_met"].tolist() == [True, True, True, False]
    assert "too much: The target catchval" in forecast.problems[0]
    alone = jaxfish.forecast(codlike, **scenarios["exact"], nosim=200)
    pd.testing.assert_frame_equal(medians(alone), medians(forecast, "exact"))


def test_a_catch_in_the_wrong_unit_gets_a_caution(codlike):
    catch = medians(jaxfish.forecast(codlike, fscale=[1, 1], deterministic=True))["catch"].iloc[0]
    keys = {"catchval": [catch / 1000], "fval": [None, 0.3, 0.3], "deterministic": True}
    assert "Check the target, its unit" in jaxfish.forecast(codlike, **keys).problems[0]


def test_a_forecast_is_written_and_repeated_from_its_folder(cod, tmp_path):
    keys = cod[2]["scenarios"]["no_f_noise"]
    forecast = jaxfish.forecast(cod[1], **keys, nosim=50, label="<b>MSY</b>", out=tmp_path)
    page = re.sub(r'src="[^"]*"', "", (tmp_path / "report.html").read_text())
    assert all(word in page for word in ("Landings", "Discards", "Landed F", "&lt;b&gt;MSY"))
    assert not re.search(r"\bnan\b|hockey", page + repr(forecast))
    pd.testing.assert_frame_equal(jaxfish.load(tmp_path).series, forecast.series)
    again = jaxfish.forecast(tmp_path)
    pd.testing.assert_frame_equal(again.series, forecast.series, rtol=1e-6)
    assert again.summary["year"] == 2017


def test_a_fit_that_did_not_converge_marks_the_forecast():
    with pytest.warns(jaxfish.ConvergenceWarning):
        forecast = jaxfish.forecast("codlike", max_evaluations=2, fval=[0.3, 0.3], nosim=10)
    assert not forecast.converged
    assert not forecast.options["converged"].any()


@pytest.mark.slow
def test_fleets_keep_their_ratio_or_take_their_shares(reference):
    result = jaxfish.fit(reference / "state_space_more" / "cod_two_fleets")
    scenarios = {
        "ratio": {"fscale": [1, 0.5, 1]},
        "share": {
            "fscale": [1, None, 1],
            "catchval": [None, 40_000],
            "cf.cv.keep.cv": [[None] * 4, [0.25, None, None, None]],
        },
        "catch": {
            "fval": [0.4, 0.3, 0.3],
            "cf.cv.keep.fv": [[None] * 4, [None, None, None, 5000], [0, None, None, None]],
        },
    }
    forecast = jaxfish.forecast(result, scenarios=scenarios, deterministic=True)
    ratio, share, catch = (medians(forecast, x) for x in scenarios)
    fleets, catches = (ratio.filter(regex=rf"^{x}\[").columns for x in ("f", "catch"))
    base_year = result.series[result.series["year"] == ratio.index[0]]
    fitted = base_year.set_index("quantity")["estimate"]
    np.testing.assert_allclose(ratio[fleets], np.outer([1, 0.5, 0.5], fitted["fleet_" + fleets]))
    assert share[catches].iloc[1].tolist() == pytest.approx([10_000, 30_000])
    assert catch["f"].tolist() == pytest.approx([0.4, 0.3, 0.3])
    assert catch[catches[1]].iloc[1] == pytest.approx(5000)
    assert catch[catches[0]].iloc[2] == 0
    assert forecast.options["target_met"].all()


@pytest.mark.slow
def test_a_separable_f_follows_its_recursions_as_in_sams_forecast(reference):
    result = jaxfish.fit(reference / "state_space_more" / "herring_separable_f")
    fit, forecast = last_years(result), jaxfish.forecast(result, fscale=[1, 1], deterministic=True)
    log_f, alpha = fit.log_f[-1], fit.p["separable_intercept"]
    rho_u, rho_v = fit.p["separable_rho"]
    u, v = rho_u * (log_f - log_f.mean())[:-1] + alpha[:-1], rho_v * log_f.mean() + alpha[-1]
    f = np.exp(np.append(u, -u.sum()) + v)[[*fit.model.f_states]]
    assert medians(forecast)["f"].iloc[1] == pytest.approx(f @ fit.model.f_ages)
    assert "Use fval after the base year" in " ".join(forecast.problems)


@given(seed=st.integers(0, 2**32), graphs=st.integers(2, 3))
def test_a_lengthened_field_is_the_longer_field_given_the_same_data(seed, graphs):
    rng, ages, years = np.random.default_rng(seed), 3, 5
    smoothing, sd = rng.lognormal(2, 2, graphs), rng.lognormal()
    data, data_precision = rng.normal(size=years * ages), rng.lognormal(2, 2, years * ages)

    def posterior(length):
        """Return the mean and covariance of a field of this length, from the last two years of data on."""
        cell, precision = np.arange(length * ages).reshape(length, ages), np.eye(length * ages)
        pairs = (cell[:-1], cell[1:]), (cell[:-1, :-1], cell[1:, 1:]), (cell[:-1, -1], cell[1:, -1])
        for weight, (first, second) in zip(smoothing, pairs, strict=False):
            for pair in zip(first.flat, second.flat, strict=True):
                precision[np.ix_(pair, pair)] += weight * np.array([[1, -1], [-1, 1]])
        weights = np.pad(data_precision, (0, (length - years) * ages))
        kept = np.s_[(years - 2) * ages :]
        covariance = np.linalg.inv(precision / sd**2 + np.diag(weights))
        return (covariance[:, : len(data)] @ (data_precision * data))[kept], covariance[kept, kept]

    mean, covariance = posterior(years + 2)
    ahead = (future_fields._precision_ahead(smoothing, sd, ages, x) for x in (2, 6))
    ours = future_fields._lengthened(
        mean[: 2 * ages], covariance[: 2 * ages, : 2 * ages], *ahead, ages
    )
    for actual, expected in zip(ours, posterior(years + 6), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-9)


@given(st.lists(st.tuples(st.floats(0, 2), st.floats(-3, 3)), min_size=1, max_size=5))
def test_the_factor_meets_a_saturating_target_or_stops_at_an_end(cases):
    wanted, rates = np.array(cases).T
    rates = 10**rates

    def excess(factors):
        return -np.expm1(-rates * factors) - wanted

    factors = regula_falsi.roots(excess, 5 / rates)
    with np.errstate(all="ignore"):
        expected = np.fmin(-np.log1p(-wanted), 5)
    np.testing.assert_allclose(factors * rates, expected, atol=1e-7)


def test_an_override_replaces_an_argument_in_any_spelling():
    layers = [{"fval": [0.3, 0.3], "rec.years": "2000:2005"}, assignment("rec.years=2001:2003")]
    settings = open_task(
        "forecast", "codlike", [*layers, assignment("processNoiseF=FALSE")]
    ).settings
    assert (settings.recruitment_years, settings.has_noise_in_f) == (["2001:2003"], False)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fval": [0.3, 0.3], "fscale": [1]}, "entry 1, which is for 20.., has fscale and fval"),
        ({"fval": [0.3, None, 0.3]}, "fval: each year needs one target, but entry 2"),
        ({"nosim": 10}, "a scenario needs a target"),
        ({"fval": [0.3, 5000]}, "fval: it is 5000 in 20.., which is no F"),
        ({"fval": [0.3, -1]}, "fval.1"),
        ({"fval": [0.3, 0.3], "years": 3}, "two methods cannot be mixed"),
        ({"fval": [0.3, 0.3], "year.base": 1999}, "year.base: it is 1999"),
        ({"fval": [0.3, 0.3], "rec.years": [1995, 2005]}, 'Write "1995:2005" for the span'),
        ({"fval": [0.3, 0.3], "ave.years": "1900:2000"}, "ave.years: the model has no 1900"),
        ({"fval": [0.3, 0.3], "customSel": [1, 2]}, "customSel: it has 2 values"),
        ({"fval": [0.3, 0.3], "useMOmodel": True}, "no random process for maturity"),
        ({"fval": [0.3, 0.3], "estimate": "mean"}, "always medians"),
        ({"fval": [0.3, 0.3], "advice_year": 2050}, "advice_year: every scenario must cover it"),
        ({"fval": [0.3, 0.3], "method": "nuts"}, 'Set method = "mle"'),
        ({"fval": [0.3, 0.3], "cf.cv.keep.fv": [[0.5, None]]}, "leave one fleet to take the rest"),
        ({"nextssb": [1e5, 1e5]}, "cannot be the target of the base year"),
        ({"cwF": [0.3, 0.3]}, "cwF: this needs customWeights"),
        ({"scenarios": {"a": {"fvals": [0.3, 0.3]}}}, "scenarios.a: .* Did you mean fval"),
        ({"scenarios": {"a": {"fval": [0.3, 0.3], "nosim": 5}}}, "no setting called nosim"),
    ],
)
def test_bad_arguments_are_refused_before_the_fit(keys, message):
    with pytest.raises(InputError, match=message):
        open_task("forecast", "codlike", [keys])
