"""What the results that are a summary and some tables share: their verdict, and their files."""

import dataclasses
import io
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxfish.data import table, text
from jaxfish.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Summarised:
    """`summary` is the content of summary.json."""

    summary: dict[str, Any]

    @property
    def converged(self) -> bool:
        """Whether it passed all its checks. If not, `problems` says which numbers are not to be used."""
        return bool(self.summary["converged"])

    @property
    def problems(self) -> list[str]:
        """What failed, and what should give pause."""
        return list(self.summary["problems"])


def check_format(place: Path, summary: dict[str, Any], known: int) -> None:
    """Refuse what a later release wrote."""
    if summary["format"] != known:
        raise InputError(
            f"{place}: its format is {summary['format']!r}, and this release reads {known}."
        )


def to_csv(frame: "pd.DataFrame") -> bytes:
    """Without its index."""
    return table.to_csv([*frame.columns], frame.astype(object).to_numpy().tolist())


def read_csv(path: Path, labels: Collection[str]) -> "pd.DataFrame":
    """The inverse. These columns stay text, whatever they hold."""
    import pandas as pd

    try:
        content = io.StringIO(text.decode(path.read_bytes(), str(path))[0])
        converters = dict.fromkeys(labels, table.clean)
        return pd.read_csv(content, converters=converters)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: not as jaxfish writes it ({error!r:.100}).") from None
