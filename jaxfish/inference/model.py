"""The interface of a model: its parameters, priors and equations.

A model states these once. Its likelihood, simulation and standard errors are all derived from them.
"""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree
from numpyro.distributions import Distribution, constraints

Values = dict[str, Array]
"""Named arrays: the parameters with what is derived from them, or one year's row of data."""

Columns = Mapping[str, np.ndarray]
"""A model's data on the host: arrays whose first axis is the year. NaN is a missing value."""

State: TypeAlias = PyTree[Array]
"""The population at the start of a year: an array, or a dict of arrays."""


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A parameter of a model: a scalar or an array, in its natural units.

    Attributes:
        start: Where the search begins, or the value if `fixed`.
        constraint: An elementwise NumPyro constraint. The search, the prior's density and the
            intervals all use the unconstrained scale: the log of a positive parameter.
        prior: Any NumPyro distribution.
        fixed: Whether to hold it at `start`; an array holds some elements only.
        random: Whether it is integrated out. Its distribution is `prior` or `Model.hierarchy`.
        bounds: Limits of the search. A fit that ends on one says so and has not converged.
        attainable: Whether a bound is a possible answer, as 1 is for a share. A fit that ends on one
            then names it and holds it there, and can still converge.
        yearly: Whether its first axis is the year. Each year's value is then in `year`, and it is
            reported only through `Model.series`.
    """

    start: ArrayLike | Sequence[float]
    constraint: constraints.Constraint = dataclasses.field(default_factory=lambda: constraints.real)
    prior: Distribution | None = None
    _: dataclasses.KW_ONLY
    fixed: ArrayLike | Sequence[bool] = False
    random: bool = False
    bounds: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf)
    attainable: bool = False
    yearly: bool = False


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Shared:
    """A lognormal prior whose median and log SD are the parameters of these names."""

    median: str
    log_sd: str


@dataclasses.dataclass(frozen=True)
class Prior:
    """A prior on a parameter or derived quantity or, with `year`, on one value of a series.

    `where` limits it to some elements of an array.
    """

    quantity: str
    distribution: Distribution | Shared
    year: int | None = None
    where: ArrayLike = True


OPTION = {"option": True}
"""The metadata of a static field that is part of a stored fit's identity only if it is not its default.

A model can thus gain an option without disowning the fits that were stored before.
"""


class Equations(eqx.Module):
    """The part of a `Model` that is compiled. It is enough where parameters are declared elsewhere.

    In every method `p` holds the parameters and what `derive` adds, and `year` is one row of the data.
    `year["t"]` is that row's number, from 0.
    """

    observed: ClassVar[tuple[str, ...]] = ()
    """The columns for which `observe` gives a distribution. Only these may have gaps."""

    signed: ClassVar[tuple[str, ...]] = ()
    """The reported quantities that can be negative. The others get intervals on the log scale."""

    _shares: ClassVar[tuple[str, ...]] = ()
    """Reported quantities that lie between 0 and 1, and get intervals on the logit scale."""

    _has_large_arrays: ClassVar[bool] = False
    """Whether a year's arrays are long. Then derivatives are taken in one direction at a time."""

    _suits_tape: ClassVar[bool] = True
    """Whether a fit may be tried on a tape. A model of many millions of operations would only waste time."""

    _is_nonstationary: ClassVar[bool] = False
    """Whether its states wander without limit. Simulated ones are then drawn given the data."""

    _reports_medians: ClassVar[bool] = False
    """Whether a posterior's estimates are its medians, and not its means."""

    _away_from_floors: ClassVar[Mapping[str, float]] = {}
    """A direction, on the parameters' unconstrained scales, that leads away from the model's floors."""

    @abc.abstractmethod
    def initial(self, p: Values) -> State:
        """Return the first year's state, or its distribution."""

    @abc.abstractmethod
    def step(self, p: Values, state: State, year: Values) -> State:
        """Return next year's state, or its distribution, given this year's state and data."""

    @abc.abstractmethod
    def observe(
        self, p: Values, state: State, following: State, year: Values
    ) -> dict[str, Distribution]:
        """Return a distribution for each observed column, given the states at both ends of the year."""

    def derive(self, p: Values) -> Values:
        """Return the quantities that follow from the parameters alone, such as reference points."""
        return {}

    def series(self, p: Values, state: State, year: Values) -> Values:
        """Return the quantities to report for one year."""
        return {}

    def summarise(self, p: Values, states: State, years: Values) -> Mapping[str, Array | Values]:
        """Return the reported quantities that depend on several years.

        Rows where `years["year"]` is NaN are padding. The key "series" may hold a dict of yearly
        quantities that depend on other years.
        """
        return {}

    def hierarchy(self, p: Values) -> dict[str, Distribution]:
        """Return the distributions of the parameters whose priors depend on other parameters."""
        return {}

    def _proposals(self, p: Values) -> dict[str, Distribution]:
        """Return proposal distributions for drawing from the prior.

        They are needed for parameters whose density `hierarchy` gives only through another quantity.
        """
        return {}

    def _penalty(self, p: Values, state: State, year: Values) -> Array:
        """Return a year's penalty on impossible values. It is exactly 0 for possible ones."""
        return jnp.zeros(())

    @property
    def _walled(self) -> bool:
        """Whether the model defines a `_penalty`."""
        return type(self)._penalty is not Equations._penalty

    @property
    def _yearly_derived(self) -> tuple[str, ...]:
        """The derived quantities with a row for each year, which `Density.years` adds to the data.

        A tape can then tell which row a year uses. Where `year` lacks one, the model must index `p`.
        """
        return ()

    @property
    def _constant(self) -> ArrayLike | None:
        """A number that is added to the objective, so that it equals another program's."""
        return None

    @property
    def _ratios(self) -> Mapping[str, tuple[str, str]]:
        """Further series, each named with its numerator in `series` and denominator in `summarise`.

        Declaring a ratio here keeps the cost of its standard errors linear in the years.
        """
        return {}

    def _for_sampling(self) -> "Equations":
        """Return the model whose posterior is sampled.

        A model may round a corner to keep the Laplace approximation smooth. The sampler does not need that.
        """
        return self

    def _with_proper_prior(self) -> "Equations":
        """Return the model with a vague proper prior on the first state in place of a flat one.

        The marginal likelihood then exists even for the first few observations.
        """
        return self

    def _supports_riccati(self, p: Values) -> bool:
        """Return whether a refit without random effects can use the Riccati recursion over years.

        That needs yearly parameters which reach later years only through the state, whose priors
        depend on nothing else that is estimated, and of which `initial` reads only the first row.
        """
        return False

    def floors(self, p: Values, state: State, year: Values) -> Mapping[str, Array]:
        """Return, for each floor or cap in `step`, whether it is active in this year."""
        return {}

    def guess(self, p: Values, year: Values) -> State:
        """Return the initial value of this year's state in the search: by default, the first year's mean."""
        return typical(self.initial(p))


class Model(Equations):
    """A population model. Define `parameters`, `initial`, `step` and `observe`; the rest is optional.

    In every method `p` maps the names of parameters and derived quantities to values, and `year`
    is one row of the data, plus `year["t"]`, the row's number from 0. If `step` returns a
    distribution, the states are random effects; if it returns a state, they follow from `p`.
    A name that begins with an underscore is not reported.
    """

    @abc.abstractmethod
    def parameters(self, data: Columns) -> dict[str, Parameter]:
        """Declare the parameters. This runs once on the host, so use NumPy."""

    def priors(self, data: Columns) -> Sequence[Prior]:
        """Return the priors on derived quantities and series. This runs on the host."""
        return ()

    def starts(self, data: Columns) -> Sequence[Mapping[str, ArrayLike]]:
        """Return more initial values to try, each as changes to the declared ones. This runs on the host."""
        return ()


def is_distribution(x: object) -> bool:
    """Tell tree maps to treat a distribution as one leaf."""
    return isinstance(x, Distribution)


def typical(distribution_tree: PyTree) -> PyTree:
    """Replace each distribution in a tree by its mean. Arrays pass through unchanged."""
    return jax.tree.map(
        lambda x: x.mean if is_distribution(x) else x, distribution_tree, is_leaf=is_distribution
    )
