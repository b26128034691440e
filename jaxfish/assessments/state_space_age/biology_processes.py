"""Weights, maturity and natural mortality as random processes, of which the files hold observations."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions import Distribution, Normal

from jaxfish.inference.model import Values
from jaxfish.inference.overdispersed import Proportions
from jaxfish.population import fields
from jaxfish.population.arrays import NumberOrArray
from jaxfish.population.fishing import AtAge


class BiologyProcess(eqx.Module):
    """One quantity whose log, or for maturity whose logit, is a random field on years by ages.

    Several fleets' catch weights are independent fields, along a first axis.

    Attributes:
        name: The quantity's name in the biology.
        years: The length of the field, which runs on past the data.
        count: The number of transitions that are computed, which covers the field and the padded years.
    """

    name: str = eqx.field(static=True)
    years: NumberOrArray
    count: int = eqx.field(static=True)

    @property
    def yearly(self) -> tuple[str, str]:
        """The names of the derived quantities whose row t gives the transition out of year t."""
        return f"_{self.name}_slopes", f"_{self.name}_step_sds"

    def derive(self, p: Values) -> Values:
        """Return the field's mean and its transitions. `p` must have the parameters' values by age."""
        log_mean, name = p[f"_log_{self.name}_mean"], self.name
        centre = log_mean - jnp.log1p(-jnp.exp(log_mean)) if name == "maturity" else log_mean

        def of_fleet(smoothing: Array, sd: Array) -> fields.Transition:
            return fields.transitions(smoothing, sd, centre.shape[-1], self.years, self.count)

        each = jax.vmap(of_fleet, out_axes=1) if centre.ndim > 1 else of_fleet
        slopes, sds = each(p[f"{name}_smoothing"], p[f"{name}_process_sd"])
        first = {f"_{name}_first_slopes": slopes[0], f"_{name}_first_sds": sds[0]}
        return (
            first
            | {f"_{name}_centre": centre}
            | dict(zip(self.yearly, (slopes[1:], sds[1:]), strict=True))
        )

    def initial(self, p: Values, value: AtAge) -> Normal:
        """Return the distribution of each age's first value, given those of the younger ages."""
        name, centre = self.name, p[f"_{self.name}_centre"]
        first = fields.Transition(p[f"_{name}_first_slopes"], p[f"_{name}_first_sds"])
        return Normal(centre + first.mean(jnp.zeros(centre.shape), value - centre), first.sds)

    def step(self, p: Values, value: AtAge, following: AtAge, year: Values) -> Normal:
        """Return the distribution of each age's next value, given this year's and the younger ages'."""
        centre = p[f"_{self.name}_centre"]
        # A projection's rows lack the transitions, and may lie past the last that was computed.
        transition = fields.Transition(
            *(
                year[x] if x in year else p[x][jnp.minimum(year["t"], self.count - 2)]
                for x in self.yearly
            )
        )
        return Normal(centre + transition.mean(value - centre, following - centre), transition.sds)

    def observe(self, p: Values, value: AtAge) -> Distribution:
        """Return the distribution of the log of the observed quantity, or of the observed maturity."""
        if self.name == "maturity":
            return Proportions(value, p["maturity_precision"])
        return Normal(value, p[f"_{self.name}_sd"])
