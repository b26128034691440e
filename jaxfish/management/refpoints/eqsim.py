"""EqSim's simulations, which are played by the closed loop with one set of random draws."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfish import backend
from jaxfish.backend import chunks
from jaxfish.backend.programs import Program
from jaxfish.management.interim import Fixed
from jaxfish.management.loop import Trial, World, play
from jaxfish.management.procedure import Procedure
from jaxfish.management.refpoints import long_term
from jaxfish.management.refpoints.eqsim_stock import (
    AdviceError,
    DrawnRecruitment,
    EqSimModel,
    ExactRecords,
    FullCompliance,
    Replicate,
    Schedules,
)
from jaxfish.management.refpoints.long_term import LongTerm, Resampling
from jaxfish.management.rules import HockeyStick
from jaxfish.management.traced import Real

BLOCK = 100  # This many replicates go to the compiled program at once.
_OUTCOMES = "biomass", "catch"
_NO_TRIGGER = 1e-200  # Any living stock is above this, so the rule is one of constant F.


def stream(seed: int, name: str) -> np.random.Generator:
    """Return the generator of one source of variation, so that changing one leaves the others alone."""
    return np.random.default_rng([seed, *name.encode()])


def antithetic_normals(
    rng: np.random.Generator, replicates: int, years: int
) -> Float[np.ndarray, "replicate year"]:
    """Draw normal errors of which every second replicate has the negatives, to lessen Monte Carlo error."""
    drawn = rng.standard_normal((-(-replicates // 2), years))
    return np.stack([drawn, -drawn], 1).reshape(-1, years)[:replicates]


def autoregressive(
    normals: Float[np.ndarray, "replicate year"], autocorrelation: np.ndarray | float
) -> Float[np.ndarray, "replicate year"]:
    """Turn each replicate's independent normal draws into a stationary AR(1) series of unit variance."""
    series = np.multiply(normals.T, np.sqrt(1 - autocorrelation**2), order="C")
    series[0] = normals[:, 0]
    for year in range(1, len(series)):
        series[year] += autocorrelation * series[year - 1]
    return series.T


def yearly_procedure(target: Any, trigger: Real) -> Procedure:
    """Return the procedure F = target x min(1, SSB / trigger), with a new estimate in every year."""
    rule = HockeyStick(target, 1.0, 0.0, trigger + _NO_TRIGGER, 0.0, "absolute")
    return Procedure(rule, Fixed(), 1, False, (0.0, np.inf), (0.0, np.inf), place=0)


class Errors(NamedTuple):
    """The advice error, by EqSim's names. `fcv` is the SD of the innovations of log F."""

    fcv: float
    fphi: float
    ssbcv: float


class _Block(eqx.Module):
    """A simulation of several replicates, whose draws in `model` have a first axis for them."""

    model: EqSimModel
    trigger: Real
    years: int = eqx.field(static=True)
    years_kept: int = eqx.field(static=True)


def _play_block(block: _Block) -> dict[str, Float[Array, "replicate year_and_f"]]:
    """Return the SSB and the yield of each replicate's final years."""
    procedure = yearly_procedure(block.model.targets, block.trigger)
    unrecorded = block.years - block.years_kept

    def one(draws: Replicate) -> dict[str, Array]:
        model = dataclasses.replace(block.model, draws=draws)
        world = World(model, ExactRecords(), FullCompliance(), 0, 0, 0, block.years)
        record = play(Trial(world, AdviceError(), (procedure,), 0, unrecorded=unrecorded))
        return {name: record[name].ravel() for name in _OUTCOMES}

    return backend.current().call_without_dead_code(lambda: lax.map(one, block.model.draws))


_PLAY = Program(_play_block, "EqSim's simulation", long=True)


@dataclasses.dataclass(frozen=True)
class EqSim:
    """The simulations of one stock, which share their random draws.

    Attributes:
        draws: The draws of every replicate, with the advice error and the usual stock-recruit curves.
        mean_recruits: The recruitment of the equilibrium from which each simulation starts.
        years_kept: The number of final years that are pooled.
        workers: The number of threads; by default one for each core.
    """

    schedules: Schedules
    draws: Replicate
    mean_recruits: float
    years_kept: int
    resampling: Resampling
    workers: int | None

    @classmethod
    def of(
        cls,
        schedules: Schedules,
        recruitment: DrawnRecruitment,
        errors: Errors,
        mean_recruits: float,
        years_kept: int,
        run: tuple[int, int | None],
    ) -> "EqSim":
        """Make the draws for as many replicates and years as `recruitment` has. `run` is (seed, workers)."""
        (seed, workers), shape = run, recruitment.error.shape
        f_error = autoregressive(antithetic_normals(stream(seed, "f"), *shape), errors.fphi)
        ssb_error = antithetic_normals(stream(seed, "ssb"), *shape)
        draws = Replicate(
            stream(seed, "biology").integers(len(schedules.m), size=shape),
            stream(seed, "fishery").integers(len(schedules.selectivity), size=shape),
            recruitment,
            np.exp(f_error * (errors.fcv / np.sqrt(1 - errors.fphi**2)), order="C"),
            np.exp(ssb_error * errors.ssbcv),
        )
        resampling = Resampling.of(shape[0], stream(seed, "resampling"))
        return cls(schedules, draws, mean_recruits, years_kept, resampling, workers)

    def without_error(self, recruitment: DrawnRecruitment | None = None) -> "EqSim":
        """Return the same simulation without advice error, and with any other stock-recruit curves."""
        ones = np.broadcast_to(1.0, self.draws.f_error.shape)
        draws = self.draws._replace(f_error=ones, ssb_error=ones)
        draws = draws._replace(recruitment=recruitment or draws.recruitment)
        return dataclasses.replace(self, draws=draws)

    def first(self, replicates: int) -> "EqSim":
        """Return the simulation of only so many replicates."""
        draws = jax.tree.map(lambda x: x[:replicates], self.draws)
        resampling = Resampling.of(len(draws.biology_year), stream(0, "resampling"))
        return dataclasses.replace(self, draws=draws, resampling=resampling)

    def outcomes(self, f: np.ndarray, trigger: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the SSB and the yield by target F, replicate and final year.

        They are computed in double precision, and stored in single because that sorts twice as fast.
        """
        replicates, length = self.draws.biology_year.shape
        stored = np.empty((2, len(f), replicates, self.years_kept), np.float32)

        def fill(start: int) -> None:
            rows = np.arange(start, start + BLOCK).clip(max=replicates - 1)
            draws = jax.tree.map(lambda x: x[rows], self.draws)
            model = EqSimModel(self.schedules, draws, f, self.mean_recruits)
            (done,) = _PLAY.map([_Block(model, trigger, length - 1, self.years_kept)], workers=1)
            with np.errstate(over="ignore"):
                for table, name in zip(stored, _OUTCOMES, strict=True):
                    by_f = done[name][: replicates - start].reshape(-1, len(f)).T
                    table[:, start : start + BLOCK] = by_f.reshape(len(f), -1, self.years_kept)

        for _ in chunks.locally(fill, range(0, replicates, BLOCK), self.workers):
            pass
        return stored[0], stored[1]

    def run(self, f: np.ndarray, blim: float, trigger: float = 0.0) -> LongTerm:
        """Simulate each target F, which is reduced when SSB is seen to be below any trigger."""
        workers = chunks.local_workers(self.workers)
        return long_term.summarise(
            f, self.outcomes(f, float(trigger)), blim, self.resampling, workers
        )
