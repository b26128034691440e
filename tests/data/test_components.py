"""The two-component model's tables and settings, as they are read and refused."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from benchmarks import sardine
from jaxfish import InputError
from jaxfish.study.study import open_study

STUDY = "two_component_sardine"
TABLES = {
    x: pd.read_csv(sardine.FOLDER / f"{x}.csv")
    for x in ("catch", "index", "compositions", "prevalence")
}


def design(**changes):
    return open_study(STUDY, changes).stocks[0]


CLEAN = design()


def assert_same(found, expected=CLEAN):
    for field in dataclasses.fields(expected.stock):
        if field.name not in ("notes", "samples"):
            ours, theirs = getattr(found.stock, field.name), getattr(expected.stock, field.name)
            assert ours == (
                pytest.approx(theirs, nan_ok=True) if isinstance(theirs, np.ndarray) else theirs
            )
    for name in "survey", "catch":
        assert getattr(found, name).shares == pytest.approx(
            getattr(expected, name).shares, nan_ok=True
        )


def changed(name, row, **cells):
    table = TABLES[name].astype(dict.fromkeys(cells, object))
    table.loc[row, [*cells]] = [*cells.values()]
    return {name: table}


def test_the_papers_groups_and_blocks():
    assert CLEAN.survey.labels.tolist() == [6, *np.arange(6.5, 21.1, 0.5), 24]
    assert CLEAN.catch.labels.tolist() == [*np.arange(6, 23.1, 0.5)]
    assert (CLEAN.survey.counted.sum(1).tolist(), CLEAN.catch.counted.sum(1).tolist()) == (
        [31, 31],
        [35, 21],
    )
    assert CLEAN.blocks[8:11, :, 0].tolist() == [[0, 1, 1, 0], [0, 1, 1, 2], [2, 3, 3, 2]]
    assert CLEAN.blocks[[13, -1], :, 1].tolist() == [[4, 5, 5, 6], [6, 7, 7, 6]]


def test_order_spelling_and_dialect_change_nothing(tmp_path):
    paths = {}
    for name, table in TABLES.items():
        table = table.sample(frac=1, random_state=0).iloc[:, ::-1]
        table["component"] = table["component"].map(
            {"west": "W", "south": " South", "mixed": "MIXED"}
        )
        if name == "catch":
            table["quarter"] = "Q" + table["quarter"].astype(str)
        table.columns = [x.upper().replace(".", ",") for x in table.columns]
        paths[name] = tmp_path / f"{name}.csv"
        paths[name].write_text(
            "A title\n\n" + table.to_csv(index=False, sep=";", decimal=","), "utf-16"
        )
    assert_same(design(**paths))


def test_long_samples_and_a_wide_index_are_the_same():
    samples = TABLES["compositions"].melt(
        ["year", "quarter", "component", "series"], var_name="length"
    )
    index = TABLES["index"].pivot(index=["year", "component"], columns="series")
    index.columns = [
        {"value": b, "cv": f"{b}_cv"}.get(a, a if b == "recruits" else "") for a, b in index.columns
    ]
    assert_same(
        design(compositions=samples.query("value > 0"), index=index.drop(columns="").reset_index())
    )


def test_a_cv_is_a_log_sd_only_as_the_paper_has_it():
    from jaxfish.workflows.fit.assess import cases

    def sds(**changes):
        return next(cases(open_study(STUDY, changes))).starts[0].columns["survey_sd"][1:-1]

    cv = TABLES["index"]["cv"]
    logs = TABLES["index"].drop(columns="cv").assign(log_sd=np.sqrt(np.log1p(cv**2)))
    assert sds(cv_as_log_sd=False) == pytest.approx(sds(index=logs, cv_as_log_sd=False))
    assert sds().swapaxes(1, 2).ravel() == pytest.approx(cv[2:].to_numpy())
    with pytest.raises(InputError, match="log SDs already"):
        design(index=logs)


def monthly():
    """Each quarter's landings over its first and last months, in calendar years."""
    stock, rows = CLEAN.stock, []
    for t, quarter, j in np.ndindex(stock.catch.shape[:3]):
        counts, (young, older, directed) = stock.samples[t, quarter, j], stock.catch[t, quarter, j]
        for fleet, month in enumerate([(3 * quarter + 10) % 12 + 1, 3 * quarter + 1], 1):
            at = stock.years[t] - (month > 10), month, sardine.NAMES[j]
            rows += [
                (*at, fleet, sardine.BINS[i], directed * counts[i] / 80, None)
                for i in np.flatnonzero(counts)
            ]
        rows += [
            (*at, "directed", 5, 9.0, None),
            (*at, 3, 11.5, young, 12),
            (*at, 3, 12, older, 12),
        ]
    rows.append((2019, 11, "west", 1, 15, 1.0, None))
    return pd.DataFrame(
        rows, columns=["year", "month", "component", "fleet", "length", "number", "cutoff"]
    )


def test_monthly_landings_give_the_quarters_catches_and_lengths():
    surveys = TABLES["compositions"].query("series == 'survey'")
    found = design(catch=monthly(), compositions=surveys)
    assert_same(found)
    assert "November and December 2019" in " ".join(found.notes)
    assert "below 6 cm was left out" in " ".join(found.notes)
    with pytest.raises(InputError, match="the catch table gives the catch's lengths"):
        design(catch=monthly())
    with pytest.raises(InputError, match=r"row \d+: small bycatch needs a cutoff"):
        design(catch=monthly().drop(columns="cutoff"), compositions=surveys)


def test_a_single_stock_pools_the_components():
    single, both = design(single_stock=True, **changed("index", 0, value=None)), CLEAN.stock
    assert single.stock.catch[:, :, 0] == pytest.approx(both.catch.sum(2))
    assert single.stock.surveys[1:, :, 0] == pytest.approx(both.surveys[1:].sum(2))
    cvs = np.sqrt(np.expm1(both.log_sds[5, 0] ** 2))
    pooled = np.hypot(*cvs * both.surveys[5, 0]) / both.surveys[5, 0].sum()
    assert np.sqrt(np.expm1(single.stock.log_sds[5, 0, 0] ** 2)) == pytest.approx(pooled)
    assert single.stock.samples[5, 4, 0] @ single.weight == pytest.approx(both.surveys[5, 0].sum())
    assert single.catch.shares[5, 1] == pytest.approx(
        np.average(CLEAN.catch.shares[5, 2:4], 0, both.catch[5, 1, :, 2])
    )
    assert np.isnan([single.stock.surveys[0, 0, 0], single.survey.shares[0, 0, 0]]).all()
    assert "only one component were left out, in 1984" in " ".join(single.notes)
    assert not single.tests.any()


def test_each_of_several_stocks_has_its_own_rows():
    tables = {
        k: pd.concat([x.assign(stock="sardine"), x.assign(stock="other")])
        for k, x in TABLES.items()
    }
    assert_same(design(**tables))


FAULTS = [
    (changed("catch", 3, component="east"), "catch table, row 4: the component is 'east'"),
    (changed("catch", 3, quarter=5), "row 4: the quarter is '5'"),
    (changed("catch", 3, quarter=1), "row 4: this quarter is also on row 1"),
    (changed("catch", 3, bycatch_age0=None), "row 4: bycatch_age0 is missing"),
    (changed("catch", 3, directed=-999), "row 4: directed is -999"),
    ({"catch": TABLES["catch"].drop(index=14)}, "no catch in the south for quarter 3 of 1985"),
    ({"catch": TABLES["catch"].query("year != 1990")}, "no catch for 1990"),
    ({"catch": TABLES["catch"].drop(columns="quarter")}, "needs a column called quarter"),
    (
        {"catch": TABLES["catch"].eval("directed = 1e6 * directed")},
        "the directed catch would weigh",
    ),
    ({"catch": TABLES["catch"].assign(tac=np.arange(288))}, "another row gives 1984 a tac of 0"),
    ({"index": TABLES["index"].drop(columns="component")}, "index table: needs a component column"),
    ({"index": TABLES["index"].query("component == 'west'")}, "3 November surveys of the south"),
    (changed("index", 3, months=None), "row 4: a recruit survey needs months"),
    (changed("index", 3, months=2.5), "the other component has months = 2.5"),
    (changed("index", 3, series="eggs"), "row 4: the series is 'eggs'"),
    (changed("index", 3, value=0), "the index is 0"),
    (changed("index", 3, year=2020), "row 4: this is for 2020"),
    (changed("index", 2, year=1984), "already has a value for 1984"),
    (
        changed("compositions", 1, component="south"),
        "row 2: this samples a quarter with no directed",
    ),
    (changed("compositions", 1, quarter=None), "row 2: the quarter is ''"),
    (changed("prevalence", 0, length=12.25), "row 1: the length 12.25 is no bin's lower edge"),
    (changed("prevalence", 0, length=125), "Lengths are in cm"),
    (changed("prevalence", 0, infected=500), "row 1: tested and infected are numbers of fish"),
    ({"weight": [5.6876e-6, 3.14]}, "weight: by it, the directed catch would weigh"),
    ({"first_infection": 2012}, "infected fish were found in 2010"),
    ({"maturity": [{"since": 1990, "l50": 17, "scale": 1}]}, "cover every component in 1984-1989"),
    ({"selectivity_changes": {"east": [1990]}}, "no component called east"),
    ({"selectivity_changes": {"west": [1970]}}, "must lie from 1985 to 2019"),
    ({"prevalence_lengths": [7.3, 23]}, "among the bins' lower edges"),
    ({"infection_month": "august"}, "needs movement in August"),
    ({"future": {"left_out": [[1900, 2100]]}}, "fewer than 3 years"),
    ({"priors": {"movement": {"median": 0.2, "cv": 1}}}, "takes its prior from the main settings"),
    ({"fixed": {"movement[2003]": 1.5}}, "cannot be past 1"),
    ({"fixed": {"adult_m": 1.2}}, "among the main settings"),
    ({"start": {"extra_variance": 0.1}}, "List it in estimate"),
    ({"fixed": {"m_rho": 0.5}}, "no parameter called m_rho"),
]


@pytest.mark.parametrize(("changes", "words"), FAULTS, ids=[x[1] for x in FAULTS])
def test_a_fault_is_named(changes, words):
    with pytest.raises(InputError) as caught:
        design(**changes)
    assert words in str(caught.value)
