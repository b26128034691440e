"""Read one scenario of a closed loop, and its assessments, before JAX is imported."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from jaxfish.assessments.catalogue import DEFAULT_IN_LOOP, MODELS, spec_of
from jaxfish.assessments.spec import ModelSpec, StatedFishery
from jaxfish.data import history
from jaxfish.data.history import Recorded
from jaxfish.errors import InputError
from jaxfish.management.category_3.loop_settings import LengthSampleSettings
from jaxfish.management.mixed.settings import MixedSettings, SurveySettings
from jaxfish.management.settings import (
    AssessmentPart,
    DesignSettings,
    ImplementationSettings,
    MultiStockSettings,
    ObservationSettings,
    PopulationSettings,
    ProcedureSettings,
    ScenarioSettings,
)
from jaxfish.settings import keys
from jaxfish.settings.common import Keys, unknown, validate
from jaxfish.settings.fields import Strict
from jaxfish.study import length_samples, sources
from jaxfish.study.study import Study, revise_study

_FISHERIES = {spec.fishery: spec for spec in MODELS.values() if spec.fishery}
# The first of these keys that a population has decides the classes of its settings and its observations'.
_KINDS: dict[str, tuple[type[Strict], type[Strict]]] = {
    **{kind.mark: (kind, kind.observation_settings) for kind in _FISHERIES},
    "stocks": (MixedSettings, SurveySettings),
}


def model_behind(population: object) -> ModelSpec | None:
    """Return the model that builds a population from its stated values, if one of them does."""
    return _FISHERIES[type(population)] if isinstance(population, StatedFishery) else None


class AssessmentSpec(NamedTuple):
    """The settings of an assessment that is refitted in the loop.

    Attributes:
        study: The study whose own data it extends, or None if its tables come from the simulated history.
        keys: The assessment model's keys.
        loop_options: The options that belong to the loop and not to the model.
        multi_stock: The settings for an assessment of several stocks.
    """

    study: Study | None
    keys: Keys
    loop_options: dict[str, bool]
    multi_stock: MultiStockSettings

    @property
    def spec(self) -> ModelSpec:
        """The specification of the assessment model."""
        return spec_of(self.keys["model"])


class Scenario(NamedTuple):
    """One checked scenario of a closed loop.

    Attributes:
        study: The assessment that serves as the operating model, or None if there is a `population`.
        assessors: The assessments in the loop, by the name of the procedure.
        recorded: A mixed fishery's recorded history, if it has one.
        length_samples: How the lengths in the catch are sampled, or None if no procedure reads them.
    """

    settings: ScenarioSettings
    study: Study | None
    assessors: dict[str, AssessmentSpec]
    recorded: Recorded | None = None
    length_samples: LengthSampleSettings | None = None


def parts_of(given: Keys, simulated: bool, source: str) -> ScenarioSettings:
    """Validate a scenario's population, observation and implementation tables, each by its kind.

    `simulated` says that the study has no data of its own.
    """
    settings = validate(ScenarioSettings, given, source)
    stated = settings.population if isinstance(settings.population, Mapping) else {}
    marks = [x for x in _KINDS if x in stated]
    parts, mixed = Keys(), bool(marks)
    kinds: list[type[Strict]] = [PopulationSettings, ObservationSettings]
    if mixed:
        kinds = [*_KINDS[marks[0]]]
    kinds.append(ImplementationSettings)
    names = "population", "observation", "implementation"
    for name, kind in zip(names, kinds, strict=True):
        part = getattr(settings, name)
        if not simulated and name != "implementation":
            if part is not None and (name == "population" or not callable(part)):
                raise InputError(
                    f"{source}, {name}: the operating model is this study's own assessment, and its "
                    "future data are drawn as that model describes them. Remove this."
                )
        elif isinstance(part, Mapping | None):
            parts[name] = validate(kind, dict(part or {}), f"{source}, {name}")
        elif mixed and name == "observation":
            raise InputError(f"{source}, observation: for a mixed fishery it should be a table.")
        elif isinstance(part, type) or not (callable(part) or hasattr(part, "drawn")):
            raise InputError(f"{source}, {name}: it should be a table or, from Python, a function.")
    if (
        simulated
        and mixed
        and (fault := next(parts["observation"].misfits(parts["population"]), None))
    ):
        where, cause = fault
        raise InputError(f"{source}, observation.{where}: {cause}")
    stock, errors = parts.get("population"), parts.get("observation")
    has_no_steepness = isinstance(stock, PopulationSettings) and stock.steepness is None
    if has_no_steepness and isinstance(errors, ObservationSettings) and errors.steepness_cv:
        raise InputError(
            f"{source}, observation.steepness_cv: this would have no effect, since the stock-recruit "
            "curve has no steepness. Set it to 0."
        )
    return settings.model_copy(update=parts)


def _recorded(fishery: object, folder: str | None, source: str) -> Recorded | None:
    if not isinstance(fishery, MixedSettings):
        if folder is not None:
            raise InputError(
                f"{source}, history: this is for a mixed fishery by age, with population.stocks."
            )
        return None
    if folder is None:
        if lacking := [x for x in fishery.areas if x not in fishery.effort]:
            raise InputError(
                f"{source}, population.effort: {lacking[0]} needs one, unless history is set."
            )
        return None
    labels = {name: x.labels for name, x in fishery.stocks.items()}
    return history.read(Path(folder), labels, fishery.areas, fishery.span)


def _assessor(
    part: AssessmentPart, scenario: ScenarioSettings, base: Study | None, source: str
) -> AssessmentSpec:
    stated, common, fishery = dict(part.model_extra or {}), scenario.assessment, scenario.population
    operating = base.spec if base else model_behind(fishery)
    usual = common.get(
        "model", base.model if base else operating.name if operating else DEFAULT_IN_LOOP
    )
    model = stated.pop("model", usual)
    given = keys.merged(common if model == usual else {}, stated)
    names = AssessmentPart.model_fields.keys() - {"kind"}
    options = {x: given.pop(x) for x in names & given.keys()}
    options |= {x: getattr(part, x) for x in names & part.model_fields_set}
    options = validate(AssessmentPart, options | {"kind": ""}, source).arguments
    names = MultiStockSettings.model_fields.keys() & given.keys()
    multi_stock = validate(MultiStockSettings, {x: given.pop(x) for x in names}, source)
    if reserved := given.keys() & {*sources.SOURCES, "method", "sampler", "stock"}:
        raise InputError(
            f"{source}, {min(reserved)}: the loop sets this, so it cannot be given here."
        )
    given["model"] = model
    if isinstance(model, str) and model not in MODELS:
        raise InputError(f"{source}: {unknown('model', model, MODELS)}")
    if not (isinstance(model, str) or hasattr(model, "observe")):
        raise InputError(f"{source}, model: it should be a name, or an instance of jaxfish.Model.")
    spec = spec_of(model)
    if not spec.is_refitted:
        raise InputError(
            f"{source}: the {spec.name.replace('_', '-')} model is not refitted in the loop. Set estimator "
            '= "shortcut", use a rule that reads a survey, or set assessment.model = "production".'
        )
    if spec.by_season != bool(operating and operating.by_season):
        raise InputError(
            f"{source}, model: a seasonal operating model and the length model need each other."
        )
    study = None
    if base and (
        model == base.model or not (isinstance(base.model, str) or isinstance(model, str))
    ):
        study = revise_study(base, source, given, {"method": "mle"})
        settings = study.settings
    else:
        rest = {name: x for name, x in keys.merged({}, given).items() if name != "model"}
        assumed = fishery.known_values() if isinstance(fishery, StatedFishery) else [{}]
        settings, *_ = (validate(spec.settings, keys.merged(x, rest), source) for x in assumed)
    if refused := [f"{source}, {key}: {cause}" for key, cause in spec.refused_in_loop(settings)]:
        raise InputError("\n".join(refused))
    return AssessmentSpec(study, given, options, multi_stock)


def read_scenario(
    changes: Keys,
    given: Keys,
    base: Study | None,
    chosen: Mapping[str, ProcedureSettings],
    source: str,
    folder: str | None,
) -> Scenario:
    """Read and check one scenario.

    Args:
        changes: The scenario's own keys, which override `given`.
        given: The keys that all scenarios share.
        base: The study's assessment, if it has one.
        chosen: The procedures to run, by name.
        source: The place that error messages name.
        folder: The folder of a mixed fishery's recorded history, or None.
    """
    if shared := changes.keys() & {
        *DesignSettings.model_fields,
        *sources.SOURCES,
        "model",
        "stock",
    }:
        raise InputError(f"{source}, {min(shared)}: this cannot differ between scenarios.")
    others = {k: x for k, x in changes.items() if base and k not in ScenarioSettings.model_fields}
    scenario_keys = keys.merged(given, {k: x for k, x in changes.items() if k not in others})
    settings = parts_of(scenario_keys, base is None, source)
    assessors = {
        name: _assessor(x.estimator, settings, base, f"{source}, assessment")
        for name, x in chosen.items()
        if isinstance(x.estimator, AssessmentPart)
    }
    study = revise_study(base, source, others) if base and others else base
    recorded = _recorded(settings.population, folder, source)
    return Scenario(
        settings, study, assessors, recorded, length_samples.needed(settings, study, chosen, source)
    )
