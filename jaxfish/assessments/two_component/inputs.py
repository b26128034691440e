"""Join a stock's data and a study's settings and check them against each other, without JAX."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfish.assessments import naming
from jaxfish.assessments.naming import Axes, SettingError
from jaxfish.assessments.two_component import arrays, pooling
from jaxfish.assessments.two_component.arrays import ComponentStock
from jaxfish.assessments.two_component.reading import SURVEYS
from jaxfish.assessments.two_component.settings import Sampled, TwoComponentSettings
from jaxfish.assessments.two_component.tidy import Grid
from jaxfish.data.checks import Faults, fold, spans
from jaxfish.data.stock_data import StockData
from jaxfish.errors import InputError
from jaxfish.population import growth, ogives
from jaxfish.settings.common import Key, unknown

_NEWS = "timing_news", "juvenile_m_news", "adult_m_news"
_YEARLY = *_NEWS, "log_recruits", "movement", "infection", "dome_centre"
_SIGNED = *_NEWS, "log_recruits", "log_first_recruits", "timing_rho", "l50_past_dome"
_SHARES = "infection", "movement", "older_movement", "m_rho", "timing_rho"
_MAY_BE_ZERO = *_SHARES, "extra_variance", "first_age_1", "dome_height"
_GIVEN = "juvenile_m", "adult_m", "m_density"
FEWEST = 3  # the fewest November surveys of each component, and years for each relationship


class LengthGroups(NamedTuple):
    """The survey's or the catch's length compositions, in groups of bins. Unsampled rows are NaN."""

    shares: Float[np.ndarray, "year sample group"]
    sizes: Float[np.ndarray, "year sample"]
    labels: Float[np.ndarray, " group"]
    widths: tuple[int, ...]  # the number of bins in each group
    counted: Bool[np.ndarray, "component group"]  # the groups that count towards the SD


@dataclasses.dataclass(frozen=True)
class TwoComponentInputs:
    """One stock's checked inputs to the two-component model.

    The catch's length compositions are ordered by quarter, and within that by component.
    """

    stock: ComponentStock
    bins: Float[np.ndarray, " bin"]
    weight: Float[np.ndarray, " bin"]
    maturity: Float[np.ndarray, "year component bin"]
    # These are the catch's first bin, and the bin from which its selectivity is constant.
    caught: tuple[int, int]
    survey: LengthGroups
    catch: LengthGroups
    tested: tuple[int, int]
    # These are the numbers of fish tested and infected, in the range of bins that `tested` gives.
    tests: Float[np.ndarray, "year 2 component bin"]
    infects: Bool[np.ndarray, " year"]
    blocks: Int[np.ndarray, "year quarter component"]  # the index of each selectivity block
    parameters: Mapping[str, Axes]
    notes: tuple[str, ...]

    @property
    def name(self) -> str:
        """The name of the stock."""
        return self.stock.name

    @property
    def sizes(self) -> Float[np.ndarray, " bin"]:
        """The midpoints of the length bins."""
        return self.bins + (self.bins[1] - self.bins[0]) / 2

    @property
    def untested(self) -> Bool[np.ndarray, " year"]:
        """A mask of the years whose infection comes after the last parasite sample."""
        return self.infects & (np.cumsum(self.tests[::-1, 0].sum((1, 2)))[::-1] == 0)

    @property
    def split(self) -> bool:
        """Whether the stock has two components."""
        return len(self.stock.components) > 1


def among(years: np.ndarray, periods: list[tuple[int, int]]) -> Bool[np.ndarray, " year"]:
    """Return a mask of the years that lie in any of these periods, with both ends included."""
    return np.any([years < 0, *((years >= a) & (years <= b) for a, b in periods)], 0)


def _places(grid: Grid, lengths: tuple[float, float], where: str) -> tuple[int, int]:
    first, last = map(grid.place, lengths)
    if first is None or last is None or not np.allclose(grid.bins[[first, last]], lengths):
        ends = f"{grid.bins[0]:g}, {grid.bins[1]:g}, ..., {grid.bins[-1]:g}"
        raise SettingError(where, f"both lengths must be among the bins' lower edges, {ends}.")
    return first, last


def _component(settings: TwoComponentSettings, name: str, where: str) -> int:
    names = [*map(fold, settings.components)]
    if fold(name) not in names:
        raise SettingError(where, unknown("component", name, settings.components))
    return names.index(fold(name))


def _group_lengths(
    amounts: np.ndarray,
    sizes: np.ndarray,
    span: tuple[int, int],
    where: str,
    settings: TwoComponentSettings,
) -> LengthGroups:
    """Return length samples, given by year, slot, component and bin, as proportions in groups of bins.

    All the bins from the end of `span` onwards form one group.
    """
    sampling: Sampled = getattr(settings, where)
    grid, count = Grid(settings.lengths.labels), amounts.shape[2]
    begins = np.arange(len(grid.bins))
    for lengths in sampling.pooled:
        first, last = _places(grid, lengths, f"{where}.pooled")
        begins[first : last + 1] = begins[first]
    starts = np.unique(begins[span[0] : span[1] + 1].clip(span[0]))
    widths = np.diff([*starts, len(grid.bins)])
    ends, sums = grid.bins[starts + widths - 1], np.add.reduceat(amounts, starts, -1)
    labels, counted = grid.bins[starts], np.ones((2, len(starts)), bool)
    # The first group is open, so it is labelled by its top, as in "6 and below".
    labels[0] = ends[0]
    for name, lengths in sampling.sd_lengths.items():
        _places(grid, lengths, at := f"{where}.sd_lengths.{name}")
        inside = (ends >= lengths[0] - 1e-9) & (grid.bins[starts] <= lengths[1] + 1e-9)
        counted[_component(settings, name, at)] = inside
    totals = sums.sum(-1, keepdims=True)
    shares = (sums / np.where(totals > 0, totals, np.nan)).reshape(len(sums), -1, len(starts))
    sizes = np.where(sizes > 0, sizes, settings.sample_size).reshape(shares.shape[:2])
    return LengthGroups(shares, sizes, labels, (*widths.tolist(),), counted[:count])


def _maturity(
    stock: ComponentStock, sizes: np.ndarray, settings: TwoComponentSettings
) -> np.ndarray:
    """Return maturity at length by year and component.

    A later ogive overrides an earlier one, and a component's own overrides a shared one of the same
    year.
    """
    maturity = np.full((len(stock.years), 2, len(sizes)), np.nan)
    for x in sorted(settings.maturity, key=lambda x: (x.since, x.component is not None)):
        if not sizes[0] < x.l50 < sizes[-1]:
            raise SettingError(
                "maturity", f"it is half at {x.l50:g}, outside the bins. Lengths are in cm."
            )
        at = _component(settings, x.component, "maturity") if x.component else slice(None)
        maturity[stock.years >= x.since, at] = ogives.logistic(sizes, x.l50, 1 / x.scale)
    maturity = maturity[:, : len(stock.components)]
    if (lacking := np.isnan(maturity).any((1, 2))).any():
        raise SettingError(
            "maturity", f"it does not cover every component in {spans(stock.years[lacking])}."
        )
    return maturity


def _blocks(stock: ComponentStock, settings: TwoComponentSettings) -> tuple[np.ndarray, list[str]]:
    """Return the selectivity block of each year, quarter and component, and the blocks' labels.

    Each period has one block for February to July, and one for the August to January before.
    """
    changes = {
        _component(settings, name, f"selectivity_changes.{name}"): sorted({*years})
        for name, years in settings.selectivity_changes.items()
    }
    years, blocks, labels = stock.years, [], list[str]()
    for i, name in enumerate(stock.components):
        change_years = changes.get(i, [])
        if not all(years[0] < x <= years[-1] for x in change_years):
            span = f"{years[0] + 1} to {years[-1]}"
            raise SettingError("selectivity_changes", f"its years must lie from {span}.")
        periods = np.searchsorted(change_years, years[:, None] + [0, 0, 0, 1], "right")
        blocks.append(len(labels) + 2 * periods + [0, 1, 1, 0])
        labels += [
            f"{name} {x}:{year}"
            for year in (years[0], *change_years)
            for x in ("Aug-Jan", "Feb-Jul")
        ]
    return np.stack(blocks, -1), labels


def _tests(
    stock: ComponentStock, tested: slice, settings: TwoComponentSettings, notes: list[str]
) -> np.ndarray:
    tests, count = stock.tests.copy(), len(stock.components)
    if settings.mixed_prevalence:
        tests[:, :, _component(settings, settings.mixed_prevalence, "mixed_prevalence")] += tests[
            :, :, 2
        ]
        if not tests[:, :, 2].any():
            notes.append("There are no mixed parasite samples, so mixed_prevalence has no effect.")
    elif tests[:, :, 2].any() and count > 1 and settings.use_prevalence:
        notes.append("The mixed parasite samples were left out; see mixed_prevalence.")
    tests = tests[:, :, :count] * (count > 1 and settings.use_prevalence)
    if outside := tests[:, 0].sum() - tests[:, 0, :, tested].sum():
        notes.append(f"{outside:g} tested fish lie outside prevalence_lengths, and were left out.")
    return tests[..., tested]


def _infects(years: np.ndarray, tests: np.ndarray, settings: TwoComponentSettings) -> np.ndarray:
    """Return a mask of the years with infection, by default from two years before the first sample."""
    if not (sampled := years[tests[:, 0].any((1, 2))]).size:
        return years < 0
    first = sampled[0] - 2 if settings.first_infection is None else settings.first_infection
    if (early := years[tests[:, 1].any((1, 2)) & (years < first)]).size:
        raise SettingError(
            "first_infection", f"it is {first}, but infected fish were found in {early[0]}."
        )
    return years >= first


def _parameters(
    stock: ComponentStock, blocks: list[str], settings: TwoComponentSettings
) -> dict[str, Axes]:
    names, years = [*stock.components], [*map(str, stock.years)]
    shared = "acoustic_bias", "recruit_coverage", "timing_rho", "dome_spread", "catch_scale"
    axes: dict[str, Axes] = dict.fromkeys((*shared, *_GIVEN[: 2 + bool(settings.m_density)]), ())
    by_component = "length_at_1", "growth_to_3", "k", "survey_l50", "survey_scale"
    axes |= dict.fromkeys((*by_component, "log_first_recruits", "first_age_1"), (names,))
    axes |= dict.fromkeys(("dome_centre", "timing_news")[: 1 + bool(settings.timing_sd)], (years,))
    axes |= {"log_recruits": (years, names), "length_sd": (["0", "1", "2+"],)}
    axes |= {"l50_past_dome": (blocks,), "extra_variance": ([*SURVEYS], names)}
    axes["dome_height"] = ([x for x in blocks if x.rpartition(" ")[0] == names[0]],)
    for age in (x for x in ("juvenile", "adult") if getattr(settings, f"{x}_m_sd")):
        axes |= {f"{age}_m_news": (years,), "m_rho": ()}
    if len(names) > 1:
        axes |= dict.fromkeys(("older_movement", "south_coverage"), ())
        axes |= dict.fromkeys(("movement", "infection"), (years,))
    return axes


def _stock_inputs(
    stock: ComponentStock, settings: TwoComponentSettings, caught: tuple[int, int]
) -> TwoComponentInputs:
    grid = Grid(bins := settings.lengths.labels)
    sizes = bins + settings.lengths.width / 2
    weight = growth.weight_at_length(sizes, *settings.weight)
    if len(stock.components) > 1 and settings.single_stock:
        stock = pooling.as_single(stock, weight)
    elif len(stock.components) == 1:
        if not settings.single_stock:
            raise SettingError(
                "single_stock", "the tables have no component column. Add one, or set this to true."
            )
        stock = dataclasses.replace(stock, components=("all",))
    notes, (first, last) = (
        [*stock.notes],
        _places(grid, settings.prevalence_lengths, "prevalence_lengths"),
    )
    if stock.samples[:, :4, :, : caught[0]].any():
        notes.append(
            f"Directed catch below {bins[caught[0]]:g} cm was left out; see catch_lengths.range."
        )
    survey, catch = (
        _group_lengths(stock.samples[:, at], stock.sizes[:, at], span, where, settings)
        for at, span, where in (
            (np.s_[4:], (0, len(bins) - 1), "survey_lengths"),
            (np.s_[:4], caught, "catch_lengths"),
        )
    )
    tests, (blocks, labels) = (
        _tests(stock, slice(first, last + 1), settings, notes),
        _blocks(stock, settings),
    )
    return TwoComponentInputs(
        stock, bins, weight, _maturity(stock, sizes, settings), caught, survey, catch,
        (first, last + 1), tests, _infects(stock.years, tests, settings), blocks,
        _parameters(stock, labels, settings), (*notes,),
    )  # fmt: skip


def _shortfalls(
    inputs: TwoComponentInputs, settings: TwoComponentSettings
) -> Iterator[tuple[str, str]]:
    """Yield the table or setting, and the cause, wherever data are too few or units are inconsistent."""
    stock, years = inputs.stock, inputs.stock.years
    for i, name in enumerate(stock.components):
        where = f" of the {name}" * inputs.split
        if np.isfinite(stock.surveys[:, 0, i]).sum() < FEWEST:
            yield "index", f"it needs at least {FEWEST} November surveys{where}."
        if np.isnan(inputs.survey.shares[:, i]).all():
            yield "compositions", f"there are no survey lengths{where}."
    if (
        not (settings.shared_cv or np.nanmin(stock.log_sds))
        and "extra_variance" not in settings.estimate
    ):
        yield "shared_cv", "it is 0, so every survey needs a cv."
    sampled = np.isfinite(inputs.catch.shares[..., 0]).reshape(inputs.blocks.shape)
    for i, label in enumerate(inputs.parameters["l50_past_dome"][0]):
        in_block = inputs.blocks == i
        given = naming.is_given(settings, Key("l50_past_dome", label))
        if stock.catch[..., -1][in_block].any() and not (sampled[in_block].any() or given):
            yield (
                "selectivity_changes",
                f'no catch lengths inform the block "{label}". Join it to another, or fix '
                f'"l50_past_dome[{label}]".',
            )
    fish = np.nanmean(inputs.survey.shares, (0, 1)) @ np.interp(
        inputs.survey.labels, inputs.bins, inputs.weight
    )
    biomass = np.nanmean(stock.surveys[:, 0], 0).sum()
    ratios = {"the directed catch": stock.catch[..., -1].sum((1, 2)).mean()}
    if np.isfinite(stock.surveys[:, 1]).any():
        ratios["the recruit survey"] = np.nanmean(stock.surveys[:, 1]) * len(stock.components)
    for name, ratio in ((k, x * fish / biomass) for k, x in ratios.items()):
        if not 2e-3 < ratio < 30:
            yield (
                "weight",
                f"by it, {name} would weigh {ratio:.2g} times the November survey. Numbers times weight, "
                "from lengths in cm, must be in that survey's unit: billions, grams and 1000 t will do.",
            )
    if settings.dome_year not in (None, *years):
        yield "dome_year", f"it must lie from {years[0]} to {years[-1]}."
    for pulse in (x for x in settings.m_pulses if not among(years, [x.years]).any()):
        yield "m_pulses", f"the data have none of the years {pulse.years[0]} to {pulse.years[1]}."
    if (~among(years[1:-1], settings.future.left_out)).sum() < FEWEST:
        yield "future.left_out", f"it leaves the curve fewer than {FEWEST} years."
    if (
        settings.future.split_years
        and among(years[1:], [settings.future.split_years]).sum() < FEWEST
    ):
        yield "future.split_years", f"they must hold at least {FEWEST} of the data's years."


def _check_names(stock_designs: list[TwoComponentInputs], settings: TwoComponentSettings) -> None:
    """Refuse a prior, fixed value, initial value or bound that names nothing or could have no effect."""
    layouts = [inputs.parameters for inputs in stock_designs]

    def check(entry: tuple[str, str, Key, Any]) -> None:
        table, text, key, value = entry
        name, where = key.name, f"{table}.{text}"
        if table == "groups":
            raise SettingError(where, "the two-component model has no groups.")
        naming.check(table, where, key, value, layouts, _SIGNED, _MAY_BE_ZERO)
        if table == "priors" and name in _YEARLY:
            raise SettingError(
                where, "a yearly parameter takes its prior from the main settings, or bounds."
            )
        if name in _SHARES and table != "priors" and np.abs(value).max() > 1:
            raise SettingError(where, f"{name} cannot be past 1.")
        if name in _GIVEN and table == "fixed":
            raise SettingError(where, "give this value among the main settings.")
        if (
            name in (*_GIVEN, "extra_variance")
            and table != "fixed"
            and name not in settings.estimate
        ):
            raise SettingError(
                where, f"{name} is fixed, so this would have no effect. List it in estimate."
            )
        if table == "start" and naming.is_held(settings, key):
            raise SettingError(where, f"{name} is fixed, so this would have no effect.")

    naming.check_each(settings.named(), check)


def checked_inputs(
    settings: TwoComponentSettings, data: Sequence[StockData], source: str, faults: Faults
) -> list[TwoComponentInputs]:
    """Return the checked inputs of each stock."""
    grid = Grid(settings.lengths.labels)
    try:
        caught = _places(grid, settings.catch_lengths.range, "catch_lengths.range")
        if not 0 < caught[0] < caught[1]:
            raise SettingError("catch_lengths.range", "it needs two bins or more, above the first.")
        stocks = [arrays.arrange(x, settings.components, grid, caught[0], faults) for x in data]
        faults.check()
        tables = {name: data[0].table(name) for name in settings.tables}
        if settings.cv_as_log_sd and any("log_sd" in x.casefold() for x in tables["index"].header):
            raise SettingError("cv_as_log_sd", "the index has log SDs already. Set this to false.")
        stock_designs = [_stock_inputs(stock, settings, caught) for stock in stocks]
        for where, cause in (x for inputs in stock_designs for x in _shortfalls(inputs, settings)):
            if where in tables:
                raise InputError(f"{tables[where].source}: {cause}")
            raise SettingError(where, cause)
        _check_names(stock_designs, settings)
    except SettingError as setting_error:
        raise setting_error.as_input_error(source) from None
    return stock_designs
