"""Turn the two-component model's simulated observations into a stock's data."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxfish.assessments.two_component.design import TwoComponentInputs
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


def stock_data(design: TwoComponentInputs, observed: Outputs) -> StockData:
    """Return the stock's catch, which is exact, with one replicate's surveys and samples."""
    surveyed = (
        *_surveys(design, observed),
        *_samples(design, observed),
        _prevalence(design, observed),
    )
    return StockData(design.name, (*_catch(design), *surveyed))


def _components(design: TwoComponentInputs, places: np.ndarray) -> dict[str, np.ndarray]:
    """Return the bin that names the components at these places, or no bin if there is only one."""
    names = np.array(design.stock.components, object)
    return {"component": names[places]} if design.split else {}


def _catch(design: TwoComponentInputs) -> Iterator[Observations]:
    stock = design.stock
    t, quarter, i = map(np.asarray, np.indices(stock.catch.shape[:3]))
    for k, fleet in enumerate(FLEETS):
        yield Observations.of(
            "catch",
            fleet,
            stock.years[t],
            stock.catch[..., k],
            bins=_components(design, i) | {"quarter": quarter + 1},
            details={"tac": stock.tac[t]},
        )


def _surveys(design: TwoComponentInputs, observed: Outputs) -> Iterator[Observations]:
    stock = design.stock
    for k, column in enumerate(("log_november", "log_recruit_survey")):
        t, i = np.nonzero(np.isfinite(stock.surveys[:, k]))
        timing = {"months": stock.months[t], "catch_before": stock.catch_before[t, i]}
        yield Observations.of(
            "index",
            SURVEYS[k],
            stock.years[t],
            [*map(math.exp, observed[column][t, i])],
            log_sd=stock.log_sds[t, k, i],
            bins=_components(design, i),
            details=timing if k else {},
        )


def _samples(design: TwoComponentInputs, observed: Outputs) -> Iterator[Observations]:
    for name, given in ("survey", design.survey), ("catch", design.catch):
        t, slot = np.nonzero(np.isfinite(given.shares[..., 0]))
        quarter, i = np.divmod(slot[:, None], len(design.stock.components))
        sizes, shares = given.sizes[t, slot, None], np.zeros((len(t), len(design.bins)))
        shares[:, np.searchsorted(design.bins, given.labels)] = observed[f"{name}_lengths"][t, slot]
        quarters = {"quarter": quarter + 1} if name == "catch" else {}
        yield Observations.of(
            "length_composition",
            name,
            design.stock.years[t, None],
            np.round(shares * np.maximum(np.round(sizes), 1), 9),
            sample_size=sizes,
            bins=_components(design, i) | quarters | {"length": design.bins},
        )


def _prevalence(design: TwoComponentInputs, observed: Outputs) -> Observations:
    t, i, place = np.nonzero(design.tests[:, 0])
    tested = design.tests[t, 0, i, place]
    return Observations.of(
        "prevalence",
        "",
        design.stock.years[t],
        np.round(tested * observed["prevalence"][t, i, place]) if t.size else [],
        sample_size=tested,
        bins=_components(design, i) | {"length": design.bins[design.tested[0] + place]},
    )


def study_keys(designs: Sequence[TwoComponentInputs], keys: Keys) -> Keys:
    """Return the settings of the simulated study, which are those of the original."""
    return keys
