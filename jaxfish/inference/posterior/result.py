"""A sampled posterior: its draws, their summaries, and the convergence checks. This runs on the host."""

import dataclasses
import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from jaxfish.inference import parameters
from jaxfish.inference.fit import Estimate, Fit
from jaxfish.inference.posterior.chains import MOST_DIVERGENT, SamplerOptions, Trace
from jaxfish.inference.posterior.draws import Draws, cells
from jaxfish.inference.posterior.mixing import Mixing, mixing
from jaxfish.inference.problem import Problem

MOST_FLOORED = 0.5  # of the draws
MOST_UNDEFINED = 0.05  # of the draws, past which a quantity has no estimate
_NEAR, _PRESSED = 0.1, 0.005  # a normal cut off 1.9 SD out has this share within 0.1 SD of the cut


class Worst(NamedTuple):
    """The worst value of one of the `Mixing` statistics, and where it is."""

    value: float
    kind: str
    name: str
    at: tuple[int, ...]


def summary(draws: np.ndarray, by_median: bool = False) -> Estimate:
    """Return the mean or the median, the SD and the central 95% interval, over the chain and draw axes.

    Draws that are NaN are left out, but past a share of `MOST_UNDEFINED` the summaries are NaN too.
    """
    flat = draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])
    undefined = np.isnan(flat).mean(0)
    patchy = ((undefined > 0) & (undefined <= MOST_UNDEFINED)).any()
    mean, sd, quantile = (
        (np.nanmean, np.nanstd, np.nanquantile) if patchy else (np.mean, np.std, np.quantile)
    )
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        moved = flat - np.nan_to_num(flat[0])  # so that a constant comes back exactly
        summaries = (
            quantile(flat, 0.5, 0) if by_median else mean(moved, 0) + np.nan_to_num(flat[0]),
            sd(moved, 0),
            *quantile(flat, [0.025, 0.975], 0),
        )
    return Estimate(*(np.where(undefined > MOST_UNDEFINED, np.nan, x) for x in summaries))


class Sampled(Protocol):
    """A posterior of one problem or of a panel."""

    @property
    def sound(self) -> bool:
        """Whether its own draws pass their checks."""


@dataclasses.dataclass(frozen=True)
class Posterior:
    """The draws of one problem's posterior. It has the interface of a `Fit`, with means and quantiles."""

    mode: Fit
    problem: Problem  # the mode's, with less padding
    effort: SamplerOptions  # with the acceptance rate that was aimed at in the end
    trace: Trace
    draws: Draws
    flat: dict[str, np.ndarray]  # the elements that have no prior but their bounds
    thin: int
    step: float
    gradients: int  # since the start of the warm-up
    company: Sequence[Sampled] = ()  # what was sampled with it, and must be `sound` too

    def names(self, kind: str) -> list[str]:
        """Return the reported names of one kind: "estimates", "series" or "fitted" observations."""
        return self.mode.names(kind)

    def _gridded(self, name: str, values: np.ndarray) -> np.ndarray:
        grid = np.full(self.problem.columns[name].shape, np.nan)
        grid[cells(self.problem, name)] = values
        return grid

    def spread(self, name: str) -> np.ndarray:
        """Return the posterior mean of each observation's standard deviation in a column."""
        return self._gridded(name, self.draws["spreads"][name].mean((0, 1)))

    def get(self, kind: str, name: str) -> Estimate:
        """Summarise one reported quantity. Unless the chains converged, only its estimate is given."""
        estimate = summary(self.draws[kind][name], self.problem.model._reports_medians)
        if kind == "fitted":
            estimate = Estimate(*(self._gridded(name, x) for x in estimate))
        return self._vouched(estimate)

    def curve(self, name: str, across: str) -> tuple[np.ndarray, Estimate]:
        """Return a grid of values of `across`, and the summary of `name` as a function of it.

        Each draw has its own points, so all are interpolated to points that nearly every draw spans.
        """
        xs, ys = (np.concatenate(self.draws["estimates"][key]) for key in (across, name))
        x = summary(xs[None]).lower
        return x, self._vouched(summary(np.array([[*map(partial(np.interp, x), xs, ys)]])))

    def _vouched(self, found: Estimate) -> Estimate:
        if self.converged:
            return found
        return Estimate(found.estimate, *[np.full(found.estimate.shape, np.nan)] * 3)

    @cached_property
    def mixing(self) -> dict[tuple[str, str], Mixing]:
        """R-hat and effective sample sizes of the parameters and of all that has an interval."""
        keys = [
            (kind, name)
            for kind in ("estimates", "series")
            for name in self.draws[kind]
            if name[0] != "_" or name in self.problem.free_parameters
        ]
        return dict(zip(keys, mixing([self.draws[kind][name] for kind, name in keys]), strict=True))

    def worst(self, statistic: str) -> Worst:
        """Return the worst value of "rhat", "ess_bulk" or "ess_tail", and the element that has it.

        If nothing moved at all, R-hat is infinite and the effective sample sizes are zero.
        """
        sign, candidates = (-1, 1)[statistic == "rhat"], []
        for key, each in self.mixing.items():
            if not np.isnan(values := getattr(each, statistic)).all():
                at = np.unravel_index(np.nanargmax(sign * values), values.shape)
                candidates.append(Worst(float(values[at]), *key, tuple(map(int, at))))
        stuck = Worst(
            max(0, sign * np.inf), "estimates", next(iter(self.problem.free_parameters)), ()
        )
        return max(candidates, key=lambda x: sign * x.value, default=stuck)

    @property
    def ess(self) -> float:
        """The smallest effective sample size, in the bulk or a tail."""
        return min(self.worst("ess_bulk").value, self.worst("ess_tail").value)

    @property
    def mixed(self) -> bool:
        """Whether the chains agree, and are long enough."""
        return self.worst("rhat").value < self.effort.rhat and self.ess > self.effort.ess

    @property
    def divergences(self) -> int:
        """The number of divergent transitions after the warm-up, including those thinned out."""
        return int(self.trace["diverging"].sum())

    @property
    def transitions(self) -> int:
        """The number of transitions after the warm-up, in all chains."""
        return self.trace["diverging"].size * self.thin

    @property
    def smooth(self) -> bool:
        """Whether few enough transitions diverged."""
        return self.divergences <= MOST_DIVERGENT * self.transitions

    @cached_property
    def floored(self) -> np.ndarray:
        """Whether any floor is active, by chain and draw."""
        clear = np.zeros(self.trace["lp"].shape, bool)
        return np.any([clear, *(x.any(2) for x in self.draws["floors"].values())], 0)

    @cached_property
    def pressed(self) -> list[dict[str, np.ndarray]]:
        """The elements whose posterior is cut off by their lower bound, and by their upper."""
        theta, free_parameters = self.trace["theta"], self.problem.fixed_effects
        distances = np.abs(theta - self.mode.outputs["box"][:, None, None])
        reached = (distances < _NEAR * theta.std((0, 1))).mean((1, 2)) > _PRESSED
        return [
            {
                n: np.asarray(x) & (not free_parameters[n].attainable)
                for n, x in parameters.split(free_parameters, side).items()
            }
            for side in reached
        ]

    def unfounded(self, name: str) -> np.ndarray:
        """Return which elements have no prior at all, not even through a derived quantity."""
        indirect = any(x.quantity not in self.problem.values for x in self.problem.prior_terms)
        return self.flat[name] & (not indirect)

    @property
    def converged(self) -> bool:
        """Whether this posterior is `sound`, and so is all that was sampled with it."""
        return self.sound and all(x.sound for x in self.company)

    @cached_property
    def sound(self) -> bool:
        """Whether the draws can be taken for the posterior, and it owes nothing to a safeguard.

        The chains must have mixed, with few divergences. A floor may be active in at most `MOST_FLOORED`
        of the draws, and no parameter without a prior may be cut off by a bound.
        """
        arbitrary = [
            (x & self.unfounded(n)).any() for side in self.pressed for n, x in side.items()
        ]
        return bool(
            self.mixed
            and self.smooth
            and self.floored.mean() <= MOST_FLOORED
            and not any(arbitrary)
        )
