"""The operating model and the assessment of Li et al. (2021), against the authors' output."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxfish
from benchmarks import age_comparison, li2021
from jaxfish.assessments.catch_at_age import operating
from jaxfish.inference.simulate import simulate
from jaxfish.study.study import open_study

pytestmark = pytest.mark.usefixtures("reference")
QUANTITIES = {"ssb": "ssb", "recruitment": "recruits", "f": "f"}


@pytest.mark.parametrize("name", ["C0", "C1", "C3", "C4", "C7", "C8", "C9", "C11", "C12"])
def test_the_operating_model_repeats_the_authors_course(name):
    (path,) = (li2021.FOLDER / "exact").glob(f"{name}_rep*_by_year.csv")
    by_year, by_age = (
        pd.read_csv(path).query("year > 0"),
        pd.read_csv(str(path).replace("year.", "age.")),
    )
    study = open_study("age_comparison", {"case": name})
    trend = operating.f_trend(study.stocks[0], study.settings)
    (problem,) = operating.case(study.stocks[0], study.settings).starts
    problem = operating.with_deviations(
        problem, by_year["rec_dev"], trend * np.exp(by_year["f_dev"].to_numpy())
    )
    truth = operating.normalise_indices(simulate(problem, 0, [0])[0], 30)["truth"]
    series = {key: value[:30] for key, value in truth["series"].items()}
    z = series["_f_at_age"] + 0.2
    pairs = [
        (trend, by_year["f_trend"]),
        (series["ssb"], by_year["ssb"]),
        (series["biomass"], by_year["biomass"]),
        (series["_catch"][:, 0], by_year["catch"]),
        (series["_available"] * truth["estimates"]["q"], by_year.filter(regex=r"^index2?$")),
        (series["_numbers"].ravel(), by_age["numbers"]),
        ((series["_numbers"] * (z - 0.2) / z * -np.expm1(-z)).ravel(), by_age["catch_numbers"]),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


@pytest.mark.parametrize("name", age_comparison.CASES)
def test_each_case_has_the_published_reference_points(name):
    exact = pd.read_csv(li2021.FOLDER / "reference_points.csv").query("method == 'continuous'")
    exact = exact.set_index("case").loc[name if name in ("C8", "C10", "C11") else "C0"]
    truth = jaxfish.simulate("age_comparison", case=name).truth.set_index("quantity")["value"]
    # The authors give the multiplier of a logistic, and results the largest F at age.
    largest = 1 if name == "C8" else 1 / (1 + np.exp(-10))
    ours = [truth["MSY"], truth["SSBMSY"], truth["FMSY"] / largest]
    assert ours == pytest.approx([exact["msy"], exact["ssbmsy"], exact["fmsy"]], rel=1e-6)


def test_the_bundled_data_are_the_operating_models():
    for name, table in age_comparison.bundled_tables().items():
        stored = pd.read_csv(age_comparison.BUNDLED / f"{name}.csv")
        again = pd.read_csv(io.StringIO(table[stored.columns].to_csv(index=False)))
        pd.testing.assert_frame_equal(stored, again, rtol=1e-5, check_dtype=False)


def test_replicates_have_the_stated_errors_and_depend_only_on_their_number():
    drawn, few = (
        jaxfish.simulate("age_comparison", case="C1", seed=3, replicates=n) for n in (200, 2)
    )
    assert few.index["value"].tolist() == drawn.index["value"][:60].tolist()
    truth = drawn.truth.dropna().pivot(index=["stock", "year"], columns="quantity", values="value")
    assert truth["recruitment_deviation"].drop(1, level="year").std() == pytest.approx(
        0.4, rel=0.03
    )
    assert (truth["f"].groupby("year").std() < 1e-12).all()
    assert drawn.index.groupby("stock")["value"].mean().std() == pytest.approx(
        0.1 / 30**0.5, rel=0.2
    )
    own_f = jaxfish.simulate("age_comparison", case="C3", replicates=200).truth.query(
        "quantity == 'f'"
    )
    assert np.log(own_f["value"]).groupby(own_f["year"]).std().mean() == pytest.approx(
        0.2, rel=0.03
    )


@pytest.mark.parametrize("name", ["C0", "C1", pytest.param("C8", marks=pytest.mark.thorough)])
def test_the_authors_replicates_are_fitted_as_well_as_by_the_four_peers(name):
    result = jaxfish.fit("age_comparison", **li2021.study(name))
    assert result.stocks["converged"].sum() == 100
    ours = result.series.pivot(index=["stock", "year"], columns="quantity", values="estimate")
    peers, truth = (
        li2021.replicates(name, x).set_index(["stock", "year"]) for x in ("peers", "truth")
    )
    for quantity, theirs in QUANTITIES.items():
        if name != "C8":
            assert (ours[quantity] / peers[f"bam_{theirs}"] - 1).abs().max() < 1e-3
        errors = peers.filter(regex=f"_{theirs}$").div(truth[theirs], axis=0).sub(1).abs().median()
        # To the two decimals of a percentage that the peers' errors are published with.
        assert round((ours[quantity] / truth[theirs] - 1).abs().median(), 4) <= round(
            errors.max(), 4
        )


def test_a_first_year_class_that_no_sample_saw_is_named_and_the_fit_converges():
    samples = pd.read_csv(age_comparison.BUNDLED / "compositions.csv")
    for year in range(1, 6):
        samples.loc[samples["year"] == year, f"age{6 + year}"] = 0
    result = jaxfish.fit("age_comparison", compositions=samples)
    assert result.converged
    assert "initial_deviation[7] = -10" in result.problems[0]


@pytest.mark.thorough
def test_msy_intervals_hold_the_truth_unless_a_note_says_why_they_may_not():
    drawn = jaxfish.simulate("age_comparison", case="C1", seed=4, replicates=60)
    for constrained in True, False:
        result = jaxfish.fit(**drawn.study | {"sum_to_zero": constrained, "starts": 1})
        rows = age_comparison.against_truth(result, drawn.truth).query("quantity == 'MSY'")
        covered = rows["value"].between(rows["lower"], rows["upper"]).mean()
        warned = any("too narrow" in note for note in result.summary["notes"])
        assert (covered < 0.85) == warned == constrained
