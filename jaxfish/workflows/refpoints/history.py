"""The past of a stock as its reference points need it, whether it comes from a fit or from plain tables."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxfish.assessment_problem import AssessmentProblem
from jaxfish.assessments.projection import Assessed
from jaxfish.data.checks import spans
from jaxfish.errors import InputError
from jaxfish.lognormal import Z95
from jaxfish.management.advice.points import STOCK_POINTS
from jaxfish.management.refpoints.settings import RefpointsSettings
from jaxfish.management.refpoints.stock_recruit import Pairs
from jaxfish.population.stock_at_age import StockAtAge
from jaxfish.results.forecast import number
from jaxfish.workflows.refpoints.task import AT_AGE, PAIRS, FittedStock, TableStock

if TYPE_CHECKING:
    from jaxfish.inference.fit import Fit
    from jaxfish.inference.posterior.result import Posterior
    from jaxfish.workflows.fit.tabulate import StockTables

# Two versions of a series that differ by the first factor get a caution, and by the second an error.
_DOUBTFUL, _IMPOSSIBLE = 1.05, 1.5
_OTHER_UNIT = 20.0  # A held point this many times outside the range of SSB is in another unit.


@dataclasses.dataclass(frozen=True)
class History:
    """An assessed stock.

    Attributes:
        last_ssb_sd: The standard error of log SSB in the last year, or NaN if it is not known.
        converged: Whether the fit converged. It is true of plain tables, of which nothing is known.
        answer: The fit, unless the stock comes as plain tables.
    """

    stock: StockAtAge
    pairs: Pairs
    last_ssb_sd: float
    converged: bool
    problems: list[str]
    notes: list[str]
    answer: "tuple[AssessmentProblem, Fit | Posterior, StockTables] | None" = None


def _lagged(stock: StockAtAge, ssb: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pair each year's SSB with its recruits, if those were estimated from at least one year of catch."""
    age = int(stock.ages[0])
    count = max(len(stock.years) - age, 0)
    years, ssb, recruits = stock.years[:count], ssb[:count], stock.numbers[age:, 0]
    is_estimated = ~np.isin(years + age, stock.assumed_recruitment_years)
    chosen = is_estimated & (years + age <= stock.last_catch_year) & (ssb > 0) & (recruits > 0)
    return years[chosen], ssb[chosen], recruits[chosen]


def _pairs(series: tuple[np.ndarray, np.ndarray, np.ndarray], settings: RefpointsSettings) -> Pairs:
    if lines := [f"refpoints.{name}: {cause}" for name, cause in settings.pair_faults(series[0])]:
        raise InputError("\n".join(lines))
    return Pairs(*series, settings.fitted_years(series[0]))


def _disagreement(given: np.ndarray, implied: np.ndarray, what: str) -> Iterator[str]:
    """Yield a caution if a series differs from what the numbers at age give, or refuse a large difference."""
    if not len(given) or not np.isfinite(factor := np.exp(np.median(abs(np.log(given / implied))))):
        return
    sentence = f"{what} differs by a factor of {factor:,.3g} from what the numbers at age give."
    if factor > _IMPOSSIBLE:
        raise InputError(
            f"refpoints: {sentence} The simulation needs both on one scale, so check their units and years."
        )
    if factor > _DOUBTFUL:
        yield f"{sentence} The simulated stock may therefore not match the stock-recruit pairs."


def of_tables(task: TableStock) -> History:
    """Return the history of a stock in plain tables, after checking that its two tables agree."""
    stock, problems = task.stock, list[str]()
    implied = _lagged(stock, stock.ssb())
    if task.pairs is not None:
        _, ours, theirs = np.intersect1d(task.pairs[0], implied[0], return_indices=True)
        for column, name in (1, "SSB"), (2, "recruitment"):
            what = f"The {name} in the table {PAIRS}"
            problems += _disagreement(task.pairs[column][ours], implied[column][theirs], what)
    notes = [] if task.pairs else [f"The stock-recruit pairs follow from the table {AT_AGE}."]
    return History(
        stock, _pairs(task.pairs or implied, task.settings), np.nan, True, problems, notes
    )


def of_fit(task: FittedStock, seed: int, workers: int | None) -> History:
    """Fit the study's model, and return the stock that it estimates."""
    from jaxfish.workflows.fit import assess

    study = task.study
    ((case, fit, tables),) = assess.answers(study, workers, seed, {})
    stock = study.spec.projection().stock_at_age(Assessed(study.settings, study.stocks), fit)
    assert stock is not None
    faults = task.settings.year_faults(int(stock.years[0]), stock.last_catch_year)
    if lines := [f"refpoints.{name}: {cause}" for name, cause in faults]:
        raise InputError("\n".join(lines))
    converged, problems = tables.record["converged"], [*tables.record["problems"]]
    rows = next(block.numbers for block in tables.series if block.name == "ssb")
    _, ssb, lower, upper = rows[np.isin(rows[:, 0], stock.years)].T
    if not converged and not (np.isfinite(stock.f).all() and (ssb > 0).all()):
        raise InputError(
            "refpoints: the fit failed, and gave no stock to simulate. jaxfish fit shows why."
        )
    if converged:
        problems += _disagreement(ssb, stock.ssb(), "The SSB that the model reports")
    notes = []
    if assumed := spans(stock.assumed_recruitment_years):
        notes.append(f"The model assumes the recruits of {assumed}, so they are in no pair.")
    with np.errstate(all="ignore"):
        sd = float(np.log(upper[-1] / lower[-1]) / (2 * Z95))
    pairs = _pairs(_lagged(stock, ssb), task.settings)
    return History(stock, pairs, sd, converged, problems, notes, (case, fit, tables))


def check_units(held: Mapping[str, float], pairs: Pairs) -> None:
    """Refuse a held point that is far out of scale with the stock's SSB."""
    low, high = pairs.ssb.min(), pairs.ssb.max()
    for name in STOCK_POINTS.keys() & held.keys():
        if not low / _OTHER_UNIT < held[name] < high * _OTHER_UNIT:
            raise InputError(
                f"refpoints: {name} is {held[name]:,.10g}, but the stock's SSB has been from {number(low)} "
                f"to {number(high)}. Give it in the same unit. If it is, set check_units = false."
            )
