"""An estimation problem: a model with its data and initial values, as one tree of arrays.

Numbers (data, starts, bounds, priors' parameters, which elements are fixed) are leaves, and years
are padded, so that a compiled program serves every problem of the same form and similar size.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree
from numpyro.distributions import Distribution, LogNormal, constraints

from jaxfish.errors import InputError
from jaxfish.inference.frozen import Frozen, freeze
from jaxfish.inference.model import Columns, Equations, Model, Parameter, Prior, Shared, Values
from jaxfish.inference.optimise import OptimiserOptions

YEAR_BLOCK = 64
_STATIC = {"static": True}
Count: TypeAlias = Int[Array | np.ndarray, ""]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FreeParameter:
    """The constraint and bounds of an estimated parameter. Elements that are not `free` are held fixed."""

    constraint: constraints.Constraint
    free: Bool[ArrayLike, "..."]
    bounds: Float[ArrayLike, "2 ..."]
    attainable: bool = dataclasses.field(default=False, metadata=_STATIC)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PriorTerm:
    """A prior on a parameter, on a derived quantity, or on the value of a series in row `t`.

    This is the form of `Prior` that a compiled program takes. `where` selects the elements that it is
    for.
    """

    quantity: str = dataclasses.field(metadata=_STATIC)
    prior: Frozen | Shared
    t: np.integer | Int[np.ndarray | Array, ""] | None = None
    where: Bool[ArrayLike, "..."] = True

    def distribution(self, p: Values) -> Distribution:
        """Return the prior distribution, which may depend on the parameters `p`."""
        if isinstance(self.prior, Shared):
            return LogNormal(jnp.log(p[self.prior.median]), p[self.prior.log_sd])
        return self.prior.thaw()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """Everything that a fit depends on: the model, its data, its parameters and the optimiser's options."""

    model: Equations
    columns: dict[str, PyTree]
    steps: Count  # years that the population moves through; rows past it are padding
    values: dict[str, PyTree]  # every parameter's initial or fixed value, in natural units
    fixed_effects: dict[str, FreeParameter]
    random_effects: dict[str, FreeParameter]
    prior_terms: tuple[PriorTerm, ...]
    plan: OptimiserOptions
    integrate: bool = dataclasses.field(metadata=_STATIC)  # if not, random effects are maximised
    yearly: tuple[str, ...] = dataclasses.field(metadata=_STATIC)  # parameters with a row a year

    @property
    def free_parameters(self) -> dict[str, FreeParameter]:
        """The parameters that are estimated."""
        return self.fixed_effects | self.random_effects

    def starting_at(self, changes: Mapping[str, ArrayLike]) -> "Problem":
        """Return the problem with other initial values. Fixed elements keep their values."""
        values = dict(self.values)
        for name, unknown in self.free_parameters.items():
            if name in changes:
                new = changes[name]
                if name in self.yearly:
                    new = _pad(np.asarray(new), len(values[name]), 0.0)
                values[name] = np.where(unknown.free, new, values[name])
        return dataclasses.replace(self, values=values)

    def trimmed(self, block: int) -> "Problem":
        """Return the problem with its years padded only to a multiple of `block`, if that is fewer rows.

        A problem with yearly parameters is returned unchanged.
        """
        if self.yearly:
            return self
        rows = (int(self.steps) // block + 1) * block
        return dataclasses.replace(self, columns={n: x[:rows] for n, x in self.columns.items()})


def build_problem(
    model: Equations,
    data: Columns,
    parameters: Mapping[str, Parameter] | None = None,
    priors: Sequence[Prior] | None = None,
    *,
    plan: OptimiserOptions = OptimiserOptions(),  # noqa: B008
    integrate: bool = True,
    searched: Collection[str] = (),
    block: int = YEAR_BLOCK,
) -> Problem:
    """Build the estimation problem for a model and its data.

    Args:
        model: The model. If it is only `Equations`, `parameters` must be given.
        data: Columns by year, among them `year`.
        parameters: Replaces the parameters that the model declares.
        priors: Replaces the priors that the model declares.
        plan: The optimiser's options.
        integrate: Whether random effects are integrated out. If not, they are maximised over.
        searched: Parameters that keep their place in the optimiser's vector even if they are fixed, so
            that fixing one needs no new compilation.
        block: Years are padded to a multiple of this, which must be even if the state is one number.
    """
    years = np.asarray(data["year"])
    if isinstance(model, Model):
        parameters = model.parameters(data) if parameters is None else parameters
        priors = model.priors(data) if priors is None else priors
    assert parameters is not None
    rows = (len(years) // block + 1) * block  # the state after the last year takes a row
    parameters = {
        name: _padded(name, p, data, rows) if p.yearly else p for name, p in parameters.items()
    }
    values = {name: np.asarray(p.start, float) for name, p in parameters.items()}
    free_parameters = {
        name: _free_parameter(name, p, values[name])
        for name, p in parameters.items()
        if name in searched or not np.all(p.fixed)
    }
    if all(parameters[name].random for name in free_parameters):  # the optimiser needs a parameter
        values["_none"], free_parameters["_none"] = (
            np.zeros(()),
            FreeParameter(constraints.real, False, np.zeros(2)),
        )
    random = {name for name, p in parameters.items() if p.random}
    all_priors = [
        PriorTerm(name, freeze(p.prior), None, np.ones(p.prior.batch_shape, bool))
        for name, p in parameters.items()
        if p.prior is not None
    ]
    all_priors += [_prior_term(prior, np.append(years, years[-1] + 1)) for prior in priors or ()]
    held = values.keys() - free_parameters.keys()
    return Problem(
        model,
        {name: _pad(column, rows) for name, column in data.items()},
        np.asarray(len(years)),
        values,
        {name: u for name, u in free_parameters.items() if name not in random},
        {name: u for name, u in free_parameters.items() if name in random},
        tuple(sorted((b for b in all_priors if b.quantity not in held), key=lambda b: b.quantity)),
        plan,
        integrate,
        tuple(sorted(name for name, p in parameters.items() if p.yearly)),
    )


def _pad(column: np.ndarray, rows: int, fill: float = np.nan) -> np.ndarray:
    padded = np.full((rows, *np.shape(column)[1:]), fill)
    padded[: len(column)] = column
    return padded


def _padded(name: str, parameter: Parameter, data: Columns, rows: int) -> Parameter:
    """Return a yearly parameter padded to `rows` rows. The added rows are fixed at zero."""
    shape = np.shape(parameter.start)
    if shape[:1] != np.shape(data["year"]) or name in {*data, "t"}:
        raise InputError(f"Parameter {name}: it needs a row for each year, and no column's name.")
    if parameter.prior is not None and parameter.prior.batch_shape[-len(shape) :] == shape:
        raise InputError(f"Parameter {name}: its prior must be the same in every year.")
    start, fixed, lower, upper = (
        _pad(np.broadcast_to(x, shape), rows, fill)
        for x, fill in zip(
            (parameter.start, parameter.fixed, *parameter.bounds),
            (0.0, True, -np.inf, np.inf),
            strict=True,
        )
    )
    return dataclasses.replace(parameter, start=start, fixed=fixed, bounds=(lower, upper))


def limits(constraint: constraints.Constraint) -> tuple[float | np.ndarray, float | np.ndarray]:
    """Return the lower and upper limits of a constraint, which are infinite where it has none."""
    return getattr(constraint, "lower_bound", -np.inf), getattr(constraint, "upper_bound", np.inf)


def _free_parameter(name: str, parameter: Parameter, start: np.ndarray) -> FreeParameter:
    """Check a parameter, and intersect its bounds with its constraint and its prior's support."""
    constraint, prior = parameter.constraint, parameter.prior
    if constraint.event_dim or constraint.is_discrete:
        raise InputError(f"Parameter {name}: a constraint must be continuous and elementwise.")
    free = np.ones(start.shape, bool) & np.logical_not(parameter.fixed)
    lower, upper = limits(constraint)
    if (free & ~((start > lower) & (start < upper))).any():
        raise InputError(f"Parameter {name}: its start must lie between {lower} and {upper}.")
    if parameter.random and np.isfinite(np.hstack(parameter.bounds)).any():
        raise InputError(f"Parameter {name}: a random effect takes a constraint, not bounds.")
    bounds = np.empty((2, *start.shape))
    bounds[0] = np.maximum(lower, parameter.bounds[0])
    bounds[1] = np.minimum(upper, parameter.bounds[1])
    if prior is not None and prior.support is not constraint:
        least, most = limits(prior.support)
        bounds[0], bounds[1] = np.maximum(bounds[0], least), np.minimum(bounds[1], most)
    if (bounds[0] >= bounds[1]).any():
        raise InputError(f"Parameter {name}: its bounds, constraint and prior leave no value.")
    return FreeParameter(constraint, free, bounds, parameter.attainable)


def _prior_term(prior: Prior, years: np.ndarray) -> PriorTerm:
    """Convert a `Prior` to the form that is compiled, with its year as a row number."""
    distribution = (
        prior.distribution if isinstance(prior.distribution, Shared) else freeze(prior.distribution)
    )
    if prior.year is None:
        return PriorTerm(prior.quantity, distribution, None, prior.where)
    if prior.year not in years:
        raise InputError(
            f"The prior on {prior.quantity} is for {prior.year}, "
            f"but the model runs from {years[0]:.0f} to {years[-1]:.0f}."
        )
    return PriorTerm(prior.quantity, distribution, np.argmax(years == prior.year), prior.where)
