"""Newton's method on a panel, in time that is linear in its members.

The shared effects' step is found first. Each member then moves towards its new prior means (its centres)
with its own damping and step length, so that a difficult one does not hold the others back.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxfish.backend.fusion import kept
from jaxfish.inference import dense, parameters
from jaxfish.inference.density import Density
from jaxfish.inference.estimate import HessianSummary
from jaxfish.inference.execution import choose
from jaxfish.inference.hierarchy.joint import Joint
from jaxfish.inference.hierarchy.links import ByLink, Effects, Links, Thetas
from jaxfish.inference.hierarchy.members import Local, Marginal
from jaxfish.inference.hierarchy.panel import Panel
from jaxfish.inference.optimise import DISTANCE, TOLERANCE, Point
from jaxfish.inference.problem import Problem
from jaxfish.inference.riccati.stages import row_of, with_row

MOST_TURNS, MOST_STALLS = 100, 4
REACH = 1.0  # the longest move in any parameter
FIRST_DAMPING = 1.0  # it goes up and down by tens
_TRIALS = 12


class Member(NamedTuple):
    """The state of one member's search. `hessian` and `inverse` include its links, at given effects."""

    local: Local
    hessian: Float[Array, "n n"]
    inverse: Float[Array, "n n"]  # over the `movable` elements
    movable: Bool[Array, " n"]
    pivots: Float[Array, " n"]
    damping: Array
    stalls: Array  # turns in a row without a step
    turns: Array


class Search(NamedTuple):
    """The state of a panel's search, with the next step. Arrays are by member, except the effects'."""

    members: Member
    effects: Effects  # the best for these members
    border: dense.Inverse  # their covariance
    gains: Float[Array, "member link fixed"]  # how a member's best parameters move with its centres
    slopes: Thetas
    decrements: Array  # each member's own, and the effects'
    centres: ByLink  # to move towards
    steps: Thetas
    going: Array
    objective: Array
    trust: Array  # the share of the effects' step that is taken


def member(tree: PyTree, i: Array) -> PyTree:
    """Return member `i` of a stacked tree."""
    return jax.tree.map(partial(row_of, t=i), tree)


def _turn(problem: Problem, old: Member, step: Array, *link: Array) -> Member:
    """Do one iteration for one member: a backtracking line search along `step`, and then the Hessian."""
    density, box, local = Density(problem), parameters.box(problem.fixed_effects), old.local
    engine = (Joint if density.random_states and not problem.integrate else Marginal)(density)
    (rows, offsets, weights, centres), fresh = link, old.turns == 0
    x = jnp.clip(jnp.where(jnp.isnan(local.point.x), density.theta, local.point.x), *box)
    local = local._replace(point=local.point._replace(x=x))

    def miss(x: Array) -> Array:
        return jnp.where(fresh, 0.0, dense.apply(rows, x) + offsets - centres)

    def merit(point: Point) -> Array:
        return point.value + (weights * miss(point.x) ** 2).sum() / 2

    def slope(point: Point) -> Array:
        return point.gradient + dense.apply(rows.T, weights * miss(point.x))

    before, gain = merit(local.point), local.decrement - (step * slope(local.point)).sum()

    def trial(state: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        _, length, count, _ = state
        length *= jnp.where(count > 0, 0.35, 1.0)
        point = engine.moved(local, jnp.clip(x + length * step, *box) - x, length)
        rounding = 1e-11 * (100 + jnp.abs(point.value))
        lower = jnp.isfinite(point.value) & (
            merit(point) <= before + rounding - 1e-4 * length * gain
        )
        return point, length, count + 1, lower | fresh

    initial = jnp.minimum(REACH / jnp.abs(step).max(), 1.0), jnp.zeros((), int), jnp.array(False)
    point, length, count, lower = lax.while_loop(
        lambda state: ~state[3] & (state[2] < _TRIALS), trial, (local.point, *initial)
    )
    # A step that ends on a bound must not miss it by rounding.
    aimed = jnp.clip(x + length * step, *box)
    local = engine.expand_at(choose(lower, point._replace(x=aimed), local.point))

    damping = jnp.where(
        count == 1, old.damping / 10 * (old.damping > FIRST_DAMPING / 5), old.damping
    )
    damping = jnp.where(length < 0.1, jnp.maximum(10 * old.damping, FIRST_DAMPING), damping)
    hessian = local.hessian + (weights[:, None, None] * rows[:, :, None] * rows[:, None]).sum(0)
    movable, eye = box.movable(local.point._replace(gradient=slope(local.point))), jnp.eye(len(x))
    both = movable & movable[:, None]
    reduced = kept(jnp.where(both, hessian + damping * eye, eye))
    inverse, pivots, _ = dense.sweep(reduced, jnp.diagonal(reduced), gently=True)
    stalls = jnp.where(lower, 0, old.stalls + 1)
    inverse = jnp.where(both & jnp.isfinite(inverse).all(), inverse, 0.0)
    return Member(local, hessian, inverse, movable, pivots, damping, stalls, old.turns + 1)


def _planned(panel: Panel, given: Array, members: Member, last: Search) -> Search:
    """Plan the next step: put the effects at their optimum, with covariance `given`, and eliminate them."""
    links, local = panel.links, members.local
    real = jnp.arange(len(members.turns)) < panel.size
    sound = real & jnp.isfinite(local.point.value + local.point.gradient.sum(1))
    weights, thetas = links.weights, jnp.nan_to_num(local.point.x)
    pulls = links.sum_by_effect(weights * links.values(thetas)) + links.precisions * links.means
    effects = dense.apply(given, pulls)
    centres = links.centres(effects)
    pulls = weights * (links.values(thetas) - centres)
    slopes = local.point.gradient + (links.rows * pulls[..., None]).sum(1)
    usable = jnp.where(sound[:, None] & members.movable, slopes, 0.0)

    weighted = weights[..., None] * links.rows
    gains = dense.apply(members.inverse[:, None], weighted)
    border = links.border(_diagonals(weights) - dense.apply(gains[:, None], weighted))
    pull = -links.sum_by_effect(dense.apply(gains, usable))
    step = dense.apply(border.inverse, pull)
    member_steps = dense.apply(members.inverse, usable)
    decrements = (member_steps * usable).sum(1) + local.decrement + (step * pull).sum()

    objective = jnp.where(real, local.point.value, 0.0).sum() + links.nll(thetas, effects)
    rose = objective > last.objective + 1e-6
    trust = jnp.where(rose, last.trust / 4, jnp.minimum(2 * last.trust, 1.0))
    move = links.centres(trust * step)
    move *= jnp.minimum(REACH / jnp.abs(move).max(), 1.0)
    steps = (gains * move[..., None]).sum(1) - member_steps

    level = jnp.abs(usable).max(1) < panel.slack * TOLERANCE
    level &= (decrements < panel.slack**2 * DISTANCE) & (members.damping == 0)
    able = members.turns < jnp.minimum(panel.members.plan.budget, MOST_TURNS)
    going = sound & able & ~level & (members.stalls < MOST_STALLS)
    fields = effects, border, gains, slopes, decrements, centres + move, steps, going
    return Search(members, *fields, objective, trust)


def _diagonals(weights: Float[Array, "member link"]) -> Float[Array, "member link link"]:
    return weights[..., None] * jnp.eye(weights.shape[1])


def _begun(panel: Panel, border: dense.Inverse) -> Search:
    links, (count, size) = panel.links, panel.thetas.shape
    still, none, far = jnp.zeros((count, size)), jnp.zeros(count), jnp.full((), jnp.inf, float)
    square, no = jnp.zeros((count, size, size)), jnp.zeros(count, bool)
    point = Point(jnp.asarray(panel.thetas), none + far, still, panel.states)
    dmode_dtheta = jnp.zeros((count, size, panel.states.shape[1]))
    local = Local(point, square, dmode_dtheta, dmode_dtheta[:, 0], none, no)
    zero = jnp.zeros(count, int)
    members = Member(local, square, square, still > 0, still + 1, none, zero, zero)
    going = jnp.arange(count) < panel.size
    fields = links.means, border, 0 * links.rows, still, none, links.offsets, still, going
    return Search(members, *fields, far, jnp.ones(()))


def minimise(panel: Panel) -> Search:
    """Search until each member's gradient is within the tolerance, or the member can go no further."""
    panel = jax.tree.map(jnp.asarray, panel)
    links: Links = panel.links
    given = links.border(_diagonals(weights := links.weights))

    def sweep(search: Search) -> Search:
        order = jnp.arange(len(search.going))

        def each(state: tuple[Array, Member]) -> tuple[Array, Member]:
            i, members = state
            link = links.rows, links.offsets, weights, search.centres
            new = _turn(*member((panel.members, members, search.steps, *link), i))
            return after(i), jax.tree.map(partial(with_row, t=i), members, new)

        def after(i: Array | int) -> Array:
            return jnp.where(search.going & (order > i), order, len(order)).min()

        _, members = lax.while_loop(lambda x: x[0] < len(order), each, (after(-1), search.members))
        return _planned(panel, given.inverse, members, search)

    return lax.while_loop(lambda search: search.going.any(), sweep, _begun(panel, given))


def _from_centres(
    links: Links, search: Search, gains: Float[Array, "member link n"]
) -> Float[Array, "member n n"]:
    """Return the covariance that the effects give to values with derivatives `gains` in the centres."""
    spread = dense.apply(search.border.inverse, links.design)
    centres = dense.apply(spread[:, None], links.design)
    half = (centres[..., None] * gains[:, None]).sum(2)
    return (gains[..., None] * half[:, :, None]).sum(1)


def covariances(links: Links, search: Search) -> Float[Array, "member fixed fixed"]:
    """Return the covariance of each member's parameters, including the uncertainty of the effects."""
    return search.members.inverse + _from_centres(links, search, search.gains)


def scores(links: Links, search: Search) -> Float[Array, " level"]:
    """Return the objective's slope in each log SD, averaged over the normal approximation to all else.

    By Fisher's identity that is the slope of the marginal negative log-likelihood. The slope of the
    Laplace approximation to it has one more term, which draws an SD to wherever a member's Hessian is
    nearly singular.
    """
    eye, effects = jnp.eye(links.weights.shape[1]), search.effects
    gains = dense.apply(links.rows[:, None], search.gains) - eye
    variances = (dense.apply(search.members.inverse[:, None], links.rows) * links.rows).sum(2)
    variances += (_from_centres(links, search, gains) * eye).sum(2)
    deviations = links.values(jnp.nan_to_num(search.members.local.point.x)) - links.centres(effects)
    by_link = 1 - links.weights * (deviations**2 + variances)
    shared = 1 - links.precisions * (
        (effects - links.means) ** 2 + jnp.diagonal(search.border.inverse)
    )
    return (links.own_levels * by_link[..., None]).sum((0, 1)) + dense.apply(links.levels.T, shared)


def final_points(links: Links, search: Search) -> tuple[Point, HessianSummary]:
    """Return each member's final point, and the summaries of its Hessian for the convergence checks."""
    members = search.members
    definite = members.local.definite & (members.pivots > 0).all(1) & (members.damping == 0)
    definite &= (search.border.pivots > 0).all()
    eye = jnp.eye(search.slopes.shape[1])
    variance, diagonal = ((x * eye).sum(2) for x in (covariances(links, search), members.hessian))
    point = members.local.point._replace(gradient=jnp.asarray(search.slopes))
    return point, HessianSummary(definite, variance, variance * diagonal, search.decrements)
