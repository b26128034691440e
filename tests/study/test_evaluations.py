"""What `mse` reads, refuses and writes."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish.settings.keys import assignment
from jaxfish.study.experiment import open_experiment
from tests import looped
from tests.stored import FORMAT_1

HOSTILE = "=1+<b>$x$"
STORED = FORMAT_1 / "mse"


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder, usual = tmp_path_factory.mktemp("mse"), looped.SMALL["procedures"]
    procedures = {"fmsy": usual["fmsy"], HOSTILE: usual["careful"]}
    return folder, looped.small(out=folder, procedures=procedures, scenario="LOW")


def test_the_files_say_what_the_evaluation_does(written):
    folder, evaluation = written
    metrics, back = pd.read_csv(folder / "metrics.csv"), jaxfish.load(folder)
    assert [*metrics] == ["scenario", "procedure", "stock", "metric", "value", "mc_error"]
    assert set(metrics["procedure"]) == {"fmsy", "'" + HOSTILE}
    assert metrics["value"].to_numpy() == pytest.approx(evaluation.metrics["value"].to_numpy())
    assert back.summary == evaluation.summary == json.loads((folder / "summary.json").read_text())
    assert back.trajectories.equals(evaluation.trajectories)
    pd.testing.assert_frame_equal(back.differences(), evaluation.differences())

    page = (folder / "report.html").read_text()
    assert page.count("<img") == 4
    assert "<b>$x$" not in page + evaluation._repr_html_()
    assert "replicates are needed" in page


def test_the_output_folder_repeats_the_run(written):
    assert jaxfish.mse(written[0]).trajectories.identical(written[1].trajectories)


def test_paired_differences_are_of_the_same_replicates():
    evaluation = looped.small(replicates=100, scenario="base")
    scores = evaluation.trajectories.catch.mean("year").squeeze().to_numpy()
    row = evaluation.differences("careful").query("metric == 'catch'").iloc[0]
    assert (row["procedure"], row["baseline"]) == ("fmsy", "careful")
    assert row["value"] == pytest.approx((scores[0] - scores[1]).mean())
    assert row["mc_error"] == pytest.approx((scores[0] - scores[1]).std(ddof=1) / 10)
    assert row["mc_error"] < evaluation.metrics.query("metric == 'catch'")["mc_error"].min() / 3


def test_the_first_format_opens_and_resumes(tmp_path):
    stored = jaxfish.load(STORED)
    assert stored.metrics["value"].tolist() == pytest.approx(
        pd.read_csv(STORED / "metrics.csv")["value"].tolist()
    )
    shutil.copytree(STORED / "checkpoints", tmp_path / "checkpoints")
    more = jaxfish.mse(STORED, out=tmp_path, replicates=3, report=False).trajectories
    assert np.array_equal(more.catch[:, :, :2], stored.trajectories.catch)


@pytest.mark.parametrize(
    ("study", "change", "message"),
    [
        ("interim_snapper", "replicats=5", "no setting called replicats. Did you mean replicates"),
        ("interim_snapper", "replicates=0", "replicates: It should be greater than or equal to 1"),
        ("interim_snapper", "replicates=900000", "the limit is 30,000,000"),
        ("interim_snapper", "scenario=basic", "no scenario called basic. Did you mean base"),
        ("interim_snapper", "baseline=none", "no procedure called none"),
        ("interim_snapper", "population.depletion=1.2", "population.* less than 1"),
        ("interim_snapper", "population.sigma_r=[0.5,0.2]", "sigma_r: the first number cannot"),
        ("interim_snapper", "population.effort=[[2000,1],[1990,1]]", "effort needs rising years"),
        ("interim_snapper", "population.maturity=[0]", "maturity is nil at all ages"),
        (
            "interim_snapper",
            "scenarios.x.observation.index_c=1",
            "scenarios.x, .*Did you mean index_cv",
        ),
        ("interim_snapper", "scenarios.x.years=3", "years: this cannot differ between scenarios"),
        ("interim_snapper", "scenarios.x.shape=3", "no setting called shape"),
        ("interim_snapper", "assessment.stepness=0.5", "assessment.*Did you mean steepness"),
        ("interim_snapper", "assessment.francis=true", "the loop does not reweight"),
        ("interim_snapper", "assessment.method=nuts", "the loop sets this"),
        (
            "interim_snapper",
            "procedures.x.rule=hockey",
            "procedures.x.rule: .*Did you mean hockey_stick",
        ),
        ("interim_snapper", "procedures.x.rule.limt=1", "no setting called limt"),
        ("interim_snapper", "procedures.x.estimator=none", "needs an estimator"),
        ("interim_snapper", "procedures.annual.between=averaged", "between would have no effect"),
        ("interim_snapper", "procedures.annual.index=survey", "index would have no effect"),
        ("interim_snapper", "procedures.ANNUAL.interval=2", "differ only in case"),
        ("interim_snapper", "metrics.x=1", "a Python function"),
        ("albacore", "observation.index_cv=0.3", "this study's own assessment"),
        ("albacore", "scenarios.x.shap=1", "scenarios.x.*Did you mean shape"),
        ("albacore", "assessment.priors.rr=none", "assessment.*no quantity called rr"),
    ],
)
def test_bad_settings_are_refused(study, change, message):
    with pytest.raises(jaxfish.InputError, match=message):
        open_experiment(study, assignment(change))


def test_bad_input_is_refused_before_jax_is_imported(tmp_path):
    code = (
        "import sys, jaxfish\n"
        "try: jaxfish.mse('interim_perch', procedure='x')\n"
        "except jaxfish.InputError: print('jax' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code]) == b"False\n"
    with pytest.raises(jaxfish.InputError, match="It is for mse"):
        jaxfish.fit("interim_perch")


def test_overrides_add_to_a_part_and_a_new_kind_replaces_it():
    def rule(*changes):
        layers = [assignment(f"procedures.annual.rule{x}") for x in changes]
        return open_experiment("interim_snapper", *layers).procedures["annual"].rule

    assert rule("=forty_ten", ".trigger=0.5").arguments["limit"] == 0.1
    assert rule("=forty_ten", ".trigger=0.5", "=hockey_stick").trigger == 1


def test_a_scenario_changes_the_truth_and_not_the_assessment():
    keys = {"scenarios": {"fox": {"shape": 1}}, "priors": {"r": {"median": 0.4, "cv": 0.3}}}
    scenario = open_experiment("albacore", keys).scenarios["fox"]
    true, assumed = scenario.study.settings, scenario.assessors["fmsy"].study.settings
    assert (true.shape, assumed.shape) == (1, 2)
    assert true.priors == assumed.priors
    assert true.priors["r"].median == 0.4


@pytest.mark.parametrize("study", ["albacore_bayes", "age_comparison"])
def test_an_assessments_settings_reach_the_loop_whole(study):
    experiment = open_experiment(study)
    settings = experiment.scenarios["base"].assessors["fmsy"].study.settings
    assert settings.model_dump() == experiment.base.settings.model_dump() | {"method": "mle"}
