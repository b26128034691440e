"""Join a stock's data and a study's settings and check them against each other, without JAX."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxfish import lognormal
from jaxfish.assessments import naming
from jaxfish.assessments.catch_at_age import arrays, bounds, fleet_setup, life_history, sampling
from jaxfish.assessments.catch_at_age.arrays import AgedStock
from jaxfish.assessments.catch_at_age.fleet_setup import BY_AGE, Curves, FleetOrSurvey
from jaxfish.assessments.catch_at_age.life_history import BiologyAtAge
from jaxfish.assessments.catch_at_age.sampling import Sample
from jaxfish.assessments.catch_at_age.settings import CatchAtAgeSettings
from jaxfish.assessments.naming import Axes, SettingError
from jaxfish.data.checks import Faults, fold, spans
from jaxfish.data.schedules import listed_ages
from jaxfish.data.stock_data import StockData
from jaxfish.population.proxies import msy_without_curve
from jaxfish.settings.common import Key

CATCH_CV, SIGMA_R = 0.05, 0.6  # the defaults
MOST_PARAMETERS = 1500  # The parameters by year and age are limited, because the Hessian is dense.
_MAY_BE_ZERO = "at_age", "extra_sd", "initial_f"


@dataclasses.dataclass(frozen=True)
class CatchAtAgeInputs:
    """One stock's checked inputs to the catch-at-age model.

    `parameters` gives the axis labels of each parameter that a study may name.
    """

    stock: AgedStock
    all_fleets: tuple[FleetOrSurvey, ...]
    curves: Curves
    life: BiologyAtAge
    samples: Mapping[str, Sample]
    bins: np.ndarray
    catch_sd: Float[np.ndarray, "year fleet"]
    deviates: Bool[np.ndarray, " year"]  # which years' recruits have a deviation
    parameters: Mapping[str, Axes]
    notes: tuple[str, ...]

    @property
    def name(self) -> str:
        """The name of the stock."""
        return self.stock.name


def checked_inputs(
    settings: CatchAtAgeSettings, data: Sequence[StockData], source: str, faults: Faults
) -> list[CatchAtAgeInputs]:
    """Return the checked inputs of each stock."""
    stocks = [arrays.arrange(x, settings, faults) for x in data]
    faults.check()
    try:
        if not settings.plus_group and settings.ages:
            _check_no_older_biology(data, settings.ages[1])
        known = {
            x
            for stock in stocks
            for x in (
                *stock.fleets,
                *stock.idle_fleets,
                *stock.samples,
                *(i.name for i in stock.indices),
            )
        }
        naming.check_series(settings.series, known)
        stock_designs = [_stock_inputs(stock, settings) for stock in stocks]
        _check_names(stock_designs, settings)
    except SettingError as setting_error:
        raise setting_error.as_input_error(source) from None
    return stock_designs


def _check_no_older_biology(data: Sequence[StockData], oldest: int) -> None:
    if any(age > oldest for stock in data for age in listed_ages(stock.biology)):
        raise SettingError(
            "ages",
            f"the biology has fish older than {oldest}, and there is no plus group to hold them.",
        )


def _stock_inputs(stock: AgedStock, settings: CatchAtAgeSettings) -> CatchAtAgeInputs:
    chosen = {fold(name): series for name, series in settings.series.items()}
    all_fleets = fleet_setup.fleets_and_surveys(stock, chosen)
    curves = fleet_setup.curves(stock, all_fleets, chosen)
    life = life_history.join(stock, all_fleets, settings)
    bins, samples, notes = sampling.arrange(stock, all_fleets, settings)
    first, last = settings.deviation_years or stock.years[[0, -1]]
    if first < stock.years[0] or last > stock.years[-1]:
        raise SettingError(
            "deviation_years", f"the catch runs from {stock.years[0]} to {stock.years[-1]}."
        )
    deviates = (stock.years >= first) & (stock.years <= last) & (settings.deviations != "none")
    unstated = np.isnan(stock.catch_sd) & (stock.catch > 0)
    catch_sd = np.where(
        np.isnan(stock.catch_sd) | (stock.catch == 0),
        lognormal.log_sd(settings.catch_cv or CATCH_CV),
        stock.catch_sd,
    )
    parameters = _parameters(stock, all_fleets, curves, settings)
    inputs = CatchAtAgeInputs(
        stock, all_fleets, curves, life, samples, bins, catch_sd, deviates, parameters, ()
    )
    naming.refuse_all(
        [*_setting_faults(inputs, settings, unstated), *bounds.setting_faults(settings, curves)]
    )
    notes += [*fleet_setup.notes(all_fleets), *life_history.notes(stock, all_fleets)]
    notes += _notes(inputs, settings, unstated)
    return dataclasses.replace(inputs, notes=(*stock.notes, *notes))


def _parameters(
    stock: AgedStock,
    all_fleets: tuple[FleetOrSurvey, ...],
    curves: Curves,
    settings: CatchAtAgeSettings,
) -> dict[str, Axes]:
    surveys, sampled = (
        [x.name for x in all_fleets if not x.is_fleet],
        [x.name for x in all_fleets if x.sampled],
    )
    axes: dict[str, Axes] = dict.fromkeys(
        ("R0", *settings.stock_recruit.parameters(), "m_multiplier"), ()
    )
    axes |= {"sigma_r": ()} if settings.varies else {}
    axes |= {"q": (surveys,), "extra_sd": (surveys,)}
    for name, by_curve in curves.parameters.items():
        if name in axes:
            raise SettingError(
                "recruitment",
                f"both this curve and a selectivity have a parameter {name}. Choose another name.",
            )
        axes[name] = ([*by_curve],)
    if names := curves.having("at_age"):
        axes["at_age"] = names, [*map(str, stock.ages)]
    if sampled:
        axes[settings.likelihood.name] = (sampled,)
    if not settings.exact_catch:
        axes["f_fleet"] = [*map(str, stock.years)], [*stock.fleets]
    elif settings.initial != "unfished":
        axes["initial_f"] = ()
    return axes


def _setting_faults(
    inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings, unstated: np.ndarray
) -> Iterator[tuple[str, str]]:
    stock, curves = inputs.stock, inputs.curves
    if (size := len(stock.years) * (1 + len(stock.fleets)) + len(stock.ages)) > MOST_PARAMETERS:
        yield (
            "model",
            f"these years and fleets need {size} parameters; the limit is {MOST_PARAMETERS}.",
        )
    if settings.f_ages and not set(settings.f_ages) <= set(stock.ages):
        yield "f_ages", f"the model has ages {spans(stock.ages)}."
    if settings.catch_cv and not unstated.any():
        yield "catch_cv", "the catch table gives every CV, so this would have no effect."
    if not settings.exact_catch and (inputs.catch_sd == 0).any():
        yield (
            "exact_catch",
            "a catch has a CV of 0. Give it a CV, or set exact_catch = true, which takes the catch "
            "of every fleet and year as exact.",
        )
    if settings.sum_to_zero and inputs.deviates.sum() < 2:
        yield "sum_to_zero", "this needs deviations in at least two years."
    if isinstance(settings.sigma_r, dict) and not set(settings.sigma_r) <= set(stock.years):
        yield "sigma_r", f"its years must lie between {stock.years[0]} and {stock.years[-1]}."
    if isinstance(settings.sigma_r, dict) and min(settings.sigma_r) != stock.years[0]:
        yield "sigma_r", f"it needs a value for the first year, {stock.years[0]}."
    if stock.ages[0] == 0 and settings.exact_catch and settings.spawning_time:
        yield "spawning_time", "with an exact catch and recruits of age 0, this must be 0."
    if not inputs.samples and (
        settings.francis or settings.max_sample_size or settings.composition != "multinomial"
    ):
        yield (
            "compositions",
            "there are no age samples for francis, max_sample_size or composition.",
        )
    for i, (name, form) in enumerate(zip(curves.names, curves.forms, strict=True)):
        users = [(x, curves.used[:, j] == i) for j, x in enumerate(inputs.all_fleets)]
        if any(x.sampled and (inputs.samples[x.name].size[years] > 0).any() for x, years in users):
            continue
        ages = stock.ages[curves.taken[i]]
        keys = (
            [Key("at_age", f"{name},{age}") for age in ages]
            if form == BY_AGE
            else [
                Key(k, name)
                for k, x in curves.parameters.items()
                if name in x and not x[name].fixed
            ]
        )
        if len(ages) > 1 and (uninformed := [x for x in keys if not naming.is_given(settings, x)]):
            yield (
                fleet_setup.setting_of(name),
                f"no age samples inform the selectivity of {name}. Name a series whose selectivity it "
                f'shares, or fix its values, such as fixed."{uninformed[0].name}[{uninformed[0].element}]". '
                "If it takes fish of only one age, set its ages to that one.",
            )


def _is_variable(settings: CatchAtAgeSettings) -> bool:
    """Return whether mean recruitment may be more than 10% above the median."""
    sigma_r = settings.sigma_r
    return not isinstance(sigma_r, float) or sigma_r > 0.44


def _notes(
    inputs: CatchAtAgeInputs, settings: CatchAtAgeSettings, unstated: np.ndarray
) -> Iterator[str]:
    stock = inputs.stock
    if settings.exact_catch and np.isfinite(stock.catch_sd).any():
        yield "The catch is taken as exact, so its CVs were not used."
    if not settings.exact_catch and unstated.any() and not settings.catch_cv:
        years = spans(stock.years[unstated.any(1)])
        yield f"The catch has no CV for {years}, so {CATCH_CV} was used. Set catch_cv."
    if settings.deviations == "penalised" and settings.sigma_r is None:
        yield f"sigma_r is not set, so {SIGMA_R} was used."
    if not settings.has_stock_recruit_curve:
        cause = "The steepness is 1. " if isinstance(settings.recruitment, str) else ""
        yield f"{cause}{msy_without_curve(settings.by_spr, settings.spr[0])}"
    if (
        settings.bias_correction == "none"
        and settings.deviations != "none"
        and _is_variable(settings)
    ):
        yield (
            "Reference points are at median recruitment, which can be well below the mean. "
            "See bias_correction."
        )
    if settings.sum_to_zero:
        yield (
            "The deviations sum to zero, so R0 is the level of these years alone. As intervals for the "
            "long term, those of R0, MSY and the SSB reference points are too narrow, and so is that "
            "of SSB against them. With sum_to_zero = false they include that error."
        )
    if settings.deviation_years is None:
        return
    # A survey of young fish may see only year classes that have no deviation to estimate.
    for survey in inputs.all_fleets:
        if survey.index is not None:
            lags = stock.ages[survey.ages] - stock.ages[0]
            seen = survey.index.time.astype(int)
            entered = seen[:, None] - lags
            no_deviation = (entered >= stock.years[0]) & ~np.isin(
                entered, stock.years[inputs.deviates]
            )
            if no_deviation.all(1).any():
                yield (
                    f"{survey.name} in {spans(seen[no_deviation.all(1)])} sees only year classes outside "
                    "deviation_years, so those values cannot inform their recruitment."
                )


def _check_names(stock_designs: list[CatchAtAgeInputs], settings: CatchAtAgeSettings) -> None:
    """Refuse a prior, fixed value, initial value or bound that names nothing or could have no effect."""
    named = [*settings.named()]
    if settings.operating_model:
        named += [
            ("operating_model.values", x, Key.parse(x), v)
            for x, v in settings.operating_model.values.items()
        ]
    layouts = {repr(inputs.parameters): inputs.parameters for inputs in stock_designs}.values()
    of_curves = [*settings.stock_recruit.parameters().items()]
    for inputs in stock_designs:
        of_curves += [(k, x) for k, by in inputs.curves.parameters.items() for x in by.values()]
    signed, never_free = {k for k, x in of_curves if x.signed}, {k for k, x in of_curves if x.fixed}
    may_be_zero = {*_MAY_BE_ZERO, *never_free}
    if settings.likelihood.parameter.fixed:
        never_free.add(settings.likelihood.name)
    sigma_r = settings.sigma_r or ("estimate" if settings.deviations == "integrated" else SIGMA_R)
    main: dict[str, object] = {"sigma_r": sigma_r, "m_multiplier": settings.m_multiplier}
    # Any parameter of the user's own curve can be fixed by name, unless a main setting has done so.
    is_built_in = isinstance(settings.recruitment, str)
    main |= {k: x for k, x in settings.curve_settings.items() if is_built_in or x != "estimate"}
    extra = {fold(x.name) for inputs in stock_designs for x in inputs.all_fleets if x.extra_sd}

    def check(entry: tuple[str, str, Key, object]) -> None:
        table, text, key, value = entry
        name, where = key.name, f"{table}.{text}"
        has_elements = naming.check(table, where, key, value, layouts, signed, may_be_zero)
        if table == "groups" and (name == "f_fleet" or not has_elements):
            raise SettingError(
                where, "a group's members are elements by series or curve, as in q[survey]."
            )
        if table.startswith("operating") or table == "bounds" or value == "none":
            return
        if table == "fixed" and name in main:
            raise SettingError(where, f"write {name} = {value:g} among the main settings.")
        if table == "fixed" and name == "sample_weight" and settings.francis:
            raise SettingError(where, "francis sets this, so it would have no effect.")
        if table != "fixed" and main.get(name, "estimate") != "estimate":
            raise SettingError(
                where, f'{name} is fixed, so this would have no effect. Set {name} = "estimate".'
            )
        unestimated = name == "extra_sd" and not (
            fold(key.element) in extra if key.element else extra
        )
        if table != "fixed" and (
            name in never_free or unestimated or naming.is_held(settings, key)
        ):
            raise SettingError(where, f"{name} is fixed, so this would have no effect.")

    naming.check_each(named, check)
