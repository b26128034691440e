"""A fit on a tape has the outputs of the compiled fit, and the work asked for decides between them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfish
from jaxfish.backend.tape.program import running_tapes
from jaxfish.inference import dense, predictive
from jaxfish.inference import fit as fitting
from jaxfish.inference.fit import fit, fit_all
from jaxfish.inference.plausible import plausible
from jaxfish.inference.problem import build_problem
from jaxfish.inference.taped.search import on_tape
from jaxfish.study import study as studies
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases
from tests.inference.test_kalman import YEARS, Linear, kalman, simulated

pytestmark = pytest.mark.tuned
_SWEEP = jax.jit(lambda matrix: dense.sweep(matrix, jnp.diagonal(matrix)))


def leaves(outputs, path=""):
    for name, x in outputs.items():
        yield from leaves(x, f"{path}{name}/") if hasattr(x, "items") else [(path + name, x)]


def assert_same_fit(problem, rtol=1e-6, atol=1e-7, ignored=None):
    assert on_tape(problem) is not None
    taped, compiled = fit(problem), fit(problem, compiled=True)
    assert taped.converged
    assert taped.objective == pytest.approx(compiled.objective, abs=1e-8, rel=0)
    ours, theirs = dict(leaves(taped.outputs)), dict(leaves(compiled.outputs))
    assert ours.keys() == theirs.keys()
    theirs.pop(ignored, None)
    for name, expected in theirs.items():
        found = ours[name]
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype), name
        if name.startswith("errors/"):  # The error of a value that is NaN is never shown.
            is_known = ~np.isnan(theirs[name.replace("errors", "values", 1)])
            found, expected = found[is_known], expected[is_known]
        np.testing.assert_allclose(found, expected, rtol=rtol, atol=atol, err_msg=name)


@pytest.mark.parametrize("integrate", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_correlated_states_with_shared_effects_give_the_compiled_fit(integrate):
    model, data = Linear(True), simulated()
    declared = model.parameters(data)
    if not integrate:  # The joint density has no maximum in the SDs.
        declared |= {
            x: jaxfish.Parameter(declared[x].start, fixed=True) for x in ("shock", "noise")
        }
    assert_same_fit(build_problem(model, data, declared, integrate=integrate))


@pytest.mark.parametrize(
    "name",
    [
        "albacore",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("age_comparison", "codlike", "albacore_continuous")
        ),
    ],
)
def test_each_model_on_a_tape_gives_the_compiled_fit(name):
    assert_same_fit(next(cases(open_study(name))).starts[0])


@pytest.mark.slow
def test_the_length_model_on_a_tape_has_the_compiled_standard_errors_to_a_thousandth():
    # Over 200 steps, rounding leads the two searches to different points within their tolerance.
    problem = next(cases(open_study("anchovy"))).starts[0]
    assert_same_fit(problem, rtol=1e-3, atol=1e-3, ignored="evaluations")


@pytest.mark.parametrize("name", ["age_comparison", "codlike"])
def test_a_model_with_reference_points_fits_on_a_tape_with_this_release_of_jax(name):
    assert on_tape(next(cases(open_study(name))).starts[0]) is not None


def test_the_marginal_likelihood_away_from_the_optimum_is_the_kalman_filter_s():
    data, theta = simulated(), np.array([0.3, -0.4, 0.2, -0.9, 0.1])
    taped = on_tape(build_problem(Linear(True), data))
    with running_tapes():
        found, _ = taped.marginal(theta, np.zeros(64 * 3 + 2))
    assert found == pytest.approx(kalman(theta, data, True)[0], abs=1e-9)


def test_residuals_are_the_same_without_tapes(monkeypatch):
    found = fit(build_problem(Linear(True), simulated()))
    cells = [predictive.Cell("y", (year, 1)) for year in range(6, YEARS // 2)]
    taped = predictive.residuals(found, cells, [True] * len(cells), 1)
    monkeypatch.setenv("JAXFISH_TAPE", "off")
    assert predictive.residuals(found, cells, [True] * len(cells), 1) == pytest.approx(
        taped, abs=1e-7
    )


@pytest.mark.parametrize("name", ["albacore", "linear"])
def test_a_seed_gives_the_same_linear_draws_without_tapes(name, monkeypatch):
    problem = build_problem(Linear(True), simulated())
    found = fit(next(cases(open_study(name))).starts[0] if name == "albacore" else problem)
    source = plausible(found)._replace(linear=True)

    def drawn(replicates):
        return np.array(
            [np.concatenate([x.theta, *x.latent], None) for x in source.draws(3, replicates)]
        )

    taped = drawn(range(60))
    np.testing.assert_array_equal(drawn([57, 2]), taped[[57, 2]])
    monkeypatch.setenv("JAXFISH_TAPE", "off")
    np.testing.assert_allclose(taped, drawn(range(60)), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(
    "name", ["albacore", pytest.param("age_comparison", marks=pytest.mark.slow)]
)
def test_influences_are_the_same_without_tapes(name, monkeypatch):
    def influences():
        table = jaxfish.diagnose(name, diagnose={"checks": ["influence"]}).tables["influence"]
        return table.select_dtypes(float).to_numpy()

    taped = influences()
    monkeypatch.setenv("JAXFISH_TAPE", "off")
    np.testing.assert_allclose(taped, influences(), rtol=1e-6, atol=1e-9)


@pytest.fixture
def compiled_searches(monkeypatch):
    """Return a list of the number of searches in each call of the compiled program."""
    counts, run = [], fitting._PROGRAM.map

    def counted(problems, **options):
        counts.extend([len(problems)] if problems else [])
        return run(problems, **options)

    monkeypatch.setattr(fitting._PROGRAM, "map", counted)
    return counts


def test_many_searches_are_compiled_and_few_are_not_whatever_is_in_the_cache(
    compiled_searches, monkeypatch
):
    starts = next(cases(open_study("albacore"))).starts
    monkeypatch.setattr(fitting, "MOST_ON_TAPE", len(starts))
    few, *_ = fit_all([starts])
    many, _ = fit_all([starts, starts[:1]])
    again, *_ = fit_all([starts])
    assert compiled_searches == [len(starts) + 1]
    assert many.objective == pytest.approx(few.objective, abs=1e-9)
    np.testing.assert_equal(dict(leaves(again.outputs)), dict(leaves(few.outputs)))


def test_a_long_tape_repays_compilation_after_fewer_searches(monkeypatch):
    problem = next(cases(open_study("albacore"))).starts[0]
    monkeypatch.setattr("jaxfish.inference.taped.search.MOST_INSTRUCTIONS", 1e7)
    assert [fitting.repays_compilation(problem, count) for count in (1, 400)] == [False, True]


def test_a_search_that_starts_with_the_hessian_of_a_similar_fit_ends_sooner_at_the_same_point():
    whole, data = fit(build_problem(Linear(True), simulated())), simulated()
    data["y"][-3:] = np.nan
    fewer = build_problem(Linear(True), data)
    fewer = fewer.starting_at({x: whole.get("estimates", x).estimate for x in fewer.fixed_effects})
    (unguided,), (guided,) = fit_all([[fewer]]), fit_all([[fewer]], near=whole)
    assert guided.objective == pytest.approx(kalman(guided.outputs["theta"], data, True)[0])
    assert guided.objective == pytest.approx(unguided.objective, abs=1e-8)
    assert guided.outputs["evaluations"] < unguided.outputs["evaluations"]


def test_only_the_tapes_that_were_used_last_stay_in_memory(monkeypatch):
    from jaxfish.inference.taped import search

    monkeypatch.setattr("jaxfish.backend.tape.program._MOST_BYTES", 0)
    monkeypatch.setattr(search._TAPES, "_compiled", {})
    problems = (
        next(cases(open_study("albacore"))).starts[0],
        build_problem(Linear(True), simulated()),
    )
    objectives = [fit(x).objective for x in problems * 2]
    assert (objectives[:2], len(search._TAPES._compiled)) == (objectives[2:], 1)


def test_a_batch_of_stocks_is_compiled_with_its_checks_of_status(compiled_searches, monkeypatch):
    alone = jaxfish.fit("albacore")
    assert compiled_searches == []
    monkeypatch.setattr(studies, "MOST_STOCKS_ON_TAPE", 0)
    monkeypatch.delattr(fitting, "on_tape")
    assert jaxfish.fit("albacore").objective == pytest.approx(alone.objective, abs=1e-9)
    assert len(compiled_searches) > 1


class Sorting(Linear):
    def series(self, p, state, year):
        return {"x": jnp.sort(state)}


@pytest.mark.slow
def test_a_model_that_a_tape_cannot_hold_is_compiled(compiled_searches, capsys):
    found = fit(build_problem(Sorting(False), simulated()))
    assert compiled_searches == [1]
    assert (
        "must compile the model, which takes longer, because it uses sort"
        in capsys.readouterr().err
    )
    assert found.objective == pytest.approx(kalman(found.outputs["theta"], simulated(), False)[0])


SCALE = 1.0


def scaled(total, x):
    return total + SCALE * x, None


class Scanning(Linear):
    def series(self, p, state, year):
        return {"x": jax.lax.scan(scaled, 0.0, state)[0]}


class AlsoScanning(Scanning):
    pass


def test_a_variable_that_the_body_of_a_scan_reads_is_never_taken_from_jax_s_own_cache(monkeypatch):
    def series(model):
        return fit(build_problem(model(False), simulated())).get("series", "x").estimate

    first = series(Scanning)
    for scale, model in (2.0, Scanning), (3.0, AlsoScanning):
        monkeypatch.setitem(globals(), "SCALE", scale)
        np.testing.assert_allclose(series(model), scale * first, atol=1e-12)


def test_another_value_of_the_variable_is_refused(monkeypatch):
    monkeypatch.setenv("JAXFISH_TAPE", "no")
    with pytest.raises(jaxfish.InputError, match="JAXFISH_TAPE is 'no', but must be on or off"):
        jaxfish.fit("albacore")


def test_a_stored_tape_is_used_and_a_damaged_one_replaced(tmp_path, monkeypatch):
    from jaxfish.backend.tuned import recording
    from jaxfish.inference.taped import search

    monkeypatch.setenv("JAXFISH_CACHE", str(tmp_path))
    problem, recorded, record = next(cases(open_study("albacore"))).starts[0], [], recording.record
    monkeypatch.setattr(recording, "record", lambda *x: recorded.append(1) or record(*x))

    def as_in_a_new_process():
        monkeypatch.setattr(search._TAPES, "_compiled", {})
        return fit(problem).objective, len(recorded)

    objective, _ = as_in_a_new_process()
    assert as_in_a_new_process() == (objective, 1)
    tape = max(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    tape.write_bytes(tape.read_bytes()[:-100])
    assert (as_in_a_new_process(), as_in_a_new_process()) == ((objective, 2),) * 2


@given(st.integers(0, 10**6), st.sampled_from([-2.0, 0.0, 8.0]))
def test_the_inverse_in_numpy_raises_the_same_pivots_as_the_traced_one(seed, shift):
    rng = np.random.default_rng(seed)
    half, units = rng.normal(size=(5, 5)), np.exp(3 * rng.normal(size=5))
    matrix = (half + half.T + shift * np.eye(5)) * units * units[:, None]
    for found, expected in zip(dense.invert_in_numpy(matrix), _SWEEP(matrix), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)
