"""The TAC in the years between assessments, after Huynh et al. (2020)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxfish.management.population import ByStock
from jaxfish.management.rules import Now, Series, last, latest, mean


class Advice(NamedTuple):
    """What the last assessment led to."""

    tac: ByStock
    index_before: ByStock  # as fitted in its last year of data
    index_then: ByStock  # as expected in the year of that TAC
    sd: ByStock  # of its log residuals

    @classmethod
    def of(cls, tac: ByStock, index: Series, past: Series, coming: ByStock) -> "Advice":
        """From the estimated abundance, in the `past` and in the `coming` year."""
        residuals = jnp.log(index / past)
        q = jnp.exp(mean(residuals))
        return cls(tac, q * past[-1], q * coming, jnp.nanstd(residuals, 0, ddof=1))


class Fixed(eqx.Module):
    """The TAC stays as it is."""

    def __call__(self, now: Now, advice: Advice, rule: Any) -> ByStock:
        """Last year's."""
        return now.tac


class Projection(eqx.Module):
    """The rule, on the last estimate projected under the TACs since, with mean recruitment."""

    def __call__(self, now: Now, advice: Advice, rule: Any) -> ByStock:
        """No new data count."""
        return rule(now)


class Averaged(eqx.Module):
    """The advice, in proportion to the mean of the last indices."""

    years: Any

    def __call__(self, now: Now, advice: Advice, rule: Any) -> ByStock:
        """At a constant harvest rate U this is U mean(I) / q."""
        return advice.tac * mean(last(now.index, self.years)) / advice.index_then


class Buffered(eqx.Module):
    """The advice times (I + b s) / (Iref + b s), so that a noisy index moves it less."""

    buffer: Any

    def __call__(self, now: Now, advice: Advice, rule: Any) -> ByStock:
        """Since s has no units, the index is taken as a multiple of its mean so far."""
        cushion = self.buffer * advice.sd * mean(now.index)
        return advice.tac * (latest(now.index) + cushion) / (advice.index_before + cushion)


BETWEEN: dict[str, Any] = {
    "fixed": Fixed,
    "projection": Projection,
    "averaged": Averaged,
    "buffered": Buffered,
}
