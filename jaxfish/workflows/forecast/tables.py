"""The tables of a forecast, gathered from its replicates one chunk at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from jaxfish.management.targets import TOLERANCE, Miss
from jaxfish.results.status import StatusBasis
from jaxfish.workflows.forecast.spool import Spool

SERIES_COLUMNS = ["option", "quantity", "year", "estimate", "lower", "upper"]
QUANTILES = 0.5, 0.025, 0.975
_QUANTITIES = "biomass", "f", "catch", "b_bmsy", "f_fmsy", "b_bspr", "f_fspr"
_BY_AGE = {"recruits": "recruitment", "biomass_of_all_ages": "total_biomass"}


def _is_below(ratio: np.ndarray, threshold: float = 1.0) -> np.ndarray:
    """Return 1 or 0, or NaN for a missing ratio. A ratio that was aimed at the threshold is not below."""
    return np.where(np.isnan(ratio), np.nan, ratio < threshold * (1 - TOLERANCE))


def _is_overfishing(ratio: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(ratio), np.nan, ratio > 1 + TOLERANCE)


def kobe_events(
    values: Mapping[str, np.ndarray], is_taken: np.ndarray, basis: StatusBasis
) -> dict[str, np.ndarray]:
    """Return 1 or 0 for each event of the Kobe matrix. `is_taken` says where the catch could be taken."""
    above = {name: 1 - _is_below(x) for name, x in values.items() if name.startswith("b_")}
    below = {name: 1 - _is_overfishing(x) for name, x in values.items() if name.startswith("f_")}
    events = {
        "p_above_bmsy": above["b_bmsy"],
        "p_below_fmsy": below["f_fmsy"],
        "p_green": above[basis.stock] * below[basis.fishing] * is_taken,
        "p_taken": is_taken,
    }
    if "b_bspr" in values:
        events |= {"p_above_bspr": above["b_bspr"], "p_below_fspr": below["f_fspr"]}
    return events


def option_row(
    values: Callable[[str], np.ndarray],
    basis: StatusBasis,
    at: int,
    limit: float,
    last_catch: float,
) -> dict[str, float]:
    """Return the numbers in one option's row of the table of options.

    Args:
        values: A function from a quantity's name to its values, by replicate and year.
        basis: The reference points that the stock is judged by.
        at: The position of the year of the advice among those years.
        limit: The ratio of biomass to its reference point that counts as the limit.
        last_catch: The catch in the year before the first.
    """

    def in_year(quantity: str, year: int) -> np.ndarray:
        return values(quantity)[:, year].copy()

    def interval(quantity: str, year: int) -> dict[str, float]:
        names = quantity, f"{quantity}_lower", f"{quantity}_upper"
        return dict(zip(names, np.quantile(in_year(quantity, year), QUANTILES), strict=True))

    row = interval("catch", at) | interval("f", at) | interval("f_fmsy", at)
    row |= interval("biomass", at + 1) | interval("b_bmsy", at + 1)
    before = np.median(in_year("catch", at - 1)) if at else last_catch
    row |= {
        "catch_change": row["catch"] / (before or np.nan) - 1,
        "biomass_change": np.median(in_year("biomass", at + 1) / in_year("biomass", at)) - 1,
        "p_overfishing": _is_overfishing(in_year(basis.fishing, at)).mean(),
        "p_below_bmsy": _is_below(in_year("b_bmsy", at + 1)).mean(),
        "p_below_limit": _is_below(in_year(basis.stock, at + 1), limit).mean(),
    }
    if basis.stock == "b_bspr":
        row |= interval("f_fspr", at) | interval("b_bspr", at + 1)
        row["p_below_bspr"] = _is_below(in_year("b_bspr", at + 1)).mean()
    return row


class Tables:
    """Collects the replicates of the named options, and then those of the constant catches.

    The options' values are spooled, so that their quantiles are exact. The rest is kept as counts.

    Attributes:
        misses: The number of replicates by option, year and `Miss`.
        broken: The number of replicates in which the stock was not a number.
    """

    def __init__(
        self,
        names: Sequence[str],
        catches: Sequence[float],
        years: np.ndarray,
        fleets: Sequence[str],
        basis: StatusBasis,
    ) -> None:
        self.names, self.catches, self.years = names, catches, years
        self._fleets, self._basis = fleets, basis
        self._spool, self._quantities = Spool(), list[str]()
        self._kobe: dict[str, np.ndarray] = {}
        self.misses = np.zeros((len(names), len(years), len(Miss)), int)
        self.count = self.broken = 0

    def close(self) -> None:
        """Release the spooled values."""
        self._spool.close()

    def add(self, future: Mapping[str, np.ndarray]) -> None:
        """Take in a chunk, whose arrays are by replicate, option and year."""
        values = {name: future[name] for name in _QUANTITIES if name in future}
        if 1 < len(self._fleets) == future["fleet_catch"].shape[-1]:
            by_fleet = zip(self._fleets, np.moveaxis(future["fleet_catch"], -1, 0), strict=True)
            values |= {f"catch[{fleet}]": x for fleet, x in by_fleet}
        values |= {label: future[name] for name, label in _BY_AGE.items() if name in future}
        self._quantities, named = [*values], len(self.names)
        for quantity, x in values.items():
            for option, name in enumerate(self.names):
                self._spool.append((name, quantity), x[:, option])
        self.count += len(future["catch"])
        self.broken += int((~np.isfinite(future["biomass"] + future["catch"])).any((1, 2)).sum())
        self.misses += (future["miss"][:, :named, :, None] == np.arange(len(Miss))).sum(0)
        constant = {name: x[:, named:] for name, x in values.items()}
        is_taken = constant["catch"] >= (1 - TOLERANCE) * np.array(self.catches)[:, None]
        for name, events in kobe_events(constant, is_taken, self._basis).items():
            self._kobe[name] = self._kobe.get(name, 0) + events.sum(0)

    def values(self, option: str, quantity: str) -> np.ndarray:
        """Return a quantity under one option, by replicate and year."""
        return self._spool.read((option, quantity))

    def options(self, at: int, limit: float, last_catch: float) -> pd.DataFrame:
        """Return the table of options, in which row `at` of the years is that of the advice."""
        rows = (
            {"option": x, **option_row(partial(self.values, x), self._basis, at, limit, last_catch)}
            for x in self.names
        )
        return pd.DataFrame(rows)

    def _series_rows(self) -> Iterator[list[object]]:
        for quantity in self._quantities:
            for option in self.names:
                quantiles = np.quantile(self.values(option, quantity), QUANTILES, 0)
                yield from (
                    [option, quantity, *x] for x in zip(self.years, *quantiles, strict=True)
                )

    def series(self) -> pd.DataFrame:
        """Return the median and 95% interval of each quantity, by option and year."""
        return pd.DataFrame(self._series_rows(), columns=SERIES_COLUMNS)

    def kobe(self, at: int) -> pd.DataFrame:
        """Return the Kobe strategy matrix from the year of the advice on."""
        years = self.years[at:]
        cells = {
            "catch": np.repeat(self.catches, len(years)),
            "year": np.tile(years, len(self.catches)),
        }
        shares = {name: counts[:, at:].ravel() / self.count for name, counts in self._kobe.items()}
        return pd.DataFrame(cells | shares).drop_duplicates()
