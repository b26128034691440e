"""Compute and cache the omniscient manager's plans.

Scenarios that differ only in their observations or implementation error share a plan.
"""

import dataclasses
import hashlib
import threading
from collections.abc import Hashable, Sequence

import jax
import numpy as np

from jaxfish.backend import settings, user_code
from jaxfish.backend.compiler import Outputs
from jaxfish.backend.programs import Program
from jaxfish.management.loop import World
from jaxfish.management.omniscient import Manager, plan

_PLAN = Program(plan, "the omniscient manager", long=True)
_KEPT = 64  # The scenarios take turns, so a cached plan is wanted again soon or never.
_recent: dict[Hashable, Outputs] = {}
_lock = threading.Lock()


def _identity(case: tuple[World, Manager]) -> Hashable:
    leaves, tree = jax.tree.flatten(case)
    content = b"".join(np.asarray(x, float).tobytes() for x in leaves)
    code = user_code.Snapshot(user_code.find_roots(plan, tree)).digest
    return (
        tree,
        code,
        *settings.current().values(),
        *map(np.shape, leaves),
        hashlib.sha256(content).digest(),
    )


def plans_for(worlds: Sequence[World], manager: Manager) -> list[Outputs]:
    """Return the manager's optimal plan for each replicate, from the cache where possible."""
    blind = {"observation": None, "implementation": None, "years": 0}
    cases = [(dataclasses.replace(x, **blind), manager) for x in worlds]  # type: ignore[arg-type]
    keys = [*map(_identity, cases)]
    with _lock:
        known = {key: _recent[key] for key in keys if key in _recent}
    wanted = {key: case for key, case in zip(keys, cases, strict=True) if key not in known}
    known |= zip(wanted, _PLAN.map([*wanted.values()], workers=1), strict=True)
    with _lock:
        _recent.update(known)
        for key in [*_recent][:-_KEPT]:
            del _recent[key]
    return [known[key] for key in keys]
