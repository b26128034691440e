"""Tables of settings whose keys are the arguments of an R function, such as `r.prior`.

TOML and `--set` read an unquoted `r.prior` as the key `prior` of a table `r`. Here that spelling, the quoted
one and Python's `r_prior` all name the same argument, in any case.
"""

from collections.abc import Iterator, Mapping
from typing import ClassVar, Self

import pydantic
from pydantic import ConfigDict

from jaxfish.settings.common import Keys, unknown
from jaxfish.settings.fields import Strict


def folded(name: object) -> str:
    """Return an argument's name in the form in which its spellings are compared."""
    return str(name).casefold().replace("_", ".")


class Arguments(Strict):
    """The base class of a table of R's arguments. A field's alias is its name in R.

    Attributes:
        refused: The arguments that R's function has and this table lacks, each with what to do instead.
    """

    model_config = ConfigDict(populate_by_name=True, protected_namespaces=())
    refused: ClassVar[Mapping[str, str]] = {}

    @classmethod
    def names(cls) -> dict[str, str]:
        """Return each argument's name in R, by the name of its field."""
        return {name: field.alias or name for name, field in cls.model_fields.items()}

    @classmethod
    def _spellings(cls) -> dict[str, str]:
        spellings = {folded(name): name for name in (*cls.names().values(), *cls.refused)}
        return {folded(field): name for field, name in cls.names().items()} | spellings

    @classmethod
    def first_words(cls) -> set[str]:
        """Return the folded keys with which an argument can begin, whether or not its name is quoted."""
        spellings = cls._spellings()
        return {*spellings, *(name.partition(".")[0] for name in spellings)}

    @classmethod
    def _entries(cls, given: Mapping[str, object], prefix: str) -> Iterator[tuple[str, object]]:
        spellings = cls._spellings()
        for key, value in given.items():
            name = f"{prefix}{key}"
            begins_others = any(
                folded(x).startswith(f"{folded(name)}.") for x in spellings.values()
            )
            if isinstance(value, Mapping) and value and begins_others:
                yield from cls._entries(value, f"{name}.")
            else:
                yield spellings.get(folded(name), name), value

    @classmethod
    def flattened(cls, given: Mapping[str, object]) -> Keys:
        """Return these keys under their names in R. Of two spellings of one name, the later counts."""
        return dict(cls._entries(given, ""))

    def changed(self) -> list[str]:
        """Return the names in R of the arguments that differ from their defaults."""
        fields = type(self).model_fields
        return [
            name
            for field, name in self.names().items()
            if getattr(self, field) != fields[field].get_default(call_default_factory=True)
        ]

    @pydantic.model_validator(mode="before")
    @classmethod
    def _by_their_names_in_r(cls, given: object) -> object:
        if not isinstance(given, Mapping):
            return given
        arguments, names = cls.flattened(given), cls.names().values()
        causes = [
            f"{name}: {cls.refused[name]}"
            if name in cls.refused
            else unknown("setting", name, names)
            for name in arguments
            if name not in names
        ]
        if causes:
            raise ValueError(" ".join(causes[:5]))
        return arguments

    def _conflicts(self) -> Iterator[str]:
        """Yield a sentence for each combination of arguments that cannot work."""
        yield from ()

    @pydantic.model_validator(mode="after")
    def _refuse_conflicts(self) -> Self:
        if causes := [*self._conflicts()]:
            raise ValueError(" ".join(causes))
        return self

    @pydantic.model_serializer(mode="wrap")
    def _under_their_names_in_r(self, write: pydantic.SerializerFunctionWrapHandler) -> Keys:
        names = self.names()
        return {names.get(field, field): value for field, value in write(self).items()}
