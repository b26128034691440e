"""Build the length model's assessment of each stock in a seasonal closed loop."""

from collections.abc import Iterator

import numpy as np

from jaxfish.assessments.length.seasonal.assessed import EachStock, LengthProjectionInputs
from jaxfish.assessments.length.seasonal.settings import FISHERY
from jaxfish.assessments.length.seasonal.setup import (
    LengthSampling,
    SeasonalSetup,
    index_curves,
    slots_of,
)
from jaxfish.assessments.length.settings import LengthSettings
from jaxfish.assessments.length.setup import case as build_case
from jaxfish.assessments.projection import Assessed, RefitRequest
from jaxfish.data.tables import table
from jaxfish.data.tables.table import Rows
from jaxfish.errors import InputError
from jaxfish.management.fitted.assessment import Assessment
from jaxfish.management.settings import ScenarioSettings
from jaxfish.settings import keys


def _tables(
    settings: ScenarioSettings, measured: LengthSampling, place: int
) -> Iterator[tuple[str, Rows]]:
    """Yield the tables of one stock's simulated history, as a user would give them."""
    fishery, surveys = settings.population, settings.observation
    catch, index, lengths = (x[..., place].tolist() for x in measured.history)
    when = [[year, x + 1] for year in fishery.span.tolist() for x in range(fishery.seasons)]
    labels, since = (
        [*fishery.stocks.values()][place].labels,
        {k: x.since for k, x in surveys.series.items()},
    )
    yield (
        "catch",
        (["year", "season", "catch"], [[*t, x] for t, x in zip(when, catch, strict=True)]),
    )
    values, samples = [], []
    for t, caught, indices, shares in zip(when, catch, index, lengths, strict=True):
        values += [[*t, name, x] for name, x in zip(surveys.series, indices, strict=True) if x > 0]
        for (name, size), proportions in zip(surveys.sizes.items(), shares, strict=True):
            if np.isfinite(proportions).all() and (
                caught > 0 if name == FISHERY else t[0] >= since[name]
            ):
                samples.append([*t, name, size, *proportions[: len(labels)]])
    head = ["year", "season", "series"]
    yield "index", ([*head, "value"], values)
    yield "compositions", ([*head, "sample_size", *(f"{x:g}" for x in labels)], samples)


def _simulated_studies(request: RefitRequest, sampling: LengthSampling) -> Iterator[Assessed]:
    for place, known in enumerate(request.scenario.population.known_values()):
        tables = {
            name: table.from_rows(f"The simulated {name}", header, [*enumerate(rows, 2)])
            for name, (header, rows) in _tables(request.scenario, sampling, place)
        }
        yield request.check(keys.merged(known, request.keys) | tables)


def each_stock(request: RefitRequest) -> EachStock:
    """Return an estimator that assesses each stock alone with the length model."""
    operating, assessments = request.operating, []
    assert isinstance(operating, SeasonalSetup)
    series, sampled = operating.series, operating.sampling.gears
    studies = [request.real] if request.real else _simulated_studies(request, operating.sampling)
    for settings, (stock,) in studies:
        assert isinstance(settings, LengthSettings)
        case = build_case(stock, settings, request.rows)
        if {*case.labels["log_index"][0]} != {*series} or {*case.labels["lengths"][0]} - {*sampled}:
            raise InputError("assessment: it must have the same series as the operating model.")
        inputs = LengthProjectionInputs.of(
            case,
            None,
            request.scenario.max_f,
            indexed=index_curves(case, series),
            index_slots=slots_of(case, "log_index", series),
            sample_slots=slots_of(case, "lengths", sampled),
        )
        assessments.append(Assessment.of(case, inputs, **request.loop_options))
    return EachStock((*assessments,))
