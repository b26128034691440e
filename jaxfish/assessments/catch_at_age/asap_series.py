"""Find the fleets and indices of an ASAP3 file that are in use, and read its flags and CVs as ASAP does."""

from typing import NamedTuple

import numpy as np

from jaxfish import lognormal
from jaxfish.assessments.catch_at_age.series_names import distinct_names
from jaxfish.data.checks import spans
from jaxfish.data.formats.asap import Asap
from jaxfish.data.formats.tokens import Section, Tokens
from jaxfish.data.observation_errors import LARGEST_CV

FILL_CV = 100.0  # ASAP puts this in place of any CV of 0 or less.


class AsapSeries(NamedTuple):
    """A fleet or an index that is in use.

    Attributes:
        number: Its place among the file's fleets or indices, from 0.
        name: What the study calls it.
        ages: The first and the last age that it counts.
        fits_total: Whether its yearly totals are in the objective.
        fits_ages: Whether its age compositions are.
    """

    number: int
    name: str
    ages: tuple[int, int]
    fits_total: bool = True
    fits_ages: bool = True


def is_on(tokens: Tokens, name: str) -> np.ndarray:
    """Return which of a section's flags are on. ASAP takes any value but 1 as off."""
    flags = tokens[name]
    if not np.isin(flags, (0, 1)).all():
        tokens.assume(name, "A value other than 0 or 1 was taken as 0, as ASAP takes it.")
    return np.asarray(flags == 1)


def log_sds(
    tokens: Tokens, cvs: np.ndarray, name: str, years: np.ndarray | None = None
) -> np.ndarray:
    """Return the log SDs of these CVs, and record those that were replaced or that look wrong.

    Args:
        tokens: The file.
        cvs: The CVs as they are written.
        name: What they are the CVs of, such as "the catch of fleet1".
        years: The year of each, if they are yearly.
    """
    for which, detail in (
        (
            cvs <= 0,
            f"A CV of 0 or less was replaced by {FILL_CV:g}, as ASAP does, which gives it almost no "
            "weight.",
        ),
        (
            (cvs > LARGEST_CV) & (years is not None),
            f"A CV over {LARGEST_CV:g} was used as it is. If it is a percentage, divide it by 100.",
        ),
    ):
        if np.any(which):
            when = "" if years is None else f" in {spans(years[which])}"
            tokens.assume(f"the CV of {name}{when}", detail, "rows")
    return np.asarray(lognormal.log_sd(np.where(cvs > 0, np.minimum(cvs, 1e100), FILL_CV)))


def lambdas(tokens: Tokens, section: Section) -> np.ndarray:
    """Return these likelihood weights, and refuse any that is negative."""
    tokens.unsupported("a negative lambda", section.lines[section.values < 0])
    return section.values


def age_range(tokens: Tokens, name: str, where: np.ndarray | bool = True) -> np.ndarray:
    """Return a section of first ages followed by last ages, and refuse a range that runs backwards."""
    ages, lines = tokens.take_codes(name, where), tokens.take(name).lines
    backwards = (tokens[name][:1] > tokens[name][1:]) & where
    tokens.refuse(f"the {name} ends before it begins.", lines[1:][backwards])
    return ages


def find_series(file: Asap) -> tuple[list[AsapSeries], list[AsapSeries]]:
    """Return the fleets and the indices that have something to fit. The others are listed as unused."""
    tokens, count = file.tokens, len(file.fleets)
    numbered = [f"fleet{i + 1}" for i in range(count)]
    numbered += [f"index{i + 1}" for i in range(len(file.indices))]
    names = distinct_names(tokens, file.fleets + file.indices, numbered)
    ranges = age_range(tokens, "fleet age range").T.tolist()
    fleets = [AsapSeries(i, names[i], (first, last)) for i, (first, last) in enumerate(ranges)]

    is_idle = np.asarray(~tokens["catch"][..., -1].any(1))
    if not is_idle.all():
        for fleet in (x for x in fleets if is_idle[x.number]):
            why = "It caught nothing in any year."
            tokens.leave(f"the fleet {fleet.name}", why, warning=True, kind="rows")
        fleets = [x for x in fleets if not is_idle[x.number]]

    switched_on = tokens.take_codes("flag to use an index") == 1
    data = tokens["index data"]
    observed = data[..., 1] > 0
    fits_total = tokens["index lambda"] > 0
    fits_ages = is_on(tokens, "index composition flag")
    has_samples = fits_ages & (observed & (data[..., -1] > 0)).any(1)
    in_use = switched_on & observed.any(1) & (fits_total | has_samples)
    lambdas(tokens, tokens.take("index lambda").at(switched_on))
    ranges = age_range(tokens, "index age range", in_use).T.tolist()
    indices = []
    for i, name in enumerate(names[count:]):
        if in_use[i]:
            first, last = ranges[i]
            indices.append(
                AsapSeries(i, name, (first, last), bool(fits_total[i]), bool(fits_ages[i]))
            )
            continue
        if not switched_on[i]:
            why = "It is switched off in the file."
        elif not observed[i].any():
            why = "It has no value above 0."
        else:
            why = "Its lambda is 0, and it has no age compositions to fit."
        tokens.leave(f"the index {name}", why, warning=True, kind="rows")
    return fleets, indices


def mask_of(series: list[AsapSeries], count: int) -> np.ndarray:
    """Return which of `count` fleets or indices are among these."""
    return np.isin(np.arange(count), [x.number for x in series])
