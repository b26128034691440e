"""The posterior of a panel, by the same sampler as that of one problem.

The parameters, effects and log SDs share one dense reparameterisation, and each member's states have
their own `guide`. Where an SD is estimated, the deviations of its level are scaled with it as far as the
data leave them free, so that the sampler meets no funnel.
"""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions import Distribution

from jaxfish.inference.dense import apply
from jaxfish.inference.density import Density, nll
from jaxfish.inference.frozen import Frozen, freeze
from jaxfish.inference.hierarchy.fit import PanelFit
from jaxfish.inference.hierarchy.links import Links
from jaxfish.inference.hierarchy.panel import stacked
from jaxfish.inference.posterior import reparameterise
from jaxfish.inference.posterior.chains import Chains, SamplerOptions, Space, Trace
from jaxfish.inference.posterior.coordinates import Effects, Reparameterisation, effects_at
from jaxfish.inference.posterior.mixing import Mixing, mixing
from jaxfish.inference.posterior.result import Posterior
from jaxfish.inference.posterior.sample import Task
from jaxfish.inference.problem import Problem

_UNSURE = 0.7  # the SD that a log SD begins with, if its mode gave none


class _Message(NamedTuple):
    """The Gaussian likelihood that the data give some values, in the normal approximation at the mode."""

    precision: np.ndarray | Array
    pull: np.ndarray | Array  # the precision times the mean

    def carried(self, value: np.ndarray | Array, usual: tuple, now: tuple) -> tuple[Array, Array]:
        """Move a value to the same posterior quantile under another prior. Also return the log Jacobian.

        `usual` and `now` are the mean and precision of the old prior and of the new one.
        """
        totals = [
            jnp.where(x + self.precision > 0, x + self.precision, 1.0) for _, x in (usual, now)
        ]
        old, new = (
            (mean * x + self.pull) / total
            for (mean, x), total in zip((usual, now), totals, strict=True)
        )
        stretch = jnp.sqrt(totals[0] / totals[1])
        return new + (value - old) * stretch, jnp.log(stretch)


def _message(
    value: np.ndarray, variance: np.ndarray, mean: np.ndarray | Array, precision: np.ndarray
) -> _Message:
    from_data = np.maximum(1 / np.where(variance > 0, variance, np.inf) - precision, 0.0)
    return _Message(from_data, (from_data + precision) * value - precision * mean)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PanelReparameterisation:
    """A panel's reparameterisation: `centre + root @ y` gives the parameters, effects and log SDs.

    The rest of a position holds the states' innovations.
    """

    centre: Float[np.ndarray | Array, " n"]
    root: Float[np.ndarray | Array, "n n"]
    members: Reparameterisation  # stacked, without centres or roots
    random: Float[np.ndarray | Array, "member state"]  # 1 for each innovation that is sampled
    links: Links
    follows: Float[
        np.ndarray | Array, "member fixed link"
    ]  # how parameters move with their linked values
    own: _Message
    shared: _Message
    priors: dict[int, Frozen]  # of the estimated SDs, by level

    @property
    def moving(self) -> Bool[np.ndarray | Array, " n"]:
        """A mask of the coordinates that are sampled."""
        parts = (self.root != 0).any(0), self.random.ravel() > 0
        return parts[0].__array_namespace__().concat(parts)

    def _shared(self, y: Array) -> tuple[Array, Array, Links, Array]:
        usual, shape = self.links, self.members.theta.shape
        x = self.centre + apply(self.root, y[: len(self.centre)])
        thetas, raw, log_sds = jnp.split(x, [math.prod(shape), math.prod(shape) + len(usual.means)])
        thetas = thetas.reshape(shape)
        if not self.priors:
            return thetas, raw, usual, jnp.zeros(())
        links, before = usual._replace(log_sds=log_sds), usual.values(thetas)
        effects, by_effects = self.shared.carried(
            raw, (usual.means, usual.precisions), (usual.means, links.precisions)
        )
        after, by_values = self.own.carried(
            before, (usual.centres(raw), usual.weights), (usual.centres(effects), links.weights)
        )
        by_values = jnp.where((self.follows != 0).any(1), by_values, 0.0)
        thetas += apply(self.follows, after - before)
        return thetas, effects, links, by_effects.sum() + by_values.sum()

    def locator(self, problems: Problem) -> Callable[[Array], tuple[dict[str, Array], Array]]:
        """Return a function that gives all the effects at a position, and its negative log density."""

        def each(
            problem: Problem, reparam: Reparameterisation, x: Array
        ) -> tuple[Array, Array, Array]:
            density = Density(problem)
            theta, latent, log_jacobian = effects_at(density, reparam, x)
            return theta, latent.chain, density(theta, latent) - log_jacobian

        def located(y: Array) -> tuple[dict[str, Array], Array]:
            thetas, effects, links, log_jacobian = self._shared(y)
            x = jnp.hstack([thetas, y[len(self.centre) :].reshape(self.random.shape)])
            thetas, chains, energies = jax.vmap(each)(problems, self.members, x)
            energy = energies.sum() + links.nll(thetas, effects) - log_jacobian
            for level, frozen in self.priors.items():
                prior, sd = frozen.thaw(), jnp.exp(links.log_sds[level])
                energy += jnp.where(prior.support(sd), nll(prior, sd) - jnp.log(sd), jnp.inf)
            border = jnp.append(effects, links.log_sds)
            return {"theta": thetas, "chain": chains, "border": border}, energy

        return located


def _bare(reparam: Reparameterisation) -> Reparameterisation:
    return dataclasses.replace(reparam, centre=np.zeros(0), root=np.zeros((0, 0)))


def _at_mode(
    fit: PanelFit, priors: Mapping[int, Distribution], effects: Effects
) -> PanelReparameterisation:
    links, each = fit.links, [reparameterise.at_mode(x, x.problem, effects) for x in fit.members]
    thetas = np.array([x.theta for x in each])
    (count, size), shared = thetas.shape, len(links.means)
    roots = np.array([x.root[:size, :size] for x in each])
    weights, precisions = np.asarray(links.weights), np.asarray(links.precisions)
    across = roots @ roots.mT @ links.rows.mT
    variances, gains = links.rows @ across, across * weights[:, None] @ links.design

    used = np.asarray(links.design.any((0, 1)))
    information = (np.eye(weights.shape[1]) - variances * weights[:, None]) * weights[..., None]
    hessian = (links.design.mT @ information @ links.design).sum(0) + np.diag(precisions + ~used)
    border = reparameterise.power(hessian, -0.5) * used * used[:, None]
    errors = np.sqrt(np.diagonal(fit.log_sds.covariance))
    sds = [(x or _UNSURE) * (level in priors) for level, x in enumerate(errors)]

    first = count * size
    root = np.diag(np.append(np.zeros(first + shared), sds))
    for i, member_root in enumerate(roots):
        root[i * size : (i + 1) * size, i * size : (i + 1) * size] = member_root
    root[: first + shared, first : first + shared] = np.vstack([*gains @ border, border])
    values, centres = map(np.asarray, (links.values(thetas), links.centres(fit.effects.values)))
    return PanelReparameterisation(
        np.concatenate([thetas.ravel(), fit.effects.values, links.log_sds]),
        root,
        stacked([*map(_bare, each)]),
        np.array([x.moving[size:] for x in each], float),
        links,
        across @ np.linalg.pinv(variances, hermitian=True),
        _message(values, np.diagonal(variances, 0, 1, 2), centres, weights),
        _message(fit.effects.values, (border**2).sum(1), links.means, precisions),
        {level: freeze(x) for level, x in priors.items()},
    )


def _recentred(
    reparam: PanelReparameterisation, thetas: np.ndarray, chains: np.ndarray
) -> PanelReparameterisation:
    each = (jax.tree.map(lambda x, i=i: x[i], reparam.members) for i in range(thetas.shape[1]))
    members = [reparameterise.recentre(x, thetas[:, i], chains[:, i]) for i, x in enumerate(each)]
    return dataclasses.replace(reparam, members=stacked(members))


@dataclasses.dataclass(frozen=True)
class PanelPosterior:
    """The posterior of a panel, with the convergence checks of its members and of what they share."""

    members: list[Posterior]
    trace: Trace
    effort: SamplerOptions

    @cached_property
    def mixing(self) -> Mixing:
        """R-hat and the effective sample sizes of the shared effects, and then of the log SDs."""
        return mixing([self.trace["border"]])[0]

    @property
    def _own_ess(self) -> float:
        return float(np.nanmin([self.mixing.ess_bulk, self.mixing.ess_tail], initial=np.inf))

    @property
    def sound(self) -> bool:
        """Whether the chains have mixed in the shared effects and the log SDs."""
        rhat = np.nanmax(self.mixing.rhat, initial=0.0)
        return bool(rhat < self.effort.rhat and self._own_ess > self.effort.ess)

    @property
    def ess(self) -> float:
        """The smallest effective sample size, among the members and what they share."""
        return min(self._own_ess, *(x.ess for x in self.members))

    @property
    def mixed(self) -> bool:
        """Whether the chains have mixed in every member and in what they share."""
        return self.sound and all(x.mixed for x in self.members)

    smooth = property(lambda self: self.members[0].smooth)
    converged = property(lambda self: self.members[0].converged)
    transitions = property(lambda self: self.members[0].transitions)


class PanelTask(NamedTuple):
    """A panel's posterior to be sampled, starting from the joint fit at its mode."""

    mode: PanelFit
    priors: Mapping[int, Distribution]
    flats: Sequence[dict[str, np.ndarray]]
    private: Collection[str] = ()
    stream: int = 0

    def space(self, effort: SamplerOptions) -> Space:
        """Return the stacked problems and their reparameterisation. All chains start about the mode."""
        problems = stacked([x.problem for x in self.mode.members])
        return Space(
            problems, _at_mode(self.mode, self.priors, effort.first_effects), [], _recentred
        )

    def found(
        self, chains: Chains, trace: Trace, thin: int, seed: int, workers: int | None
    ) -> PanelPosterior:
        """Return the posterior of the draws so far. No member counts as converged unless all have."""
        whole, company = (
            PanelPosterior([], trace, chains.effort),
            list[Posterior | PanelPosterior](),
        )
        for i, (fit, flat) in enumerate(zip(self.mode.members, self.flats, strict=True)):
            member_trace = trace | {name: trace[name][:, :, i] for name in ("theta", "chain")}
            member_trace["border"] = trace["border"][..., :0]
            task = Task(fit, flat, i, self.private)
            whole.members.append(
                task.found(chains, member_trace, thin, seed, workers, fit.problem, company)
            )
        company += [whole, *whole.members]
        return whole
