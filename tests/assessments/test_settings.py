"""Every setting is used or refused."""

import pytest

import jaxfish
from jaxfish import InputError
from jaxfish.settings.keys import assignment
from jaxfish.settings.priors import Stated
from jaxfish.study.study import open_study


def opened(*texts):
    return open_study("albacore", *map(assignment, texts))


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ("shap=2", "no setting called shap. Did you mean shape"),
        ("model=prodution", "Did you mean production"),
        ("shape=-1", "shape.*greater than 0"),
        ("shape=nan", "shape.*finite"),
        ("process_error=maybe", "process_error.*boolean"),
        ("priors.depleton[1980].range=[0.2,0.4]", r"Did you mean depletion\[YEAR\].*MSY"),
        ("priors.depletion.range=[0.2,0.4]", "say which year"),
        ("priors.depletion[1950].range=[0.2,0.4]", "runs from 1967 to 1990"),
        ("priors.f[1990].range=[0.2,0.4]", "runs from 1967 to 1989"),
        ("priors.r.median=0.3", "give median and cv"),
        ("priors.r={median=0.3,cv=0.5,log_sd=0.5}", "give median and cv"),
        ("priors.r={mean=0.3,cv=0.5}", "give median and cv"),
        ("priors.r={mode=0.3,cv=0.5}", "no setting called mode"),
        ("priors.r.range=[0.4,0.2]", "first number must be the smaller"),
        ("priors.r=0.3", "a table such as"),
        ("priors.shape.range=[1,3]", "shape is fixed at 2"),
        ("fixed.r=0.3 priors.r.range=[0.1,1]", "r is fixed"),
        ("process_error=false fixed.process_sd=0.1", "no process_sd"),
        ("fixed.q[trawl]=1", "no series called trawl"),
        ("fixed.extra_sd=0", "needs a CV"),
        ("fixed.MSY=20", "no quantity called MSY"),
        ("timing.cpue=1.5", "less than or equal to 1"),
        ("encoding=klingon", "not a text encoding"),
        ("catch=3", "catch"),
        ("shape", "KEY=VALUE"),
    ],
)
def test_a_setting_that_cannot_be_used_is_refused(texts, message):
    with pytest.raises(InputError, match=message):
        opened(*texts.split())


@pytest.mark.parametrize("bounds", [{}, {"r": [3.5, 4]}])
def test_a_start_outside_the_bounds_is_refused(bounds):
    with pytest.raises(InputError, match=r"start\.r: 3 is outside its bounds"):
        jaxfish.fit("albacore", start={"r": 3}, bounds=bounds)


def test_the_forms_of_a_prior_agree():
    by_cv = Stated(median=2, cv=0.8).moments()
    assert by_cv == pytest.approx(Stated(median=2, log_sd=0.70335).moments(), abs=5e-6)
    assert by_cv == pytest.approx(Stated(range=(2 / 3.96909, 2 * 3.96909)).moments(), abs=1e-5)


def test_later_overrides_win():
    settings = opened("priors.K.range=[1,9]", "priors=none", "priors.r.range=[1,2]").settings
    assert not settings.default_priors
    assert list(settings.priors) == ["r"]
    again = opened("priors.r.range=[1,2]", "priors.r={median=0.3,cv=0.2}", "priors.r.cv=0.5")
    assert again.settings.priors["r"] == Stated(median=0.3, cv=0.5)


def test_a_series_name_may_hold_dots_and_signs():
    assert assignment("fixed.q[No. 1=a]=.5") == {"fixed": {"q[No. 1=a]": 0.5}}
    assert assignment("title=Cod, 4.b") == {"title": "Cod, 4.b"}


def test_a_study_from_a_later_release_is_refused(tmp_path):
    (tmp_path / "study.toml").write_text("format = 2\n")
    with pytest.raises(InputError, match="format is 2"):
        open_study(tmp_path)
