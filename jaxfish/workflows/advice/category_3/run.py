"""The advice sheet of a category 3 stock, from the calculation of its rule."""

import math
from collections.abc import Iterator

from jaxfish.files import JsonObject, as_json_values
from jaxfish.management.advice.sag_fields import REQUIRED
from jaxfish.results.advice import FORMAT, Advice, table_records
from jaxfish.results.rounding import decimals_for
from jaxfish.results.sheet import cell
from jaxfish.workflows.advice import units
from jaxfish.workflows.advice.category_3 import tables
from jaxfish.workflows.advice.category_3.calculation import Calculation, years_of_advice
from jaxfish.workflows.advice.category_3.indicators import LIGHTS
from jaxfish.workflows.advice.category_3.task import Category3Task
from jaxfish.workflows.advice.category_3.worksheet import Worksheet

_CAUTIONS = {
    "lbi": "The mean-length rule is not one of ICES's, which uses these indicators only to judge a stock's "
    "status. It has no safeguard for a low biomass, and poor recruitment raises the mean length. Test it "
    "with jaxfish mse before relying on it.",
    "two_over_three": "The 2 over 3 rule is the older rule, which has no target and no safeguard for a low "
    "biomass.",
}


def _reasons(outcome: Calculation) -> Iterator[str]:
    sheet = outcome.sheet
    if (r := sheet.value("r")) is not None:
        yield f"The recent change in the biomass index is {cell(r - 1, 'change').text}."
    if (f := sheet.value("f")) is not None:
        side = "at" if f == 1 else "above" if f < 1 else "below"
        yield f"The mean length is {cell(f, 'ratio').text} times LF=M, so fishing is {side} the FMSY proxy."
    if (b := sheet.value("b")) is not None:
        reduced = f"below Itrigger, so the catch is reduced to {cell(b, 'probability').text}"
        yield f"The index is {reduced + ' and no stability clause holds' if b < 1 else 'not below Itrigger'}."
    if outcome.limit:
        yield f"The stability clause limits the {outcome.limit.removeprefix('max_')}."


def _statements(outcome: Calculation, decimals: int) -> list[str]:
    """Return the advice as a sentence, and then the sentences that explain it."""
    sheet, years = outcome.sheet, years_of_advice(outcome.sheet)
    years = (
        years if sheet.interval == 1 else f"each of {'the years ' * (sheet.interval > 2)}{years}"
    )
    rule = sheet.formula.title + ("" if sheet.formula.reads_index else ", which is not ICES's,")

    def weight(x: float) -> str:
        return f"{cell(x, 'amount', decimals).text} {sheet.unit}"

    change = cell(outcome.change - 1, "change").text
    if math.isnan(outcome.advice):
        return [
            f"When {rule} is applied, catches in {years} should change by {change}.",
            *_reasons(outcome),
            "For advice in weight, set previous_advice or add a catch table.",
        ]
    amount = f"no more than {weight(outcome.advice)}" if outcome.advice else "zero"
    sentences = [
        f"When {rule} is applied, catches in {years} should be {amount}.",
        *_reasons(outcome),
    ]
    if outcome.discard_rate and outcome.advice:
        landings = weight(outcome.advice * (1 - outcome.discard_rate))
        sentences.append(f"If discard rates do not change, this implies landings of {landings}.")
    if change:
        start = next(x.quantity for x in sheet.steps if x.name == "previous_advice")
        sentences.append(f"The change from the {start.removeprefix('A: ')} is {change}.")
    return sentences


def _sag_fields(sheet: Worksheet) -> JsonObject:
    """Return the stock's fields in the XML file. Those in the table `advice.sag` override the rest."""
    fields: JsonObject = {
        "AssessmentYear": sheet.year - 1,
        "StockCategory": 3,
        "CatchesLandingsUnits": "t"
        if units.standard_unit(sheet.unit) == units.USUAL_UNIT
        else sheet.unit,
        "StockSizeDescription": "Biomass index",
        "Purpose": "Advice",
        "ModelType": "None",
    }
    if sheet.series.get("f"):
        fields["FishingPressureDescription"] = tables.fishing_proxy_name(sheet)
    for i, point in enumerate((x for x in sheet.points if x.quantity in ("biomass", "f")), 1):
        fields |= {f"CustomLimitValue{i}": point.value, f"CustomLimitName{i}": point.point}
    return fields | sheet.study.settings.sag


def _record(outcome: Calculation) -> JsonObject:
    """Return what a later sheet takes from this one."""
    sheet = outcome.sheet
    index = sheet.index.by_year() if sheet.formula.reads_index else {}
    return {
        "year": sheet.year,
        "interval": sheet.interval,
        "advice": outcome.advice,
        "converged": True,
        "rule": sheet.study.settings.rule,
        "unit": sheet.unit,
        "tac": outcome.tac,
        "discard_rate": outcome.discard_rate,
        "kept": sheet.last_sheet.get("kept", {}) | sheet.kept,
        "index": {str(year): x for year, x in index.items()},
    }


def _labels(sheet: Worksheet) -> dict[str, tuple[str, str]]:
    """Return the title of each graph, and the label of its axis."""
    unit = sheet.study.settings.length_unit or (sheet.lengths and sheet.lengths.unit)
    labels = {
        "catch": ("Catches", sheet.unit),
        "f": ("Fishing pressure proxy", tables.fishing_proxy_name(sheet)),
        "mean_length": ("Length", f"Length ({unit})" if unit else "Length"),
    }
    return labels | (
        {"biomass": ("Biomass index", sheet.index.name)} if sheet.formula.reads_index else {}
    )


def _captions(sheet: Worksheet) -> dict[str, str]:
    means = " The black lines are the index's two means." if "recent_index" in sheet.series else ""
    return {
        "standard_graphs": f"These are the data as recorded, and not the estimates of a model.{means}",
        "length_frequencies": "These are the shares of the catch by length, in the last years with lengths.",
        "length_indicators": "An indicator is good above its dashed line.",
    }


def cautions(task: Category3Task) -> list[str]:
    """Return what a working group should check before it uses the advice."""
    on_rule = _CAUTIONS.get(task.study.settings.rule)
    return [*dict.fromkeys([*filter(None, [on_rule]), *task.calculation.sheet.cautions])]


def advise(task: Category3Task, seed: int) -> Advice:
    """Return the sheet. No model is fitted, so it always counts as converged."""
    outcome, sheet, title = task.calculation, task.calculation.sheet, task.study.heading.title
    is_official = sheet.formula.reads_index
    scenarios = tables.options(outcome, is_official)
    shown = tables.shown(outcome, scenarios)
    frames = {"options": scenarios[0]} | {section.table: table for table, section in shown}
    frames.setdefault("reference_points", tables.points(sheet))
    if outcome.indicators is not None:
        frames["length_indicators"] = outcome.indicators.values
    if outcome.indicators is not None or "mean_length" in sheet.series:
        frames["length_frequencies"] = tables.length_frequencies(sheet)
    decimals = decimals_for(max([*sheet.catches.catch.values(), outcome.previous]))
    subject = "advice" if is_official else "length-based indicators, with a rule"
    summary = {
        "format": FORMAT,
        "command": "advice",
        "model": None,
        "title": title,
        "unit": sheet.unit,
        "seed": seed,
        "converged": True,
        "problems": cautions(task),
        "notes": [*task.notes],
        "year": sheet.year,
        "interval": sheet.interval,
        "rule": task.study.settings.rule,
        "advice": outcome.advice,
        "basis": frames["options"]["option"][0],
        "calculation": {x.name: x.value for x in sheet.steps}
        | {"clause_applied": bool(outcome.limit)},
        "points": {x.point: x.value for x in sheet.points},
        "heading": f"{title}: {subject} for {years_of_advice(sheet)}",
        "statements": _statements(outcome, decimals),
        "decimals": decimals,
        "sections": [section.as_record() for _, section in shown],
        "tables": table_records(frames),
        "labels": _labels(sheet),
        "captions": _captions(sheet),
        "indicator_levels": {x.name: (x.title, x.level) for x in LIGHTS},
        "assessments": [_record(outcome), *sheet.earlier],
    }
    if is_official:
        summary["sag"] = fields = _sag_fields(sheet)
        if lacking := ", ".join(name for name in REQUIRED if name not in fields):
            note = f"Before sag.xml can be uploaded, the table advice.sag needs {lacking}."
            summary["notes"] = [*task.notes, note]
    return Advice(as_json_values(summary), frames)
