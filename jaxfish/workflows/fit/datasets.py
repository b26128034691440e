"""Arrange posterior draws as labelled datasets, in the groups of ArviZ's InferenceData."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from jaxfish import __version__
from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.diagnostics import observations
from jaxfish.inference.posterior.draws import Draws, cells
from jaxfish.inference.posterior.result import Posterior
from jaxfish.results import netcdf
from jaxfish.results.netcdf import Groups
from jaxfish.workflows.fit.posterior_facts import Points, points
from jaxfish.workflows.fit.sampling import StockDraws

_LEADING = "chain", "draw"


def _numbered(values: np.ndarray, *dims: str) -> xr.DataArray:
    numbers = dict(zip(_LEADING, map(np.arange, values.shape), strict=False))
    return xr.DataArray(values, numbers, (*_LEADING, *dims))


def _labelled(
    case: AssessmentProblem, name: str, values: np.ndarray, by_year: bool
) -> xr.DataArray:
    """Return a quantity's draws with labelled axes and without padding. Age labels become integers."""
    rank, title = values.ndim - 2 - by_year, case.titles.get(name, name)
    known = case.labels.get(name, ())[-rank:] if rank else ()
    dims = [*(f"{title}_dim_{i}" for i in range(rank)), *case.axes.get(name, ())[-rank:]]
    dims = dims[-rank:] if name in case.axes and rank else dims[:rank]
    sizes = values.shape[values.ndim - rank :]
    labels = [*map(np.arange, sizes[: rank - len(known)]), *map(np.array, known)]
    labels = [
        x.astype(int) if dim.endswith("age") else x for dim, x in zip(dims, labels, strict=True)
    ]
    if by_year:
        dims, labels = ["year", *dims], [case.years[0] + np.arange(values.shape[2]), *labels]
    array = _numbered(values[:, :, *(slice(len(x)) for x in labels)], *dims)
    return array.assign_coords(dict(zip(dims, labels, strict=True)))


def _quantities(case: AssessmentProblem, draws: Draws) -> Iterator[tuple[str, xr.DataArray]]:
    problem, years = case.starts[0], len(case.years)
    for name, values in draws["estimates"].items():
        if name in problem.yearly:
            if name in problem.free_parameters:
                yield name, _labelled(case, name, values[:, :, :years], True)
        elif name[0] != "_":
            yield name, _labelled(case, name, values, False)
    for name, values in draws["series"].items():
        count = years + (
            not np.isnan(values[:, :, -1]).all()
        )  # A series that needs yearly inputs ends with the data.
        title = case.titles.get(name, name) if name[0] == "_" else name
        if title in problem.yearly and title in problem.free_parameters:
            continue  # It was yielded with the parameters.
        if title in draws["estimates"]:
            title += "_by_year"
        yield title, _labelled(case, name, values[:, :, :count], True)


def _by_point(name: str, stock: str, at: Points, values: np.ndarray) -> xr.DataArray:
    dim = f"{name}_point"
    array = _numbered(values, dim) if values.ndim > 1 else xr.DataArray(values, dims=dim)
    labels = {"stock": np.full(len(at.times), stock), "series": at.series, "year": at.times}
    return array.assign_coords({f"{name}_{key}": (dim, x) for key, x in labels.items()})


def _observations(sampled: StockDraws) -> dict[str, dict[str, xr.DataArray]]:
    """Return the groups of observed data, predictions and pointwise log-likelihoods.

    Only the observed values are kept, along one axis, because a gap would spoil ArviZ's LOO.
    """
    (case, posterior, prior), problem = sampled, sampled.posterior.problem
    groups: dict[str, dict[str, xr.DataArray]] = {}
    if not any(x.size for x in posterior.draws["predicted"].values()):
        return groups
    for name, predicted in posterior.draws["predicted"].items():
        title, at = name.removeprefix("log_"), points(case, posterior, name, "predicted")
        for group, values in (
            ("observed_data", problem.columns[name][cells(problem, name)]),
            ("posterior_predictive", predicted),
            ("prior_predictive", prior["predicted"][name]),
        ):
            shown = observations.shown(name, values)
            groups.setdefault(group, {})[title] = _by_point(title, case.stock, at, shown)
    likelihoods = posterior.draws["log_likelihood"]
    each = zip(
        *(points(case, posterior, name, "log_likelihood") for name in likelihoods), strict=True
    )
    title = title if len(likelihoods) == 1 else "observation"
    values = np.concatenate(list(likelihoods.values()), -1)
    whole = _by_point(title, case.stock, Points(*map(np.concatenate, each)), values)
    return groups | {"log_likelihood": {title: whole}}


def _statistics(posterior: Posterior) -> dict[str, xr.DataArray]:
    trace = posterior.trace
    statistics = {name: trace[name] for name in ("lp", "energy", "acceptance_rate")}
    statistics |= {"n_steps": trace["n_steps"].astype(int), "diverging": trace["diverging"] > 0}
    statistics["step_size"] = np.full(trace["lp"].shape, posterior.step)
    return {name: _numbered(x) for name, x in statistics.items()}


def of_stock(sampled: StockDraws) -> dict[str, dict[str, xr.DataArray]]:
    """Return one stock's variables by group. Fixed parameters go in `constant_data`, as ArviZ expects."""
    case, posterior, prior = sampled
    problem, after = posterior.problem, dict(_quantities(case, posterior.draws))
    free = {name for name, x in problem.free_parameters.items() if np.any(x.free)}
    held = [x for x in after if x in problem.values and x not in free]
    return {
        "posterior": {n: x for n, x in after.items() if n not in held},
        "prior": {n: x for n, x in _quantities(case, prior) if n not in held},
        "constant_data": {n: after[n].isel(chain=0, draw=0, drop=True) for n in held},
        "sample_stats": _statistics(posterior),
    } | _observations(sampled)


def _joined(parts: Mapping[str, xr.DataArray], several: bool) -> xr.DataArray:
    first = next(iter(parts.values()))
    if not several:
        return first
    if first.dims and str(first.dims[-1]).endswith("_point"):
        return xr.concat(list(parts.values()), str(first.dims[-1]), join="outer")
    stacked = xr.concat([x.expand_dims(stock=[n]) for n, x in parts.items()], "stock", join="outer")
    return stacked.transpose(*_LEADING, ..., missing_dims="ignore")


def assemble(
    stocks: Mapping[str, dict[str, dict[str, xr.DataArray]]],
    converged: bool,
    problems: Sequence[str],
) -> Groups:
    """Merge the stocks' variables into one dataset for each group.

    Several stocks lie along an axis of their own, with NaN where one lacks a year or a series.
    """
    attributes = {
        "format": netcdf.FORMAT,
        "converged": int(converged),
        "problems": "\n".join(problems),
    }
    attributes |= {"inference_library": "jaxfish", "inference_library_version": __version__}
    datasets = {}
    for group in next(iter(stocks.values())):
        variables = {}
        for name in dict.fromkeys(x for groups in stocks.values() for x in groups[group]):
            parts = {
                stock: groups[group][name]
                for stock, groups in stocks.items()
                if name in groups[group]
            }
            variables[name] = _joined(parts, len(stocks) > 1)
        if variables:
            datasets[group] = xr.merge(
                [x.rename(n) for n, x in variables.items()], join="outer", compat="no_conflicts"
            )
            datasets[group].attrs = attributes
    return datasets
