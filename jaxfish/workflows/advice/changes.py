"""Compare the advice with last year's, and say how much of the change each cause accounts for."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxfish.files import JsonObject, as_json_values
from jaxfish.management.advice import decomposition
from jaxfish.management.advice.decomposition import Drivers
from jaxfish.management.advice.points import POINTS, STOCK_POINTS
from jaxfish.management.advice.years import resolved_years
from jaxfish.population.stock_at_age import BIOLOGY
from jaxfish.results.sheet import Column, Section, cell
from jaxfish.workflows.advice.context import Context
from jaxfish.workflows.advice.options import Options

_USUAL_YEARS = 3
_CAUSES = {
    "size": "The stock's size",
    "biology": "Its biology",
    "assumptions": "The forecast's assumptions",
    "points": "The reference points",
}
_AT_AGE = {
    "size": "It is the estimated numbers at age in the intermediate year.",
    "biology": "It is the weights, maturity and natural mortality.",
    "assumptions": "They are the intermediate F or catch, the selectivity and the assumed recruitment.",
}
_OF_RATIOS = {
    "size": "It is the biomass in the year of the advice, relative to its reference point.",
    "biology": "It is the estimated productivity, measured as FMSY times BMSY.",
    "assumptions": "They set the catch per unit of F and of biomass.",
}
_OF_BIOMASS = {
    "size": "It is the biomass in the year of the advice.",
    "assumptions": "With any biology, they set the catch per unit of F and of biomass.",
}
_OTHER = (
    "These are the rule's further steps, the forecast's simulation, and any difference between the "
    "advice that "
    "was given and last year's result."
)


def _target_and_trigger(context: Context) -> dict[str, float]:
    plan, points = context.settings.plan, context.points
    return {
        "target": (plan and plan.f) or points["fmsy"],
        "trigger": (plan and plan.btrigger) or points["btrigger"],
    }


def forecast_inputs(context: Context, reference_years: int | None) -> pd.DataFrame | None:
    """Return the numbers in the intermediate year and the schedules that the forecast assumes, by age.

    `reference_years` is the number of years that a model without its own short-term forecast averages over.
    """
    stock, year = context.at_age, context.year - 1
    if stock is None or context.ratios:
        return None

    def mean(values: np.ndarray, name: str) -> np.ndarray:
        usual = resolved_years(reference_years or _USUAL_YEARS, stock.last_catch_year)
        return values[np.isin(stock.years, context.forecast.averaged_years.get(name, usual))].mean(
            0
        )

    if context.forecast.numbers is not None:
        numbers = context.forecast.numbers.copy()
    elif year == stock.years[-1]:
        numbers = stock.numbers[-1].copy()
    elif year == stock.years[-1] + 1:
        numbers = decomposition.survivors(stock)
    else:
        return None
    if year > stock.years[-1] or context.settings.replace_last_recruitment:
        numbers[0] = math.nan
    f = mean(stock.f, "selectivity")
    columns = {"age": stock.ages, "numbers": numbers, "selectivity": f / stock.reported_f(f)}
    return pd.DataFrame(columns | {name: mean(x, "biology") for name, x in stock.biology.items()})


def _drivers_at_age(context: Context, inputs: pd.DataFrame) -> Drivers:
    recruits = context.forecast.medians["recruitment"]
    target = context.timeline.intermediate.get(context.year - 1)
    is_by_catch = target is not None and target.kind in ("catch", "landings")
    numbers = inputs["numbers"].fillna(0.0).tolist()
    return {
        "size": {"estimated_recruits": numbers[0], "older": numbers[1:]},
        "biology": {name: inputs[name].tolist() for name in BIOLOGY},
        "assumptions": {
            "intermediate_f": context.in_intermediate_year("f"),
            "intermediate_catch": context.in_intermediate_year("catch") if is_by_catch else 0.0,
            "selectivity": inputs["selectivity"].tolist(),
            "recruitment": [recruits.get(context.year - 1, numbers[0]), recruits[context.year]],
        },
        "points": _target_and_trigger(context),
    }


def _drivers_of_biomass(context: Context, options: Options, productivity: float) -> Drivers:
    ruling = options.ruling
    with np.errstate(all="ignore"):
        scale = np.float64(options.formula_catch) / (
            ruling.biomass * ruling.formula_f * productivity
        )
    drivers = {"size": {"biomass": ruling.biomass}, "biology": {"productivity": productivity}}
    drivers |= {
        "assumptions": {"catch_scale": float(scale)},
        "points": _target_and_trigger(context),
    }
    return {name: x for name, x in drivers.items() if name != "biology" or context.ratios}


def record(
    context: Context,
    options: Options,
    inputs: pd.DataFrame | None,
    productivity: float,
    converged: bool,
) -> JsonObject:
    """Return what a later year's sheet needs of this one, which summary.json keeps under `assessments`.

    `productivity` is the product of the model's own two reference points in category 2, and otherwise 1.
    """
    year, fitted = context.year, context.fitted
    series = fitted.filter(["recruitment", "biomass", "f"]).reset_index()
    assumed = {name: dict(x) for name, x in context.forecast.medians.items()}
    assumed["biomass"][year] = options.ruling.biomass
    for name in "f", "catch":
        assumed[name][year - 1] = context.in_intermediate_year(name)
    recent = {
        name: {
            str(at): assumed.get(name, {}).get(at, math.nan)
            if math.isnan(estimate := fitted[name].get(at, math.nan))
            else estimate
            for at in range(year - 2, year + 1)
        }
        for name in ("biomass", "f", "recruitment", "catch")
        if name in fitted
    }
    drivers = {"of_biomass": _drivers_of_biomass(context, options, productivity)}
    if inputs is not None:
        drivers["at_age"] = _drivers_at_age(context, inputs)
    kept = {
        "year": year,
        "converged": converged,
        "advice": options.outcome.catch,
        "tac": context.tac,
        "previous_advice": context.previous_advice,
        "indices": dict(context.indices),
        "measure": context.stock_name,
        "ages": None if context.at_age is None else context.at_age.ages.tolist(),
        "points": dict(context.points),
        "recent": recent,
        "series": series.to_dict("list"),
        "drivers": drivers,
    }
    return as_json_values(kept)


def _compared(
    context: Context, old: JsonObject, new: JsonObject
) -> Iterator[tuple[str, object, object, str]]:
    year, size = context.year, "ratio" if context.ratios else "amount"
    yield f"Advice ({year - 1}, then {year})", context.previous_advice, new["advice"], "amount"
    names = {
        "biomass": context.stock_name,
        "f": context.f_name,
        "recruitment": "Recruitment",
        "catch": "Catch",
    }
    for quantity in (x for x in names if x in old["recent"] and x in new["recent"]):
        form = {"biomass": size, "f": "ratio"}.get(quantity, "amount")
        for at in map(str, (year - 2, year - 1)):
            values = old["recent"][quantity].get(at), new["recent"][quantity].get(at)
            if None not in values:
                yield f"{names[quantity]} ({at})", *values, form
    for key in (x for x in POINTS if old["points"].get(x) != new["points"].get(x)):
        yield (
            POINTS[key],
            old["points"].get(key),
            new["points"].get(key),
            size if key in STOCK_POINTS else "stated",
        )


def _comparison(context: Context, old: JsonObject, new: JsonObject) -> tuple[pd.DataFrame, Section]:
    """Return last year's values beside this year's, with any reference point that has changed."""
    table = pd.DataFrame(
        _compared(context, old, new), columns=["quantity", "previous", "current", "form"]
    )
    table = table.astype({"previous": float, "current": float})
    table.insert(3, "change", table["current"] / table["previous"].replace(0, np.nan) - 1)
    columns = [
        Column("quantity", "Quantity", "text"),
        Column("previous", "Last year's sheet", "by_row"),
        Column("current", "This sheet", "by_row"),
        Column("change", "% change", "change"),
    ]
    caption = (
        "Each value is the fit's or the recorded one if there is one, and otherwise the forecast's."
    )
    return table, Section("comparison", "Comparison with last year", columns, caption)


def _with_directions(old: JsonObject, new: JsonObject) -> dict[str, str]:
    """Return what the causes stand for in an age model, with how the numbers and the biology have moved."""
    before, now = (x["drivers"]["at_age"] for x in (old, new))

    def change(
        numbers: tuple[Drivers, Drivers], biology: tuple[Drivers, Drivers], *names: str
    ) -> str:
        """Return the change in the fish older than the recruits, weighted by the schedules of these names."""
        first, second = (
            np.dot(n["size"]["older"], np.prod([b["biology"][x] for x in names], 0)[1:])
            for n, b in zip(numbers, biology, strict=True)
        )
        return cell(second / first - 1 if first else math.nan, "change").text

    same, both = (now, now), (before, now)
    return _AT_AGE | {
        "size": f"{_AT_AGE['size']} Alone, they change SSB by {change(both, same, 'weight', 'maturity')}.",
        "biology": (
            f"{_AT_AGE['biology']} The same fish have {change(same, both, 'weight', 'maturity')} in SSB, "
            f"and {change(same, both, 'catch_weight')} in catch weight."
        ),
    }


def _parts(
    context: Context, old: JsonObject, new: JsonObject
) -> tuple[dict[str, float], Mapping[str, str]]:
    """Return each cause's part of the change in the formula's catch, and what the causes stand for."""
    if old["ages"] == new["ages"] and all("at_age" in x["drivers"] for x in (old, new)):
        kind, formula, meanings = "at_age", decomposition.catch_at_age, _with_directions(old, new)
    else:
        kind, formula = "of_biomass", decomposition.catch_of_biomass
        meanings = _OF_RATIOS if context.ratios else _OF_BIOMASS
    return decomposition.shapley_values(
        formula, old["drivers"][kind], new["drivers"][kind]
    ), meanings


def _changes(context: Context, old: JsonObject, new: JsonObject) -> tuple[pd.DataFrame, Section]:
    """Return the parts of the change in advice. The two records must have the same measure of the stock."""
    parts, meanings = _parts(context, old, new)
    previous = context.previous_advice or 0.0
    total = new["advice"] - previous
    rows = [
        (_CAUSES[x], part, meanings.get(x, "They are the rule's F and trigger."))
        for x, part in parts.items()
    ]
    rows += [("Other causes", total - sum(parts.values()), _OTHER), ("Total", total, "")]
    table = pd.DataFrame(rows, columns=["cause", "catch", "meaning"])
    table.insert(2, "change", table["catch"] / (previous or math.nan))
    columns = [
        Column("cause", "Cause", "text"),
        Column("catch", f"Change ({context.unit})", "amount"),
        Column("change", "% of last year's advice", "change"),
        Column("meaning", "Notes", "text"),
    ]
    caption = (
        "Each part is the mean effect of that cause, over every order in which the causes could be "
        "changed."
    )
    return table, Section("changes", "Why the advice changed", columns, caption)


def tables(
    context: Context, earlier: Sequence[JsonObject], new: JsonObject
) -> list[tuple[pd.DataFrame, Section]]:
    """Return the comparison with last year and the causes of the change, if both years' fits converged."""
    old = earlier[0] if earlier else {}
    if old.get("year") != context.year - 1 or not (old["converged"] and new["converged"]):
        return []
    return [_comparison(context, old, new), _changes(context, old, new)]


def cautions(context: Context, old: JsonObject) -> Iterator[str]:
    """Yield a caution for a setting that seems to be left over from last year."""
    year, stated = context.year, context.previous_advice
    if (
        stated is not None
        and old["advice"] is not None
        and not math.isclose(stated, old["advice"], rel_tol=0.005)
    ):
        yield (
            f"previous_advice is {stated:,.7g}, but last year's sheet advised {old['advice']:,.7g} for "
            f"{year - 1}. The changes are from previous_advice. Remove it to use the sheet's."
        )
    if old.get("measure") != context.stock_name:
        yield f"Last year's sheet did not have {context.stock_name}, so only its advice is compared."
