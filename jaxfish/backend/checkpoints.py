"""Finished chunks on disk. Each file is whole or absent, and says what work it belongs to."""

import io
import json
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxfish import backend_choice
from jaxfish.backend import settings
from jaxfish.errors import InputError
from jaxfish.files import write_atomically

FORMAT = 1
_LABEL = "_label"


class Chunk(NamedTuple):
    """Some replicates of one part of the work. Each array has them along its first axis."""

    part: int
    replicates: list[int]
    arrays: Mapping[str, np.ndarray]


class Checkpoints(NamedTuple):
    """A folder of finished chunks. `identity` holds everything that their numbers depend on, by name."""

    folder: Path
    identity: Mapping[str, object]

    def save(self, chunk: Chunk) -> None:
        """Write a chunk to its own file, atomically."""
        label = {"format": FORMAT, "identity": self.identity, "jax": settings.of_random_numbers()}
        label |= {
            "backend": backend_choice.name(),
            "part": chunk.part,
            "replicates": chunk.replicates,
        }
        buffer, first, last = io.BytesIO(), chunk.replicates[0], chunk.replicates[-1]
        arrays: dict[str, Any] = {_LABEL: np.array(json.dumps(label)), **chunk.arrays}
        np.savez_compressed(buffer, **arrays)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            write_atomically({self.folder / f"{chunk.part}-{first}-{last}.npz": buffer.getvalue()})
        except OSError as error:
            raise InputError(f"{self.folder}: cannot be written ({error.strerror}).") from None

    def saved(self) -> Iterator[Chunk]:
        """Yield the chunks in the folder. A damaged one is skipped, and so is computed again."""
        for path in sorted(self.folder.glob("*.npz")):
            if not re.fullmatch(r"\d+-\d+-\d+", path.stem):
                continue
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as content:
                    arrays = dict(content)
                label = json.loads(arrays.pop(_LABEL).item())
                version = label["format"]
            except (
                OSError,
                ValueError,
                KeyError,
                TypeError,
                EOFError,
                zipfile.BadZipFile,
                zlib.error,
            ):
                continue
            if version != FORMAT:
                raise InputError(
                    f"{path}: its format is {version}, and this release reads {FORMAT}."
                )
            for name, value in self.identity.items():
                if label["identity"].get(name) != value:
                    raise self.refusal(f"another {name}")
            for name, value in settings.of_random_numbers().items():
                saved = label.get("jax", {}).get(name, value)  # the first release did not record it
                if saved != value:
                    raise self.refusal(f"other random numbers, since {name} was {saved}")
            # The backends agree, but a run that checks one against the other must not reuse its work.
            if label.get("backend", backend_choice.name()) != backend_choice.name():
                raise self.refusal(f"the {label['backend']} backend")
            yield Chunk(label["part"], label["replicates"], arrays)

    def refusal(self, source: str) -> InputError:
        """Return the error for checkpoints that belong to other work."""
        return InputError(
            f"{self.folder}: these checkpoints are from {source}. Choose another output folder, "
            "or delete this one to start afresh, which loses its finished replicates."
        )
