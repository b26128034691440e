"""Fit a panel from the host: choose initial values, estimate the SDs, and give each member a `Fit`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from numpyro.distributions import Distribution

from jaxfish.backend.compiler import Outputs
from jaxfish.backend.programs import Program
from jaxfish.inference import dense
from jaxfish.inference.density import HALF_LOG_2PI, Density
from jaxfish.inference.estimate import SAME_OBJECTIVE, HessianSummary, fit_outputs
from jaxfish.inference.fit import Fit, best_of
from jaxfish.inference.hierarchy import scoring, search
from jaxfish.inference.hierarchy.links import Links
from jaxfish.inference.hierarchy.members import latent_of
from jaxfish.inference.hierarchy.panel import Panel, panel_of
from jaxfish.inference.optimise import Minimum, Point
from jaxfish.inference.problem import Problem

ROOM = 4  # members are padded to a multiple of this
_TIGHT = 1e-2  # the slack that leaves the SDs' scores smooth enough for differences
_NUDGE = 1e-5


def _search(panel: Panel) -> dict[str, PyTree]:
    end = search.minimise(panel)
    members, (point, hessian_summary) = end.members, search.final_points(panel.links, end)
    count = members.movable.sum() + (panel.links.design.sum((0, 1)) > 0).sum()
    volume = (jnp.log(members.pivots).sum() + jnp.log(end.border.pivots).sum()) / 2
    by_member = {
        "hessian": members.hessian,
        "dmode_dtheta": members.local.dmode_dtheta,
        "turns": members.turns,
    }
    by_member |= {"covariance": search.covariances(panel.links, end)}
    return {
        "members": by_member | point._asdict() | hessian_summary._asdict(),
        "effects": end.effects,
        "covariance": end.border.inverse,
        "objective": end.objective,
        "scores": search.scores(panel.links, end),
        "marginal": end.objective + volume - count * HALF_LOG_2PI,
    }


def _describe(case: tuple[Problem, dict[str, PyTree]]) -> dict[str, PyTree]:
    problem, end = case
    density, covariance = Density(problem), end["covariance"]
    point = Point(end["x"], end["value"], end["gradient"], latent_of(density, end["carried"]))
    chain = end["dmode_dtheta"][..., None][..., : point.carried.chain.shape[1]]
    dmode_dtheta = point.carried._replace(chain=chain, border=jnp.zeros((len(chain), 0)))
    hessian_summary, root = (
        HessianSummary(*(end[name] for name in HessianSummary._fields)),
        covariance,
    )
    if not density.has_latent:
        moving = jnp.diagonal(covariance) > 0
        whole = covariance + jnp.diag(~moving)
        root = (
            moving[:, None] * dense.apply(whole, dense.sweep(whole, jnp.diagonal(whole)).root.T).T
        )
    minimum = Minimum(
        point,
        end["hessian"],
        covariance,
        root,
        hessian_summary.definite,
        dmode_dtheta,
        end["turns"],
    )
    return fit_outputs(density, minimum, hessian_summary)


SEARCH = Program(_search, "the fit of several stocks (once for this size of data)", long=True)
_DESCRIBE = Program(_describe, "their standard errors")


class Shared(NamedTuple):
    """Estimates that the members share, on the unconstrained scale, with their covariance."""

    values: Float[np.ndarray, " n"]
    covariance: Float[np.ndarray, "n n"]


@dataclasses.dataclass(frozen=True)
class PanelFit:
    """The joint fit of a panel. No member counts as converged unless all have, and so have the SDs."""

    members: list[Fit]
    links: Links  # with the SDs as estimated
    effects: Shared
    log_sds: Shared
    objective: float
    gradient: Float[np.ndarray, " level"]  # in the log SDs
    failed: list[int]  # the members at fault
    settled: bool  # whether the SDs are at a checked mode


def _room(count: int) -> int:
    return -(-count // ROOM) * ROOM


def _described(panel: Panel, ends: Outputs, workers: int | None) -> list[Outputs]:
    return _DESCRIBE.along((panel.members, dict(ends)), int(panel.size), workers)


def separately(tasks: Sequence[Sequence[Problem]], workers: int | None = None) -> list[Fit]:
    """Fit each task without links, and return the best of its starts. All the problems must be `alike`."""
    starts = [panel_of(x, None, _room(len(tasks))) for x in zip(*tasks, strict=True)]
    searches = zip(starts, SEARCH.map(starts, workers=workers), strict=True)
    attempts = [_described(panel, outputs["members"], workers) for panel, outputs in searches]
    return [best_of(task[0], [x[i] for x in attempts]) for i, task in enumerate(tasks)]


def _from(panel: Panel, found: Outputs) -> Panel:
    return panel._replace(thetas=found["members"]["x"], states=found["members"]["carried"])


def _is_minimum(panel: Panel, found: Outputs) -> bool:
    members = found["members"]
    fine = members["definite"] & (members["decrement"] < 1e-4)
    return bool(fine[: panel.size].all() and np.isfinite(found["objective"]))


def _best(panels: list[Panel], workers: int | None) -> tuple[Outputs, list[Outputs]]:
    """Search from each panel's start. Return the lowest minimum, and any other minima."""
    every = SEARCH.map(panels, workers=workers)
    minima = [x for x in every if _is_minimum(panels[0], x)]
    objectives = np.nan_to_num([x["objective"] for x in minima or every], nan=np.inf)
    best = (minima or every)[np.argmax(objectives <= objectives.min() + SAME_OBJECTIVE)]
    return best, [x for x in minima if x is not best]


def _rival(own: Outputs, i: int, best: Outputs, other: Outputs) -> Outputs:
    """Describe another minimum of the panel as a rival to the fit of member `i`.

    Only the member that differs most between the two minima gets a different theta.
    """
    apart = other["members"]["x"] - best["members"]["x"]
    most = np.nan_to_num(np.abs(apart)).max(1).argmax() == i
    objective = own["objective"] + other["objective"] - best["objective"]
    theta = own["theta"] + most * apart[i]
    return {"objective": objective, "theta": theta, "converged": True, "floored": False}


def _prior_nll(prior: Distribution, log_sds: np.ndarray) -> np.ndarray:
    """Return a prior's negative log density on the log scale, which is NaN outside its support."""
    sds = np.exp(log_sds)
    return np.where(prior.support(sds), -np.asarray(prior.log_prob(sds)) - log_sds, np.nan)


def _sds(
    panel: Panel, found: Outputs, priors: Mapping[int, Distribution], workers: int | None
) -> tuple[Panel, scoring.Root]:
    """Find the mode of the SDs, with the members' parameters and the shared effects integrated out."""
    levels = [*priors]

    def at(log_sds: np.ndarray, near: Outputs) -> Panel:
        every = panel.links.log_sds.copy()
        every[levels] = log_sds
        return _from(panel, near)._replace(links=panel.links._replace(log_sds=every), slack=_TIGHT)

    def scores(points: np.ndarray, near: Outputs) -> tuple[np.ndarray, list[Outputs]]:
        done = SEARCH.map([at(x, near) for x in points], workers=workers)
        slopes = np.array([x["scores"][levels] * (_is_minimum(panel, x) or np.nan) for x in done])
        for column, x, prior in zip(slopes.T, points.T, priors.values(), strict=True):
            column += (_prior_nll(prior, x + _NUDGE) - _prior_nll(prior, x - _NUDGE)) / (2 * _NUDGE)
        return slopes, done

    end = scoring.solve(scores, np.asarray(panel.links.log_sds)[levels], found)
    return at(end.x, end.found), end


def together(
    problems: Sequence[Problem],
    links: Links,
    priors: Mapping[int, Distribution],
    alone: Sequence[Fit] = (),
    workers: int | None = None,
) -> PanelFit:
    """Fit the problems jointly, under the hierarchical priors `links`.

    Args:
        problems: The members, which must be `alike`. One search starts from their initial values.
        links: The priors that join the members.
        priors: The prior of each SD that is to be estimated, by level.
        alone: The members' separate fits. If they are given, another search starts from them.
        workers: How many workers to use; see `Program.map`.
    """
    panel = panel_of(problems, links, _room(len(problems)))
    thetas, states = panel.thetas.copy(), panel.states.copy()
    for i, fit in enumerate(alone):
        if fit.converged:
            thetas[i], states[i] = fit.outputs["theta"], fit.outputs["latent"]["chain"].sum(1)
    starts = [panel._replace(thetas=thetas, states=states)] * bool(alone) + [panel]
    first, others = _best(starts, workers)
    best = first

    size = len(links.log_sds)
    objective, gradient, settled = float(best["objective"]), np.zeros(size), True
    sd_covariance, from_sds = np.zeros((size, size)), {"x": np.zeros(()), "effects": np.zeros(())}
    if priors:
        panel, end = _sds(panel, best, priors, workers)
        best, settled = end.found, end.converged
        objective = float(best["marginal"] + sum(map(_prior_nll, priors.values(), end.x)))
        gradient[[*priors]], sd_covariance[np.ix_(*[[*priors]] * 2)] = end.score, end.covariance
        from_sds = {
            "x": end.variance(lambda x: x["members"]["x"]),
            "effects": end.variance(lambda x: x["effects"]),
        }
    ends = {**best["members"], "covariance": best["members"]["covariance"] + from_sds["x"]}
    outputs = _described(panel, ends, workers)
    failed = [i for i, x in enumerate(outputs) if not x["converged"]]
    if failed or not settled:
        outputs = [{**member_outputs, "converged": np.array(False)} for member_outputs in outputs]
    return PanelFit(
        [
            Fit(problem, member_outputs, tuple(_rival(member_outputs, i, first, x) for x in others))
            for i, (problem, member_outputs) in enumerate(zip(problems, outputs, strict=True))
        ],
        links._replace(log_sds=panel.links.log_sds),
        Shared(best["effects"], best["covariance"] + from_sds["effects"]),
        Shared(np.asarray(panel.links.log_sds), sd_covariance),
        objective,
        gradient,
        failed,
        settled,
    )
