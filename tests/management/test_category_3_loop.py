"""The category 3 rules in the closed loop, against their advice sheets and against equilibrium theory."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxfish
from jaxfish import InputError
from jaxfish.assessments.state_space_age.projected_stock import CATCH
from jaxfish.backend.programs import Program
from jaxfish.management.category_3 import lengths
from jaxfish.management.category_3.length_sampling import CATCH_LENGTHS, LengthSampling
from jaxfish.management.category_3.loop_settings import GrowthCurve, LengthSampleSettings
from jaxfish.management.loop import replay
from jaxfish.study.experiment import open_experiment
from jaxfish.workflows.mse.run import scenario_runners
from tests.aged import World
from tests.looped import STOCK, pair

GROWTH = {"linf": 50, "k": 0.18}
RULES = {
    "rfb": {},
    "rb": {"w": 1.0, "index_years": 2},
    "chr": {"multiplier": 1.2},
    "two_over_three": {"precautionary_buffer": True},
    "lbi": {"f_over_m": 2},
}
STUDY = {
    "years": 9,
    "population": STOCK | {"growth": GROWTH | {"a": 1e-5}, "m": 0.27, "oldest": 15},
    "procedures": {kind: {"rule": {"kind": kind, **keys}} for kind, keys in RULES.items()},
}


def recorded(study, keys):
    """Return one replicate's runner, its trajectories, and the data that each procedure gathered."""
    (runner,) = scenario_runners(open_experiment(study, keys), 3)
    (group,), (worlds, pasts, _) = runner.groups, runner.simulate_histories([0], judged=False)
    program = Program(lambda trial: dict(zip("ab", replay(trial), strict=True)), "the test's loop")
    (result,) = program.map(runner.trials(group, worlds, pasts))
    return runner, result["a"], result["b"]


@pytest.fixture(scope="module")
def replicate():
    return recorded(None, STUDY)


@pytest.mark.parametrize("rule", RULES)
def test_each_tac_is_the_advice_of_a_sheet_on_the_recorded_data(replicate, rule, tmp_path):
    (runner, record, data), place = replicate, [*RULES].index(rule)
    years, classes = 2001 + np.arange(29), runner.operating.lengths.classes
    tables = {
        "catch": {"year": years, "catch": data["catch"][place]},
        "index": {"year": years, "index": data["index"][place, :, 0]},
        "lengths": pd.DataFrame(data[CATCH_LENGTHS][place], columns=classes).assign(year=years),
    }
    keys = RULES[rule] | GROWTH | tables | {"rule": rule, "previous": tmp_path, "report": False}
    tacs, interval = record["tac"][place], 1 if rule == "chr" else 2
    for step in range(0, 9 if interval == 2 else 5, interval):
        start = {} if step else {"previous_advice": float(data["catch"][place, 18])}
        year, out = 2021 + step, tmp_path / str(step)
        sheet = jaxfish.advice(**keys, **start, last_data_year=year - 2, out=out)
        assert sheet.summary["year"] == year
        np.testing.assert_allclose(tacs[step : step + interval], sheet.advice, rtol=1e-10)
    assert len({*tacs}) > 3
    assert not record["fallback"].any()


def sampled(settings, growth, ages, caught, keys=1):
    sampling = LengthSampling.of(LengthSampleSettings(**settings), GrowthCurve(**growth), ages)
    year = jaxfish.Outcome(*[1.0] * 6, {"caught": caught})
    draw = jax.jit(jax.vmap(lambda key: sampling(year, key)[CATCH_LENGTHS]))
    return sampling.classes, np.asarray(draw(jax.random.split(jax.random.key(0), keys)))


@pytest.mark.parametrize(("f_over_m", "side"), [(0.5, 1), (1, 0), (2, -1)])
def test_the_mean_length_is_lfm_in_a_stock_at_equilibrium_with_f_equal_to_m(f_over_m, side):
    ages, growth = np.arange(4.0, 80), {"linf": 100, "k": 0.1}
    caught = np.exp(-0.15 * (1 + f_over_m) * ages)
    classes, (shares,) = sampled(
        {"fish": "all", "cv": 0.002, "class_width": 0.25}, growth, ages, caught
    )
    lc = 100 * (1 - np.exp(-0.4))
    mean = lengths.mean_length(classes + 0.125, shares, lc)
    # Spreading a year's catch evenly adds Z / 12 of a year to the mean age, which is at most 0.5% in length.
    assert mean == pytest.approx(lengths.reference_length(lc, 100, 1.5, f_over_m), rel=0.005)
    assert np.sign(round(mean / (0.75 * lc + 25) - 1, 2)) == side


def test_samples_are_multinomial_about_normal_lengths_at_age():
    growth = {"linf": 50, "k": 5, "t0": -9}  # These fish are fully grown.
    classes, shares = sampled({"fish": 100, "class_width": 5}, growth, np.ones(1), np.ones(1), 2000)
    expected = np.diff(norm.cdf([-np.inf, *classes[1:], np.inf], 50, 5))
    np.testing.assert_allclose(shares.mean(0), expected, atol=0.004)
    np.testing.assert_allclose(shares.var(0), expected * (1 - expected) / 100, rtol=0.12, atol=2e-6)


@pytest.mark.parametrize(
    ("study", "keys", "message"),
    [
        ("albacore", {}, "cannot make for the production model"),
        ("flatfish", {}, "cannot make for this kind of population"),
        ("codlike", {}, "Set length_samples.growth"),
        (None, {"length_samples": {"class_width": 0.01}}, "7,000 classes"),
        (None, {"length_samples": {"first_age": 0}}, "has its own ages"),
        (None, {"procedures": {"rfb": {"rule": {"Linf": 500}}}}, "Give both in one unit"),
        (
            None,
            {"procedures": {"rfb": {"rule": {"itrigger": 1, "w": 2}}}},
            "w would have no effect",
        ),
        (None, {"procedures": {"rfb": {"estimator": "shortcut"}}}, "uses no estimate"),
    ],
)
def test_what_cannot_work_is_refused_by_name(study, keys, message):
    stated = {"procedures": STUDY["procedures"], "procedure": "rfb"} if study else STUDY
    with pytest.raises(InputError, match=message):
        open_experiment(study, stated, keys)


def test_lengths_are_sampled_only_for_a_procedure_that_reads_them():
    without = {
        "procedures": {"chr": {"rule": {"harvest_rate_years": 5}}},
        "procedure": ["rb", "chr"],
    }
    assert open_experiment(None, STUDY, without).scenarios["base"].length_samples is None
    assert open_experiment(None, STUDY).scenarios["base"].length_samples.fish == 500
    keys = {
        "population": pair,
        "length_samples": {"growth": GROWTH},
        "procedures": {"x": {"rule": "rfb"}},
    }
    with pytest.raises(InputError, match="must be one stock"):
        jaxfish.mse(**keys)


@pytest.mark.slow
def test_sampling_lengths_changes_no_other_random_number(replicate):
    _, record, data = recorded(None, STUDY | {"procedure": "rb"})
    assert CATCH_LENGTHS not in data
    for name in "tac", "biomass":
        np.testing.assert_allclose(record[name][0], replicate[1][name][1], rtol=1e-12)


@pytest.mark.slow
def test_a_fitted_model_s_lengths_follow_its_catch_at_age():
    growth = {"linf": 120, "k": 0.25}
    keys = {"years": 4, "procedures": {"rfb": {"rule": "rfb", "index": "Spring"}}}
    runner, record, data = recorded(
        "codlike", keys | {"length_samples": {"growth": growth, "fish": "all"}}
    )
    caught, classes = np.exp(data[CATCH][0]), runner.operating.lengths.classes
    at_age = 120 * (1 - np.exp(-0.25 * (np.arange(1, 7) + 0.5)))
    ratio = (data[CATCH_LENGTHS][0] @ (classes + 1)) / (caught @ at_age / caught.sum(1))
    assert np.nanmedian(ratio) == pytest.approx(1, abs=0.02)
    assert np.isfinite(record["tac"]).all()
    assert not record["fallback"].any()


@pytest.mark.slow
def test_a_catch_at_age_model_gives_the_lengths_of_its_predicted_catch():
    world, growth = World(), {"linf": 80, "k": 0.2, "t0": -0.5}
    keys = {"years": 2, "procedures": {"x": {"rule": "lbi"}}}
    keys["length_samples"] = {"growth": growth, "fish": "all"}
    runner, record, data = recorded(None, world.study(world.observe()) | keys)
    sampling, aged = runner.operating.lengths, data["catch_ages"][0]
    by_fleet = (aged @ sampling.at_age @ sampling.classes).reshape(len(aged), -1)
    means = data[CATCH_LENGTHS][0] @ sampling.classes
    assert np.nanmedian(by_fleet.min(1) / means) < 1.02
    assert np.nanmedian(by_fleet.max(1) / means) > 0.98
    assert not record["fallback"].any()


@pytest.mark.slow
def test_rules_without_lengths_serve_each_of_several_stocks():
    rules = {"rb": {"rule": "rb"}, "chr": {"rule": {"kind": "chr", "harvest_rate_years": 3}}}
    keys = {"population": pair, "years": 3, "procedures": rules}
    _, record, data = recorded(None, keys)
    for stock in 0, 1:
        catch, index = data["catch"][0, :7, stock], data["index"][0, :7, 0, stock]
        tables = {
            "catch": {"year": range(7), "catch": catch},
            "index": {"year": range(7), "index": index},
        }
        for place, keys in enumerate([{"rule": "rb"}, {"rule": "chr", "harvest_rate_years": 3}]):
            sheet = jaxfish.advice(**tables, **keys, previous_advice=float(catch[-1]))
            assert record["tac"][place, 0, stock] == pytest.approx(sheet.advice)


class Steady(jaxfish.Population):
    """A stock that never changes, and whose catch is all of its second age."""

    biomass: jax.Array
    fmsy = bmsy = property(lambda self: self.biomass)

    def catch_at(self, f):
        return f * self.biomass

    def fished(self, catch, key):
        detail = {"caught": catch * np.array([0.0, 1.0])}
        return self, jaxfish.Outcome(*[self.biomass] * 5, self.biomass[None], detail)


@pytest.mark.slow
def test_a_rule_and_an_operating_model_of_your_own_get_lengths():
    def model(key):
        return jax.lax.scan(lambda x, _: x.fished(1.0, None), Steady(jax.numpy.ones(())), length=6)

    def mean_length(now):
        return now.lengths.shares[-1] @ (now.lengths.classes + 0.5)

    samples = {"growth": GROWTH, "fish": "all", "first_age": 3}
    keys = {"population": model, "length_samples": samples, "years": 2, "replicates": 2}
    tac = jaxfish.mse(**keys, procedures={"own": mean_length}).trajectories["tac"]
    mean_over_age_4 = 50 * (1 - (np.exp(-0.18 * 4) - np.exp(-0.18 * 5)) / 0.18)
    np.testing.assert_allclose(tac, mean_over_age_4, rtol=1e-4)


@pytest.mark.slow
def test_the_multiplier_can_be_tuned_by_gradients():
    keys = {"procedure": "rfb", "years": 20, "replicates": 20, "limit": 0.8}
    search = {"risk": 0.2, "steps": 30, "starts": 1, "surface": 7}
    tuned = jaxfish.tune(**STUDY | keys, tune=search)
    best = tuned.summary["parameters"]["multiplier"]["tuned"]
    assert tuned.converged
    assert tuned.summary["gradients"] == "exact"
    assert (
        0.85 < best < 1.1
    )  # A multiplier compounds, so only one near 1 can keep both stock and catch.
