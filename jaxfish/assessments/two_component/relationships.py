"""Appendices B to E: what is fitted afterwards to one course of the stock, to project it by.

Each takes series with a mask of the years to use, and can be differentiated in those series.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float

from jaxfish.biology import roots
from jaxfish.biology.keys import normal_cdf
from jaxfish.biology.population import Scalar

Series = Float[Array, " year"]
Used = Bool[Array, " year"]
CURVES = "hockey_stick", "beverton_holt", "ricker"
_TRIED = np.linspace(0.0, 1.0, 48)


def _total(x: Series, used: Used) -> Scalar:
    return jnp.where(used, x, 0.0).sum()


def _mean(x: Series, used: Used) -> Scalar:
    return _total(x, used) / jnp.maximum(used.sum(), 1)


def _squares(x: Series, used: Used) -> Scalar:
    return _total((x - _mean(x, used)) ** 2, used)


def _sd(squares: Scalar, freedom: Array) -> Scalar:
    return jnp.sqrt(squares / jnp.maximum(freedom, 1) + 1e-30)


def _ends(x: Series, used: Used) -> tuple[Scalar, Scalar]:
    return jnp.where(used, x, jnp.inf).min(), jnp.where(used, x, -jnp.inf).max()


def _slope(x: Series, y: Series, used: Used) -> Scalar:
    return _total((x - _mean(x, used)) * y, used) / _squares(x, used)


def _best(cost: Callable[[Scalar], Scalar], candidates: Series) -> Array:
    """The place of the candidate that costs least."""
    return jnp.argmin(lax.stop_gradient(jax.vmap(cost)(candidates)))


def _log_shapes(spawners: Array, beta: Scalar) -> tuple[Array, Array, Array]:
    """Of each of the `CURVES`: the log of recruitment over alpha."""
    log = jnp.log(spawners)
    return (
        jnp.minimum(log - jnp.log(beta), 0.0),
        log - jnp.log(beta + spawners),
        log - beta * spawners,
    )


class Curve(NamedTuple):
    """Median recruitment in the west (appendix B). `kind` is a place in `CURVES`."""

    kind: Any
    alpha: Scalar
    beta: Scalar
    sigma: Scalar

    def recruits(self, spawners: Array) -> Array:
        """From effective spawning biomass."""
        return self.alpha * jnp.exp(jnp.stack(_log_shapes(spawners, self.beta))[self.kind])

    def capacity(self, per_recruit: Scalar) -> Scalar:
        """The spawning biomass that replaces itself, if a recruit gives so much."""
        most = self.alpha * per_recruit
        found = jnp.stack([most * (most > self.beta), most - self.beta, jnp.log(most) / self.beta])
        return jnp.maximum(found[self.kind], 0.0)


def _hinge(x: Series, z: Series, used: Used, cost: Callable[[Scalar], Scalar]) -> Scalar:
    """The best one, from logs. Between any two spawning biomasses it has a closed form."""

    def after(start: Scalar) -> Scalar:
        below, above = used & (x <= start), used & (x > start)
        end = jnp.where(above.any(), _ends(x, above)[0], start)
        return jnp.exp(jnp.clip(_mean(z, above) - _mean(z - x, below), start, end))

    starts = jnp.where(used, x, _ends(x, used)[0])
    return after(starts[_best(lambda start: cost(after(start)), starts)])


def curves(spawners: Series, recruits: Series, used: Used, half_saturation: Any = None) -> Curve:
    """All the `CURVES`, along each field, by least squares in the log."""
    spawners, z = jnp.where(used, spawners, 1.0), jnp.log(jnp.where(used, recruits, 1.0))
    x, (least, most) = jnp.log(spawners), _ends(spawners, used)

    def residuals(kind: int, beta: Scalar) -> Series:
        return z - _log_shapes(spawners, beta)[kind]

    limits = jnp.stack([least / 100, most * 100]) if half_saturation is None else half_saturation
    low, high = jnp.log(limits)
    tried = (low + (high - low) * _TRIED)[:, None]
    betas = (
        _hinge(x, z, used, lambda beta: _squares(residuals(0, beta), used)),
        jnp.exp(roots.lowest(lambda b: _squares(residuals(1, jnp.exp(b[0])), used), tried)[0]),
        jnp.maximum(-_slope(spawners, z - x, used), 1e-9 / most),
    )
    left = jnp.stack([residuals(*pair) for pair in enumerate(betas)])
    alphas, squares = (jax.vmap(f, (0, None))(left, used) for f in (_mean, _squares))
    return Curve(np.arange(3), jnp.exp(alphas), jnp.stack(betas), _sd(squares, used.sum() - 2))


class TwoStep(NamedTuple):
    """Log recruitment in the south (appendix C): poor in a `share` of years, and otherwise good."""

    share: Scalar
    means: Float[Array, " 2"]
    sds: Float[Array, " 2"]
    limits: Float[Array, " 2"]

    @classmethod
    def fitted(cls, recruits: Series, used: Used) -> "TwoStep":
        """By the split with the least sum of squares, of those with two years on each side."""
        z = jnp.log(jnp.where(used, recruits, 1.0))
        order, earlier = np.arange(len(z)), z < z[:, None]
        rank = (used & (earlier | ((z == z[:, None]) & (order < order[:, None])))).sum(1)

        def sides(count: Array) -> Bool[Array, "2 year"]:
            return used & jnp.stack([rank < count, rank >= count])

        def cost(count: Array) -> Scalar:
            squares = jax.vmap(_squares, (None, 0))(z, sides(count)).sum()
            return jnp.where(sides(count).sum(1).min() >= 2, squares, jnp.inf)

        own = sides(count := _best(cost, jnp.asarray(order)))
        means, squares = (jax.vmap(f, (None, 0))(z, own) for f in (_mean, _squares))
        return cls(
            count / used.sum(), means, _sd(squares, own.sum(1) - 1), jnp.stack(_ends(z, used))
        )

    def drawn(self, uniform: Scalar, normal: Scalar) -> Scalar:
        """A year's recruits, kept within those that were seen."""
        logs = self.means + self.sds * normal
        return jnp.exp(jnp.clip(jnp.where(uniform < self.share, logs[0], logs[1]), *self.limits))

    @property
    def mean(self) -> Scalar:
        """Of those draws."""
        z, ends = (self.limits[:, None] - self.means) / self.sds, jnp.exp(self.limits)
        inside = normal_cdf(z[1] - self.sds) - normal_cdf(z[0] - self.sds)
        each = ends[0] * normal_cdf(z[0]) + ends[1] * normal_cdf(-z[1])
        each += jnp.exp(self.means + self.sds**2 / 2) * inside
        return self.share * each[0] + (1 - self.share) * each[1]


class Split(NamedTuple):
    """The west's share of the directed catch (appendix D), by its biomass over the TAC."""

    most: Scalar
    rate: Scalar
    size: Scalar  # of a binomial that scatters as widely

    def share(self, ratio: Array) -> Array:
        """The expected one."""
        return self.most * -jnp.expm1(-self.rate * ratio)

    @classmethod
    def fitted(cls, ratio: Series, observed: Series, used: Used) -> "Split":
        """By a binomial likelihood."""
        ratio, observed = jnp.where(used, ratio, 1.0), jnp.where(used, observed, 0.5)

        def of(logs: Array) -> "Split":
            return cls(jnp.exp(logs[0]), jnp.exp(logs[1]), jnp.ones(()))

        def cost(logs: Array) -> Scalar:
            share = of(logs).share(ratio)
            return -_total(observed * jnp.log(share) + (1 - observed) * jnp.log1p(-share), used)

        most, rate = np.meshgrid(np.log(np.linspace(0.02, 0.9999, 12)), np.linspace(-4, 4, 17))
        usual = lax.stop_gradient(_mean(jnp.log(ratio), used))
        found = of(roots.lowest(cost, jnp.stack([most.ravel(), rate.ravel() - usual], 1)))
        share = found.share(ratio)
        scatter = _total((observed - share) ** 2, used) + 1e-12
        return found._replace(size=_total(share * (1 - share), used) / scatter)


class Movement(NamedTuple):
    """The logit of the share of age 1 that moves, by the west's biomass a year before (appendix E)."""

    slope: Scalar
    intercept: Scalar
    sd: Scalar

    @classmethod
    def fitted(cls, biomass: Series, shares: Series, used: Used, sloped: Any = True) -> "Movement":
        """By least squares."""
        x, y = (
            jnp.where(used, biomass, 0.0),
            logit(jnp.where(used, shares, 0.5).clip(1e-9, 1 - 1e-9)),
        )
        left = y - (slope := sloped * _slope(x, y, used)) * x
        return cls(slope, _mean(left, used), _sd(_squares(left, used), used.sum() - 1 - sloped))

    def share(self, biomass: Array, normal: Any = 0.0) -> Array:
        """By default the median."""
        return jax.nn.sigmoid(self.intercept + self.slope * biomass + self.sd * normal)
