"""The length-based indicators on a sheet: their values, their traffic-light table and their rule."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfish.management.category_3 import lengths
from jaxfish.results.sheet import Column, Section
from jaxfish.workflows.advice.category_3 import length_steps
from jaxfish.workflows.advice.category_3.worksheet import STATED, Point, Worksheet

_SHOWN_YEARS = 3


class Light(NamedTuple):
    """One row of the traffic-light table. An indicator is good above its `level`, or if allowed at it."""

    group: str
    name: str
    title: str
    level: float
    may_equal: bool = False

    def mark(self, value: float) -> str:
        """Return the value to two decimals with its mark, which follows the rounded value."""
        if math.isnan(value):
            return ""
        rounded = round(value, 2)
        is_good = rounded > self.level or (self.may_equal and rounded == self.level)
        return f"{'✓' if is_good else '✗'} {rounded:.2f}"


LIGHTS = (
    Light("Conservation of immature fish", "lc_lmat", "Lc / Lmat", 1.0),
    Light("Conservation of immature fish", "l25_lmat", "L25 / Lmat", 1.0),
    Light("Conservation of large fish", "lmax5_linf", "Lmax5 / Linf", 0.8),
    Light("Conservation of large fish", "pmega", "Pmega", 0.3),
    Light("Optimal yield", "lmean_lopt", "Lmean / Lopt", 0.9),
    Light("MSY", "lmean_lfem", "Lmean / LF=M", 1.0, may_equal=True),
)


class Indicators(NamedTuple):
    """Every indicator by year, with a sentence that says where in each class its fish are put."""

    values: pd.DataFrame
    basis: str


def _midpoints(sheet: Worksheet) -> tuple[np.ndarray, str]:
    """Return the middle of each class, and how that was found."""
    data, given = length_steps.frequencies(sheet), sheet.study.lengths
    assert given is not None
    is_regrouped = data.classes is not given.classes
    width = (sheet.settings.class_width if is_regrouped else None) or data.width
    labels, reason = "lower_bounds" if is_regrouped else sheet.settings.length_classes, ""
    if labels is None:
        are_multiples = np.allclose(data.classes / width, (data.classes / width).round())
        labels = "lower_bounds" if are_multiples else "midpoints"
        reason = f", since they are{'' if are_multiples else ' not'} multiples of the width. The setting "
        reason += "length_classes changes that"
    if labels == "midpoints":
        return (
            data.classes,
            f"The table's lengths are taken as the midpoints of their classes{reason}.",
        )
    basis = f"The table's lengths are taken as the lower bounds of classes of {width:g}{reason}."
    return data.classes + width / 2, basis


def calculate(sheet: Worksheet) -> Indicators:
    """Return the indicators, and add the lengths with which they are compared to the reference points."""
    data, linf, lmat = length_steps.frequencies(sheet), sheet.settings.linf, sheet.settings.lmat
    if linf is None:
        sheet.refuse("linf", "the length-based indicators need this.")
    (midpoints, basis), ratios = _midpoints(sheet), length_steps.ratios_of_mortality(sheet)
    values = lengths.indicators(
        midpoints, data.numbers, data.weights, linf, lmat or math.nan, *ratios
    )
    sheet.points.append(Point("Linf", linf, STATED, "mean_length"))
    sheet.points += [Point("Lmat", lmat, STATED, "mean_length")] if lmat else []
    of_lopt = f"It is Linf times 3 / (3 + M/k), with M/k = {ratios[0]:g}."
    sheet.points.append(Point("Lopt", values["lopt"][0], of_lopt, "mean_length"))
    return Indicators(pd.DataFrame({"year": data.years, **values}), basis)


def ratio(sheet: Worksheet, indicators: Indicators) -> float:
    """Add f as the mean-length rule has it, which is the last year's indicator Lmean / LF=M."""
    year, table = length_steps.check_recent(sheet), indicators.values.set_index("year")
    last, (m_over_k, f_over_m) = table.loc[year], length_steps.ratios_of_mortality(sheet)
    if last["lc"] >= last["linf"]:
        sheet.refuse(
            "linf", f"it is {last['linf']:g}, but must be above Lc, which is {last['lc']:g}."
        )
    sheet.series["mean_length"] = table["lmean"].to_dict()
    of_mean = f"It is the mean of the classes from that year's Lc = {last['lc']:g} up, in {year}."
    of_reference = f"It is from that Lc and Linf, with M/k = {m_over_k:g} and F/M = {f_over_m:g}."
    return length_steps.add_ratio(
        sheet,
        table["lmean_lfem"].to_dict(),
        Point("Lmean", last["lmean"], of_mean, "mean_length"),
        Point("LF=M", last["lfem"], of_reference, "mean_length"),
    )


def traffic_lights(indicators: Indicators, has_own_lc: bool) -> tuple[pd.DataFrame, Section]:
    """Return the table of the last three years. `has_own_lc` says that the rule has another Lc than these."""
    recent = indicators.values.set_index("year").iloc[-_SHOWN_YEARS:]
    table = pd.DataFrame(
        {
            "indicator": x.title,
            "group": x.group,
            "good": f"{'≥' if x.may_equal else '>'} {x.level:g}",
        }
        | {str(year): x.mark(value) for year, value in recent[x.name].items()}
        for x in LIGHTS
        if recent[x.name].notna().any()
    )
    columns = [Column("indicator", "Indicator", "text"), Column("good", "Good if", "text")]
    columns += [Column(str(year), str(year), "mark") for year in recent.index]
    caption = f"The indicators assume a stock at equilibrium, and flat-topped selectivity. {indicators.basis}"
    if has_own_lc:
        caption += " They use midpoints and each year's own Lc, so Lmean / LF=M can differ from the rule's."
    if recent["lmat"].isna().all():
        caption += " Set lmat for the indicators of immature fish."
    return table, Section("indicators", "Length-based indicators", columns, caption)
