"""Evaluate a rule's candidate parameters in any replicates of all the operating models."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxfish.backend.programs import Program
from jaxfish.management import tuning
from jaxfish.management.estimators import is_differentiable
from jaxfish.management.ices_risk import MEANINGS
from jaxfish.management.loop import Trial, user_part
from jaxfish.management.tuning import Candidates, Goal
from jaxfish.workflows.mse.run import scenario_runners
from jaxfish.workflows.mse.runner import ScenarioRunner
from jaxfish.workflows.tune.tuning_problem import Points, TuningProblem

Scores = dict[str, np.ndarray]
AT_ONCE, _SLAB = 8, 256  # The points in one call of the program, and the calls held in memory.
NUDGE = 1e-3  # The finite-difference step as a share of a range, for a loop that has no derivative.
_SCORES = Program(tuning.scores, "the closed loop (once for this rule)")
_SLOPES = Program(tuning.slopes, "the closed loop's gradient (once for this rule)")


class RuleEvaluator:
    """An evaluator of candidate parameter vectors ("points") in the closed loop.

    The first three axes of its scores are scenario, replicate and point.
    """

    def __init__(self, tuning_problem: TuningProblem, seed: int, workers: int | None) -> None:
        self.tuning_problem, self.workers = tuning_problem, workers
        self.scenario_runners = scenario_runners(tuning_problem.experiment, seed, workers)
        self.operating, estimator = (
            self.scenario_runners[0].operating,
            self.scenario_runners[0].groups[0].estimator,
        )
        self.space = space = tuning_problem.space(self.operating.seasons, self.operating.stocks)
        utility = (
            user_part(tuning_problem.utility)
            if callable(tuning_problem.utility)
            else tuning_problem.utility
        )
        layout = ((space.shape, "f"),) * len(space.names)
        design, settings = tuning_problem.experiment.design, tuning_problem.settings
        limit, measure = (
            design.blim if settings.risk_measure in MEANINGS else None,
            settings.risk_measure,
        )
        self.goal = Goal(
            utility,
            limit or design.limit,
            space.names,
            layout,
            measure or "p_below_limit",
            settings.risk_years,
        )
        first, last = settings.risk_years or (1, design.years)
        # This has the stock of each risk that is held.
        self.stocks_at_risk = self.operating.stocks * (
            last - first + 1 if measure == "prob3" else 1
        )
        self.assessed = any(x.assessors for x in tuning_problem.experiment.scenarios.values())
        # A panel's fit has no implicit derivative.
        self.differenced = getattr(estimator, "from_data", False) and not is_differentiable(
            estimator
        )

    def weighted(self, x: np.ndarray) -> np.ndarray:
        """Return the weighted mean over the first axis, the scenarios, which share their random numbers."""
        return np.tensordot(self.tuning_problem.weights, x, 1)

    def _trials(
        self,
        runner: ScenarioRunner,
        replicates: Sequence[int],
        softness: float | None,
        implicit: bool,
    ) -> list[Trial]:
        worlds, pasts, _ = runner.simulate_histories(replicates, judged=False)
        trials = runner.trials(runner.groups[0], worlds, pasts)
        if softness is None:
            return trials
        follow = implicit and self.assessed
        return [
            dataclasses.replace(
                x,
                softness=softness,
                estimator=x.estimator.differentiable()
                if follow and is_differentiable(x.estimator)
                else x.estimator,
            )
            for x in trials
        ]

    def _run(
        self,
        program: Program,
        points: Points,
        replicates: Sequence[int],
        softness: float | None,
        names: Sequence[str] | None,
    ) -> Scores:
        padded = np.pad(points, ((0, -len(points) % AT_ONCE), (0, 0)), "edge")
        parts = [
            (padded[i : i + AT_ONCE], min(AT_ONCE, len(points) - i))
            for i in range(0, len(points), AT_ONCE)
        ]
        size, outputs = max(1, _SLAB // len(parts)), dict[str, list[np.ndarray]]()
        for runner in self.scenario_runners:
            for at in range(0, len(replicates), size):
                trials = self._trials(
                    runner, replicates[at : at + size], softness, program is _SLOPES
                )
                cases = [Candidates(trial, self.goal, *part) for trial in trials for part in parts]
                done = program.map(cases, workers=self.workers)
                for name in names or done[0]:
                    outputs.setdefault(name, []).extend(x[name] for x in done)
        shape = len(self.scenario_runners), len(replicates), len(padded)
        return {
            k: np.reshape(x, shape + x[0].shape[1:])[:, :, : len(points)]
            for k, x in outputs.items()
        }

    def scores(
        self,
        points: Points,
        replicates: Sequence[int],
        softness: float | None = None,
        names: Sequence[str] | None = None,
    ) -> Scores:
        """Return the scores of each point, by name.

        The rule is exact unless `softness` is given to smooth it. `names` selects scores, and defaults to
        all.
        """
        return self._run(_SCORES, points, replicates, softness, names)

    def slopes(self, points: Points, replicates: Sequence[int], softness: float) -> Scores:
        """Return the scores, with `slopes`: the gradients of the smoothed utility and risks."""
        if not self.differenced:
            return self._run(_SLOPES, points, replicates, softness, None)
        return self.scores(points, replicates, softness) | {
            "slopes": self.differences(points, replicates, softness, NUDGE)
        }

    def differences(
        self, points: Points, replicates: Sequence[int], softness: float, nudge: float
    ) -> np.ndarray:
        """Return the gradients of the smoothed utility and risks by central differences.

        `nudge` is the step, as a share of each parameter's range.
        """
        steps = nudge * (self.space.upper - self.space.lower)
        nudged = points[:, None, None] + np.array([np.diag(steps), -np.diag(steps)])
        smooth = self.scores(nudged.reshape(-1, len(steps)), replicates, softness, ["smooth"])[
            "smooth"
        ]
        smooth = smooth.reshape(*smooth.shape[:2], *nudged.shape[:3], -1)
        return (smooth[:, :, :, 0] - smooth[:, :, :, 1]).swapaxes(-1, -2) / (2 * steps)
