"""The settings that every assessment takes. Each is used or refused; none is ignored."""

import codecs
import difflib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    ClassVar,
    Literal,
    NamedTuple,
    Self,
    TypeVar,
    get_args,
)

import pydantic
from pydantic import BaseModel, Field

from jaxfish.data.checks import fold
from jaxfish.data.tables.table import AGE
from jaxfish.errors import InputError
from jaxfish.settings.fields import Flag, Number, Ordered, Strict, Text
from jaxfish.settings.priors import Group, Stated

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails


Count = Annotated[int, Field(strict=True)]
Keys = dict[str, Any]
"""A study's keys as they were given, in nested tables, before they are validated."""


class Sampler(Strict):
    """The settings of the MCMC sampler, which docs/posteriors.md describes. Counts are for each chain."""

    chains: Annotated[Count, Field(ge=2, le=256)] = 4
    draws: Annotated[Count, Field(ge=10, le=100_000, multiple_of=2)] = 1000
    warmup: Annotated[Count, Field(ge=100, le=100_000)] = 300
    target_accept: Annotated[Number, Field(ge=0.5, lt=1)] = 0.8
    max_thin: Annotated[Count, Field(ge=1, le=1024)] = 16
    effects: Literal["auto", "guided", "centred", "non_centred"] = "auto"


class Settings(Strict):
    """The settings of any assessment: how to read its tables, what to call it and how to fit it."""

    afterwards: ClassVar[tuple[str, ...]] = ()
    """The keys that change what is reported, but not the fit."""

    title: Text | None = None
    stock: Text | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Text | None = None
    method: Literal["mle", "nuts"] = "mle"
    sampler: Sampler = Sampler()
    starts: Annotated[int, Field(strict=True, ge=1)] | None = None
    max_evaluations: Annotated[int, Field(strict=True, ge=1, le=10**6)] = 400

    @property
    def as_panel(self) -> bool:
        """Whether the stocks are given a common layout, and fitted by one compiled program."""
        return False

    @property
    def has_hierarchy(self) -> bool:
        """Whether the stocks share priors, and so are fitted together."""
        return False

    @property
    def names_stocks(self) -> bool:
        """Whether any setting is for particular stocks, so that it would not suit stocks of other names."""
        return False

    @property
    def by_spr(self) -> bool:
        """Whether the stock's status is judged by an SPR target, and not by MSY."""
        return False

    @property
    def has_stock_recruit_curve(self) -> bool:
        """Whether the stock's productivity falls with its size, as it does unless recruitment is free."""
        return True

    @pydantic.field_validator("encoding")
    @classmethod
    def _known(cls, name: str | None) -> str | None:
        try:
            codecs.lookup(name or "utf-8")
            b"    ".decode(name or "utf-8", errors="replace")
        except (LookupError, ValueError):
            raise ValueError("this is not a text encoding, as cp1250 or latin-1 is") from None
        return name


SettingsType = TypeVar("SettingsType", bound=Settings)


class Key(NamedTuple):
    """A quantity as settings and results name it: `r`, `q[survey]` or `depletion[1990]`."""

    name: str
    element: str | None

    @classmethod
    def parse(cls, text: str) -> "Key":
        """Split a text such as `q[survey]` into the name and the element in brackets."""
        match = re.fullmatch(r"(\w+)\[(.+)\]", text.strip(), re.DOTALL)
        return cls(match[1], match[2].strip()) if match else cls(text.strip(), None)

    def __str__(self) -> str:
        return self.name if self.element is None else f"{self.name}[{self.element}]"

    def same(self, other: "Key") -> bool:
        """Return whether both keys name the same element, ignoring the element's case and spacing."""
        first, second = (re.sub(" ?, ?", ",", fold(x.element or "")) for x in (self, other))
        return self.name == other.name and first == second


class ModelSettings(Settings):
    """The settings that every built-in model takes.

    A model's `ModelSpec` turns these and each of its stocks into an `AssessmentProblem`.
    """

    tables: ClassVar[tuple[str, ...]] = ("catch", "index")
    optional_tables: ClassVar[tuple[str, ...]] = ()
    # If so, an optional table may lie above the folder of data, and counts as absent without rows.
    has_attachments: ClassVar[bool] = False
    file_stems: ClassVar[Mapping[str, str]] = {}  # These tables' files may have another name.
    first_columns: ClassVar[Mapping[str, tuple[str, ...]]] = {}  # These tables have no column year.
    has_seasons: ClassVar[bool] = (
        False  # If so, the model itself reads a column of quarters or months.
    )
    fixed_by_setting: ClassVar[
        tuple[str, ...]
    ] = ()  # A number for one of these fixes that parameter.
    # the accepted titles of the biology table's first column
    biology_by: ClassVar[tuple[str, ...]] = AGE

    unit: Text | None = None
    default_priors: Flag = True
    priors: dict[str, Literal["none"] | Stated] = Field(default_factory=dict)
    groups: dict[str, Group] = Field(default_factory=dict)
    fixed: dict[str, Number] = Field(default_factory=dict)
    start: dict[str, Number] = Field(default_factory=dict)
    bounds: dict[str, Annotated[tuple[Number, Number], Ordered]] = Field(default_factory=dict)

    @classmethod
    def in_standard_spelling(cls, layer: Mapping[str, object]) -> Mapping[str, object]:
        """Return a layer of keys with one spelling for each setting, so that a later layer overrides it."""
        return layer

    @property
    def default_bounds(self) -> Mapping[str, tuple[float, float]]:
        """The bounds of the parameters that do not depend on the data."""
        return {}

    def fixed_values(self) -> Iterator[tuple[str, Key, float]]:
        """Yield each value at which a parameter is fixed, with the setting that gives it."""
        for text, value in self.fixed.items():
            yield f"fixed.{text}", Key.parse(text), value
        for name in self.fixed_by_setting:
            given = getattr(self, name)
            values = given.values() if isinstance(given, Mapping) else [given]
            yield from ((name, Key(name, None), x) for x in values if isinstance(x, float))

    def named(self) -> Iterator[tuple[str, str, Key, Any]]:
        """Yield each entry that names a quantity, as its table, its key as written, its `Key` and its value.

        The value of a group's member is the name of the group.
        """
        for table in ("priors", "fixed", "start", "bounds"):
            for text, value in getattr(self, table).items():
                yield table, text, Key.parse(text), value
        for name, group in self.groups.items():
            yield from (("groups", f"{name}.{x}", Key.parse(x), name) for x in group.members)

    @pydantic.model_validator(mode="after")
    def _groups_stand_alone(self) -> Self:
        entries = [x for x in self.named() if x[0] in ("priors", "groups", "bounds")]
        for table, text, key, name in (x for x in entries if x[0] == "groups"):
            if not re.fullmatch(r"(?!none$)[A-Za-z]\w*", name, re.ASCII):
                raise ValueError(
                    f"groups.{name}: a group's name must be one word of letters and digits"
                )
            for other, its_text, its_key, _ in (x for x in entries if x[:2] != (table, text)):
                if its_key.same(key) or (other == "bounds" and its_key.name == key.name):
                    raise ValueError(
                        f"groups.{text}: a member takes its prior from one group, and has no "
                        f"bounds. Remove it, or {other}.{its_text}"
                    )
        return self


def unknown(what: str, name: str, valid: Iterable[str]) -> str:
    """Return a message that a name is unknown, with the closest match and the valid choices."""
    choices = {choice.casefold(): choice for choice in valid}
    close = difflib.get_close_matches(name.casefold(), choices, 1)
    guess = f" Did you mean {choices[close[0]]}?" if close else ""
    return (
        f"there is no {what} called {name}.{guess} The choices are: {', '.join(choices.values())}."
    )


Kind = TypeVar("Kind", bound=BaseModel)


def _tables_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _tables_in(inner)


def _keys_at(kind: type[BaseModel], path: Sequence[str]) -> Iterable[str]:
    """Return the valid keys of the nested table of settings at this path."""
    for part in path:
        if part in kind.model_fields:
            kind = next(_tables_in(kind.model_fields[part].annotation), kind)
    return kind.model_fields


def _is_other_form(fault: "ErrorDetails", faults: Sequence["ErrorDetails"]) -> bool:
    """Return whether an error says only that a list or table is not another member of its union type.

    Such an error is dropped where the intended member has a more specific one.
    """
    mismatch = fault["type"] == "literal_error" or fault["type"].endswith("_type")
    inside = [
        x
        for x in faults
        if x is not fault and x["loc"][: len(fault["loc"]) - 1] == fault["loc"][:-1]
    ]
    specific = any(len(x["loc"]) > len(fault["loc"]) or x["type"] == "value_error" for x in inside)
    return (
        mismatch and specific and len(fault["loc"]) > 1 and isinstance(fault["input"], dict | list)
    )


def _is_other_container(fault: "ErrorDetails", faults: Sequence["ErrorDetails"]) -> bool:
    """Return whether an error only offers another form, for a value whose own form has a fault."""
    forms = {"list_type", "tuple_type", "dict_type"}
    forms |= {"literal_error", "float_type"} if isinstance(fault["input"], list) else set()
    return fault["type"] in forms and any(
        _path(x) == _path(fault)
        and x["type"] != "literal_error"
        and not x["type"].endswith("_type")
        for x in faults
    )


def _path(fault: "ErrorDetails") -> list[str]:
    """Return an error's location without the names of a union's members, which mean nothing to a user."""
    member = (
        r"(literal|function-|constrained|list\[|dict\[|\[key|tuple\[|bool$|Ogive$|Dome$|Stated$)"
    )
    return [str(x) for x in fault["loc"] if not re.match(member, str(x))]


def _wrong_length(fault: "ErrorDetails") -> str:
    """Return the cause for a list or table with too many entries, or with too few."""
    limits = fault["ctx"]
    if fault["type"] == "too_long":
        return f"It has too many entries. Give at most {limits['max_length']}."
    return f"It has too few entries. Give at least {limits['min_length']}."


def validate(kind: type[Kind], given: Keys, source: str) -> Kind:
    """Return the validated settings, or raise one `InputError` that names each wrong one."""
    try:
        return kind.model_validate(given)
    except pydantic.ValidationError as error:
        causes: dict[str, list[str]] = {}
        for fault in error.errors():
            path = _path(fault)
            if _is_other_form(fault, error.errors()) or _is_other_container(fault, error.errors()):
                continue
            if fault["type"] == "extra_forbidden":
                cause = unknown("setting", path.pop(), _keys_at(kind, path))
            elif fault["type"] == "missing" and isinstance(fault["loc"][-1], int):
                cause = f"It has too few entries. Give at least {int(path.pop()) + 1}."
            elif fault["type"] == "missing":
                cause = "It is missing."
            elif fault["type"] in ("too_long", "too_short"):
                cause = _wrong_length(fault)
            elif fault["type"] == "value_error":
                cause = fault["msg"].removeprefix("Value error, ").rstrip(".") + "."
            elif (
                fault["type"] == "model_type"
                and path[0] in ("priors", "groups")
                and len(path) > (path[0] == "groups") + 1
            ):
                cause = "Or a table such as {median = 0.3, cv = 0.5}."
            elif fault["type"] == "model_type":
                cause = f"It should be a table with keys among {', '.join(_keys_at(kind, path))}."
            else:
                message = fault["msg"].replace("Input", "It").replace("valid tuple", "valid list")
                cause = f"{message.replace('dictionary', 'table')}, not {fault['input']!r:.60}."
            causes.setdefault(".".join(path), []).append(cause)
        lines = [
            ", ".join(filter(None, [source, k])) + ": " + " ".join(v) for k, v in causes.items()
        ]
        raise InputError("\n".join(lines[:50])) from None
