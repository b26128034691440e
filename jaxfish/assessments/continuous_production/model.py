"""Pella-Tomlinson production in continuous time, SPiCT (Pedersen and Berg 2017), in Euler steps.

    dB        = (g(B / K) - F) B dt + process_sd B dW,    g(P) = r (1 - P^(n - 1)) / (n - 1)
    d log F   = f_sd dV
    log catch ~ Normal(log of the integral of F B dt over the year, catch_sd)
    log index ~ Normal(log(q B), sd_factor index_sd)

Here n is `shape`, and r = n FMSY is SPiCT's r, not its rc or rold. B and K are in the unit of the catch,
and rates are per year. SPiCT calls `MSY_deterministic` m, `process_sd` sdb, `f_sd` sdf, `index_sd` sdi,
`catch_sd` sdc and `sd_factor` stdevfacI.

In every method, `p` holds the parameters and what `derive` adds, and `year` is one year's row of the data.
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

REFERENCE_POINTS = "MSY", "BMSY", "FMSY"


class Trajectory(NamedTuple):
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
    # These are hints for the fitting code, and no part of the model.
    _is_nonstationary = _has_large_arrays = True

    def derive(self, p: Values) -> Values:
        """Return the reference points, the growth rate r, and the SD ratios alpha and beta.

        The stochastic reference points (Bordet and Rivest 2014) are used only if they are asked for,
        all three are positive, and the deterministic FMSY is below 2. Otherwise all three are deterministic.
        """
        n, msy, variance = p["shape"], p["MSY_deterministic"], p["process_sd"] ** 2
        bmsy = p["K"] * depletion_at_msy(n)
        fmsy = msy / bmsy
        stochastic_points = {
            "MSY": msy * (1 - n / 2 * variance / (fmsy * (2 - fmsy))),
            "BMSY": bmsy * (1 - (1 + fmsy * (n - 2) / 2) * variance / (fmsy * (2 - fmsy) ** 2)),
            "FMSY": fmsy - (n - 1) * (1 - fmsy) * variance / (2 - fmsy) ** 2,
        }
        usable = (
            (self.stochastic > 0)
            & (fmsy < 2)
            & (jnp.stack([*stochastic_points.values()]) > 0).all()
        )
        return {
            x: jnp.where(usable, stochastic_points[x], deterministic)
            for x, deterministic in zip(REFERENCE_POINTS, (msy, bmsy, fmsy), strict=True)
        } | {
            "BMSY_deterministic": bmsy,
            "FMSY_deterministic": fmsy,
            "r": n * fmsy,
            "alpha": p["index_sd"] / p["process_sd"],
            "beta": p["catch_sd"] / p["f_sd"],
            # This model has no effort data, but SPiCT's objective includes the prior on their SD.
            # At this fixed value it adds only a constant.
            "_effort_sd": jnp.array(0.2),
        }

    def euler_transition(self, p: Values, before: Trajectory) -> Trajectory:
        """Return the distribution of each point of a trajectory, given the point one Euler step before.

        The steps are in log B, which brings Itô's term -process_sd^2 / 2.
        """
        growth = growth_rate(before.log_depletion, p["r"], p["shape"])
        drift, sqrt_dt = growth - jnp.exp(before.log_f) - p["process_sd"] ** 2 / 2, self.steps**-0.5
        return Trajectory(
            Normal(before.log_depletion + drift * (1 / self.steps), sqrt_dt * p["process_sd"]),
            Normal(before.log_f, sqrt_dt * p["f_sd"]),
        )

    def initial(self, p: Values) -> Distribution:
        """Return the distribution of the first year's trajectory, whose first point has a flat prior.

        A study's priors on that point are added separately. Its SD of 10 serves only for drawing values.
        """
        is_first_point, starting_path = (
            np.arange(self.steps) == 0,
            self.guess(p, {"log_catch": jnp.array(jnp.nan)}),
        )

        def flat_at_first_point(transition: Normal, guess: Array) -> Flat:
            return Flat(
                jnp.where(is_first_point, guess, transition.loc),
                jnp.where(is_first_point, 10.0, transition.scale),
                is_first_point,
            )

        def given(path: Trajectory) -> Trajectory:
            # This makes the last point the predecessor of the first, whose transition is then replaced.
            return Trajectory(
                *map(
                    flat_at_first_point,
                    self.euler_transition(p, _previous_points(path, path)),
                    starting_path,
                )
            )

        return Sequential(given, starting_path, self.steps)

    def step(self, p: Values, state: Trajectory, year: Values) -> Distribution:
        """Return the distribution of next year's trajectory, which continues from this one's last point."""
        return Sequential(
            lambda x: self.euler_transition(p, _previous_points(state, x)), state, self.steps
        )

    def log_catch(self, p: Values, state: Trajectory) -> Array:
        """Return the log of the year's predicted catch, the sum of F B dt with dt = 1 / steps."""
        return jnp.log(p["K"]) + jnp.log(jnp.exp(state.log_depletion + state.log_f).mean())

    def observe(
        self, p: Values, state: Trajectory, following: Trajectory, year: Values
    ) -> dict[str, Distribution]:
        """Return the distributions of the log catch and the log indices.

        An index is I = q B with lognormal error, with B at the survey's `step`, from 0 to `steps` - 1.
        `build.on_grid` has moved each survey to the nearest step, which may be the first of the next year.
        """
        at_survey_step = year["step"][..., None] == np.arange(self.steps, dtype=float)
        log_biomass = jnp.log(p["K"]) + jnp.where(at_survey_step, state.log_depletion, 0.0).sum(-1)
        return {
            "log_catch": Normal(self.log_catch(p, state), p["catch_sd"]),
            "log_index": Normal(jnp.log(p["q"]) + log_biomass, year["sd_factor"] * p["index_sd"]),
        }

    def series(self, p: Values, state: Trajectory, year: Values) -> Values:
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

    def guess(self, p: Values, year: Values) -> Trajectory:
        """Return the optimiser's first guess of a year: B = K / 2, with the F that takes the catch.

        For this guess alone, a missing catch is taken as half of MSY.
        """
        log_catch = jnp.where(
            jnp.isnan(year["log_catch"]), jnp.log(p["MSY_deterministic"] / 2), year["log_catch"]
        )
        return Trajectory(
            jnp.full(self.steps, jnp.log(0.5)),
            jnp.full(self.steps, log_catch - jnp.log(p["K"] / 2)),
        )


def _previous_points(last: Trajectory, path: Trajectory) -> Trajectory:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[-1:], b[:-1]]), last, path)
