"""Reading a study's procedures."""

from collections.abc import Mapping
from typing import Any

from jaxfish.assessments.settings import unknown, validate
from jaxfish.errors import InputError
from jaxfish.management.settings import KINDS, Part, ProcedureSettings


def spelt_out(layer: Mapping[str, Any]) -> dict[str, Any]:
    """With `rule = "x"` as `rule.kind = "x"`, so that an override can add to it."""
    if not isinstance(procedures := layer.get("procedures"), Mapping):
        return dict(layer)

    def each(own: Any) -> Any:
        if callable(own):
            return {"rule": own}
        if not isinstance(own, Mapping):
            return own
        return {k: {"kind": x} if k in KINDS and isinstance(x, str) else x for k, x in own.items()}

    return {**layer, "procedures": {name: each(own) for name, own in procedures.items()}}


def kind_of(part: Any) -> str | None:
    """None for the user's own."""
    return part.kind if isinstance(part, Part) else None


def reads_index(own: ProcedureSettings) -> bool:
    """Whether one of its built-in parts does."""
    indexed = {"index_slope", "index_target", "averaged", "buffered"}
    return not indexed.isdisjoint(map(kind_of, (own.rule, own.between)))


def _part(role: str, given: Any, default: str, source: str) -> Any:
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


def read(given: dict[str, Any], source: str) -> ProcedureSettings:
    """One procedure, with its parts checked and their defaults filled in."""
    own = validate(ProcedureSettings, given, source)
    rule = _part("rule", own.rule, "constant_f", source)
    between = _part("between", own.between, "fixed", source)
    needed = kind_of(between) not in ("fixed", None) or getattr(rule, "needs_estimate", False)
    estimator = _part("estimator", own.estimator, "assessment" if needed else "none", source)
    estimated, can_fail = kind_of(estimator) != "none", kind_of(estimator) in ("assessment", None)
    own = own.model_copy(update={"rule": rule, "estimator": estimator, "between": between})
    indexed = reads_index(own) or None in (kind_of(rule), kind_of(between))
    retries = can_fail and own.on_failure == "retry"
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
            kind_of(between) != "fixed" and own.interval == 1 and not retries,
            "with an interval of 1, between would have no effect",
        ),
        (
            own.on_failure == "hold" and not can_fail,
            "nothing can fail, so on_failure has no effect",
        ),
        (
            kind_of(rule) == "omniscient"
            and (estimated or own.model_copy(update=dict.fromkeys(KINDS)) != ProcedureSettings()),
            "the omniscient manager follows its plan, so it takes no key but rule",
        ),
        (own.index and not indexed, "it reads no index, so index would have no effect"),
    ):
        if wrong:
            raise InputError(f"{source}: {cause}.")
    return own
