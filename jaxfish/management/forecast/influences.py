"""The derivatives of the last year's status, and of the next year's catch, in the data and priors."""

import dataclasses
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfish.backend.compiler import Outputs
from jaxfish.backend.programs import Program
from jaxfish.backend.tape.program import TapedProgram, running_tapes
from jaxfish.inference import influence
from jaxfish.inference.banded import Vector
from jaxfish.inference.problem import Problem
from jaxfish.inference.taped import influence as taped
from jaxfish.management.forecast.stock import FittedOperatingModel, ForecastPopulation
from jaxfish.management.forecast.year import annual_totals, mean_f
from jaxfish.population.arrays import NumpyOrJax

MEASURES = "biomass", "b_bmsy", "f_fmsy", "advice"


class Probe(eqx.Module):
    """An operating model at its mode, and the columns whose influence is wanted."""

    model: FittedOperatingModel
    inverse: Float[NumpyOrJax, "n n"]
    columns: tuple[str, ...] = eqx.field(static=True)
    seasons: int = eqx.field(static=True)


def _catch_at_fmsy(stock: ForecastPopulation, seasons: int) -> Array:
    if seasons == 1:
        return stock.catch_at(stock.fmsy).sum()

    def season(stock: ForecastPopulation, _: None) -> tuple[ForecastPopulation, Array]:
        stock, outcome = stock.fished_at(stock.fmsy, None)
        return stock, outcome.catch

    return lax.scan(season, stock, length=seasons)[1].sum()


def _measure(probe: Probe, problem: Problem, theta: Array, latent: Vector) -> Array:
    """Return the logs of the `MEASURES`."""
    model = dataclasses.replace(probe.model, problem=problem, theta=theta, latent=latent)
    stock, past = model(None)
    stock = jax.tree.map(jnp.asarray, stock)
    last = jax.tree.map(lambda x: x[-probe.seasons :], past._replace(detail=None))
    values = annual_totals(last)
    values |= {
        "b_bmsy": values["biomass"] / stock.bmsy.sum(),
        "f_fmsy": values["f"] / mean_f(stock.fmsy, last.biomass.mean(0)),
        "advice": _catch_at_fmsy(stock, probe.seasons),
    }
    return jnp.log(jnp.stack([jnp.maximum(values[x], 1e-100) for x in MEASURES]))


def _arguments(probe: Probe) -> tuple[influence.Measure, Problem, tuple[str, ...], PyTree]:
    model = probe.model
    return partial(_measure, probe), model.problem, probe.columns, (model.theta, model.latent)


def _slopes(probe: Probe) -> dict[str, PyTree[Array]]:
    return influence.slopes(*_arguments(probe), jnp.asarray(probe.inverse))


def _taped_functions(probe: Probe) -> dict[str, PyTree[Array]]:
    return taped.functions(*_arguments(probe))


_PROGRAM = Program(_slopes, "the influence of the data")
_TAPES = TapedProgram(_taped_functions, taped.make_tape, _PROGRAM.label)


def influences(probe: Probe) -> Outputs:
    """Return the derivatives of the logs of the `MEASURES`, as `influence.slopes` does.

    The first three are of the last year, and "advice" is the next year's catch at FMSY.
    """
    if probe.model.problem.model._suits_tape:
        interpreter, argument = _TAPES.prepare(probe)
        if interpreter is not None:
            with running_tapes():
                return taped.slopes(interpreter, argument, np.asarray(probe.inverse))
    return _PROGRAM.map([probe])[0]
