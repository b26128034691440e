"""Whatever `simulate` writes, `fit` reads as the same model.

Most tests put a study's own observations in place of the draws. The folder that is written must then
give the very problem that the study gave, and nothing needs to be compiled.
"""

import io
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish import InputError
from jaxfish.assessments.catalogue import MODELS
from jaxfish.results import simulation
from jaxfish.study.study import open_study
from jaxfish.workflows import simulate as generate
from jaxfish.workflows.fit import assess
from tests.jabba import invented_tables

DAB = Path(__file__).parents[1] / "faults" / "asap-negative-link" / "dab_minus1.dat"


def frame(study, name):
    return pd.read_csv(io.BytesIO(open_study(study).tables[name]))


def two_series():
    first = frame("albacore", "index").set_axis(["year", "value"], axis=1)
    return pd.concat([first.assign(series="a"), first[:8].assign(series="b")])


def with_log_sds(study, name, *values):
    table = frame(study, name).drop(columns=["cv", "log_sd"], errors="ignore")
    return {name: table.assign(log_sd=np.resize(values, len(table)))}


def with_idle_fleet():
    catch, biology = frame(DAB, "catch"), frame(DAB, "biology")
    return {
        "catch": pd.concat([catch, catch.assign(fleet="pots", catch=0)]),
        "biology": biology.assign(weight_pots=biology["weight"]),
        "series": {"pots": {"selectivity": "logistic"}},
    }


def narrow_bins():
    """The anchovy's bins, with labels that need more than six digits."""
    table = frame("anchovy", "compositions")
    return table.rename(columns={x: repr(float(x) + 1 / 3) for x in table.columns[3:]})


def small_samples():
    return frame("two_component_sardine", "compositions").assign(sample_size=0.4)


UNUSED_SERIES = {"timing": {"b": 0.5}, "priors": {"q[b]": {"median": 0.3, "log_sd": 1}}}
STUDIES = {
    "production": lambda: ("albacore", {}),
    "a late start": lambda: ("albacore", {"first_year": 1972}),
    "a chosen series": lambda: (
        "albacore",
        {"index": two_series(), "series": ["a"]} | UNUSED_SERIES,
    ),
    "a series that ends early": lambda: (
        "albacore",
        {"index": two_series(), "first_year": 1976} | UNUSED_SERIES,
    ),
    "a vague index": lambda: ("albacore", {"index": two_series().assign(log_sd=2.0)}),
    "continuous": lambda: ("albacore_continuous", {}),
    "continuous, with a late start": lambda: ("albacore_continuous", {"first_year": 1972}),
    "continuous, with a chosen series": lambda: (
        "albacore_continuous",
        {"index": two_series(), "series": ["a"]} | UNUSED_SERIES,
    ),
    "jabba": lambda: ("albacore_jabba", {}),
    "jabba, with sets and auxiliary series": lambda: (
        None,
        invented_tables() | {"jabba": {"sets.q": [2, 1, 2], "q1.prior": [1e-4, 1]}},
    ),
    "jabba, catch only": lambda: (None, {"catch": invented_tables()["catch"], "jabba": {}}),
    "catch at age": lambda: (DAB, {}),
    "catch at age, with settings for biology": lambda: ("age_comparison", {}),
    "catch at age, with some exact values": lambda: (DAB, with_log_sds(DAB, "index", 0.2, 0, 2)),
    "catch at age, with a vague catch": lambda: (DAB, with_log_sds(DAB, "catch", 0.1, 2)),
    "catch at age, with an idle fleet": lambda: (DAB, with_idle_fleet()),
    "catch at age, with fewer ages": lambda: ("age_comparison", {"ages": [1, 8]}),
    "state space, with fewer ages": lambda: ("codlike", {"ages": [1, 4]}),
    "state space": lambda: ("codlike", {}),
    "state space, cut": lambda: (
        "codlike",
        {"first_year": 1995, "series": {"Spring": {"ages": [1, 4]}}},
    ),
    "state space, with a short catch": lambda: (
        "codlike",
        {"series": {"catch": {"ages": [1, 4]}, "Spring": {"ages": [1, 5]}}},
    ),
    "length": lambda: ("anchovy", {}),
    "length, with uneven errors": lambda: (
        "anchovy",
        {"use_cv": True} | with_log_sds("anchovy", "index", 0.2, 0, 2),
    ),
    "length, with long labels": lambda: ("anchovy", {"compositions": narrow_bins()}),
    "two components": lambda: ("two_component_sardine", {}),
    "two components, with small samples": lambda: (
        "two_component_sardine",
        {"compositions": small_samples()},
    ),
}


@pytest.fixture
def echo(monkeypatch):
    """Make each replicate a copy of the study's own observations."""

    def draws(study, seed, replicates):
        stocks = []
        for case in assess.cases(study):
            problem = case.starts[0]
            observed = {
                x: problem.columns[x] for x in problem.model.observed if x in problem.columns
            }
            draw = {"observed": observed, "truth": {"estimates": {}}, "floored": 0, "attempts": 1}
            stocks.append((case, [draw] * replicates))
        return None, stocks

    monkeypatch.setattr(generate, "_draws", draws)


def written(study, replicates, folder):
    for name, content in simulation.files(generate.generate(study, 1, replicates)).items():
        (folder / name).write_bytes(content)
    return open_study(folder)


def test_every_model_is_tried():
    assert {open_study(*x()).model for name, x in STUDIES.items() if "," not in name} == set(MODELS)


@pytest.mark.parametrize("replicates", [1, 2])
@pytest.mark.parametrize("name", STUDIES)
def test_a_simulated_study_is_the_same_problem(tmp_path, echo, name, replicates):
    study = open_study(*STUDIES[name]())
    (original,), copies = assess.cases(study), [*assess.cases(written(study, replicates, tmp_path))]
    assert len(copies) == replicates
    (ours, our_layout), (theirs, their_layout) = (
        jax.tree.flatten_with_path(case.starts[0]) for case in (copies[-1], original)
    )
    assert our_layout == their_layout
    for (path, our), (_, their) in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(our, their, rtol=1e-7, atol=1e-8, err_msg=str(path))


def test_tables_past_the_readers_limits_are_not_written(tmp_path, echo, monkeypatch):
    """Each replicate of albacore has 23 rows of 5 cells in its index."""
    monkeypatch.setattr("jaxfish.data.tables.layout.MOST_CELLS", 500)
    study = open_study("albacore")
    assert len(written(study, 4, tmp_path).stocks) == 4
    with pytest.raises(InputError, match=r"index\.csv.*at most 4 replicates"):
        simulation.files(generate.generate(study, 1, 5))


def test_a_study_that_would_be_refused_is_not_returned(echo, monkeypatch):
    monkeypatch.setattr("jaxfish.data.writer.biology_tables", lambda data, layouts: {})
    with pytest.raises(InputError, match=r"could not be fitted(.|\n)*needs m at age"):
        generate.generate(open_study(DAB), 1, 2)


@pytest.mark.slow
def test_simulated_yellowtail_may_hold_fish_that_weigh_nothing(tmp_path, reference):
    path = reference / "catch_at_age" / "asap" / "snema_yellowtail.dat"
    drawn = jaxfish.simulate(path, seed=1, replicates=10, out=tmp_path)
    assert drawn.compositions.query("series == 'fleet1' and year == 2016")["age1"].any()
    stocks = open_study(tmp_path).stocks
    assert [x.life.fleet_weight[-1, 0, 0] for x in stocks] == [0] * 10
