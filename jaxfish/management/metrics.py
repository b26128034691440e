"""Performance metrics. Each gives a score for every replicate, and the scores' mean or median is reported."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeVar

import numpy as np

if TYPE_CHECKING:
    import xarray as xr
    from jax import Array

Catches = TypeVar("Catches", np.ndarray, "Array")
Statistic = Literal["mean", "median"]
_ROUNDING = 1e-6  # a stock fished at exactly FMSY is not overfished by the last digit


class Metric(NamedTuple):
    """A performance metric.

    Attributes:
        score: A function that reduces the trajectories over their years.
        statistic: How the scores are summarised over replicates.
        meaning: A description for reports.
    """

    score: Callable[["xr.Dataset"], "xr.DataArray"]
    statistic: Statistic
    meaning: str


def _share(happened: "xr.DataArray") -> "xr.DataArray":
    return happened.mean("year")


def _mean(x: "xr.DataArray") -> "xr.DataArray":
    return x.mean("year", skipna=False)


def _low(run: "xr.Dataset") -> "xr.DataArray":
    return run.b_bmsy < 1 - _ROUNDING


def _high(run: "xr.Dataset") -> "xr.DataArray":
    return run.f_fmsy > 1 + _ROUNDING


def _unsafe(run: "xr.Dataset") -> "xr.DataArray":
    return run.b_bmsy < run.attrs["limit"]


def in_worst_year(unsafe: "xr.DataArray") -> "xr.DataArray":
    """Return whether each replicate is unsafe in the year of highest risk. The mean is ICES's Prob3."""
    return unsafe.isel(year=unsafe.mean("replicate").argmax("year")).drop_vars("year")


def _gmry(run: "xr.Dataset") -> "xr.DataArray":
    """Return the geometric mean of catch relative to the reference yield."""
    mean_log = _mean(np.log(run.catch / run.reference_yield))
    return mean_log.copy(data=np.exp(mean_log.data))


def _rrb(run: "xr.Dataset") -> "xr.DataArray":
    """Return the range of biomass, relative to BMSY at the end of the history."""
    spread = run.biomass.max("year", skipna=False) - run.biomass.min("year")
    return spread / run.past_bmsy.isel(past_year=-1, drop=True)


def _variability(run: "xr.Dataset") -> "xr.DataArray":
    before = run.catch.shift(year=1).fillna(run.past_catch.isel(past_year=-1, drop=True))
    total = _mean(run.catch)
    return (_mean(abs(run.catch - before)) / total).where(total != 0, 0.0)


def _taken(run: "xr.Dataset") -> "xr.DataArray":
    return (_mean(run.catch) / _mean(run.tac)).where(_mean(run.tac) != 0, 1.0)


METRICS = {
    "b_bmsy_final": Metric(
        lambda run: run.b_bmsy.isel(year=-1, drop=True), "median", "B/BMSY in the last year"
    ),
    "f_fmsy": Metric(lambda run: _mean(run.f_fmsy), "median", "Mean F/FMSY"),
    "p_above_bmsy": Metric(
        lambda run: _share(~_low(run)), "mean", "Share of years with B at or above BMSY"
    ),
    "p_overfishing": Metric(
        lambda run: _share(_high(run)), "mean", "Share of years with F above FMSY"
    ),
    "p_below_limit": Metric(
        lambda run: _share(_unsafe(run)), "mean", "Share of years with B below the limit"
    ),
    "p_ever_below_limit": Metric(
        lambda run: _unsafe(run).any("year"), "mean", "Chance of any year below the limit"
    ),
    "p_below_limit_worst_year": Metric(
        lambda run: in_worst_year(_unsafe(run)),
        "mean",
        "Chance of being below the limit, in the year when it is highest",
    ),
    "p_kobe_green": Metric(
        lambda run: _share(~_low(run) & ~_high(run)), "mean", "Neither overfished nor overfishing"
    ),
    "p_kobe_yellow": Metric(
        lambda run: _share(_low(run) & ~_high(run)), "mean", "Overfished, without overfishing"
    ),
    "p_kobe_orange": Metric(
        lambda run: _share(~_low(run) & _high(run)), "mean", "Overfishing, but not overfished"
    ),
    "p_kobe_red": Metric(
        lambda run: _share(_low(run) & _high(run)), "mean", "Overfished, with overfishing"
    ),
    "catch": Metric(lambda run: _mean(run.catch), "mean", "Mean catch"),
    "relative_yield": Metric(
        lambda run: _mean(run.catch) / run.reference_yield,
        "median",
        "Mean catch over the reference yield",
    ),
    "gmry": Metric(_gmry, "median", "Geometric mean of catch over the reference yield"),
    "rrb": Metric(_rrb, "median", "Highest less lowest biomass, over BMSY at the start"),
    "catch_variability": Metric(
        _variability, "median", "Mean change in catch from year to year, over the mean catch"
    ),
    "tac_taken": Metric(_taken, "mean", "Total catch over total TAC"),
}


def below(threshold: float) -> dict[str, Metric]:
    """Return a second metric of risk: the share of years with biomass below `threshold` times BMSY."""
    meaning = f"Share of years with B below {threshold:g} BMSY"
    return {
        "p_below_threshold": Metric(lambda run: _share(run.b_bmsy < threshold), "mean", meaning)
    }


def against(benchmarks: list[str], first: int, last: int) -> dict[str, Metric]:
    """Return metrics of catch lost relative to the first benchmark, in the years `first` to `last`.

    The other procedures are ranked by that loss. The benchmarks themselves have a rank of 0.
    """

    def loss(run: "xr.Dataset") -> "xr.DataArray":
        catch = run.catch.sel(year=slice(first, last))
        return abs(catch - catch.sel(procedure=benchmarks[0], drop=True)).sum("year", skipna=False)

    def rank(run: "xr.Dataset") -> "xr.DataArray":
        losses = loss(run)
        rivals = losses.drop_sel(procedure=benchmarks).rename(procedure="rival")
        ranks = ((rivals < losses) + 0.5 * (rivals == losses)).sum("rival") + 0.5
        return ranks.where(~losses.procedure.isin(benchmarks), 0.0)

    meaning = f"Sum over {first}-{last} of the distance from the catch under {benchmarks[0]}"
    return {
        "catch_loss": Metric(loss, "median", meaning),
        "mean_rank": Metric(rank, "mean", "Rank of that loss among the procedures: 1 is the least"),
    }


def utility(catch: Catches, power: "float | Array") -> Catches:
    """Return the sum over time steps of the stocks' joint catch raised to `power`.

    The last two axes of `catch` are time steps and stocks.
    """
    return (catch.sum(-1) ** power).sum(-1)


def utilities(power: float) -> dict[str, Metric]:
    """Return the risk-neutral and risk-averse utilities of the joint catch, the same for each stock."""

    def score(run: "xr.Dataset", power: float) -> "xr.DataArray":
        catch = run.get("season_catch", run.catch)
        by_step = catch.to_numpy().reshape(*catch.shape[:3], -1, run.sizes["stock"])
        return run.catch.isel(year=0, stock=0, drop=True).copy(data=utility(by_step, power))

    meaning = "Sum, over the years or seasons, of all the stocks' joint catch"
    return {
        "utility_neutral": Metric(lambda run: score(run, 1.0), "mean", meaning),
        "utility_averse": Metric(
            lambda run: score(run, power), "mean", f"{meaning} to the power {power:g}"
        ),
    }


OPTIONAL = "p_below_threshold", "catch_loss", "mean_rank", "utility_neutral", "utility_averse"


def summarise_scores(scores: np.ndarray, statistic: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean or median over the first axis, and its Monte Carlo standard error.

    The error of a median is Maritz and Jarrett's, which is the bootstrap's in closed form. A NaN is
    never skipped.
    """
    count = len(scores)
    value = np.mean(scores, 0) if statistic == "mean" else np.median(scores, 0)
    if count < 2:
        return value, value * np.nan
    if statistic == "mean":
        return value, scores.std(0, ddof=1) / count**0.5
    from scipy.special import betainc

    weights = np.diff(betainc((count + 1) / 2, (count + 1) / 2, np.linspace(0, 1, count + 1)))
    ordered = np.sort(scores, 0) - value
    ordered -= np.tensordot(weights, ordered, 1)
    return value, np.sqrt(np.tensordot(weights, ordered**2, 1))
