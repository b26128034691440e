"""Pella-Tomlinson production in continuous time (Pedersen and Berg 2017), in Euler steps.

dB = (g(B / K) - F) B dt + process_sd B dW,    d log F = f_sd dV
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, Normal

from jaxfish.inference.model import Equations, Values
from jaxfish.inference.sequential import Flat, Sequential
from jaxfish.management.traced import Real
from jaxfish.population.surplus import depletion_at_msy, growth_rate

POINTS = "MSY", "BMSY", "FMSY"


class Path(NamedTuple):
    """The state: a year's trajectory, from its first instant to one step before its end."""

    log_depletion: Float[Array, " step"]  # log(B / K)
    log_f: Float[Array, " step"]


class ContinuousProduction(Equations):
    """The continuous-time production model, with `steps` Euler steps in each year.

    Its data are `log_catch` by year, and three columns by year and series: `log_index`, the `step` at
    which it was observed, and the `sd_factor` that multiplies its SD.
    """

    steps: int = eqx.field(static=True)
    stochastic: Real  # whether reference points allow for the process error
    observed = ("log_catch", "log_index")
    _diffuse = _bulky = True

    def derive(self, p: Values) -> Values:
        """Return the reference points, the growth rate r, and the SD ratios alpha and beta.

        The stochastic reference points (Bordet and Rivest 2014) are used only if they are asked for,
        all three are positive, and the deterministic FMSY is below 2.
        """
        n, m, variance = p["shape"], p["MSY_deterministic"], p["process_sd"] ** 2
        b = p["K"] * depletion_at_msy(n)
        f = m / b
        stochastic_points = {
            "MSY": m * (1 - n / 2 * variance / (f * (2 - f))),
            "BMSY": b * (1 - (1 + f * (n - 2) / 2) * variance / (f * (2 - f) ** 2)),
            "FMSY": f - (n - 1) * (1 - f) * variance / (2 - f) ** 2,
        }
        usable = (
            (self.stochastic > 0) & (f < 2) & (jnp.stack([*stochastic_points.values()]) > 0).all()
        )
        return {
            x: jnp.where(usable, stochastic_points[x], deterministic)
            for x, deterministic in zip(POINTS, (m, b, f), strict=True)
        } | {
            "BMSY_deterministic": b,
            "FMSY_deterministic": f,
            "r": n * f,
            "alpha": p["index_sd"] / p["process_sd"],
            "beta": p["catch_sd"] / p["f_sd"],
            # This model has no effort data, but SPiCT's objective includes the prior on their SD.
            "_effort_sd": jnp.array(0.2),
        }

    def moved(self, p: Values, before: Path) -> Path:
        """Return the distribution of each point of a trajectory, given the point one Euler step before."""
        growth = growth_rate(before.log_depletion, p["r"], p["shape"])
        drift, root = growth - jnp.exp(before.log_f) - p["process_sd"] ** 2 / 2, self.steps**-0.5
        return Path(
            Normal(before.log_depletion + drift * (1 / self.steps), root * p["process_sd"]),
            Normal(before.log_f, root * p["f_sd"]),
        )

    def initial(self, p: Values) -> Distribution:
        """Return the distribution of the first year's trajectory, whose first point only priors inform."""
        first, usual = np.arange(self.steps) == 0, self.guess(p, {"log_catch": jnp.array(jnp.nan)})

        def loosened(transition: Normal, guess: Array) -> Flat:
            return Flat(
                jnp.where(first, guess, transition.loc),
                jnp.where(first, 10.0, transition.scale),
                first,
            )

        def given(path: Path) -> Path:
            return Path(*map(loosened, self.moved(p, _before(path, path)), usual))

        return Sequential(given, usual, self.steps)

    def step(self, p: Values, state: Path, year: Values) -> Distribution:
        """Return the distribution of next year's trajectory, which continues from this one's last point."""
        return Sequential(lambda x: self.moved(p, _before(state, x)), state, self.steps)

    def log_catch(self, p: Values, state: Path) -> Array:
        """Return the log of the year's predicted catch, which is the sum of F B dt over its steps."""
        return jnp.log(p["K"]) + jnp.log(jnp.exp(state.log_depletion + state.log_f).mean())

    def observe(
        self, p: Values, state: Path, following: Path, year: Values
    ) -> dict[str, Distribution]:
        """Return the distributions of the log catch and the log indices.

        An index is I = q B with lognormal error, with B at the step nearest to the survey.
        """
        then = year["step"][..., None] == np.arange(self.steps, dtype=float)
        log_biomass = jnp.log(p["K"]) + jnp.where(then, state.log_depletion, 0.0).sum(-1)
        return {
            "log_catch": Normal(self.log_catch(p, state), p["catch_sd"]),
            "log_index": Normal(jnp.log(p["q"]) + log_biomass, year["sd_factor"] * p["index_sd"]),
        }

    def series(self, p: Values, state: Path, year: Values) -> Values:
        """Return one year's values of the reported series.

        They are at the first instant of the year, except for the catch and the means, which cover all
        of it.
        """
        depletion, f = jnp.exp(state.log_depletion), jnp.exp(state.log_f)
        return {
            "biomass": p["K"] * depletion[0],
            "depletion": depletion[0],
            "b_bmsy": p["K"] * depletion[0] / p["BMSY"],
            "f": f[0],
            "f_fmsy": f[0] / p["FMSY"],
            "catch": jnp.exp(self.log_catch(p, state)),
            "mean_b_bmsy": p["K"] * depletion.mean() / p["BMSY"],
            "mean_f_fmsy": f.mean() / p["FMSY"],
        }

    def guess(self, p: Values, year: Values) -> Path:
        """Return initial values for a year's trajectory: B = K / 2, with the F that takes the catch.

        A missing catch is taken as half of MSY.
        """
        catch = jnp.where(
            jnp.isnan(year["log_catch"]), jnp.log(p["MSY_deterministic"] / 2), year["log_catch"]
        )
        return Path(
            jnp.full(self.steps, jnp.log(0.5)), jnp.full(self.steps, catch - jnp.log(p["K"] / 2))
        )


def _before(last: Path, path: Path) -> Path:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[-1:], b[:-1]]), last, path)
