"""The steps of a rule that come from the lengths in the catch: Lc, the mean length and LF=M."""

import numpy as np

from jaxfish.data.checks import fold, spans
from jaxfish.data.length_frequencies import LengthFrequencies
from jaxfish.errors import InputError
from jaxfish.management.advice.years import resolved_years
from jaxfish.management.category_3 import equations, lengths
from jaxfish.workflows.advice.category_3.worksheet import STATED, Point, Worksheet

GROUP = "Fishing pressure"
# The length under which 95% of the catch lies can be within these multiples of Linf, and is usually within
# the second pair.
_POSSIBLE, _USUAL = (0.2, 2.0), (0.35, 1.1)
_OUT_OF_SCALE = 4.0
_FEW_FISH = 100
_OLDEST_LENGTHS = 2  # Lengths may end this many years early, with a caution.


def frequencies(sheet: Worksheet) -> LengthFrequencies:
    """Return the lengths of a rule that needs them."""
    assert sheet.lengths is not None
    return sheet.lengths


def _check_units(sheet: Worksheet) -> None:
    data, settings, source = frequencies(sheet), sheet.study.settings, sheet.study.source("lengths")
    if (unit := sheet.settings.length_unit) and data.unit and fold(unit) != data.unit:
        sheet.refuse(
            "length_unit", f"it is {unit}, but {source} is in {data.unit}. Give all in one unit."
        )
    cumulative = data.numbers.sum(0).cumsum() / data.numbers.sum()
    small, large = (data.classes[(cumulative >= x).argmax()] for x in (0.05, 0.95))
    seen = f"but 90% of the fish in {source} are from {small:g} to {large:g}"
    limits = dict.fromkeys(("lc", "lref", "lmat"), (small / _OUT_OF_SCALE, large * _OUT_OF_SCALE))
    limits["linf"] = large / _POSSIBLE[1], large / _POSSIBLE[0]
    stated = {name: x for name in limits if (x := getattr(settings, name))}
    lines = [
        f"advice.{name}: it is {x:g}, {seen}."
        for name, x in stated.items()
        if not limits[name][0] <= x <= limits[name][1]
    ]
    if lines and sheet.settings.check_units:
        remedy = (
            "Give every length in the unit of that table. If they are, set check_units = false."
        )
        raise InputError("\n".join([*lines, remedy]))
    if settings.linf and not _USUAL[0] <= large / settings.linf <= _USUAL[1]:
        sheet.cautions.append(
            f"Linf is {settings.linf:g}, {seen}. Check it, since LF=M depends on it."
        )


def prepare(sheet: Worksheet) -> None:
    """Check the lengths against the settings, and put them in the classes that the study asks for."""
    _check_units(sheet)
    data = frequencies(sheet)
    if (width := sheet.settings.class_width) is not None and not np.isclose(width, data.width):
        multiple = width / data.width
        if multiple < 1 or not np.isclose(multiple, round(multiple)):
            sheet.refuse(
                "class_width",
                f"it is {width:g}, but must be a multiple of the table's {data.width:g}.",
            )
        sheet.lengths = data.regrouped(width)
        if len(sheet.lengths.classes) < 2:
            sheet.refuse("class_width", f"it is {width:g}, which puts all the fish in one class.")
    means = data.numbers @ data.classes / data.numbers.sum(1)
    sheet.check_for_jump(
        "mean length", dict(zip(data.years.tolist(), means, strict=True)), factor=1.8
    )
    last = data.numbers[-1]
    if (last == last.round()).all() and last.sum() < _FEW_FISH - 2:  # Percentages sum to about 100.
        sheet.cautions.append(
            f"The lengths of {data.years[-1]} are from only {last.sum():.0f} fish."
        )


def _lc_from_data(sheet: Worksheet) -> tuple[float, str]:
    data, given = frequencies(sheet), sheet.settings.lc_years
    years = (
        data.years[-equations.LC_YEARS :]
        if given is None
        else resolved_years(given, int(data.years[-1]))
    )
    if not (chosen := np.isin(data.years, years)).any():
        sheet.refuse("lc_years", f"{sheet.study.source('lengths')} has none of these years.")
    if sheet.settings.lc_method == "mean":
        lc = lengths.length_at_first_capture(data.classes, data.numbers[chosen]).mean()
        basis = "It is the mean of the yearly values of"
    else:
        lc = lengths.length_at_first_capture(data.classes, data.numbers[chosen].sum(0))
        basis = "It is from the pooled lengths of"
    return float(
        lc
    ), f"{basis} {spans(data.years[chosen])}. To keep it, set lc = {lc:g} or previous."


def _lc(sheet: Worksheet) -> tuple[float, str]:
    if (lc := sheet.settings.lc) is not None:
        return lc, STATED
    kept, data = sheet.last_sheet.get("kept", {}).get("lc"), frequencies(sheet)
    if kept is None or sheet.settings.lc_years is not None:
        return _lc_from_data(sheet)
    present = float(lengths.length_at_first_capture(data.classes, data.numbers[-1]))
    if not 1 / _OUT_OF_SCALE < kept / present < _OUT_OF_SCALE:
        sheet.refuse(
            "lc",
            f"it is {kept:g} on the previous sheet, but {present:g} now. If the unit has changed, set lc.",
        )
    return kept, f"It is kept from the sheet for {sheet.last_sheet['year']}."


def ratios_of_mortality(sheet: Worksheet) -> tuple[float, float]:
    """Return M/k, and the F/M for which the reference length stands."""
    f_over_m = sheet.settings.f_over_m
    return sheet.settings.m_over_k or lengths.USUAL_M_OVER_K, 1.0 if f_over_m is None else f_over_m


def _reference_length(sheet: Worksheet, lc: float) -> tuple[float, str]:
    if (value := sheet.settings.lref) is not None:
        key, limit, basis = "lref", value, STATED
    elif (linf := sheet.settings.linf) is not None:
        m_over_k, f_over_m = ratios_of_mortality(sheet)
        key, limit = "linf", linf
        value = float(lengths.reference_length(lc, linf, m_over_k, f_over_m))
        basis = f"It is from Lc = {lc:g} and Linf = {linf:g}, with M/k = {m_over_k:g} and F/M = {f_over_m:g}."
    else:
        sheet.refuse("linf", f"{sheet.formula.title} needs this, or else LF=M itself as lref.")
    if limit <= lc:
        sheet.refuse(key, f"it is {limit:g}, but must be above Lc, which is {lc:g}.")
    return value, basis


def length_ratios(sheet: Worksheet) -> dict[int, float]:
    """Return Lmean / LF=M by year, and add Lc and LF=M to the reference points."""
    data = frequencies(sheet)
    lc, lc_basis = _lc(sheet)
    reference, basis = _reference_length(sheet, lc)
    means = np.asarray(lengths.mean_length(data.classes, data.numbers, lc))
    sheet.kept["lc"] = lc
    sheet.series["mean_length"] = dict(zip(data.years.tolist(), means.tolist(), strict=True))
    sheet.points += [
        Point("Lc", lc, lc_basis, "mean_length"),
        Point("LF=M", reference, basis, "mean_length"),
    ]
    return {year: mean / reference for year, mean in sheet.series["mean_length"].items()}


def check_recent(sheet: Worksheet) -> int:
    """Return the last year with lengths, after checking that it is recent enough to stand for the fishery."""
    last, usual = int(frequencies(sheet).years[-1]), sheet.year - 2
    cause = f"the lengths end in {last}, but the advice for {sheet.year} needs those of {usual}."
    if last < usual - _OLDEST_LENGTHS and not sheet.settings.allow_gaps:
        raise InputError(
            f"{sheet.study.source('lengths')}: {cause} Use the rb rule, or set advice.allow_gaps = true."
        )
    if last < usual:
        sheet.cautions.append(cause[0].upper() + cause[1:])
    return last


def add_ratio(sheet: Worksheet, ratios: dict[int, float], mean: Point, reference: Point) -> float:
    """Add the last year's mean length, its reference length and their ratio f."""
    f = ratios[max(ratios)]
    sheet.add(GROUP, "lmean", mean.point, mean.value, "figures", mean.basis)
    sheet.add(GROUP, "lref", reference.point, reference.value, "figures", reference.basis)
    sheet.series["f"] = {year: 1 / x for year, x in ratios.items()}
    sheet.points.append(Point("FMSY proxy", 1.0, "It is where Lmean equals LF=M.", "f"))
    basis = f"It is Lmean over LF=M. Its inverse, {1 / f:.3g}, stands for the fishing pressure."
    return sheet.add(GROUP, "f", "f: length ratio", f, "ratio", basis)


def ratio(sheet: Worksheet) -> float:
    """Add f as the rfb rule has it, with one Lc for all years and the classes labelled as in the table."""
    last, ratios = check_recent(sheet), length_ratios(sheet)
    lc, reference = sheet.points[-2:]
    if np.isnan(ratios[last]):
        sheet.refuse("lc", f"it is {lc.value:g}, and {last} has no fish of that length or more.")
    basis = f"It is the mean of the classes from Lc = {lc.value:g} up, in {last}."
    mean = Point("Lmean", sheet.series["mean_length"][last], basis, "mean_length")
    return add_ratio(sheet, ratios, mean, reference)
