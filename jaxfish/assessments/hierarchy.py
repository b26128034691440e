"""The links between stocks that share priors, with the names by which they are reported."""

from typing import NamedTuple

import numpy as np
from numpyro.distributions import Distribution, LogNormal

from jaxfish.assessments import prior_distributions
from jaxfish.inference.hierarchy.links import Links
from jaxfish.inference.problem import Problem
from jaxfish.settings.common import Key


class Hierarchy(NamedTuple):
    """Problems that are ready to be fitted together, and the names of what they share."""

    problems: list[Problem]
    links: Links
    priors: dict[int, Distribution]  # the priors of the estimated SDs, by level
    quantities: list[Key]  # one for each link
    effects: list[str]
    levels: list[str]
    notes: list[str]


def shared_name(quantity: Key, what: str, *labels: str) -> str:
    """Return the name of a part of the hierarchy, such as `q_sd[survey,stock]` or just `q[survey]`."""
    inside = ",".join(filter(None, [quantity.element, *labels]))
    return quantity.name + what + (f"[{inside}]" if inside else "")


def described_priors(shared: Hierarchy) -> dict[str, dict[str, str | float]]:
    """Return the priors of the shared medians and the estimated SDs, as a result records them."""
    links, described = shared.links, dict[str, dict[str, str | float]]()
    medians = zip(shared.effects, links.means, links.firmness, strict=False)
    lognormal = {name: (mean, firm**-0.5) for name, mean, firm in medians if firm}
    for level, prior in shared.priors.items():
        if type(prior) is LogNormal:
            lognormal[shared.levels[level]] = prior.loc, prior.scale
        else:
            described[shared.levels[level]] = {"distribution": prior_distributions.words(prior)}
    return described | {
        name: {"distribution": "LogNormal", "median": float(np.exp(mean)), "log_sd": float(sd)}
        for name, (mean, sd) in lognormal.items()
    }
