"""Read back the result of any command from its output folder."""

import importlib
import json
import os
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxfish.errors import InputError
from jaxfish.results import diagnosis, result_base

_MODULES = {"fit": "result", "simulate": "simulation", "diagnose": "diagnosis", "mse": "evaluation"}
_MODULES |= {"variants": "comparison", "compare": "comparison", "tune": "tuning"}
_MODULES |= {name: name for name in ("forecast", "advice", "refpoints")}


def kind_of(command: str) -> ModuleType:
    """Return the module with the `FILES` that a command may write, the `files` that it does, and `load`."""
    return importlib.import_module(f"jaxfish.results.{_MODULES[command]}")


def load(folder: str | os.PathLike[str]) -> Any:
    """Read back the result that any command but `simulate` wrote to a folder.

    Args:
        folder: The output folder of this release, or of an earlier one.

    Returns:
        What the command's function returned, such as a `Result` or a `Forecast`.

    Raises:
        InputError: If the folder holds no result, or one of a format that this release does not know.

    Example:
        >>> result = jaxfish.fit("albacore", out="albacore-fit", report=False)
        >>> jaxfish.load("albacore-fit").estimates.equals(result.estimates)
        True
    """
    path = Path(folder, "summary.json")
    if not path.exists() and path.with_name(diagnosis.SUMMARY).exists():
        path = path.with_name(diagnosis.SUMMARY)
    with result_base.reading(path):
        summary = json.loads(path.read_bytes())
        kind = kind_of(summary.get("command", "fit"))
        if summary["format"] != kind.FORMAT:
            raise InputError(
                f"{path}: its format is {summary['format']!r}, and this release reads {kind.FORMAT}."
            )
        return kind.load(path.parent, summary)
