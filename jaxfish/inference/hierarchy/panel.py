"""A panel: problems of one form, stacked, with their links and where each search begins."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxfish.inference.hierarchy.links import Links, Thetas
from jaxfish.inference.problem import Belief, Problem

_BLOCKS = 2, 8, 4  # links, effects and levels are padded to multiples of these


class Panel(NamedTuple):
    """Members past `count` are padding. A start that is NaN is the member's own."""

    members: Problem
    count: Any
    links: Links
    thetas: Thetas
    states: Float[Any, "member year"]
    slack: Any = 1.0  # a factor on the tolerances


def stacked(trees: Sequence[PyTree], spare: int = 0) -> PyTree:
    """Along a new first axis, which ends with `spare` copies of the first."""
    return jax.tree.map(lambda *leaves: np.array(leaves + leaves[:1] * spare), *trees)


def _forms(problem: Problem) -> dict[Hashable, Belief]:
    found, seen = dict[Hashable, Belief](), Counter[Hashable]()
    for belief in problem.beliefs:
        leaves, tree = jax.tree.flatten(belief)
        form = tree, *map(np.shape, leaves)
        found[form, seen[form]] = belief
        seen[form] += 1
    return found


def alike(problems: Sequence[Problem]) -> list[Problem]:
    """Each with the priors and unknowns that only the others have, switched off."""
    own = [*map(_forms, problems)]
    idle = {
        form: dataclasses.replace(x, where=np.zeros_like(x.where))
        for each in own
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
            beliefs=tuple(sorted((idle | each).values(), key=lambda x: x.quantity)),
            fixed_effects=held | problem.fixed_effects,
        )
        for problem, each in zip(problems, own, strict=True)
    ]


def size_of(problem: Problem) -> int:
    """The length of its theta."""
    return sum(np.size(x.free) for x in problem.fixed_effects.values())


def theta_of(problem: Problem) -> np.ndarray:
    """Its start, if every parameter is positive."""
    unknowns = sorted(problem.fixed_effects.items())
    logs = [np.log(np.where(x.free, problem.values[name], 1.0)) for name, x in unknowns]
    return np.concatenate(logs, axis=None)


def blank_links(members: int, size: int, counts: Sequence[int] = (0, 0, 0)) -> Links:
    """With room for so many links, effects and levels, and none in force."""
    h, m, d = (max(1, -(-x // block)) * block for x, block in zip(counts, _BLOCKS, strict=True))
    own = (members, h, size), (members, h), (members, h, m), (members, h, d)
    return Links._make(np.zeros(x) for x in (*own, (m, d), (m,), (m,), (d,)))


def panel_of(problems: Sequence[Problem], links: Links | None = None, room: int = 0) -> Panel:
    """Of problems that are `alike`, padded to `room` members."""
    count, first = len(problems), problems[0]
    spare = max(room - count, 0)
    links = blank_links(count, size_of(first)) if links is None else links
    own = (np.concatenate([x, np.zeros((spare, *x.shape[1:]))]) for x in links[:4])
    shapes = size_of(first), len(first.columns["year"])
    thetas, states = (np.full((count + spare, size), np.nan) for size in shapes)
    members = stacked(problems, spare)
    return Panel(members, count, Links._make([*own, *links[4:]]), thetas, states)
