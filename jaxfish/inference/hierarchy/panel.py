"""A panel: problems of one form, stacked, with their hierarchical priors and initial values."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfish.inference.hierarchy.links import Links, Thetas
from jaxfish.inference.problem import PriorTerm, Problem

_BLOCKS = 2, 8, 4  # links, effects and levels are padded to multiples of these


class Panel(NamedTuple):
    """The stacked problems of a joint fit, with their links and initial values.

    Members past `size` are padding. Where `thetas` or `states` is NaN, the member's own initial value is
    used.
    """

    members: Problem
    size: int | Array
    links: Links
    thetas: Thetas
    states: Float[np.ndarray | Array, "member year"]
    slack: float | Array = 1.0  # a factor on the tolerances


def stacked(trees: Sequence[PyTree], spare: int = 0) -> PyTree:
    """Stack trees along a new first axis, and pad that with `spare` copies of the first tree."""
    return jax.tree.map(lambda *leaves: np.array(leaves + leaves[:1] * spare), *trees)


def _forms(problem: Problem) -> dict[Hashable, PriorTerm]:
    """Key a problem's priors by their structure and shapes, and by a count among those that are the same."""
    by_form, seen = dict[Hashable, PriorTerm](), Counter[Hashable]()
    for prior in problem.prior_terms:
        leaves, tree = jax.tree.flatten(prior)
        form = tree, *map(np.shape, leaves)
        by_form[form, seen[form]] = prior
        seen[form] += 1
    return by_form


def alike(problems: Sequence[Problem]) -> list[Problem]:
    """Give problems one form, by adding to each, switched off, the priors and parameters of the others."""
    forms = [*map(_forms, problems)]
    idle = {
        form: dataclasses.replace(x, where=np.zeros_like(x.where))
        for each in forms
        for form, x in each.items()
    }
    held = {
        name: dataclasses.replace(x, free=np.zeros_like(x.free))
        for problem in problems
        for name, x in problem.fixed_effects.items()
    }
    return [
        dataclasses.replace(
            problem,
            prior_terms=tuple(sorted((idle | each).values(), key=lambda x: x.quantity)),
            fixed_effects=held | problem.fixed_effects,
        )
        for problem, each in zip(problems, forms, strict=True)
    ]


def size_of(problem: Problem) -> int:
    """Return the length of a problem's theta."""
    return sum(np.size(x.free) for x in problem.fixed_effects.values())


def theta_of(problem: Problem) -> np.ndarray:
    """Return a problem's initial theta. Every parameter must be constrained to be positive."""
    free_parameters = sorted(problem.fixed_effects.items())
    logs = [np.log(np.where(x.free, problem.values[name], 1.0)) for name, x in free_parameters]
    return np.concatenate(logs, axis=None)


def blank_links(members: int, size: int, counts: Sequence[int] = (0, 0, 0)) -> Links:
    """Return links with none in force, and with room for `counts` links, effects and levels."""
    h, m, d = (max(1, -(-x // block)) * block for x, block in zip(counts, _BLOCKS, strict=True))
    by_member = (members, h, size), (members, h), (members, h, m), (members, h, d)
    return Links._make(np.zeros(x) for x in (*by_member, (m, d), (m,), (m,), (d,)))


def panel_of(problems: Sequence[Problem], links: Links | None = None, room: int = 0) -> Panel:
    """Stack problems that are `alike` into a panel, padded to `room` members."""
    count, first = len(problems), problems[0]
    spare = max(room - count, 0)
    links = blank_links(count, size_of(first)) if links is None else links
    by_member = (np.concatenate([x, np.zeros((spare, *x.shape[1:]))]) for x in links[:4])
    shapes = size_of(first), len(first.columns["year"])
    thetas, states = (np.full((count + spare, size), np.nan) for size in shapes)
    members = stacked(problems, spare)
    return Panel(members, count, Links._make([*by_member, *links[4:]]), thetas, states)
