"""Find the options that do not suit each other or a stock's data, without JAX."""

from collections.abc import Iterator

import numpy as np

from jaxfish.assessments import fixed_values
from jaxfish.assessments.continuous_production import from_spict
from jaxfish.assessments.continuous_production.options import AUTOREGRESSIVE, OSCILLATOR, Options
from jaxfish.assessments.continuous_production.settings import (
    BY_SERIES,
    OPTIONAL_PARAMETERS,
    USUAL_STARTS,
)
from jaxfish.assessments.continuous_production.spict_settings import STATE_PRIORS
from jaxfish.assessments.production.units import SettingFaults
from jaxfish.data import periods
from jaxfish.settings.common import Key, unknown

LONGEST_MANAGEMENT = 50  # years after the data
_SEASONAL_DATA = "catches or effort over parts of a year"
# What a study must have, for each of SPiCT's parameters that not every model has.
_NEEDS = (
    dict.fromkeys(("logq", "logsdi"), "an index")
    | dict.fromkeys(("logqf", "logsde"), "a table of effort")
    | {"logphi": "seasons, with seasontype 1 or 3", "mu": "a table called covariate"}
    | dict.fromkeys(("logitSARphi", "logSdSAR"), "seasons, with seasontype 3")
    | dict.fromkeys(("logsdu", "loglambda"), "seasons, with seasontype 2")
    | dict.fromkeys(("logdelta", "logeta"), 'effortmodel = "OU"')
    | dict.fromkeys(("logsdm", "logpsi"), "timevaryinggrowth = true")
    | dict.fromkeys(("logitpp", "logp1robfac"), "robflagc, robflagi or robflage")
)


def _seasons(options: Options) -> SettingFaults:
    spict, seasons, steps = options.spict, options.seasons, options.settings.steps
    shortest = min(x.details[periods.SPAN].min() for x in options.stock.totals)
    if spict.seasontype == 0 and (spict.nseasons or 1) > 1:
        yield "seasontype", "0 means no seasons, but nseasons asks for some. Remove one of them."
    if seasons == 1 and spict.seasontype in (OSCILLATOR, AUTOREGRESSIVE):
        yield (
            "seasontype",
            f"there are no seasons. They need {_SEASONAL_DATA}, and nseasons 2 or 4.",
        )
    if spict.splineorder and options.season_type in (0, OSCILLATOR):
        yield "splineorder", "only seasons with seasontype 1 or 3 have a spline. Remove it."
    if seasons == 1:
        return
    if shortest > 1 - periods.ROUNDING:
        yield "nseasons", f"seasons can be estimated only from {_SEASONAL_DATA}. Remove it."
    if options.spline_order > seasons + 1:
        yield "splineorder", f"with {seasons} seasons it can be {seasons + 1} at most."
    if steps < seasons:
        yield "dteuler", f"{seasons} seasons need a step of {1 / seasons:g} or less."
    elif options.season_type == AUTOREGRESSIVE and steps != seasons**2:
        yield "seasontype", (
            f"in SPiCT each deviation of seasontype 3 lasts {seasons} steps, which is a season only "
            f"if dteuler is {1 / seasons**2:g}. Set that, or use another seasontype."
        )  # fmt: skip


def _series(options: Options) -> SettingFaults:
    spict, order = options.spict, options.stock.series_order
    for name, numbers in ("mapq", spict.mapq), ("mapsdi", spict.mapsdi):
        if numbers is not None and len(numbers) != len(order):
            names = ", ".join(order) or "none"
            yield name, f"it needs a number for each index ({names}), and has {len(numbers)}."
    count = max(spict.mapsdi or [len(order)])
    if any(spict.robflagi) and not order:
        yield "robflagi", "there is no index. Remove it."
    elif any(spict.robflagi) and len(spict.robflagi) not in (1, count):
        yield "robflagi", f"it needs one flag, or one for each of the {count} SDs of the indices."
    if spict.robflage and options.stock.effort is None:
        yield "robflage", "there is no effort. Remove it, or add a table called effort."
    if spict.logmcovspar is not None and options.stock.covariate is None:
        yield "logmcovspar", "there is no covariate. Remove it, or add a table called covariate."


def management_fault(
    options: Options, interval: tuple[float, float], evaluation: float
) -> tuple[str, str] | None:
    """Return which of `maninterval` and `maneval` does not suit a stock, and why, or None if both do."""
    stock, steps = options.stock, options.settings.steps
    first, end = stock.points(interval)
    if first < stock.points(stock.catch_end):
        return (
            "maninterval",
            f"it begins before the catches end, at {stock.catch_end:g}. Begin later.",
        )
    if first == end:
        return "maninterval", f"it must last at least one step of {1 / steps:g} years."
    if evaluation < interval[0]:
        return "maneval", f"it is before the management begins, at {interval[0]:g}."
    if max(interval[1], evaluation) > stock.data_end + LONGEST_MANAGEMENT:
        late = "maninterval" if interval[1] >= evaluation else "maneval"
        return late, f"it is over {LONGEST_MANAGEMENT} years after the data. Check the year."
    return None


def _times(options: Options) -> SettingFaults:
    spict, stock, steps = options.spict, options.stock, options.settings.steps
    within = f"between {stock.start:g} and {stock.data_end:g}"
    ends = stock.points([stock.start, *spict.regime_starts, stock.data_end])
    if (np.diff(ends) < steps).any():
        yield "regime_starts", f"each regime needs a year or more of the data, which lie {within}."
    split = spict.sdfsplityear
    if split is not None and not stock.start + 1 <= split <= stock.data_end - 1:
        yield "sdfsplityear", f"each SD needs a year or more of the data, which lie {within}."
    interval = options.management_interval
    if fault := management_fault(options, interval, spict.maneval or interval[1]):
        yield fault
    for name in STATE_PRIORS:
        prior, last = spict.prior_in_use(name), stock.years[-1] + 2 - 1 / steps
        if prior and not stock.start <= prior.time <= last:
            yield f"priors.{name}", f"its time must lie between {stock.start:g} and {last:g}."
        elif prior and abs(prior.time * steps - round(prior.time * steps)) > 0.03:
            yield f"priors.{name}", f"its time must be a multiple of the step, {1 / steps:g}."


def _parameters(options: Options) -> SettingFaults:
    spict, elements = options.spict, options.elements()
    used = [name for name in spict.priors if spict.prior_in_use(name) and name in elements]
    lists = {f"priors.{x}": spict.priors[x] for x in used} | {
        f"ini.{x}": values for x, values in spict.ini.items()
    }
    for where in *lists, *(f"phases.{x}" for x, phase in spict.phases.items() if phase > 0):
        name = where.partition(".")[2].replace("logr", "logm")
        count, given = len(elements[name]), len(lists.get(where, [0]))
        if not count:
            yield where, f"the model has no {name}, which needs {_NEEDS[name]}. Remove it."
        elif given not in (1, count):
            keys = ", ".join(map(str, elements[name]))
            yield where, f"it has {given} entries, and needs one, or one for each of {keys}."
    started = {name.replace("logr", "logm") for name in spict.ini}
    for name in (x for x in spict.fixed if x not in started):
        if any(key.name not in USUAL_STARTS for key in elements[name]):
            yield f"phases.{name}", f"give the value at which it is fixed as ini.{name}."


def _entries(options: Options) -> SettingFaults:
    """Yield the entries that the study's own tables also have, and the fixed values out of bounds."""
    settings = options.settings
    own = {(table, key.name) for table, _, key, _ in settings.named() if key.name != "depletion"}
    own |= {(table, str(key)) for table, _, key, _ in settings.named()}
    own |= {("fixed", "shape")} if settings.shape != "estimate" else set()
    rivals = {
        "priors": ("priors", "groups", "fixed"),
        "start": ("start", "fixed"),
        "fixed": ("fixed", "start", "groups"),
    }
    for where, (table, key, value) in from_spict.entries(options):
        if any((x, name) in own for x in rivals[table] for name in (key.name, str(key))):
            yield where, f"the study's own settings also give {key.name}. Keep one of the two."
        elif table == "fixed":
            bounds = from_spict.bounds_of(options, key.name)
            if cause := fixed_values.fault(key.name, value, bounds):
                yield where, cause
    for name in ("q", "index_sd") if settings.groups else ():
        if options.series_numbers(name):
            yield "mapq" if name == "q" else "mapsdi", "it cannot be used with groups. Keep one."


def _own_keys(options: Options) -> SettingFaults:
    """Yield the entries of the study's own tables that name what this model does not have."""
    labels = options.parameter_labels()
    for table, text, (name, element), _ in options.settings.named():
        where = f"{table}.{text}"
        if name in BY_SERIES and name != "alpha" and not options.stock.indices:
            yield where, "there is no index. Remove it."
        elif name in OPTIONAL_PARAMETERS and name not in labels:
            yield where, f"this model has no {name}, since its option is not in use. Remove it."
        elif name in OPTIONAL_PARAMETERS and element not in (None, *labels[name]):
            yield where, unknown("element", text, (str(Key(name, x)) for x in labels[name]))
        elif name in ("f", "f_fmsy") and options.seasons > 1:
            yield where, "with seasons, F takes a prior only as SPiCT's logF or logFFmsy."


def setting_faults(options: Options) -> SettingFaults:
    """Yield each option that cannot be followed for this stock, with the cause and the remedy."""

    def in_spict(*faults: SettingFaults) -> Iterator[tuple[str, str]]:
        return ((f"spict.{key}", cause) for each in faults for key, cause in each)

    # Each stage takes for granted what the earlier ones have checked.
    for stage in (
        in_spict(_seasons(options), _series(options), _times(options)),
        in_spict(_parameters(options)),
        in_spict(_entries(options)),
        _own_keys(options),
    ):
        if faults := [*dict.fromkeys(stage)]:
            yield from faults
            return
