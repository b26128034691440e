"""The relationships that are fitted to one trajectory of the stock, in order to project it.

They are those of de Moor's (2020) appendices B to E. Each fit takes series with a mask of the years to
use, and can be differentiated with respect to those series.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float

from jaxfish.population import roots
from jaxfish.population.ages import Scalar
from jaxfish.population.keys import normal_cdf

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
    """Return the index of the candidate with the lowest cost."""
    return jnp.argmin(lax.stop_gradient(jax.vmap(cost)(candidates)))


def _log_shapes(spawners: Array, beta: Scalar) -> tuple[Array, Array, Array]:
    """Return log(R / alpha) at these spawning biomasses, for each of the `CURVES`."""
    log = jnp.log(spawners)
    return (
        jnp.minimum(log - jnp.log(beta), 0.0),
        log - jnp.log(beta + spawners),
        log - beta * spawners,
    )


class Curve(NamedTuple):
    """The west's curve of median recruitment (appendix B). `kind` is an index into `CURVES`."""

    kind: Any
    alpha: Scalar
    beta: Scalar
    sigma: Scalar

    def recruits(self, spawners: Array) -> Array:
        """Return the median recruitment from this effective SSB."""
        return self.alpha * jnp.exp(jnp.stack(_log_shapes(spawners, self.beta))[self.kind])

    def capacity(self, per_recruit: Scalar) -> Scalar:
        """Return the carrying capacity: the SSB that replaces itself, at this SSB per recruit."""
        most = self.alpha * per_recruit
        by_curve = jnp.stack(
            [most * (most > self.beta), most - self.beta, jnp.log(most) / self.beta]
        )
        return jnp.maximum(by_curve[self.kind], 0.0)


def _hinge(x: Series, z: Series, used: Used, cost: Callable[[Scalar], Scalar]) -> Scalar:
    """Return the hockey stick's least-squares hinge, from log SSB `x` and log recruitment `z`.

    Between any two neighbouring values of SSB, the best hinge has a closed form.
    """

    def after(start: Scalar) -> Scalar:
        below, above = used & (x <= start), used & (x > start)
        end = jnp.where(above.any(), _ends(x, above)[0], start)
        return jnp.exp(jnp.clip(_mean(z, above) - _mean(z - x, below), start, end))

    starts = jnp.where(used, x, _ends(x, used)[0])
    return after(starts[_best(lambda start: cost(after(start)), starts)])


def curves(spawners: Series, recruits: Series, used: Used, half_saturation: Any = None) -> Curve:
    """Fit all the `CURVES` by least squares in log recruitment. Each field has an element for each."""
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
    """The south's log recruitment (appendix C), which is poor in a `share` of years and otherwise good."""

    share: Scalar
    means: Float[Array, " 2"]
    sds: Float[Array, " 2"]
    limits: Float[Array, " 2"]

    @classmethod
    def fitted(cls, recruits: Series, used: Used) -> "TwoStep":
        """Fit the two regimes by the least-squares split of the years that leaves at least two in each."""
        z = jnp.log(jnp.where(used, recruits, 1.0))
        order, earlier = np.arange(len(z)), z < z[:, None]
        rank = (used & (earlier | ((z == z[:, None]) & (order < order[:, None])))).sum(1)

        def sides(count: Array) -> Bool[Array, "2 year"]:
            return used & jnp.stack([rank < count, rank >= count])

        def cost(count: Array) -> Scalar:
            squares = jax.vmap(_squares, (None, 0))(z, sides(count)).sum()
            return jnp.where(sides(count).sum(1).min() >= 2, squares, jnp.inf)

        regimes = sides(count := _best(cost, jnp.asarray(order)))
        means, squares = (jax.vmap(f, (None, 0))(z, regimes) for f in (_mean, _squares))
        return cls(
            count / used.sum(), means, _sd(squares, regimes.sum(1) - 1), jnp.stack(_ends(z, used))
        )

    def drawn(self, uniform: Scalar, normal: Scalar) -> Scalar:
        """Return a year's recruits from a uniform and a normal draw, clipped to the historical range."""
        logs = self.means + self.sds * normal
        return jnp.exp(jnp.clip(jnp.where(uniform < self.share, logs[0], logs[1]), *self.limits))

    @property
    def mean(self) -> Scalar:
        """The mean recruitment, allowing for the clipping of the draws."""
        z, ends = (self.limits[:, None] - self.means) / self.sds, jnp.exp(self.limits)
        inside = normal_cdf(z[1] - self.sds) - normal_cdf(z[0] - self.sds)
        each = ends[0] * normal_cdf(z[0]) + ends[1] * normal_cdf(-z[1])
        each += jnp.exp(self.means + self.sds**2 / 2) * inside
        return self.share * each[0] + (1 - self.share) * each[1]


class Split(NamedTuple):
    """The west's share of the directed catch, as a function of its biomass over the TAC (appendix D)."""

    most: Scalar
    rate: Scalar
    size: Scalar  # the sample size of a binomial with the same scatter

    def share(self, ratio: Array) -> Array:
        """Return the expected share, which is most (1 - exp(-rate ratio))."""
        return self.most * -jnp.expm1(-self.rate * ratio)

    @classmethod
    def fitted(cls, ratio: Series, observed: Series, used: Used) -> "Split":
        """Fit the curve to the observed shares by a binomial likelihood."""
        ratio, observed = jnp.where(used, ratio, 1.0), jnp.where(used, observed, 0.5)

        def of(logs: Array) -> "Split":
            return cls(jnp.exp(logs[0]), jnp.exp(logs[1]), jnp.ones(()))

        def cost(logs: Array) -> Scalar:
            share = of(logs).share(ratio)
            return -_total(observed * jnp.log(share) + (1 - observed) * jnp.log1p(-share), used)

        most, rate = np.meshgrid(np.log(np.linspace(0.02, 0.9999, 12)), np.linspace(-4, 4, 17))
        usual = lax.stop_gradient(_mean(jnp.log(ratio), used))
        best = of(roots.lowest(cost, jnp.stack([most.ravel(), rate.ravel() - usual], 1)))
        share = best.share(ratio)
        scatter = _total((observed - share) ** 2, used) + 1e-12
        return best._replace(size=_total(share * (1 - share), used) / scatter)


class Movement(NamedTuple):
    """The regression of movement at age 1 on the west's biomass a year before (appendix E).

    The response is the logit of the share that moves.
    """

    slope: Scalar
    intercept: Scalar
    sd: Scalar

    @classmethod
    def fitted(cls, biomass: Series, shares: Series, used: Used, sloped: Any = True) -> "Movement":
        """Fit the regression by least squares, with a slope of 0 unless it is `sloped`."""
        x, y = (
            jnp.where(used, biomass, 0.0),
            logit(jnp.where(used, shares, 0.5).clip(1e-9, 1 - 1e-9)),
        )
        left = y - (slope := sloped * _slope(x, y, used)) * x
        return cls(slope, _mean(left, used), _sd(_squares(left, used), used.sum() - 1 - sloped))

    def share(self, biomass: Array, normal: Any = 0.0) -> Array:
        """Return the share that moves, given a standard normal draw. The default gives the median."""
        return jax.nn.sigmoid(self.intercept + self.slope * biomass + self.sd * normal)
