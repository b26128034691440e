"""What the two age-structured models share when they are projected."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.management.population import Points
from jaxfish.population.ages import AgeDynamics, Scalar
from jaxfish.population.equilibrium import Fishery
from jaxfish.population.fishing import AtAge


def points_at(model: Any, fishery: Fishery, multiple: Scalar) -> Points:
    """Return the equilibrium at this multiple of the fishery's pattern as reference points."""
    steady, unfished = fishery.steady(multiple), fishery.steady(jnp.zeros(())).spawners
    f = model.reported_f(multiple * fishery.pattern)
    return Points(f, steady.spawners, steady.catch, unfished)


def msy_points(model: Any, fishery: Fishery) -> tuple[Points, Array]:
    """Return the reference points at maximum yield, or else at the highest F, and whether there is one."""
    multiple = fishery.target()
    has_maximum = multiple * fishery.pattern.max() < (1 - 1e-9) * fishery.life.fishing.highest
    return points_at(model, fishery, multiple), has_maximum


def schedules(life: AgeDynamics, fishing_rate: AtAge, first_age: int) -> dict[str, Array]:
    """Return one number for a year's biology and one for its selectivity, by which to compare years.

    They are the unfished SSB per recruit, and the mean age with the F at age as weights.
    """
    return {
        "spawners_per_recruit": life.spawners_per_recruit(0 * life.m),
        "selected_age": (fishing_rate * (first_age + jnp.arange(len(fishing_rate)))).sum()
        / fishing_rate.sum(),
    }
