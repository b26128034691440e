"""Eight real stocks, from their bare tables."""

import json

import numpy as np
import pytest

import jaxfish

INTERIOR = [
    "albacore",
    "bigeye",
    "mako",
    "swordfish",
    "white_marlin",
    "yellowfin_1957",
    "yellowfin_1969",
]
CLASSIC = {"process_error": False, "priors": "none", "shape": 2}


@pytest.mark.parametrize("name", [*INTERIOR, "abalone"])
def test_it_converges(reference, name):
    result = jaxfish.fit(reference / "production" / name)
    assert result.converged
    assert result.summary["max_gradient"] < 1e-3
    assert np.isfinite(result.series[["lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize("name", INTERIOR)
def test_the_observation_error_fit_equals_the_reference(reference, name):
    folder = reference / "production" / name
    theirs = json.loads((folder / "schaefer_obs.json").read_text())
    result = jaxfish.fit(folder, **CLASSIC)
    expected = {key: theirs[key] for key in ("r", "K", "MSY")} | {"BMSY": theirs["Bmsy"]}
    expected |= {f"q[{series}]": x for series, x in theirs["q"].items()}
    expected |= {f"extra_sd[{series}]": x for series, x in theirs["sigma"].items()}
    estimate, se = result.estimates["estimate"], result.estimates["se"]

    assert result.converged
    assert result.objective == pytest.approx(theirs["nll"], abs=1e-4)
    assert estimate[list(expected)].to_dict() == pytest.approx(expected, rel=1e-3)
    biomass = result.series.query("quantity == 'biomass'")
    assert biomass["year"].tolist() == theirs["biomass"]["year"]
    assert biomass["estimate"].tolist() == pytest.approx(theirs["biomass"]["B"], rel=1e-3)
    for key in "r", "K":
        assert se[key] / estimate[key] == pytest.approx(theirs[f"se_log_{key}"], rel=1e-2)


def test_abalone_has_no_interior_optimum(reference):
    with pytest.warns(
        jaxfish.ConvergenceWarning, match="K is at its upper bound.*no interior optimum"
    ):
        result = jaxfish.fit(reference / "production" / "abalone", **CLASSIC)
    assert not result.converged


def test_the_bundled_albacore_is_the_published_one(reference):
    bare = jaxfish.fit(reference / "production" / "albacore")
    assert jaxfish.fit("albacore").objective == bare.objective
