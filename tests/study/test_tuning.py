"""Tuning: its gradients against differences, its optima against a search of `mse`'s own results."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxfish
from jaxfish.cli.commands import app
from jaxfish.workflows.tune.rule_evaluator import RuleEvaluator
from jaxfish.workflows.tune.tuning_problem import open_tuning_problem
from tests.stored import FORMAT_1

RATES, NOISE, YEARS = {"slow": 0.3, "fast": 0.6}, 0.15, 30


class Schaefer(jaxfish.Population):
    biomass: jax.Array
    fmsy: jax.Array
    bmsy: float = 50.0

    def catch_at(self, f):
        return jnp.minimum(f, 0.8) * self.biomass

    def fished(self, catch, key):
        b, catch = self.biomass, jnp.minimum(catch, self.catch_at(1.0))
        luck = 0.0 if key is None else NOISE * jax.random.normal(key)
        after = (b + 2 * self.fmsy * b * (1 - b / 100) - catch) * jnp.exp(luck)
        return Schaefer(after, self.fmsy), jaxfish.Outcome(
            b, catch / b, catch, self.bmsy, self.fmsy, b[None]
        )


def population(r):
    def history(key):
        first = Schaefer(jnp.array(50.0), jnp.array(r / 2))
        return jax.lax.scan(lambda x, _: x.fished(x.catch_at(r / 2), None), first, length=5)

    return history


def share(now, rate=0.05):
    return rate * now.stock.biomass


def by_hand(r, rates):
    """The same stock in NumPy, with other random numbers: each rate's total catch, and its risk."""
    rng, b, catch, low = np.random.default_rng(0), np.full((4000, len(rates)), 50.0), 0, 0
    for _ in range(YEARS):
        catch, low = catch + rates * b, low + (b < 25) / YEARS
        b = (b + r * b * (1 - b / 100) - rates * b) * rng.lognormal(0, NOISE, (len(b), 1))
    return catch.mean(0), low.mean(0)


OWN = {
    "population": population(0.3),
    "years": YEARS,
    "replicates": 300,
    "procedures": {"share": {"rule": share, "estimator": "perfect"}},
    "parameters": {"rate": [0, 0.6]},
    "tune": {"steps": 60, "batch": 8, "starts": 2, "surface": 4},
}
GRID = np.linspace(0, 0.6, 121)


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    out = tmp_path_factory.mktemp("tuned")
    return jaxfish.tune(**OWN, risk=0.05, out=out), out


def score(tuning, metric):
    return tuning.scores.query("scenario == 'all' and rule == 'tuned' and metric == @metric")[
        "value"
    ].max()


@pytest.mark.slow
def test_the_optimum_over_weighted_models_is_that_of_a_grid():
    scenarios = {name: {"population": population(r)} for name, r in RATES.items()}
    found = jaxfish.tune(**OWN, scenarios=scenarios, weights={"slow": 3, "FAST": 1})
    utility = 0.75 * by_hand(0.3, GRID)[0] + 0.25 * by_hand(0.6, GRID)[0]
    assert (found.converged, found.problems) == (True, [])
    assert np.interp(found.rule["rate"], GRID, utility) > 0.997 * utility.max()
    assert score(found, "utility") == pytest.approx(utility.max(), rel=0.04)


def test_a_risk_limit_holds_and_binds(limited):
    found, _ = limited
    assert found.converged
    assert score(found, "risk") <= 0.05
    assert 0.02 < np.interp(found.rule["rate"], GRID, by_hand(0.3, GRID)[1]) <= 0.05


def test_the_scores_are_those_of_mse(limited):
    found, _ = limited
    keys = {name: OWN[name] for name in ("population", "years", "replicates")}
    procedures = {"tuned": {"rule": lambda now: share(now, **found.rule), "estimator": "perfect"}}
    table = jaxfish.mse(**keys, procedures=procedures).table(["catch", "p_below_limit"])
    np.testing.assert_allclose(table.iloc[0], [score(found, "catch"), score(found, "risk")])


def test_the_summary_has_the_utility_of_the_rule_and_of_its_start(limited):
    summary = limited[0].summary
    assert summary["utility"] == pytest.approx(score(limited[0], "utility"))
    assert summary["start_utility"] == pytest.approx(by_hand(0.3, np.array([0.05]))[0], rel=0.04)


def test_a_tuning_is_written_and_read_back(limited):
    found, out = limited
    again = jaxfish.load(out)
    assert again.summary == found.summary
    for name in "scores", "surface", "search", "decisions":
        pd.testing.assert_frame_equal(getattr(again, name), getattr(found, name), check_dtype=False)
    assert (out / "report.html").read_text().count("<img") == 4


def test_format_1_opens():
    found = jaxfish.load(FORMAT_1 / "tune")
    assert found.rule["kind"] == "linear"
    assert found.parameters.loc["slope", "tuned"] == found.rule["slope"]
    assert all(jaxfish.plot(found, x).axes for x in ("rule", "surface", "frontier", "search"))


def test_a_limit_that_cannot_be_kept_marks_every_output(tmp_path):
    with pytest.warns(jaxfish.ConvergenceWarning, match="No rule was found"):
        found = jaxfish.tune(**OWN | {"parameters": {"rate": [0.3, 0.6]}}, risk=0.05, out=tmp_path)
    assert found.rule["rate"] == pytest.approx(0.3, abs=0.01)
    assert "NOT CONVERGED" in repr(found)
    assert "NOT CONVERGED" in (tmp_path / "report.html").read_text()
    assert not pd.read_csv(tmp_path / "scores.csv")["converged"].any()


def gradients(study, keys, point, nudge=1e-5):
    rule_evaluator = RuleEvaluator(open_tuning_problem(study, [keys]), 0, 1)
    points = np.array([point], float)
    found = rule_evaluator.slopes(points, [0, 1], 0.02)
    assert not found["failed"].any()
    assert np.abs(found["slopes"]).max(-1).min() > 0
    return found["slopes"], rule_evaluator.differences(points, [0, 1], 0.02, nudge)


def test_the_gradient_with_the_shortcut_is_that_of_differences():
    keys = {"scenario": "OM1", "years": 6, "utility": "averse", "limit": 1.0, "by": "stock"}
    np.testing.assert_allclose(
        *gradients("anchovy_sardine", keys, [0.5, 0.3, 900, 1200]), rtol=1e-5
    )


@pytest.mark.parametrize(
    "assessment",
    [{}, {"process_error": False}],
    ids=["laplace", "no_latent"],
)
@pytest.mark.slow
def test_the_gradient_through_a_fitted_assessment_is_that_of_differences(assessment):
    """The index is the stock's own, so the fits move with the rule."""
    rule = {"kind": "hockey_stick", "trigger": 1.5}
    keys = {"years": 5, "procedures": {"fitted": {"rule": rule}}, "assessment": assessment}
    ours, differences = gradients(
        "albacore",
        keys | {"parameters": {"multiplier": [0, 3], "trigger": [1, 3]}},
        [1.4, 1.5],
        3e-3,
    )
    np.testing.assert_allclose(ours, differences, rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "procedure",
    [
        {"rule": "index_slope", "max_increase": 0.1},
        {"rule": "index_target", "lag": 1},
        {"rule": "forty_ten", "estimator": "shortcut", "interval": 2, "between": "buffered"},
    ],
)
def test_the_gradient_of_each_rule_in_a_life_history(procedure):
    keys = {
        "scenario": "base",
        "years": 6,
        "procedure": "own",
        "procedures": {"own": procedure},
        "baseline": "own",
    }
    np.testing.assert_allclose(*gradients("interim_snapper", keys, [1.1]), rtol=1e-4)


@dataclasses.dataclass
class Fraction:
    rate: float

    def __call__(self, now):
        return self.rate * now.stock.biomass


def test_a_dataclass_is_tuned_to_a_utility_of_your_own():
    keys = OWN | {"procedures": {"own": {"rule": Fraction(0.1), "estimator": "perfect"}}}
    found = jaxfish.tune(**keys, utility=lambda course: -((course["f"] - 0.22) ** 2).sum())
    assert found.rule == pytest.approx({"rate": 0.22}, abs=2e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parameters": {"slop": [0, 1]}}, "slop.*slope"),
        ({"parameters": {"slope": [-1, 1]}}, "at an end of their ranges"),
        ({"parameters": {"slope": [1, 1]}}, "must be the smaller"),
        ({"weights": {"OM7": 1}}, "OM7"),
        ({"utility": "greedy"}, "neutral, averse"),
        ({"risk": 5}, "risk"),
        ({"replicates": 3}, "at least 10"),
        (
            {
                "procedures": {"neutral": {"rule": "constant_f"}},
                "parameters": {"f": [0, 1]},
                "by": "season",
            },
            "linear rule",
        ),
    ],
)
def test_what_cannot_be_tuned_is_refused(keys, message):
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.tune("anchovy_sardine", **keys)


@pytest.mark.slow
def test_the_command_repeats_its_own_folder(tmp_path):
    small = [
        "--set",
        "scenario=OM1",
        "--set",
        "years=5",
        "--set",
        "tune.steps=20",
        "--replicates",
        "10",
    ]
    for study, out, more in ("anchovy_sardine", "a", small), (str(tmp_path / "a"), "b", []):
        assert (
            CliRunner().invoke(app, ["tune", study, "--out", str(tmp_path / out), *more]).exit_code
            == 0
        )
    first, again = (jaxfish.load(tmp_path / x).summary for x in "ab")
    # The overrides of the first run are keys of the study file that the second one reads.
    assert "Overrides" in {x["source"] for x in first.pop("inventory")}
    assert {x["source"] for x in again.pop("inventory")} == {"study.toml"}
    assert first == again
