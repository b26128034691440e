"""The outcomes of one period of management under any factor on F, after whatever precedes that period."""

import math
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from jaxfish.assessments.continuous_production.continuation import Continuation, Outcomes
from jaxfish.assessments.continuous_production.management_times import Period, Target
from jaxfish.assessments.continuous_production.settings import ContinuousSettings
from jaxfish.assessments.continuous_production.stock import ContinuousInputs
from jaxfish.data import periods
from jaxfish.data.indices import SD_FACTOR
from jaxfish.data.observations import Observations, joined
from jaxfish.inference.plausible import NormalApproximation
from jaxfish.management.forecast.advice_rule import Scenarios

HIGHEST_F = 10.0  # The search for the F that takes a catch goes no higher.
_LOW_F = 0.05
_MOST_STEPS, _TOLERANCE = 30, 1e-5


def _with_observed(stock: ContinuousInputs, catches: Sequence[Target]) -> ContinuousInputs:
    if not catches:
        return stock
    values, times, spans, factors = np.array([x[1:] for x in catches]).T
    details = {periods.SPAN: spans, SD_FACTOR: factors}
    records = joined([stock.catches, Observations.of("catch", "", times, values, details=details)])
    return stock.with_catches(records.select(np.argsort(records.time)))


class DeltaScenarios(Scenarios):
    """The `Scenarios` of a period of management.

    As in SPiCT, an intermediate catch counts as one more observation. If it follows a target in F, or the
    fitted parameters cannot explain it, F is instead set so as to take it, as far as that is possible.

    Attributes:
        period: The period of management.
        catches_are_observed: Whether any intermediate catches could count as observations.
        outcome_names: The outcomes that the advice rule reads, by its own names for them.
        factor_at_fmsy: The factor on F with which the period's mean F is FMSY.
    """

    def __init__(
        self,
        stock: ContinuousInputs,
        settings: ContinuousSettings,
        mode: NormalApproximation,
        period: Period,
        intermediate: Sequence[Target],
        as_replicates: bool,
    ) -> None:
        """Follow the `intermediate` targets. See `Continuation` for the other arguments."""
        self.period, self.catches_are_observed = period, True
        self.outcome_names = {"status": "start_b_bmsy", "f_fmsy": "start_f_fmsy"}
        self.outcome_names |= {"catch": "period_catch", "next_status": "end_b_bmsy"}

        def begin(observed: Sequence[Target]) -> None:
            targets = intermediate[len(observed) :]
            times = (targets[0] if targets else period).start, max(period.end, period.evaluation)
            caught = _with_observed(stock, observed)
            self._continuation = Continuation(caught, settings, mode, times, as_replicates)
            self._cache: dict[tuple, Outcomes] = {}
            self._follow(targets)

        catches = [*takewhile(lambda x: x.kind == "catch" and x.value > 0, intermediate)]
        begin(catches)
        if catches and not self._can_explain(catches):
            self.catches_are_observed = False
            begin([])
        self.factor_at_fmsy = 1 / self.at(1.0).value("period_f_fmsy")

    def _can_explain(self, catches: Sequence[Target]) -> bool:
        outcomes = self.at(1.0)
        capacity, msy = outcomes.value("K"), outcomes.value("MSY")
        return outcomes.are_sound and all(x.value < capacity + msy * x.span for x in catches)

    def _follow(self, targets: Sequence[Target]) -> None:
        """Find the factor on F that meets each of these targets in turn."""
        self._factors = dict.fromkeys([*(x.start for x in targets), self.period.start], 1.0)
        for kind, value, start, span, _ in targets:
            period = Period(start, start + span, start + span)
            now = self._outcomes(period, 1.0)
            if kind == "catch":
                self._factors[start] = self._factor_for(period, value)
            elif kind == "f_last":
                earlier = math.prod(x for time, x in self._factors.items() if time < start)
                self._factors[start] = value / max(earlier, 1e-8)
            else:
                self._factors[start] = value / now.value(f"period_{kind}")

    def _outcomes(self, period: Period, factor: float) -> Outcomes:
        factors = (*(self._factors | {period.start: factor}).items(),)
        if (period, factors) not in self._cache:
            self._cache[period, factors] = self._continuation.outcomes(period, factors)
        return self._cache[period, factors]

    def _factor_for(self, period: Period, catch: float) -> float:
        """Return the lowest factor on F that takes this catch, or that of `HIGHEST_F` if none does.

        This is the secant method in logs, from a low F. The catch rises ever more slowly with F, and over a
        long period it falls again, so the search never passes the first root.
        """
        if not catch > 0:
            return 0.0

        def log_miss(log_factor: float) -> float:
            return math.log(
                self._outcomes(period, math.exp(log_factor)).value("period_catch") / catch
            )

        usual_f = self._outcomes(period, 1.0).value("period_f")
        x, highest = (math.log(f / usual_f) for f in (_LOW_F, HIGHEST_F))
        miss, slope = log_miss(x), 1.0
        for _ in range(_MOST_STEPS):
            following = min(x - miss / slope if slope > 0 else highest, highest)
            if not abs(miss) > _TOLERANCE or following == x:
                break
            following_miss = log_miss(following)
            x, miss, slope = following, following_miss, (following_miss - miss) / (following - x)
        return math.exp(x)

    def at(self, factor: float) -> Outcomes:
        """Return the outcomes if F is multiplied by this factor when the management begins."""
        return self._outcomes(self.period, factor)

    def factor_for(self, catch: float) -> float:
        """Return the factor on F that takes this catch in the period, or else that of `HIGHEST_F`."""
        return self._factor_for(self.period, catch)

    def _percentile(self, outcome: str, percentile: float, multiple: float | None = None) -> float:
        factor = 1.0 if multiple is None else multiple * self.factor_at_fmsy
        return self.at(factor).quantile(self.outcome_names[outcome], percentile / 100)
