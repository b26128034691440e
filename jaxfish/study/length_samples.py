"""Check that a scenario can give lengths to the procedures that read them, before JAX is imported."""

from collections.abc import Mapping

from jaxfish.errors import InputError
from jaxfish.management.category_3.loop_settings import (
    MOST_CLASSES,
    GrowthCurve,
    LengthSampleSettings,
)
from jaxfish.management.settings import (
    Part,
    PopulationSettings,
    ProcedureSettings,
    ScenarioSettings,
)
from jaxfish.settings.biology import Growth
from jaxfish.study.study import Study

_FEWEST_CLASSES = 5
_OUT_OF_SCALE = 3.0
_WITHOUT_LENGTHS = (
    "The rules rb and two_over_three need no lengths, nor does chr with harvest_rate_years."
)


def growth_of(settings: ScenarioSettings, study: Study | None) -> GrowthCurve | None:
    """Return the growth that the table `length_samples` states, or else the operating model's own."""
    if settings.length_samples and settings.length_samples.growth:
        return settings.length_samples.growth
    own = getattr(study.settings if study else settings.population, "growth", None)
    if not isinstance(own, Growth):
        return None
    return GrowthCurve.model_construct(linf=own.linf, k=own.k, t0=own.t0)


def _check_scale(linf: float, chosen: Mapping[str, ProcedureSettings], source: str) -> None:
    for name, procedure in chosen.items():
        stated = procedure.rule.arguments if getattr(procedure.rule, "reads_lengths", False) else {}
        for key, highest in ("linf", _OUT_OF_SCALE), ("lref", 1.0), ("lc", 1.0):
            if stated.get(key) and not highest / _OUT_OF_SCALE**2 < stated[key] / linf < highest:
                raise InputError(
                    f"{source}, procedures.{name}.rule.{key}: it is {stated[key]:g}, but the stock's Linf is "
                    f"{linf:g}. Give both in one unit."
                )


def needed(
    settings: ScenarioSettings,
    study: Study | None,
    chosen: Mapping[str, ProcedureSettings],
    source: str,
) -> LengthSampleSettings | None:
    """Return how lengths are sampled in a scenario, or None if no procedure reads them.

    A rule of the user's own gets them if the study has the table `length_samples`.
    """
    readers = [name for name, x in chosen.items() if getattr(x.rule, "reads_lengths", False)]
    has_own_rule = any(not isinstance(x.rule, Part) for x in chosen.values())
    if not (readers or (has_own_rule and settings.length_samples)):
        return None
    place = f"{source}, procedures.{readers[0]}" if readers else f"{source}, length_samples"
    is_own = callable(settings.population)
    has_ages = (
        study.spec.has_stock_at_age
        if study
        else isinstance(settings.population, PopulationSettings)
    )
    if not (has_ages or is_own):
        model = f"the {study.model_name} model" if study else "this kind of population"
        raise InputError(
            f"{place}: this needs the lengths in the catch, which the loop cannot make for {model}. It makes "
            f"them from one stock's catch at age. {_WITHOUT_LENGTHS}"
        )
    if (growth := growth_of(settings, study)) is None:
        raise InputError(
            f"{place}: this needs the lengths in the catch, but the operating model has no growth curve. Set "
            f"length_samples.growth, with linf, k and t0. {_WITHOUT_LENGTHS}"
        )
    samples = settings.length_samples or LengthSampleSettings()
    if samples.first_age is not None and not is_own:
        raise InputError(
            f"{source}, length_samples.first_age: this operating model has its own ages."
        )
    if not _FEWEST_CLASSES <= (count := samples.count(growth.linf)) <= MOST_CLASSES:
        raise InputError(
            f"{source}, length_samples.class_width: it gives {count:,} classes for Linf = {growth.linf:g}, "
            f"but there must be from {_FEWEST_CLASSES} to {MOST_CLASSES}."
        )
    _check_scale(growth.linf, chosen, source)
    return samples
