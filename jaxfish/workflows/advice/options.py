"""The advice itself, and the table of catch scenarios that it heads."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from jaxfish.errors import InputError
from jaxfish.management.advice import rule
from jaxfish.management.advice.points import STOCK_POINTS
from jaxfish.management.advice.settings import USUAL_PERCENTILE, Target
from jaxfish.management.advice.short_term import CatchScenarios, Outcome, Solution
from jaxfish.results.sheet import Column, Form, Section
from jaxfish.workflows.advice.context import Context

ADVICE, OTHERS = "Basis of the advice", "Other scenarios"
_FIELDS = {"catch": "catch", "landings": "landings", "biomass": "next_biomass"}
_SAME_F = 1e-3  # An F that falls short of its target by more than this share has been capped.
_SAME_BIOMASS = 1e-6


class Scenario(NamedTuple):
    """A row of the table. Its target is an `f`, a `catch`, `landings` or next year's `biomass`."""

    name: str
    target: Target
    group: str = OTHERS


def _in_percent(multiple: float) -> str:
    return "" if multiple == 1 else f" {100 * (multiple - 1):+.6g}%"


def _at_target(outcome: Outcome, target: Target) -> Outcome:
    """Return an outcome without the search's small error, which a large weight would show."""
    if target.kind == "biomass":
        return outcome._replace(next_biomass=target.value)
    reached = getattr(outcome, target.kind) or 1.0
    weights = {
        name: target.value * (getattr(outcome, name) / reached) for name in ("catch", "landings")
    }
    return outcome._replace(**weights)


class Options:
    """Applies the advice rule, and computes every catch scenario.

    Attributes:
        msy: What the MSY approach gives.
        ruling: What the headline's rule gives, which is that of the management plan if there is one.
        outcome: The outcome of the advice.
        formula_catch: The catch of the rule's formula, before any further step.
        scenarios: The table of catch scenarios, of which the first is the advice.
    """

    def __init__(self, context: Context) -> None:
        self._context, settings, points = context, context.settings, context.points
        self.percentile = settings.percentile or (USUAL_PERCENTILE if context.ratios else 50.0)
        scenarios = CatchScenarios(
            context.forecast, points["fmsy"], points.get("blim"), self.percentile
        )
        self._solver, self._intermediate_f = scenarios, context.in_intermediate_year("f")
        if context.ratios:
            self.msy = self.ruling = rule.category_2(scenarios, points)
        else:
            self.msy = self.ruling = rule.category_1(scenarios, settings, self._intermediate_f)
        if settings.plan:
            self.ruling = rule.by_plan(
                scenarios, settings, settings.plan, self._intermediate_f, context.tac
            )
        self.outcome = scenarios.at(self.ruling.f)
        self.formula_catch = scenarios.at(self.ruling.formula_f).catch
        self.scenarios = self._table()

    def _reduced(self, point: str) -> str:
        """Return the name of the formula that reduces this F below the trigger."""
        context = self._context
        return f"{context.point_name(point)} x {context.stock_name} ({context.year}) / MSY Btrigger"

    def _msy_name(self) -> str:
        context, step = self._context, self.msy.step
        formula = self._reduced("fmsy") if self.msy.factor < 1 else context.point_name("fmsy")
        detail = {
            "": formula,
            "closed": "zero catch",
            "blim": f"{context.stock_name} ({context.year + 1}) = Blim",
            "percentile": f"percentile {self.percentile:g} of the catch at {formula}",
        }
        return f"MSY approach: {detail[step]}"

    def _of_f(self) -> Iterator[Scenario]:
        context, points, factor = self._context, self._context.points, self.msy.factor
        plan = context.settings.plan
        if plan:
            yield Scenario(plan.name, Target("f", self.ruling.f), ADVICE)
        yield Scenario(self._msy_name(), Target("f", self.msy.f), OTHERS if plan else ADVICE)
        for name in filter(points.__contains__, ("fmsy", "fmsy_lower", "fmsy_upper")):
            is_headline = name == "fmsy" and not self.msy.step
            if factor < 1 and not is_headline:
                yield Scenario(f"F = {self._reduced(name)}", Target("f", factor * points[name]))
            if factor < 1 or not is_headline:
                yield Scenario(f"F = {context.point_name(name)}", Target("f", points[name]))
        yield Scenario("F = 0", Target("f", 0.0))
        for name in filter(points.__contains__, ("fpa", "flim")):
            yield Scenario(f"F = {context.point_name(name)}", Target("f", points[name]))
        yield self._stated(Target("f_last", 1.0))

    def _standard(self) -> Iterator[Scenario]:
        context = self._context
        yield from self._of_f()
        after = f"{context.stock_name} ({context.year + 1})"
        if not context.ratios:
            for name in filter(context.points.__contains__, reversed(STOCK_POINTS)):
                yield Scenario(
                    f"{after} = {STOCK_POINTS[name]}", Target("biomass", context.points[name])
                )
            now = self._solver.at(self._intermediate_f).biomass
            yield Scenario(
                f"{after} = {context.stock_name} ({context.year})", Target("biomass", now)
            )
        for multiple in (1.0, 0.8, 1.25) if context.tac else ():
            yield self._stated(Target("tac", multiple))

    def _stated(self, target: Target) -> Scenario:
        """Return the scenario that a target in the settings stands for, with a name that says what it is."""
        context, (kind, value) = self._context, target
        year, before, of_tac = context.year, context.year - 1, context.settings.tac_for
        times = "" if value == 1 else f"{value:g} x "
        multiples = {
            "tac": (of_tac, "TAC", context.tac),
            "previous_advice": ("catch", "advice", context.previous_advice),
            "catch_last": ("catch", "catch", context.in_intermediate_year("catch")),
        }
        if kind in multiples:
            quantity, words, base = multiples[kind]
            if base is None:
                raise InputError(
                    f"advice.options: a target is a multiple of {kind}, which is not set for {before}."
                )
            name = f"{quantity.capitalize()} ({year}) = {words} ({before}){_in_percent(value)}"
            return Scenario(name, Target(quantity, value * base))
        if kind == "f_last":
            return Scenario(f"F = {times}F ({before})", Target("f", value * self._intermediate_f))
        if kind == "f_fmsy":
            name = f"F = {times}{context.point_name('fmsy')}"
            return Scenario(name, Target("f", value * context.points["fmsy"]))
        if kind in ("biomass", "b_bmsy"):
            return Scenario(
                f"{context.stock_name} ({year + 1}) = {value:,.10g}", Target("biomass", value)
            )
        name = f"F = {value:g}" if kind == "f" else f"{kind.capitalize()} ({year}) = {value:,.10g}"
        return Scenario(name, target)

    def _every_scenario(self) -> list[Scenario]:
        by_name: dict[str, Scenario] = {}
        for scenario in self._standard():
            by_name.setdefault(scenario.name, scenario)
        for name, target in self._context.settings.stated_options():
            scenario = self._stated(target)
            if name in by_name:
                raise InputError(f"advice.options: the sheet has a scenario called {name} already.")
            by_name.setdefault(name or scenario.name, scenario._replace(name=name or scenario.name))
        return [*by_name.values()]

    def _solutions(self, scenarios: list[Scenario]) -> list[Solution]:
        sought = [
            (_FIELDS[x.target.kind], x.target.value) for x in scenarios if x.target.kind != "f"
        ]
        solved = iter(self._solver.solve(sought))
        return [
            Solution(x.target.value, True) if x.target.kind == "f" else next(solved)
            for x in scenarios
        ]

    def _remark(self, target: Target, outcome: Outcome, is_met: bool) -> str:
        context = self._context
        if target.kind == "f" and outcome.f < (1 - _SAME_F) * target.value:
            return "The F is higher than the forecast allows, so the row shows the highest that it does."
        if is_met:
            return ""
        if target.kind != "biomass":
            return "The stock cannot supply this catch at any F that the forecast allows."
        if outcome.next_biomass < target.value:
            return f"This {context.stock_name} cannot be reached in {context.year + 1}, even with zero catch."
        return f"{context.stock_name} stays above this at any F that the forecast allows."

    def _row(self, scenario: Scenario, outcome: Outcome, is_met: bool) -> dict[str, object]:
        context, kind = self._context, scenario.target.kind
        remark = self._remark(scenario.target, outcome, is_met)
        if kind != "f":
            outcome = _at_target(outcome, scenario.target) if is_met else Outcome()

        def change(new: float, old: float | None) -> float:
            return new / old - 1 if old else math.nan

        return {
            "option": scenario.name,
            "catch": outcome.catch,
            "landings": outcome.landings,
            "discards": outcome.catch - outcome.landings,
            "f": outcome.f,
            "landed_f": outcome.landed_f,
            "discarded_f": outcome.f - outcome.landed_f,
            "advice_year_biomass": outcome.biomass,
            "biomass": outcome.next_biomass,
            "biomass_change": change(outcome.next_biomass, outcome.biomass),
            "tac_change": change(getattr(outcome, context.settings.tac_for), context.tac),
            "catch_change": change(outcome.catch, context.in_intermediate_year("catch")),
            "advice_change": change(outcome.catch, context.previous_advice),
            "p_below_blim": outcome.risk,
            "group": scenario.group,
            "target_met": not remark,
            "remark": remark,
        }

    def _table(self) -> pd.DataFrame:
        scenarios = self._every_scenario()
        solutions = self._solutions(scenarios)
        returns = self._context.settings.f_after_catch == "intermediate"
        pairs = [
            (f, self._intermediate_f if returns and x.target.kind in ("catch", "landings") else f)
            for x, (f, _) in zip(scenarios, solutions, strict=True)
        ]
        rows = zip(scenarios, self._solver.under(pairs), solutions, strict=True)
        return pd.DataFrame(
            [self._row(x, outcome, solution.is_met) for x, outcome, solution in rows]
        )


def has_discards(options: pd.DataFrame) -> bool:
    """Return whether any scenario has discards."""
    return bool((options["discards"] > 1e-9 * options["catch"]).any())


def spawns_within_year(options: pd.DataFrame) -> bool:
    """Return whether the biomass in the year of the advice depends on that year's fishing."""
    biomass = options["advice_year_biomass"]
    return bool(biomass.max() > (1 + _SAME_BIOMASS) * biomass.min())


def section(context: Context, options: pd.DataFrame) -> Section:
    """Return how the catch scenarios are shown."""
    year, stock, f = context.year, context.stock_name, context.f_name
    size: Form = "ratio" if context.ratios else "amount"
    columns = [
        Column("option", "Basis", "text"),
        Column("catch", f"Total catch ({year})", "amount"),
        Column("landings", f"Projected landings ({year})", "amount"),
        Column("discards", f"Projected discards ({year})", "amount"),
        Column("f", f"{f}{' total' if has_discards(options) else ''} ({year})", "ratio"),
        Column("landed_f", f"F landings ({year})", "ratio"),
        Column("discarded_f", f"F discards ({year})", "ratio"),
        Column("advice_year_biomass", f"{stock} ({year})", size),
        Column("biomass", f"{stock} ({year + 1})", size),
        Column(
            "biomass_change", f"% {'SSB' if context.is_spawning else 'biomass'} change", "change"
        ),
        Column("tac_change", "% TAC change", "change"),
        Column("catch_change", "% catch change", "change"),
        Column("advice_change", "% advice change", "change"),
        Column("p_below_blim", f"Risk below Blim ({year + 1})", "probability"),
    ]
    hidden = set() if has_discards(options) else {"landings", "discards", "landed_f", "discarded_f"}
    hidden |= set() if spawns_within_year(options) else {"advice_year_biomass"}
    hidden |= {"catch_change"} if context.tac and not context.timeline.is_preliminary else set()
    caption = (
        f"Weights are in {context.unit}. The change in {stock} is from {year} to {year + 1}, and the other "
        f"changes are from {year - 1} to {year}. They are calculated before rounding."
    )
    shown = [x for x in columns if x.name not in hidden]
    return Section("options", f"Catch scenarios for {year}", shown, caption)
