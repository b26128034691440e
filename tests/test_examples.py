"""Every public function documents its arguments and its result, with an example that runs."""

import doctest
import inspect

import pytest

import jaxfish
from tests.test_promises import FUNCTIONS

MARKS = dict.fromkeys(
    ("advice", "diagnose", "forecast", "mse", "refpoints", "tune"), pytest.mark.slow
)
MARKS |= dict.fromkeys(("calibrate", "numpyro_model"), pytest.mark.thorough)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_each_argument_and_its_result(name):
    function = getattr(jaxfish, name)
    assert "Returns:" in function.__doc__
    assert [
        x for x in inspect.signature(function).parameters if f"{x}: " not in function.__doc__
    ] == []


@pytest.mark.parametrize("name", [pytest.param(x, marks=MARKS.get(x, ())) for x in FUNCTIONS])
def test_the_example_of_a_function_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(getattr(jaxfish, name))
    example = doctest.DocTestParser().get_doctest(text, {"jaxfish": jaxfish}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted > 0
    assert failed == 0
