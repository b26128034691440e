"""What the title of a column says that the column holds.

A title such as `cpue_upper` has two parts: the series that it belongs to, and a qualifier that gives
its meaning. A qualifier counts only alone or beside the title of another column, so that a survey
called `Upper Bay` or `LL_N` stays a survey.
"""

import functools
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Literal

Meaning = Literal[
    "cv",
    "log_sd",
    "standard_error",
    "variance",
    "unclear",
    "sd_factor",
    "time",
    "month",
    "quarter",
    "timing",
    "season",
    "effort",
    "sample_size",
    "bound",
    "transform",
    "nominal",
    "removals",
    "covariate",
    "label",
]

Words = tuple[str, ...]

ERRORS: tuple[Meaning, ...] = ("cv", "log_sd", "standard_error", "variance", "unclear", "sd_factor")
TIMES: tuple[Meaning, ...] = ("time", "month", "quarter", "timing", "season")

# Each pattern is matched against the whole qualifier, whose words are joined by underscores.
_QUALIFIERS: Mapping[Meaning, str] = {
    "cv": r"cv|c_v",
    "log_sd": r"(log|ln)_?(sd|se|sigma|stdev)|(sd|se|sigma|stdev|(std|standard)_error)_?(log|ln)",
    "standard_error": r"(se|sd)(_(mt|t|kg|tonnes))?|s_e|stdev|std_dev|stderr|error|sigma"
    r"|(std|standard)_(err|error|deviation)",
    "variance": r"var|variance",
    "unclear": r"std",  # This is short both for a standard deviation and for standardised.
    "sd_factor": r"stdevfac_?[ic]?(_?\d+)?",
    "time": r"(year|yr|time)(_?i)?(_?\d+)?",
    "month": r"month|mon",
    "quarter": r"quarter|qtr",
    "timing": r"timing",
    "season": r"season|date",
    "effort": r"((total|fishing|nominal)_)?effort(_.*)?|hooks|days(_.*)?|hours(_.*)?|kw_?days"
    r"|trips|sets|vessels|boats|obs_?e",
    "sample_size": r"(n|no|num|number)(_?(of_)?(obs|records|samples?|samp|eff|hauls|tows|sets|trips"
    r"|hooks|vessels|stations|pos|fish))?|sample_size|samples|ess|hauls|tows|stations|records|count",
    "bound": r"((ci|conf)_?)?(\d+_)?(lower|upper|low|high|lo|hi|lwr|upr|min|max|[lu]c[il]|[lu]b)"
    r"(_?(\d+|ci|cl|limit|bound))*|ci(_?\d+)?|(x|q|p)?_?(2_5|97_5|025|975)|(q|p)_?(05|95|5)"
    r"|[lu]_?(80|90|95)|[lu]l_?(80|90|95)|ul|rse|pse",
    "transform": r"log(_?(10|e))?|ln|sqrt|exp|scaled|rescaled|normali[sz]ed|z|z_?score|anomaly|lag_?\d*"
    r"|smooth(ed)?|ma_?\d|moving_average|trend|fit|fitted|pred(icted)?|resid(ual)?s?|diff|change"
    r"|(\d_?(yr|year)_)?(avg|average|running_mean)",
    "nominal": r"nominal|raw|unstandardi[sz]ed",
    "removals": r"catch(es)?|total_catch|landings|yield|removals|obs_?c|(discards|tac)(_.*)?"
    r"|quota|advice",
    "covariate": r"sst|temp(erature)?|depth|salinity|lat(itude)?|lon(g|gitude)?|price|nao|enso|pdo|doy",
    "label": r"id|.*_id|row|units?|notes?|comments?|source|flag|use",
}
_PATTERNS = {meaning: re.compile(pattern) for meaning, pattern in _QUALIFIERS.items()}
_INDEX_WORDS = re.compile(
    r"(cpue|lpue|survey|index|indices|biomass|abundance|ssb|obs|bt|i)\d*|.*(cpue|lpue|ibts|survey).*"
)
_LONGEST_TITLE = 200


@functools.lru_cache(maxsize=4096)
def words(title: str) -> tuple[str, ...]:
    """Split a title into words in lower case, at punctuation and where a capital follows a word."""
    title = unicodedata.normalize("NFC", title[:_LONGEST_TITLE])
    title = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", title)
    return tuple(re.findall(r"[^\W_]+", title.casefold()))


def meaning_of(qualifier: Sequence[str]) -> Meaning | None:
    """Return the meaning of these words if they are a known qualifier, and otherwise None."""
    joined = "_".join(word for word in qualifier if word != "for")
    return next((name for name, pattern in _PATTERNS.items() if pattern.fullmatch(joined)), None)


def without_unit(title: str) -> tuple[str, ...]:
    """Return the words of a title less any unit in brackets at its end, as in `effort (days)`."""
    return words(re.sub(r"\s*[(\[].*[)\]]$", "", title[:_LONGEST_TITLE])) or words(title)


def _splits(parts: Words, size: int) -> tuple[tuple[Words, Words], ...]:
    """Return an owner of `size` words with its qualifier, for the owner first and for the owner last."""
    return (parts[:size], parts[size:]), (parts[-size:], parts[:-size])


def error_of(title: str, owners: Collection[str]) -> Meaning | None:
    """Return the kind of error that a title states, either alone or beside one of these words."""
    parts = without_unit(title)
    beside = (rest for owner, rest in _splits(parts, 1) if owner and owner[0] in owners)
    return next((x for x in map(meaning_of, (*beside, parts)) if x in ERRORS), None)


def interpret(
    title: str, others: Mapping[tuple[str, ...], int]
) -> tuple[Meaning | None, int | None]:
    """Return a title's meaning, and the column that it belongs to if it names one.

    `others` gives the place of each column of the table by the words of its title. The meaning is
    None for a title that says nothing known, which is how the title of an abundance index looks.
    """
    for parts in dict.fromkeys((words(title), without_unit(title))):
        for size in range(len(parts) - 1, 0, -1):
            for owner, qualifier in _splits(parts, size):
                is_series = owner in others and meaning_of(owner) is None
                # LL is a lower limit only beside an upper one, since it is also a longline.
                is_limit = qualifier == ("ll",) and (*owner, "ul") in others
                if is_series and (meaning := "bound" if is_limit else meaning_of(qualifier)):
                    return meaning, others[owner]
    parts = without_unit(title)
    return meaning_of(parts) or _meaning_without_owner(parts), None


def _meaning_without_owner(parts: tuple[str, ...]) -> Meaning | None:
    """Recognise the qualifiers that no abundance index would have at the start or end of its name."""
    first, last = meaning_of(parts[:1]), meaning_of(parts[-1:])
    if "log_sd" in (meaning_of(parts[-2:]), meaning_of(parts[:2]), first, last):
        return "log_sd"
    if "cv" in (first, last):
        return "cv"
    if last in ("standard_error", "variance", "month"):
        return last
    if first in ("sd_factor", "time", "nominal"):
        return first
    if last in ("sample_size", "effort", "covariate") and parts[0] == "survey" and len(parts) == 2:
        return None if parts[1] in ("n", "no") else last  # N may be the north.
    if parts[:1] in (("log",), ("ln",), ("log10",)):
        return "transform"
    return None


def is_plain_index(title: str) -> bool:
    """Return whether a title says that it is an abundance index and no more, as cpue and index2 do."""
    parts = [word for word in without_unit(title) if not word.isdecimal() and word != "obs"]
    return len(parts) == 1 and names_an_index(parts[0])


def names_an_index(title: str) -> bool:
    """Return whether a title has a word, such as cpue or survey, that marks an abundance index."""
    return any(map(_INDEX_WORDS.fullmatch, words(title)))
