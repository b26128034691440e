"""What a posterior's result holds and writes."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfish
from jaxfish import InputError
from tests.stored import FORMAT_1

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("posterior")
    return folder, jaxfish.fit("albacore", method="nuts", seed=3, out=folder)


def tables():
    folder = Path(jaxfish.__file__).parents[1] / "models" / "albacore"
    return pd.read_csv(folder / "catch.csv"), pd.read_csv(folder / "index.csv")


def test_the_summaries_keep_their_form_and_are_those_of_the_draws(written):
    folder, result = written
    mode, draws = jaxfish.fit("albacore"), arviz.from_netcdf(folder / "posterior.nc").posterior
    assert result.summary.keys() == mode.summary.keys()
    assert (
        result.summary["method"]
        == json.loads((folder / "run.json").read_text())["method"]
        == "nuts"
    )
    assert result.estimates.index.equals(mode.estimates.index)
    pd.testing.assert_frame_equal(result.series.iloc[:, :3], mode.series.iloc[:, :3])
    assert mode.posterior is None
    rows = result.series.set_index(["quantity", "year"])
    for row, values in (
        (result.estimates.loc["q[cpue]"], draws["q"].sel(series="cpue")),
        (rows.loc["f_fmsy", 1980], draws["f_fmsy"].sel(year=1980)),
    ):
        expected = values.mean(), *np.quantile(values, [0.025, 0.975])
        assert row[["estimate", "lower", "upper"]].tolist() == pytest.approx(np.array(expected))
    assert np.allclose(draws["MSY"], draws["r"] * draws["K"] / 4)
    record, last = result.summary["stocks"]["albacore"], draws.sel(year=1989)
    assert record["kobe"]["both"] == float(((last["b_bmsy"] < 1) & (last["f_fmsy"] > 1)).mean())
    assert sum(record["kobe"].values()) == pytest.approx(1989 + 1)
    assert record["sampler"]["mixing"]["K"]["rhat"] == pytest.approx(
        float(arviz.rhat(draws)["K"]), abs=1e-3
    )
    assert (folder / "report.html").read_text().count("<img") == 7


def test_the_likelihood_and_the_predictions_are_the_models(written):
    draws = jaxfish.load(written[0]).posterior
    own = draws.posterior.sel(series="cpue", year=slice(1967, 1989))
    mean, sd = np.log(own["q"] * own["biomass"]).to_numpy(), own["extra_sd"].to_numpy()[..., None]
    observed = draws.observed_data["index"]
    assert observed.to_numpy() == pytest.approx(tables()[1].iloc[:, -1].to_numpy())
    assert observed["index_year"].to_numpy().tolist() == list(range(1967, 1990))
    assert np.allclose(
        draws.log_likelihood["index"], stats.norm.logpdf(np.log(observed.to_numpy()), mean, sd)
    )
    errors = (np.log(draws.posterior_predictive["index"].to_numpy()) - mean) / sd
    assert stats.kstest(errors.ravel(), "norm").pvalue > 1e-3
    assert abs(np.corrcoef(errors[0].ravel(), errors[1].ravel())[0, 1]) < 0.03
    assert draws.prior_predictive["index"].shape == (1, 1000, 23)
    assert (
        stats.kstest(draws.prior["process_sd"][0], stats.lognorm(0.6, scale=0.1).cdf).pvalue > 1e-3
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a state-space model has influential years
        loo = arviz.loo(draws)
    assert np.isfinite(loo.elpd_loo if arviz.__version__.startswith("0.") else loo.elpd)


def test_the_same_seed_gives_the_same_draws_on_any_number_of_cores(written):
    folder, result = written
    again = jaxfish.fit(folder / "resolved_study", seed=3, workers=1)
    assert again.summary == result.summary
    assert all(again.posterior[x].equals(result.posterior[x]) for x in result.posterior)
    assert (
        jaxfish.fit(folder / "resolved_study", seed=4).estimates.loc["K", "estimate"]
        != result.estimates.loc["K", "estimate"]
    )


def test_chains_that_are_too_short_are_marked_everywhere(tmp_path):
    with pytest.warns(jaxfish.ConvergenceWarning, match=r"sampler.draws"):
        result = jaxfish.fit(
            "albacore", method="nuts", sampler={"draws": 20, "max_thin": 1}, out=tmp_path
        )
    assert not result.converged
    assert result.estimates["lower"].isna().all()
    assert result.summary["stocks"]["albacore"]["kobe"] is None
    assert not pd.read_csv(tmp_path / "series.csv")["converged"].any()
    assert "NOT CONVERGED" in (tmp_path / "report.html").read_text()
    facts = arviz.from_netcdf(tmp_path / "posterior.nc").posterior.attrs
    assert facts["converged"] == 0
    assert "ESS" in facts["problems"]
    jaxfish.fit("albacore", out=tmp_path, report=False)
    assert not (tmp_path / "posterior.nc").exists()


@pytest.mark.slow
def test_each_of_several_stocks_has_its_own_draws_whatever_the_others(tmp_path):
    def both(*names):
        catch, index = (
            pd.concat(x.iloc[: 20 if name == "short" else 23].assign(stock=name) for name in names)
            for x in tables()
        )
        return jaxfish.fit(
            catch=catch, index=index, method="nuts", out=tmp_path, report="short" in names
        )

    first, second = both("twin", "whole"), both("whole", "short")
    draws = jaxfish.load(tmp_path).posterior
    assert np.array_equal(
        *(x["K"].sel(stock="whole") for x in (first.posterior.posterior, draws.posterior))
    )
    assert abs(np.corrcoef(first.posterior.posterior["K"].to_numpy().reshape(-1, 2).T)[0, 1]) < 0.2
    assert draws.posterior["biomass"].sel(stock="short").notnull().sum("year").max() == 21
    assert draws.log_likelihood["index"].shape[2] == 43
    assert second.estimates.loc["K[short]", "estimate"] == pytest.approx(
        float(draws.posterior["K"].sel(stock="short").mean())
    )


def test_too_many_draws_are_refused():
    with pytest.raises(InputError, match=r"Lower sampler.draws"):
        jaxfish.fit("albacore", method="nuts", sampler={"draws": 100_000, "chains": 64})


def test_a_stored_posterior_opens_and_a_damaged_one_is_named(tmp_path):
    shutil.copytree(FORMAT_1 / "posterior", tmp_path, dirs_exist_ok=True)
    stored = jaxfish.load(tmp_path)
    assert float(stored.posterior.posterior["K"].mean()) == pytest.approx(
        stored.estimates.loc["K", "estimate"]
    )
    assert len(stored.posterior) == 8
    assert jaxfish.plot(stored, "traces").axes
    (tmp_path / "posterior.nc").write_bytes((tmp_path / "posterior.nc").read_bytes()[:5000])
    with pytest.raises(InputError, match=r"posterior.nc: not as jaxfish writes it"):
        jaxfish.load(tmp_path)
