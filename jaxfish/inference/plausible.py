"""Values of a problem's unknowns that its fit finds plausible, one for each replicate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfish.batch.programs import Program
from jaxfish.inference import uncertainty
from jaxfish.inference.banded import Vector
from jaxfish.inference.density import Density, by_row
from jaxfish.inference.estimate import active_floors
from jaxfish.inference.fit import Fit
from jaxfish.inference.posterior import charts
from jaxfish.inference.posterior.chain import key_of
from jaxfish.inference.posterior.coordinates import Chart, locate
from jaxfish.inference.posterior.result import Posterior
from jaxfish.inference.problem import Problem

ATTEMPTS = 200
_STREAM = 2**31 + 2
_PARTS = "theta", "chain", "border"


class Drawn(NamedTuple):
    """One replicate's values."""

    theta: np.ndarray
    latent: Vector
    redraws: int = 0
    found: bool = True  # whether its course is finite and clear of the model's floors


def _draw(case: tuple[Problem, Chart, Array, Array]) -> dict[str, Any]:
    problem, chart, seed, replicate = case
    density, key = Density(problem), key_of(seed, jnp.stack([replicate, _STREAM]))

    def attempt(last: dict[str, Any]) -> dict[str, Any]:
        count = last["redraws"] + 1
        normal = jax.random.normal(jax.random.fold_in(key, count), chart.centre.shape)
        theta, latent, _ = locate(density, chart, normal)
        p = density.values(theta, latent.border)
        states = density.states(p, latent.chain)
        floors = uncertainty.floors(density, p, states)
        floored = jnp.array([x.any() for x in active_floors(density, floors).values()], bool).any()
        found = ~floored & jnp.isfinite(by_row(density.real, states)).all()
        return {"theta": theta, **latent._asdict(), "redraws": count, "found": found}

    begun = {"theta": chart.theta, **chart.latent._asdict()}
    begun |= {"redraws": -jnp.ones((), int), "found": jnp.array(False)}
    return lax.while_loop(lambda x: ~x["found"] & (x["redraws"] < ATTEMPTS), attempt, begun)


_PROGRAM = Program(_draw, "draws about the mode")


class AboutMode(NamedTuple):
    """The normal approximation, inside the bounds.

    A draw that meets a floor contradicts the data that it came from, and is made again.
    """

    problem: Problem
    chart: Chart

    def draws(self, seed: int, replicates: Sequence[int]) -> list[Drawn]:
        """No replicate depends on another."""
        found = _PROGRAM.map([(*self, seed, x) for x in replicates], workers=1)
        return [
            Drawn(x["theta"], Vector(x["chain"], x["border"]), int(x["redraws"]), bool(x["found"]))
            for x in found
        ]


class Among(NamedTuple):
    """A choice among stored draws, with replacement."""

    problem: Problem
    stored: list[Any]  # `_PARTS`, by draw

    def draws(self, seed: int, replicates: Sequence[int]) -> list[Drawn]:
        """No replicate depends on another."""
        rngs = (np.random.default_rng([seed, x, _STREAM]) for x in replicates)
        theta, chain, border = self.stored
        chosen = (rng.integers(len(theta)) for rng in rngs)
        return [Drawn(theta[i], Vector(chain[i], border[i])) for i in chosen]


def plausible(answer: Fit | Posterior) -> AboutMode | Among:
    """From a posterior, or else about the mode. A mode that is no minimum has only itself to give."""
    if isinstance(answer, Posterior):
        return Among(answer.problem, [np.concatenate(answer.trace[x]) for x in _PARTS])
    if answer.converged:
        return AboutMode(answer.problem, charts.at_mode(answer, answer.problem, "guided"))
    mode = {"theta": answer.outputs["theta"], **answer.outputs["latent"]}
    return Among(answer.problem, [mode[x][None] for x in _PARTS])
