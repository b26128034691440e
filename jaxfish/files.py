"""Write files so that a failure or an interrupt leaves the earlier ones whole."""

import contextlib
import math
import os
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any


def _beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.tmp")


JsonObject = dict[str, Any]
"""The content of a JSON file such as summary.json, or one of the objects nested in it."""


def write_atomically(
    contents: Mapping[Path, bytes | memoryview], stale: Iterable[Path] = ()
) -> None:
    """Write all the files and remove the `stale` ones, or else change nothing.

    The last file in `contents` is removed first and replaced last. A process that is killed in between
    therefore leaves a set that plainly lacks that file, and never a mixture of old and new.
    """
    drafts = {path: _beside(path) for path in contents}
    places = [*reversed(drafts), *stale]
    # A lone file is replaced in one step.
    earlier = {x: _beside(x) for x in places if os.path.lexists(x) and len(places) > 1}
    written = False
    try:
        for path, draft in drafts.items():
            with draft.open("xb") as file:
                file.write(contents[path])
                file.flush()
                os.fsync(file.fileno())
        written = True
        for path, aside in earlier.items():  # on Windows this fails for a file that is open
            path.replace(aside)
        for path, draft in drafts.items():
            draft.replace(path)
    except BaseException:
        for path, draft in drafts.items():
            if written and len(places) > 1 and not draft.exists():
                path.unlink()
        for path, aside in reversed(earlier.items()):
            if os.path.lexists(aside):
                aside.replace(path)
        raise
    else:
        _remove(earlier.values())
    finally:
        _remove(drafts.values())


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()


def as_json_values(content: JsonObject) -> JsonObject:
    """Return nested content as JSON holds it, with lists for arrays and None for NaN and infinity."""

    def plain(value: object) -> object:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {name: plain(x) for name, x in value.items()}
        if isinstance(value, list | tuple):
            return [*map(plain, value)]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return {name: plain(x) for name, x in content.items()}
