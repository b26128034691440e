"""The data that a fit takes as known, such as catches, CVs and sample sizes, for comparing fits."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxfish.data.observations import Observations

# These phrases name the kinds of input in messages.
CATCH, INDEX_CVS, SAMPLE_SIZES = "the catch", "the CVs of the index", "the sample sizes"


class Series(NamedTuple):
    """One series of one kind of data. The first column of its `rows` is the year."""

    name: str
    rows: Float[np.ndarray, "row column"]

    @classmethod
    def of(cls, name: str, years: ArrayLike, *values: ArrayLike) -> "Series":
        """Return a series from arrays whose first axis is that of `years`."""
        whole_years = np.floor(np.asarray(years) + 1e-9)
        columns = [np.reshape(x, (len(whole_years), -1)) for x in values]
        return cls(name, np.column_stack([whole_years, *columns]))


KnownInputs = Iterator[tuple[str, Series]]
"""Series, each with the phrase that names its kind."""


def index_errors(indices: Sequence[Observations]) -> KnownInputs:
    """Yield each index's errors beside its values, so that two indices cannot swap them unseen."""
    for index in indices:
        yield INDEX_CVS, Series.of(index.name, index.time, index.value, index.log_sd)


def biology(years: np.ndarray, schedules: Mapping[str, np.ndarray]) -> KnownInputs:
    """Yield the weights, maturity and fecundity at age. Natural mortality is an assumption, and not data."""
    for name, values in schedules.items():
        if "weight" in name or name in ("maturity", "fecundity"):
            yield f"the {name} at age", Series.of("", years, values)
