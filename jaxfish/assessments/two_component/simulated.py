"""Turn the two-component model's simulated observations into a stock's data."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxfish.assessments.two_component.inputs import TwoComponentInputs
from jaxfish.assessments.two_component.reading import FLEETS, SURVEYS
from jaxfish.backend.compiler import Outputs
from jaxfish.data.observations import Observations
from jaxfish.data.stock_data import StockData
from jaxfish.data.writer import Layout
from jaxfish.settings.common import Keys

LAYOUTS = {
    "catch": Layout(("year", "component", "quarter", "name", "tac"), wide="name"),
    "index": Layout(
        ("year", "component", "series", "value", "log_sd", "months", "catch_before"), by_year=True
    ),
    "compositions": Layout(
        ("year", "component", "quarter", "series", "sample_size", "length"), wide="length"
    ),
    "prevalence": Layout(("year", "component", "length", "tested", "infected")),
}


def stock_data(inputs: TwoComponentInputs, observed: Outputs) -> StockData:
    """Return the stock's catch, which is exact, with one replicate's surveys and samples."""
    surveyed = (
        *_surveys(inputs, observed),
        *_samples(inputs, observed),
        _prevalence(inputs, observed),
    )
    return StockData(inputs.name, (*_catch(inputs), *surveyed))


def _components(inputs: TwoComponentInputs, places: np.ndarray) -> dict[str, np.ndarray]:
    """Return the bin that names the components at these places, or no bin if there is only one."""
    names = np.array(inputs.stock.components, object)
    return {"component": names[places]} if inputs.split else {}


def _catch(inputs: TwoComponentInputs) -> Iterator[Observations]:
    stock = inputs.stock
    t, quarter, i = map(np.asarray, np.indices(stock.catch.shape[:3]))
    for k, fleet in enumerate(FLEETS):
        yield Observations.of(
            "catch",
            fleet,
            stock.years[t],
            stock.catch[..., k],
            bins=_components(inputs, i) | {"quarter": quarter + 1},
            details={"tac": stock.tac[t]},
        )


def _surveys(inputs: TwoComponentInputs, observed: Outputs) -> Iterator[Observations]:
    stock = inputs.stock
    for k, column in enumerate(("log_november", "log_recruit_survey")):
        t, i = np.nonzero(np.isfinite(stock.surveys[:, k]))
        timing = {"months": stock.months[t], "catch_before": stock.catch_before[t, i]}
        yield Observations.of(
            "index",
            SURVEYS[k],
            stock.years[t],
            [*map(math.exp, observed[column][t, i])],
            log_sd=stock.log_sds[t, k, i],
            bins=_components(inputs, i),
            details=timing if k else {},
        )


def _samples(inputs: TwoComponentInputs, observed: Outputs) -> Iterator[Observations]:
    for name, given in ("survey", inputs.survey), ("catch", inputs.catch):
        t, slot = np.nonzero(np.isfinite(given.shares[..., 0]))
        quarter, i = np.divmod(slot[:, None], len(inputs.stock.components))
        sizes, shares = given.sizes[t, slot, None], np.zeros((len(t), len(inputs.bins)))
        shares[:, np.searchsorted(inputs.bins, given.labels)] = observed[f"{name}_lengths"][t, slot]
        quarters = {"quarter": quarter + 1} if name == "catch" else {}
        yield Observations.of(
            "length_composition",
            name,
            inputs.stock.years[t, None],
            np.round(shares * np.maximum(np.round(sizes), 1), 9),
            sample_size=sizes,
            bins=_components(inputs, i) | quarters | {"length": inputs.bins},
        )


def _prevalence(inputs: TwoComponentInputs, observed: Outputs) -> Observations:
    t, i, place = np.nonzero(inputs.tests[:, 0])
    tested = inputs.tests[t, 0, i, place]
    return Observations.of(
        "prevalence",
        "",
        inputs.stock.years[t],
        np.round(tested * observed["prevalence"][t, i, place]) if t.size else [],
        sample_size=tested,
        bins=_components(inputs, i) | {"length": inputs.bins[inputs.tested[0] + place]},
    )


def study_keys(stocks: Sequence[TwoComponentInputs], keys: Keys) -> Keys:
    """Return the settings of the simulated study, which are those of the original."""
    return keys
