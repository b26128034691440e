"""Every part of a study's input is used, named as unused, or refused; and `check` says which."""

import contextlib
import json
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import jaxfish
from jaxfish import InputError
from jaxfish.cli.commands import app
from jaxfish.study import bundled
from jaxfish.study.study import open_study
from tests.inputs import FAULTS, copy_of, model_input

STUDIES = {
    "production": "albacore",
    "continuous_production": "albacore_continuous",
    "catch_at_age": "age_comparison",
    "state_space_age": "codlike",
    "length": "anchovy",
    "two_component": "two_component_sardine",
}
# These mix names that mean nothing with names that mean something to one reader or another.
NAMES = st.sampled_from(
    [
        "cv",
        "se",
        "sd",
        "n",
        "effort",
        "month",
        "year_2",
        "upper",
        "catch_2",
        "discards",
        "weight",
        "weights",
        "tag",
        "biology",
        "ageing",
        "survey",
        "index_old",
        "age13",
        "stock",
        "fleet",
        "series",
        "value",
        "timing",
        "stdevfac",
        "log_value",
        "m",
        "sample_size",
        "tac",
        "ct",
    ]
) | st.from_regex(r"[A-Za-z][A-Za-z0-9_]{2,9}", fullmatch=True)


def as_tables(model, root):
    """Return a folder with the model's study as a study file and CSV tables."""
    study = open_study(STUDIES[model])
    folder = copy_of(STUDIES[model], root)
    if model == "state_space_age":
        for path in folder.glob("*.dat"):
            path.unlink()
        for name, content in study.tables.items():
            (folder / f"{name}.csv").write_bytes(content)
    return folder


def stray_values(seed, count):
    generator = np.random.default_rng(seed)
    return [
        generator.lognormal(0, 1, count).round(3),
        generator.integers(1, 5, count),
        generator.uniform(0.1, 0.4, count).round(2),
        generator.choice(["yes", "no"], count),
    ][seed % 4]


def outcome(function, *arguments, **keywords):
    """Return what a call returns, or else the error with which it refuses its input."""
    try:
        return function(*arguments, **keywords)
    except InputError as error:
        return error


def check_named_or_refused(folder, name, before):
    """Check that a run names a stray part, and says what it is used as if that changes anything."""
    study = outcome(open_study, folder)
    if isinstance(study, InputError):
        assert str(study).startswith(str(folder))
        return
    entries = [x for x in study.inventory if name in (x.name, x.source)]
    assert entries
    is_changed = model_input(study.stocks) != model_input(before.stocks)
    if is_changed or study.settings != before.settings:
        # A stock holds its CVs even where the setting use_cv keeps them out of the fit.
        assert any(x.status in ("used", "assumed") or "use_cv" in x.detail for x in entries)
    if all(x.status == "unused" for x in entries):
        assert any(name in note for note in study.notes)


@pytest.mark.parametrize("model", STUDIES)
@settings(max_examples=12)
@given(name=NAMES, suffix=st.sampled_from([".csv", ".dat", ".txt", ".cfg", ".xls"]), data=st.data())
def test_a_stray_file_is_named_or_refused(model, name, suffix, data):
    with tempfile.TemporaryDirectory() as root:
        folder = copy_of(STUDIES[model], Path(root))
        before, path = open_study(folder), folder / f"{name}{suffix}"
        if not path.exists():
            tables = sorted(x for x in folder.iterdir() if x.suffix in (".csv", ".dat"))
            path.write_bytes(data.draw(st.sampled_from(tables)).read_bytes())
            check_named_or_refused(folder, path.name, before)


@pytest.mark.slow
@pytest.mark.parametrize("model", STUDIES)
@settings(max_examples=25)
@given(name=NAMES, seed=st.integers(0, 99), data=st.data())
def test_a_stray_column_is_named_or_refused(model, name, seed, data):
    with tempfile.TemporaryDirectory() as root:
        folder = as_tables(model, Path(root))
        before, path = open_study(folder), data.draw(st.sampled_from(sorted(folder.glob("*.csv"))))
        table = pd.read_csv(path, dtype=str, keep_default_na=False)
        if name.casefold() not in table.columns.str.casefold():
            place = data.draw(st.integers(0, table.shape[1]))
            table.insert(place, name, stray_values(seed, len(table)))
            table.to_csv(path, index=False)
            check_named_or_refused(folder, name, before)


@pytest.mark.slow
@pytest.mark.parametrize("model", STUDIES)
@settings(max_examples=3)
@given(name=NAMES, seed=st.integers(0, 99))
def test_a_stray_sheet_is_named_or_refused(model, name, seed):
    with tempfile.TemporaryDirectory() as root:
        folder = as_tables(model, Path(root))
        before = open_study(folder)
        with pd.ExcelWriter(folder / "stock.xlsx") as book:
            for path in sorted(folder.glob("*.csv")):
                pd.read_csv(path).to_excel(book, sheet_name=path.stem, index=False)
                path.unlink()
            stray = pd.DataFrame({"year": range(1990, 2000), "value": stray_values(seed, 10)})
            if name.casefold() not in book.sheets:
                stray.to_excel(book, sheet_name=name, index=False)
        check_named_or_refused(folder, name, before)


@pytest.mark.parametrize("model", STUDIES)
@settings(max_examples=10)
@given(name=NAMES, table=st.sampled_from(["", "fixed", "sampler", "sam", "forecast", "priors"]))
def test_a_stray_key_is_named_or_refused(model, name, table):
    override = {table: {name: 0}} if table else {name: 0}
    checked = outcome(jaxfish.check, STUDIES[model], **override)
    if isinstance(checked, InputError):
        assert name in str(checked) or (table and table in str(checked))
    else:
        assert any(name in note for note in checked.summary["notes"])


@pytest.mark.parametrize("model", STUDIES)
@pytest.mark.slow
def test_each_column_that_is_listed_as_used_is_read(model, tmp_path):
    folder = as_tables(model, tmp_path)
    before, tried = open_study(folder), 0
    for path in sorted(folder.glob("*.csv")):
        original, table = path.read_bytes(), pd.read_csv(path)
        listed = {
            x.name: x.status
            for x in before.inventory
            if (x.source, x.kind) == (path.name, "column")
        }
        assert listed.keys() == {*table.columns}
        for title in [*table.select_dtypes("number").columns][:8]:
            table.assign(**{title: table[title] * 0.9 + 0.01}).to_csv(path, index=False)
            with contextlib.suppress(InputError):
                is_same = model_input(open_study(folder).stocks) == model_input(before.stocks)
                assert not (is_same and listed[title] == "used"), title
            tried += 1
        path.write_bytes(original)
    assert tried >= 4


def test_a_column_that_a_reader_forgets_is_reported(monkeypatch):
    from jaxfish.data.tables.table import Table

    monkeypatch.setattr(Table, "claim", lambda *_: None)
    assert "catch.csv: not used: catch, year." in open_study("albacore").notes[0]


@pytest.mark.parametrize("name", bundled.folders())
def test_every_bundled_study_passes_its_check(name):
    inventory = jaxfish.check(name).summary["inventory"]
    assert {x["source"] for x in inventory} >= {x.name for x in bundled.folders()[name].iterdir()}
    assert not [
        x for x in inventory if x["status"] == "unused" and x["warning"] and x["kind"] == "file"
    ]


def test_check_prints_the_inventory_without_jax_and_writes_nothing(tmp_path):
    folder = copy_of("vpa-index-file", tmp_path)
    files = sorted(tmp_path.rglob("*"))
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "jaxfish",
        "check",
        folder,
        "--set",
        "f_ages=[2,4]",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "used      dab4cn.dat: It gives the catch in numbers at age." in done.stdout
    assert "default   pf.dat" not in done.stdout
    assert "default   model.cfg" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert not imported & {"jax", "pandas", "scipy", "matplotlib", "openpyxl"}
    assert sorted(tmp_path.rglob("*")) == files


def test_check_reports_every_fault_in_one_pass(tmp_path):
    folder = copy_of("albacore", tmp_path)
    catch, index = (pd.read_csv(folder / f"{x}.csv", dtype=str) for x in ("catch", "index"))
    catch.loc[2, "catch"], catch.loc[4, "catch"] = "-5", "n.a."
    catch.drop(9).to_csv(folder / "catch.csv", index=False)
    index.loc[:14, "cpue"], index.loc[20, "year"] = "0", "1986"
    index.to_csv(folder / "index.csv", index=False)
    (folder / "old.csv").write_text("year,catch\n")
    (folder / "study.toml").write_text(
        "shpe = 1\nprocess_error = 3\ninitial_depletion = 80\n[forecast]\nyeers = 3\n"
    )
    done = CliRunner().invoke(app, ["check", str(folder)])
    expected = ["shpe", "process_error", "initial_depletion is 80", "yeers", "the catch is -5"]
    expected += ["'n.a.'", "no catch for 1976", "(cpue, 1981): the index is 0", "a value for 1986"]
    assert isinstance(done.exception, InputError)
    assert [x for x in expected if x not in str(done.exception)] == []
    assert "no catch for 1971" not in str(done.exception)
    assert "not used  old.csv" in done.output


def test_check_covers_the_cases_and_the_closed_loop(tmp_path):
    folder = copy_of("albacore", tmp_path)
    (folder / "study.toml").write_text("replicates = -1\n[cases.fox]\nshpe = 1\n")
    with pytest.raises(InputError, match=r"(?s)replicates.*Case fox: .*shpe"):
        jaxfish.check(folder)


def test_a_fit_shows_the_inventory_in_the_terminal_the_summary_and_the_report(tmp_path):
    folder = copy_of("helper-column", tmp_path)
    (folder / "<b>old.csv").write_text("year,catch\n")
    done = CliRunner().invoke(app, ["fit", str(folder), "--out", str(folder / "out")])
    assert "Indices fitted: cpue." in done.output
    assert "Note: Not used: <b>old.csv." in done.output
    inventory = json.loads((folder / "out" / "summary.json").read_text())["inventory"]
    assert inventory == jaxfish.check(folder).summary["inventory"]
    page = (folder / "out" / "report.html").read_text()
    assert (
        page.index("not used: log_cpue") < page.index("&lt;b&gt;old.csv</td>") < page.index("<img")
    )

    # A later command on the results still says what the fit went without.
    arguments = ["--out", str(tmp_path / "advice"), "--no-report", "--set", "replicates=100"]
    done = CliRunner().invoke(app, ["forecast", str(folder / "out"), *arguments])
    assert "Note: Not used: <b>old.csv." in done.output
    assert "Indices fitted: cpue." in done.output


WHOLE_STUDY = """
case = "fox"
years = 7
[sampler]
chains = 3
[forecast]
intermediate = { catch = 12.5 }
replicates = 100
[diagnose]
peels = 3
[cases.fox]
shape = 1
[cases.depleted]
initial_depletion = 0.5
[cases.other_catch]
catch = "revised.csv"
"""


@pytest.mark.slow
def test_a_result_keeps_the_whole_of_its_study(tmp_path):
    from jaxfish.study.experiment import open_experiment
    from jaxfish.study.variants import open_variants

    folder, out = copy_of("albacore", tmp_path), tmp_path / "out"
    (folder / "study.toml").write_text(WHOLE_STUDY)
    pd.read_csv(folder / "catch.csv").eval("catch = 2 * catch").to_csv(
        folder / "revised.csv", index=False
    )
    result = jaxfish.fit(folder, out=out, report=False, process_limit=0.5)
    expected = jaxfish.forecast(folder, process_limit=0.5).options
    for source in result, out, jaxfish.load(out):
        pd.testing.assert_frame_equal(jaxfish.forecast(source).options, expected)
    assert open_experiment(out).design.years == open_experiment(result._source).design.years == 7
    assert open_study(out).settings.sampler.chains == 3
    stored, original = (
        open_variants(out, []).studies,
        open_variants(folder, [{"process_limit": 0.5}]).studies,
    )
    for name, study in original.items():
        assert stored[name].resolved() == study.resolved()
        assert stored[name].tables == study.tables


def test_each_case_of_a_stored_result_is_the_one_that_the_study_had(tmp_path):
    folder = copy_of("albacore", tmp_path)
    (folder / "study.toml").write_text(WHOLE_STUDY.partition("[cases.other_catch]")[0])
    jaxfish.fit(folder, out=tmp_path / "out", report=False)
    for case in "fox", "depleted":
        stored, original = (open_study(x, {"case": case}) for x in (tmp_path / "out", folder))
        assert stored.resolved() == original.resolved()
        assert stored.given.tasks == original.given.tasks


def test_an_option_that_replaces_a_standard_one_is_noted():
    forecast = jaxfish.forecast("albacore", replicates=100, options={"FMSY": {"f": 0.05}})
    assert any("FMSY replaces the standard option" in x for x in forecast.summary["notes"])


@pytest.mark.parametrize(
    ("study", "keys", "slip"),
    [
        (
            "albacore",
            {"fixed": {"r": 30}},
            "r is 30, but must lie between 0.001 and 2. If it is a percentage, write 0.3",
        ),
        ("albacore", {"initial_depletion": 80}, "write 0.8"),
        ("albacore", {"fixed": {"extra_sd[cpue]": 20}}, "write 0.2"),
        ("albacore", {"fixed": {"K": 250_000}}, "its unit is that of the catch"),
        ("albacore", {"stocks": {"albacore": {"fixed": {"r": 30}}}}, "write 0.3"),
        ("albacore", {"fixed": {"r": 0.9}, "bounds": {"r": [0.1, 0.5]}}, "between 0.1 and 0.5"),
        ("albacore_continuous", {"fixed": {"catch_sd": 15}}, "write 0.15"),
        ("albacore_continuous", {"fixed": {"K": 0.25}}, "its unit is that of the catch"),
        ("codlike", {"fixed": {"f_rho": 90}}, "write 0.9"),
        (FAULTS / "idle-fleet", {"fixed": {"a50": 42}}, "an age, and not a length"),
        (FAULTS / "idle-fleet", {"m_multiplier": 120}, "write 1.2"),
    ],
)
def test_a_fixed_value_outside_its_bounds_is_refused_with_the_likely_slip(study, keys, slip):
    with pytest.raises(InputError, match=slip):
        open_study(study, keys)


@pytest.mark.parametrize(
    ("study", "fixed", "slip"),
    [("anchovy", {"l50": 950}, "mm and cm"), ("two_component_sardine", {"k": 120}, "write 1.2")],
)
def test_bounds_that_follow_from_the_starts_hold_for_fixed_values_too(study, fixed, slip):
    with pytest.raises(InputError, match=slip):
        jaxfish.fit(study, fixed=fixed)


def test_wider_bounds_admit_a_fixed_value_and_a_tiny_sd_needs_none():
    fixed = {"r": 2.2, "process_sd": 1e-4}
    assert (
        open_study("albacore", {"fixed": fixed, "bounds": {"r": [0.1, 3]}}).settings.fixed == fixed
    )


def test_the_catch_at_age_model_averages_older_biology_into_its_plus_group(tmp_path):
    folder = copy_of("idle-fleet", tmp_path)
    biology = pd.read_csv(folder / "biology.csv").set_index("age")
    (design,) = open_study(folder, {"ages": [3, 6]}).stocks
    # Adding up 400 years of one year class is independent of the closed form for the plus group.
    older = biology.reindex(range(6, 400), method="ffill")
    alive = np.exp(-older["m"].cumsum().shift(fill_value=0))
    assert design.life.weight[0] == pytest.approx(
        [*biology["weight"][:3], np.average(older["weight"], weights=alive)]
    )

    counts = {f"age{age}": 10 * age for age in biology.index}
    pd.DataFrame([{"year": 2010, "series": "trawl", **counts}]).to_csv(
        folder / "compositions.csv", index=False
    )
    (design,) = open_study(folder, {"ages": [3, 6]}).stocks
    older = biology.loc[6:]
    assert design.life.weight[:, -1] == pytest.approx(
        np.average(older["weight"], weights=older.index)
    )
    with pytest.raises(InputError, match="no plus group to hold them"):
        open_study(folder, {"ages": [3, 6], "plus_group": False})


def test_a_study_with_cases_can_be_stored_with_a_prior_from_python(tmp_path):
    from numpyro.distributions import LogNormal

    folder = copy_of("albacore", tmp_path)
    (folder / "study.toml").write_text("[cases.fox]\nshape = 1\n")
    jaxfish.fit(folder, priors={"r": LogNormal(-1.0, 0.3)}, out=tmp_path / "out", report=False)
    stored = tomllib.loads((tmp_path / "out" / "resolved_study" / "study.toml").read_text("utf-8"))
    assert stored["cases"]["fox"]["priors"] == stored["priors"] != {}
