"""Arrange one stock's part of a result for plots and pages."""

import dataclasses
import math
from itertools import product
from typing import TYPE_CHECKING, Self

import numpy as np

from jaxfish.assessments.catalogue import MODELS
from jaxfish.assessments.spec import ModelSpec
from jaxfish.data.labels import Kind, SeriesLabel
from jaxfish.errors import InputError
from jaxfish.files import JsonObject
from jaxfish.population.proxies import hidden_by_proxy
from jaxfish.results.result import Block, Result, of_stock
from jaxfish.results.status import StatusBasis, doubts_of, status_basis
from jaxfish.settings.common import unknown

if TYPE_CHECKING:
    import xarray as xr

SEASON = "season"  # This curve is the pattern of F within the year.


@dataclasses.dataclass(frozen=True)
class View:
    """One stock's part of a result.

    Attributes:
        record: The stock's entry in summary.json.
        series: For each quantity, an array whose rows are year, estimate, lower and upper.
        fitted: For each series, an array whose rows are the numeric columns of fitted.csv.
        curves: For each curve, an array whose rows are x, estimate, lower and upper.
        labels: What each series in `fitted` holds.
        elements: For each quantity in `series` that has several elements, their arrays by label.
        curve_elements: The same for the quantities in `curves`.
        draws: The groups of posterior.nc, if there is one.
    """

    stock: str
    model: str
    unit: str
    record: JsonObject
    estimates: dict[str, JsonObject]
    series: dict[str, np.ndarray]
    fitted: dict[str, np.ndarray]
    curves: dict[str, np.ndarray]
    labels: dict[str, SeriesLabel]
    elements: dict[str, dict[str, np.ndarray]]
    curve_elements: dict[str, dict[str, np.ndarray]]
    draws: "dict[str, xr.Dataset]"

    @property
    def is_status_in_doubt(self) -> bool:
        """Whether the status turns on an assumption that the data do not settle."""
        return bool(doubts_of(self.record))

    @property
    def status_basis(self) -> StatusBasis:
        """The series and reference points that define the stock's status."""
        return status_basis(self.series, self.estimates)

    @property
    def shown_estimates(self) -> dict[str, JsonObject]:
        """The estimates for a table. Those at MSY are left out where a proxy takes their place."""
        hidden = hidden_by_proxy(self.estimates, "b_bspr" in self.series)
        return {name: x for name, x in self.estimates.items() if name not in hidden}

    @property
    def spec(self) -> ModelSpec | None:
        """The specification of the model, or None if it was the user's own."""
        return MODELS.get(self.model)

    @property
    def is_structured(self) -> bool:
        """Whether the model has ages or lengths. Only such a model has curves other than the season."""
        return bool(self.curves.keys() - {SEASON})

    @property
    def by_length(self) -> bool:
        """Whether the model's samples are by length, and not by age."""
        return any(x.kind == "length_composition" for x in self.labels.values())

    def binned(self, *kinds: Kind) -> dict[str, dict[float, np.ndarray]]:
        """Return the arrays in `fitted` that are of these kinds, by fleet and then by age or length."""
        by_fleet: dict[str, dict[float, np.ndarray]] = {}
        for name, rows in self.fitted.items():
            if (label := self.labels[name]).kind in kinds and label.bin is not None:
                by_fleet.setdefault(label.fleet, {})[label.bin] = rows
        return by_fleet

    def samples(self, group: str) -> dict[str, np.ndarray]:
        """Return the draws in `group` of each estimate that is not fixed, by chain and draw."""
        by_name: dict[str, np.ndarray] = {}
        for key, array in self.draws[group].items():
            name = str(key)
            if "year" not in array.dims:
                axes = [array[dim].to_numpy().astype(str) for dim in array.dims[2:]]
                names = [f"{name}[{','.join(at)}]" if at else name for at in product(*axes)]
                values = array.to_numpy().reshape(*array.shape[:2], -1)
                by_name.update(zip(names, np.moveaxis(values, 2, 0), strict=True))
        return {
            x: by_name[x] for x in self.estimates if x in by_name and x not in self.record["fixed"]
        }

    @classmethod
    def of(cls, result: Result, stock: str | None = None) -> Self:
        """Return the view of the named stock, or of the only one."""
        summary, stocks = result.summary, result.summary["stocks"]
        if stock is None and len(stocks) > 1:
            raise InputError(f"Say which stock: {', '.join(list(stocks)[:20])}.")
        name = next(iter(stocks)) if stock is None else stock
        if name not in stocks:
            raise InputError(f"In this result {unknown('stock', name, list(stocks)[:20])}")
        estimates = {
            key: summary["estimates"][of_stock(key, name) if len(stocks) > 1 else key]
            for key in stocks[name]["reported"]
        }
        series, fitted, curves = (
            {block.name: block.numbers.T for block in blocks if block.stock == name}
            for blocks in (result._series, result._fitted, result._curves)
        )
        unit = summary["unit"] or "units of the catch"
        draws = {group: _of_stock(x, name) for group, x in (result._draws or {}).items()}
        tables = series, fitted, curves, result._labels[name]
        elements = _elements(result._series, name), _elements(result._curves, name)
        return cls(name, summary["model"], unit, stocks[name], estimates, *tables, *elements, draws)


def _elements(blocks: list[Block], stock: str) -> dict[str, dict[str, np.ndarray]]:
    by_quantity: dict[str, dict[str, np.ndarray]] = {}
    for (quantity, element), owner, numbers in blocks:
        if owner == stock and element is not None:
            by_quantity.setdefault(quantity, {})[element] = numbers.T
    return by_quantity


def _of_stock(group: "xr.Dataset", stock: str) -> "xr.Dataset":
    if "stock" in group.dims:
        return group.sel(stock=stock)
    points = [x for x in map(str, group.dims) if x.endswith("_point")]
    return group.isel(
        {x: group[x.removesuffix("point") + "stock"].to_numpy() == stock for x in points}
    )


def number(x: float | None) -> str:
    """Format a number to three or four significant figures, with no exponent at everyday sizes."""
    if x is None or not math.isfinite(x):
        return "n/a"
    if 1000 <= abs(x) < 1e12:
        return f"{float(f'{x:.4g}'):,.0f}"
    return f"{x:.4g}" if 100 <= abs(x) < 1000 else f"{x:#.3g}".rstrip(".")
