"""The labels of observations, which every layer reads in place of their names."""

import dataclasses
import json
import shutil

import pandas as pd
import pytest

import jaxfish
from jaxfish.data.labels import SeriesLabel
from jaxfish.diagnostics.observations import cells_of
from jaxfish.diagnostics.sources import sources
from jaxfish.report import age_plots, plots
from jaxfish.report.view import View
from jaxfish.results import observed
from jaxfish.study import bundled
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases
from tests.stored import FORMAT_1


def labels_of(study, **keys):
    case = next(cases(open_study(study, keys)))
    columns = case.observed.keys() & case.starts[0].columns.keys()
    return case, {x.key: x.label for column in columns for x in cells_of(case, column) if x}


@pytest.mark.parametrize(
    "study",
    [
        "albacore",
        "albacore_continuous",
        "age_comparison",
        "codlike",
        "anchovy",
        "two_component_sardine",
    ],
)
def test_the_names_of_an_earlier_result_imply_the_labels_that_are_now_stored(study):
    case, labels = labels_of(study)
    by_name = {str(key): label for key, label in labels.items()}
    assert observed.from_names([*labels], [], bool(case.curves)) == by_name
    assert observed.from_record(json.loads(json.dumps(observed.as_record(by_name)))) == by_name


def test_fleets_that_are_named_by_numbers_are_not_taken_for_ages():
    folder = bundled.folders()["age_comparison"]
    catch, ages = (pd.read_csv(folder / f"{x}.csv") for x in ("catch", "compositions"))
    is_landed = ages["series"] == "fleet"
    case, _ = labels_of(
        folder,
        catch=pd.concat([catch.assign(fleet=name) for name in "12"]),
        compositions=pd.concat(
            [ages[~is_landed], *(ages[is_landed].assign(series=x) for x in "12")]
        ),
        operating_model=None,
    )
    catches = [x for x in sources(case) if x.kind == "catch"]
    assert [(x.name, x.binned) for x in catches] == [("catch[1]", False), ("catch[2]", False)]


def test_a_stored_result_without_labels_has_the_plots_of_its_data(tmp_path):
    shutil.copytree(FORMAT_1 / "ages", tmp_path, dirs_exist_ok=True)
    result = jaxfish.load(tmp_path)
    assert "observed" not in next(iter(result.summary["stocks"].values()))
    kinds = plots.available(View.of(result))
    assert {"fits", "residuals", "selectivity"} <= kinds.keys()
    for kind in kinds:
        assert jaxfish.plot(result, kind).axes


def test_a_survey_whose_name_ends_in_a_number_is_not_plotted_as_a_block():
    view = View.of(jaxfish.load(FORMAT_1 / "ages"))
    curve = next(iter(view.curve_elements["selectivity"].values()))
    view = dataclasses.replace(
        view,
        labels={"IBTS:1": SeriesLabel("index", "IBTS:1", "IBTS:1")},
        curve_elements={"selectivity": dict.fromkeys(("IBTS:1", "trawl:1", "trawl:9"), curve)},
    )
    panels = age_plots.selectivity(view).axes
    assert {ax.get_title("left"): len(ax.lines) for ax in panels} == {"IBTS:1": 1, "trawl": 2}
