"""The base class of results that consist of a summary and tables, and helpers for their files."""

import contextlib
import csv
import dataclasses
import io
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfish.data import inventory
from jaxfish.data.tables import table, text
from jaxfish.errors import InputError
from jaxfish.files import JsonObject

if TYPE_CHECKING:
    import pandas as pd

_DAMAGE = (
    OSError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    RuntimeError,
    EOFError,
    csv.Error,
    zipfile.BadZipFile,
    zlib.error,
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ResultBase:
    """The base class of results, whose `summary` is the content of summary.json."""

    summary: JsonObject

    @property
    def converged(self) -> bool:
        """Whether the run passed all its checks. If not, `problems` says which numbers are not to be used."""
        return bool(self.summary["converged"])

    @property
    def problems(self) -> list[str]:
        """Sentences that say which checks failed and which results need caution."""
        return list(self.summary["problems"])

    def _input_notes(self) -> list[str]:
        """Return the notes on the parts of the input that were left out, assumed or absent."""
        return inventory.warnings(inventory.from_summary(self.summary))

    def _warning(self) -> str:
        """Return the text of the warning for a result that has not converged."""
        return " ".join(["This did not converge.", *self.problems[:5]])


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any failure to read a stored file into an `InputError` that names the file."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    except _DAMAGE as error:
        raise InputError(f"{path}: not as jaxfish writes it ({error!r:.100}).") from None


def to_csv(frame: "pd.DataFrame") -> bytes:
    """Return a DataFrame as CSV, without its index."""
    return table.to_csv([*frame.columns], frame.astype(object).to_numpy().tolist())


def read_csv(path: Path, labels: Collection[str]) -> "pd.DataFrame":
    """Read a CSV file that `to_csv` wrote. The columns in `labels` stay text, whatever they hold."""
    import pandas as pd

    with reading(path):
        content = io.StringIO(text.decode(path.read_bytes(), str(path))[0])
        converters = dict.fromkeys(labels, table.clean)
        return pd.read_csv(content, converters=converters)


def read_with_text(path: Path, labels: Collection[str]) -> "pd.DataFrame":
    """Read a table as `read_csv` does, but with an empty string for each empty cell of those columns."""
    frame = read_csv(path, labels)
    texts = frame.columns.intersection([*labels])
    return frame.assign(**{x: frame[x].astype(object).fillna("").astype(str) for x in texts})
