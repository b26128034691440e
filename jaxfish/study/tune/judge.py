"""Points of a rule, tried on any replicates of all the operating models."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfish.batch.compiler import Foreign
from jaxfish.batch.programs import Program
from jaxfish.management import tuning
from jaxfish.management.loop import Trial
from jaxfish.management.tuning import Candidates, Goal
from jaxfish.study.mse.run import stages
from jaxfish.study.mse.stage import Stage
from jaxfish.study.tune.quest import Points, Quest

Scores = dict[str, np.ndarray]
AT_ONCE, _SLAB = 8, 256  # points in a case, and cases in memory
NUDGE = 1e-3  # as a share of a range, where the loop has no derivative of its own
_SCORES = Program(tuning.scores, "the closed loop (once for this rule)")
_SLOPES = Program(tuning.slopes, "the closed loop's gradient (once for this rule)")


class Judge:
    """Scores are by scenario, replicate and point."""

    def __init__(self, quest: Quest, seed: int, workers: int | None) -> None:
        self.quest, self.workers = quest, workers
        self.stages = stages(quest.experiment, seed, workers)
        self.operating, estimator = self.stages[0].operating, self.stages[0].groups[0].estimator
        self.space = space = quest.space(self.operating.seasons, self.operating.stocks)
        own = Foreign(quest.utility) if callable(quest.utility) else quest.utility
        layout = ((space.shape, "f"),) * len(space.names)
        self.goal = Goal(own, quest.experiment.design.limit, space.names, layout)
        self.assessed = any(x.assessors for x in quest.experiment.scenarios.values())
        # A panel's fit has no implicit derivative.
        self.differenced = getattr(estimator, "from_data", False) and not hasattr(
            estimator, "followed"
        )

    def weighted(self, x: np.ndarray) -> np.ndarray:
        """Over the scenarios, whose replicates share their random numbers."""
        return np.tensordot(self.quest.weights, x, 1)

    def _trials(
        self, stage: Stage, replicates: Sequence[int], softness: Any, implicit: bool
    ) -> list[Trial]:
        worlds, pasts, _ = stage.begun(replicates, judged=False)
        trials = stage.trials(stage.groups[0], worlds, pasts)
        if softness is None:
            return trials
        follow = implicit and self.assessed
        return [
            dataclasses.replace(
                x, softness=softness, estimator=x.estimator.followed() if follow else x.estimator
            )
            for x in trials
        ]

    def _run(
        self, program: Program, points: Points, replicates: Sequence[int], softness: Any, names: Any
    ) -> Scores:
        padded = np.pad(points, ((0, -len(points) % AT_ONCE), (0, 0)), "edge")
        parts = [
            (padded[i : i + AT_ONCE], min(AT_ONCE, len(points) - i))
            for i in range(0, len(points), AT_ONCE)
        ]
        size, found = max(1, _SLAB // len(parts)), dict[str, list[np.ndarray]]()
        for stage in self.stages:
            for at in range(0, len(replicates), size):
                trials = self._trials(
                    stage, replicates[at : at + size], softness, program is _SLOPES
                )
                cases = [Candidates(trial, self.goal, *part) for trial in trials for part in parts]
                done = program.map(cases, workers=self.workers)
                for name in names or done[0]:
                    found.setdefault(name, []).extend(x[name] for x in done)
        shape = len(self.stages), len(replicates), len(padded)
        return {
            k: np.reshape(x, shape + x[0].shape[1:])[:, :, : len(points)] for k, x in found.items()
        }

    def scores(
        self, points: Points, replicates: Sequence[int], softness: Any = None, names: Any = None
    ) -> Scores:
        """Of the exact rule, unless there is a `softness`. `names` are those that are wanted."""
        return self._run(_SCORES, points, replicates, softness, names)

    def slopes(self, points: Points, replicates: Sequence[int], softness: float) -> Scores:
        """With the `slopes` of the smooth utility and risks, by parameter."""
        if not self.differenced:
            return self._run(_SLOPES, points, replicates, softness, None)
        return self.scores(points, replicates, softness) | {
            "slopes": self.differences(points, replicates, softness, NUDGE)
        }

    def differences(
        self, points: Points, replicates: Sequence[int], softness: float, nudge: float
    ) -> np.ndarray:
        """The same slopes, by central differences."""
        steps = nudge * (self.space.upper - self.space.lower)
        nudged = points[:, None, None] + np.array([np.diag(steps), -np.diag(steps)])
        smooth = self.scores(nudged.reshape(-1, len(steps)), replicates, softness, ["smooth"])[
            "smooth"
        ]
        smooth = smooth.reshape(*smooth.shape[:2], *nudged.shape[:3], -1)
        return (smooth[:, :, :, 0] - smooth[:, :, :, 1]).swapaxes(-1, -2) / (2 * steps)
