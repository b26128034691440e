"""The F reference points from a closed loop in which the study's own assessment is refitted every year.

The loop is run twice on the fitted model's population, once with EqSim's advice error and once with the
assessment. The two then differ only in how the stock is perceived.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxfish import progress
from jaxfish.backend import chunks
from jaxfish.backend.compiler import Outputs
from jaxfish.backend.programs import Program
from jaxfish.errors import InputError
from jaxfish.management.estimators import Estimator
from jaxfish.management.loop import Trial, World, play
from jaxfish.management.refpoints import long_term
from jaxfish.management.refpoints.eqsim import stream, yearly_procedure
from jaxfish.management.refpoints.eqsim_stock import AdviceError
from jaxfish.management.refpoints.fishing_points import ACCEPTED_RISK, YieldCurve, f_at_risk
from jaxfish.management.refpoints.long_term import LongTerm, Resampling
from jaxfish.management.refpoints.refitted_stock import WithEqSimRecruitment
from jaxfish.management.refpoints.settings import RefitSettings
from jaxfish.management.settings import DesignSettings
from jaxfish.study import procedures
from jaxfish.study.experiment import Experiment
from jaxfish.study.study import Study
from jaxfish.workflows.mse.assessment_builder import AssessmentBuilder
from jaxfish.workflows.mse.operating import FitCache, operating
from jaxfish.workflows.mse.runner import ScenarioRunner
from jaxfish.workflows.mse.summarise import HOPELESS, WORRYING
from jaxfish.workflows.refpoints.estimate import Estimation, Point, msy_points
from jaxfish.workflows.refpoints.task import REFITTED, refit_scenario

SHORTCUT = "shortcut"
_LOOP = Program(play, "the closed loop (once for each estimator)", long=True)
_BELOW, _ABOVE = 0.5, 1.5  # The grids reach these multiples of EqSim's points.


class Comparison(NamedTuple):
    """The closed loop's points and simulations, by the estimator: `SHORTCUT` or `REFITTED`."""

    points: dict[str, dict[str, Point]]
    runs: dict[str, dict[str, LongTerm]]
    fits: int
    failed_fits: int
    problems: list[str]

    def troubles(self) -> Iterator[tuple[str, bool]]:
        """Yield a sentence for each problem, and whether it makes the comparison unusable."""
        yield from ((x, False) for x in self.problems)
        if self.failed_fits > WORRYING * self.fits:
            yield (
                f"{self.failed_fits:,} of the {self.fits:,} refits failed. The refitted points include what "
                "the procedure then fell back on, which is the last TAC.",
                self.failed_fits > HOPELESS * self.fits,
            )
        if broken := max(run.broken for runs in self.runs.values() for run in runs.values()):
            yield f"In the closed loop, the stock was not a number in {broken} replicates.", True


def _runner(
    estimation: Estimation, study: Study, refit: RefitSettings, seed: int
) -> ScenarioRunner:
    """Return the runner that `mse` would use for the study's own fit and assessment."""
    scenario, answer = refit_scenario(study, refit), estimation.history.answer
    assert answer is not None
    chosen = {REFITTED: procedures.read({"lag": refit.lag}, "refpoints.refit")}
    design = DesignSettings(years=refit.years)
    experiment = Experiment(study.title, study.unit, design, chosen, {"": scenario}, study, {}, ())
    setup = operating(scenario, refit.years, FitCache({id(study): answer}), seed, None)
    return ScenarioRunner.of(experiment, "", setup, seed)


def _grids(estimation: Estimation, count: int) -> dict[str, np.ndarray]:
    """Return the target Fs of the runs without and with the trigger, which surround EqSim's points."""
    values = {name: x.estimate for name, x in estimation.points.items()}
    values["fmsy_upper"] = estimation.yield_curve.unconstrained().fmsy_upper[0]
    values = {name: x if math.isfinite(x) else estimation.f[-1] for name, x in values.items()}
    top = min(values["fmsy_upper"], values["fp05"])
    lowest = _BELOW * min(values["fmsy_lower"], top)
    return {
        "error": np.linspace(lowest, _ABOVE * top, count),
        "rule": np.linspace(_BELOW * min(values["fp05"], top), _ABOVE * values["fp05"], count),
    }


def _outcomes(
    trials: Sequence[Trial], workers: int | None, advance: progress.Advance | None = None
) -> list[Outputs]:
    done = dict[int, Outputs]()
    for at, (record,) in chunks.locally(
        lambda i: _LOOP.map([trials[i]], workers=1), range(len(trials)), workers
    ):
        done[at] = record
        if advance:
            advance(1)
    return [done[i] for i in range(len(trials))]


def compare(
    estimation: Estimation, study: Study, refit: RefitSettings, seed: int, workers: int | None
) -> Comparison:
    """Estimate FMSY, its range and Fp05 in the closed loop, with the shortcut and with the assessment."""
    if refit.replicates > estimation.settings.nsamp or refit.years > estimation.settings.nrun:
        raise InputError("refpoints.refit: its replicates cannot exceed nsamp, nor its years Nrun.")
    runner, grids = _runner(estimation, study, refit, seed), _grids(estimation, refit.f_values)
    (group,), trigger = runner.groups, estimation.points["btrigger"].estimate
    assert not isinstance(group.estimator, AssessmentBuilder | None)
    models, _ = runner.operating.drawn(seed, range(refit.replicates))
    setup, first_year = runner.operating, runner.operating.first_year + runner.operating.start

    def trials(estimator: Estimator, lag: int) -> Iterator[Trial]:
        for constant, ruled in zip(*grids.values(), strict=True):
            pair = yearly_procedure(constant, 0.0), yearly_procedure(ruled, trigger)
            for number, fitted in enumerate(models):
                draws = jax.tree.map(lambda x, row=number: x[row], estimation.eqsim.draws)
                parts = (
                    WithEqSimRecruitment(fitted, draws),
                    setup.observation,
                    runner.implementation,
                )
                yield Trial(
                    World(*parts, seed, number, first_year, refit.years), estimator, pair, lag
                )

    records = {SHORTCUT: _outcomes([*trials(AdviceError(), 0)], workers)}
    assessed = [*trials(group.estimator, group.lag)]
    with progress.task("Refitting the assessment", len(assessed)) as advance:
        records[REFITTED] = _outcomes(assessed, workers, advance)

    resampling = Resampling.of(refit.replicates, stream(seed, "resampling"))
    shape, points, runs = (refit.f_values, refit.replicates, len(grids), refit.years), {}, {}
    for name, done in records.items():
        ssb, catch = (
            np.reshape([x[key] for x in done], shape)[..., -refit.kept :]
            for key in ("biomass", "catch")
        )
        runs[name] = {
            run: long_term.summarise(f, (ssb[:, :, i], catch[:, :, i]), estimation.blim, resampling)
            for i, (run, f) in enumerate(grids.items())
        }
        fp05 = f_at_risk(runs[name]["rule"], ACCEPTED_RISK)
        points[name] = {"fp05": Point.of(fp05, "")}
        points[name] |= msy_points(YieldCurve(runs[name]["error"]), fp05, "catch")
    fits, failed = (
        int(sum(x[key].sum() for x in records[REFITTED])) for key in ("fitted", "failed")
    )
    problems = [x for x in setup.problems if not x.startswith(("Operating", "The operating"))]
    return Comparison(points, runs, fits, failed, problems)
