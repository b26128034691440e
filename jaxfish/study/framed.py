"""What the results that are a summary and some tables share: their verdict, and their files."""

import contextlib
import csv
import dataclasses
import io
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxfish.data import inventory, table, text
from jaxfish.errors import InputError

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

    def _input_notes(self) -> list[str]:
        """Return the notes on the parts of the input that were left out, assumed or absent."""
        return inventory.warnings(inventory.from_summary(self.summary))

    def _warning(self) -> str:
        """What to say if it has not converged."""
        return " ".join(["This did not converge.", *self.problems[:5]])


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Whatever goes wrong with a stored file is the user's to know, by its name."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    except _DAMAGE as error:
        raise InputError(f"{path}: not as jaxfish writes it ({error!r:.100}).") from None


def to_csv(frame: "pd.DataFrame") -> bytes:
    """Without its index."""
    return table.to_csv([*frame.columns], frame.astype(object).to_numpy().tolist())


def read_csv(path: Path, labels: Collection[str]) -> "pd.DataFrame":
    """The inverse. These columns stay text, whatever they hold."""
    import pandas as pd

    with reading(path):
        content = io.StringIO(text.decode(path.read_bytes(), str(path))[0])
        converters = dict.fromkeys(labels, table.clean)
        return pd.read_csv(content, converters=converters)
