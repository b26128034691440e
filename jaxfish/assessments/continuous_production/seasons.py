"""The seasonal patterns of F. Each adds a term s to log F at every step of the year."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Normal

from jaxfish.assessments.continuous_production.paths import Begin, previous
from jaxfish.inference.model import Values
from jaxfish.inference.sequential import Flat
from jaxfish.population.arrays import NumpyOrJax


def cyclic_basis(seasons: int, order: int, steps: int) -> Float[np.ndarray, "step season"]:
    """Return the cyclic B-splines of this order on equally spaced knots, at each step of a year.

    The first of them is the one that ends at the end of the first season.
    """

    def cardinal(x: np.ndarray, order: int) -> np.ndarray:
        if order == 1:
            return 1.0 * ((x >= 0) & (x < 1))
        return (x * cardinal(x, order - 1) + (order - x) * cardinal(x - 1, order - 1)) / (order - 1)

    knots_passed = np.arange(steps)[:, None] * seasons / steps
    x = (knots_passed - np.arange(seasons) + order - 1) % seasons
    return cardinal(x, order) + cardinal(x + seasons, order)


class Season(eqx.Module):
    """A seasonal pattern. The methods here are those of one that has no random part.

    Attributes:
        count: The number of seasons in a year.
        weights: The share of SPiCT's grid that lies at each step of the year. The season's mean is taken
            over that grid.
    """

    count: int = eqx.field(static=True)
    weights: Float[NumpyOrJax, " step"]

    def log_factor(self, p: Values, state: Array | None) -> Float[Array, " step"]:
        """Return s at each step of a year whose random part is `state`."""
        raise NotImplementedError

    def guess(self) -> Array | None:
        """Return the optimiser's first guess of a year's random part."""
        return None

    def transition(self, p: Values, last: Array, state: Array) -> Normal | None:
        """Return the distribution of a year's random part, given last year's and its own earlier steps."""
        return None

    def initial(self, p: Values, state: Array, begin: Begin) -> Normal | None:
        """Return the distribution of the first year's random part."""
        return None


class Spline(Season):
    """A cyclic spline that never changes. Its coefficients are 0 and the logs of `season_factor`."""

    basis: Float[NumpyOrJax, "step season"]

    def log_factor(self, p: Values, state: Array | None) -> Float[Array, " step"]:
        """Return the spline at each step."""
        return (self.basis[:, 1:] * jnp.log(p["season_factor"])).sum(-1)


class AutoregressiveSpline(Spline):
    """The spline, plus a deviation in each season that follows the same season's of the year before.

    The deviations have the SD `season_sd`, and the correlation `season_rho` from year to year.
    """

    def log_factor(self, p: Values, state: Array | None) -> Float[Array, " step"]:
        """Return the spline with each season's deviation."""
        assert state is not None
        return super().log_factor(p, None) + jnp.repeat(state, len(self.weights) // self.count)

    def guess(self) -> Array:
        """Return deviations of zero."""
        return jnp.zeros(self.count)

    def transition(self, p: Values, last: Array, state: Array) -> Normal:
        """Return the distribution of the deviations, given last year's."""
        rho = p["season_rho"]
        return Normal(rho * last, p["season_sd"] * jnp.sqrt(1 - rho**2))

    def initial(self, p: Values, state: Array, begin: Begin) -> Normal:
        """Return the stationary distribution."""
        return Normal(self.guess(), p["season_sd"])


class Oscillator(Season):
    """Pairs of states that turn once, twice and so on in a year. The first of each pair adds to s.

    They are disturbed by noise with the SDs `cycle_sd`, and decay at the rate `cycle_decay`.
    """

    harmonics: int = eqx.field(static=True)

    def log_factor(self, p: Values, state: Array | None) -> Float[Array, " step"]:
        """Return the sum of the first state of each pair."""
        assert state is not None
        return state[0].sum(0)

    def guess(self) -> Float[Array, "2 harmonic step"]:
        """Return pairs at rest."""
        return jnp.zeros((2, self.harmonics, len(self.weights)))

    def transition(self, p: Values, last: Array, state: Array) -> Normal:
        """Return the exact distribution of each pair, given its value one step before."""
        step, decay = 1 / len(self.weights), p["cycle_decay"]
        angle = 2 * np.pi * step * np.arange(1, self.harmonics + 1)[:, None]
        (u, v), cos, sin = previous(last, state), np.cos(angle), np.sin(angle)
        turned = jnp.stack([cos * u - sin * v, sin * u + cos * v])
        spread = jnp.sqrt(-jnp.expm1(-2 * decay * step) / (2 * decay))
        return Normal(jnp.exp(-decay * step) * turned, p["cycle_sd"][:, None] * spread)

    def initial(self, p: Values, state: Array, begin: Begin) -> Normal:
        """Return the first year's distribution, whose first point has a flat prior."""
        return begin(self.transition(p, state, state), Flat(0.0, 1.0), state)
