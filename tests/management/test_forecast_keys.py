"""A forecast tells the keys of its study from the arguments of another program's forecast."""

import pytest

from jaxfish.assessments.catalogue import MODELS
from jaxfish.study.sources import SOURCES
from jaxfish.workflows.task import _lone_peer_keys


@pytest.mark.parametrize("model", MODELS)
def test_no_table_or_setting_of_a_study_is_taken_for_an_argument_of_a_forecast(model):
    tables = dict.fromkeys(SOURCES)
    assert _lone_peer_keys(None, [tables | {"model": model}]) == set()
    settings = dict.fromkeys(MODELS[model].settings.model_fields, 1)
    assert _lone_peer_keys(None, [settings | {"model": model, "nosim": 10}]) == {"nosim"}
