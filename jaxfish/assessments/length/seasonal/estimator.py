"""Build the length model's assessment of each stock in a seasonal closed loop."""

from collections.abc import Iterator

import numpy as np

from jaxfish.assessments.length.build import assessment_problem
from jaxfish.assessments.length.seasonal.assessed import EachStock, LengthProjectionInputs
from jaxfish.assessments.length.seasonal.settings import FISHERY
from jaxfish.assessments.length.seasonal.setup import (
    LengthSampling,
    SeasonalSetup,
    index_curves,
    slots_of,
)
from jaxfish.assessments.length.settings import LengthSettings
from jaxfish.assessments.projection import Assessed, RefitRequest
from jaxfish.data.lengths import rounded
from jaxfish.data.observations import Observations
from jaxfish.data.seasons import SEASON
from jaxfish.data.stock_data import StockData
from jaxfish.errors import InputError
from jaxfish.management.fitted.assessment import Assessment
from jaxfish.management.settings import ScenarioSettings
from jaxfish.settings import keys


def _observations(
    settings: ScenarioSettings, measured: LengthSampling, place: int
) -> Iterator[Observations]:
    """Yield the catch, the indices and the length samples of one stock's simulated history."""
    fishery, surveys = settings.population, settings.observation
    catch, index, lengths = (np.asarray(x[..., place]) for x in measured.history)
    years = np.repeat(fishery.span, fishery.seasons)
    seasons = np.tile(np.arange(1, fishery.seasons + 1), len(fishery.span))
    yield Observations.of("catch", "", years, catch, bins={SEASON: seasons})
    for name, values in zip(surveys.series, index.T, strict=True):
        yield Observations.of("index", name, years, values, bins={SEASON: seasons}).select(
            values > 0
        )
    labels = [*map(rounded, [*fishery.stocks.values()][place].labels)]
    for (name, size), shares in zip(surveys.sizes.items(), lengths.swapaxes(0, 1), strict=True):
        is_due = catch > 0 if name == FISHERY else years >= surveys.series[name].since
        taken = is_due & np.isfinite(shares).all(1)
        yield Observations.of(
            "length_composition",
            name,
            years[taken, None],
            shares[taken, : len(labels)],
            sample_size=size,
            bins={SEASON: seasons[taken, None], "length": labels},
        )


def _simulated_studies(request: RefitRequest, sampling: LengthSampling) -> Iterator[Assessed]:
    for place, known in enumerate(request.scenario.population.known_values()):
        data = StockData("stock", (*_observations(request.scenario, sampling, place),))
        yield request.check(keys.merged(known, request.keys), [data])


def each_stock(request: RefitRequest) -> EachStock:
    """Return an estimator that assesses each stock alone with the length model."""
    operating, assessments = request.operating, []
    assert isinstance(operating, SeasonalSetup)
    series, sampled = operating.series, operating.sampling.gears
    studies = [request.real] if request.real else _simulated_studies(request, operating.sampling)
    for settings, (stock,) in studies:
        assert isinstance(settings, LengthSettings)
        case = assessment_problem(stock, settings, request.rows)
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
