"""The tables of a stock's past: its summary, its status against each point, and those points."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from jaxfish.lognormal import Z95
from jaxfish.management.advice.points import STOCK_POINTS
from jaxfish.results.sheet import Column, Form, Section
from jaxfish.workflows.advice.context import Context

_ESTIMATED = "recruitment", "biomass", "f"
_CATCHES = {"catch": "Catch", "landings": "Landings", "discards": "Discards"}
_STATUS_YEARS = 3


def with_intervals(rows: np.ndarray, name: str, standard_errors: float) -> pd.DataFrame:
    """Return rows of year, estimate and 95% limits as a table, with the limits at so many standard errors."""
    year, estimate, *limits = rows.T
    with np.errstate(all="ignore"):
        lower, upper = (
            np.where(estimate > 0, estimate * (x / estimate) ** (standard_errors / Z95), x)
            for x in limits
        )
    columns = {name: estimate, f"{name}_lower": lower, f"{name}_upper": upper}
    return pd.DataFrame(columns, pd.Index(year.astype(int), name="year"))


def fitted_series(
    series: Mapping[str, np.ndarray],
    catches: Mapping[str, Mapping[int, float]],
    last_years: tuple[int, int],
    standard_errors: float,
) -> pd.DataFrame:
    """Return the fit's series and the recorded catch, indexed by year.

    Args:
        series: The rows of year, estimate and 95% limits of the `biomass`, `f` and any `recruitment`.
        catches: The recorded catch by year, with any landings and discards.
        last_years: The last year with a catch, after which F is not shown, and the last that is shown at all.
        standard_errors: The half-width of the intervals.
    """
    last_catch, last = last_years
    parts = [with_intervals(series[x], x, standard_errors) for x in _ESTIMATED if x in series]
    parts[-1] = parts[-1].loc[:last_catch]
    fitted = pd.concat(parts, axis=1).sort_index().loc[:last]
    past = fitted.index[fitted.index <= last_catch]
    return fitted.assign(
        **{name: pd.Series(x, dtype=float).reindex(past) for name, x in catches.items()}
    )


def summary_table(context: Context, biomass: float) -> pd.DataFrame:
    """Return the fit's series, followed by the forecast's stock in the year after the last catch or later.

    `biomass` is that of the year of the advice, which is shown if the last catch is preliminary.
    """
    fitted, medians = context.fitted, context.forecast.medians
    last = context.year if context.timeline.is_preliminary else context.year - 1
    ahead = pd.DataFrame(
        {x: medians[x] for x in ("recruitment", "biomass") if x in medians and x in fitted}
    )
    ahead.loc[context.year, "biomass"] = biomass
    estimated = fitted["biomass"].dropna().index
    ahead = ahead.sort_index().loc[max(estimated, default=fitted.index[-1]) + 1 : last]
    past = fitted.drop(ahead.index, errors="ignore")
    table = pd.concat([past.assign(is_forecast=False), ahead.assign(is_forecast=True)])
    return table.rename_axis("year").reset_index()


def summary_section(context: Context, series: pd.DataFrame, interval: str) -> Section:
    """Return how the summary table is shown. `interval` says what its limits are."""
    age = f", age {context.at_age.ages[0]}" if context.at_age else ""
    titles = {"recruitment": f"Recruitment{age}", "biomass": context.stock_name}
    titles["f"] = context.f_name + (f", ages {context.f_ages}" if context.f_ages else "")

    def estimate(name: str) -> list[Column]:
        form: Form = "ratio" if name == "f" or (name == "biomass" and context.ratios) else "amount"
        limits = Column(f"{name}_lower", "Low", form), Column(f"{name}_upper", "High", form)
        return [Column(name, titles[name], form), *limits]

    catches = _CATCHES if "discards" in series and series["discards"].any() else {"catch": "Catch"}
    columns = [Column("year", "Year", "year"), *estimate("recruitment"), *estimate("biomass")]
    columns += [*(Column(name, title, "amount") for name, title in catches.items()), *estimate("f")]
    caption = (
        f"Weights are in {context.unit}, and catches are as recorded. Low and High are {interval}."
    )
    if (ahead := series.loc[series["is_forecast"], "year"]).size:
        caption += f" The values from {ahead.iloc[0]} on are the forecast's."
    return Section("series", "Summary of the assessment", columns, caption)


def reference_points(context: Context) -> pd.DataFrame:
    """Return the points in force, each with its basis."""
    settings, ratios = context.settings, context.ratios

    def basis(key: str) -> str:
        if ratios:
            point = ratios.stock_point if key in STOCK_POINTS else ratios.fishing_point
            return f"It is relative to the model's estimate of {point}."
        if key in settings.stated_points:
            return "It is agreed."
        return f"It is not given, so it is taken to be {'Bpa' if key == 'btrigger' else 'Fp05'}."

    rows = [
        (context.point_name(key), x, key in STOCK_POINTS, basis(key))
        for key, x in context.points.items()
    ]
    if plan := settings.plan:
        stated = ("Plan's trigger", plan.btrigger, True), ("Plan's F", plan.f, False)
        rows += [(*row, f"It is that of {plan.name}.") for row in stated if row[1]]  # type: ignore[misc]
    return pd.DataFrame(
        {"point": name, "value": value, "basis": words, "quantity": "biomass" if is_stock else "f"}
        | {"form": "amount" if is_stock and not ratios else "stated"}
        for name, value, is_stock, words in rows
    )


POINTS_SECTION = Section(
    "reference_points",
    "Reference points",
    [
        Column("point", "Point", "text"),
        Column("value", "Value", "by_row"),
        Column("basis", "Basis", "text"),
    ],
)


def _marks(values: pd.Series, point: float, quantity: str) -> Iterator[str]:
    for value in values:
        if abs(value / point - 1) < 1e-6:
            yield "✓ At"
        else:
            is_above = value > point
            yield f"{'✓' if is_above == (quantity == 'biomass') else '✗'} {'Above' if is_above else 'Below'}"


def status(
    series: pd.DataFrame, points: pd.DataFrame, names: Mapping[str, str]
) -> tuple[pd.DataFrame, Section]:
    """Return the last three years of fishing pressure and of stock size, against each reference point.

    Args:
        series: The summary table.
        points: The table of reference points.
        names: What the sheet calls the quantities `f` and `biomass`.
    """
    rows, years = [], set[int]()
    for quantity, group in ("f", "Fishing pressure"), ("biomass", "Stock size"):
        if quantity not in series:
            continue
        recent = series.set_index("year")[quantity].dropna().iloc[-_STATUS_YEARS:]
        for point in points[points["quantity"] == quantity].to_dict("records"):
            if point["point"] not in ("FMSY lower", "Fp05"):
                years |= {*recent.index}
                marks = zip(
                    map(str, recent.index), _marks(recent, point["value"], quantity), strict=True
                )
                name = f"{names[quantity]} against {point['point']}"
                rows.append({"point": name, "group": group, **dict(marks)})
    titles = [*map(str, sorted(years))]
    table = pd.DataFrame(rows, columns=["point", "group", *titles]).fillna("")
    ahead = (
        series.loc[series["is_forecast"], "year"].astype(str).tolist()
        if "is_forecast" in series
        else []
    )
    columns = [Column("point", "", "text")]
    columns += [Column(x, f"{x} (forecast)" if x in ahead else x, "mark") for x in titles]
    caption = "The marks compare point estimates. The graphs show their uncertainty."
    return table, Section("status", "State of the stock and the fishery", columns, caption)
