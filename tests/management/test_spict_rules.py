"""The advice rule for the continuous production model, beside SPiCT's `get.TAC`."""

import json

import pytest

import jaxfish
from tests.inputs import medians

pytestmark = pytest.mark.slow

NO_RULE = {"trigger": 1e-6, "limit": 0, "percentile": 50}
ALL_35 = {"percentile": 35, "biomass_percentile": 35, "f_percentile": 35, "trigger": 0.5}
RULES = {
    "fmsy": NO_RULE,
    "catch_35": NO_RULE | {"percentile": 35},
    "all_35": NO_RULE | ALL_35,
    "two_breakpoints": NO_RULE | {"lower_breakpoint": 0.3, "trigger": 1.5},
    "breakpoint_at_end": NO_RULE | {"trigger": 1.5, "trigger_time": "end"},
    "safeguard": NO_RULE | {"safeguard": {"limit": 0.4, "probability": 0.95}},
}


@pytest.fixture(scope="module")
def albacore():
    return jaxfish.fit("albacore_continuous")


def spict(reference, case):
    return json.loads((reference / "production_more" / case / "management.json").read_text())


def advice(result, **settings):
    options = jaxfish.forecast(result, replicates=25, years=2, **settings).options
    return options.set_index("option").loc["ICES hockey stick", "catch"]


@pytest.mark.parametrize("rule", RULES)
def test_the_advice_is_get_tacs(albacore, reference, rule):
    """SPiCT finds the safeguard's factor only to 0.01."""
    expected = spict(reference, "albacore_management")["get_TAC"][rule]["TAC"]
    tolerance = 0.02 if rule == "safeguard" else 1e-3
    assert advice(albacore, **RULES[rule]) == pytest.approx(expected, rel=tolerance)


def test_the_default_is_spicts_ices_scenario(albacore, reference):
    expected = spict(reference, "albacore_management")["scenarios"]["ices"]["catch"]["estimate"]
    assert advice(albacore) == pytest.approx(expected, rel=1e-4)


def test_a_deterministic_forecast_gives_spicts_catch_at_a_fixed_f(albacore, reference):
    expected = spict(reference, "albacore_management")["get_TAC"]
    forecast = jaxfish.forecast(albacore, deterministic=True, options={"fixed": {"f": 0.2}})
    for option, rule in ("fixed", "f_absolute"), ("FMSY", "fmsy"):
        catch = medians(forecast, option)["catch"].iloc[0]
        assert catch == pytest.approx(expected[rule]["TAC"], rel=1e-4)


def test_the_replicates_have_the_fits_interval_of_biomass(albacore):
    first = jaxfish.forecast(albacore, replicates=4000, years=2).series.iloc[0]
    fitted = albacore.series.query("quantity == 'biomass'").iloc[-1]
    assert (first["quantity"], first["year"]) == ("biomass", fitted["year"])
    assert first["estimate"] == pytest.approx(fitted["estimate"], rel=1e-3)
    assert first[["lower", "upper"]].tolist() == pytest.approx(
        fitted[["lower", "upper"]].tolist(), rel=0.05
    )


def test_an_intermediate_year_is_spicts(albacore, reference):
    expected = spict(reference, "albacore_intermediate_year")
    scenarios, tacs = expected["scenarios"], expected["get_TAC"]
    pairs = [
        ({"f_last": 1}, 50, scenarios["Fmsy"]["catch"]["estimate"]),
        ({"catch": 20}, 50, scenarios["Fmsy_after_catch"]["catch"]["estimate"]),
        ({"catch": 20}, 35, tacs["after_catch_35"]["TAC"]),
    ]
    for intermediate, percentile, catch in pairs:
        keys = NO_RULE | {"intermediate": intermediate, "percentile": percentile}
        assert advice(albacore, **keys) == pytest.approx(catch, rel=0.005)


def test_an_intermediate_catch_that_empties_the_stock_closes_the_fishery(albacore):
    forecast = jaxfish.forecast(albacore, replicates=25, years=2, intermediate={"catch": 22000})
    assert forecast.options.set_index("option").loc["ICES hockey stick", "catch"] == 0
    assert any("same unit" in problem for problem in forecast.problems)
