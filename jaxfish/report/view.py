"""One stock's part of a result, in the shape that plots and pages want."""

import dataclasses
import math
from itertools import product
from typing import Any, Self

import numpy as np

from jaxfish.assessments.proxies import hidden_by_proxy
from jaxfish.assessments.settings import unknown
from jaxfish.errors import InputError
from jaxfish.study.result import Result, of_stock
from jaxfish.study.status import Yardstick, doubts_of, yardstick


@dataclasses.dataclass(frozen=True)
class View:
    """`series` maps a quantity to rows of year, estimate, lower and upper; the others are alike."""

    stock: str
    model: str
    unit: str
    record: dict[str, Any]
    estimates: dict[str, dict[str, Any]]
    series: dict[str, np.ndarray]
    fitted: dict[str, np.ndarray]
    curves: dict[str, np.ndarray]
    draws: dict[str, Any]  # the groups of posterior.nc, if there is one

    @property
    def is_status_in_doubt(self) -> bool:
        """Whether the status turns on an assumption that the data do not settle."""
        return bool(doubts_of(self.record))

    @property
    def yardstick(self) -> Yardstick:
        """What its status is judged by."""
        return yardstick(self.series, self.estimates)

    @property
    def shown_estimates(self) -> dict[str, dict[str, Any]]:
        """The estimates for a table. Those at MSY are left out where a proxy takes their place."""
        hidden = hidden_by_proxy(self.estimates, "b_bspr" in self.series)
        return {name: x for name, x in self.estimates.items() if name not in hidden}

    @property
    def by_length(self) -> bool:
        """Whether its fish are told apart by length, and not by age."""
        return self.model in ("length", "two_component")

    def elements(self, table: dict[str, np.ndarray], name: str) -> dict[str, np.ndarray]:
        """The entries called `name[...]`, by what is in the brackets."""
        return {
            x[len(name) + 1 : -1]: rows for x, rows in table.items() if x.startswith(f"{name}[")
        }

    def samples(self, group: str) -> dict[str, np.ndarray]:
        """The draws of each estimate that is not fixed, by chain and draw."""
        found: dict[str, np.ndarray] = {}
        for name, array in self.draws[group].items():
            if "year" not in array.dims:
                axes = [array[dim].to_numpy().astype(str) for dim in array.dims[2:]]
                names = [f"{name}[{','.join(at)}]" if at else name for at in product(*axes)]
                values = array.to_numpy().reshape(*array.shape[:2], -1)
                found.update(zip(names, np.moveaxis(values, 2, 0), strict=True))
        return {x: found[x] for x in self.estimates if x in found and x not in self.record["fixed"]}

    @classmethod
    def of(cls, result: Result, stock: str | None = None) -> Self:
        """The named stock, or the only one."""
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
        return cls(
            name, summary["model"], unit, stocks[name], estimates, series, fitted, curves, draws
        )


def _of_stock(group: Any, stock: str) -> Any:
    if "stock" in group.dims:
        return group.sel(stock=stock)
    points = [x for x in group.dims if x.endswith("_point")]
    return group.isel(
        {x: group[x.removesuffix("point") + "stock"].to_numpy() == stock for x in points}
    )


def number(x: float | None) -> str:
    """Three or four significant figures, with no exponent where a manager would not expect one."""
    if x is None or not math.isfinite(x):
        return "n/a"
    if 1000 <= abs(x) < 1e12:
        return f"{float(f'{x:.4g}'):,.0f}"
    return f"{x:.4g}" if 100 <= abs(x) < 1000 else f"{x:#.3g}".rstrip(".")
