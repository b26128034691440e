"""Residuals that are standard normal if the model is right, and tests of them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from jaxfish.diagnostics.sources import Source
from jaxfish.inference import predictive
from jaxfish.inference.fit import Fit
from jaxfish.inference.predictive import Cell

COLUMNS = ["series", "kind", "year", "bin", "residual"]
TESTS = "bias", "autocorrelation", "runs", "outliers"
FEWEST, LAGS = 6, 4
_LONGEST_SPELL, _NULLS = 15, 4000
_LEAST_FREEDOM = 0.3  # the share of an observation's variance that its residual must keep


def _cells(source: Source) -> list[Cell]:
    """List a series' observations. A whole age or length sample counts as one."""
    seen = source.cells.any(-1) if source.kind == "samples" else source.cells
    return [Cell(source.column, tuple(at)) for at in np.argwhere(seen).tolist()]


def _one_step(fit: Fit, sources: Sequence[Source], workers: int | None) -> dict[str, np.ndarray]:
    """Return the one-step-ahead residuals of the catches and indices, by column.

    A catch is taken to be known at the end of its year. Samples inform the predictions but get no
    residuals here.
    """
    listed = [(cell, x) for x in sources for cell in _cells(x)]
    listed.sort(key=lambda x: (x[0].at[0], np.max(x[1].times[x[0].at]) + (x[1].kind == "catch")))
    cells, first = [cell for cell, _ in listed], int(fit.problem.model._is_nonstationary)
    continuous = {
        x.column: (fit.problem.columns[x.column][x.cells] % 1 != 0).any() for x in sources
    }
    scored = [
        x.kind in ("catch", "index") and continuous[x.column] and cell.at[0] >= first
        for cell, x in listed
    ]
    by_column = {
        x.column: np.full(x.cells.shape, np.nan)
        for x in sources
        if x.kind in ("catch", "index") and continuous[x.column]
    }
    for (column, at), value in zip(
        cells, predictive.residuals(fit, cells, scored, workers), strict=True
    ):
        if column in by_column:
            by_column[column][at] = value
    return by_column


def _studentised(fit: Fit, source: Source) -> np.ndarray:
    """Return studentised residuals, each divided by its SD after allowing for its leverage.

    They are NaN where the fit leaves too little variance, as it may for catches.
    """
    column, outputs = source.column, fit.outputs
    variance = fit.spread(column) ** 2
    freedom = 1 - outputs["errors"]["fitted"].get(column, 0.0) ** 2 / variance
    usable = np.nanmean(freedom[source.cells]) > _LEAST_FREEDOM
    error = fit.problem.columns[column] - outputs["values"]["fitted"][column]
    return error / np.sqrt(variance * np.where(usable & (freedom > 0.01), freedom, np.nan))


def quantiles(
    share: np.ndarray, probability: np.ndarray, size: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return randomised quantile residuals of a binomial, whose counts need not be whole.

    Args:
        share: The observed proportion.
        probability: The predicted probability.
        size: The sample size.
        rng: The source of the random part of each residual.
    """
    count = share * size

    def below(x: np.ndarray) -> np.ndarray:
        inside = special.betainc(
            np.maximum(size - x, 1e-300), np.maximum(x + 1, 1e-300), 1 - probability
        )
        return np.where(x <= -1 + 1e-9, 0.0, np.where(x >= size - 1e-9, 1.0, inside))

    return _between(below(count - 1), below(count), rng)


def _between(lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the normal quantile of a probability that is drawn between these two."""
    return special.ndtri(
        np.clip(lower + rng.random(lower.shape) * (upper - lower), 1e-12, 1 - 1e-12)
    )


def of_shares(
    observed: np.ndarray, fitted: np.ndarray, size: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return each bin's quantile residual in a composition, given the bins before it. The last has none."""
    left, expected = (np.cumsum(x[..., ::-1], -1)[..., ::-1] for x in (observed, fitted))
    values = quantiles(observed / left, fitted / expected, size * left, rng)
    return np.where(
        (left > 0) & (fitted > 1e-12) & (fitted < expected * (1 - 1e-9)), values, np.nan
    )


def _of_samples(fit: Fit, source: Source, rng: np.random.Generator) -> np.ndarray:
    """Return quantile residuals of samples, at the sample size that the model's variance implies."""
    observed, fitted = (
        fit.problem.columns[source.column],
        fit.outputs["values"]["fitted"][source.column],
    )
    implied, variance = fitted * (1 - fitted), fit.spread(source.column) ** 2
    if source.kind == "prevalence":
        return quantiles(observed, fitted, implied / variance, rng)
    return of_shares(observed, fitted, (implied.sum(-1) / variance.sum(-1))[..., None], rng)


def _of_counts(fit: Fit, source: Source, rng: np.random.Generator) -> np.ndarray:
    """Return randomised quantile residuals of negative binomial counts, given the fitted states."""
    count, mean = fit.problem.columns[source.column], fit.outputs["values"]["fitted"][source.column]
    probability = mean / fit.spread(source.column) ** 2
    size = mean * probability / (1 - probability)
    lower, upper = (
        np.where(x > 0, special.betainc(size, np.maximum(x, 1e-300), probability), 0.0)
        for x in (count, count + 1)
    )
    return _between(lower, upper, rng)


def table(fit: Fit, sources: Sequence[Source], seed: int, workers: int | None) -> pd.DataFrame:
    """Return a table with a row for each residual, in order of time within each series."""
    ahead, parts = _one_step(fit, sources, workers) if fit.outputs["integrated"] else {}, []
    for i, source in enumerate(sources):
        with np.errstate(all="ignore"):
            if source.column in ahead:
                kind, values = "one step ahead", ahead[source.column]
            elif source.kind in ("samples", "prevalence", "tags"):
                of_source = _of_counts if source.kind == "tags" else _of_samples
                kind, values = "quantile", of_source(fit, source, np.random.default_rng([seed, i]))
            else:
                kind, values = "studentised", _studentised(fit, source)
        usable = source.cells & np.isfinite(values)
        numbers = source.name, kind, source.times[usable], source.bins[usable], values[usable]
        parts.append(
            pd.DataFrame(dict(zip(COLUMNS, numbers, strict=True))).sort_values(
                "year", kind="stable"
            )
        )
    return pd.concat(parts, ignore_index=True)


def _runs(x: np.ndarray) -> float:
    """Return the mid-p-value of so few runs of one sign, given the number of residuals of each sign."""
    above, below, runs = (x > 0).sum(), (x <= 0).sum(), 1 + (np.diff(x > 0) != 0).sum()
    if not above * below:
        return np.nan
    counts = np.arange(2, runs + 1)
    fewer, more = counts // 2 - 1, (counts + 1) // 2 - 1
    ways = special.comb(above - 1, fewer) * special.comb(below - 1, more)
    ways += special.comb(above - 1, more) * special.comb(below - 1, fewer)
    return float((ways.sum() - ways[-1] / 2) / special.comb(len(x), above))


def tests(rows: pd.DataFrame) -> dict[str, float]:
    """Return the count, the RMSE and the p-value of each test for one series' residuals.

    If the series is by age or length, all tests but that for outliers combine each time's residuals
    into one.
    """
    every = rows["residual"].to_numpy()
    groups = rows.groupby("year")["residual"]
    x = (groups.sum() / np.sqrt(groups.size())).to_numpy()
    p_values = dict.fromkeys(TESTS, np.nan)
    p_values["outliers"] = -np.expm1(
        len(every) * np.log1p(-2 * special.ndtr(-np.abs(every).max()) * (1 - 1e-15))
    )
    if (n := len(x)) >= FEWEST and x.std() > 0:
        centred, lags = x - x.mean(), np.arange(1, min(LAGS, n // 3) + 1)
        correlations = np.array([centred[k:] @ centred[:-k] for k in lags]) / (centred @ centred)
        p_values["bias"] = 2 * special.stdtr(n - 1, -abs(x.mean()) / x.std(ddof=1) * np.sqrt(n))
        p_values["autocorrelation"] = special.chdtrc(
            len(lags), n * (n + 2) * (correlations**2 / (n - lags)).sum()
        )
        p_values["runs"] = _runs(x)
    return {"count": len(every), "rmse": np.sqrt(np.mean(every**2))} | {
        k: float(p) for k, p in p_values.items()
    }


def _spells(x: np.ndarray, length: int) -> np.ndarray:
    """Return the standard normal contrast of each span of this length with all the other years."""
    sums = np.cumsum(np.insert(x - x.mean(-1, keepdims=True), 0, 0.0, -1), -1)
    return (sums[..., length:] - sums[..., :-length]) / np.sqrt(length * (1 - length / x.shape[-1]))


def spell(rows: pd.DataFrame) -> dict[str, float] | None:
    """Find the span of years in which the series together depart furthest from their predictions.

    Returns:
        Its `first` and `last` year, the `size` of its contrast, and a p-value `p` from shuffling the
        years; or None if there are too few years.
    """
    groups = rows.groupby(rows["year"] // 1)["residual"]
    x = groups.sum() / np.sqrt(groups.size())
    if len(x) < FEWEST:
        return None
    lengths = range(3, min(len(x) // 2, _LONGEST_SPELL) + 1)
    contrasts = {n: _spells(x.to_numpy(), n) for n in lengths}
    length = max(contrasts, key=lambda n: np.abs(contrasts[n]).max())
    first = int(np.abs(contrasts[length]).argmax())
    size = contrasts[length][first]
    noise = np.random.default_rng(0).permuted(np.tile(x, (_NULLS, 1)), axis=1)
    furthest = np.max([np.abs(_spells(noise, n)).max(1) for n in lengths], 0)
    years = {"first": int(x.index[first]), "last": int(x.index[first + length - 1])}
    return years | {"size": size, "p": (1 + (furthest >= abs(size) - 1e-9).sum()) / (1 + _NULLS)}
