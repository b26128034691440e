"""Divide the change in advice from last year among its causes.

The formula of the advice is a function of a few groups of inputs. A group's part is the mean effect of
changing it from last year's values to this year's, over every order in which the groups could be changed.
These are Shapley values, so the parts add up to the change in the formula and no order is favoured.
"""

import itertools
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.management.advice.rule import reduction
from jaxfish.management.forecast.advice_rule import hockey_stick
from jaxfish.population.ages import AgeDynamics, with_separate_spawning_shares
from jaxfish.population.fishing import Baranov
from jaxfish.population.stock_at_age import StockAtAge

Values = Mapping[str, float | list[float]]
Drivers = Mapping[str, Values]
"""The inputs of the formula, in the groups `size`, `biology`, `assumptions` and `points`."""


def survivors(stock: StockAtAge) -> np.ndarray:
    """Return the numbers at age at the start of the year after the fit's last, without any recruits."""
    life = AgeDynamics(
        Baranov(), jnp.asarray(stock.biology["m"][-1]), jnp.zeros(()), None, stock.has_plus_group
    )
    return np.array(
        jax.jit(AgeDynamics.next_year)(life, stock.numbers[-1], stock.f[-1], np.zeros(()))
    )


@jax.jit
def _catch_at_age(x: Mapping[str, Array]) -> Float[Array, ""]:
    life = with_separate_spawning_shares(x, x["f_before_spawning"], True)
    recruits = x["estimated_recruits"] + (x["estimated_recruits"] == 0) * x["recruitment"][0]
    numbers, selectivity = jnp.append(recruits, x["older"]), x["selectivity"]
    # Under a TAC, a smaller stock needs a higher F. That is an effect of its size, and not of the assumption.
    catch, stock = x["intermediate_catch"][None], (numbers * x["catch_weight"])[None]
    needed = life.fishing.limited(
        life.fishing.needed(catch, stock, selectivity[None], life.m), selectivity[None]
    )
    f_before = jnp.where(catch > 0, needed, x["intermediate_f"]) * selectivity
    numbers = life.next_year(numbers, f_before, x["recruitment"][1])
    ssb = life.spawners(numbers, f_before)
    f = x["target"] * hockey_stick(ssb, 0.0, 0.0, x["trigger"])
    return (life.fishing.caught(numbers, f * selectivity, life.m) * x["catch_weight"]).sum()


def catch_at_age(inputs: Values) -> float:
    """Return the formula's catch, from the numbers at age at the start of the intermediate year.

    Those are `estimated_recruits`, which is 0 if the recruits are assumed, and the `older` fish.
    That year is fished at `intermediate_f`, unless `intermediate_catch` is positive.
    """
    return float(_catch_at_age({name: np.asarray(x, float) for name, x in inputs.items()}))


def catch_of_biomass(inputs: Values) -> float:
    """Return the formula's catch, from the `biomass` in the year of the advice.

    `catch_scale` times any `productivity` is the catch per unit of F and of biomass.
    """
    x = {name: float(np.asarray(value, float)) for name, value in inputs.items()}
    f = x["target"] * reduction(x["biomass"], x["trigger"])
    return x["biomass"] * f * x["catch_scale"] * x.get("productivity", 1.0)


def shapley_values(
    formula: Callable[[Values], float], old: Drivers, new: Drivers
) -> dict[str, float]:
    """Return each group's part of the change in the formula, from the `old` inputs to the `new`."""
    groups, parts = [*new], dict.fromkeys(new, 0.0)
    results = {
        frozenset(changed): formula(
            {
                name: x
                for group in groups
                for name, x in (new if group in changed else old)[group].items()
            }
        )
        for count in range(len(groups) + 1)
        for changed in itertools.combinations(groups, count)
    }
    for order in itertools.permutations(groups):
        for i, group in enumerate(order):
            effect = results[frozenset(order[: i + 1])] - results[frozenset(order[:i])]
            parts[group] += effect / math.factorial(len(groups))
    return parts
