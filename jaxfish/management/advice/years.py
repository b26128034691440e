"""Years that are stated relative to the last catch, so that a study needs no edit when the data grow."""

import re
from typing import Annotated

import pydantic

_END = r"\s*(\d{4}|last(?:\s*-\s*\d{1,3})?)\s*"
_SPAN = re.compile(rf"{_END}(?::{_END})?", re.IGNORECASE)
_MOST_YEARS = 200
_FORMS = 'a number of years such as 3, or a span such as "2015:2024" or "1996:last-1"'


def _checked(given: object) -> int | str:
    """Return a count or a span of years. A list of consecutive years, or of two ends, becomes a span."""
    if isinstance(given, list | tuple | range) and given and all(type(x) is int for x in given):
        if len(given) > 2 and [*given] != [*range(given[0], given[-1] + 1)]:
            raise ValueError(f"these years are not consecutive. Give {_FORMS}")
        given = f"{given[0]}:{given[-1]}"
    if type(given) is int and given > _MOST_YEARS:
        given = str(given)
    if (type(given) is int and given >= 1) or (isinstance(given, str) and _SPAN.fullmatch(given)):
        return given
    raise ValueError(f"it is {given!r:.60}, but should be {_FORMS}")


RecentYears = Annotated[int | str, pydantic.BeforeValidator(_checked)]
"""The last so many years with a catch, or a span in which `last` stands for the last such year."""


def _year(end: str, last: int) -> int:
    return int(end) if end.isdigit() else last - int(end.partition("-")[2] or 0)


def resolved_years(given: int | str, last: int) -> range:
    """Return the years that a setting names, if `last` is the last year with a catch.

    Example:
        >>> resolved_years("2020:last-1", 2024)
        range(2020, 2024)
    """
    if isinstance(given, int):
        return range(last - given + 1, last + 1)
    match = _SPAN.fullmatch(given)
    assert match is not None
    return range(_year(match[1], last), _year(match[2] or match[1], last) + 1)
