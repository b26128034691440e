"""A user's own selectivity and stock-recruit curves, against the built-in ones and closed forms."""

import copy
import math
import subprocess
import sys
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfish
import jaxfish.backend
from jaxfish import CurveParameter, InputError, Selectivity, StockRecruit
from jaxfish.population.recruitment import CURVES
from jaxfish.results.saving import fingerprint
from jaxfish.study import bundled
from jaxfish.study.experiment import open_experiment
from jaxfish.study.study import open_study, revise_study
from jaxfish.workflows.fit.assess import cases
from tests.test_docs import ROOT, run


class Saturating(StockRecruit):
    """Beverton and Holt's curve, written with its slope at the origin. `bend` makes it Shepherd's."""

    def __init__(self, bend=1.0):
        self.bend = bend

    def parameters(self):
        return {"steepness": CurveParameter(0.8, (0.2001, 1.0), description="The user's steepness")}

    def __call__(self, p, depletion):
        inverse_slope = (1 - p["steepness"]) / (4 * p["steepness"])
        return depletion / (inverse_slope + (1 - inverse_slope) * depletion**self.bend)


class Sigmoid(Selectivity):
    """The logistic curve, written as a hyperbolic tangent with a width in place of a slope."""

    def parameters(self, ages):
        return {
            "middle": CurveParameter(2.5, (-3.0, ages[-1]), signed=True),
            "spread": CurveParameter(1.0, (0.05, 20.0), description="The user's spread"),
        }

    def __call__(self, p, ages):
        return (1 + jnp.tanh((ages - p["middle"]) / (2 * p["spread"]))) / 2


# The study's operating model has values for the parameters of the usual selectivity, so it is left out.
AGED = {"operating_model": None}


def recruitment(declared=None, equation=lambda p, x: x ** p["power"], kind=StockRecruit):
    declared = {"power": CurveParameter(0.5, (0.1, 0.9))} if declared is None else declared
    members = {"parameters": lambda *_: declared, "__call__": lambda _, *x: equation(*x)}
    return type("Mine", (kind,), members)()


def selectivity(declared=None, equation=lambda p, x: (x / x[-1]) ** p["power"]):
    return {"series": {"fleet": {"selectivity": recruitment(declared, equation, Selectivity)}}}


def with_derivatives(equilibrium, name):
    def at(x):
        return equilibrium({name: x[0]}, x[1])

    return jax.jit(lambda x: (at(x), jax.grad(at)(x), jax.hessian(at)(x)))


BOTH_WAYS = {
    name: [
        with_derivatives(equilibrium, *curve.parameters())
        for equilibrium in (curve._equilibrium, StockRecruit._equilibrium.__get__(curve))
    ]
    for name, curve in CURVES.items()
}


@pytest.mark.parametrize("name", CURVES)
@given(shape=st.floats(0.25, 0.99), spr=st.floats(0.01, 1.5))
def test_a_numerical_equilibrium_and_its_derivatives_are_the_closed_form(name, shape, spr):
    exact, numerical = (function(np.array([shape, spr])) for function in BOTH_WAYS[name])
    if exact[0] > 1e-4:
        for ours, theirs in zip(numerical, exact, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)
    else:
        assert numerical[0] <= 1.001e-4
        assert np.isfinite(numerical[2]).all()


DEPENSATORY = jax.jit(
    recruitment(equation=lambda p, x: (1 + p["b"]) * x**2 / (p["b"] + x**2))._equilibrium
)


@given(b=st.floats(0.01, 0.5), spr=st.floats(0.05, 1.2))
def test_under_depensation_the_equilibrium_is_the_stable_one(b, spr):
    half = spr * (1 + b) / 2  # The equilibria are the roots of x^2 - 2 half x + b.
    equilibrium = DEPENSATORY({"b": b}, spr)
    if half**2 < b:
        assert equilibrium <= 0
    elif half**2 > 1.003 * b:  # Closer to the fold, the two roots lie within one step of the grid.
        assert equilibrium == pytest.approx(half + math.sqrt(half**2 - b), rel=1e-10)


def test_a_stock_that_grows_without_limit_has_no_equilibrium():
    assert np.isnan(recruitment(equation=lambda p, x: x)._equilibrium({}, jnp.array(1.2)))


def power(*arguments, **options):
    return recruitment({"power": CurveParameter(*arguments, **options)})


ONE = CurveParameter(0.5, (0.1, 0.9))
WRONG = {
    "with brackets": {"recruitment": Saturating},
    "not an instance of a subclass of jaxfish.StockRecruit": {"recruitment": Sigmoid()},
    "not an instance of a subclass of jaxfish.Selectivity": {
        "series": {"fleet": {"selectivity": lambda p, ages: ages}}
    },
    "must define this method": {"recruitment": StockRecruit()},
    "a jaxfish.CurveParameter for each": {"recruitment": recruitment({"power": 0.5})},
    "use this name": {"recruitment": recruitment({"R0": ONE})},
    "between rising bounds": {"recruitment": power(2.0, (0.1, 0.9))},
    "must be finite numbers": {"recruitment": power(0.5, (0.1, np.inf))},
    "signed=True": {"recruitment": power(0.5, (0.0, 0.9))},
    "give median and cv": {"recruitment": power(0.5, (0.1, 0.9), prior={"median": 0.5})},
    "fixed must be True or False": {"recruitment": power(0.5, (0.1, 0.9), fixed=0.8)},
    "signed must be True or False": {"recruitment": power(0.5, (0.1, 0.9), signed="FALSE")},
    r"line \d+ of test_own_curves.py with KeyError.*one of: other": {
        "recruitment": recruitment({"other": ONE})
    },
    r"Write \*\* for a power": {"recruitment": recruitment(equation=lambda p, x: x ^ p["power"])},
    r"place of min and max\.$": {"recruitment": recruitment(equation=lambda p, x: min(1, x / 0.2))},
    "numpy and math": {"recruitment": recruitment(equation=lambda p, x: math.sqrt(x))},
    "needs the word return": {"recruitment": recruitment(equation=lambda p, x: None)},
    "Use jax.numpy": {"recruitment": recruitment(equation=lambda p, x: np.power(x, p["power"]))},
    "jnp.where": {"recruitment": recruitment(equation=lambda p, x: x if p["power"] > 0 else 1)},
    "one value for each": {"recruitment": recruitment(equation=lambda p, x: 1.0)},
    "must return 1": {"recruitment": recruitment(equation=lambda p, x: 2 * p["power"] * x)},
    "positive recruitment": {"recruitment": recruitment(equation=lambda p, x: 2 * x - 1)},
    "steepness would have no effect.*steepness=None": {"recruitment": recruitment()},
    "between 0 and 1": selectivity(equation=lambda p, ages: ages * p["power"]),
    "Declare them alike": selectivity({"a50": ONE}, lambda p, ages: 0 * ages + p["a50"]),
    "both this curve and a selectivity": {
        "recruitment": recruitment(),
        "steepness": None,
        **selectivity(),
    },
    "Did you mean power": {"recruitment": recruitment(), "steepness": None, "fixed": {"powr": 0.3}},
    "between 0.1 and 0.9": {"recruitment": recruitment(), "steepness": None, "fixed": {"power": 3}},
    "must be given there again": {"recruitment": "<Saturating(bend=1.0)>"},
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_curve_is_refused_with_its_cause(message):
    with pytest.raises(InputError, match=message):
        open_study("age_comparison", WRONG[message])


@pytest.mark.parametrize(
    ("values", "message"),
    [({}, "needs the true power"), ({"power": 2}, "between 0.1 and 0.9"), ({"b": 1}, "called b")],
)
def test_an_operating_model_needs_a_true_value_of_each_parameter(values, message):
    population = {"recruitment": recruitment(), "steepness": None, "values": values}
    with pytest.raises(InputError, match=message):
        open_experiment("interim_snapper", {"population": population})


def test_a_study_with_built_in_curves_is_checked_without_jax():
    code = """import sys, jaxfish
jaxfish.check("age_comparison", case="C8", recruitment="ricker")
jaxfish.check("codlike", recruitment="hockey_stick")
sys.exit("jax" in sys.modules)"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def problem_of(*study):
    return next(cases(open_study(*study)))


def test_the_curves_survive_a_change_of_settings_but_no_study_file_repeats_them():
    curve, mine = Sigmoid(), Saturating()
    study = open_study(
        "age_comparison", AGED, {"recruitment": mine, "series": {"fleet": {"blocks": {9: curve}}}}
    )
    revised = revise_study(study, "Settings", {"sigma_r": 0.3})
    assert revised.settings.recruitment is mine
    assert revised.settings.series["fleet"].blocks[9] is curve
    assert not revised.repeatable
    assert revised.resolved()["recruitment"] == "<Saturating(bend=1.0)>"


def test_a_study_changes_a_curves_parameters_by_name():
    changes = {
        "series": {"fleet": {"selectivity": Sigmoid()}},
        "start": {"middle[fleet]": -1.0},
        "bounds": {"spread": [0.2, 4]},
        "priors": {"spread[fleet]": {"median": 2.0, "log_sd": 0.3}},
    }
    problem = problem_of("age_comparison", AGED, changes).starts[0]
    assert [*problem.values["middle"], *problem.values["spread"]] == pytest.approx([-1, 2])
    assert problem.fixed_effects["spread"].bounds.ravel().tolist() == [0.2, 4]
    assert [x.quantity for x in problem.prior_terms] == ["spread"]


def test_a_shared_name_does_not_bring_another_curves_prior():
    mine = selectivity({"slope": ONE}, lambda p, ages: (ages / ages[-1]) ** p["slope"])
    case = problem_of("age_comparison", AGED, mine, {"default_priors": True})
    (prior,) = (x for x in case.starts[0].prior_terms if x.quantity == "slope")
    assert dict(zip(case.labels["slope"][0], prior.where, strict=True)) == {
        "survey": True,
        "fleet": False,
    }


@pytest.mark.parametrize("study", ["age_comparison", "codlike"])
def test_a_stored_fit_is_not_taken_for_that_of_another_curve(study):
    first, same, other = (
        fingerprint(problem_of(study, {"recruitment": Saturating(bend)}), "mle")
        for bend in (1, 1, 2)
    )
    assert first == same != other


def assert_same_estimates(ours, theirs, names, rel):
    columns = ["estimate", "lower", "upper"]
    assert ours.converged
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-6)
    np.testing.assert_allclose(*(x.estimates.loc[names, columns] for x in (ours, theirs)), rtol=rel)


@pytest.mark.slow
def test_restated_curves_give_the_same_catch_at_age_fit_forecast_and_simulation(tmp_path):
    usual = AGED | {"steepness": "estimate", "priors": {"steepness": {"median": 0.7, "cv": 0.1}}}
    mine = {"recruitment": Saturating(), "series": {"fleet": {"selectivity": Sigmoid()}}}
    theirs = jaxfish.fit("age_comparison", **usual)
    ours = jaxfish.fit("age_comparison", **usual, **mine, out=tmp_path / "fit")
    assert_same_estimates(ours, theirs, ["steepness", "R0", "FMSY", "MSY", "SSB_SPR[40%]"], 1e-4)
    middle, a50 = ours.estimates.loc["middle[fleet]"], theirs.estimates.loc["a50[fleet]"]
    assert middle.tolist() == pytest.approx(a50.tolist(), rel=1e-4)

    report = (tmp_path / "fit" / "report.html").read_text("utf-8")
    assert "s steepness" in report
    assert "s spread" in report
    for folder in tmp_path / "fit", tmp_path / "fit" / "resolved_study":
        with pytest.raises(InputError, match="must be given there again"):
            jaxfish.forecast(folder)

    first, second = (jaxfish.forecast(x, deterministic=True).options for x in (ours, theirs))
    np.testing.assert_allclose(
        first.select_dtypes("number"), second.select_dtypes("number"), 1e-4, 1e-3
    )

    drawn = jaxfish.simulate("age_comparison", **usual, **mine, out=tmp_path / "drawn")
    assert jaxfish.fit(**drawn.study).converged
    with pytest.raises(InputError, match="given from Python"):
        jaxfish.check(tmp_path / "drawn")


@pytest.mark.slow
def test_a_restated_curve_gives_the_same_state_space_fit():
    usual = {"priors": {"steepness": {"median": 0.7, "cv": 0.1}}}
    theirs, ours = (
        jaxfish.fit("codlike", recruitment=x, **usual) for x in ("beverton_holt", Saturating())
    )
    assert_same_estimates(ours, theirs, ["steepness", "R0", "FMSY", "MSY"], 1e-4)


def assert_same_loop(study, theirs, ours, **more):
    keys = {"procedures": {"known": {"estimator": "perfect"}}, "procedure": "known"} | more
    first, second = (
        jaxfish.mse(study, population=x, replicates=2, years=5, **keys).trajectories
        for x in (theirs, ours)
    )
    for name in "biomass", "catch", "f":
        np.testing.assert_allclose(first[name], second[name], rtol=1e-8, atol=1e-12)


@pytest.mark.slow
def test_restated_curves_give_the_same_life_history():
    ages = np.arange(1, 16)
    theirs = {"selectivity": (1 / (1 + np.exp(2 * (3 - ages)))).tolist()}
    ours = {
        "recruitment": Saturating(),
        "selectivity": Sigmoid(),
        "values": {"middle": 3, "spread": 0.5},
    }
    assert_same_loop("interim_snapper", theirs, ours, scenario="base")


@pytest.mark.slow
def test_restated_curves_give_the_same_mixed_fishery():
    written = tomllib.loads((bundled.folders()["flatfish"] / "study.toml").read_text("utf-8"))
    theirs, fleet = written["population"], [*written["population"]["fleets"]][-1]
    name, stock = next(iter(theirs["stocks"].items()))
    stock["male"] = stock["female"]  # Then selectivity by length is one curve by age.
    ours = copy.deepcopy(theirs) | {"recruitment": Saturating()}
    (young, old), (short, long) = stock["growth_ages"], stock["female"]["lengths"]
    k, (half, most) = stock["female"]["k"], stock["gears"][fleet]["lengths"]

    def by_length(p, ages):
        length = short + (long - short) * jnp.expm1(k * (young - ages)) / np.expm1(
            k * (young - old)
        )
        return 1 / (1 + 19 ** ((p["half"] - length) / (most - half)))

    curve = recruitment({"half": CurveParameter(20.0, (1.0, 900.0))}, by_length, Selectivity)
    ours["stocks"][name]["gears"][fleet] |= {
        "lengths": None,
        "selectivity": curve,
        "values": {"half": half},
    }
    assert_same_loop("flatfish", theirs, ours, scenario=next(iter(written["scenarios"])))


@pytest.mark.slow
def test_the_examples_in_the_manual_run():
    names = run(ROOT / "docs" / "own-curves.md")
    cod, aged = names["cod"], names["aged"]
    assert cod.converged
    assert aged.converged
    assert cod.estimates.loc["power", "se"] > 0
    assert aged.estimates.loc["decline_age[fleet]", "estimate"] == 8
    assert aged.estimates.loc["a50[fleet]", "estimate"] == pytest.approx(2, abs=0.2)  # the truth
    assert (names["evaluation"].trajectories["biomass"] > 0).all()


def with_both_curves(**more):
    return (
        AGED
        | {"recruitment": Saturating(1.2), "series": {"fleet": {"selectivity": Sigmoid()}}}
        | more
    )


@pytest.mark.slow
def test_a_retrospective_keeps_the_curves():
    rho = jaxfish.diagnose("age_comparison", **with_both_curves()).mohn_rho
    assert 0 < abs(rho["ssb"]) < 0.2


@pytest.mark.slow
def test_an_assessment_in_the_loop_is_refitted_with_the_true_curve():
    class Bent(Saturating):
        def parameters(self):
            return super().parameters() | {"bend": CurveParameter(1.0, (0.5, 2.0))}

        def __call__(self, p, depletion):
            return Saturating(p["bend"])(p, depletion)

    evaluation = jaxfish.mse(
        "interim_snapper",
        population={"recruitment": Bent(), "values": {"bend": 1.2}},
        scenario="base",
        procedure="annual",
        replicates=2,
        years=4,
    )
    assert evaluation.summary["fits"] == 8
    assert evaluation.converged


@pytest.mark.slow
def test_a_posterior_has_the_curves_parameters():
    sampler = {"chains": 2, "draws": 100, "warmup": 100, "max_thin": 1}
    settings = with_both_curves(initial_deviations="like_recruits", sampler=sampler)
    draws = jaxfish.fit("age_comparison", method="nuts", **settings).posterior
    assert float(draws["posterior"]["middle"].mean()) == pytest.approx(2, abs=0.2)  # the truth


def test_an_error_in_a_steepness_that_does_not_exist_is_refused():
    population = {"recruitment": "hockey_stick", "steepness": None, "values": {"hinge": 0.2}}
    with pytest.raises(InputError, match="steepness_cv: this would have no effect"):
        jaxfish.check("interim_snapper", population=population)
    assert jaxfish.check("interim_snapper", population=population, observation={"steepness_cv": 0})
