"""Names for the fleets and surveys of another program's file."""

from collections.abc import Sequence

from jaxfish.data.formats.tokens import Tokens
from jaxfish.data.schedules import weight_of
from jaxfish.population.selectivity import FORMS


def distinct_names(tokens: Tokens, given: Sequence[str], numbered: Sequence[str]) -> list[str]:
    """Return a name for each series that no other series and no form of selectivity has.

    The other programs tell series apart by number, so two may share a name there.

    Args:
        tokens: The file, in whose inventory a change of name is recorded.
        given: The names in the file. One that is empty is replaced.
        numbered: What each series is called by its number, such as fleet2.
    """
    names: list[str] = []
    for written, label in zip(given, numbered, strict=True):
        name = " ".join(written.split()) or label
        if name in (*FORMS, "by_age") or weight_of(name) in map(weight_of, names):
            name = f"{name} {label}"
            tokens.assume(
                f"name of {label}", f"{written or label} is taken, so it is called {name}."
            )
        names.append(name)
    return names
