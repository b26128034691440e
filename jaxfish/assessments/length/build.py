"""Build the length model's estimation problem from a stock's checked inputs."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from jaxfish import lognormal
from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments import overrides
from jaxfish.assessments.length import free_parameters
from jaxfish.assessments.length.dynamics import Slot
from jaxfish.assessments.length.inputs import LengthInputs
from jaxfish.assessments.length.model import LengthModel
from jaxfish.assessments.length.settings import LengthSettings
from jaxfish.data.checks import spans
from jaxfish.data.labels import ObservedColumn
from jaxfish.inference.fit import Answer
from jaxfish.inference.optimise import OptimiserOptions
from jaxfish.inference.problem import build_problem
from jaxfish.inference.verdict import Labels

YEAR_BLOCK = 4  # This is small, because padded years add parameters and the Hessian is dense.
PASSES = 3  # Each iteration towards Baranov's equation leaves about a tenth of the error.
SIZES = 3.0, 0.6  # These multiply the stock's size for the further initial values.
_OBSERVED = {
    "log_catch": ObservedColumn("catch", "catch"),
    "log_index": ObservedColumn("index"),
    "lengths": ObservedColumn("length_composition", "lengths", is_binned=True),
}
_TITLES = {"_numbers": "numbers"}
_TITLES |= {f"_{name}": f"season_{name}" for name in ("ssb", "f", "catch", "harvest")}
_AXES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("q", "extra_sd"), ("survey",)),
    **dict.fromkeys(("l50", "width", "l95"), ("curve",)),
    **dict.fromkeys(("season_deviation", "_ssb", "_f", "_catch", "_harvest"), ("season",)),
    "_numbers": ("length",),
    "deviation": ("year",),
    "selectivity": ("curve", "size"),
}
_CURVES: dict[str, tuple[str, str | None]] = {
    "selectivity": ("selectivity", None),
    "_curve_recruits": ("recruitment", "_curve_spawners"),
} | {f"_curve_{name}": (name, "_curve_f") for name in ("yield", "ssb")}


def slots(inputs: LengthInputs, steps: Iterable[tuple[str, np.ndarray]]) -> list[tuple[str, int]]:
    """Return each pair of a series and a season in which that series has one of these time steps."""
    return [
        (name, int(x))
        for name, series_steps in steps
        for x in np.unique(series_steps % inputs.seasons)
    ]


def indexed(inputs: LengthInputs) -> list[tuple[str, int]]:
    """Return the series and the season of each slot in the column `log_index`."""
    return slots(inputs, ((x.name, inputs.stock.steps(x)) for x in inputs.stock.indices))


def sampled(inputs: LengthInputs) -> list[tuple[str, int]]:
    """Return the series and the season of each slot in the column `lengths`."""
    return slots(inputs, ((name, x.steps) for name, x in inputs.samples.items()))


def _by_year_and_slot(
    inputs: LengthInputs,
    places: list[tuple[str, int]],
    given: dict[str, tuple[Any, Any]],
    gap: float,
) -> np.ndarray:
    """Arrange each series' time steps and values by year and slot, with `gap` in the other cells."""
    columns = []
    for name, season in places:
        steps, values = given[name]
        column = np.full((inputs.stock.catch.size, *values.shape[1:]), gap)
        column[steps] = values
        columns.append(column[season :: inputs.seasons])
    return np.stack(columns, 1)


def _data(inputs: LengthInputs, settings: LengthSettings) -> dict[str, np.ndarray]:
    stock, samples = inputs.stock, inputs.samples.items()
    logs = {x.name: (stock.steps(x), np.log(x.value)) for x in stock.indices}
    sds = {x.name: (stock.steps(x), x.log_sd * settings.use_cv) for x in stock.indices}
    shares = {name: (x.steps, x.amounts) for name, x in samples}
    sizes = {name: (x.steps, x.sizes) for name, x in samples}
    return {
        "year": stock.years,
        "catch": stock.catch,
        "log_catch": np.log(np.where(stock.catch > 0, stock.catch, np.nan)),
        "log_index": _by_year_and_slot(inputs, indexed(inputs), logs, np.nan),
        "index_sd": _by_year_and_slot(inputs, indexed(inputs), sds, 1.0),
        "lengths": _by_year_and_slot(inputs, sampled(inputs), shares, np.nan),
        "sample_size": _by_year_and_slot(inputs, sampled(inputs), sizes, 1.0),
    }


def _model(inputs: LengthInputs, settings: LengthSettings) -> LengthModel:
    (curves,), (surveys,) = inputs.parameters["l50"], inputs.parameters["q"]
    curve = {
        x: curves.index(curve_name)
        for x, curve_name in zip(inputs.gears, inputs.curves, strict=True)
    }
    spreads = np.array([settings.sigma_r, settings.sigma_season or 1.0])
    if settings.deviations == "printed":  # The printed double sum counts each deviation many times.
        spreads = settings.sigma_r / np.sqrt(inputs.stock.catch.shape[::-1])
    return LengthModel(
        edges=inputs.bins.edges,
        about=inputs.bins.about,
        sizes=inputs.bins.sizes,
        weight=inputs.weight,
        fecundity=inputs.weight * inputs.maturity,
        max_harvest=settings.max_harvest,
        catch_sd=lognormal.log_sd(settings.catch_cv),
        initial_scale=settings.initial_scale,
        spreads=spreads,
        centred=float(settings.deviations != "printed"),
        seasons=inputs.seasons,
        lag=settings.recruit_lag or inputs.seasons,
        passes=PASSES * (settings.catch_equation == "baranov"),
        shrinks=settings.growth.shrinks,
        from_unfished=settings.reference == "unfished",
        fished=curve[inputs.gears[0]],
        indexed=tuple(Slot(surveys.index(x), curve[x], at) for x, at in indexed(inputs)),
        sampled=tuple(Slot(inputs.gears.index(x), curve[x], at) for x, at in sampled(inputs)),
    )


def _labels(inputs: LengthInputs) -> Labels:
    bins, sizes = (
        [f"{x:g}" for x in lengths] for lengths in (inputs.stock.bins, inputs.bins.sizes)
    )
    seasons = [str(x + 1) for x in range(inputs.seasons)]
    axes: dict[str, Any] = dict(inputs.parameters)
    axes |= dict.fromkeys(("season_deviation", "_ssb", "_f", "_catch", "_harvest"), (seasons,))
    return axes | {
        "l95": axes["l50"],
        "selectivity": (*axes["l50"], sizes),
        "deviation": ([*map(str, inputs.stock.years)],),
        "_numbers": (bins,),
        "log_catch": ([inputs.gears[0]] * inputs.seasons,),
        "log_index": ([name for name, _ in indexed(inputs)],),
        "lengths": ([name for name, _ in sampled(inputs)], bins),
    }


def _harvest_cap_cautions(first_year: int, most: float, fit: Answer) -> Iterator[str]:
    harvest = fit.get("series", "_harvest").estimate[:-1]
    if fit.converged and (over := np.flatnonzero((harvest > most).any(1))).size:
        yield (
            f"In {spans((first_year + over).tolist())} a season's catch is up to {harvest.max():.0%} "
            f"of the exploitable stock, which is past max_harvest ({most:g}). So that cap holds the "
            "stock up, and the estimates depend on it."
        )


def assessment_problem(
    inputs: LengthInputs, settings: LengthSettings, block: int = YEAR_BLOCK
) -> AssessmentProblem:
    """Return the stock's estimation problem, with its years padded to a multiple of `block`."""
    model, labels = _model(inputs, settings), _labels(inputs)
    changes = ((table, key, value) for table, _, key, value in settings.named())
    declared = free_parameters.declare(inputs, settings)
    parameters, priors = overrides.apply(declared, changes, labels, settings, settings.estimate)
    plan = OptimiserOptions(
        settings.max_evaluations, first_descent=15, descent=80, rounds=50, variance=1e-3
    )
    problem = build_problem(
        model, _data(inputs, settings), parameters, priors, plan=plan, block=block
    )
    r0, q = problem.values["R0"], problem.values["q"]
    others = [problem.starting_at({"R0": r0 * size, "q": q / size}) for size in SIZES]
    seasons = {
        "log_catch": [*range(inputs.seasons)],
        "log_index": [x.season for x in model.indexed],
        "lengths": [x.season for x in model.sampled],
    }
    years = inputs.stock.years
    return AssessmentProblem(
        inputs.name,
        (problem, *others)[: settings.starts],
        years,
        labels,
        {name: years[:, None] + np.array(x) / inputs.seasons for name, x in seasons.items()},
        inputs.notes,
        _TITLES,
        _CURVES,
        observed=_OBSERVED,
        axes=_AXES,
        review=partial(_harvest_cap_cautions, int(years[0]), settings.max_harvest),
    )
