"""Real inputs of ASAP, and the Pope assessments of Huynh et al. (2020), against those programs' results."""

import numpy as np
import pandas as pd
import pytest

import jaxfish
from benchmarks import interim
from jaxfish.data.formats.asap import read as read_asap
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import fits
from tests import asap, numerical

pytestmark = pytest.mark.usefixtures("reference")


@pytest.mark.parametrize(
    ("name", "results"),
    [("gb_haddock_as_run", "gb_haddock_as_run_results"), ("gb_haddock", "gb_haddock_refit")],
)
def test_haddock_equals_asap(reference, name, results):
    folder = reference / "catch_at_age" / "asap"
    result, theirs = jaxfish.fit(folder / f"{name}.dat"), pd.read_csv(folder / f"{results}.csv")
    assert result.converged
    for quantity, column in ("ssb", "ssb"), ("f", "fbar_5_7"), ("recruitment", "recruits"):
        ours = result.series[result.series["quantity"] == quantity]
        assert ours["estimate"].tolist() == pytest.approx(theirs[column].tolist(), rel=2e-4)
        if f"{column}_se" in theirs:
            se = ours["estimate"] * np.log(ours["upper"] / ours["estimate"]) / 1.959964
            assert se.tolist() == pytest.approx(theirs[f"{column}_se"].tolist(), rel=2e-3)
    assert "SSB40%" in result.stocks["status"].item()  # its steepness is 1
    assert len(result.problems) == (name == "gb_haddock")  # one selectivity ends at 1


@pytest.mark.parametrize("name", ["snema_yellowtail", "summer_flounder", "bluefish"])
@pytest.mark.slow
def test_the_other_asap_files_converge_where_asaps_objective_is_level(reference, name):
    path = reference / "catch_at_age" / "asap" / f"{name}.dat"
    study, file = open_study(path), read_asap(path)
    ((_, fit),), (design,) = fits(study), study.stocks
    assert fit.converged

    estimates, years = fit.outputs["values"]["estimates"], len(file.years)
    ours = [gear.name for gear in design.all_fleets]
    order = [ours.index(name) for name in study.settings.series]  # which is the file's
    selectivity = estimates["selectivity"][design.curves.used.T[order]]
    f = estimates["f_fleet"][:years].T[order[: len(design.stock.fleets)]]
    numbers = fit.get("series", "_numbers").estimate[:years]

    def objective(x):
        recruits, older, rates = np.split(np.exp(x), [years, years + numbers.shape[1] - 1])
        changed = numbers[:, 0] * recruits, numbers[0, 1:] * older, f * rates.reshape(f.shape)
        return asap.objective(file, *changed, selectivity)

    slopes = numerical.jacobian(objective, np.zeros(sum(numbers.shape) - 1 + f.size))
    assert np.abs(slopes).max() < 1e-3


@pytest.mark.parametrize("stock", ["capelin", "snapper", "perch"])
@pytest.mark.slow
def test_the_pope_form_equals_the_interim_papers_fit(stock):
    result, theirs = jaxfish.fit(**interim.study(stock)), interim.published(stock)
    names = {
        "catch_at_FMSY": "TAC",
        "UMSY": "UMSY",
        "MSY": "MSY",
        "R0": "R0",
        "extra_sd[survey]": "sigma",
    }
    ours = result.estimates["estimate"][list(names)]
    assert ours.tolist() == pytest.approx([theirs[x] for x in names.values()], rel=1e-3)
    ssb = result.series.query("quantity == 'ssb'")["estimate"]
    assert ssb.tolist() == pytest.approx(
        interim.table("series", stock)["ssb_hat"][:-1].tolist(), rel=1e-3
    )
    # The paper's fit of capelin cannot take all its catch, and the verdict must say so.
    assert result.converged == (theirs["penalty"] == 0)
    assert result.converged or "floor on survival" in result.problems[0]
