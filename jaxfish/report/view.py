"""One stock's part of a result, in the shape that plots and pages want."""

import dataclasses
import math
from typing import Any, Self

import numpy as np

from jaxfish.assessments.settings import unknown
from jaxfish.errors import InputError
from jaxfish.study.result import Result, of_stock


@dataclasses.dataclass(frozen=True)
class View:
    """`series` maps a quantity to rows of year, estimate, lower and upper; `fitted` is alike."""

    stock: str
    model: str
    unit: str
    record: dict[str, Any]
    estimates: dict[str, dict[str, Any]]
    series: dict[str, np.ndarray]
    fitted: dict[str, np.ndarray]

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
        series, fitted = (
            {block.name: block.numbers.T for block in blocks if block.stock == name}
            for blocks in (result._series, result._fitted)
        )
        unit = summary["unit"] or "units of the catch"
        return cls(name, summary["model"], unit, stocks[name], estimates, series, fitted)


def number(x: float | None) -> str:
    """Three or four significant figures, with no exponent where a manager would not expect one."""
    if x is None or not math.isfinite(x):
        return "n/a"
    if 1000 <= abs(x) < 1e12:
        return f"{float(f'{x:.4g}'):,.0f}"
    return f"{x:.4g}" if 100 <= abs(x) < 1000 else f"{x:#.3g}".rstrip(".")
