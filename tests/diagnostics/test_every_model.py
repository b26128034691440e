"""Both verbs on every model, and beside SPiCT and SAM."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxfish
from tests.aged import FLEETS, World
from tests.test_docs import ROOT, blocks

pytestmark = pytest.mark.slow
ASSESSMENTS = "albacore", "albacore_bayes", "albacore_continuous", "age_comparison", "codlike"
COSTLY = [
    pytest.param(x, marks=pytest.mark.thorough)
    for x in ("anchovy", "sardine", "two_component_sardine")
]


def _own_model():
    names, (model, data) = (
        {"__name__": "example"},
        blocks(ROOT / "docs" / "own-model.md", "python")[:2],
    )
    exec(model + data.partition("result = ")[0].replace("from delay_difference", "#"), names)
    return {"model": names["DelayDifference"](), "data": names["data"]}


@pytest.mark.parametrize("name", [*ASSESSMENTS, *COSTLY, "own"])
def test_both_verbs_serve(name, tmp_path):
    result = jaxfish.fit(**_own_model() if name == "own" else {"study": name})
    found = jaxfish.diagnose(result, peels=2, jitters=2, replicates=10, out=tmp_path / "checks")
    unmade = {*found.checks.query("verdict == 'not applicable'").index}
    assert unmade <= {"leave_one_out"}
    assert found.checks.loc["retrospective", "finding"].endswith("from 2 of 2 peels.")
    assert 0.7 < found.tables["residuals"]["residual"].std() < 1.4

    options = {"closed": {"f": [0.3, 0.2, 0, 0.1]}}
    ahead = jaxfish.forecast(
        result, years=4, replicates=20, options=options, out=tmp_path / "advice"
    )
    assert ahead.converged
    assert not ahead.summary["refitted"]
    assert np.isfinite(ahead.series[["estimate", "lower", "upper"]]).all(axis=None)
    closed = ahead.series.query("option == 'closed' and quantity == 'catch'")["upper"]
    assert (closed > 0).tolist() == [True, True, False, True]
    table = ahead.options.set_index("option")
    assert table["biomass"].idxmax() == "No fishing"


def test_albacore_has_spicts_residuals_and_peels(reference):
    found = jaxfish.diagnose("albacore_continuous", checks=["residuals", "retrospective"])
    theirs = pd.read_csv(reference / "production" / "albacore" / "spict_osa.csv")
    both = found.tables["residuals"].merge(theirs, on=["series", "year"])
    assert len(both) == len(theirs) == len(found.tables["residuals"])
    assert both["residual_x"].to_numpy() == pytest.approx(both["residual_y"], abs=0.02)
    assert [found.mohn_rho[x] for x in ("b_bmsy", "f_fmsy")] == pytest.approx(
        [-0.34, 0.648], abs=1e-3
    )


def test_cod_has_sams_rho(reference):
    folder = reference / "state_space" / "nscod"
    found = jaxfish.diagnose(
        folder, sam_config=folder / "own" / "config.json", checks="retrospective"
    )
    theirs = json.loads((folder / "own" / "retro.json").read_text())["mohn_rho"]
    for ours, name in ("ssb", "SSB"), ("f", "Fbar"), ("recruitment", "R"):
        assert found.mohn_rho[ours] == pytest.approx(theirs[name], abs=1e-5)


def test_fleets_take_their_shares_and_a_peel_by_age_is_a_fresh_fit():
    """With fault 13, for reference points that average the last years."""
    study = World().study(World().observe())
    shares, options = dict(zip(FLEETS, (0.7, 0.3), strict=True)), {"quota": {"catch": 200}}
    found = jaxfish.forecast(**study, shares=shares, options=options, replicates=10, years=2)
    assert any("shares changes" in problem for problem in found.problems)
    rows = found.series.query("option == 'quota'").set_index("quantity")
    for fleet, share in shares.items():
        assert rows.loc[f"catch[{fleet}]", ["lower", "upper"]].to_numpy() == pytest.approx(
            200 * share, 1e-3
        )

    dated = {k: x for k, x in study.items() if "year" in getattr(x, "columns", ())}
    fresh = jaxfish.fit(**study | {k: x.query("year <= 2018") for k, x in dated.items()})
    peels = jaxfish.diagnose(**study, checks="retrospective", peels=3).tables["series"]
    both = peels.query("run == '2018'").merge(fresh.series, on=["quantity", "year"])
    assert {"ssb", "f_fmsy"} <= {*both["quantity"]}
    assert both["estimate_x"].to_numpy() == pytest.approx(both["estimate_y"], rel=1e-4)


def test_posteriors_are_compared_by_loo_and_forecast_from_their_files(tmp_path):
    fits = {"schaefer": tmp_path, "fox": jaxfish.fit("albacore", method="nuts", shape=1)}
    result = jaxfish.fit("albacore", method="nuts", out=tmp_path)
    scores = jaxfish.compare(fits).estimates.loc["LOO"]
    within = np.log(np.exp(result.posterior.log_likelihood["index"]).mean(("chain", "draw"))).sum()
    assert float(within) - 12 < scores["schaefer"] < float(within)
    found = jaxfish.forecast(tmp_path)
    assert not found.summary["refitted"]
    first = found.series.query("quantity == 'biomass'").iloc[0]
    median = float(result.posterior.posterior["biomass"].isel(year=-1).median())
    assert first["estimate"] == pytest.approx(median, rel=0.05)
