"""Convert a study's priors to NumPyro distributions, and describe such distributions in words."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import distributions
from numpyro.distributions import Distribution, LogNormal, constraints

from jaxfish.settings.priors import FAMILIES, POWERS, Stated, describe


class Power(Distribution):
    """The distribution of a positive x such that x ** `power` has the distribution `base_dist`."""

    pytree_data_fields = ("base_dist", "power")
    support = constraints.positive

    def __init__(self, base_dist: Distribution, power: float) -> None:
        self.base_dist, self.power = base_dist, power
        super().__init__(validate_args=False)

    def log_prob(self, value: Array) -> Array:
        """Return the log density, including the Jacobian of the power transformation."""
        log = jnp.log(value)
        slope = jnp.log(jnp.abs(self.power)) + (self.power - 1) * log
        return self.base_dist.log_prob(jnp.exp(self.power * log)) + slope

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw from the base distribution, and raise the draw to 1 / `power`."""
        return self.base_dist.sample(key, sample_shape) ** (1 / self.power)


class RescaledDistribution(Distribution):
    """A distribution on 0 to 1, rescaled to run from `lower` to `upper`."""

    pytree_data_fields = ("base_dist", "lower", "upper")

    def __init__(self, base_dist: Distribution, lower: float, upper: float) -> None:
        self.base_dist, self.lower, self.upper = base_dist, lower, upper
        super().__init__(validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        """The interval from `lower` to `upper`."""
        return constraints.interval(self.lower, self.upper)

    def log_prob(self, value: Array) -> Array:
        """Return the log density, including the Jacobian of the rescaling."""
        width = self.upper - self.lower
        return self.base_dist.log_prob((value - self.lower) / width) - jnp.log(width)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw from the base distribution, and rescale the draw."""
        return self.lower + (self.upper - self.lower) * self.base_dist.sample(key, sample_shape)


class AsStated(Distribution):
    """A prior that is applied without a Jacobian, so that it keeps its mode on the log scale."""

    pytree_data_fields = ("base_dist",)

    def __init__(self, base_dist: Distribution) -> None:
        self.base_dist = base_dist
        super().__init__(validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        """The support of the distribution as it was stated."""
        return self.base_dist.support

    def log_prob(self, value: Array) -> Array:
        """Return the log density minus the log Jacobian that the log scale adds. It is not normalised."""
        if isinstance(d := self.base_dist, Power):
            return d.base_dist.log_prob(value**d.power) - jnp.log(value)
        return d.log_prob(value) - jnp.log(value)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw from the distribution as it was stated, which is close enough for display."""
        return self.base_dist.sample(key, sample_shape)


@functools.lru_cache(maxsize=64)  # Making six NumPyro distributions takes as long as a fit.
def lognormal(
    median: float | tuple[float, ...], log_sd: float, shape: tuple[int, ...] = ()
) -> LogNormal:
    """Return a lognormal default prior, with one median or with one for each element."""
    return LogNormal(np.full(shape, np.log(median)), np.full(shape, log_sd), validate_args=False)


@functools.lru_cache(maxsize=64)
def distribution(prior: Stated) -> Distribution:
    """Return a study's prior as a NumPyro distribution of the quantity in its natural units."""
    if prior.numpyro is not None:
        return prior.numpyro
    if prior.jacobian is False:
        return AsStated(distribution(prior.model_copy(update={"jacobian": None})))
    if prior.lognormal:
        return LogNormal(*prior.moments(), validate_args=False)
    family = FAMILIES[str(prior.distribution)]
    arguments = {theirs: getattr(prior, ours) for ours, theirs in family.arguments.items()}
    d = getattr(distributions, family.numpyro)(**arguments, validate_args=False)
    if prior.distribution == "beta" and (prior.lower, prior.upper) != (None, None):
        return RescaledDistribution(
            d, prior.lower or 0.0, 1.0 if prior.upper is None else prior.upper
        )
    return Power(d, POWERS[prior.of]) if prior.of else d


def bulk(d: Distribution) -> tuple[float, float]:
    """Return the interval one SD either side of the mean, in which to put an initial value.

    The interval is unbounded if the distribution has no finite mean and SD. For a transformed
    distribution, it is the transform of the base distribution's interval.
    """
    if isinstance(d, AsStated):
        return bulk(d.base_dist)
    if isinstance(d, Power):
        with np.errstate(divide="ignore"):
            low, high = np.sort(np.maximum(bulk(d.base_dist), 0.0) ** (1 / d.power))
        return low, high
    if isinstance(d, RescaledDistribution):
        low, high = d.lower + (d.upper - d.lower) * np.array(bulk(d.base_dist))
        return low, high
    try:
        mean, sd = float(d.mean), float(d.variance) ** 0.5
    except NotImplementedError:
        mean = sd = np.nan
    return (mean - sd, mean + sd) if np.isfinite(mean + sd) else (-np.inf, np.inf)


def words(d: Distribution) -> str:
    """Describe a distribution, in a study's terms where there are any.

    An example is `gamma(shape=2, rate=4) of the precision`.
    """
    if isinstance(d, AsStated):
        return f"{words(d.base_dist)}, without a Jacobian"
    if isinstance(d, Power):
        return f"{words(d.base_dist)} of the {next(n for n, x in POWERS.items() if x == d.power)}"
    if isinstance(d, RescaledDistribution):
        return f"{words(d.base_dist)} from {d.lower:g} to {d.upper:g}"
    for name, family in FAMILIES.items():
        if type(d) is getattr(distributions, family.numpyro) and not d.batch_shape:
            given = (
                f"{ours}={float(getattr(d, theirs)):g}" for ours, theirs in family.arguments.items()
            )
            return f"{name}({', '.join(given)})"
    return describe(d)
