"""The tables of a category 3 sheet, each with the `Section` that says how it is shown."""

import math

import numpy as np
import pandas as pd

from jaxfish.lognormal import Z95
from jaxfish.results.sheet import Column, Section
from jaxfish.workflows.advice import history
from jaxfish.workflows.advice.category_3 import indicators
from jaxfish.workflows.advice.category_3.calculation import Calculation
from jaxfish.workflows.advice.category_3.worksheet import Point, Worksheet

Shown = tuple[pd.DataFrame, Section]


def fishing_proxy_name(sheet: Worksheet) -> str:
    """Return what stands for the fishing pressure on this sheet."""
    return "Harvest rate" if "harvest_rate" in sheet.formula.factors else "LF=M / Lmean"


def series(sheet: Worksheet) -> pd.DataFrame:
    """Return the yearly data and what the rule made of them. The index is the column `biomass`."""
    catches, columns = sheet.catches, dict[str, object]()
    if sheet.formula.reads_index:
        index = sheet.index
        columns["biomass"] = index.by_year()
        for end, sign in ("lower", -1), ("upper", 1):
            limits = pd.Series(index.values * np.exp(sign * Z95 * index.log_sds), index.years)
            columns[f"biomass_{end}"] = limits.dropna().to_dict()
    advice = {year: x for year, x in catches.advice.items() if year < sheet.year}
    columns |= {"catch": catches.catch, "landings": catches.landings, "discards": catches.discards}
    columns |= {"advice": advice, **sheet.series}
    table = pd.DataFrame({name: pd.Series(x, dtype=float) for name, x in columns.items() if x})
    return table.sort_index().rename_axis("year").reset_index()


def _summary_section(sheet: Worksheet, table: pd.DataFrame) -> Section:
    columns = [Column("year", "Year", "year"), Column("biomass", "Biomass index", "figures")]
    columns += [
        Column("biomass_lower", "Low", "figures"),
        Column("biomass_upper", "High", "figures"),
    ]
    weights = (
        ("advice", "landings", "discards", "catch") if "discards" in table else ("advice", "catch")
    )
    columns += [Column(name, name.capitalize(), "amount") for name in weights]
    columns += [
        Column("mean_length", "Lmean", "figures"),
        Column("f", fishing_proxy_name(sheet), "figures"),
    ]
    caption = f"Weights are in {sheet.unit}." if {*weights} & {*table} else ""
    if "biomass_lower" in table:
        caption += " Low and High are the 95% limits that the index's stated errors give."
    return Section("series", "Summary of the data", columns, caption)


def options(outcome: Calculation, is_official: bool) -> Shown:
    """Return the advice, and for comparison the catch without the stability clause and the previous one."""
    title = outcome.sheet.formula.title.removeprefix("the ")
    title = title if title.startswith(("rfb", "rb", "chr")) else title.capitalize()
    basis = "ICES advice basis" if is_official else "Not an ICES rule"
    rows = [(title, basis, outcome.advice)]
    if outcome.limit:
        rows.append(("Without the stability clause", "For comparison", outcome.unlimited))
    rows.append(("A, unchanged", "For comparison", outcome.previous))
    table = pd.DataFrame(
        rows if outcome.previous >= 0 else rows[:1], columns=["option", "group", "catch"]
    )
    if outcome.discard_rate is not None:
        table["landings"] = table["catch"] * (1 - outcome.discard_rate)
        table["discards"] = table["catch"] - table["landings"]
    if outcome.tac:
        table["tac_change"] = table["catch"] / outcome.tac - 1
    table["advice_change"] = table["catch"] / (outcome.previous or math.nan) - 1
    columns = [
        Column("option", "Basis", "text"),
        Column("catch", "Total catch", "amount"),
        Column("landings", "Projected landings", "amount"),
        Column("discards", "Projected discards", "amount"),
        Column("tac_change", "% TAC change", "change"),
        Column("advice_change", "% advice change", "change"),
    ]
    caption = (
        f"Weights are in {outcome.sheet.unit}. Without a model, no stock size can be forecast."
    )
    return table, Section("options", "Catch scenarios", columns, caption)


def points(sheet: Worksheet) -> pd.DataFrame:
    """Return the reference points, of which the 2 over 3 rule has none."""
    return pd.DataFrame(sheet.points, columns=Point._fields)


def _calculation(sheet: Worksheet) -> Shown:
    columns = [
        Column("quantity", "Quantity", "text"),
        Column("value", "Value", "by_row"),
        Column("basis", "Basis", "text"),
    ]
    caption = "The figures are rounded, but the calculation uses the unrounded values."
    if sheet.value("advice") is not None:
        caption = f"Weights are in {sheet.unit}. {caption}"
    return pd.DataFrame(sheet.steps), Section(
        "calculation", "Basis of the advice", columns, caption
    )


def shown(outcome: Calculation, scenarios: Shown) -> list[Shown]:
    """Return the tables that the sheet shows, in their order."""
    sheet, yearly = outcome.sheet, series(outcome.sheet)
    proxies, tables = points(sheet), list[Shown]()
    if len(proxies) and sheet.formula.reads_index:
        names = {"f": fishing_proxy_name(sheet), "biomass": "Index"}
        status, section = history.status(yearly, proxies, names)
        tables.append(
            (
                status,
                section._replace(caption="These points are proxies, and no model estimates them."),
            )
        )
    lights = []
    if outcome.indicators is not None:
        lights = [indicators.traffic_lights(outcome.indicators, "lc" in sheet.kept)]
    rule = [_calculation(sheet), *([] if math.isnan(outcome.advice) else [scenarios])]
    tables += [*rule, *lights] if sheet.formula.reads_index else [*lights, *rule]
    tables += [(proxies, history.POINTS_SECTION)] if len(proxies) else []
    return [*tables, (yearly, _summary_section(sheet, yearly))]


def length_frequencies(sheet: Worksheet) -> pd.DataFrame:
    """Return the catch by year and length class, as the rule had it."""
    assert sheet.lengths is not None
    data = sheet.lengths
    row, column = np.nonzero(data.numbers)
    return pd.DataFrame(
        {
            "year": data.years[row],
            "length": data.classes[column],
            "numbers": data.numbers[row, column],
        }
    )
