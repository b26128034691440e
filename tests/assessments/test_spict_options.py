"""SPiCT's options, against its stored fits, against closed forms and against simulated truth."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxfish
from benchmarks import peers, spict
from benchmarks import spict_stocks as stocks
from jaxfish.assessments.continuous_production import columns, seasons
from jaxfish.assessments.continuous_production.model import model_of
from jaxfish.assessments.continuous_production.status import STATUS_RULES
from jaxfish.inference.fit import fit
from jaxfish.inference.robust import ContaminatedNormal
from jaxfish.results.saving import fingerprint
from jaxfish.study import bundled
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases

CATCH, INDEX = (
    pd.read_csv(bundled.folders()["albacore_continuous"] / f"{x}.csv") for x in ("catch", "index")
)
FITTED = "albacore_effort_and_index", "mako_robust", "simulated_mixed_spans"


def albacore(options=(), **keys):
    """Albacore in steps of half a year, whose tapes are quick to record."""
    keys = {"catch": CATCH, "index": INDEX, "spict": {"dteuler": 0.5, **dict(options)}} | keys
    return next(cases(open_study(None, {"starts": 1} | keys)))


def unmoved(case):
    """The fit at a case's initial values."""
    problem = case.starts[0]
    return fit(dataclasses.replace(problem, plan=problem.plan._replace(budget=1, rounds=1)))


def assert_equals_spict(name, case, found):
    gaps = spict.gaps(name, case, found)
    assert all(gaps[x] < limit / 5 for x, limit in peers.LIMITS.items()), gaps


@pytest.mark.slow
@pytest.mark.parametrize("name", spict.CASES)
def test_spicts_parameters_give_its_objective_series_and_errors(reference, name):
    case = next(cases(spict.at_stored_parameters(name)))
    assert_equals_spict(name, case, unmoved(case))


@pytest.mark.parametrize("name", FITTED)
def test_the_default_start_reaches_spicts_fit(reference, name):
    case = next(cases(spict.study(name, {"starts": 1})))
    found = fit(*case.starts)
    assert found.converged
    assert_equals_spict(name, case, found)


def test_the_seasonal_basis_and_the_smoothed_covariate_are_rs(reference):
    basis = pd.read_csv(spict.FOLDER / "baltic_cod_full" / "spline_basis.csv").iloc[:16, 1:]
    np.testing.assert_allclose(seasons.cyclic_basis(4, 3, 16), basis, atol=1e-12)
    theirs = pd.read_csv(spict.FOLDER / "albacore_covariate" / "states.csv")["covariate"]
    (covariate,) = model_of(next(cases(spict.study("albacore_covariate"))).starts[0]).productivity
    np.testing.assert_allclose(covariate.values.ravel()[: len(theirs)], theirs, atol=1e-8)


@given(st.sampled_from([2, 4]), st.integers(1, 3), st.integers(4, 32))
def test_a_seasonal_basis_sums_to_one(count, order, steps):
    basis = seasons.cyclic_basis(count, order, steps)
    assert basis.min() >= 0
    np.testing.assert_allclose(basis.sum(1), 1)


def test_a_study_without_options_keeps_its_fingerprint():
    """Fits that the first releases saved are found again by this hash."""
    plain = next(cases(open_study("albacore_continuous")))
    assert fingerprint(plain, "mle").startswith("28a1262929b42f16")
    spelt_out = {"catch": CATCH.assign(span=1, stdevfac=1), "spict": {"seasontype": 1, "mapq": 1}}
    same = next(cases(open_study("albacore_continuous", spelt_out)))
    assert fingerprint(same, "mle") == fingerprint(plain, "mle")


def test_each_option_changes_the_fingerprint():
    options = [{}, {"efforttype": 2}, {"effortmodel": "OU"}, {"robflagc": 1}, {"robflagi": 1}]
    options += [{x: year} for x in ("sdfsplityear", "regime_starts") for year in (1978, 1980)]
    assert len({fingerprint(albacore(x), "mle") for x in options}) == len(options)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(1, 18)), min_size=12, max_size=20))
def test_each_period_is_laid_out_over_its_own_steps(gaps_and_lengths):
    """The steps that a slot covers, with those carried from earlier years, are those of its period."""
    gaps, lengths = np.array(gaps_and_lengths).T + np.array([[0], [1]])
    starts = np.cumsum(gaps + lengths) - lengths
    catch = pd.DataFrame({"time": 1967 + starts / 4, "span": lengths / 4, "catch": 1.0 + starts})
    keys = {"catch": catch, "index": INDEX[:4], "spict": {"dteuler": 0.25}}
    study = open_study(None, keys)
    data = columns.laid_out(study.stocks[0], study.settings).columns
    covered = {}
    for row, slot in np.argwhere(np.isfinite(data["log_catch"])):
        first, end = (data[x][row, slot] for x in ("catch_from", "catch_to"))
        steps, year = [*4 * row + np.arange(max(first, 0), end)], row
        assert end <= 8
        while first < 0:
            year -= 1
            first = data["catch_carried_from"][year]
            steps += [*4 * year + np.arange(max(first, 0), 4)]
        covered[round(np.exp(data["log_catch"][row, slot])) - 1] = sorted(steps)
    assert covered == {a: [*range(a, a + n)] for a, n in zip(starts, lengths, strict=True)}


def test_a_catch_of_five_years_is_fitted_to_the_sum_of_those_years():
    first = pd.DataFrame({"year": [1967], "span": [5], "catch": [CATCH["catch"][:5].sum()]})
    found = fit(*albacore(catch=pd.concat([first, CATCH[5:].assign(span=1)])).starts)
    assert found.converged
    fitted = np.exp(found.get("fitted", "log_catch").estimate[3, 0])
    assert fitted == pytest.approx(found.get("series", "catch").estimate[:5].sum(), rel=1e-4)
    assert fitted == pytest.approx(first["catch"][0], rel=0.02)


@given(st.floats(-60, 60), st.floats(0.05, 0.99), st.floats(1, 30))
def test_the_robust_density_is_the_mixture_of_two_normals(value, share, factor):
    mixture = ContaminatedNormal(1.0, 0.5, share, factor)
    parts = [stats.norm(1, sd).logpdf(value) for sd in (0.5, 0.5 * factor)]
    expected = np.logaddexp(np.log(share) + parts[0], np.log1p(-share) + parts[1])
    assert float(mixture.log_prob(value)) == pytest.approx(expected)


def test_robust_errors_are_drawn_from_their_density():
    mixture = ContaminatedNormal(np.zeros(20_000), 1.0, 0.8, 5.0)
    draws = np.asarray(mixture.sample(jax.random.key(0)))
    test = stats.kstest(draws, lambda x: 0.8 * stats.norm.cdf(x) + 0.2 * stats.norm.cdf(x / 5))
    assert test.pvalue > 0.01
    assert draws.var() == pytest.approx(float(mixture.variance[0]), rel=0.1)


def test_each_prior_on_a_parameter_adds_its_density_as_in_spict():
    """At fixed parameters, such priors leave the states alone. Five of them replace vague ones."""
    ini = {"logn": 0.5, "logK": 5.3, "logm": 3.0, "logq": -1.0, "logsdb": -2.0, "logsdc": -2.5}
    ini |= {"logsdi": -2.2, "logsdf": -1.0}
    n = np.exp(0.5)
    values = ini | {"logalpha": -0.2, "logbeta": -1.5, "BmsyB0": n ** (1 / (1 - n))}
    values["logr"] = 3.0 - 5.3 + 0.5 * n / (n - 1)
    priors = {name: [x + 0.3, 0.5] for name, x in values.items()} | {"logngamma": [3, 4, 1]}
    off = {name: [0, 0, 0] for name in ("logn", "logalpha", "logbeta")}
    held = {"ini": ini, "phases": dict.fromkeys(ini, -1)}
    with_priors, without = (
        unmoved(albacore(held | {"priors": x})).objective for x in (priors, off)
    )
    added = -len(values) * stats.norm(0.3, 0.5).logpdf(0) - stats.gamma(3, scale=0.25).logpdf(0.5)
    removed = -stats.norm([np.log(2), 0, 0], 10).logpdf([0.5, -0.2, -1.5]).sum()
    assert with_priors - without == pytest.approx(added - removed, abs=1e-6)


def test_a_tight_prior_holds_a_state_at_its_time():
    priors = {"logB": [np.log(90), 1e-3, 1, 1980.5], "logBBmsy": [0.4, 1e-3, 1, 1970]}
    priors |= {"logF": [np.log(0.4), 1e-3, 1, 1988.5], "logbkfrac": [-0.1, 1e-3, 1]}
    found = fit(*albacore({"priors": priors}).starts)
    depletion, log_f = found.outputs["latent"]["chain"].reshape(-1, 2, 2).transpose(1, 0, 2)
    capacity = found.get("estimates", "K").estimate
    assert capacity * np.exp(depletion[13, 1]) == pytest.approx(90, rel=1e-3)
    assert found.get("series", "b_bmsy").estimate[3] == pytest.approx(np.exp(0.4), rel=1e-3)
    assert [log_f[21, 1], depletion[0, 0]] == pytest.approx([np.log(0.4), -0.1], abs=1e-3)


def test_the_prior_on_f_over_fmsy_counts_twice():
    case = albacore({"priors": {"logFFmsy": [0, 0.01, 1, 1985]}})
    value, error = (x[18] for x in fit(*case.starts).get("series", "f_fmsy")[:2])
    assert error / value == pytest.approx(0.01 / 2**0.5, rel=0.01)
    assert "counted twice" in case.notes[-1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 7))
def test_a_random_mixture_of_options_recovers_the_truth(seed):
    """The benchmark fits seeds 0 to 11. The first does not converge, for the cause in the next test."""
    stock = stocks.simulated(seed, **stocks.random_options(seed))
    case = next(cases(open_study(None, stock.keys)))
    found = fit(*case.starts)
    assert found.converged
    errors = spict.standardised_errors(stock, case, found)
    assert np.abs([*errors["biomass"], errors["MSY_deterministic"], errors["K"]]).max() < 3.5
    assert np.mean(np.abs([errors[name] for name in stock.truth]) < 1.96) > 2 / 3


def test_a_refit_for_the_check_of_status_keeps_the_dates_of_its_regimes():
    """With a late index, one such refit leaves out the years before it."""
    case = albacore({"regime_starts": 1982}, index=INDEX[8:])
    alternatives = STATUS_RULES.alternatives(case, unmoved(case))
    shortened = next(x for x in alternatives if "by 1975" in x.assumption).starts[0]
    found = fit(shortened.starting_at({"MSY_deterministic_before": [30.0]}))
    msy = found.get("series", "msy").estimate
    assert (1975 + np.flatnonzero(np.diff(msy)) + 1).tolist() == [1982]


def test_a_cycle_that_the_first_catches_cannot_show_gets_a_caution():
    stock = stocks.simulated(0, **stocks.random_options(0))
    (caution,) = next(cases(open_study(None, stock.keys))).cautions
    assert "No catch or effort shows the season before 1986" in caution


def test_a_table_spict_selects_the_model_and_the_report_shows_what_the_options_add(tmp_path):
    stock = stocks.simulated(6, 20, season="spline", effort=True, productivity="regimes")
    result = jaxfish.fit(**stock.keys, starts=1, out=tmp_path)
    assert (result.summary["model"], result.converged) == ("continuous_production", True)
    assert result.fitted.groupby("series").size().to_dict() == {
        "catch": 40,
        "effort": len(stock.keys["effort"]),
        "survey1": 20,
        "survey2": 20,
    }
    pattern = result.curves["estimate"].to_numpy()
    assert pattern == pytest.approx([4 / 3, 4 / 3, 2 / 3, 2 / 3], rel=0.05)
    page = (tmp_path / "report.html").read_text()
    assert "<h2>Seasons</h2>" in page
    assert "<h2>Productivity over time</h2>" in page
    assert "Selectivity" not in page
    assert jaxfish.plot(result, "fits").axes[1].get_ylabel() == "Effort"
    assert jaxfish.fit(tmp_path).objective == pytest.approx(result.objective, abs=1e-9)
