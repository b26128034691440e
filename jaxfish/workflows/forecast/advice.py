"""The one catch that the hockey-stick rule advises, from a forecast's replicates or as SPiCT finds it."""

import numpy as np

from jaxfish.assessments.delta_method import has_delta_method
from jaxfish.assessments.projection import Assessed
from jaxfish.inference.plausible import NormalApproximation
from jaxfish.management.forecast.advice_rule import Scenarios
from jaxfish.results.status import StatusBasis
from jaxfish.study.study import Study
from jaxfish.workflows.forecast.replicates import Projector, Target


class ReplicateScenarios(Scenarios):
    """The `Scenarios` in which each replicate is fished at a multiple of its own reference point."""

    def __init__(self, projector: Projector, basis: StatusBasis) -> None:
        self._projector, self._basis = projector, basis
        self._outcomes: dict[tuple, dict[str, np.ndarray]] = {}

    def outcomes(self, target: Target) -> dict[str, np.ndarray]:
        """Return each replicate's outcomes, if the year of the advice has this target."""
        if (name := (*target.items(),)) not in self._outcomes:
            at, basis, parts = len(self._projector.intermediate), self._basis, []
            for future, history, _ in self._projector.chunks([[target]], 2):
                fishing = np.hstack([history[basis.fishing][:, -1:], future[basis.fishing][:, 0]])
                part = {
                    "status": future["status"][:, 0, at],
                    "f_fmsy": fishing[:, at],
                    "catch": future["catch"][:, 0, at],
                    "next_status": future[basis.stock][:, 0, at + 1],
                    "intermediate_f": future["f"][:, 0, :at],
                }
                parts.append(
                    {name: x.copy() for name, x in part.items()}
                )  # A view holds its chunk.
            self._outcomes[name] = {x: np.concatenate([y[x] for y in parts]) for x in parts[0]}
        return self._outcomes[name]

    def _percentile(self, outcome: str, percentile: float, multiple: float | None = None) -> float:
        outcomes = self.outcomes({self._basis.fishing: 1.0 if multiple is None else multiple})
        return float(np.percentile(outcomes[outcome], percentile))


def follows_spict(projector: Projector) -> bool:
    """Return whether the advice comes from the delta method at the mode, as it does in SPiCT."""
    is_mode = isinstance(projector.basis.unknowns, NormalApproximation)
    return is_mode and projector.start.projection.has_delta_method


def scenarios_for_rule(
    study: Study, projector: Projector, replicates: ReplicateScenarios
) -> Scenarios:
    """Return the scenarios to which the advice rule is applied."""
    if not follows_spict(projector):
        return replicates
    intermediate = []
    for year, target in enumerate(projector.intermediate):
        ((kind, value),) = target.items()
        if kind not in ("catch", "f", "f_fmsy", "f_last"):  # SPiCT has no other kind of target.
            fs = replicates.outcomes({"f_fmsy": 1.0})["intermediate_f"]
            kind, value = "f", float(np.median(fs[:, year]))
        intermediate.append((kind, value))
    draws, start = projector.basis.unknowns, projector.start
    assert isinstance(draws, NormalApproximation)
    projection = start.projection
    assert has_delta_method(projection)
    assessed = Assessed(study.settings, study.stocks)
    return projection.scenarios_at_mode(assessed, draws, start.year, intermediate)
