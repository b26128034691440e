"""The replicates of a forecast, projected in chunks of a fixed size."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxfish import progress
from jaxfish.backend.programs import Program, cores
from jaxfish.inference.banded import Vector
from jaxfish.inference.plausible import PARTS, NormalApproximation
from jaxfish.management.forecast.projection import ForecastBlock, project
from jaxfish.management.operating_setup import checked_draws
from jaxfish.management.targets import BIOMASS_KINDS, KINDS, RECRUITMENT_METHODS, ForecastSettings
from jaxfish.results.saving import ForecastBasis
from jaxfish.workflows.forecast.spool import Spool
from jaxfish.workflows.projection_start import ProjectionStart

Target = Mapping[str, float]
Plan = Sequence[Target]
"""An option's targets from the year of the advice. The last one holds for all the later years."""

BLOCK = 25  # replicates in one call of the program
CHUNK = 200  # replicates whose results are in memory at a time, if each has few options and years
# The program's shapes are rounded up to these, so that another option or year seldom compiles it again.
_OPTIONS, _YEARS = 20, 12
_PROGRAM = Program(project, "the forecast", level=1)
_SUMMARISED_DRAWS = 1000  # of a posterior, for the past that assumptions are set against


class Projected(NamedTuple):
    """What `project` gives for some replicates, which are along the first axis of each array."""

    future: dict[str, np.ndarray]  # then by option and year
    history: dict[str, np.ndarray]  # then by year, with NaN before the data
    facts: dict[str, np.ndarray]


@dataclasses.dataclass
class Projector:
    """Projects one set of replicates under any plans. It must be closed after use.

    Attributes:
        basis: The fit.
        start: Its operating model.
        settings: The forecast's settings, with `replicates` and `future_recruitment` filled in.
        by_spr: Whether the stock's status is judged by an SPR target.
        shares: Each fleet's share of the catch, or None.
        seed: The seed of the draws and of the process error.
        workers: The number of threads, or None for all the cores.
        redrawn: How many replicates had to be drawn again, since they contradicted the catches.
    """

    basis: ForecastBasis
    start: ProjectionStart
    settings: ForecastSettings
    by_spr: bool
    shares: np.ndarray | None
    seed: int
    workers: int | None
    redrawn: int = 0

    def __post_init__(self) -> None:
        settings = self.settings
        self.count: int = settings.replicates or 1
        self.intermediate: Plan = settings.intermediate or ()
        options = [self.intermediate, *settings.options.values()]
        self._seeks_biomass = any(x.keys() & BIOMASS_KINDS for plan in options for x in plan)
        most_options = 5 + len(settings.options) + len(settings.catches or range(11))
        self._shape = (
            -(-most_options // _OPTIONS) * _OPTIONS,
            -(-(len(self.intermediate) + settings.years) // _YEARS) * _YEARS,
        )
        blocks = CHUNK * _OPTIONS * _YEARS // (BLOCK * self._shape[0] * self._shape[1])
        self._chunk = BLOCK * max(blocks, self.workers or cores())
        self._draws, self._drawn_chunks = Spool(), 0

    def close(self) -> None:
        """Release the stored draws."""
        self._draws.close()

    def _mode(self) -> list[np.ndarray]:
        unknowns = self.basis.unknowns
        if isinstance(unknowns, NormalApproximation):
            return [np.asarray(x)[None] for x in (unknowns.reparam.theta, *unknowns.reparam.latent)]
        return [x[:1] for x in unknowns.stored]  # A failed fit has nothing but its last point.

    def _unknowns(self, numbers: range) -> list[np.ndarray]:
        """Return the parameters and states of a chunk, which are drawn only on the first pass."""
        if self.settings.deterministic:
            return self._mode()
        chunk = numbers.start // self._chunk
        if chunk == self._drawn_chunks:
            draws = checked_draws(self.basis.unknowns, self.seed, numbers, self.basis.case.stock)
            self.redrawn += sum(x.redraws > 0 for x in draws)
            parts = zip(*((x.theta, *x.latent) for x in draws), strict=True)
            for name, rows in zip(PARTS, parts, strict=True):
                self._draws.append(name, np.stack(rows))
            self._drawn_chunks += 1
        return [self._draws.read(name, chunk) for name in PARTS]

    def targets(self, plan: Plan) -> list[Target]:
        """Return a plan's target in every year, with those of the intermediate years first."""
        years = self.settings.years
        return [*self.intermediate, *[*plan, *[plan[-1]] * years][:years]]

    def _project(
        self, unknowns: Sequence[np.ndarray], numbers: range, plans: Sequence[Plan], years: int
    ) -> Projected:
        settings, years = self.settings, len(self.intermediate) + years
        kinds, values = np.full(self._shape, -1), np.zeros(self._shape)
        for option, plan in enumerate(plans):
            for year, target in enumerate(self.targets(plan)[:years]):
                ((kind, value),) = target.items()
                kinds[option, year], values[option, year] = KINDS.index(kind), value
        method = RECRUITMENT_METHODS.index(settings.future_recruitment or "long_term")
        block = partial(
            ForecastBlock,
            seed=self.seed,
            kinds=kinds,
            values=values,
            breakpoints=np.array([settings.limit, settings.lower_breakpoint, settings.trigger]),
            recruitment=np.array([method, settings.recent_years]),
            shares=self.shares,
            seasons=self.start.operating.seasons,
            by_spr=self.by_spr,
            seeks_biomass=self._seeks_biomass,
            deterministic=settings.deterministic,
        )
        size, blocks = 1 if settings.deterministic else BLOCK, []
        for first in range(0, len(numbers), size):
            rows = first + np.arange(size)
            theta, *latent = (x[rows.clip(max=len(numbers) - 1)] for x in unknowns)
            replicates = np.where(rows < len(numbers), numbers.start + rows, -1)
            blocks.append(block(self.start.operating.model, theta, Vector(*latent), replicates))
        done = _PROGRAM.map(blocks, workers=self.workers)

        def joined(part: str, *cut: slice) -> dict[str, np.ndarray]:
            return {
                name: np.concatenate([x[part][name][:, *cut] for x in done])[: len(numbers)]
                for name in done[0][part]
            }

        future = joined("future", slice(len(plans)), slice(years))
        return Projected(future, joined("history"), joined("facts"))

    def _chunk_from(self, first: int, plans: Sequence[Plan], years: int) -> Projected:
        numbers = range(first, min(first + self._chunk, self.count))
        return self._project(self._unknowns(numbers), numbers, plans, years)

    def chunks(
        self, plans: Sequence[Plan], years: int, is_shown: bool = True
    ) -> Iterator[Projected]:
        """Yield all the replicates, through the intermediate years and then this many of each plan.

        If `is_shown` holds, the work gets a progress bar of its own.
        """
        unshown = contextlib.nullcontext(lambda _: None)
        with progress.task("Projecting", self.count) if is_shown else unshown as advance:
            for first in range(0, self.count, self._chunk):
                yield self._chunk_from(first, plans, years)
                advance(min(self._chunk, self.count - first))

    def fitted(self) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """Return the history by year and the facts, at the mode or as medians over the replicates."""
        if isinstance(self.basis.unknowns, NormalApproximation):
            parts = [self._project(self._mode(), range(1), [], 0)]
        else:
            count = min(self.count, _SUMMARISED_DRAWS)
            parts = [self._chunk_from(first, [], 0) for first in range(0, count, self._chunk)]

        def medians(tables: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
            joined = {name: np.concatenate([x[name] for x in tables]) for name in tables[0]}
            return {name: np.median(x[:_SUMMARISED_DRAWS], 0) for name, x in joined.items()}

        history, facts = medians([x.history for x in parts]), medians([x.facts for x in parts])
        known = ~np.isnan(history["biomass"])
        return {x: values[known] for x, values in history.items()}, {
            name: np.float64(x) for name, x in facts.items()
        }
