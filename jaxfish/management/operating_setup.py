"""An operating model of any kind, with all that a closed loop needs to run it and label its results."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.errors import InputError
from jaxfish.inference import plausible
from jaxfish.management.category_3.length_sampling import LengthSampling
from jaxfish.management.estimators import Estimator
from jaxfish.management.observation import ObservationModel, ObservationPrior
from jaxfish.management.population import OperatingModel
from jaxfish.population.proxies import MSY_POINTS


def checked_draws(
    unknowns: plausible.NormalApproximation | plausible.StoredDraws,
    seed: int,
    replicates: Sequence[int],
    stock: str,
) -> list[plausible.ReplicateDraw]:
    """Return each replicate's parameters and states, or raise an error if one could not be drawn."""
    draws = unknowns.draws(seed, replicates)
    if not all(x.found for x in draws):
        raise InputError(
            f"{stock}: in each of {plausible.ATTEMPTS} draws about the fit, the stock could not supply its "
            'recorded catch. Set method = "nuts".'
        )
    return draws


@dataclasses.dataclass(frozen=True)
class OperatingSetup:
    """An operating model with its observation model, its labels and its warnings.

    Attributes:
        model: An `OperatingModel`, or the user's own in its wrapper. If it is a fitted assessment, it is a
            `FittedOperatingModel`.
        first_year: The first year of the history.
        start: The number of years in the history.
        unknowns: The distribution of parameters and states, if the model is a fitted assessment.
        converged: Whether that assessment converged.
        lapsed: The series that are not observed in the projection.
        labels: The labels of each stock in a mixed fishery.
        q: A mixed fishery's true catchabilities, by series and stock. It is empty for any other model.
        seasons: The number of time steps in a year.
        point_names: The names of the biomass and F reference points by which status is measured.
        lengths: The sampling of the lengths in the catch, if a procedure reads them.
    """

    model: Any
    observation: ObservationModel | ObservationPrior
    first_year: int
    start: int
    stocks: list[str]
    series: list[str]
    unknowns: plausible.NormalApproximation | plausible.StoredDraws | None = None
    converged: bool = True
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    lapsed: tuple[str, ...] = ()
    labels: Sequence[dict[str, str]] = ()
    q: Float[np.ndarray, "series stock"] = dataclasses.field(
        default_factory=lambda: np.zeros((0, 0))
    )
    seasons: int = 1
    point_names: tuple[str, str] = MSY_POINTS
    lengths: LengthSampling | None = None

    by_season: ClassVar[bool] = False
    """Whether the loop steps through seasons, even if a year has only one."""

    @property
    def shares_history(self) -> bool:
        """Whether all replicates have one and the same history."""
        return False

    def estimators(self) -> Mapping[str, Callable[..., Estimator]]:
        """Return the makers of the estimators that only this kind of operating model has, by their kind."""
        return {}

    def drawn(
        self, seed: int, replicates: Sequence[int]
    ) -> tuple[list[OperatingModel], np.ndarray]:
        """Return each replicate's model, and the number of times that it had to be redrawn."""
        if self.unknowns is None:
            return [self.model] * len(replicates), np.zeros(len(replicates), int)
        draws = checked_draws(self.unknowns, seed, replicates, self.stocks[0])
        models = [dataclasses.replace(self.model, theta=x.theta, latent=x.latent) for x in draws]
        return models, np.array([x.redraws for x in draws])

    def check_alike(self, case: AssessmentProblem) -> None:
        """Refuse an assessment whose observations are not laid out as this model's are."""
        given, theirs = self.model.problem.columns, case.starts[0].columns
        if (case.years[0], len(case.years)) != (self.first_year, self.start):
            raise InputError("assessment: it must cover the same years as the operating model.")
        for name in (x for x in case.starts[0].model.observed if x in theirs and x != "log_catch"):
            if name not in given or given[name].shape[1:] != theirs[name].shape[1:]:
                raise InputError(
                    f"assessment: its {name} would not be laid out as the operating model's is. "
                    "Give both the same ages and series."
                )
