"""Observations survive being written and read, and `until` is the same as deleting a table's rows."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxfish.assessments.catalogue import MODELS
from jaxfish.data import writer
from jaxfish.data.checks import Faults
from jaxfish.data.observations import Observations
from jaxfish.data.schedules import at_age
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables import reader
from jaxfish.data.tables.table import AGE, LENGTH, YEAR, Dialect, to_csv
from jaxfish.errors import InputError
from jaxfish.study import bundled
from jaxfish.study.study import open_study
from jaxfish.workflows.diagnose.peels import cut
from jaxfish.workflows.mse.assessment_builder import check_assessment
from tests.inputs import FAULTS, as_frames, model_input

YEARS, AGES, LENGTHS = np.arange(2001, 2011), np.arange(1, 5), np.array([10.0, 10.5, 11.0])


def records(data):
    """Return every record of a stock in a form that does not depend on their order or their lines."""
    rows = []
    for series in *data.observations, *data.biology:
        titles = ["time", "value", "log_sd", "sample_size", *series.bins, *series.details]
        for row in series.rows(*titles):
            cells = {
                k: x if isinstance(x, str) else float(x)
                for k, x in zip(titles, row, strict=True)
                if x == x
            }
            rows.append(repr((series.kind, series.name, sorted(cells.items()))))
    return sorted(rows)


def invented(model, rng):
    """Return a stock with arbitrary values, at irregular times, of the kinds that a model reads."""

    def series(kind, name, time, shape=(), **more):
        values = rng.lognormal(0, 8, (len(time), *shape))
        return Observations.of(
            kind, name, np.reshape(time, (-1, *[1] * len(shape))), values, **more
        )

    def some():
        return np.sort(rng.choice(YEARS, 6, replace=False))

    sds, sizes = rng.uniform(0.01, 1, 6), rng.uniform(1, 99, (6, 1))
    sds[rng.integers(6)] = np.nan
    index, biology = series("index", "spring, north", some() + rng.random(), log_sd=sds), ()
    if model == "production":
        observations = series("catch", "", YEARS), index, series("index", "=b", some())
    elif model == "jabba":
        effort = series("auxiliary", "effort", some(), log_sd=rng.random(6))
        observations = series("catch", "", YEARS), series("index", "=b", some()), effort
    elif model == "continuous_production":
        weighted = dataclasses.replace(index, details={"sd_factor": sizes[:, 0]})
        observations = series("catch", "", some()), weighted
    elif model == "catch_at_age":
        sampled = {"sample_size": sizes, "bins": {"age": AGES}}
        fleets = (series("catch", x, YEARS, log_sd=rng.random(10)) for x in ("nets", "pots"))
        observations = *fleets, index, series("age_composition", "pots", some(), (4,), **sampled)
        biology = tuple(at_age(x, AGES, rng.random((10, 4)), YEARS) for x in ("m", "weight_pots"))
    elif model == "state_space_age":
        observations = (
            series("catch", "", YEARS, (4,), bins={"age": AGES}),
            series("index", "q1", some() + 0.125, (2,), bins={"age": AGES[:2]}),
            series("index", "ssb", some(), bins={"age": np.nan}),
        )
        biology = (at_age("maturity", AGES, rng.random(4)),)
    else:
        bins = {"season": rng.integers(1, 3, (6, 1)), "length": LENGTHS}
        observations = (
            series("catch", "", YEARS, (2,), bins={"season": [1, 2]}),
            series("index", "acoustic", some(), log_sd=sds, bins={"season": 2}),
            series("length_composition", "fishery", some(), (3,), sample_size=sizes, bins=bins),
        )
        biology = (
            Observations.of("biology", "weight", np.nan, rng.random(3), bins={"length": LENGTHS}),
        )
    return StockData("stock", observations, biology)


def read(model, sources, settings=None):
    """Return the one stock that a model's reader finds in these files or DataFrames."""
    spec, faults = MODELS[model], Faults()
    anchors = {"biology": LENGTH if model == "length" else AGE}
    tables = {k: reader.read(x, k, Dialect(), anchors.get(k, YEAR)) for k, x in sources.items()}
    (data,) = spec.read(settings or spec.settings.model_construct(), tables, faults)
    faults.check()
    return data


@pytest.mark.parametrize("model", sorted(MODELS.keys() - {"two_component"}))
@given(seed=st.integers(0, 2**32))
def test_observations_that_are_written_are_read_back_exactly(model, seed, tmp_path_factory):
    data, layouts = invented(model, np.random.default_rng(seed)), MODELS[model].simulator().LAYOUTS
    tables = writer.observation_tables(data, layouts) | writer.biology_tables(data, layouts)
    paths = {name: tmp_path_factory.getbasetemp() / f"written_{name}.csv" for name in tables}
    for name, path in paths.items():
        path.write_bytes(to_csv(*tables[name]))
    assert records(read(model, paths)) == records(data)


def test_the_two_components_are_read_back_exactly():
    study = open_study("two_component_sardine")
    (data,) = study.data
    assert {x.kind for x in data.observations} == {
        "catch",
        "index",
        "length_composition",
        "prevalence",
    }
    assert records(read(study.model, as_frames(study.model, [data]), study.settings)) == records(
        data
    )


@pytest.mark.parametrize(
    ("place", "keys"),
    [
        ("albacore", {}),
        ("age_comparison", {"stock": "C0"}),
        ("anchovy", {}),
        ("two_component_sardine", {}),
        (FAULTS / "retro-short-survey", {}),
    ],
)
@pytest.mark.parametrize("back", [1, 4])
def test_until_is_the_tables_without_their_later_rows(place, keys, back):
    study = open_study(place, keys)
    (data,) = study.data
    year, shorter = int(data.series("catch")[0].year.max()) - back, {}
    for name, table in study.read.items():
        frame = pd.DataFrame([row for _, row in table.rows], columns=table.header)
        is_observed = name not in ("biology", "ageing")
        shorter[name] = frame[frame["year"].astype(float) < year + 1] if is_observed else frame
    until = dataclasses.replace(data, observations=[x.until(year) for x in data.observations])
    assert len(records(until)) < len(records(data))
    assert records(until) == records(read(study.model, shorter, study.settings))


@pytest.mark.parametrize("missing", ["", "NA"])
def test_only_a_value_puts_a_series_ahead_of_the_catch_in_a_peel(missing):
    index = {
        "year": [*YEARS, 2011],
        "ahead": [*np.sqrt(YEARS % 7 + 1), 3],
        "level": [*YEARS % 3 + 1, missing],
    }
    catch = pd.DataFrame({"year": YEARS, "catch": 5.0})
    peel = cut(read("production", {"catch": catch, "index": pd.DataFrame(index)}), 2010, 2)
    assert {x.name: x.year.max() for x in peel.observations} == {
        "": 2008,
        "ahead": 2009,
        "level": 2008,
    }


def test_a_last_year_of_missing_catch_is_missing_in_a_peel_too():
    numbers = np.ones((10, 4))
    numbers[-1] = np.nan
    catch = Observations.of("catch", "", YEARS[:, None], numbers, bins={"age": AGES})
    (peeled,) = cut(StockData("stock", (catch,)), 2009, 2).observations
    assert set(peeled.year[np.isnan(peeled.value)]) == {2008}
    assert peeled.year.max() == 2008


def test_data_that_were_never_text_give_the_inputs_that_their_tables_give():
    data = invented("production", np.random.default_rng(1))
    direct = check_assessment({"model": "production"}, [data])
    assert model_input(direct.stocks) == model_input(
        open_study(None, as_frames("production", [data])).stocks
    )


@pytest.mark.parametrize("value", [np.nan, np.inf, -1.0])
def test_an_impossible_simulated_catch_is_refused(value):
    data = invented("production", np.random.default_rng(1))
    data.observations[0].value[3] = value
    with pytest.raises(InputError, match=r"The simulated catch: .* in 2004\."):
        check_assessment({"model": "production"}, [data])


def test_a_continuous_study_with_timing_can_be_simulated():
    index = pd.read_csv(bundled.folders()["albacore"] / "index.csv")
    (name,) = (x.name for x in open_study("albacore").stocks[0].indices)
    study = open_study("albacore_continuous", {"timing": {name: 0.5}})
    (stock,), simulator = study.stocks, study.spec.simulator()
    logs = np.zeros((len(stock.years), 1))
    data = simulator.stock_data(stock, {"log_catch": logs[:, 0], "log_index": logs})
    keys = simulator.study_keys(study.stocks, study.resolved())
    (again,) = open_study(None, keys, as_frames(study.model, [data])).stocks
    assert again.indices[0].time.tolist() == (index["year"] + 0.5).tolist()
