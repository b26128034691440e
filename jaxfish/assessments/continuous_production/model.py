"""Pella-Tomlinson production in continuous time (Pedersen and Berg 2017), in Euler steps.

dB = (g(B / K) - F) B dt + process_sd B dW,    d log F = f_sd dV
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, Normal

from jaxfish.biology.surplus import depletion_at_msy, growth_rate
from jaxfish.inference.model import Equations, Values
from jaxfish.inference.sequential import Flat, Sequential

POINTS = "MSY", "BMSY", "FMSY"


class Path(NamedTuple):
    """The state: a year's course, from its first instant to one step before its end."""

    log_depletion: Float[Array, " step"]  # log(B / K)
    log_f: Float[Array, " step"]


class ContinuousProduction(Equations):
    """The data are `log_catch` by year and, by year and series, `log_index`, the `step` that it was
    taken at, and the `sd_factor` on its error.
    """

    steps: int = eqx.field(static=True)
    stochastic: Any  # whether reference points allow for the process error
    observed = ("log_catch", "log_index")
    _diffuse = _bulky = True

    def derive(self, p: Values) -> Values:
        """Reference points. The stochastic ones (Bordet and Rivest 2014) are used only if positive."""
        n, m, variance = p["shape"], p["MSY_deterministic"], p["process_sd"] ** 2
        b = p["K"] * depletion_at_msy(n)
        f = m / b
        noisy = {
            "MSY": m * (1 - n / 2 * variance / (f * (2 - f))),
            "BMSY": b * (1 - (1 + f * (n - 2) / 2) * variance / (f * (2 - f) ** 2)),
            "FMSY": f - (n - 1) * (1 - f) * variance / (2 - f) ** 2,
        }
        usable = (self.stochastic > 0) & (f < 2) & (jnp.stack([*noisy.values()]) > 0).all()
        return {
            x: jnp.where(usable, noisy[x], plain)
            for x, plain in zip(POINTS, (m, b, f), strict=True)
        } | {
            "BMSY_deterministic": b,
            "FMSY_deterministic": f,
            "r": n * f,
            "alpha": p["index_sd"] / p["process_sd"],
            "beta": p["catch_sd"] / p["f_sd"],
            "_effort_sd": jnp.array(0.2),  # there is none, but SPiCT's objective counts its prior
        }

    def moved(self, p: Values, before: Path) -> Path:
        """The distribution of each point, from the one a step before it."""
        growth = growth_rate(before.log_depletion, p["r"], p["shape"])
        drift, root = growth - jnp.exp(before.log_f) - p["process_sd"] ** 2 / 2, self.steps**-0.5
        return Path(
            Normal(before.log_depletion + drift * (1 / self.steps), root * p["process_sd"]),
            Normal(before.log_f, root * p["f_sd"]),
        )

    def initial(self, p: Values) -> Distribution:
        """Only priors inform the first point."""
        first, usual = np.arange(self.steps) == 0, self.guess(p, {"log_catch": jnp.array(jnp.nan)})

        def loosened(law: Normal, guess: Array) -> Flat:
            return Flat(jnp.where(first, guess, law.loc), jnp.where(first, 10.0, law.scale), first)

        def given(path: Path) -> Path:
            return Path(*map(loosened, self.moved(p, _before(path, path)), usual))

        return Sequential(given, usual, self.steps)

    def step(self, p: Values, state: Path, year: Values) -> Distribution:
        """Next year's course goes on from this one's last point."""
        return Sequential(lambda x: self.moved(p, _before(state, x)), state, self.steps)

    def log_catch(self, p: Values, state: Path) -> Array:
        """Of the sum of F B dt."""
        return jnp.log(p["K"]) + jnp.log(jnp.exp(state.log_depletion + state.log_f).mean())

    def observe(
        self, p: Values, state: Path, following: Path, year: Values
    ) -> dict[str, Distribution]:
        """I = q B, at the step nearest to the survey."""
        then = year["step"][..., None] == np.arange(self.steps, dtype=float)
        log_biomass = jnp.log(p["K"]) + jnp.where(then, state.log_depletion, 0.0).sum(-1)
        return {
            "log_catch": Normal(self.log_catch(p, state), p["catch_sd"]),
            "log_index": Normal(jnp.log(p["q"]) + log_biomass, year["sd_factor"] * p["index_sd"]),
        }

    def series(self, p: Values, state: Path, year: Values) -> Values:
        """At the first instant of the year, and then over the whole of it."""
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
        """Half of K, with the F that takes the year's catch from it, or else half of MSY."""
        catch = jnp.where(
            jnp.isnan(year["log_catch"]), jnp.log(p["MSY_deterministic"] / 2), year["log_catch"]
        )
        return Path(
            jnp.full(self.steps, jnp.log(0.5)), jnp.full(self.steps, catch - jnp.log(p["K"] / 2))
        )


def _before(last: Path, path: Path) -> Path:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[-1:], b[:-1]]), last, path)
