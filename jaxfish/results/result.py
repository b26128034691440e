"""The result of `fit`, and how it is written to files and read back."""

import csv
import dataclasses
import html
import io
import json
import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish.data.labels import SeriesLabel
from jaxfish.data.tables import table, text
from jaxfish.files import JsonObject
from jaxfish.population.proxies import hidden_by_proxy
from jaxfish.results import netcdf, observed, result_base, stored
from jaxfish.settings.common import Key

if TYPE_CHECKING:
    import pandas as pd

    from jaxfish.study.study import Study

FORMAT = 1
FILES = "curves.csv", netcdf.NAME, stored.NAME, "series.csv", "fitted.csv", "summary.json"
SERIES = ["quantity", "stock", "year", "estimate", "lower", "upper"]
FITTED = ["series", "stock", "year", "observed", "fitted", "lower", "upper", "sd", "residual"]
CURVES = ["curve", "stock", "x", "estimate", "lower", "upper"]


class Block(NamedTuple):
    """The rows of a result's table that share a name and a stock, with their other columns as an array."""

    key: Key
    stock: str
    numbers: Float[np.ndarray, "row column"]

    @property
    def name(self) -> str:
        """The name in the table's first column, such as `f_at_age[3]`."""
        return str(self.key)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(result_base.ResultBase):
    """The fit of one or more stocks. `summary` is the content of summary.json."""

    _series: list[Block]
    _fitted: list[Block]
    _curves: list[Block] = dataclasses.field(default_factory=list)
    _draws: "netcdf.Groups | None" = None
    _source: "Study | Path | None" = None  # the study, or the folder that holds it
    _unknowns: stored.Arrays | None = None

    @property
    def objective(self) -> float:
        """The negative log density at the mode, with all constants."""
        return math.nan if self.summary["objective"] is None else float(self.summary["objective"])

    @cached_property
    def estimates(self) -> "pd.DataFrame":
        """A table of parameters and reference points by name, with estimate, se, lower and upper."""
        import pandas as pd

        frame = pd.DataFrame.from_dict(self.summary["estimates"], orient="index", dtype=float)
        return frame.rename_axis("name")

    @cached_property
    def series(self) -> "pd.DataFrame":
        """A table of yearly quantities, with columns quantity, stock, year, estimate, lower and upper."""
        return _frame(self._columns(SERIES, self._series))

    @cached_property
    def fitted(self) -> "pd.DataFrame":
        """A table of observations and fitted values. `sd` and `residual` are on the likelihood's scale."""
        return _frame(self._columns(FITTED, self._fitted))

    @cached_property
    def curves(self) -> "pd.DataFrame":
        """A table of the model's selectivity and equilibrium curves, if it has any.

        The columns are curve, stock, x, estimate, lower and upper.
        """
        return _frame(self._columns(CURVES, self._curves))

    @cached_property
    def stocks(self) -> "pd.DataFrame":
        """A table of each stock's convergence checks, status and problems, by name."""
        import pandas as pd

        columns = [
            "converged",
            "objective",
            "max_gradient",
            "hessian_definite",
            "status",
            "problems",
        ]
        frame = pd.DataFrame.from_dict(self.summary["stocks"], orient="index")
        return frame[columns].rename_axis("stock")

    @cached_property
    def posterior(self) -> Any:
        """The draws as ArviZ 0's InferenceData or ArviZ 1's DataTree, or None unless fitted by NUTS."""
        return self._draws and netcdf.inference_data(self._draws)

    @cached_property
    def _labels(self) -> dict[str, dict[str, SeriesLabel]]:
        """What each series in `fitted` holds, by stock and then by its name."""
        fitted, series, curves = map(_keys_by_stock, (self._fitted, self._series, self._curves))
        return {
            stock: observed.from_names(fitted[stock], series[stock], bool(curves[stock]))
            | observed.from_record(record.get("observed", ()))
            for stock, record in self.summary["stocks"].items()
        }

    def _columns(self, header: list[str], blocks: list[Block]) -> dict[str, np.ndarray]:
        """Return a table as a dict of columns, adding `converged` if any stock's fit did not converge."""

        def repeated(labels: list[str] | list[bool], kind: type = object) -> np.ndarray:
            return np.repeat(np.array(labels, kind), [len(block.numbers) for block in blocks])

        numbers = np.concatenate([np.zeros((0, len(header) - 2)), *(x.numbers for x in blocks)])
        labels = repeated([x.name for x in blocks]), repeated([x.stock for x in blocks])
        columns = dict(zip(header, [*labels, *numbers.T], strict=True))
        if header is SERIES:
            columns["year"] = columns["year"].astype(int)
        if not self.converged:
            stocks = self.summary["stocks"]
            columns["converged"] = repeated([stocks[x.stock]["converged"] for x in blocks], bool)
        return columns

    def _warning(self) -> str:
        failed = [x for x in self.summary["stocks"].values() if not x["converged"]]
        causes = self.problems[: min(5, sum(len(x["problems"]) for x in failed))]
        return " ".join(["The fit did not converge.", *causes])

    def _shown_estimates(self) -> "pd.DataFrame":
        by_spr = any(block.name == "b_bspr" for block in self._series)
        hidden = hidden_by_proxy(self.summary["estimates"], by_spr)
        return self.estimates.drop([*hidden], errors="ignore")

    def __repr__(self) -> str:
        remarks = [f"- {line}" for line in (self.problems + self.summary["notes"])[:20]]
        return "\n".join(
            [
                *headlines(self),
                *remarks,
                self._shown_estimates().to_string(max_rows=40, na_rep="n/a"),
            ]
        )

    def _repr_html_(self) -> str:
        return in_html(
            headlines(self),
            self.problems + self.summary["notes"],
            self._shown_estimates().to_html(
                max_rows=40, na_rep="n/a", float_format="{:.4g}".format
            ),
        )


def _keys_by_stock(blocks: list[Block]) -> dict[str, list[Key]]:
    keys = defaultdict(list)
    for block in blocks:
        keys[block.stock].append(block.key)
    return keys


def in_html(lines: list[str], remarks: list[str], table: str) -> str:
    """Return a result's HTML for a notebook: `lines` with the first in bold, `remarks` and `table`."""
    first, *rest = map(html.escape, lines)
    return (
        f"<p><b>{first}</b></p>{''.join(f'<p>{line}</p>' for line in rest)}"
        f"<ul>{''.join(f'<li>{html.escape(line)}</li>' for line in remarks[:20])}</ul>{table}"
    )


def headlines(result: Result) -> list[str]:
    """Return lines that give the title, whether the fit converged and, for a single stock, its status."""
    stocks = result.summary["stocks"].values()
    verdict = "converged" if result.converged else "NOT CONVERGED"
    if len(stocks) == 1:
        return [
            f"{result.summary['title']}: {verdict}",
            *(x["status"] for x in stocks if x["status"]),
        ]
    alike = sum(stock["converged"] == result.converged for stock in stocks)
    return [f"{result.summary['title']}: {verdict} ({alike} of {len(stocks)} stocks)"]


def of_stock(name: str, stock: str) -> str:
    """Return an estimate's name in a result of several stocks, such as `MSY[cod]` or `q[cod,survey]`."""
    base, bracket, rest = name.partition("[")
    return f"{base}[{stock},{rest}" if bracket else f"{base}[{stock}]"


def _frame(columns: dict[str, np.ndarray]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(columns)


def _csv(columns: dict[str, np.ndarray]) -> bytes:
    def rows() -> Iterator[tuple[object, ...]]:
        # Convert in slices, because Python floats take much memory.
        for at in range(0, len(columns["stock"]), 4096):
            yield from zip(*(x[at : at + 4096].tolist() for x in columns.values()), strict=True)

    return table.to_csv(list(columns), rows())


def to_json(content: JsonObject) -> bytes:
    """Return the content as strict JSON, in which NaN is an error."""
    return (json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n").encode()


def files(result: Result) -> dict[str, bytes | memoryview]:
    """Return the content of the result's files, by file name."""
    curves = {"curves.csv": _csv(result._columns(CURVES, result._curves))} if result._curves else {}
    draws = {netcdf.NAME: netcdf.encode(result._draws)} if result._draws else {}
    return {
        **curves,
        **draws,
        **({stored.NAME: stored.encode(result._unknowns)} if result._unknowns else {}),
        "series.csv": _csv(result._columns(SERIES, result._series)),
        "fitted.csv": _csv(result._columns(FITTED, result._fitted)),
        "summary.json": to_json(result.summary),
    }


def load(folder: Path, summary: JsonObject) -> Result:
    """Read a result back from its folder, given the content of its summary.json."""
    if missing := {"converged", "stocks", "estimates"} - summary.keys():
        raise KeyError(*missing)
    series, fitted = _blocks(folder / "series.csv", SERIES), _blocks(folder / "fitted.csv", FITTED)
    curves = _blocks(path, CURVES) if (path := folder / "curves.csv").exists() else []
    sampled = summary.get("method") == "nuts" and (folder / netcdf.NAME).exists()
    draws = netcdf.read(folder / netcdf.NAME) if sampled else None
    return Result(summary, series, fitted, curves, draws, folder.absolute(), stored.read(folder))


def _blocks(path: Path, header: list[str]) -> list[Block]:
    first, second, *rest = header
    groups: dict[tuple[str, str], list[list[float]]] = {}
    with result_base.reading(path):
        for row in csv.DictReader(io.StringIO(text.decode(path.read_bytes(), str(path))[0])):
            labels = table.clean(row[first]), table.clean(row[second])
            groups.setdefault(labels, []).append([float(row[x] or "nan") for x in rest])
    return [Block(_key(name), stock, np.array(x)) for (name, stock), x in groups.items()]


def _key(name: str) -> Key:
    """Return the quantity and the element of a name in a stored table, without changing its spelling."""
    key = Key.parse(name)
    return key if str(key) == name else Key(name, None)
