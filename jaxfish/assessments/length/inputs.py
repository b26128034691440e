"""Join a stock's data and a study's settings and check them against each other, without JAX."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish.assessments import naming
from jaxfish.assessments.length import arrays
from jaxfish.assessments.length.arrays import MeasuredStock
from jaxfish.assessments.length.settings import Labelling, LengthSettings, Series
from jaxfish.assessments.naming import Axes, SettingError
from jaxfish.data import lengths
from jaxfish.data.checks import Faults, fold
from jaxfish.data.samples import FEWEST_COUNTED, Samples
from jaxfish.data.stock_data import StockData
from jaxfish.population import growth, ogives
from jaxfish.settings.common import Key, unknown

MOST_WORK = 20_000_000  # the limit on seasons x bins^2
AtLength = Float[np.ndarray, " bin"]
_FISHERIES = "", "fishery", "fleet", "catch", "commercial", "landings"
_MAY_BE_ZERO = "extra_sd", "initial_f"


class Bins(NamedTuple):
    """The length bins.

    Growth moves fish between the `edges`. Everything else takes the fish in a bin to have its length in
    `sizes`.
    """

    edges: Float[np.ndarray, " bin+1"]
    sizes: AtLength

    @classmethod
    def of(cls, labels: AtLength, labelling: Labelling) -> "Bins":
        """Return the bins that a table's labels stand for. The last bin is as wide as the one before."""
        edges = np.append(labels, 2 * labels[-1] - labels[-2])
        about = np.append(1.5 * labels[0] - labels[1] / 2, (edges[:-1] + edges[1:]) / 2)
        return cls(
            about if labelling == "middle" else edges, about[1:] if labelling == "lower" else labels
        )

    @property
    def about(self) -> Float[np.ndarray, " bin+1"]:
        """The edges, shifted so that the sizes lie in the middle of their bins."""
        return self.edges + self.sizes[0] - self.edges[:2].mean()


@dataclasses.dataclass(frozen=True)
class LengthInputs:
    """One stock's checked inputs to the length model. `gears` names the fishery and then the surveys."""

    stock: MeasuredStock
    bins: Bins
    weight: AtLength
    maturity: AtLength
    gears: tuple[str, ...]
    curves: tuple[str, ...]  # for each of those, the series whose selectivity it uses
    samples: Mapping[str, Samples]  # proportions at length, with their sample sizes
    parameters: Mapping[str, Axes]
    notes: tuple[str, ...]

    @property
    def name(self) -> str:
        """The name of the stock."""
        return self.stock.name

    @property
    def seasons(self) -> int:
        """The number of seasons in a year."""
        return self.stock.catch.shape[1]


def checked_inputs(
    settings: LengthSettings, data: Sequence[StockData], source: str, faults: Faults
) -> list[LengthInputs]:
    """Return the checked inputs of each stock."""
    usual = {fold(name): x.season for name, x in settings.series.items() if x.season}
    stocks = [arrays.arrange(x, usual, faults) for x in data]
    faults.check()
    try:
        _check_units(settings, data[0])
        stock_designs = [_stock_inputs(stock, settings) for stock in stocks]
        naming.check_series(settings.series, {x for inputs in stock_designs for x in inputs.gears})
        _check_names(stock_designs, settings)
    except SettingError as setting_error:
        raise setting_error.as_input_error(source) from None
    return stock_designs


def _check_units(settings: LengthSettings, data: StockData) -> None:
    """Refuse a prior or a fixed value for q if the index and the catch are in different units."""
    catch, index = (
        {*map(lengths.unit_of, data.table(x).header)} - {None} for x in ("catch", "index")
    )
    for table, text, key, value in settings.named():
        stated = key.name == "q" and table in ("priors", "fixed") and value != "none"
        if stated and len(catch) == len(index) == 1 and catch != index:
            raise SettingError(
                f"{table}.{text}",
                f"{data.table('catch').source} is in {catch.pop()}, but {data.table('index').source} is in "
                f"{index.pop()}, so q is no share of the biomass. Give both the same unit.",
            )


def _fishery(stock: MeasuredStock, settings: LengthSettings, notes: list[str]) -> str:
    """Return the name under which the fishery's length samples are listed, which may be empty."""
    others = [x for x in stock.samples if x not in [index.name for index in stock.indices]]
    named = [x for x in stock.samples if fold(x) in _FISHERIES]
    if settings.fishery:
        named = [x for x in stock.samples if fold(x) in ("", fold(settings.fishery))]
        if not named:
            raise SettingError(
                "fishery", unknown("sampled series", settings.fishery, stock.samples)
            )
    if not named and len(others) == 1:
        notes.append(f"The length samples of {others[0]} were taken as those of the fishery.")
    if len(candidates := named or others) > 1:
        raise SettingError(
            "fishery", f"say which of these is the fishery: {', '.join(candidates)}."
        )
    return candidates[0] if candidates else ""


def _with_sample_sizes(
    name: str, samples: Samples, series: Series, settings: LengthSettings
) -> Samples:
    totals = samples.amounts.sum(1)
    unsized = np.isnan(samples.sizes) & (not (series.sample_size or settings.sample_size))
    counted = (totals >= FEWEST_COUNTED) & (
        abs(samples.amounts - samples.amounts.round()) < 1e-6
    ).all(1)
    if (unsized & ~counted).any():
        raise SettingError(
            f"series.{name}.sample_size",
            f"{samples.places[(unsized & ~counted).argmax()]} begins a sample that is no count of "
            "fish, so it needs an effective size. Set this, or add a sample_size column.",
        )
    sizes = np.where(np.isnan(samples.sizes), settings.sample_size or totals, samples.sizes)
    sizes = np.minimum(series.sample_size or sizes, settings.max_sample_size or np.inf) + 0 * sizes
    return samples._replace(amounts=samples.amounts / totals[:, None], sizes=sizes)


def biology(bins: Bins, weight: tuple[float, float], maturity: tuple[float, float]) -> dict:
    """Return weight = a length^b, and logistic maturity through its lengths at 50% and 95%, by bin."""
    return {
        "weight": weight and growth.weight_at_length(bins.sizes, *weight),
        "maturity": maturity and ogives.between(bins.sizes, maturity[0], np.ptp(maturity)),
    }


def _biology(stock: MeasuredStock, bins: Bins, settings: LengthSettings) -> list[AtLength]:
    schedules = biology(bins, settings.weight, settings.maturity)  # type: ignore[arg-type]
    span = f"the bins run from {bins.edges[0]:g} to {bins.edges[-1]:g}"
    for name, form in ("weight", "[a, b]"), ("maturity", "[l50, l95]"):
        if name in stock.biology and schedules[name] is not None:
            raise SettingError(
                name, "the biology table gives this too. Keep the one that the fit should use."
            )
        schedules[name] = stock.biology.get(name, schedules[name])
        if schedules[name] is None:
            raise SettingError(name, f"give it as {form}, or as a column of biology.csv.")
    if not bins.edges[-1] / 2.5 < settings.growth.linf < 2.5 * bins.edges[-1]:
        raise SettingError(
            "growth.linf", f"it is {settings.growth.linf:g}, but {span}. Check the units."
        )
    if settings.maturity and not bins.edges[-1] / 6 < settings.maturity[0] < bins.edges[-1]:
        raise SettingError(
            "maturity", f"it is half at {settings.maturity[0]:g}, but {span}. Check the units."
        )
    if not (schedules["weight"] * schedules["maturity"]).any():
        raise SettingError("maturity", "no length has both weight and maturity.")
    return [schedules["weight"], schedules["maturity"]]


def _curves(gears: list[str], chosen: Mapping[str, Series]) -> Iterator[str]:
    by_fold = {fold(x): x for x in gears}
    for name in gears:
        shared = chosen.get(fold(name), Series()).selectivity or name
        if fold(shared) not in by_fold:
            raise SettingError(f"series.{name}.selectivity", unknown("series", shared, gears))
        if fold(chosen.get(fold(shared), Series()).selectivity or shared) != fold(shared):
            raise SettingError(f"series.{name}.selectivity", f"{shared} has no curve of its own.")
        yield by_fold[fold(shared)]


def _stock_inputs(stock: MeasuredStock, settings: LengthSettings) -> LengthInputs:
    chosen, notes = {fold(name): x for name, x in settings.series.items()}, [*stock.notes]
    if (work := stock.catch.size * len(stock.bins) ** 2) > MOST_WORK:
        raise SettingError(
            "model", f"seasons x bins^2 is {work:,}, and the limit is {MOST_WORK:,}."
        )
    fished = _fishery(stock, settings, notes)
    fishery, indexed = fished or settings.fishery or "fishery", [x.name for x in stock.indices]
    series_names = list(dict.fromkeys([fishery, *indexed, *filter(None, stock.samples)]))
    samples = {
        name or fishery: _with_sample_sizes(
            name or fishery, x, chosen.get(fold(name or fishery), Series()), settings
        )
        for name, x in stock.samples.items()
    }
    if (caught := samples.get(fishery)) and not (taken := stock.catch.ravel()[caught.steps]).all():
        raise SettingError(
            "fishery", f"{caught.places[taken.argmin()]} samples a season with no catch."
        )
    if (largest := max((x.sizes.max() for x in samples.values()), default=0)) > 1000:
        notes.append(
            f"A sample counts as {largest:,.0f} independent fish, which outweighs all other data "
            "and makes the intervals too narrow. See max_sample_size."
        )
    curves = tuple(_curves(series_names, chosen))
    for name in dict.fromkeys(curves):
        informed = any(
            x in samples for x, curve in zip(series_names, curves, strict=True) if curve == name
        )
        if not (informed or all(naming.is_given(settings, Key(x, name)) for x in ("l50", "width"))):
            raise SettingError(
                f"series.{name}.selectivity",
                f"no length samples inform the selectivity of {name}. Name a series whose selectivity "
                f'it shares, or fix its values, "l50[{name}]" and "width[{name}]".',
            )
    if settings.reference == "initial":
        notes.append(
            "SSB0, R0 and steepness are those of the first year's fished equilibrium, so SSB / SSB0 "
            "is not depletion. SSB_F0 is the spawning biomass without fishing."
        )
    if settings.catch_equation == "printed":
        notes.append(
            "The printed catch equation is approximate, which favours a large stock and a knife-edged "
            'fishery. Compare the fit with catch_equation = "baranov".'
        )
    bins = Bins.of(stock.bins, settings.length_labels)
    parameters: dict[str, Axes] = dict.fromkeys(
        ("R0", "steepness", "initial_f", "recruit_length", "recruit_sd", *settings.given), ()
    )
    parameters |= dict.fromkeys(("l50", "width"), ([*dict.fromkeys(curves)],))
    parameters |= dict.fromkeys(("q", "extra_sd"), (indexed,))
    weight, maturity = _biology(stock, bins, settings)
    return LengthInputs(
        stock, bins, weight, maturity, (*series_names,), curves, samples, parameters, (*notes,)
    )


def _check_names(stock_designs: list[LengthInputs], settings: LengthSettings) -> None:
    """Refuse a prior, fixed value, initial value or bound that names nothing or could have no effect."""
    layouts = [inputs.parameters for inputs in stock_designs]

    def check(entry: tuple[str, str, Key, object]) -> None:
        table, text, key, value = entry
        name, where = key.name, f"{table}.{text}"
        if table == "groups":
            raise SettingError(where, "the length model has no groups.")
        naming.check(table, where, key, value, layouts, (), _MAY_BE_ZERO)
        if table == "bounds" or value == "none":
            return
        if table == "fixed" and name in ("steepness", *settings.given):
            raise SettingError(where, "give this value among the main settings.")
        if name in settings.given and name not in settings.estimate:
            raise SettingError(
                where, f"{name} is fixed, so this would have no effect. List it in estimate."
            )
        held = name == "steepness" and settings.steepness != "estimate"
        if table != "fixed" and (held or naming.is_held(settings, key)):
            raise SettingError(where, f"{name} is fixed, so this would have no effect.")

    naming.check_each(settings.named(), check)
