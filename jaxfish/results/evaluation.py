"""The result of `mse`, and how it is written to files and read back."""

import dataclasses
import io
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxfish.errors import InputError
from jaxfish.files import JsonObject
from jaxfish.lognormal import Z95
from jaxfish.management import ices_risk
from jaxfish.management.metrics import OPTIONAL, summarise_scores
from jaxfish.population.proxies import MSY_POINTS
from jaxfish.results import result_base
from jaxfish.results.result import in_html, to_json
from jaxfish.settings.common import unknown

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

FORMAT = 1
TRAJECTORIES, CHECKPOINTS = "trajectories.nc", "checkpoints"
FILES = TRAJECTORIES, "metrics.csv", "differences.csv", "summary.json"
HEADLINE = "b_bmsy_final", "p_below_limit", "relative_yield", "gmry", "catch_variability"
_ICES_RISK, _ICES_REPLICATES = 0.05, 1000
_AXES = "scenario", "procedure", "stock", "metric"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Evaluation(result_base.ResultBase):
    """The performance of management procedures in closed-loop simulation.

    `converged` is false if the operating model's own fit failed, if most of some procedure's fits did, or
    if a simulated stock was not a number.

    Attributes:
        summary: The content of summary.json.
        trajectories: An xarray Dataset of every replicate, with its `score` on each metric.
    """

    trajectories: "xr.Dataset"

    def _summarised(self, scores: "xr.DataArray", pooled: bool = False) -> "pd.DataFrame":
        """Return each metric's statistic over the replicates, with its Monte Carlo error."""
        import pandas as pd

        if pooled:  # Average within each replicate first, because its stocks are not independent.
            scores = scores.mean("stock", skipna=False).expand_dims(stock=["all"])
        scores = scores.transpose("replicate", *_AXES)
        pairs = [
            summarise_scores(
                scores.sel(metric=name).to_numpy(), self.summary["metrics"][name]["statistic"]
            )
            for name in scores.metric.to_numpy()
        ]
        value, error = np.moveaxis(np.array(pairs), 0, -1).reshape(2, -1)
        index = pd.MultiIndex.from_product([scores[x].to_numpy() for x in _AXES], names=_AXES)
        frame = pd.DataFrame({"value": value, "mc_error": error}, index).reset_index()
        return frame if self.converged else frame.assign(converged=False)

    @cached_property
    def metrics(self) -> "pd.DataFrame":
        """The performance table, with columns scenario, procedure, stock, metric, value and mc_error."""
        return self._summarised(self.trajectories["score"])

    @cached_property
    def overall(self) -> "pd.DataFrame":
        """A table like `metrics`, made from each replicate's mean score over its stocks."""
        return self._summarised(self.trajectories["score"], pooled=True)

    def differences(self, baseline: str | None = None, *, overall: bool = False) -> "pd.DataFrame":
        """Return a table like `metrics`, of each procedure's scores minus those of a baseline.

        All procedures meet the same random numbers, so the errors are those of paired differences.

        Args:
            baseline: The procedure to compare with. The default is the study's baseline.
            overall: Whether to average over the stocks first.
        """
        scores, baseline = self.trajectories["score"], baseline or self.summary["baseline"]
        if baseline not in (names := scores.procedure.to_numpy().tolist()):
            raise InputError(f"baseline: {unknown('procedure', baseline, names)}")
        others = scores.drop_sel(procedure=baseline) - scores.sel(procedure=baseline, drop=True)
        frame = self._summarised(others, overall)
        frame.insert(2, "baseline", baseline)
        return frame

    def table(self, metrics: Sequence[str] = HEADLINE) -> "pd.DataFrame":
        """Return the values of these metrics side by side, by scenario, procedure and stock."""
        for name in metrics:
            if name not in self.summary["metrics"]:
                raise InputError(f"metrics: {unknown('metric', name, self.summary['metrics'])}")
        rows = self.metrics.set_index([*_AXES])["value"]
        wide = rows.unstack("metric").loc[rows.index.droplevel("metric").unique(), [*metrics]]
        return wide.droplevel("stock") if self.trajectories.sizes["stock"] == 1 else wide

    def _shown(self) -> "pd.DataFrame":
        if self.trajectories.sizes["stock"] == 1:
            risks = [
                x for x in self.summary["metrics"] if x.partition("_")[0] in ices_risk.MEANINGS
            ]
            if "blim" not in self.summary:
                return self.table()
            return self.table([*(x for x in HEADLINE if x != "p_below_limit"), *risks])
        rows = self.overall.pivot_table("value", [*_AXES[:2]], "metric", sort=False, dropna=False)
        return rows[headline(self)].rename_axis(columns="mean over the stocks")

    def __repr__(self) -> str:
        remarks = [f"- {line}" for line in (self.problems + self.summary["notes"])[:20]]
        shown = self._shown().to_string(max_rows=60, float_format="{:.3f}".format)
        return "\n".join([*headlines(self), *remarks, shown])

    def _repr_html_(self) -> str:
        return in_html(
            headlines(self),
            self.problems + self.summary["notes"],
            self._shown().to_html(max_rows=60, float_format="{:.3f}".format),
        )


def point_names(evaluation: Evaluation, scenario: str) -> Sequence[str]:
    """Return the names of the biomass and the F that one scenario's stocks are judged by."""
    return evaluation.summary["scenarios"][scenario].get("reference_points", MSY_POINTS)


def headline(evaluation: Evaluation) -> list[str]:
    """Return the names of the metrics to show first."""
    return [*HEADLINE, *(x for x in OPTIONAL if x in evaluation.summary["metrics"])]


def headlines(evaluation: Evaluation) -> list[str]:
    """Return lines that give the title, the run's size, its failed fits and the replicates needed."""
    summary = evaluation.summary
    count, needed = summary["replicates"], summary["replicates_needed"]
    verdict = "" if evaluation.converged else "NOT CONVERGED, "
    lines = [f"{summary['title']}: {verdict}{count:,} replicates of {summary['years']} years"]
    if summary["fits"]:
        capped = f" {summary['capped_fits']:,} leaned on a cap." if summary["capped_fits"] else ""
        lines.append(f"{summary['failed_fits']:,} of {summary['fits']:,} fits failed.{capped}")
    if needed is None:
        return [*lines, "The Monte Carlo errors cannot be told from these replicates."]
    enough = (
        "That is enough replicates"
        if needed <= count
        else f"About {needed:,} replicates are needed"
    )
    lines.append(f"{enough} to know status, risk and relative yield to 0.05 either way.")
    if "blim" in summary and count < _ICES_REPLICATES:
        error = Z95 * (_ICES_RISK * (1 - _ICES_RISK) / count) ** 0.5
        lines.append(
            f"They are too few to judge ICES's risk: a yearly risk of 5% is known only to {error:.1%} "
            "either way, "
            f"and Prob3 is then too high. Working groups use {_ICES_REPLICATES:,} replicates."
        )
    return lines


def files(evaluation: Evaluation) -> dict[str, bytes | memoryview]:
    """Return the content of the evaluation's files, by file name."""
    frames = evaluation.metrics, evaluation.differences()
    tables = map(result_base.to_csv, frames)
    run = evaluation.trajectories
    packed = {name: {"zlib": True, "complevel": 1} for name in run.data_vars}
    contents: tuple[bytes | memoryview, ...] = (
        run.to_netcdf(engine="h5netcdf", encoding=packed),
        *tables,
        to_json(evaluation.summary),
    )
    return dict(zip(FILES, contents, strict=True))


def load(folder: Path, summary: JsonObject) -> Evaluation:
    """Read an evaluation back from its folder, given the content of its summary.json."""
    import xarray as xr

    path = folder / TRAJECTORIES
    with (
        result_base.reading(path),
        xr.open_dataset(io.BytesIO(path.read_bytes()), engine="h5netcdf") as run,
    ):
        if {*run["score"].metric.to_numpy()} != summary["metrics"].keys():
            raise KeyError("metric")
        return Evaluation(summary, run.load())
