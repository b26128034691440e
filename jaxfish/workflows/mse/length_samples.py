"""Give an operating model samples of the lengths in its catch."""

import dataclasses

import jax
import numpy as np

from jaxfish.assessments.projection import Assessed
from jaxfish.errors import InputError
from jaxfish.inference.fit import Answer
from jaxfish.management.category_3.length_sampling import LengthSampling
from jaxfish.management.operating_setup import OperatingSetup
from jaxfish.management.settings import PopulationSettings
from jaxfish.study.length_samples import growth_of
from jaxfish.study.scenarios import Scenario


def _ages(scenario: Scenario, fit: Answer | None, first_age: int) -> np.ndarray:
    """Return the ages of the catch. `first_age` is for an operating model of the user's own."""
    study, stock = scenario.study, scenario.settings.population
    if study is not None and fit is not None:
        at_age = study.spec.projection().stock_at_age(Assessed(study.settings, study.stocks), fit)
        assert at_age is not None
        return at_age.ages
    if isinstance(stock, PopulationSettings):
        return stock.ages
    _, past = jax.eval_shape(lambda key: stock(key), jax.random.key(0))
    if past.catch.ndim > 1 or not (isinstance(past.detail, dict) and "caught" in past.detail):
        raise InputError(
            "population: for the lengths in its catch, it must be one stock whose Outcome has the numbers "
            'caught at each age, as in detail={"caught": numbers}.'
        )
    return first_age + np.arange(past.detail["caught"].shape[-1])


def added(setup: OperatingSetup, scenario: Scenario, fit: Answer | None) -> OperatingSetup:
    """Return the operating model with its sampling of lengths, and a note that says what that assumes."""
    settings, growth = scenario.length_samples, growth_of(scenario.settings, scenario.study)
    assert settings is not None
    assert growth is not None
    ages = _ages(scenario, fit, 1 if settings.first_age is None else settings.first_age)
    note = (
        f"Each year's lengths are those of {settings.fish} fish of the catch, in classes of "
        f"{settings.width(growth.linf):g}, with a CV of {settings.cv:g} in length at age. The table "
        "length_samples changes that."
    )
    sampling = LengthSampling.of(settings, growth, ages.astype(float))
    return dataclasses.replace(setup, lengths=sampling, notes=(*setup.notes, note))
