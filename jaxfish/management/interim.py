"""The TAC in the years between assessments, after Huynh et al. (2020)."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp

from jaxfish.management.population import ByStock
from jaxfish.management.rules import Now, Rule, Series, last, latest, mean
from jaxfish.management.traced import Real, Whole


class Advice(NamedTuple):
    """The TAC that followed from the last assessment, and the index levels that it assumed."""

    tac: ByStock
    index_before: ByStock  # the fitted index in the assessment's last year of data
    index_then: ByStock  # the expected index in the year of that TAC
    sd: ByStock  # the SD of the index's log residuals

    @classmethod
    def of(cls, tac: ByStock, index: Series, past: Series, coming: ByStock) -> "Advice":
        """Build the advice, scaling the estimated `past` and `coming` abundance to the observed index."""
        residuals = jnp.log(index / past)
        q = jnp.exp(mean(residuals))
        return cls(tac, q * past[-1], q * coming, jnp.nanstd(residuals, 0, ddof=1))


class InterimStep(Protocol):
    """The part of a management procedure that sets the TAC between assessments."""

    def __call__(self, now: Now, advice: Advice, rule: Rule, /) -> ByStock:
        """Return the TAC, given the last assessment's advice and the procedure's harvest rule."""


class Fixed(eqx.Module):
    """An interim step that keeps the TAC unchanged."""

    def __call__(self, now: Now, advice: Advice, rule: Rule) -> ByStock:
        """Return last year's TAC."""
        return now.tac


class Projection(eqx.Module):
    """An interim step that projects the last estimate under the TACs since, with mean recruitment."""

    def __call__(self, now: Now, advice: Advice, rule: Rule) -> ByStock:
        """Apply the harvest rule to the projected stock, which no new data have updated."""
        return rule(now)


class Averaged(eqx.Module):
    """An interim step that scales the advised TAC by the mean index of the last `years`."""

    years: Whole

    def __call__(self, now: Now, advice: Advice, rule: Rule) -> ByStock:
        """Return the TAC, which at a constant harvest rate U is U mean(I) / q."""
        return advice.tac * mean(last(now.index, self.years)) / advice.index_then


class Buffered(eqx.Module):
    """An interim step that scales the advised TAC by (I + b s) / (Iref + b s).

    Here b is `buffer` and s is the SD of the log residuals, so that a noisy index moves the TAC less.
    """

    buffer: Real

    def __call__(self, now: Now, advice: Advice, rule: Rule) -> ByStock:
        """Return the TAC. Since s has no units, the index is taken as a multiple of its mean so far."""
        cushion = self.buffer * advice.sd * mean(now.index)
        return advice.tac * (latest(now.index) + cushion) / (advice.index_before + cushion)


BETWEEN: dict[str, Callable[..., InterimStep]] = {
    "fixed": Fixed,
    "projection": Projection,
    "averaged": Averaged,
    "buffered": Buffered,
}
