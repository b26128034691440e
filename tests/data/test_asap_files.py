"""An ASAP3 file means what it means to ASAP, and whatever is left out or assumed is named."""

import io
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish import InputError
from jaxfish.assessments.catch_at_age import from_asap
from jaxfish.data.tables.table import Dialect
from jaxfish.study.study import open_study

FOLDER = Path(__file__).parents[1] / "faults" / "asap-negative-link"
FILL_SD = math.sqrt(math.log(1 + 100**2))
YEARS = 20
# These are the comments in the file under which the edits are made. The two indices share theirs.
INDEX, SELECTIVITY, BLOCKS = "index", "index selectivity", "blocks"
LINKS, FLAGS, CVS = "link of each index to a fleet", "type, ages, flags", "CVs and sizes"
MONTHS = "index units, pointer, month"


def dab(folder, *edits, end=""):
    """Write the dab's file with each (comment, row under it, column, value) in place."""
    lines = (FOLDER / "dab_minus1.dat").read_text().splitlines()
    for comment, row, column, value in edits:
        below = range(lines.index(f"# {comment}"), len(lines))
        at = [i for i in below if not lines[i].startswith("#")][row]
        words = lines[at].split()
        words[column] = str(value)
        lines[at] = " ".join(words)
    (folder / "dab.dat").write_text("\n".join(lines) + "\n" + end)
    return folder / "dab.dat"


def table(study, name):
    return pd.read_csv(io.BytesIO(study.tables[name]))


def has_note(study, pattern):
    return any(re.search(pattern, note) for note in study.notes)


def refusal(path):
    with pytest.raises(InputError) as error:
        open_study(path)
    return str(error.value).splitlines()


def test_any_link_of_zero_or_less_is_no_link():
    ours, usual = (open_study(FOLDER / name) for name in ("dab.dat", "dab_minus1.dat"))
    assert (ours.tables, ours.settings, ours.notes) == (usual.tables, usual.settings, ())


@pytest.mark.parametrize("cv", [0, -999])
def test_a_cv_of_zero_or_less_is_100(tmp_path, cv):
    study = open_study(dab(tmp_path, (INDEX, 2, 2, cv), (CVS, 4, 0, cv)))
    (design,) = study.stocks
    expected = np.sqrt(np.log1p(np.full((2, YEARS), [[0.2], [0.1]]) ** 2))
    expected[0, 2] = expected[1, 4] = FILL_SD
    np.testing.assert_allclose([design.stock.indices[0].log_sd, design.catch_sd[:, 0]], expected)
    assert not any(gear.extra_sd for gear in design.all_fleets)
    assert has_note(study, "catch of fleet1 in 2005.*index1 in 2003.*replaced by 100")


def test_the_cv_of_recruitment_or_of_a_penalty_is_100_too(tmp_path):
    edits = ("recruit CV", 0, 0, 0), (BLOCKS, 7, 2, 4), (BLOCKS, 7, 3, -1)
    study = open_study(dab(tmp_path, *edits))
    assert study.settings.sigma_r[2001] == pytest.approx(FILL_SD)
    assert study.resolved()["priors"]["a50[fleet1]"]["log_sd"] == pytest.approx(FILL_SD / 2)
    assert has_note(study, r"a50\[fleet1\].*recruitment in 2001.*replaced by 100")


def test_a_small_lambda_is_not_taken_for_a_percentage(tmp_path):
    study = open_study(dab(tmp_path, ("lambdas", 0, 0, 0.001), ("penalties", 1, 2, 0.001)))
    (design,) = study.stocks
    assert study.settings.sigma_r == pytest.approx(math.sqrt(math.log(1.25) / 0.001))
    assert design.stock.indices[0].log_sd == pytest.approx(math.sqrt(math.log(1.04) / 0.001))


def test_ignored_guesses_leave_fixed_parameters_midway_between_their_bounds(tmp_path):
    edits = ("starts", 5, 1, 1), (BLOCKS, 7, 1, -1), (BLOCKS, 8, 2, 1)
    study = open_study(dab(tmp_path, *edits))
    assert study.settings.steepness == pytest.approx(0.600005)
    assert study.settings.fixed == {"a50[fleet1]": 2.5}
    assert study.resolved()["priors"]["slope[fleet1]"]["median"] == 2  # A penalty keeps its centre.
    assert has_note(study, "ignore guesses.*midway")


@pytest.mark.slow
def test_yield_is_in_the_weights_of_all_catch(tmp_path):
    """With those weights at twice the fleet's, the yield doubles and nothing else changes."""
    plain = jaxfish.fit(FOLDER / "dab_minus1.dat")
    text = dab(tmp_path, ("weights", 0, 0, 2), ("pointers", 0, 2, 2)).read_text()
    weights = np.loadtxt(text.partition("# weights\n2\n")[2].splitlines()[:YEARS])
    doubled = "".join(" ".join(map(str, row)) + "\n" for row in 2 * weights)
    (tmp_path / "dab.dat").write_text(text.replace("# pointers", doubled + "# pointers"))
    heavy = jaxfish.fit(tmp_path / "dab.dat")
    ratio = heavy.estimates["estimate"] / plain.estimates["estimate"]
    assert ratio[["MSY", "yield_SPR[40%]", "catch_at_FMSY"]].tolist() == pytest.approx([2] * 3)
    assert ratio[["FMSY", "SSBMSY", "R0"]].tolist() == pytest.approx([1] * 3)


def test_a_forecast_weighs_its_catch_as_the_reference_points_do(tmp_path):
    from jaxfish.assessments.catch_at_age import build
    from jaxfish.assessments.catch_at_age.projected_stock import CatchAtAgeProjectionInputs

    biology = table(open_study(FOLDER / "dab_minus1.dat"), "biology").assign(yield_weight=np.nan)
    biology.loc[biology["m"].notna(), "yield_weight"] = 7.0
    study = open_study(FOLDER / "dab_minus1.dat", {"biology": biology})
    projection_inputs = CatchAtAgeProjectionInputs.of(
        build.assessment_problem(study.stocks[0], study.settings), None, 5.0
    )
    assert projection_inputs.row["catch_weight"].tolist() == [[7.0] * 5]


def test_a_fixed_ssb0_is_the_r0_that_gives_it(tmp_path):
    edits = ("starts", 4, 0, 0), ("phases", 0, 6, -1), ("fecundity, spawning time", 1, 0, 0.25)
    study = open_study(dab(tmp_path, *edits))
    fecundity = np.array([0, 0.3, 0.8, 1, 1]) * [0.103, 0.51, 1.099, 1.711, 2.79944]
    per_recruit = sum(math.exp(-0.2 * (a + 0.25)) * fecundity[min(a, 4)] for a in range(400))
    assert study.settings.fixed["R0"] == pytest.approx(5000 / per_recruit, rel=1e-12)


def test_an_index_linked_to_a_fleet_keeps_the_fleets_zeros(tmp_path):
    edits = (BLOCKS, 1, 0, 1), (BLOCKS, 2, 0, 0), ("fleet ages", 0, 0, 2), (LINKS, 0, 0, 1)
    study = open_study(dab(tmp_path, *edits, ("penalties", 2, 0, 1)))
    assert study.settings.fixed["at_age[fleet1,1]"] == 0
    assert "q[index1]" in study.settings.priors


def test_a_year_without_catch_has_no_age_composition(tmp_path):
    study = open_study(dab(tmp_path, ("catch", 3, -1, 0)))
    assert set(range(2001, 2021)) - set(study.stocks[0].stock.samples["fleet1"].years) == {2004}
    assert has_note(study, "age compositions of fleet1 in 2004. The total catch is 0")


def test_an_index_is_dated_by_its_own_years(tmp_path):
    edits = (INDEX, 0, 0, 2002), (INDEX, 1, 0, 2001), (INDEX, 2, 0, 0), (INDEX, 2, 1, -999)
    study = open_study(dab(tmp_path, *edits))
    index = study.stocks[0].stock.indices[0]
    assert (index.time[:3].tolist(), index.value[:2].tolist()) == (
        [2001, 2002, 2004],
        [94.06, 79.36],
    )
    assert has_note(study, "index1 in 2001-2002: These rows are not in their years' places")
    assert has_note(study, "age compositions of index1 in 2003")


@pytest.mark.parametrize(
    ("edits", "series", "note"),
    [
        ([(FLAGS, 4, 1, 0), (FLAGS, 0, 1, 0), (FLAGS, 1, 1, 0)], 1, "index2. It is switched off"),
        ([("lambdas", 0, 1, 0), (FLAGS, 3, 1, 0)], 1, "index2. Its lambda is 0"),
        ([(INDEX, YEARS + i, 1, -999) for i in range(YEARS)], 1, "index2. It has no value"),
        ([("lambdas", 0, 1, 0)], 1, "values of index2. Its lambda is 0"),
        ([("discards", 0, -1, 12)], 2, "not used: discards. No fish are released"),
        ([("fecundity, spawning time", 0, 0, 2)], 2, "fecundity option.*taken as 0"),
        ([(MONTHS, 3, 0, 0.3)], 2, "month of index1.*before 1 January"),
        ([(INDEX, 0, 2, 20)], 2, "CV of index1 in 2001.*percentage"),
        ([("weights", 1, 0, 0)], 2, r"catch of fleet1 in 2001 \(age 1\): A weight of 0"),
        ([(CVS, 2 * YEARS, 0, -1)], 2, "fleet1 in 2001. Their sample size is negative"),
        ([(INDEX, 0, 3 + i, -999) for i in range(5)], 2, "index1 in 2001. They have a sample size"),
        ([("starts", 1, 4, 0)], 2, "first-year N of 0"),
    ],
)
def test_what_asap_runs_is_read_with_a_note(tmp_path, edits, series, note):
    study = open_study(dab(tmp_path, *edits))
    assert len(study.stocks[0].stock.indices) == series
    assert has_note(study, note)


def test_a_fleet_that_caught_nothing_is_left_out_with_its_selectivity(tmp_path, reference):
    source = reference / "catch_at_age" / "asap" / "bluefish.dat"
    lines = source.read_text().splitlines()
    for i in range(431, 431 + 38):  # These rows hold the catch of the first fleet.
        lines[i] = " ".join([*lines[i].split()[:-1], "0"])
    (tmp_path / "x.dat").write_text("\n".join(lines))
    study, whole = open_study(tmp_path / "x.dat"), open_study(source)
    assert study.stocks[0].stock.fleets == ("Rec",)
    assert study.settings.fixed == {
        k: x for k, x in whole.settings.fixed.items() if "Comm" not in k
    }
    assert has_note(study, "the fleet Comm. It caught nothing")


def test_fixed_selectivity_may_be_anywhere_within_asaps_bounds(tmp_path):
    edits = (BLOCKS, 7, 0, 0), (BLOCKS, 7, 1, -1), (BLOCKS, 8, 0, 0.01), (BLOCKS, 8, 1, -1)
    study = open_study(dab(tmp_path, *edits, ("starts", 4, 2, 0.205)))
    assert study.settings.fixed == {"a50[fleet1]": 0, "slope[fleet1]": 100}
    assert study.settings.steepness == 0.205


def test_likelihood_constants_are_harmless_without_recruitment_deviations(tmp_path):
    edits = ("F ages, weighting, constants, release", 2, 0, 1), ("phases", 0, 2, -1)
    assert open_study(dab(tmp_path, *edits)).settings.deviations == "none"


@pytest.mark.parametrize(
    ("end", "names", "note"),
    [
        ("#$net\n#$spring\n", ["fleet1", "index1", "index2"], "names.*There are 2"),
        ("1 2\n3\n4\n", ["fleet1", "index1", "index2"], "after the end marker"),
        ("#$net\n#$cruise\n#$Cruise\n", ["net", "cruise", "Cruise index2"], "Cruise is taken"),
    ],
)
def test_what_follows_the_end_marker_is_used_or_named(tmp_path, end, names, note):
    study = open_study(dab(tmp_path, end=end))
    assert list(study.settings.series) == names
    assert has_note(study, note)


def test_a_refusal_gives_every_cause_with_its_line(tmp_path):
    causes = {
        (BLOCKS, 8, 0, -0.5): "slope[fleet1] is fixed at -0.5",
        ("catch", 0, -1, -999): "total catch of fleet1 is negative",
        ("catch", 1, 0, -999): "negative amount among positive ones",
        ("released", 0, 0, 0.1): "but that is another model",
        (MONTHS, 3, 0, 14): "month of index1 is 14",
        (LINKS, 0, 1, 3): "linked to fleet 3, which does not exist",
        (FLAGS, 0, 0, 4): "selectivity type is 4",
        (INDEX, 5, 0, 1906): "outside 2001 to 2020",
        ("phases", 0, 5, 0): "random walk in catchability",
        ("penalties", 1, 2, -1): "negative lambda",
    }
    path = dab(tmp_path, *causes, (BLOCKS, 8, 1, -1))
    clean, ours = (x.read_text().splitlines() for x in (FOLDER / "dab_minus1.dat", path))
    changed = [i for i, (a, b) in enumerate(zip(clean, ours, strict=True), 1) if a != b]
    for message, line, cause in zip(refusal(path), changed, causes.values(), strict=True):
        assert f"line {line}: " in message
        assert cause in message
        assert "missing or extra" not in message


def test_a_section_that_the_translator_does_not_take_is_listed_by_itself(tmp_path, monkeypatch):
    def statuses():
        entries = from_asap.translate(dab(tmp_path), Dialect()).inventory
        return {x.name: (x.status, x.warning) for x in entries}

    listed = statuses()
    assert listed["natural mortality"] == ("used", False)
    assert listed["release mortality"] == ("unused", False)
    assert not any(warning for _, warning in listed.values())
    monkeypatch.setattr(from_asap, "_leave_discards", lambda tokens: None)
    assert statuses()["release mortality"] == ("unused", True)
