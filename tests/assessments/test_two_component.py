"""The two-component model's equations, against reference values, plain NumPy, print and invariants."""

import dataclasses
import io

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import sardine
from benchmarks.sardine import NAMES, YEARS
from jaxfish.assessments.two_component import dynamics
from jaxfish.backend.programs import Program
from jaxfish.inference.density import Density
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases

STUDY = "two_component_sardine"
TRUTH, FISHING, CV = sardine.truth()
SEEN = sardine.observed(sardine.course(TRUTH, **FISHING), CV, 0)
TABLES = sardine.tables(TRUTH, FISHING, SEEN)
DATA = "log_november", "log_recruit_survey", "survey_lengths", "catch_lengths", "prevalence"


def _look(problem):
    density, model = Density(problem), problem.model
    p = problem.values | model.derive(problem.values)
    states = density.states(p, density.latent.chain)

    def year(state, row):
        state = density.unravel(state)
        now = model.run_year(p, state, row)
        expected = model.observe(p, state, now.after, row)
        lengths = now.quarters.harvest[..., 2:] * model.caught(now)
        return model.series(p, state, row) | {
            "expected": {name: d.mean for name, d in expected.items()},
            "available": now.quarters.available,
            "by_length": lengths,
            "by_age": now.quarters.harvest[..., 2:]
            * now.quarters.available
            * now.key.by_age(now.selectivity),
            "selectivity": now.selectivity,
            "survey_key": model.schedules.survey_key(p, now.after.timing).by_age(np.ones(44)),
            "penalty": model._penalty(p, state, row),
            "floored": model.floors(p, state, row)["survival from fishing"].any(),
        }

    found = jax.tree.map(lambda x: x[: len(YEARS)], jax.vmap(year)(states, density.years(p)))
    return found | {
        "terms": {name: x.sum() for name, x in density.nlls(p, states).items()},
        "priors": {
            name: density.on_scale(name, d, p[name], at)
            for name, d, at in density.prior_distributions(p)
        },
        "objective": density(density.theta, density.latent),
    }


LOOK = Program(_look, "a look")


def posed(values=None, tables=TABLES, **changes):
    problem = next(cases(open_study(STUDY, tables, changes))).starts[0]
    given = {name: x for name, x in (TRUTH | (values or {})).items() if name in problem.values}
    for name, x in given.items():
        x = np.array(x, float)
        given[name] = np.concatenate([x, 0 * x[:1]]) if name in problem.yearly else x
    return dataclasses.replace(problem, values=problem.values | given)


def look(*arguments, **changes):
    return LOOK.map([posed(*arguments, **changes)])[0]


def caught(factors):
    """The tables with each column of catch, or each quarter's, times a factor."""
    catch = TABLES["catch"].copy()
    catch.iloc[:, 3:] *= factors(catch)
    samples = TABLES["compositions"].merge(catch.iloc[:, :4], how="left")
    kept = samples.pop("directed") != 0
    return TABLES | {"catch": catch, "compositions": samples[kept]}


@pytest.fixture(scope="module")
def baseline():
    return look()


@pytest.fixture(scope="module")
def theirs(reference):
    p, fishing, cv = sardine.from_reference(reference)
    tables = sardine.tables(p, fishing, sardine.observed(sardine.course(p, **fishing), cv, 0))
    return look(p, tables), lambda name: pd.read_csv(reference / "sardine" / f"{name}.csv")


def test_the_numbers_are_the_references(theirs):
    found, read = theirs
    expected = read("simulated_expected_numbers")[["uninfected", "infected"]].to_numpy()
    assert found["_numbers"] == pytest.approx(
        expected.reshape(-1, 2, 6, 2).swapaxes(2, 3), rel=1e-7
    )

    yearly = read("simulated_truth_annual").iloc[1:]
    pairs = {
        "biomass": "component_biomass",
        "ssb": "component_ssb",
        "directed_kt": "component_catch",
    }
    pairs = {name: found[ours] for name, ours in pairs.items()}
    pairs["november_index"], pairs["recruit_index"] = (
        np.exp(found["expected"][x]) for x in DATA[:2]
    )
    for name, ours in pairs.items():
        expected = yearly[[f"{name}_{x}" for x in NAMES]].to_numpy()
        assert ours[expected >= 0] == pytest.approx(expected[expected >= 0], rel=1e-7)
    assert found["component_effective_ssb"][:, 0] == pytest.approx(
        yearly["ssb_effective_west"], rel=1e-7
    )
    rates = read("simulated_truth_quarterly")[["f_bycatch_age0", "f_bycatch_age1", "f_directed"]]
    assert found["_harvest"].reshape(-1, 3) == pytest.approx(rates.to_numpy(), rel=1e-7)


def test_the_lengths_are_the_references(theirs):
    found, read = theirs
    groups = read("simulated_expected_lengths").groupby(
        ["year", "component", "kind", "quarter"], dropna=False
    )
    assert len(groups) > 50
    for (year, component, kind, quarter), rows in groups:
        name = {"survey": "survey_lengths", "commercial": "catch_lengths"}.get(kind, kind)
        slot = NAMES.index(component) + (2 * int(quarter - 1) if kind == "commercial" else 0)
        ours = found["expected"][name][year - YEARS[0], slot]
        least = 1.1e-10 if kind == "prevalence" else 1e-12  # which is kept clear of 0
        assert ours == pytest.approx(rows["value"].to_numpy(), rel=1e-7, abs=least)


NEWS = np.random.default_rng(1).normal(0, 0.1, (2, len(YEARS)))
VARIANTS = {  # the values that each needs, and the arguments of `course` and `terms`
    "S_HS": ({}, {}, {}),
    "S_M": ({"juvenile_m": 1.2, "adult_m": 1.2}, {}, {}),
    "S_5": ({}, {"plus_group": False}, {}),
    "S_mov1": ({}, {"august": ("infection", "movement")}, {}),
    "S_mov2": ({}, {"august": ("movement",)}, {}),
    "S_sur": ({}, {}, {"yearly": ["survey_lengths"]}),
    "S_com": ({}, {}, {"yearly": ["catch_lengths"]}),
    "S_prev": ({}, {}, {}),
    "S_k0.6": ({"acoustic_bias": 0.6}, {}, {}),
    "S_lamR": ({}, {}, {"extra": (0, 0.02)}),
    "S_lamN": ({}, {}, {"extra": (0.02, 0)}),
    "S_weight": ({}, {}, {"weights": (0.3 * 0.0835, 0.3 * 0.02)}),
    "S_Mpulse": ({}, {"pulse": (2000, 2005)}, {}),
    "S_DD": (
        {"m_density": 0.01, "m_rho": 0.6, "juvenile_m_news": NEWS[0], "adult_m_news": NEWS[1]},
        {},
        {},
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_has_the_printed_objective(name):
    values, manner, weighing = VARIANTS[name]
    larger = {
        x: TRUTH[x] + 1 for x in ("log_recruits", "log_first_recruits")
    }  # so that no cap acts
    p, seen = TRUTH | larger | {"first_age_1": [5, 2]} | values, dict(SEEN)
    changes = {"juvenile_m_sd": 0.1, "adult_m_sd": 0.2} if name == "S_DD" else {}
    for x in ("tested", "infected") * (name == "S_prev"):
        seen[x] = np.stack([SEEN[x][:, 0], SEEN[x][:, 1:].sum(1)], 1)
    made = sardine.course(p, **FISHING, **manner)
    found, expected = look(p, case=name, **changes), sardine.terms(p, made, seen, **weighing)
    assert found["_numbers"] == pytest.approx(made["numbers"], rel=1e-9)
    rounded = 1e-4 if "yearly" in weighing else 1e-7  # the limits on the SD have rounded corners
    assert [found["terms"][x] for x in DATA] == pytest.approx([*expected.values()][:5], rel=rounded)
    more = sum(found["priors"][f"{x}_m_news"] for x in ("juvenile", "adult")) if changes else 0
    assert found["objective"] - more == pytest.approx(sum(expected.values()), abs=1000 * rounded)


@given(st.integers(0, 10**6), st.floats(0, 1), st.floats(0, 1))
@settings(max_examples=10)
def test_infection_and_movement_conserve_fish(seed, infection, movement):
    numbers = np.random.default_rng(seed).exponential(size=(2, 2, 6))
    infected, moved = (
        np.asarray(dynamics.infect_and_move(numbers, *x))
        for x in ((infection, 0.0), (0.0, movement))
    )
    assert infected.sum(1) == pytest.approx(numbers.sum(1))
    assert moved.sum(0) == pytest.approx(numbers.sum(0))
    assert infected[:, 0] == pytest.approx(numbers[:, 0] * [[1 - infection], [1]])
    assert moved[0] == pytest.approx(numbers[0] * (1 - movement))


def cohorts(found):
    """Each one's numbers in a November and in the next, the last being of both oldest ages."""
    numbers = found["_numbers"].sum((1, 2))
    return np.add.reduceat(numbers[:-1], range(5), 1), numbers[1:, 1:]


def test_a_cohort_loses_only_its_natural_deaths_and_its_catch():
    problem = posed()
    unfished = dataclasses.replace(
        problem, columns=problem.columns | {"catch": 0 * problem.columns["catch"]}
    )
    before, after = cohorts(LOOK.map([unfished])[0])
    assert after == pytest.approx(before * np.exp(-1), rel=1e-12)

    found = look({"juvenile_m": 0, "adult_m": 0})
    taken = found["by_age"].sum((1, 2))
    taken[:, :2] += FISHING["catch"][..., :2].sum((1, 2))
    before, after = cohorts(found)
    assert before - after == pytest.approx(
        np.add.reduceat(taken[1:], range(5), 1), rel=1e-9, abs=1e-12
    )


def test_the_catch_is_taken_exactly(baseline):
    directed, bycatch = FISHING["catch"][..., 2], FISHING["catch"][..., :2]
    assert baseline["by_age"].sum(-1) == pytest.approx(directed, rel=1e-12)
    assert baseline["by_length"].sum(-1) == pytest.approx(directed, rel=1e-12)
    harvest = baseline["_harvest"][..., :2]
    assert baseline["available"][..., :2] * harvest / (1 - harvest) == pytest.approx(
        bycatch, rel=1e-12
    )
    assert not baseline["penalty"].any()


def test_a_catch_past_the_stock_is_capped_penalised_and_flagged():
    found = look({x: TRUTH[x] - 3 for x in ("log_recruits", "log_first_recruits")})
    assert found["_harvest"].max() <= 0.95 < found["_asked"].max()
    assert found["_numbers"].min() >= 0
    assert found["floored"].any()
    assert (found["penalty"][found["floored"]] > 1).all()
    assert np.isfinite(found["objective"])


def test_the_parasite_only_tags_fish(baseline):
    other = look({"infection": TRUTH["infection"] / 2})
    changed = [x for x in DATA if abs(other["terms"][x] - baseline["terms"][x]) > 1e-9]
    assert changed == ["prevalence"]
    infected = baseline["_numbers"][:, :, 1]
    assert not infected[YEARS < 2008].any()
    assert not infected[..., 0].any()
    assert infected[YEARS >= 2008, :, 1:].all()
    assert not look({"movement": 0 * YEARS})["_numbers"][:, 1, 1].any()


def test_a_west_cohort_escapes_infection_at_each_birthday(baseline):
    west = baseline["_numbers"][:, 0]
    for age in range(1, 5):
        escaped = np.lib.stride_tricks.sliding_window_view(1 - TRUTH["infection"], age).prod(1)
        assert (west[:, 0, age] / west[..., age].sum(1).clip(1e-300))[5:] == pytest.approx(
            escaped[6 - age :]
        )


def test_without_movement_the_west_is_a_single_stock():
    tables = {
        x: own.query("component == 'west'").drop(columns="component") for x, own in TABLES.items()
    }
    own = {k: np.array(x)[..., :1] for k, x in TRUTH.items() if np.shape(x)[-1:] == (2,)}
    own |= {
        "l50_past_dome": TRUTH["l50_past_dome"][:4],
        "movement": 0 * YEARS,
        "infection": 0 * YEARS,
    }
    single, west = look(own, tables, single_stock=True), look({"movement": 0 * YEARS})
    assert single["_numbers"][:, 0].sum(1) == pytest.approx(
        west["_numbers"][:, 0].sum(1), rel=1e-12
    )
    for name in DATA[:4]:
        assert single["expected"][name] == pytest.approx(
            west["expected"][name][:, ::2], rel=1e-9, abs=1e-14
        )
    assert single["component_effective_ssb"] == pytest.approx(single["component_ssb"])
    assert single["terms"]["prevalence"] == 0


def test_moving_in_august_differs_only_through_the_last_quarters_catch(baseline):
    tables = caught(lambda x: (x[["quarter"]] != 4).to_numpy() * 1.0)
    usual, first, second = (
        look(None, tables, case=x)["_numbers"] for x in ("S_HS", "S_mov1", "S_mov2")
    )
    assert first == pytest.approx(usual, rel=1e-12)
    assert second.sum(2) == pytest.approx(usual.sum(2), rel=1e-12)
    assert second[:, 1, 1].sum() < 0.9 * usual[:, 1, 1].sum()
    assert (
        1e-3
        < np.abs(look(case="S_mov1")["component_biomass"] / baseline["component_biomass"] - 1).max()
        < 0.2
    )


def test_shares_sum_to_one(baseline):
    for name in "survey_lengths", "catch_lengths":
        assert baseline["expected"][name].sum(-1) == pytest.approx(1, rel=1e-12)
    assert baseline["selectivity"].max(-1) == pytest.approx(1)
    assert baseline["survey_key"][..., 1:] == pytest.approx(1, rel=1e-6)
    shifts = sardine.autocorrelated(TRUTH["timing_news"], TRUTH["timing_rho"])
    above_zero = [[sardine.key(TRUTH, j, [x] * 6, 0, 0)[0].sum() for j in range(2)] for x in shifts]
    assert baseline["survey_key"][..., 0] == pytest.approx(np.array(above_zero), rel=1e-9)
    assert baseline["survey_key"][..., 0].min() < 0.5


def test_growth_passes_through_its_lengths_and_has_no_kink():
    schedules = posed().model.schedules
    p = {"length_at_1": np.full(2, 14.5), "growth_to_3": np.full(2, 5.1), "k": np.full(2, 1.1)}
    ages = np.array([0, 0.125, 0.5, 1, 3, 0.5 - 1e-6, 0.5 + 1e-6])
    west, south = np.asarray(schedules.length(p, ages, 0.0))
    assert west[:5] == pytest.approx([1.798885, 4.617351, 10.294418, 14.5, 19.6], abs=1e-6)
    assert west[2] - west[5] == pytest.approx(west[6] - west[2], rel=1e-4)
    assert south[2:5] == pytest.approx(west[2:5])
    assert south[0] == pytest.approx(sardine.mean_length(p, 1, 0, 0))


@pytest.mark.parametrize("name", ["S_BH", "S_R", "S_0.2", "S_0.4", "S_mat", "S_sig"])
def test_what_is_worked_out_afterwards_leaves_the_objective_alone(baseline, name):
    found = look(case=name)
    assert found["objective"] == baseline["objective"]
    assert found["component_effective_ssb"].sum(1) == pytest.approx(found["ssb"], rel=1e-12)
    same = np.allclose(found["component_effective_ssb"], baseline["component_effective_ssb"])
    assert same == (name in ("S_BH", "S_R", "S_sig"))


def test_more_fish_and_less_bias_give_the_same_likelihoods(baseline):
    tables = caught(lambda _: 3.0) | {
        "index": TABLES["index"].eval("catch_before = 3 * catch_before")
    }
    values = {x: TRUTH[x] + np.log(3) for x in ("log_recruits", "log_first_recruits")}
    values |= {"first_age_1": np.multiply(TRUTH["first_age_1"], 3), "acoustic_bias": 0.77 / 3}
    scaled = look(values, tables)["terms"]
    for name in DATA:
        assert scaled[name] == pytest.approx(baseline["terms"][name], rel=1e-10)


@pytest.mark.parametrize(
    ("bias", "printed"), [(0.77, -1.3), (0.73, -1.4), (0.79, -1.1), (0.6, 0.8)]
)
def test_the_prior_on_the_bias_is_as_printed(bias, printed):
    assert look({"acoustic_bias": bias})["priors"]["acoustic_bias"] == pytest.approx(
        printed, abs=0.05
    )


def test_the_priors_have_the_papers_constants():
    fixed = look({"acoustic_bias": 1.0}, case="S_k1")["priors"]
    assert (fixed["acoustic_bias"], fixed["november_bias"]) == pytest.approx((0, 4.03), abs=0.005)
    calm = {"dome_centre": 0 * YEARS + 10, "movement": 0 * YEARS + 0.5}
    least = look(calm, case="S_DD", juvenile_m_sd=0.1, adult_m_sd=0.2)["priors"]
    assert least["dome_centre"] + 36 * np.log(10) == pytest.approx(
        115.97, abs=0.005
    )  # it is in mm there
    assert (least["juvenile_m_news"], least["adult_m_news"]) == pytest.approx(
        (-49.81, -24.86), abs=0.005
    )
    assert least["movement"] == pytest.approx(
        -1.07, abs=0.005
    )  # so the printed -30.8 has another constant


def test_the_printed_objectives_are_sums_of_the_same_terms(reference, baseline):
    table = pd.read_csv(reference / "sardine" / "table1_results.csv")
    table = table.pivot_table("mode", "variant", "quantity").dropna(subset="nll")
    assert len(table) == 16
    assert table.filter(like="nll_").sum(axis=1).to_numpy() == pytest.approx(table["nll"], abs=0.11)
    assert (
        (table["objective"] - table["nll"] - table.filter(like="prior_").sum(axis=1))
        .between(0.15, 0.85)
        .all()
    )
    assert {*table.index} | {"S_mov2"} < sardine.STUDY["cases"].keys()
    assert len(sardine.STUDY["cases"]) == 1 + 20 + 4
    parts = [*baseline["terms"].values(), *baseline["priors"].values()]
    assert baseline["objective"] == pytest.approx(sum(parts), rel=1e-12)


def test_the_posterior_has_the_papers_parameters_and_the_jacobians_of_its_logits(baseline):
    mode, posterior = posed(), posed(method="nuts")
    counts = [
        sum(np.sum(x.free) for x in own.free_parameters.values()) for own in (mode, posterior)
    ]
    assert counts == [225, 226]  # no sample bears on the last infection
    logits = {
        k: x.constraint
        for k, x in posterior.free_parameters.items()
        if hasattr(x.constraint, "upper_bound")
    }
    del logits["recruit_coverage"]  # whose prior is flat in its logit
    shares = np.hstack(
        [
            (np.array(TRUTH[k]) - x.lower_bound) / (x.upper_bound - x.lower_bound)
            for k, x in logits.items()
        ]
    )
    stretch = np.log(shares * (1 - shares)).sum()
    assert LOOK.map([posterior])[0]["objective"] == pytest.approx(baseline["objective"] - stretch)


def test_the_bundled_data_are_the_simulators():
    for name, table in TABLES.items():
        bundled = pd.read_csv(sardine.FOLDER / f"{name}.csv")
        pd.testing.assert_frame_equal(
            bundled,
            pd.read_csv(io.StringIO(table.to_csv(index=False))),
            check_dtype=False,
            rtol=1e-3,
        )
