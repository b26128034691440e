"""A key overrides an earlier one in the same way, whichever command reads it and wherever it stands."""

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

import jaxfish
from jaxfish.study.experiment import open_experiment
from jaxfish.study.overrides import combined, in_table, split
from jaxfish.workflows.task import open_task

EARLIER = {
    "procedures": {"stick": {"rule": "hockey_stick"}},
    "forecast": {"intermediate": {"catch": 20.0}, "options": {"low": {"catch": 10.0}}},
}
LATER = {
    "procedures": {"stick": {"rule": {"multiplier": 0.5}}},
    "forecast": {"intermediate": {"f": 0.1}, "options": {"low": {"f": 0.05}}},
}


@pytest.mark.parametrize("place", ["case", "override"])
def test_a_case_and_an_override_follow_the_same_rules(place, tmp_path):
    keys = EARLIER | ({"case": "a", "cases": {"a": LATER}} if place == "case" else {})
    (jaxfish.new("albacore", tmp_path) / "study.toml").write_text(tomli_w.dumps(keys), "utf-8")
    of_forecast, of_mse = split([LATER] if place == "override" else [], ["forecast"])
    rule = open_experiment(tmp_path, *of_mse).procedures["stick"].rule
    assert (rule.kind, rule.multiplier) == ("hockey_stick", 0.5)
    settings = open_task("forecast", tmp_path, of_forecast).settings
    assert [*settings.intermediate] == [{"f": 0.1}]
    assert [*settings.options["low"]] == [{"f": 0.05}]


NAMES = st.sampled_from("abc")
TABLES = st.dictionaries(NAMES, st.dictionaries(NAMES, st.integers(0, 9)))


@given(st.lists(TABLES, max_size=4))
def test_the_last_layer_that_has_a_key_decides_it(layers):
    result = combined(layers)
    for table, name in {(k, name) for layer in layers for k, x in layer.items() for name in x}:
        last = [x[table][name] for x in layers if name in x.get(table, {})][-1]
        assert result[table][name] == last
    assert combined([*layers, *layers[-1:]]) == result


@given(st.lists(TABLES, max_size=4))
def test_a_key_means_the_same_alone_as_in_its_table(layers):
    written_out = combined({"diagnose": x} for x in layers if x)
    assert combined(in_table(layers, "diagnose", "abc")) == written_out
