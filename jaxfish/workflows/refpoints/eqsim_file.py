"""Read settings.json, which holds the arguments of a working group's three runs of EqSim."""

import json
from collections.abc import Mapping
from pathlib import Path

from jaxfish.data.tables import text
from jaxfish.errors import InputError
from jaxfish.management.refpoints.settings import TableStockSettings
from jaxfish.settings.common import Keys

NAME = "settings.json"
_ERRORS = "Fcv", "Fphi", "SSBcv"
_RUNS = "error", "no_error", "rule"


def _of_runs(runs: object, path: Path) -> Keys:
    """Return the settings that give these runs, or refuse runs that are not the usual three."""
    if not isinstance(runs, Mapping) or {*runs} != {*_RUNS}:
        raise InputError(f"{path}, runs: it should have the runs {', '.join(_RUNS)}.")
    if not all(isinstance(x, Mapping) for x in runs.values()):
        raise InputError(f"{path}, runs: each run should be a table of EqSim's arguments.")
    error, no_error, rule = (
        {name: x for name, x in TableStockSettings.flattened(runs[run]).items() if x != 0}
        for run in _RUNS
    )
    trigger = rule.pop("btrigger", None)
    if no_error or rule != error or error.keys() - {*_ERRORS} or trigger is None:
        raise InputError(
            f"{path}, runs: error may set only {', '.join(_ERRORS)}. The run rule needs the same values "
            "with a Btrigger, and no_error must have them all at 0."
        )
    # Such a file gives all its runs the same stock-recruit curves.
    return dict.fromkeys(_ERRORS, 0.0) | error | {"btrigger": trigger, "flim_curves": "models"}


def read(path: Path) -> Keys:
    """Return the file's content as keys of the table `refpoints`."""
    try:
        content = json.loads(
            text.decode(text.read_bytes(path, text.LARGEST_SETTINGS), str(path))[0]
        )
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}.") from None
    if not isinstance(content, dict):
        raise InputError(f'{path}: it should hold named settings, as in {{"nsamp": 1000}}.')
    of_runs = _of_runs(content.pop("runs"), path) if "runs" in content else {}
    return TableStockSettings.flattened(content) | of_runs
