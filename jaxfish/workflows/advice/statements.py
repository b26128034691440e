"""The sentences at the top of a model's advice sheet: the advice, its reason and any cautions."""

import math
from collections.abc import Iterator

from jaxfish.management.advice.settings import ManagementPlan
from jaxfish.results.forecast import number
from jaxfish.results.sheet import cell
from jaxfish.workflows.advice.context import Context
from jaxfish.workflows.advice.options import Options

_FAR_FROM_LAST = 2.0  # An intermediate catch that moves F by this factor is worth a second look.
_OVER_TAC = 1.2  # So is a default that takes this multiple of the TAC.


def _reasons(context: Context, options: Options, decimals: int) -> Iterator[str]:
    ruling, plan, stock, year = (
        options.ruling,
        context.settings.plan,
        context.stock_name,
        context.year,
    )
    size = cell(ruling.biomass, "ratio" if context.ratios else "amount", decimals).text
    trigger = "the plan's trigger" if plan and plan.btrigger else "MSY Btrigger"
    target = "the plan's target" if plan and plan.f else context.point_name("fmsy")
    if ruling.step == "closed" and context.ratios:
        yield f"{stock} in {year} is {size}, which is below Blim."
        return
    if ruling.factor < 1:
        share = f"{math.floor(1000 * ruling.factor) / 10:g}%"
        yield (
            f"{stock} in {year} is {size}, which is below {trigger}, so F is reduced to {share} of "
            f"{target}."
        )
    else:
        yield f"{stock} in {year} is {size}, which is not below {trigger}, so F is {target}."
    f = cell(ruling.f, "ratio").text
    steps = {
        "closed": f"But {stock} stays below Blim in {year + 1} even without fishing.",
        "blim": f"That would leave {stock} below Blim in {year + 1}, so F is cut further, to reach Blim.",
        "percentile": f"The advice is percentile {options.percentile:g} of the catch at that F.",
        "max_decrease": f"But the plan limits the decrease of the TAC, which raises F to {f}.",
        "max_increase": f"But the plan limits the increase of the TAC, which lowers F to {f}.",
    }
    if ruling.step:
        yield steps[ruling.step]
    if plan and plan.has_limits and ruling.factor < 1:
        yield "Below its trigger, the plan's limits on the change of the TAC do not apply."


def _last_estimate(context: Context, decimals: int) -> Iterator[str]:
    """Yield a sentence if the fit ends below Blim, which the forecast's higher values could hide."""
    stock = context.stock_name
    estimates, blim = context.fitted["biomass"].dropna(), context.points.get("blim", 0.0)
    if len(estimates) and estimates.iloc[-1] < blim:
        last = cell(estimates.iloc[-1], "ratio" if context.ratios else "amount", decimals).text
        yield f"The last estimate of {stock}, {last} in {estimates.index[-1]}, is below Blim."


def statements(context: Context, options: Options, decimals: int) -> list[str]:
    """Return the advice as a sentence, and then the sentences that explain it."""
    plan, outcome, year = context.settings.plan, options.outcome, context.year
    name = f" ({plan.name})" if plan and plan.name != ManagementPlan().name else ""
    basis = f"When the {f'management plan{name}' if plan else 'MSY approach'} is applied"
    if not math.isfinite(outcome.catch):
        return [f"The fit gives no advice for {year}."]

    def weight(x: float) -> str:
        return f"{cell(x, 'amount', decimals).text} {context.unit}"

    amount = f"catches in {year} should be no more than {weight(outcome.catch)}"
    sentences = [
        f"{basis}, {amount if outcome.catch else f'there should be zero catch in {year}'}."
    ]
    sentences += _reasons(context, options, decimals)
    if outcome.landings < (1 - 1e-9) * outcome.catch:
        sentences.append(
            f"If discard rates do not change, this implies landings of {weight(outcome.landings)}."
        )
    if context.previous_advice:
        change = cell(outcome.catch / context.previous_advice - 1, "change").text
        sentences.append(f"The change from the advice for {year - 1} is {change}.")
    return [*sentences, *_last_estimate(context, decimals)]


def cautions(context: Context, options: Options) -> Iterator[str]:
    """Yield what a working group should check before it uses the advice."""
    timeline, blim, year = context.timeline, context.points.get("blim"), context.year
    if timeline.is_inferred:
        yield (
            f"The catch of {timeline.last_catch} is taken to be preliminary, since the latest survey is from "
            f"the first half of that year. So the advice is for {year}. Set preliminary_catch = true to "
            f"confirm that, or false for advice for {year + 1}."
        )
    settings = context.settings
    if settings.year is not None and settings.preliminary_catch is None and timeline.is_preliminary:
        yield (
            f"year is {year}, so the catch of {timeline.last_catch} is taken to be preliminary. If year is "
            "left over from the last advice, remove it. Otherwise set preliminary_catch = true."
        )
    taken = context.in_intermediate_year(settings.tac_for)
    if (
        timeline.intermediate
        and not settings.intermediate
        and taken > _OVER_TAC * (context.tac or math.inf)
    ):
        yield (
            f"The status quo F takes {number(taken)} in {year - 1}, which is well above the TAC. If the TAC "
            'will hold, set intermediate = "tac". Otherwise set it to "status_quo".'
        )
    if blim is None and not context.ratios:
        yield "There is no blim, so the advice has not been checked against Blim."
    elif blim and options.ruling.f > 0 and options.outcome.next_biomass < (1 - 1e-5) * blim:
        yield f"The advice leaves {context.stock_name} below Blim in {year + 1}."
    if options.ruling.f > (1 + 1e-6) * context.points.get("fpa", math.inf):
        yield f"The F of the advice, {options.ruling.f:.3g}, is above Fpa."
    if timeline.last_catch in timeline.intermediate:
        recorded = context.fitted["catch"].get(timeline.last_catch, math.nan)
        yield (
            f"intermediate replaces the preliminary catch of {timeline.last_catch} in the forecast. That "
            f"takes {number(context.in_intermediate_year('catch'))}, while the fit, the graphs and "
            "the summary "
            f"have the recorded {number(recorded)}."
        )
    if options.outcome.f < 0.999 * options.ruling.f:
        yield "The F of the advice is higher than the forecast allows, so its target is not met."
    last_f, f = context.fitted["f"].get(timeline.last_catch), context.in_intermediate_year("f")
    target = timeline.intermediate.get(year - 1)
    if target and target.kind in ("catch", "landings") and f > _FAR_FROM_LAST * last_f:
        yield (
            f"The {target.kind} assumed for {year - 1} needs an {context.f_name} of {f:.3g}, against "
            f"{last_f:.3g} in {timeline.last_catch}. Check that it is likely to be taken."
        )
    yield from context.forecast.cautions
