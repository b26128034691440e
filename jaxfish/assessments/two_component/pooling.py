"""Pool the data of two components into those of a single stock."""

import dataclasses

import numpy as np

from jaxfish import lognormal
from jaxfish.assessments.two_component.arrays import ComponentStock
from jaxfish.data.checks import spans


def as_single(stock: ComponentStock, weight: np.ndarray) -> ComponentStock:
    """Return the two components as one stock.

    Catches and surveys are added up, and length samples are weighted by the numbers of fish that they
    represent. A survey that covered only one component says nothing of the whole, and is left out.
    """
    surveys = stock.surveys.sum(-1, keepdims=True)
    variance = ((stock.surveys * lognormal.cv(stock.log_sds)) ** 2).sum(-1, keepdims=True)
    totals = stock.samples.sum(-1, keepdims=True)
    shares = stock.samples / np.where(totals > 0, totals, 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        surveyed = stock.surveys[:, :1] / (shares[:, 4:] @ weight)
        fish = np.concatenate([stock.catch[..., -1], surveyed], 1)
        samples = np.nan_to_num((fish[..., None] * shares).sum(2, keepdims=True))
    partial = np.isfinite(stock.surveys).any(-1) & np.isnan(surveys[..., 0])
    partial = partial.any(1) | (totals[:, 4].any((1, 2)) & ~samples[:, 4].any((1, 2)))
    notes = [f"Survey data of only one component were left out, in {spans(stock.years[partial])}."]
    sizes = np.nansum(stock.sizes, -1, keepdims=True)
    return dataclasses.replace(
        stock,
        components=("all",),
        catch=stock.catch.sum(2, keepdims=True),
        surveys=surveys,
        log_sds=lognormal.log_sd(np.sqrt(variance) / surveys),
        catch_before=stock.catch_before.sum(1, keepdims=True),
        samples=samples,
        sizes=np.where(sizes > 0, sizes, np.nan),
        notes=(*stock.notes, *notes * bool(partial.any())),
    )
