"""The category 3 rules as harvest rules of the closed loop. Their equations are the advice sheet's.

What ICES sets once is worked out from the years that were known when the first TAC was set, so it does not
change during a replicate.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.management.category_3 import equations, lengths
from jaxfish.management.category_3.equations import FORMULAS, Factor
from jaxfish.management.category_3.length_sampling import CatchLengths
from jaxfish.management.population import ByStock
from jaxfish.management.rules import Now, last, latest
from jaxfish.management.traced import Boolean, Real, Whole
from jaxfish.population.arrays import NumberOrArray


def _samples(now: Now) -> CatchLengths:
    assert now.lengths is not None
    return now.lengths


def _known_at_first(now: Now) -> Array:
    """Return which rows had data when the first TAC was set."""
    return now.before if now.known_at_first is None else now.known_at_first


def _or(given: NumberOrArray | None, usual: NumberOrArray) -> NumberOrArray:
    return usual if given is None else given


class Category3Rule(eqx.Module):
    """One of `FORMULAS`, with the last TAC as the previous advice. See `loop_settings` for the fields."""

    kind: str = eqx.field(static=True)
    multiplier: Real | None
    stability_clause: Boolean
    max_decrease: Real | None
    max_increase: Real | None
    recent_years: Whole = equations.RECENT_YEARS
    earlier_years: Whole = equations.EARLIER_YEARS
    index_years: Whole = 1
    itrigger: Real | None = None
    w: Real = equations.TRIGGER_OVER_LOWEST
    linf: Real | None = None
    m_over_k: Real = lengths.USUAL_M_OVER_K
    f_over_m: Real = 1.0
    lc: Real | None = None
    lref: Real | None = None
    harvest_rate: Real | None = None
    harvest_rate_years: Whole | None = None
    precautionary_buffer: Boolean = False

    def _ratios_above(self, now: Now, classes: Array, lc: NumberOrArray) -> Array:
        """Return Lmean / LF=M in each year."""
        samples = _samples(now)
        linf = _or(self.linf, samples.linf)
        usual = lengths.reference_length(lc, linf, self.m_over_k, self.f_over_m)
        return jnp.asarray(lengths.mean_length(classes, samples.shares, lc) / _or(self.lref, usual))

    def _length_ratios(self, now: Now) -> Array:
        """Return each year's f, with one Lc from the last samples that were known at first."""
        classes, shares, *_ = _samples(now)
        recent = last(shares, equations.LC_YEARS, _known_at_first(now) & ~jnp.isnan(shares[:, 0]))
        pooled = lengths.length_at_first_capture(classes, jnp.nansum(recent, 0))
        return self._ratios_above(now, classes, _or(self.lc, pooled))

    def _indicator(self, now: Now) -> Array:
        """Return each year's Lmean / LF=M as an indicator, with midpoints and that year's own Lc."""
        classes, shares, *_ = _samples(now)
        midpoints = classes + (classes[1] - classes[0]) / 2
        return self._ratios_above(
            now, midpoints, lengths.length_at_first_capture(midpoints, shares)
        )

    def _level(self, now: Now) -> NumberOrArray:
        return equations.recent_mean(now.index, self.index_years)

    def _safeguard(self, now: Now) -> NumberOrArray:
        is_known = _known_at_first(now).reshape(equations.rows_of(now.index).shape)
        trigger = _or(self.itrigger, equations.index_trigger(now.index, is_known, self.w))
        return equations.safeguard(self._level(now), trigger)

    def _target(self, now: Now) -> NumberOrArray:
        """Return H, which is NaN if no year qualifies. The procedure then falls back on the last TAC."""
        if self.harvest_rate is not None:
            return self.harvest_rate
        if self.harvest_rate_years is not None:
            is_counted = ~jnp.isnan(last(now.catch, self.harvest_rate_years, _known_at_first(now)))
        else:
            is_counted = _known_at_first(now) & (self._length_ratios(now) >= 1)
        return equations.target_harvest_rate(now.catch, now.index, is_counted)

    def __call__(self, now: Now) -> ByStock:
        """Return the product of the rule's factors, after the stability clause and any buffer."""
        formula = FORMULAS[self.kind]
        ratios = self._length_ratios if formula.reads_index else self._indicator
        steps: dict[Factor, Callable[[Now], NumberOrArray]] = {
            "previous_advice": lambda now: now.tac,
            "r": lambda now: equations.index_ratio(
                now.index, self.recent_years, self.earlier_years
            )[2],
            "f": lambda now: latest(ratios(now)),
            "index": self._level,
            "harvest_rate": self._target,
            "b": self._safeguard,
        }
        factors = {name: steps[name](now) for name in formula.factors}
        usual = (
            formula.multiplier_at(_samples(now).k)
            if formula.slow_multiplier
            else formula.multiplier
        )
        catch = formula.product(factors, _or(self.multiplier, usual))
        limits = (
            _or(self.max_decrease, formula.max_decrease),
            _or(self.max_increase, formula.max_increase),
        )
        limited = equations.stabilised(catch, now.tac, factors.get("b", 1.0), *limits)
        buffer = jnp.where(self.precautionary_buffer, equations.BUFFER, 1.0)
        return jnp.where(self.stability_clause, limited, catch) * buffer


CATEGORY_3_RULES = {kind: partial(Category3Rule, kind) for kind in FORMULAS}
