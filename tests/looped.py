"""Small closed loops that several tests share, and so compile once."""

import jax
import jax.numpy as jnp

import jaxfish

STOCK = {
    "oldest": 8,
    "m": 0.4,
    "growth": {"linf": 50, "k": 0.4, "a": 1e-5},
    "maturity": {"a50": 2.5, "slope": 2},
    "selectivity": {"a50": 2, "slope": 2},
    "steepness": 0.7,
    "sigma_r": [0.3, 0.5],
    "autocorrelation": 0.3,
    "effort": [[2001, 0.1], [2012, 1], [2020, 0.7]],
    "effort_sd": 0.2,
    "depletion": 0.4,
    "catch_equation": "pope",
}
SHORTCUT = {"kind": "shortcut", "cv": 0.3, "autocorrelation": 0.6}
SMALL = {
    "title": "A made-up stock",
    "years": 12,
    "replicates": 10,
    "population": STOCK,
    "scenarios": {"base": {}, "low": {"population": {"depletion": 0.15}}},
    "procedures": {
        "fmsy": {"estimator": SHORTCUT},
        "careful": {"estimator": SHORTCUT, "rule": "forty_ten", "max_decrease": 0.2},
    },
}


def small(**changes):
    return jaxfish.mse(**(SMALL | changes))


class Pair(jaxfish.Population):
    """Two Schaefer stocks under one effort, which stops when either TAC is filled. Fished by quarter."""

    biomass: jax.Array
    r: jax.Array

    @property
    def fmsy(self):
        return self.r / 2

    @property
    def bmsy(self):
        return jnp.full(2, 50.0)

    def catch_at(self, f):
        return f * self.biomass

    def fished(self, catch, key):
        f = jnp.minimum((catch / self.biomass).min(), 0.9) * jnp.ones(2)

        def quarter(b, _):
            return b + (self.r * b * (1 - b / 100) - f * self.biomass) / 4, None

        after = jax.lax.scan(quarter, self.biomass, length=4)[0]
        after *= 1 if key is None else jnp.exp(0.05 * jax.random.normal(key, (2,)))
        year = jaxfish.Outcome(
            self.biomass, f, f * self.biomass, self.bmsy, self.fmsy, self.biomass[None]
        )
        return Pair(after, self.r), year


def pair(key):
    stock = Pair(jnp.array([80.0, 60.0]), jnp.array([0.2, 0.6]))
    return jax.lax.scan(lambda x, k: x.fished(jnp.full(2, 4.0), k), stock, jax.random.split(key, 8))


pair.stocks, pair.first_year = ["slow", "fast"], 2001
