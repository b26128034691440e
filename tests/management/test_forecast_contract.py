"""What a forecast promises, checked in the same way for every built-in model."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish.assessments.catalogue import MODELS
from jaxfish.assessments.projection import Assessed
from jaxfish.workflows.fit import assess
from tests.aged import World
from tests.inputs import FAULTS, in_year, last, medians

pytestmark = pytest.mark.slow

# Recruits of age 0 that depend on the year's own fishing, and an F that is not in proportion to the
# harvest rate, make this stock's targets the hardest to meet. Its reference years span two selectivities.
WORLD = World(first_age=0, catch_equation="pope", spawning_time=0.75)
STUDIES = {
    "production": lambda: {"study": "albacore"},
    "continuous_production": lambda: {"study": "albacore_continuous", "steps_per_year": 4},
    "jabba": lambda: {"study": "albacore_jabba", "method": "mle"},
    "catch_at_age": lambda: (
        WORLD.study(WORLD.observe()) | {"f_ages": [2, 5], "reference_years": 15}
    ),
    "state_space_age": lambda: {"study": FAULTS / "forecast-known-biology", "f_ages": [2, 4]},
    "length": lambda: {"study": "anchovy"},
    "two_component": lambda: {"study": "two_component_sardine"},
}


@dataclasses.dataclass
class Case:
    model: str
    result: jaxfish.Result
    folder: object
    keys: dict
    forecast: jaxfish.Forecast
    by: str  # "msy" or "spr", as the reference points are named


@pytest.fixture(scope="module", params=[*MODELS])
def case(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    result = jaxfish.fit(**STUDIES[request.param](), out=folder / "fit", report=False)
    by = "spr" if "b_bspr" in {*result.series["quantity"]} else "msy"
    usual = medians(jaxfish.forecast(result, deterministic=True), "Status quo F").iloc[1]
    options = {
        "f": {"f": [0.8 * usual["f"], 0, 0.5 * usual["f"]]},
        f"f_f{by}": {f"f_f{by}": 0.7},
        "catch": {"catch": 0.3 * usual["catch"]},
        "biomass": [{"biomass": 0.9 * usual["biomass"]}, {"f": 0}],
        f"b_b{by}": [{f"b_b{by}": 0.9 * usual[f"b_b{by}"]}, {"catch": 0.1 * usual["catch"]}],
        "kept": {"biomass": 0.9 * usual["biomass"]},
        "too much": {"catch": 100 * usual["biomass"]},
        "too high": {"biomass": 100 * usual["biomass"]},
    }
    keys = {"options": options, "years": 4, "replicates": 25, "catches": [0]}
    forecast = jaxfish.forecast(result, **keys, out=folder / "forecast")
    return Case(request.param, result, folder, keys, forecast, by)


def first_year_in_the_fit(case, forecast_year):
    """Return quantities of the first year, as the fit gives them or as they follow from it."""
    year, result = forecast_year.name, case.result
    if case.model == "catch_at_age":
        older = [in_year(result, f"numbers[{age}]", year) for age in WORLD.ages[1:]]
        weight = WORLD.biology().weight[-15:].mean(0)
        return {"total_biomass": weight @ [forecast_year["recruitment"], *older]}
    names = {
        "state_space_age": {
            "biomass": "ssb",
            "total_biomass": "biomass",
            "recruitment": "recruitment",
        },
        "length": {"total_biomass": "biomass"},
        "two_component": {"biomass": "ssb"},
    }.get(case.model, {"biomass": "biomass", "b_bmsy": "b_bmsy"})
    year -= case.model == "two_component"  # Its fit reports the November at the end of each year.
    return {ours: in_year(result, theirs, year) for ours, theirs in names.items()}


def test_the_first_year_is_the_fits(case):
    first = medians(jaxfish.forecast(case.result, deterministic=True), "Status quo F").iloc[0]
    expected = first_year_in_the_fit(case, first)
    assert first[[*expected]].to_dict() == pytest.approx(expected, rel=1e-6)


def test_the_recorded_catch_of_an_advice_sheet_has_the_forecasts_unit(case):
    """The two differ by the catch's error of observation, and never by a change from numbers to weight."""
    study = case.result._source
    ((_, fit),) = assess.fits(study)
    assessed = Assessed(study.settings, study.stocks)
    recorded = study.spec.projection().recorded_catch(assessed, study.data[0], fit)["catch"]
    option = case.forecast.options.set_index("option").loc["catch"]
    last_catch = option["catch"] / (1 + option["catch_change"])
    assert recorded[case.forecast.summary["year"] - 1] == pytest.approx(last_catch, rel=0.25)


def test_the_replicates_are_centred_on_the_fit(case):
    """The tolerance is three Monte Carlo errors of a median, and 3% for the skew of a sum."""
    replicates = 400
    forecast = jaxfish.forecast(case.result, **case.keys | {"replicates": replicates, "years": 3})
    at_mode = medians(jaxfish.forecast(case.result, deterministic=True), "Status quo F").iloc[0]
    rows = forecast.series.query("option == 'Status quo F'").groupby("quantity").first()
    for quantity in "biomass", "f", f"b_b{case.by}":
        median, lower, upper = np.log(
            rows.loc[quantity, ["estimate", "lower", "upper"]].astype(float)
        )
        error = 1.25 * (upper - lower) / 3.92 / replicates**0.5
        assert median == pytest.approx(np.log(at_mode[quantity]), abs=3 * error + 0.03)


def test_the_reference_points_are_the_fits(case):
    first = medians(jaxfish.forecast(case.result, deterministic=True), "Status quo F").iloc[0]
    estimates = case.result.estimates["estimate"]
    points = {"b_bmsy": "SSBMSY" if "SSBMSY" in estimates else "BMSY", "f_fmsy": "FMSY"}
    if case.by == "spr":
        points |= {"b_bspr": "SSB_SPR[40%]", "f_fspr": "F_SPR[40%]"}
    if case.model == "two_component":  # Each component has its own FMSY, and their weights change.
        del points["f_fmsy"]
    for ratio, name in points.items():
        if np.isnan(estimates[name]):
            assert ratio not in first
            continue
        value = first["biomass" if ratio.startswith("b_") else "f"]
        assert value / first[ratio] == pytest.approx(estimates[name], rel=1e-6)
    assert np.isfinite(last(case.result, f"b_b{case.by}"))


def spread(case, option, quantity):
    """Return the median and the ends of the interval, by year."""
    rows = case.forecast.series.query("option == @option and quantity == @quantity")
    return rows[["estimate", "lower", "upper"]].to_numpy()


def test_no_fishing_catches_nothing(case):
    assert not spread(case, "No fishing", "catch").any()
    assert not spread(case, "f", "catch")[1].any()
    assert spread(case, "f", "catch")[[0, 2, 3]].all()


def test_each_target_is_met_in_every_replicate_or_flagged(case):
    rows = case.forecast.options.set_index("option")
    for option, targets in case.keys["options"].items():
        if isinstance(targets, dict):
            ((kind, values),) = targets.items()
            targets = [{kind: x} for x in np.atleast_1d(values)]
        targets = [*targets, *[targets[-1]] * 4][:4]
        in_median, in_interval = True, True
        for year, target in enumerate(targets):
            ((kind, value),) = target.items()
            year += kind.startswith("b")
            if year < 4:
                is_met = np.isclose(spread(case, option, kind)[year], value, rtol=1e-6, atol=0)
                in_median, in_interval = in_median and is_met[0], in_interval and is_met.all()
        assert in_interval or rows.loc[option, "remark"]
        assert in_median or not rows.loc[option, "target_met"]
    for option in "f", f"f_f{case.by}":
        assert rows.loc[option, "target_met"]
    for option, kind in ("biomass", "biomass"), ("kept", "biomass"), ("catch", "catch"):
        wanted = np.atleast_1d(case.keys["options"][option])[0][kind]
        assert rows.loc[option, kind] == pytest.approx(wanted, rel=1e-6)
    assert "cannot supply" in rows.loc["too much", "remark"]
    assert "even without fishing" in rows.loc["too high", "remark"]
    assert rows.loc["FMSY" if case.by == "msy" else "F40%", "p_overfishing"] == 0


def test_a_saved_fit_and_its_study_give_the_same_forecast(case):
    saved = jaxfish.forecast(case.folder / "fit", **case.keys)
    fresh = jaxfish.forecast(**STUDIES[case.model](), **case.keys)
    assert (saved.summary["refitted"], fresh.summary["refitted"]) == (False, True)
    for name in "options", "series", "kobe", "assumptions":
        pd.testing.assert_frame_equal(getattr(saved, name), getattr(fresh, name), rtol=1e-9)
    assert saved.problems == fresh.problems


def test_no_sentence_contains_nan(case):
    page = re.sub(r'src="[^"]*"', "", (case.folder / "forecast" / "report.html").read_text())
    texts = [page, repr(case.forecast), case.forecast._repr_html_(), str(case.forecast.summary)]
    texts += case.forecast.assumptions[["basis", "caution"]].to_numpy().ravel().tolist()
    assert not re.search(r"\bnan\b", "\n".join(texts), re.IGNORECASE)
