"""Read and check a study's management procedures."""

from collections.abc import Callable, Mapping

from jaxfish.errors import InputError
from jaxfish.management.advice.points import standard_name
from jaxfish.management.category_3.loop_settings import Category3Part
from jaxfish.management.settings import KINDS, Part, ProcedureSettings
from jaxfish.settings.common import Keys, unknown, validate

_AGREED_POINTS = {"f": "fmsy", "btrigger": "btrigger", "blim": "blim"}


def kind_of(part: object) -> str | None:
    """Return the kind of a built-in part, or None for the user's own."""
    return part.kind if isinstance(part, Part) else None


def reads_index(procedure: ProcedureSettings) -> bool:
    """Return whether a procedure's built-in rule, or its built-in `between` part, reads an index."""
    indexed = {"index_slope", "index_target", "averaged", "buffered"}
    kinds = map(kind_of, (procedure.rule, procedure.between))
    return not indexed.isdisjoint(kinds) or (
        isinstance(procedure.rule, Category3Part) and procedure.rule.reads_index
    )


def _part(role: str, given: object, default: str, source: str) -> Part | Callable[..., object]:
    if callable(given) and not isinstance(given, type):
        return given
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"{source}.{role}: it should be a name, a table or, from Python, a function; not {given!r:.60}."
        )
    keys = {"kind": default, **(given or {})}
    if not isinstance(keys["kind"], str) or keys["kind"] not in KINDS[role]:
        raise InputError(f"{source}.{role}: {unknown('kind', str(keys['kind']), KINDS[role])}")
    return validate(KINDS[role][keys["kind"]], keys, f"{source}.{role}")


def _with_category_1_defaults(
    procedure: ProcedureSettings, points: Mapping[str, float], source: str
) -> ProcedureSettings:
    """Give a category 1 rule the agreed points, and the procedure's limits on change, which it applies."""
    if not isinstance(procedure.rule, Mapping) or procedure.rule.get("kind") != "category_1":
        return procedure
    rule = {standard_name(key): x for key, x in procedure.rule.items()}
    agreed = {key: points[x] for key, x in _AGREED_POINTS.items() if x in points}
    for key in (x for x in ("f", "btrigger") if x not in agreed | rule):
        raise InputError(
            f"{source}.rule: category_1 needs {key}. Give it here, or as {_AGREED_POINTS[key]} in the table "
            "advice. jaxfish refpoints can estimate it."
        )
    limits = {x: getattr(procedure, x) for x in ("max_decrease", "max_increase")}
    limits = {name: x for name, x in limits.items() if x is not None}
    changes = dict.fromkeys(limits) | {"rule": agreed | rule | limits}
    return procedure.model_copy(update=changes)


def read(given: Keys, source: str, points: Mapping[str, float] | None = None) -> ProcedureSettings:
    """Return one procedure's settings, with its parts checked and their defaults filled in.

    `points` are the study's agreed reference points, by their keys in the table `advice`.
    """
    procedure = validate(ProcedureSettings, given, source)
    procedure = _with_category_1_defaults(procedure, points or {}, source)
    rule = _part("rule", procedure.rule, "constant_f", source)
    between = _part("between", procedure.between, "fixed", source)
    needed = kind_of(between) not in ("fixed", None) or getattr(rule, "needs_estimate", False)
    estimator = _part("estimator", procedure.estimator, "assessment" if needed else "none", source)
    estimated, can_fail = kind_of(estimator) != "none", kind_of(estimator) in ("assessment", None)
    timing = rule.usual_timing if isinstance(rule, Part) else {}
    usual = {name: x for name, x in timing.items() if name not in procedure.model_fields_set}
    procedure = procedure.model_copy(
        update={"rule": rule, "estimator": estimator, "between": between, **usual}
    )
    indexed = reads_index(procedure) or None in (kind_of(rule), kind_of(between))
    retries = can_fail and procedure.on_failure == "retry"
    for wrong, cause in (
        (
            needed and not estimated,
            "its rule, or what it does between assessments, needs an estimator",
        ),
        (
            estimated and not needed and kind_of(rule) and kind_of(between),
            f"{kind_of(rule)} uses no estimate, so the estimator would have no effect",
        ),
        (
            kind_of(between) != "fixed" and procedure.interval == 1 and not retries,
            "with an interval of 1, between would have no effect",
        ),
        (
            procedure.on_failure == "hold" and not can_fail,
            "nothing can fail, so on_failure has no effect",
        ),
        (
            kind_of(rule) == "omniscient"
            and (
                estimated
                or procedure.model_copy(update=dict.fromkeys(KINDS)) != ProcedureSettings()
            ),
            "the omniscient manager follows its plan, so it takes no key but rule",
        ),
        (procedure.index and not indexed, "it reads no index, so index would have no effect"),
    ):
        if wrong:
            raise InputError(f"{source}: {cause}.")
    return procedure
