"""Turn a study's hierarchy into the links between its stocks' estimation problems.

The prior that a quantity would have in each stock alone becomes the prior of its shared median.
"""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

import numpy as np
from numpyro.distributions import LogNormal

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments import prior_distributions
from jaxfish.assessments.hierarchy import Hierarchy, shared_name
from jaxfish.assessments.production.inputs import ProductionInputs
from jaxfish.assessments.production.settings import BY_SERIES, Sharing
from jaxfish.data.checks import fold, spellings
from jaxfish.data.groups import ALL, group_of
from jaxfish.errors import InputError
from jaxfish.inference.hierarchy.panel import blank_links, size_of
from jaxfish.inference.problem import Problem
from jaxfish.settings.common import Key
from jaxfish.settings.priors import Stated

USUAL_SD = 0.3, 1.0  # the median and log SD of the prior on an SD that is to be estimated
# A quantity here is a product of powers of parameters. Any other is itself a parameter.
_POWERS = {"FMSY": {"r": 1.0, "shape": -1.0}}


def _place(case: AssessmentProblem, quantity: Key) -> tuple[int, ...] | None:
    """Return the index of a quantity's element in its parameter, or None if this stock lacks it."""
    if quantity.element is None:
        return ()
    names = [*map(fold, case.labels[quantity.name][-1])]
    return (names.index(fold(quantity.element)),) if fold(quantity.element) in names else None


def _linear(problem: Problem, name: str, at: tuple[int, ...]) -> tuple[np.ndarray, float]:
    """Return the row and the offset for which a quantity's log is row @ theta + offset."""
    rows, offset = {k: np.zeros(np.shape(x.free)) for k, x in problem.fixed_effects.items()}, 0.0
    for parameter, power in _POWERS.get(name, {name: 1.0}).items():
        if parameter in rows and np.asarray(problem.fixed_effects[parameter].free)[at]:
            rows[parameter][at] = power
        elif problem.values[parameter][at] > 0:
            offset += power * np.log(problem.values[parameter][at])
        else:
            raise InputError(f"hierarchy.{name}: a value that is fixed at 0 cannot be shared.")
    return np.concatenate([rows[k] for k in sorted(rows)], axis=None), offset


def _remove_prior(
    problem: Problem, name: str, at: tuple[int, ...]
) -> tuple[Problem, tuple[float, float] | None]:
    """Return the problem without its own prior on a quantity, and that prior's log mean and log SD.

    The second result is None if the quantity had no prior.
    """
    shape, moments, kept_priors = np.log(problem.values["shape"]), list[tuple[float, float]](), []
    shifts: dict[str, dict[str, float | np.ndarray]] = {
        "r": {"r": 0.0, "FMSY": shape},
        "FMSY": {"FMSY": 0.0, "r": -shape},
    }
    for term in problem.prior_terms:
        shift = shifts.get(name, {name: 0.0}).get(term.quantity)
        where, prior = np.array(term.where), term.prior
        if shift is not None and where[at]:
            if getattr(prior, "kind", None) is not LogNormal or moments:
                raise InputError(
                    f"hierarchy.{name}: the prior on {term.quantity} becomes that of the shared "
                    "median, so there must be only one, and it must be lognormal."
                )
            mean, sd = (np.asarray(prior.arrays[x])[at] for x in ("loc", "scale"))  # type: ignore[union-attr]
            moments.append((mean + shift, sd))
            where[at] = False
        kept_priors.append(dataclasses.replace(term, where=where))
    return dataclasses.replace(problem, prior_terms=tuple(kept_priors)), moments[
        0
    ] if moments else None


def _quantities(text: str, cases: Sequence[AssessmentProblem]) -> Iterator[Key]:
    """Yield the quantities that one entry of the hierarchy shares. A plain `q` gives one for each series."""
    name, element = Key.parse(text)
    if name not in BY_SERIES:
        yield Key("FMSY" if name == "UMSY" else name, None)
        return
    series = set(spellings(x for case in cases for x in case.labels[name][-1]).values())
    yield from (Key(name, x) for x in sorted(series) if fold(element or x) == fold(x))


class _Plan:
    """A builder that gathers the links between stocks, one shared quantity at a time."""

    def __init__(
        self, cases: Sequence[AssessmentProblem], stocks: Sequence[ProductionInputs]
    ) -> None:
        self.cases, self.stocks = cases, stocks
        self.problems = [case.starts[0] for case in cases]
        self.quantities, self.notes = list[Key](), list[str]()
        # This holds each level's SD, as the study set it.
        self.levels: dict[str, float | Literal["estimate"] | Stated] = {}
        self.effects: dict[str, str | None] = {}  # each effect's level; None for a median
        # This holds, for each shared median, the priors that its member stocks had.
        self.tops: dict[str, list[tuple[float, float] | None]] = {}
        self.entries: list[tuple[int, int, np.ndarray, float, list[str], str]] = []

    def _group(self, i: int, level: str) -> str:
        return str(group_of(self.stocks[i].name, self.stocks[i].labels.items(), level))

    def add(self, quantity: Key, whole: Key, sharing: Sharing) -> None:
        """Add the links for one quantity, whose SDs are named for the entry `whole`."""
        places = {i: _place(case, quantity) for i, case in enumerate(self.cases)}
        tops = {i: self._group(i, sharing.within or ALL) for i in places if places[i] is not None}
        sizes, name = Counter(tops.values()), shared_name(quantity, "")
        for i in [i for i, top in tops.items() if sizes[top] == 1]:
            where = f" of {tops[i]}" if sharing.within else ""
            self.notes.append(
                f"{self.stocks[i].name} is the only stock{where} with {name}, so it keeps its own prior."
            )
            del tops[i]
        if not tops:
            return
        *levels, stock_level = (shared_name(whole, "_sd", level) for level in sharing.levels)
        self.levels |= zip([*levels, stock_level], sharing.levels.values(), strict=True)
        for i, top in tops.items():
            at, median = places[i] or (), shared_name(quantity, "_median", top)
            self.problems[i], prior = _remove_prior(self.problems[i], quantity.name, at)
            self.tops.setdefault(median, []).append(prior)
            factors = (
                shared_name(quantity, "_factor", x, self._group(i, x)) for x in sharing.levels
            )
            effects = {median: None} | dict(zip(factors, levels, strict=False))
            self.effects |= effects
            linear = _linear(self.problems[i], quantity.name, at)
            self.entries.append((i, len(self.quantities), *linear, [*effects], stock_level))
        for level in [*sharing.levels][:-1]:
            sizes = Counter(self._group(i, level) for i in tops)
            self.notes += [
                f"{self.stocks[i].name} is the only stock of its {level}, {group}, with {name}. It "
                "borrows from the wider hierarchy alone."
                for i in tops
                if sizes[group := self._group(i, level)] == 1
            ]
        self.quantities.append(quantity)

    def hierarchy(self) -> Hierarchy:
        """Return the links that were gathered, as the arrays of a `Hierarchy`."""
        effects, levels = [*self.effects], [*self.levels]
        counts = len(self.quantities), len(effects), len(levels)
        links, priors = blank_links(len(self.problems), size_of(self.problems[0]), counts), {}
        for i, link, row, offset, means, level in self.entries:
            links.rows[i, link], links.offsets[i, link] = row, offset
            links.design[i, link, [*map(effects.index, means)]] = 1
            links.own_levels[i, link, levels.index(level)] = 1
        for j, (name, its_level) in enumerate(self.effects.items()):
            if its_level is not None:
                links.levels[j, levels.index(its_level)] = 1
            elif given := [x for x in self.tops[name] if x is not None]:
                links.means[j], sd = np.mean(given, 0)
                links.firmness[j] = sd**-2
        for j, sd in enumerate(self.levels.values()):
            if not isinstance(sd, float):
                stated = isinstance(sd, Stated)
                priors[j] = (
                    prior_distributions.distribution(sd)
                    if stated
                    else prior_distributions.lognormal(*USUAL_SD)
                )
                sd = np.clip(USUAL_SD[0], *prior_distributions.bulk(priors[j]))
            links.log_sds[j] = np.log(sd)
        return Hierarchy(self.problems, links, priors, self.quantities, effects, levels, self.notes)


def hierarchy(
    cases: Sequence[AssessmentProblem],
    stocks: Sequence[ProductionInputs],
    shared: Mapping[str, Sharing],
) -> Hierarchy:
    """Return the hierarchy that links these cases, which come from `build.panel`.

    If nothing is `shared`, no link is in force.
    """
    plan = _Plan(cases, stocks)
    for text, sharing in shared.items():
        name, element = Key.parse(text)
        for quantity in _quantities(text, cases):
            plan.add(quantity, quantity if element or name == "UMSY" else Key(name, None), sharing)
    if shared and not plan.entries:
        raise InputError(f"hierarchy: no two stocks share anything. {' '.join(plan.notes[:3])}")
    return plan.hierarchy()
