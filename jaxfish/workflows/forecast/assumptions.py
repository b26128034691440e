"""The table of a forecast's assumptions, each beside the same quantity in the fit."""

import dataclasses
import math
from collections.abc import Iterator, Mapping

import pandas as pd

from jaxfish.assessments.projection import FittedPast
from jaxfish.data.checks import spans
from jaxfish.management.forecast.advice_rule import Advice
from jaxfish.management.forecast.recruitment import FEWEST_ESTIMATES
from jaxfish.management.targets import ForecastSettings
from jaxfish.results.forecast import ASSUMPTION_COLUMNS, AssumptionRow, number, past_in_words
from jaxfish.results.status import StatusBasis
from jaxfish.study.study import Study

# An assumption gets a caution if it differs from the past by more than these factors.
_BEYOND_RANGE = 1.5  # from the nearer end of the recent values, for a catch or an F
_BEYOND_SCHEDULES = 1.1  # likewise, for biology and selectivity, which change less
_BEYOND_ESTIMATE = 1.15  # from the fit's last biomass, for the median of the replicates
_FROM_MEDIAN = 2.0  # from the recent median, for recruitment and its SD
_BEYOND_HIGHEST = 2.0  # above the highest biomass in the fit
_SAME_RECRUITMENT = (
    1.05  # Within this factor, the reference points' recruitment counts as the same.
)


def assumption_row(assumption: str, value: float, basis: str) -> AssumptionRow:
    """Return a row of the table that has no past values and no caution."""
    return AssumptionRow(
        assumption=assumption,
        value=float(value),
        past_median=math.nan,
        past_lowest=math.nan,
        past_highest=math.nan,
        past_years="",
        basis=basis,
        caution="",
    )


def _beside(row: AssumptionRow, past: pd.Series) -> AssumptionRow:
    """Return the row with the median and range of these past values, which are indexed by year."""
    if past.empty:
        return row
    return row | {
        "past_median": past.median(),
        "past_lowest": past.min(),
        "past_highest": past.max(),
        "past_years": spans(past.index),
    }


def _is_outside(row: AssumptionRow, factor: float) -> bool:
    return row["value"] > factor * row["past_highest"] or row["value"] < row["past_lowest"] / factor


def _is_far_from_median(row: AssumptionRow) -> bool:
    value, median = row["value"], row["past_median"]
    return value > _FROM_MEDIAN * median or value < median / _FROM_MEDIAN


def _cautioned(row: AssumptionRow, is_far: bool, remedy: str) -> AssumptionRow:
    if not is_far:
        return row
    comparison = (
        f"{row['assumption']} is {number(row['value'])}, but the fit has {past_in_words(row)}."
    )
    return row | {"caution": f"{comparison} {remedy}"}


@dataclasses.dataclass(frozen=True)
class Assumptions:
    """What the table is made from.

    Attributes:
        study: The study of the fit.
        settings: The forecast's settings, with `future_recruitment` filled in.
        basis: The reference points that the stock is judged by.
        history: The fit's values, with a row for each year.
        facts: The fit's reference points, and the parameters of its recruitment process.
        medians: The forecast's medians, indexed by option and year, with a column for each quantity.
        usual_option: The option whose recruitment is shown.
        typical: The replicates' medians of `last_biomass` and `last_f` and, if the model has ages, of
            the future's `spawners_per_recruit` and `selected_age`.
    """

    study: Study
    settings: ForecastSettings
    basis: StatusBasis
    history: pd.DataFrame
    facts: Mapping[str, float]
    medians: pd.DataFrame
    usual_option: str
    typical: Mapping[str, float]

    def _recent(self, quantity: str) -> pd.Series:
        return self.history[quantity].dropna().iloc[-self.settings.recent_years :]

    @property
    def _usual(self) -> pd.DataFrame:
        return self.medians.loc[self.usual_option]

    @property
    def _stock(self) -> str:
        return "biomass" if self.basis.stock_point == "BMSY" else "SSB"

    def _start(self) -> AssumptionRow:
        """Return the row that checks whether the replicates begin from the fit's stock."""
        last = self.history["biomass"].iloc[-1:]
        name = f"The replicates' median {self._stock} in {last.index[0]}"
        basis = "The replicates are drawn from the fit, so it should be near the estimate."
        row = _beside(assumption_row(name, self.typical["last_biomass"], basis), last)
        remedy = 'Use more replicates or, if that does not help, set method = "nuts".'
        return _cautioned(row, _is_outside(row, _BEYOND_ESTIMATE), remedy)

    def _fishing(self) -> Iterator[AssumptionRow]:
        last_year = self.history.index[-1]
        for year, target in enumerate(self.settings.intermediate or (), last_year + 1):
            ((kind, value),) = target.items()
            basis = f"It follows from the intermediate target {kind} = {value:g}."
            for quantity, name in ("catch", "Catch"), ("f", "F"):
                row = assumption_row(f"{name} in {year}", self._usual.loc[year, quantity], basis)
                row = _beside(row, self._recent(quantity))
                # One caution a year is enough, and a closure is no mistake of units.
                is_given = (quantity == "catch") == (kind == "catch") and value > 0
                remedy = "Check the intermediate target and its unit."
                yield _cautioned(row, is_given and _is_outside(row, _BEYOND_RANGE), remedy)
        if not self.settings.intermediate:
            basis = f"None is set, so each option begins in {last_year + 1}."
            yield assumption_row("Intermediate year", math.nan, basis)
        row = assumption_row("Status quo F", self.typical["last_f"], f"It is the F of {last_year}.")
        if not self.history["f"].iloc[-1]:
            row["caution"] = (
                f"Nothing was caught in {last_year}, so the status quo F and every f_last target are 0."
            )
        yield _beside(row, self._recent("f"))

    @property
    def _method(self) -> str | None:
        """The way in which recruitment deviations are drawn, or None if the model has none."""
        if "deviation" not in self.history:
            return None
        too_few = self.history["deviation"].count() < FEWEST_ESTIMATES
        return "long_term" if too_few else self.settings.future_recruitment

    @property
    def _has_curve(self) -> bool:
        return self.study.settings.has_stock_recruit_curve

    def _recruitment_basis(self) -> str:
        if self._method is None:
            return "It is drawn from the relationships that were fitted to the estimated recruits."
        level = "the stock-recruit curve" if self._has_curve else "its long-term level"
        if self._method == "recent":
            years = spans(self._recent("deviation").index)
            if not self._has_curve:
                return f"It is lognormal, with the mean and SD of the log estimates of {years}."
            return (
                f"Its log deviates from {level} with the mean and SD of the estimates of {years}."
            )
        if self._method == "autocorrelated":
            return (
                f"Its log deviates from {level} with the SD and autocorrelation of all the estimates, "
                "starting from the last one."
            )
        if not self.facts["sd"]:
            return f"It follows {level} exactly, since the model has no recruitment deviations."
        return f"Its log deviates from {level} independently each year, with the model's own SD."

    def _recruitment(self, is_first_estimated: bool) -> Iterator[AssumptionRow]:
        recruits, recent = self._usual["recruitment"], self._recent("recruits")
        if is_first_estimated:
            basis = "It is the fit's estimate, since that year has been surveyed."
            yield _beside(
                assumption_row(f"Recruitment in {recruits.index[0]}", recruits.iloc[0], basis),
                recent,
            )
            recruits = recruits.iloc[1:]
        remedy = "Compare the choices of future_recruitment." if self._method else ""
        first = assumption_row(
            f"Recruitment in {recruits.index[0]}", recruits.iloc[0], self._recruitment_basis()
        )
        first = _beside(first, recent)
        yield (first := _cautioned(first, _is_far_from_median(first), remedy))
        if len(recruits) > 1:
            basis = f"It is the median in the last year, under the option {self.usual_option}."
            last = _beside(
                assumption_row(f"Recruitment in {recruits.index[-1]}", recruits.iloc[-1], basis),
                recent,
            )
            yield _cautioned(last, _is_far_from_median(last) and not first["caution"], remedy)
        if self._method is None or not self.facts["sd"]:
            return
        deviations = self.history["deviation"].dropna()
        about = ", about zero" * (self._method == "autocorrelated")
        basis = f"It is that of the yearly deviations{about}."
        row = assumption_row("SD of log recruitment", self.facts["sd"], basis)
        if len(deviations) >= FEWEST_ESTIMATES:
            row = _beside(row, pd.Series(deviations.std(), deviations.index))
        yield _cautioned(row, self._method == "long_term" and _is_far_from_median(row), remedy)
        if self._method == "autocorrelated":
            basis = f"It is that between the deviations of consecutive years{about}."
            yield assumption_row(
                "Autocorrelation of recruitment", self.facts["autocorrelation"], basis
            )

    def _recruitment_ratio(self) -> float:
        """Return the forecast's long-term mean recruitment over that of the reference points."""
        if self._method is None:
            return 1.0
        log_mean = self.facts["mean"] + self.facts["sd"] ** 2 / 2 * (
            not self.settings.deterministic
        )
        return math.exp(log_mean - self.facts["reference_deviation"])

    def recruitment_convention(self) -> str:
        """Return how the reference points' recruitment differs from the forecast's, if it does."""
        ratio, basis = self._recruitment_ratio(), self.basis
        if 1 / _SAME_RECRUITMENT < ratio < _SAME_RECRUITMENT:
            return ""
        level = "mean" if self.facts["reference_deviation"] else "median"
        return (
            f"{basis.stock_point} is the equilibrium under the fit's long-term {level} recruitment, "
            f"without variation. At the same SSB, the forecast's mean recruitment is {ratio:.2f} times "
            f"that, so under {basis.fishing_point} the stock tends to settle "
            f"{'above' if ratio > 1 else 'below'} {basis.stock_point}."
        )

    def _reference_recruitment(self) -> AssumptionRow:
        ratio, point = self._recruitment_ratio(), self.basis.stock_point
        row = assumption_row(
            f"Mean recruitment over that behind {point}", ratio, self.recruitment_convention()
        )
        if not 1 / _FROM_MEDIAN <= ratio <= _FROM_MEDIAN:
            row["caution"] = (
                f"The forecast's mean recruitment is {ratio:.2f} times that behind {point}, which the "
                "advice rule's trigger and limit are multiples of. Check that they suit the stock's "
                "present productivity."
            )
        return row

    def _schedules(self) -> Iterator[AssumptionRow]:
        """Yield the years from which selectivity and biology are taken."""
        years, names = self.history.index, (self.basis.stock_point, self.basis.fishing_point)
        fished_years = years[self.history["catch"] > 0]
        past = FittedPast(
            years.to_numpy(), fished_years.to_numpy(), self.settings, names, self.study.stocks
        )
        for x in self.study.spec.projection().assumed_schedules(self.study.settings, past):
            yield assumption_row(x.name, math.nan, x.basis) | {"caution": x.caution}
        if "selected_age" in self.typical:
            yield from self._schedules_at_age()

    def _schedules_at_age(self) -> Iterator[AssumptionRow]:
        """Yield one number for the selectivity and one for the biology, each beside its recent values."""
        remedy = "Check reference_years." if self.settings.shares is None else "Check shares."
        summaries = {
            "selected_age": (
                "Mean age of F",
                "It weights each age by its F, to sum up selectivity.",
            ),
            "spawners_per_recruit": (
                "Unfished SSB per recruit",
                "It sums up weights, maturity and M.",
            ),
        }
        for quantity, (name, basis) in summaries.items():
            row = _beside(
                assumption_row(name, self.typical[quantity], basis), self._recent(quantity)
            )
            yield _cautioned(row, _is_outside(row, _BEYOND_SCHEDULES), remedy)

    def _highest_biomass(self) -> AssumptionRow:
        option, year = self.medians["biomass"].idxmax()
        name = f"Highest {self._stock} in the forecast"
        basis = f"It is the median in {year}, under the option {option}."
        row = assumption_row(name, self.medians.loc[(option, year), "biomass"], basis)
        row = _beside(row, self.history["biomass"])
        remedy = f"The later years of the option {option} go far beyond any stock size in the data."
        return _cautioned(row, row["value"] > _BEYOND_HIGHEST * row["past_highest"], remedy)

    def _rule(self, option: str, advice: Advice) -> Iterator[AssumptionRow]:
        settings, basis = self.settings, self.basis
        year = self.history.index[-1] + 1 + len(settings.intermediate or ())
        year += settings.trigger_time == "end"
        status = f"It is percentile {settings.biomass_percentile:g} in {year}."
        catch = f"The advice is percentile {settings.percentile:g} of the catch at this F."
        if settings.deterministic and not self.study.spec.projection().has_delta_method:
            status, catch = f"It is that of {year}.", "The advice is the catch at this F."
        if "selected_age" in self.typical:
            status += f" Any fishing before spawning is taken to be at {basis.fishing_point}."
        yield assumption_row(
            f"{option}: {self._stock} over {basis.stock_point}", advice.status, status
        )
        yield assumption_row(f"{option}: F over {basis.fishing_point}", advice.multiple, catch)

    def table(
        self, advice: Mapping[str, Advice], has_points: bool, is_surveyed: bool
    ) -> pd.DataFrame:
        """Return the table. `is_surveyed` says whether the fit estimates the first year's recruits."""
        rows = [] if self.settings.deterministic else [self._start()]
        rows += self._fishing()
        if "recruits" in self.history:
            rows += self._recruitment(is_surveyed)
        if has_points and self.recruitment_convention():
            rows.append(self._reference_recruitment())
        rows += self._schedules()
        if self.medians["biomass"].notna().any():
            rows.append(self._highest_biomass())
        for option, advised in advice.items():
            rows += self._rule(option, advised)
        return pd.DataFrame(rows, columns=ASSUMPTION_COLUMNS)
